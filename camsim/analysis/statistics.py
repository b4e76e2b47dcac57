"""Estimate a sensor's noise from one frame."""

import math

import numpy as np
from scipy import fft, optimize, special

_BLOCK = 8
# Blocks that reach this level may be clipped, which hides their noise.
_CLIPPED = 0.999
# About how many blocks of a plane are used, and the fewest that give an estimate. More are more reliable, but slower.
_MOST_BLOCKS, _FEWEST_BLOCKS = 20_000, 8
# For `_across_sites`: the side of a window; how many of the weakest principal components measure noise; how many of the
# strongest are left out of the measure of texture; and the fewest windows from which components can be estimated.
_WINDOW, _QUIET, _LOUD, _FEWEST_WINDOWS = 6, 8, 10, 600
# That estimate is less reliable, so it is used only if the noise variance that it finds is this many times lower.
_CLEARLY_LESS = 1.3


def block_noise(plane: np.ndarray, white: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each 8x8 block's mean, and its mean energy at low and at high frequencies."""
    rows, columns = (n // _BLOCK for n in plane.shape)
    blocks = plane[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK).swapaxes(1, 2)
    blocks = blocks.reshape(-1, _BLOCK, _BLOCK)[:: max(1, rows * columns // _MOST_BLOCKS)]
    blocks = blocks[blocks.max((1, 2), initial=0) < _CLIPPED * white]
    energy = fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2 if len(blocks) else blocks
    order = np.add.outer(np.arange(_BLOCK), np.arange(_BLOCK))
    # DCT coefficients whose two indices add up to this or more are high frequencies.
    high_order = 8
    return (
        blocks.mean((1, 2)),
        energy[:, (order > 0) & (order < high_order)].mean(1),
        energy[:, order >= high_order].mean(1),
    )


def estimate_noise(raw: np.ndarray, period: tuple[int, int], white: float = 1.0) -> tuple[float, float]:
    """(shot, read) of one (H, W) frame that clips at `white`, with quantisation counted in `read`.

    At each brightness, the blocks with least low-frequency energy are taken as flat, and their high
    frequencies as noise (Ponomarenko et al. 2007). Selecting blocks by other coefficients avoids biasing the noise.

    One site's pixels lie a tile apart, so fine texture looks like noise in them. `_across_sites` is used in that case.
    """
    cut = cut_level(raw) if is_cut(raw) else None
    raw = raw if cut is None else np.maximum(raw, cut)
    parts = [block_noise(raw[y :: period[0], x :: period[1]], white) for y, x in np.ndindex(period)]
    level, low, high = (np.concatenate(values) for values in zip(*parts, strict=True))
    if len(level) < _FEWEST_BLOCKS:  # too small or too bright to tell
        return 0.0, float(np.median(np.abs(np.diff(raw[:: period[0]], axis=0)))) if len(raw) > period[0] else 0.0
    # The mean of a block's high-frequency energy over its median, for Gaussian noise.
    mean_over_median = 1.024
    signal, variance = _flattest(level, low, high, mean_over_median)
    if cut is not None:
        signal, variance = before_the_cut(signal, variance, cut)
    estimate = fit_noise(signal.clip(0), variance, lower=True)
    if (windows := _across_sites(raw, period, white, cut)) is None:
        return estimate
    signal, variance = _flattest(*windows, (1 - 2 / (9 * _QUIET)) ** -3)  # a chi-square's mean over its median
    other = fit_noise(signal.clip(0), variance, lower=True)
    first, second = (shot * signal.clip(0) + read**2 + 1e-20 for shot, read in (estimate, other))
    return other if np.log(first / second).mean() > math.log(_CLEARLY_LESS) else estimate


def _flattest(level: np.ndarray, texture: np.ndarray, energy: np.ndarray, bias: float) -> tuple[np.ndarray, np.ndarray]:
    """Signal and variance at several brightnesses, from the places with least texture."""
    points = []
    # Blocks are sorted by brightness into at most this many groups, of at least this many each. Small groups are noisy.
    most_groups, blocks_a_group = 16, 60
    # One block in this many is taken as flat, and at least this many. Taking more lets texture pass for noise.
    one_flat_in, fewest_flat = 12, 4
    for group in np.array_split(np.argsort(level), min(most_groups, max(1, len(level) // blocks_a_group))):
        flat = group[np.argsort(texture[group])[: max(fewest_flat, len(group) // one_flat_in)]]
        points.append((level[flat].mean(), np.median(energy[flat]) * bias + 1e-14))
    signal, variance = np.array(points).T
    return signal, variance


def _across_sites(
    raw: np.ndarray, period: tuple[int, int], white: float, cut: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """As `block_noise`, for windows of the whole mosaic; None if there are too few.

    Colours are correlated and lenses blur, so some combinations of a window's pixels hardly respond to the scene.
    They are the weakest principal components (Pyatykh et al. 2013). Each half of the frame is measured with the
    other half's components, since components fitted to the same noise would underestimate it.
    """
    if min(raw.shape) < 4 * _WINDOW:
        return None
    views = np.lib.stride_tricks.sliding_window_view(raw, (_WINDOW, _WINDOW))
    step = max(1, round(math.sqrt(raw.size / math.prod(period) / _MOST_BLOCKS)))
    windows = views[:: step * period[0], :: step * period[1]].reshape(-1, _WINDOW**2).astype(float)
    windows = windows[(windows.max(1) < _CLIPPED * white) & (windows.min(1) > (-np.inf if cut is None else cut))]
    # Leaving out windows that are clipped at black biases the noise low, so at least half of all windows must remain.
    if len(windows) < max(
        _FEWEST_WINDOWS, (cut is not None) * views.shape[0] * views.shape[1] / (2 * step**2 * math.prod(period))
    ):
        return None
    halves, parts = np.array_split(windows, 2), []
    for fitted, measured in (halves, halves[::-1]):
        level = np.abs(fitted.mean(1, keepdims=True))
        scaled = fitted / np.sqrt(level + 0.1 * level.mean() + 1e-12)
        components = np.linalg.eigh(scaled.T @ scaled)[1]
        energy = (measured @ components) ** 2
        # Each pixel adds its own shot noise, by the square of its weight.
        signal = measured @ (components[:, :_QUIET] ** 2).mean(1)
        parts.append((signal, energy[:, _QUIET:-_LOUD].mean(1), energy[:, :_QUIET].mean(1)))
    level, texture, noise = (np.concatenate(values) for values in zip(*parts, strict=True))
    return level, texture, noise


def is_cut(raw: np.ndarray) -> bool:
    """Whether values pile up at the frame's minimum, as they do if noise below black was clipped."""
    # If more than this share of pixels is at the minimum, the frame is clipped there.
    piled = 0.002
    return bool(piled < (raw == raw.min()).mean() < 1)


def cut_level(raw: np.ndarray) -> float:
    """Half a code above the lowest value: all below that was rounded to it."""
    return float(raw.min() + raw[raw > raw.min()].min()) / 2


def before_the_cut(mean: np.ndarray, variance: np.ndarray, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a Gaussian before it was clipped from below at `cut`, given those after."""
    z = np.linspace(-1.5, 5, 261)  # the Gaussian's mean, in sigmas above the cut
    kept, density = special.ndtr(z), np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    # The mean and the spread after the cut, in sigmas. Their ratio rises with z, so the ratio seen tells z.
    first = z * kept + density
    spread = np.sqrt((z * z + 1) * kept + z * density - first**2)
    seen = (mean - cut) / np.sqrt(variance)
    sigma = np.sqrt(variance) / np.interp(seen, first / spread, spread)
    return mean - sigma * np.interp(seen, first / spread, first - z), sigma**2


def fit_noise(signal: np.ndarray, variance: np.ndarray, lower: bool = False) -> tuple[float, float]:
    """(shot, read) by least relative error. With `lower`, points far above the line count for little."""
    design, weights = np.stack([signal, np.ones_like(signal)], 1).astype(float), 1 / variance
    # Rounds of reweighting, and the relative error past which a point loses weight. Smaller ignores more points.
    fit_rounds, outlier = 10, 0.1
    for _ in range(fit_rounds):
        line = optimize.nnls(design * weights[:, None], variance * weights)[0]
        fitted = design @ line + 1e-3 * variance
        excess = variance / fitted - 1
        weights = 1 / fitted / np.sqrt(1 + ((excess.clip(0) if lower else excess) / outlier) ** 2)
    return float(min(line[0], 1)), math.sqrt(min(line[1], 1))
