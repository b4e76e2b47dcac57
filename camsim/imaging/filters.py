"""Smoothing and hole filling."""

import torch
from torch import Tensor
from torch.nn import functional


def smooth(image: Tensor, size: int = 5) -> Tensor:
    """A box mean with replicated borders."""
    padded = functional.pad(image, (size // 2,) * 4, "replicate")
    return padded.unfold(-2, size, 1).mean(-1).unfold(-1, size, 1).mean(-1)


def fill(values: Tensor, weights: Tensor) -> Tensor:
    """Spread values from where `weights` is 1 to where it is 0, coarse to fine (push-pull)."""
    if max(values.shape[-2:]) == 1:
        return values
    mass = functional.avg_pool2d(weights, 2, ceil_mode=True)
    coarse = functional.avg_pool2d(values * weights, 2, ceil_mode=True) / (mass + 1e-12)
    coarse = fill(coarse, mass * 4 / (1 + 3 * mass))
    spread = functional.interpolate(coarse, scale_factor=2, mode="bilinear")
    return torch.lerp(spread[..., : values.shape[-2], : values.shape[-1]], values, weights)
