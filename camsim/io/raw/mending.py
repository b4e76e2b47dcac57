"""Samples made fit for the solver: one type, one black level, no holes, and shading where the camera expects it."""

import cv2
import numpy as np
import torch
from torch.nn import functional

from camsim.errors import InputError
from camsim.io.raw.storage import sample
from camsim.model.schema import CameraFile

# More holes than this share are a region, which nothing around it can stand in for.
_MOST_HOLES = 0.02
# Markers for "no data" lie far outside any scale that a sensor's values could be on.
_ABSURD = 1e12
# Rows and columns of the shading that is kept. More follow the file's gains closer, and lengthen the camera file.
_SHADING_GRID = (17, 23)
# Floats whose quantile here is at most this value are on a scale from 0 to 1.
_TOP_QUANTILE, _OVERSHOOT = 0.99, 1.2
# Data are missing under this value on that scale, or under this share of white on another.
# Nearer zero, real noise is taken for holes.
_FLOOR_SCALED, _FLOOR_OF_WHITE = -0.9, -0.1
# Each round fills one ring of a cluster of holes. More accept larger clusters, whose filling is more of a guess.
_FILL_ROUNDS = 8


def plain_samples(samples: np.ndarray, name: object) -> np.ndarray:
    """uint8, uint16 or float32, with NaN where a marker stands for no data."""
    if samples.dtype.kind not in "uif":
        raise InputError(f"{name}: holds {samples.dtype} values; save integers or floats")
    if samples.dtype in (np.uint8, np.uint16):
        return samples
    if samples.dtype.kind != "f" and samples.min() >= 0 and samples.max() <= 65535:
        return samples.astype(np.uint16)
    marked = ~(np.abs(samples, dtype=np.float64) < _ABSURD)
    if samples.dtype.kind != "f":
        marked |= (samples == np.iinfo(samples.dtype).max) & (samples > 65535)
    return np.where(marked, np.nan, samples).astype(np.float32)


def missing_floor(pixels: np.ndarray, white: float) -> float:
    """Values under this mark missing data, as -9999 does. Noise takes real ones below zero, but not so far."""
    if pixels.dtype.kind != "f":
        return 0.0
    seen = sample(pixels)
    top = float(np.quantile(seen[np.isfinite(seen)], _TOP_QUANTILE)) if np.isfinite(seen).any() else 1.0
    return _FLOOR_SCALED if top <= _OVERSHOOT else _FLOOR_OF_WHITE * max(white, top)


def mend_holes(pixels: np.ndarray, floor: float, period: tuple[int, int], name: object) -> tuple[np.ndarray, list[str]]:
    """Give each pixel that is NaN or under `floor` the median of its site's neighbours."""
    if pixels.dtype.kind != "f" or not (holes := ~(pixels >= floor)).any():
        return pixels, []
    pixels, count = np.where(holes, np.nan, pixels).astype(np.float32), int(holes.sum())
    fillable = count <= max(1, _MOST_HOLES * pixels.size)
    for _ in range(_FILL_ROUNDS if fillable else 0):  # a cluster fills from its rim inwards
        y, x = np.nonzero(np.isnan(pixels))
        if not len(y):
            return pixels, ["pixels without data were filled from their neighbours"]
        padded = np.pad(pixels, [(period[0],) * 2, (period[1],) * 2], constant_values=np.nan)
        around = np.sort([padded[y + v * period[0], x + u * period[1]] for v in range(3) for u in range(3)], 0)
        known, each = (~np.isnan(around)).sum(0), np.arange(len(y))  # NaN sorts last
        pixels[y, x] = (around[(known - 1) // 2, each] + around[known // 2, each]) / 2
    raise InputError(f"{name}: {count} pixels hold no data, too many or too close to fill; crop or fill them first")


def level_black(pixels: np.ndarray, black: np.ndarray, white: float) -> np.ndarray:
    """Raise each pixel to the highest black level. Clipped pixels stay clipped."""
    if black.min() == black.max():
        return pixels
    return np.where(pixels >= white, pixels, pixels + (black.max() - black)).astype(np.float32)


def split_gains(pixels: np.ndarray, gains: np.ndarray, file: CameraFile) -> tuple[np.ndarray, list]:
    """A file's per-pixel gains as the camera's shading, and the pixels with what that leaves over.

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
    # Bands that leak into each other's filters cannot be shaded apart.
    apart = not file.cfa.filters and not file.is_spectral() and all((sites == band).any() for band in file.bands)
    groups = [sites == band for band in file.bands] if apart else [np.ones_like(sites, bool)]
    grids, left = [], gains.copy()
    for group in groups:
        plane = cells[..., group].mean(-1)
        y, x = np.meshgrid(
            *(np.linspace(0, n - 1, k, dtype=np.float32) for n, k in zip(plane.shape, _SHADING_GRID, strict=True)),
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
            left[top::rows, side::columns] *= falloff[0, 0, top::rows, side::columns].numpy()
    black, white = np.float32(file.levels.black), file.levels.white
    shading = np.round(np.array(grids * (len(file.bands) // len(grids)), float), 4).tolist()
    return np.where(pixels >= white, pixels, black + (pixels - black) * left).astype(np.float32), shading
