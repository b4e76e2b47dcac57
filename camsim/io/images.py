"""Ordinary image files: PNG, TIFF, JPEG, WebP, PGM and .npy."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
import tifffile

from camsim.errors import InputError, check_size
from camsim.io import tiff
from camsim.io.atomic import atomic

SUFFIXES = {".png", ".tif", ".tiff", ".jpg", ".jpeg", ".webp", ".bmp", ".pgm", ".ppm", ".npy"}
WRITABLE = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".npy")

_SPACE = rb"(?:\s|#[^\r\n]*[\r\n])+"
_PNM = re.compile(rb"P([2356])%b(\d{1,9})%b(\d{1,9})%b(\d{1,5})\s" % (_SPACE, _SPACE, _SPACE))


def count_frames(path: Path) -> int:
    """How many frames the file holds: a TIFF's full-size pages, or the N of an (N, H, W) array."""
    with _reading(path):
        if path.suffix.lower() == ".npy":
            array, stacked = _read_npy(path)
            return len(array) if stacked else 1
        if path.suffix.lower() in tiff.SUFFIXES:
            return tiff.count_pages(path)
    return 1


def read_pixels(path: Path, frame: int | None = None, turn: bool = False) -> tuple[np.ndarray, int | None]:
    """The stored values as (C, H, W), and the largest possible value if the file states it.

    Alpha is dropped, and three equal channels become one. With `turn`, the file's orientation is applied.
    """
    suffix, largest = path.suffix.lower(), None
    with _reading(path):
        if suffix == ".npy":
            pixels = np.array(_read_npy(path)[0][slice(None) if frame is None else slice(frame, frame + 1)])
            pixels = pixels.astype(pixels.dtype.newbyteorder("="))
        elif suffix in tiff.SUFFIXES:
            pixels, largest, orientation = tiff.read_tiff(path, frame)
            pixels = upright(pixels, orientation) if turn else pixels
        elif suffix in (".pgm", ".ppm"):
            pixels, largest = parse_pnm(path.read_bytes(), path)
        else:
            pixels = _decode(path, turn)
    if pixels.dtype.kind not in "uif" or (pixels.dtype.kind == "f" and not np.isfinite(pixels).all()):
        raise InputError(f"{path}: holds values that are not finite numbers; replace or remove them")
    if len(pixels) == 3 and (pixels[0] == pixels[1]).all() and (pixels[0] == pixels[2]).all():
        pixels = pixels[:1]
    return pixels, largest


def read_image(path: str | Path) -> np.ndarray:
    """(C, H, W) float32 with the container's full scale at 1, encoded as it was stored, and turned upright."""
    return read_picture(path)[0]


def read_picture(path: str | Path) -> tuple[np.ndarray, int]:
    """As `read_image`, with the bits per sample that would hold it: 8, 16, or 32 for floats."""
    pixels, largest = read_pixels(Path(path), turn=True)
    if pixels.dtype.kind != "f" and pixels.dtype.itemsize > 2:
        raise InputError(f"{path}: {pixels.dtype} has no natural full scale; save it as 8 or 16 bits, or floats")
    scale = largest or (1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max)
    return np.ascontiguousarray(pixels, np.float32) / np.float32(scale), min(32, 8 * pixels.dtype.itemsize)


def upright(picture: np.ndarray, orientation: int) -> np.ndarray:
    """Turn (C, H, W) as its TIFF orientation code asks."""
    flips = {2: (2,), 3: (1, 2), 4: (1,), 6: (2,), 7: (1, 2), 8: (1,)}.get(orientation, ())
    return np.flip(picture.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else picture, flips)


def write_image(path: str | Path, image: np.ndarray, bits: int = 8) -> None:
    """Write (C, H, W) with full scale at 1. 8 and 16 bits are clipped; 32 bits and .npy are floats."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in WRITABLE:
        raise InputError(f"{path}: cannot write this kind of file; end the name in one of {', '.join(WRITABLE)}")
    if suffix != ".npy" and (bits not in (8, 16, 32) or image.ndim != 3 or image.shape[2] <= 4 < len(image)):
        raise InputError(f"{path}: cannot write {image.shape} at {bits} bits; pass (C, H, W), and 8, 16 or 32 bits")
    with atomic(path) as temporary:
        if suffix == ".npy":
            with temporary.open("wb") as file:
                np.save(file, np.ascontiguousarray(image, np.float32))
            return
        pixels = np.moveaxis(image, 0, -1).astype(np.float32)
        if bits < 32:
            pixels *= 2**bits - 1  # in place: frames can be large
            pixels = pixels.clip(0, 2**bits - 1, out=pixels).round(out=pixels).astype(f"uint{bits}")
        if suffix.startswith(".tif"):
            photometric = "rgb" if len(image) == 3 else "minisblack"
            if len(image) == 1:
                tifffile.imwrite(temporary, pixels[..., 0])
            else:
                tifffile.imwrite(temporary, pixels, photometric=photometric, planarconfig="contig")
        elif len(image) in (1, 3) and bits <= (16 if suffix == ".png" else 8):
            temporary.write_bytes(cv2.imencode(suffix, pixels[..., ::-1])[1].tobytes())
        else:
            raise InputError(f"{path}: cannot hold {len(image)} channels of {bits} bits; use .tiff or .npy")


def parse_pnm(data: bytes, name: object) -> tuple[np.ndarray, int]:
    """A PGM or PPM's pixels and maxval. OpenCV's reader does not tell the maxval."""
    header = _PNM.match(data[:4096])
    if header is None or not 0 < int(header[4]) < 65536:
        raise InputError(f"{name}: not a PGM or PPM file; if it has no header, rename it to .raw")
    kind, width, height, largest = (int(group) for group in header.groups())
    check_size(name, height, width)
    count, body = height * width * (3 if kind % 3 == 0 else 1), data[header.end() :]
    if kind > 3:
        dtype = np.dtype(">u2" if largest > 255 else "u1")
        if header[0].endswith(b"\r") and body[:1] == b"\n" and len(body) == count * dtype.itemsize + 1:
            body = body[1:]
        values = np.frombuffer(body, dtype, len(body) // dtype.itemsize)
    else:
        values = np.array([int(word) for word in re.findall(rb"\d{1,9}", re.sub(rb"#.*", b"", body))], np.int64)
    if len(values) != count:
        raise InputError(f"{name}: holds {len(values)} values where its header says {count}; save it again")
    if values.max() > largest:
        raise InputError(f"{name}: has values over its maxval of {largest}; PGM must be big-endian")
    return np.moveaxis(values.astype(np.uint16).reshape(height, width, -1), -1, 0), largest


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; check the path") from None
    except Exception as error:  # decoders raise many kinds on a damaged file
        raise InputError(f"{path}: is damaged or misnamed ({str(error)[:80].strip()!r}); save it again") from None


def _read_npy(path: Path) -> tuple[np.ndarray, bool]:
    """The array as (C, H, W), and whether that first dimension was stored first."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim == 4 and 1 in array.shape[:2]:
        array = array[:, 0] if array.shape[1] == 1 else array[0]
    if array.ndim not in (2, 3):
        raise InputError(f"{path}: has shape {array.shape}; save (H, W) or (channels, H, W)")
    interleaved = array.ndim == 3 and array.shape[2] <= 4 < array.shape[0]
    if interleaved:
        array = np.moveaxis(array, -1, 0)
    check_size(path, *array.shape[-2:])
    return array if array.ndim == 3 else array[None], not interleaved


def _decode(path: Path, turn: bool) -> np.ndarray:
    data = path.read_bytes()
    if data[:4] == b"\x89PNG" and len(data) > 24:
        check_size(path, int.from_bytes(data[20:24]), int.from_bytes(data[16:20]))
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    # From bytes, because OpenCV cannot open non-ASCII paths on Windows.
    flags = cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH if turn else cv2.IMREAD_UNCHANGED
    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags) if data else None
    if pixels is None:
        raise InputError(f"{path}: is damaged or not an image; if it has no header, rename it to .raw")
    check_size(path, *pixels.shape[:2])
    return pixels[None] if pixels.ndim == 2 else np.moveaxis(pixels[..., 2::-1], -1, 0)
