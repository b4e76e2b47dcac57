"""Grain put back into a restored image, for those who prefer it to smoothness."""

import torch
from torch import Tensor

from camsim.model.tiles import Tile
from solvers.core.problem import Problem, predicted_raw, tile_table

# The level under which colours are not trusted.
_DARK = 0.01


def with_grain(image: Tensor, problem: Problem, share: float) -> Tensor:
    """`image` with a `share` of what the solver took for noise, as a change of each pixel's brightness alone."""
    removed = (problem.raw - predicted_raw(problem, image)) * (1 - problem.clipped)
    # Near black a pixel has no colour to keep, and its grain is grey.
    colour = image.clamp_min(0) + _DARK
    # The strongest site's signal stands for all, or a weak filter's noise would be blown up into a pattern.
    filters = problem.model.weights.flatten(0, 1)[tile_table(problem, _first_sites)].abs()
    signals = torch.einsum("sb,nbhw->nshw", filters.to(image.dtype), colour)
    return torch.addcdiv(image, removed * colour, signals.amax(1, keepdim=True), value=share)


def _first_sites(tile: Tile) -> list[int]:
    """Where each distinct filter first appears."""
    sites = [site for row in tile for site in row]
    return [sites.index(name) for name in dict.fromkeys(sites)]
