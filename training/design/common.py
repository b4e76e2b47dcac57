"""What the designs share: where scenes come from, the keys of every recipe, scoring, and drawing a tile."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import repeat
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
import torch
from matplotlib.axes import Axes
from pydantic import Field
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.patches import central_part
from camsim.io.scenes import read_scenes
from camsim.io.spectra.cubes import Cube, holds_photographs, read_cube
from camsim.io.spectra.curves import read_curves
from camsim.model import dyes
from camsim.model.camera import Camera, camera_tensor
from camsim.model.response import SpectralCrosstalk
from camsim.model.tiles import Tile
from camsim.rendering.figures import literal
from camsim.rendering.photographs import street_scenes
from camsim.spectral import synthetic_cubes
from camsim.text import Format, Table, added
from camsim.torch_tools import LazySequence
from solvers.evaluation.protocol import as_spectra, check_reach
from training.design.limits import Limits
from training.design.loop import Search
from training.fit.loop import descend as descend  # an earlier release's manual named it here
from training.learning.patches import hold_out, synthetic_scenes

# The side of the part of a photograph that is given spectra, and of a rendered one.
_SIDE, _RENDERED = 192, 128

Scene = TypeVar("Scene")


class Scenes(Table):
    """Where a design's scenes come from.

    Attributes:
        folders: of pictures; or for spectral designs, the cubes themselves. With none, scenes are rendered.
        synthetic: how many to render.
        unseen: the share that is held out for the scores.
        reflectances: a curves file of spectra to paint rendered cubes with.
        span: first and last wavelength of cubes that do not state theirs.
    """

    folders: list[str] = Field(default_factory=list)
    synthetic: Annotated[int, Field(ge=2, le=1000)] = 16
    unseen: Annotated[float, Field(gt=0, lt=1)] = 0.25
    reflectances: str | None = None
    span: tuple[float, float] | None = None

    def pictures(self, bands: int) -> tuple[list[Tensor], list[Tensor]]:
        """sRGB-encoded scenes to design on, and others to score on."""
        if self.reflectances or self.span:
            raise InputError("data.reflectances and data.span are for spectral designs; remove them")
        return self._split(read_scenes(self.folders, bands) or synthetic_scenes(self.synthetic, bands, natural=True))

    def cubes(self, wavelengths: np.ndarray, camera: Camera | None = None) -> tuple[list[Tensor], list[Tensor]]:
        """Reflectances (wavelengths, H, W), likewise. They must reach as far as any `camera` sees."""
        library = None if self.reflectances is None else read_curves(self.reflectances)
        cubes = [self._cube(path, wavelengths, camera) for path in self.folders] or synthetic_cubes(
            self.synthetic, wavelengths, library
        )
        return self._split([torch.from_numpy(cube.at(wavelengths)) for cube in cubes])

    def _cube(self, path: str, wavelengths: np.ndarray, camera: Camera | None) -> Cube:
        cube = read_cube(Path(path), self.span)
        if camera is not None:
            try:
                check_reach(cube, camera)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
        elif cube.wavelengths[-1] < wavelengths[-1] - 50:
            raise InputError(
                f"{path}: stops at {cube.wavelengths[-1]:g} nm; use cubes that reach {wavelengths[-1]:g} nm"
            )
        return cube

    def _split(self, scenes: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        if len(scenes) > 1:
            return hold_out(scenes, self.unseen)
        # Opposite quarters, so that both sets hold some sky and some ground.
        first, second, third, fourth = (quarter for half in scenes[0].chunk(2, 1) for quarter in half.chunk(2, 2))
        return [first, fourth], [second, third]


class AsSpectra(LazySequence[Tensor]):
    """Pictures or cubes, each given the camera's wavelengths when it is read. All at once they would take gigabytes."""

    def __init__(self, scenes: Sequence[Tensor | Cube], camera: Camera) -> None:
        self._pictures = [each if isinstance(each, Cube) else central_part(each, _SIDE).clone() for each in scenes]
        self._camera = camera

    def __len__(self) -> int:
        return len(self._pictures)

    def item(self, index: int) -> Tensor:
        return as_spectra(self._pictures[index], self._camera, _SIDE, index)


def spectral_scenes(data: Scenes, camera: Camera) -> tuple[Sequence[Tensor], Sequence[Tensor], list[str]]:
    """Reflectances to design on, others to score on, and notes. Photographs are given spectra."""
    photographs = all(holds_photographs(Path(folder)) for folder in data.folders)
    if not photographs or (data.reflectances and not data.folders):
        return *data.cubes(np.array(camera.wavelengths), camera), []
    if data.reflectances:
        raise InputError("data.reflectances is not for photographs; remove it")
    pictures = read_scenes(data.folders, 4 if len(camera.band_order() or ()) == 4 else 3)
    seen, unseen = data._split(pictures or street_scenes(data.synthetic, _RENDERED, seed=1))
    note = "the pictures were given spectra that vary as those of real surfaces do; check curves on real cubes too"
    return AsSpectra(seen, camera), AsSpectra(unseen, camera), [note]


class DesignRecipe(Table):
    """The keys of every design recipe. `rate` is Adam's, and falls to zero over the `steps`."""

    format: Format = 1
    seed: Annotated[int, Field(ge=0)] = 0
    steps: Annotated[int, Field(ge=1)] = 200
    rate: Annotated[float, Field(gt=0)] = 0.05
    data: Scenes = Scenes()
    limits: Limits = added(Limits())


def search_of(recipe: DesignRecipe, **keys: Any) -> Search:
    return Search(steps=recipe.steps, rate=recipe.rate, seed=recipe.seed, **keys)


def limits_of(recipe: DesignRecipe, **implied: Any) -> Limits:
    """`limits`, with what the recipe's other keys imply of them."""
    implied = {key: value for key, value in implied.items() if value}
    for key in implied.keys() & recipe.limits.model_fields_set:
        if getattr(recipe.limits, key) != implied[key]:
            raise InputError(f"limits.{key} is set by the recipe's other keys; remove it, or change those")
    return Limits.check(recipe.limits.plain() | implied, "limits")


def mean_scores(scenes: Iterable[Scene], score: Callable[[int, Scene], Mapping[str, Any]]) -> dict[str, float]:
    """The mean of each figure that `score` gives for a scene and its number."""
    rows = [score(*numbered) for numbered in enumerate(scenes)]
    return {key: float(np.mean([float(row[key]) for row in rows])) for key in rows[0]}


def identity_of(recipe: DesignRecipe) -> str:
    return recipe.model_dump_json()


def site_table(weights: Tensor, gain: float) -> dict[str, Any]:
    """The `[cfa]` table of (rows, columns, bands) weights, with a filter for each site."""
    names = np.array([f"f{i}" for i in range(weights[..., 0].numel())])
    rows = [[round(value, 4) + 0.0 for value in row] for row in weights.flatten(0, 1).tolist()]
    return {
        "tile": names.reshape(weights.shape[:2]).tolist(),
        "gain": gain,
        "filters": dict(zip(names.tolist(), rows, strict=True)),
    }


def draw_camera(axes: Sequence[Axes], camera: Camera, title: str) -> None:
    """Its tile; and on any second axes, its curves or its filters' weights."""
    stage, order = camera.crosstalk, camera.band_order() or slice(None)
    spectral = isinstance(stage, SpectralCrosstalk)
    # Each is drawn as white light looks through it, and not as the sensor weighs the bands.
    passed = (
        stage.curves / torch.from_numpy(dyes.silicon(np.array(camera.wavelengths)).clip(0.05)).float() @ stage.bands.T
        if isinstance(stage, SpectralCrosstalk)
        else stage.matrix()
    )[:, order]
    draw_tile(axes[0], camera.mosaic.place(passed), title, camera.tile)
    inks = (0.75 * passed[:, :3] / passed[:, :3].max()).clamp(0, 1).tolist() if passed.shape[1] >= 3 else repeat(None)
    for plot in axes[1:]:
        places = camera.wavelengths if spectral else [literal(band) for band in camera.bands]
        lines = [
            plot.plot(places, curve, color=ink)[0] for curve, ink in zip(camera_tensor(camera), inks, strict=False)
        ]
        plot.set(xlabel="nm" if spectral else "band", ylabel="quantum efficiency" if spectral else "response")
        plot.legend(lines, [literal(name) for name in camera.filters], fontsize=8, ncols=1 + len(lines) // 8)


def draw_tile(axes: Axes, weights: Tensor, title: str, names: Tile | None = None) -> None:
    """Each site in its filter's colour, labelled with its name or else its weights."""
    colours = (weights[..., :3] / weights[..., :3].max().clamp_min(1e-9)).clamp(0, 1)
    colours = colours if colours.shape[2] == 3 else colours.mean(2, keepdim=True).expand(-1, -1, 3)
    axes.imshow(colours.numpy())
    for y, x in np.ndindex(*weights.shape[:2]):
        label = literal(names[y][x]) if names else "\n".join(f"{value:.2f}" for value in weights[y, x])
        axes.text(
            x,
            y,
            label,
            ha="center",
            va="center",
            fontsize=min(11, 34 / len(weights)),
            color="k" if colours[y, x, 1] > 0.5 else "w",
        )
    axes.vlines(np.arange(weights.shape[1]) - 0.5, -0.5, len(weights) - 0.5, "0.5")
    axes.hlines(np.arange(len(weights)) - 0.5, -0.5, weights.shape[1] - 0.5, "0.5")
    axes.set(title=title, xticks=[], yticks=[])
