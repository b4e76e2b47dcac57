"""PGM and PPM. OpenCV's reader reports neither the maxval nor any images after the first."""

import mmap
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from camsim.errors import InputError, check_size

_SPACE = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"\s*P([2356])%b(\d{1,9})%b(\d{1,9})%b(\d{1,5})(?:#[^\r\n]*)?\s" % (_SPACE, _SPACE, _SPACE))
_NEXT_TEXT_IMAGE = re.compile(rb"#[^\r\n]*|(P[23]\s)")
_ONLY_SPACE = re.compile(rb"[\s\x1a]*\Z")


@dataclass(frozen=True)
class Image:
    """Where one image lies in its file. `shape` is (H, W, C)."""

    shape: tuple[int, int, int]
    largest: int
    binary: bool
    start: int
    stop: int


def find_images(path: Path) -> tuple[list[Image], str | None]:
    """The file's whole images, and what is wrong with anything that follows them."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        images, at = list[Image](), 0
        while not _ONLY_SPACE.match(data, at):
            header = _HEADER.match(data[at : at + 4096])
            if header is None or not 0 < int(header[4]) < 65536:
                if not images:
                    raise InputError(f"{path}: has a damaged PGM header; save it again")
                # The header does not account for the bytes, so the last image cannot be trusted either.
                return images[:-1], f"has {len(data) - at} bytes more than its header says; save it again"
            kind, width, height, largest = (int(group) for group in header.groups())
            check_size(path, height, width)
            shape, start = (height, width, 3 if kind % 3 == 0 else 1), at + header.end()
            if kind > 3:
                length = height * width * shape[2] * (2 if largest > 255 else 1)
                start += _after_windows_newline(data, start, length)
                at = start + length
            else:
                at = next((m.start() for m in _NEXT_TEXT_IMAGE.finditer(data, start) if m[1]), len(data))
            if at > len(data):
                return images, "is cut short; copy it again"
            images.append(Image(shape, largest, kind > 3, start, at))
        return images, None


def _after_windows_newline(data: mmap.mmap, start: int, length: int) -> bool:
    """Whether the header ends in CR LF, rather than in CR followed by a pixel of value 10."""
    end = start + length
    return data[start - 1 : start + 1] == b"\r\n" and end < len(data) and data[end : end + 2] not in (b"P5", b"P6")


def read_pnm(path: Path, image: Image) -> np.ndarray:
    """(C, H, W), as stored."""
    with path.open("rb") as file:
        file.seek(image.start)
        body = file.read(image.stop - image.start)
    if image.binary:
        values = np.frombuffer(body, ">u2" if image.largest > 255 else "u1")
    else:
        values = np.array([int(word) for word in re.sub(rb"#.*", b"", body).rstrip(b"\x1a").split()], np.int64)
    if len(values) != np.prod(image.shape):
        raise InputError(
            f"{path}: holds {len(values)} values where its header says {np.prod(image.shape)}; save it again"
        )
    if not 0 <= values.min() <= values.max() <= 65535:
        raise InputError(f"{path}: has values outside its maxval of {image.largest}; save it again")
    dtype = np.uint16 if image.largest > 255 or not image.binary else np.uint8
    return np.moveaxis(values.astype(dtype).reshape(image.shape), -1, 0)
