"""Samples to and from rows of bytes. A packing is a table of where each bit of a group of pixels lies."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from camsim.io.raw import pisp

# The packings whose rows end with a whole group.
_WHOLE_GROUPS = ("mipi", "pisp")


@dataclass(frozen=True)
class Group:
    """`pixels` in `size` bytes.

    Attributes:
        runs: of adjacent bits, each as (pixel, first bit in the pixel, byte, first bit in the byte, length).
    """

    pixels: int
    size: int
    runs: tuple[tuple[int, int, int, int, int], ...]


@cache
def group(packing: str, bits: int) -> Group:
    if packing == "pisp":
        return Group(8, 8, ())
    pixels = 2 if packing == "gige" else 8 // math.gcd(bits, 8)
    low = bits - 8

    def place(pixel: int, bit: int) -> int:
        """The bit's position in the group, counted from the first byte's least significant bit."""
        if packing == "lsb":
            return pixel * bits + bit
        if packing == "msb":
            return (pixel * bits + bits - 1 - bit) ^ 7
        if packing == "mipi":  # each pixel's high byte, then all their low bits
            return 8 * pixel + bit - low if bit >= low else 8 * pixels + pixel * low + bit
        return 16 * pixel + bit - low if bit >= low else 8 + 4 * pixel + bit  # high bytes around a byte of low bits

    runs: list[tuple[int, int, int, int, int]] = []
    for pixel in range(pixels):
        for bit in range(bits):
            byte, at = divmod(place(pixel, bit), 8)
            if runs and runs[-1][0] == pixel and runs[-1][2] == byte and sum(runs[-1][3:]) == at:
                runs[-1] = (*runs[-1][:4], runs[-1][4] + 1)
            else:
                runs.append((pixel, bit, byte, at, 1))
    return Group(pixels, 3 if packing == "gige" else pixels * bits // 8, tuple(runs))


def row_bytes(width: int, bits: int, packing: str) -> int:
    """Bytes that `width` samples take. Most packings pad only to a whole byte, not to a whole group."""
    if packing == "none":
        return width if bits == 8 else 2 * width
    form = group(packing, bits)
    return -(-width // form.pixels) * form.size if packing in _WHOLE_GROUPS else -(-width * form.size // form.pixels)


def row_width(length: int, bits: int, packing: str) -> int:
    """How many samples `length` bytes hold."""
    if packing == "none":
        return length if bits == 8 else length // 2
    form = group(packing, bits)
    return length // form.size * form.pixels if packing in _WHOLE_GROUPS else length * form.pixels // form.size


def ends_within_group(width: int, bits: int, packing: str) -> bool:
    """Whether a row ends within a group of packed pixels. The next row may then start there, with no padding."""
    return packing not in ("none", *_WHOLE_GROUPS) and width % group(packing, bits).pixels > 0


def _sample_type(bits: int, byte_order: str) -> str:
    """The dtype of samples that are not packed."""
    return "u1" if bits == 8 else "<u2" if byte_order == "little" else ">u2"


def unpack(rows: np.ndarray, width: int, bits: int, packing: str, byte_order: str = "little") -> np.ndarray:
    """(H, stride) bytes -> (H, width) uint16, or uint8 for 8 bits. Unpacked samples keep their alignment."""
    rows = np.ascontiguousarray(rows[:, : row_bytes(width, bits, packing)])
    if packing == "none":
        return rows if bits == 8 else rows.view(_sample_type(bits, byte_order)).astype(np.uint16, copy=False)
    if packing == "pisp":
        return pisp.decompress(rows)[:, :width]
    form = group(packing, bits)
    rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % form.size))) if rows.shape[1] % form.size else rows
    planes = np.moveaxis(rows.reshape(len(rows), -1, form.size), 2, 0).astype(np.uint16, order="C")
    values = np.zeros((form.pixels, *planes.shape[1:]), np.uint16)
    for pixel, bit, byte, at, count in form.runs:
        values[pixel] |= (planes[byte] if count == 8 else planes[byte] >> at & 2**count - 1) << bit
    return np.stack(list(values), 2).reshape(len(rows), -1)[:, :width]


def pack(values: np.ndarray, bits: int, packing: str, byte_order: str = "little") -> np.ndarray:
    """The inverse of `unpack`: (H, W) samples -> (H, `row_bytes`)."""
    if packing == "none":
        return np.ascontiguousarray(values, _sample_type(bits, byte_order)).view(np.uint8)
    if packing == "pisp":
        return pisp.compress(np.pad(values, ((0, 0), (0, -values.shape[1] % 8)), "edge"))
    form, (height, width) = group(packing, bits), values.shape
    groups = np.pad(values.astype(np.uint16), ((0, 0), (0, -width % form.pixels))).reshape(height, -1, form.pixels)
    rows = np.zeros((*groups.shape[:2], form.size), np.uint8)
    for pixel, bit, byte, at, count in form.runs:
        rows[..., byte] |= ((groups[..., pixel] >> bit & 2**count - 1) << at).astype(np.uint8)
    return rows.reshape(height, -1)[:, : row_bytes(width, bits, packing)]
