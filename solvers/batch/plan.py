"""From the files named to the frames to restore: their order, their sequences, their names and whose they are."""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import groupby
from pathlib import Path

from camsim.analysis.frames import RawFile, StreamFile, coded_frame
from camsim.errors import InputError
from camsim.io.discover import result_names
from camsim.io.raw import Coded
from solvers.batch.options import Options
from solvers.batch.sequence import Sequence


@dataclass
class Job:
    """One frame, or a file that could not be opened.

    Attributes:
        key: the same in a later run with the same file, name and settings. A video's frames share one.
        name: of its results, without a suffix.
        source: its file, or why that failed.
        index: within the file.
        position: within `sequence`.
        others: the rest of the burst that it begins.
        own_key: in a video, the key that it would have alone.
    """

    key: str
    path: Path
    name: str
    source: RawFile | InputError
    index: int = 0
    sequence: Sequence | None = None
    position: int = 0
    others: tuple["Job", ...] = ()
    own_key: str = ""

    def load(self) -> Coded:
        if isinstance(self.source, InputError):
            raise self.source
        return coded_frame(self.source, self.index)


def plan(files: list[Path], open_file: Callable[[Path], RawFile], identity: str, options: Options) -> list[list[Job]]:
    """Runs of frames that may be sequences: those of one file, or files whose names differ only in numbers."""
    video = options.format == "mp4"
    named = zip(files, result_names(files), strict=True)
    families: dict[object, list[list[Job]]] = {}
    for path, name in named:
        jobs = _frames(path, name, open_file, identity)
        numbered = len(jobs) == 1 and re.search(r"\d", path.stem)
        family = (path.parent, _pattern(path.stem), path.suffix.lower()) if numbered else path
        families.setdefault(family, []).append(jobs)
    runs = [[job for jobs in _in_order(family) for job in jobs] for family in families.values()]
    if options.burst:  # files whose names do not number them are one burst after another, as they were given
        runs = [[job for run in runs for job in run]] if all(len(run) == 1 for run in runs) else runs
        runs = [[_burst(run[at : at + options.burst]) for at in range(0, len(run), options.burst)] for run in runs]
    taken: set[str] = set()
    for run in runs:
        sequence = Sequence(lambda position, run=run: run[position].load(), [job.key for job in run], options)  # type: ignore[misc]
        for position, job in enumerate(run):
            job.sequence, job.position = sequence, position
        for jobs in [run] if video else [[job] for job in run]:
            name = _video_name(run) if video else jobs[0].name
            while {name.casefold(), f"{name}_ir".casefold()} & taken:  # a numbered frame can have another file's name
                name += "_"
            taken |= {name.casefold(), f"{name}_ir".casefold()}
            for job in jobs:
                job.name, job.own_key = name, job.key
            key = video_key(jobs) if video else jobs[0].key
            for job in jobs:
                job.key = key
    return runs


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


def video_key(frames: list[Job]) -> str:
    """The key of the video that these frames make."""
    return _digest(" ".join(job.own_key for job in frames))


def share(runs: list[list[Job]], rank: int, world: int, video: bool) -> list[Job]:
    """This process's jobs. They are consecutive, so it reads few frames of the others' to follow a sequence."""
    if video:
        return [job for run in runs[rank::world] for job in run]
    jobs = [job for run in runs for job in run]
    return jobs[rank * len(jobs) // world : (rank + 1) * len(jobs) // world]


def _burst(jobs: list[Job]) -> Job:
    return replace(jobs[0], key=_digest(" ".join(job.key for job in jobs)), others=tuple(jobs[1:]))


def _frames(path: Path, name: str, open_file: Callable[[Path], RawFile], identity: str) -> list[Job]:
    try:
        file, status = open_file(path), path.stat()
        with path.open("rb") as stream:
            head = hashlib.sha256(stream.read(1 << 16)).hexdigest()
    except InputError as error:
        return [Job("", path, name, error)]
    except OSError as error:
        return [Job("", path, name, InputError(f"{path}: {error.strerror}; check the path and its permissions"))]
    source = f"{identity} {name} {status.st_size} {status.st_mtime_ns} {head}"
    return [
        Job(_digest(f"{source} {index}"), path, f"{name}_{index:04d}" if len(file) > 1 else name, file, index)
        for index in range(len(file))
    ]


def _pattern(stem: str) -> str:
    """The name without the numbers that count frames. In cam1_000, the first is part of the name."""
    stem = re.sub(r"(?<=\d[-_])[0-9a-f]{4,}$", "#", stem, flags=re.IGNORECASE)  # a hexadecimal stamp after a count
    return re.sub(r"([^\W\d_]\d{1,2}(?=\D+\d))|\d+", lambda found: found[1] or "#", stem)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]


def _in_order(family: list[list[Job]]) -> list[list[Job]]:
    """By the numbers in their names. 1.5 comes after 1.25 if those are times, and before it if they are counts."""
    after_points = [digits for jobs in family for digits in re.findall(r"(?<=\d\.)\d+", jobs[0].path.stem)]
    # Counts stay small, and reach 10 before 11. Nine digits are a count of nanoseconds.
    fractions = (
        max(map(int, after_points), default=0) > 2 * len(family) or any(re.match(r"0\d", d) for d in after_points)
    ) and not any(re.fullmatch(r"\d+0|\d{9}", digits) for digits in after_points)
    number = r"\d+(?:\.\d+)?" if fractions else r"\d+"
    return sorted(family, key=lambda jobs: [Decimal(found) for found in re.findall(number, jobs[0].path.stem)])


def _video_name(run: list[Job]) -> str:
    """What the frames' names share, up to the number that differs."""
    words = [re.findall(r"\d+|\D+", job.name) for job in (run[0], run[-1])]
    pairs = next(groupby(zip(*words, strict=False), lambda pair: pair[0] == pair[1]))
    shared = "".join(word for word, _ in pairs[1]) if pairs[0] else ""
    return shared.rstrip("_-. ") or run[0].path.resolve().parent.name or "video"
