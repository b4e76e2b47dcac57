"""Figures. They are made without pyplot, so they need no display and leave no global state."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from camsim.atomic import atomic

BAND_COLOURS = {"R": "tab:red", "G": "tab:green", "B": "tab:blue", "I": "0.25"}


def panels(rows: int, columns: int, size: tuple[float, float] = (4.2, 3.4), **options: Any) -> tuple[Figure, Any]:
    """A figure, and its (rows, columns) array of axes, each `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained", dpi=100)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def literal(text: object) -> str:
    """Escape text so that matplotlib does not parse it as mathtext."""
    return str(text).replace("$", r"\$")


def show(axes: Axes, picture: Tensor | np.ndarray, title: str = "", **options: Any) -> None:
    """Draw (1 or 3, H, W) values from 0 to 1."""
    pixels = np.moveaxis(picture.detach().cpu().numpy() if isinstance(picture, Tensor) else picture, 0, -1).clip(0, 1)
    axes.imshow(
        pixels if pixels.shape[2] == 3 else pixels[..., 0],
        **({"cmap": "gray", "vmin": 0, "vmax": 1} | options),  # type: ignore[arg-type]
    )
    axes.set(xticks=[], yticks=[])
    axes.set_title(literal(title), fontsize=10)


def save_figure(figure: Figure, path: str | Path) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary)


def comparison(columns: Mapping[str, Mapping[str, Tensor]], windows: Sequence[tuple[str, int, int, int]]) -> Figure:
    """Methods side by side: the whole of each picture, then close-ups.

    Args:
        columns: by title, the pictures (C, H, W) by name.
        windows: each close-up's picture name, top, left and side.
    """
    first = next(iter(columns.values()))
    height, width = first[""].shape[1:]
    ratios = [height / width] * len(first) + [1] * len(windows)
    figure, axes = panels(len(ratios), len(columns), (2.7, 2.7 * sum(ratios) / len(ratios) + 0.1), height_ratios=ratios)
    for column, (title, pictures) in enumerate(columns.items()):
        for row, (name, picture) in enumerate(pictures.items()):
            show(axes[row, column], picture, "" if row else title)
            axes[row, 0].set_ylabel(name.upper() or "colour")
        for row, (name, top, left, side) in enumerate(windows, len(first)):
            show(axes[row, column], pictures[name][:, top : top + side, left : left + side], interpolation="nearest")
            if column == 0:
                box = Rectangle((left, top), side, side, fill=False, edgecolor="yellow", linewidth=0.8)
                axes[list(first).index(name), 0].add_patch(box)
    return figure
