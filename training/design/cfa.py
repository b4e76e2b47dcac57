"""Design a filter layout: continuous filters, or a choice among given ones."""

import math
from itertools import combinations, product
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from camsim.camera import Camera
from camsim.errors import MAX_TILE, InputError
from camsim.imaging.figures import panels
from camsim.metrics import psnr
from camsim.model.linear import repeat_tile
from camsim.model.tiles import parse_tile
from camsim.progress import Progress
from solvers.methods.window import WindowDemosaic
from solvers.models import Architecture
from solvers.restoration import restore
from training.design.common import DesignRecipe, descend, draw_tile, site_table
from training.design.correlation import CENTRES, band_correlation
from training.design.windows import WindowModel
from training.result import Result

_Side = Annotated[int, Field(ge=1, le=MAX_TILE)]
#: The standard tiles, by number of bands and by name.
USUAL = {3: {"bayer": "RGGB"}, 4: {"usual-2x2": "BG/IR", "usual-4x4": "BGGI"}}


class CfaRecipe(DesignRecipe):
    """A layout design. See `WindowModel` for `reach`, `noise` (before any gain), `nir_weight` and `frequency`.

    Attributes:
        tile: rows and columns.
        bands: 3 for RGB, 4 with NIR.
        nir_everywhere: every site passes all NIR, as on a sensor with no hot mirror.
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


def design_cfa(recipe: CfaRecipe, progress: Progress | None = None) -> Result:
    """The best layout found, with its demosaicking matrix as the result's solver. Scenes are used as stored."""
    if any(len(row) != recipe.bands for row in recipe.filters.values()):
        raise InputError(f"each of [filters] needs a response for each of the {recipe.bands} bands; correct them")
    scenes, unseen = recipe.data.pictures(recipe.bands)
    model = WindowModel(scenes, recipe.tile, recipe.reach, recipe.noise, recipe.nir_weight, recipe.frequency)
    generator = torch.Generator().manual_seed(recipe.seed)
    options, found = torch.tensor(list(recipe.filters.values()), dtype=torch.float64), []
    for restart in range(recipe.restarts):

        def report(step: int, steps: int, before: int = restart) -> None:
            if progress:
                progress(before * steps + step, recipe.restarts * steps)

        choice = _discrete(model, options, recipe, generator, report) if recipe.filters else None
        found.append((_continuous(model, recipe, generator, report) if choice is None else options[choice], choice))
    weights, choice = min(found, key=lambda item: _cost(model, item[0]))
    camera, solver = _realised(weights, model)
    if choice is not None:
        tile = np.array(list(recipe.filters))[choice.numpy()].tolist()
        used = {name: row for name, row in recipe.filters.items() if any(name in line for line in tile)}
        camera = Camera(**camera.file.plain() | {"cfa": {"tile": tile, "gain": camera.crosstalk.gain, "filters": used}})

    scores = {"designed": _score(camera, solver, unseen, recipe.seed)}
    variants = {}
    for name, spelling in USUAL[recipe.bands].items():
        usual = _pure(spelling, recipe)
        fair = (
            model
            if recipe.tile == (4, 4) and not recipe.nir_weight
            else WindowModel(scenes, (4, 4), recipe.reach, recipe.noise)
        )
        variants[name], theirs = _realised(usual, fair)
        scores[name] = _score(variants[name], theirs, unseen, recipe.seed)
    figure, axes = panels(1, recipe.bands - 2, (4.8, 4.4))
    draw_tile(axes[0, 0], weights, "weights of " + ", ".join(camera.bands), camera.tile if recipe.filters else None)
    if recipe.bands == 4:
        correlation = band_correlation(scenes[:40])
        figure.colorbar(axes[0, 1].imshow(correlation.numpy(), origin="lower", extent=(-0.05, CENTRES[-1] + 0.05) * 2))
        axes[0, 1].set(title="correlation of NIR and luminance", xlabel="cycles per pixel, across", ylabel="down")
    notes = [
        f"scores are mean PSNRs in dB of stored values on unseen scenes ({len(unseen)}), with no blur",
        "each tile has its own best linear demosaicker; usual tiles have pure filters, or the recipe's R, G, B, I",
    ]
    if len(weights.flatten(0, 1)) < recipe.bands or torch.linalg.cond(weights.flatten(0, 1)) > 100:
        notes.append("these filters barely tell the bands apart, so only the fitted solver will restore them well")
    return Result(camera, scores, figure, notes, solver, variants)


def _cost(model: WindowModel, weights: Tensor) -> float:
    """A tile that cannot tell some bands apart may guess well on its scenes, but it is no camera."""
    return float(model.error(weights)) * 1e3 ** (model.bands - int(torch.linalg.matrix_rank(weights.flatten(0, 1))))


def _continuous(model: WindowModel, recipe: CfaRecipe, generator: torch.Generator, progress: Progress) -> Tensor:
    weights = torch.rand(*recipe.tile, recipe.bands, generator=generator, dtype=torch.float64)

    def project() -> None:
        weights.clamp_(0, 1)
        if recipe.nir_everywhere:
            weights[..., 3:] = 1

    project()
    descend([weights.requires_grad_()], lambda _: model.error(weights).log(), recipe, progress, project)
    return weights.detach().round(decimals=4)


def _discrete(
    model: WindowModel, options: Tensor, recipe: CfaRecipe, generator: torch.Generator, progress: Progress
) -> Tensor:
    """Soft choices that harden as they descend; then exact changes of one site and swaps of two, while any helps."""
    logits = torch.randn(*recipe.tile, len(options), generator=generator, dtype=torch.float64).requires_grad_()
    descend(
        [logits],
        lambda step: model.error((logits * (1 + 8 * step / recipe.steps)).softmax(2) @ options).log(),
        recipe,
        progress,
    )
    best = logits.argmax(2).flatten()
    error, improved = _cost(model, options[best.view(recipe.tile)]), True
    while improved:
        improved = False
        changes: list[dict[int, int]] = [
            {site: option} for site, option in product(range(len(best)), range(len(options)))
        ]
        changes += [{a: int(best[b]), b: int(best[a])} for a, b in combinations(range(len(best)), 2)]
        for change in changes:
            trial = best.clone()
            trial[list(change)] = torch.tensor(list(change.values()))
            if not trial.equal(best) and (value := _cost(model, options[trial.view(recipe.tile)])) < error * (1 - 1e-9):
                best, error, improved = trial, value, True
    return best.view(recipe.tile)


def _pure(spelling: str, recipe: CfaRecipe) -> Tensor:
    """A usual tile over 4x4 sites, from the recipe's filters of those names if it has them."""

    def response(site: str) -> list[float]:
        return recipe.filters.get(site) or [
            float(band == site or (band == "I" and recipe.nir_everywhere)) for band in "RGBI"[: recipe.bands]
        ]

    tile = torch.tensor([[response(site) for site in row] for row in parse_tile(spelling)], dtype=torch.float64)
    return repeat_tile(tile.permute(2, 0, 1), (4, 4)).permute(1, 2, 0)


def _realised(weights: Tensor, model: WindowModel) -> tuple[Camera, WindowDemosaic]:
    """The camera, with a gain under which white does not clip, and its demosaicker."""
    gain = math.floor(1e4 / float(weights.sum(2).max().clamp_min(1e-3))) / 1e4
    noise = {"read": float(f"{model.noise * gain:.5g}")}
    camera = Camera(bands=list("RGBI"[: model.bands]), cfa=site_table(weights, gain), noise=noise)
    solver: Any = Architecture(kind="window", bands=model.bands, period=model.period, reach=model.reach).build()
    solver.requires_grad_(False).matrix.copy_(model.demosaicker(weights) / gain)
    solver.sites.copy_(camera.linear_model().weights)
    return camera, solver


def _score(camera: Camera, solver: WindowDemosaic, scenes: list[Tensor], seed: int) -> dict[str, Any]:
    generator, rows = torch.Generator().manual_seed(seed), []
    for scene in scenes:
        image = restore(camera(scene[None], generator), camera, solver).clamp(0, 1)
        rows.append(
            [
                float(psnr(image[:, part], scene[None, part]))
                for part in (slice(3), slice(3, 4), slice(4))[: 2 * len(scene) - 5]
            ]
        )
    return dict(zip(("RGB", "NIR", "all bands"), np.mean(rows, 0).tolist(), strict=False))
