"""Random RGB+IR scenes: hard ones to train on, and natural ones to design with."""

import string
from collections.abc import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.imaging.color import decode_srgb
from camsim.model.camera import Camera
from camsim.model.linear import repeat_tile


def random_scene(rng: np.random.Generator, size: int = 256, natural: bool = False) -> np.ndarray:
    """(4, size, size) float32 R, G, B and IR, sRGB-encoded: shapes of all sizes that hide one another.

    By default they are full of what photographs lack: text, pure colours, gratings and unrelated IR. In a
    `natural` one, as in a photograph, large shapes differ in colour and small ones mostly in brightness.
    """
    if natural:
        return _natural(rng, size)
    fine = 3 * size
    saturation = rng.choice([0.1, 0.3, 1.0])
    related = rng.random() < 0.6

    def colour() -> np.ndarray:
        grey = rng.uniform(0.05, 1)
        rgb = grey + saturation * (rng.random(3) ** rng.choice([1, 3]) - grey)
        return np.append(rgb, np.clip(grey + rng.normal(0, 0.2), 0, 1) if related else rng.random())

    canvas = np.empty((fine, fine, 4), np.uint8)
    canvas[:] = colour() * 255
    smallest = rng.uniform(3, 20)
    count = int(rng.uniform(0.2, 1) * 12 * fine / smallest)
    radii = smallest / rng.uniform(0.0005, 1, count) ** 0.6
    for radius in np.sort(radii)[::-1]:
        _shape(canvas, rng, min(radius, fine / 4), (colour() * 255).tolist())
    for _ in range(rng.integers(0, 10)):
        _grating(canvas, rng, colour(), rng.uniform(0.2, 1))
    for _ in range(rng.integers(0, 30)):
        _text(canvas, rng, colour(), hidden=rng.random() < 0.3)
    scene: np.ndarray = cv2.GaussianBlur(canvas, (0, 0), rng.uniform(0.5, 1.8)).astype(np.float32) / 255
    scene = cv2.resize(scene, (size, size), interpolation=cv2.INTER_AREA).transpose(2, 0, 1)
    scene *= 1 + rng.uniform(0.01, 0.15) * texture(rng, size, size)
    if rng.random() < 0.15:
        scene[3] = np.rot90(scene[3]).copy()
    return scene.clip(0, 1)


def random_spectral_scene(rng: np.random.Generator, bands: int, size: int = 256, natural: bool = False) -> np.ndarray:
    """(bands, size, size), sRGB-encoded: `random_scene`, with its four channels weighting four spectral Gaussians."""
    peaks = (rng.permutation(4) + rng.uniform(0.2, 0.8, 4)) / 4 if rng.random() < 0.3 else (0.6, 0.35, 0.1, 0.9)
    bumps = np.exp(-(((np.linspace(0, 1, bands)[:, None] - peaks) / rng.uniform(0.12, 0.25, 4)) ** 2))
    # Mixing before sRGB decoding keeps the linear spectra from all lying in a four-dimensional subspace.
    return np.tensordot((bumps / bumps.sum(1, keepdims=True)).astype(np.float32), random_scene(rng, size, natural), 1)


def _natural(rng: np.random.Generator, size: int) -> np.ndarray:
    fine = 3 * size
    canvas = np.full((fine, fine, 4), 128, np.uint8)
    for radius in np.sort(55 / rng.uniform(0.02, 1, 6 + size * size // 1200) ** 0.5)[::-1]:
        grey = rng.uniform(0.25, 0.85)
        ink = grey + np.append(rng.uniform(0, 0.8) * (rng.random(3) - grey), rng.normal(0.05, 0.15))
        _shape(canvas, rng, radius, (ink * 255).tolist())
    paint = cv2.resize(cv2.GaussianBlur(canvas, (0, 0), 2.0), (size, size), interpolation=cv2.INTER_AREA) / 255
    detail = random_scene(rng, size)
    detail = 0.8 * detail[:3].mean(0) + 0.2 * detail - 0.5
    return (paint.transpose(2, 0, 1) * (1 + rng.uniform(0.5, 1.2) * detail)).clip(0, 1).astype(np.float32)


def texture(rng: np.random.Generator, height: int, width: int, slope: float = 1.0) -> np.ndarray:
    """Noise of unit variance whose amplitude falls as frequency to the power `slope`."""
    radius = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width))
    spectrum = np.fft.rfft2(rng.standard_normal((height, width))) / (radius + 0.01) ** slope
    field = np.fft.irfft2(spectrum, (height, width))
    return ((field - field.mean()) / field.std()).astype(np.float32)


def _shape(canvas: np.ndarray, rng: np.random.Generator, radius: float, ink: list[float]) -> None:
    centre, kind = rng.uniform(0, len(canvas), 2), rng.random()
    angle = rng.uniform(0, 180) if rng.random() < 0.6 else rng.normal(0, 3)
    sides = radius * rng.uniform(0.3, 1.5, 2)
    if kind < 0.15:
        sides = rng.permutation([radius * 5, rng.uniform(1, 4)])
    box = (tuple(centre), tuple(2 * sides), angle)
    if kind < 0.55:
        cv2.fillConvexPoly(canvas, cv2.boxPoints(box).astype(np.int32), ink)
    else:
        cv2.ellipse(canvas, box, ink, -1)


def _grating(canvas: np.ndarray, rng: np.random.Generator, colour: np.ndarray, contrast: float) -> None:
    top, left = rng.integers(0, len(canvas) * 3 // 4, 2)
    region = canvas[top : top + rng.integers(60, 240), left : left + rng.integers(60, 240)]
    y, x = np.indices(region.shape[:2])
    angle = rng.uniform(0, np.pi) if rng.random() < 0.4 else rng.integers(2) * np.pi / 2 + rng.normal(0, 0.05)
    along = x * np.cos(angle) + y * np.sin(angle)
    bars = (along + rng.normal(0, 4e-4) * along**2) / rng.uniform(6.3, 18) % 1 < rng.uniform(0.25, 0.75)
    region[:] = 255 * colour * (1 - contrast * bars[..., None])


def _text(canvas: np.ndarray, rng: np.random.Generator, colour: np.ndarray, hidden: bool) -> None:
    words = "".join(rng.choice(list(string.ascii_letters + string.digits + "   "), 24))
    origin = tuple(int(v) for v in rng.integers(-100, len(canvas), 2))
    mask = np.zeros(canvas.shape[:2], np.uint8)
    cv2.putText(mask, words, origin, int(rng.integers(5)), rng.uniform(0.9, 3), (255,), int(rng.integers(2, 6)))
    bands = slice(3 if hidden else 4)
    canvas[mask > 127, bands] = 255 * colour[bands]


#: The side of `rendered_frame`'s image: large enough to take the same code paths as video frames.
SIDE = 264


def rendered_frame(camera: Camera, size: tuple[int, int] = (SIDE, SIDE), light: Sequence[float] = (1,)) -> Tensor:
    """(1, 1, H, W) from a camera on the CPU, with some highlights. `light` multiplies each band."""
    planes = torch.from_numpy(random_scene(np.random.default_rng(0), SIDE * camera.optics.oversample, natural=True))
    scene = (
        1.5 * decode_srgb(planes[torch.arange(len(camera.bands)) % 4])[None] / camera.crosstalk.matrix().sum(1).max()
    )
    raw = camera(scene * torch.tensor(light)[:, None, None], torch.Generator().manual_seed(0)).detach()
    rows, columns = (SIDE // n * n for n in camera.period)
    return repeat_tile(raw[..., :rows, :columns], size).contiguous()
