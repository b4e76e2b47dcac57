"""Guides with the faults of real ones, so that a network learns what not to copy."""

import numpy as np
import torch
from kornia.filters import gaussian_blur2d
from torch import Tensor
from torch.nn import functional

from camsim.sensor import Noise
from camsim.stereo import warp
from solvers.guided.noise import noise_profile, white_profile
from training.cameras import log_uniform


def blobs(rng: np.random.Generator, like: Tensor, cell: int) -> Tensor:
    """A smooth random field of about unit variance, (N, 1, H, W), with features `cell` pixels wide."""
    coarse = rng.standard_normal((len(like), 1, like.shape[2] // cell + 2, like.shape[3] // cell + 2))
    return functional.interpolate(torch.from_numpy(coarse).to(like), like.shape[2:], mode="bicubic")


def per_patch(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like)[:, None, None, None]


def imperfect_reference(truth: Tensor, noise: Noise, rng: np.random.Generator) -> Tensor:
    """A warped mono frame of linear `truth` and its reliability, (N, 2, H, W). Both are sometimes wrong."""
    count, bands = truth.shape[:2]
    weights = torch.from_numpy(rng.dirichlet(np.full(bands, 8), count)).to(truth)
    mono = (truth * weights[..., None, None]).sum(1, keepdim=True) * (1 + 0.05 * blobs(rng, truth, 32))
    light = rng.uniform(1.5, 5)
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    mono = Noise(noise.shot / light, noise.read / light)(mono, generator).clamp_max(1)
    wrong = blobs(rng, truth, 20) - per_patch(rng.uniform(0.2, 3, count) - 8 * (rng.random(count) < 0.06), truth)
    flow = torch.cat([blobs(rng, truth, 12) for _ in "xy"], 1)
    flow = flow * (per_patch(rng.uniform(0.05, 0.5, count), truth) + 6 * (2 * wrong).clamp(0, 1))
    # Stands in for the blur of resampling at a random phase.
    softer = gaussian_blur2d(mono, (3, 3), (0.6, 0.6))
    mono = warp(torch.lerp(mono, softer, per_patch(rng.uniform(0, 0.5, count), truth)), flow)
    reliability = (0.5 - 3 * (wrong + 0.5 * blobs(rng, truth, 10))).clamp(0, 1)
    return torch.cat([mono, reliability], 1)


def imperfect_guide(scene: Tensor, rng: np.random.Generator) -> Tensor:
    """A guide for R, G, B, NIR `scene`: NIR or flash-like, with shadows, highlights, lost edges and shifts."""
    count = len(scene)

    def sometimes(chance: float, values: np.ndarray | float = 1.0) -> Tensor:
        return per_patch((rng.random(count) < chance) * values, scene)

    def regions(chance: float) -> Tensor:
        edge = per_patch(log_uniform(rng, 2, 40, count), scene)
        return sometimes(chance) * (edge * (blobs(rng, scene, int(rng.integers(12, 40))) - 0.5)).sigmoid()

    visible = (scene[:, :3] * torch.from_numpy(rng.dirichlet([2, 3, 1], count)).to(scene)[..., None, None]).sum(
        1, keepdim=True
    )
    guide = torch.lerp(scene[:, 3:], visible, sometimes(0.25))
    guide = torch.lerp(guide, 1 - guide, (regions(0.08) + sometimes(0.04)).clamp_max(1))
    guide = torch.lerp(guide, gaussian_blur2d(guide, (9, 9), (3.0, 3.0)), regions(0.12))
    guide = guide * (1 - regions(0.25) * per_patch(rng.uniform(0.3, 0.95, count), scene)) + 0.6 * regions(0.08)
    guide = torch.lerp(guide, guide.flip(2, 3), sometimes(0.04)) * (1 - sometimes(0.02))
    shift = torch.cat([sometimes(1, rng.normal(0, 1, count)) for _ in "xy"], 1) * sometimes(0.15)
    guide = warp(guide, shift.expand(-1, -1, *guide.shape[2:])) * per_patch(log_uniform(rng, 0.5, 1.3, count), scene)
    grain = torch.from_numpy(rng.standard_normal(guide.shape)).to(guide) * sometimes(
        0.3, log_uniform(rng, 0.002, 0.03, count)
    )
    return (guide + grain).clamp(0, 1)


def correlated_noise(truth: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Noise for (N, 3, H, W), and its profile. Half is white; half is like a developed camera picture's."""
    sigma = per_patch(log_uniform(rng, 0.05 if rng.random() < 0.7 else 0.008, 0.24, len(truth)), truth)
    noise = torch.from_numpy(rng.standard_normal(truth.shape)).to(truth)
    if rng.random() < 0.55:
        return sigma * noise, white_profile(sigma.flatten())
    luma = noise.mean(1, keepdim=True)
    parts = []
    for part, widest in ((luma, 1.0), (noise - luma, 2.5)):
        width = rng.uniform(0.3, widest)
        part = gaussian_blur2d(part, (11, 11), (width, width), "circular")
        parts.append(part / part.std())
    noise = 0.5 * sigma * (parts[0] + parts[1] * log_uniform(rng, 0.1, 1.5) * (truth[:, :1] != truth[:, 1:2]).any())
    noise = noise * (truth.mean(1, keepdim=True).clamp_min(0) * 1.5 + 0.4) ** rng.uniform(-0.5, 0.5)
    # In use the profile is an estimate, so it must not be trusted too far.
    error = np.exp(rng.normal(0, 0.12, (len(truth), 1, 1)) + rng.normal(0, 0.12, (len(truth), 2, 3)))
    return noise, noise_profile(noise, flat=True) * torch.from_numpy(error).to(truth)
