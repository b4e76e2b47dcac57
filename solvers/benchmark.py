"""Check a device against the CPU, and time restoration on it."""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from camsim.devices import synchronize
from camsim.imaging.color import decode_srgb
from camsim.io.raw import Coded
from camsim.model.camera import Camera
from camsim.model.linear import repeat_tile
from camsim.rendering.synthetic import random_scene
from solvers.batch.engine import Engine, Ready
from solvers.batch.metering import meter, sense
from solvers.batch.options import Options
from solvers.restoration import restore

# The rendered frame's side: large enough to take the paths that video frames do.
_SIDE = 264
# A timing runs for about this many seconds.
_SECONDS = 1.5
# Half precision moves a network's result by less than this, as a share of white (RMS).
AGREEMENT = 5e-4


def rendered_frame(camera: Camera, size: tuple[int, int] = (_SIDE, _SIDE)) -> Tensor:
    """(1, 1, H, W) from a camera on the CPU, with some highlights."""
    planes = torch.from_numpy(random_scene(np.random.default_rng(0), _SIDE * camera.optics.oversample, natural=True))
    scene = (
        1.5 * decode_srgb(planes[torch.arange(len(camera.bands)) % 4])[None] / camera.crosstalk.matrix().sum(1).max()
    )
    raw = camera(scene, torch.Generator().manual_seed(0)).detach()
    rows, columns = (_SIDE // n * n for n in camera.period)
    return repeat_tile(raw[..., :rows, :columns], size).contiguous()


@torch.no_grad()
def difference_from_cpu(camera: Camera, method: str, device: torch.device) -> tuple[float, int]:
    """The RMS difference of the linear results; and the largest of finished 8-bit pictures, replayed as in a batch."""
    raw, pictures = rendered_frame(camera), []
    linear = restore(raw.to(device), camera.replace().to(device), method).cpu() - restore(raw, camera, method)
    for place in (torch.device("cpu"), device):
        engine = Engine(Options(method=method), place)
        frames = [_ready(camera, raw * light) for light in (*[0.7] * engine.runs_to_settle, 1)]
        frames = [Ready(ready.frame, ready.look, frames[-1].sensing) for ready in frames]
        pictures.append([engine.solve([ready])[0]() for ready in frames][-1].pictures[0].astype(int))
    return float(linear.square().mean().sqrt()), int(np.abs(pictures[0] - pictures[1]).max())


def frames_a_second(camera: Camera, options: Options, size: tuple[int, int], device: torch.device) -> float:
    """From 16-bit codes in the host's memory to finished 8-bit pictures there, as `camsim restore` does it."""
    engine, ready = Engine(options, device), _ready(camera, rendered_frame(camera, size))
    group = [ready] * engine.capacity(ready)
    return len(group) / _steady_seconds(lambda: engine.solve(group), device, engine.runs_to_settle)


def _ready(camera: Camera, raw: Tensor) -> Ready:
    tables = camera.replace(levels=None).replace(levels={"black": 1024, "white": 65535}).file
    frame = Coded((raw[0, 0].numpy() * (65535 - 1024) + 1024).clip(0, 65535).round().astype(np.uint16), None, tables)
    reading = meter(frame, Options())
    return Ready(frame, reading.look(reading.levels), sense(frame))


def _steady_seconds(run: Callable[[], object], device: torch.device, settling: int) -> float:
    def seconds(count: int) -> float:
        synchronize(device)
        start = time.perf_counter()
        for _ in range(count):
            run()
        synchronize(device)
        return (time.perf_counter() - start) / count

    each = min(seconds(1) for _ in range(2 * settling - 1))
    return seconds(max(1, min(200, round(_SECONDS / each))))
