"""The sensor's noise: temporal and fixed-pattern."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from camsim.model.linear import repeat_tile
from camsim.model.schema import NoiseTable


class Noise(nn.Module):
    """Noise on (N, C, H, W), with full scale at 1. Gradients include its dependence on the signal.

    With the first three arguments alone it is Gaussian, of variance `shot * signal + (read + proportional * signal)^2`.
    The others add to that, and are off by default.

    Args:
        shot: the signal of one electron.
        read: the standard deviation of each pixel's independent noise in the dark.
        proportional: a standard deviation, as a fraction of the signal.
        poisson: draw shot noise from a Poisson distribution. This matters below about 20 electrons.
        kurtosis: how much heavier the read noise's tails are than a Gaussian's (excess kurtosis).
        row: the standard deviation of each row's offset, which is new in every frame.
        column: the standard deviation of each column's fixed offset.
        dsnu: the standard deviation of each pixel's fixed offset.
        prnu: the standard deviation of each pixel's fixed gain.
        hot: the fraction of pixels that are hot.
        hot_level: what a hot pixel adds on average. The levels are exponentially distributed.
        seed: chooses the fixed pattern.
        cut: clip values below the black level.
    """

    def __init__(
        self,
        shot: float = 0.0,
        read: float = 0.0,
        proportional: float = 0.0,
        *,
        poisson: bool = False,
        kurtosis: float = 0.0,
        row: float = 0.0,
        column: float = 0.0,
        dsnu: float = 0.0,
        prnu: float = 0.0,
        hot: float = 0.0,
        hot_level: float = 0.1,
        seed: int = 0,
        cut: bool = False,
    ) -> None:
        super().__init__()
        self.shot, self.read, self.proportional = shot, read, proportional
        self.poisson, self.kurtosis, self.row, self.cut = poisson, kurtosis, row, cut
        self.column, self.dsnu, self.prnu = column, dsnu, prnu
        self.hot, self.hot_level, self.seed = hot, hot_level, seed
        # The (x, y) of the hot pixels, if they were calibrated.
        self._hot_places: Sequence[tuple[int, int]] = ()
        self._pattern_of_sites: Tensor | None = None
        # Plain-number copies of the values that are tensors, so that branching on them needs no read from the device.
        self._stated: dict[str, float] = {}

    def variance(self, signal: Any) -> Any:
        """One pixel's variance at `signal`, a non-negative number or tensor. Hot pixels and `cut` are ignored."""
        variance = self.shot * signal + (self.read + self.proportional * signal) ** 2
        if _any(self.row, self.column, self.dsnu, self.prnu):
            variance = variance + (self.prnu * signal) ** 2 + (self.row**2 + self.column**2 + self.dsnu**2)
        return variance

    def forward(self, signal: Tensor, generator: torch.Generator | None = None) -> Tensor:
        source = signal.device if generator is None else generator.device

        def normal(shape: Sequence[int]) -> Tensor:
            return torch.randn(shape, generator=generator, device=source, dtype=signal.dtype).to(signal.device)

        if _any(self.prnu):
            signal = signal * (1 + self.prnu * self._pattern(signal, "gain"))
        light, noisy, shot = signal.clamp_min(0), signal, self.shot
        read: Tensor | float = self.read
        if (sites := self._read_pattern()) is not None:
            read = read * repeat_tile(sites.to(signal), (signal.shape[-2], signal.shape[-1]))
        if _any(self.poisson, self.kurtosis):
            draw = self._poisson_deviation(light, source, generator) if _any(self.poisson) else normal(signal.shape)
            if isinstance(self.poisson, Tensor):
                draw = torch.where(self.poisson, draw, normal(signal.shape))
            noisy = noisy + (shot * light).clamp_min(1e-16).sqrt() * draw
            noisy = noisy + (read + self.proportional * light) * self._heavy_tailed(normal, signal.shape)
        elif _any(shot, read, self.proportional):
            variance = shot * light + (read + self.proportional * light) ** 2
            noisy = noisy + variance.clamp_min(1e-16).sqrt() * normal(signal.shape)
        if _any(self.row):
            noisy = noisy + self.row * normal((*signal.shape[:-1], 1))
        if _any(self.column):
            noisy = noisy + self.column * self._pattern(signal[..., :1, :], "column")
        if _any(self.dsnu):
            noisy = noisy + self.dsnu * self._pattern(signal, "offset")
        if _any(self.hot):
            noisy = noisy - self.hot_level * self._hot_pixels(signal) * _uniform(signal, self.seed, "heat").log()
        # The gradient passes straight through the clip, so that camera design still learns from the darkest pixels.
        return noisy - self.cut * noisy.detach().clamp_max(0) if _any(self.cut) else noisy

    def _poisson_deviation(self, light: Tensor, source: torch.device, generator: torch.Generator | None) -> Tensor:
        """How far a Poisson count of electrons lies from its mean, in standard deviations."""
        # Above a million electrons, float32 cannot resolve the deviation, and its distribution no longer changes.
        mean = (light / (self.shot + 1e-30)).detach().clamp(1e-12, 1e6)
        return (torch.poisson(mean.to(source), generator).to(light.device) - mean) * mean.rsqrt()

    def _heavy_tailed(self, normal: Callable[[Sequence[int]], Tensor], shape: Sequence[int]) -> Tensor:
        """Noise of unit variance. Its tails are heavy because pixels differ in how noisy they are (log-normally)."""
        if not _any(self.kurtosis):
            return normal(shape)
        third = self.kurtosis / 3
        spread = (third.log1p() if isinstance(third, Tensor) else math.log1p(third)) ** 0.5 / 2
        return normal(shape) * (spread * normal(shape) - spread**2).exp()

    def _pattern(self, like: Tensor, name: str) -> Tensor:
        return math.sqrt(2) * (2 * _uniform(like, self.seed, name) - 1).erfinv()

    def _hot_pixels(self, like: Tensor) -> Tensor:
        if not self._hot_places:
            return _uniform(like, self.seed, "hot") < self.hot
        places = torch.tensor([y * _ROW_STRIDE + x for x, y in self._hot_places], device=like.device)
        return torch.isin(_pixel_indices(like), places)

    def _read_pattern(self) -> Tensor | None:
        """(rows, columns): each site's read noise relative to `read`, if they differ."""
        return self._pattern_of_sites

    def _values(self) -> dict[str, Any]:
        """The camera file's `[noise]`, with every key. A value that gradients may reach is a tensor."""
        return {key: getattr(self, key) for key in NoiseTable.model_fields}

    def extra_repr(self) -> str:
        table = noise_table(self)
        changed = [key for key, field in NoiseTable.model_fields.items() if table[key] != (field.default or 0)]
        return ", ".join(f"{key}={table[key]:g}" for key in dict.fromkeys(["shot", "read", "proportional", *changed]))


def noise_table(noise: Noise) -> dict[str, Any]:
    """`Noise._values` as plain numbers."""
    stated = noise._stated
    values = {key: stated[key] if key in stated else getattr(noise, key) for key in NoiseTable.model_fields}
    return {key: value.item() if isinstance(value, Tensor) else value for key, value in values.items()}


def _any(*values: Tensor | float) -> bool:
    """Whether any value may be non-zero. Tensors always count, since testing one would read it from the device."""
    return any(isinstance(value, Tensor) or value for value in values)


# The keys that are in units of full scale, and so are multiplied by a gain.
_SCALED = ("shot", "read", "row", "column", "dsnu", "hot_level")
_ROW_STRIDE = 1 << 16
_PATTERNS = ("gain", "column", "offset", "hot", "heat")


def _pixel_indices(like: Tensor) -> Tensor:
    rows, columns = (torch.arange(n, device=like.device) for n in like.shape[-2:])
    return rows[:, None] * _ROW_STRIDE + columns


def _uniform(like: Tensor, seed: int, name: str) -> Tensor:
    """(H, W) uniform values in (0, 1), hashed from pixel coordinates so that all frame sizes and devices agree."""
    state = _pixel_indices(like)
    # Seeds are spread far apart, or the next seed's pattern would be this one's, moved by a pixel.
    for salt in (seed * 0x9E3779B1 & 0xFFFFFFFF, _PATTERNS.index(name), 0):  # a hash: shift, multiply, keep 32 bits
        state = ((state ^ (state >> 16)) + salt + 1) * 0x45D9F3B & 0xFFFFFFFF
    return ((((state ^ (state >> 16)) >> 9).float() + 0.5) / 2**23).to(like.dtype)


def noise_of(values: Mapping[str, Any], pattern: Tensor | None) -> Noise:
    """The noise that has these values, and this pattern of read noise."""
    noise = Noise(**values)
    noise._pattern_of_sites = pattern
    return noise


def amplified(noise: Noise, gain: Tensor) -> Noise:
    """`noise` after an analogue gain of `gain`."""
    values = noise._values()
    result = noise_of(values | {key: values[key] * gain for key in _SCALED if _any(values[key])}, noise._read_pattern())
    result._hot_places, result._stated = noise._hot_places, noise_table(noise)
    return result
