"""Restored bands as pictures to look at."""

import torch
from torch import Tensor

from camsim.camera import Camera
from camsim.imaging.color import encode_srgb, mix
from camsim.model.tiles import INFRARED_NAMES


def split_bands(image: Tensor, camera: Camera) -> dict[str, Tensor]:
    """(N, B, H, W) as named pictures: "" for colour or grey, "ir", and any other band by its number."""
    names = [band.upper() for band in camera.bands]
    colour = [names.index(name) for name in "RGB"] if set("RGB") <= set(names) else [0]
    parts = {"": image[:, colour]}
    for index, name in enumerate(names):
        if index not in colour:
            parts["ir" if name in INFRARED_NAMES and "ir" not in parts else f"band{index}"] = image[
                :, index : index + 1
            ]
    return parts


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


@torch.no_grad()
def develop(image: Tensor, camera: Camera, exposure: float | None = None) -> dict[str, Tensor]:
    """sRGB-encoded pictures from 0 to 1, named as by `split_bands`.

    Args:
        image: restored bands, (N, B, H, W).
        camera: gives the white balance and colour matrix.
        exposure: a gain. By default each picture is scaled so that about 1% of it clips.
    """
    pictures = {}
    responses = split_bands(camera.crosstalk.matrix().detach().to(image)[..., None, None], camera)
    for name, part in split_bands(image, camera).items():
        gains, matrix = colour_settings(part, camera) if part.shape[1] == 3 else (part.new_ones(1), None)
        part = part * gains[:, None, None]
        # Grey brighter than this has clipped some filter, and must show as white, not pink.
        ceiling = 1 / (responses[name][..., 0, 0] / gains).sum(1).max().clamp_min(1e-6)
        white = _thinned(part).amax(1).flatten().quantile(0.99).mul(1.1).clamp_min(1e-6).minimum(ceiling)
        pictures[name] = part
        for into in part.split(256, 2):  # in place and in strips, which bounds the temporaries
            rows = (into * (exposure or 1 / white)).clamp_max(1)
            into.copy_(encode_srgb((rows if matrix is None else mix(matrix, rows)).clamp(0, 1)))
    return pictures


def _thinned(image: Tensor) -> Tensor:
    step = max(1, int((image[:, 0].numel() / 250_000) ** 0.5)) | 1
    return image[..., ::step, ::step]
