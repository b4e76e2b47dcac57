"""Light by wavelength: illuminants, the CIE observer, filters, the chart, and the spectral camera."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from camsim.errors import InputError
from camsim.io.spectra.cubes import Cube
from camsim.io.spectra.curves import Curves, read_curves
from camsim.model.camera import Camera
from camsim.model.light import FILTERS, INFRARED, band_curves, colour_science, named_illuminant, observer
from camsim.rendering.synthetic import random_scene

__all__ = [
    "band_curves",
    "chart_matrix",
    "chart_reflectances",
    "illuminant",
    "observer",
    "optical_filter",
    "spectral_camera",
    "synthetic_cubes",
]


def illuminant(name: str, wavelengths: np.ndarray) -> np.ndarray:
    """Relative power, peaking at 1: a CIE name ("D65", "A", "FL2", "E"), a temperature ("3000K") or a file.

    CIE tables stop near 780 nm. Beyond that, daylights and A continue as black bodies, E is flat, and lamps are zero.
    """
    power = read_curves(name).at(wavelengths)[0] if Path(name).is_file() else named_illuminant(name, wavelengths)
    return power / max(power.max(), 1e-30)


def stored_illuminant(name: str) -> str | list[list[float]]:
    """An illuminant as a camera file stores it: a name, or the [wavelength, power] points if `name` is a file."""
    if not Path(name).is_file():
        return name
    curves = read_curves(name)
    return np.column_stack([curves.wavelengths, curves.values[0].clip(0)]).tolist()


_illuminant = illuminant  # for functions that have an argument of that name


def optical_filter(name: str, wavelengths: np.ndarray) -> np.ndarray:
    """Transmission: "none", "ir-cut" (Ma's Eq. 5.32), "dual-band" (400-650 and 820-880 nm), "600-875", or a file."""
    if name in FILTERS:
        return np.interp(wavelengths, *FILTERS[name])
    if not Path(name).is_file():
        if (band := re.fullmatch(r"(\d{3,4})-(\d{3,4})", name)) and int(band[1]) < int(band[2]):
            return ((wavelengths >= int(band[1])) & (wavelengths <= int(band[2]))).astype(float)
        raise InputError(f"{name}: no such filter or file; use {', '.join(FILTERS)}, a range like 600-875, or a curve")
    curves = read_curves(name)
    if len(curves.values) != 1:
        raise InputError(f"{name}: holds {len(curves.values)} curves; a filter is one")
    return curves.at(wavelengths, outside=None)[0]


def chart_reflectances(wavelengths: np.ndarray) -> np.ndarray:
    """The 24 patches of the ColorChecker in reading order, (24, wavelengths); flat past 730 nm."""
    patches = colour_science().SDS_COLOURCHECKERS["BabelColor Average"].values()
    return np.stack([np.interp(wavelengths, patch.wavelengths, patch.values) for patch in patches])


def chart_matrix(responses: np.ndarray, wavelengths: np.ndarray, light: np.ndarray) -> np.ndarray:
    """The matrix from the signals of curves `responses` to XYZ that fits the chart best (Ma's Eq. 5.14)."""
    radiance = chart_reflectances(wavelengths) * light
    return np.linalg.lstsq(radiance @ responses.T, radiance @ observer(wavelengths).T, rcond=None)[0].T


def spectral_camera(
    curves: Curves, tile: str | Sequence[Sequence[str]], illuminant: str = "D65", **tables: Any
) -> Camera:
    """A camera whose bands are wavelengths, so that it takes reflectance cubes. White just saturates one filter."""
    weights = curves.values * _illuminant(illuminant, curves.wavelengths) * np.gradient(curves.wavelengths)
    cfa = {
        "tile": tile,
        "filters": dict(zip(curves.names, weights.tolist(), strict=True)),
        "gain": 1 / weights.sum(1).max(),
    }
    return Camera(bands=[f"{value:g}nm" for value in curves.wavelengths], cfa=cfa, **tables)


def synthetic_cubes(
    count: int, wavelengths: np.ndarray, reflectances: Curves | None = None, size: int = 128, seed: int = 0
) -> list[Cube]:
    """Scenes whose shapes are painted with mixtures of real reflectance spectra.

    By default those are the chart's, and the 15 CIE test colours, with an invented level past 750 nm.
    """
    rng = np.random.default_rng(seed)
    if reflectances is None:
        samples = colour_science().quality.datasets.tcs.SDS_TCS["CIE 2024"].values()
        known = np.vstack(
            [chart_reflectances(wavelengths), *(np.interp(wavelengths, s.wavelengths, s.values) for s in samples)]
        )
        known = np.tile(known, (4, 1))
        library = (
            known + np.clip((wavelengths - 690) / 80, 0, 1) * (rng.uniform(0.05, 0.8, (len(known), 1)) - known) * 0.7
        )
    else:
        library = reflectances.at(wavelengths, outside=None).clip(1e-3, 1)
    infrared = wavelengths[-1] > INFRARED[0]
    colours = (library @ band_curves(wavelengths, illuminant("D65", wavelengths), infrared).T).clip(1e-3)
    cubes = []
    for _ in range(count):
        wanted = random_scene(rng, size, natural=True)[: colours.shape[1]].reshape(colours.shape[1], -1).T ** 2.2 + 5e-3
        hues, options = (np.sqrt(v / v.sum(1, keepdims=True)) for v in (wanted, colours))
        nearness = hues @ options.T
        weights = np.exp(400 * (nearness - nearness.max(1, keepdims=True)))
        spectra = weights @ library * (wanted.sum(1) / (weights @ colours.sum(1)))[:, None]
        cubes.append(Cube(wavelengths, spectra.T.reshape(-1, size, size).clip(0, 1).astype(np.float32)))
    return cubes
