"""Folders of scenes, as people name them, and augmented patches of them."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.color import encode_srgb
from camsim.errors import InputError
from camsim.io.images import SUFFIXES, read_image
from camsim.synthetic import random_scene

_ROLE = re.compile(r"(?<![a-z])(?:(nir|ir|infrared)|rgb|vis|visible|colou?r)(?![a-z])")


def find_scenes(folder: Path) -> list[tuple[Path, Path | None]]:
    """Each image under `folder` with its NIR partner: `a_rgb.png` and `a_nir.png`, `RGB/1.jpg` and `IR/1.png`."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder of scenes; check the path")
    found: dict[tuple[str, bool], Path] = {}
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        if path.suffix.lower() in SUFFIXES and not any(part.startswith(".") for part in relative.parts):
            name = relative.with_suffix("").as_posix().lower()
            roles = list(_ROLE.finditer(name))
            words = " ".join(re.findall(r"[^\W_]+", _ROLE.sub(" ", name)))
            key = (words, bool(roles and roles[-1][1]))
            if key in found:
                raise InputError(f"{path}: and {found[key].name} name the same scene; rename or remove one")
            found[key] = path
    pairs = [(path, found.get((words, True))) for (words, infrared), path in found.items() if not infrared]
    if not pairs:
        raise InputError(f"{folder}: holds no colour images; add PNG, JPEG, TIFF, WebP or .npy files")
    return pairs


def read_scenes(folders: Iterable[str | Path], bands: int) -> list[Tensor]:
    """Every scene as (bands, H, W), sRGB-encoded. 1 band is luma, 3 are RGB, and 4 add NIR.

    Picture files are taken as sRGB-encoded, and .npy files as linear.
    """
    return [read_scene(*pair, bands) for folder in folders for pair in find_scenes(Path(folder))]


def read_scene(colour: Path, infrared: Path | None, bands: int) -> Tensor:
    scene = _encoded(colour)
    if len(scene) == bands:
        return scene
    scene = scene.expand(3, -1, -1) if len(scene) == 1 else scene
    if bands == 4 and infrared is not None:
        plane = _encoded(infrared).mean(0, keepdim=True)
        if plane.shape[1:] != scene.shape[1:]:
            raise InputError(f"{infrared}: differs in size from {colour.name}; register and crop the pair")
        return torch.cat([scene[:3], plane])
    if bands not in (1, 3) or len(scene) < 3:
        raise InputError(f"{colour}: has {len(scene)} bands, not {bands}; put NIR beside it as {colour.stem}_nir.png")
    return scene[:3] if bands == 3 else (0.299 * scene[0] + 0.587 * scene[1] + 0.114 * scene[2])[None]


def _encoded(path: Path) -> Tensor:
    image = torch.from_numpy(read_image(path))
    return encode_srgb(image) if path.suffix.lower() == ".npy" else image


def synthetic_scenes(count: int, bands: int, seed: int = 0, size: int = 256) -> list[Tensor]:
    """Rendered scenes, in the form of `read_scenes`."""
    scenes = (torch.from_numpy(random_scene(np.random.default_rng([seed, i]), size)) for i in range(count))
    return [scene[1:2] if bands == 1 else scene[:bands] for scene in scenes]


def random_patch(scenes: Sequence[Tensor], size: int, rng: np.random.Generator, augment: bool = True) -> Tensor:
    """An sRGB-encoded (B, size, size) patch. Detailed patches are favoured: they hold most of the error."""
    crops = [_crop(scenes[rng.integers(len(scenes))], size, rng, augment) for _ in range(rng.integers(1, 4))]
    patch = max(crops, key=lambda crop: float(crop[:, ::3].diff().square().mean() + crop[..., ::3].diff(dim=1).square().mean()))
    if not augment:
        return patch
    patch = patch.rot90(int(rng.integers(4)), (1, 2))
    patch = (patch.flip(2) if rng.random() < 0.5 else patch).clone()
    if len(patch) >= 3 and rng.random() < 0.25:
        # Imported late: it takes a second to load.
        from torchvision.transforms.v2 import functional as transforms

        colour = patch[:3][torch.from_numpy(rng.permutation(3))].clamp(0, 1)
        patch[:3] = transforms.adjust_saturation(colour, rng.uniform(0.7, 2.2))
    if len(patch) == 4 and rng.random() < 0.05:
        patch[3] = patch[3].flip(0, 1)
    return patch


def _crop(scene: Tensor, size: int, rng: np.random.Generator, rescale: bool) -> Tensor:
    side = min(scene.shape[1:])
    span = min(side, round(size * rng.uniform(1.2, 2)) if rescale and rng.random() < 0.25 else size)
    top, left = (rng.integers(n - span + 1) for n in scene.shape[1:])
    crop = scene[:, top : top + span, left : left + span]
    if span == size:
        return crop
    planes = [cv2.resize(plane, (size, size), interpolation=cv2.INTER_AREA) for plane in crop.numpy()]
    return torch.from_numpy(np.stack(planes))
