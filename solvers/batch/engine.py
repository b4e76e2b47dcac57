"""Feed a device: frames in batches, transfers that do not wait, and less at a time when memory runs out."""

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
from camsim.io.raw import Coded
from camsim.model.noise import noise_table
from solvers.batch.jpeg import encodes_jpeg, jpeg
from solvers.batch.metering import Look, Sensing
from solvers.batch.options import Options, is_temporal
from solvers.batch.pipeline import Pipeline
from solvers.batch.replay import PLAIN_RUNS, Replay
from solvers.burst.temporal import blank_history

# Pixels in a batch: what stays in a CPU's cache, and what keeps a GPU busy.
_CPU_PIXELS, _GPU_PIXELS = 500_000, 8_000_000
# Prepared pipelines that are kept, for folders that mix a few cameras or sizes.
_KEPT = 6


@dataclass(frozen=True)
class Ready:
    """A frame with its settings. Frames with equal keys can be solved together.

    `others` are the rest of its burst: the file of each, and what reads it. One that `follows` is built on the frame
    that was solved before it.
    """

    frame: Coded
    look: Look
    sensing: Sensing
    others: tuple[tuple[Path, Callable[[], Coded]], ...] = ()
    follows: bool = False

    @property
    def key(self) -> Hashable:
        noise = self.sensing.camera.noise
        storage = (self.frame.pixels.dtype, self.frame.knees)
        steps = (self.look.night is None, self.follows)
        return self.frame.kind, storage, self.sensing.gains, steps, *noise_table(noise).values()


@dataclass(frozen=True)
class Finished:
    """One frame's samples, as `Pipeline` gives them.

    Attributes:
        pictures: each is (H, W, C); or flat, if it is a whole file that the card has encoded.
        finite: whether the solver gave numbers throughout.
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


#: Waits for the device, on whichever thread calls it.
Pending = Callable[[], Finished]

#: A place in the order of groups: when the one before has finished, and when this one has.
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

    def capacity(self, ready: Ready) -> int:
        """How many such frames to solve at once."""
        pixels = _CPU_PIXELS if self.device.type == "cpu" else _GPU_PIXELS
        if self.options.burst:
            return 1
        return self.batch or max(1, min(64, pixels // ready.frame.pixels.size))

    def turn(self) -> Turn:
        """Groups that are solved side by side are still built on each other in the order of their turns."""
        before, self._last = self._last, threading.Event()
        return before, self._last

    def solve(self, group: list[Ready], turn: Turn | None = None) -> list[Pending]:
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

    def _within_memory(self, group: list[Ready], before: threading.Event) -> list[Pending]:
        try:
            return self._solve(group, before)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
        # Outside the handler, whose traceback holds the tensors.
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

    def seconds_by(self, method: str, ready: Ready) -> float:
        """How long another method takes for this frame here, once it is prepared."""
        engine = Engine(replace(self.options, method=method, compile=False), self.device)
        for _ in range(self.runs_to_settle + 1):
            synchronize(self.device)
            start = time.perf_counter()
            engine.solve([ready])[0]()
            seconds = time.perf_counter() - start
            if seconds > 2:  # preparing is then a small part
                break
        return seconds

    @property
    def runs_to_settle(self) -> int:
        """The first run prepares, the second compiles, and a later one records a CUDA graph."""
        return PLAIN_RUNS + 1 if self.device.type == "cuda" else 2 if self.options.compile else 1

    def _solve(self, group: list[Ready], before: threading.Event) -> list[Pending]:
        columns = zip(*(ready.look.tensors() for ready in group), strict=True)
        look = self._sent(*(torch.stack(column) for column in columns))
        with self._lock:
            pipeline, run = self._pipeline(group[0])
        if self.options.burst:
            first = group[0].frame
            frames: list[Callable[[], Coded]] = [
                lambda: first,
                *(partial(_like, first, *other) for other in group[0].others),
            ]
            outputs = pipeline.burst([partial(self._loaded, load) for load in frames], *look)
            return self._fetched(outputs, group)
        codes = self._sent(*_codes([ready.frame for ready in group]))
        if not is_temporal(self.options):
            return self._fetched(run(*codes, *look), group)
        image = pipeline.restored(*codes) if run is pipeline else None
        before.wait()
        shape = (1, len(group[0].frame.camera.bands), *group[0].frame.pixels.shape)
        past = (self._history or blank_history(shape, self.device)) if group[0].follows else ()
        outputs = run(*codes, *look, *past) if image is None else pipeline.developed(image, *look, *past)
        self._history = outputs[-2:]
        return self._fetched(outputs[:-2], group)

    def _fetched(self, outputs: tuple[Tensor, ...], group: list[Ready]) -> list[Pending]:
        """Start a pipeline's results on their way to the host. Colour that the card will encode stays there."""
        on_card = self.options.format == "jpg" and encodes_jpeg(self.device)
        stay = [on_card and tensor.shape[3:] == (3,) for tensor in outputs]
        cuda, arrival = self.device.type == "cuda", None
        # A copy that does not wait goes into pinned memory. A graph would write over what stays.
        outputs = tuple(t.clone() if s else t.to("cpu", non_blocking=cuda) for t, s in zip(outputs, stay, strict=True))
        if cuda:
            arrival = torch.cuda.Event(blocking=True)
            arrival.record()

        def pending(index: int) -> Pending:
            orientation = group[index].frame.orientation

            def wait() -> Finished:
                if arrival is not None:
                    arrival.synchronize()
                pictures = [
                    jpeg(tensor[index], orientation) if stays else tensor[index].numpy()
                    for tensor, stays in zip(outputs[:-1], stay, strict=False)
                ]
                total, overflow, peak, negative, unmatched = outputs[-1][index].numpy()
                return Finished(
                    pictures, bool(np.isfinite(total)), float(overflow), float(peak), bool(negative), int(unmatched)
                )

            return wait

        return [pending(index) for index in range(len(group))]

    def _sent(self, *tensors: Tensor) -> list[Tensor]:
        cuda = self.device.type == "cuda"
        return [(tensor.pin_memory() if cuda else tensor).to(self.device, non_blocking=cuda) for tensor in tensors]

    def _loaded(self, load: Callable[[], Coded]) -> tuple[Tensor, Tensor]:
        codes, levels = self._sent(*_codes([load()]))
        return codes, levels

    def _pipeline(self, ready: Ready) -> tuple[Pipeline, Callable[..., tuple[Tensor, ...]]]:
        """With what runs it: itself, or on CUDA, its recorded graph."""
        sensing, knees = ready.sensing, ready.frame.knees
        pipeline = self._pipelines.pop(ready.key, None) or Pipeline(
            sensing.camera,
            knees,
            sensing.gains,
            self.options,
            self.device,
            self.patch,
            ready.follows,
            sensing.shadow_gain,
        )
        self._pipelines = dict([*self._pipelines.items(), (ready.key, pipeline)][-_KEPT:])
        if self._replay is not None and self._replay[0] is not pipeline:
            # A graph holds all its memory for as long as it is kept, so only the latest is.
            if self._replay[1].is_recorded:
                synchronize(self.device)
            self._replay = None
        if self.device.type != "cuda" or not pipeline.replayable:
            return pipeline, pipeline
        self._replay = self._replay or (pipeline, Replay(pipeline))
        return self._replay


def _codes(frames: list[Coded]) -> tuple[Tensor, Tensor]:
    """The first two arguments of a `Pipeline`."""
    levels = torch.tensor([(*frame.span, *frame.tables.saturations().values()) for frame in frames]).float()
    levels = levels[:, :3].contiguous() if (levels[:, 2:] == levels[:, 2:3]).all() else levels
    return torch.from_numpy(np.stack([frame.pixels for frame in frames])[:, None]), levels


def _like(first: Coded, path: Path, load: Callable[[], Coded]) -> Coded:
    frame = load()
    sensors = [(each.pixels.shape, each.tables.sites(), each.knees) for each in (first, frame)]
    if sensors[0] != sensors[1]:
        raise InputError(f"{path}, of its burst, has another size or tile; restore each camera's frames by themselves")
    return frame
