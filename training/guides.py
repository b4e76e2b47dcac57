"""Guides with the faults of real ones, so that a network learns what not to copy."""

import numpy as np
import torch
from kornia.filters import gaussian_blur2d
from torch import Tensor
from torch.nn import functional

from camsim.sensor import Noise
from camsim.stereo import warp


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
