"""The linear, shift-invariant part of a camera: what the exact solve inverts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from camsim.model.tiles import Tile, shifted

#: The offsets (down, right) by which light moves to reach a pixel: zero, then those from its four neighbours.
NEIGHBOURS = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))


@dataclass(frozen=True, eq=False)
class Transfer:
    """The optics at one place in the field, as a frequency response.

    Attributes:
        kernels: (B, k, k) each, in scene pixels, applied one after another.
        oversample: scene pixels per sensor pixel. Above 1, the pixel's aperture blurs too.
        antialias: spacing of a four-spot filter's spots, in sensor pixels; 0 for none.
    """

    kernels: tuple[Tensor, ...] = ()
    oversample: int = 1
    antialias: float = 0.0

    @property
    def sharp(self) -> bool:
        return len(self.kernels) == 0 and self.oversample == 1 and self.antialias == 0

    @property
    def reach(self) -> int:
        """How far the blur spreads, in sensor pixels."""
        taps = sum(max(kernel.shape[-2:]) // 2 for kernel in self.kernels)
        return math.ceil(taps / self.oversample + self.antialias)

    def __call__(self, down: Tensor, across: Tensor) -> Tensor:
        """The complex gain, (B or 1, len(down), len(across)), at frequencies in cycles per sensor pixel."""
        return lens_gain(self, down, across, self._axis(down)[:, None] * self._axis(across))

    def _axis(self, frequency: Tensor) -> Tensor:
        aperture = torch.sinc(frequency) / torch.sinc(frequency / self.oversample)
        return aperture * torch.cos(math.pi * self.antialias * frequency)

    def _waves(self, frequency: Tensor, size: int) -> Tensor:
        taps = torch.arange(size, device=frequency.device, dtype=frequency.dtype) - size // 2
        return wave(-frequency[:, None] * taps / self.oversample)


def lens_gain(transfer: Transfer, down: Tensor, across: Tensor, flat: Tensor) -> Tensor:
    """The frequency response of the kernels, times `flat`, the response of the pixel aperture and anti-alias filter."""
    gain = torch.complex(flat, torch.zeros_like(flat))[None]
    for kernel in transfer.kernels:
        rows, columns = transfer._waves(down, kernel.shape[-2]), transfer._waves(across, kernel.shape[-1])
        gain = gain * (rows @ kernel.to(rows.device).to(rows.dtype) @ columns.T)
    return gain


@dataclass(frozen=True, eq=False)
class LinearModel:
    """raw(x) = sum over bands b of weights[site(x), b] * (blur_b * scene_b)(x).

    Attributes:
        weights: (rows, columns, B): each site's response to each band.
        tile: the sites' filter names. Sites of one name have equal weights, unless pixels leak.
        transfer: the blur.
    """

    weights: Tensor
    tile: Tile
    transfer: Transfer = Transfer()
    # (rows, columns): each site's read noise relative to the camera's, if they differ. It shifts with the tile.
    _read_pattern: Tensor | None = field(default=None, repr=False, kw_only=True)
    # (rows, columns, B, neighbours): the fraction of each weight that comes from each of `NEIGHBOURS`, if pixels leak.
    _leak: Tensor | None = field(default=None, repr=False, kw_only=True)

    @property
    def _steps(self) -> tuple[tuple[int, int], ...]:
        return NEIGHBOURS[:1] if self._leak is None else NEIGHBOURS

    @property
    def _taps(self) -> Tensor:
        """(rows, columns, B, steps): each site's response to the light at its position minus each of `_steps`."""
        return self.weights[..., None] if self._leak is None else self.weights[..., None] * self._leak

    @property
    def _is_pixelwise(self) -> bool:
        return self.transfer.sharp and self._leak is None

    def _with_taps(self, taps: Tensor) -> "LinearModel":
        weights = taps.sum(3)
        if taps.shape[3] == 1:
            return replace(self, weights=weights, _leak=None)
        # The leak is stored as fractions of the weights, so that it scales with them. That needs non-zero weights.
        least = 1e-7 * weights.detach().abs().max()
        weights = weights + 2 * least * (weights.abs() < least)
        return replace(self, weights=weights, _leak=taps / weights[..., None])

    @property
    def period(self) -> tuple[int, int]:
        return self.weights.shape[0], self.weights.shape[1]

    @property
    def bands(self) -> int:
        return self.weights.shape[2]

    def shifted(self, down: int, right: int) -> "LinearModel":
        """The model of a crop that starts at pixel (`down`, `right`)."""
        return moved_sites(self, lambda sites: sites.roll((-down, -right), (0, 1)), shifted(self.tile, down, right))

    def reordered(self, order: list[int]) -> "LinearModel":
        """The same camera with its bands listed in `order`."""

        def pick(values: Tensor, axis: int) -> Tensor:
            return values if values.shape[axis] == 1 else torch.stack([values.select(axis, i) for i in order], axis)

        kernels = tuple(pick(kernel, -3) for kernel in self.transfer.kernels)
        transfer = replace(self.transfer, kernels=kernels)
        leak = None if self._leak is None else pick(self._leak, -2)
        return replace(self, weights=pick(self.weights, -1), transfer=transfer, _leak=leak)

    def unmixing(self) -> Tensor:
        """(B, rows, columns): the least-squares map from one tile's values to a flat scene."""
        return left_inverse(self.weights.flatten(0, 1)).unflatten(1, self.period)


def moved_sites(model: LinearModel, move: Callable[[Tensor], Tensor], tile: Tile) -> LinearModel:
    pattern, leak = (None if sites is None else move(sites) for sites in (model._read_pattern, model._leak))
    return replace(model, weights=move(model.weights), tile=tile, _read_pattern=pattern, _leak=leak)


def model_within(model: LinearModel, basis: Tensor) -> LinearModel:
    """The model whose bands are the columns of `basis`, (B, C). Each gets the weighted mean blur of its own bands."""
    shares = (basis.abs() / basis.abs().sum(0)).T
    kernels = tuple(k if len(k) == 1 else torch.einsum("cb,byx->cyx", shares.to(k), k) for k in model.transfer.kernels)
    taps = (model._taps.mT @ basis.to(model.weights)).mT
    return replace(model, transfer=replace(model.transfer, kernels=kernels))._with_taps(taps)


def left_inverse(matrix: Tensor) -> Tensor:
    """The pseudo-inverse of small (..., n, B) matrices, regularised to stay smooth when they are rank-deficient."""
    exact = matrix.to(precise_device(matrix.device)).double()
    gram = exact.mT @ exact
    eye = torch.eye(gram.shape[-1], device=gram.device, dtype=gram.dtype)
    ridge = 1e-10 * (gram * eye).sum((-2, -1), keepdim=True) * eye
    return torch.linalg.solve_ex(gram + ridge, exact.mT).result.to(matrix.dtype).to(matrix.device)


def precise_device(device: torch.device) -> torch.device:
    """The device for float64 work: `device` itself, or the CPU for Apple's GPUs, which lack float64."""
    return torch.device("cpu") if device.type == "mps" else device


def wave(cycles: Tensor) -> Tensor:
    """exp(2 pi i cycles)."""
    return torch.complex(torch.cos(2 * math.pi * cycles), torch.sin(2 * math.pi * cycles))


def frequencies(size: tuple[int, int], like: Tensor, spacing: float = 1.0) -> tuple[Tensor, Tensor]:
    """The frequencies of `rfft2` over `size` samples that are `spacing` sensor pixels apart."""
    down, across = (torch.arange(n, device=like.device, dtype=like.dtype) / n for n in size)
    return (down - (down >= 0.5).to(like.dtype)) / spacing, across[: size[1] // 2 + 1] / spacing


def repeat_tile(pattern: Tensor, size: tuple[int, int]) -> Tensor:
    """Cover `size` with the last two dimensions of `pattern`, from the top-left pixel."""
    # Ceiling division without negative numbers, which ONNX would round towards zero.
    counts = ((n + p - 1) // p for n, p in zip(size, pattern.shape[-2:], strict=True))
    return pattern.tile(tuple(counts))[..., : size[0], : size[1]]


def fast_size(least: int, multiple: int = 1) -> int:
    """The smallest multiple of `multiple` that is at least `least` and has a fast FFT."""
    count = (least + multiple - 1) // multiple
    # An exported graph has no FFT, and must not depend on the frame's size.
    while not torch.compiler.is_exporting() and (2 * 3 * 5 * 7 * 11) ** count.bit_length() % count:
        count += 1
    return count * multiple
