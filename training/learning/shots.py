"""Training patches in linear light with their exposure settings, and the hard kinds of light that they may get."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from solvers.runtime.frontend import Gain
from training.learning.cameras import log_uniform
from training.learning.variety import (
    coloured_lamps,
    deep_shade,
    lamp_light,
)

CONTEXT = 6  # scene pixels simulated beyond each side, so that borders are neither wrapped nor mirrored
INNER = (..., slice(CONTEXT, -CONTEXT), slice(CONTEXT, -CONTEXT))


@dataclass(frozen=True)
class Shot:
    """Patches in linear light, and the exposure settings that the solver is given.

    Attributes:
        white: the level that is displayed as white, for each patch and band, or for each pixel.
        gains: what the solver is given, with the bands in the order R, G, B, I. See `restore`.
        saturation: where the sensor clips, in place of the camera's level.
        uneven: whether some sites may clip below that.
    """

    scene: Tensor
    white: Tensor
    gains: Gain = 1.0
    saturation: float | None = None
    uneven: bool = False


def with_dim_bands(shot: Shot, rng: np.random.Generator, sigma: float) -> Shot:
    """Dim colour under an IR lamp, or faint IR behind a cut filter. The solver gets gains that roughly undo that."""
    at_night = rng.random() < 0.85
    dim = np.array([at_night] * 3 + [not at_night])
    # Limit the dimming: a band far below the noise, whose standard deviation is `sigma`, is useless for training.
    most = float(np.clip(0.5 / (sigma + 1e-6), 4, 100))
    ratio = log_uniform(rng, max(2, most / 20), most)
    gains = np.where(dim, np.maximum(ratio * np.exp(rng.normal(0, 0.4) + rng.normal(0, 0.1, 4)), 1), 1)
    light = torch.from_numpy(np.where(dim, 1 / ratio, 1)).to(shot.scene)[:, None, None]
    scene = lamp_light(shot.scene, rng) if at_night else shot.scene
    if rng.random() < 0.06:  # none of that light at all
        scene = scene * torch.from_numpy(~dim)[:, None, None]
    lamps = coloured_lamps(scene, rng) if at_night and rng.random() < 0.3 else 0
    return Shot(scene * light + lamps, shot.white * light, tuple(gains.tolist()))


def with_deep_shade(shot: Shot, rng: np.random.Generator, step: int) -> Shot:
    """A hard edge into deep shade. The frame may have had a gain, which puts the bright side far past 1."""
    shade, gain = deep_shade(shot.scene, rng), 2.0 ** rng.choice([0, 0, 1, 2, 3, 4, 5, 6])
    # The shade is displayed brighter, as a tone curve would, but not where the lens spills light into it.
    nearby = functional.max_pool2d(shade, 6 * step + 1, 1, 3 * step)[..., ::step, ::step][INNER] * gain
    return Shot(shot.scene * shade * gain, shot.white * torch.maximum(nearby, nearby.sqrt()), saturation=gain)
