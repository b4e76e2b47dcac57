"""The pipeline over files: reading, solving and writing overlap."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from camsim.analysis.frames import RawFile
from camsim.devices import find_device
from camsim.errors import InputError
from camsim.io.discover import find_files
from camsim.io.raw import RAW_SUFFIXES
from camsim.model.camera import Camera
from camsim.processes import process_share, usable_cores
from solvers.batch.advice import Advisor
from solvers.batch.engine import Engine
from solvers.batch.identity import recorded_options, run_identity
from solvers.batch.intake import Intake, Task
from solvers.batch.lanes import MOST_PIXELS, count_lanes, lanes, pixels_in_flight
from solvers.batch.ledger import Ledger, Record
from solvers.batch.options import Options
from solvers.batch.plan import plan, share
from solvers.batch.report import Report
from solvers.batch.writers import FrameWriter, VideoWriter


class Batch:
    """The frames of `inputs` that fall to this process. Iterate over it to restore them into `folder`.

    Each frame yields its record in the report, whose "status" is "done", "skipped" (an earlier run did it)
    or "failed" (see its "error"). One bad file does not stop the rest. A video's records come when it is whole.

    Args:
        inputs: files, folders and glob patterns.
        folder: where results and `report.jsonl` go.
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
        self.folder, self.options = Path(folder), options or Options()
        (rank, world), options = process_share(), self.options
        self._engine = Engine(options, find_device(options.device))
        self._report = Report(self.folder, rank)
        files, self.ignored = find_files(inputs, RAW_SUFFIXES)
        # Results written beside their inputs are not inputs when the run is repeated.
        ours = {(self.folder / name).resolve() for name in self._report.writers}
        self._files = [path for path in files if path.resolve() not in ours] or files
        self._settings: Record = {"options": recorded_options(options), "layout": layout}
        identity = run_identity(self._settings, options.method, camera)
        runs = plan(self._files, lambda path: RawFile(path, camera, **layout), identity, options)
        self._jobs = share(runs, rank, world, options.format == "mp4")
        self._progress: Callable[[int], None] = lambda solved: None
        self._advisor = Advisor(self._engine, None)

    def __len__(self) -> int:
        return len(self._jobs)

    def __iter__(self) -> Iterator[Record]:
        ledger, video = Ledger(self._report, self._files, self.options.overwrite), self.options.format == "mp4"
        cores, seen, solved = usable_cores(), 0, 0
        room = pixels_in_flight(self._engine.device, cores)
        intake = Intake(self.folder, self.options, ledger, self._settings | {"device": str(self._engine.device)}, room)
        writer = (VideoWriter if video else FrameWriter)(self.options, ledger, self._report)
        writing: deque[tuple[Future[list[Record]], int]] = deque()
        side_by_side = 1 if self.options.compile or self.options.burst else count_lanes(self._engine.device, cores)

        def write(task: Task, solving: Future[None] | None) -> list[Record]:
            if solving is not None:
                solving.result()
            return writer.write(task)

        with writer, lanes(side_by_side) as solvers, ThreadPoolExecutor(1 if video else cores) as writers:
            for group in self._groups(intake.tasks(self._jobs, cores)):
                seen, solved = seen + len(group), solved + (group[0].ready is not None)
                # The first frames go alone: one prepares the solver, and advice needs a fair timing.
                alone = side_by_side == 1 or solved <= 1 or self._advisor.is_timing or group[0].pixels > MOST_PIXELS
                solving = None if alone else solvers.submit(self._solve, group)
                if alone:
                    self._solve(group)
                    self._advisor.watch(group[0], solved, len(self) - seen + len(group))
                writing.extend((writers.submit(write, task, solving), task.pixels) for task in group)
                self._progress(seen)
                while writing and (
                    writing[0][0].done() or self._backlogged(writing, len(group) * side_by_side + 2 * cores, room)
                ):
                    yield from writing.popleft()[0].result()
                del group
            while writing:
                yield from writing.popleft()[0].result()
            yield from writer.finish()

    @staticmethod
    def _backlogged(writing: deque[tuple[Future[list[Record]], int]], most: int, room: int) -> bool:
        return len(writing) > most or (len(writing) > 1 and sum(pixels for _, pixels in writing) >= room)

    def _groups(self, tasks: Iterable[Task]) -> Iterator[list[Task]]:
        """Runs of frames that can be solved together."""
        group: list[Task] = []
        for task in tasks:
            if group and (task.ready is None or group[0].ready is None or task.ready.key != group[0].ready.key):
                yield group
                group = []
            group.append(task)
            if task.ready is None or len(group) >= self._engine.capacity(task.ready):
                yield group
                group = []
        if group:
            yield group

    def _solve(self, group: list[Task]) -> None:
        frames, start = [task.ready for task in group if task.ready is not None], time.perf_counter()
        if not frames:
            return
        try:
            results = self._engine.solve(frames)
            if self._advisor.is_timing:
                results[-1]()  # timing needs the device to have finished
        except (InputError, RuntimeError) as error:
            for task in group:
                task.fail(error)
            return
        for task, result in zip(group, results, strict=True):
            task.result, task.record["seconds"] = result, round((time.perf_counter() - start) / len(group), 4) or 1e-4


def follow(batch: Batch, progress: Callable[[int], None], advice: Callable[[str], None]) -> None:
    """Have `batch` tell how many frames it has taken up, and say if another method would save much time."""
    batch._progress, batch._advisor = progress, Advisor(batch._engine, advice)
