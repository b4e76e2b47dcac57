"""DNG, read from its own tags and written; and other makers' raws, through LibRaw."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rawpy
import tifffile

from camsim.errors import InputError, check_size
from camsim.imaging.color import SRGB_TO_XYZ
from camsim.io.atomic import atomic

SUFFIXES = {
    *(".dng", ".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".erf", ".iiq", ".kdc", ".mef", ".mos", ".mrw"),
    *(".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf", ".srw", ".x3f"),
}

_CFA, _LINEAR, _D65 = 32803, 34892, 21


@dataclass(frozen=True)
class CameraRaw:
    """A mosaic, the camera-file tables that its metadata give, and its TIFF orientation."""

    pixels: np.ndarray
    tables: dict[str, Any]
    orientation: int = 1


def read_camera_raw(path: Path) -> CameraRaw:
    """Its `cfa` table is left out if the file's colours are not R, G and B."""
    try:
        return _read_dng(path) if path.suffix.lower() == ".dng" else _read_libraw(path)
    except InputError:
        raise
    except Exception as error:  # decoders raise many kinds on a damaged file
        raise InputError(f"{path}: is damaged or not a supported raw ({str(error)[:80]!r}); copy it again") from None


def _read_dng(path: Path) -> CameraRaw:
    # LibRaw cannot hold a 4x4 tile, and does not say so.
    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        pages = [page.aspage() for top in file.pages for page in (top, *(top.aspage().pages or ()))]
        page = next((p for p in pages if p.photometric == _CFA), None)
        if page is None:
            raise InputError(f"{path}: is already demosaicked, so there is nothing to restore; use the original raw")
        check_size(path, page.imagelength, page.imagewidth)

        def tag(code: int, default: Any = None) -> Any:
            found = page.tags.get(code) or first.tags.get(code)
            if found is None:
                return default if default is None else np.array(default, float)
            value = found.value
            if found.dtype in (5, 10):  # tifffile reads only half of a long list of fractions
                file.filehandle.seek(found.valueoffset)
                kind = file.byteorder + ("u4" if found.dtype == 5 else "i4")
                value = file.filehandle.read_array(kind, 2 * found.count)
            values = np.array(list(value) if isinstance(value, bytes) else value, float).ravel()
            return values[::2] / np.where(values[1::2], values[1::2], 1) if found.dtype in (5, 10) else values

        if tag(50711, [1])[0] != 1:  # CFALayout
            raise InputError(f"{path}: has staggered pixels, which are not supported; develop it with a raw converter")
        pixels = page.asarray()
        if (table := tag(50712)) is not None:  # LinearizationTable
            pixels = table[np.minimum(pixels, len(table) - 1)]
        top, left, bottom, right = tag(50829, (0, 0, *pixels.shape)).astype(int)  # ActiveArea
        pixels = pixels[top:bottom, left:right]
        repeat = tag(50713, (1, 1)).astype(int)
        black = _cover(np.resize(tag(50714, [0]), repeat), pixels.shape) + tag(50715, [0]) + tag(50716, [0])[:, None]
        colours = tag(50710, (0, 1, 2))  # CFAPlaneColor
        pattern = tag(33422).astype(int).reshape(tag(33421).astype(int))
        plain = set(pattern.flat) == {0, 1, 2} and tuple(colours) == (0, 1, 2)
        tile = ["".join("RGB"[i] for i in row) for row in pattern] if plain else None
        neutral = tag(50728)  # AsShotNeutral
        second = tag(50722) is not None and tag(50778, [0])[0] != _D65
        to_camera = tag(50722 if second else 50721)  # ColorMatrix2 or 1
        if to_camera is not None and to_camera.size == 9:
            calibration = tag(50724 if second else 50723, np.eye(3)).reshape(3, 3)  # CameraCalibration2 or 1
            to_camera = tag(50727, (1, 1, 1))[:, None] * calibration @ to_camera.reshape(3, 3)  # AnalogBalance
            if neutral is None and (xy := tag(50729)) is not None:  # AsShotWhiteXY
                neutral = to_camera @ (*xy, 1 - xy.sum())
        white = tag(50717, [1 if pixels.dtype.kind == "f" and table is None else 2**page.bitspersample - 1])[0]
        gains = None if neutral is None or not (neutral > 0).all() else 1 / neutral
        return _assemble(pixels, black, white, tile, gains, to_camera, int(tag(274, [1])[0]))


def _read_libraw(path: Path) -> CameraRaw:
    with path.open("rb") as file, rawpy.imread(file) as raw:
        check_size(path, raw.sizes.raw_height, raw.sizes.raw_width)
        if raw.raw_type != rawpy.RawType.Flat or raw.raw_pattern is None:
            raise InputError(
                f"{path}: is not a mosaic, so there is nothing to restore; develop it with a raw converter"
            )
        pixels, rows, columns = raw.raw_image_visible.copy(), *raw.raw_pattern.shape
        sites, names = raw.raw_colors_visible[:rows, :columns], raw.color_desc.decode()
        tile = ["".join(names[i] for i in row) for row in sites]
        black = _cover(np.array(raw.black_level_per_channel, float)[sites], pixels.shape)
        gains = np.array(raw.camera_whitebalance[:3])
        known = gains.min() > 0 and gains.max() > gains.min()
        orientation = {3: 3, 5: 8, 6: 6}.get(raw.sizes.flip, 1)
        plain = set("".join(tile)) == set("RGB")
        return _assemble(
            pixels,
            black,
            raw.white_level,
            tile if plain else None,
            gains if known else None,
            raw.rgb_xyz_matrix[:3],
            orientation,
        )


def _cover(pattern: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if (pattern == pattern.flat[0]).all():
        return pattern[:1, :1]
    return pattern[np.arange(shape[0])[:, None] % len(pattern), np.arange(shape[1]) % pattern.shape[1]]


def _assemble(
    pixels: np.ndarray, black: np.ndarray, white: float, tile: Any, gains: Any, to_camera: Any, orientation: int
) -> CameraRaw:
    level = float(black.max())
    if black.min() < level:  # one black level for all sites; clipped pixels stay clipped
        pixels = np.where(pixels >= white, pixels, pixels + (level - black)).astype(np.float32)
    tables: dict[str, Any] = {"levels": {"black": level, "white": float(white)}, "color": {}}
    if tile is not None:
        tables |= {"bands": list("RGB"), "cfa": {"tile": tile}}
    if gains is not None and len(gains) == 3:
        tables["color"]["white_balance"] = (gains / gains[1]).tolist()
    if to_camera is not None and to_camera.size == 9 and np.linalg.matrix_rank(to_camera.reshape(3, 3)) == 3:
        from_srgb = to_camera.reshape(3, 3) @ SRGB_TO_XYZ
        tables["color"]["matrix"] = np.linalg.inv(from_srgb / from_srgb.sum(1, keepdims=True)).tolist()
    return CameraRaw(pixels, tables, orientation)


def write_dng(path: str | Path, rgb: np.ndarray, gains: Any, matrix: Any, bayer: bool, orientation: int = 1) -> None:
    """Write (3, H, W) camera RGB as a 16-bit DNG: linear, or sampled again as an RGGB mosaic.

    Args:
        gains: the white balance.
        matrix: from balanced camera RGB to linear sRGB.
    """
    black, white = 256, 65535  # a pedestal keeps noise below black, so that shadows are not lifted
    codes = (np.moveaxis(rgb, 0, -1) * (white - black) + black).round().clip(0, white).astype(np.uint16)
    neutral = np.min(gains) / np.asarray(gains, float)
    to_camera = neutral[:, None] * np.linalg.inv(SRGB_TO_XYZ @ np.asarray(matrix, float))

    def fractions(values: np.ndarray) -> list[int]:
        return [part for value in values.flat for part in (round(value * 1e6), 10**6)]

    planes = 1 if bayer else 3
    tags: list[Any] = [
        (271, "s", 0, "camsim"),  # Make
        (272, "s", 0, "restored"),  # Model
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50707, "B", 4, (1, 1, 0, 0)),  # DNGBackwardVersion
        (50708, "s", 0, "camsim restored"),  # UniqueCameraModel
        (50714, "H", planes, (black,) * planes),
        (50717, "H", planes, (white,) * planes),
        (50721, "2i", 9, fractions(to_camera)),  # ColorMatrix1
        (50728, "2I", 3, fractions(neutral)),  # AsShotNeutral
        (50778, "H", 1, _D65),  # CalibrationIlluminant1
    ]
    if bayer:
        channel = np.add.outer(np.arange(codes.shape[0]) % 2, np.arange(codes.shape[1]) % 2)
        codes = np.take_along_axis(codes, channel[..., None], -1)[..., 0]
        tags += [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    with atomic(path) as temporary:
        tifffile.imwrite(
            temporary,
            codes,
            photometric=_CFA if bayer else _LINEAR,
            planarconfig=None if bayer else "contig",
            subfiletype=0,
            extratags=tags,
            software="camsim",
            metadata=None,
        )
