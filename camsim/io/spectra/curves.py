"""Read spectral curves: traced CSV, workbooks, and the files of ISETCam, imec and rawtoaces."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from camsim.errors import InputError
from camsim.io.spectra.curve_tables import Traced, curves_in_table
from camsim.io.spectra.imec import FilterArea, read_imec
from camsim.model.bands import wavelength_names
from camsim.text import read_text

# imec measures from 400 to 1000 nm, but its .mat files do not store the wavelengths.
_IMEC_GRID = np.linspace(400, 1000, 601)


@dataclass(frozen=True)
class Curves:
    """Named curves on one ascending grid in nanometres; `values` is (curves, wavelengths).

    `area` says where on the sensor each curve belongs, if the file does.
    """

    wavelengths: np.ndarray
    values: np.ndarray
    names: tuple[str, ...]
    area: FilterArea | None = field(default=None, kw_only=True)

    def at(self, wavelengths: np.ndarray, outside: float | None = 0.0) -> np.ndarray:
        """Linearly interpolated; past the ends, `outside`, or the end values if that is None."""
        return np.stack([np.interp(wavelengths, self.wavelengths, v, outside, outside) for v in self.values])


def read_curves(path: str | Path) -> Curves:
    """Micrometres become nanometres, and percentages become fractions. A curve is zero where it was not traced."""
    path, area = Path(path), None
    try:
        if path.suffix.lower() == ".xml":
            traced, area = read_imec(path)
        else:
            traced = {".mat": _from_mat, ".json": _from_json}.get(path.suffix.lower(), curves_in_table)(path)
    except InputError:
        raise
    except Exception as error:  # parsers raise many kinds on a damaged file
        if isinstance(error, OSError):
            fix = "check the path" if error.strerror else "it is cut short, so copy it again"
            raise InputError(f"{path}: {error.strerror or error}; {fix}") from None
        raise InputError(f"{path}: holds no curves in a known form ({str(error)[:60]!r}); export a CSV") from None
    cleaned = []
    for name, grid, values in traced:
        keep = np.isfinite(grid) & np.isfinite(values)
        if keep.sum() < 3:
            raise InputError(f"{path}: the curve {name!r} has under three points; trace more, or remove its column")
        grid, index = np.unique(grid[keep], return_inverse=True)
        means = np.bincount(index, values[keep]) / np.bincount(index)
        if (np.abs(values[keep] - means[index]) > 0.02 * np.abs(means).max()).mean() > 0.25:
            raise InputError(f"{path}: has several curves one below another; give each its own column")
        grid = (grid * 1000).round(6) if grid[-1] < 20 else grid
        if grid[0] < 150 or grid[-1] > 15000 or grid[0] > 1100:
            raise InputError(
                f"{path}: wavelengths run from {grid[0]:g} to {grid[-1]:g}; put them first, in nm or micrometres"
            )
        cleaned.append((name, grid, means))
    grid = np.unique(np.concatenate([curve[1] for curve in cleaned]))
    values = np.stack([_spread(grid, *curve[1:]) for curve in cleaned])
    stated = np.array(["%" in curve[0] for curve in cleaned])
    bare = ~stated & np.array(["/W" not in curve[0].replace(" ", "") for curve in cleaned])
    values[stated | (bare & (2 < values[bare].max(initial=0) <= 110))] /= 100
    return Curves(grid, values, tuple(curve[0] for curve in cleaned), area=area)


def _spread(grid: np.ndarray, own: np.ndarray, values: np.ndarray) -> np.ndarray:
    # Curves traced from one plot end a few nanometres apart, so hold each end value for 15 nm before dropping to zero.
    return np.interp(grid, own, values) * ((grid > own[0] - 15) & (grid < own[-1] + 15))


def _from_mat(path: Path) -> Traced:
    stored = loadmat(path, simplify_cells=True)
    if "SpectralProfiles" in stored:
        peaks = np.ravel(stored.get("CentralWavelengths", stored.get("CentralWavelength")))
        profiles = np.reshape(stored["SpectralProfiles"], (len(peaks), len(_IMEC_GRID)))
        return [(name, _IMEC_GRID, v) for name, v in zip(wavelength_names(peaks.tolist()), profiles, strict=True)]
    grid = np.ravel(stored["wavelength"]).astype(float)
    data = np.atleast_2d(stored["data"]).astype(float)
    data = data.T if len(data) == len(grid) else data
    names = np.atleast_1d(stored.get("filterNames", [])).tolist()
    return [
        (str(n), grid, v) for n, v in zip(names if len(names) == len(data) else [""] * len(data), data, strict=True)
    ]


def _from_json(path: Path) -> Traced:
    stored = json.loads(read_text(path))["spectral_data"]
    rows = stored["data"]["main"]
    grid, data = np.array(list(rows), float), np.array(list(rows.values()), float)
    return [(str(n), grid, v) for n, v in zip(stored["index"]["main"], data.reshape(len(grid), -1).T, strict=True)]
