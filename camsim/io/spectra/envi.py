"""ENVI cubes: a text header beside a binary file."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from camsim.errors import MAX_PIXELS, InputError
from camsim.text import read_text

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ORDERS = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
_DATA = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip")
_NANOMETRES = {"micrometers": 1e3, "um": 1e3, "millimeters": 1e6, "mm": 1e6, "angstroms": 0.1}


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
