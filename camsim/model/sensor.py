"""The sensor: its stages, each a module on (N, C, H, W) with full scale at 1, and its data sheet's figures."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from camsim.imaging.color import mix
from camsim.model.linear import repeat_tile
from camsim.model.noise import Noise
from camsim.model.optics import Stage, parameter
from camsim.model.schema import CameraFile
from camsim.model.sheet import LightTable, SensorTable
from camsim.torch_tools import is_differentiated


class Crosstalk(Stage):
    """Bands to filter responses: (N, B, H, W) -> (N, filters, H, W), by `gain * weights` (filters, B)."""

    def __init__(self, weights: Tensor | ArrayLike, gain: float = 1.0) -> None:
        super().__init__()
        self.weights, self.gain = parameter(weights), gain

    def matrix(self) -> Tensor:
        return self.gain * self.weights

    def _weighted(self, shares: Tensor) -> Tensor:
        """`matrix`, with each band (or each wavelength, in `SpectralCrosstalk`) weighted by `shares`."""
        return self.matrix() * shares

    def forward(self, image: Tensor) -> Tensor:
        return mix(self.matrix(), image)


class Mosaic(nn.Module):
    """Keep one channel per pixel: (N, C, H, W) -> (N, 1, H, W). `layout` is a tile of channel numbers."""

    def __init__(self, layout: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.layout = tuple(tuple(row) for row in layout)

    def place(self, values: Tensor) -> Tensor:
        """(C, ...) per channel -> (rows, columns, ...) per site."""
        return torch.stack([torch.stack([values[i] for i in row]) for row in self.layout])

    def forward(self, image: Tensor) -> Tensor:
        index = self.place(torch.arange(image.shape[1], device=image.device))
        index = repeat_tile(index, (image.shape[-2], image.shape[-1]))
        return image.gather(1, index.expand(len(image), 1, -1, -1))

    def _with_rim(self, image: Tensor) -> Tensor:
        """`forward` with one pixel of padding, in which the tile continues and the image repeats its border."""
        earlier = Mosaic([row[-1:] + row[:-1] for row in self.layout[-1:] + self.layout[:-1]])
        return earlier(nn.functional.pad(image, (1, 1, 1, 1), "replicate"))


class _Clamp(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(signal: Tensor, low: float, high: float) -> Tensor:
        return signal.clamp_min(low).clamp_max(high)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        excess = (inputs[0] - output).detach()
        ctx.save_for_backward(excess)
        ctx.save_for_forward(excess)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient * (gradient * ctx.saved_tensors[0] >= 0), None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: Any) -> Tensor:
        return change * (ctx.saved_tensors[0] == 0)


class Clip(nn.Module):
    """Saturation. A clipped pixel passes its gradient only if descent would bring it back into range."""

    def __init__(self, low: float = -float("inf"), high: float = 1.0) -> None:
        super().__init__()
        self.low, self.high = low, high

    def forward(self, signal: Tensor) -> Tensor:
        clamp = _Clamp.apply if is_differentiated(signal) else _Clamp.forward
        return clamp(signal, self.low, self.high)


class Quantize(nn.Module):
    """Round to the integer codes of a converter with these levels. Gradients pass straight through.

    With `knees`, (code, linear) pairs, the codes are companded, so the steps are wider in the highlights.
    """

    def __init__(self, white: float, black: float = 0, knees: Sequence[tuple[float, float]] | None = None) -> None:
        super().__init__()
        self.black, self.span, self.knees = black, white - black, knees

    def forward(self, signal: Tensor) -> Tensor:
        linear = signal.detach() * self.span + self.black
        if self.knees is None:
            linear = linear.round()
        else:
            linear = through_knees(through_knees(linear, [knee[::-1] for knee in self.knees]).round(), self.knees)
        return (linear - self.black) / self.span + (signal - signal.detach())


def through_knees(values: Tensor, knees: Sequence[Sequence[float]]) -> Tensor:
    """The piecewise-linear curve through these (x, y) points; constant beyond the first and the last."""
    result = torch.full_like(values, knees[0][1])
    for (x, y), (next_x, next_y) in pairwise(knees):
        result = result.add((values - x).clamp(0, next_x - x), alpha=(next_y - y) / (next_x - x))
    return result


class Sensor(Stage):
    """The camera file's `[sensor]` and `[light]`, and its f-number. What the file leaves out is None.

    The sensor's and lens's values are parameters, and the light's are buffers. Gradients reach all of them.

    Attributes:
        pitch: micrometres from one pixel to the next.
        full_well: the electrons at which a pixel saturates.
        read_noise: electrons, rms: one value, or (filters,).
        dark_current: electrons a second. Its mean is taken to be part of the black level.
        prnu: the relative standard deviation of the pixels' gains.
        dsnu: the standard deviation of their offsets, in electrons.
        f_number: of the lens.
        lux: the illuminance on the scene.
        time: the exposure time, in seconds.
        gain: the analogue gain. The ADC saturates at `full_well / gain` electrons.
    """

    pitch: Tensor
    full_well: Tensor
    read_noise: Tensor
    dark_current: Tensor
    prnu: Tensor
    dsnu: Tensor
    f_number: Tensor
    lux: Tensor
    time: Tensor
    gain: Tensor

    def __init__(self, file: CameraFile) -> None:
        super().__init__()
        figures, light = dict(file.sensor or SensorTable()), file.light or LightTable()
        figures |= {"read_noise": file.read_noises(), "f_number": file.optics.f_number}
        for name, value in figures.items():
            self.register_parameter(name, None if value is None else cast(nn.Parameter, parameter(value)))
        for name in ("lux", "time", "gain"):
            self.register_buffer(name, None if getattr(light, name) is None else torch.tensor(getattr(light, name)))

    def exposure(self) -> Tensor:
        """The luminous energy that reaches a pixel from a white card, in lux seconds times square micrometres.

        A lens at f-number N passes 1 / (1 + 4 N^2) of the light on a distant, matt scene.
        """
        return self.lux * self.time * self.pitch.square() / (1 + 4 * self.f_number.square())

    def electron(self) -> Tensor:
        """One electron as a fraction of full scale."""
        return self.gain / self.full_well

    def dark_variance(self) -> Tensor:
        """The variance of read noise plus dark current, in electrons squared, shaped like `read_noise`."""
        variance = torch.zeros_like(self.time) if self.read_noise is None else self.read_noise.square()
        return variance if self.dark_current is None else variance + self.dark_current * self.time


class SensorNoise(Noise):
    """`Noise` whose `shot`, `read`, `prnu` and `dsnu` follow from a `Sensor`, and are tensors.

    Args:
        layout: the tile, as filter numbers.
    """

    _layout: Tensor

    def __init__(self, sensor: Sensor, file: CameraFile, layout: tuple[tuple[int, ...], ...]) -> None:
        super().__init__(**file.noise_values())
        self.sensor, self._stated = sensor, file.sensor_noise()
        self.register_buffer("_layout", torch.tensor(layout), persistent=False)
        for key in self._stated:
            delattr(self, key)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_stated", ()):
            return super().__getattr__(name)
        if name == "prnu":
            return self.sensor.prnu
        if name == "shot":
            return self.sensor.electron()
        # The floor keeps the gradient finite where there is no noise at all.
        electrons = self.sensor.dsnu if name == "dsnu" else (self._by_site().mean() + 1e-12).sqrt()
        return self.sensor.electron() * electrons

    def _by_site(self) -> Tensor:
        variance = self.sensor.dark_variance()
        return variance[self._layout] if variance.ndim else variance

    def _read_pattern(self) -> Tensor | None:
        if self.sensor.read_noise is None or self.sensor.read_noise.ndim == 0:
            return None
        variance = self._by_site() + 1e-12
        return (variance / variance.mean()).sqrt()
