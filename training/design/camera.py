"""`design_camera`: search, descend, and rank by simulation, for any camera."""

from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.host import Progress
from camsim.io.spectra.cubes import read_cube
from camsim.model.camera import Camera, camera_tensor
from camsim.model.response import SpectralCrosstalk
from camsim.rendering.figures import panels
from solvers.evaluation.bench import white_clips
from solvers.evaluation.protocol import as_spectra, encoded
from training.design.camera_recipe import MOST_POINTS, CameraRecipe
from training.design.candidates import Aim, Candidate, Searcher, search_for
from training.design.common import draw_camera
from training.design.front import Point, front_page, unbeaten
from training.design.judge import Judge, psnr_of
from training.design.loop import Stage
from training.design.spread import check_spread
from training.design.trials import as_loss
from training.design.variable import Design, report_on
from training.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A smaller gain in PSNR, in dB, is not worth a new tile.
_LEAST_GAIN = 0.2


@dataclass(frozen=True, eq=False)
class _Scored:
    """A candidate with its `Judge.errors` by the best linear estimator, and its colour error."""

    candidate: Candidate
    errors: Tensor
    colour: float | None


@torch.no_grad()
def design_camera(
    recipe: CameraRecipe,
    progress: Progress | None = None,
    *,
    device: torch.device | str = "cpu",
    checkpoint: str | Path | None = None,
) -> Result:
    """Run a recipe: search the layouts, descend on all else, and take the best by simulation on unseen scenes.

    The standard tiles are candidates too. The scores show them all, the start and the design.
    """
    stated = Camera.load(recipe.camera)
    design = Design(stated, recipe.learn, recipe.limits, tile=recipe.tile, form=recipe.form).to(device)
    start, steps = design._source.replace(), count(1)
    _check(recipe, design)
    judge, total = Judge(recipe, start, device), 0
    # A stage refuses a solver or lights that it cannot use. Find that out before the search.
    Stage(design, (), recipe.solver, [light for light in judge.lights if light], search_for(recipe))
    cubes = [_cube(path, recipe, start) for path in recipe.cubes]

    def scored(candidate: Candidate) -> _Scored:
        return _Scored(candidate, judge.errors(candidate.camera, None), judge.colour_error(candidate.camera))

    def tick() -> None:
        if progress:
            progress(next(steps), total)

    stored = None if checkpoint is None else Path(checkpoint)
    searcher = Searcher(recipe, design, judge, tick, stored)
    first, standards = scored(Candidate("start", start, False)), [scored(each) for each in searcher.standards()]
    least = min((each.colour for each in standards or [first] if each.colour is not None), default=None)
    # By default, colour error may be this much over the least of the standard tiles'.
    colour_allowance = 1.0
    cap = None if least is None or not design._varies_filters else recipe.max_delta_e or least + colour_allowance
    aims = _aims(searcher, cap, least)
    total = searcher.steps(aims)
    if stored is not None and stored.exists():  # an earlier release's checkpoint, which holds one descent
        found = [searcher.descended(design, None)]
    else:
        found = list({str(c.camera.file.plain()): c for aim in aims for c in searcher.found(aim)}.values())
    pool = [*(each for each in standards if each.candidate.obeys), *map(scored, found)]
    within = [each for each in pool if cap is None or (each.colour or 0) <= cap]
    ranks = {each: _rank(each, judge) for each in within}
    best = min(ranks, key=ranks.__getitem__) if ranks else min(pool, key=lambda each: each.colour or 0)
    shown = {"start": first} | {each.candidate.name: each for each in standards} | {"designed": best}
    scores = _scores(shown, judge, cubes)
    front, page = _front(recipe, pool, standards, judge) if recipe.front else ({}, None)
    scores |= {f"{name}": dict(zip(_titles(recipe), point.figures, strict=True)) for name, point in front.items()}
    report = report_on(design, best.candidate.camera)
    if cap is not None:
        report["limit"]["max_delta_e"], report["reached"]["max_delta_e"] = cap, best.colour
    notes = _notes(stated, searcher, shown, bool(within)) + _lead(recipe, best, standards, ranks)
    variants = {name: point.camera for name, point in front.items()}
    figure = _figure(start.cpu(), best.candidate.camera)
    return Result(best.candidate.camera, scores | report, figure, notes, best.candidate.solver, variants, page=page)


def _check(recipe: CameraRecipe, design: Design) -> None:
    camera = design._source
    if recipe.shuffle and not design._varies_filters:
        raise InputError("shuffle is for a tile that is learned; remove it, or learn the layout or the filters")
    if (recipe.front or recipe.max_delta_e) and not (design._varies_filters and camera.band_order()):
        raise InputError("front and max_delta_e are for the learned filters of a colour or RGB-IR camera; remove them")
    if recipe.front == "ir" and len(camera.bands) != 4:
        raise InputError('front = "ir" needs an IR band; start from an RGB-IR camera, or ask for "delta_e"')
    if recipe.front and (recipe.solver_rate or recipe.encoded or "loss" in recipe.model_fields_set):
        raise InputError("a front has its own aims, by the linear estimator; remove loss, encoded and solver_rate")
    if recipe.spread is not None:
        check_spread(recipe.spread, camera)


def _cube(path: str, recipe: CameraRecipe, camera: Camera) -> Tensor:
    try:
        return as_spectra(read_cube(path, recipe.data.span), camera, 256)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def _aims(searcher: Searcher, cap: float | None, least: float | None) -> list[Aim]:
    recipe = searcher.recipe
    if cap is None or least is None:
        return [Aim(None)]
    if not recipe.front and not searcher.descends and least < cap:
        # The formula flatters tiles with weak colour. A tighter cap finds other kinds, which may simulate better.
        return [Aim(cap), Aim(least, effort=1)]
    # The aims of a front: caps on colour error, as offsets from `least`; or the IR band's weights in the error.
    front_caps, front_shares = (-0.7, 0.0, 0.5, 2.0, 4.0, 9.0), (0.02, 0.1, 0.5, 0.8, 0.95)
    caps = [max(least + more, least / 2) for more in front_caps] if recipe.front == "delta_e" else []
    shares = front_shares if recipe.front == "ir" else ()
    return [*(Aim(each) for each in (cap, *caps)), *(Aim(cap, share) for share in shares)]


def _is_ranked_by_solver(recipe: CameraRecipe) -> bool:
    return bool(recipe.solver_rate or "solver" in recipe.model_fields_set)


def _rank(scored: _Scored, judge: Judge) -> float:
    """The figure by which candidates are ranked. Lower is better."""
    recipe, candidate = judge.recipe, scored.candidate
    method = candidate.solver or recipe.solver
    # Batches of patches on which a stated loss ranks the candidates.
    batches = 8
    if "loss" in recipe.model_fields_set:
        design, loss = Design(candidate.camera, ()).to(judge.device), as_loss(recipe.loss)
        stage = Stage(
            design, judge.held_out, method, [each for each in judge.lights if each], search_for(recipe), judge.models
        )
        return float(sum(loss(trial) for batch in range(batches) for trial in stage.trials([recipe.seed, batch])))
    if _is_ranked_by_solver(recipe):
        return -float(psnr_of(judge.errors(candidate.camera, method)).mean())
    # Simulation on a few scenes is noisy, and the closed form ignores clipping and edges. So each counts half.
    return -float(psnr_of(scored.errors).mean() + psnr_of(judge.expected(candidate.camera)).mean()) / 2


def _lead(recipe: CameraRecipe, best: _Scored, standards: list[_Scored], ranks: dict[_Scored, float]) -> list[str]:
    """A note on how far the design is ahead of the best standard tile, if they were ranked in dB."""
    rivals = [each for each in standards if each in ranks]
    if not rivals or best in rivals or "loss" in recipe.model_fields_set:
        return []
    rival = min(rivals, key=ranks.__getitem__)
    lead, name = ranks[rival] - ranks[best], rival.candidate.name
    figure = "PSNR" if _is_ranked_by_solver(recipe) else "linear PSNR, simulated and by formula"
    note = f"ranked by {figure}, it is {lead:.2f} dB past {name}"
    return [note + (f"; that is within the scatter, so {name} is as good" if lead < _LEAST_GAIN else "")]


def _scores(shown: dict[str, _Scored], judge: Judge, cubes: list[Tensor]) -> dict[str, dict[str, Any]]:
    """A row for each light and camera."""
    rows: list[dict[str, dict[str, Any]]] = [{} for _ in judge.lights]
    for name, each in shown.items():
        camera, method = each.candidate.camera, each.candidate.solver or judge.recipe.solver
        columns = {"linear PSNR": psnr_of(each.errors).tolist(), "PSNR": psnr_of(judge.errors(camera, method)).tolist()}
        if cubes:
            columns["linear PSNR, cubes"] = [shots.psnr() for shots in judge.shots(camera, None, cubes)]
        if each.colour is not None:
            columns["Delta E by day"] = [each.colour] * len(rows)
        figures = judge.figures(camera, method) if name in ("start", "designed") else [{}] * len(rows)
        for place, light in enumerate(judge.lights):
            lamp = light.get("illuminant", "")
            label = (
                f"{name}, {light['lux']:g} lux {lamp if isinstance(lamp, str) else 'lamp'}".strip() if light else name
            )
            label += f" (light {place + 1})" if any(label in earlier for earlier in rows) else ""
            rows[place][label] = {key: values[place] for key, values in columns.items()} | figures[place]
    return {label: row for in_light in rows for label, row in in_light.items()}


def _titles(recipe: CameraRecipe) -> tuple[str, str]:
    return ("Colour PSNR, dB", "IR PSNR, dB") if recipe.front == "ir" else ("Linear PSNR, dB", "Colour error by day")


def _front(
    recipe: CameraRecipe, pool: list[_Scored], standards: list[_Scored], judge: Judge
) -> tuple[dict[str, Point], str]:
    def figures(each: _Scored) -> tuple[float, float]:
        if recipe.front == "ir":
            return float(psnr_of(each.errors, 0).mean()), float(psnr_of(each.errors, 1).mean())
        return float(psnr_of(each.errors).mean()), each.colour or 0

    def point(each: _Scored) -> Point:
        camera = each.candidate.camera
        images = [s.images[0][0, camera.band_order()] for s in judge.shots(camera, None, judge.unseen[:1])]
        return Point(camera, figures(each), [encoded(part).cpu() for image in images for part in image.split(3)])

    chosen = unbeaten(np.array([figures(each) for each in pool]) * (1, 1 if recipe.front == "ir" else -1), MOST_POINTS)
    front = {f"front-{place}": point(pool[index]) for place, index in enumerate(chosen, 1)}
    levels = [f"{light['lux']:g} lux" if light else "its own noise" for light in judge.lights]
    parts, lights = ("", ", IR")[: len(pool[0].candidate.camera.bands) - 2], " and ".join(levels)
    views = [level + part for level in levels for part in parts]
    about = (
        f"No camera that was tried beats a designed one in both aims. PSNRs are means for {lights}, on unseen scenes, "
        "by each camera's best linear estimator, which also made the pictures. "
        "Each designed camera is a file beside this page."
    )
    about += "".join(
        f" {name} is the standard {pool[i].candidate.name}."
        for name, i in zip(front, chosen, strict=True)
        if pool[i] in standards
    )
    others = {each.candidate.name: point(each) for each in standards}
    return front, front_page(_titles(recipe), front, others, about, views)


def _notes(stated: Camera, searcher: Searcher, shown: dict[str, _Scored], within_cap: bool) -> list[str]:
    recipe, judge, design = searcher.recipe, searcher.judge, searcher.design
    start, best = shown["start"].candidate.camera, shown["designed"].candidate
    spectral = isinstance(start.crosstalk, SpectralCrosstalk)
    outside = [name for name, each in shown.items() if not each.candidate.obeys and name != "start"]
    before, after = (float(psnr_of(shown[name].errors).mean()) for name in ("start", "designed"))
    clipping = [f"{light['lux']:g}" for light in judge.lights if light and white_clips(judge.lit(best.camera, light))]
    scored = f"PSNR is of all bands, on unseen scenes ({len(judge.unseen)})"
    facts = {
        scored: True,
        f"linear PSNR is by each camera's best linear estimator, and the rest by {recipe.solver}": True,
        **dict.fromkeys(judge.notes, True),
        "PSNR and Delta E by day are means over uncalibrated units": recipe.spread is not None,
        f"no tile that was found beats {best.name}, so that is the design": best.name in shown
        and best.name != "designed",
        f"these are outside the recipe's limits, and are only shown: {', '.join(outside)}": bool(outside),
        "nothing met the cap on colour error; raise max_delta_e, or widen the limits": not within_cap,
        "the tile is too large to search, so it comes from descent alone": "layout" in design.learn
        and not searcher.searches,
        "a layout alone is searched without descent, so rate had nothing to act on": "rate" in recipe.model_fields_set
        and not searcher.descends,
        "the silicon was taken to be just good enough for the camera's curves; give limits.silicon if known": (
            spectral and recipe.limits.silicon is None and design._varies_filters
        ),
        "the silicon is a typical one, so some of the change is owed to that": recipe.limits.silicon == "typical",
        "the crosstalk follows from the curves in each light, in place of the fixed one in [cfa.filters]": (
            spectral and not stated.file.is_spectral()
        ),
        "the design is hardly or no better than the start; try wider limits, or a higher max_delta_e": after
        < before + _LEAST_GAIN,
        f"at {', '.join(clipping)} lux white clips, which counts as error; drop fixed_time": bool(clipping),
        "the filters changed places, so their read noises were pooled": start.file.read_noises()
        != best.camera.file.read_noises(),
        "with fewer filters than bands, some colour is only guessed": len(best.camera.filters) < len(start.bands),
    }
    return [note for note, holds in facts.items() if holds]


def _figure(start: Camera, designed: Camera) -> "Figure":
    spectral = isinstance(designed.crosstalk, SpectralCrosstalk)
    figure, axes = panels(1, 2 + spectral, (4.6, 4))
    draw_camera(axes[0, :1], start, "start")
    draw_camera(axes[0, 1:], designed, "designed")
    for curve in camera_tensor(start) if spectral else ():
        axes[0, 2].plot(start.wavelengths, curve, ":", color="0.6", zorder=1)
        axes[0, 2].set_title("designed (solid) and start (dotted)")
    return figure
