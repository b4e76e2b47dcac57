"""`direct`: one exact solve, under a fitted prior or the quadratic penalties of Tang et al."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.linear import Transfer, frequencies
from solvers.core.borders import extend
from solvers.core.exact import ExactSolve
from solvers.core.problem import Problem, extended_raw, grown_to, kept_for_size, shifted_by
from solvers.core.solver import Solver
from solvers.core.spectra import PowerLaws, convolution_of
from solvers.core.windowed import REACHES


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
    _appetite = 16

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.bands, self.spectrum = bands, PowerLaws(bands)
        self._sizes = {"bands": bands}

    def estimate(self, problem: Problem) -> Tensor:
        return self.spectrum.solve(problem, free_mean=True)(problem.raw)

    def forward(self, problem: Problem) -> Tensor:
        if type(self).estimate is not Direct.estimate:  # a subclass's own
            return super().forward(problem)
        problem, image = enlarged_estimate(self, problem, self.margin, 1, (0, 0))
        return problem.crop(image)


def enlarged_estimate(
    direct: Direct, problem: Problem, margin: int, multiple: int, offset: tuple[int, int]
) -> tuple[Problem, Tensor]:
    """The problem at `offset` in a frame whose sides are a `multiple`, and the estimate on that frame.

    `margin` is the padding that FFTs need. A convolution needs none: it reads mirrored lines as far as it reaches.
    """
    shifted = shifted_by(problem, offset)
    solve = convolution_of(direct.spectrum, shifted)
    if solve is None:
        # There is room for any phase of the tile, so that the size is the same for all.
        room = [2 * margin + (period - 1) * any(offset) for period in problem.model.period]
        padded = grown_to(problem, [n + more for n, more in zip(problem.size, room, strict=True)], multiple, offset)
        return padded, direct.estimate(padded)
    # As much is added after the frame as before it.
    height, width = [
        (n + 2 * at + multiple - 1) // multiple * multiple for n, at in zip(problem.size, offset, strict=True)
    ]
    reach = solve.taps.reach
    raw = extended_raw(problem, solve.taps.padded_size((height, width)), offset, False, reach)
    enlarged = replace(shifted, raw=raw.narrow(2, reach, height).narrow(3, reach, width))
    return enlarged, solve.taps.valid(raw).narrow(2, 0, height).narrow(3, 0, width)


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
    is their own minimiser. Where they have no energy, as differences have none at DC, the data decide.
    """

    def __init__(self, penalties: Sequence[Penalty]) -> None:
        super().__init__()
        self.penalties = tuple(penalties)
        self.tiled = all(penalty.target is None for penalty in self.penalties)
        self._flat = all(abs(float(torch.as_tensor(p.kernel).detach().sum())) < 1e-6 for p in self.penalties)

    def _gains(self, down: Tensor, across: Tensor) -> list[Tensor]:
        kernels = (torch.as_tensor(p.kernel, dtype=down.dtype, device=down.device)[None] for p in self.penalties)
        return [Transfer((kernel,))(down.flatten(), across)[0] for kernel in kernels]

    def _power(self, down: Tensor, across: Tensor) -> Tensor:
        gains = self._gains(down, across)
        each = (p.weight * (g.real.square() + g.imag.square()) for p, g in zip(self.penalties, gains, strict=True))
        energy = sum(each, down.new_zeros(()))
        dc = (down == 0) & (across == 0)
        return 1 / (torch.where(dc, 1, energy) if self._flat else energy).clamp_min(1e-14)

    def estimate(self, problem: Problem) -> Tensor:
        def make() -> ExactSolve:
            return ExactSolve(problem.model, problem.size, self._power, 1.0, self._flat, problem.raw.dtype)

        fixed = not any(isinstance(v, Tensor) for p in self.penalties for v in (p.kernel, p.weight))
        solve = (
            kept_for_size(problem, self, repr([(p.kernel, p.weight) for p in self.penalties]), make)
            if fixed
            else make()
        )
        if self.tiled:
            return solve(problem.raw)
        down, across = frequencies(problem.size, problem.raw)
        pull = down.new_zeros(())
        for penalty, gain in zip(self.penalties, self._gains(down, across), strict=True):
            if penalty.target is not None:
                pull = pull + penalty.weight * gain.conj() * torch.fft.rfft2(self._padded(penalty.target, problem))
        return solve(problem.raw, torch.fft.irfft2(pull * self._power(down[:, None], across), s=problem.size))

    @staticmethod
    def _padded(target: Tensor, problem: Problem) -> Tensor:
        if target.shape[-2:] != problem.crop(problem.raw).shape[-2:]:
            raise InputError(f"a target of {tuple(target.shape)} does not fit the frame; give one value per pixel")
        return extend(target, problem.size, (problem.window[0].start or 0, problem.window[1].start or 0))
