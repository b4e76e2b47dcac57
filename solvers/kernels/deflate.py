"""Compressing a PNG's rows in C. Beside a fast method or a GPU, encoding takes more of the time than restoring."""

from ctypes import c_void_p

import cv2
import numpy as np
import torch
from isal import isal_zlib
from torch import Tensor

from camsim.io.pictures import png
from solvers.kernels import library
from solvers.kernels.paths import FastPath


def deflated(rows: np.ndarray, pixel_bytes: int) -> list[bytes]:
    """Like `png.deflated`, which is the reference: other bytes, of the same picture."""
    if not library.built() or not C_DEFLATE.works(torch.device("cpu")):
        return png.deflated(rows, pixel_bytes)
    height, width = rows.shape
    filtered = png.strip_for(rows)
    block, above = np.empty(2 * filtered.size + 256, np.uint8), np.zeros(width, np.uint8)
    header, last_block = b"\x78\x01", b"\x03\x00"
    pieces, checksum = [header], 1
    for top in range(0, height, len(filtered)):
        strip = rows[top : top + len(filtered)]
        pointers = [c_void_p(array.ctypes.data) for array in (strip, above, filtered, block)]
        size = library.library().camsim_deflate(*pointers[:2], len(strip), width, pixel_bytes, *pointers[2:])
        pieces.append(block[:size].tobytes())
        checksum, above = isal_zlib.adler32(filtered[: len(strip)].data, checksum), strip[-1]
    return [*pieces, last_block, checksum.to_bytes(4)]


def _example(device: torch.device) -> list[Tensor]:
    picture = np.random.default_rng(0).integers(0, 256, (9, 40, 3), np.uint8)
    picture[3:7] = 5
    decoded = cv2.imdecode(np.frombuffer(png.encode_png(picture, deflated), np.uint8), cv2.IMREAD_COLOR)
    return [torch.from_numpy(np.asarray(decoded, np.float32))]


C_DEFLATE = FastPath("the C kernel for PNG", _example)
