"""Read a file's frames as codes. The samples of every container go through the same steps."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from camsim.errors import InputError
from camsim.io.raw import mending
from camsim.io.raw.coded import CodedFrame
from camsim.io.raw.container import Container, Stored, Tables
from camsim.io.raw.decoding import aligned_codes, from_array, from_bytes
from camsim.io.raw.formats import open_container
from camsim.io.raw.geometry import Frames, outer_shape, split_margins, without_margins
from camsim.io.raw.levels import check_levels, settle_levels
from camsim.io.raw.merge import FrameDescription, complete, cropped, merge, no_tile
from camsim.io.signatures import reading


@dataclass(frozen=True)
class Decoded:
    """A frame as low-aligned codes, before its holes are filled and its levels are settled.

    Attributes:
        stored: what its container gave. A dump has samples, and no metadata.
        pixels: the picture.
        margins: the lines beside it.
    """

    stored: Stored
    description: FrameDescription
    pixels: np.ndarray
    margins: list[np.ndarray]
    notes: tuple[str, ...]


class RawReader:
    """Reads each frame only when asked for. A truncated file counts one extra frame, and reading that raises an error.

    Args:
        camera: the camera file's tables; empty if there is none.
        flags: keys of its `[raw]` table, and `pixel_format`.
    """

    def __init__(self, path: Path, camera: Tables, flags: Tables) -> None:
        self.path, self.camera, self._flags = path, camera, flags
        layout = self._given.layout
        self._container = open_container(
            path, bool(layout.offset), None if layout.size is None else outer_shape(layout)
        )
        if not camera and "pixel_format" not in flags and not (self._container and self._container.may_state_tile):
            if self._container is not None and self._container.count:
                self._refuse_colour(self._container)
            raise no_tile(path)
        self._planes = 1
        self._first_is_high: bool | None = None
        if self._container is None:
            self._dump = merge(path, flags, camera)
            self._frames = Frames.within(path.stat().st_size, self._dump.layout, self._dump.bits, path)
            self.count = self._frames.count + self._frames.is_cut
        elif not self._container.count:
            raise InputError(f"{path}: {self._container.fault or 'holds no frames; save it again'}")
        else:
            self.count = self._container.count + (self._container.fault is not None)
            if self._container.fault is None and self._are_site_planes(self._container.count):
                self._planes, self.count = self.count, 1

    def _refuse_colour(self, container: Container) -> None:
        """Report a demosaicked picture as such, rather than ask the user for its tile."""
        with reading(self.path):
            first = container.read(0)
        if len(first.samples) == 3:
            self._one_channel(first, str(self.path))

    def name(self, index: int) -> str:
        return f"{self.path} (frame {index})" if self.count > 1 else str(self.path)

    def read(self, index: int) -> CodedFrame:
        name, decoded = self.name(index), self.decode(index)
        stored, description = decoded.stored, decoded.description
        pixels, filled = _without_holes(decoded, name)
        levels, knees, assumed = settle_levels(pixels, decoded.margins, description, name)
        file, notes = complete(name, description.tables | {"levels": levels}), decoded.notes
        if stored.black is not None and stored.black.size > 1:
            black = without_margins(stored.black, description.layout, name)
            pixels = mending.level_black(pixels, black, stored.tables["levels"]["white"])
        if stored.gains is not None:
            if file.corrections.shading is None and knees is None:
                gains = without_margins(stored.gains, description.layout, name)
                pixels, shading = mending.split_gains(pixels, gains, file)
                file = file.changed(name, corrections={"shading": shading})
            else:
                notes += ("the file's gain maps are not applied, since the camera has its own shading or knees",)
        frame = CodedFrame(pixels, knees, file, (*notes, *filled, *assumed), stored.orientation, stored.exif)
        return frame.with_notes(*check_levels(frame, name, description.own_levels))

    def decode(self, index: int) -> Decoded:
        name = self.name(index)
        if self.headerless:
            description = self._dump
            samples, notes = from_bytes(self._frames, self._bytes(index), description, name)
            stored = Stored(samples[None])
        else:
            stored = cropped(self._one_channel(self.stored(index), name), self.camera)
            description = merge(name, self._flags, self.camera, stored)
            samples, notes = from_array(stored, description, name)
        samples, high = aligned_codes(samples, description, name, lambda: index > 0 and self._starts_high())
        if index == 0:
            self._first_is_high = high
        if high and description.stated_align is None:
            notes.append(f"read as {description.bits} bits scaled to 16")
        largest = None if self.headerless else description.largest
        if largest and samples.dtype.kind == "u" and samples.max() > largest:
            raise InputError(f"{name}: has values over its maxval of {largest}; save it again")
        pixels, margins = split_margins(samples, description.layout, name)
        return Decoded(stored, description, pixels, margins, (*stored.notes, *description.notes, *notes))

    def _bytes(self, index: int) -> np.ndarray:
        with reading(self.path):
            return self._frames.read(self.path, index)

    def _starts_high(self) -> bool:
        if self._first_is_high is None:
            with suppress(InputError):
                self.decode(0)
        return bool(self._first_is_high)

    def stored(self, index: int) -> Stored:
        """A frame of a file with a header, as its container gives it."""
        container = self._container
        assert container is not None
        if index == container.count:
            raise InputError(f"{self.path}: after {index} whole frames, it {container.fault}")
        with reading(self.path):
            first = container.read(index)
            others = [container.read(plane).samples for plane in range(1, self._planes)]
            return replace(first, samples=np.concatenate([first.samples, *others])) if others else first

    @property
    def headerless(self) -> bool:
        return self._container is None

    @property
    def is_packed(self) -> bool:
        return self.headerless and self._dump.layout.packing != "none"

    @property
    def sized(self) -> bool:
        """Whether the user has said what size the frames are."""
        return self._given.layout.size is not None

    @property
    def stride(self) -> int | None:
        """A dump's bytes from one row to the next."""
        return self._frames.stride

    @cached_property
    def _given(self) -> FrameDescription:
        """What the camera and the flags say of the layout and the tile, whatever the file holds."""
        return merge(self.path, self._flags, {key: table for key, table in self.camera.items() if key != "levels"})

    def _period(self) -> tuple[int, int]:
        tile = self._given.tables.get("cfa", {}).get("tile", ["Y"])
        return len(tile), len(tile[0])

    def _are_site_planes(self, count: int, shape: tuple[int, ...] | None = None) -> bool:
        """Whether `count` planes, one for each site of the tile, interleave into a frame of the size that was given."""
        period, size = self._period(), self._given.layout.size
        if count == 1 or math.prod(period) != count or size is None:
            return False
        height, width = shape or self.stored(0).samples.shape[1:]
        return size == (width * period[1], height * period[0])

    def _one_channel(self, stored: Stored, name: str) -> Stored:
        planes = stored.samples
        if len(planes) == 1:
            return stored
        if self._are_site_planes(len(planes), planes.shape[1:]):
            rows, columns = self._period()
            sites = planes.reshape(rows, columns, *planes.shape[1:])
            mosaic = sites.transpose(2, 0, 3, 1).reshape(1, rows * planes.shape[1], -1)
            return replace(stored, samples=mosaic).with_note("its planes are read as the tile's sites, row by row")
        # OpenCV hands over 16-bit samples as two channels of bytes.
        if len(planes) == 2 and planes.dtype == np.uint8 and not (planes[1] == 255).all():
            if (self._given.layout.bits or 8) <= 8:
                raise InputError(f"{name}: has two channels of bytes; if they are one sample each, pass --bits")
            return replace(stored, samples=np.moveaxis(planes, 0, 2).reshape(1, planes.shape[1], -1))
        # Grey is often saved as three equal channels, and with alpha.
        grey = len(planes) in (3, 4) and all(np.array_equal(plane, planes[0], equal_nan=True) for plane in planes[1:3])
        if grey or (len(planes) == 2 and (planes[1] == planes[1].flat[0]).all()):
            return replace(stored, samples=planes[:1])
        fix = "pass the raw frame"
        if len(planes) == 4:
            fix = f"if they are the tile's sites row by row, pass --size {2 * planes.shape[2]}x{2 * planes.shape[1]}"
        kind = "is already demosaicked, and not a mosaic" if len(planes) == 3 else "is not a mosaic"
        raise InputError(f"{name}: has {len(planes)} different channels, so it {kind}; {fix}")


def _without_holes(decoded: Decoded, name: str) -> tuple[np.ndarray, list[str]]:
    """The picture, checked against the camera's tile and dark image, with its missing and bad pixels filled."""
    pixels, description = decoded.pixels, decoded.description
    known = complete(name, description.tables | {"levels": {"white": 1}})
    period, size = (len(known.cfa.tile), len(known.cfa.tile[0])), f"{pixels.shape[1]}x{pixels.shape[0]}"
    if pixels.shape[0] < period[0] or pixels.shape[1] < period[1]:
        raise InputError(f"{name}: is {size}, smaller than the camera's tile; pass a whole frame")
    if (dark := known.corrections.dark) is not None and dark.values.shape != pixels.shape:
        raise InputError(
            f"{name}: is {size}, but the camera's dark image is {dark.split()[0]}; "
            "calibrate in this sensor mode, or remove corrections.dark"
        )
    white = description.tables.get("levels", {}).get("white", 2 ** (description.bits or 0))
    pixels, filled = mending.mend_holes(pixels, white, period, name)
    if decoded.stored.bad is None:
        return pixels, filled
    pixels, mended = mending.mend_marked(pixels, without_margins(decoded.stored.bad, description.layout, name), period)
    return pixels, filled + mended
