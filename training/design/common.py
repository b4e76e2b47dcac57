"""What the designs share: where scenes come from, and the keys of every recipe."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.patches import central_part
from camsim.io.scenes import read_scenes
from camsim.io.spectra.cubes import Cube, holds_photographs, read_cube
from camsim.io.spectra.curves import read_curves
from camsim.model.camera import Camera
from camsim.rendering.photographs import street_scenes
from camsim.spectral import synthetic_cubes
from camsim.text import Format, Table, added
from camsim.torch_tools import LazySequence
from solvers.evaluation.protocol import as_spectra, check_reach
from training.design.limits import Limits
from training.design.trials import Search
from training.fit.loop import descend as descend  # an earlier release's manual named it here
from training.learning.patches import hold_out, synthetic_scenes

# The side of the part of a photograph that is given spectra, and of a rendered one.
_SIDE, _RENDERED = 192, 128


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


def identity_of(recipe: DesignRecipe) -> str:
    return recipe.model_dump_json()


def evenly_spaced(count: int, most: int) -> list[int]:
    """Up to `most` of `range(count)`, from its first to its last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()
