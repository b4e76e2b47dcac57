"""Post-processing for `denoise`: below 1 it puts grain back, and above 1 it removes residual ripple."""

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import box_filter
from camsim.model.tiles import Tile
from solvers.linear.problem import Problem, predicted_raw

# The level under which colours are not trusted.
_DARK = 0.01
# Pixel-sized detail with this share of the noise's variance is halved: it is too faint to have come from the scene.
_FAINT = 0.05


def finished_at(strength: float, image: Tensor, problem: Problem) -> Tensor:
    """A solver's `image`, post-processed for `denoise=strength`. Above 1, the solver was also given a higher noise."""
    if strength > 1:
        return _without_ripple(image, problem, 1 - 1 / strength**2)
    return image if strength == 1 else _with_grain(image, problem, 1 - strength)


def _with_grain(image: Tensor, problem: Problem, share: float) -> Tensor:
    """`image` with a `share` of the removed noise added back, as a change of each pixel's brightness alone."""
    removed = (problem.raw - predicted_raw(problem, image)) * (1 - problem.clipped)
    # Near black a pixel has no colour to keep, and its grain is grey.
    colour = image.clamp_min(0) + _DARK
    # Divide by the strongest filter's signal at every site, or a weak filter's noise would be amplified into a pattern.
    filters = problem.model.weights.flatten(0, 1)[problem._constants.table(_first_sites)].abs()
    signals = torch.einsum("sb,nbhw->nshw", filters.to(image.dtype), colour)
    return torch.addcdiv(image, removed * colour, signals.amax(1, keepdim=True), value=share)


def _without_ripple(image: Tensor, problem: Problem, share: float) -> Tensor:
    """`image` with up to a `share` removed of the pixel-sized detail that is far fainter than the noise.

    A network that is given a much higher noise level than the true one leaves a faint grid, which grows with `denoise`.
    """
    # Two 2x2 box filters cancel any pattern with a period of 2. Reflection continues such a pattern past the edges.
    padded = functional.pad(image, (1, 1, 1, 1), "reflect" if min(image.shape[2:]) > 1 else "replicate")
    ripple = image - functional.avg_pool2d(functional.avg_pool2d(padded, 2, 1), 2, 1)
    faint = _FAINT * problem.noise.variance(box_filter(problem.raw, 3).clamp_min(0))
    return torch.addcdiv(image, ripple * faint, faint + box_filter(ripple.square(), 3) + 1e-12, value=-share)


def _first_sites(tile: Tile) -> list[int]:
    """Where each distinct filter first appears."""
    sites = [site for row in tile for site in row]
    return [sites.index(name) for name in dict.fromkeys(sites)]
