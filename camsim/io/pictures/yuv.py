"""8-bit pictures as video has them: BT.709, limited range, with one colour sample at the centre of each 2x2."""

import cv2
import numpy as np

_LUMA = np.array([0.2126, 0.7152, 0.0722])
_CHROMA = np.array([((0, 0, 1) - _LUMA) / (1 - _LUMA[2]), ((1, 0, 0) - _LUMA) / (1 - _LUMA[0])]) / 2
_TO_Y, _TO_UV = np.append(_LUMA * 219 / 255, 16)[None], np.append(_CHROMA * 224 / 255, [[128], [128]], 1)
_GREY_TO_Y = (np.arange(256) * 219 / 255 + 16).round().astype(np.uint8)


def even(samples: np.ndarray) -> np.ndarray:
    """(H, W, C) with the last line of an odd side twice, since video needs even ones."""
    rows, columns = samples.shape[0] % 2, samples.shape[1] % 2
    return np.pad(samples, ((0, rows), (0, columns), (0, 0)), "edge") if rows or columns else samples


def yuv_planes(samples: np.ndarray, interleaved: bool) -> list[np.ndarray]:
    """RGB or grey (H, W, 1 or 3) as Y and then U and V: side by side for NV12, or one after the other."""
    samples = np.ascontiguousarray(even(samples))
    if samples.shape[2] == 1:
        return [cv2.LUT(samples, _GREY_TO_Y), np.full(samples.size // 2, 128, np.uint8)]
    halved = cv2.resize(samples, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    colour = cv2.transform(halved, _TO_UV)
    return [cv2.transform(samples, _TO_Y), *([colour] if interleaved else cv2.split(colour))]
