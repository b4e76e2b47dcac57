"""Bursts, results finer than the sensor, and blur that is fitted blind, each beside what it should beat."""

from pathlib import Path

import cyclopts
import numpy as np
import torch
from torch.nn import functional

import camsim
import solvers
from training.calibration import calibrate_blur

from common import centres, decibels, row

INNER = (..., slice(12, -12), slice(12, -12))


def bicubic(image: torch.Tensor) -> torch.Tensor:
    """Twice the size, with pixel i at 2 i."""
    padded = functional.pad(image, (0, 1, 0, 1), "replicate")
    size = [2 * n - 1 for n in padded.shape[2:]]
    return functional.interpolate(padded, size, mode="bicubic", align_corners=True)[..., :-1, :-1]


@torch.no_grad()
def main(photographs: Path, side: int = 256, every: int = 4) -> None:
    """Figures are mean PSNRs in dB, of one in `every` of the colour `photographs`, through a Bayer camera."""
    scenes, generator = (
        camsim.decode_srgb(torch.cat(centres(photographs, 3, side)[::every])),
        torch.Generator().manual_seed(0),
    )
    day = camsim.Camera.load("rggb").replace(noise={"read": 3e-3})
    night, coarse = (
        day.replace(noise={"shot": 2e-3, "read": 6e-3}),
        day.replace(optics={"defocus": [0.6] * 3, "oversample": 2}),
    )
    blurred, scores = day.replace(optics={"defocus": [2.0] * 3}), {}
    for scene in scenes.split(1):
        motions = camsim.hand_shake(8, generator=generator)
        dark, small = (camera.capture_burst(scene, motions, generator) for camera in (night, coarse))
        soft, sharp = blurred(scene, generator), day(scene, generator)
        images = {
            "At night: one frame": solvers.restore(dark[:1], night),
            "Eight, by `restore_burst`": solvers.restore_burst(dark, night),
            "Eight in one solve, with the true motion": solvers.restore(
                [dark[:1], dark[1:]], [night, camsim.Measurement(night, motion=motions[1:])]
            ),
            "Twice the size: one frame, enlarged bicubically": bicubic(solvers.restore(small[:1], coarse)),
            "One frame, with `scale=2`": solvers.restore(small[:1], coarse, scale=2),
            "Eight, by `restore_burst` with `scale=2`": solvers.restore_burst(small, coarse, scale=2),
            "A defocus of 2 pixels: ignored": solvers.restore(soft, day),
            "Fitted by `calibrate_blur`": solvers.restore(soft, calibrate_blur(soft, day).camera),
            "Known": solvers.restore(soft, blurred),
            "A sharp lens: known": solvers.restore(sharp, day),
            "After `calibrate_blur`": solvers.restore(sharp, calibrate_blur(sharp, day).camera),
        }
        for name, image in images.items():
            scores.setdefault(name, []).append(decibels(image[INNER], scene[INNER]))
    for name, each in scores.items():
        row(name, f"{np.mean(each):.2f}")


if __name__ == "__main__":
    cyclopts.run(main)
