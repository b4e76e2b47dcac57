"""What every container gives: samples as they are stored, and the facts that the file states."""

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
        tables: of a camera file, as far as the metadata give them. With "levels", the samples are final codes.
            "assumed" is a note for when the tile is only the format's default.
        largest: the greatest value that the file allows.
        bits: a depth that it states, without saying where the bits sit in 16.
        byte_order: the order that the samples were decoded in.
        order_in_doubt: whether writers of this format get that wrong.
        black: a black level that varies over the frame, and broadcasts to it.
        gains: (H, W) by which each pixel's light is to be multiplied.
        bad: (H, W), true for the pixels that the file marks as bad.
        crop: the rows and columns that the file wants shown. All else here is of the whole picture.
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
        count: its whole frames.
        fault: what is wrong with the file after those, and the fix.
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
