"""What one frame tells about its sensor: its noise."""

import math

import numpy as np
from scipy import fft, optimize, special

_BLOCK = 8
# With this share of pixels at its lowest value, a frame has had its noise cut off there.
_PILED = 0.002
# Blocks that reach this level may be clipped, which hides their noise.
_CLIPPED = 0.999
# About how many blocks of a plane are used, and the fewest that tell anything. More are steadier, and slower.
_MOST_BLOCKS, _FEWEST_BLOCKS = 20_000, 8
# DCT coefficients whose two indices add up to this or more are high frequencies.
_HIGH_ORDER = 8
# Blocks are sorted into at most this many brightnesses, of at least this many each. More groups are each noisier.
_MOST_GROUPS, _BLOCKS_A_GROUP = 16, 60
# One block in this many is taken as flat, and at least this many. Taking more lets texture pass for noise.
_ONE_FLAT_IN, _FEWEST_FLAT = 12, 4
# The mean of a block's high-frequency energy over its median, for Gaussian noise.
_MEAN_OVER_MEDIAN = 1.024
# Rounds of reweighting, and the relative error past which a point loses weight. Smaller ignores more points.
_FIT_ROUNDS, _OUTLIER = 10, 0.1


def block_noise(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each 8x8 block's mean, and its mean energy at low and at high frequencies."""
    rows, columns = (n // _BLOCK for n in plane.shape)
    blocks = plane[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK).swapaxes(1, 2)
    blocks = blocks.reshape(-1, _BLOCK, _BLOCK)[:: max(1, rows * columns // _MOST_BLOCKS)]
    blocks = blocks[blocks.max((1, 2), initial=0) < _CLIPPED]
    energy = fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2 if len(blocks) else blocks
    order = np.add.outer(np.arange(_BLOCK), np.arange(_BLOCK))
    return (
        blocks.mean((1, 2)),
        energy[:, (order > 0) & (order < _HIGH_ORDER)].mean(1),
        energy[:, order >= _HIGH_ORDER].mean(1),
    )


def estimate_noise(raw: np.ndarray, period: tuple[int, int]) -> tuple[float, float]:
    """(shot, read) of one (H, W) frame, with quantisation counted in `read`.

    At each brightness, the blocks with least low-frequency energy are taken as flat, and their high
    frequencies as noise (Ponomarenko et al. 2007). Choosing on other coefficients keeps that unbiased.
    """
    cut = cut_level(raw) if is_cut(raw) else None
    raw = raw if cut is None else np.maximum(raw, cut)
    parts = [block_noise(raw[y :: period[0], x :: period[1]]) for y in range(period[0]) for x in range(period[1])]
    level, low, high = (np.concatenate(values) for values in zip(*parts, strict=True))
    if len(level) < _FEWEST_BLOCKS:  # too small or too bright to tell
        return 0.0, float(np.median(np.abs(np.diff(raw[:: period[0]], axis=0)))) if len(raw) > period[0] else 0.0
    points = []
    for group in np.array_split(np.argsort(level), min(_MOST_GROUPS, max(1, len(level) // _BLOCKS_A_GROUP))):
        flat = group[np.argsort(low[group])[: max(_FEWEST_FLAT, len(group) // _ONE_FLAT_IN)]]
        points.append((level[flat].mean(), np.median(high[flat]) * _MEAN_OVER_MEDIAN + 1e-14))
    signal, variance = np.array(points).T
    if cut is not None:
        signal, variance = before_the_cut(signal, variance, cut)
    return fit_noise(signal.clip(0), variance, lower=True)


def is_cut(raw: np.ndarray) -> bool:
    """Whether values pile up at the frame's lowest, as they do where noise under black was thrown away."""
    return bool(_PILED < (raw == raw.min()).mean() < 1)


def cut_level(raw: np.ndarray) -> float:
    """Half a code above the lowest value: all below that was rounded to it."""
    return float(raw.min() + raw[raw > raw.min()].min()) / 2


def before_the_cut(mean: np.ndarray, variance: np.ndarray, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a Gaussian that has these once its values under `cut` are raised to it."""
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
    for _ in range(_FIT_ROUNDS):
        line = optimize.nnls(design * weights[:, None], variance * weights)[0]
        fitted = design @ line + 1e-3 * variance
        excess = variance / fitted - 1
        weights = 1 / fitted / np.sqrt(1 + ((excess.clip(0) if lower else excess) / _OUTLIER) ** 2)
    return float(min(line[0], 1)), math.sqrt(min(line[1], 1))
