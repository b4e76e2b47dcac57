"""Rendered sample files, so that the guides can be tried without a camera."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from camsim.imaging.color import encode_srgb, mix
from camsim.imaging.warps import hand_shake
from camsim.io.pictures.images import write_image
from camsim.io.raw import write_raw
from camsim.model.camera import Camera
from camsim.model.optics import GaussianBlur
from camsim.rendering.demo_scene import demo_scene

_DAY, _NIGHT = {"shot": 1e-4, "read": 1e-3}, {"shot": 4e-3, "read": 0.01}
# The exposure of ordinary samples, then of the room and of the window in the HDR sample.
_EXPOSURE, _ROOM, _WINDOW = 0.85, 0.12, 12.0
_DUSK_FRAMES = 40


def sample_files() -> dict[str, Callable[[Path], None]]:
    """A function that writes each sample, by its path within the folder. The samples are deterministic."""
    scene, generator = demo_scene() * _EXPOSURE, torch.Generator().manual_seed(0)
    files: dict[str, Callable[[Path], None]] = {}

    def picture(name: str, encoded: Tensor) -> None:
        files[name] = partial(write_image, image=encoded[0].numpy())

    def frames(names: list[str], camera: Camera, raws: Tensor) -> None:
        for name, raw in zip(names, raws.split(1), strict=True):
            files[name] = partial(write_raw, raw=raw, camera=camera)

    colour, infrared = encode_srgb(scene).split(3, 1)
    picture("scenes/chart_rgb.png", colour)
    picture("scenes/chart_nir.png", infrared)
    picture("noisy.png", colour + 0.1 * torch.randn(colour.shape, generator=generator))

    dump = Camera.load("rgbir-4x4").replace(levels={"black": 16, "white": 1023}, raw={"bits": 10})
    frames(["open.raw"], dump, dump(scene, generator))
    frames(["ircut.raw"], dump, dump(torch.cat([scene[:, :3], 0 * scene[:, 3:]], 1), generator))
    pan = torch.tensor([[0.0, 0], [3, 0], [6, 0]])
    frames([f"dumps/frame_{i}.raw" for i in range(len(pan))], dump, dump.capture_burst(scene, pan, generator))

    night = Camera.load("rgbir-2x2").replace(noise=_NIGHT)
    files["night.toml"] = night.save
    shaken = night.capture_burst(scene, hand_shake(8, generator=generator), generator)
    frames([f"burst/frame_{i}.npy" for i in range(len(shaken))], night, shaken)

    soft = GaussianBlur([0.5] * 3)(scene[:, :3])
    for name, preset, render in (
        ("multispectral.npy", "multispectral-4x4", _spectral),
        ("polarised.npy", "imx250mzr", _polarised),
        ("hdr.npy", "quad-hdr", _with_window),
    ):
        camera = Camera.load(preset).replace(noise=_DAY)
        frames([name], camera, camera(render(soft, camera), generator))

    lamp = Camera.load("rgbir-4x4").replace(levels={"black": 64, "white": 4095}, raw={"bits": 12}, noise=_DAY)
    lamp = lamp.replace(raw={"size": [scene.shape[3], scene.shape[2]]})
    files["dusk.toml"] = lamp.save
    frames([f"dusk/frame_{i:02}.raw" for i in range(_DUSK_FRAMES)], lamp, lamp(_at_dusk(scene), generator))
    return files


def _at_dusk(scene: Tensor) -> Tensor:
    """The visible light falls by 9 stops. An IR lamp lights the middle, and a red signal stays on."""
    down, across = (torch.arange(n) - n / 2 for n in scene.shape[2:])
    cone = 0.15 + 0.6 * (-(down[:, None] ** 2 + across**2) / 200**2).exp()
    signal = (9 - torch.hypot(down[:, None] - 136, across - 102)).clamp(0, 1)
    colour = scene[:, :3] * torch.logspace(-1, -10, _DUSK_FRAMES, 2)[:, None, None, None]
    colour = colour + signal * torch.tensor([0.3, 0.01, 0.005])[:, None, None]
    return torch.cat([colour, (scene[:, 3:] * cone).expand(_DUSK_FRAMES, -1, -1, -1)], 1)


def _spectral(colour: Tensor, camera: Camera) -> Tensor:
    wavelengths = torch.tensor([float(band) for band in camera.bands])[:, None]
    # The peak wavelengths and the width of the spectra given to the scene's red, green and blue, in nanometres.
    peaks, width = (630.0, 545.0, 455.0), 55.0
    return mix((-((wavelengths - torch.tensor(peaks)) / width).square()).softmax(1), colour)


def _polarised(colour: Tensor, camera: Camera) -> Tensor:
    """Grey is not polarised, and each hue is polarised at its own angle."""
    red, green, blue = (colour / (colour.sum(1, keepdim=True) + 0.05)).split(1, 1)
    intensity = 1.5 * colour.mean(1, keepdim=True)
    return intensity * torch.cat([torch.ones_like(red), 0.3 * (2 * red - green - blue), 0.5 * (green - blue)], 1)


def _with_window(colour: Tensor, camera: Camera) -> Tensor:
    """The foliage is seen through a window."""
    light = torch.full_like(colour, _ROOM)
    light[..., 176:, :226] = _WINDOW
    return GaussianBlur([1.0] * 3)(light) * colour
