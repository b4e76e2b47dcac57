"""Tiles that hold a filter at several sensitivities, as high-dynamic-range sensors do."""

from typing import overload

import numpy as np
from torch import Tensor

from camsim.model.schema import CameraFile

# Two filters have the same colour if the cosine similarity of their responses is above this.
_SAME_COLOUR = 0.9995
# Sensitivities that differ by less than this ratio clip at about the same light level, and count as one.
_LEAST_STEP = 1.5


def filter_gains(file: CameraFile) -> list[float]:
    """How many times more sensitive each filter is than the weakest of its colour. All are 1 in an ordinary tile."""
    names = file.filter_names()
    spectral = file.curves is not None and file.is_spectral()
    rows = np.array([(file.curves.filters if spectral else file.responses())[name] for name in names])  # type: ignore[union-attr]
    sizes = np.linalg.norm(rows, axis=1)
    alike = rows @ rows.T > _SAME_COLOUR * np.outer(sizes, sizes)
    if (alike.sum(1) < 2).any():  # in a designed tile, some filters may match by chance, but not all
        return [1.0] * len(names)
    gains = [float(size / sizes[others].min()) for size, others in zip(sizes, alike, strict=True)]
    return gains if max(gains) >= _LEAST_STEP else [1.0] * len(names)


def site_gains(file: CameraFile) -> list[list[float]]:
    """`filter_gains`, for each site of the tile."""
    gains = dict(zip(file.filter_names(), filter_gains(file), strict=True))
    return [[gains[site] for site in row] for row in file.sites()]


def gain_steps(file: CameraFile) -> list[float]:
    """The distinct `filter_gains`, from the highest down to 1."""
    steps = [1.0]
    for gain in sorted(filter_gains(file)):
        if gain >= _LEAST_STEP * steps[-1]:
            steps.append(gain)
    return steps[::-1]


@overload
def is_above(gain: float, step: float) -> bool: ...
@overload
def is_above(gain: Tensor, step: float) -> Tensor: ...
@overload
def is_above(gain: np.ndarray, step: float) -> np.ndarray: ...
def is_above(gain: float | Tensor | np.ndarray, step: float) -> bool | Tensor | np.ndarray:
    """Whether `gain` belongs to a higher sensitivity step than `step`; elementwise for arrays."""
    return gain >= _LEAST_STEP * step
