"""Non-parametric kernels on a grid of field positions, from a mosaicked frame of the target."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from camsim.errors import InputError
from camsim.model.camera import Camera
from solvers.linear.problem import SATURATED
from training.calibration.target import render_target


@dataclass(frozen=True)
class Cell:
    """The least-squares problem of one cell of the grid. k is the kernel's width, and f counts filters.

    A filter's kernel t has the squared error `energy - 2 moment . t + t . gram t`.

    Attributes:
        index: the cell's row and column.
        centre: (y, x) of the pixels that were used.
        gram: (f, k * k, k * k).
        moment: (f, k * k).
        energy: (f,).
        count: pixels used.
    """

    index: tuple[int, int]
    centre: tuple[float, float]
    gram: np.ndarray
    moment: np.ndarray
    energy: np.ndarray
    count: int

    def least_error(self) -> float:
        """The noise variance: the residual of the best kernels, per degree of freedom."""
        best = np.linalg.solve(self.gram + 1e-9 * np.eye(self.gram.shape[1]), self.moment[..., None])[..., 0]
        return max(float(self.energy.sum() - (best * self.moment).sum()) / (self.count - self.moment.size), 1e-12)


def gather(raw: np.ndarray, camera: Camera, homography: np.ndarray, grid: tuple[int, int], size: int) -> list[Cell]:
    """The cells in which enough of the target is seen, unclipped."""
    sharp, inside = render_target(homography, raw.shape)
    unclipped = raw < SATURATED * camera._saturation
    usable = cv2.erode((inside & unclipped).astype(np.uint8), np.ones((size, size)), borderValue=(0,)) > 0
    # Reversed, because a kernel is the image of a point.
    windows = sliding_window_view(np.pad(sharp, size // 2), (size, size))[..., ::-1, ::-1]
    names, cells = np.array(camera.tile), []
    # The most pixels used per filter and cell, nearest its middle first. More average out noise, but span more of the
    # field, and are slower.
    most_pixels = 6000
    # A cell needs this many pixels of each filter for every tap. Fewer keep more cells, with noisier kernels.
    pixels_per_tap = 1.5
    for row, column in np.ndindex(grid):
        top, left = row * len(raw) // grid[0], column * raw.shape[1] // grid[1]
        y, x = np.nonzero(usable[top : (row + 1) * len(raw) // grid[0], left : (column + 1) * raw.shape[1] // grid[1]])
        y, x, parts = y + top, x + left, []
        for name in camera.filters:
            chosen = np.flatnonzero(names[y % len(names), x % names.shape[1]] == name)
            if min(len(chosen), most_pixels) < pixels_per_tap * size**2:
                break
            distances = np.hypot(y[chosen] - y.mean(), x[chosen] - x.mean())
            chosen = chosen[np.argsort(distances)[:most_pixels]]
            design = windows[y[chosen], x[chosen]].reshape(len(chosen), -1).astype(float)
            values = raw[y[chosen], x[chosen]].astype(float)
            # The ink's level, flare and a gradient in the lighting are nuisance parameters, so they are projected out.
            v, u, middle = y[chosen] - y.mean(), x[chosen] - x.mean(), design.mean(1)
            nuisance = np.linalg.qr(np.column_stack([np.ones(len(chosen)), v, u, v * middle, u * middle]))[0]
            design, values = (a - nuisance @ (nuisance.T @ a) for a in (design, values))
            parts.append((design.T @ design, design.T @ values, values @ values, len(chosen)))
        else:
            gram, moment, energy, counts = (np.array(part) for part in zip(*parts, strict=True))
            centre = (float(y.mean()), float(x.mean()))
            cells.append(Cell((row, column), centre, gram, moment, energy, int(counts.sum())))
    if not cells:
        raise InputError(
            "no cell of the grid sees enough unclipped target; use a coarser --grid, a smaller --kernel, or less light"
        )
    return cells


def solve_kernels(cell: Cell, matrix: np.ndarray) -> np.ndarray:
    """(bands, k, k), each scaled by the target's contrast in that band. `matrix` is (filters, bands)."""
    size, bands = round(cell.moment.shape[1] ** 0.5), matrix.shape[1]
    # Each filter sees a known mix of the bands' kernels, so all are solved for in one system.
    gram = np.einsum("fb,fc,fij->bicj", matrix, matrix, cell.gram).reshape(bands * size**2, -1)
    moment, noise = (matrix.T @ cell.moment).ravel(), cell.least_error()
    taps = np.full((bands, size, size), np.abs(cell.moment).max() / cell.gram.max() / size)
    # Rounds of re-estimating the taps' prior, and its blur in taps. A wider blur lets more noise into the PSF's tails.
    prior_rounds, prior_sigma = 5, 0.6
    # Each tap's prior variance is re-estimated from its neighbourhood, which keeps noise out of the tails.
    for _ in range(prior_rounds):
        prior_variance = np.stack([cv2.GaussianBlur(plane.clip(0), (0, 0), prior_sigma) for plane in taps]) ** 2 + 1e-12
        taps = np.linalg.solve(gram + np.diag(noise / prior_variance.ravel()), moment).reshape(taps.shape)
    return taps.clip(1e-12)


def centroid(kernels: np.ndarray) -> np.ndarray:
    """The (y, x) centroid of all (..., k, k) kernels together, relative to the middle tap."""
    total = kernels.reshape(-1, *kernels.shape[-2:]).sum(0)
    offsets = np.arange(len(total)) - len(total) // 2
    return np.array([total.sum(1) @ offsets, total.sum(0) @ offsets]) / total.sum()
