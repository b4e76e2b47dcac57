"""Raw frames as one low-resolution plane per filter: what calibrations measure colours on."""

import re

import numpy as np
from scipy import ndimage
from torch import Tensor

from camsim.errors import InputError
from camsim.model.camera import Camera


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


def with_matrix(camera: Camera, matrix: np.ndarray, **tables: object) -> Camera:
    """The camera with this (filters, bands) response, gain included."""
    rows = {name: [float(f"{value:.8g}") for value in row] for name, row in zip(camera.filters, matrix, strict=True)}
    # Drop the note's remark on crosstalk. The rest, such as a warning about the black level, still holds.
    note = re.sub(r"(; )?[Tt]he crosstalk is only illustrative[^;]*", "", camera.file.note or "").strip()
    # A fitted crosstalk holds only for the light that it was fitted in, so the stated light is removed.
    light = {"light": {"lux": None, "illuminant": None}} if camera.file.light else {}
    return camera.replace(**light, cfa={"filters": rows, "gain": None}, note=note or None, **tables)


def rounded(values: object, digits: int = 5) -> list:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(np.asarray(values, float)).tolist()
