"""Read frames ahead of the solve on all cores, and choose their settings in order."""

import glob
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import torch

from camsim.errors import InputError
from camsim.io.raw import CodedFrame
from solvers.batch.engine import Pending, SolveRequest
from solvers.batch.jobs import Job
from solvers.batch.ledger import Ledger, Record, Source
from solvers.batch.options import Options, is_temporal
from solvers.batch.products import output_paths
from solvers.batch.sequence import FrameSequence
from solvers.linear.constants import Value
from solvers.runtime.restoration import best_method

# Under `--temporal`, a frame has no more effect on the result after this many further frames.
_LEAD_IN = 96
_FADED = (
    "it has too little visible light to tell colour, so the picture fades to IR in grey; --no-fade keeps the colour"
)


@dataclass
class FrameTask:
    """A job in progress. Without `request` it needs no solve: its record says that it failed, or is skipped.

    Attributes:
        lead_in: under `--temporal`, earlier frames that must be solved first to rebuild this one's history.
        is_wanted: false for a lead-in frame, which gets neither files nor a record.
    """

    job: Job
    record: Record
    frame: CodedFrame | None = None
    request: SolveRequest | None = None
    paths: list[Path] = field(default_factory=list)
    source: Source = Source(())  # noqa: RUF009
    result: Pending | None = None
    lead_in: Iterable["FrameTask"] = ()
    is_wanted: bool = True

    @property
    def pixels(self) -> int:
        return 0 if self.frame is None else self.frame.pixels.size

    def fail(self, error: Exception) -> None:
        text = " ".join(str(error).split()) if isinstance(error, InputError) else repr(error)[:300]
        source = self.record["input"]
        self.record |= {"status": "failed", "error": text if text.startswith(source) else f"{source}: {text}"}
        self.frame = self.request = self.result = None


class Intake:
    """Turns jobs into tasks.

    Args:
        ledger: None if the pictures go into a pipe.
        settings: go into every record.
        cores: how many frames are read at once.
        ahead: how many pixels may be read ahead of the solve.
    """

    def __init__(
        self, folder: Path, options: Options, ledger: Ledger | None, settings: Record, cores: int, ahead: int
    ) -> None:
        self._folder, self._options, self._ledger, self._settings = folder, options, ledger, settings
        self._cores, self._ahead = cores, ahead
        self._solved: tuple[FrameSequence | None, int] = (None, 0)  # the last frame that was sent to be solved

    def tasks(self, jobs: list[Job]) -> Generator[FrameTask]:
        if self._options.format != "mp4":
            yield from self.read_ahead(jobs, skip=True)
            return
        for _, group in groupby(jobs, lambda job: id(job.sequence)):
            run = list(group)
            yield from self._settled_video(run) or self.read_ahead(run)

    def _settled_video(self, run: list[Job]) -> list[FrameTask]:
        """Its tasks if the video is skipped or refused, and none if it is to be made. It cannot be made in part."""
        assert self._ledger is not None
        if self._options.overwrite or not any(self._folder.glob(f"{glob.escape(run[0].name)}*.mp4")):
            return []
        tasks, readable = [self._task(job) for job in run], []
        for task in tasks:
            try:
                self._load(task)
                readable.append(task)
            except Exception as error:  # whatever one frame does, the rest must go on
                task.fail(error)
        sources, paths = [task.source for task in readable], readable[0].paths if readable else []
        if earlier := self._ledger.finished(paths, sources):
            for task, record in zip(readable, earlier, strict=True):
                task.record = record | {"status": "skipped"}
            return tasks
        try:
            self._ledger.check_replaceable(paths, sources)
        except InputError as error:
            for task in readable:
                task.fail(error)
            return tasks
        return []

    def read_ahead(
        self, jobs: Iterable[Job], skip: bool = False, stop: Callable[[], None] = lambda: None
    ) -> Generator[FrameTask]:
        """Yield tasks in order, each without waiting for later jobs.

        Args:
            skip: whether to skip the frames that an earlier run did.
            stop: must unblock `jobs`, if that can block.
        """
        source, pending, depth = iter(jobs), deque[Future[FrameTask | None]](), 1

        def read(arriving: Future[Job | None]) -> FrameTask | None:
            return self._read(job, skip) if (job := arriving.result()) else None

        def settle(reading: Future[FrameTask | None]) -> FrameTask | None:
            return self._choose_settings(task) if (task := reading.result()) else None

        def top_up() -> None:
            while len(pending) < depth:
                pending.append(in_order.submit(settle, readers.submit(read, fetcher.submit(next, source, None))))

        with (
            closing(jobs) if isinstance(jobs, Generator) else nullcontext(),  # so that a pipe's writer sees it closed
            worker_pool(1, each=1) as fetcher,
            worker_pool(self._cores, each=1) as readers,
            worker_pool(1, each=1) as in_order,
        ):
            try:
                top_up()
                while task := awaited(pending.popleft()):
                    depth = max(1, min(2 * self._cores, self._ahead // max(task.pixels, 1)))
                    top_up()  # before the solve starts, not after it
                    yield from task.lead_in
                    yield task
            finally:
                stop()

    def _task(self, job: Job) -> FrameTask:
        part = {"part": job.position} if self._options.format == "mp4" else {}
        return FrameTask(job, {"job": job.key, "input": str(job.path), "frame": job.index} | part)

    def _load(self, task: FrameTask) -> CodedFrame:
        job, frame = task.job, task.job.load()
        if self._ledger is not None:
            task.paths = output_paths(self._folder / job.name, frame.camera, self._options)
            task.source = Source((frame.digest(), *(other.load().digest() for other in job.others)), job.former_keys)
            task.record["digest"], *others = task.source.digests
            task.record |= {"merged_digests": others} if others else {}
            if job.sequence is not None:
                job.sequence.digests[job.position] = task.record["digest"]
        return frame

    def _read(self, job: Job, skip: bool) -> FrameTask:
        task = self._task(job)
        try:
            frame = self._load(task)
            assert job.sequence is not None
            for earlier in self._ledger.finished(task.paths, [task.source]) if skip and self._ledger else ():
                # Skip it only if the same frames precede it. Older records, without "run", cannot be compared.
                recorded = earlier["lead_in"] if "run" in earlier else None
                if recorded is None or recorded == job.sequence.fingerprint(job.position, recorded[0]):
                    return FrameTask(job, earlier | {"status": "skipped"})
            job.sequence.see(job.position, frame)
            task.frame = frame
        except Exception as error:  # whatever one frame does, the rest must go on
            task.fail(error)
        return task

    def _choose_settings(self, task: FrameTask) -> FrameTask:
        job, frame, options = task.job, task.frame, self._options
        if frame is None or job.sequence is None:
            return task
        try:
            if self._ledger is not None:
                owner = f"the video {job.name}" if options.format == "mp4" else f"the result of {job.path}"
                self._ledger.claim(task.paths, job.path, owner)
                self._ledger.check_replaceable(task.paths, [task.source])
            shot = job.sequence.shot(job.position)
            task.lead_in, follows = self._lead_in(job, job.sequence, shot) if is_temporal(options) else ((), False)
            fingerprint = job.sequence.fingerprint(job.position, job.position - shot[0]) if self._ledger else None
            others = tuple((other.path, other.load) for other in job.others)
            task.request = SolveRequest(frame, *job.sequence.settings(job.position, frame), others, follows)
            self._solved = (job.sequence, job.position)
        except Exception as error:
            task.fail(error)
            return task
        task.record |= self._settings | self._described(job, task.request, fingerprint)
        return task

    def _described(self, job: Job, request: SolveRequest, fingerprint: list[int] | None) -> Record:
        """What a frame's record says about how it is restored."""
        frame, solve_settings, options = request.frame, request.solve_settings, self._options
        tables = frame.tables.plain() | {"noise": solve_settings.noise_table}
        record = {key: tables.get(key) for key in ("cfa", "levels", "noise", "color")}
        notes = [*job.notes, *frame.notes, *solve_settings.notes]
        method = best_method(frame.camera) if options.method == "auto" else options.method
        record |= {"method": method, "gain": solve_settings.gain, "lead_in": fingerprint, "notes": notes}
        if len(set(solve_settings.gains)) > 1:
            record["band_gains"] = dict(zip(frame.camera.bands, solve_settings.gains, strict=True))
        if solve_settings.shadow_gain > 1 and not options.burst:  # a burst is solved once
            record["shadow_gain"] = solve_settings.shadow_gain
        if (night := request.develop_settings.night) is not None:
            record["faded"] = round(float(night[0]), 3)
            notes += [_FADED] if night[0] > 0.5 and not solve_settings.leaks else []
        if options.burst:
            record["merged"] = [[str(each.path), each.index] for each in (job, *job.others)]
            if len(job.others) + 1 < options.burst:
                notes.append(f"its burst has only {len(job.others) + 1} of the {options.burst} frames")
        return record

    def _lead_in(self, job: Job, sequence: FrameSequence, shot: list[int]) -> tuple[Iterable[FrameTask], bool]:
        """The earlier frames to solve so that a resumed run matches an unbroken one; and whether there is a history."""
        own, last = self._solved
        earlier = shot[:-1][-_LEAD_IN:]
        continues = own is sequence and last in earlier
        missing = {}
        for position in earlier[earlier.index(last) + 1 :] if continues else earlier:
            with suppress(InputError):
                missing[position] = sequence.settings(position, sequence.load(position))

        def tasks() -> Iterator[FrameTask]:
            """Read each frame again when it is needed, so that they are not all in memory."""
            for place, (position, settings) in enumerate(missing.items()):
                with suppress(InputError):
                    request = SolveRequest(sequence.load(position), *settings, follows=continues or place > 0)
                    yield FrameTask(job, {"input": str(job.path)}, request.frame, request, is_wanted=False)

        return tasks(), continues or bool(missing)


@contextmanager
def worker_pool(count: int, each: int | None = None) -> Iterator[ThreadPoolExecutor]:
    """A pool whose workers have `each` torch threads apiece; by default they share torch's threads evenly."""
    threads = torch.get_num_threads()

    def take_share() -> None:
        torch.get_num_threads()  # torch sets a thread up on first use, which would undo the next line
        torch.set_num_threads(each or max(1, threads // count))

    try:
        with ThreadPoolExecutor(count, initializer=take_share) as pool:
            yield pool
    finally:
        torch.set_num_threads(threads)  # the last number set is also what new threads start with


def awaited(future: Future[Value]) -> Value:
    """The future's result. It polls, since a Ctrl-C just before a wait with no timeout is not handled until it ends."""
    while not wait([future], 0.2).done:
        pass
    return future.result()
