"""Light by wavelength, in nanometres: the eye's response, the standard illuminants, filters, and photon counts."""

import re
import warnings
from functools import cache
from types import ModuleType

import numpy as np

from camsim.errors import InputError
from camsim.imaging.color import SRGB_TO_XYZ

#: The limits of the IR band.
INFRARED = (800, 1000)
#: Filters that can be placed in front of a sensor, as (wavelengths, transmissions).
FILTERS: dict[str, tuple[list[float], list[float]]] = {
    "none": ([0, 1], [1, 1]),
    "ir-cut": ([399, 400, 580, 720], [0, 0.9, 0.9, 0]),
    "dual-band": ([390, 400, 640, 660, 810, 830, 870, 890], [0, 0.95, 0.95, 0, 0, 0.95, 0.95, 0]),
}

# In nanometres. It is a little over the usual step of 10, so that uneven samples about 10 apart are not subdivided.
_WIDEST_GAP = 12.5
_LUMENS_PER_WATT = 683.0
# The black-body temperatures used to extend the CIE's illuminants into the infrared.
_KELVINS = {"A": 2856, "D50": 5000, "D55": 5500, "D65": 6500, "D75": 7500}


@cache
def colour_science() -> ModuleType:
    """The `colour` package. It takes seconds to import, warns about extras, and changes NumPy's printing."""
    with warnings.catch_warnings(), np.printoptions():
        warnings.simplefilter("ignore")
        import colour

    return colour


def observer(wavelengths: np.ndarray) -> np.ndarray:
    """The CIE 1931 colour-matching functions, (3, wavelengths)."""
    table = colour_science().MSDS_CMFS["CIE 1931 2 Degree Standard Observer"]
    return np.stack([np.interp(wavelengths, table.wavelengths, curve, 0, 0) for curve in table.values.T])


def named_illuminant(name: str, wavelengths: np.ndarray) -> np.ndarray:
    """The relative power of a CIE illuminant ("D65", "A", "FL2", "E") or of a black body ("3000K")."""

    def planck(kelvin: float, at: np.ndarray | float) -> np.ndarray:
        return (at / 560) ** -5.0 / np.expm1(1.4388e7 / (at * kelvin))

    key = name.upper()
    if match := re.fullmatch(r"([1-9]\d{3,4}) ?K", key):
        return planck(float(match[1]), wavelengths)
    if key not in colour_science().SDS_ILLUMINANTS:
        raise InputError(
            f"{name}: no such illuminant or file; use D65, D50, A, E, FL2, a temperature like 3000K, or a curve"
        )
    table, kelvin = colour_science().SDS_ILLUMINANTS[key], _KELVINS.get(key)
    power, last = np.interp(wavelengths, table.wavelengths, table.values), table.wavelengths[-1]
    tail = planck(kelvin, wavelengths) / planck(kelvin, last) if kelvin else float(key == "E")
    return np.where(wavelengths > last, table.values[-1] * tail, power)


def band_curves(wavelengths: np.ndarray, light: np.ndarray, infrared: bool) -> np.ndarray:
    """(3 or 4, wavelengths): from reflectance to linear sRGB and IR under `light`, with white at 1."""
    curves = np.linalg.solve(SRGB_TO_XYZ, observer(wavelengths))
    if infrared:
        curves = np.vstack([curves, (wavelengths >= INFRARED[0]) & (wavelengths <= INFRARED[1])])
    totals = (curves * light).sum(1, keepdims=True)
    if (totals <= 1e-6 * totals.max()).any():
        raise InputError(
            "the illuminant or the scene has no light in one of the bands; use daylight, out to 1000 nm for IR"
        )
    return curves * light / totals


def tents(centres: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """(centres, wavelengths): linear interpolation weights between ascending `centres`, constant past the ends."""
    return np.stack([np.interp(wavelengths, centres, row) for row in np.eye(len(centres))])


def finely(wavelengths: np.ndarray) -> np.ndarray:
    """`wavelengths`, with any gap subdivided that is too wide to resolve the CIE curves or a filter's edge."""
    counts = np.ceil(np.diff(wavelengths) / _WIDEST_GAP).astype(int)
    if counts.max() == 1:
        return wavelengths
    gaps = zip(wavelengths[:-1], wavelengths[1:], counts, strict=True)
    return np.concatenate([*(np.linspace(*gap, endpoint=False) for gap in gaps), wavelengths[-1:]])


def one_lux(illuminant: str | list[list[float]], wavelengths: np.ndarray) -> np.ndarray:
    """The irradiance of one lux of `illuminant`, in watts per square metre, in a bin around each of `wavelengths`.

    `illuminant` is a name, or [wavelength, relative power] points. It is summed nanometre by nanometre, so
    the lines of a fluorescent lamp count in full however coarse `wavelengths` is.
    """

    def power(at: np.ndarray) -> np.ndarray:
        if isinstance(illuminant, str):
            return named_illuminant(illuminant, at)
        points = np.array(illuminant)
        return np.interp(at, points[:, 0], points[:, 1], 0, 0)

    visible = np.arange(360.0, 831)
    lumens = _LUMENS_PER_WATT * float(observer(visible)[1] @ power(visible))
    if not lumens > 0:
        raise InputError("the illuminant has no visible light, so it has no lux; give its spectrum from 400 nm")
    edges = np.linspace(wavelengths[0], wavelengths[-1], max(2, round(wavelengths[-1] - wavelengths[0]) + 1))
    middles = (edges[1:] + edges[:-1]) / 2
    return tents(wavelengths, middles) @ (power(middles) * np.diff(edges)) / lumens


def photons(watts: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """Convert watts per square metre to photons per second per square micrometre."""
    # Planck's constant times the speed of light: a photon's energy in joules, times its wavelength in nanometres.
    photon_energy = 1.98645e-16
    square_micrometre = 1e-12
    return watts * wavelengths / photon_energy * square_micrometre
