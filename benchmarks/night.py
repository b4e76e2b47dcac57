"""Dim colour under bright IR, and video that builds on its past."""

from pathlib import Path

import cyclopts
import torch

import camsim
import solvers

from common import DAY, NIGHT, centres, decibels, row

METHODS = ("direct", "fast", "unrolled")


@torch.no_grad()
def main(pairs: Path, camera: str = "rgbir-4x4", frames: int = 12) -> None:
    """`pairs` holds RGB+NIR scenes. Figures are PSNRs of the colour picture, in dB."""
    scenes, generator = camsim.decode_srgb(torch.cat(centres(pairs, 4, 320))), torch.Generator().manual_seed(0)
    sensor = camsim.Camera.load(camera).replace(noise=DAY)
    row("visible light", "sequential", *(f"{method}: one gain / each band's" for method in METHODS))
    for visible in (0.05, 0.0125):
        raws = sensor(scenes * torch.tensor([visible] * 3 + [1])[:, None, None], generator).split(1)

        def score(method: str, find_gain=solvers.exposure_gain, raws=raws, visible=visible) -> str:
            images = [solvers.restore(raw, sensor, method, gain=find_gain(raw, sensor)) for raw in raws]
            return f"{decibels(torch.cat(images) / visible, scenes):.1f}"

        row(
            f"{visible:.2%}",
            score("sequential"),
            *(f"{score(m)} / {score(m, solvers.exposure_gains)}" for m in METHODS),
        )

    sensor = sensor.replace(noise=NIGHT)
    row("video", *(f"{method}: alone / temporal" for method in METHODS))
    for name, speed in (("still", 0.0), ("panning", 1.0)):
        cells = []
        for method in METHODS:
            module, history = solvers.prepare_video(sensor, method), None
            for index in range(1 - frames, 1):  # the last frame is the scene itself
                flow = speed * index * torch.tensor([2.3, 0.7])[None, :, None, None].expand_as(scenes[:, :2])
                raw = sensor(camsim.warp(scenes, flow), generator)
                image, history = module(raw, history)
            cells.append(
                f"{decibels(solvers.restore(raw, sensor, method), scenes):.1f} / {decibels(image, scenes):.1f}"
            )
        row(name, *cells)


if __name__ == "__main__":
    cyclopts.run(main)
