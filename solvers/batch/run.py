"""`Batch`, the main loop, in which reading, solving and writing overlap.

A CPU solves several frames at once, each on its own cores. Threads that share one frame synchronise after every
operation, and all stall when a reader or writer preempts one of them. Separate frames do not wait for each other.
"""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from camsim.devices import find_device
from camsim.errors import InputError, UsageError
from camsim.host import host_memory, process_share, usable_cores
from camsim.io.discover import find_files
from camsim.io.raw import RAW_SUFFIXES
from camsim.io.raw.file import RawFile, StreamFile
from camsim.io.raw.stream import is_stream
from camsim.model.camera import Camera
from solvers.batch.engine import Engine, Turn
from solvers.batch.intake import FrameTask, Intake, awaited, worker_pool
from solvers.batch.jobs import plan, share, stream_jobs
from solvers.batch.ledger import Ledger, Record, Report, identify_run, locked
from solvers.batch.options import PIPED, Options
from solvers.batch.products import product_names
from solvers.batch.writers import FrameWriter, PipeWriter, VideoWriter, Writer

# If a batch by "auto" will take more seconds than this, the user is told how long "fast" would take.
_LONG = 60.0
# Each worker has its own temporaries, so limit the workers, and solve frames of more pixels than this one at a time.
_MOST_WORKERS, _MOST_PIXELS = 8, 4_200_000


class Batch:
    """This process's share of the frames of `inputs`. Iterate over it to restore them into `folder`.

    Each frame yields its record in the report, whose "status" is "done", "skipped" (an earlier run did it)
    or "failed" (see its "error"). One bad file does not stop the rest. A video's records come when it is whole.

    Args:
        inputs: files, folders and glob patterns. Or one stream: "-" for standard input, or a named pipe.
            A stream gives the batch a length of 0.
        folder: where results and `report.jsonl` go. For rgb24, nv12 and y4m, "-" for standard output, or a named pipe.
        camera: needed unless the files say what their tile is.
        options: see `Options`.
        layout: as for `RawFile`.
    """

    def __init__(
        self,
        inputs: Iterable[str | Path],
        folder: str | Path,
        camera: Camera | None = None,
        options: Options | None = None,
        **layout: Any,
    ) -> None:
        inputs, (rank, world), options = list(inputs), process_share(), options or Options()
        streamed, piped = any(map(is_stream, inputs)), options.format in PIPED
        _check_pipes(inputs, folder, options, world)
        if streamed and options.temporal is None and options.scale == 1:
            options = replace(options, temporal=True)
        if piped and camera is not None:
            product_names(camera, options)  # or a wrong --picture would show only once frames arrive
        self.folder, self.options = Path(folder), options
        self._engine = Engine(options, find_device(options.device))
        earlier_results = () if piped else Report(self.folder, rank).writers
        self._stream = StreamFile(inputs[0], camera, **layout) if streamed else None
        files, self.ignored = find_files([] if streamed else inputs, RAW_SUFFIXES)
        # Results written beside their inputs are not inputs when the run is repeated.
        ours = {(self.folder / name).resolve() for name in earlier_results}
        self._files = [path for path in files if path.resolve() not in ours] or files
        self._settings, identities = identify_run(options, camera, layout, self._files)
        runs = plan(self._files, lambda path: RawFile(path, camera, **layout), identities, options)
        self._jobs = share(runs, rank, world, options.format == "mp4")
        self._progress: Callable[[int], None] = lambda solved: None
        self._advisor = _Advisor(self._engine, None)

    def __len__(self) -> int:
        return len(self._jobs)

    def __iter__(self) -> Iterator[Record]:
        failures = 0
        # A stream may never end, so stop after this many frames in a row have failed.
        most_failures = 32
        lock = nullcontext() if self.options.format in PIPED else locked(self.folder)
        with lock, closing(self._records()) as records:
            for record in records:
                failures = failures + 1 if record["status"] == "failed" else 0
                if self._stream is not None and failures == most_failures:
                    raise InputError(f"{record['input']}: {failures} frames in a row failed, so camsim stopped")
                yield record

    def _follow(self, progress: Callable[[int], None], advice: Callable[[str], None]) -> None:
        """Set callbacks: `progress` gets the number of frames started, and `advice` any hint about a faster method."""
        self._progress, self._advisor = progress, _Advisor(self._engine, advice if len(self) else None)

    def _end_stream(self) -> None:
        """Stop reading the stream. Frames that have already arrived are still restored."""
        assert self._stream is not None
        self._stream.stream.stop()

    def _records(self) -> Generator[Record]:
        options, device, cores = self.options, self._engine.device, usable_cores()
        most_pixels = _pixels_in_flight(device, cores)
        is_parallel = device.type == "cpu" and not options.compile and not options.burst
        workers = min(_MOST_WORKERS, cores, torch.get_num_threads()) if is_parallel else 1
        tasks, writer = self._open(cores, most_pixels)
        writing: deque[tuple[Future[list[Record]], int]] = deque()  # each with its frame's pixels

        def write(task: FrameTask, solving: Future[None] | None) -> list[Record]:
            if solving is not None:
                solving.result()
            return writer.write(task) if task.is_wanted else []

        def is_backlogged(most_frames: int) -> bool:
            pixels = sum(count for _, count in writing)
            return len(writing) > most_frames or (len(writing) > 1 and pixels >= most_pixels)

        seen = solved = 0
        writers = ThreadPoolExecutor(1 if writer.in_order else cores)
        with closing(writer), worker_pool(workers) as solvers, writers, closing(tasks):
            for group in self._groups(tasks):
                seen += sum(task.is_wanted for task in group)
                solving = None
                if group[0].request is not None:
                    solved += 1
                    # Solve the first frames one at a time: the first prepares the solver, and `_Advisor` times them.
                    if workers == 1 or solved == 1 or self._advisor.is_timing or group[0].pixels > _MOST_PIXELS:
                        self._solve(group, self._engine.turn())
                        self._advisor.watch(group[0], solved, len(self) - seen + len(group))
                    else:
                        solving = solvers.submit(self._solve, group, self._engine.turn())
                writing.extend((writers.submit(write, task, solving), task.pixels) for task in group)
                self._progress(seen)
                while writing and (writing[0][0].done() or is_backlogged(len(group) * workers + 2 * cores)):
                    yield from awaited(writing.popleft()[0])
                del group
            while writing:
                yield from awaited(writing.popleft()[0])
            yield from writer.finish()

    def _open(self, cores: int, most_pixels: int) -> tuple[Generator[FrameTask], Writer]:
        """The two ends of the loop: where its tasks come from, and where they go once they are solved."""
        folder, options = self.folder, self.options
        if options.format in PIPED:
            ledger = None
            writer: Writer = PipeWriter(options, folder)
        else:
            # Read the report again, since another run may have ended after this one was planned.
            ledger = Ledger(Report(folder, process_share()[0]), self._files, options.overwrite, self._settings)
            writer = VideoWriter(options, ledger) if options.format == "mp4" else FrameWriter(options, ledger)
        settings = self._settings | {"device": str(self._engine.device)}
        intake = Intake(folder, options, ledger, settings, cores, most_pixels)
        if self._stream is None:
            return intake.tasks(self._jobs), writer
        return intake.read_ahead(stream_jobs(self._stream, options, folder), stop=self._end_stream), writer

    def _groups(self, tasks: Iterable[FrameTask]) -> Iterator[list[FrameTask]]:
        """Runs of frames that can be solved together."""
        group: list[FrameTask] = []
        for task in tasks:
            if group and (task.request is None or group[0].request is None or task.request.key != group[0].request.key):
                yield group
                group = []
            group.append(task)
            # A live frame does not wait for later ones.
            is_live = self._stream is not None and self.options.batch is None
            if task.request is None or is_live or len(group) >= self._engine.capacity(task.request):
                yield group
                group = []
        if group:
            yield group

    def _solve(self, group: list[FrameTask], turn: Turn) -> None:
        frames, start = [task.request for task in group if task.request is not None], time.perf_counter()
        try:
            results = self._engine.solve(frames, turn)
            if self._advisor.is_timing:
                results[-1]()  # timing needs the device to have finished
        except (InputError, RuntimeError) as error:
            for task in group:
                task.fail(error)
            return
        for task, result in zip(group, results, strict=True):
            task.result, task.record["seconds"] = result, round((time.perf_counter() - start) / len(group), 4) or 1e-4


def _check_pipes(inputs: list[str | Path], output: str | Path, options: Options, world: int) -> None:
    streamed, piped = any(map(is_stream, inputs)), options.format in PIPED
    if piped and not is_stream(output):
        raise UsageError(f"--format {options.format}: is for a pipe; pass -o - or a named pipe, or write mp4")
    if not piped and is_stream(output):
        raise UsageError(f"-o {output}: is a pipe; give -o a folder, or --format one of {', '.join(PIPED)}")
    if streamed and (len(inputs) > 1 or options.burst or options.order != "auto"):
        extra = "the other inputs" if len(inputs) > 1 else "--burst" if options.burst else "--order"
        raise UsageError(f"a stream is restored by itself, as it comes; drop {extra}")
    if (streamed or piped) and world > 1:
        raise UsageError("processes cannot share a pipe; run one, without torchrun")


def _pixels_in_flight(device: torch.device, cores: int) -> int:
    """How many pixels may be read ahead of the solve, and how many may wait to be written.

    To keep up with a GPU, every core must have a large frame. On a CPU, the solve takes most of the cores.
    """
    wanted = cores * (3_000_000 if device.type == "cpu" else 24_000_000)
    # Queued frames may take 1 / memory_share of the host's memory, at about pixel_bytes bytes a pixel.
    memory_share, pixel_bytes = 4, 24
    least_in_flight = 24_000_000
    affordable = host_memory() // (memory_share * pixel_bytes * process_share()[1])
    return max(least_in_flight, min(wanted, affordable))


class _Advisor:
    """Times a batch's first frames, and suggests `--method fast` if the batch is long. Without `say`, it is off."""

    def __init__(self, engine: Engine, say: Callable[[str], None] | None) -> None:
        self._engine, self._say = engine, say

    @property
    def is_timing(self) -> bool:
        """While this is true, solve frames one group at a time and wait for them, so that their times are valid."""
        return self._say is not None

    def watch(self, task: FrameTask, solved: int, left: int) -> None:
        """Call after solving `task`. `solved` counts the groups so far, and `left` the remaining frames with it."""
        request, each, options = task.request, task.record.get("seconds", 0.0), self._engine.options
        # For a frame that takes this many seconds, the time spent preparing the solver hardly matters.
        slow_frame = 10.0
        warming_up = solved <= self._engine.runs_to_settle and (options.compile or each < slow_frame)
        if self._say is None or request is None or not task.is_wanted or warming_up:
            return
        say, self._say = self._say, None
        if options.method == "auto" and task.record["method"] == "unrolled" and each * left > _LONG:
            try:
                quick = self._engine.seconds_by("fast", request)
            except (InputError, RuntimeError):  # it is only advice
                return
            say(
                f"{left} frames take about {_duration(each * left)} by the best method; "
                f"--method fast would take about {_duration(quick * left)}, at a little less quality"
            )


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"
