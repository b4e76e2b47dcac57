"""`design_camera`: search, descend, and rank by simulation, for any camera."""

from itertools import count
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.host import Progress
from camsim.io.spectra.cubes import read_cube
from camsim.model.camera import Camera, from_curves
from solvers.evaluation.bench import white_clips
from solvers.evaluation.protocol import as_spectra
from training.design.camera_recipe import CameraRecipe, search_for
from training.design.candidates import Aim, Candidate, Searcher
from training.design.drawing import before_and_after
from training.design.front import front_of
from training.design.judge import Judge
from training.design.loop import as_loss
from training.design.scoring import psnr_of
from training.design.spread import check_spread
from training.design.trials import Stage
from training.design.variable import Design
from training.result import Result

# A smaller gain in PSNR, in dB, is not worth a new tile.
_LEAST_GAIN = 0.2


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
    # In a stated light the crosstalk comes from the curves, so the scenes need spectra.
    judge, total = Judge(recipe, from_curves(start) if recipe.lights else start, device), 0
    # A stage refuses a solver or lights that it cannot use. Find that out before the search.
    Stage(design, (), recipe.solver, judge.stated_lights, search_for(recipe))
    cubes = [_cube(path, recipe, start) for path in recipe.cubes]

    def tick() -> None:
        if progress:
            progress(next(steps), total)

    stored = None if checkpoint is None else Path(checkpoint)
    searcher = Searcher(recipe, design, judge, tick, stored)
    first, standards = Candidate("start", start, judge, obeys=False), searcher.standards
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
    pool = [*(each for each in standards if each.obeys), *found]
    pool += [first] if _may_stay(recipe, design) else []
    within = [each for each in pool if cap is None or (each.colour or 0) <= cap]
    ranks = {each: _rank(each, judge) for each in within}
    best = min(ranks, key=ranks.__getitem__) if ranks else min(pool, key=lambda each: each.colour or 0)
    shown = {"start": first} | {each.name: each for each in standards} | {"designed": best}
    scores = _scores(shown, judge, cubes)
    variants, front_scores, page = front_of(pool, standards, judge) if recipe.front else ({}, {}, None)
    report = design._report_on(best.camera)
    if cap is not None:
        report["limit"]["max_delta_e"], report["reached"]["max_delta_e"] = cap, best.colour
    notes = _notes(stated, searcher, shown, cap) + _lead(recipe, best, standards, ranks)
    figure = before_and_after(start.cpu(), best.camera)
    return Result(best.camera, scores | front_scores | report, figure, notes, best.solver, variants, page=page)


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


def _may_stay(recipe: CameraRecipe, design: Design) -> bool:
    """Whether only the lens is learned, and the start is within its limits. It then competes with what is found."""
    optics, (least, most) = design._source.file.optics, design.limits.f_number
    if recipe.solver_rate or design._varies_filters:
        return False
    if "f_number" in design.learn and not least <= (optics.f_number or least) <= most:
        return False
    return "defocus" not in design.learn or max(optics.defocus or [0]) <= design.limits.defocus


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


def _rank(candidate: Candidate, judge: Judge) -> float:
    """The figure by which candidates are ranked. Lower is better."""
    recipe, method = judge.recipe, candidate.method
    # Batches of patches on which a stated loss ranks the candidates.
    batches = 8
    if "loss" in recipe.model_fields_set:
        design, loss = Design(candidate.camera, ()).to(judge.device), as_loss(recipe.loss)
        stage = Stage(design, judge.held_out, method, judge.stated_lights, search_for(recipe), judge.models)
        return float(sum(loss(trial) for batch in range(batches) for trial in stage.trials([recipe.seed, batch])))
    if _is_ranked_by_solver(recipe):
        return -float(psnr_of(judge.errors(candidate.camera, method)).mean())
    # Simulation on a few scenes is noisy, and the closed form ignores clipping and edges. So each counts half.
    return -float(psnr_of(candidate.errors).mean() + psnr_of(judge.expected(candidate.camera)).mean()) / 2


def _lead(
    recipe: CameraRecipe, best: Candidate, standards: list[Candidate], ranks: dict[Candidate, float]
) -> list[str]:
    """A note on how far the design is ahead of the best standard tile, if they were ranked in dB."""
    rivals = [each for each in standards if each in ranks]
    if not rivals or best in rivals or "loss" in recipe.model_fields_set:
        return []
    rival = min(rivals, key=ranks.__getitem__)
    lead, name = ranks[rival] - ranks[best], rival.name
    figure = "PSNR" if _is_ranked_by_solver(recipe) else "linear PSNR, simulated and by formula"
    note = f"ranked by {figure}, it is {lead:.2f} dB past {name}"
    return [note + (f"; that is within the scatter, so {name} is as good" if lead < _LEAST_GAIN else "")]


def _scores(shown: dict[str, Candidate], judge: Judge, cubes: list[Tensor]) -> dict[str, dict[str, Any]]:
    """A row for each light and camera."""
    rows: list[dict[str, dict[str, Any]]] = [{} for _ in judge.lights]
    for name, each in shown.items():
        camera, method = each.camera, each.method
        columns = {"linear PSNR": psnr_of(each.errors).tolist(), "PSNR": psnr_of(judge.errors(camera, method)).tolist()}
        if cubes:
            columns["linear PSNR, cubes"] = [shots.psnr() for shots in judge.shots(camera, None, cubes)]
        if each.colour is not None:
            columns["Delta E by day"] = [each.colour] * len(rows)
        figures = judge.figures(camera, method) if name in ("start", "designed") else [{}] * len(rows)
        for place, light in enumerate(judge.lights):
            label = f"{name}, {_light_name(light)}" if light else name
            label += f" (light {place + 1})" if any(label in earlier for earlier in rows) else ""
            rows[place][label] = {key: values[place] for key, values in columns.items()} | figures[place]
    return {label: row for in_light in rows for label, row in in_light.items()}


def _light_name(light: dict[str, Any]) -> str:
    lamp = light.get("illuminant", "")
    return f"{light['lux']:g} lux {lamp if isinstance(lamp, str) else 'lamp'}".strip()


def _notes(stated: Camera, searcher: Searcher, shown: dict[str, Candidate], cap: float | None) -> list[str]:
    recipe, judge, design = searcher.recipe, searcher.judge, searcher.design
    start, best = shown["start"].camera, shown["designed"]
    spectral = judge._spectral
    outside = [name for name, each in shown.items() if not each.obeys and each is not shown["start"]]
    over = [name for name, each in shown.items() if cap is not None and (each.colour or 0) > cap and name != "start"]
    optics, wider = start.file.optics, "wider limits" if cap is None else "wider limits, or a higher max_delta_e"
    has_aberrations = bool(optics.kernel_grid or optics.kernels or optics.lens)
    clipping = [f"{light['lux']:g}" for light in judge.lights if light and white_clips(judge.lit(best.camera, light))]
    notes = [
        f"PSNR is of all bands, on unseen scenes ({len(judge.unseen)})",
        f"linear PSNR is by each camera's best linear estimator, and the rest by {recipe.solver}",
        *judge.notes,
    ]
    # Each of these notes is given if its condition holds.
    facts = {
        "PSNR and Delta E by day are means over uncalibrated units": recipe.spread is not None,
        f"no tile that was found beats {best.name}, so that is the design": best in searcher.standards,
        f"these are outside the recipe's limits, and are only shown: {', '.join(outside)}": bool(outside),
        "nothing met the cap on colour error; raise max_delta_e, or widen the limits": "designed" in over,
        f"these are over the cap on colour error, and are only shown: {', '.join(over)}": (
            bool(over) and "designed" not in over
        ),
        "the lens's aberrations were kept as they are, though a real lens has more when it is opened; trace it again": (
            best.camera.file.optics.f_number != optics.f_number and has_aberrations
        ),
        "the tile is too large to search, so it comes from descent alone": (
            "layout" in design.learn and not searcher.searches
        ),
        "a layout alone is searched without descent, so rate had nothing to act on": (
            "rate" in recipe.model_fields_set and not searcher.descends
        ),
        "the silicon was taken to be just good enough for the camera's curves; give limits.silicon if known": (
            spectral and recipe.limits.silicon is None and design._varies_filters
        ),
        "the silicon is a typical one, so some of the change is owed to that": recipe.limits.silicon == "typical",
        "the crosstalk follows from the curves in each light, in place of the fixed one in [cfa.filters]": (
            spectral and not stated.file.is_spectral()
        ),
        f"the design is hardly or no better than the start; try {wider}": (
            best.psnr() < shown["start"].psnr() + _LEAST_GAIN
        ),
        f"at {', '.join(clipping)} lux white clips, which counts as error; drop fixed_time": bool(clipping),
        "the filters changed places, so their read noises were pooled": (
            start.file.read_noises() != best.camera.file.read_noises()
        ),
        "with fewer filters than bands, some colour is only guessed": len(best.camera.filters) < len(start.bands),
    }
    return notes + [note for note, holds in facts.items() if holds]
