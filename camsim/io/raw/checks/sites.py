"""Measure a frame's tile from its data: the period, and which sites share a filter."""

import math
from functools import cache
from itertools import product

import numpy as np
from scipy import fft

from camsim.model.tiles import Tile, shifted

#: The longest period that is looked for.
LONGEST = 8
# Cells in which sites are compared: how many down and across, and about how wide.
_CELLS, _CELL_SIDE = (5, 7), 48
# A spectral peak counts as the tile's if its power is this many times the scene's around it, and its amplitude is
# at least these shares of the strongest peak's and of the mean level.
_PROMINENCE, _OF_STRONGEST, _OF_MEAN = 10.0, 0.04, 0.002


def site_means(raw: np.ndarray, period: tuple[int, int]) -> np.ndarray:
    """(..., H, W) -> (..., *period): each site's mean. A smooth window keeps gradients from biasing them."""
    down, across = (_phase_weights(length, size) for length, size in zip(raw.shape[-2:], period, strict=True))
    return down @ raw.astype(np.float32, copy=False) @ across.T


@cache
def _phase_weights(length: int, period: int) -> np.ndarray:
    """(period, length): weights that average each phase of the period, under a Hann window."""
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    weights = (np.arange(length) % period == np.arange(period)[:, None]) * window
    return (weights / np.maximum(weights.sum(1, keepdims=True), 1e-12)).astype(np.float32)


def phases(tile: Tile) -> list[Tile]:
    """Every distinct shift of the tile, as a crop can produce."""
    return list(dict.fromkeys(shifted(tile, y, x) for y in range(len(tile)) for x in range(len(tile[0]))))


def common_period(*tiles: Tile) -> tuple[int, int]:
    """A period in which to compare these tiles. It is a multiple of 4, so that the usual sensors' tiles show in it."""
    return math.lcm(4, *(len(tile) for tile in tiles)), math.lcm(4, *(len(tile[0]) for tile in tiles))


class Sites:
    """The mean of each site of a period, in cells all over a frame, and its variance from noise and scene detail.

    The variance is measured, not modelled. Pixels one period apart share a filter under any tile of this period, so
    the four copies of a site within a doubled period differ only by chance.

    Attributes:
        means: (cells, *period).
        variance: (cells,), of one such mean.
    """

    def __init__(
        self, pixels: np.ndarray, period: tuple[int, int], cells: tuple[int, int] = _CELLS, black: float = 0
    ) -> None:
        starts, sides = [], []
        for length, step, most in zip(pixels.shape, (2 * period[0], 2 * period[1]), cells, strict=True):
            sides.append(step * min(max(3, round(_CELL_SIDE / step)), length // step))
            count = min(most, max(1, 2 * length // sides[-1] - 1))
            # Cells overlap by half at most, and start in phase with the tile. A single cell is centred.
            last = length - sides[-1]
            places = np.array([last / 2]) if count == 1 else np.linspace(0, last, count)
            starts.append(places.astype(int) // step * step)
        blocks = np.array([pixels[y : y + sides[0], x : x + sides[1]] for y in starts[0] for x in starts[1]])
        # A doubled period holds each site four times: (cells, 2, rows, 2, columns).
        groups = (
            site_means(blocks, (2 * period[0], 2 * period[1])).reshape(-1, 2, period[0], 2, period[1]).astype(float)
        )
        self.period, self.means = period, groups.mean((1, 3)) - black
        self.variance = groups.var((1, 3), ddof=1).mean((1, 2)) / 4
        # Row noise is the same in all cells of a row, so pooling them does not average it away.
        rows = (groups[:, 0] - groups[:, 1]).mean((2, 3)).reshape(len(starts[0]), len(starts[1]), -1)
        shared = (rows * np.roll(rows, len(starts[1]) // 2, 1)).mean((0, 2)).min() / 4
        self._row_variance = max(shared, 0) / len(starts[0]) if len(starts[1]) > 2 else 0.0

    @staticmethod
    def possible(pixels: np.ndarray, period: tuple[int, int]) -> bool:
        """Whether the frame holds a cell of the least size, three doubled periods each way."""
        return all(length >= 6 * step for length, step in zip(pixels.shape, period, strict=True))

    def names(self, tile: Tile) -> np.ndarray:
        """(*period): each site's filter under this tile."""
        return np.tile(np.array(tile), (self.period[0] // len(tile), self.period[1] // len(tile[0])))

    def _deviations(self, tile: Tile) -> tuple[np.ndarray, int]:
        """(cells, sites): each site's departure from its filter's mean; and how many of those are independent."""
        names = self.names(tile).ravel()
        same, means = names[:, None] == names, self.means.reshape(len(self.means), -1)
        return means - means @ (same / same.sum(0)), len(names) - len(set(names))

    def misfit(self, tile: Tile) -> float:
        """The variance between sites of one filter over what chance would give: about 1 or less if `tile` is right."""
        deviations, freedom = self._deviations(tile)
        if not freedom:
            return 1.0
        # On real sensors, sites of one filter differ a little: by these shares of the tile's contrast and of its level.
        of_contrast, of_level = 0.02, 0.002
        real = (of_contrast * self.means.std((1, 2))) ** 2 + (of_level * self.means.mean((1, 2))) ** 2 + 1e-20
        local = np.median((deviations**2).sum(1) / freedom / (self.variance + real))
        # In a dim frame the deviations are lost in each cell's noise, but show when all cells are pooled.
        weights = 1 / (self.variance + real)
        weights /= weights.sum()
        pooled = ((weights @ deviations) ** 2).sum() / (
            weights**2 @ self.variance + weights @ real + 2 * self._row_variance
        )
        # The allowance for chance: this many standard deviations, plus a constant. A larger one misses subtler errors.
        chance_sigmas, chance_slack = 3, 4
        # Under the right tile, `pooled` is chi-squared, so its excess over `freedom` is measured in units of that.
        return float(max(local, 1 + (pooled - freedom) / (chance_sigmas * math.sqrt(2 * freedom) + chance_slack)))

    def unexplained(self, tile: Tile) -> float:
        """The differences within filters, as a share of all differences between sites."""
        # Under a tile of one filter, every difference between sites is a deviation.
        total = (self._deviations((("",),))[0] ** 2).sum()
        return math.sqrt((self._deviations(tile)[0] ** 2).sum() / max(total, 1e-30))


def find_period(pixels: np.ndarray) -> tuple[int, int] | None:
    """The shortest period that accounts for every regular pattern; None if none up to `LONGEST` does.

    A tile of period p puts sharp peaks at multiples of 1 / p in the spectrum, where a scene has none.
    """
    # The side of the central crop whose spectrum is searched. Larger gives sharper peaks, and takes longer.
    crop = 1024
    top, left = (max(0, (n - crop) // 2) for n in pixels.shape)
    part = pixels[top : top + crop, left : left + crop].astype(np.float32)
    window = np.outer(*(np.hanning(n + 2)[1:-1] for n in part.shape))
    level = float(np.average(part, weights=window))
    power = np.abs(fft.fft2((part - level) * window) / window.sum()) ** 2
    # Longer periods are searched too, so that they are not mistaken for none.
    fractions = sorted(
        {(k // math.gcd(k, p), p // math.gcd(k, p)) for p in range(1, 2 * LONGEST + 1) for k in range(p)}
    )
    # Frequencies are (numerator, denominator). The spectrum is symmetric, so half of the horizontal ones are enough.
    peaks = {
        (down, across): amplitude
        for down in fractions
        for across in fractions
        if (down[0] or across[0])
        and 2 * across[0] <= across[1]
        and math.lcm(down[1], across[1]) <= (2 * LONGEST if max(down[1], across[1]) > LONGEST else LONGEST**2)
        if (amplitude := _peak(power, down[0] / down[1], across[0] / across[1]))
    }
    least = max(_OF_STRONGEST * max(peaks.values(), default=0), _OF_MEAN * abs(level))
    strong = [key for key, amplitude in peaks.items() if amplitude >= least]
    # A period explains a peak within this many bins of one of its harmonics. A wider limit accepts too short a period.
    bins_off = 2.5
    for rows, columns in sorted(product(range(1, LONGEST + 1), repeat=2), key=math.prod):
        # In a small frame, one peak is within a bin or two of several fractions.
        if all(
            abs(k / p * n - round(k / p * n)) / n * length <= bins_off
            for key in strong
            for (k, p), n, length in zip(key, (rows, columns), part.shape, strict=True)
        ):
            return rows, columns
    return None


def _peak(power: np.ndarray, down: float, across: float) -> float:
    """The amplitude at a frequency if it stands out, else 0. Edges make ridges, so it must do so along both axes."""
    # Of 19 bins each way, the middle 3 are the peak, and the outer 6 on each side are the scene.
    y, x = ((np.arange(-9, 10) + round(f * n)) % n for f, n in zip((down, across), power.shape, strict=True))
    around, core, flanks = power[np.ix_(y, x)], slice(8, 11), np.r_[0:6, 13:19]
    scene = max(around[core][:, flanks].mean(), around[flanks][:, core].mean())
    return math.sqrt(around[core, core].sum()) if around[core, core].mean() > _PROMINENCE * scene else 0.0
