"""Tiles whose sites differ in gain: where the sensitive sites clip, the less sensitive ones supply the value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from camsim.imaging.filters import box_filter
from camsim.model.camera import Camera
from camsim.model.gains import gain_steps, is_above, site_gains
from camsim.model.linear import LinearModel, repeat_tile
from solvers.linear.constants import Constants
from solvers.linear.problem import Problem, predicted_raw
from solvers.linear.solver import Solver

_Sites = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class GainSteps:
    """Restores a frame once for each gain, the highest first, and keeps each result where its sites did not clip.

    Attributes:
        sites: how many times more sensitive each site is than the weakest of its colour.
        steps: the distinct gains, from the highest down to 1.
        linear: a linear solver, which estimates what the clipped sites would have read.
    """

    sites: _Sites
    steps: list[float]
    linear: Solver

    @classmethod
    def of(cls, camera: Camera, linear: Callable[[Camera], Solver]) -> "GainSteps | None":
        """None for a tile of one gain."""
        if len(steps := gain_steps(camera._file)) <= 1:
            return None
        return cls(tuple(tuple(row) for row in site_gains(camera._file)), steps, linear(camera))

    def plan(self, solver: Solver, constants: Constants) -> list[bool]:
        """`Solver._plan` for each solve after the first."""
        return [
            each._plan(constants.derived(change, self.sites, step))
            for step in self.steps[1:]
            for each, change in ((solver, _levelled), (self.linear, _weak))
        ]

    def __call__(self, problem: Problem, solve: Callable[[Problem], Tensor]) -> Tensor:
        image, gains = solve(problem), problem._constants.get(_gains, self.sites)
        # In pixels: how far a clipped site's error spreads beyond one tile, and the width of the blend between results.
        spread, blend = 2, 5
        # Below this share of the clipping level, the high-gain result is kept. From twice that, it is fully replaced.
        dim = 0.2
        for before, step in pairwise(self.steps):
            lost = problem.clipped * repeat_tile(is_above(gains, step), problem.size)
            near = box_filter(lost, 2 * (max(problem.model.period) + spread) + 1) > 1e-4
            bright = solve(self._as_if_one_gain(problem, step, lost))
            # On the dark side of an edge the high-gain result is better, since clipping made the edge much lower in it.
            strongest = problem.model.weights.amax((0, 1))[:, None, None] * (before / self.steps[0])
            level = (bright * strongest).amax(-3, keepdim=True) / problem.white
            image = torch.lerp(image, bright, box_filter(near.to(image.dtype), blend) * (level / dim - 1).clamp(0, 1))
        return image

    def _as_if_one_gain(self, problem: Problem, step: float, lost: Tensor) -> Problem:
        """The frame that the tile would give if no site were more sensitive than `step`."""
        constants = problem._constants
        gains = constants.get(_gains, self.sites)
        level, weak = (problem._under(constants.derived(change, self.sites, step)) for change in (_levelled, _weak))
        kept = repeat_tile(~is_above(gains, step), problem.size)
        guess = predicted_raw(level, self.linear(replace(weak, raw=problem.raw * kept)))
        raw = problem.raw * repeat_tile(_factors(gains, step), problem.size)
        return replace(level, raw=torch.lerp(raw, guess.maximum(raw).clamp_max(problem.white), lost))


def _gains(constants: Constants, sites: _Sites) -> Tensor:
    return torch.tensor(sites, dtype=constants.dtype, device=constants.device)


def _factors(gains: Tensor, step: float) -> Tensor:
    return torch.where(is_above(gains, step), step / gains, 1)


def _levelled(constants: Constants, sites: _Sites, step: float) -> LinearModel:
    """The model with the gain of the sites above `step` reduced to `step`."""
    factors = _factors(constants.get(_gains, sites), step)
    return replace(constants.model, weights=constants.model.weights * factors[..., None])


def _weak(constants: Constants, sites: _Sites, step: float) -> LinearModel:
    """The model with zero response at the sites whose gain is above `step`."""
    above = is_above(constants.get(_gains, sites), step)
    return replace(constants.model, weights=constants.model.weights * ~above[..., None])
