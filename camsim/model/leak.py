"""Pixel crosstalk: light and charge that pass one pixel's filter but are collected by a neighbour."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from camsim.model.light import tents
from camsim.model.linear import NEIGHBOURS
from camsim.model.optics import Field, Stage, parameter
from camsim.model.schema import CameraFile, band_wavelengths
from camsim.model.sensor import Sensor
from camsim.model.sheet import MOST_LEAK, LeakTable

# The wavelength at which a single share is given, in nanometres, and the refractive index above the silicon.
_GREEN, _INDEX = 550.0, 1.6


class Leak(Stage):
    """The camera file's `[leak]`. Gradients reach all of its values, and the sensor's pitch.

    Attributes:
        share: the fraction of an on-axis pixel's signal that goes to its four neighbours: one value, or one for each
            wavelength given.
        chief_ray_angle: in the frame's corners, in degrees; None for normal incidence everywhere.
        stack_height: micrometres from the filter down to the photodiode.
    """

    chief_ray_angle: Tensor | None
    stack_height: Tensor
    _spreading: Tensor

    def __init__(self, file: CameraFile, sensor: Sensor | None) -> None:
        super().__init__()
        table: LeakTable = file.leak  # type: ignore[assignment]
        axis = np.array(file.curves.wavelengths if file.curves and file.is_spectral() else band_wavelengths(file))
        if isinstance(table.share, list):
            places, shares = np.transpose(table.share)
            spreading = tents(places, axis)
        else:  # diffraction at a filter's edge grows in proportion to the wavelength
            shares, spreading = np.array([table.share]), axis[None] / _GREEN
        self.share, self.sensor, self._pitch = parameter(shares.tolist()), sensor, table.pitch
        self.register_buffer("_spreading", torch.tensor(spreading.tolist()), persistent=False)
        for name in ("chief_ray_angle", "stack_height"):
            value = getattr(table, name)
            self.register_parameter(name, None if value is None else cast(nn.Parameter, parameter(float(value))))

    @property
    def varies(self) -> bool:
        """Whether it changes across the frame."""
        return self.chief_ray_angle is not None

    def shares(self) -> Tensor:
        """`share` at each of the camera's wavelengths, or else for each of its bands."""
        shares = self.share @ self._spreading
        if self._pitch is not None and self.sensor is not None:  # the leak comes from a fixed-width strip at the edges
            shares = shares * self._pitch / self.sensor.pitch
        return shares.clamp(0, MOST_LEAK)

    def arrivals(self, signal: Tensor, leaking: Tensor, field: tuple[Tensor | float, Tensor | float]) -> list[Tensor]:
        """The signal that reaches each pixel from each offset in `NEIGHBOURS`.

        Args:
            signal: (..., H + 2, W + 2): the light that passes each pixel's filter, padded by one pixel.
            leaking: the same, weighted by `shares`.
            field: the position (down, right) from the centre, with length 1 in the corners; numbers, or one per pixel.
        """
        leaving = [leaking / 4 for _ in NEIGHBOURS[1:]]
        if self.chief_ray_angle is not None and self.sensor is not None:
            sine = self.chief_ray_angle.deg2rad().sin() / _INDEX
            shift = self.stack_height * sine / (1 - sine.square()).sqrt() / self.sensor.pitch
            outwards = [(shift * (y * field[0] + x * field[1])).clamp_min(0) for y, x in NEIGHBOURS[1:]]
            leaving = [part + share * (signal - leaking) for part, share in zip(leaving, outwards, strict=True)]
        height, width = signal.shape[-2:]
        return [
            part[..., 1 - y : height - 1 - y, 1 - x : width - 1 - x]
            for part, (y, x) in zip([signal - sum(leaving), *leaving], NEIGHBOURS, strict=True)
        ]

    def in_tile(self, signal: Tensor, leaking: Tensor, field: Field = (0, 0)) -> Tensor:
        """`arrivals` for (..., rows, columns) of a tile that repeats, as (..., rows, columns, neighbours)."""
        planes = torch.stack([signal, leaking])
        planes = torch.cat([planes[..., -1:, :], planes, planes[..., :1, :]], -2)
        planes = torch.cat([planes[..., -1:], planes, planes[..., :1]], -1)
        return torch.stack(self.arrivals(planes[0], planes[1], field), -1)

    def in_frame(self, signal: Tensor, leaking: Tensor) -> Tensor:
        """The sum of `arrivals` over a whole frame."""
        size = [n - 2 for n in signal.shape[-2:]]
        down, across = (
            (torch.arange(n + 2, device=signal.device, dtype=signal.dtype) - (n + 1) / 2) * 2 / math.hypot(*size)
            for n in size
        )
        return torch.stack(self.arrivals(signal, leaking, (down[:, None], across))).sum(0)
