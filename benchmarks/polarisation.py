"""The error of the degree of polarisation, beside polanalyser's methods."""

from pathlib import Path

import cv2
import cyclopts
import numpy as np
import polanalyser
import torch
from torch import Tensor

import camsim
import solvers

from common import centres, row

ANGLES = np.deg2rad([0, 45, 90, 135])
PEERS = {
    1: {"bilinear": polanalyser.COLOR_PolarMono, "edge-aware": polanalyser.COLOR_PolarMono_EA},
    3: {"bilinear": polanalyser.COLOR_PolarRGB, "edge-aware": polanalyser.COLOR_PolarRGB_EA},
}
METHODS = ("direct", "full", "fast", "unrolled")


def by_polanalyser(raw: Tensor, code: object) -> Tensor:
    frame = (raw[0, 0].clamp(0, 1).numpy() * 65535).astype(np.uint16)
    stokes = polanalyser.calcLinearStokes(polanalyser.demosaicing(frame, code), ANGLES) / 65535
    stokes = torch.from_numpy(stokes).float()
    return (stokes.permute(2, 0, 1) if stokes.ndim == 3 else stokes.permute(3, 2, 0, 1).flip(1).flatten(0, 1))[None]


def painted(photo: Tensor, colours: int) -> Tensor:
    """Polarisation that changes with the material, as the photograph's colour does, behind a slightly soft lens."""
    light = camsim.decode_srgb(photo) + 0.02
    red, green, blue = (light**0.45 / (light**0.45).mean(1, keepdim=True)).split(1, 1)
    light = light if colours == 3 else light.mean(1, keepdim=True)
    stokes = torch.cat([light, 0.35 * light * (red - blue).tanh(), 0.35 * light * (1.7 * (green - 1)).tanh()], 1)
    return camsim.GaussianBlur([0.6] * stokes.shape[1])(stokes)


def reduced(frame: Path) -> Tensor:
    """A real frame's Stokes bands at a third of its size, where the mosaic no longer shows."""
    stokes = by_polanalyser(torch.from_numpy(camsim.read_image(frame))[None], polanalyser.COLOR_PolarMono)[0].numpy()
    small = [
        cv2.resize(cv2.GaussianBlur(s, (0, 0), 1.2), None, fx=1 / 3, fy=1 / 3, interpolation=cv2.INTER_AREA)
        for s in stokes
    ]
    return torch.from_numpy(np.stack(small))[None, :, :340, :340] * 0.9


def score(name: str, scenes: list[Tensor]) -> None:
    colours = scenes[0].shape[1] // 3
    camera = camsim.Camera.load("imx250mzr" if colours == 1 else "imx250myr")
    camera = camera.replace(cfa={"extinction": None}, noise={"shot": 1e-4, "read": 1e-3})
    errors, generator = [], torch.Generator().manual_seed(0)
    for scene in scenes:
        raw, truth = camera(scene, generator), camsim.polarisation(scene, camera).degree
        images = [by_polanalyser(raw, code) for code in PEERS[colours].values()]
        images += [solvers.restore(raw, camera, method) for method in METHODS]
        misses = [(camsim.polarisation(image, camera).degree - truth)[..., 8:-8, 8:-8] for image in images]
        errors.append([float(miss.square().mean().sqrt()) for miss in misses])
    row(name, *(f"{error:.3f}" for error in np.mean(errors, 0)))


@torch.no_grad()
def main(photographs: Path, frame: Path | None = None, every: int = 3) -> None:
    """`frame` is a real one from an IMX250MZR. Figures are root mean square errors."""
    row("Scenes", *PEERS[1], *METHODS)
    row(*["---"] * (3 + len(METHODS)))
    photos = centres(photographs, 3, 256)[::every]
    for name, colours in (("Painted, mono", 1), ("Painted, colour", 3)):
        score(name, [painted(photo, colours) for photo in photos])
    if frame is not None:
        score("The real frame, reduced", [reduced(frame)])


if __name__ == "__main__":
    cyclopts.run(main)
