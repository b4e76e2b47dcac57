"""Pixels to and from the bytes of a headerless dump."""

import numpy as np

from camsim.model.schema import RawLayout

#: MIPI CSI-2 bit depth -> (pixels, bytes) per group.
GROUPS = {10: (4, 5), 12: (2, 3), 14: (4, 7)}


def row_bytes(width: int, bits: int, packing: str) -> int:
    """Bytes in a row, without padding."""
    if packing == "mipi":
        pixels, size = GROUPS[bits]
        return -(-width // pixels) * size
    return width if bits == 8 else 2 * width


def unpack(rows: np.ndarray, width: int, bits: int, packing: str, byte_order: str = "little") -> np.ndarray:
    """(H, stride) bytes -> (H, width) uint16. Unpacked samples keep their alignment."""
    rows = np.ascontiguousarray(rows[:, : row_bytes(width, bits, packing)])
    if packing != "mipi":
        return (rows if bits == 8 else rows.view("<u2" if byte_order == "little" else ">u2")).astype(np.uint16)
    (pixels, size), low = GROUPS[bits], bits - 8
    groups = rows.reshape(len(rows), -1, size)
    tail = sum(groups[..., pixels + i].astype(np.uint32) << 8 * i for i in range(size - pixels))
    values = groups[..., :pixels].astype(np.uint16) << low
    for k in range(pixels):
        values[..., k] |= ((tail >> low * k) & (2**low - 1)).astype(np.uint16)
    return values.reshape(len(rows), -1)[:, :width]


def pack(values: np.ndarray, layout: RawLayout) -> bytes:
    """One (H, W) frame of integer codes, as `layout` stores it. Padding and status rows are zero."""
    bits, (height, width) = layout.bits or 16, values.shape
    values = values.astype(np.uint32)
    if layout.packing == "mipi":
        (pixels, size), low = GROUPS[bits], bits - 8
        groups = np.pad(values, ((0, 0), (0, -width % pixels))).reshape(height, -1, pixels)
        tail = sum((groups[..., k] & (2**low - 1)) << low * k for k in range(pixels))
        parts = [groups >> low, *(np.asarray(tail)[..., None] >> 8 * i for i in range(size - pixels))]
        rows = np.concatenate(parts, -1).astype(np.uint8).reshape(height, -1)
    elif bits == 8:
        rows = values.astype(np.uint8)
    else:
        shifted = values << (16 - bits if layout.bit_align == "high" else 0)
        rows = shifted.astype("<u2" if layout.byte_order == "little" else ">u2").view(np.uint8)
    padding = (0, (layout.stride or rows.shape[1]) - rows.shape[1])
    return bytes(layout.offset) + np.pad(rows, ((layout.rows_above, layout.rows_below), padding)).tobytes()
