"""Noise split into its parts: row and column noise, each pixel's fixed offset and gain, and temporal noise."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from training.calibration.common import site_slices

# Below this level, a flat is too noisy to measure the pixels' gains.
_LIT = 0.01


@dataclass(frozen=True)
class DarkNoise:
    """The variances that make up dark frames, and the excess kurtosis of the temporal noise."""

    row: float = 0.0
    column: float = 0.0
    fixed: float = 0.0
    temporal: float = 0.0
    kurtosis: float = 0.0


def split_dark_noise(darks: np.ndarray, good: np.ndarray, period: tuple[int, int]) -> DarkNoise:
    """`darks` is (N, H, W), and `good` marks the good pixels. One frame cannot separate fixed from temporal noise."""
    count, height, width = darks.shape
    values = darks.astype(float)
    for site in site_slices(period):  # each site may have its own black level
        values[:, *site] -= values[:, *site][:, good[site]].mean() if good[site].any() else 0
    values *= good
    rows, columns = values.mean(2, keepdims=True), values.mean(1, keepdims=True)
    residual = (values - rows - columns + values.mean((1, 2), keepdims=True))[:, good]
    # Subtracting the row and column means also removed some of the pixels' variance, which the factor restores.
    variance = float(residual.var()) * height * width / max((height - 1) * (width - 1), 1)
    # Each second argument is the standard error that Gaussian noise alone would give.
    fixed = _significant(_cross_moment(residual), variance * math.sqrt(2 / (residual.size * max(count - 1, 1))))
    temporal = max(variance - fixed, 1e-30)
    excess = _significant(
        float((residual**4).mean() - 3 * residual.var() ** 2), variance**2 * math.sqrt(24 / residual.size)
    )
    row, column = _line_variance(rows[..., 0], variance / width), _line_variance(columns[:, 0], variance / height)
    # The most excess kurtosis that a camera file accepts.
    most_kurtosis = 1000
    return DarkNoise(row, column, fixed, temporal, min(excess / temporal**2, most_kurtosis))


def gain_variance(flats: np.ndarray, period: tuple[int, int], fixed: float) -> float:
    """The variance of the pixels' gains (PRNU): the fine pattern common to (N, H, W) flats, less the offsets' part.

    `fixed` is the variance of the pixels' fixed offsets.
    """
    shares, offsets = [], []
    # Dividing by the local mean over this many tiles each way removes shading, and keeps the per-pixel pattern.
    box = 5
    for site in site_slices(period):
        planes = flats[:, *site].astype(float)
        smooth = np.stack([cv2.blur(plane, (box, box)) for plane in planes])
        lit = (smooth > _LIT).all(0)
        shares.append((planes / smooth.clip(_LIT) - 1)[:, lit])
        offsets.append(1 / smooth[:, lit])
    pattern = np.concatenate(shares, 1)
    if len(flats) < 2 or pattern.size == 0:
        return 0.0
    # The local mean includes the pixel itself, which removed 1 / box^2 of a white pattern's variance.
    shared = _cross_moment(pattern) / (1 - box**-2) - fixed * _cross_moment(np.concatenate(offsets, 1))
    return _significant(shared, float(pattern.var()) * math.sqrt(2 / (pattern.size * (len(flats) - 1))))


def _cross_moment(frames: np.ndarray) -> float:
    """The mean product of one pixel's values in two different frames, of (N, pixels)."""
    count = len(frames)
    return float((frames.sum(0) ** 2 - (frames**2).sum(0)).mean() / (count * (count - 1))) if count > 1 else 0.0


def _line_variance(means: np.ndarray, expected: float) -> float:
    """The variance of row or column offsets, less the `expected` part from pixel noise.

    It is taken from differences between neighbouring lines, so that a smooth glow does not count.
    """
    # With fewer rows or columns than this, the variance of their offsets cannot be estimated.
    fewest_lines = 8
    if means.shape[1] < fewest_lines:
        return 0.0
    return _significant(float(np.diff(means, axis=1).var()) / 2 - expected, expected * math.sqrt(3 / means.shape[1]))


def _significant(value: float, error: float) -> float:
    # A noise component is kept only if it is this many standard errors above zero.
    least_sigmas = 4.0
    return value if value > least_sigmas * error else 0.0
