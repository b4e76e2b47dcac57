"""Training patches in linear light with their exposure settings, and the hard kinds of light that they may get."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.color import decode_srgb
from solvers.runtime.frontend import Gain
from training.learning.cameras import happens, log_uniform
from training.learning.guides import blobs, per_patch
from training.learning.variety import like_raw

CONTEXT = 6  # scene pixels simulated beyond each side, so that borders are neither wrapped nor mirrored


def inner(scale: int = 1) -> tuple[Any, ...]:
    """The index that crops `CONTEXT` from an image with `scale` pixels to each of the sensor's."""
    return (..., *[slice(scale * CONTEXT, -scale * CONTEXT)] * 2)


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


def exposed(scene: Tensor, rng: np.random.Generator, overexposed: float, raw_like: float) -> Shot:
    """sRGB-encoded patches as linear light, at a random exposure and tint. The shares are `RestoreTask`'s."""
    count, bands = scene.shape[:2]
    low, high = (1.3, 3.5) if rng.random() < overexposed else (0.6, 1.3) if rng.random() < 0.75 else (0.1, 0.6)
    gains = log_uniform(rng, low, high, count)[:, None] * np.exp(rng.normal(0, 0.12, (count, bands)))
    if rng.random() < 0.2 and bands in (1, 3, 4):
        gains[:, :3] *= [rng.uniform(0.4, 1), 1, rng.uniform(0.4, 1)][: min(bands, 3)]
    if bands == 4 and rng.random() < 0.3:
        weaker = slice(3, 4) if rng.random() < 0.6 else slice(3)
        gains[:, weaker] *= log_uniform(rng, 0.08, 1)
    scene = decode_srgb(scene)
    scene = (like_raw(scene, rng) if happens(rng, raw_like) else scene) * per_patch(gains, scene)
    if rng.random() < overexposed / 4:  # a lamp or a glint, which can clip every filter
        glow = (blobs(rng, scene, 40) - 0.7).clamp_min(0).square()
        colour = log_uniform(rng, 2, 8) * rng.uniform(0.6, 1.4, (bands, 1, 1))
        scene = scene + glow * torch.from_numpy(colour).to(scene)
    return Shot(scene, per_patch(np.sqrt(gains.clip(max=1)), scene))


def with_dim_bands(shot: Shot, rng: np.random.Generator, sigma: float) -> Shot:
    """Dim colour under an IR lamp, or faint IR behind a cut filter. The solver gets gains that roughly undo that."""
    at_night = rng.random() < 0.85
    dim = np.array([at_night] * 3 + [not at_night])
    # Limit the dimming: a band far below the noise, whose standard deviation is `sigma`, is useless for training.
    most = float(np.clip(0.5 / (sigma + 1e-6), 4, 100))
    ratio = log_uniform(rng, max(2, most / 20), most)
    gains = np.where(dim, np.maximum(ratio * np.exp(rng.normal(0, 0.4) + rng.normal(0, 0.1, 4)), 1), 1)
    light = torch.from_numpy(np.where(dim, 1 / ratio, 1)).to(shot.scene)[:, None, None]
    scene = _lamp_light(shot.scene, rng) if at_night else shot.scene
    if rng.random() < 0.06:  # none of that light at all
        scene = scene * torch.from_numpy(~dim)[:, None, None]
    lamps = _coloured_lamps(scene, rng) if at_night and rng.random() < 0.3 else 0
    return Shot(scene * light + lamps, shot.white * light, tuple(gains.tolist()))


def _lamp_light(scene: Tensor, rng: np.random.Generator) -> Tensor:
    """Linear RGB-IR patches as a lamp lights them: the IR falls off across each, and some have a coloured sign."""
    cone = (blobs(rng, scene, 64) * per_patch(rng.uniform(0, 0.8, len(scene)), scene)).exp()
    sign = (blobs(rng, scene, 32) > 1.2) * per_patch(log_uniform(rng, 1, 30, len(scene)), scene)
    sign = sign * per_patch(rng.random(len(scene)) < 0.2, scene)
    colour = per_patch(rng.random((len(scene), 3)) ** 2, scene)
    return torch.cat([scene[:, :3] * (1 + sign * colour), scene[:, 3:] * cone], 1)


def _coloured_lamps(scene: Tensor, rng: np.random.Generator) -> Tensor:
    """Light to add to RGB-IR patches: in about half of them, a traffic light or a tail lamp with almost no IR."""
    count, _, height, width = scene.shape
    down, across = (np.arange(n) - rng.uniform(0, n, (count, 1)) for n in (height, width))
    radius, softness = (log_uniform(rng, a, b, count)[:, None, None] for a, b in ((1.5, 16), (1, 4)))
    disc = ((radius - np.hypot(down[:, :, None], across[:, None])) / softness).clip(0, 1)
    colour = rng.random((count, 4)) ** 3 * [1, 1, 1, 0.05]
    level = log_uniform(rng, 0.05, 1, count) * (rng.random(count) < 0.5) / colour.max(1)
    return torch.from_numpy((colour * level[:, None])[..., None, None] * disc[:, None]).to(scene)


def with_deep_shade(shot: Shot, rng: np.random.Generator, step: int) -> Shot:
    """A hard edge into 4 to 11 stops of shade. The frame may have had a gain, which puts the bright side far past 1."""
    side = ((blobs(rng, shot.scene, 48) - 0.3) * float(log_uniform(rng, 15, 100))).clamp(0, 1)
    shade = torch.lerp(per_patch(2 ** -rng.uniform(4, 11, len(side)), side), torch.ones_like(side), side.square())
    gain = 2.0 ** rng.choice([0, 0, 1, 2, 3, 4, 5, 6])
    # The shade is displayed brighter, as a tone curve would, but not where the lens spills light into it.
    nearby = functional.max_pool2d(shade, 6 * step + 1, 1, 3 * step)[..., ::step, ::step][inner()] * gain
    return Shot(shot.scene * shade * gain, shot.white * torch.maximum(nearby, nearby.sqrt()), saturation=gain)
