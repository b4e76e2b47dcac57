"""Any raw file, as frames from 0 to 1 and the camera that took them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from camsim.analysis.statistics import rows_mismatch, tile_mismatch
from camsim.camera import Camera
from camsim.errors import InputError
from camsim.io import dng, images
from camsim.io.atomic import atomic
from camsim.io.dump import Dump
from camsim.io.levels import implied_levels, is_two_bytes, looks_packed, normalize, roughness, sample, settle_codes
from camsim.io.packing import GROUPS, pack, row_bytes
from camsim.model.schema import CameraFile, LevelsTable, RawLayout

DUMP_SUFFIXES = {".raw", ".bin", ".dat", ".dump", ".mipi", ".bayer", ".y8", ".y10", ".y12", ".y16"}
DUMP_SUFFIXES |= {f".raw{bits}" for bits in (8, 10, 12, 14, 16)}
#: What a folder is searched for. A file that is named outright is a headerless dump unless it is known.
RAW_SUFFIXES = DUMP_SUFFIXES | dng.SUFFIXES | (images.SUFFIXES - {".jpg", ".jpeg"})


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
        path: a headerless dump, PNG, TIFF, PGM, .npy, DNG or other camera raw.
        camera: needed unless the file is a camera raw; it overrides that file's metadata.
        layout: keys of the camera file's `[raw]` table, which they override, such as `size="1280x720"`.
    """

    def __init__(self, path: str | Path, camera: Camera | None = None, **layout: Any) -> None:
        self.path = path = Path(path)
        if not path.is_file():
            raise InputError(f"{path}: no such file; check the path")
        suffix, self._tables = path.suffix.lower(), {} if camera is None else camera.file.plain()
        if camera is None and suffix not in dng.SUFFIXES:
            raise InputError(f"{path}: does not say what its tile is; pass --camera (`camsim inspect` drafts one)")
        self._layout = RawLayout.check(self._tables.get("raw", {}) | layout, path)
        white = self._tables.get("levels", {}).get("white", 0)
        # The levels are in the file's own units, so they outrank a stated depth that cannot hold them.
        needed = max(8, math.ceil(math.log2(white))) if white > 1 else 0
        self._bits = max(self._layout.bits or 0, needed) or None
        self._dump: Dump | None = None
        self._read: Callable[[int], tuple[np.ndarray, int | None]]
        self._count = 1
        try:
            if suffix in images.SUFFIXES:
                self._count, self._read = _open_stack(path)
            elif suffix not in dng.SUFFIXES:
                self._dump = dump = Dump(path, self._layout, self._bits and min(self._bits, 16))
                self._count, self._read = dump.count, lambda index: (dump.read(index), 255 if dump.bits == 8 else None)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; check its permissions") from None

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Frame:
        index = range(len(self))[index]
        name = f"{self.path} (frame {index})" if len(self) > 1 else self.path
        tables, orientation = dict(self._tables), 1
        if self.path.suffix.lower() in dng.SUFFIXES:
            stored, notes = dng.read_camera_raw(self.path), list[str]()
            if "cfa" not in tables | stored.tables:
                raise InputError(f"{name}: has filters other than R, G and B; describe them with --camera")
            color = stored.tables["color"] | tables.get("color", {})
            pixels, tables, orientation = stored.pixels, stored.tables | tables | {"color": color}, stored.orientation
        else:
            pixels, largest = self._read(index)
            pixels, notes = self._codes(pixels, name)
            if "levels" not in tables:
                levels = (
                    LevelsTable(white=largest)
                    if largest and (not self._bits or largest < 2**self._bits)
                    else implied_levels(pixels, self._bits, name)
                )
                tables["levels"] = levels.plain()
                notes += [f"no [levels] given: taking black 0 and white {levels.white}"] if levels.white > 1 else []
            elif pixels.dtype.kind == "f" and tables["levels"]["white"] > 100 and pixels.max() <= 1.2:
                tables["levels"] = {"white": 1.0}
                notes.append("floats are taken as already scaled from black 0 to white 1")
            elif largest and tables["levels"]["white"] > 1.5 * largest:
                raise InputError(f"{name}: holds values up to {largest}, far below the white level; correct [levels]")
        file = CameraFile.check(tables, name)
        assert file.levels is not None
        raw, doubts = normalize(pixels, file.levels, name)
        if mismatch := (self._dump and rows_mismatch(raw, file.sites())) or tile_mismatch(raw, file.sites()):
            doubts.append(mismatch)
        return Frame(torch.from_numpy(raw)[None, None], Camera(**tables), (*notes, *doubts), orientation)

    def _codes(self, pixels: np.ndarray, name: object) -> tuple[np.ndarray, list[str]]:
        dump = self._dump
        if dump is not None and dump.bits == 8 and (bits := looks_packed(pixels[:512])):
            raise InputError(
                f"{name}: looks MIPI-packed, not 8-bit; pass --packing mipi --bits {bits} and the true width"
            )
        if (
            dump is not None
            and dump.doubtful
            and roughness(sample(pixels)) < 0.9
            and not is_two_bytes(pixels[len(pixels) // 4 :][:256].view(np.uint8))
        ):
            raise InputError(f"{name}: its size fits 8 and 16 bits, and it does not look like 16; pass --bits")
        if dump is not None and (dump.bits == 8 or self._layout.packing == "mipi"):
            if self._bits and self._bits > dump.bits:
                raise InputError(f"{name}: has {dump.bits} bits, far below the white level; give [levels] in its units")
            return pixels, []
        if pixels.dtype.kind != "u" or pixels.dtype.itemsize != 2:
            return pixels, []
        return settle_codes(pixels, self._bits and min(self._bits, 16), self._layout, dump is not None, name)


def _open_stack(path: Path) -> tuple[int, Callable[[int], tuple[np.ndarray, int | None]]]:
    count = images.count_frames(path)
    if not count:
        raise InputError(f"{path}: holds no frames; save it again")

    def read(index: int) -> tuple[np.ndarray, int | None]:
        pixels, largest = images.read_pixels(path, index if count > 1 else None)
        if len(pixels) == 4 and (pixels[:3] == pixels[0]).all():  # an array with alpha
            pixels = pixels[:1]
        if len(pixels) != 1:
            raise InputError(f"{path}: has {len(pixels)} different channels, so it is not a mosaic; pass the raw frame")
        return pixels[0], 255 if pixels.dtype == np.uint8 else largest

    return count, read


def write_raw(path: str | Path, raw: Tensor, camera: Camera, **layout: Any) -> None:
    """Write one frame (1, 1, H, W) as `RawFile` reads it: floats in .npy, else codes in an image or a dump."""
    path, stored = Path(path), camera.file
    form, frame = RawLayout.check(stored.raw.plain() | layout, path), raw[0].detach().cpu().numpy()
    if path.suffix.lower() == ".npy":
        images.write_image(path, frame[0])
        return
    levels = (
        stored.levels if stored.levels and stored.levels.white > 1 else LevelsTable(white=2 ** (form.bits or 16) - 1)
    )
    codes = (frame * (levels.white - levels.black) + levels.black).round().clip(0, levels.white)
    bits = form.bits or max(8, math.ceil(math.log2(levels.white + 1)))
    if levels.white >= 2 ** min(bits, 16) or (form.packing == "mipi" and bits not in GROUPS):
        raise InputError(f"{path}: cannot hold a white level of {levels.white:g} in {bits} bits; correct --bits")
    if path.suffix.lower() in images.SUFFIXES:
        images.write_image(path, codes / 65535, 16)
        return
    if form.size not in (None, frame.shape[:0:-1]) or (form.stride or math.inf) < row_bytes(
        frame.shape[2], bits, form.packing
    ):
        raise InputError(f"{path}: the frame is {frame.shape[2]}x{frame.shape[1]}; correct the size or stride given")
    with atomic(path) as temporary:
        temporary.write_bytes(pack(codes[0], form.changed(path, bits=bits)))
