"""Ordinary image files: PNG, TIFF, JPEG, WebP, PGM and .npy."""

from pathlib import Path

import cv2
import numpy as np
import tifffile

from camsim.atomic import atomic
from camsim.errors import InputError, check_size
from camsim.io.pictures.png import Deflate, deflated, encode_png, is_whole_png
from camsim.io.pictures.pnm import find_images, read_pnm
from camsim.io.pictures.tiff import find_pages, read_page
from camsim.io.signatures import identify, reading

SUFFIXES = {".png", ".tif", ".tiff", ".jpg", ".jpeg", ".webp", ".bmp", ".pgm", ".ppm", ".npy"}
WRITABLE = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".npy")
JPEG_QUALITY = 95


def read_pixels(path: Path, turn: bool = False) -> tuple[np.ndarray, int | None]:
    """The stored values as (C, H, W), and the largest possible value if the file states it.

    Alpha is dropped, and three equal channels become one. With `turn`, the file's orientation is applied.
    """
    kind, largest = identify(path), None
    with reading(path):
        if kind == "NumPy":
            pixels = _read_npy(path)
        elif kind == "TIFF":
            page = read_page(path, find_pages(path), None)
            pixels, largest = upright(page.pixels, page.orientation if turn else 1), page.largest
        elif kind == "PGM":
            images, fault = find_images(path)
            if not images:
                raise InputError(f"{path}: {fault}")
            pixels, largest = read_pnm(path, images[0]), images[0].largest
            if pixels.max() > largest:
                raise InputError(f"{path}: has values over its maxval of {largest}; PGM must be big-endian")
        else:
            pixels = decode(path, turn)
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


def turns(orientation: int) -> tuple[bool, tuple[int, ...]]:
    """What a TIFF orientation code asks of (C, H, W): whether to transpose it, and which axes to flip after that."""
    return orientation in (5, 6, 7, 8), {2: (2,), 3: (1, 2), 4: (1,), 6: (2,), 7: (1, 2), 8: (1,)}.get(orientation, ())


def upright(picture: np.ndarray, orientation: int) -> np.ndarray:
    """Turn (C, H, W) as its TIFF orientation code asks."""
    transposed, flips = turns(orientation)
    return np.flip(picture.swapaxes(1, 2) if transposed else picture, flips)


def write_image(path: str | Path, image: np.ndarray, bits: int = 8) -> None:
    """Write (C, H, W) with full scale at 1. 8 and 16 bits are clipped; 32 bits and .npy are floats."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in WRITABLE:
        raise InputError(f"{path}: cannot write this kind of file; end the name in one of {', '.join(WRITABLE)}")
    if suffix != ".npy" and (bits not in (8, 16, 32) or image.ndim != 3 or image.shape[2] <= 4 < len(image)):
        raise InputError(f"{path}: cannot write {image.shape} at {bits} bits; pass (C, H, W), and 8, 16 or 32 bits")
    if suffix == ".npy":
        samples = np.ascontiguousarray(image, np.float32)
    elif not suffix.startswith(".tif") and (len(image) not in (1, 3) or bits > (16 if suffix == ".png" else 8)):
        raise InputError(f"{path}: cannot hold {len(image)} channels of {bits} bits; use .tiff or .npy")
    else:
        samples = np.moveaxis(image, 0, -1).astype(np.float32)
        if bits < 32:
            samples *= 2**bits - 1  # in place: frames can be large
            samples = samples.clip(0, 2**bits - 1, out=samples).round(out=samples).astype(f"uint{bits}")
    with atomic(path) as temporary:
        store_samples(temporary, samples)


def store_samples(path: Path, samples: np.ndarray, deflate: Deflate = deflated) -> None:
    """Write (H, W, C) as they are, in the format of `path`'s suffix. A .npy takes any shape."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with path.open("wb") as file:
            np.save(file, samples)
    elif suffix == ".png":
        path.write_bytes(encode_png(samples, deflate))
    elif not suffix.startswith(".tif"):
        written, data = cv2.imencode(
            suffix, np.ascontiguousarray(samples[..., ::-1]), [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
        )
        if not written:
            raise InputError(f"{path.name}: is too large for JPEG; use PNG")
        path.write_bytes(data.tobytes())
    elif samples.shape[2] == 1:
        tifffile.imwrite(path, samples[..., 0])
    else:
        photometric = "rgb" if samples.shape[2] == 3 else "minisblack"
        tifffile.imwrite(path, samples, photometric=photometric, planarconfig="contig")


def _read_npy(path: Path) -> np.ndarray:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim == 4 and 1 in array.shape[:2]:
        array = array[:, 0] if array.shape[1] == 1 else array[0]
    if array.ndim not in (2, 3):
        raise InputError(f"{path}: has shape {array.shape}; save (H, W) or (channels, H, W)")
    if array.ndim == 3 and array.shape[2] <= 4 < array.shape[0]:
        array = np.moveaxis(array, -1, 0)
    check_size(path, *array.shape[-2:])
    return np.array(array if array.ndim == 3 else array[None], array.dtype.newbyteorder("="))


def decode(path: Path, turn: bool) -> np.ndarray:
    """(C, H, W) without alpha, of any format that OpenCV knows."""
    data = path.read_bytes()
    if data[:4] == b"\x89PNG" and len(data) > 24:
        check_size(path, int.from_bytes(data[20:24]), int.from_bytes(data[16:20]))
    # From bytes, because OpenCV cannot open non-ASCII paths on Windows.
    flags = cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH if turn else cv2.IMREAD_UNCHANGED
    # libpng prints its own complaint about a damaged file, so those are caught before it sees them.
    intact = data and (data[:4] != b"\x89PNG" or is_whole_png(data))
    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags) if intact else None
    if pixels is None:
        raise InputError(f"{path}: is damaged, cut short or not a picture; copy it again")
    check_size(path, *pixels.shape[:2])
    return pixels[None] if pixels.ndim == 2 else np.moveaxis(pixels[..., 2::-1], -1, 0)
