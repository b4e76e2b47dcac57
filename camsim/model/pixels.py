"""A sensor in a data sheet's units: how many electrons it collects, and the noise that follows."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from camsim.model.noise import Noise
from camsim.model.optics import Stage, parameter
from camsim.model.schema import CameraFile
from camsim.model.sheet import LightTable, SensorTable


class Sensor(Stage):
    """The camera file's `[sensor]` and `[light]`, and its f-number. What the file leaves out is None.

    The camera's own figures are parameters, and the light's are buffers. Gradients reach all of them.

    Attributes:
        pitch: micrometres from one pixel to the next.
        full_well: the electrons at which a pixel saturates.
        read_noise: electrons, rms: one value, or (filters,).
        dark_current: electrons a second. Its mean is taken to be part of the black level.
        prnu: the standard deviation of the pixels' gains, as a share.
        dsnu: that of their offsets, in electrons.
        f_number: the lens's.
        lux: the illuminance on the scene.
        time: of the exposure, in seconds.
        gain: before the converter, which is therefore full at `full_well / gain` electrons.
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
        """What a pixel gets from a white card, in lux seconds times square micrometres.

        A lens at f-number N passes 1 / (1 + 4 N^2) of the light on a distant, matt scene.
        """
        return self.lux * self.time * self.pitch.square() / (1 + 4 * self.f_number.square())

    def electron(self) -> Tensor:
        """One electron as a share of full scale."""
        return self.gain / self.full_well

    def dark_variance(self) -> Tensor:
        """In electrons squared, shaped like `read_noise`: the noise of reading, and that of the dark current."""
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
