"""Physical bounds on a camera's parameters, and clamping a learned camera to them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from camsim.model.leak import Leak
from camsim.model.optics import DiskBlur, GaussianBlur, KernelBlur, LateralColour, LensBlur
from camsim.model.response import SpectralCrosstalk
from camsim.model.sensor import Crosstalk, Sensor
from camsim.model.sheet import MOST_LEAK

#: The minimum and maximum of each sensor parameter. No lens in air is faster than f/0.5.
SENSOR_RANGES = {
    "pitch": (0.1, math.inf),
    "full_well": (1.0, math.inf),
    "read_noise": (0.0, math.inf),
    "dark_current": (0.0, math.inf),
    "prnu": (0.0, 1.0),
    "dsnu": (0.0, math.inf),
    "f_number": (0.5, math.inf),
}
LEAK_RANGES = {"share": (0.0, MOST_LEAK), "chief_ray_angle": (0.0, 60.0), "stack_height": (0.01, math.inf)}


@dataclass(frozen=True)
class Range:
    """A parameter, its description for messages, and its bounds."""

    what: str
    values: Tensor
    low: Tensor | float
    high: Tensor | float

    def hold(self) -> None:
        if not isinstance(self.values, nn.Parameter):  # an external tensor, such as a network's output
            return
        with torch.no_grad():
            low, high = (b.to(self.values) if isinstance(b, Tensor) else b for b in (self.low, self.high))
            self.values.clamp_(low, high)  # type: ignore[arg-type]

    def breach(self) -> str | None:
        """Describe the value furthest out of bounds; None if all are within them. This reads from the device."""
        values = self.values.detach().cpu()
        excess = torch.maximum(self.low - values, values - self.high)
        return f"{self.what} is {float(values.flatten()[excess.argmax()]):.3g}" if excess.max() > 1e-6 else None


def ranges(camera: nn.Module, stated: nn.Module) -> Iterator[Range]:
    """The bounds of `camera`'s parameters. `stated` is the same camera with the values in its file.

    A calibration can fit crosstalk or taps below zero, or crosstalk above 1. The bounds widen to include those.
    """
    taps = [module.taps for module in stated.modules() if isinstance(module, KernelBlur)]
    for module in camera.modules():
        if isinstance(module, SpectralCrosstalk):
            yield Range("a quantum efficiency", module.curves, 0.0, 1.0)
        elif isinstance(module, Crosstalk):
            fitted = stated.get_parameter("crosstalk.weights")
            yield Range("a filter's weight", module.weights, fitted.clamp_max(0), fitted.clamp_min(1))
        elif isinstance(module, KernelBlur):
            low = next((t.clamp_max(0) for t in taps if t.shape == module.taps.shape), torch.zeros(()))
            yield Range("a kernel's tap", module.taps, low, torch.full_like(low, math.inf))
        # A blur's kernel is sized when the blur is made, so the blur must stay within it.
        elif isinstance(module, DiskBlur):
            yield Range("a blur's radius", module.radius, 0.0, module.limit)
        elif isinstance(module, GaussianBlur):
            yield Range("a blur's radius", module.sigma, 0.0, module.limit / 2.5)
        elif isinstance(module, LensBlur):
            yield Range("a lens's defocus", module.defocus, -module.limit, module.limit)
            yield Range("a lens's aberration", module.seidel, -module.limit, module.limit)
        elif isinstance(module, LateralColour):
            yield Range("a lateral shift", module.shift, -module.largest_term, module.largest_term)
        elif isinstance(module, Sensor):
            for name, values in module.named_parameters():
                yield Range(name, values, *SENSOR_RANGES[name])
        elif isinstance(module, Leak):
            for name, values in module.named_parameters(recurse=False):
                yield Range(f"leak.{name}", values, *LEAK_RANGES[name])
