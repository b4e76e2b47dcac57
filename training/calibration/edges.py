"""The MTF from slanted edges, as ISO 12233 measures it, but straight from the mosaic."""

import math

import cv2
import numpy as np
import torch
from scipy import optimize, signal, special

from camsim.model.camera import Camera
from solvers.evaluation.bench import contrasts, half_contrast

#: The frequencies at which MTFs are sampled, in cycles a pixel.
FREQUENCIES = np.linspace(0, 0.6, 61)

# Pixels that are read on each side of an edge, and bins to a pixel.
_HALF_WIDTH, _BINS = 12, 4
# An edge is at least this many pixels long, and this many degrees off the axes and the diagonals.
_SHORTEST, _LEAST_SLANT = 36, 2
# Its step is at least this share of its bright side, and this many times the standard deviation within its sides.
_LEAST_CONTRAST, _LEAST_SNR = 0.25, 15


def edge_mtfs(raw: np.ndarray, camera: Camera) -> list[np.ndarray]:
    """The MTF at `FREQUENCIES` of each straight, slanted, unclipped edge between two even areas of (H, W) `raw`.

    Only the commonest filter's pixels count. Along a slanted edge they lie at every distance from it, so together they
    sample its profile far finer than the pixels do.
    """
    names = np.array(camera.tile)
    commonest = max(camera.filters, key=lambda name: (names == name).sum())
    own = np.tile(names == commonest, [math.ceil(n / p) for n, p in zip(raw.shape, names.shape, strict=True)])
    grey = np.sqrt(cv2.blur(raw, names.shape[::-1]).clip(0))
    lines = cv2.createLineSegmentDetector().detect((255 * grey / (grey.max() + 1e-9)).astype(np.uint8))[0]
    white, curves = camera._saturation, []
    for x0, y0, x1, y1 in () if lines is None else lines.reshape(-1, 4):
        length, slant = math.hypot(x1 - x0, y1 - y0), math.degrees(math.atan2(y1 - y0, x1 - x0)) % 45
        if length < _SHORTEST or not _LEAST_SLANT < slant < 45 - _LEAST_SLANT:
            continue
        rows, columns = (
            slice(max(int(min(a, b)) - _HALF_WIDTH, 0), int(max(a, b)) + _HALF_WIDTH) for a, b in ((y0, y1), (x0, x1))
        )
        y, x = np.nonzero(own[: len(raw), : raw.shape[1]][rows, columns])
        values, y, x = raw[rows, columns][y, x], y + rows.start - (y0 + y1) / 2, x + columns.start - (x0 + x1) / 2
        along, across = (x * (x1 - x0) + y * (y1 - y0)) / length, (y * (x1 - x0) - x * (y1 - y0)) / length
        near = (np.abs(along) < 0.42 * length) & (np.abs(across) < _HALF_WIDTH)
        if values[near].max() >= 0.99 * white:
            continue
        if (curve := _mtf(values[near], along[near] / length, across[near])) is not None:
            curves.append(curve)
    return curves


def _mtf(values: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray | None:
    sides = [values[sign * across > _HALF_WIDTH / 2] for sign in (-1, 1)]
    if min(map(len, sides)) < _HALF_WIDTH:
        return None
    low, high = (float(side.mean()) for side in sides)
    if abs(high - low) < max(_LEAST_CONTRAST * max(low, high), _LEAST_SNR * np.mean([s.std() for s in sides])):
        return None
    values = (values - low) / (high - low)

    def misfit(fit: np.ndarray) -> np.ndarray:
        return special.ndtr((across - np.polyval(fit[:3], along)) / fit[3]) - values

    # Lens distortion may bend the edge, so it is fitted as a parabola.
    parabola = optimize.least_squares(misfit, [0, 0, 0, 1], bounds=([-9, -9, -9, 0.1], 9)).x[:3]
    across, count = across - np.polyval(parabola, along), 2 * (_HALF_WIDTH - 2) * _BINS
    bins = np.floor(across * _BINS + count / 2).astype(int)
    inside = (bins >= 0) & (bins < count)
    counts, places, totals = (np.bincount(bins[inside], each, count) for each in (None, across[inside], values[inside]))
    if (counts > 0).mean() < 0.8:
        return None
    centres, filled = (np.arange(count) + 0.5 - count / 2) / _BINS, counts > 0
    line_spread = np.diff(np.interp(centres, places[filled] / counts[filled], totals[filled] / counts[filled]))
    line_spread *= signal.windows.tukey(count - 1, 0.5)
    response = contrasts(*map(torch.from_numpy, (line_spread, centres[1:], FREQUENCIES))).numpy()
    # The bins and the differences each blur by a box of one bin.
    return response / np.sinc(FREQUENCIES / _BINS) ** 2


def mtf50(mtf: np.ndarray) -> float:
    return float(half_contrast(torch.from_numpy(FREQUENCIES), torch.from_numpy(mtf)))
