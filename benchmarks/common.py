"""What the benchmarks share."""

import time
from collections.abc import Callable
from pathlib import Path

import torch

import camsim
from camsim.io.scenes import read_scenes

# The noise of a usual sensor, in shares of white.
DAY, NIGHT = {"shot": 1e-4, "read": 1e-3}, {"shot": 2e-3, "read": 6e-3}


def seconds(function: Callable[[], object], device: torch.device) -> float:
    start = time.perf_counter()
    function()
    if device.type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter() - start


def centres(folder: Path, bands: int, side: int) -> list[torch.Tensor]:
    """The middle of each scene as stored, (1, bands, side, side)."""
    scenes = read_scenes([folder], bands)
    return [s[None, :, (s.shape[1] - side) // 2 :, (s.shape[2] - side) // 2 :][..., :side, :side] for s in scenes]


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def decibels(image: torch.Tensor, truth: torch.Tensor, bands: slice = slice(3)) -> float:
    """The mean PSNR of linear images, as sRGB values: by default, of their colour."""
    pair = (camsim.encode_srgb(each[:, bands].clamp(0, 1)) for each in (image, truth))
    return float(camsim.metrics.psnr(*pair).mean())
