"""Colour-line inpainting of clipped areas (Tang et al. 2015, section 5)."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import fill
from camsim.model.tiles import Tile
from solvers.core.constants import Constants
from solvers.core.polyphase import Polyphase, block_for
from solvers.core.problem import Problem
from solvers.kernels.fusion import fused, minimum
from solvers.kernels.operators import computed, pooled, streamed
from solvers.kernels.paths import are_plain
from solvers.kit.neighbours import both_ways, neighbours, weighted_sum

# The neighbours that colour is carried in from: one of each opposite pair.
_OFFSETS = ((0, 1), (1, 0), (2, 2), (2, -2))
# Sweeps of the inpainting. More settle the colours further from their coarse start, and take longer.
_SWEEPS = 4
# Eq. 31's alpha in half-resolution pixels, and beta in radians. More carries colour further, and across more edges.
_SPACE, _RANGE = 2.5, 0.1
# Where the blur's radius is read off its contrast, in cycles a pixel.
_LOW_FREQUENCY = 0.02
# A band leans on a filter that counts at least this share of its main one. Less inpaints more bands when one clips.
_LEANING = 0.45
# The last band's weight as an anchor where it has clipped: enough to decide only if all the others have too.
_LAST_RESORT = 1e-3


def unknown_bands(problem: Problem) -> Tensor:
    """1 where a band leans on a clipped pixel nearby, else 0: (N, B, H, W). The complement of Eq. 28.

    The paper thresholds the crosstalk. Thresholding its inverse also works for weak filters, and keeps
    the IR known when only the colour filters that it leaks into have clipped. "Nearby" is the band's
    blur radius, as in the paper, but at least half a tile.
    """
    return problem._constants.get(_spread).periodic(problem.clipped).clamp_max(1)


def _spread(constants: Constants) -> Polyphase:
    """Taps that count, for each band, the nearby pixels that it leans on."""
    model, block = constants.model, block_for(constants.model.period)
    reliance = model.unmixing().detach().abs() * constants.table(_site_counts)
    leaning = reliance >= _LEANING * reliance.amax((1, 2), keepdim=True)
    # A disk of radius r keeps 1 - (pi r f)^2 / 2 of the contrast at a low frequency f.
    probes = torch.arange(2, device=constants.device, dtype=model.weights.dtype) * _LOW_FREQUENCY
    contrast = model.transfer(probes, probes).detach().abs()
    radii = (2 - contrast[:, 0, 1] - contrast[:, 1, 0]).clamp_min(0).sqrt() / (math.pi * _LOW_FREQUENCY)
    radii = (radii - 0.5).ceil().clamp_max(model.transfer.reach - 1)[:, None]
    reach = max(1, *[period // 2 for period in model.period], model.transfer.reach - 1)
    near: list[Tensor] = []
    for length, period in zip(block, model.period, strict=True):
        window = torch.arange(-reach, length + reach, device=constants.device)
        leaning = leaning.index_select(1 + len(near), window % period)
        distances = (window - window[reach:-reach, None]).abs()
        near.append(distances[:, None] <= radii.clamp_min(max(1, period // 2)))
    taps = near[0][:, None, :, :, None] & near[1][:, :, None] & leaning
    return Polyphase(taps[..., None].to(constants.dtype))


def _site_counts(tile: Tile) -> list[list[int]]:
    """How many sites have each site's filter."""
    return [[sum([other.count(site) for other in tile]) for site in row] for row in tile]


def _pairs(constants: Constants) -> Tensor:
    return torch.triu_indices(constants.model.bands, constants.model.bands, 1, device=constants.device)


def inpaint_highlights(
    image: Tensor, problem: Problem, grey: float = 0.3, floor: float = 0.45, scale: int = 2
) -> Tensor:
    """Fill clipped bands from those that did not clip, along colour lines carried in from the surroundings.

    Each pair of bands has an angle (Eq. 27), inpainted where either is unknown (Eqs. 29-31); the unknown
    bands then follow by least squares (Eq. 25). Where all clip, the last band is taken as known.

    Args:
        image: a first estimate on the padded problem's frame.
        grey: Eq. 27's epsilon, which pulls colours towards grey.
        floor: where all colour clips, it is at least this share of the brightest band, so white stays white.
        scale: colour changes slowly, so it is found at this many times less resolution.
    """
    bands = image.shape[1]
    # A CPU can look first. On a GPU that would mean waiting for it.
    if bands == 1 or (image.is_cpu and are_plain(image, problem.raw) and not problem.clipped.any()):
        return image
    unknown = unknown_bands(problem)
    values, lost = computed(*(pooled(streamed(planes), scale) for planes in (image, unknown)))
    values, known = values.clamp_min(0) + grey, (lost == 0).to(image.dtype)
    first, second = problem._constants.get(_pairs)
    angles = torch.atan2(values.index_select(1, first), values.index_select(1, second))
    # Angles are inpainted as departures from grey, which is at 45 degrees.
    angles = _inpaint(angles - math.pi / 4, known.index_select(1, first) * known.index_select(1, second)) + math.pi / 4

    anchors = torch.cat([known[:, :-1], known[:, -1:].clamp_min(_LAST_RESORT)], 1)
    sine, cosine = angles.sin(), angles.cos()
    both, anchored = sine * cosine, anchors * values
    # A pair asks that first * cos = second * sin. Each band's least-squares answer over its pairs is top / bottom.
    top, bottom = torch.zeros_like(values), torch.full_like(values, 1e-12)
    for own, other, weight in ((first, second, cosine), (second, first, sine)):
        top = top.index_add(1, own, anchored.index_select(1, other) * both)
        bottom = bottom.index_add(1, own, anchors.index_select(1, other) * weight.square())
    filled = top / bottom - grey
    white = floor * (1 - known[:, :3]).mean(1, keepdim=True).square() * values.amax(1, keepdim=True)
    filled = functional.interpolate(torch.maximum(filled, white), scale_factor=scale, mode="bilinear")
    return computed(_raised(streamed(image, filled), unknown, filled[..., : image.shape[2], : image.shape[3]]))[0]


@fused
def _raised(image: Tensor, unknown: Tensor, filled: Tensor) -> Tensor:
    """Clipping only ever hides light, so a band is never lowered."""
    return image - minimum(image - filled, 0.0) * unknown


def _inpaint(angles: Tensor, known: Tensor) -> Tensor:
    """Levin et al.'s colourisation, by sweeps from a coarse-to-fine start."""
    weights = []
    for (y, x), other, other_known in zip(
        _OFFSETS, neighbours(angles, _OFFSETS), neighbours(known, _OFFSETS), strict=True
    ):
        distance = (known * other_known * (angles - other).square()).sum(1, keepdim=True)
        exponent = -(y * y + x * x) / (2 * _SPACE**2) - distance / (2 * _RANGE**2)
        weights.append(exponent.clamp_min(-20).exp())  # the floor keeps weights out of the slow denormal range
    offsets, weights = both_ways(_OFFSETS, weights)
    total, result = sum(weights, torch.ones_like(weights[0])), fill(angles, known)
    for _ in range(_SWEEPS):
        result = torch.lerp(weighted_sum(result, offsets, weights) / total, angles, known)
    return result
