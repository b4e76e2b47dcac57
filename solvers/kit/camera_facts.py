"""A camera in a few numbers, by which one network adapts to many."""

import math

import torch
from torch import Tensor

from camsim.model.linear import LinearModel

# The shipped weights were trained with these, so a change needs training again.
# The blur's contrast is read at one and two cycles in this many pixels.
_PROBE_PERIOD = 5
# Brings the filters' overlap to about unit size.
_OVERLAP_GAIN = 4
# Added to the noise gain, to bound its logarithm.
_LEAST_AMPLIFICATION = 0.1


def noise_amplification(model: LinearModel) -> Tensor:
    """(B,): how much unmixing multiplies each band's noise, against one ideal site in four."""
    return (model.unmixing().square().mean((1, 2)) + 1e-6).sqrt() * math.prod(model.period) / 2


def count_facts(bands: int) -> int:
    """The length of `camera_facts`: B x B overlaps, two contrasts and a noise gain for each band, and one flag."""
    return bands * (bands + 3) + 1


def camera_facts(model: LinearModel, amplification: Tensor) -> Tensor:
    """(`count_facts`,) of about unit size: the filters' overlap, the blur's contrast, noise gain and aliasing."""
    weights = model.weights.flatten(0, 1).to(amplification)
    gram = weights.T @ weights
    probes = torch.arange(3, device=gram.device, dtype=gram.dtype) / _PROBE_PERIOD
    contrast = model.transfer(probes, probes).real.expand(model.bands, -1, -1)
    contrast = (contrast[:, 0, 1:] + contrast[:, 1:, 0]) / 2  # the mean of across and down
    aliased = gram.new_full((1,), float(model.transfer.oversample > 1))
    overlap, blur = _OVERLAP_GAIN * gram.flatten() / gram.trace(), 2 - 2 * contrast.flatten()
    return torch.cat([overlap, blur, (amplification + _LEAST_AMPLIFICATION).log(), aliased])
