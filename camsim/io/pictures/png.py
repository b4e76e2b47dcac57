"""Writing PNG through ISA-L. The usual encoders' zlib takes five times as long, more than a solve."""

import struct

import numpy as np
from isal import isal_zlib

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = {1: 0, 3: 2}  # by channels: grey, and RGB
_FILTER_UP = 2


def encode_png(samples: np.ndarray) -> bytes:
    """(H, W, 1 or 3) of uint8 or uint16."""
    height, width, channels = samples.shape
    data = np.ascontiguousarray(samples, samples.dtype.newbyteorder(">")).view(np.uint8).reshape(height, -1)
    rows = np.empty((height, 1 + data.shape[1]), np.uint8)
    rows[:, 0], rows[0, 1:] = _FILTER_UP, data[0]
    np.subtract(data[1:], data[:-1], out=rows[1:, 1:])
    header = struct.pack(">IIBBBBB", width, height, 8 * samples.itemsize, _COLOUR_TYPES[channels], 0, 0, 0)
    chunks = ((b"IHDR", header), (b"IDAT", isal_zlib.compress(rows.data, 1)), (b"IEND", b""))
    parts = [_SIGNATURE]
    for name, body in chunks:
        parts += [
            struct.pack(">I", len(body)),
            name,
            body,
            struct.pack(">I", isal_zlib.crc32(body, isal_zlib.crc32(name))),
        ]
    return b"".join(parts)


def is_whole_png(data: bytes) -> bool:
    """Whether every chunk is there up to the last, and those that hold the picture match their checksums."""
    at, view = len(_SIGNATURE), memoryview(data)
    while at + 12 <= len(data):
        end, name = at + 8 + int.from_bytes(view[at : at + 4]), data[at + 4 : at + 8]
        if name[:1].isupper() and isal_zlib.crc32(view[at + 4 : end]) != int.from_bytes(view[end : end + 4]):
            return False
        if name == b"IEND":
            return True
        at = end + 4
    return False
