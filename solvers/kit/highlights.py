"""Colour-line inpainting of clipped areas (Tang et al. 2015, section 5)."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import fill, halved
from camsim.model.linear import LinearModel, repeat_tile
from camsim.model.tiles import Tile
from solvers.core.problem import Problem, kept_for_camera, kept_unless_traced, tile_table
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
    leaning = kept_for_camera(
        problem, None, "leaning", lambda: _leaning(problem.model, tile_table(problem, _site_counts))
    )
    unknown = (problem.clipped > 0) & kept_unless_traced(problem, "leaning", lambda: repeat_tile(leaning, problem.size))
    beyond = kept_for_camera(problem, None, "blur radii", lambda: _blurs_beyond(problem.model))
    # Grow the mask a pixel at a time: for all bands up to half a tile, then for those whose blur reaches further.
    for axis, period in zip((-2, -1), problem.model.period, strict=True):
        for step in range(max(1, period // 2, len(beyond))):
            around = unknown.roll(1, axis) | unknown.roll(-1, axis)
            unknown = unknown | (around if step < max(1, period // 2) else around & beyond[step])
    return unknown.to(problem.raw.dtype)


def _blurs_beyond(model: LinearModel) -> list[Tensor]:
    """For 0, 1, 2... pixels, (B or 1, 1, 1): whether each band's blur reaches the next pixel after that many."""
    # A disk of radius r keeps 1 - (pi r f)^2 / 2 of the contrast at a low frequency f.
    probes = torch.arange(2, device=model.weights.device, dtype=model.weights.dtype) * _LOW_FREQUENCY
    contrast = model.transfer(probes, probes).detach().abs()
    radii = (2 - contrast[:, 0, 1] - contrast[:, 1, 0]).clamp_min(0).sqrt()[:, None, None] / (math.pi * _LOW_FREQUENCY)
    return [radii > step + 0.5 for step in range(model.transfer.reach - 1)]


def _site_counts(tile: Tile) -> list[list[int]]:
    """How many sites have each site's filter."""
    return [[sum([other.count(site) for other in tile]) for site in row] for row in tile]


def _leaning(model: LinearModel, counts: Tensor) -> Tensor:
    """(B, rows, columns): whether each band relies on each site's filter."""
    reliance = model.unmixing().detach().abs() * counts
    return reliance >= _LEANING * reliance.amax((1, 2), keepdim=True)


def inpaint_highlights(image: Tensor, problem: Problem, grey: float = 0.3, floor: float = 0.45) -> Tensor:
    """Fill clipped bands from those that did not clip, along colour lines carried in from the surroundings.

    Each pair of bands has an angle (Eq. 27), inpainted where either is unknown (Eqs. 29-31); the unknown
    bands then follow by least squares (Eq. 25). Where all clip, the last band is taken as known.

    Args:
        image: a first estimate on the padded problem's frame.
        grey: Eq. 27's epsilon, which pulls colours towards grey.
        floor: where all colour clips, it is at least this share of the brightest band, so white stays white.
    """
    bands = image.shape[1]
    if bands == 1:
        return image
    unknown = unknown_bands(problem)
    # Colour changes slowly, so it is found at half resolution.
    values = halved(image).clamp_min(0) + grey
    known = (halved(unknown) == 0).to(image.dtype)
    first, second = kept_for_camera(
        problem, None, "pairs", lambda: torch.triu_indices(bands, bands, 1, device=image.device)
    )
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
    filled = functional.interpolate(torch.maximum(filled, white), scale_factor=2, mode="bilinear")
    # Clipping only ever hides light, so a band is never lowered.
    return image.addcmul(unknown, (filled[..., : image.shape[2], : image.shape[3]] - image).clamp_min(0))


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
