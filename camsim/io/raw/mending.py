"""Prepare samples for the solver: convert their type, fill missing pixels, level black, and split off shading."""

import cv2
import numpy as np
import torch
from torch.nn import functional

from camsim.errors import InputError
from camsim.io.raw.storage import sample
from camsim.model.schema import CameraFile

# A hole is predicted from the pixels within this radius, by ridge regression over this many tiles to each side.
_WINDOW_RADIUS, _FIT_RADIUS, _RIDGE = 2, 5, 0.02


def plain_samples(samples: np.ndarray, name: object) -> np.ndarray:
    """uint8, uint16 or float32, with NaN where a marker stands for no data."""
    if samples.dtype.kind not in "uif":
        raise InputError(f"{name}: holds {samples.dtype} values; save integers or floats")
    if samples.dtype in (np.uint8, np.uint16):
        return samples
    if samples.dtype.kind != "f" and samples.min() >= 0 and samples.max() <= 65535:
        return samples.astype(np.uint16)
    # Markers for "no data" lie far outside any scale that a sensor's values could be on.
    absurd = 1e12
    marked = ~(np.abs(samples, dtype=np.float64) < absurd)
    if samples.dtype.kind != "f":
        marked |= (samples == np.iinfo(samples.dtype).max) & (samples > 65535)
    return np.where(marked, np.nan, samples).astype(np.float32)


def _missing_floor(pixels: np.ndarray, white: float) -> float:
    """The value under which pixels count as missing, such as -9999. Noise goes below zero too, but not so far."""
    seen = sample(pixels)
    # Floats are taken as scaled from 0 to 1 if this quantile of them is at most `overshoot`.
    top_quantile, overshoot = 0.99, 1.2
    top = float(np.quantile(seen[np.isfinite(seen)], top_quantile)) if np.isfinite(seen).any() else 1.0
    # Data are missing under this value if so scaled, and otherwise under this share of white.
    # Limits nearer zero would take real noise for holes.
    floor_scaled, floor_of_white = -0.9, -0.1
    return floor_scaled if top <= overshoot else floor_of_white * max(white, top)


def mend_holes(pixels: np.ndarray, white: float, period: tuple[int, int], name: object) -> tuple[np.ndarray, list[str]]:
    """Fill each pixel that is NaN or far below zero from those around it."""
    if pixels.dtype.kind != "f" or not (holes := ~(pixels >= _missing_floor(pixels, white))).any():
        return pixels, []
    count = int(holes.sum())
    # More holes than this share of the frame form regions too large to interpolate.
    most_holes = 0.02
    if count > max(1, most_holes * pixels.size) or np.isnan(filled := _filled(pixels, holes, period)).any():
        raise InputError(f"{name}: {count} pixels hold no data, too many or too close to fill; crop or fill them first")
    return filled, ["pixels without data were filled from their neighbours"]


def mend_marked(pixels: np.ndarray, bad: np.ndarray, period: tuple[int, int]) -> tuple[np.ndarray, list[str]]:
    """Fill the pixels that a file marks as bad from those around them. The dtype is kept."""
    if not bad.any():
        return pixels, []
    filled = _filled(pixels, bad, period)
    unfilled = np.isnan(filled)
    mended = np.where(unfilled, pixels, filled if pixels.dtype.kind == "f" else filled.round()).astype(pixels.dtype)
    return mended, ["some areas that it marks as bad are too large to mend"] if unfilled.any() else []


def _filled(pixels: np.ndarray, holes: np.ndarray, period: tuple[int, int]) -> np.ndarray:
    """Floats, with NaN in any holes that lie too deep within a cluster."""
    pixels = np.where(holes, np.nan, pixels).astype(np.float32)
    # Each round fills one ring of a cluster of holes. More rounds fill larger clusters, but less reliably.
    fill_rounds = 8
    for _ in range(fill_rounds):  # from the edge of a cluster inwards, with the median of same-site neighbours
        y, x = np.nonzero(np.isnan(pixels))
        if not len(y):
            return _refined(pixels, holes, period)
        padded = np.pad(pixels, [(period[0],) * 2, (period[1],) * 2], constant_values=np.nan)
        around = np.sort([padded[y + v * period[0], x + u * period[1]] for v in range(3) for u in range(3)], 0)
        known, each = (~np.isnan(around)).sum(0), np.arange(len(y))  # NaN sorts last
        pixels[y, x] = (around[(known - 1) // 2, each] + around[known // 2, each]) / 2
    return pixels


def _refined(pixels: np.ndarray, holes: np.ndarray, period: tuple[int, int]) -> np.ndarray:
    """Predict each hole from its neighbours of all filters, by a regression on nearby valid pixels of the same site.

    A median of same-site pixels loses the detail that the pixels between show. The fit is local, so it follows edges.
    """
    low, radius = float(pixels.min()), _WINDOW_RADIUS
    steps = [np.arange(-_FIT_RADIUS, _FIT_RADIUS + 1) * n for n in period]
    top, left = (radius + int(step[-1]) for step in steps)
    # With more holes than this, the fit would take seconds, so the medians are kept.
    most_refined = 60_000
    if holes.sum() > most_refined or min(pixels.shape) <= max(top, left) + max(period):
        return pixels
    lines = [_padded_indices(n, p, pad) for n, p, pad in zip(pixels.shape, period, (top, left), strict=True)]
    # The square root makes shot noise independent of the level.
    values, width = np.sqrt(pixels - np.float32(low))[np.ix_(*lines)].ravel(), len(lines[1])
    valid = ~holes[np.ix_(*lines)].ravel()
    window = np.add.outer(np.arange(-radius, radius + 1) * width, np.arange(-radius, radius + 1)).ravel()
    same_site = np.add.outer(steps[0] * width, steps[1]).ravel()
    y, x = np.nonzero(holes)
    for part in np.array_split(np.arange(len(y)), 1 + len(y) // 2000):
        at = (y[part] + top) * width + x[part] + left
        others, known = at[:, None] + same_site, valid[at[:, None] + window]
        own, examples = values[at[:, None] + window], values[others[..., None] + window]
        # Examples count for more if their surroundings are like the hole's.
        distance = ((examples - own[:, None]) ** 2 * known[:, None]).mean(2)
        weights = valid[others] / (distance + np.median(distance, 1, keepdims=True) / 4 + 1e-12) + 1e-20
        weights = (weights / weights.sum(1, keepdims=True))[..., None]
        given, wanted = examples * known[:, None], values[others][..., None]
        means = [(each * weights).sum(1, keepdims=True) for each in (given, wanted)]
        given, wanted = (given - means[0]).astype(float), wanted - means[1]
        gram = (given * weights).mT @ given
        ridge = (_RIDGE * np.trace(gram, axis1=1, axis2=2) / len(window) + 1e-12)[:, None, None] * np.eye(len(window))
        taps = np.linalg.solve(gram + ridge, (given * weights).mT @ wanted)
        guess = (((own * known)[:, None] - means[0]) @ taps + means[1])[:, 0, 0]
        pixels[y[part], x[part]] = guess.clip(0, values[others].max(1)) ** 2 + low
    return pixels


def _padded_indices(length: int, period: int, padding: int) -> np.ndarray:
    """Indices of a padded frame's lines. Each added line repeats the nearest one at the same phase of the tile."""
    lines = np.arange(-padding, length + padding)
    return np.where(
        lines < 0, lines % period, np.where(lines < length, lines, length - period + (lines - length) % period)
    )


def level_black(pixels: np.ndarray, black: np.ndarray, white: float) -> np.ndarray:
    """Raise each pixel to the highest black level. Clipped pixels stay clipped."""
    if black.min() == black.max():
        return pixels
    return np.where(pixels >= white, pixels, pixels + (black.max() - black)).astype(np.float32)


def split_gains(pixels: np.ndarray, gains: np.ndarray, file: CameraFile) -> tuple[np.ndarray, list]:
    """Split a file's per-pixel gains into a coarse shading grid for the camera and a residual applied to the pixels.

    Shading is undone after the solve, which therefore sees the noise and the clipping as the sensor made them.
    """
    assert file.levels is not None
    sites, (height, width) = np.array(file.sites()), pixels.shape
    rows, columns = sites.shape
    cells = (
        gains[: height // rows * rows, : width // columns * columns]
        .reshape(height // rows, rows, -1, columns)
        .swapaxes(1, 2)
    )
    # Bands that leak into each other's filters cannot have separate shading.
    apart = not file.cfa.filters and not file.is_spectral() and all((sites == band).any() for band in file.bands)
    groups = [sites == band for band in file.bands] if apart else [np.ones_like(sites, bool)]
    grids, residual = [], gains.copy()
    # Rows and columns of the shading grid. A finer one follows the gains more closely, but lengthens the camera file.
    shading_grid = (17, 23)
    for group in groups:
        plane = cells[..., group].mean(-1)
        y, x = np.meshgrid(
            *(np.linspace(0, n - 1, k, dtype=np.float32) for n, k in zip(plane.shape, shading_grid, strict=True)),
            indexing="ij",
        )
        grids.append(
            (1 / cv2.remap(plane, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)).round(4).clip(1e-3)
        )
        # What the coarse grid will undo is taken out of the gains; the rest is applied to the pixels now.
        falloff = functional.interpolate(
            torch.from_numpy(grids[-1])[None, None], pixels.shape, mode="bicubic", align_corners=True
        )
        for top, side in np.argwhere(group):
            residual[top::rows, side::columns] *= falloff[0, 0, top::rows, side::columns].numpy()
    black, white = np.float32(file.levels.black), file.levels.white
    shading = np.round(np.array(grids * (len(file.bands) // len(grids)), float), 4).tolist()
    return np.where(pixels >= white, pixels, black + (pixels - black) * residual).astype(np.float32), shading
