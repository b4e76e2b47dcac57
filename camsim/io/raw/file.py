"""Any raw file, as frames from 0 to 1 that have been checked against the camera that took them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.io.raw import CodedFrame, RawReader
from camsim.io.raw.checks.faults import greens_look_unequal, with_equal_greens, with_saturation
from camsim.io.raw.checks.sites import Sites, common_period
from camsim.io.raw.checks.tiles import CHANCE, KNOWN, better_tiles, fits_tile, spelt
from camsim.io.raw.checks.width import is_no_picture, packing_doubt, width_doubt
from camsim.io.raw.stream import StreamReader
from camsim.model.camera import Camera
from camsim.model.tiles import Tile


@dataclass(frozen=True)
class Frame:
    """One raw frame.

    Attributes:
        raw: (1, 1, H, W), 0 at black and 1 at white.
        camera: the camera given, completed from the file's metadata.
        notes: what was inferred, or looks doubtful.
        orientation: the TIFF code for how the picture should be turned.
    """

    raw: Tensor
    camera: Camera
    notes: tuple[str, ...] = ()
    orientation: int = 1


class RawFile:
    """A file's frames, each read only when asked for: `RawFile(path, camera)[0].raw`.

    Args:
        path: a headerless dump, a picture, an array, FITS, SER, DNG or another camera raw.
        camera: needed unless the file or `pixel_format` gives the tile; it overrides the file's metadata.
        layout: keys of the camera file's `[raw]` table, which they override, such as `size="1280x720"`; and
            `pixel_format`, a GenICam or V4L2 name.
    """

    def __init__(self, path: str | Path, camera: Camera | None = None, **layout: Any) -> None:
        self.path = Path(path)
        self._reader = RawReader(self.path, {} if camera is None else camera.file.plain(), layout)
        self._doubts: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return self._reader.count

    def __getitem__(self, index: int) -> Frame:
        return _as_frame(coded_frame(self, range(len(self))[index]))

    def _dark(self, index: int) -> Frame:
        """A frame taken without light. The checks of tile and width need a picture, and would judge its noise."""
        return _as_frame(self._reader.read(index))


class StreamFile(RawFile):
    """A stream's frames, for `coded_frame`."""

    def __init__(self, source: str | Path, camera: Camera | None, **layout: Any) -> None:
        self._reader = self.stream = StreamReader(source, {} if camera is None else camera.file.plain(), layout)
        self.path, self._doubts = self.stream.path, ()


def _as_frame(frame: CodedFrame) -> Frame:
    raw = torch.from_numpy(frame.normalized(frame.pixels))[None, None]
    return Frame(raw, frame.camera, frame.notes, frame.orientation)


def coded_frame(file: RawFile, index: int) -> CodedFrame:
    """A frame in its file's own units, after the checks of its saturation, its width and its tile."""
    frame = file._reader.read(index)
    if file._doubts is None:
        file._doubts = _check_frames_are_frames(file._reader, frame)
    frame = frame.with_notes(*file._doubts)
    if "saturation" not in file._reader.camera.get("levels", {}):
        frame = with_saturation(frame)
    if is_no_picture(frame):
        return _doubted(frame, "it looks like noise, not a picture: it may be compressed, or packed in another way")
    if file._reader.is_packed and (doubt := packing_doubt(frame)):
        return _doubted(frame, doubt)
    if file._reader.headerless and (doubt := width_doubt(frame)):
        return _doubted(frame, doubt)
    return _checked_against_tile(frame)


def _doubted(frame: CodedFrame, doubt: str) -> CodedFrame:
    return frame.with_notes(f"{doubt}; see `camsim inspect`")


def _checked_against_tile(frame: CodedFrame) -> CodedFrame:
    """The frame as it is, with its greens equalised, or with a warning that names a better tile."""
    tile, black = frame.tables.sites(), frame.levels.black * (frame.knees is None)
    fits = fits_tile(frame.pixels, tile, black)
    if fits and not greens_look_unequal(frame):
        return frame
    better = better_tiles(frame.pixels, tile, black)
    equalised = None if better else with_equal_greens(frame)
    if equalised is not None and (fits or fits_tile(equalised.pixels, tile, black)):
        return equalised
    if not better and (fits or not _differ_visibly(frame, tile)):
        return frame
    fix = f"{' or '.join(map(spelt, better[:2]))} fits them" if better else "see that the size is right too"
    return _doubted(frame, f"sites of one filter differ, so the tile {spelt(tile)} or its phase looks wrong; {fix}")


def _check_frames_are_frames(reader: RawReader, frame: CodedFrame) -> tuple[str, ...]:
    """Warn or refuse if the frames look like one frame's site or colour planes: as many, and with no mosaic."""
    period, count = frame.period, reader.count
    if reader.headerless or reader.sized or count < 2 or period == (1, 1):
        return ()
    if count not in (math.prod(period), len(frame.tables.bands)):
        return ()
    if not Sites.possible(frame.pixels, period) or Sites(frame.pixels, period).misfit(KNOWN["mono"]) > CHANCE:
        return ()
    height, width = frame.pixels.shape
    fix = "pass the raw frame"
    if count == math.prod(period):
        fix = f"if they are the tile's sites row by row, pass --size {width * period[1]}x{height * period[0]}"
    doubt = f"its {count} frames show no mosaic, so they look like one frame's planes; {fix}"
    try:
        planes = [reader.read(index) for index in range(count)]
    except InputError:  # it is raised again when that frame is read
        return ()
    means = [float(plane.normalized(plane.pixels[::3]).mean()) for plane in planes]
    alike = all(plane.pixels.shape == (height, width) for plane in planes) and np.ptp(frame.pixels) > 0
    # Frames are refused as one frame's planes if their levels differ by this share and they correlate this well.
    # Lower values catch more such files, but also refuse real sequences whose light changes.
    planes_differ, planes_correlate = 0.05, 0.5
    # Planes show the same view at different levels. Real frames of a grey scene do not do both.
    if alike and np.ptp(means) > planes_differ * abs(np.mean(means)) and _least_correlation(planes) > planes_correlate:
        raise InputError(f"{reader.path}: {doubt}, or if they are frames, --size {width}x{height}")
    return (doubt,)


def _least_correlation(planes: list[CodedFrame]) -> float:
    """The correlation of the two planes that are least alike."""
    values = np.array([plane.pixels[::3, ::3].ravel() for plane in planes], float)
    values -= values.mean(1, keepdims=True)
    values /= np.linalg.norm(values, axis=1, keepdims=True) + 1e-20
    return float((values @ values.T).min())


def _differ_visibly(frame: CodedFrame, tile: Tile) -> bool:
    """Whether sites of one filter differ by a share of the signal that would show as a grid."""
    sites = Sites(frame.normalized(frame.pixels), common_period(tile))
    grid = sites.unexplained(tile) * np.sqrt(sites.means.var((1, 2)).mean())
    # A grid shows if it exceeds this share of the level, plus this share of white. Lower values warn of fainter grids.
    visible_of_level, visible_of_white = 0.015, 1e-3
    return grid > visible_of_level * abs(sites.means.mean()) + visible_of_white
