"""Adapters that run RGB solvers on other bands: three components hold most of a spectrum or polarisation state."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from camsim.imaging.color import mix
from camsim.imaging.filters import box_filter
from camsim.model.linear import LinearModel, model_within
from solvers.linear.band_priors import BandModel
from solvers.linear.constants import Constants
from solvers.linear.problem import Problem, predicted_raw
from solvers.linear.solver import Planned, Solver, Traits
from solvers.methods.fitted import Fitted, banded_direct


def three_band_adapter(model: BandModel, colour: Solver) -> Solver:
    """A solver for these bands that runs `colour`, which is any solver for R, G and B."""
    if not model.stokes:
        return Spectral(model, colour)
    return Polarised(model, colour) if len(model.stokes) == 1 else ColourPolarised(model, colour)


class _AfterFitted(Solver, Planned):
    """Starts from `Fitted`, then uses the RGB solver on the part of the image in the span of `basis`, (B, 3)."""

    _takes_blind_sites = False
    basis: Tensor
    projection: Tensor

    def __init__(self, model: BandModel, colour: Solver, basis: Tensor) -> None:
        super().__init__()
        self.bands, self.start, self.colour, self.halo = model.count, Fitted(model), colour, colour.halo
        self.register_buffer("basis", basis)
        self.register_buffer("projection", basis @ torch.linalg.pinv(basis))

    def _traits(self) -> Traits:
        return self.start._traits()

    def _restore_in_basis(self, problem: Problem, image: Tensor) -> Tensor:
        rest = image - mix(self.projection, image)
        raw = problem.raw - predicted_raw(problem, rest) * (1 - problem.clipped)
        in_basis = problem._under(problem._constants.derived(_model_in_basis, self), raw=raw)
        return rest + mix(self.basis, self.colour(in_basis))


class Spectral(_AfterFitted):
    """For narrow bands. The three components are broad spectra that add up to grey."""

    def __init__(self, model: BandModel, colour: Solver) -> None:
        centres = torch.tensor(model.wavelengths)[:, None]
        along = (centres - centres.min()) / (centres.max() - centres.min() + 1e-6)
        # Where the three broad spectra peak and how wide they are, as shares of the bands' range. Red comes first.
        peaks, width = (0.8, 0.48, 0.17), 0.2
        super().__init__(model, colour, (-((along - torch.tensor(peaks)) / width).square()).softmax(1))

    def forward(self, problem: Problem) -> Tensor:
        image = self.start(problem)
        # The share of the RGB solver's change that is kept. Its errors and the fitted solve's partly cancel.
        share = 0.6
        return torch.lerp(image, self._restore_in_basis(problem, image), share)


class Polarised(Solver, Planned):
    """For S0, S1 and S2. The three components are the light behind polarisers at 0, 60 and 120 degrees.

    Like R, G and B, those are positive, share their detail, and differ where materials do.
    """

    _takes_blind_sites = False
    basis: Tensor

    def __init__(self, model: BandModel, colour: Solver) -> None:
        super().__init__()
        self.bands, self.colour, self.halo = model.count, colour, colour.halo
        doubled = torch.arange(3) * 2 * math.pi / 3
        malus = torch.stack([torch.ones(3), doubled.cos(), doubled.sin()], 1) / 2
        self.register_buffer("basis", _stokes_selectors(model).sum(0).T @ malus.inverse())

    def _traits(self) -> Traits:
        return replace(self.colour._traits(), streamed_bytes=None, lazy=False)

    def _plan(self, constants: Constants) -> bool:
        return self.colour._plan(constants.derived(_model_in_basis, self))

    def forward(self, problem: Problem) -> Tensor:
        return mix(self.basis, self.colour(problem._under(problem._constants.derived(_model_in_basis, self))))


class ColourPolarised(_AfterFitted):
    """For three colours' Stokes parameters. Restores the colours, then their shared polarisation, then the residual."""

    colours: Tensor
    pooling: Tensor

    def __init__(self, model: BandModel, colour: Solver) -> None:
        selectors = _stokes_selectors(model)
        super().__init__(model, colour, 2 * selectors[:, 0].T)
        self.shared, self.linear = Polarised(model, colour), banded_direct(model)
        self.register_buffer("colours", selectors.sum(1).T)  # (B, 3): each band's colour
        self.register_buffer("pooling", selectors.sum(0).T @ selectors.mean(0))  # to the colours' mean

    def forward(self, problem: Problem) -> Tensor:
        image = self._restore_in_basis(problem, self.start(problem))
        intensities = mix(self.basis.T, image).clamp_min(0)
        # This share of the frame's mean is added to the intensities before their ratios, so that black is neutral.
        dark = 0.05
        intensities = intensities + dark * intensities.mean((1, 2, 3), keepdim=True) + 1e-9
        tints = mix(self.colours, intensities / intensities.mean(1, keepdim=True))
        # The side of the box that smooths the polarisation which is specific to one colour.
        own_window = 17
        # Subtract that part, which stressed plastic shows, or the network would mistake it for spatial detail.
        own = box_filter(image - tints * mix(self.pooling, image), own_window)
        raw = problem.raw - predicted_raw(problem, own)
        # Dividing each pixel by the tint of its own filter gives the frame of a mono polarisation sensor.
        weights = problem.sensor.weights.abs() + 1e-9
        grey = raw * weights.sum(0) / (weights * tints).sum(1, keepdim=True)
        image = own + tints * self.shared(replace(problem, raw=grey, white=math.inf))
        return image + self.linear(replace(problem, raw=problem.misfit(predicted_raw(problem, image))))


def _model_in_basis(constants: Constants, solver: _AfterFitted | Polarised) -> LinearModel:
    """The camera's model for scenes in the span of the solver's basis."""
    return model_within(constants.model, solver.basis)


def _stokes_selectors(model: BandModel) -> Tensor:
    """(colours, 3, B): one-hot rows that select each colour's S0, S1 and S2."""
    return torch.eye(model.count)[torch.tensor(model.stokes)]
