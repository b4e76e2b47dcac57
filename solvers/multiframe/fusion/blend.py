"""The initial estimate for `transfer`: the colour camera's result, merged with the mono frame where they agree."""

from dataclasses import dataclass

import torch
from torch import Tensor

from camsim.imaging.color import decode_srgb, encode_srgb
from camsim.imaging.filters import box_filter
from solvers.multiframe.fusion.transfer import Observation, transfer, without_reference
from solvers.optim.neighbours import affinities, weighted_sum

# Holes in the reliability mask W are filled where W's mean over a box of this side reaches 1 / `_HOLE_GAIN`.
_HOLE_WINDOW, _HOLE_GAIN = 31, 3
# The bilateral filter's sparse window: one of each pair of opposite neighbours.
_OFFSETS = (
    *((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (2, 2), (2, -2)),
    *((1, 3), (3, -1), (0, 5), (5, 0), (4, 4), (4, -4), (2, 7), (7, -2)),
)


@dataclass(frozen=True)
class _Shares:
    """Constants that were fitted on simulated rigs of training scenes, and for colour, on three real pairs too.

    Attributes:
        holes: how far W with its holes filled replaces W. More uses the mono frame more widely, and risks ghosts.
        reference: the reference's share of the merged luminance. The rest is the colour camera's.
        mismatch: a squared difference of this many noise variances halves that share.
        sharpening: how much of the reference's finest detail is added again, since warping softened it.
        refit: the share of the data residual that is added back, and the amount subtracted from that share for luma.
        range: the bilateral filter's, in sigmas of noise. Wider removes more noise, and crosses more edges.
        colour_edges: the weight of chroma, relative to luma, in that filter's range distance.
        smoothing: the gain on that filter's change, and the amount subtracted from that gain for luma.
        untrusted: the share of that smoothing where the mono frame is not used.
    """

    holes: float
    reference: float
    mismatch: float
    sharpening: float
    refit: tuple[float, float]
    range: float
    colour_edges: float
    smoothing: tuple[float, float]
    untrusted: float


_FOR_COLOUR = _Shares(
    holes=0.09, reference=0.71, mismatch=7.1, sharpening=0.09, refit=(0.87, 0.16), range=0.65, colour_edges=0.25,
    smoothing=(1.55, 0.51), untrusted=0.45,
)  # fmt: skip
# Fitted for RGB-IR. With more bands the camera's own result is noisier, so the mono frame counts for more.
_FOR_OTHER_BANDS = _Shares(
    holes=0.54, reference=0.84, mismatch=6.9, sharpening=0.08, refit=(0.23, 0.22), range=0.54, colour_edges=0.34,
    smoothing=(1.83, 1.44), untrusted=1.15,
)  # fmt: skip


def blended_transfer(data: Observation, alone: Tensor, guide: Tensor | None) -> Tensor:
    """`transfer` from a good start where the reference fits, and the colour camera's own result elsewhere.

    `guide` holds the reference and W.
    """
    if guide is None:
        return without_reference(data, alone, strength=0.5)
    reference, reliability = guide[:, :1], guide[:, 1:2]
    shares = _FOR_COLOUR if alone.shape[1] == 3 else _FOR_OTHER_BANDS
    # The colour camera saw the luminance too, so a reference further from it than noise allows is wrong.
    # That test is more precise than W, so holes in W with trusted pixels nearby are partly filled.
    # W is exactly zero out of view and where the mono frame clipped, and those pixels stay zero.
    filled = (_HOLE_GAIN * box_filter(reliability, _HOLE_WINDOW)).clamp_max(1)
    trust = torch.lerp(reliability, filled, shares.holes) * (reliability > 0)
    luma = alone[:, :3].mean(1, keepdim=True)
    mismatch = box_filter((reference - luma).square()) / (shares.mismatch * data.sigma.square())
    sharpened = reference + shares.sharpening * (reference - box_filter(reference, 3))
    change = shares.reference * trust * (sharpened - luma) / (1 + mismatch.square())
    # Added to levels, so that ratios and the slope of the encoding stay bounded near black.
    dark = 0.01
    # Each band takes the change in proportion to its level, which keeps the colour.
    start = alone + change * box_filter(alone.clamp_min(0) + dark) / box_filter(luma.clamp_min(0) + dark)

    # The slope of the sRGB curve is about this gain times the level to this power.
    srgb_gain, srgb_power = 0.44, -0.58
    sigma = (
        data.sigma if data.encoded else data.sigma * srgb_gain * (box_filter(luma).clamp_min(0) + dark) ** srgb_power
    )
    edges = luma + change if data.encoded else encode_srgb(luma + change)
    # Rounds of adding back the data residual and then smoothing.
    rounds = 2
    for _ in range(rounds):
        # The colour-only solve removed faint colour along with the noise. This adds some of both back.
        residual = trust * box_filter(box_filter(data.correction(start), 3), 3) / data.coverage
        start = start + _mostly_colour(residual, *shares.refit)
        # The merged luminance has clean edges, within which that noise can be averaged away.
        values = start if data.encoded else encode_srgb(start)
        values = values + (trust + shares.untrusted * (1 - trust)) * _smoothing(values, edges, sigma, shares)
        start = values if data.encoded else decode_srgb(values)
    # Scales the merged luminance into `transfer`'s reference. More leaves more of the image to A, and less to B.
    reference_gain = 1.4
    # The largest weight of `transfer` in the blend. On simulated rigs, the gain in PSNR comes from `start`.
    transfer_share = 0.3
    return torch.lerp(start, transfer(data, start, reference_gain * (luma + change), trust), transfer_share * trust)


def _smoothing(values: Tensor, edges: Tensor, sigma: Tensor, shares: _Shares) -> Tensor:
    """What a bilateral filter adds to encoded `values`. It is guided by the luma `edges`, and weakly by chroma."""
    features = torch.cat([edges, shares.colour_edges * (values - values.mean(1, keepdim=True))], 1)
    offsets, weights = affinities(features, _OFFSETS, [0.0] * len(_OFFSETS), 1 / (shares.range * sigma).square())
    return _mostly_colour(weighted_sum(values, offsets, weights) / sum(weights, 1) - values, *shares.smoothing)


def _mostly_colour(change: Tensor, share: float, spared: float) -> Tensor:
    """Scale a change's chroma by `share` and its luma by `share - spared`, which preserves luma detail."""
    return share * change - spared * change.mean(1, keepdim=True)
