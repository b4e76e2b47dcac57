"""Linear methods for multispectral and polarisation tiles: under a default prior, or one fitted to each frame."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from camsim.imaging.filters import box_filter
from solvers.linear.band_priors import BLOCK, BandModel, fit_covariances
from solvers.linear.exact import ExactSolve
from solvers.linear.problem import Problem
from solvers.linear.solver import Traits
from solvers.linear.windowed import WindowedSolve, solve_within, usual_reach
from solvers.methods.direct import Direct, OneSolve
from solvers.methods.full import Full


def banded_direct(model: BandModel) -> Direct:
    """`Direct`, with the default prior for these bands."""
    solver = Direct(model.count)
    solver.spectrum = model.spectrum()
    return solver


def banded_full(model: BandModel) -> Full:
    """`Full`, starting from `banded_direct`."""
    solver = Full(model.count)
    solver.start.direct = banded_direct(model)
    return solver


class Fitted(OneSolve):
    """Estimates the frame's spatial spectrum and band covariances, and solves under that prior.

    The prior is scaled by each band's level, so bands of unknown gain leave no grid. It is fitted anew to each patch
    of each frame, without reading back from the device. Gradients pass through the solve, but not through the fit.
    """

    _takes_blind_sites = False
    margin = 16
    halo = 20
    band_covariances: Tensor
    usual: Tensor
    intensities: Tensor

    def __init__(self, model: BandModel) -> None:
        super().__init__()
        self.bands, self.spectrum = model.count, model.spectrum().requires_grad_(False)
        band_covariances, usual = model.band_covariances()
        # The power laws already include the default prior's power, so these weights are relative to it. The two edge
        # spectra start with the weights of the sharp-detail law.
        usual = usual * model.count / torch.einsum("wj,wbb->j", usual, band_covariances)
        self.register_buffer("band_covariances", band_covariances)
        self.register_buffer("usual", torch.cat([usual, usual[:, 2:], usual[:, 2:]], 1))
        self.register_buffer("intensities", torch.tensor(model.intensities()))

    def _traits(self) -> Traits:
        return Traits(patch=640, batches_cameras=False)

    def forward(self, problem: Problem) -> Tensor:
        problem = problem._in_unit_range()
        return super().forward(problem) / problem.unit

    def estimate(self, problem: Problem) -> Tensor:
        return torch.cat([self._one_frame(replace(problem, raw=raw)) for raw in problem.raw.split(1)])

    def _one_frame(self, problem: Problem) -> Tensor:
        model, raw = problem.model, problem.raw
        noise = problem._constants.scalar(
            problem._constants.site_noise.variance(raw.mean().clamp_min(0)) + 1e-9
        ).detach()
        sites = raw.unflatten(3, (-1, model.period[1])).unflatten(2, (-1, model.period[0])).mean((0, 1, 2, 4))
        means = (model.unmixing().to(raw) * sites).sum((1, 2))
        with torch.no_grad():
            covariances = self._covariances(problem, means, noise)

        def spectrum(down: Tensor, across: Tensor) -> Tensor:
            return torch.einsum(
                "jbc,jyx->bcyx", covariances.to(down.device).to(down.dtype), self._spatial_spectra(down, across)
            )

        solve: ExactSolve | WindowedSolve
        if raw.dtype == torch.float32 and min(problem.size) > 3 * usual_reach(model):
            solve = solve_within(usual_reach(model), model, spectrum, noise)
        else:
            solve = ExactSolve(model, problem.size, spectrum, noise, dtype=raw.dtype)
        flat = means[None, :, None, None].expand(-1, -1, *problem.size)
        # A stationary prior is the same everywhere, so solve again around a mean that follows the local colour.
        expected = self._along_brightness(flat + solve(raw - problem.sensor.mosaic(flat)))
        return expected + solve(raw - problem.sensor(expected))

    def _spatial_spectra(self, down: Tensor, across: Tensor) -> Tensor:
        """The three default power laws, and two for horizontal and vertical edges, which a mosaic aliases to colour."""
        spatial_spectra = self.spectrum.spatial_spectra(down, across)
        y, x = (2 * math.pi * down) ** 2, (2 * math.pi * across) ** 2
        # The width of the edge spectra about the frequency axes, in (radians per pixel) squared.
        axis_width = 0.01
        edges = [spatial_spectra[2] * (1 + along) / (1 + off / axis_width) for along, off in ((x, y), (y, x))]
        return torch.cat([spatial_spectra, torch.stack(edges)])

    def _covariances(self, problem: Problem, means: Tensor, noise: Tensor) -> Tensor:
        levels = means.index_select(0, self.intensities)
        # A band's level in the typical scene that `BandModel` describes, and a floor on each band's level as a share of
        # the brightest band's.
        usual_level, faintest = 0.2, 0.02
        levels = levels.clamp_min(faintest * levels.abs().amax() + 1e-6) / usual_level
        band_covariances = self.band_covariances * levels[:, None] * levels
        if any(n < BLOCK * period for n, period in zip(problem.size, problem.model.period, strict=True)):
            return torch.einsum("wj,wbc->jbc", self.usual, band_covariances)  # the frame is too small to fit
        return fit_covariances(problem.raw, problem.model, self._spatial_spectra, band_covariances, self.usual, noise)

    def _along_brightness(self, image: Tensor) -> Tensor:
        """Each band as a locally linear function of the brightness: a guided filter (He et al. 2010)."""
        share = torch.zeros_like(image[0, :, 0, 0]).index_fill(0, self.intensities, 1)
        guide = torch.einsum("b,nbyx->nyx", share / share.sum(), image)[:, None]
        # The side of the window for each linear fit.
        window = 5
        level, mean = box_filter(guide, window), box_filter(image, window)
        # Regularises the slope where brightness varies by less than this share of the frame's mean.
        flat = 0.01
        # Biases the line to pass through black, as it does where only the shading changes.
        shading = 0.03
        variance = box_filter(guide * guide, window) - (1 - shading) * level.square()
        variance = variance + (flat * guide.mean()) ** 2 + 1e-12
        slope = torch.addcmul(box_filter(image * guide, window), mean, level, value=shading - 1) / variance
        return torch.addcmul(box_filter(mean - slope * level, window), box_filter(slope, window), guide)
