"""The files that one restored frame becomes."""

from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from camsim.camera import Camera
from camsim.errors import InputError
from camsim.imaging.rendering import colour_settings, develop, split_bands
from camsim.io.dng import write_dng
from camsim.io.images import upright, write_image

Format = Literal["png", "tiff", "npy", "dng", "bayer-dng"]

#: The sample depths of each format, the default first.
DEPTHS = {"png": (8, 16), "tiff": (16, 32), "npy": (32,), "dng": (16,), "bayer-dng": (16,)}


def output_paths(base: Path, camera: Camera, kind: Format) -> dict[str, Path]:
    """By picture name. `base` has no suffix."""
    parts = split_bands(torch.empty(0, len(camera.bands), 0, 0), camera)
    if kind.endswith("dng") and parts[""].shape[1] != 3:
        raise InputError(f"{base.name}: DNG needs the bands R, G and B; use --format tiff")
    main, others = ("dng", "tiff") if kind.endswith("dng") else (kind, kind)
    names = [""] if kind == "npy" else parts
    return {n: base.with_name(f"{base.name}_{n}.{others}" if n else f"{base.name}.{main}") for n in names}


def write_outputs(
    paths: dict[str, Path],
    image: Tensor,
    camera: Camera,
    kind: Format,
    depth: int,
    exposure: float | None,
    orientation: int,
) -> None:
    """Write (1, B, H, W). Only PNGs are balanced, encoded and turned upright; the rest stay as sensed."""
    if kind == "png":
        parts = develop(image, camera, exposure)
    else:
        image = image * exposure if exposure else image
        parts = {"": image} if kind == "npy" else split_bands(image, camera)
    for name, path in paths.items():
        if path.suffix == ".dng":
            gains, matrix = colour_settings(parts[name], camera)
            write_dng(path, parts[name][0].numpy(), gains.numpy(), matrix.numpy(), kind == "bayer-dng", orientation)
        else:
            write_image(path, upright(parts[name][0].numpy(), orientation if kind == "png" else 1), depth)


def clipping_notes(image: Tensor, kind: Format, depth: int, exposure: float | None) -> list[str]:
    """Unmixed bands can pass 1 where the sensor did not clip, and linear integer files cannot."""
    if kind == "png" or depth == 32 or (image[..., ::3, ::3] * (exposure or 1) > 1.02).float().mean() < 1e-3:
        return []
    return ["highlights above 1 do not fit this format; to keep them, pass --exposure 0.5, or write floats"]
