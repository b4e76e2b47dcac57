"""`direct`: one exact solve, under a fitted prior or the quadratic penalties of Tang et al."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from camsim.errors import InputError
from camsim.model.linear import Transfer, frequencies
from solvers.kernels.operators import as_given, computed, deferred
from solvers.linear.borders import extend
from solvers.linear.constants import Constants, Size
from solvers.linear.exact import ExactSolve
from solvers.linear.problem import Problem
from solvers.linear.solver import Solver, Traits
from solvers.linear.spectra import PowerLaws
from solvers.linear.windowed import REACHES


class OneSolve(Solver):
    """A solver that pads the frame, and estimates it in one go. Any of them can start a `Scheme`."""

    margin = 8

    def estimate(self, problem: Problem) -> Tensor:
        """The solution of a problem that is already padded."""
        raise NotImplementedError

    def forward(self, problem: Problem) -> Tensor:
        problem = problem.padded(self.margin, offset=(0, 0))
        return problem.crop(self.estimate(problem))


class Direct(OneSolve):
    """The exact solve under a learnable band-correlated prior, weighed against the camera's noise."""

    halo = max(REACHES)

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.bands, self.spectrum = bands, PowerLaws(bands)
        self._sizes = {"bands": bands}

    def _traits(self) -> Traits:
        own = self._is_exactly(Direct)
        return Traits(bytes_per_pixel=16, streamed_bytes=4, pure=own, lazy=own)

    def _plan(self, constants: Constants) -> bool:
        return constants.convolution(self.spectrum._solve(free_mean=True)) is not None

    def estimate(self, problem: Problem) -> Tensor:
        solve = self.spectrum.solve(problem, free_mean=True)
        return problem._with_others(
            solve(problem.raw), lambda: cast(ExactSolve, self.spectrum.solve(problem))._covariance()
        )

    def forward(self, problem: Problem) -> Tensor:
        if type(self).estimate is not Direct.estimate:  # a subclass has overridden it
            return super().forward(problem)
        enlarged, image = enlarged_estimate(self, problem, self.margin, 1, (0, 0))
        return as_given(enlarged.crop(image), problem.raw)


def enlarged_estimate(
    direct: Direct, problem: Problem, margin: int, multiple: int, offset: tuple[int, int], *later: nn.Module
) -> tuple[Problem, Tensor]:
    """The problem at `offset` in a frame whose sides are multiples of `multiple`, and the estimate on that frame.

    `margin` is the padding for the FFT solve. The convolution ignores it, and mirrors the borders by its own radius.
    The estimate is a lazy `Rows` if the C kernels can run both it and the modules that come `later`.
    """
    shifted = problem._shifted(offset)
    solve = shifted._constants.convolution(direct.spectrum._solve(free_mean=True))
    if solve is None:
        # Leave room for any phase of the tile, so that the padded size does not depend on the phase.
        room = [2 * margin + (period - 1) * any(offset) for period in problem.model.period]
        problem = replace(problem, raw=computed(problem.raw)[0])
        padded = problem._grown([n + more for n, more in zip(problem.size, room, strict=True)], multiple, offset)
        return padded, direct.estimate(padded)
    # Pad at least as much after the frame as before it.
    height, width = [
        (n + 2 * at + multiple - 1) // multiple * multiple for n, at in zip(problem.size, offset, strict=True)
    ]
    reach, frame = solve.taps.reach, problem.raw
    problem = replace(problem, raw=deferred(problem.raw, problem.white, *later))
    raw = problem._extended(solve.taps.padded_size((height, width)), offset, False, reach)
    enlarged = replace(shifted, raw=raw.narrow(2, reach, height).narrow(3, reach, width))
    return enlarged, solve.completed(solve.taps.valid(raw).narrow(2, 0, height).narrow(3, 0, width), frame, offset)


@dataclass(frozen=True)
class Penalty:
    """weight * |kernel * image - target|^2, on every band.

    Attributes:
        kernel: (h, w) taps of a convolution, centred on tap (h // 2, w // 2).
        weight: a number, or a tensor to learn.
        target: (N, B, H, W), the size of the frame; zero by default.
    """

    kernel: Tensor | Sequence[Sequence[float]]
    weight: Tensor | float
    target: Tensor | None = None


def gradient_penalties(weight: Tensor | float, targets: Sequence[Tensor | None] = (None, None)) -> list[Penalty]:
    """Penalties on the forward differences across and down, towards `targets`."""
    return [Penalty([[1.0, -1.0, 0.0]], weight, targets[0]), Penalty([[1.0], [-1.0], [0.0]], weight, targets[1])]


class Regularized(OneSolve):
    """The minimiser of |raw - F image|^2 plus `penalties` (Tang et al. 2015, Eq. 14).

    The penalties are a Gaussian prior whose power is the inverse of their summed energy, and whose mean
    is their own minimiser. Where their energy is zero, as for differences at DC, only the data term counts.
    """

    def __init__(self, penalties: Sequence[Penalty]) -> None:
        super().__init__()
        self.penalties = tuple(penalties)
        self.tiled = all(penalty.target is None for penalty in self.penalties)
        self._flat = all(abs(float(torch.as_tensor(p.kernel).detach().sum())) < 1e-6 for p in self.penalties)

    def estimate(self, problem: Problem) -> Tensor:
        solve, penalties = self._solve(problem), self.penalties
        if self.tiled:
            return solve(problem.raw)
        down, across = frequencies(problem.size, problem.raw)
        weighted_targets = down.new_zeros(())
        for penalty, gain in zip(penalties, _gains(penalties, down, across), strict=True):
            if penalty.target is not None:
                target = torch.fft.rfft2(self._padded(penalty.target, problem))
                weighted_targets = weighted_targets + penalty.weight * gain.conj() * target
        prior_mean = weighted_targets * _power(penalties, self._flat, down[:, None], across)
        return solve(problem.raw, torch.fft.irfft2(prior_mean, s=problem.size))

    def _solve(self, problem: Problem) -> ExactSolve:
        if any(isinstance(value, Tensor) for p in self.penalties for value in (p.kernel, p.weight)):
            return _penalised_solve(problem._constants, problem.size, self.penalties, self._flat)
        plain = tuple(Penalty(tuple(tuple(row) for row in p.kernel), p.weight) for p in self.penalties)
        return problem._constants.for_size(_penalised_solve, problem.size, plain, self._flat, costly=True)

    @staticmethod
    def _padded(target: Tensor, problem: Problem) -> Tensor:
        if target.shape[-2:] != problem.crop(problem.raw).shape[-2:]:
            raise InputError(f"a target of {tuple(target.shape)} does not fit the frame; give one value per pixel")
        return extend(target, problem.size, (problem.window[0].start or 0, problem.window[1].start or 0))


def _gains(penalties: Sequence[Penalty], down: Tensor, across: Tensor) -> list[Tensor]:
    kernels = (torch.as_tensor(p.kernel, dtype=down.dtype, device=down.device)[None] for p in penalties)
    return [Transfer((kernel,))(down.flatten(), across)[0] for kernel in kernels]


def _power(penalties: Sequence[Penalty], flat: bool, down: Tensor, across: Tensor) -> Tensor:
    gains = _gains(penalties, down, across)
    each = (p.weight * (g.real.square() + g.imag.square()) for p, g in zip(penalties, gains, strict=True))
    energy = sum(each, down.new_zeros(()))
    dc = (down == 0) & (across == 0)
    return 1 / (torch.where(dc, 1, energy) if flat else energy).clamp_min(1e-14)


def _penalised_solve(constants: Constants, size: Size, penalties: Sequence[Penalty], flat: bool) -> ExactSolve:
    return ExactSolve(constants.model, size, partial(_power, penalties, flat), 1.0, flat, constants.dtype)
