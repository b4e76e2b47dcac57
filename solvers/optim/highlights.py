"""Colour-line inpainting of clipped areas (Tang et al. 2015, section 5)."""

import math
from functools import reduce
from itertools import combinations
from operator import add

import torch
from torch import Tensor

from camsim.imaging.filters import push_pull
from camsim.model.tiles import Tile
from solvers.kernels.operators import (
    brightest,
    computed,
    deferred,
    interpolated,
    join,
    like,
    pooled,
    select,
    shift,
    summed,
)
from solvers.kernels.paths import are_plain
from solvers.linear.constants import Constants
from solvers.linear.polyphase import Polyphase, block_for
from solvers.linear.problem import Problem

# Eq. 31's alpha in half-resolution pixels, and beta in radians. More carries colour further, and across more edges.
_SPACE, _RANGE = 2.5, 0.1
# A band depends on a filter whose unmixing weight is at least this share of its largest. Less inpaints more bands when
# one filter clips.
_DEPENDENCE = 0.45


def unknown_bands(problem: Problem) -> Tensor:
    """1 where a band depends on a clipped pixel nearby, else 0: (N, B, H, W). The complement of Eq. 28.

    The paper thresholds the crosstalk. Thresholding its inverse also works for weak filters, and keeps
    the IR known when only the colour filters that it leaks into have clipped. "Nearby" is the band's
    blur radius, as in the paper, but at least half a tile.
    """
    spread = problem._constants.get(_dependence_taps)
    return computed(spread.periodic(deferred(problem.clipped, spread.taps)).clamp_max(1))[0]


def _dependence_taps(constants: Constants) -> Polyphase:
    """Taps that count, for each band, the nearby pixels that it depends on."""
    model, block = constants.model, block_for(constants.model.period)
    reliance = model.unmixing().detach().abs() * constants.table(_site_counts)
    depends = reliance >= _DEPENDENCE * reliance.amax((1, 2), keepdim=True)
    # Where the blur's radius is read off its contrast, in cycles a pixel.
    low_frequency = 0.02
    # A disk of radius r keeps 1 - (pi r f)^2 / 2 of the contrast at a low frequency f.
    probes = torch.arange(2, device=constants.device, dtype=model.weights.dtype) * low_frequency
    contrast = model.transfer(probes, probes).detach().abs()
    radii = (2 - contrast[:, 0, 1] - contrast[:, 1, 0]).clamp_min(0).sqrt() / (math.pi * low_frequency)
    radii = (radii - 0.5).ceil().clamp_max(model.transfer.reach - 1)[:, None]
    reach = max(1, *[period // 2 for period in model.period], model.transfer.reach - 1)
    near: list[Tensor] = []
    for length, period in zip(block, model.period, strict=True):
        window = torch.arange(-reach, length + reach, device=constants.device)
        depends = depends.index_select(1 + len(near), window % period)
        distances = (window - window[reach:-reach, None]).abs()
        near.append(distances[:, None] <= radii.clamp_min(max(1, period // 2)))
    taps = near[0][:, None, :, :, None] & near[1][:, :, None] & depends
    return Polyphase(taps[..., None].to(constants.dtype))


def _site_counts(tile: Tile) -> list[list[int]]:
    """How many sites have each site's filter."""
    return [[sum([other.count(site) for other in tile]) for site in row] for row in tile]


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
    # On a CPU, return early if nothing clipped. On a GPU, that check would have to wait for the device.
    if bands == 1 or (image.is_cpu and are_plain(image, problem.raw) and not problem.clipped.any()):
        return image
    unknown = unknown_bands(problem)
    # The most bands that use fused kernels. The unrolled code grows with the square of the number of bands.
    most_fused = 4
    lazy = deferred(image, unknown) if bands <= most_fused else image
    # Colour changes slowly, so it is found at half the resolution.
    values, unknown_share = pooled(lazy, 2).clamp_min(0) + grey, pooled(like(unknown, lazy), 2)
    values, known = (like(each, lazy) for each in computed(values, (unknown_share * -1.0 >= 0).to(image.dtype)))
    pairs = list(combinations(range(bands), 2))
    first, second = zip(*pairs, strict=True)
    # Angles are inpainted as departures from grey, which is at 45 degrees.
    angles = like(torch.atan2(*computed(select(values, first), select(values, second))), lazy) - math.pi / 4
    (angles,) = computed(_inpaint(angles, select(known, first) * select(known, second)) + math.pi / 4)
    sine, cosine = like(angles.sin(), lazy), like(angles.cos(), lazy)

    # Each pair gives first * cos = second * sin. Each band's least-squares answer over its pairs is top / bottom.
    sides = [(own, other) for own in range(bands) for other in range(bands) if other != own]
    places = [pairs.index((min(side), max(side))) for side in sides]
    weights = select(
        join(cosine, sine), [at + len(pairs) * (own > other) for at, (own, other) in zip(places, sides, strict=True)]
    )
    others = [other for _, other in sides]
    # The last band's weight where it has clipped: so small that it matters only if all the others have clipped too.
    fallback_weight = 1e-3
    anchors = select(join(known[:, :-1], known[:, -1:].clamp_min(fallback_weight)), others)
    top = summed(anchors * select(values, others) * select(sine * cosine, places), bands - 1)
    filled = top / (summed(anchors * weights.square(), bands - 1) + 1e-12) - grey
    white = floor * (summed(1 - known[:, :3]) / min(bands, 3)).square() * brightest(values)
    filled = interpolated(filled.clamp_min(white), 2)[..., : image.shape[2], : image.shape[3]]
    # Clipping only ever hides light, so a band is never lowered.
    return computed(lazy + (filled - lazy).clamp_min(0) * unknown)[0]


def _inpaint(angles: Tensor, known: Tensor) -> Tensor:
    """Levin et al.'s colourisation, by sweeps from a coarse-to-fine start."""
    stored = computed(angles, known)
    angles, known, result = (like(each, angles) for each in (*stored, push_pull(*stored)))
    inside, weights = (known[:, :1] >= 0).to(known.dtype), {}
    # The neighbours that colour is propagated from: one of each opposite pair.
    offsets = ((0, 1), (1, 0), (2, 2), (2, -2))
    for y, x in offsets:
        distance = summed(known * shift(known, y, x) * (angles - shift(angles, y, x)).square())
        exponent = distance / (-2 * _RANGE**2) - (y * y + x * x) / (2 * _SPACE**2)
        # The floor keeps weights out of the slow denormal range. Weights are symmetric between two pixels.
        weights[y, x] = exponent.clamp_min(-20).exp() * shift(inside, y, x)
        weights[-y, -x] = shift(weights[y, x], -y, -x)
    share, kept = (1 - known) / (reduce(add, weights.values()) + 1), angles * known
    # Sweeps of the inpainting. More converge further from the coarse start, and take longer.
    sweeps = 4
    for _ in range(sweeps):
        result = reduce(add, [shift(result, *at) * weight for at, weight in weights.items()], result) * share + kept
    return result
