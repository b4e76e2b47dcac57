"""Guides with the faults of real ones, so that a network learns what not to copy."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import smooth
from camsim.model.noise import Noise
from camsim.model.stereo import warp
from solvers.guided.noise import noise_profile, white_profile
from training.learning.cameras import log_uniform


def _blurred(image: Tensor, size: int, sigma: float, border: str = "reflect") -> Tensor:
    from kornia.filters import gaussian_blur2d  # late: kornia is slow to load

    return gaussian_blur2d(image, size, (sigma, sigma), border)


def blobs(rng: np.random.Generator, like: Tensor, cell: int) -> Tensor:
    """A smooth random field of about unit variance, (N, 1, H, W), with features `cell` pixels wide."""
    coarse = rng.standard_normal((len(like), 1, like.shape[2] // cell + 2, like.shape[3] // cell + 2))
    return functional.interpolate(torch.from_numpy(coarse).to(like), like.shape[2:], mode="bicubic")


def per_patch(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like)[:, None, None, None]


def imperfect_reference(truth: Tensor, noise: Noise, rng: np.random.Generator) -> Tensor:
    """A warped mono frame of linear `truth`, its reliability and its noise, (N, 3, H, W). Each is partly wrong."""
    count, bands = truth.shape[:2]

    def draw(low: float, high: float) -> Tensor:
        return per_patch(log_uniform(rng, low, high, count), truth)

    def field(cell: int) -> Tensor:
        """A flow that is mostly along one axis, as between cameras side by side."""
        axes = rng.permuted(np.tile([1, 0.4], (count, 1)), axis=1)
        return torch.cat([blobs(rng, truth, cell) for _ in "xy"], 1) * torch.from_numpy(axes).to(truth)[..., None, None]

    weights = torch.from_numpy(rng.dirichlet(np.full(bands, 20), count)).to(truth)
    mono = (truth * weights[..., None, None]).sum(1, keepdim=True) * (1 + draw(0.01, 0.06) * blobs(rng, truth, 32))
    # Flow goes wrong in patches, and most of all beside strong edges, which is where depth changes.
    tones = mono.clamp_min(0).sqrt()
    edges = smooth((tones - smooth(tones, 9)).abs(), 5)
    wrong = blobs(rng, truth, int(rng.integers(8, 28))) + 0.25 * edges / (edges.mean((2, 3), keepdim=True) + 1e-3)
    wrong = wrong - per_patch(rng.uniform(0.6, 3.2, count) - 8 * (rng.random(count) < 0.04), truth)
    flow = field(int(rng.integers(5, 16))) * draw(0.08, 0.5) + field(20) * draw(1, 8) * (6 * wrong).clamp(0, 1)
    # The other camera samples at another phase; resampling blurs its frame and correlates its noise.
    phase = 0.4 * field(40)
    light = log_uniform(rng, 1.5, 6) if rng.random() < 0.9 else log_uniform(rng, 0.7, 20)
    own = Noise(noise.shot / light, noise.read / light)
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    mono = warp(own(warp(mono, flow - phase).clamp_min(0), generator).clamp_max(1), phase)
    doubted = (wrong + draw(0.4, 1.2) * blobs(rng, truth, 8) > -0.3).to(truth)
    lost = wrong.amin((2, 3), keepdim=True) > 0
    reliability = _blurred(1 - doubted, 11, 2.5) * ~lost
    grain = (own.variance(smooth(mono, 5).clamp_min(0)) + 1e-10).sqrt() * draw(0.85, 1.3)
    return torch.cat([mono, reliability, grain], 1)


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
    guide = torch.lerp(guide, _blurred(guide, 9, 3.0), regions(0.12))
    guide = guide * (1 - regions(0.25) * per_patch(rng.uniform(0.3, 0.95, count), scene)) + 0.6 * regions(0.08)
    guide = torch.lerp(guide, guide.flip(2, 3), sometimes(0.04)) * (1 - sometimes(0.02))
    shift = torch.cat([sometimes(1, rng.normal(0, 1, count)) for _ in "xy"], 1) * sometimes(0.1)
    guide = warp(guide, shift.expand(-1, -1, *guide.shape[2:])) * per_patch(log_uniform(rng, 0.5, 1.3, count), scene)
    grain = torch.from_numpy(rng.standard_normal(guide.shape)).to(guide) * sometimes(
        0.3, log_uniform(rng, 0.002, 0.03, count)
    )
    return (guide + grain).clamp(0, 1)


def correlated_noise(truth: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Noise for (N, 3, H, W), and its profile. Most is white; the rest is like a developed camera picture's."""
    sigma = per_patch(log_uniform(rng, 0.07 if rng.random() < 0.72 else 0.008, 0.27, len(truth)), truth)
    noise = torch.from_numpy(rng.standard_normal(truth.shape)).to(truth)
    if rng.random() < 0.65:
        return sigma * noise, white_profile(sigma.flatten())
    luma = noise.mean(1, keepdim=True)
    parts = []
    for part, widest in ((luma, 1.0), (noise - luma, 2.5)):
        width = rng.uniform(0.3, widest)
        part = _blurred(part, 11, width, "circular")
        parts.append(part / part.std())
    noise = 0.5 * sigma * (parts[0] + parts[1] * log_uniform(rng, 0.1, 1.5) * (truth[:, :1] != truth[:, 1:2]).any())
    noise = noise * (truth.mean(1, keepdim=True).clamp_min(0) * 1.5 + 0.4) ** rng.uniform(-0.5, 0.5)
    # In use the profile is an estimate, so it must not be trusted too far.
    error = np.exp(rng.normal(0, 0.12, (len(truth), 1, 1)) + rng.normal(0, 0.12, (len(truth), 2, 3)))
    return noise, noise_profile(noise, flat=True) * torch.from_numpy(error).to(truth)
