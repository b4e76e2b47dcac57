"""The scale map on brightness and colour apart.

Yan et al. solve R, G and B each by itself. That leaves two thirds of the noise as colour speckle, in planes that
have almost no fine detail of their own. Solved apart, colour can be smoothed far more, and at half the size.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import guided_filter, halved
from solvers.guided.scale_map import ScaleMap, ScaleMapSettings, settings_for_noise

# Both were fitted on training scenes, for a sigma of 0.1. The fit makes the input's term nearly quadratic: the
# paper's robust one is made for outliers, and averages Gaussian noise away poorly.
BRIGHTNESS = ScaleMapSettings(505.0, 4.6, 0.016, softness=0.059, fidelity_softness=0.28, passes=3, iterations=6)
COLOUR = ScaleMapSettings(142.0, 320.0, 0.0126, softness=0.062, fidelity_softness=0.098, passes=2, iterations=8)
# Sides of the guided filters that start the two solves. A larger one starts with less noise, and less detail.
_BRIGHTNESS_WINDOW, _COLOUR_WINDOW = 5, 7


@dataclass(frozen=True)
class OpponentSolve:
    """Cleans colour pictures whose noise has this `noise_profile`."""

    profile: Tensor

    def __call__(self, image: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
        """The picture and its scale map, both (N, 3, H, W)."""
        guide, brightness = guide.mean(1, keepdim=True), image.mean(1, keepdim=True)
        # Colour's finest noise is gone at half the size.
        sigmas = [
            levels.square().mean(1).sqrt()[:, None, None, None]
            for levels in (self.profile[:, 0], self.profile[:, 1, 1:])
        ]
        # Only red and blue are solved, since the three differences from the mean add up to zero.
        colour, small = halved((image - brightness)[:, ::2]), halved(guide)
        brightness, scale = _solved(brightness, guide, settings_for_noise(BRIGHTNESS, sigmas[0]), _BRIGHTNESS_WINDOW)
        colour, colour_scale = (
            _enlarged(_with_green(p), image)
            for p in _solved(colour, small, settings_for_noise(COLOUR, sigmas[1]), _COLOUR_WINDOW)
        )
        # The scale map says how colour follows the guide, so it also gives back colour's finest detail.
        return brightness + colour.addcmul(colour_scale, guide - _enlarged(small, image)), scale + colour_scale


def _solved(planes: Tensor, guide: Tensor, settings: ScaleMapSettings, size: int) -> tuple[Tensor, Tensor]:
    return ScaleMap(planes, guide, settings).solve(guided_filter(planes, guide, size))


def _with_green(red_and_blue: Tensor) -> Tensor:
    """Each band's difference from the mean of the three."""
    red, blue = red_and_blue.split(1, 1)
    return torch.cat([red, -red - blue, blue], 1)


def _enlarged(planes: Tensor, like: Tensor) -> Tensor:
    return functional.interpolate(planes, scale_factor=2, mode="bilinear")[..., : like.shape[2], : like.shape[3]]
