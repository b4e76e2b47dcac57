"""`design_camera`: the design loop from a recipe, for any camera."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from camsim.errors import InputError
from camsim.model.camera import Camera, camera_tensor
from camsim.model.response import SpectralCrosstalk
from camsim.model.sheet import LightTable
from camsim.model.values import Share
from camsim.progress import Progress
from camsim.rendering.figures import BAND_COLOURS, literal, panels
from solvers.catalogue import weights_name
from solvers.comparison.bench import white_clips
from solvers.core.solver import Solver
from solvers.models import load_weights
from solvers.restoration import best_method
from training.design.common import DesignRecipe, draw_tile, identity_of, search_of, spectral_scenes
from training.design.loop import Search, Stage, optimize
from training.design.trials import Trial, bench_of, squared_errors
from training.design.variable import Design, source_camera
from training.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The side of the part of an unseen scene that is scored.
_SCORED = 256
# Draws of the noise over which the targets' figures are averaged. One alone can turn a comparison round.
_DRAWS = 4
# A smaller gain in PSNR, in dB, is not worth a new tile.
_LEAST_GAIN = 0.2


class CameraRecipe(DesignRecipe):
    """A design of any camera. See `Design` for `learn`, `tile` and `form`, and `optimize` and `Search` for the rest.

    Attributes:
        camera: the start: a camera file or preset.
        shuffle: how far the tile starts from the camera's, towards a random one.
        solver: a method or a weights file.
    """

    rate: Annotated[float, Field(gt=0)] = 0.03
    camera: str = "sheet-bayer"
    learn: list[Literal["layout", "mixtures", "filters", "curves", "defocus", "f_number"]] = Field(default=["layout"])
    tile: tuple[int, int] | None = None
    form: Literal["free", "gaussian", "smooth"] = "free"
    shuffle: Share = 0.0
    loss: dict[str, Annotated[float, Field(gt=0)]] = Field(default={"restored": 1.0})
    lights: list[LightTable] = Field(default_factory=list)
    solver: str = "direct"
    solver_rate: Annotated[float, Field(ge=0)] = 0.0
    batch: Annotated[int, Field(ge=1, le=1024)] = 4
    patch: Annotated[int, Field(ge=16, le=1024)] = 48
    encoded: bool = False


@torch.no_grad()
def design_camera(
    recipe: CameraRecipe,
    progress: Progress | None = None,
    *,
    device: torch.device | str = "cpu",
    checkpoint: str | Path | None = None,
) -> Result:
    """Run a recipe, and score the start and the design on unseen scenes and on the targets of `solvers.compare`."""
    stated = Camera.load(recipe.camera)
    design = Design(stated, recipe.learn, recipe.limits, tile=recipe.tile, form=recipe.form).to(device)
    start = source_camera(design).replace()
    if recipe.shuffle:
        if not design.learn & {"layout", "mixtures", "filters"}:
            raise InputError("shuffle is for a tile that is learned; remove it, or learn the layout or the filters")
        design.shuffle(recipe.shuffle, torch.Generator().manual_seed(recipe.seed))
    spectral, lights = isinstance(start.crosstalk, SpectralCrosstalk), [light.plain() for light in recipe.lights]
    scenes, unseen, of_scenes = (
        spectral_scenes(recipe.data, start) if spectral else (*recipe.data.pictures(len(start.bands)), [])
    )
    search = search_of(
        recipe, batch=recipe.batch, patch=recipe.patch, encoded=recipe.encoded, solver_rate=recipe.solver_rate
    )
    solver = trainable(recipe.solver, start) if recipe.solver_rate else recipe.solver
    optimize(
        design, recipe.loss, scenes, solver=solver, lights=lights, search=search, checkpoint=checkpoint,
        progress=progress, _identity=identity_of(recipe),
    )  # fmt: skip
    designed, scores = design.finished(), dict[str, dict[str, Any]]()
    for name, camera, method in (("start", start, recipe.solver), ("designed", designed, solver)):
        rows = _scores(Stage(Design(camera.to(device), ()), (), method, lights, search), unseen, search)
        labels = [f"{name}, {light['lux']:g} lux {light.get('illuminant', '')!s:.12}".strip() for light in lights]
        scores |= dict(zip(labels or [name], rows, strict=True))
    notes = [f"PSNR is of all bands, on unseen scenes ({len(unseen)}); all figures are by {recipe.solver}", *of_scenes]
    if spectral and recipe.limits.silicon is None and design.learn & {"layout", "mixtures", "filters"}:
        notes.append(
            "the silicon was taken to be just good enough for the camera's curves; give limits.silicon if known"
        )
    if recipe.limits.silicon == "typical":
        notes.append("the silicon is a typical one, not the camera's, so some of the change is owed to that")
    if spectral and not stated.file.is_spectral():
        notes.append("the crosstalk follows from the curves in each light, in place of the fixed one in [cfa.filters]")
    before, after = (
        [row["PSNR"] for label, row in scores.items() if label.startswith(s)] for s in ("start", "designed")
    )
    if np.mean(after) < np.mean(before) + _LEAST_GAIN:
        notes.append(
            "the design's PSNR is hardly or no better than the start's; for that, give more --steps or another --seed"
        )
    notes += [
        f"at {light['lux']:g} lux white clips, which counts as error; give that light a shorter time in the recipe"
        for light in lights
        if "lux" in light and white_clips(start.under(**light))
    ]
    if start.file.read_noises() != designed.file.read_noises():
        notes.append("the filters' read noises were pooled, since the filters changed places")
    if len(designed.filters) < len(designed.bands):
        notes.append("the tile has fewer filters than bands, so some colour is only guessed; add delta_e to the loss")
    return Result(
        designed,
        scores | design.report(),
        _figure(start.cpu(), designed.cpu()),
        notes,
        solver if isinstance(solver, Solver) else None,
    )


def trainable(method: str, camera: Camera) -> Solver:
    """A fresh copy of a method's weights, or a file's."""
    method, bands = best_method(camera) if method == "auto" else method, len(camera.bands)
    shipped = method in ("direct", "fast", "full", "unrolled") and camera.band_order() is not None
    if not shipped and not Path(method).is_file():
        raise InputError(
            f"{method} has no weights to train for these bands; use direct, fast, full, unrolled or a file"
        )
    solver = load_weights(weights_name(method, "rgbi"[:bands]) if shipped else method)
    if not isinstance(solver, Solver) or solver.bands != bands:
        raise InputError(f"{method}: is not a solver for {bands} bands; use direct or unrolled")
    solver.margin = 4  # patches are small, so a frame's padding would waste much of the time
    return solver


def unseen_psnr(stage: Stage, scenes: list[Tensor], seed: int) -> list[float]:
    """The mean over whole scenes, for each light."""
    side = _SCORED * stage.design.start.optics.oversample
    each = [stage.trials([seed, i], scene=scene[:, :side, :side]) for i, scene in enumerate(scenes)]
    return [
        float(-10 * torch.cat([squared_errors(t) for t in trials]).log10().mean()) for trials in zip(*each, strict=True)
    ]


def _scores(stage: Stage, scenes: list[Tensor], search: Search) -> list[dict[str, Any]]:
    """A row for each light."""
    draws = [[_figures(trial) for trial in stage.trials([search.seed, draw])] for draw in range(_DRAWS)]
    return [
        {"PSNR": psnr} | {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
        for psnr, *rows in zip(unseen_psnr(stage, scenes, search.seed), *draws, strict=True)
    ]


def _figures(trial: Trial) -> dict[str, float]:
    bench = bench_of(trial)
    row = {"SNR, dB": float(bench.snr_db()), "MTF50": float(bench.mtf50())}
    if bench.targets.to_srgb is not None:
        row |= {"Delta E": float(bench.delta_e()), "false colour": float(bench.false_colour())}
        row |= {"IR leak, %": round(100 * float(bench.ir_leak()), 1)} if bench.targets.has_infrared else {}
    return row


def _figure(start: Camera, designed: Camera) -> "Figure":
    spectral = isinstance(designed.crosstalk, SpectralCrosstalk)
    figure, axes = panels(1, 2 + spectral, (4.6, 4))
    for plot, camera, title in ((axes[0, 0], start, "start"), (axes[0, 1], designed, "designed")):
        weights = camera.linear_model().weights
        draw_tile(plot, weights[..., camera.band_order() or slice(None)], title, camera.tile)
    if spectral:
        for curve in camera_tensor(start):
            axes[0, 2].plot(start.wavelengths, curve, ":", color="0.6")
        lines = [
            axes[0, 2].plot(designed.wavelengths, curve, color=BAND_COLOURS.get(name))[0]
            for name, curve in zip(designed.filters, camera_tensor(designed), strict=True)
        ]
        axes[0, 2].set(xlabel="nm", ylabel="quantum efficiency", title="designed (solid) and start (dotted)")
        axes[0, 2].legend(lines, [literal(name) for name in designed.filters], fontsize=8, ncols=1 + len(lines) // 8)
    return figure
