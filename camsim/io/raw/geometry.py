"""Locate a picture's samples in the bytes of a dump, or in an array from a container."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from camsim.choices import DEPTHS
from camsim.errors import InputError, check_size
from camsim.io.raw.packing import ends_within_group, row_bytes, row_width, unpack
from camsim.model.schema import RawLayout

#: The ending of error messages for which `camsim inspect` can help.
OR_INSPECT = "; or run `camsim inspect` on it"
# The (bits, packing) and the sizes that are suggested when a dump's length does not fit.
_FORMS = ((8, "none"), (16, "none"), (10, "mipi"), (12, "mipi"), (14, "mipi"))
_COMMON_SIZES = (
    *((640, 480), (1280, 720), (1280, 800), (1280, 960), (1124, 1364), (1600, 1200), (1600, 1300), (1920, 1080)),
    *((2560, 1440), (2592, 1944), (2688, 1520), (3280, 2464), (3840, 2160), (4056, 3040)),
)


def fitting_layouts(length: int, size: tuple[int, int] | None) -> list[str]:
    """Flags under which `length` bytes are whole frames, the simplest first."""
    found = []
    # The multiples of bytes to which suggested strides are rounded up.
    alignments = (16, 32, 64, 128, 256)
    # Other strides are suggested up to this multiple of a row, plus this many bytes. A higher limit adds chance fits.
    longest_stride, stride_slack = 1.25, 64
    # Up to this many spare rows are suggested as margins.
    most_margin = 64
    # Suggestions are sorted by a penalty. Padding adds 1; these are for several frames, margins and another height.
    rank_frames, rank_margins, rank_height = 1.5, 2, 4
    for width, height in (size,) if size else _COMMON_SIZES:
        for bits, packing in _FORMS:
            needed = row_bytes(width, bits, packing)
            flags = f"--size {width}x{height} --bits " + {8: "8", 16: "10..16"}.get(bits, f"{bits} --packing mipi")
            strides = {needed, *(-(-needed // n) * n for n in alignments)}  # rounded up
            if size and length % height == 0 and needed < length // height < longest_stride * needed + stride_slack:
                strides.add(length // height)
            for stride in strides:
                rows, spare = divmod(length, stride)
                padded = flags + (f" --stride {stride}" if stride > needed else "")
                if not spare and rows % height == 0:
                    frames = f" ({rows // height} frames)" if rows > height else ""
                    found.append(((stride > needed) + rank_frames * (rows > height), padded + frames))
                elif not spare and size and 0 < rows - height <= most_margin:
                    margins = f"{padded} --rows-above/--rows-below adding to {rows - height}"
                    found.append((rank_margins + (stride > needed), margins))
                elif not spare and size and stride == needed and height / 2 <= rows <= 2 * height:
                    found.append((rank_height, flags.replace(f"x{height} ", f"x{rows} ")))
    return [flags for _, flags in sorted(found)]


def other_layouts(length: int, layout: RawLayout) -> str:
    """The end of an error: flags that would fit."""
    other_sizes = fitting_layouts(length, None) if layout.size else []
    # How many of them an error lists.
    most_suggestions = 4
    fits = (fitting_layouts(length, layout.size) + other_sizes)[:most_suggestions]
    fix = f"these would fit: {' | '.join(dict.fromkeys(fits))}" if fits else "check --size"
    return fix + OR_INSPECT


def about_spare_bytes(length: int, each: int, layout: RawLayout) -> str:
    """The end of an error, where `length` bytes are not whole frames of `each`: the likely causes, with their flags."""
    count, spare = divmod(length, each)
    causes = []
    # If each frame has a header, the first frame's may already be counted in the offset.
    header, left = divmod(spare + layout.offset, max(count, 1))
    # Spare bytes up to this share of a frame are suggested as a header.
    most_header = 0.05
    if count > 1 and not left and header <= most_header * each and layout.offset in (0, header):
        causes.append(f"if each frame has a header, pass --offset {header} --frame-stride {each + header}")
    if count and spare <= most_header * each:
        causes.append(f"if it has {'just one' if causes else 'a'} header, pass --offset {layout.offset + spare}")
    if count:
        causes.append(f"if it was cut short, --frame-stride {each} reads its whole frames ({count})")
    else:
        causes.append("if it was cut short, capture it again")
    return "; ".join([*causes, f"if not, {other_layouts(length, layout)}"])


@dataclass(frozen=True)
class Frames:
    """Whole frames in a run of bytes.

    Attributes:
        shape: of each, with its margins.
        stride: bytes per row; None if packed rows are contiguous and can start within a byte, as in GenICam.
        length: of each, in bytes.
        is_cut: whether an incomplete frame follows them.
    """

    layout: RawLayout
    bits: int
    shape: tuple[int, int]
    stride: int | None
    length: int
    count: int
    is_cut: bool

    @classmethod
    def within(cls, length: int, layout: RawLayout, bits: int | None, name: object) -> "Frames":
        """Fit `layout` to `length` bytes. Without `bits`, samples take two bytes unless the sizes imply one."""
        length -= layout.offset
        if length <= 0:
            raise InputError(f"{name}: holds no pixels; capture it again, or lower the offset")
        if layout.size is None:
            raise InputError(f"{name}: has no header, so pass --size WxH; {other_layouts(length, layout)}")
        rows, width = shape = outer_shape(layout)
        check_size(name, rows, width)
        too_close = (layout.stride or 2 * width) < 2 * width or (layout.frame_stride or math.inf) < 2 * rows * width
        bits = bits or (8 if length == rows * width or too_close else 16)
        check_depth(layout, bits, name)
        needed = row_bytes(width, bits, layout.packing)
        stride: int | None = layout.stride or needed
        each = rows * (layout.stride or needed)
        if each < rows * needed:
            raise InputError(
                f"{name}: a row takes {needed} bytes, more than the stride; {other_layouts(length, layout)}"
            )
        if layout.stride is None and ends_within_group(width, bits, layout.packing):
            unbroken = row_bytes(rows * width, bits, layout.packing)
            runs_on = length % unbroken == 0 if layout.frame_stride is None else layout.frame_stride < each
            if runs_on:
                stride, each = None, unbroken
        step = layout.frame_stride or each
        if step < each:
            raise InputError(f"{name}: a frame takes {each} bytes, more than the frame stride; correct it, or --size")
        # Spare bytes may be a header, which would shift every frame, so they are accepted only with a frame stride.
        if length < each or (length % each and layout.frame_stride is None):
            amount = "is less than one of its" if length < each else "is not a whole number of"
            raise InputError(
                f"{name}: {length} bytes {amount} {layout.size[0]}x{layout.size[1]} frames of {each} bytes; "
                + about_spare_bytes(length, each, layout)
            )
        count = (length - each) // step + 1
        return cls(layout, bits, shape, stride, each, count, length > count * step)

    @classmethod
    def streamed(cls, layout: RawLayout, bits: int | None, name: object) -> "Frames":
        """The frames of a stream. With no length to check a guess against, the layout must be given in full."""
        if layout.size is None or bits is None:
            raise InputError(f"{name}: a stream has no header; pass --size WxH, and --bits or --pixel-format")
        check_depth(layout, bits, name)
        rows, width = outer_shape(layout)
        needed, stated = row_bytes(width, bits, layout.packing), layout.stride or layout.frame_stride
        if ends_within_group(width, bits, layout.packing) and not stated:
            raise InputError(f"{name}: its packed rows may or may not be padded; pass --stride or --frame-stride")
        if layout.stride is not None and layout.stride < needed:
            raise InputError(f"{name}: a row takes {needed} bytes, more than the stride; correct it, or --size")
        return cls.within(layout.offset + (layout.frame_stride or rows * (layout.stride or needed)), layout, bits, name)

    def read(self, path: Path, index: int) -> np.ndarray:
        """A dump's frame, as bytes."""
        if index == self.count:
            raise InputError(f"{path}: after {index} whole frames, it is cut short; copy it again if you need the rest")
        start = self.layout.offset + index * (self.layout.frame_stride or self.length)
        data = np.fromfile(path, np.uint8, self.length, offset=start)
        if data.size < self.length:
            raise InputError(f"{path}: was cut short while it was being read; run again")
        return data

    def rows(self, data: np.ndarray) -> np.ndarray | None:
        """The picture's rows of bytes, without their padding."""
        if self.stride is None:
            return None
        rows = data.reshape(self.shape[0], -1)[self.layout.rows_above : self.shape[0] - self.layout.rows_below]
        return rows[:, : row_bytes(self.shape[1], self.bits, self.layout.packing)]

    def decode(self, data: np.ndarray) -> np.ndarray:
        """One frame's bytes as samples, with their margins."""
        rows, width = self.shape if self.stride else (1, self.shape[0] * self.shape[1])
        layout = self.layout
        return unpack(data.reshape(rows, -1), width, self.bits, layout.packing, layout.byte_order).reshape(self.shape)


def check_depth(layout: RawLayout, bits: int | None, name: object) -> None:
    """Refuse a packing whose bit depth is missing, or is not one that it supports."""
    if layout.packing != "none" and bits not in DEPTHS[layout.packing]:
        depths = ", ".join(map(str, DEPTHS[layout.packing]))
        raise InputError(f"{name}: {layout.packing} packing needs its depth; pass --bits, one of {depths}")


def outer_shape(layout: RawLayout) -> tuple[int, int]:
    """The rows and columns that are stored: the picture's and its margins'."""
    assert layout.size is not None
    width, height = layout.size
    return height + layout.rows_above + layout.rows_below, width + layout.columns_left + layout.columns_right


def frame_in_bytes(array: np.ndarray, layout: RawLayout, bits: int, name: object) -> tuple[Frames, np.ndarray]:
    """The frame geometry of a uint8 array that holds packed samples or pairs of bytes, and those bytes."""
    check_depth(layout, bits, name)
    known, (rows, length) = {}, array.shape
    # Drivers pad rows to a multiple of at most this many bytes.
    most_padding = 256
    if min(rows, length) > 1:  # the array's rows are the frame's
        width = row_width(length, bits, layout.packing) - layout.columns_left - layout.columns_right
        size = layout.size or (width, rows - layout.rows_above - layout.rows_below)
        spare = length - row_bytes(size[0] + layout.columns_left + layout.columns_right, bits, layout.packing)
        fitting = size[1] + layout.rows_above + layout.rows_below == rows and 0 <= spare <= most_padding
        known = {"size": size} | ({"stride": layout.stride or length} if fitting else {})
    frames = Frames.within(array.size, layout.changed(name, **known), bits, name)
    if frames.count != 1:
        raise InputError(
            f"{name}: holds {frames.count} frames of that size in one array; save each by itself, or check --size"
        )
    return frames, array.ravel()[layout.offset :]


def frame_in_samples(array: np.ndarray, layout: RawLayout, name: object) -> np.ndarray:
    """An array of whole samples, without the padding of its rows."""
    stored = f"{array.shape[1]}x{array.shape[0]} samples of {array.dtype}"
    if layout.packing != "none":
        raise InputError(f"{name}: holds {stored}, not packed bytes; drop --packing or --pixel-format")
    if layout.offset:
        raise InputError(f"{name}: has a header that says where its pixels start; drop --offset")
    if layout.size is not None and min(array.shape) == 1:  # a flat buffer
        rows = outer_shape(layout)[0]
        if rows > 1 and array.size % rows == 0:
            array = array.reshape(rows, -1)
    if layout.stride not in (None, array.shape[1] * array.itemsize):
        raise InputError(f"{name}: holds {stored}, so its stride is not {layout.stride}; correct or drop --stride")
    if layout.size is None:
        return array
    rows, width = outer_shape(layout)
    if len(array) != rows or array.shape[1] < width or (array.shape[1] > width and layout.stride is None):
        raise InputError(
            f"{name}: holds {stored}, not {width}x{rows}; correct --size, or give the rest as --rows-above, "
            "--rows-below, --columns-left or --columns-right"
        )
    return array[:, :width]


def split_margins(samples: np.ndarray, layout: RawLayout, name: object) -> tuple[np.ndarray, list[np.ndarray]]:
    """The picture, and the margins beside it, each with its lines as rows."""
    bottom, right = len(samples) - layout.rows_below, samples.shape[1] - layout.columns_right
    if bottom <= layout.rows_above or right <= layout.columns_left:
        raise InputError(f"{name}: its margins leave nothing of {samples.shape[1]}x{len(samples)}; make them smaller")
    rows, columns = slice(layout.rows_above, bottom), slice(layout.columns_left, right)
    margins = [
        samples[: rows.start, columns],
        samples[bottom:, columns],
        samples[rows, : columns.start].T,
        samples[rows, right:].T,
    ]
    return samples[rows, columns], [margin for margin in margins if margin.size]


def without_margins(samples: np.ndarray, layout: RawLayout, name: object) -> np.ndarray:
    return split_margins(samples, layout, name)[0]
