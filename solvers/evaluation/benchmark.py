"""Check a device against the CPU, and time restoration on it."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from camsim.devices import find_device, synchronize
from camsim.errors import InputError
from camsim.io.raw import CodedFrame
from camsim.model.camera import Camera
from camsim.rendering.synthetic import rendered_frame
from solvers.batch.engine import Engine, SolveRequest
from solvers.batch.gpu import CARD_JPEG
from solvers.batch.metering import estimate_settings, meter
from solvers.batch.options import Options
from solvers.batch.run import Batch
from solvers.kernels.library import built
from solvers.kernels.operators import FAST_PATHS
from solvers.kernels.paths import SWITCH
from solvers.runtime.restoration import restore

# A timing runs for about this many seconds.
_SECONDS = 1.5
# Half precision moves a network's result by less than this, as a share of white (RMS).
AGREEMENT = 5e-4
_CODES_APART = 8


@dataclass(frozen=True)
class Timing:
    """One method's frames a second at each size, and how its results compare with the CPU's."""

    in_memory: list[float]
    with_files: list[float]
    agrees: bool = True
    check: str = "the reference"


def timed_method(camera: Camera, options: Options, sizes: list[tuple[int, int]]) -> Timing:
    device = find_device(options.device)
    rates = [frames_a_second(camera, replace(options, format="png"), size, device) for size in sizes]
    timing = Timing(rates, [files_a_second(camera, options, *each) for each in zip(sizes, rates, strict=True)])
    if device.type == "cpu":
        return timing
    rms, codes = difference_from_cpu(camera, options.method, device)
    agrees = rms <= AGREEMENT and codes <= _CODES_APART
    check = f"{'agrees' if agrees else 'DIFFERS'}: RMS {rms:.1e}, pictures within {codes} of 255"
    return replace(timing, agrees=agrees, check=check)


@torch.no_grad()
def difference_from_cpu(camera: Camera, method: str, device: torch.device) -> tuple[float, int]:
    """The RMS difference of the linear results; and the largest of finished 8-bit pictures, replayed as in a batch."""
    raw, pictures = rendered_frame(camera), []
    linear = restore(raw.to(device), camera.replace().to(device), method).cpu() - restore(raw, camera, method)
    for place in (torch.device("cpu"), device):
        engine = Engine(Options(method=method), place)
        frames = [_request(camera, raw * light) for light in (*[0.7] * engine.runs_to_settle, 1)]
        frames = [replace(request, solve_settings=frames[-1].solve_settings) for request in frames]
        pictures.append([engine.solve([request])[0]() for request in frames][-1].pictures[0].astype(int))
    return float(linear.square().mean().sqrt()), int(np.abs(pictures[0] - pictures[1]).max())


def frames_a_second(camera: Camera, options: Options, size: tuple[int, int], device: torch.device) -> float:
    """From 16-bit codes in the host's memory to finished 8-bit pictures there, as `camsim restore` does it."""
    engine, request = Engine(options, device), _request(camera, rendered_frame(camera, size))
    group = [request] * engine.capacity(request)
    return len(group) / _steady_seconds(lambda: engine.solve(group), device, engine.runs_to_settle)


def files_a_second(camera: Camera, options: Options, size: tuple[int, int], rate: float) -> float:
    """From a dump on disk to pictures on disk, with all that `camsim restore` does once it has started.

    Args:
        rate: what `frames_a_second` gave, from which the dump's length is chosen.
    """
    frame = _request(camera, rendered_frame(camera, size)).frame
    # Limits on the size of the dump.
    dump_bytes, most_frames = 1 << 30, 200
    count = max(2, min(round(4 * _SECONDS * rate), dump_bytes // frame.pixels.nbytes, most_frames))
    with tempfile.TemporaryDirectory() as folder:
        with (dump := Path(folder, "frames.raw")).open("wb") as file:
            for _ in range(count):
                file.write(frame.pixels.astype("<u2").tobytes())
        start = time.perf_counter()
        records = list(Batch([dump], Path(folder, "out"), frame.camera, options, size=size[::-1], bits=16))
        seconds = time.perf_counter() - start
    if failed := [record["error"] for record in records if record["status"] == "failed"]:
        raise InputError(failed[0])
    return count / seconds


def kernels_in_use(device: torch.device) -> str:
    """Which fast paths passed their checks on this device."""
    if device.type not in FAST_PATHS:
        return "PyTorch's alone"
    paths = [FAST_PATHS[device.type][1], *([CARD_JPEG] if device.type == "cuda" else [])]
    build = f" for {next(iter(built()))}" if device.type == "cpu" and built() else ""
    return "; ".join(
        path.name + build if path.works(device) else f"not {path.name} ({path.faults.get(device) or f'{SWITCH}=off'})"
        for path in paths
    )


def _request(camera: Camera, raw: Tensor) -> SolveRequest:
    tables = camera.replace(levels=None, raw=None).replace(levels={"black": 1024, "white": 65535}).file
    frame = CodedFrame(
        (raw[0, 0].numpy() * (65535 - 1024) + 1024).clip(0, 65535).round().astype(np.uint16), None, tables
    )
    settings = estimate_settings(frame)
    return SolveRequest(frame, meter(frame, Options()).develop_settings(settings), settings)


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
