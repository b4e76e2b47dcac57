"""A camera in a few numbers, by which one network adapts to many."""

import math

import torch
from torch import Tensor

from camsim.model.linear import LinearModel


def noise_amplification(model: LinearModel) -> Tensor:
    """(B,): how much unmixing multiplies each band's noise, against one ideal site in four."""
    return (model.unmixing().square().mean((1, 2)) + 1e-6).sqrt() * math.prod(model.period) / 2


def count_facts(bands: int) -> int:
    return bands * (bands + 3) + 1


def camera_facts(model: LinearModel, amplification: Tensor) -> Tensor:
    """(`count_facts`,) of about unit size: the filters' overlap, the blur's contrast, noise gain and aliasing."""
    weights = model.weights.flatten(0, 1).to(amplification)
    gram = weights.T @ weights
    probes = torch.arange(3, device=gram.device, dtype=gram.dtype) / 5
    contrast = model.transfer(probes, probes).real.expand(model.bands, -1, -1)
    contrast = (contrast[:, 0, 1:] + contrast[:, 1:, 0]) / 2
    aliased = gram.new_full((1,), float(model.transfer.oversample > 1))
    return torch.cat(
        [4 * gram.flatten() / gram.trace(), 2 - 2 * contrast.flatten(), (amplification + 0.1).log(), aliased]
    )
