"""A DNG's opcode lists. Bad pixels, lens shading and lateral colour are corrected; a note lists other opcodes."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from camsim.io.raw.dng_tags import Tags
from camsim.model.optics import MOST_LATERAL

_NAMES = (
    *("WarpRectilinear", "WarpFisheye", "FixVignetteRadial", "FixBadPixelsConstant", "FixBadPixelsList", "TrimBounds"),
    *("MapTable", "MapPolynomial", "GainMap", "DeltaPerRow", "DeltaPerColumn", "ScalePerRow", "ScalePerColumn"),
    "WarpRectilinear2",
)
# Opcodes are big-endian whatever the file is.
_HEADER = struct.Struct(">4I")  # id, version, flags, bytes
_GAIN_MAP = struct.Struct(">4i6I4dI")


@dataclass
class Opcodes:
    """The corrections that the opcode lists give for the active area.

    Attributes:
        gains: per pixel, if there are gain maps.
        bad: true for each pixel that is marked as bad, if there are bad-pixel opcodes.
        lateral: the camera file's `[optics.lateral]`, if the lateral colour is large enough to see.
    """

    gains: np.ndarray | None = None
    bad: np.ndarray | None = None
    lateral: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)


def read_opcodes(tags: Tags, codes: np.ndarray, active: tuple[slice, slice]) -> Opcodes:
    """`codes` are as stored: with the margins, and before any linearisation."""
    found, unapplied, size = Opcodes(), [], codes[active].shape
    for stage in (1, 2, 3):  # on stored codes, on linear values, and after demosaicking
        for name, body in _opcodes(tags.data(f"OpcodeList{stage}")):
            if name == "GainMap" and stage == 2:
                found.gains = np.ones(size, np.float32) if found.gains is None else found.gains
                _multiply(found.gains, body)
            elif name.startswith("FixBadPixels") and stage == 1:
                bad = codes == int.from_bytes(body[:4]) if name.endswith("Constant") else _listed(body, codes.shape)
                found.bad = bad[active] if found.bad is None else found.bad | bad[active]
            elif name == "WarpRectilinear" and stage == 3 and found.lateral is None:
                found.lateral, fully_applied = _lateral(body, size)
                if not fully_applied:
                    unapplied.append(f"{name} (list 3)" + (", but for its lateral colour" if found.lateral else ""))
            else:
                unapplied.append(f"{name} (list {stage})")
    if unapplied:
        found.notes.append(f"these DNG opcodes are not applied: {', '.join(dict.fromkeys(unapplied))}")
    return found


def _listed(body: bytes, shape: tuple[int, ...]) -> np.ndarray:
    """The mask of a FixBadPixelsList, which holds the Bayer phase, two counts, (row, column) points and rectangles."""
    _, points, rectangles = struct.unpack_from(">3I", body)
    numbers = np.frombuffer(body, ">i4", 2 * points + 4 * rectangles, 12)
    bad, places = np.zeros(shape, bool), numbers[: 2 * points].reshape(-1, 2)
    bad[tuple(places[((places >= 0) & (places < shape)).all(1)].T)] = True
    for top, left, bottom, right in numbers[2 * points :].reshape(-1, 4).clip(0):
        bad[top:bottom, left:right] = True
    return bad


def _lateral(body: bytes, size: tuple[int, ...]) -> tuple[dict[str, Any] | None, bool]:
    """The shifts of red and blue relative to green, and whether the warp does nothing else.

    For each plane, what belongs at the radius r is found at r (k0 + k1 r^2 + k2 r^4 + k3 r^6). Two more terms are
    tangential. The radius is 1 at the corner that is furthest from the centre.
    """
    planes = int.from_bytes(body[:4])
    numbers = np.frombuffer(body, ">f8", 6 * planes + 2, 4)
    terms, centre = numbers[:-2].reshape(planes, 6), numbers[-2:]
    if planes not in (1, 3) or not np.isfinite(numbers).all() or not ((centre >= 0) & (centre <= 1)).all():
        return None, False
    fully_applied = bool(np.allclose(terms[planes // 2], [1, 0, 0, 0, 0, 0]) and not terms[:, 4:].any())
    radius = np.hypot(*(np.maximum(centre, 1 - centre) * size[::-1]))
    powers = np.linspace(0, 1, 65)[:, None] ** np.arange(1, 8, 2)
    places = powers @ terms[:, :4].T
    green = places[:, planes // 2, None]
    shifts = radius * (places - green)
    # A shift of fewer pixels than this shows no fringe, and is not worth a spatially varying solve.
    visible = 0.2
    if not visible < np.abs(shifts).max() < MOST_LATERAL / 2:
        return None, fully_applied and np.abs(shifts).max() <= visible
    # Distortion is not corrected, so the shifts are fitted as a function of green's distorted radius.
    fitted = np.linalg.lstsq(green ** np.arange(1, 8, 2), shifts, rcond=None)[0].T
    return {"shift": (fitted.round(4) + 0).tolist(), "centre": centre.tolist()}, fully_applied


def _opcodes(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 4
    for _ in range(int.from_bytes(data[:4])):
        number, _, _, length = _HEADER.unpack_from(data, at)
        at += _HEADER.size + length
        yield _NAMES[number - 1] if 0 < number <= len(_NAMES) else f"opcode {number}", data[at - length : at]


def _multiply(gains: np.ndarray, body: bytes) -> None:
    """Apply one GainMap: a grid in image coordinates from 0 to 1, interpolated bilinearly and constant outside."""
    top, left, bottom, right, plane, _, row_pitch, column_pitch, *grid = _GAIN_MAP.unpack_from(body)
    points, spacing, origin, planes = grid[:2], grid[2:4], grid[4:6], grid[6]
    values = np.frombuffer(body, ">f4", points[0] * points[1] * planes, _GAIN_MAP.size).reshape(*points, planes)[..., 0]
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("a gain map has gains that are not above zero")
    if plane > 0:  # a mosaic has one plane
        return
    if bottom <= top or right <= left:  # an empty area stands for the whole image
        top, left, (bottom, right) = 0, 0, gains.shape
    area, weights = [], []
    for axis, (start, stop, pitch) in enumerate(((top, bottom, row_pitch), (left, right, column_pitch))):
        area.append(slice(start if start >= 0 else start % pitch, max(stop, 0), pitch))
        centres = (np.arange(gains.shape[axis])[area[-1]] + 0.5) / gains.shape[axis]
        places = (
            ((centres - origin[axis]) / spacing[axis]).clip(0, points[axis] - 1) if points[axis] > 1 else 0 * centres
        )
        weights.append((1 - np.abs(places[:, None] - np.arange(points[axis]))).clip(0).astype(np.float32))
    gains[tuple(area)] *= weights[0] @ values.astype(np.float32) @ weights[1].T
