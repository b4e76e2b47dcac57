"""`full`: Algorithm 1 of Tang et al. 2015, tuned and as printed."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from solvers.linear.constants import Constants
from solvers.linear.exact import ExactSolve
from solvers.linear.problem import Problem
from solvers.linear.solver import Traits
from solvers.linear.spectra import TOLERANCE
from solvers.linear.windowed import WindowedSolve
from solvers.methods.direct import Direct, Regularized, gradient_penalties
from solvers.optim.data_steps import WeightedStep, proximal_solve
from solvers.optim.highlights import inpaint_highlights
from solvers.optim.neighbours import affinities, half_window, weighted_sum
from solvers.optim.priors import Bilateral, Blotches, Polish, TotalVariation
from solvers.optim.schemes import PrimalDual, State
from solvers.optim.steps import DataStep, Memory, Prior, Step


class _InpaintedStart(nn.Module):
    """Steps 1-3: a direct solve, with clipped areas inpainted."""

    def __init__(self, direct: Direct | Regularized) -> None:
        super().__init__()
        self.direct, self.bands = direct, direct.bands

    def _plan(self, constants: Constants) -> bool:
        return self.direct._plan(constants)

    def estimate(self, problem: Problem) -> Tensor:
        return inpaint_highlights(self.direct.estimate(problem), problem)


class Full(PrimalDual):
    """Primal-dual steps with coupled TV and a bilateral term, under each pixel's own noise.

    Clipped pixels are inequality constraints, and start from colour-line inpainting. The few dozen
    constants are learnable; `restore(method="full")` loads fitted ones for mono, RGB and RGB-IR.

    Args:
        bands: the number of bands.
        steps: the number of iterations.
        reach: pixels over which a last filter evens out blotches of colour, in steps of 4; 0 for none.
        polish: apply a last bilateral filter, guided by the result itself. Its edges are cleaner than those of the
            first estimate, which guides the steps.
    """

    _takes_blind_sites = False

    def __init__(self, bands: int, steps: int = 8, reach: int = 0, polish: bool = False) -> None:
        # The initial value of TV's learnable weight at each step. More removes more noise, and more texture.
        tv_weight = 30.0
        priors = [TotalVariation(bands, [tv_weight] * steps), Bilateral(bands)]
        start = Direct(bands)
        # These priors are too local to remove low-frequency colour noise left by the first estimate, so its tolerance
        # is this many times tighter than `direct`'s. More needs a wider window.
        start_accuracy = 4
        start.spectrum._tolerance = TOLERANCE / start_accuracy
        super().__init__(_InpaintedStart(start), priors, steps, WeightedStep())
        self.blotches = Blotches(bands, max(1, reach // 4)) if reach else None
        self.polish = Polish(bands) if polish else None
        self._sizes = {"bands": bands, "steps": steps, "reach": reach, "polish": polish or None}

    def _traits(self) -> Traits:
        return replace(super()._traits(), bytes_per_pixel=100)

    def finish(self, problem: Problem, state: State) -> Tensor:
        if self.polish is not None:
            state = replace(state, image=self.polish.applied_to(state.image, problem))
        if self.blotches is not None:
            state = replace(state, image=self.blotches.removed_from(state.image, problem))
        return super().finish(problem, state)


class PaperFull(PrimalDual):
    """Algorithm 1 as printed: per-band TV, a dense bilateral filter made anew each step, and uniform noise.

    It minimises |j - F h|^2 / 2 + w1 |grad h|_1 + w2 h^T L h subject to clipping. It is slow, and is here to
    compare against. The paper gives no w1 or w2, so those defaults are ours.

    Args:
        bands: the number of bands.
        tv: w1.
        bilateral: w2.
        steps: the number of iterations.
        primal_step: sigma.
        dual_step: tau.
        space: alpha, the filter's spatial standard deviation.
        spread: beta, its standard deviation in intensity.
    """

    _takes_blind_sites = False

    def __init__(
        self,
        bands: int,
        tv: float = 0.01,
        bilateral: float = 0.01,
        steps: int = 20,
        primal_step: float = 1 / 400,
        dual_step: float = 40.0,
        space: float = 5.0,
        spread: float = 0.025,
    ) -> None:
        # The paper's duals lie in [-1, 1] and are weighted afterwards; ours carry their weight. Each of two
        # priors is given twice the step's variance, and TV divides its dual step by 8 times that: hence the 16.
        variation = TotalVariation(bands, tv, coupled=False)
        variation.log_pace.data.fill_(math.log(16 * tv * dual_step * primal_step))
        term = _DenseBilateral(bilateral, dual_step, space, spread)
        super().__init__(_PaperStart(tv, term), [variation, term], steps, _ClippedStep(primal_step))
        self.bands = bands
        self.requires_grad_(False)


class _PaperStart(_InpaintedStart):
    def __init__(self, weight: float, term: "_DenseBilateral") -> None:
        super().__init__(Regularized(gradient_penalties(weight)))
        self.term = term

    def estimate(self, problem: Problem) -> Tensor:
        return inpaint_highlights(self.term.filtered(self.direct.estimate(problem)), problem)


class _DenseBilateral(Prior):
    def __init__(self, weight: float, dual_step: float, space: float, spread: float) -> None:
        super().__init__()
        self.weight, self.dual_step, self.space, self.spread = weight, dual_step, space, spread

    def filtered(self, image: Tensor) -> Tensor:
        window, total, weight_sum = half_window(math.ceil(2 * self.space)), image, torch.ones_like(image[:, :1])
        # How many offsets are processed at once. More take more memory.
        offsets_at_once = 16
        for start in range(0, len(window), offsets_at_once):
            part = window[start : start + offsets_at_once]
            closeness = [-(y * y + x * x) / (2 * self.space**2) for y, x in part]
            offsets, weights = affinities(image, part, closeness, 1 / (2 * self.spread**2))
            total, weight_sum = total + weighted_sum(image, offsets, weights) - image, sum(weights, weight_sum)
        return total / weight_sum

    def force(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        """Step 9 as section 4.2 describes it."""
        shifted = image + step.memory[0] / self.dual_step if step.memory else image
        dual = self.dual_step * (shifted - self.filtered(shifted))
        return step.variance * self.weight * dual, (dual,)


class _ClippedStep(DataStep):
    """Steps 6 and 11: clipped pixels take the last iterate's prediction if that is higher."""

    def __init__(self, size: float) -> None:
        super().__init__()
        self.size = size

    def variance(self, problem: Problem, index: int) -> Tensor:
        return problem.raw.new_full((), self.size)

    def prepare(self, problem: Problem, pilot: Tensor) -> tuple[ExactSolve | WindowedSolve, Tensor]:
        return problem._solver(proximal_solve(_inverse, self.size)), pilot

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        solve, pilot = step.constants
        last = step.problem.sensor(step.memory[0] if step.memory else pilot)
        image = image + solve(last + step.problem.misfit(last) - step.problem.sensor(image))
        return image, (image,)


def _inverse(constants: Constants, size: float) -> float:
    return 1 / size
