"""Find the sequences among file names, and put each in the order that a person would."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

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
