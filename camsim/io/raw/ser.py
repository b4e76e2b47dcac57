"""SER, the video format of planetary and all-sky cameras."""

import struct
from pathlib import Path

import numpy as np

from camsim.errors import check_size
from camsim.io.raw.container import Container, Shape, Stored, colour_tables, mono_tables

_HEADER_BYTES = 178
_FIELDS = struct.Struct("<18x6i")  # colour, endianness, width, height, depth, frames
_MONO, _BAYER, _DEMOSAICKED = 0, {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}, (100, 101)
_TIME_STAMP_BYTES = 8


class Ser(Container):
    may_state_tile = True

    def __init__(self, path: Path, shape: Shape | None) -> None:
        super().__init__(path, shape)
        with path.open("rb") as file:
            self._colour, self._big, width, height, self._depth, stated = _FIELDS.unpack_from(file.read(_HEADER_BYTES))
        if self._colour in _DEMOSAICKED:
            raise self.refusal("is already demosaicked, so there is nothing to restore; capture in RAW8 or RAW16")
        if not 1 <= self._depth <= 16 or stated < 0:
            raise self.refusal("has a damaged SER header; copy it again")
        check_size(path, height, width)
        self._shape, self._bytes = (1, height, width), height * width * (1 if self._depth <= 8 else 2)
        present, spare = divmod(max(path.stat().st_size - _HEADER_BYTES, 0), self._bytes)
        # A capture that was interrupted leaves the count at zero.
        self.count = min(stated, present) if stated else present
        if present < stated or (spare and not stated):
            self.fault = "is cut short; copy it again"
        elif (present - self.count) * self._bytes + spare >= self._bytes + _TIME_STAMP_BYTES * self.count:
            self.fault = f"holds more than the {stated} frames that its header says; repair it with a SER tool"

    def read(self, index: int) -> Stored:
        # The specification has 1 for little-endian, but capture programs write 0, so the order is checked on the data.
        order = ">" if self._big else "<"
        dtype = np.dtype("u1" if self._depth <= 8 else f"{order}u2")
        samples = np.fromfile(
            self.path, dtype, self._bytes // dtype.itemsize, offset=_HEADER_BYTES + index * self._bytes
        )
        if pattern := _BAYER.get(self._colour):
            tables = colour_tables([pattern[:2], pattern[2:]])
        else:
            tables = mono_tables() if self._colour == _MONO else {}
        return Stored(
            samples.astype(dtype.newbyteorder("=")).reshape(self._shape),
            tables,
            bits=max(self._depth, 8),
            byte_order="big" if self._big else "little",
            order_in_doubt=True,
            notes=(f"its {self._depth} bits are taken as the top of 8",) if self._depth < 8 else (),
        )
