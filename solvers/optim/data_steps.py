"""Data steps: each is one application of the exact solve."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from camsim.model.linear import repeat_tile
from camsim.torch_tools import module_list
from solvers.kernels.operators import computed, deferred, fused, like, mosaic, softplus, tiled
from solvers.linear.constants import Constants, Solve
from solvers.linear.exact import ExactSolve
from solvers.linear.joint import Linear
from solvers.linear.problem import Problem, problem_of
from solvers.linear.solver import Planned
from solvers.linear.spectra import PowerLaws
from solvers.linear.system import Spectrum
from solvers.linear.windowed import WindowedSolve
from solvers.optim.steps import (
    TYPICAL_SIGNAL,
    DataStep,
    Memory,
    Step,
    against_usual,
    at_step,
    per_step_logarithms,
    white_spectrum,
)

_Solve = ExactSolve | WindowedSolve


def local_variance(problem: Problem, pilot: Tensor) -> Tensor:
    """Each pixel's noise variance, (N, 1, H, W), from the light that `pilot` would put on it."""
    shot, read, proportional = problem._constants.get(_noise_terms)[:3]
    if (pattern := problem.model._read_pattern) is not None:
        read = read * repeat_tile(pattern, problem.size)
    return _variance(pilot, problem.sensor._sites, shot, read, proportional)


@fused
def _variance(pilot: Tensor, sites: Tensor, shot: Tensor, read: Tensor, proportional: Tensor) -> Tensor:
    # How sharply a softplus keeps the signal positive. More is closer to a clamp, with less gradient below zero.
    softplus_sharpness = 500
    signal = softplus(mosaic(pilot, sites), softplus_sharpness)
    return (signal * proportional + read).square() + signal * shot + 1e-8


def noise_level(problem: Problem) -> Tensor:
    """The logarithm of `typical_variance` relative to that of a typical camera in daylight."""
    return problem._constants.get(_noise_terms)[4]


def _noise_terms(constants: Constants) -> tuple[Tensor, ...]:
    """Shot, read, proportional, `typical_variance` and `noise_level`, as tensors.

    Plain numbers would be built into a compiled graph, which would then serve one noise level only.
    """
    noise = constants.noise
    typical = noise.variance(TYPICAL_SIGNAL) + 1e-8
    terms = [constants.scalar(term) for term in (noise.shot, noise.read, noise.proportional, typical)]
    return *terms, against_usual(terms[-1]).log()


def proximal_solve(ratio: Callable[..., Tensor | float], *arguments: Any) -> Solve:
    """The proximal map of the data term, where noise is `ratio(constants, *arguments)` times the step's variance."""
    # The error allowed when a convolution replaces the solve, as a share of the step's energy. Later steps correct it.
    tolerance = 3e-3
    return Solve(_white_prior, (ratio, *arguments), tolerance, with_fit=True)


def _white_prior(
    constants: Constants, ratio: Callable[..., Tensor | float], *arguments: Any
) -> tuple[Spectrum, Tensor | float]:
    return white_spectrum, ratio(constants, *arguments)


class WeightedStep(DataStep, Planned):
    """The proximal map of the data term, with each pixel weighted by its own noise.

    The exact solve needs noise that repeats with the tile, so per-pixel weights, clipping and padding
    are carried by a split variable for the noise-free raw frame, with one ADMM update per step. Without
    blur, the step is exact pixel by pixel and needs neither that nor an FFT.

    Args:
        variance: the learnable step size, for a camera whose typical noise variance is 1e-5; it follows
            other cameras' noise by a learnable power. One value is tied across steps. A list is per step, and its
            last value serves any further steps.
    """

    def __init__(self, variance: float | Sequence[float] = 1e-4) -> None:
        super().__init__()
        self.log_variance = per_step_logarithms(variance, "the data step's variance")
        self.tied = len(self.log_variance) == 1
        # Initial values of two learnable parameters: the exponent by which the step size follows the noise, and the
        # split variable's variance in typical noise variances. A larger split changes the image less per step.
        noise_power, split = 0.7, 2.0
        self.exponent = nn.Parameter(torch.tensor(noise_power))
        self.log_split = nn.Parameter(torch.tensor(math.log(split)))

    def variance(self, problem: Problem, index: int) -> Tensor:
        return (at_step(self.log_variance, index) + self.exponent * noise_level(problem)).exp()

    def prepare(self, problem: Problem, pilot: Tensor) -> tuple[Tensor, Tensor | list[_Solve]]:
        """Without blur: each pixel's noise and filter energy. With blur: each pixel's weight, and each step's solve."""
        noise = local_variance(problem, pilot)
        if problem.model._is_pixelwise:
            return noise, problem.sensor.weights.square().sum(0)
        split = self._split(problem._constants)
        return 2 * split / (split + noise), [problem._solver(solve) for solve in self._solves()]

    def _plan(self, constants: Constants) -> bool:
        return constants.model._is_pixelwise or all([constants.convolution(solve) for solve in self._solves()])

    def _split(self, constants: Constants) -> Tensor:
        return self.log_split.exp() * constants.get(_noise_terms)[3]

    def _solves(self) -> list[Solve]:
        return [proximal_solve(_split_ratio, self, index) for index in range(len(self.log_variance))]

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        problem = step.problem
        if problem.model._is_pixelwise:
            (noise, energy), sites = step.constants, problem.sensor._sites
            image = deferred(image, problem.raw, sites, noise, step.variance)
            update = problem.misfit(problem.sensor(image)) / (like(noise, image) / step.variance + energy)
            return computed(image + tiled(sites, image) * update)[0], ()
        (weight, solves), predicted = step.constants, problem.sensor(image)
        split = step.memory[0] if step.memory else predicted
        # `weight` is twice the data's share, so `split + reflection` is the split reflected about its proximal point.
        reflection = weight * problem.misfit(split)
        update, fit = at_step(solves, step.index).with_fit(split + reflection - predicted)
        return image + update, (torch.add(predicted + fit, reflection, alpha=-0.5),)

    def _covariance(self, step: Step) -> Linear:
        problem, variance = step.problem, step.variance
        if not problem.model._is_pixelwise:
            times = at_step(step.constants[1], step.index)._covariance()
            return lambda image: variance * times(image)
        (noise, energy), sensor = step.constants, problem.sensor
        gain = sensor.weights * (problem.observed * (1 - problem.clipped) / (energy + noise / variance))
        return lambda image: variance * (image - gain * sensor(image))

    def _moved(self, memory: Memory, change: Tensor, step: Step) -> Memory:
        return memory and (memory[0] + step.problem.sensor(change), *memory[1:])


def _split_ratio(constants: Constants, step: WeightedStep, index: int) -> Tensor:
    # `variance` takes a problem, but may depend only on its camera, so pass one with an empty frame.
    camera_alone = problem_of(constants, constants.scalar(0.0).expand(1, 1, *constants.model.period))
    return step._split(constants) / step.variance(camera_alone, index)


class SpectralStep(DataStep):
    """A Wiener update under a learned spectrum of the current error: one spectrum per step."""

    def __init__(self, bands: int, steps: int) -> None:
        super().__init__()
        self.spectra = module_list(PowerLaws(bands, residual=True) for _ in range(steps))
        self.tied, self._bands = steps == 1, bands

    def variance(self, problem: Problem, index: int) -> Tensor:
        return at_step(self.spectra, index).log_power.exp().sum()

    def prepare(self, problem: Problem, pilot: Tensor) -> list[_Solve]:
        if self._bands > 1:  # one band's spectrum serves any number
            self._check_bands(self._bands, pilot)
        return [spectrum.solve(problem) for spectrum in self.spectra]

    def _plan(self, constants: Constants) -> bool:
        return all([constants.convolution(spectrum._solve()) for spectrum in self.spectra])

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        problem, solve = step.problem, at_step(step.constants, step.index)
        if isinstance(solve, ExactSolve):
            return image + solve(problem.misfit(problem.sensor(image))), ()
        image = deferred(image, problem.raw, problem.white)
        return computed(image + solve.taps.periodic(problem.misfit(problem.sensor(image))))[0], ()

    def _covariance(self, step: Step) -> Linear:
        return at_step(step.constants, step.index)._covariance()
