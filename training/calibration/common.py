"""What the calibrations share: reading a frame's sites, reading and writing a camera's values, and fitting."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import ndimage, optimize
from torch import Tensor

from camsim.errors import InputError
from camsim.model.camera import Camera

#: The keys of `[optics]` that describe a lens's blur, and so give way to a new one.
LENS_KEYS = ("defocus", "max_defocus", "gaussian", "kernels", "kernel_grid", "lens", "distance", "defocus_rate")


def site_slices(period: tuple[int, int]) -> list[tuple[slice, slice]]:
    """For each site of the tile, the index of its pixels in a frame."""
    return [np.s_[y :: period[0], x :: period[1]] for y, x in np.ndindex(period)]


def filter_planes(raw: Tensor, camera: Camera) -> np.ndarray:
    """(filters, H / rows, W / columns): the mean of each filter's sites in each tile of one frame."""
    if raw.ndim != 4 or raw.shape[:2] != (1, 1):
        raise InputError(f"the frame is {tuple(raw.shape)}; pass one raw frame, (1, 1, H, W)")
    names, frame = np.array(camera.tile), raw[0, 0].detach().cpu().numpy()
    (rows, columns), (height, width) = names.shape, frame.shape
    cells = frame[: height - height % rows, : width - width % columns].reshape(height // rows, rows, -1, columns)
    planes = []
    for name in camera.filters:
        # Each filter's sites have their own offset from the tile's centre. Uncorrected, it gives false colour at edges.
        offset = (np.argwhere(names == name).mean(0) + 0.5) / names.shape - 0.5
        planes.append(ndimage.shift(cells.swapaxes(1, 2)[..., names == name].mean(-1), offset, order=1, mode="nearest"))
    return np.stack(planes)


def rgbi_indices(camera: Camera, purpose: str) -> tuple[list[int], list[int]]:
    """Where R, G, B and IR are among the camera's bands, and among its filters."""
    order = camera.band_order()
    if order is None or len(order) != 4 or set(camera.filters) != set(camera.bands):
        raise InputError(f"{purpose} needs the bands R, G, B and I, each with its own filter; check --camera")
    return order, [camera.filters.index(camera.bands[band]) for band in order]


def crosstalk_matrix(camera: Camera) -> np.ndarray:
    """The camera's (filters, bands) response, gain included."""
    return camera.crosstalk.matrix().detach().cpu().numpy()


def with_matrix(camera: Camera, matrix: list[list[float]], **tables: object) -> Camera:
    """The camera with this `crosstalk_matrix`."""
    rows = dict(zip(camera.filters, matrix, strict=True))
    # Drop the note's remark on crosstalk. The rest, such as a warning about the black level, still holds.
    note = re.sub(r"(; )?[Tt]he crosstalk is only illustrative[^;]*", "", camera.file.note or "").strip()
    # A fitted crosstalk holds only for the light that it was fitted in, so the stated light is removed.
    light = {"light": {"lux": None, "illuminant": None}} if camera.file.light else {}
    return camera.replace(**light, cfa={"filters": rows, "gain": None}, note=note or None, **tables)


def conditioning_note(matrix: np.ndarray) -> str:
    return f"separating the bands raises noise by up to {np.linalg.cond(matrix):.3g} times (the condition number)"


def rounded(values: object, digits: int = 5) -> Any:
    """A number, or an array as nested lists, to that many significant digits."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(np.asarray(values, float)).tolist()


def standard_errors(fit: optimize.OptimizeResult) -> np.ndarray:
    """Those of a least-squares fit's values, from its Jacobian."""
    return np.sqrt(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)) * np.mean(fit.fun**2))


def minimise(values: list[Tensor], loss: Callable[[], Tensor], steps: int, tolerance: float) -> None:
    """Change `values` in place by L-BFGS, for at most `steps`, or until a step changes less than `tolerance`."""
    optimizer = torch.optim.LBFGS(values, max_iter=steps, line_search_fn="strong_wolfe", tolerance_change=tolerance)

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    optimizer.step(closure)
