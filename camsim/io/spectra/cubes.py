"""Multispectral scenes: CAVE-style folders, ENVI cubes, TIFF stacks, .mat and .npy."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy.io import loadmat

from camsim.errors import MAX_PIXELS, InputError
from camsim.io.pictures.images import read_image
from camsim.model.bands import named_wavelengths
from camsim.text import read_text

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ORDERS = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
_DATA = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip")
_NANOMETRES = {"micrometers": 1e3, "um": 1e3, "millimeters": 1e6, "mm": 1e6, "angstroms": 0.1}
# A band's number or wavelength, at the end of its picture's name.
_NUMBERED = re.compile(r"(\d{3,4}\.\d+(?=nm)|\d+)(?:nm)?\.(?:png|tiff?)$")


def _beside(path: Path, names: list[str]) -> Path | None:
    present = {p.name.lower(): p for p in path.parent.iterdir() if p.is_file()}
    return next((present[name.lower()] for name in names if name.lower() in present), None)


def _numbers(text: str) -> np.ndarray:
    return np.array([float(part) for part in text.split(",") if part.strip()])


def read_envi(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """The good bands as (bands, H, W), with 0 for no data; and their wavelengths if the header has them."""
    header = _beside(path, [f"{path.stem}.hdr", f"{path.name}.hdr"])
    if header is None:
        raise InputError(f"{path}: has no ENVI header beside it; pass a .hdr, .mat, .npy or a folder of bands")
    text = re.sub(r"^[ \t]*;.*", "", read_text(header, lenient=True), flags=re.MULTILINE)
    pairs = re.findall(r"^[ \t]*([^=\n]+?)[ \t]*=(\s*\{[^}]*\}|.*)", text, re.MULTILINE)
    keys = {key.lower(): value.strip("{} \n\t") for key, value in pairs}

    def get(key: str, parse: Callable[[str], Any], default: Any = ...) -> Any:
        if not keys.get(key) and default is not ...:
            return default
        try:
            return parse(keys[key])
        except (LookupError, ValueError):
            found = f"is {keys[key][:30]!r}, which is not understood" if keys.get(key) else "is missing"
            raise InputError(f"{header}: '{key}' {found}; correct the header") from None

    shape = {axis: get(key, int) for axis, key in zip("byx", ("bands", "lines", "samples"), strict=True)}
    dtype = np.dtype(get("byte order", lambda v: "<>"[int(v)], "<") + get("data type", lambda v: _TYPES[int(v)]))
    count, offset = shape["b"] * shape["y"] * shape["x"], get("header offset", int, 0)
    data = path if path != header else _beside(header, [header.stem + suffix for suffix in _DATA])
    if data is None or count > 4 * MAX_PIXELS or data.stat().st_size != offset + count * dtype.itemsize:
        raise InputError(
            f"{header}: has no data file of the size it states; put the two side by side, and check that both are whole"
        )
    order = get("interleave", lambda v: _ORDERS[v.lower()])
    stored = np.fromfile(data, dtype, offset=offset).reshape([shape[axis] for axis in order])
    stored = stored.transpose([order.index(axis) for axis in "byx"])

    def per_band(key: str, default: float | None) -> Any:
        values = get(key, lambda v: _numbers(v).reshape(shape["b"]), None)
        return np.full(shape["b"], default) if values is None and default is not None else values

    gains, offsets = (per_band(f"data {k} values", d)[:, None, None] for k, d in (("gain", 1.0), ("offset", 0.0)))
    cube = (stored * gains.astype("f4") + offsets.astype("f4")) / get("reflectance scale factor", float, 1.0)
    if (ignored := get("data ignore value", float, None)) is not None:
        cube[np.isnan(stored) | (stored == ignored)] = 0
    good, grid, units = per_band("bbl", 1.0) != 0, per_band("wavelength", None), keys.get("wavelength units", "")
    if grid is None or units.lower() == "index":
        return cube[good], None
    grid = 1e7 / grid if units.lower() == "wavenumber" else grid * _NANOMETRES.get(units.lower(), 1)
    return cube[good], grid[good]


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
        path: a folder of numbered PNGs, an ENVI header or its data file, a TIFF stack, a .mat or a .npy.
        span: the first and last wavelength, for files that do not say. 31 bands are 400 to 700 nm by default.
    """
    path, grid = Path(path), None
    if not path.exists():
        raise InputError(f"{path}: no such scene; check the path")
    try:
        if path.is_dir():
            values, grid = _from_folder(path)
        elif path.suffix.lower() == ".npy":
            values = _bands_first(np.load(path, allow_pickle=False), None, path)
        else:
            readers = {".mat": _from_mat, ".tif": _from_tiff, ".tiff": _from_tiff}
            values, grid = readers.get(path.suffix.lower(), read_envi)(path)
        values = values.astype(np.float32)
    except InputError:
        raise
    except Exception as error:  # parsers raise many kinds on a damaged file
        raise InputError(
            f"{path}: is not a readable cube ({str(error)[:70]!r}); save it as .npy, or .mat version 7"
        ) from None
    if grid is None and span is None and len(values) != 31:
        raise InputError(
            f"{path}: does not say the wavelengths of its {len(values)} bands; add them, or pass read_cube a span"
        )
    first, last = span or (400, 700)
    grid = np.linspace(first, last, len(values)) if grid is None else grid * (1000 if grid.max() < 20 else 1)
    if len(grid) != len(values) or not np.isfinite(values).all():
        raise InputError(f"{path}: needs one wavelength for each band, and finite values; correct the file")
    order = np.argsort(grid)
    # A few hot pixels or glints must not darken the rest.
    scale = max(1, min(values.max(), 1.5 * np.quantile(values, 0.999)))
    return Cube(grid[order], (values[order] / np.float32(scale)).clip(max=1))


def holds_photographs(path: Path) -> bool:
    """Whether it is a folder of photographs, rather than of one scene's bands, which are numbered and grey."""
    return path.is_dir() and (len(numbered := _numbered(path)) < 3 or _in_colour(read_image(numbered[0][1])))


def _numbered(folder: Path) -> list[tuple[float, Path]]:
    return sorted(
        (float(match[1]), path)
        for path in folder.rglob("*")
        if not path.name.startswith(".") and (match := _NUMBERED.search(path.name.lower()))
    )


def _in_colour(picture: np.ndarray) -> bool:
    # A band that was saved as RGB has channels that differ by less than this share of white, on average.
    grey = 0.002
    return bool(np.ptp(picture[:3], axis=0).mean() > grey)


def _band(path: Path) -> np.ndarray:
    if _in_colour(picture := read_image(path)):
        raise InputError(f"{path}: is in colour, so it is not one band of a cube; pass a folder of grey bands")
    return picture.mean(0)


def _from_folder(folder: Path) -> tuple[np.ndarray, np.ndarray | None]:
    numbered = _numbered(folder)
    numbers = np.array([number for number, _ in numbered])
    if len(numbers) >= 3 and numbers[0] < 300 and np.diff(numbers).min() == 1 < np.diff(numbers).max():
        raise InputError(f"{folder}: lacks band {numbers[np.diff(numbers).argmax()] + 1:g}; copy the scene again")
    if len(numbers) < 3 or len(set(numbers)) < len(numbers) or (numbers[0] < 300 and (np.diff(numbers) != 1).any()):
        raise InputError(f"{folder}: is not a spectral cube; pass each scene's own folder, of numbered PNG bands")
    return np.stack([_band(path) for _, path in numbered]), numbers if numbers[0] >= 300 else None


def _from_tiff(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    with tifffile.TiffFile(path) as file:
        values, facts, axes = file.asarray(), file.imagej_metadata or {}, file.series[0].axes
    stated = re.search(r"wavelengths \(nm\) = ([\d., ]+)", str(facts.get("Info", "")))
    grid = stated[1].split(",") if stated else named_wavelengths(np.atleast_1d(facts.get("Labels", "")).tolist())
    if values.ndim != 3:
        raise InputError(f"{path}: has shape {values.shape}, so it is not a cube; save one page for each band")
    values = values / np.iinfo(values.dtype).max if values.dtype.kind == "u" else values
    return np.moveaxis(values, -1, 0) if axes == "YXS" else values, None if grid is None else np.array(grid, float)


def is_band_folder(folder: Path, by_name: bool) -> bool:
    """Whether its own pictures are one scene's bands. With `by_name`, only names like CAVE's or 550nm count."""
    names = [path.name.lower() for path in folder.iterdir() if not path.name.startswith(".")]
    numbered = [name for name in names if _NUMBERED.search(name)]
    return len(numbered) >= 3 and (not by_name or all(re.search(r"(_ms_\d+|\dnm)\.", name) for name in numbered))


def _from_mat(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    arrays = [value for value in loadmat(path).values() if isinstance(value, np.ndarray) and value.dtype.kind in "uif"]
    cube = max((value for value in arrays if value.ndim == 3), key=np.size, default=None)
    if cube is None:
        raise InputError(f"{path}: holds no array of three dimensions; save the cube as one")
    # Variables can have any name, so the wavelengths are recognised by their count, order and range.
    vectors = (v.ravel().astype(float) for v in arrays if v.size == max(v.shape) > 2 and v.size in cube.shape[::2])
    ordered = (v for v in vectors if abs(np.sign(np.diff(v)).sum()) == len(v) - 1)
    grid = next(
        (v for v in ordered if 200 < v.min() < 15000 or 0.2 < v.min() < 0.99 or 1 < v.min() < v.max() < 3), None
    )
    return _bands_first(cube, None if grid is None else len(grid), path), grid


def _bands_first(cube: np.ndarray, bands: int | None, path: Path) -> np.ndarray:
    first, middle, last = cube.shape
    if bands is None and 31 in (first, last):
        bands = 31
    elif bands is None and middle in (first, last):  # square pictures
        bands = last if first == middle else first
    elif bands is None and 1.5 * min(first, last) > min(max(first, last), middle):
        raise InputError(f"{path}: has shape {cube.shape}, so its bands could be first or last; save it as ENVI")
    return np.moveaxis(cube, -1, 0) if last == (bands or min(first, last)) else cube
