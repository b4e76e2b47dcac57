"""What a widely blurred frame most likely holds beyond its edges.

Solvers pad a frame with its mirror image. That leaves a crease along each edge, which no scene could give through a
wide blur, and undoing the blur turns the crease into ripples that run far into the picture. So such a frame is first
continued outwards by linear prediction. The prediction is something that the lens could have formed, and it levels
off, so that mirroring it leaves no crease.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from camsim.model.linear import LinearModel
from camsim.model.noise import Noise
from camsim.transforms import is_readable
from solvers.core.borders import Borders
from solvers.core.problem import Problem, kept_for_camera, memo_of, renoised
from solvers.core.spectra import gradient_energy
from solvers.core.system import System

# Mirroring is good enough for a blur narrower than a disk of this radius, in pixels.
_WIDE = 2.9
# A wider blur gets the reach that this one does: the work of preparing grows with the fourth power of it.
_WIDEST = 12.0
# In blur radii: how far into the frame the prediction looks, how far out it goes, and how far to each side it looks.
_DEPTH, _RIM, _ASIDE = 4, 4, 8
# The variance of a typical scene's differences between neighbours, and the level at which its noise is read off.
_DETAIL, _TYPICAL_LEVEL = 2e-3, 0.2
# The share of that variance that all bands have in common.
_SHARED = 0.9
# The least read noise that is assumed. A wide blur erases some frequencies, and a solver that expects no noise at all
# magnifies the slightest error there, the prediction's included.
_LEAST_READ = 7e-4
# The variance of the scene's mean, large enough that a flat frame is continued flat.
_ANY_MEAN = 100.0


def is_wide(model: LinearModel) -> bool:
    """Whether frames of this camera are continued: if most of its bands are widely blurred. One alone does not ring."""
    return model.transfer.reach > _WIDE and is_readable(model.weights) and float(_radii(model).median()) > _WIDE


def _radii(model: LinearModel) -> Tensor:
    """For each band, the radius of the disk that spreads light as far as its blur does."""
    spread = model.weights.new_zeros(1)
    for kernel in model.transfer.kernels:
        for profile in (kernel.sum(-1), kernel.sum(-2)):
            places = torch.arange(profile.shape[-1]).to(profile)
            spread = spread + profile @ places**2 - (profile @ places) ** 2
    return (2 * spread.clamp_min(0)).sqrt() / model.transfer.oversample


class Continuation:
    """Adds `rim` rows and columns on each side of a camera's frames."""

    def __init__(self, model: LinearModel, noise: Noise) -> None:
        radius, period = min(float(_radii(model).max()), _WIDEST), model.period
        depth, rim, aside = ([math.ceil(share * radius / p) for p in period] for share in (_DEPTH, _RIM, _ASIDE))
        self._noise = Noise(noise.shot, max(float(noise.read), _LEAST_READ), noise.proportional)
        self.rim = (rim[0] * period[0], rim[1] * period[1])
        covariance = _site_covariance(model, (2 * aside[0] + 1, 2 * aside[1] + 1))
        variance = float(self._noise.variance(_TYPICAL_LEVEL))
        self._taps = [
            _predictor(each, variance, depth[axis], rim[axis]).to(model.weights)
            for axis, each in enumerate([covariance, covariance.permute(1, 0, 3, 2, 5, 4)])
        ]

    @classmethod
    def of(cls, problem: Problem) -> "Continuation | None":
        """None if the blur is narrow, or is being learned: finding its width would stall a GPU at every step."""

        def make() -> Continuation | None:
            return cls(problem.model, problem.noise) if is_wide(problem.model) else None

        return None if memo_of(problem) is None else kept_for_camera(problem, None, "continuation", make)

    def __call__(self, problem: Problem) -> Problem:
        """The problem of the larger frame. The rim is whole tiles, so the tile's phase stays."""
        problem = renoised(problem, "continued", self._noise)
        rows, columns = problem.model.period
        raw = _more_rows(problem.raw, self._taps[0], (rows, columns))
        raw = _more_rows(raw.mT, self._taps[1], (columns, rows)).mT.contiguous()
        if problem.guide is None:
            return replace(problem, raw=raw)
        guide = Borders(problem.guide, (raw.shape[2], raw.shape[3]), self.rim, wrap=False)(problem.guide)
        return replace(problem, raw=raw, guide=guide)

    def crop(self, image: Tensor) -> Tensor:
        return image[..., self.rim[0] : -self.rim[0], self.rim[1] : -self.rim[1]]


def _site_covariance(model: LinearModel, tiles: tuple[int, int]) -> Tensor:
    """(*tiles, *period, *period): the covariance of one site, that many tiles down and across, with another."""
    size = (tiles[0] * model.period[0], tiles[1] * model.period[1])

    def scene(down: Tensor, across: Tensor) -> Tensor:
        energy = gradient_energy(down, across)
        return torch.where(energy > 0, _DETAIL / energy, _ANY_MEAN * math.prod(size))[None]

    system = System(model, size, scene, 0.0)
    bands = _SHARED + (1 - _SHARED) * torch.eye(model.bands).to(system.weights)
    phase = system.phase(slice(0, tiles[0])).movedim(0, -1)
    spectrum = system.site_covariances(scene, bands[None])[0, 0] * phase[..., None] * phase[..., None, :].conj()
    return torch.fft.irfft2(spectrum, tiles, (0, 1)).reshape(*tiles, *model.period, *model.period)


def _predictor(covariance: Tensor, noise: float, depth: int, rim: int) -> Tensor:
    """Taps that give `rim` tiles' rows from the `depth` tiles' rows beside them: (1 + rows, out, in, tiles across).

    The first set is for the top edge. The others are for the bottom, one for each row of the tile that a frame may end
    on. Along an edge the statistics do not change, so each frequency in that direction is a small problem of its own.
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
        gram = gram + noise * torch.eye(gram.shape[-1]).to(gram)
        weights = torch.cholesky_solve(between(known, wanted), torch.linalg.cholesky_ex(gram).L).mH
        # Centred, and reversed because `conv1d` correlates.
        return torch.fft.irfft(weights.movedim(0, -1), across).roll(across // 2, -1).flip(-1)

    inside, outside = (torch.arange(count * rows, device=covariance.device) for count in (depth, rim))
    bottom = [taps(inside + phase, outside + phase + len(inside)) for phase in range(rows)]
    return torch.stack([taps(inside, outside - len(outside)), *bottom])


def _more_rows(raw: Tensor, taps: Tensor, period: tuple[int, int]) -> Tensor:
    """`raw` with predicted rows above and below it."""
    (rows, columns), (height, width) = period, raw.shape[2:]
    depth, aside = taps.shape[2] // columns, taps.shape[3] // 2
    # A frame with too few rows gives them again.
    inwards = torch.arange(depth, device=raw.device)
    inwards = inwards % torch.full_like(inwards, rows).mul(height // rows)
    strips = torch.cat([raw.index_select(2, inwards), raw.index_select(2, height - 1 - inwards.flip(0))], 1)
    tiles, tile = (width + columns - 1) // columns, (tuple(str(column) for column in range(columns)),)
    strips = Borders(strips, (depth, (tiles + 2 * aside) * columns), (0, aside * columns), tile, wrap=False)(strips)
    # Each strip's rows and the tile's columns become channels, and the convolution steps from tile to tile.
    sites = strips.unflatten(3, (-1, columns)).transpose(3, 4).flatten(1, 3)
    edges = torch.arange(2, device=raw.device) * (1 + height % rows)
    added = functional.conv1d(sites, taps.index_select(0, edges).flatten(0, 1).to(raw.dtype), groups=2)
    added = added.unflatten(1, (2, -1, columns)).transpose(3, 4).flatten(3)[..., :width]
    return torch.cat([added[:, :1], raw, added[:, 1:]], 2)
