"""Estimate the black level from a frame, as the level at which the filters' values converge in the shadows."""

import math
from dataclasses import dataclass

import numpy as np

# About how many cells are sampled, and the fewest that give an estimate.
_CELLS, _FEWEST_CELLS = 40_000, 200
# The shares of the darkest cells that are tried in turn. A larger one averages out more noise, but mixes more colours.
_SHARES = (0.05, 0.1, 0.2, 0.4)
# They are averaged in this many groups, by brightness.
_GROUPS = 8


@dataclass(frozen=True)
class Shadows:
    """Estimates from a frame's darkest parts, in the frame's units.

    Attributes:
        darkest: the level of the darkest filter there, without its noise. Black cannot be higher.
        black: the level at which all filters would read the same, if they clearly converge; else None.
        error: the standard error of that.
    """

    darkest: float
    black: float | None = None
    error: float = math.inf


def find_black(pixels: np.ndarray, period: tuple[int, int]) -> Shadows | None:
    """Estimate the black level; None if the frame is too small.

    Any light, flare and haze included, gives the filters different values, and the differences are proportional to it.
    So a line is fitted to those differences against the shadows' level, and black is where it reaches zero.
    """
    (rows, columns), sites = period, math.prod(period)
    side = 2 * max(1, min(round(math.sqrt(pixels.size / sites / _CELLS) / 2), 3))
    down, across = pixels.shape[0] // (side * rows), pixels.shape[1] // (side * columns)
    if down * across < _FEWEST_CELLS:
        return None
    step = max(1, round(math.sqrt(down * across / _CELLS)))
    tiles = pixels[: down * side * rows, : across * side * columns].reshape(down, side, rows, across, side, columns)
    tiles = tiles[::step, :, :, ::step].transpose(0, 3, 1, 4, 2, 5).reshape(-1, side, side, sites).astype(np.float32)
    # Rank each cell by half of its tiles and measure it by the rest, or the ranking would select for negative noise.
    ranking = np.add.outer(np.arange(side), np.arange(side)) % 2 == 0
    halves = [tiles[:, half].mean(1) for half in (ranking, ~ranking)]
    cells = np.concatenate(halves[::-1])[np.argsort(np.concatenate(halves).mean(1), kind="stable")].astype(float)
    fewest = cells[: max(50, len(cells) // 200)]
    darkest = float((fewest.mean(0) + fewest.std(0) / math.sqrt(len(fewest))).min())
    # Accept a share once the estimate's error is under this fraction of the range of levels that the share spans.
    certain = 0.25
    for share in _SHARES if sites > 1 else ():
        groups = np.array([part.mean(0) for part in np.array_split(cells[: int(share * len(cells))], _GROUPS)])
        levels = groups.mean(1)
        differences = groups - levels[:, None]
        apart = differences @ differences.mean(0)
        if not np.ptp(apart) > 0 or not np.ptp(levels) > 0:
            continue
        (slope, offset), covariance = np.polyfit(levels - levels.mean(), apart, 1, cov=True)
        if slope > 0:
            above_black = offset / slope
            error = math.sqrt(covariance[1, 1] + above_black**2 * covariance[0, 0]) / slope
            if error < certain * np.ptp(levels):
                return Shadows(darkest, min(float(levels.mean() - above_black), darkest), error)
    return Shadows(darkest)
