"""Turn files into jobs: find their sequences and order, name the results, and share the jobs among processes."""

import hashlib
import itertools
import os
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import groupby
from pathlib import Path

import numpy as np

from camsim.atomic import PARTIAL
from camsim.errors import InputError
from camsim.io.discover import result_names
from camsim.io.raw import CodedFrame
from camsim.io.raw.file import RawFile, StreamFile, coded_frame
from solvers.batch.options import Options, is_temporal
from solvers.batch.sequence import FrameSequence

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = re.compile(rf"(?<![a-z])({_MONTHS})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])", re.IGNORECASE)
_DATE = re.compile(r"(?<!\d)(\d\d?)([-_. ])(\d\d?)\2((?:19|20)\d\d)(?!\d)")
_HALF_DAY = re.compile(r"(?<!\d)(\d\d?)((?:[-_.:]\d\d){1,2}(?:\.\d+)?)[-_ \u202f]?([ap])m(?![a-z])", re.IGNORECASE)
_CLOCK = re.compile(r"\d\d[-_.:h]\d\d[-_.:m]\d\d|\d{6}")
_STAMP = re.compile(r"(?<=\d[-_])(?=\d*[a-f])[0-9a-f]{4,}$", re.IGNORECASE)
# A number that follows one of these words identifies a device, not a frame.
_DEVICE = re.compile(
    r"(?<![a-z])(cam|camera|sensor|ch|chan|channel|dev|device|port|sn|serial|id)[-_ ]?$", re.IGNORECASE
)
_ADVICE = "--order settles it"


@dataclass(frozen=True)
class Run:
    """One sequence of files.

    Attributes:
        places: indices into the given stems, in the order of the sequence.
        labels: the parts of its names that distinguish it from similar sequences, such as "cam2".
        note: a warning, if the order had to be guessed.
    """

    places: list[int]
    labels: tuple[str, ...] = ()
    note: str | None = None


def pattern_of(stem: str) -> str | None:
    """A key shared by names that differ only in numbers, dates and hexadecimal stamps; None if there is no number."""
    plain = _HALF_DAY.sub("0", _MONTH.sub("0", re.sub(r"(?<=\d[-_])[0-9a-f]{4,}$", "0", stem, flags=re.IGNORECASE)))
    return re.sub(r"\d+", "#", plain) if re.search(r"\d", stem) else None


def sequences(stems: list[str]) -> Iterator[Run]:
    """Split file stems that share one `pattern_of` into sequences, each in order."""
    names, note = _sortable(stems)
    after_points = [digits for name in names for digits in re.findall(r"(?<=\d\.)\d+(?![.\d])", name)]
    # 1.5 comes after 1.25 if those are decimal times, but before it if 5 and 25 are counters. Large values or leading
    # zeros suggest decimals. A trailing zero suggests a counter, and nine digits are a count of nanoseconds.
    fractions = (
        max(map(int, after_points), default=0) > 2 * len(names) or any(re.match(r"0\d", d) for d in after_points)
    ) and not any(re.fullmatch(r"\d+0|\d{9}", digits) for digits in after_points)
    parts = [re.split(r"(\d+(?:\.\d+(?![.\d]))?)" if fractions else r"(\d+)", name) for name in names]
    yield from _split(Run(list(range(len(stems))), note=note), parts, stems)


def _sortable(stems: list[str]) -> tuple[list[str], str | None]:
    """The names with year-month-day dates, 24-hour times and no hexadecimal stamps; and a note if dates are unclear."""

    def month(found: re.Match[str]) -> str:
        return str(_MONTHS.index(found[1].lower()) // 4 + 1)

    def hours(found: re.Match[str]) -> str:
        return f"{int(found[1]) % 12 + 12 * (found[3].lower() == 'p'):02}{found[2].replace('.', ':', 2)}"

    stamped = any(_STAMP.search(stem) for stem in stems)
    names = [re.sub(r"[0-9a-fA-F]+$", "", stem) if stamped else stem for stem in stems]
    names = [_HALF_DAY.sub(hours, _MONTH.sub(month, name)) for name in names]
    dates = [(int(found[1]), int(found[3])) for name in names if (found := _DATE.search(name))]
    spelt = next((found for stem in stems if (found := _MONTH.search(stem))), None)
    month_first = any(second > 12 for _, second in dates)
    month_first |= spelt is not None and bool(re.match(r"\W?_?\d\d?\D", spelt.string[spelt.end() :]))
    doubtful = (
        not spelt and max(map(max, dates), default=13) <= 12 and sorted(dates) != sorted(dates, key=lambda d: d[::-1])
    )
    note = f"its date is read as day, month, year; {_ADVICE}" if doubtful else None
    return [_DATE.sub(r"\4-\1-\3" if month_first else r"\4-\3-\1", name) for name in names], note


def _split(run: Run, parts: list[list[str]], stems: list[str]) -> Iterator[Run]:
    """Split `run` by device, frame size and take, and sort each part. In `parts`, text and numbers alternate."""
    first = parts[run.places[0]]
    columns = {at: [Decimal(parts[place][at]) for place in run.places] for at in range(1, len(first), 2)}
    varying = [at for at, values in columns.items() if len(set(values)) > 1]
    sizes = [at for at in varying if "x" in (first[at + 1].lower(), first[at - 1].lower() * (at > 1))]
    devices = [at for at in varying if _DEVICE.search(first[at - 1]) and len(columns) > 1]
    # A short number at the end of a word is a take number if it repeats while a later one varies: take1_000, take2_000.
    takes = [
        at
        for at in varying[:-1]
        if re.search(r"[^\W\d_]{2}$" if at > 1 else r"[^\W\d_]$", first[at - 1])
        and len(first[at]) <= 2
        and len(set(columns[at])) < len(run.places)
    ]
    if apart := [*devices, *sizes, *takes]:
        at = apart[0]
        word = re.sub(r"^.*?([^\W\d_]*[-_ ]?)$", r"\1", first[at - 1]).lstrip("-_ ")
        for value in sorted(set(columns[at])):
            places = [place for place, own in zip(run.places, columns[at], strict=True) if own == value]
            yield from _split(
                replace(run, places=places, labels=(*run.labels, word + parts[places[0]][at])), parts, stems
            )
        return
    # Of several numbers, one that rises in equal steps is the frame number. The others are exposures, gains and so on.
    timed = bool(_CLOCK.search("".join(first)))
    counts = [at for at in varying if len(set(np.diff(sorted(columns[at])))) == 1 and not timed]
    counts.sort(key=lambda at: max(columns[at]) - min(columns[at]))
    by_name, order = (
        sorted(run.places, key=lambda place: [Decimal(parts[place][at]) for at in keys])
        for keys in (varying, counts + varying)
    )
    doubtful = len(varying) > 1 and not timed and (order != by_name or not counts)
    shown = ", ".join(stems[place] for place in order[:3])
    note = f"several numbers in the names vary, and the frames are taken as one sequence: {shown} and so on; {_ADVICE}"
    yield replace(run, places=order, note=note if doubtful else run.note)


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

    `identities` are those of `run_identities`.
    """
    video, named = options.format == "mp4", zip(files, result_names(files), strict=True)
    found = list(_in_sequences([_frames(path, name, open_file, identities) for path, name in named], options))
    runs, labels = [run for run, _ in found], [label for _, label in found]
    if options.burst:  # if the names form no sequence, cut the files into bursts in the order given
        runs = [[job for run in runs for job in run]] if all(len(run) == 1 for run in runs) else runs
        runs = [[_burst(run[at : at + options.burst]) for at in range(0, len(run), options.burst)] for run in runs]
    taken: set[str] = set()
    for run, label in zip(runs, labels, strict=False):
        sequence = FrameSequence(lambda position, run=run: run[position].load(), [job.key for job in run], options)  # type: ignore[misc]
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
            jobs[0].notes = (
                (run.note,) if run.note and (options.burst or is_temporal(options) or options.format == "mp4") else ()
            )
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
    """The common start of the frames' names, up to the number that differs, followed by the labels."""
    words = [re.findall(r"\d+|\D+", job.name) for job in (run[0], run[-1])]
    pairs = next(groupby(zip(*words, strict=False), lambda pair: pair[0] == pair[1]))
    shared = "".join(word for word, _ in pairs[1]) if pairs[0] else ""
    return (
        "_".join([shared.rstrip("_-. "), *(word for word in labels if word not in shared)]).lstrip("_")
        or run[0].path.resolve().parent.name
        or "video"
    )
