"""Photograph-like scenes for comparing cameras: rendered streets, and plausible spectra for any picture."""

from functools import cache
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.imaging.color import mix
from camsim.imaging.filters import box_filter
from camsim.model import light
from camsim.model.response import picture_basis
from camsim.rendering.synthetic import texture

_GRID = np.arange(400.0, 1001, 10)
# The number of metameric basis spectra, and the colourfulness given to grey, so that its spectrum varies too.
_METAMERS, _IN_GREY = 4, 0.04
# The supersampling factor for drawing a scene.
_FINE = 2
_WALLS = ((205, 195, 172), (168, 112, 88), (222, 218, 208), (186, 160, 112), (132, 140, 146), (150, 132, 112))
_PAINTS = ((178, 48, 42), (46, 84, 140), (214, 172, 52), (52, 108, 84), (70, 62, 58))
_WORDS = ("BAKERY", "Cafe 24", "HOTEL", "Books", "POST", "Market")


def photograph_spectra(bands: Tensor, wavelengths: np.ndarray, seed: int = 0) -> Tensor:
    """Linear pictures (N, 3 or 4, H, W) as reflectances that have their colours in daylight.

    Real surfaces of one colour differ in spectrum (metamerism), and only a camera with good curves sees them alike.
    So each colour's smoothest spectrum is perturbed like those of measured surfaces, in a way that `seed` chooses.
    A fourth band sets the infrared part. The underlying spectra do not depend on `wavelengths`.
    """
    rng, colour = np.random.default_rng(seed), box_filter(bands[:, :3].clamp_min(0), 3)
    slopes, phases = (torch.from_numpy(rng.standard_normal((_METAMERS, n))).to(bands) for n in (3, 1))
    # How fast the perturbation varies with colour, in radians of phase per unit of chromaticity.
    turns = 5.0
    angles = turns * mix(slopes, colour / (colour.sum(1, keepdim=True) + 0.01)) + np.pi * phases[..., None]
    departures = 2**0.5 * angles.sin() * _colourfulness(bands[:, :3])
    basis = picture_basis(_GRID, bands.shape[1] == 4, _metamers())
    resampled = torch.from_numpy(light.tents(_GRID, wavelengths).T @ basis)
    return mix(resampled, torch.cat([bands, departures], 1)).clamp_min(0)


def _colourfulness(colours: Tensor) -> Tensor:
    mean = colours.mean(1, keepdim=True)
    return ((colours - mean).square().mean(1, keepdim=True) + (_IN_GREY * mean).square()).sqrt()


@cache
def _metamers() -> np.ndarray:
    """(wavelengths, _METAMERS): principal components of the CIE's 99 samples' metameric blacks, per colourfulness."""
    colour = light.colour_science()
    samples = colour.quality.cfi2017.load_TCS_CIE2017(colour.SpectralShape(380, 780, 5))
    spectra = np.stack([np.interp(_GRID, samples.wavelengths, each) for each in samples.values.T])
    colours = spectra @ light.band_curves(_GRID, light.one_lux("D65", _GRID), False).T
    rest = (spectra - colours @ picture_basis(_GRID, False).T) / _colourfulness(torch.from_numpy(colours)).numpy()
    components = np.linalg.svd(rest * np.interp(_GRID, *light.FILTERS["ir-cut"]), full_matrices=False)[0][:, :_METAMERS]
    components = rest.T @ components / len(rest) ** 0.5
    # The signs of an SVD vary between machines, so make each component's largest entry positive.
    return components * np.sign(components[np.abs(components).argmax(0), range(_METAMERS)])


def street_scenes(count: int, size: int = 160, seed: int = 0) -> list[Tensor]:
    """(4, size, size) each: R, G, B and IR, sRGB-encoded. Their colours are as pale as those of photographs."""
    return [torch.from_numpy(_street(np.random.default_rng([seed, index]), size)) for index in range(count)]


def _street(rng: np.random.Generator, size: int) -> np.ndarray:
    side = _FINE * size
    down, horizon = np.linspace(0, 1, side)[:, None, None], rng.uniform(0.62, 0.85)
    clouds = np.clip(0.35 + 1.2 * down + 0.35 * texture(rng, side, side, 1.8)[..., None], 0, 1)
    view = (np.array([104, 140, 186, 80]) * (1 - clouds) + np.array([214, 216, 218, 190]) * clouds).astype(np.float32)
    grain = texture(rng, side, side, 0.95)[..., None]

    def paint(mask: np.ndarray, ink: tuple[float, ...], infrared: float, rough: float) -> None:
        view[mask] = np.append(ink, infrared) * (1 + 1.5 * rough * grain[mask])

    for height, ink in ((0.45, (112, 124, 136)), (0.3, (92, 104, 84))):
        ridge = horizon - height * rng.uniform(0.6, 1.2) + 0.05 * texture(rng, side, side, 2.0)[0]
        paint(down[..., 0] > ridge, ink, 150, 0.07)
    ground = ((104, 112, 62), (136, 124, 104))[rng.integers(2)]
    paint(np.broadcast_to(down[..., 0] > horizon, (side, side)), ground, 170, 0.13)
    left = rng.uniform(-0.2, 0.1)
    while left < 1:
        width = rng.uniform(0.3, 0.6)
        _house(paint, rng, side, (left, horizon - rng.uniform(0.22, 0.45), left + width, horizon + 0.03))
        left += width + rng.uniform(0, 0.25)
    for _ in range(rng.integers(1, 4)):
        foot = side * np.array([rng.random(), horizon + rng.uniform(0.05, 0.15)])
        _tree(view, rng, foot, side * rng.uniform(0.1, 0.2))
    shade = 1 - rng.uniform(0.1, 0.45) * np.clip(3 * texture(rng, side, side, 2.2) - 1, 0, 1)[..., None] * (down > 0.3)
    tint = np.append(1 + rng.normal(0, 0.03) * np.array([1, 0, -1]), 1) * rng.uniform(0.8, 1.05)
    view = cv2.GaussianBlur((view * shade * tint / 255).astype(np.float32), (0, 0), rng.uniform(0.4, 0.9))
    return cv2.resize(view, (size, size), interpolation=cv2.INTER_AREA).transpose(2, 0, 1).clip(0, 1)


def _house(paint: Any, rng: np.random.Generator, side: int, edges: tuple[float, float, float, float]) -> None:
    def shape(*corners: tuple[float, float]) -> np.ndarray:
        return cv2.fillPoly(np.zeros((side, side), np.uint8), [(side * np.array(corners)).astype(np.int32)], (1,)) > 0

    def box(left: float, top: float, right: float, bottom: float) -> np.ndarray:
        return shape((left, top), (right, top), (right, bottom), (left, bottom))

    (left, top, right, bottom), trim = edges, _PAINTS[rng.integers(len(_PAINTS))]
    paint(box(*edges), _WALLS[rng.integers(len(_WALLS))], rng.uniform(150, 210), 0.04)
    roof = shape((left - 0.02, top), (right + 0.02, top), (right - 0.06, top - 0.1), (left + 0.06, top - 0.1))
    tiles = ((132, 84, 66), (84, 84, 88))[rng.integers(2)]
    paint(roof, tiles, 130, 0.1)
    paint(roof & (np.arange(side)[:, None] % rng.integers(6, 10) < 2), tuple(0.6 * np.array(tiles)), 80, 0.1)
    for y in np.arange(top + 0.03, bottom - 0.2, 0.12):
        for x in np.arange(left + 0.035, right - 0.08, 0.11):
            paint(box(x - 0.008, y - 0.008, x + 0.066, y + 0.086), (226, 224, 216), 215, 0.02)
            paint(box(x, y, x + 0.025, y + 0.078) | box(x + 0.033, y, x + 0.058, y + 0.078), (48, 54, 60), 45, 0.2)
    paint(box(left + 0.04, bottom - 0.095, left + 0.1, bottom), trim, 140, 0.05)
    paint(box(left + 0.12, bottom - 0.1, right - 0.02, bottom - 0.04), trim, 140, 0.03)
    letters, start = np.zeros((side, side), np.uint8), (int(side * (left + 0.13)), int(side * (bottom - 0.055)))
    cv2.putText(letters, str(rng.choice(_WORDS)), start, cv2.FONT_HERSHEY_SIMPLEX, side / 680, (255,), 1)
    paint((letters > 127) & box(left, top, right - 0.02, bottom), (232, 228, 214), 200, 0.0)


def _tree(view: np.ndarray, rng: np.random.Generator, foot: np.ndarray, radius: float) -> None:
    crown = foot - (0, 2 * radius)
    green = np.array([rng.uniform(84, 128), rng.uniform(112, 132), rng.uniform(48, 70), 225])
    cv2.line(view, foot.astype(int).tolist(), crown.astype(int).tolist(), (62, 52, 42, 100), int(radius / 7) + 1)
    for depth in np.linspace(0.3, 1, 700):
        place = rng.normal(0, 0.42, 2) * (1, 1.2)
        ink = green * np.clip(depth * rng.uniform(0.5, 1.25) - 0.15 * place[1], 0.15, 1.1)
        leaf = (tuple(crown + radius * place), (radius * rng.uniform(0.1, 0.25), radius * 0.08), rng.uniform(0, 180))
        cv2.ellipse(view, leaf, ink.tolist(), -1)
