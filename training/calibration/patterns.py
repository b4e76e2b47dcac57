"""Noise split into its parts: rows, columns, each pixel's fixed offset and gain, and what is new in every frame."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

# Under this level, a flat's ripple is too noisy a share of it to tell gains from.
_LIT = 0.01


@dataclass(frozen=True)
class DarkNoise:
    """The variances that make up dark frames, and the excess kurtosis of the last."""

    row: float = 0.0
    column: float = 0.0
    fixed: float = 0.0
    temporal: float = 0.0
    kurtosis: float = 0.0


def split_dark_noise(darks: np.ndarray, sound: np.ndarray, period: tuple[int, int]) -> DarkNoise:
    """`darks` is (N, H, W), and `sound` marks the pixels to use. One frame cannot tell fixed from temporal."""
    count, height, width = darks.shape
    values = darks.astype(float)
    for y, x in np.ndindex(period):  # each site may have its own black level
        site = (slice(y, None, period[0]), slice(x, None, period[1]))
        values[:, *site] -= values[:, *site][:, sound[site]].mean() if sound[site].any() else 0
    values *= sound
    rows, columns = values.mean(2, keepdims=True), values.mean(1, keepdims=True)
    own = (values - rows - columns + values.mean((1, 2), keepdims=True))[:, sound]
    # Taking out the lines' means took some of the pixels' own variance too, which the factor restores.
    variance = float(own.var()) * height * width / max((height - 1) * (width - 1), 1)
    # Each second argument is the standard error that Gaussian noise alone would give.
    fixed = _significant(_shared(own), variance * math.sqrt(2 / (own.size * max(count - 1, 1))))
    temporal = max(variance - fixed, 1e-30)
    excess = _significant(float((own**4).mean() - 3 * own.var() ** 2), variance**2 * math.sqrt(24 / own.size))
    row, column = _of_lines(rows[..., 0], variance / width), _of_lines(columns[:, 0], variance / height)
    # The most excess kurtosis that a camera file accepts.
    most_kurtosis = 1000
    return DarkNoise(row, column, fixed, temporal, min(excess / temporal**2, most_kurtosis))


def gain_variance(flats: np.ndarray, period: tuple[int, int], fixed: float) -> float:
    """The variance of the pixels' gains: the fine pattern that (N, H, W) flats share, less the `fixed` offsets'."""
    shares, offsets = [], []
    # Shading is smoother than a box of this many tiles, and is not the pixels' own pattern.
    box = 5
    for y, x in np.ndindex(period):
        planes = flats[:, y :: period[0], x :: period[1]].astype(float)
        smooth = np.stack([cv2.blur(plane, (box, box)) for plane in planes])
        lit = (smooth > _LIT).all(0)
        shares.append((planes / smooth.clip(_LIT) - 1)[:, lit])
        offsets.append(1 / smooth[:, lit])
    ripple = np.concatenate(shares, 1)
    if len(flats) < 2 or ripple.size == 0:
        return 0.0
    # A box takes away its own share of a white pattern.
    shared = _shared(ripple) / (1 - box**-2) - fixed * _shared(np.concatenate(offsets, 1))
    return _significant(shared, float(ripple.var()) * math.sqrt(2 / (ripple.size * (len(flats) - 1))))


def _shared(frames: np.ndarray) -> float:
    """The mean product of one pixel's values in two different frames, of (N, pixels)."""
    count = len(frames)
    return float((frames.sum(0) ** 2 - (frames**2).sum(0)).mean() / (count * (count - 1))) if count > 1 else 0.0


def _of_lines(means: np.ndarray, expected: float) -> float:
    """The variance of the lines' offsets, beyond what their pixels' noise gives. Differences ignore a slow glow."""
    # Fewer rows or columns than this do not tell the variance of their offsets.
    fewest_lines = 8
    if means.shape[1] < fewest_lines:
        return 0.0
    return _significant(float(np.diff(means, axis=1).var()) / 2 - expected, expected * math.sqrt(3 / means.shape[1]))


def _significant(value: float, error: float) -> float:
    # A part is kept only if it is this many standard errors above nothing.
    significant = 4.0
    return value if value > significant * error else 0.0
