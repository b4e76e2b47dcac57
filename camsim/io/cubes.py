"""Multispectral scenes: CAVE-style folders, ENVI cubes, .mat and .npy."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from camsim.errors import MAX_PIXELS, InputError
from camsim.io.images import read_image
from camsim.io.text import read_text

_ENVI_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4"}
_ENVI_ORDERS = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}


@dataclass(frozen=True)
class Cube:
    """Reflectances, (wavelengths, H, W) float32, at ascending wavelengths in nanometres."""

    wavelengths: np.ndarray
    values: np.ndarray

    def at(self, wavelengths: np.ndarray) -> np.ndarray:
        """Linearly interpolated, holding the end values."""
        weights = np.stack([np.interp(wavelengths, self.wavelengths, row) for row in np.eye(len(self.wavelengths))], 1)
        return np.tensordot(weights.astype(np.float32), self.values, 1)


def read_cube(path: str | Path, span: tuple[float, float] | None = None) -> Cube:
    """Read a scene, scaled so that nothing exceeds 1.

    Args:
        path: a folder of numbered PNGs, an ENVI header or its data file, a .mat or a .npy.
        span: the first and last wavelength, for files that do not say. 31 bands are 400 to 700 nm by default.
    """
    path, grid = Path(path), None
    if not path.exists():
        raise InputError(f"{path}: no such scene; check the path")
    try:
        if path.is_dir():
            values, grid = _from_folder(path)
        elif path.suffix.lower() == ".npy":
            values = _bands_first(np.load(path, allow_pickle=False), None)
        else:
            values, grid = (_from_mat if path.suffix.lower() == ".mat" else _from_envi)(path)
        values = values.astype(np.float32)
    except InputError:
        raise
    except Exception as error:  # parsers raise many kinds on a damaged file
        raise InputError(
            f"{path}: is not a readable cube ({str(error)[:70]!r}); save it as .npy, or .mat version 7"
        ) from None
    if grid is None and span is None and len(values) != 31:
        raise InputError(f"{path}: does not say the wavelengths of its {len(values)} bands; give their span")
    first, last = span or (400, 700)
    grid = np.linspace(first, last, len(values)) if grid is None else grid * (1000 if grid.max() < 20 else 1)
    if len(grid) != len(values) or not np.isfinite(values).all():
        raise InputError(f"{path}: needs one wavelength for each band, and finite values; correct the file")
    order = np.argsort(grid)
    return Cube(grid[order], values[order] / max(1, values.max()))


def _from_folder(folder: Path) -> tuple[np.ndarray, np.ndarray | None]:
    numbered = [
        (int(m[1]), p)
        for p in folder.rglob("*")
        if not p.name.startswith(".") and (m := re.search(r"(\d+)(?:nm)?\.(?:png|tiff?)$", p.name.lower()))
    ]
    numbers = np.array(sorted(number for number, _ in numbered), float)
    if len(numbers) < 3 or len(set(numbers)) < len(numbers) or (numbers[0] < 300 and (np.diff(numbers) != 1).any()):
        raise InputError(f"{folder}: is not one scene's bands, numbered without gaps; pass each scene's own folder")
    return np.stack([read_image(path).mean(0) for _, path in sorted(numbered)]), numbers if numbers[0] >= 300 else None


def _from_mat(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    arrays = {name.lower(): value for name, value in loadmat(path).items() if isinstance(value, np.ndarray)}
    grid = next(
        (v.ravel().astype(float) for name, v in arrays.items() if re.match("wave|wl|band|lambda", name) and v.ndim < 3),
        None,
    )
    cube = max((value for value in arrays.values() if value.ndim == 3), key=np.size)
    return _bands_first(cube, None if grid is None else len(grid)), grid


def _bands_first(cube: np.ndarray, bands: int | None) -> np.ndarray:
    height, _, width = cube.shape
    bands = bands or (31 if 31 in (height, width) else min(height, width))
    return np.moveaxis(cube, -1, 0) if width == bands else cube


def _from_envi(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    header = next(
        (p for p in (path.with_suffix(".hdr"), path.with_suffix(".HDR"), Path(f"{path}.hdr")) if p.is_file()), None
    )
    if header is None:
        raise InputError(f"{path}: has no ENVI header beside it; pass a .hdr, .mat, .npy or a folder of bands")
    pairs = re.findall(r"^\s*([^=\n]+?)\s*=\s*(\{[^}]*\}|.*)", read_text(header, lenient=True), re.MULTILINE)
    keys = {key.lower(): value.strip("{} \n\t") for key, value in pairs}
    shape = {axis: int(keys[key]) for axis, key in zip("byx", ("bands", "lines", "samples"), strict=True)}
    candidates = (header.with_suffix(suffix) for suffix in ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip"))
    data = path if path != header else next((p for p in candidates if p.is_file()), None)
    dtype = np.dtype(("<", ">")[int(keys.get("byte order", 0))] + _ENVI_TYPES[int(keys["data type"])])
    count, offset = shape["b"] * shape["y"] * shape["x"], int(keys.get("header offset", 0))
    if data is None or count > 4 * MAX_PIXELS or data.stat().st_size != offset + count * dtype.itemsize:
        raise InputError(f"{header}: has no data file of the size it states; put the two side by side")
    order = _ENVI_ORDERS[keys.get("interleave", "bsq").lower()]
    cube = np.fromfile(data, dtype, offset=offset).reshape([shape[axis] for axis in order])
    grid = np.array([float(v) for v in keys["wavelength"].split(",") if v.strip()]) if "wavelength" in keys else None
    return cube.transpose([order.index(axis) for axis in "byx"]) / float(keys.get("reflectance scale factor", 1)), grid
