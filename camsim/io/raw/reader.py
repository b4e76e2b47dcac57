"""Read a file's frames as codes. The samples of every container go through the same steps."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from camsim.errors import InputError
from camsim.io.raw import mending, storage
from camsim.io.raw.coded import CodedFrame
from camsim.io.raw.container import Container, Stored
from camsim.io.raw.decoding import aligned_codes, unpacked
from camsim.io.raw.formats import open_container
from camsim.io.raw.geometry import Frames, frame_in_bytes, frame_in_samples, outer_shape, split_margins
from camsim.io.raw.levels import check_levels, settle_levels
from camsim.io.raw.merge import FrameDescription, Tables, complete, cropped, merge
from camsim.io.signatures import reading


class RawReader:
    """Reads each frame only when asked for. A truncated file counts one extra frame, and reading that raises an error.

    Args:
        camera: the camera file's tables; empty if there is none.
        flags: keys of its `[raw]` table, and `pixel_format`.
    """

    def __init__(self, path: Path, camera: Tables, flags: dict[str, Any]) -> None:
        self.path, self._camera, self._flags = path, camera, flags
        layout = self._without_file().layout
        self._container = open_container(
            path, bool(layout.offset), None if layout.size is None else outer_shape(layout)
        )
        if not camera and "pixel_format" not in flags and not (self._container and self._container.may_state_tile):
            if self._container is not None and self._container.count:
                self._refuse_colour(self._container)
            complete(path, camera)
        self._planes = 1
        self._first_is_high: bool | None = None
        if self._container is None:
            self._said = merge(path, flags, camera, None)
            self._frames = Frames.within(path.stat().st_size, self._said.layout, self._said.bits, path)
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
        name, (stored, description, pixels, margins, notes) = self.name(index), self.samples(index)
        known = complete(name, description.tables | {"levels": {"white": 1}})
        period = (len(known.sites()), len(known.sites()[0]))
        if pixels.shape[0] < period[0] or pixels.shape[1] < period[1]:
            raise InputError(
                f"{name}: is {pixels.shape[1]}x{pixels.shape[0]}, smaller than the camera's tile; pass a whole frame"
            )
        white = description.tables.get("levels", {}).get("white", 2 ** (description.bits or 0))
        if (dark := known.corrections.dark) is not None and dark.values.shape != pixels.shape:
            raise InputError(
                f"{name}: is {pixels.shape[1]}x{pixels.shape[0]}, but the camera's dark image is {dark.split()[0]}; "
                "calibrate in this sensor mode, or remove corrections.dark"
            )
        pixels, filled = mending.mend_holes(pixels, mending.missing_floor(pixels, white), period, name)
        if stored is not None and stored.bad is not None:
            pixels, mended = mending.mend_marked(pixels, split_margins(stored.bad, description.layout, name)[0], period)
            filled += mended
        own_levels = stored is not None and "levels" in stored.tables and "levels" not in self._camera
        levels, knees, assumed = settle_levels(pixels, margins, description, name, own_levels)
        file = complete(name, description.tables | {"levels": levels})
        if stored is not None and stored.black is not None and stored.black.size > 1:
            black = split_margins(stored.black, description.layout, name)[0]
            pixels = mending.level_black(pixels, black, stored.tables["levels"]["white"])
        if stored is not None and stored.gains is not None:
            if file.corrections.shading is None and knees is None:
                pixels, shading = mending.split_gains(
                    pixels, split_margins(stored.gains, description.layout, name)[0], file
                )
                file = file.changed(name, corrections={"shading": shading})
            else:
                notes.append("the file's gain maps are not applied, since the camera has its own shading or knees")
        frame = CodedFrame(pixels, knees, file, (), *(() if stored is None else (stored.orientation, stored.exif)))
        return replace(frame, notes=(*notes, *filled, *assumed, *check_levels(frame, name, own_levels)))

    def samples(self, index: int) -> tuple[Stored | None, FrameDescription, np.ndarray, list[np.ndarray], list[str]]:
        """A frame as stored (None for a dump), its description, its picture and margins as low-aligned codes, notes."""
        name, stored = self.name(index), None
        if self._container is None:
            data, description, notes = self._bytes(index), self._said, list(self._said.notes)
            samples = unpacked(self._frames, data, description, name, notes)
        else:
            stored = cropped(self._one_channel(self.stored(index), name), self._camera)
            description = merge(name, self._flags, self._camera, stored)
            notes, samples = [*stored.notes, *description.notes], stored.samples[0]
            if samples.dtype == np.uint8 and (
                description.layout.packing != "none" or (description.layout.bits or 8) > 8
            ):
                frames, data = frame_in_bytes(samples, description.layout, description.bits or 16, name)
                stored = replace(stored, byte_order=description.layout.byte_order, order_in_doubt=True)
                samples = unpacked(frames, data, description, name, notes)
            else:
                if samples.dtype == np.uint8 and "levels" not in stored.tables:
                    storage.check_packing(samples, "none", 8, name)
                samples = mending.plain_samples(frame_in_samples(samples, description.layout, name), name)
        samples, high = aligned_codes(
            samples, description, stored, name, notes, lambda: index > 0 and self._starts_high()
        )
        self._first_is_high = high if index == 0 else self._first_is_high
        if (
            description.largest
            and samples.dtype.kind == "u"
            and stored is not None
            and samples.max() > description.largest
        ):
            raise InputError(f"{name}: has values over its maxval of {description.largest}; save it again")
        return stored, description, *split_margins(samples, description.layout, name), notes

    def _bytes(self, index: int) -> np.ndarray:
        with reading(self.path):
            return self._frames.read(self.path, index)

    def _starts_high(self) -> bool:
        if self._first_is_high is None:
            with suppress(InputError):
                self.samples(0)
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
        return self.headerless and self._said.layout.packing not in (None, "none")

    @property
    def sized(self) -> bool:
        """Whether the user has said what size the frames are."""
        return self._without_file().layout.size is not None

    @property
    def stride(self) -> int | None:
        """A dump's bytes from one row to the next."""
        return self._frames.stride

    def sensor_tables(self) -> Tables:
        """The bands and the tile, as far as the camera and the flags give them."""
        return {key: table for key, table in self._without_file().tables.items() if key in ("bands", "cfa")}

    def _without_file(self) -> FrameDescription:
        camera = {key: table for key, table in self._camera.items() if key != "levels"}
        return merge(self.path, self._flags, camera, None)

    def _period(self) -> tuple[int, int]:
        tile = self.sensor_tables().get("cfa", {}).get("tile", ["Y"])
        return len(tile), len(tile[0])

    def _are_site_planes(self, count: int, shape: tuple[int, ...] | None = None) -> bool:
        """Whether `count` planes, one for each site of the tile, interleave into a frame of the size that was given."""
        period = self._period()
        if count == 1 or math.prod(period) != count:
            return False
        size = self._without_file().layout.size
        if size is None:
            return False
        height, width = shape or self.stored(0).samples.shape[1:]
        return size == (width * period[1], height * period[0])

    def _one_channel(self, stored: Stored, name: str) -> Stored:
        planes = stored.samples
        if len(planes) == 1:
            return stored
        if self._are_site_planes(len(planes), planes.shape[1:]):
            rows, columns = self._period()
            mosaic = (
                planes.reshape(rows, columns, *planes.shape[1:])
                .transpose(2, 0, 3, 1)
                .reshape(1, rows * planes.shape[1], -1)
            )
            return replace(
                stored, samples=mosaic, notes=(*stored.notes, "its planes are read as the tile's sites, row by row")
            )
        # OpenCV hands over 16-bit samples as two channels of bytes.
        if len(planes) == 2 and planes.dtype == np.uint8 and not (planes[1] == 255).all():
            if (self._without_file().layout.bits or 8) <= 8:
                raise InputError(f"{name}: has two channels of bytes; if they are one sample each, pass --bits")
            return replace(stored, samples=np.moveaxis(planes, 0, 2).reshape(1, planes.shape[1], -1))
        # Grey is often saved as three equal channels, and with alpha.
        grey = len(planes) in (3, 4) and all(np.array_equal(plane, planes[0], equal_nan=True) for plane in planes[1:3])
        if grey or (len(planes) == 2 and (planes[1] == planes[1].flat[0]).all()):
            return replace(stored, samples=planes[:1])
        whole = f"{2 * planes.shape[2]}x{2 * planes.shape[1]}"
        fix = (
            f"if they are the tile's sites row by row, pass --size {whole}"
            if len(planes) == 4
            else "pass the raw frame"
        )
        kind = "is already demosaicked, and not a mosaic" if len(planes) == 3 else "is not a mosaic"
        raise InputError(f"{name}: has {len(planes)} different channels, so it {kind}; {fix}")
