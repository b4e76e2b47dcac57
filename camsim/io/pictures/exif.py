"""EXIF metadata: read from a raw file, and copied into its results."""

import re
import struct
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import tifffile

#: Values by EXIF's names for them.
Exif = dict[str, str | int | float]

_TEXT, _SHORT, _LONG, _FRACTION, _BYTES = 2, 3, 4, 5, 7
_MAIN = {"Make": (271, _TEXT), "Model": (272, _TEXT)}
_OWN = {"ExposureTime": (33434, _FRACTION), "FNumber": (33437, _FRACTION), "ISOSpeedRatings": (34855, _SHORT)}
_OWN |= {"DateTimeOriginal": (36867, _TEXT), "FocalLength": (37386, _FRACTION), "LensModel": (42036, _TEXT)}
_EXIF_DIRECTORY, _EXIF_VERSION = 34665, 36864
# Raws that are not TIFFs hold the make and then the model near their start or end, each terminated by zeros.
_MAKERS = re.compile(rb"(Canon|FUJIFILM|OLYMPUS[ -~]*|OM Digital[ -~]*|Panasonic|LEICA[ -~]*|SIGMA)\0+([ -~]{2,40})\0")


def read_exif(path: Path) -> Exif:
    """The EXIF values that can be read. They affect no pixel, so damaged ones are skipped without an error."""
    found: dict[str, object] = {}
    with suppress(Exception), tifffile.TiffFile(path) as file:
        tags = file.pages.first.tags
        found |= {name: tags[code].value for name, (code, _) in (_MAIN | _OWN).items() if code in tags}
        found |= tags.valueof(_EXIF_DIRECTORY, {})
        found.setdefault("DateTimeOriginal", tags.valueof("DateTime"))
    if "Make" not in found:
        with path.open("rb") as data:
            head = data.read(1 << 16)
            data.seek(max(path.stat().st_size - (1 << 14), 0))
            names = _MAKERS.search(head) or _MAKERS.search(data.read())
        found |= {"Make": names[1].decode(), "Model": names[2].decode()} if names else {}
    facts: Exif = {}
    for name, (_, kind) in (_MAIN | _OWN).items():
        value = found.get(name)
        if isinstance(value, tuple) and value:
            value = value[0] / (value[1] or 1) if kind == _FRACTION and len(value) > 1 else value[0]
        if kind == _TEXT and isinstance(value, str) and value.strip():
            facts[name] = value.strip()[:200]
        elif kind != _TEXT and isinstance(value, int | float) and 0 < value < 1e6:
            facts[name] = value
    return facts


def with_exif(jpeg: bytes, exif: Exif) -> bytes:
    """Insert an EXIF segment into a JPEG file, as its first segment."""
    if not exif:
        return jpeg
    own = _directory(_entries(exif, _OWN), 8)
    main = _directory([*_entries(exif, _MAIN), (_EXIF_DIRECTORY, _LONG, 1, struct.pack("<I", 8))], 8 + len(own))
    body = b"Exif\0\0II*\0" + struct.pack("<I", 8 + len(own)) + own + main
    return jpeg[:2] + b"\xff\xe1" + struct.pack(">H", len(body) + 2) + body + jpeg[2:]


def add_exif(path: Path, exif: Exif) -> None:
    """Add EXIF to a one-page little-endian TIFF or DNG, by appending a copy of its directory with more entries."""
    with path.open("r+b") as file:
        order, first = struct.unpack("<4sI", file.read(8))
        if not exif or order != b"II*\0":
            return
        file.seek(first)
        count = int.from_bytes(file.read(2), "little")
        kept = {int.from_bytes(entry[:2], "little"): entry for entry in (file.read(12) for _ in range(count))}
        start = file.seek(0, 2)
        start += file.write(b"\0" * (start % 2))
        first = start + file.write(_directory(_entries(exif, _OWN), start))
        pointer = (_EXIF_DIRECTORY, _LONG, 1, struct.pack("<I", start))
        file.write(_directory([*_entries(exif, _MAIN), pointer], first, kept))
        file.seek(4)
        file.write(struct.pack("<I", first))


def _entries(exif: Exif, tags: dict[str, tuple[int, int]]) -> list[tuple[int, int, int, bytes]]:
    """Directory entries, each as (code, type, count, value)."""
    entries = [(_EXIF_VERSION, _BYTES, 4, b"0231")] if tags is _OWN else []
    for name, (code, kind) in tags.items():
        if isinstance(value := exif.get(name), str):
            entries.append((code, kind, len(text := value.encode("utf-8", "replace") + b"\0"), text))
        elif value is not None and kind == _SHORT:
            entries.append((code, kind, 1, struct.pack("<H", min(round(value), 65535))))
        elif value is not None:
            fraction = Fraction(value).limit_denominator(10**6 if value < 1 else 1000)
            entries.append((code, kind, 1, struct.pack("<2I", *fraction.as_integer_ratio())))
    return entries


def _directory(entries: list[tuple[int, int, int, bytes]], start: int, kept: dict[int, bytes] | None = None) -> bytes:
    """A TIFF directory for offset `start`, followed by its longer values. `kept` are encoded entries, by code."""
    rows, values = dict(kept or {}), b""
    end = start + 6 + 12 * len({*rows, *(entry[0] for entry in entries)})
    for code, kind, count, value in entries:
        if len(value) <= 4:
            inline = value
        else:
            inline = struct.pack("<I", end + len(values))
            values += value + b"\0" * (len(value) % 2)
        rows[code] = struct.pack("<HHI4s", code, kind, count, inline)
    return struct.pack("<H", len(rows)) + b"".join(rows[code] for code in sorted(rows)) + bytes(4) + values
