"""The figures of designs: tiles, curves, and cameras."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from camsim import spectral
from camsim.model import dyes
from camsim.model.camera import Camera, camera_tensor
from camsim.model.response import SpectralCrosstalk
from camsim.model.tiles import Tile
from camsim.rendering.figures import BAND_COLOURS, literal, panels
from training.design.curves import Light


def before_and_after(start: Camera, designed: Camera) -> Figure:
    """Both tiles; and for cameras that work by wavelength, both sets of curves."""
    by_wavelength = isinstance(designed.crosstalk, SpectralCrosstalk)
    figure, axes = panels(1, 3 if by_wavelength else 2, (4.6, 4))
    draw_camera(axes[0, :1], start, "start")
    draw_camera(axes[0, 1:], designed, "designed")
    if by_wavelength:
        axes[0, 2].plot(start.wavelengths, camera_tensor(start).T, ":", color="0.6", zorder=1)
        axes[0, 2].set_title("designed (solid) and start (dotted)")
    return figure


def draw_camera(axes: Sequence[Axes], camera: Camera, title: str) -> None:
    """Its tile; and on any second axes, its curves or its filters' weights."""
    stage, order = camera.crosstalk, camera.band_order() or slice(None)
    by_wavelength = isinstance(stage, SpectralCrosstalk)
    # Each is drawn as white light looks through it, and not as the sensor weighs the bands.
    passed = (
        stage.curves / torch.from_numpy(dyes.silicon(np.array(camera.wavelengths)).clip(0.05)).float() @ stage.bands.T
        if isinstance(stage, SpectralCrosstalk)
        else stage.matrix()
    )[:, order]
    draw_tile(axes[0], camera.mosaic.place(passed), title, camera.tile)
    inks = (0.75 * passed[:, :3] / passed[:, :3].max()).clamp(0, 1).tolist() if passed.shape[1] >= 3 else repeat(None)
    for plot in axes[1:]:
        places = camera.wavelengths if by_wavelength else [literal(band) for band in camera.bands]
        lines = [
            plot.plot(places, curve, color=ink)[0] for curve, ink in zip(camera_tensor(camera), inks, strict=False)
        ]
        plot.set(xlabel="nm" if by_wavelength else "band", ylabel="quantum efficiency" if by_wavelength else "response")
        plot.legend(lines, [literal(name) for name in camera.filters], fontsize=8, ncols=1 + len(lines) // 8)


def draw_tile(axes: Axes, weights: Tensor, title: str, names: Tile | None = None) -> None:
    """Each site in its filter's colour, labelled with its name or else its weights."""
    colours = (weights[..., :3] / weights[..., :3].max().clamp_min(1e-9)).clamp(0, 1)
    colours = colours if colours.shape[2] == 3 else colours.mean(2, keepdim=True).expand(-1, -1, 3)
    axes.imshow(colours.numpy())
    for y, x in np.ndindex(*weights.shape[:2]):
        label = literal(names[y][x]) if names else "\n".join(f"{value:.2f}" for value in weights[y, x])
        ink = "k" if colours[y, x, 1] > 0.5 else "w"
        axes.text(x, y, label, ha="center", va="center", fontsize=min(11, 34 / len(weights)), color=ink)
    axes.vlines(np.arange(weights.shape[1]) - 0.5, -0.5, len(weights) - 0.5, "0.5")
    axes.hlines(np.arange(len(weights)) - 0.5, -0.5, weights.shape[1] - 0.5, "0.5")
    axes.set(title=title, xticks=[], yticks=[])


def draw_curves(axes: Axes, light: Light, designed: Tensor, usual: Tensor) -> None:
    for name, curve in zip(light.names, usual, strict=True):
        axes.plot(light.wavelengths, curve, ":", color=BAND_COLOURS[name], label=name)
    for place, curve in enumerate(designed):
        colour = BAND_COLOURS[light.names[place]] if len(designed) == len(usual) else None
        axes.plot(light.wavelengths, curve, color=colour)
    axes.set(xlabel="nm", ylabel="transmission", title="designed (solid) and standard (dotted)")
    axes.legend()


def draw_matching(axes: Axes, light: Light, curves: Tensor) -> None:
    """Plot the XYZ that the camera reports for each wavelength, once fitted to a chart, beside the eye's.

    See Ma 2012, Eq. 5.11.
    """
    grid = light.wavelengths
    matching = spectral.chart_matrix(curves.numpy(), grid, light.power.numpy()) @ curves.numpy()
    for name, band, ours, eye in zip("XYZ", "RGB", matching, spectral.observer(grid), strict=True):
        axes.plot(grid, ours, color=BAND_COLOURS[band], label=name)
        axes.plot(grid, eye, ":", color=BAND_COLOURS[band])
    axes.set(xlabel="nm", title="matching functions (solid) and the eye's (dotted)")
    axes.legend()
