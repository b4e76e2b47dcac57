"""`Batch`, the main loop, in which reading, solving and writing overlap."""

import hashlib
import json
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from camsim.devices import find_device
from camsim.errors import InputError, UsageError
from camsim.host import process_share, usable_cores
from camsim.io.discover import find_files
from camsim.io.raw import RAW_SUFFIXES
from camsim.io.raw.file import RawFile, StreamFile
from camsim.io.raw.stream import is_stream
from camsim.model.camera import Camera
from solvers.batch.engine import Engine, Turn
from solvers.batch.intake import FrameTask, Intake
from solvers.batch.jobs import plan, share, stream_jobs
from solvers.batch.ledger import Ledger, Record, Report, locked, recorded_options, run_identities
from solvers.batch.options import PIPED, Options
from solvers.batch.pipeline import product_names
from solvers.batch.workers import MOST_PIXELS, awaited, count_lanes, pixels_in_flight, worker_pool
from solvers.batch.writers import FrameWriter, PipeWriter, VideoWriter, Writer

# If a batch by "auto" will take more seconds than this, the user is told how long "fast" would take.
_LONG = 60.0


class Advisor:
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
        if self._say is None or request is None or warming_up:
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
        self._report = None if piped else Report(self.folder, rank)
        self._stream = StreamFile(inputs[0], camera, **layout) if streamed else None
        files, self.ignored = find_files([] if streamed else inputs, RAW_SUFFIXES)
        # Results written beside their inputs are not inputs when the run is repeated.
        ours = {(self.folder / name).resolve() for name in (self._report.writers if self._report else ())}
        self._files = [path for path in files if path.resolve() not in ours] or files
        self._settings: Record = {"options": recorded_options(options), "layout": layout}
        identities = run_identities(self._settings, options, camera)
        self._settings |= {"run": hashlib.sha256(identities[0].encode()).hexdigest()[:24], "method": options.method}
        runs = plan(self._files, lambda path: RawFile(path, camera, **layout), identities, options)
        self._jobs = share(runs, rank, world, options.format == "mp4")
        self._progress: Callable[[int], None] = lambda solved: None
        self._advisor = Advisor(self._engine, None)

    def __len__(self) -> int:
        return len(self._jobs)

    def __iter__(self) -> Iterator[Record]:
        failures = 0
        # A stream may never end, so stop after this many frames in a row have failed.
        most_failures = 32
        with nullcontext() if self._report is None else locked(self.folder), closing(self._records()) as records:
            for record in records:
                failures = failures + 1 if record["status"] == "failed" else 0
                if self._stream is not None and failures == most_failures:
                    raise InputError(f"{record['input']}: {failures} frames in a row failed, so camsim stopped")
                yield record

    def _records(self) -> Generator[Record]:
        options, cores, seen, solved = self.options, usable_cores(), 0, 0
        # Read the report again, since another run may have ended after this one was planned.
        report = None if self._report is None else Report(self.folder, process_share()[0])
        ledger = (
            None
            if report is None
            else Ledger(report, self._files, options.overwrite, json.loads(json.dumps(self._settings)))
        )
        most_pixels = pixels_in_flight(self._engine.device, cores)
        intake = Intake(
            self.folder, options, ledger, self._settings | {"device": str(self._engine.device)}, most_pixels
        )
        if self._stream is None:
            tasks = intake.tasks(self._jobs, cores)
        else:
            jobs = stream_jobs(self._stream, options, self.folder)
            tasks = intake.read_ahead(jobs, cores, False, self._stream.stream.stop)
        if ledger is None or report is None:
            writer: Writer = PipeWriter(options, self.folder)
        else:
            writer = (VideoWriter if options.format == "mp4" else FrameWriter)(options, ledger, report)
        writing: deque[tuple[Future[list[Record]], int]] = deque()
        workers = 1 if options.compile or options.burst else count_lanes(self._engine.device, cores)

        def write(task: FrameTask, solving: Future[None] | None) -> list[Record]:
            if solving is not None:
                solving.result()
            return writer.write(task) if task.is_wanted else []

        writers = ThreadPoolExecutor(1 if writer.in_order else cores)
        with writer, worker_pool(workers) as solvers, writers, closing(tasks):
            for group in self._groups(tasks):
                seen, solved = seen + sum(task.is_wanted for task in group), solved + (group[0].request is not None)
                # Solve the first frames one at a time: the first prepares the solver, and `Advisor` times them.
                alone = workers == 1 or solved <= 1 or self._advisor.is_timing or group[0].pixels > MOST_PIXELS
                turn = self._engine.turn() if group[0].request else None
                solving = None if alone else solvers.submit(self._solve, group, turn)
                if alone:
                    self._solve(group, turn)
                    if group[0].is_wanted:
                        self._advisor.watch(group[0], solved, len(self) - seen + len(group))
                writing.extend((writers.submit(write, task, solving), task.pixels) for task in group)
                self._progress(seen)
                while writing and (
                    writing[0][0].done() or self._backlogged(writing, len(group) * workers + 2 * cores, most_pixels)
                ):
                    yield from awaited(writing.popleft()[0])
                del group
            while writing:
                yield from awaited(writing.popleft()[0])
            yield from writer.finish()

    @staticmethod
    def _backlogged(writing: deque[tuple[Future[list[Record]], int]], most_frames: int, most_pixels: int) -> bool:
        pixels = sum(count for _, count in writing)
        return len(writing) > most_frames or (len(writing) > 1 and pixels >= most_pixels)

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

    def _solve(self, group: list[FrameTask], turn: Turn | None) -> None:
        frames, start = [task.request for task in group if task.request is not None], time.perf_counter()
        if not frames:
            return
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
        raise UsageError("a stream is restored by itself, as it comes; drop the other inputs, --burst and --order")
    if (streamed or piped) and world > 1:
        raise UsageError("processes cannot share a pipe; run one, without torchrun")


def end_stream(batch: Batch) -> None:
    """Stop reading the batch's stream. Frames that have already arrived are still restored."""
    assert batch._stream is not None
    batch._stream.stream.stop()


def follow(batch: Batch, progress: Callable[[int], None], advice: Callable[[str], None]) -> None:
    """Set callbacks: `progress` gets the number of frames started, and `advice` any hint about a faster method."""
    batch._progress, batch._advisor = progress, Advisor(batch._engine, advice if len(batch) else None)
