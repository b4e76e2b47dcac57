"""All that `make gpu` measures after the GPU tests: each method against the CPU, and the time of each kind of work."""

import statistics
import tempfile
import time
import tomllib
from collections.abc import Callable
from contextlib import redirect_stdout
from itertools import pairwise
from pathlib import Path

import cyclopts
import torch

import camsim
from camsim.devices import find_device, synchronize
from camsim.host import Progress
from solvers.batch import Options
from solvers.evaluation.benchmark import kernels_in_use, timed_method
from training.design.camera import CameraRecipe, design_camera
from training.learning.recipe import Recipe, train

from common import row

STEPS = 12


class EnoughError(Exception):
    """Ends a run before it validates or scores."""


def shipped(name: str) -> dict:
    return tomllib.loads((Path(__file__).parents[1] / "configs" / f"{name}.toml").read_text())


def steps_a_second(run: Callable[[Progress], object], device: torch.device) -> float:
    times = []

    def progress(done: int, total: int) -> None:
        synchronize(device)
        times.append(time.perf_counter())
        if len(times) == STEPS:
            raise EnoughError

    try:
        run(progress)
    except EnoughError:
        return 1 / statistics.median(after - before for before, after in pairwise(times))
    raise RuntimeError(f"the recipe has fewer than {STEPS} steps")


def training_rate(name: str, device: torch.device) -> float:
    recipe = shipped(f"train/{name}") | {"start_from": name}
    recipe["data"] |= {"folders": [], "synthetic": 8}
    with tempfile.TemporaryDirectory() as folder:
        return steps_a_second(lambda progress: train(Recipe.check(recipe, name), folder, device, progress), device)


def design_rate(device: torch.device) -> float:
    recipe = CameraRecipe.check(shipped("design/camera"), "camera")
    return steps_a_second(lambda progress: design_camera(recipe, progress, device=device), device)


def main(device: str = "cuda", output: Path = Path("gpu.md"), size: tuple[int, int] = (1920, 1080)) -> int:
    """Writes one table, row by row. The status is 1 if a method does not give the CPU's results."""
    place, camera, agreed = find_device(device), camsim.Camera.load("rgbir-4x4"), []
    with output.open("w") as file, redirect_stdout(file):
        name = torch.cuda.get_device_name(place) if place.type == "cuda" else place.type
        print(f"{name}, torch {torch.__version__}. Kernels: {kernels_in_use(place)}.\n")
        row("Work", "A second", "From files to JPEG files", "Against the CPU")
        row(*["---"] * 4)
        for method in ("direct", "fast", "full", "unrolled"):
            timing = timed_method(camera, Options(method=method, format="jpg", device=device), [size[::-1]])
            row(f"{size[0]}x{size[1]} frames by `{method}`", timing.in_memory[0], timing.with_files[0], timing.check)
            agreed.append(timing.agrees)
        for recipe in ("fast-rgbi", "unrolled-rgbi"):
            row(f"Training steps of `{recipe}`", training_rate(recipe, place), "", "")
        row("Steps of `design camera`", design_rate(place), "", "")
    print(output.read_text())
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    cyclopts.run(main)
