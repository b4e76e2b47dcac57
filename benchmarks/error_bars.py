"""Each frame's true root mean square error, over the one that `posterior` states."""

from pathlib import Path

import cyclopts
import numpy as np
import torch

import camsim
import solvers

from common import DAY, NIGHT, centres, row


@torch.no_grad()
def main(pairs: Path, side: int = 128) -> None:
    """`pairs` holds RGB+NIR scenes."""
    scenes, generator = camsim.decode_srgb(torch.cat(centres(pairs, 4, side))), torch.Generator().manual_seed(0)
    cameras = {
        "RGB-IR, day": camsim.Camera.load("rgbir-4x4").replace(noise=DAY),
        "RGB-IR, night": camsim.Camera.load("rgbir-4x4").replace(noise=NIGHT),
        "Bayer": camsim.Camera.load("rggb").replace(noise=DAY),
        "A data sheet's camera at 1 lux": camsim.Camera.load("sheet-bayer").under(1),
    }
    row("Camera", "Least", "Median", "Greatest")
    for name, camera in cameras.items():
        ratios = []
        for scene in scenes[:, : len(camera.bands)].split(1):
            found = solvers.posterior(camera(scene, generator), camera)
            ratios.append(float((found.mean - scene).norm() / found.std.norm()))
        row(name, *(f"{ratio:.2f}" for ratio in np.quantile(ratios, [0, 0.5, 1])))


if __name__ == "__main__":
    cyclopts.run(main)
