"""Grain put back into a restored image, for those who prefer it to smoothness."""

import torch
from torch import Tensor

from solvers.core.problem import Problem

# The level under which colours are not trusted.
_DARK = 0.01


def with_grain(image: Tensor, problem: Problem, share: float) -> Tensor:
    """`image` with a `share` of what the solver took for noise, as a change of each pixel's brightness alone."""
    removed = (problem.raw - problem._predicted(image)) * (1 - problem.clipped)
    # Near black a pixel has no colour to keep, and its grain is grey.
    colour = image.clamp_min(0) + _DARK
    # The strongest site's signal stands for all, or a weak filter's noise would be blown up into a pattern.
    signals = torch.einsum(
        "sb,nbhw->nshw", problem._constant(None, "filters", lambda: _filters(problem)).to(image), colour
    )
    return torch.addcdiv(image, removed * colour, signals.amax(1, keepdim=True), value=share)


def _filters(problem: Problem) -> Tensor:
    """(filters, B): each distinct filter once."""
    sites = [site for row in problem.model.tile for site in row]
    weights = problem.model.weights.flatten(0, 1).abs()
    return torch.stack([weights[sites.index(name)] for name in dict.fromkeys(sites)])
