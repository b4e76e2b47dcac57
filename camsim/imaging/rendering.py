"""Restored bands as pictures to look at."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from camsim.camera import Camera
from camsim.imaging.color import mix
from camsim.model.tiles import INFRARED_NAMES

# The share of a picture that an automatic exposure keeps below white, and the headroom that it adds.
_KEPT, _HEADROOM = 0.99, 1.1
# Pixels that a CPU finishes at a time: their temporaries stay in its cache.
_STRIP = 1 << 17


def picture_bands(bands: Sequence[str]) -> dict[str, list[int]]:
    """The bands of each picture: "" for colour or grey, "ir", and any other band by its number."""
    names = [band.upper() for band in bands]
    parts = {"": [names.index(name) for name in "RGB"] if set("RGB") <= set(names) else [0]}
    for index, name in enumerate(names):
        if index not in parts[""]:
            parts["ir" if name in INFRARED_NAMES and "ir" not in parts else f"band{index}"] = [index]
    return parts


def pick(values: Tensor, bands: list[int]) -> Tensor:
    """Those entries of the second dimension; a view where they are in order."""
    if bands == list(range(bands[0], bands[0] + len(bands))):
        return values.narrow(1, bands[0], len(bands))
    return torch.stack([values[:, band] for band in bands], 1)


def split_bands(image: Tensor, camera: Camera) -> dict[str, Tensor]:
    """(N, B, H, W) as pictures, named as by `picture_bands`."""
    return {name: pick(image, bands) for name, bands in picture_bands(camera.bands).items()}


def grey_world(rgb: Tensor) -> Tensor:
    """White-balance gains (3,), with green at 1, that make the brighter parts grey (a Minkowski mean)."""
    level = _thinned(rgb).clamp_min(0)
    level = level.clamp_max(level.flatten().quantile(0.98)).pow(3).mean((0, 2, 3)).pow(1 / 3) + 1e-9
    return (level[1] / level).clamp(0.1, 10)


def colour_settings(rgb: Tensor, camera: Camera) -> tuple[Tensor, Tensor]:
    """The white balance and colour matrix: the camera's, or else a grey-world guess and the identity."""
    color = camera.file.color
    gains = grey_world(rgb) if color.white_balance is None else rgb.new_tensor(color.white_balance)
    return gains, torch.eye(3).to(rgb) if color.matrix is None else rgb.new_tensor(color.matrix)


def metered_white(balanced: Tensor) -> Tensor:
    """The level that an automatic exposure shows as white."""
    return _thinned(balanced).amax(1).flatten().quantile(_KEPT).mul(_HEADROOM).clamp_min(1e-6)


def brightest_grey(responses: Tensor, gains: Tensor) -> Tensor:
    """Grey brighter than this has clipped some filter, and must show as white, not pink.

    `responses` is (filters, the picture's bands), and `gains` is their white balance.
    """
    return 1 / (responses / gains).sum(1).max().clamp_min(1e-6)


def encoded(part: Tensor, scale: Tensor, matrix: Tensor | None, full_scale: float = 1.0) -> Tensor:
    """A picture's bands (N, C, H, W) as sRGB values from 0 to `full_scale`.

    Args:
        scale: (N or 1, C): white balance times exposure.
        matrix: (3, 3) or (N, 3, 3), to linear sRGB.
    """
    linear = (part * scale[..., None, None]).clamp_max_(1)
    linear = (linear if matrix is None else mix(matrix, linear)).clamp_(0, 1)
    # `encode_srgb`, in place. The curve lies under its straight toe, and exp(log) is quicker than a power.
    curve = linear.clamp_min(0.0031308).log_().mul_(1 / 2.4).exp_().mul_(1.055 * full_scale).sub_(0.055 * full_scale)
    return curve.clamp_max_(linear.mul_(12.92 * full_scale))


def strips(image: Tensor) -> list[slice]:
    """Ranges of rows to work on one after another. A GPU takes all at once."""
    step = max(1, _STRIP // (len(image) * image.shape[3])) if image.is_cpu else image.shape[2]
    return [slice(top, top + step) for top in range(0, image.shape[2], step)]


@torch.no_grad()
def develop(image: Tensor, camera: Camera, exposure: float | None = None) -> dict[str, Tensor]:
    """sRGB-encoded pictures from 0 to 1, named as by `picture_bands`.

    Args:
        image: restored bands, (N, B, H, W).
        camera: gives the white balance and colour matrix.
        exposure: a gain. By default each picture is scaled so that about 1% of it clips.
    """
    pictures = {}
    responses = split_bands(camera.crosstalk.matrix().detach().to(image) / min(camera.clip.high, 1), camera)
    for name, part in split_bands(image, camera).items():
        gains, matrix = colour_settings(part, camera) if part.shape[1] == 3 else (part.new_ones(1), None)
        white = metered_white(_thinned(part) * gains[:, None, None]).minimum(brightest_grey(responses[name], gains))
        pictures[name] = part.new_empty(part.shape)
        for rows in strips(part):
            pictures[name][:, :, rows] = encoded(part[:, :, rows], gains[None] * (exposure or 1 / white), matrix)
    return pictures


def _thinned(image: Tensor) -> Tensor:
    step = max(1, int(math.sqrt(image[:, 0].numel() / 250_000))) | 1
    return image[..., ::step, ::step]
