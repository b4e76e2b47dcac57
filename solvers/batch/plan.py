"""From the files named to the frames to restore: their order, their sequences, their names and whose they are."""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from camsim.analysis.frames import RawFile, StreamFile, coded_frame
from camsim.errors import InputError
from camsim.io.discover import result_names
from camsim.io.raw import Coded
from solvers.batch.options import Options, is_temporal
from solvers.batch.order import pattern_of, sequences
from solvers.batch.sequence import Sequence


@dataclass
class Job:
    """One frame, or a file that could not be opened.

    Attributes:
        key: the same in a later run with the same name and settings. A video's frames share one.
        name: of its results, without a suffix.
        source: its file, or why that failed.
        index: within the file.
        position: within `sequence`.
        others: the rest of the burst that it begins.
        former_keys: what earlier releases would have called it.
        notes: on its place in its sequence.
    """

    key: str
    path: Path
    name: str
    source: RawFile | InputError
    index: int = 0
    sequence: Sequence | None = None
    position: int = 0
    others: tuple["Job", ...] = ()
    former_keys: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def load(self) -> Coded:
        if isinstance(self.source, InputError):
            raise self.source
        return coded_frame(self.source, self.index)


def plan(
    files: list[Path], open_file: Callable[[Path], RawFile], identities: list[str], options: Options
) -> list[list[Job]]:
    """Runs of frames that may be sequences: those of one file, or files whose names differ only in numbers.

    `identities` are those of `run_identities`.
    """
    video, named = options.format == "mp4", zip(files, result_names(files), strict=True)
    found = list(_in_sequences([_frames(path, name, open_file, identities) for path, name in named], options))
    runs, labels = [run for run, _ in found], [label for _, label in found]
    if options.burst:  # files whose names do not number them are one burst after another, as they were given
        runs = [[job for run in runs for job in run]] if all(len(run) == 1 for run in runs) else runs
        runs = [[_burst(run[at : at + options.burst]) for at in range(0, len(run), options.burst)] for run in runs]
    taken: set[str] = set()
    for run, label in zip(runs, labels, strict=False):
        sequence = Sequence(lambda position, run=run: run[position].load(), [job.key for job in run], options)  # type: ignore[misc]
        for position, job in enumerate(run):
            job.sequence, job.position = sequence, position
        for jobs in [run] if video else [[job] for job in run]:
            name = _video_name(run, label) if video else jobs[0].name
            while {name.casefold(), f"{name}_ir".casefold()} & taken:  # a numbered frame can have another file's name
                name += "_"
            taken |= {name.casefold(), f"{name}_ir".casefold()}
            key = _digest(" ".join(job.key for job in jobs)) if video else jobs[0].key
            for job in jobs:
                job.name, job.key = name, key
    return runs


def _in_sequences(files: list[list[Job]], options: Options) -> Iterator[tuple[list[Job], tuple[str, ...]]]:
    """Each run of frames, and the words in its names that tell it from others."""
    if options.order != "auto":
        keys = {"given": lambda path: 0, "name": lambda path: path.name, "time": _modified}
        yield [job for jobs in sorted(files, key=lambda jobs: keys[options.order](jobs[0].path)) for job in jobs], ()
        return
    families: dict[object, list[list[Job]]] = {}
    for jobs in files:
        path = jobs[0].path
        pattern = pattern_of(path.stem) if len(jobs) == 1 else None
        families.setdefault((path.parent, pattern, path.suffix.lower()) if pattern else path, []).append(jobs)
    for family in families.values():
        for run in sequences([jobs[0].path.stem for jobs in family]):
            jobs = [job for place in run.places for job in family[place]]
            # The order of stills hardly matters.
            jobs[0].notes = (
                (run.note,) if run.note and (options.burst or is_temporal(options) or options.format == "mp4") else ()
            )
            yield jobs, run.labels


def _modified(path: Path) -> int:
    return path.stat().st_mtime_ns if path.exists() else 0


def stream_jobs(file: StreamFile, options: Options) -> Iterator[Job]:
    """One sequence, whose jobs come as its frames do. It cannot be read again, so no later run shares its keys."""

    def gone(position: int) -> Coded:
        raise InputError(f"{file.path}: frame {position} has gone by")

    sequence, run, index = Sequence(gone, None, options), uuid.uuid4().hex, -1
    stem = file.path.stem if file.path.exists() else "stream"

    def job(index: int, source: RawFile | InputError) -> Job:
        key, name = (run, stem) if options.format == "mp4" else (f"{run}-{index}", f"{stem}_{index:06d}")
        return Job(key, file.path, name, source, index, sequence, index)

    try:
        for index in file.stream.arrivals():
            yield job(index, file)
    except InputError as error:
        yield job(index + 1, error)


def share(runs: list[list[Job]], rank: int, world: int, video: bool) -> list[Job]:
    """This process's jobs. They are consecutive, so it reads few frames of the others' to follow a sequence."""
    if video:
        return [job for run in runs[rank::world] for job in run]
    jobs = [job for run in runs for job in run]
    return jobs[rank * len(jobs) // world : (rank + 1) * len(jobs) // world]


def _burst(jobs: list[Job]) -> Job:
    return replace(jobs[0], key=_digest(" ".join(job.key for job in jobs)), others=tuple(jobs[1:]))


def _frames(path: Path, name: str, open_file: Callable[[Path], RawFile], identities: list[str]) -> list[Job]:
    try:
        file, status = open_file(path), path.stat()
        with path.open("rb") as stream:
            head = hashlib.sha256(stream.read(1 << 16)).hexdigest()
    except InputError as error:
        return [Job("", path, name, error)]
    except OSError as error:
        return [Job("", path, name, InputError(f"{path}: {error.strerror}; check the path and its permissions"))]
    stamp = f"{name} {status.st_size} {status.st_mtime_ns} {head}"
    return [
        Job(
            _digest(f"{identities[0]} {name} {index}"),
            path,
            f"{name}_{index:04d}" if len(file) > 1 else name,
            file,
            index,
            former_keys=tuple(_digest(f"{identity} {stamp} {index}") for identity in identities[1:]),
        )
        for index in range(len(file))
    ]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]


def _video_name(run: list[Job], labels: tuple[str, ...]) -> str:
    """What the frames' names share, up to the number that differs."""
    words = [re.findall(r"\d+|\D+", job.name) for job in (run[0], run[-1])]
    pairs = next(groupby(zip(*words, strict=False), lambda pair: pair[0] == pair[1]))
    shared = "".join(word for word, _ in pairs[1]) if pairs[0] else ""
    return (
        "_".join([shared.rstrip("_-. "), *(word for word in labels if word not in shared)]).lstrip("_")
        or run[0].path.resolve().parent.name
        or "video"
    )
