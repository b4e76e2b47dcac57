"""Colour: sRGB encoding, matrices, XYZ and CIELAB."""

from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

#: Daylight's white, in XYZ.
D65 = (0.95047, 1.0, 1.08883)
SRGB_TO_XYZ = np.array(
    [[0.4124564, 0.3575761, 0.1804375], [0.2126729, 0.7151522, 0.072175], [0.0193339, 0.119192, 0.9503041]]
)


def encode_srgb(linear: Tensor) -> Tensor:
    """Linear light to sRGB values, for any number of bands. It extends past 0 and 1, and does not clip."""
    return torch.where(linear > 0.0031308, 1.055 * linear.clamp_min(0.0031308) ** (1 / 2.4) - 0.055, 12.92 * linear)


def decode_srgb(values: Tensor) -> Tensor:
    """The inverse of `encode_srgb`."""
    return torch.where(values > 0.04045, ((values.clamp_min(0.04045) + 0.055) / 1.055) ** 2.4, values / 12.92)


def encode_for_loss(linear: Tensor) -> Tensor:
    """sRGB values, in which errors beyond white or below black count for little."""
    clipped = linear.clamp(0, 1)
    excess = linear - clipped
    return encode_srgb(clipped) + torch.where(excess > 0, 0.12 * excess, 3 * excess)


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """Apply (out, in) `matrix` to each pixel of (N, in, H, W)."""
    # Up to this many bands, a GPU is as fast with one multiply-add per band as with a matrix product.
    few_bands = 8
    if image.is_cuda and image.shape[1] <= few_bands:  # a matrix product would follow the user's TF32 setting
        columns = matrix.to(image)[..., None].split(1, -2)
        return reduce(add, (band * column for band, column in zip(image.split(1, 1), columns, strict=True)))
    return (matrix.to(image) @ image.flatten(2)).unflatten(2, image.shape[2:])


def linear_to_xyz(rgb: Tensor) -> Tensor:
    """Linear sRGB to CIE XYZ, (N, 3, H, W)."""
    from kornia.color import rgb_to_xyz  # late: kornia takes half a second to load

    return rgb_to_xyz(rgb)


def xyz_to_lab(xyz: Tensor, white: tuple[float, ...] | Tensor = D65) -> Tensor:
    """CIELAB of (N, 3, H, W), under any white (kornia's takes sRGB and D65 only)."""
    knee = (6 / 29) ** 3
    ratios = (plane / level for plane, level in zip(xyz.unbind(1), white, strict=True))
    x, y, z = (torch.where(t > knee, t.clamp_min(knee) ** (1 / 3), t * (29 / 6) ** 2 / 3 + 4 / 29) for t in ratios)
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], 1)
