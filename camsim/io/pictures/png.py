"""Writing PNG quickly, and checking that one is whole."""

import struct
from collections.abc import Callable

import numpy as np
from isal import isal_zlib

#: From rows of bytes and the bytes in a pixel, to the pieces of a zlib stream of the filtered rows.
Deflate = Callable[[np.ndarray, int], list[bytes]]

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = {1: 0, 3: 2}  # by channels: grey, and RGB
_FILTER_UP, _STRIP_BYTES = 2, 1 << 19


def strip_for(rows: np.ndarray) -> np.ndarray:
    """Room for as many filtered rows as stay in the cache until they are compressed. A first byte names the filter."""
    return np.empty((max(1, _STRIP_BYTES // rows.shape[1]), 1 + rows.shape[1]), np.uint8)


def deflated(rows: np.ndarray, pixel_bytes: int) -> list[bytes]:
    """A `Deflate` that subtracts the row above, which is the same for pixels of any size."""
    deflate, filtered = isal_zlib.compressobj(1), strip_for(rows)
    filtered[:, 0] = _FILTER_UP
    pieces = [deflate.compress(bytes([_FILTER_UP]) + rows[0].tobytes())]
    for top in range(1, len(rows), len(filtered)):
        strip = filtered[: len(rows) - top]
        np.subtract(rows[top : top + len(strip)], rows[top - 1 : top - 1 + len(strip)], out=strip[:, 1:])
        pieces.append(deflate.compress(strip.data))
    return [*pieces, deflate.flush()]


def encode_png(samples: np.ndarray, deflate: Deflate = deflated) -> bytes:
    """(H, W, 1 or 3) of uint8 or uint16."""
    height, width, channels = samples.shape
    rows = np.ascontiguousarray(samples, samples.dtype.newbyteorder(">")).view(np.uint8).reshape(height, -1)
    header = struct.pack(">IIBBBBB", width, height, 8 * samples.itemsize, _COLOUR_TYPES[channels], 0, 0, 0)
    parts = [_SIGNATURE]
    for name, pieces in ((b"IHDR", [header]), (b"IDAT", deflate(rows, channels * samples.itemsize)), (b"IEND", [])):
        checksum = isal_zlib.crc32(name)
        for piece in pieces:
            checksum = isal_zlib.crc32(piece, checksum)
        parts += [sum(map(len, pieces)).to_bytes(4), name, *pieces, checksum.to_bytes(4)]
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
