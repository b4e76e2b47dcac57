"""Blur that varies with distance: the image is split into depth layers, each with the camera for its distance."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.optics import SEIDEL
from camsim.model.optics_table import OpticsTable


def optics_at(optics: OpticsTable, blurs: dict[str, Any], distance: float) -> dict[str, Any]:
    """The keys of `[optics]` that change for a subject at `distance`. Defocus is linear in 1 / distance.

    `blurs` are the camera's blur modules, by key. The values are computed from them, so gradients reach them.
    """
    if not distance > 0:
        raise InputError(f"a distance of {distance} is not in front of the lens; give metres above zero")
    change = _rate(optics) * (1 / distance - 1 / (optics.distance or math.inf))
    changed: dict[str, Any] = {"distance": None, "defocus_rate": None, "max_defocus": None}
    if (lens := blurs.get("lens")) is not None:
        return changed | {"lens": dict(zip(SEIDEL, lens.seidel, strict=True)) | {"defocus": lens.defocus + change}}
    return changed | {"defocus": (blurs["defocus"].radius + change).abs()}


def in_layers(depth: Tensor, like: Tensor, optics: OpticsTable, at: Callable[[float, Tensor], Tensor]) -> Tensor:
    """Blend `at(distance, share)` over depth layers, by each pixel's depth. `share` is that layer's blend weight.

    `depth` is (N or 1, 1, H, W) in metres, at the size of `like`. Its range is read back from the device.
    Occlusion is not modelled.
    """
    if depth.ndim != 4 or depth.shape[1:] != (1, *like.shape[2:]) or len(depth) not in (1, len(like)):
        raise InputError(f"the depth map is {tuple(depth.shape)}; give (N, 1, {like.shape[2]}, {like.shape[3]})")
    if not bool((depth > 0).all()):
        raise InputError("the depth map has values that are not above zero; fill its holes, and give metres")
    nearness = 1 / depth.to(like)
    low, high = (float(value) for value in torch.aminmax(nearness.detach()))
    # The blur radius changes by at most this many pixels between neighbouring layers.
    layer_step = 0.5
    gaps = math.ceil(abs(_rate(optics)) * (high - low) / layer_step)
    pitch = (high - low) / gaps if gaps else 1.0
    layers = (low + i * pitch for i in range(gaps + 1))
    total = like.new_zeros(())
    for layer in layers:
        share = (1 - (nearness - layer).abs() / pitch).clamp_min(0) if gaps else torch.ones_like(nearness)
        if bool(share.any()):
            total = total + share * at(1 / layer if layer else math.inf, share)
    return total


def _rate(optics: OpticsTable) -> float:
    if optics.defocus_rate is None:
        raise InputError(
            "the camera does not say how its blur changes with distance; give optics.defocus_rate, "
            "or run `camsim calibrate psf --distances`"
        )
    return optics.defocus_rate
