"""TIFF files: their pages, depth, extra samples and orientation."""

import logging
import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from camsim.errors import InputError, check_size

_PLAIN = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)

# Silence tifffile's log messages about damaged files, which camsim reports itself in one line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Pages:
    """A file's frames.

    Attributes:
        offsets: where each frame's tags lie. Large stacks are stored with one page for all frames.
        fault: what is wrong with the file after those frames.
        notes: about pages that differ from the rest.
    """

    offsets: tuple[int, ...]
    fault: str | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Page:
    """A frame as (C, H, W), the largest value if the depth is unusual, the orientation code and the byte order."""

    pixels: np.ndarray
    largest: int | None
    orientation: int
    big_endian: bool


def find_pages(path: Path) -> Pages:
    with tifffile.TiffFile(path) as file:
        pages, size = [page.aspage() for page in file.pages], file.filehandle.size
        whole = [p for p in pages if all(a + n <= size for a, n in zip(p.dataoffsets, p.databytecounts, strict=True))]
        cut = len(whole) < len(pages) or _points_to_next_page(file)
        if len(pages) == 1 == len(whole) and not cut and (promised := _stacked_frames(file, pages[0])) > 1:
            present = min(promised, (size - pages[0].dataoffsets[0]) // pages[0].nbytes)
            return Pages(
                (pages[0].offset,) * present, "is cut short; copy it again" if present < promised else None, ()
            )
        stacked = file.is_stk or (file.is_shaped and any(part.get("truncated") for part in file.shaped_metadata or ()))
        nested = any(not sub.aspage().is_reduced for page in whole for sub in page.pages or ())
        if whole and not cut and (stacked or nested or any(page.imagedepth > 1 for page in whole)):
            raise InputError(f"{path}: has frames without a page of their own; save it as a plain stack of pages")
    full = [page for page in whole if not page.is_reduced and not page.is_mask] or whole
    main = max(full, key=lambda page: page.imagelength * page.imagewidth, default=None)
    # An unmarked page this many times smaller than the largest is a thumbnail.
    thumbnail = 16
    frames = [p for p in full if main and p.samplesperpixel == main.samplesperpixel and thumbnail * p.size >= main.size]
    notes = []
    if others := [str(pages.index(page) + 1) for page in full if page not in frames]:
        notes.append(f"pages that look like previews were passed over: {', '.join(others[:8])}")
    if main is not None and main.compression == tifffile.COMPRESSION.JPEG:
        notes.append("JPEG compression blurs a mosaic's sites together; save it without")
    if len({(page.shape, page.dtype) for page in frames}) > 1:
        notes.append("its pages differ in size or depth; each is taken as a frame")
    return Pages(tuple(page.offset for page in frames), "is cut short; copy it again" if cut else None, tuple(notes))


def _points_to_next_page(file: tifffile.TiffFile) -> bool:
    """Whether the last readable page points to a further one."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    pointer = file.filehandle.read(file.tiff.offsetsize)
    return len(pointer) < file.tiff.offsetsize or struct.unpack(file.tiff.offsetformat, pointer)[0] != 0


def _stacked_frames(file: tifffile.TiffFile, page: tifffile.TiffPage) -> int:
    """How many frames a single page stands for, by ImageJ's or tifffile's description."""
    if file.is_imagej:
        return int((file.imagej_metadata or {}).get("images", 1))
    described = (file.shaped_metadata or [{}])[0] if file.is_shaped else {}
    return math.prod(described["shape"]) // page.size if described.get("truncated") else 1


def read_page(path: Path, pages: Pages, frame: int | None) -> Page:
    """One frame; or with None, the picture, whose channels ImageJ stores as pages."""
    if not pages.offsets:
        raise InputError(f"{path}: {pages.fault or 'holds no picture; save it again'}")
    with tifffile.TiffFile(path) as file:

        def page_at(index: int) -> Any:
            file.filehandle.seek(pages.offsets[index])
            return tifffile.TiffPage(file, index=index)

        page = page_at(frame or 0)
        check_size(path, page.imagelength, page.imagewidth, page.samplesperpixel * page.imagedepth)
        decoded = page.photometric == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
        if page.photometric not in _PLAIN and not decoded:
            raise InputError(f"{path}: is stored as {page.photometric!r}; save it as plain grey or RGB")
        if frame and pages.offsets[frame] == pages.offsets[0]:
            file.filehandle.seek(page.dataoffsets[0] + frame * page.nbytes)
            pixels = file.filehandle.read_array(file.byteorder + page.dtype.char, page.size).reshape(page.shape)
        else:
            pixels = page.asarray()
        pixels = np.moveaxis(pixels, page.axes.index("S"), 0) if "S" in page.axes else pixels[None]
        if frame is None and len(pixels) == 1 < len(pages.offsets) == (file.imagej_metadata or {}).get("channels"):
            pixels = np.stack([page_at(index).asarray() for index in range(len(pages.offsets))])
        short = pixels.dtype.kind == "u" and page.bitspersample < 8 * pixels.dtype.itemsize
        largest = 2**page.bitspersample - 1 if short else None
        return Page(_without_alpha(pixels, page), largest, int(page.tags.valueof(274, 1)), file.byteorder == ">")


def _without_alpha(pixels: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    alphas = [index for index, kind in enumerate(page.extrasamples, -len(page.extrasamples)) if kind]
    if len(pixels) == 4 and (alphas or not page.extrasamples):
        # Writers tag any fourth band as alpha, IR included, and OpenCV tags nothing. True alpha is flat, or a mask.
        fourth = pixels[3]
        alphas = [3] if ((fourth == 0) | (fourth == fourth.max())).mean() > 0.9 else []
    return np.delete(pixels, alphas, 0) if alphas else pixels
