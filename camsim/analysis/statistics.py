"""What one frame tells about its sensor: its noise."""

import math

import numpy as np
from scipy import fft, optimize

_BLOCK = 8


def block_noise(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each 8x8 block's mean, and its mean energy at low and at high frequencies."""
    rows, columns = (n // _BLOCK for n in plane.shape)
    blocks = plane[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK).swapaxes(1, 2)
    blocks = blocks.reshape(-1, _BLOCK, _BLOCK)[:: max(1, rows * columns // 20_000)]
    blocks = blocks[blocks.max((1, 2), initial=0) < 0.999]
    energy = fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2 if len(blocks) else blocks
    order = np.add.outer(np.arange(_BLOCK), np.arange(_BLOCK))
    return blocks.mean((1, 2)), energy[:, (order > 0) & (order < 8)].mean(1), energy[:, order >= 8].mean(1)


def estimate_noise(raw: np.ndarray, period: tuple[int, int]) -> tuple[float, float]:
    """(shot, read) of one (H, W) frame, with quantisation counted in `read`.

    At each brightness, the blocks with least low-frequency energy are taken as flat, and their high
    frequencies as noise (Ponomarenko et al. 2007). Choosing on other coefficients keeps that unbiased.
    """
    parts = [block_noise(raw[y :: period[0], x :: period[1]]) for y in range(period[0]) for x in range(period[1])]
    level, low, high = (np.concatenate(values) for values in zip(*parts, strict=True))
    if len(level) < 8:  # too small or too bright to tell
        return 0.0, float(np.median(np.abs(np.diff(raw[:: period[0]], axis=0)))) if len(raw) > period[0] else 0.0
    points = []
    for group in np.array_split(np.argsort(level), min(16, max(1, len(level) // 60))):
        flat = group[np.argsort(low[group])[: max(4, len(group) // 12)]]
        points.append((max(level[flat].mean(), 0), np.median(high[flat]) * 1.024 + 1e-14))
    signal, variance = np.array(points).T
    return fit_noise(signal, variance, lower=True)


def fit_noise(signal: np.ndarray, variance: np.ndarray, lower: bool = False) -> tuple[float, float]:
    """(shot, read) by least relative error. With `lower`, points far above the line count for little."""
    design, weights = np.stack([signal, np.ones_like(signal)], 1).astype(float), 1 / variance
    for _ in range(10):
        line = optimize.nnls(design * weights[:, None], variance * weights)[0]
        fitted = design @ line + 1e-3 * variance
        excess = variance / fitted - 1
        weights = 1 / fitted / np.sqrt(1 + ((excess.clip(0) if lower else excess) / 0.1) ** 2)
    return float(min(line[0], 1)), math.sqrt(min(line[1], 1))
