"""Headerless dumps: check a layout against the file, and read one frame at a time."""

from pathlib import Path

import numpy as np

from camsim.errors import InputError, check_size
from camsim.io.packing import GROUPS, row_bytes, unpack
from camsim.model.schema import RawLayout

_FORMS = ((8, "none"), (16, "none"), (10, "mipi"), (12, "mipi"), (14, "mipi"))
_COMMON_SIZES = (
    *((640, 480), (1280, 720), (1280, 800), (1280, 960), (1124, 1364), (1600, 1200), (1600, 1300), (1920, 1080)),
    *((2560, 1440), (2592, 1944), (2688, 1520), (3280, 2464), (3840, 2160), (4056, 3040)),
)


class Dump:
    """A file of whole frames. `bits` applies if the layout gives none."""

    def __init__(self, path: Path, layout: RawLayout, bits: int | None = None) -> None:
        length = path.stat().st_size - layout.offset
        if length <= 0:
            raise InputError(f"{path}: holds no pixels; capture it again, or lower the offset")
        if layout.size is None:
            raise InputError(f"{path}: has no header, so pass --size WxH; {_advice(length, layout)}")
        self.path, self.layout, (self.width, self.height) = path, layout, layout.size
        check_size(path, self.height, self.width)
        self.rows = self.height + layout.rows_above + layout.rows_below
        one_byte = length == self.rows * self.width or (layout.stride or 2 * self.width) < 2 * self.width
        self.bits = layout.bits or bits or (8 if one_byte else 16)
        self.doubtful = not (layout.bits or bits or one_byte)
        if layout.packing == "mipi" and self.bits not in GROUPS:
            raise InputError(f"{path}: MIPI packing needs its depth; pass --bits 10, 12 or 14")
        needed = row_bytes(self.width, self.bits, layout.packing)
        self.stride = layout.stride or needed
        if self.stride < needed:
            raise InputError(f"{path}: a row takes {needed} bytes, more than the stride; {_advice(length, layout)}")
        self.count, spare = divmod(length, self.rows * self.stride)
        if spare:
            raise InputError(
                f"{path}: {length} bytes is not a whole number of {self.width}x{self.height} frames of "
                f"{self.rows * self.stride} bytes; {_advice(length, layout)}"
            )

    def read(self, index: int) -> np.ndarray:
        """(H, W) uint16, as stored."""
        start = self.layout.offset + (index * self.rows + self.layout.rows_above) * self.stride
        rows = np.fromfile(self.path, np.uint8, self.height * self.stride, offset=start)
        if rows.size < self.height * self.stride:
            raise InputError(f"{self.path}: was cut short while it was being read; run again")
        return unpack(rows.reshape(self.height, -1), self.width, self.bits, self.layout.packing, self.layout.byte_order)


def fitting_layouts(length: int, size: tuple[int, int] | None) -> list[str]:
    """Flags under which `length` bytes are whole frames, the plainest first."""
    found = []
    for width, height in (size,) if size else _COMMON_SIZES:
        for bits, packing in _FORMS:
            needed = row_bytes(width, bits, packing)
            flags = f"--size {width}x{height} --bits " + {8: "8", 16: "10..16"}.get(bits, f"{bits} --packing mipi")
            strides = {needed, *(-(-needed // n) * n for n in (16, 32, 64, 128, 256))}
            if size and length % height == 0 and needed < length // height < 1.25 * needed + 64:
                strides.add(length // height)
            for stride in strides:
                rows, spare = divmod(length, stride)
                padded = flags + (f" --stride {stride}" if stride > needed else "")
                if not spare and rows % height == 0:
                    frames = f" ({rows // height} frames)" if rows > height else ""
                    found.append(((stride > needed) + 1.5 * (rows > height), padded + frames))
                elif not spare and size and 0 < rows - height <= 64:
                    found.append(
                        (2 + (stride > needed), f"{padded} --rows-above/--rows-below adding to {rows - height}")
                    )
                elif not spare and size and stride == needed and height / 2 <= rows <= 2 * height:
                    found.append((4, flags.replace(f"x{height} ", f"x{rows} ")))
    return [flags for _, flags in sorted(found)]


def _advice(length: int, layout: RawLayout) -> str:
    fits = (fitting_layouts(length, layout.size) + (fitting_layouts(length, None) if layout.size else []))[:4]
    return (f"these would fit: {' | '.join(dict.fromkeys(fits))}; or " if fits else "") + "run `camsim inspect` on it"
