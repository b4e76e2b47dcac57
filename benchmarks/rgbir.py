"""RGB-IR restoration by each method, against interpolating and then unmixing."""

from pathlib import Path

import cyclopts
import torch

import camsim
import solvers

from common import DAY, NIGHT, centres, decibels, row

METHODS = ("direct", "full", "fast", "unrolled")
# Weak colour under strong IR, like the OMSIV sensor's.
HARSH = {
    "R": [0.22, 0.04, 0.01, 0.7],
    "G": [0.04, 0.26, 0.04, 0.4],
    "B": [0.01, 0.06, 0.2, 0.4],
    "I": [0.02, 0.01, 0.01, 0.5],
}


@torch.no_grad()
def main(pairs: Path, side: int = 448) -> None:
    """`pairs` holds RGB+NIR scenes. Figures are PSNRs in dB, as RGB / NIR."""
    scenes, generator = camsim.decode_srgb(torch.cat(centres(pairs, 4, side))), torch.Generator().manual_seed(0)
    cameras = {name: camsim.Camera.load(f"rgbir-{name}") for name in ("2x2", "4x4")}
    cameras["Harsh"] = cameras["2x2"].replace(cfa={"filters": HARSH})
    row("Camera", "Light", "Sequential", *(f"`{method}` gains" for method in METHODS))
    for name, camera in cameras.items():
        for light, noise, exposure in (("day", DAY, 1), ("night", NIGHT, 1), ("a stop over", DAY, 2)):
            lit = camera.replace(noise=noise)
            raws = lit(exposure * scenes, generator).split(1)
            images = (
                torch.cat([solvers.restore(raw, lit, m) for raw in raws]) / exposure for m in ("sequential", *METHODS)
            )
            scores = torch.tensor(
                [[decibels(image, scenes, bands) for bands in (slice(3), slice(3, 4))] for image in images]
            )
            row(
                name,
                light,
                *(f"{colour:.1f} / {infrared:.1f}" for colour, infrared in (scores[0], *scores[1:] - scores[0])),
            )


if __name__ == "__main__":
    cyclopts.run(main)
