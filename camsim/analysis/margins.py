"""Find the status and optical-black lines around a picture."""

from typing import Any

import numpy as np

from camsim.io.raw.storage import sample

# The tests here need this many lines, or pixels in a line, to tell anything.
LEAST_SIDE = 48
# Every period up to 8 divides one of these, so rows that far apart have the same filters.
TILE_LAGS = (12, 10, 14, 16)

# The first lines past optical black: how many are checked, the share of each that must be lit, and how bright the
# first two must be relative to the next two.
_LINES_BEYOND, _LIT_SHARE, _SUDDEN = 6, 0.6, 0.6


def guess_margins(pixels: np.ndarray, known: dict[str, Any]) -> dict[str, Any]:
    """The picture's `size`, and the status and optical-black lines around it that are not `known`."""
    found: dict[str, int] = {}
    for before, after in (("rows_above", "rows_below"), ("columns_left", "columns_right")):
        for key, lines in ((before, pixels), (after, pixels[::-1])):
            found[key] = known[key] if key in known else _margin_lines(lines, key.startswith("rows"))
        pixels = pixels[found[before] : len(pixels) - found[after]].T
    return {"size": (pixels.shape[1], pixels.shape[0])} | {key: count for key, count in found.items() if count}


def _margin_lines(pixels: np.ndarray, with_status: bool) -> int:
    """How many leading lines are margin: status lines, then shielded ones. All lines before shielded ones count."""
    status = _status_lines(pixels) if with_status else 0
    # Status lines may have been missed, so other starts are tried too; those need more shielded lines as proof.
    starts = [status, *range(1, 9)] if with_status else [0]
    return next(
        (start + count for start in starts if (count := _black_lines(pixels[start:], 2 if start == status else 4))),
        status,
    )


def _status_lines(pixels: np.ndarray) -> int:
    """How many leading rows are unlike the rows a tile or two further in."""
    # Status lines are looked for in the first `most_status` rows, and compared with the rest of `status_context` rows.
    most_status, status_context = 12, 76
    part = pixels[:status_context].astype(np.float32)
    if len(part) < LEAST_SIDE:
        return 0
    change = min((np.abs(part[lag:] - part[:-lag]).mean(1) for lag in TILE_LAGS), key=np.median)
    # A status line differs this many times as much as this quantile of the picture's rows. Less would crop the picture.
    status_change, status_quantile = 3, 0.9
    usual = np.quantile(change[most_status:], status_quantile)
    odd = change[:most_status] > status_change * usual + (pixels.dtype.kind != "f")
    ranges = np.ptp(part[:most_status], axis=1)
    odd |= (ranges == 0) & (np.median(np.ptp(part[most_status:], axis=1)) > 0)
    # A row with under this share of the picture's range is taken as shielded.
    shielded_range = 0.25
    # Shielded rows differ from the picture too, but have a small range, and do not count as status lines.
    shielded = ranges < shielded_range * np.median(np.ptp(part[-24:], axis=1))
    return int((odd & ~(shielded & (ranges > 0))).argmin())


def _black_lines(pixels: np.ndarray, fewest: int) -> int:
    """How many leading rows hold nothing but noise, at the frame's lowest level, before a sudden step to light."""
    # The most status or optical-black lines that are looked for on one side.
    most_lines = 160
    lines = pixels[: min(most_lines, len(pixels) // 3)].astype(np.float32)
    if len(lines) < 8 or lines.shape[1] < LEAST_SIDE:
        return 0
    level = float(np.median(lines[:2]))
    # The noise of integer samples is raised by this many codes, since their median difference can be 0.
    rounding = 0.3
    # For Gaussian noise, 1.05 median differences of neighbours are one standard deviation.
    noise = 1.05 * float(np.median(np.abs(np.diff(lines[:2])))) + rounding * (pixels.dtype.kind != "f")
    # In eight stretches of each line, light shows as a mean above the first lines'.
    stretches = np.stack([part.mean(1) for part in np.array_split(lines, 8, 1)], 1) - level
    # In units of the noise: how far a shielded line's means may stray, and the most spread of its pixels.
    # Higher values also take dark parts of a scene for a shield.
    dark_mean, dark_spread = 1.5, 3
    lit = stretches > dark_mean * noise + 1e-12
    dark = (np.abs(stretches) <= dark_mean * noise + 1e-12).all(1) & (lines.std(1) < dark_spread * noise + 1e-12)
    count = int(dark.argmin())
    # A dark area of a scene ends unevenly and gradually. Optical black ends abruptly along most of the line.
    beyond = stretches[count : count + _LINES_BEYOND]
    sudden = (
        len(beyond) == _LINES_BEYOND
        and (lit[count : count + _LINES_BEYOND].mean(1) > _LIT_SHARE).all()
        and beyond[:2].mean() > _SUDDEN * beyond[2:4].mean()
    )
    # A shield lies at most this many times the noise above this quantile of the frame.
    above_darkest, darkest = 3, 0.01
    return (
        count
        if count >= fewest and sudden and level <= np.quantile(sample(pixels), darkest) + above_darkest * noise
        else 0
    )
