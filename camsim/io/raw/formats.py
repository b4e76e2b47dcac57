"""Choose the container that reads a raw file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from camsim.errors import InputError
from camsim.io.raw import libraw
from camsim.io.raw.arrays import Matlab, Npy, Npz
from camsim.io.raw.container import Container, Shape
from camsim.io.raw.dng import Dng, tiff_flavour
from camsim.io.raw.fits import Fits
from camsim.io.raw.pictures import Jpeg, Pgm, Picture, Tiff
from camsim.io.raw.ser import Ser
from camsim.io.signatures import identify, reading


def _tiff_family(path: Path, shape: Shape | None) -> Container:
    """Most cameras' raws are TIFFs, in which the first page is only a preview."""
    flavour, suffix = tiff_flavour(path), path.suffix.lower()
    if flavour == "dng" or (suffix == ".dng" and flavour == "mosaic"):
        return Dng(path, shape)
    return libraw.LibRaw(path, shape) if flavour == "maker's" or suffix in libraw.SUFFIXES else Tiff(path, shape)


class _Format(NamedTuple):
    """A format that is read.

    Attributes:
        container: opens a file of it.
        suffixes: its usual file name suffixes.
        signature: a pattern for its first bytes, if `camsim.io.signatures` does not know it.
    """

    container: Callable[[Path, Shape | None], Container]
    suffixes: set[str]
    signature: bytes | None = None


_FORMATS = {
    "PNG": _Format(Picture, {".png"}),
    "WebP": _Format(Picture, {".webp"}),
    "BMP": _Format(Picture, {".bmp"}),
    "JPEG": _Format(Jpeg, {".jpg", ".jpeg"}),
    "PGM": _Format(Pgm, {".pgm", ".ppm", ".pnm"}),
    "TIFF": _Format(_tiff_family, {".tif", ".tiff", ".dng"}),
    "NumPy": _Format(Npy, {".npy"}),
    "NumPy archive": _Format(Npz, {".npz"}, rb"PK\x03\x04.{26}[^\0]{0,250}?\.npy"),
    "MATLAB": _Format(Matlab, {".mat"}, rb"MATLAB 5\.0 MAT"),
    "FITS": _Format(Fits, {".fits", ".fit", ".fts", ".fz"}, rb"SIMPLE  = "),
    "SER": _Format(Ser, {".ser"}, rb"LUCAM-RECORDER"),
    "camera raw": _Format(libraw.LibRaw, libraw.SUFFIXES, libraw.SIGNATURE),
}
_OWN_SIGNATURES = {name: format.signature for name, format in _FORMATS.items() if format.signature}
_ADVICE = dict.fromkeys(("ZIP", "gzip", "bzip2", "xz", "Zstandard", "7-Zip", "RAR", "tar"), "unpack it first") | {
    "MATLAB 7.3": "save it with -v7",
    "Git LFS pointer": "fetch the real file with `git lfs pull`",
    "HTML or XML": "download the real file again",
}

DUMP_SUFFIXES = {".raw", ".bin", ".dat", ".dump", ".mipi", ".bayer", ".y8", ".y10", ".y12", ".y16"}
DUMP_SUFFIXES |= {f".raw{bits}" for bits in (8, 10, 12, 14, 16)}
#: What a folder is searched for. JPEGs beside raws are previews, so they are read only when named.
RAW_SUFFIXES = DUMP_SUFFIXES.union(*(suffixes for name, (_, suffixes, _) in _FORMATS.items() if name != "JPEG"))


def open_container(path: Path, skips_header: bool = False, shape: Shape | None = None) -> Container | None:
    """None for a headerless dump. With `skips_header`, the user has given an offset past any header."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file; check the path")
    name = identify(path, _OWN_SIGNATURES)
    expected = next((known for known, (_, suffixes, _) in _FORMATS.items() if path.suffix.lower() in suffixes), None)
    if expected is None and (name is None or skips_header):
        return None
    # Some older cameras' raws, and some programs' SER files, have no signature.
    if expected in ("camera raw", "SER") and name in (None, "JPEG"):
        name = expected
    if name is None and expected == "MATLAB":
        raise InputError(f"{path}: is not a MATLAB file of version 5 to 7; save it with -v7")
    if name is None:
        if not path.stat().st_size:
            raise InputError(f"{path}: is empty; capture or copy it again")
        raise InputError(f"{path}: is not the {expected} file that its name says; if it has no header, name it .raw")
    if name not in _FORMATS:
        fix = _ADVICE.get(name, "export its frames as TIFF, DNG, .npy or a headerless dump")
        raise InputError(f"{path}: is in the {name} format, which camsim does not read; {fix}")
    with reading(path):
        return _FORMATS[name].container(path, shape)


def states_its_tile(path: Path) -> bool:
    """Whether the file is of a kind that can be restored without a camera file."""
    if identify(path, _OWN_SIGNATURES) in (None, "NumPy") and path.suffix.lower() not in libraw.SUFFIXES:
        return False
    container = open_container(path)
    return container is not None and container.may_state_tile
