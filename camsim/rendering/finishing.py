"""The finished looks: white balance from the whitest areas, a tone curve, and local tone mapping."""

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.color import decode_srgb, encode_srgb
from camsim.imaging.filters import box_filter, quantile

#: The maximum highlight compression of the tone curve: three stops.
MOST_HEADROOM = 8.0
# The strength of the S-curve, from 0 to 1.
_CONTRAST = 0.45
#: Keeps the slope of a square root finite at black, as sRGB's is.
HUE_FLOOR = 0.002


def whitest_balance(rgb: Tensor, guess: Tensor) -> Tensor:
    """White-balance gains (3,), with green at 1, that neutralise the areas that are bright in all three bands.

    A lawn or a red wall is dark in some band, so it gets little weight, unlike in a grey-world mean.
    `guess` is the initial gains.
    """
    pixels = rgb.movedim(1, 0).flatten(1)
    pixels = pixels.clamp_min(1e-3 * pixels.abs().mean() + 1e-9)
    gains = guess
    for _ in range(3):
        whiteness = (pixels * gains[:, None]).amin(0)
        # The cap stops a few lamps or specular highlights from dominating.
        weights = (whiteness / quantile(whiteness, 0.99)).clamp_max(1) ** 8
        light = ((pixels.log() * weights).sum(1) / weights.sum()).exp()
        gains = (light[1] / light).clamp(0.1, 10)
    return gains


def metered_range(balanced: Tensor, most: float) -> tuple[Tensor, Tensor]:
    """The white level that would expose the mid-tones of (N, C, H, W) correctly, and the level of the highlights.

    `most` is the maximum headroom.
    """
    # The fraction of the pixels that stay below white.
    kept = 0.997
    top = quantile(balanced.amax(1), kept).clamp_min(1e-6)
    # The geometric mean represents the bulk of the picture. The offset limits the influence of a black sky.
    typical = (balanced.mean(1).clamp_min(0).minimum(top) + top / (25 * most)).log().mean().exp()
    # The target for the picture's typical brightness, in linear light.
    middle = 0.17
    return typical / middle, top


def fitted_range(middle: Tensor, top: Tensor, ceiling: Tensor, most: float) -> tuple[Tensor, Tensor]:
    """The level to show as white, and the headroom: the further gain that the mid-tones need.

    `middle` and `top` come from `metered_range`. Grey above `ceiling` has clipped, and must show as white.
    """
    # A picture without highlights, such as fog or a grey card, is not stretched all the way to white.
    white = torch.maximum(top, (middle * top).sqrt()).minimum(ceiling)
    return white, (white / middle).clamp(1, most)


def with_hue(tones: Tensor, linear: Tensor) -> Tensor:
    """Give the tone-curved colours `tones`, (N, 3, H, W), the hue of `linear`, whose values may exceed 1.

    A per-channel curve pulls the middle channel towards the highest, which turns blue cyan and orange yellow. This
    restores its relative position between the other two, measured on square roots as an approximation of sRGB.
    """
    return _between(tones, (linear.clamp_min(0) + HUE_FLOOR).sqrt())


def _between(ends: Tensor, places: Tensor) -> Tensor:
    """Rescale the channels of `places` linearly, so that their minimum and maximum are those of `ends`."""
    (least, most), (low, high) = ((each.amin(1, keepdim=True), each.amax(1, keepdim=True)) for each in (places, ends))
    return low + (high - low) * ((places - least) / (most - least + 1e-7))


def tone_curve(linear: Tensor, headroom: Tensor) -> Tensor:
    """Linear values from 0 to 1 as sRGB-encoded ones. Shadows gain `headroom` times, and white stays white."""
    tones = encode_srgb(linear * headroom / (1 + (headroom - 1) * linear))
    return torch.lerp(tones, tones.square() * (3 - 2 * tones), _CONTRAST)


def untoned(tones: Tensor, headroom: Tensor) -> Tensor:
    """The inverse of `tone_curve`, and for three channels, of `with_hue` too."""
    plain = tones
    for _ in range(4):  # Newton's method; the curve's slope stays above a half
        error = torch.lerp(plain, plain.square() * (3 - 2 * plain), _CONTRAST) - tones
        plain = plain - error / (1 - _CONTRAST + 6 * _CONTRAST * plain * (1 - plain))
    lifted = decode_srgb(plain)
    linear = lifted / (headroom - (headroom - 1) * lifted)
    if tones.shape[1] != 3:
        return linear
    return _between((linear + HUE_FLOOR).sqrt(), tones).square() - HUE_FLOOR


#: The maximum gain of the shadows relative to the highlights: eight stops.
MOST_RANGE = 256.0
# The output level of the brightest areas when the lift is large. It leaves room above for their detail.
_TOP = 0.5


def tone_mapped(linear: Tensor, headroom: Tensor) -> tuple[Tensor, Tensor]:
    """Brighten each area according to its local illumination, keeping local contrast (Durand and Dorsey 2002).

    Args:
        linear: (N, C, H, W), with white at 1.
        headroom: (N or 1, 1, 1, 1): how many times the mid-tones must be lifted.

    Returns:
        The picture, and the headroom that is left for the tone curve.
    """
    # The part of the lift that is left to the tone curve, which rolls off the highlights.
    by_curve = 1.5
    left = headroom.clamp_max(by_curve)
    lift = headroom / left
    # Use the brightest band, so that a saturated colour is not lifted past white. The offset stops noise in the
    # shadows from being treated as edges.
    level = (linear.amax(1, keepdim=True).clamp_min(0) + 0.01 / headroom).log()
    # Illumination is estimated on a grid of about this many cells along the longer side, with windows of this many.
    cells, window = 160, 7
    coarse = functional.avg_pool2d(
        torch.cat([level, level.square()], 1), max(1, max(level.shape[2:]) // cells), ceil_mode=True
    )
    mean, square = box_filter(coarse, window).split(1, 1)
    spread = (square - mean.square()).clamp_min(0)
    # Changes in log level below about this are kept as detail. Larger ones are treated as illumination edges.
    edge = 0.7
    share = spread / (spread + edge**2)  # a guided filter, with the level as its own guide
    line = box_filter(torch.cat([share, (1 - share) * mean], 1), window)
    share, offset = functional.interpolate(line, level.shape[2:], mode="bilinear").split(1, 1)
    light = torch.addcmul(offset, share, level).exp()
    # A power law, so that each stop keeps some contrast. The mid-tones get all the lift.
    top = _TOP + (1 - _TOP) / lift
    # The output level of the mid-tones' brightest band, in linear light.
    lifted_middle = 0.25
    power = (lift / top).log() / (headroom / lifted_middle).log()
    return linear * (top * light.clamp_max(1).pow(-power)).minimum(2 * lift), left
