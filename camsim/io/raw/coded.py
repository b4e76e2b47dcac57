"""A frame as its codes, with all that is needed to scale them."""

import hashlib
import json
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from camsim.io.pictures.exif import Exif
from camsim.model.camera import Camera
from camsim.model.schema import CameraFile, LevelsTable

#: (code, linear) points of a companding curve.
Knees = tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False)
class CodedFrame:
    """One frame. It stays in integers where it can, which halves what goes to a GPU.

    Attributes:
        pixels: (H, W) of uint8, uint16 or float32.
        knees: the curve that makes them linear, if they are not.
        tables: its camera file, which always has levels.
        notes: what was inferred, or looks doubtful.
        orientation: the TIFF code for how the picture should be turned.
        exif: how, when and with what it was taken.
    """

    pixels: np.ndarray
    knees: Knees | None
    tables: CameraFile
    notes: tuple[str, ...] = ()
    orientation: int = 1
    exif: Exif = field(default_factory=dict)

    @property
    def levels(self) -> LevelsTable:
        assert self.tables.levels is not None
        return self.tables.levels

    @property
    def span(self) -> tuple[float, float]:
        """Black, and the distance from there to white."""
        return self.levels.black, self.levels.white - self.levels.black

    @property
    def period(self) -> tuple[int, int]:
        """The rows and columns of its tile."""
        tile = self.tables.cfa.tile
        return len(tile), len(tile[0])

    @cached_property
    def camera(self) -> Camera:
        return Camera(**self.tables.plain())

    @cached_property
    def kind(self) -> Hashable:
        """A key that frames share if one prepared solver can restore them. Black, saturation and colour may differ."""
        tables = {key: table for key, table in self.tables.plain().items() if key not in ("color", "levels", "note")}
        return json.dumps(tables, sort_keys=True), self.levels.white, self.pixels.shape

    def with_notes(self, *notes: str) -> "CodedFrame":
        return replace(self, notes=(*self.notes, *notes))

    def linear(self, pixels: np.ndarray) -> np.ndarray:
        """Some of the pixels as float32, in the units of the levels."""
        return linear_values(pixels, self.knees)

    def normalized(self, pixels: np.ndarray) -> np.ndarray:
        """Some of the pixels as float32, with black at 0 and white at 1."""
        values = self.linear(pixels)
        values -= np.float32(self.span[0])
        values /= np.float32(self.span[1])
        return np.minimum(values, 1, out=values)

    def digest(self) -> str:
        """A hash of the pixels and metadata. Dumps share one file size, and boards without a clock one file time."""
        digest = hashlib.sha256(np.ascontiguousarray(self.pixels).data)
        digest.update(json.dumps([self.tables.plain(), self.orientation]).encode())
        return digest.hexdigest()[:24]


def linear_values(pixels: np.ndarray, knees: Knees | None) -> np.ndarray:
    if knees is not None:
        codes, values = np.transpose(knees)
        pixels = np.interp(pixels, codes, values)
    return pixels.astype(np.float32)
