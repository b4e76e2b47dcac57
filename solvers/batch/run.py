"""The pipeline over files: one thread reads, one solves, one writes."""

import hashlib
import json
import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from camsim.camera import Camera
from camsim.devices import find_device, process_share
from camsim.errors import InputError
from camsim.io.discover import find_files, result_names
from camsim.io.raw import RAW_SUFFIXES, RawFile
from camsim.io.text import suggest
from solvers.batch.engine import Engine, Ready, method_identity
from solvers.batch.outputs import DEPTHS, Format, clipping_notes, output_paths, write_outputs
from solvers.batch.report import Report
from solvers.restoration import METHODS, best_method

Record = dict[str, Any]


@dataclass(frozen=True)
class Options:
    """How to restore a batch.

    Attributes:
        method: auto, sequential, direct, full, unrolled, full-paper, wiener, adaptive, joint, or a weights file.
        format: png is balanced sRGB to look at; tiff, npy and dng are linear; bayer-dng is an RGGB mosaic.
        depth: bits per sample: 8 or 16 for png, 16 or 32 (float) for tiff.
        exposure: a fixed gain. By default each png is brightened by itself, and other formats are not.
        fix_defects: find and replace hot and dead pixels.
        device: auto, cpu, cuda, cuda:N or mps.
        batch: frames solved at once; by default as many as suit the device.
        patch: side of the patches that large frames are cut into; smaller takes less memory.
        compile: fuse the solver's steps with torch.compile. It takes minutes to start.
        overwrite: replace earlier results that were made otherwise.
    """

    method: str = "auto"
    format: Format = "png"
    depth: int | None = None
    exposure: float | None = None
    fix_defects: bool = False
    device: str = "auto"
    batch: int | None = None
    patch: int | None = None
    compile: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.method not in METHODS and not Path(self.method).is_file():
            raise InputError(f"--method {self.method}: no such method or weights file; {suggest(self.method, METHODS)}")
        if self.format not in DEPTHS or self.depth not in (None, *DEPTHS[self.format]):
            raise InputError(f"cannot write {self.format} at depth {self.depth}; the choices are {DEPTHS}")
        for name in ("exposure", "batch", "patch"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < float("inf"):
                raise InputError(f"--{name} {getattr(self, name)}: must be above zero")


@dataclass
class _Job:
    record: Record
    base: Path
    file: RawFile | None = None
    ready: Ready | None = None
    paths: dict[str, Path] = field(default_factory=dict)
    orientation: int = 1


def _failure(job: _Job, error: Exception) -> Record:
    text = " ".join(str(error).split()) if isinstance(error, InputError) else repr(error)[:300]
    source = job.record["input"]
    return {"status": "failed", "error": text if text.startswith(source) else f"{source}: {text}"}


class Batch:
    """The frames of `inputs` that fall to this process. Iterate over it to restore them into `folder`.

    Each frame yields its record in the report, whose "status" is "done", "skipped" (an earlier run did it)
    or "failed" (see its "error"). One bad file does not stop the rest.

    Args:
        inputs: files, folders and glob patterns.
        folder: where results and `report.jsonl` go.
        camera: needed unless the files are camera raws.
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
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: is a file; pass a folder for the results")
        self._engine = Engine(
            options.method, find_device(options.device), options.batch, options.patch, options.compile
        )
        self._report = Report(self.folder, rank)
        files, self.ignored = find_files(inputs, RAW_SUFFIXES)
        # Results written beside their inputs are not inputs when the run is repeated.
        ours = {(self.folder / name).resolve() for name in self._report.writers}
        files = [path for path in files if path.resolve() not in ours] or files
        self._taken = {str(path.resolve()).casefold(): "an input" for path in files}
        settings = {key: asdict(options)[key] for key in ("format", "depth", "exposure", "fix_defects")}
        self._settings: Record = {"options": settings, "layout": layout}
        identity = json.dumps([self._settings, method_identity(options.method), camera and camera.file.plain()])
        jobs = [
            job
            for path, name in zip(files, result_names(files), strict=True)
            for job in self._plan(path, name, camera, identity)
        ]
        names: set[str] = set()
        for job in jobs:  # a numbered frame can have the name of another file
            while job.base.name.casefold() in names:
                job.base = job.base.with_name(f"{job.base.name}_")
            names.add(job.base.name.casefold())
        self._jobs = jobs[rank::world]

    def __len__(self) -> int:
        return len(self._jobs)

    def _plan(self, path: Path, name: str, camera: Camera | None, identity: str) -> list[_Job]:
        try:
            file = RawFile(path, camera, **self._settings["layout"])
            with path.open("rb") as stream:
                head = hashlib.sha256(stream.read(1 << 16)).hexdigest()
        except (InputError, OSError) as error:
            return [_Job({"job": "", "input": str(path), "status": "failed", "error": str(error)}, self.folder / name)]
        # Dumps share one size, and boards without a clock give them one time too.
        source = f"{identity} {name} {path.stat().st_size} {path.stat().st_mtime_ns} {head}"
        return [
            _Job(
                {
                    "job": hashlib.sha256(f"{source} {i}".encode(errors="replace")).hexdigest()[:24],
                    "input": str(path),
                    "frame": i,
                },
                self.folder / (f"{name}_{i:04d}" if len(file) > 1 else name),
                file,
            )
            for i in range(len(file))
        ]

    def __iter__(self) -> Iterator[Record]:
        writing: deque[Future[Record]] = deque()
        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            for group in self._groups(reader):
                images = self._solve(group)
                while writing:  # at most one group waits to be written, which bounds memory
                    yield writing.popleft().result()
                writing.extend(writer.submit(self._write, job, image) for job, image in zip(group, images, strict=True))
                del images
            while writing:
                yield writing.popleft().result()

    def _groups(self, reader: ThreadPoolExecutor) -> Iterator[list[_Job]]:
        """Runs of frames that can be solved together, read ahead of the solve."""
        waiting, reading = deque(self._jobs), deque[Future[_Job]]()
        group: list[_Job] = []
        room = 1
        while waiting or reading:
            while waiting and len(reading) <= room:
                reading.append(reader.submit(self._read, waiting.popleft()))
            job = reading.popleft().result()
            if group and (job.ready is None or group[0].ready is None or job.ready.key != group[0].ready.key):
                yield group
                group = []
            group.append(job)
            room = 1 if job.ready is None else self._engine.capacity(job.ready)
            if len(group) >= room:
                yield group
                group = []
        if group:
            yield group

    def _read(self, planned: _Job) -> _Job:
        job = _Job(dict(planned.record), planned.base)
        if planned.file is None:
            return job
        if earlier := self._report.finished(job.record["job"]):
            job.record = earlier | {"status": "skipped"}
            return job
        try:
            frame = planned.file[job.record["frame"]]
            job.paths, job.orientation = output_paths(job.base, frame.camera, self.options.format), frame.orientation
            for path in job.paths.values():
                self._claim(path, job.record)
            job.ready = ready = Ready.of(frame, self.options.fix_defects)
        except Exception as error:  # whatever one frame does, the rest must go on
            job.record |= _failure(job, error)
            return job
        tables = ready.camera.file.plain()
        method = best_method(ready.camera) if self.options.method == "auto" else self.options.method
        job.record |= self._settings | {key: tables.get(key) for key in ("cfa", "levels", "noise", "color")}
        job.record |= {"method": method, "gain": ready.gain, "device": str(self._engine.device), "notes": frame.notes}
        return job

    def _claim(self, path: Path, record: Record) -> None:
        owner = f"the result of {record['input']}"
        if (other := self._taken.setdefault(str(path.resolve()).casefold(), owner)) != owner:
            raise InputError(
                f"{record['input']}: its result {path} would replace {other}; choose another output folder"
            )
        if path.exists() and not (self.options.overwrite or self._report.owns(record["job"], path.name)):
            raise InputError(f"{path}: already exists; pass --overwrite, or choose another output folder")

    def _solve(self, group: list[_Job]) -> list[Tensor | None]:
        frames, start = [job.ready for job in group if job.ready is not None], time.perf_counter()
        try:
            images: list[Tensor | None] = list(self._engine.solve(frames).split(1)) if frames else [None] * len(group)
        except (InputError, RuntimeError, MemoryError) as error:
            for job in group:
                job.record |= _failure(job, error)
            return [None] * len(group)
        for job in group if frames else ():
            job.record["seconds"] = round((time.perf_counter() - start) / len(group), 4)
        return images

    def _write(self, job: _Job, image: Tensor | None) -> Record:
        record, options = job.record, self.options
        if image is not None and job.ready is not None:
            record["outputs"] = [path.name for path in job.paths.values()]
            # Noted first, so that files left by a kill are known to be this job's.
            self._report.add({key: record[key] for key in ("job", "outputs")} | {"status": "writing"})
            try:
                depth = options.depth or DEPTHS[options.format][0]
                record["notes"] = [*record["notes"], *clipping_notes(image, options.format, depth, options.exposure)]
                write_outputs(
                    job.paths, image, job.ready.camera, options.format, depth, options.exposure, job.orientation
                )
                record |= {"status": "done", "bytes": [path.stat().st_size for path in job.paths.values()]}
            except InputError as error:
                record |= {"status": "failed", "error": str(error)}
        if record["status"] != "skipped":
            self._report.add(record)
        return record
