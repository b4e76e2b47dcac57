"""Extrapolate a heavily blurred frame beyond its edges.

Solvers pad a frame with its mirror image. That leaves a kink along each edge, which no scene could produce through a
wide blur, and deblurring turns the kink into ringing that runs far into the picture. So such a frame is first
extrapolated by linear prediction. The prediction is consistent with the blur, and it levels off, so mirroring it leaves
no kink.
"""

import math
from typing import Any

import torch
from torch import Tensor

from camsim.model.linear import LinearModel, Transfer
from camsim.model.noise import Noise
from camsim.torch_tools import is_readable
from solvers.linear.borders import Borders
from solvers.linear.constants import Constants, Size
from solvers.linear.polyphase import precise_convolution
from solvers.linear.problem import Problem
from solvers.linear.spectra import gradient_energy
from solvers.linear.system import System

# In blur radii: how far into the frame the predictor reads, how far out it predicts, and how far sideways it reads.
_DEPTH, _PADDING, _SIDEWAYS = 4, 4, 8
# The variance of neighbouring pixels' differences in a typical scene, and the level at which noise is evaluated.
_DETAIL, _TYPICAL_LEVEL = 2e-3, 0.2


def wide_radius(transfer: Transfer) -> float | None:
    """The largest blur radius of any band, or None unless most bands are widely blurred. One alone does not ring."""
    # Mirroring is good enough for a blur narrower than a disk of this radius, in pixels.
    wide = 2.9
    if transfer.reach <= wide or not transfer.kernels or not is_readable(transfer.kernels[0]):
        return None
    # Each band's radius is that of the disk which spreads light as far as its blur does.
    spread = torch.zeros(1)
    for kernel in transfer.kernels:
        for profile in (kernel.detach().sum(axis).cpu() for axis in (-1, -2)):
            places = torch.arange(profile.shape[-1]).to(profile)
            spread = spread + profile @ places**2 - (profile @ places) ** 2
    radii = (2 * spread.clamp_min(0)).sqrt() / transfer.oversample
    # Wider blurs are treated as having this radius, since the cost of preparing grows with its fourth power.
    widest = 12.0
    # Rounded to quarter pixels, so that the result does not vary with the blur in a way that gradients would miss.
    return min(round(4 * float(radii.max())) / 4, widest) if radii.median() > wide else None


class Continuation:
    """Adds `rim` rows and columns on each side of a camera's frames. `radius` is from `wide_radius`."""

    def __init__(self, constants: Constants, radius: float) -> None:
        model, period = constants.model, constants.model.period
        depth, rim, aside = ([math.ceil(share * radius / p) for p in period] for share in (_DEPTH, _PADDING, _SIDEWAYS))
        #: The camera of the continued frames.
        self.constants = constants.derived(_with_least_noise)
        self.rim = (rim[0] * period[0], rim[1] * period[1])
        covariance = _site_covariance(model, (2 * aside[0] + 1, 2 * aside[1] + 1))
        variance = constants.scalar(self.constants.noise.variance(_TYPICAL_LEVEL)).to(covariance.device)
        self._taps = [
            _predictor(each, variance, depth[axis], rim[axis]).to(model.weights.dtype).to(constants.device)
            for axis, each in enumerate([covariance, covariance.permute(1, 0, 3, 2, 5, 4)])
        ]

    def __call__(self, problem: Problem) -> Problem:
        """The problem of the larger frame. The padding is whole tiles, so the tile's phase is unchanged."""
        raw = self._more_rows(self._more_rows(problem.raw, 0).mT, 1).mT.contiguous()
        guide = problem.guide
        if guide is not None:
            guide = Borders(guide, (raw.shape[2], raw.shape[3]), self.rim, wrap=False)(guide)
        return problem._under(self.constants, raw=raw, guide=guide)

    def crop(self, image: Tensor) -> Tensor:
        return image[..., self.rim[0] : -self.rim[0], self.rim[1] : -self.rim[1]]

    def _more_rows(self, raw: Tensor, axis: int) -> Tensor:
        """`raw` with predicted rows above and below it. For axis 1, it has been transposed."""
        taps, period, (height, width) = self._taps[axis], self.constants.model.period, raw.shape[2:]
        rows, columns = period[axis], period[1 - axis]
        depth, aside = taps.shape[2] // columns, taps.shape[3] // 2
        # If the frame has fewer than `depth` rows, its rows are repeated.
        inwards = torch.arange(depth, device=raw.device)
        inwards = inwards % torch.full_like(inwards, rows).mul(height // rows)
        borders = self.constants.for_size(_strip_borders, (depth, width), columns, aside)

        def predicted(lines: Tensor, edge: Tensor) -> Tensor:
            # The strip's rows and the tile's columns become channels, and the convolution steps from tile to tile.
            sites = borders(raw.index_select(2, lines)).unflatten(3, (-1, columns)).transpose(3, 4).flatten(1, 3)
            added = precise_convolution(sites[:, :, None], edge[:, :, None].to(raw.dtype), (1, 1))[:, :, 0]
            return added.unflatten(1, (1, -1, columns)).transpose(3, 4).flatten(3)[..., :width]

        bottom = taps.index_select(0, torch.full_like(inwards[:1], 1) * (1 + height % rows))[0]
        return torch.cat([predicted(inwards, taps[0]), raw, predicted(height - 1 - inwards.flip(0), bottom)], 2)


def _site_covariance(model: LinearModel, tiles: tuple[int, int]) -> Tensor:
    """(*tiles, *period, *period): the covariance of one site, that many tiles down and across, with another."""
    size = (tiles[0] * model.period[0], tiles[1] * model.period[1])

    # The variance of the scene's mean, large enough that a flat frame is continued flat.
    any_mean = 100.0

    def scene(down: Tensor, across: Tensor) -> Tensor:
        energy = gradient_energy(down, across)
        return torch.where(energy > 0, _DETAIL / energy, any_mean * math.prod(size))[None]

    system = System(model, size, scene, 0.0)
    # The share of that variance that all bands have in common.
    shared = 0.9
    bands = shared + (1 - shared) * torch.eye(model.bands, device=system.weights.device).double()
    phase = system.phase(slice(0, tiles[0])).movedim(0, -1)
    spectrum = system.site_covariances(scene, bands[None])[0, 0] * phase[..., None] * phase[..., None, :].conj()
    return torch.fft.irfft2(spectrum, tiles, (0, 1)).reshape(*tiles, *model.period, *model.period)


def _predictor(covariance: Tensor, noise: Tensor, depth: int, rim: int) -> Tensor:
    """Taps that predict `rim` rows of tiles from the `depth` rows next to them: (1 + rows, out, in, tiles across).

    The first set is for the top edge. The others are for the bottom, one for each row of the tile that a frame may end
    on. The statistics are stationary along an edge, so each frequency in that direction is solved separately.
    """
    _, across, rows, *_ = covariance.shape
    spectrum = torch.fft.rfft(covariance, dim=1)

    def between(first: Tensor, second: Tensor) -> Tensor:
        """(frequencies, pixels, pixels): of the sites in the `first` rows with those in the `second`."""
        first = first[:, None]
        pairs = spectrum[first // rows - second // rows, :, first % rows, :, second % rows]
        return pairs.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)

    def taps(known: Tensor, wanted: Tensor) -> Tensor:
        gram = between(known, known)
        gram = gram + noise * torch.eye(gram.shape[-1], device=gram.device, dtype=gram.dtype)
        weights = torch.cholesky_solve(between(known, wanted), torch.linalg.cholesky_ex(gram).L).mH
        # Centred, and reversed because `conv1d` correlates.
        return torch.fft.irfft(weights.movedim(0, -1), across).roll(across // 2, -1).flip(-1)

    inside, outside = (torch.arange(count * rows, device=covariance.device) for count in (depth, rim))
    bottom = [taps(inside + phase, outside + phase + len(inside)) for phase in range(rows)]
    return torch.stack([taps(inside, outside - len(outside)), *bottom])


def _with_least_noise(constants: Constants) -> Noise:
    noise = constants.noise
    # The least read noise that is assumed. A wide blur erases some frequencies, and a solver that expects no noise at
    # all magnifies the slightest error there, the prediction's included.
    least_read = 7e-4
    read: Any = noise.read.clamp_min(least_read) if isinstance(noise.read, Tensor) else max(noise.read, least_read)
    return Noise(noise.shot, read, noise.proportional)


def _strip_borders(constants: Constants, size: Size, columns: int, aside: int) -> Borders:
    """Extends a strip by `aside` tiles on each side, and to a whole number of them."""
    tiles, tile = (size[1] + columns - 1) // columns, (tuple(str(column) for column in range(columns)),)
    larger = (size[0], (tiles + 2 * aside) * columns)
    return Borders(constants.scalar(0.0).expand(size), larger, (0, aside * columns), tile, wrap=False)
