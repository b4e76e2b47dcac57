"""Read frames ahead of the solve on all cores, and choose their settings in order."""

import glob
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from camsim.errors import InputError
from camsim.io.raw import CodedFrame
from camsim.model.camera import Camera
from camsim.rendering.views import named_bands
from solvers.batch.engine import Pending, SolveRequest
from solvers.batch.jobs import Job
from solvers.batch.ledger import Ledger, Record, Source
from solvers.batch.options import CUBES, Options, is_temporal
from solvers.batch.pipeline import product_names, with_camera_defaults
from solvers.batch.sequence import FrameSequence
from solvers.batch.workers import awaited, worker_pool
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
        ahead: how many pixels may be read ahead of the solve.
    """

    def __init__(self, folder: Path, options: Options, ledger: Ledger | None, settings: Record, ahead: int) -> None:
        self._ahead = ahead
        self._solved: tuple[FrameSequence | None, int] = (None, 0)  # the last frame that was sent to be solved
        self._folder, self._options, self._ledger, self._settings = folder, options, ledger, settings

    def tasks(self, jobs: list[Job], cores: int) -> Generator[FrameTask]:
        if self._options.format != "mp4":
            yield from self.read_ahead(jobs, cores, skip=True)
            return
        for _, group in groupby(jobs, lambda job: id(job.sequence)):
            yield from self._video_tasks(list(group), cores)

    def _video_tasks(self, run: list[Job], cores: int) -> Iterable[FrameTask]:
        """A video cannot be continued or patched, so it is skipped, refused or made as a whole."""
        assert self._ledger is not None
        if self._options.overwrite or not any(self._folder.glob(f"{glob.escape(run[0].name)}*.mp4")):
            return self.read_ahead(run, cores, skip=False)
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
            self._ledger.clear(paths, sources)
        except InputError as error:
            for task in readable:
                task.fail(error)
            return tasks
        return self.read_ahead(run, cores, skip=False)

    def read_ahead(
        self, jobs: Iterable[Job], cores: int, skip: bool, stop: Callable[[], None] = lambda: None
    ) -> Generator[FrameTask]:
        """Yield tasks in order, each without waiting for later jobs. If `jobs` can block, `stop` must unblock it."""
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
            worker_pool(cores, each=1) as readers,
            worker_pool(1, each=1) as in_order,
        ):
            try:
                top_up()
                while task := awaited(pending.popleft()):
                    depth = max(1, min(2 * cores, self._ahead // max(task.pixels, 1)))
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
                if "run" not in earlier or earlier["lead_in"] == job.sequence.lead_in(
                    job.position, earlier["lead_in"][0]
                ):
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
                self._ledger.clear(task.paths, [task.source])
            shot = job.sequence.shot(job.position)
            task.lead_in, follows = self._lead_in(job, job.sequence, shot) if is_temporal(options) else ((), False)
            lead_in = job.sequence.lead_in(job.position, job.position - shot[0]) if self._ledger else None
            look, solve_settings = job.sequence.settings(job.position, frame)
            others = tuple((other.path, other.load) for other in job.others)
            task.request = request = SolveRequest(frame, look, solve_settings, others, follows)
            self._solved = (job.sequence, job.position)
        except Exception as error:
            task.fail(error)
            return task
        tables = frame.tables.plain() | {"noise": solve_settings.noise_table}
        task.record |= self._settings | {key: tables.get(key) for key in ("cfa", "levels", "noise", "color")}
        task.record |= {
            "method": best_method(frame.camera) if options.method == "auto" else options.method,
            "gain": request.solve_settings.gain,
            "lead_in": lead_in,
            "notes": [*job.notes, *frame.notes, *request.solve_settings.notes],
        }
        if len(set(solve_settings.gains)) > 1:
            task.record["band_gains"] = dict(zip(frame.camera.bands, solve_settings.gains, strict=True))
        task.record |= {"shadow_gain": solve_settings.shadow_gain} if solve_settings.shadow_gain > 1 else {}
        if look.night is not None:
            task.record["faded"] = round(float(look.night[0]), 3)
            task.record["notes"].append(_FADED)
        if options.burst:
            task.record["merged"] = [[str(each.path), each.index] for each in (job, *job.others)]
            if len(job.others) + 1 < options.burst:
                task.record["notes"].append(f"its burst has only {len(job.others) + 1} of the {options.burst} frames")
        return task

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


def output_paths(base: Path, camera: Camera, options: Options) -> list[Path]:
    """In the order of the pipeline's pictures; an ENVI header comes last. `base` has no suffix."""
    kind, names = options.format, product_names(camera, with_camera_defaults(options, camera))
    if kind in CUBES:
        endings = (".tiff", "_preview.png") if kind == "tiff-cube" else (".img", "_preview.png", ".hdr")
        return [base.with_name(base.name + ending) for ending in endings]
    if kind.endswith("dng") and len(named_bands(camera.bands).get("", ())) != 3:
        raise InputError(f"{base.name}: DNG needs the bands R, G and B; use --format tiff")
    main, others = ("dng", "tiff") if kind.endswith("dng") else (kind, kind)
    return [base.with_name(f"{base.name}_{n}.{others}" if n else f"{base.name}.{main}") for n in names]
