"""TIFF files: their pages, depth, extra samples and orientation."""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from camsim.errors import InputError, check_size

SUFFIXES = (".tif", ".tiff")

_PLAIN = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)


def count_pages(path: Path) -> int:
    """How many full-size frames the file holds."""
    return len(_pages(path))


def _pages(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return _scan(path, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=8)  # or each frame of a long stack would scan all of them
def _scan(path: Path, *stamp: int) -> tuple[int, ...]:
    """Each frame's page. Large stacks are stored with one page for all frames."""
    with tifffile.TiffFile(path) as file:
        shapes = [page.shape for page in file.pages]
        if len(shapes) == 1 and file.series[0].is_truncated:
            return (0,) * (file.series[0].size // math.prod(shapes[0]))
        largest = max(shapes, key=math.prod)
        return tuple(index for index, shape in enumerate(shapes) if shape == largest)


def read_tiff(path: Path, frame: int | None) -> tuple[np.ndarray, int | None, int]:
    """A frame as (C, H, W) without alpha, the largest value if the depth is unusual, and the orientation code."""
    pages = _pages(path)
    with tifffile.TiffFile(path) as file:
        page = file.pages[pages[frame or 0]].aspage()
        check_size(path, page.imagelength, page.imagewidth)
        decoded = page.photometric == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
        if page.photometric not in _PLAIN and not decoded:
            raise InputError(f"{path}: is stored as {page.photometric!r}; save it as plain grey or RGB")
        pixels = page.asarray()
        if frame and pages[frame] == 0:
            pixels = np.array(tifffile.memmap(path, mode="r").reshape(-1, *page.shape)[frame], pixels.dtype)
        pixels = np.moveaxis(pixels, page.axes.index("S"), 0) if "S" in page.axes else pixels[None]
        if frame is None and len(pixels) == 1 < len(pages) == (file.imagej_metadata or {}).get("channels"):
            pixels = np.stack([file.pages[index].asarray() for index in pages])
        alphas = [index for index, kind in enumerate(page.extrasamples, -len(page.extrasamples)) if kind]
        if not page.extrasamples and page.samplesperpixel == 4 and (pixels[3] == pixels[3, 0, 0]).all():
            alphas = [3]  # OpenCV does not declare it
        short = pixels.dtype.kind == "u" and page.bitspersample < 8 * pixels.dtype.itemsize
        largest = 2**page.bitspersample - 1 if short else None
        return np.delete(pixels, alphas, 0) if alphas else pixels, largest, int(page.tags.valueof(274, 1))
