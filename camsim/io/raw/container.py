"""The interface of all raw file formats: samples as they are stored, and the file's metadata."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from camsim.errors import InputError
from camsim.imaging.color import SRGB_TO_XYZ
from camsim.io.pictures.exif import Exif

Shape = tuple[int, int]
#: Some of a camera file's tables, or the keys of one, before they are checked against its schema.
Tables = dict[str, Any]


@dataclass(frozen=True)
class Stored:
    """One frame.

    Attributes:
        samples: (channels, H, W).
        tables: camera file tables, as far as the metadata give them.
        assumed_tile: a note to show if the tile in `tables` is only the format's default.
        largest: the greatest value that the file allows.
        bits: the bit depth that the file states, without saying how the bits are aligned in 16.
        byte_order: the order that the samples were decoded in.
        order_in_doubt: whether programs that write this format often use the wrong byte order.
        black: a black level that varies over the frame, and broadcasts to it.
        gains: (H, W), by which each pixel's signal above black is to be multiplied.
        bad: (H, W), true for the pixels that the file marks as bad.
        crop: the file's default crop, as rows and columns. All other fields describe the uncropped picture.
        orientation: the TIFF code for how the picture should be turned.
        notes: what was assumed, or left unused.
        exif: how, when and with what it was taken.
    """

    samples: np.ndarray
    tables: Tables = field(default_factory=dict)
    assumed_tile: str | None = None
    largest: int | None = None
    bits: int | None = None
    byte_order: Literal["little", "big"] = "little"
    order_in_doubt: bool = False
    black: np.ndarray | None = None
    gains: np.ndarray | None = None
    bad: np.ndarray | None = None
    crop: tuple[slice, slice] | None = None
    orientation: int = 1
    notes: tuple[str, ...] = ()
    exif: Exif = field(default_factory=dict)

    @property
    def is_camera_raw(self) -> bool:
        """Whether the file states its levels. Its samples then need no unpacking or alignment."""
        return "levels" in self.tables

    def with_note(self, note: str) -> "Stored":
        return replace(self, notes=(*self.notes, note))


class Container:
    """A file with a header. Opening it reads no pixels.

    Attributes:
        count: the number of complete frames.
        fault: what is wrong with the file after those frames, and the fix.
        shape: the rows and columns that the user says a frame has, if they do.
        may_state_tile: whether files of this format can be read without a camera.
    """

    count = 1
    fault: str | None = None
    may_state_tile = False

    def __init__(self, path: Path, shape: Shape | None) -> None:
        self.path, self.shape = path, shape

    def read(self, index: int) -> Stored:
        raise NotImplementedError

    def refusal(self, text: str) -> InputError:
        return InputError(f"{self.path}: {text}")


def colour_tables(rows: list[str]) -> Tables:
    """The tables of a sensor with this tile of R, G and B."""
    return {"bands": list("RGB"), "cfa": {"tile": rows}}


def mono_tables() -> Tables:
    return {"bands": ["Y"], "cfa": {"tile": ["Y"]}}


def four_colour_tables(tile: list[str], names: str, to_camera: np.ndarray, gains: np.ndarray) -> Tables:
    """The tables of a sensor with filters such as CMYG or RGBE. Its bands are linear sRGB; empty without a matrix.

    Args:
        names: the filters, in the order of the rows of `to_camera` (from XYZ) and of the white balance `gains`.
    """
    responses = to_camera[: len(names)] @ SRGB_TO_XYZ
    if len(set(names)) != len(names) or np.linalg.matrix_rank(responses) < 3:
        return {}
    responses = responses / responses.sum(1).max()
    tables = colour_tables(tile)
    tables["cfa"]["filters"] = dict(zip(names, responses.round(5).tolist(), strict=True))
    if (gains[: len(names)] > 0).all() and np.ptp(gains[: len(names)]) > 0:
        light = np.linalg.lstsq(responses, 1 / gains[: len(names)], rcond=None)[0]
        if (light > 0).all():
            tables["color"] = {"white_balance": (light[1] / light).round(4).tolist()}
    return tables


def cover(pattern: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`pattern` repeated over a frame; or if it is constant, as one value that broadcasts."""
    if (pattern == pattern.flat[0]).all():
        return pattern[:1, :1]
    rows, columns = np.arange(shape[0]) % len(pattern), np.arange(shape[1]) % pattern.shape[1]
    return pattern.astype(np.float32)[np.ix_(rows, columns)]
