"""Stationary priors for the exact solve."""

import math

import torch
from torch import Tensor, nn

from camsim.model.noise import Noise
from solvers.linear.constants import Constants, Solve, white_level
from solvers.linear.exact import ExactSolve
from solvers.linear.problem import Problem
from solvers.linear.solver import Planned
from solvers.linear.windowed import WindowedSolve


def gradient_energy(down: Tensor, across: Tensor) -> Tensor:
    """The squared gain of forward differences in x and y."""
    return 4 * torch.sin(math.pi * down) ** 2 + 4 * torch.sin(math.pi * across) ** 2


#: The share by which a convolution's expected error may exceed the exact solve's: 0.013 dB.
TOLERANCE = 0.003


class PowerLaws(Planned):
    """A learnable prior: three power laws in frequency, each with its own band covariance.

    It starts as detail that the bands share, smoother detail of each band's own, and a little white noise.
    It also learns the constant noise variance that best approximates a camera's signal-dependent noise.

    Args:
        bands: the number of bands.
        residual: model the error of a good estimate, which is weaker and whiter than a scene.
    """

    # See `windowed_solve`. A smaller one takes a wider window.
    _tolerance = TOLERANCE
    # Photographs are smoother than this prior assumes: at a reach of 4, Bayer lost 0.12 dB where 0.01 was predicted.
    _least_reach = 6

    def __init__(self, bands: int, residual: bool = False) -> None:
        super().__init__()
        shared = torch.ones(bands, bands) / math.sqrt(bands) + 0.1 * torch.eye(bands)
        self.roots = nn.Parameter(torch.stack([shared, torch.eye(bands), torch.eye(bands)]))
        power, knee, slope = (
            ([3e-5, 3e-6, 1e-6], [1, 0.2, 1], [0.5, 1, 0])
            if residual
            else ([4e-4, 2e-5, 1e-6], [0.01, 0.003, 1], [1, 1.3, 0])
        )
        self.log_power = nn.Parameter(torch.tensor(power).log())
        self.log_knee = nn.Parameter(torch.tensor(knee).log())
        self.slope = nn.Parameter(torch.tensor(slope))
        self.log_aliasing = nn.Parameter(torch.zeros(()))
        # The signal level at which the noise variance is evaluated, a floor added to it, and its exponent.
        self.log_noise = nn.Parameter(torch.tensor([0.1, 1e-7, 1.0]).log())

    def forward(self, down: Tensor, across: Tensor) -> Tensor:
        roots = self.roots.to(down.device).to(down.dtype)
        return torch.einsum("jbc,jyx->bcyx", roots @ roots.mT, self.spatial_spectra(down, across))

    def spatial_spectra(self, down: Tensor, across: Tensor) -> Tensor:
        """(3, Y, X): each law's power, which multiplies its band covariance."""
        power, knee, slope, aliasing = (
            p.to(down.device).to(down.dtype) for p in (self.log_power, self.log_knee, self.slope, self.log_aliasing)
        )
        radius = (2 * math.pi) ** 2 * (down**2 + across**2)
        laws = power[:, None, None] - slope[:, None, None] * (knee.exp()[:, None, None] + radius).log()
        return (laws + aliasing * ((down.abs() > 0.5) | (across.abs() > 0.5))).exp()

    def variance(self, noise: Noise) -> Tensor:
        signal, floor, exponent = self.log_noise.exp()
        return 1e-5 * ((noise.variance(signal) + 1e-12) / 1e-5) ** exponent + floor + 1e-9

    def solve(self, problem: Problem, free_mean: bool = False) -> ExactSolve | WindowedSolve:
        return problem._solver(self._solve(free_mean))

    def _solve(self, free_mean: bool = False) -> Solve:
        return Solve(_prior, (self,), self._tolerance, free_mean, least_reach=self._least_reach * free_mean)


def _prior(constants: Constants, laws: PowerLaws) -> tuple[PowerLaws, Tensor]:
    return laws, stationary_variance(laws, constants)


def stationary_variance(laws: PowerLaws, constants: Constants) -> Tensor:
    """The constant variance that approximates the camera's noise. In dim light the typical signal scales with white."""
    white, noise = constants.get(white_level).clamp_max(1), constants.site_noise
    return laws.variance(Noise(noise.shot / white, noise.read / white, noise.proportional)) * white.square()  # type: ignore[arg-type]
