"""A DNG's opcode lists. Lens shading is applied; anything else is named."""

import struct
from collections.abc import Iterator

import numpy as np

from camsim.io.raw.dng_tags import Tags

_NAMES = (
    *("WarpRectilinear", "WarpFisheye", "FixVignetteRadial", "FixBadPixelsConstant", "FixBadPixelsList", "TrimBounds"),
    *("MapTable", "MapPolynomial", "GainMap", "DeltaPerRow", "DeltaPerColumn", "ScalePerRow", "ScalePerColumn"),
    "WarpRectilinear2",
)
# Opcodes are big-endian whatever the file is.
_HEADER = struct.Struct(">4I")  # id, version, flags, bytes
_GAIN_MAP = struct.Struct(">4i6I4dI")


def apply_opcodes(tags: Tags, size: tuple[int, int]) -> tuple[np.ndarray | None, list[str]]:
    """Each pixel's gain over an active area of `size`, if there are gain maps; and notes."""
    gains, unapplied = None, []
    for stage in (1, 2, 3):  # on stored codes, on linear values, and after demosaicking
        for name, body in _opcodes(tags.data(f"OpcodeList{stage}")):
            if name == "GainMap" and stage == 2:
                gains = np.ones(size, np.float32) if gains is None else gains
                _multiply(gains, body)
            else:
                unapplied.append(f"{name} (list {stage})")
    return gains, [f"these DNG opcodes are not applied: {', '.join(dict.fromkeys(unapplied))}"] if unapplied else []


def _opcodes(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 4
    for _ in range(int.from_bytes(data[:4])):
        number, _, _, length = _HEADER.unpack_from(data, at)
        at += _HEADER.size + length
        yield _NAMES[number - 1] if 0 < number <= len(_NAMES) else f"opcode {number}", data[at - length : at]


def _multiply(gains: np.ndarray, body: bytes) -> None:
    """One map: a grid in coordinates that run from 0 to 1 over the image, bilinear within and level beyond."""
    top, left, bottom, right, plane, _, row_pitch, column_pitch, *grid = _GAIN_MAP.unpack_from(body)
    points, spacing, origin, planes = grid[:2], grid[2:4], grid[4:6], grid[6]
    values = np.frombuffer(body, ">f4", points[0] * points[1] * planes, _GAIN_MAP.size).reshape(*points, planes)[..., 0]
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("a gain map has gains that are not above zero")
    if plane > 0:  # a mosaic has one plane
        return
    if bottom <= top or right <= left:  # an empty area stands for the whole image
        top, left, (bottom, right) = 0, 0, gains.shape
    area, tents = [], []
    for axis, (start, stop, pitch) in enumerate(((top, bottom, row_pitch), (left, right, column_pitch))):
        area.append(slice(start if start >= 0 else start % pitch, max(stop, 0), pitch))
        centres = (np.arange(gains.shape[axis])[area[-1]] + 0.5) / gains.shape[axis]
        places = (
            ((centres - origin[axis]) / spacing[axis]).clip(0, points[axis] - 1) if points[axis] > 1 else 0 * centres
        )
        tents.append((1 - np.abs(places[:, None] - np.arange(points[axis]))).clip(0).astype(np.float32))
    gains[tuple(area)] *= tents[0] @ values.astype(np.float32) @ tents[1].T
