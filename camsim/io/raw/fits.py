"""FITS, as astronomy cameras write it."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from camsim.errors import check_size, needs_extra
from camsim.io.raw.container import Container, Shape, Stored, colour_tables, mono_tables

_NOT_FRAMES = r"MASK|UNCERT|ERR|DQ|VAR|WEIGHT|WHT|FLAG|BPM|THUMB|PREVIEW"
# Warning filters are shared by all threads.
_ONE_AT_A_TIME = Lock()
_EMPTY_PRIMARY = b"".join(
    card.ljust(80)
    for card in (b"SIMPLE  =" + b"T".rjust(21), b"BITPIX  =" + b"8".rjust(21), b"NAXIS   =" + b"0".rjust(21), b"END")
).ljust(2880)


@dataclass(frozen=True)
class _Image:
    """One image extension: the byte offsets of its header, its data and its end, and whether it is compressed."""

    start: int
    data: int
    end: int
    compressed: bool
    shape: tuple[int, ...]
    kind: np.dtype
    cards: dict[str, Any]

    @classmethod
    def of(cls, unit: Any, primary: Any) -> "_Image":
        place, bits, keys = unit.fileinfo(), unit.header["BITPIX"], ("BAYERPAT", "XBAYROFF", "YBAYROFF", "ROWORDER")
        own = (*keys, "BZERO", "BSCALE", "BLANK", "PEDESTAL", "BLKLEVEL")
        cards = {
            key: header[key]
            for header, wanted in ((primary, keys), (unit.header, own))
            for key in wanted
            if key in header
        }
        kind = np.dtype("u1" if bits == 8 else f">{'f' if bits < 0 else 'i'}{abs(bits) // 8}")
        span = (place["hdrLoc"], place["datLoc"], place["datLoc"] + place["datSpan"])
        return cls(*span, "Comp" in type(unit).__name__, unit.shape, kind, cards)

    @property
    def count(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def frame_bytes(self) -> int:
        return self.shape[-2] * self.shape[-1] * self.kind.itemsize


class Fits(Container):
    may_state_tile = True

    def __init__(self, path: Path, shape: Shape | None) -> None:
        super().__init__(path, shape)
        self._frames: list[tuple[_Image, int]] = []
        self._notes: tuple[str, ...] = ()
        size, kinds = path.stat().st_size, list[str]()
        with self._opened() as units:
            for unit in units:
                if not unit.is_image or len(unit.shape) < 2:
                    continue
                # Masks and uncertainties are stored as further images, under other names.
                kinds.append(re.sub(r"[\d\s_-]+$", "", unit.name).replace("PRIMARY", ""))
                if kinds[-1] != kinds[0] and (kinds[0] or re.search(_NOT_FRAMES, kinds[-1])):
                    self._notes = (*self._notes, f"the extension {unit.name} is not taken as a frame")
                    continue
                check_size(path, *unit.shape[-2:])
                image = _Image.of(unit, units[0].header)
                present = image.count if image.compressed else max(size - image.data, 0) // image.frame_bytes
                whole = min(image.count, present)
                if whole < image.count:
                    self.fault = "is cut short; copy it again"
                self._frames += [(image, place) for place in range(whole)]
            end = units[-1].fileinfo()["datLoc"] + units[-1].fileinfo()["datSpan"]
        with path.open("rb") as file:
            file.seek(end)
            if (rest := file.read(8)) and b"XTENSION".startswith(rest):
                self.fault = "is cut short; copy it again"
        self.count = len(self._frames)

    @contextmanager
    def _opened(self, data: bytes | None = None) -> Iterator[Any]:
        with needs_extra("fits", f"{self.path}: reading FITS"):
            from astropy.io import fits
        with (
            _ONE_AT_A_TIME,
            warnings.catch_warnings(),
            self.path.open("rb") if data is None else io.BytesIO(data) as file,
        ):
            warnings.simplefilter("ignore")  # about cards that break the standard, which most cameras write
            with fits.open(file, memmap=False, do_not_scale_image_data=True) as units:
                yield units

    def _stored(self, image: _Image, place: int) -> np.ndarray:
        """One frame of an extension, before BZERO and BSCALE."""
        with self.path.open("rb") as file:
            if not image.compressed:
                file.seek(image.data + place * image.frame_bytes)
                values = np.frombuffer(file.read(image.frame_bytes), image.kind)
                return values.reshape(image.shape[-2:]).astype(image.kind.newbyteorder("="))
            file.seek(image.start)
            data = file.read(image.end - image.start)
        # Open this extension alone, so that the ones before it are not read again.
        with self._opened(_EMPTY_PRIMARY + data) as units:
            return np.array(units[1].section[*map(int, np.unravel_index(place, image.shape[:-2])), :, :])

    def read(self, index: int) -> Stored:
        image, place = self._frames[index]
        stored, cards = self._stored(image, place), image.cards
        samples, notes = _physical(stored, cards), list(self._notes)
        notes += [
            f"its {key} of {cards[key]} is not applied; give black in [levels]"
            for key in ("PEDESTAL", "BLKLEVEL")
            if cards.get(key)
        ]
        order = str(cards.get("ROWORDER", "")).strip().upper()
        if order == "BOTTOM-UP":
            samples = samples[::-1]
        elif order != "TOP-DOWN":
            notes.append("no ROWORDER is given: the first row is taken as the top")
        # BAYERPAT is given from the top of the picture, whichever row is stored first.
        pattern, assumed = str(cards.get("BAYERPAT", "")).strip().upper(), None
        if pattern in ("", "NONE", "MONO"):
            tables, assumed = mono_tables(), "no BAYERPAT is given: it is taken as monochrome"
        elif len(pattern) in (4, 36) and set(pattern) == set("RGB"):
            sites = np.array(list(pattern)).reshape(round(len(pattern) ** 0.5), -1)
            sites = np.roll(sites, (-int(cards.get("YBAYROFF", 0)), -int(cards.get("XBAYROFF", 0))), (0, 1))
            tables = colour_tables(["".join(row) for row in sites])
        else:
            tables = {}
        return Stored(samples[None], tables, assumed_tile=assumed, byte_order="big", notes=tuple(notes))


def _physical(stored: np.ndarray, cards: dict[str, Any]) -> np.ndarray:
    """BZERO + BSCALE * stored, with NaN for BLANK. Unsigned 16 bits are stored as signed ones with an offset."""
    zero, scale = cards.get("BZERO", 0), cards.get("BSCALE", 1)
    blank = stored == cards["BLANK"] if "BLANK" in cards and stored.dtype.kind != "f" else np.zeros(1, bool)
    if blank.any() or stored.dtype.kind == "f" or scale != 1 or zero % 1:
        return np.where(blank, np.nan, zero + scale * stored.astype(float)).astype(np.float32)
    return stored.astype(np.int64) + int(zero) if zero or stored.itemsize > 1 else stored
