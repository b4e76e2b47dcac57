"""Track which results exist and from which frames and settings: the report, run identities and the folder's lock."""

import hashlib
import json
import os
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from camsim.errors import InputError
from camsim.host import process_share
from camsim.io.raw.file import RawFile
from camsim.model.camera import Camera
from camsim.text import known_format
from solvers.batch.options import Options, chosen_look, is_temporal
from solvers.methods.adapters import imported, module_of
from solvers.methods.catalogue import is_import_path

Record = dict[str, Any]


class Report:
    """Reads all earlier reports in `folder`, and appends records to this process's own.

    Attributes:
        writers: by file name, the latest record that names it.
    """

    def __init__(self, folder: Path, rank: int) -> None:
        self.folder, self._lock = folder, threading.Lock()
        self.path = folder / ("report.jsonl" if rank == 0 else f"report-{rank}.jsonl")
        try:
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder}: is a file; pass a folder for the results")
            records = sorted((r for path in folder.glob("report*.jsonl") for r in _read(path)), key=lambda r: r["time"])
        except OSError as error:
            raise InputError(f"{folder}: cannot be used ({error.strerror}); choose another output folder") from None
        self.writers: dict[str, Record] = {}
        self._done: dict[str, list[Record]] = {}
        for record, name in ((each, name) for each in records for name in each.get("outputs", ())):
            if record["status"] == "done":
                same_video = "part" in record and self.writers.get(name, {}).get("status") == "done"
                self._done[name] = self._done[name] if same_video else []
                self._done[name].append(record)
            self.writers[name] = record

    def made(self, name: str) -> list[Record]:
        """The records of the frames in this output file; none if the file is missing or its size has changed."""
        records, path = self._done.get(name, []), self.folder / name
        if records and os.path.isfile(path):
            return records if records[0]["bytes"][records[0]["outputs"].index(name)] == path.stat().st_size else []
        return []

    def begun(self, name: str) -> list[Record]:
        """The last record that names this file, if its run was stopped while writing it."""
        return [self.writers[name]] if self.writers.get(name, {}).get("status") == "writing" else []

    def add(self, record: Record) -> None:
        line = json.dumps({"format": 1, "time": time.time(), **record}).encode() + b"\n"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._lock, self.path.open("a+b") as file:
                if file.seek(0, 2):  # a kill can leave half a line
                    file.seek(-1, 2)
                    line = line if file.read(1) == b"\n" else b"\n" + line
                file.write(line)
        except OSError as error:
            raise InputError(f"{self.path}: cannot write ({error.strerror}); choose another output folder") from None


def _read(path: Path) -> list[Record]:
    records = []
    for line in path.read_bytes().splitlines():
        try:
            record = json.loads(line)
        except ValueError:
            continue
        if isinstance(record, dict) and {"format", "time", "job", "status"} <= record.keys():
            try:
                known_format(record["format"])
            except ValueError as error:
                raise InputError(f"{path}: {error}") from None
            records.append(record)
    return records


def _recorded_options(options: Options) -> Record:
    """The options that change the result."""
    settings = {key: asdict(options)[key] for key in ("format", "depth", "exposure", "fix_defects")}
    # These count only where they change the result, so that reports of earlier releases still match.
    settings |= {"fps": options.fps} if options.fps else {}
    settings |= {"look": chosen_look(options)} if chosen_look(options) != "plain" else {}
    settings |= {"denoise": options.denoise} if options.denoise != 1 else {}
    settings |= {"burst": options.burst, "scale": options.scale} if options.burst or options.scale > 1 else {}
    settings |= {} if options.fade else {"fade": False}
    settings |= {} if options.order == "auto" else {"order": options.order}
    usual = is_temporal(replace(options, temporal=None))
    settings |= {} if is_temporal(options) == usual else {"temporal": not usual}
    return settings


def identify_run(
    options: Options, camera: Camera | None, layout: Record, files: list[Path]
) -> tuple[Record, list[str]]:
    """The settings that go into each of a run's records, and strings that identify the run.

    The strings are in this release's form, the second's, and the first's, which had no looks.
    """
    settings = {"options": _recorded_options(options), "layout": layout}
    tables, method = camera and camera.file.plain(), options.method
    source = getattr(module_of(method), "__file__", None) if is_import_path(method) else method
    # A weights file or a user's module can change and keep its name.
    is_file = source is not None and os.path.isfile(source)
    now = hashlib.sha256(Path(source or "").read_bytes()).hexdigest() if is_file else ""
    now += _loaded_weights(method, camera, layout, files) if is_import_path(method) else ""
    before = [method, os.stat(source or "").st_mtime_ns] if is_file else method
    without_look = {key: value for key, value in settings["options"].items() if key != "look" or options.look}
    forms = [(settings, [method, now]), (settings, before), (settings | {"options": without_look}, before)]
    identities = [json.dumps([*form, tables]) for form in forms]
    return settings | {"run": hashlib.sha256(identities[0].encode()).hexdigest()[:24], "method": method}, identities


def _loaded_weights(method: str, camera: Camera | None, layout: Record, files: list[Path]) -> str:
    """A hash of the tensors of the solver that a user's function makes, which may read them from any file."""
    digest = hashlib.sha256()
    # Without a camera, the first file that can be read gives one. Errors are left for the frames to report.
    for path in files if camera is None else files[:1]:
        with suppress(InputError):
            for tensor in imported(method, camera or RawFile(path, **layout)[0].camera).state_dict().values():
                if isinstance(tensor, torch.Tensor):
                    digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
            break
    return digest.hexdigest()


@dataclass(frozen=True)
class Source:
    """Identifies the frames from which a picture is made.

    Attributes:
        digests: of its frame, and then of the rest of its burst.
        former_keys: the keys that earlier releases gave its job.
    """

    digests: tuple[str, ...]
    former_keys: tuple[str, ...] = ()


class Ledger:
    """Guards one output folder for a run that reads `inputs`. `settings` are those that every record has."""

    def __init__(self, report: Report, inputs: list[Path], overwrite: bool, settings: Record) -> None:
        self._report, self._overwrite = report, overwrite
        self._settings = json.loads(json.dumps(settings))  # as a report gives them back, with lists for tuples
        self._taken = {_identity(path): "an input" for path in inputs}
        self._replaceable: set[Path] = set()

    def finished(self, paths: list[Path], sources: Sequence[Source]) -> list[Record]:
        """An earlier run's records, if it made exactly these files from exactly these frames."""
        made = [] if self._overwrite else [self._report.made(path.name) for path in paths]
        if not made or any(each != made[0] for each in made) or len(made[0]) != len(sources):
            return []
        pairs = zip(made[0], sources, strict=True)
        same = all(self._is_in(r, s) and len(r.get("merged", [0])) == len(s.digests) for r, s in pairs)
        return made[0] if same else []

    def check_replaceable(self, paths: list[Path], sources: Sequence[Source]) -> None:
        """Raise if a path exists, unless overwriting is on or it was made from these frames with these settings."""
        for path in paths:
            if not self._overwrite and path not in self._replaceable and os.path.exists(path):
                earlier = self._report.made(path.name) or self._report.begun(path.name)
                if not earlier or not self._holds_all(earlier, sources):
                    cause = ", from other frames or settings" if earlier else ""
                    raise InputError(
                        f"{path}: already exists{cause}; pass --overwrite, or choose another output folder"
                    )
        self._replaceable.update(path for path in paths if path.suffix == ".mp4")

    def _holds_all(self, earlier: list[Record], sources: Sequence[Source]) -> bool:
        """Whether each record's frames are among these, in the same order."""
        rest = iter(sources)
        return all(any(self._is_in(record, source) for source in rest) for record in earlier)

    def _is_in(self, earlier: Record, source: Source) -> bool:
        """Whether `source` has all of the record's frames, and this run has the record's settings."""
        if "run" in earlier:
            needed = {earlier["digest"], *earlier.get("merged_digests", ())}
            return earlier["run"] == self._settings["run"] and needed <= set(source.digests)
        # Earlier releases identified a frame by its file's time and size. The second also kept a digest.
        alike = all(earlier.get(key) == self._settings[key] for key in ("options", "layout"))
        alike &= self._settings["method"] in ("auto", earlier.get("method"))
        return earlier["job"] in source.former_keys or (alike and earlier.get("digest") == source.digests[0])

    def claim(self, paths: list[Path], source: object, owner: str) -> None:
        """Refuse paths that would replace an input, or another result of this run."""
        for path in paths:
            if (other := self._taken.setdefault(_identity(path), owner)) != owner:
                raise InputError(f"{source}: its result {path} would replace {other}; choose another output folder")

    def begin(self, record: Record) -> None:
        """Record the outputs before writing them, so that files left by a killed run can be traced to this job."""
        self._report.add({key: record[key] for key in ("job", "run", "digest", "outputs")} | {"status": "writing"})

    def complete(self, records: list[Record], paths: list[Path]) -> None:
        """Mark the records as done, once their files are whole."""
        records[0]["notes"] += self._remove_stale(paths)
        sizes = [path.stat().st_size for path in paths]
        for record in records:
            record |= {"status": "done", "bytes": sizes}

    def report(self, records: list[Record]) -> list[Record]:
        """Add the records to the report, which already has those that were skipped. Returns them all."""
        for record in records:
            if record["status"] != "skipped":
                self._report.add(record)
        return records

    def _remove_stale(self, paths: list[Path]) -> list[str]:
        """Remove what an earlier run wrote along with the files that have just been replaced. Returns notes."""
        names, main = {path.name for path in paths}, paths[0]
        earlier = self._report.writers.get(main.name, {})
        for name in set(earlier.get("outputs", ())) - names:
            path, records = main.with_name(Path(name).name), self._report.made(name) or self._report.begun(name)
            if _identity(path) not in self._taken and records and records[-1]["job"] == earlier["job"]:
                path.unlink(missing_ok=True)
        stray = main.with_name(f"{main.stem}_ir{main.suffix}")
        if stray.name not in names and _identity(stray) not in self._taken and os.path.exists(stray):
            return [f"{stray} is not from this run, and was left alone since camsim did not write it as it is"]
        return []


def _identity(path: Path) -> str:
    return os.path.realpath(path).casefold()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse a folder into which another run is writing. The system frees a dead run's lock.

    Each process holds a lock on a file that names its run, so the processes of one `torchrun` can share the folder.
    """
    if os.name != "posix":
        yield
        return
    import fcntl

    def held(descriptor: int, wait: bool = False) -> bool:
        """Try to lock, where the file system has locks. Returns True if another process holds the lock."""
        with suppress(OSError):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                return True
        return False

    rank, world = process_share()
    launch = " ".join(os.environ.get(key, "") for key in ("TORCHELASTIC_RUN_ID", "MASTER_ADDR", "MASTER_PORT"))
    run = f".lock-{(uuid.uuid5(uuid.NAMESPACE_OID, launch) if world > 1 else uuid.uuid4()).hex}"
    own = folder / f"{run}-{rank}"
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with ExitStack() as gate:  # so that of two runs that start together, one wins
                gate.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                held(descriptor, wait=True)
                for other in (path for path in folder.glob(".lock-*") if not path.name.startswith(run) or path == own):
                    with suppress(FileNotFoundError), other.open("r+b") as file:
                        if held(file.fileno()):
                            raise InputError(f"{folder}: another run is writing there; wait, or choose another folder")
                        other.unlink()
                held(stack.enter_context(own.open("wb")).fileno())
                stack.callback(own.unlink, missing_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be used ({error.strerror}); choose another output folder") from None
        yield
