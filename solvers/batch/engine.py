"""Run the pipeline on a device: in batches, with asynchronous transfers, and in smaller parts if memory runs out."""

import math
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from camsim.devices import is_out_of_memory, made_current, release_memory, synchronize
from camsim.errors import InputError
from camsim.io.raw import CodedFrame
from camsim.model.noise import noise_table
from camsim.torch_tools import LazySequence
from solvers.batch.gpu import PLAIN_RUNS, Replay, encodes_jpeg, jpeg
from solvers.batch.metering import DevelopSettings, SolveSettings
from solvers.batch.options import Options, is_temporal
from solvers.batch.pipeline import Pipeline
from solvers.kernels.operators import computed
from solvers.multiframe.video import blank_history


@dataclass(frozen=True)
class SolveRequest:
    """A frame with its settings. Frames with equal keys can be solved together.

    `others` are the remaining frames of its burst, each as a path and a loader. If `follows` is set, the frame is
    merged with the one that was solved before it.
    """

    frame: CodedFrame
    develop_settings: DevelopSettings
    solve_settings: SolveSettings
    others: tuple[tuple[Path, Callable[[], CodedFrame]], ...] = ()
    follows: bool = False

    @property
    def key(self) -> Hashable:
        noise = self.solve_settings.camera.noise
        storage = (self.frame.pixels.dtype, self.frame.knees)
        steps = (self.develop_settings.night is None, self.follows)
        gains = (self.solve_settings.gains, self.solve_settings.shadow_gain, self.solve_settings.leaks)
        return self.frame.kind, storage, gains, steps, *noise_table(noise).values()


@dataclass(frozen=True)
class Finished:
    """One frame's samples, as `Pipeline` gives them.

    Attributes:
        pictures: each is (H, W, C); or flat bytes, if it is a JPEG file that the GPU has encoded.
        finite: whether the result is free of NaN and infinity.
        overflow: the share of values that are too bright for an integer file.
        peak: the largest value.
        negative: whether a band of light is well below zero on average.
        unmatched: how many frames of a burst were left out.
    """

    pictures: list[np.ndarray]
    finite: bool
    overflow: float
    peak: float
    negative: bool
    unmatched: int


#: Waits for the device and returns one frame's result. Any thread may call it.
Pending = Callable[[], Finished]

#: Two events that order the groups: one is set when the previous group has finished, the other when this one has.
Turn = tuple[threading.Event, threading.Event]


class Engine:
    """Runs `Pipeline`s on one device. On a CPU, `solve` may be called from several threads."""

    def __init__(self, options: Options, device: torch.device) -> None:
        self.options, self.device = options, device
        self.batch, self.patch = options.batch, options.patch
        self._lock = threading.Lock()
        self._pipelines: dict[Hashable, Pipeline] = {}
        self._replay: tuple[Pipeline, Replay] | None = None
        self._history: tuple[Tensor, ...] = ()
        self._last = threading.Event()
        self._last.set()

    def capacity(self, request: SolveRequest) -> int:
        """How many such frames to solve at once."""
        # Pixels in a batch: what stays in a CPU's cache, and what keeps a GPU busy.
        cpu_pixels, gpu_pixels = 500_000, 8_000_000
        pixels = cpu_pixels if self.device.type == "cpu" else gpu_pixels
        if self.options.burst:
            return 1
        return self.batch or max(1, min(64, pixels // request.frame.pixels.size))

    def turn(self) -> Turn:
        """The next group's `Turn`. Groups may be solved in parallel, but their temporal merges run in this order."""
        before, self._last = self._last, threading.Event()
        return before, self._last

    def solve(self, group: list[SolveRequest], turn: Turn | None = None) -> list[Pending]:
        limits, (before, own), results = (self.batch, self.patch), turn or self.turn(), None
        try:
            with torch.no_grad(), made_current(self.device):
                results = self._within_memory(group, before)
                return results
        except InputError:
            self.batch, self.patch = limits  # another program may hold the memory only for a while
            raise
        finally:
            if is_temporal(self.options):
                before.wait()
                self._history = self._history if results else ()
            own.set()

    def _within_memory(self, group: list[SolveRequest], before: threading.Event) -> list[Pending]:
        try:
            return self._solve(group, before)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
        # Retry outside the handler, since the exception's traceback keeps the tensors alive.
        with self._lock:
            self._pipelines, self._replay = {}, None
        release_memory(self.device)
        if len(group) > 1:
            self.batch = half = len(group) // 2
            return [*self._within_memory(group[:half], before), *self._within_memory(group[half:], before)]
        self.patch = min(self.patch or 2048, max(group[0].frame.pixels.shape)) // 2
        if self.patch < 64:
            raise InputError(f"{self.device} has no memory even for small patches; free some, or use --device cpu")
        return self._within_memory(group, before)

    def seconds_by(self, method: str, request: SolveRequest) -> float:
        """How long another method takes for this frame here, once it is prepared."""
        engine = Engine(replace(self.options, method=method, compile=False), self.device)
        for _ in range(self.runs_to_settle + 1):
            synchronize(self.device)
            start = time.perf_counter()
            engine.solve([request])[0]()
            seconds = time.perf_counter() - start
            if seconds > 2:  # the time to prepare is then negligible
                break
        return seconds

    @property
    def runs_to_settle(self) -> int:
        """The number of warm-up runs: the first prepares, the second compiles, and a later one records a CUDA graph."""
        return PLAIN_RUNS + 1 if self.device.type == "cuda" else 2 if self.options.compile else 1

    def _solve(self, group: list[SolveRequest], before: threading.Event) -> list[Pending]:
        columns = zip(*(request.develop_settings.tensors() for request in group), strict=True)
        developing = _to_device(self.device, *(torch.stack(column) for column in columns))
        with self._lock:
            pipeline, run = self._pipeline(group[0])
        if self.options.burst:
            return self._to_host(pipeline.burst(_BurstFrames(group[0], pipeline, self.device), *developing), group)
        codes = _codes([request.frame for request in group], self.device)
        if not is_temporal(self.options):
            return self._to_host(run(*codes, *developing), group)
        # Unless a graph runs both halves, the solve need not wait for the group before it.
        image = pipeline.restored(*codes) if run is pipeline else None
        before.wait()
        shape = (1, len(group[0].frame.camera.bands), *group[0].frame.pixels.shape)
        past = (self._history or blank_history(shape, self.device)) if group[0].follows else ()
        outputs = run(*codes, *developing, *past) if image is None else pipeline.developed(image, *developing, *past)
        self._history = outputs[-2:]
        return self._to_host(outputs[:-2], group)

    def _to_host(self, outputs: tuple[Tensor, ...], group: list[SolveRequest]) -> list[Pending]:
        """Start copying a pipeline's results to the host. Colour pictures that the GPU will encode stay on it."""
        on_gpu = self.options.format == "jpg" and encodes_jpeg(self.device)
        stay = [on_gpu and tensor.shape[3:] == (3,) for tensor in outputs]
        cuda, arrival = self.device.type == "cuda", None
        # A non-blocking copy goes into pinned memory. Clone what stays on the GPU, or the next replay overwrites it.
        outputs = tuple(t.clone() if s else t.to("cpu", non_blocking=cuda) for t, s in zip(outputs, stay, strict=True))
        if cuda:
            arrival = torch.cuda.Event(blocking=True)
            arrival.record()

        def wait(index: int, orientation: int) -> Finished:
            if arrival is not None:
                arrival.synchronize()
            pictures = [
                jpeg(tensor[index], orientation) if stays else tensor[index].numpy()
                for tensor, stays in zip(outputs[:-1], stay, strict=False)
            ]
            total, overflow, peak, negative, unmatched = outputs[-1][index].tolist()
            return Finished(pictures, math.isfinite(total), overflow, peak, bool(negative), int(unmatched))

        return [partial(wait, index, request.frame.orientation) for index, request in enumerate(group)]

    def _pipeline(self, request: SolveRequest) -> tuple[Pipeline, Callable[..., tuple[Tensor, ...]]]:
        """The cached pipeline for `request`, and the callable that runs it: itself, or on CUDA, a `Replay`."""
        pipeline = self._pipelines.pop(request.key, None) or Pipeline(
            request.solve_settings, request.frame.knees, self.options, self.device, self.patch, request.follows
        )
        # Cache this many prepared pipelines, for folders that mix a few cameras or sizes.
        kept = 6
        self._pipelines = dict([*self._pipelines.items(), (request.key, pipeline)][-kept:])
        if self._replay is not None and self._replay[0] is not pipeline:
            # A graph holds all its memory while it exists, so keep only the latest.
            if self._replay[1].is_recorded:
                synchronize(self.device)
            self._replay = None
        if self.device.type != "cuda" or not pipeline.replayable:
            return pipeline, pipeline
        self._replay = self._replay or (pipeline, Replay(pipeline))
        return self._replay


def _to_device(device: torch.device, *tensors: Tensor) -> list[Tensor]:
    cuda = device.type == "cuda"
    return [(tensor.pin_memory() if cuda else tensor).to(device, non_blocking=cuda) for tensor in tensors]


def _codes(frames: list[CodedFrame], device: torch.device) -> list[Tensor]:
    """The first two arguments of a `Pipeline`."""
    levels = torch.tensor([(*frame.span, *frame.tables.saturations().values()) for frame in frames]).float()
    levels = levels[:, :3].contiguous() if (levels[:, 2:] == levels[:, 2:3]).all() else levels
    return _to_device(device, torch.from_numpy(np.stack([frame.pixels for frame in frames])[:, None]), levels)


@dataclass(frozen=True)
class _BurstFrames(LazySequence[Tensor]):
    """The raw frames of a request's burst, each read and sent to the device when it is asked for."""

    request: SolveRequest
    pipeline: Pipeline
    device: torch.device

    def __len__(self) -> int:
        return 1 + len(self.request.others)

    def item(self, index: int) -> Tensor:
        frame = self.request.frame
        if index:
            frame = _load_matching(frame, *self.request.others[index - 1])
        return computed(self.pipeline.raw(*_codes([frame], self.device)))[0]


def _load_matching(first: CodedFrame, path: Path, load: Callable[[], CodedFrame]) -> CodedFrame:
    frame = load()
    sensors = [(each.pixels.shape, each.tables.sites(), each.knees) for each in (first, frame)]
    if sensors[0] != sensors[1]:
        raise InputError(f"{path}, of its burst, has another size or tile; restore each camera's frames by themselves")
    return frame
