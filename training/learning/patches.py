"""Scenes for training: rendered ones, the split for validation, and augmented patches."""

from collections.abc import Sequence
from typing import TypeVar

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.errors import MAX_BANDS, InputError
from camsim.io.scenes import check_scale
from camsim.io.scenes import read_scenes as read_scenes  # re-exported by `training`
from camsim.rendering.synthetic import random_scene, random_spectral_scene

Scene = TypeVar("Scene")

#: Pixels by which a solver pads a training patch. Padding as for a whole frame would waste much of the time.
PATCH_MARGIN = 4


def hold_out(scenes: list[Scene], share: float) -> tuple[list[Scene], list[Scene]]:
    """Scenes to train on, and others to score on. The split is the same for every seed."""
    order = np.random.default_rng(0).permutation(len(scenes))
    count = max(1, round(share * len(scenes)))
    return [scenes[i] for i in order[count:]], [scenes[i] for i in order[:count]]


def synthetic_scenes(count: int, bands: int, seed: int = 0, size: int = 256, natural: bool = False) -> list[Tensor]:
    """Rendered scenes, in the form of `read_scenes`: harder than photographs, or with `natural`, much like them.

    1 band is grey, 3 are RGB and 4 add IR. Any other number are narrow bands, evenly spread along smooth spectra.
    """
    if not 1 <= bands <= MAX_BANDS:
        raise InputError(f"cannot render scenes of {bands} bands; ask for 1 to {MAX_BANDS}")
    if bands not in (1, 3, 4):
        generators = (np.random.default_rng([seed, i]) for i in range(count))
        return [torch.from_numpy(random_spectral_scene(rng, bands, size, natural)) for rng in generators]
    scenes = (torch.from_numpy(random_scene(np.random.default_rng([seed, i]), size, natural)) for i in range(count))
    return [scene[1:2] if bands == 1 else scene[:bands] for scene in scenes]


def as_scene(item: object) -> Tensor:
    """An item of a list of scenes, or of a user's Dataset, checked and converted to floats (bands, H, W)."""
    item = item[0] if isinstance(item, tuple | list) else item
    scene = torch.as_tensor(item) if isinstance(item, Tensor | np.ndarray) else None
    if (
        scene is None
        or scene.ndim != 3
        or scene.shape[2] <= 4 < len(scene)
        or not (scene.is_floating_point() or scene.dtype == torch.uint8)
    ):
        found = type(item).__name__ if scene is None else f"{scene.dtype} {tuple(scene.shape)}"
        raise InputError(f"a scene is {found}; give floats from 0 to 1 as (bands, H, W), as ToTensor() does")
    scene = scene / 255 if scene.dtype == torch.uint8 else scene.float().cpu()
    check_scale(scene, "a scene")
    return scene


def random_patch(scenes: Sequence[Tensor], size: int, rng: np.random.Generator, augment: bool = True) -> Tensor:
    """An sRGB-encoded (B, size, size) patch. Detailed patches are favoured: they hold most of the error."""
    count = rng.integers(1, 4)
    crops = [_crop(as_scene(scenes[int(rng.integers(len(scenes)))]), size, rng, augment) for _ in range(count)]
    patch = max(crops, key=_detail)
    if not augment:
        return patch
    patch = patch.rot90(int(rng.integers(4)), (1, 2))
    patch = (patch.flip(2) if rng.random() < 0.5 else patch).clone()
    if len(patch) in (3, 4) and rng.random() < 0.25:
        # Imported late: it takes a second to load.
        from torchvision.transforms.v2 import functional as transforms

        colour = patch[:3][torch.from_numpy(rng.permutation(3))].clamp(0, 1)
        patch[:3] = transforms.adjust_saturation(colour, rng.uniform(0.7, 2.2))
    if len(patch) == 4 and rng.random() < 0.05:
        patch[3] = patch[3].flip(0, 1)
    return patch


def _detail(crop: Tensor) -> float:
    return float(crop[:, ::3].diff().square().mean() + crop[..., ::3].diff(dim=1).square().mean())


def _crop(scene: Tensor, size: int, rng: np.random.Generator, rescale: bool) -> Tensor:
    side = min(scene.shape[1:])
    span = min(side, round(size * rng.uniform(1.2, 2)) if rescale and rng.random() < 0.25 else size)
    top, left = (rng.integers(n - span + 1) for n in scene.shape[1:])
    crop = scene[:, top : top + span, left : left + span]
    if span == size:
        return crop
    planes = [cv2.resize(plane, (size, size), interpolation=cv2.INTER_AREA) for plane in crop.numpy()]
    return torch.from_numpy(np.stack(planes))
