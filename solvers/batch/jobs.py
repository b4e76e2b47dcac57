"""Turn files into jobs: group them into sequences, name the results, and share the jobs among processes."""

import hashlib
import itertools
import os
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from camsim.atomic import PARTIAL
from camsim.errors import InputError
from camsim.io.discover import result_names
from camsim.io.raw import CodedFrame
from camsim.io.raw.file import RawFile, StreamFile, coded_frame
from solvers.batch.options import Options, is_temporal
from solvers.batch.order import pattern_of, sequences
from solvers.batch.sequence import FrameSequence


@dataclass
class Job:
    """One frame, or a file that could not be opened.

    Attributes:
        key: the same in a later run with the same name and settings. A video's frames share one.
        name: of its results, without a suffix.
        source: its file, or the error from opening it.
        index: within the file.
        position: within `sequence`.
        others: the remaining frames of its burst.
        former_keys: the keys that earlier releases gave this job.
        notes: warnings about the order of its sequence.
    """

    key: str
    path: Path
    name: str
    source: RawFile | InputError
    index: int = 0
    sequence: FrameSequence | None = None
    position: int = 0
    others: tuple["Job", ...] = ()
    former_keys: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def load(self) -> CodedFrame:
        if isinstance(self.source, InputError):
            raise self.source
        return coded_frame(self.source, self.index)


def plan(
    files: list[Path], open_file: Callable[[Path], RawFile], identities: list[str], options: Options
) -> list[list[Job]]:
    """Runs of frames that may be sequences: those of one file, or files whose names differ only in numbers.

    `identities` are those of `identify_run`.
    """
    by_file = [_frames(*named, open_file, identities) for named in zip(files, result_names(files), strict=True)]
    found = list(_in_sequences(by_file, options))
    runs, labels = [run for run, _ in found], [label for _, label in found]
    if options.burst:  # if the names form no sequence, cut the files into bursts in the order given
        runs = [[job for run in runs for job in run]] if all(len(run) == 1 for run in runs) else runs
        runs = [[_burst(run[at : at + options.burst]) for at in range(0, len(run), options.burst)] for run in runs]
    taken: set[str] = set()
    for run, label in zip(runs, labels, strict=False):
        sequence = FrameSequence(lambda position, run=run: run[position].load(), [job.key for job in run], options)  # type: ignore[misc]
        for position, job in enumerate(run):
            job.sequence, job.position = sequence, position
        if options.format == "mp4":
            name, key = _claim_name(_video_name(run, label), taken), _joint_key(run)
            for job in run:
                job.name, job.key = name, key
        else:
            for job in run:
                job.name = _claim_name(job.name, taken)
    return runs


def _claim_name(name: str, taken: set[str]) -> str:
    """`name`, lengthened until it is free, and added to `taken`. A numbered frame can have another file's name."""
    while (names := {name.casefold(), f"{name}_ir".casefold()}) & taken:
        name += "_"
    taken |= names
    return name


def _in_sequences(files: list[list[Job]], options: Options) -> Iterator[tuple[list[Job], tuple[str, ...]]]:
    """Each run of frames, with the labels that distinguish its names from those of other runs."""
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
            # Warn of a doubtful order only where order matters: in bursts, temporal merging and videos.
            if run.note and (options.burst or is_temporal(options) or options.format == "mp4"):
                jobs[0].notes = (run.note,)
            yield jobs, run.labels


def _modified(path: Path) -> int:
    return path.stat().st_mtime_ns if path.exists() else 0


def stream_jobs(file: StreamFile, options: Options, folder: Path) -> Iterator[Job]:
    """A job for each frame as it arrives. A stream cannot be read again, so keys and names are unique to this run."""

    def gone(position: int) -> CodedFrame:
        raise InputError(f"{file.path}: frame {position} has gone by")

    sequence, run, index = FrameSequence(gone, None, options), uuid.uuid4().hex, -1
    stem = file.path.stem if file.path.exists() else "stream"
    stem = stem if options.overwrite or not folder.is_dir() else _unused(stem, folder)

    def job(index: int, source: RawFile | InputError) -> Job:
        key, name = (run, stem) if options.format == "mp4" else (f"{run}-{index}", f"{stem}_{index:06d}")
        return Job(key, file.path, name, source, index, sequence, index)

    try:
        for index in file.stream.arrivals():
            yield job(index, file)
    except InputError as error:
        yield job(index + 1, error)


def _unused(stem: str, folder: Path) -> str:
    """`stem`, numbered if earlier recordings have it. The partial video of a killed run counts as one."""
    names = [name.removeprefix(PARTIAL) for name in os.listdir(folder)]
    stems = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
    return next(each for each in stems if not any(name.startswith((f"{each}.mp4", f"{each}_")) for name in names))


def share(runs: list[list[Job]], rank: int, world: int, video: bool) -> list[Job]:
    """This process's jobs. They are consecutive, so smoothing a sequence needs few frames of other processes."""
    if video:
        return [job for run in runs[rank::world] for job in run]
    jobs = [job for run in runs for job in run]
    return jobs[rank * len(jobs) // world : (rank + 1) * len(jobs) // world]


def _burst(jobs: list[Job]) -> Job:
    return replace(jobs[0], key=_joint_key(jobs), others=tuple(jobs[1:]))


def _joint_key(jobs: list[Job]) -> str:
    return _digest(" ".join(job.key for job in jobs))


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
    """The common start of the frames' names, up to the number that differs, followed by the labels."""
    words = [re.findall(r"\d+|\D+", job.name) for job in (run[0], run[-1])]
    pairs = next(groupby(zip(*words, strict=False), lambda pair: pair[0] == pair[1]))
    shared = "".join(word for word, _ in pairs[1]) if pairs[0] else ""
    return (
        "_".join([shared.rstrip("_-. "), *(word for word in labels if word not in shared)]).lstrip("_")
        or run[0].path.resolve().parent.name
        or "video"
    )
