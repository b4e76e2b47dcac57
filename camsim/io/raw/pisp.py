"""The Raspberry Pi 5's compressed raw (PiSP mode 1): eight 16-bit samples in eight bytes.

Of each eight, the even samples are in one little-endian word and the odd ones in the next. A word's two lowest bits
choose one of four step sizes. With the three finer ones, the rest holds a base and three small differences. With the
coarsest, it holds each sample by itself.
"""

from functools import cache

import numpy as np

# The base from which the third step size uses its near-white coding, and the number of levels of the coarsest.
_THIRD, _COARSEST = 384, 176
#: Subtracted before compression. It is under the black level of all the Pi's sensors.
OFFSET = 2048


@cache
def _levels() -> np.ndarray:
    """(step sizes, 1024): the sample that each number of steps stands for."""
    steps = np.arange(1024)
    finest, coarsest = np.where(steps < 320, 16 * steps, 32 * (steps - 160)), 256 * np.maximum(steps, 2 * (steps - 47))
    return (np.stack([finest, 64 * steps, 128 * steps, coarsest]) + OFFSET).clip(0, 65535).astype(np.uint16)


def decompress(rows: np.ndarray) -> np.ndarray:
    """(H, W) bytes to (H, W) samples. W is a multiple of 8."""
    words = rows.view("<u4")

    def bits(start: int, count: int) -> np.ndarray:
        return (words >> start & 2**count - 1).astype(np.int16)

    size, base, change = bits(0, 2), bits(2, 9), bits(11, 7)
    # Near white, the third step size stores the two inner samples independently.
    jumps = (size == 2) & (base >= _THIRD)
    second = np.where(jumps, base, base + np.maximum(64 - change, 0))
    third = np.where(jumps, change + _THIRD, base + np.maximum(change - 64, 0))
    most = np.where(size == 2, _THIRD, 1023).astype(np.int16)
    first, fourth = ((inner - 64).clip(0, most) + bits(start, 7) for inner, start in ((second, 18), (third, 25)))
    pairs = [bits(2, 15), bits(17, 15)]
    apart = [part for pair in pairs for part in ((pair & 15) + 16 * ((pair >> 8) // 11), (pair >> 4) % _COARSEST)]
    steps = np.stack([np.where(size == 3, *each) for each in zip(apart, (first, second, third, fourth), strict=True)])
    samples = _levels().ravel()[steps + 1024 * size]
    return samples.reshape(4, len(rows), -1, 2).transpose(1, 2, 0, 3).reshape(rows.shape)


def compress(samples: np.ndarray) -> np.ndarray:
    """The inverse of `decompress`, to within half of the finest step that holds each four samples."""
    fours = samples.reshape(-1, 4, 2).transpose(1, 0, 2).reshape(4, -1)

    def nearest(size: int) -> np.ndarray:
        levels = _levels()[size, : _COARSEST if size == 3 else 640].astype(float)
        return np.searchsorted((levels[1:] + levels[:-1]) / 2, fours)

    a, b, c, d = nearest(3)
    words = 3 | (a % 16 + 16 * b + 2816 * (a // 16)) << 2 | (c % 16 + 16 * d + 2816 * (c // 16)) << 17
    for size in (2, 1, 0):
        a, b, c, d = steps = nearest(size)
        parts = np.stack([c - b + 64, a - (b - 64).clip(0), d - (c - 64).clip(0)])
        fits = ((parts >= 0) & (parts < 128)).all(0) & (steps.max(0) < (_THIRD if size == 2 else 512))
        words = np.where(fits, size | np.minimum(b, c) << 2 | parts[0] << 11 | parts[1] << 18 | parts[2] << 25, words)
    return words.astype("<u4").view(np.uint8).reshape(samples.shape)
