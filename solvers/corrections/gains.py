"""Tiles of several gains: where the sensitive sites clip, the others give the value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from camsim.imaging.filters import smooth
from camsim.model.camera import Camera, file_as_built
from camsim.model.gains import gain_steps, is_above, site_gains
from camsim.model.linear import repeat_tile
from solvers.core.problem import Problem, kept_for_camera, predicted_raw, remodelled
from solvers.core.solver import Solver

# Pixels around a clipped site, beyond one tile, that its error reaches; and those over which two results are blended.
_SPREAD, _BLEND = 2, 5
# Under this share of the level at which sites clip, their result is kept; from twice that, it is replaced.
_DIM = 0.2


@dataclass(frozen=True)
class GainSteps:
    """Restores a frame once for each gain, the highest first, and keeps each result where its sites did not clip.

    Attributes:
        sites: how many times more sensitive each site is than the weakest of its colour.
        steps: the distinct gains, from the highest down to 1.
    """

    sites: list[list[float]]
    steps: list[float]

    @classmethod
    def of(cls, camera: Camera) -> "GainSteps | None":
        """None for a tile of one gain."""
        steps = gain_steps(file_as_built(camera))
        return cls(site_gains(file_as_built(camera)), steps) if len(steps) > 1 else None

    def __call__(self, problem: Problem, solve: Callable[[Problem], Tensor], linear: Solver) -> Tensor:
        """`linear` is a plain solve, which estimates what the clipped sites would have read."""
        image = solve(problem)
        gains = kept_for_camera(problem, None, "site gains", lambda: problem.raw.new_tensor(self.sites))
        for before, step in pairwise(self.steps):
            lost = problem.clipped * repeat_tile(is_above(gains, step), problem.size)
            near = smooth(lost, 2 * (max(problem.model.period) + _SPREAD) + 1) > 1e-4
            bright = solve(_as_if_one_gain(problem, gains, step, lost, linear))
            # On the dark side of an edge the first result is better: to it, the edge was several times lower.
            strongest = problem.model.weights.amax((0, 1))[:, None, None] * (before / self.steps[0])
            level = (bright * strongest).amax(1, keepdim=True) / problem.white
            image = torch.lerp(image, bright, smooth(near.to(image.dtype), _BLEND) * (level / _DIM - 1).clamp(0, 1))
        return image


def _as_if_one_gain(problem: Problem, gains: Tensor, step: float, lost: Tensor, linear: Solver) -> Problem:
    """The frame that the tile would give if no site were more sensitive than `step`."""
    model, above = problem.model, is_above(gains, step)
    factors = torch.where(above, step / gains, 1)
    level = remodelled(problem, ("levelled", step), lambda: replace(model, weights=model.weights * factors[..., None]))
    weak = remodelled(problem, ("weak", step), lambda: replace(model, weights=model.weights * ~above[..., None]))
    guess = predicted_raw(level, linear(replace(weak, raw=problem.raw * repeat_tile(~above, problem.size))))
    raw = problem.raw * repeat_tile(factors, problem.size)
    return replace(level, raw=torch.lerp(raw, guess.maximum(raw).clamp_max(problem.white), lost))
