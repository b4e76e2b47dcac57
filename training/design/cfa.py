"""Design a filter layout: continuous filters, or a choice among given ones."""

import math
from itertools import combinations, product
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from camsim.errors import MAX_TILE, InputError
from camsim.host import Progress
from camsim.model.camera import Camera
from camsim.model.linear import repeat_tile
from camsim.model.tiles import parse_tile
from camsim.rendering.figures import panels
from solvers.methods.weights import Architecture
from solvers.methods.window import WindowDemosaic
from training.design.common import DesignRecipe, identity_of, limits_of, search_of
from training.design.drawing import draw_tile
from training.design.factors import Choice
from training.design.loop import optimize
from training.design.scoring import mean_scores, stored_psnrs
from training.design.variable import Design, filter_table, numbered_names
from training.design.windows import CENTRES, WindowModel, band_correlation
from training.result import Result

_Side = Annotated[int, Field(ge=1, le=MAX_TILE)]
#: The standard tiles, by number of bands and by name.
USUAL = {3: {"bayer": "RGGB"}, 4: {"usual-2x2": "BG/IR", "usual-4x4": "BGGI"}}


class CfaRecipe(DesignRecipe):
    """A layout design.

    Attributes:
        tile: rows and columns.
        bands: 3 for RGB, 4 with NIR.
        nir_everywhere: every site passes all NIR, as on a sensor with no hot mirror.
        reach: how many pixels past the tile the demosaicker sees.
        noise: the read noise's standard deviation, before any gain.
        nir_weight: how strongly the restored NIR's fine detail is drawn to that of luminance; see `WindowModel`.
        frequency: where that detail lies, in cycles per pixel.
        restarts: searches from random starts; the best is kept.
        filters: if given, each site picks one of these responses.
    """

    tile: tuple[_Side, _Side] = (4, 4)
    bands: Literal[3, 4] = 4
    nir_everywhere: bool = True
    reach: Annotated[int, Field(ge=0, le=12)] = 4
    noise: Annotated[float, Field(ge=0, le=1)] = 1 / 255
    nir_weight: Annotated[float, Field(ge=0)] = 0.0
    frequency: Annotated[float, Field(ge=0, le=0.5)] = 0.4
    restarts: Annotated[int, Field(ge=1)] = 6
    filters: dict[str, list[Annotated[float, Field(ge=0, le=1)]]] = Field(default_factory=dict)


def design_cfa(
    recipe: CfaRecipe,
    progress: Progress | None = None,
    *,
    device: torch.device | str = "cpu",
    checkpoint: str | Path | None = None,
) -> Result:
    """The best layout found, with its demosaicking matrix as the result's solver. Scenes are used as stored."""
    if any(len(row) != recipe.bands for row in recipe.filters.values()):
        raise InputError(f"each of [filters] needs a response for each of the {recipe.bands} bands; correct them")
    scenes, unseen = recipe.data.pictures(recipe.bands)
    model = WindowModel(scenes, recipe.tile, recipe.reach, recipe.noise, recipe.nir_weight, recipe.frequency)
    generator, placed, found = torch.Generator().manual_seed(recipe.seed), model.to(device), []
    for restart in range(recipe.restarts):

        def report(step: int, steps: int, before: int = restart) -> None:
            if progress:
                progress(before * steps + step, recipe.restarts * steps)

        design = _design(recipe).to(placed.moments.device)
        design.shuffle(1.0, generator)
        optimize(
            design,
            lambda trial: placed.error(trial.camera.mosaic.place(trial.camera.crosstalk.weights)).log(),
            search=search_of(recipe, batch=1),
            checkpoint=checkpoint and Path(checkpoint).with_stem(f"{Path(checkpoint).stem}-{restart}"),
            progress=report,
            _identity=identity_of(recipe),
        )
        found.append(_polished(design.cpu(), model))
    design = min(found, key=lambda design: _cost(model, _weights(design)))
    weights, named = _weights(design), bool(design.limits.catalogue or design.limits.distinct)
    camera, solver = _camera_and_solver(weights, model)
    if named:
        cfa = design.finished().file.cfa.plain() | {"gain": camera.crosstalk.gain}
        camera = Camera(**camera.file.plain() | {"cfa": cfa})

    scores = {"designed": _scores(camera, solver, unseen, recipe.seed)}
    # The usual tiles are laid over 4x4 sites, and scored without the NIR penalty.
    is_fair = recipe.tile == (4, 4) and not recipe.nir_weight
    fair, variants = model if is_fair else WindowModel(scenes, (4, 4), recipe.reach, recipe.noise), {}
    for name, spelling in USUAL[recipe.bands].items():
        variants[name], theirs = _camera_and_solver(_pure(spelling, recipe), fair)
        scores[name] = _scores(variants[name], theirs, unseen, recipe.seed)
    figure, axes = panels(1, recipe.bands - 2, (4.8, 4.4))
    draw_tile(axes[0, 0], weights, "weights of " + ", ".join(camera.bands), camera.tile if named else None)
    # The figure of the bands' correlation is measured on this many scenes.
    figure_scenes = 40
    if recipe.bands == 4:
        correlation = band_correlation(scenes[:figure_scenes])
        figure.colorbar(axes[0, 1].imshow(correlation.numpy(), origin="lower", extent=(-0.05, CENTRES[-1] + 0.05) * 2))
        axes[0, 1].set(title="correlation of NIR and luminance", xlabel="cycles per pixel, across", ylabel="down")
    notes = [
        f"scores are mean PSNRs in dB of stored values on unseen scenes ({len(unseen)}), with no blur",
        "each tile has its own best linear demosaicker; usual tiles have pure filters, or the recipe's R, G, B, I",
    ]
    # Filters whose condition number is above this get a warning, since unmixing them amplifies noise as much.
    ill_conditioned = 100
    if len(weights.flatten(0, 1)) < recipe.bands or torch.linalg.cond(weights.flatten(0, 1)) > ill_conditioned:
        notes.append("these filters barely tell the bands apart, so only the fitted solver will restore them well")
    return Result(camera, scores | design.report(), figure, notes, solver, variants)


def _cost(model: WindowModel, weights: Tensor) -> float:
    """A tile that cannot tell some bands apart may score well on its scenes, but is useless on others."""
    lost_bands = model.bands - int(torch.linalg.matrix_rank(weights.flatten(0, 1)))
    # The error is multiplied by this for each band that a tile cannot tell from the others: enough to rule it out.
    lost_band_penalty = 1e3
    return float(model.error(weights)) * lost_band_penalty**lost_bands


def _design(recipe: CfaRecipe) -> Design:
    chosen = bool(recipe.filters or recipe.limits.catalogue)
    leak = recipe.limits.peak if recipe.nir_everywhere and recipe.bands == 4 and not chosen else None
    start = Camera.load("rggb" if recipe.bands == 3 else "ov4682").double()
    limits = limits_of(recipe, catalogue=recipe.filters, nir_leak=leak)
    return Design(start, ["layout"] if chosen else ["layout", "filters"], limits, tile=recipe.tile)


def _weights(design: Design) -> Tensor:
    """(rows, columns, bands): each site's transmission, rounded as it will be stored."""
    return design.transmissions().detach().round(decimals=4).unflatten(0, design.layout(1.0).shape[:2])


@torch.no_grad()
def _polished(design: Design, model: WindowModel) -> Design:
    """If sites choose their filters, try changing each site and swapping each two, until nothing lowers the error."""
    if not isinstance(design.layout, Choice):
        return design
    options, best, tile = design.palette(1.0), design.layout.logits.argmax(2).flatten(), model.period
    error, improved = _cost(model, options[best.view(tile)]), True
    while improved:
        improved = False
        changes: list[dict[int, int]] = [
            {site: option} for site, option in product(range(len(best)), range(len(options)))
        ]
        changes += [{a: int(best[b]), b: int(best[a])} for a, b in combinations(range(len(best)), 2)]
        for change in changes:
            trial = best.clone()
            trial[list(change)] = torch.tensor(list(change.values()))
            if not trial.equal(best) and (value := _cost(model, options[trial.view(tile)])) < error * (1 - 1e-9):
                best, error, improved = trial, value, True
    design.layout.logits.copy_(torch.eye(len(options))[best.view(tile)])
    return design


def _pure(spelling: str, recipe: CfaRecipe) -> Tensor:
    """A usual tile over 4x4 sites, from the recipe's filters of those names if it has them."""

    def response(site: str) -> list[float]:
        return recipe.filters.get(site) or [
            float(band == site or (band == "I" and recipe.nir_everywhere)) for band in "RGBI"[: recipe.bands]
        ]

    tile = torch.tensor([[response(site) for site in row] for row in parse_tile(spelling)], dtype=torch.float64)
    return repeat_tile(tile.permute(2, 0, 1), (4, 4)).permute(1, 2, 0)


def _camera_and_solver(weights: Tensor, model: WindowModel) -> tuple[Camera, WindowDemosaic]:
    """The camera, with a gain under which white does not clip, and its demosaicker."""
    # Rounded down to four decimals, so that white stays at or under 1.
    gain = math.floor(1e4 / float(weights.sum(2).max().clamp_min(1e-3))) / 1e4
    noise = {"read": float(f"{model.noise * gain:.5g}")}
    names = numbered_names(math.prod(model.period))
    cfa = {"tile": np.reshape(names, model.period).tolist(), "filters": filter_table(names, weights.flatten(0, 1), 4)}
    camera = Camera(bands=list("RGBI"[: model.bands]), cfa=cfa | {"gain": gain}, noise=noise)
    solver = Architecture(kind="window", bands=model.bands, period=model.period, reach=model.reach).build()
    assert isinstance(solver, WindowDemosaic)
    solver.requires_grad_(False).matrix.copy_(model.demosaicker(weights) / gain)
    solver.sites.copy_(camera.linear_model().weights)
    return camera, solver


def _scores(camera: Camera, solver: WindowDemosaic, scenes: list[Tensor], seed: int) -> dict[str, float]:
    generator = torch.Generator().manual_seed(seed)
    groups = {"RGB": slice(3)} | ({"NIR": slice(3, 4), "all bands": slice(4)} if len(camera.bands) == 4 else {})
    return mean_scores(stored_psnrs(camera, scene[None], solver, generator, groups) for scene in scenes)
