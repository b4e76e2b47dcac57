"""The exact solve: one small inversion per frequency."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.linear import LinearModel, frequencies, precise_device, repeat_tile, wave

#: A stationary prior. It takes frequencies in cycles per sensor pixel, (Y, 1) down and (X,) across, and
#: returns power that broadcasts to (Y, X) for all bands alike, to (B, Y, X), or to (B, B, Y, X).
Spectrum = Callable[[Tensor, Tensor], Tensor]

# Complex numbers per intermediate while preparing: small enough to stay in a CPU's cache.
_CHUNK = {"cpu": 1 << 18}


class ExactSolve:
    """The most likely scene under a stationary Gaussian prior, prepared once for a frame size.

        estimate = mean + S F^H (F S F^H + noise)^-1 (raw - F mean)

    F is `model` with periodic borders, and S is `spectrum`. A tile of P sites aliases P frequencies onto
    each other and no others, so the inverse is one P x P matrix per frequency of the grid of tiles (Tang
    et al. 2015, Eqs. 41-47; Ma 2012, section 4.1.3). Frames are split into their P sites' planes, so that
    every FFT is real. If the model is oversampled, frequencies past the sensor's Nyquist limit join
    F S F^H as aliasing and are left out of the estimate. See docs/solve.md.

    Preparation is in float64, and everything is differentiable in the model, spectrum, noise and data.

    Args:
        model: the camera's linear part.
        size: the frame's height and width, multiples of the tile's.
        spectrum: the prior's power; white noise of variance v has power v.
        noise: the noise variance: a number, or (rows, columns) with one per site.
        free_mean: give each band's mean no prior at all, as a gradient penalty does.
        dtype: the precision of the frames that will be solved.
    """

    def __init__(
        self,
        model: LinearModel,
        size: tuple[int, int],
        spectrum: Spectrum,
        noise: Tensor | float,
        free_mean: bool = False,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.model, self.size, self.dtype = model, size, dtype
        system = _System(model, size, spectrum, noise)
        kind = torch.complex128 if dtype == torch.float64 else torch.complex64
        shape = (model.bands + 1, system.sites, system.sites, system.rows, system.columns)
        # (band, site in, site out, rows, columns). The extra band is F times the estimate.
        self._gain = torch.empty(shape, dtype=kind, device=model.weights.device)
        for block in system.blocks():
            self._gain[:, :, :, block.rows] = system.gain(block, free_mean and block.rows.start == 0).to(kind)
        self._sensor: PeriodicSensor | None = None

    def __call__(self, raw: Tensor, mean: Tensor | None = None) -> Tensor:
        """(N, 1, H, W) -> (N, B, H, W). `mean` is the prior's, (N, B, H, W); zero by default."""
        if mean is None:
            return self._apply(raw, self.model.bands)
        sensor = self._sensor or PeriodicSensor(self.model, self.size, self.dtype)
        self._sensor = sensor
        return mean + self(raw - sensor(mean))

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self._gain.nbytes

    def with_fit(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate for a zero mean, and the part of `raw` that is not put down to noise."""
        planes = self._apply(raw, self.model.bands + 1)
        return planes[:, :-1], planes[:, -1:]

    def _apply(self, raw: Tensor, bands: int) -> Tensor:
        if raw.shape[1:] != (1, *self.size):
            raise InputError(f"this solve takes (N, 1, {self.size[0]}, {self.size[1]}), not {tuple(raw.shape)}")
        (ty, tx), count = self.model.period, len(raw)
        grid = (self.size[0] // ty, self.size[1] // tx)
        sites = raw.reshape(count, grid[0], ty, grid[1], tx).permute(0, 2, 4, 1, 3).flatten(1, 2)
        spectra = torch.fft.rfft2(sites)[:, :, None]
        if torch.is_grad_enabled() and (raw.requires_grad or self._gain.requires_grad):
            mixed = _Mix.apply(self._gain[:bands], spectra)
            planes = torch.fft.irfft2(mixed, s=grid).unflatten(2, (ty, tx))
            return planes.permute(0, 1, 4, 2, 5, 3).reshape(count, bands, *self.size)
        # A band at a time and in place: allocating large temporaries costs more than the arithmetic.
        image = raw.new_empty(count, bands, grid[0], ty, grid[1], tx)
        for band, gain in enumerate(self._gain[:bands]):
            planes = torch.fft.irfft2(_dot(gain, spectra.unbind(1)), s=grid).unflatten(1, (ty, tx))
            for x in range(tx):
                image[:, band, ..., x] = planes[:, :, x].transpose(1, 2)
        return image.view(count, bands, *self.size)


def _dot(left: Iterable[Tensor], right: Iterable[Tensor]) -> Tensor:
    """A sum of products of planes, accumulated in place. It beats a batch of tiny matrix products."""
    pairs = zip(left, right, strict=True)
    total = torch.mul(*next(pairs))
    for a, b in pairs:
        total.addcmul_(a, b)
    return total


class _Mix(torch.autograd.Function):
    """(b, in, out, y, x) gains times (n, in, 1, y, x) spectra, without storing each product."""

    @staticmethod
    def forward(ctx: Any, gain: Tensor, spectra: Tensor) -> Tensor:
        ctx.save_for_backward(gain, spectra)
        return _dot(gain.unbind(1), spectra[:, :, None].unbind(1))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        gain, spectra = ctx.saved_tensors
        of_gain = of_spectra = None
        if ctx.needs_input_grad[0]:
            of_gain = _dot(gradient[:, :, None], spectra.conj().resolve_conj())
        if ctx.needs_input_grad[1]:
            outputs = gradient.conj().resolve_conj().flatten(1, 2)[:, :, None].unbind(1)
            of_spectra = _dot((g for band in gain for g in band.unbind(1)), outputs).conj()[:, :, None]
        return of_gain, of_spectra


class PeriodicSensor:
    """F: blur with periodic borders, then mosaic. (N, B, H, W) -> (N, 1, H, W)."""

    def __init__(self, model: LinearModel, size: tuple[int, int], dtype: torch.dtype) -> None:
        self.size = size
        self.weights = repeat_tile(model.weights.to(dtype).permute(2, 0, 1), size).contiguous()
        self.gain = None
        if not model.transfer.sharp:
            self.gain = model.transfer(*frequencies(size, self.weights)).expand(model.bands, -1, -1)

    def __call__(self, image: Tensor) -> Tensor:
        raw = None
        for band, plane in enumerate(image.split(1, 1)):
            if self.gain is not None:
                plane = torch.fft.irfft2(torch.fft.rfft2(plane) * self.gain[band], s=self.size)
            raw = plane * self.weights[band] if raw is None else raw.addcmul(plane, self.weights[band])
        assert raw is not None
        return raw

    def adjoint(self, raw: Tensor) -> Tensor:
        spread = raw * self.weights
        return spread if self.gain is None else torch.fft.irfft2(torch.fft.rfft2(spread) * self.gain.conj(), s=self.size)


def expected_error(model: LinearModel, size: tuple[int, int], spectrum: Spectrum, noise: Tensor | float) -> Tensor:
    """The exact solve's error covariance per pixel, (B, B): S - W F S, averaged over frequency.

    Its trace is the expected squared error summed over bands. Arguments are those of `ExactSolve`.
    """
    system = _System(model, size, spectrum, noise)
    total = system.weights.new_zeros(())
    for block in system.blocks():
        seen = torch.einsum("pac,acbyx->pabyx", system.sampling, block.cross.conj().transpose(1, 2))
        explained = torch.einsum("abpyx,pacyx->bcyx", system.wiener(block, block.inverse), seen)
        total = total + ((block.power.sum(0) - explained).real * system.multiplicity()).sum((-2, -1))
    return (total / (size[0] * size[1])).to(model.weights.dtype).to(model.weights.device)


def surprise(model: LinearModel, spectrum: Spectrum, noise: Tensor | float, raw: Tensor) -> Tensor:
    """Minus the log-likelihood per pixel of periodic frames (N, 1, H, W), up to a constant, DC left out."""
    (ty, tx), size = model.period, (raw.shape[2], raw.shape[3])
    system = _System(model, size, spectrum, noise)
    sites = raw.to(system.weights).reshape(len(raw), size[0] // ty, ty, -1, tx).permute(0, 2, 4, 1, 3).flatten(1, 2)
    spectra, total = torch.fft.rfft2(sites, norm="ortho"), system.weights.new_zeros(())
    for block in system.blocks():
        values = (spectra[:, :, block.rows] * system.phase(block).conj()).permute(2, 3, 1, 0)
        inverse = block.inverse.permute(2, 3, 0, 1)
        terms = (values.conj() * (inverse @ values)).real.sum(2).mean(2) - torch.linalg.slogdet(inverse).logabsdet
        terms = terms * system.multiplicity()
        total = total + terms.sum() - (terms[0, 0] if block.rows.start == 0 else 0)
    return total / (2 * size[0] * size[1])


@dataclass
class _Block:
    """Some rows of frequencies. Dimensions are a: alias, b and c: band, p and q: site, then y and x."""

    rows: slice
    power: Tensor  # S, (a, b, c, y, x)
    cross: Tensor  # S K^H, (a, b, c, y, x)
    inverse: Tensor  # (F S F^H + noise)^-1, (p, q, y, x)


class _System:
    """F S F^H + noise. Each site's sub-tile phase is left out until `gain`, so that F = sampling * K."""

    def __init__(self, model: LinearModel, size: tuple[int, int], spectrum: Spectrum, noise: Tensor | float) -> None:
        (ty, tx), device = model.period, precise_device(model.weights.device)
        if size[0] % ty or size[1] % tx:
            raise InputError(f"{size[1]}x{size[0]} is not a whole number of {tx}x{ty} tiles; pad the frame")
        self.model, self.size, self.spectrum = model, size, spectrum
        self.sites, self.rows, self.columns = ty * tx, size[0] // ty, size[1] // tx // 2 + 1
        self.weights = model.weights.to(device).double().flatten(0, 1)
        variance = noise.to(device).double() if isinstance(noise, Tensor) else self.weights.new_full((), noise)
        self.noise = variance.expand(ty, tx).flatten()
        site = self._range(self.sites)
        self.y, self.x = site // tx, site % tx
        self.dft = wave(self.y[:, None] * self.y / ty + self.x[:, None] * self.x / tx) / self.sites**0.5
        self.sampling = self.dft[:, :, None] * self.weights[:, None]

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.weights.device, dtype=torch.float64)

    def blocks(self) -> Iterator[_Block]:
        per_row = self.sites * self.model.bands * max(self.sites, self.model.bands) * self.columns
        step = max(1, _CHUNK.get(self.weights.device.type, 1 << 24) // per_row)
        for start in range(0, self.rows, step):
            yield self._block(slice(start, min(start + step, self.rows)))

    def _aliases(self, index: Tensor, axis: int, fold: int) -> Tensor:
        """The frequencies, alias by alias, that land on `index`; `fold` sampling rates past the baseband."""
        period, length = self.model.period[axis], self.size[axis]
        bins = (self._range(period)[:, None] * (length // period) + index).flatten()
        bins = (bins + length // 2) % length - length // 2
        span = length * self.model.transfer.oversample
        return ((bins + fold * length + span // 2) % span - span // 2) / length

    def _planes(self, values: Tensor, count: int) -> Tensor:
        """(b, c, ty * y, tx * x) -> (a, b, c, y, x)."""
        ty, tx = self.model.period
        values = values.unflatten(3, (tx, self.columns)).unflatten(2, (ty, count))
        return values.permute(2, 4, 0, 1, 3, 5).flatten(0, 1)

    def _block(self, rows: slice) -> _Block:
        count, bands, folds = rows.stop - rows.start, self.model.bands, self.model.transfer.oversample
        terms = []
        for fold in range(folds**2):
            down = self._aliases(self._range(count) + rows.start, 0, fold // folds)
            across = self._aliases(self._range(self.columns), 1, fold % folds)
            power = self.spectrum(down[:, None], across)
            if power.ndim < 4:
                power = power * torch.eye(bands, device=power.device, dtype=power.dtype)[..., None, None]
            power = power.expand(bands, bands, len(down), len(across))
            blur = self.model.transfer(down, across)
            cross = power * blur.conj()
            terms.append((power, cross, blur[:, None] * cross))
        blurred = self._planes(sum((term[2] for term in terms[1:]), terms[0][2]), count)
        half = self.sampling.transpose(0, 1) @ blurred.flatten(2)  # (a, p, c y x)
        half = half.unflatten(2, (bands, -1)).permute(1, 3, 0, 2).flatten(2)  # (p, y x, a c)
        gram = (half @ self.sampling.flatten(1).mH).transpose(0, 1) + self.noise.diag()
        inverse = torch.linalg.inv_ex(gram).inverse.permute(1, 2, 0).unflatten(2, (count, self.columns))
        return _Block(rows, self._planes(terms[0][0], count), self._planes(terms[0][1], count), inverse)

    def wiener(self, block: _Block, right: Tensor) -> Tensor:
        """S F^H `right`: (a, b, q, y, x)."""
        spread = (self.sampling.flatten(1).mH @ right.flatten(1)).view(self.sites, -1, *right.shape[1:])
        result = block.cross[:, :, 0, None] * spread[:, None, 0]
        for band in range(1, self.model.bands):
            result = result.addcmul(block.cross[:, :, band, None], spread[:, None, band])
        return result

    def gain(self, block: _Block, free_mean: bool) -> Tensor:
        """From the spectra of the raw frame's sites to those of the estimate's: (b + 1, in, out, y, x)."""
        wiener = self.wiener(block, block.inverse)
        gain = (self.dft @ wiener.flatten(1)).view(wiener.shape)  # (out, b, in, y, x)
        eye = torch.eye(self.sites, device=gain.device, dtype=self.noise.dtype)[..., None, None]
        fit = eye - self.noise[:, None, None, None] * block.inverse
        gain = torch.cat([gain, fit[:, None]], 1)
        if free_mean:
            gain = gain.clone()
            gain[..., 0, 0] = self._free_mean(gain[..., 0, 0].clone(), block.inverse[..., 0, 0])
        phase = self.phase(block)
        return gain.permute(1, 2, 0, 3, 4) * (phase.conj()[:, None] * phase)

    def phase(self, block: _Block) -> Tensor:
        """What each site's place within the tile adds to its spectrum: (p, y, x)."""
        down = (self._range(block.rows.stop - block.rows.start) + block.rows.start) / self.size[0]
        across = self._range(self.columns) / self.size[1]
        return wave(self.y[:, None, None] * down[:, None]) * wave(self.x[:, None, None] * across)

    def multiplicity(self) -> Tensor:
        """Columns of the half spectrum count twice, but for those that are their own mirror image."""
        return 2 - (2 * self._range(self.columns) % (self.size[1] // self.model.period[1]) == 0).double()

    def _free_mean(self, gain: Tensor, inverse: Tensor) -> Tensor:
        """The limit of infinite power at DC: fit the means by least squares, and filter what is left."""
        zero = self.weights.new_zeros(1)
        weights = self.weights * self.model.transfer(zero, zero)[:, 0, 0]
        normal = weights.T @ inverse @ weights
        eye = torch.eye(len(normal), device=gain.device, dtype=gain.dtype)
        # The ridge matters only if the filters cannot tell all bands apart.
        mean = torch.linalg.solve_ex(normal + 1e-13 * normal.diagonal().sum() * eye, weights.T @ inverse).result
        flat = torch.cat([eye.expand(self.sites, -1, -1), weights[:, None]], 1)
        return gain + (flat - gain @ weights) @ mean
