"""The cameras that a design chooses among: standard tiles, searched layouts, and those refined by descent."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from camsim.model import dyes
from camsim.model.camera import Camera, camera_tensor
from camsim.model.linear import repeat_tile
from solvers.evaluation.merit import Merit
from solvers.linear.solver import Solver
from solvers.runtime.restoration import Method
from training.design.camera_recipe import CameraRecipe, search_for
from training.design.common import identity_of
from training.design.judge import Judge
from training.design.layouts import STANDARD, anneal, best_distinct, colour_errors, small_tiles
from training.design.limits import Limits, catalogue_of
from training.design.loop import as_loss, optimize
from training.design.scoring import overall, psnr_of
from training.design.trials import Trial
from training.design.tuning import trainable
from training.design.variable import Design, with_filters

# Chains that anneal side by side on a CPU and on a GPU, and how many of their best tiles are simulated.
_CHAINS, _CHAINS_ON_GPU, _FINALISTS = 12, 96, 5
# How many searched layouts are refined by descent, beside the first standard tile.
_REFINED = 2
# A search aims this far under the cap, since its colour error is an estimate.
_UNDER_CAP = 0.2
# What each unit of colour error over the cap costs, in dB.
_PENALTY = 1.0


@dataclass(frozen=True)
class Aim:
    """A search minimises the error under a `cap` on colour error. `infrared` is the IR band's weight in the error.

    It anneals for `effort` times the recipe's steps.
    """

    cap: float | None
    infrared: float | None = None
    effort: int = 2


@dataclass(frozen=True, eq=False)
class Candidate:
    """`obeys` says whether it is within the recipe's limits, and `solver` is one that was trained with it."""

    name: str
    camera: Camera
    judge: Judge
    obeys: bool = True
    solver: Solver | None = None

    @property
    def method(self) -> Method:
        return self.solver or self.judge.recipe.solver

    @cached_property
    def errors(self) -> Tensor:
        """`Judge.errors` by the best linear estimator."""
        return self.judge.errors(self.camera, None)

    @cached_property
    def colour(self) -> float | None:
        return self.judge.colour_error(self.camera)

    def psnr(self, infrared: float | None = None) -> float:
        """That of `errors`, as a mean over the lights. See `overall` for `infrared`."""
        return float(psnr_of(self.errors, infrared).mean())


class Searcher:
    """Makes a recipe's candidates.

    Args:
        tick: called after each step of annealing or descent.
        checkpoint: each descent adds its number to this name.

    Attributes:
        standards: the standard tiles, if the layout is learned.
    """

    def __init__(
        self, recipe: CameraRecipe, design: Design, judge: Judge, tick: Callable[[], None], checkpoint: Path | None
    ) -> None:
        self.recipe, self.design, self.judge, self._tick, self._checkpoint = recipe, design, judge, tick, checkpoint
        source, limits, self._descents = design._source, recipe.limits, 0
        self.period = recipe.tile or source.period
        # Larger tiles take too long to search, and are left to descent.
        most_sites = 64
        self.searches = "layout" in design.learn and self.period[0] * self.period[1] <= most_sites
        self._reshapes = "filters" in design.learn and not limits.catalogue
        self.descends = bool(
            not self.searches or self._reshapes or design.learn & {"defocus", "f_number"} or recipe.solver_rate
        )
        axis = design.tolerances.wavelengths
        own = dict(zip(source.filters, design._own_filters.cpu().double().numpy(), strict=True))
        coloured = list(dyes.DYES) if source.band_order() else []
        usual = {name: own[name] if name in own else dyes.dye(name, axis) for name in coloured}
        allowed = catalogue_of(limits, axis, own if design._spectral else {}) or own
        if self._reshapes:  # any dye will do to start from
            allowed = {name: v for name, v in usual.items() if name != "I" or len(source.bands) == 4} | own
        every = allowed | {name: values for name, values in usual.items() if name not in allowed}
        self.names, self._allowed = list(every), len(allowed)
        self.distinct = limits.distinct or self._allowed
        values = torch.from_numpy(np.array(list(every.values()))).to(design.silicon)
        self._filters = design.tolerances(values) * design.silicon
        tiles = STANDARD.get(len(source.band_order() or ()), {}) if "layout" in design.learn else {}
        layouts = {name: self._layout(tile) for name, tile in tiles.items()}
        self.standards = [
            Candidate(name, self._camera(each), judge, self._obeys(each)) for name, each in layouts.items()
        ]
        # The standard layouts that a search may start from.
        self._usual = [each for each in layouts.values() if self._obeys(each)]

    def steps(self, aims: list[Aim]) -> int:
        """How often `tick` will be called, at most."""
        descents = (1 + _REFINED * self.searches) * self.descends
        return self.recipe.steps * sum(descents + aim.effort * self.searches for aim in aims)

    def _layout(self, tile: str) -> np.ndarray:
        return np.array([[self.names.index(site) for site in row.split()] for row in tile.split("/")])

    def _obeys(self, layout: np.ndarray) -> bool:
        fits = not any(n % side for n, side in zip(self.period, layout.shape, strict=True))
        return bool(fits and layout.max() < self._allowed and len(np.unique(layout)) <= self.distinct)

    def _camera(self, layout: np.ndarray, names: list[str] | None = None) -> Camera:
        """The starting camera with that layout. Unless its sites are named, it is reduced to its shortest period."""
        layout = layout if names else _one_period(layout)
        sites = names or [self.names[index] for index in layout.ravel()]
        design, filters = self.design, self._filters[layout.ravel().tolist()]
        return design._exposed(
            design._with_filters(design._source, sites, filters, layout.shape), with_filters(design.start, filters)
        )

    def found(self, aim: Aim) -> Iterator[Candidate]:
        """The candidates for that aim. If no layout is searched, there is one: the start, refined by descent."""
        if not self.searches:
            yield self.descended(self.design, aim)
            return
        layouts = self._searched(aim)
        if not self._reshapes:
            yield from (Candidate("searched", self._camera(layout), self.judge) for layout in layouts)
        if self.descends:
            for layout in [*layouts[:_REFINED], *self._usual[:1]]:
                yield self.descended(self._design_from(layout), aim)

    def _searched(self, aim: Aim) -> list[np.ndarray]:
        recipe, rng, device = self.recipe, np.random.default_rng(self.recipe.seed), self.design.silicon.device
        small = small_tiles(self._allowed, self.period, self.distinct, rng).to(device)
        cost = self._cost(aim, small.shape[1:])
        # Small tiles that are scored at once.
        at_once = 256
        costs = torch.cat([cost(part) for part in small.split(at_once)])
        chains = _CHAINS if device.type == "cpu" else _CHAINS_ON_GPU
        best = best_distinct(small, costs, chains)
        if small.shape[1:] == self.period:
            return self._within(aim, best, _FINALISTS)
        seeds = [self._repeated(each) for each in (*self._usual[:2], *best * chains)]
        shuffled = [
            np.where(rng.random(self.period) < recipe.shuffle, rng.permuted(each), each) for each in seeds[:chains]
        ]
        starts = torch.from_numpy(np.array(shuffled)).to(device)
        cost = self._cost(aim, self.period)
        visited = anneal(cost, starts, self._allowed, self.distinct, aim.effort * recipe.steps, rng, self._tick)
        # This many of the best annealed tiles are simulated, to find some that are under the cap.
        checked = 16
        larger, best = self._within(aim, best_distinct(*visited, checked), _FINALISTS - 2), self._within(aim, best, 2)
        return [larger[0], best[0], *larger[1:], *best[1:]]

    def _repeated(self, layout: np.ndarray) -> np.ndarray:
        return repeat_tile(torch.from_numpy(layout), self.period).numpy()

    def _within(self, aim: Aim, layouts: list[np.ndarray], count: int) -> list[np.ndarray]:
        """The first `count` layouts whose simulated colour error is under the cap; if none is, the first layout."""
        if aim.cap is None or self._reshapes:
            return layouts[:count]
        under_cap = (each for each in layouts if (self.judge.colour_error(self._camera(each)) or 0) <= aim.cap)
        return list(islice(under_cap, count)) or layouts[:1]

    def _cost(self, aim: Aim, period: tuple[int, ...]) -> Callable[[Tensor], Tensor]:
        judge, filters = self.judge, self._filters[: self._allowed]
        cameras = [with_filters(self.design._under(light), filters) for light in judge.lights]
        merits = [
            Merit(model, each, (period[0], period[1]), self.recipe.fixed_time)
            for model, each in zip(judge.models, cameras, strict=True)
        ]
        by_day = with_filters(self.design._under(judge.daylight), filters)

        def cost(layouts: Tensor) -> Tensor:
            errors = torch.stack([overall(merit.errors(layouts), aim.infrared) for merit in merits])
            total = 10 * errors.log10().mean(0).to(filters)
            if aim.cap is not None:
                total = total + _PENALTY * self._excess(by_day, layouts, aim.cap)
            return total.nan_to_num(torch.inf)

        return cost

    def _excess(self, by_day: Camera, layouts: Tensor, cap: float) -> Tensor:
        """(N,): how far each layout's estimated colour error is over the cap."""
        return (colour_errors(by_day, self.judge.day_targets, layouts) + _UNDER_CAP - cap).clamp_min(0)

    def _design_from(self, layout: np.ndarray) -> Design:
        """A design that has this layout fixed, and learns the recipe's other factors."""
        recipe, design, names = self.recipe, self.design, None
        learn = [name for name in design.learn if name != "layout" and (name != "filters" or self._reshapes)]
        limits = {key: value for key, value in recipe.limits.plain().items() if key in ("defocus", "f_number")}
        if self._reshapes:
            limits = recipe.limits.plain()
            if design._spectral:
                limits["silicon"] = list(
                    zip(design.tolerances.wavelengths.tolist(), design.silicon.tolist(), strict=True)
                )
            layout = self._repeated(layout) if recipe.limits.distinct is None else layout
            names = _split_filters(layout.ravel(), recipe.limits.distinct or layout.size)
        form = recipe.form if self._reshapes else "free"
        refined = Design(self._camera(layout, names), learn, Limits.check(limits, "limits"), form=form)
        if self._reshapes:  # identical filters would get identical gradients
            refined.shuffle(0.03, torch.Generator().manual_seed(recipe.seed))
        return refined.to(design.silicon.device)

    def descended(self, design: Design, aim: Aim | None) -> Candidate:
        """Refine by gradient descent. With no `aim`, it resumes the unnumbered checkpoint, on the recipe's loss."""
        recipe, judge, checkpoint = self.recipe, self.judge, self._checkpoint
        if recipe.shuffle and design is self.design:
            design.shuffle(recipe.shuffle, torch.Generator().manual_seed(recipe.seed))
        solver = trainable(recipe.solver, design._source) if recipe.solver_rate else None
        simulated = recipe.solver_rate or recipe.encoded or "loss" in recipe.model_fields_set
        stated = as_loss(recipe.loss) if simulated else None
        by_day = design._under(judge.daylight)
        layout = torch.tensor(by_day.mosaic.layout, device=by_day.device)[None]

        def loss(trial: Trial) -> Tensor:
            assert aim is not None
            if stated:
                total = stated(trial)
            else:
                total = overall(trial._linear_errors(), aim.infrared).log().sum().to(design.silicon)
            if aim.cap is None or not design._varies_filters:
                return total
            day = with_filters(by_day, camera_tensor(trial.camera))
            excess = self._excess(day, layout, aim.cap)[0]
            return total + _PENALTY * excess.square() / 2

        if aim is not None and checkpoint is not None:
            checkpoint, self._descents = checkpoint.with_stem(f"{checkpoint.stem}-{self._descents}"), self._descents + 1
        optimize(
            design, recipe.loss if aim is None else loss, judge.seen, solver=solver or recipe.solver,
            lights=judge.stated_lights, search=search_for(recipe), checkpoint=checkpoint,
            progress=lambda *_: self._tick(), _identity=identity_of(recipe), _models=judge.models,
        )  # fmt: skip
        return Candidate("descended", design.finished(), judge, solver=solver)


def _one_period(layout: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        side = next(n for n in range(1, layout.shape[axis] + 1) if (np.roll(layout, n, axis) == layout).all())
        layout = layout.take(range(side), axis)
    return layout


def _split_filters(sites: np.ndarray, count: int) -> list[str]:
    """Names for the sites, in which the commonest filter is split in two until there are `count` filters."""
    kinds = np.unique(sites, return_inverse=True)[1]
    while kinds.max() + 1 < min(count, len(sites)):
        kinds[np.flatnonzero(kinds == np.bincount(kinds).argmax())[1::2]] = kinds.max() + 1
    return [f"f{kind}" for kind in kinds]
