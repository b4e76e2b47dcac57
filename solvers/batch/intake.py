"""Frames read ahead of the solve, on all cores, and given their settings in order."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from camsim.errors import InputError
from camsim.io.raw import Coded
from solvers.batch.engine import Pending, Ready
from solvers.batch.lanes import lanes
from solvers.batch.ledger import Ledger, Record
from solvers.batch.options import Options
from solvers.batch.outputs import output_paths
from solvers.batch.plan import Job, video_key
from solvers.restoration import best_method


@dataclass
class Task:
    """A job on its way. Without `ready` it needs no solve: its record says that it failed, or is skipped."""

    job: Job
    record: Record
    frame: Coded | None = None
    ready: Ready | None = None
    paths: list[Path] = field(default_factory=list)
    result: Pending | None = None

    @property
    def pixels(self) -> int:
        return 0 if self.frame is None else self.frame.pixels.size

    def fail(self, error: Exception) -> None:
        text = " ".join(str(error).split()) if isinstance(error, InputError) else repr(error)[:300]
        source = self.record["input"]
        self.record |= {"status": "failed", "error": text if text.startswith(source) else f"{source}: {text}"}
        self.frame = self.ready = self.result = None


class Intake:
    """Turns jobs into tasks.

    Args:
        settings: go into every record.
        ahead: how many pixels may be read ahead of the solve.
    """

    def __init__(self, folder: Path, options: Options, ledger: Ledger, settings: Record, ahead: int) -> None:
        self._ahead = ahead
        self._folder, self._options, self._ledger, self._settings = folder, options, ledger, settings

    def tasks(self, jobs: list[Job], cores: int) -> Iterator[Task]:
        if self._options.format != "mp4":
            yield from self._read_ahead(jobs, cores, skip=True)
            return
        for _, group in groupby(jobs, lambda job: id(job.sequence)):
            yield from self._video_tasks(list(group), cores)

    def _video_tasks(self, run: list[Job], cores: int) -> Iterable[Task]:
        """A video cannot be continued or patched, so it is skipped, refused or made as a whole."""
        skipped = []
        for job in run:
            task = self._read(job, skip=True)
            if task.record.get("status") != "skipped":
                break
            skipped.append(task)
        else:
            return skipped
        video = self._folder / f"{job.name}.mp4"
        self._ledger.let_grow(video, lambda count: video_key(run[:count]))
        if not self._ledger.would_lose(video, task.record):
            return self._read_ahead(run, cores, skip=False)
        refused = [Task(job, {"job": job.key, "input": str(job.path), "frame": job.index}) for job in run]
        for task in refused:
            task.fail(self._ledger.already_exists(video))
        return refused

    def _read_ahead(self, jobs: list[Job], cores: int, skip: bool) -> Iterator[Task]:
        waiting, coming, depth = deque(jobs), deque[Future[Task]](), 1
        with lanes(cores, each=1) as readers, lanes(1, each=1) as in_order:
            while waiting or coming:
                while waiting and len(coming) < depth:
                    coming.append(in_order.submit(self._settle, readers.submit(self._read, waiting.popleft(), skip)))
                task = coming.popleft().result()
                depth = max(1, min(2 * cores, self._ahead // max(task.pixels, 1)))
                while waiting and len(coming) < depth:  # before the solve starts, not after it
                    coming.append(in_order.submit(self._settle, readers.submit(self._read, waiting.popleft(), skip)))
                yield task

    def _read(self, job: Job, skip: bool) -> Task:
        task = Task(job, {"job": job.key, "input": str(job.path), "frame": job.index})
        task.record |= {"part": job.position} if self._options.format == "mp4" else {}
        try:
            frame = job.load()
            task.record["digest"] = frame.digest()
            assert job.sequence is not None
            earlier = self._ledger.finished(task.record) if skip else None
            if earlier and earlier.get("lead_in") == job.sequence.lead_in(job.position, earlier.get("lead_in", [0])[0]):
                return Task(job, earlier | {"status": "skipped"})
            job.sequence.see(job.position, frame)
            task.frame = frame
        except Exception as error:  # whatever one frame does, the rest must go on
            task.fail(error)
        return task

    def _settle(self, reading: Future[Task]) -> Task:
        task, options = reading.result(), self._options
        job, frame = task.job, task.frame
        if frame is None or job.sequence is None:
            return task
        try:
            task.paths = output_paths(self._folder / job.name, frame.camera, options)
            owner = f"the video {job.name}" if options.format == "mp4" else f"the result of {job.path}"
            self._ledger.claim(task.paths, task.record, owner)
            look, sensing, back = job.sequence.settings(job.position, frame)
            task.ready = ready = Ready(frame, look, sensing, tuple((other.path, other.load) for other in job.others))
        except Exception as error:
            task.fail(error)
            return task
        tables = frame.tables.plain() | {"noise": ready.sensing.camera.file.plain().get("noise")}
        task.record |= self._settings | {key: tables.get(key) for key in ("cfa", "levels", "noise", "color")}
        task.record |= {
            "method": best_method(frame.camera) if options.method == "auto" else options.method,
            "gain": ready.sensing.gain,
            "lead_in": job.sequence.lead_in(job.position, back),
            "notes": [*frame.notes, *ready.sensing.notes],
        }
        if options.burst:
            task.record["merged"] = [[str(each.path), each.index] for each in (job, *job.others)]
            if len(job.others) + 1 < options.burst:
                task.record["notes"].append(f"its burst has only {len(job.others) + 1} of the {options.burst} frames")
        return task
