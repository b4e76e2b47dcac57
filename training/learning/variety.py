"""Augmentations for what sensors see and developed photographs lack: stars, fine print, pale colour, wide contrast."""

import string

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.imaging.color import decode_srgb, encode_srgb, mix
from training.learning.cameras import log_uniform
from training.learning.guides import blobs, per_patch


def with_marks(patch: Tensor, rng: np.random.Generator, oversample: int = 1) -> Tensor:
    """An sRGB-encoded (B, H, W) patch with stars or print drawn over it."""
    return (_stars if rng.random() < 0.4 else _print)(patch, rng, oversample)


def _stars(patch: Tensor, rng: np.random.Generator, oversample: int) -> Tensor:
    """Points of light on a darkened patch. Most are nearly white, as stars and glints are."""
    bands, height, width = patch.shape
    count, sigma = int(rng.integers(4, 50)), rng.uniform(0.3, 0.9) * oversample
    down, across = (
        np.exp(-(((np.arange(n) - rng.uniform(0, n, (count, 1))) / sigma) ** 2) / 2) for n in (height, width)
    )
    tints = np.exp(rng.normal(0, 0.3, (count, bands)) * (rng.random((count, 1)) < rng.choice([0.1, 0.6])))
    tints[:, 3:] *= log_uniform(rng, 0.3, 1.5)
    stars = np.einsum("sb,sy,sx->byx", tints * log_uniform(rng, 0.05, 1, count)[:, None], down, across, optimize=True)
    sky = decode_srgb(patch) * float(log_uniform(rng, 0.005, 0.3))
    return encode_srgb((sky + torch.from_numpy(stars).to(patch)).clamp(0, 1))


def with_coloured_print(patch: Tensor, rng: np.random.Generator, oversample: int = 1) -> Tensor:
    """An sRGB-encoded patch with small text in a strong colour, which is invisible in the infrared."""
    ink = np.ones(len(patch))
    ink[:3] = rng.permutation([rng.uniform(0.6, 1), rng.uniform(0.01, 0.15), log_uniform(rng, 0.02, 1)])[: len(ink)]
    return _print(patch, rng, oversample, ink)


def _print(patch: Tensor, rng: np.random.Generator, oversample: int, ink: np.ndarray | None = None) -> Tensor:
    """Lines of small text. Most dyes are clear in the infrared, and a few marks show only there."""
    bands, height, width = patch.shape
    # Marks are drawn this many times finer than the patch, so that they fall between its pixels.
    fine = 3
    mask, size = np.zeros((fine * height, fine * width), np.uint8), rng.uniform(0.6, 1.8) * oversample
    font, weight = int(rng.integers(5)), max(2, round(size * rng.uniform(1.5, 3)))
    for baseline in np.arange(rng.uniform(0, 30) * size, len(mask) + 20 * size, rng.uniform(28, 50) * size):
        words = "".join(rng.choice(list(string.ascii_letters + string.digits + "      "), 24))
        cv2.putText(mask, words, (int(rng.integers(-60, 60)), int(baseline)), font, size, (255,), weight)
    soft = cv2.GaussianBlur(mask.astype(np.float32) / 255, (0, 0), rng.uniform(0.6, 1.8) * oversample)
    cover = torch.from_numpy(cv2.resize(soft, (width, height), interpolation=cv2.INTER_AREA))
    cover = cover.rot90(int(rng.integers(4))) if height == width else cover
    light = decode_srgb(patch)
    if rng.random() < 0.6:  # paper, with a little of the photograph's texture
        light = torch.lerp(light, torch.full_like(light, rng.uniform(0.3, 0.9)), rng.uniform(0.85, 1))
    if ink is None:
        ink = np.full(bands, rng.uniform(0.02, 0.3)) if rng.random() < 0.65 else rng.uniform(0.02, 1, bands)
        if bands == 4 and rng.random() < 0.7:
            ink[slice(3, 4) if rng.random() < 0.85 else slice(3)] = 1
    cover = 1 - cover if rng.random() < 0.15 else cover
    return encode_srgb(light * (1 - cover * torch.from_numpy(1 - ink).to(patch)[:, None, None]))


def like_raw(scene: Tensor, rng: np.random.Generator) -> Tensor:
    """Linear patches (N, B, H, W) with the camera's processing roughly undone.

    Its colour matrix saturated the colours, and its tone curve lifted the shadows and compressed the highlights.
    """
    count, bands = scene.shape[:2]
    shoulder = per_patch(rng.uniform(0, 0.75, count), scene)
    scene = scene * (1 - shoulder) / (1 - shoulder * scene.clamp(0, 1))
    scene = scene * (blobs(rng, scene, 48) * per_patch(rng.uniform(0, 0.6, count), scene)).exp()
    if bands not in (3, 4):
        return scene
    overlap = np.eye(bands)
    overlap[:3, :3] += np.array([[0, 1, 0.15], [0.3, 0, 0.45], [0.1, 1, 0]]) * rng.uniform(0.15, 0.7, (3, 3))
    overlap /= overlap.sum(1, keepdims=True)
    overlap[[0, 2]] *= rng.uniform([0.4, 0.45], [0.8, 0.9])[:, None] if rng.random() < 0.6 else 1  # not yet balanced
    return mix(torch.from_numpy(overlap).to(scene), scene)


def false_colour(patch: Tensor) -> float:
    """How much false colour and moire a classical demosaicking leaves on an sRGB-encoded patch."""
    colour = (255 * patch[:3].clamp(0, 1)).to(torch.uint8).permute(1, 2, 0).numpy()
    mosaic = colour[..., 1].copy()
    mosaic[::2, ::2], mosaic[1::2, 1::2] = colour[::2, ::2, 0], colour[1::2, 1::2, 2]
    error = cv2.demosaicing(mosaic, cv2.COLOR_BayerRGGB2RGB_VNG).astype(np.float32) - colour
    # Blurring keeps the broad bands of moire, and drops the fine colour noise that no method could restore.
    return float(cv2.GaussianBlur(error, (0, 0), 1.5)[4:-4, 4:-4].var(2).mean())
