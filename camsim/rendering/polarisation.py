"""Stokes bands as intensity, degree and angle."""

from typing import NamedTuple

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera


class Polarisation(NamedTuple):
    """Linear polarisation. Each field is (N, colours, H, W).

    Attributes:
        intensity: S0.
        degree: of linear polarisation, from 0 to 1.
        angle: in degrees from 0 to 180, in the same convention as the polarisers' names.
    """

    intensity: Tensor
    degree: Tensor
    angle: Tensor


def polarisation(image: Tensor, camera: Camera) -> Polarisation:
    """The polarisation state from a polarisation camera's restored bands (N, bands, H, W); differentiable."""
    if (colours := stokes_bands(camera.bands)) is None or image.ndim != 4 or image.shape[1] != len(camera.bands):
        raise InputError("polarisation needs an image (N, bands, H, W) of a camera whose bands are S0, S1 and S2")
    places = zip(*colours.values(), strict=True)
    return _from_stokes(*(torch.stack([image[:, band] for band in bands], 1) for bands in places))


def pooled_polarisation(image: Tensor, camera: Camera) -> Polarisation:
    """`polarisation` of the sum over all colours."""
    places = zip(*(stokes_bands(camera.bands) or {}).values(), strict=True)
    return _from_stokes(*(torch.stack([image[:, band] for band in bands], 1).sum(1, keepdim=True) for bands in places))


def _from_stokes(intensity: Tensor, across: Tensor, diagonal: Tensor) -> Polarisation:
    polarised = (across.square() + diagonal.square() + 1e-16).sqrt()
    angle = torch.atan2(diagonal, across + 1e-12).rad2deg() / 2 % 180
    return Polarisation(intensity, (polarised / intensity.clamp_min(1e-6)).clamp_max(1), angle)


def angle_picture(light: Polarisation) -> Tensor:
    """(N, 3, H, W), encoded: red at 0 degrees, green at 60 and blue at 120, and black where light is not polarised."""
    turns = light.angle / 180 - torch.arange(3, device=light.angle.device)[:, None, None] / 3
    # The degree of polarisation at which the picture reaches full brightness.
    strong = 0.5
    return (0.5 + 0.5 * torch.cos(2 * torch.pi * turns)) * (light.degree / strong).clamp_max(1).sqrt()
