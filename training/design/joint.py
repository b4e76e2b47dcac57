"""Design layout, curves and defocus together, through a solver."""

from pathlib import Path
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from camsim.errors import InputError
from camsim.host import Progress
from camsim.model.camera import Camera
from camsim.model.response import SpectralCrosstalk
from camsim.rendering.figures import panels
from training.design import curves as spectra
from training.design.common import identity_of, search_of
from training.design.drawing import draw_curves, draw_tile
from training.design.loop import optimize, squared_errors
from training.design.scoring import mean_scores
from training.design.trials import Stage
from training.design.tuning import trainable
from training.design.variable import Design
from training.result import Result


class JointRecipe(spectra.SpectralRecipe):
    """A joint design, from a standard camera: `tile`, Gaussian curves (Ma 2012), and a lens nearly in focus.

    Attributes:
        factors: what is learned. With "layout", each site is its own mixture of the curves.
        repeat: the layout's period is the tile's times this.
        shuffle: how far the layout starts from the standard one, towards a random one. A standard tile is a
            local optimum, which descent alone does not leave.
        solver: "direct", "unrolled", or a weights file.
        train_solver: learn its weights too, and write them beside the camera.
        shot: and `read`, the noise where white just fills the standard camera. The light stays the same,
            so a design that passes more of it is less noisy.
        oversample: how much finer the scenes are than the sensor.
    """

    patch: Annotated[int, Field(ge=32, le=512)] = 40
    rate: Annotated[float, Field(gt=0)] = 0.03
    factors: list[Literal["layout", "curves", "defocus"]] = Field(default=["layout", "curves", "defocus"])
    repeat: Annotated[int, Field(ge=1, le=4)] = 1
    shuffle: Annotated[float, Field(ge=0, le=1)] = 0.0
    solver: str = "direct"
    train_solver: bool = False
    shot: Annotated[float, Field(ge=0, le=1)] = 1e-4
    read: Annotated[float, Field(ge=0, le=1)] = 1e-3
    oversample: Annotated[int, Field(ge=1, le=4)] = 2


@torch.no_grad()
def design_joint(
    recipe: JointRecipe,
    progress: Progress | None = None,
    *,
    device: torch.device | str = "cpu",
    checkpoint: str | Path | None = None,
) -> Result:
    """Minimise the error of restored sRGB values over the chosen factors."""
    if not recipe.factors and not recipe.train_solver:
        raise InputError("there is nothing to learn; name some `factors`, or set train_solver")
    if recipe.shuffle and "layout" not in recipe.factors:
        raise InputError('shuffle is for a layout that is learned; remove it, or add "layout" to `factors`')
    light = spectra.Light(recipe)
    cubes, unseen = recipe.data.cubes(light.wavelengths)
    usual, moments = light.curves(spectra.THESIS), spectra.band_moments(cubes)
    noise, optics = {"shot": recipe.shot, "read": recipe.read}, {"oversample": recipe.oversample}
    start = light.camera(usual, noise=noise, optics=optics)
    # Each site is its own mixture of the curves, unless the filters must be few or come from a catalogue.
    layout = "layout" if recipe.limits.distinct or recipe.limits.catalogue else "mixtures"
    learn = [layout if factor == "layout" else factor for factor in recipe.factors]
    tile = (len(light.tile) * recipe.repeat, len(light.tile[0]) * recipe.repeat) if layout in learn else None
    design, solver = light.design(start, learn, spectra.THESIS, tile=tile).to(device), trainable(recipe.solver, start)
    assert isinstance(design.start.crosstalk, SpectralCrosstalk)
    design.start.crosstalk.fit(moments)
    is_network = any(p.ndim == 4 for p in solver.parameters())
    # A network's weights need far smaller steps than a camera's few values: smaller by this factor.
    network_slowdown = 20
    step_size = recipe.rate / (network_slowdown if is_network else 1)
    search = search_of(recipe, patch=recipe.patch, solver_rate=step_size * recipe.train_solver)
    stage = Stage(design, (), solver.requires_grad_(False).to(device), (), search)
    scores: dict[str, dict[str, float]] = {"standard": _scores(stage, unseen, recipe.seed)}
    if recipe.shuffle:
        design.shuffle(recipe.shuffle, torch.Generator().manual_seed(recipe.seed))
    optimize(
        design, "restored", cubes, solver=solver, search=search, checkpoint=checkpoint, progress=progress,
        _identity=identity_of(recipe),
    )  # fmt: skip
    scores["designed"] = _scores(stage, unseen, recipe.seed)
    camera = _with_crosstalk(design.cpu(), light, recipe.repeat if tile is None else 1)
    scores["designed"] |= {
        f"radius {n}": r for n, r in zip(light.names, camera.file.optics.defocus or (), strict=False)
    }
    figure, axes = panels(1, 2, (5.2, 4))
    draw_tile(axes[0, 0], camera.linear_model().weights, "each site's response to " + ", ".join(light.names))
    draw_curves(axes[0, 1], light, design.palette(1.0) * design.silicon / light.per_photon, usual)
    note = f"scores are mean PSNRs of sRGB values on unseen scenes ({len(unseen)}), restored by {recipe.solver}"
    return Result(camera, scores | design.report(), figure, [note], solver.cpu() if recipe.train_solver else None)


def _with_crosstalk(design: Design, light: spectra.Light, repeat: int) -> Camera:
    """The design with its crosstalk written out, since that was fitted to these scenes, and its curves per watt."""
    finished, now = design.finished(), design()
    names = [site for row in finished.tile for site in row]
    weights, curves = (
        now.mosaic.place(values).flatten(0, 1) for values in (now.crosstalk.matrix(), light.per_watt(now))
    )
    tile = [list(row) * repeat for row in finished.tile] * repeat
    noise = {"shot": finished.noise.shot, "read": finished.noise.read}
    return light.written(names, weights, curves, {"tile": tile}, optics=finished.file.optics.plain(), noise=noise)


def _scores(stage: Stage, scenes: list[Tensor], seed: int) -> dict[str, float]:
    side = 256 * stage.design.start.optics.oversample
    trials = (stage.trials([seed, number], scene=scene[:, :side, :side])[0] for number, scene in enumerate(scenes))
    return mean_scores({"PSNR": -10 * squared_errors(trial).log10().mean()} for trial in trials)
