"""The interface of all raw file formats: samples as they are stored, and the file's metadata."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from camsim.errors import InputError
from camsim.io.pictures.exif import Exif

Shape = tuple[int, int]


@dataclass(frozen=True)
class Stored:
    """One frame.

    Attributes:
        samples: (channels, H, W).
        tables: camera file tables, as far as the metadata give them. With "levels", the samples need no unpacking
            or alignment. "assumed" holds a note to show if the tile is only the format's default.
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
    tables: dict[str, Any] = field(default_factory=dict)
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


def colour_tables(rows: list[str]) -> dict[str, Any]:
    """The tables of a sensor with this tile of R, G and B."""
    return {"bands": list("RGB"), "cfa": {"tile": rows}}


def mono_tables() -> dict[str, Any]:
    return {"bands": ["Y"], "cfa": {"tile": ["Y"]}}
