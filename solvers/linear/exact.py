"""The exact solve: one small inversion per frequency."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.linear import LinearModel, frequencies
from camsim.torch_tools import is_differentiated, is_transformed
from solvers.kernels.operators import sum_of_products
from solvers.linear.operator import PeriodicSensor
from solvers.linear.system import Spectrum, System


class ExactSolve:
    """The most likely scene under a stationary Gaussian prior, prepared once for a frame size.

        estimate = mean + S F^H (F S F^H + noise)^-1 (raw - F mean)

    F is `model` with periodic borders, and S is `spectrum`. A tile of P sites aliases P frequencies onto
    each other and no others, so the inverse is one P x P matrix per frequency of the grid of tiles (Tang
    et al. 2015, Eqs. 41-47; Ma 2012, section 4.1.3). If the model is oversampled, frequencies past the
    sensor's Nyquist limit join F S F^H as aliasing and are left out of the estimate. See docs/solve.md.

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
        self.model, self.size, self.dtype, self._spectrum = model, size, dtype, spectrum
        system = System(model, size, spectrum, noise)
        kind = torch.complex128 if dtype == torch.float64 else torch.complex64
        (ty, tx), self._grid = model.period, (system.rows, size[1] // model.period[1])
        # (band, site in, pair of sites out, rows, columns). The extra band is F times the estimate.
        shape = (model.bands + 1, system.sites, ty * -(-tx // 2), *self._grid)
        for block in system.blocks():
            gain = system.gain(block, free_mean and block.rows.start == 0, kind).to(model.weights.device)
            if block.rows.start == 0:
                self._gain = gain.new_empty(shape)
            self._store(gain, block.rows)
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
        """The estimate for a zero prior mean, and the noise-free raw frame that it predicts."""
        planes = self._apply(raw, self.model.bands + 1)
        return planes[:, :-1], planes[:, -1:]

    def _covariance(self) -> Callable[[Tensor], Tensor]:
        """Multiplies images by the covariance of the estimate's error: S - S F^H (F S F^H + noise)^-1 F S."""
        sensor = PeriodicSensor(self.model, self.size, self.dtype)
        down, across = frequencies(self.size, sensor._sites)
        power = self._spectrum(down[:, None], across)

        def times(image: Tensor) -> Tensor:
            spectra = torch.fft.rfft2(image)
            spread = torch.fft.irfft2(
                (power * spectra[:, None]).sum(2) if power.ndim == 4 else power * spectra, self.size
            )
            return spread - self(sensor(spread))

        return times

    def _store(self, gain: Tensor, rows: slice) -> None:
        """Pack neighbouring sites as the real and imaginary parts of one plane, over the whole spectrum.

        One complex FFT then gives both, already interleaved, which is far quicker than two real ones.
        """
        gain = gain.unflatten(2, self.model.period)
        if gain.shape[3] % 2:
            gain = torch.cat([gain, torch.zeros_like(gain[:, :, :, :1])], 3)
        even, odd = gain[:, :, :, 0::2].flatten(2, 3), 1j * gain[:, :, :, 1::2].flatten(2, 3)
        (height, width), half = self._grid, gain.shape[-1]
        self._gain[..., rows, :half] = even + odd
        mirrored = (even - odd)[..., 1 : width - half + 1].flip(-2, -1).conj()
        if rows.start == 0:  # row 0 is its own mirror image
            self._gain[..., :1, half:], mirrored = mirrored[..., -1:, :], mirrored[..., :-1, :]
        self._gain[..., height - rows.stop + 1 : height - max(rows.start, 1) + 1, half:] = mirrored

    def _apply(self, raw: Tensor, bands: int) -> Tensor:
        if raw.shape[1:] != (1, *self.size):
            raise InputError(f"this solve takes (N, 1, {self.size[0]}, {self.size[1]}), not {tuple(raw.shape)}")
        (ty, tx), (height, width), count = self.model.period, self._grid, len(raw)
        sites = raw.reshape(count, height, ty, width, tx).permute(0, 2, 4, 1, 3).flatten(1, 2)
        spectra = torch.fft.fft2(sites.to(self._gain.dtype), norm="forward")[:, :, None]
        if is_differentiated(raw, self._gain) or torch.compiler.is_compiling() or not raw.is_cpu:
            planes = torch.fft.ifft2(_mix(self._gain[:bands], spectra), norm="forward")
            image = planes.unflatten(2, (ty, -1)).permute(0, 1, 4, 2, 5, 3).contiguous()
        else:
            # A little at a time, so that it stays in cache: large temporaries cost more than the arithmetic.
            image, spectra = spectra.new_empty(count, bands, height, ty, width, -(-tx // 2)), spectra.unbind(1)
            for band, gain in enumerate(self._gain[:bands].unflatten(2, (ty, -1))):
                for y in range(ty):
                    planes = torch.fft.ifft2(sum_of_products(gain[:, y].unbind(), spectra), norm="forward")
                    for x, plane in enumerate(planes.unbind(1)):
                        image[:, band, :, y, :, x] = plane
        return torch.view_as_real(image).flatten(5)[..., :tx].reshape(count, bands, *self.size)


def _mix(gain: Tensor, spectra: Tensor) -> Tensor:
    """(b, in, out, y, x) gains times (n, in, 1, y, x) spectra."""
    # Up to this many frequencies in a batch, as in training patches, all products fit in memory at once.
    few_frequencies = 1 << 16
    if not gain.is_cpu and gain[0, 0].numel() * len(spectra) < few_frequencies:
        return (gain * spectra[:, None]).sum(2)  # a GPU would wait on one launch for each site
    return _summed_over_sites(gain, spectra) if is_transformed() else _Mix.apply(gain, spectra)


def _summed_over_sites(gain: Tensor, spectra: Tensor) -> Tensor:
    """Products of whole planes beat a batch of tiny matrix products."""
    return sum_of_products(gain.unbind(1), spectra[:, :, None].unbind(1))


class _Mix(torch.autograd.Function):
    """`_mix`, without storing each product."""

    @staticmethod
    def forward(ctx: Any, gain: Tensor, spectra: Tensor) -> Tensor:
        ctx.save_for_backward(gain, spectra)
        return _summed_over_sites(gain, spectra)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        gain, spectra = ctx.saved_tensors
        of_gain = of_spectra = None
        if ctx.needs_input_grad[0]:
            of_gain = sum_of_products(gradient[:, :, None].unbind(), spectra.conj().resolve_conj().unbind())
        if ctx.needs_input_grad[1]:
            outputs = gradient.conj().resolve_conj().flatten(1, 2)[:, :, None].unbind(1)
            of_spectra = sum_of_products([g for band in gain for g in band.unbind(1)], outputs).conj()[:, :, None]
        return of_gain, of_spectra


def expected_error(model: LinearModel, size: tuple[int, int], spectrum: Spectrum, noise: Tensor | float) -> Tensor:
    """The exact solve's error covariance per pixel, (B, B): S - W F S, averaged over frequency.

    Its trace is the expected squared error summed over bands. Arguments are those of `ExactSolve`.
    """
    system = System(model, size, spectrum, noise)
    total = system.weights.new_zeros(())
    for block in system.blocks():
        seen = torch.einsum("pac,acbyx->pabyx", system.sampling, block.cross.conj().transpose(1, 2))
        explained = torch.einsum("abpyx,pacyx->bcyx", system.wiener(block, block.inverse), seen)
        total = total + ((block.power.sum(0) - explained).real * system.multiplicity()).sum((-2, -1))
    return (total / (size[0] * size[1])).to(model.weights.dtype).to(model.weights.device)


def negative_log_likelihood(model: LinearModel, spectrum: Spectrum, noise: Tensor | float, raw: Tensor) -> Tensor:
    """The negative log likelihood of periodic frames (N, 1, H, W) under a camera and a prior, over all scenes.

    This is the marginal likelihood, per pixel, up to a constant, and without each site's mean. The arguments are
    those of `ExactSolve`, and gradients reach all of them. Minimise it to fit a blur, a prior or the noise.
    """
    if not isinstance(model, LinearModel):
        raise InputError(f"the model is a {type(model).__name__}; pass camera.linear_model()")
    (ty, tx), size = model.period, (raw.shape[2], raw.shape[3])
    system = System(model, size, spectrum, noise)
    sites = (
        raw.to(system.weights.device)
        .double()
        .reshape(len(raw), size[0] // ty, ty, -1, tx)
        .permute(0, 2, 4, 1, 3)
        .flatten(1, 2)
    )
    spectra, total = torch.fft.rfft2(sites, norm="ortho"), system.weights.new_zeros(())
    for block in system.blocks():
        values = (spectra[:, :, block.rows] * system.phase(block.rows).conj()).permute(2, 3, 1, 0)
        inverse = block.inverse.permute(2, 3, 0, 1)
        terms = (values.conj() * (inverse @ values)).real.sum(2).mean(2) - torch.linalg.slogdet(inverse).logabsdet
        terms = terms * system.multiplicity()
        total = total + terms.sum() - (terms[0, 0] if block.rows.start == 0 else 0)
    return total / (2 * size[0] * size[1])
