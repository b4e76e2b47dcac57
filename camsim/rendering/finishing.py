"""The finished look: a white balance from the whitest things in view, and a tone curve that rolls off highlights."""

import torch
from torch import Tensor

from camsim.imaging.color import encode_srgb

# Where the picture's typical brightness is put, in linear light.
_MIDDLE = 0.17
#: The most by which a curve compresses highlights to fit: three stops.
MOST_HEADROOM = 8.0
# The share of a picture that stays under white.
_KEPT = 0.997
# How far the curve bends towards an S.
_CONTRAST = 0.45
#: Keeps the slope of a square root finite at black, as sRGB's is.
HUE_FLOOR = 0.002


def whitest_balance(rgb: Tensor, guess: Tensor) -> Tensor:
    """White-balance gains (3,), with green at 1, that make neutral what is bright in all three bands.

    A lawn or a red wall is dark in some band, so unlike in a grey-world mean it counts for little.
    `guess` is the gains to start from.
    """
    pixels = rgb.movedim(1, 0).flatten(1)
    pixels = pixels.clamp_min(1e-3 * pixels.abs().mean() + 1e-9)
    gains = guess
    for _ in range(3):
        whiteness = (pixels * gains[:, None]).amin(0)
        # The cap keeps a few lamps or glints from deciding alone.
        weights = (whiteness / whiteness.quantile(0.99)).clamp_max(1) ** 8
        light = ((pixels.log() * weights).sum(1) / weights.sum()).exp()
        gains = (light[1] / light).clamp(0.1, 10)
    return gains


def metered_range(balanced: Tensor, most: float) -> tuple[Tensor, Tensor]:
    """The level that the mid-tones ask to have at 1, and the level of the highlights, of (N, C, H, W).

    `most` is the largest headroom that can be shown.
    """
    top = balanced.amax(1).flatten().quantile(_KEPT).clamp_min(1e-6)
    # A mean of logarithms follows what most of the picture is. Its floor keeps a black sky from counting for much.
    typical = (balanced.mean(1).clamp_min(0).minimum(top) + top / (25 * most)).log().mean().exp()
    return typical / _MIDDLE, top


def fitted_range(middle: Tensor, top: Tensor, ceiling: Tensor, most: float) -> tuple[Tensor, Tensor]:
    """The level to show as white, and the headroom: how many times brighter than that the mid-tones are exposed.

    `middle` and `top` come from `metered_range`. Grey above `ceiling` has clipped, and must show as white.
    """
    # A picture without highlights, such as fog or a grey card, is not stretched all the way to white.
    white = torch.maximum(top, (middle * top).sqrt()).minimum(ceiling)
    return white, (white / middle).clamp(1, most)


def with_hue(tones: Tensor, linear: Tensor) -> Tensor:
    """Colours (N, 3, H, W) after a curve, with the hue that they had in `linear` light, which may pass 1.

    A curve on each channel by itself brings the middle one up to the highest, and so turns blue cyan and orange
    yellow. Here the middle one keeps its place between the other two, by square roots, which are nearly sRGB's.
    """
    roots = (linear.clamp_min(0) + HUE_FLOOR).sqrt()
    (least, most), (low, high) = ((each.amin(1, keepdim=True), each.amax(1, keepdim=True)) for each in (roots, tones))
    return low + (high - low) * ((roots - least) / (most - least + 1e-7))


def tone_curve(linear: Tensor, headroom: Tensor) -> Tensor:
    """Linear values from 0 to 1 as sRGB-encoded ones. Shadows gain `headroom` times, and white stays white."""
    tones = encode_srgb(linear * headroom / (1 + (headroom - 1) * linear))
    return torch.lerp(tones, tones.square() * (3 - 2 * tones), _CONTRAST)
