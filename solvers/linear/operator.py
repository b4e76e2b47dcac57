"""The camera's forward operator on a periodic frame, by which solvers compare an estimate with the raw frame."""

import torch
from torch import Tensor

from camsim.model.linear import NEIGHBOURS, LinearModel, frequencies, repeat_tile
from camsim.torch_tools import is_readable
from solvers.kernels.operators import computed, like, mosaic
from solvers.linear.polyphase import Polyphase, block_for


class PeriodicSensor:
    """F: blur with periodic borders, then mosaic. (N, B, H, W) -> (N, 1, H, W).

    Args:
        taps: `sensor_taps(model)`, to use in place of FFTs.
    """

    def __init__(
        self, model: LinearModel, size: tuple[int, int], dtype: torch.dtype, taps: Polyphase | None = None
    ) -> None:
        self.size, self._transfer, self._taps = size, model.transfer, taps
        self._sites = model.weights.to(dtype).permute(2, 0, 1)
        self._leaks = None if model._leak is None else model._taps.to(dtype).permute(3, 2, 0, 1)
        self._gain = self._spectrum() if taps is None else None

    @property
    def weights(self) -> Tensor:
        """(B, H, W): each pixel's response to each band."""
        return repeat_tile(self._sites, self.size)

    def _spectrum(self) -> Tensor | None:
        if self._transfer.sharp:
            return None
        return self._transfer(*frequencies(self.size, self._sites)).expand(len(self._sites), -1, -1)

    @property
    def gain(self) -> Tensor | None:
        """The blur's frequency response for `rfft2`; None without blur."""
        return self._spectrum() if self._gain is None else self._gain

    def __call__(self, image: Tensor) -> Tensor:
        if self._taps is not None:
            return self._taps.periodic(image)
        if self._gain is not None:
            image = like(torch.fft.irfft2(torch.fft.rfft2(computed(image)[0]) * self._gain, s=self.size), image)
        if self._leaks is None:
            return self.mosaic(image)
        return like(_with_leaks(computed(image)[0], self._leaks), image)

    def mosaic(self, image: Tensor) -> Tensor:
        """The filters alone, without the blur."""
        return mosaic(image, self._sites)

    def adjoint(self, raw: Tensor) -> Tensor:
        spread, gain = raw * self.weights, self.gain
        if self._leaks is not None:
            parts = zip(NEIGHBOURS, repeat_tile(self._leaks, self.size), strict=True)
            spread = torch.stack([(raw * sites).roll((-y, -x), (2, 3)) for (y, x), sites in parts]).sum(0)
        return spread if gain is None else torch.fft.irfft2(torch.fft.rfft2(spread) * gain.conj(), s=self.size)


def sampled(model: LinearModel, light: Tensor) -> Tensor:
    """The raw frames of light that is already blurred: the filters, and any leaks between pixels."""
    if model._leak is None:
        return mosaic(light, model.weights.to(light.dtype).permute(2, 0, 1))
    return _with_leaks(light, model._taps.to(light.dtype).permute(3, 2, 0, 1))


def _with_leaks(light: Tensor, leaks: Tensor) -> Tensor:
    parts = [mosaic(light.roll(step, (2, 3)), sites) for step, sites in zip(NEIGHBOURS, leaks, strict=True)]
    return torch.stack(parts).sum(0)


def sensor_taps(model: LinearModel) -> Polyphase | None:
    """Blur and mosaic as one convolution; None if there is no blur, or it is too wide."""
    transfer, reach = model.transfer, model.transfer.reach
    # Blur that spreads further than this is quicker by FFT.
    widest = 8
    # The pixel's aperture and an anti-aliasing filter are given by their spectra, and have long tails.
    if model._is_pixelwise or transfer.oversample > 1 or transfer.antialias or reach > 2 * widest:
        return None
    side = 2 * reach + 1
    kernels = torch.fft.irfft2(transfer(*frequencies((side, side), model.weights)), s=(side, side))
    kernels = kernels.roll((reach, reach), (1, 2)).flip(1, 2).expand(model.bands, -1, -1)
    while reach and is_readable(kernels) and _border_is_zero(kernels):  # kernels are padded so that a radius can grow
        kernels, reach = kernels[:, 1:-1, 1:-1], reach - 1
    if reach > widest:
        return None
    if model._leak is not None:
        kernels, reach = torch.nn.functional.pad(kernels, (1, 1, 1, 1)), reach + 1
    rows, columns = block = block_for(model.period)
    moved = torch.stack([kernels.roll((-y, -x), (1, 2)) for y, x in model._steps], 3).permute(1, 2, 0, 3)
    weights = repeat_tile(model._taps.permute(2, 3, 0, 1), block)
    taps = kernels.new_zeros(rows, columns, 1, rows + 2 * reach, columns + 2 * reach, model.bands)
    for y in range(rows):
        for x in range(columns):
            taps[y, x, 0, y : y + 2 * reach + 1, x : x + 2 * reach + 1] = (moved * weights[..., y, x]).sum(3)
    return Polyphase(taps)


def _border_is_zero(kernels: Tensor) -> bool:
    """Whether the outermost taps are zero, to within the rounding error of the FFT that made them."""
    return float(torch.cat([kernels[:, [0, -1]], kernels.mT[:, [0, -1]]]).abs().max()) < 2e-7
