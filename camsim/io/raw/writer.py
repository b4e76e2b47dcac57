"""Simulated frames, stored as a camera would."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from camsim.atomic import atomic
from camsim.errors import MAX_PIXELS, InputError, check_size
from camsim.io.pictures import images
from camsim.io.raw import pisp
from camsim.io.raw.coded import linear_values
from camsim.io.raw.geometry import check_depth, outer_shape
from camsim.io.raw.merge import merge
from camsim.io.raw.packing import ends_within_group, pack, row_bytes
from camsim.model.camera import Camera
from camsim.model.schema import LevelsTable, RawLayout


def write_raw(path: str | Path, raw: Tensor, camera: Camera, **layout: Any) -> None:
    """Write one frame (1, 1, H, W) as `RawFile` reads it: floats in .npy, else codes in an image or a dump."""
    path, frame = Path(path), raw[0, 0].detach().float().cpu().numpy()
    suffix, stored = path.suffix.lower(), camera.file
    form = merge(path, layout, stored.plain()).layout
    if suffix in images.SUFFIXES:
        flags = merge(path, layout, {}).layout
        for key in sorted(flags.model_fields_set - {"size", "bits"}):
            if getattr(flags, key) != getattr(RawLayout(), key):
                raise InputError(f"{path}: --{key.replace('_', '-')} is for headerless dumps; drop it, or write a .raw")
        form = RawLayout(size=flags.size, bits=form.bits)
    if form.size not in (None, frame.shape[::-1]):
        raise InputError(f"{path}: the frame is {frame.shape[1]}x{frame.shape[0]}; correct the size given")
    if suffix == ".npy":
        images.write_image(path, frame)
        return
    levels = stored.levels
    if levels is None or levels.white <= 1:
        levels = LevelsTable(white=2 ** (form.bits or 16) - 1)
    bits = form.bits or max(8, math.ceil(math.log2(levels.top_code + 1)))
    if levels.top_code >= 2 ** min(bits, 16):
        raise InputError(f"{path}: cannot hold a white level of {levels.top_code:g} in {bits} bits; correct --bits")
    if form.packing == "pisp" and levels.black < pisp.OFFSET:
        raise InputError(
            f"{path}: PiSP compression holds no code under {pisp.OFFSET}; give the camera 16-bit [levels], "
            "such as black 4096 and white 65535"
        )
    codes = frame.astype(float) * (levels.white - levels.black) + levels.black
    if levels.knees is not None:
        codes = linear_values(codes, tuple((value, code) for code, value in levels.knees))
    codes = codes.round().clip(0, levels.top_code)
    if suffix in images.SUFFIXES:
        images.write_image(path, codes[None] / 65535, 16)
        return
    data = dump_bytes(codes, form.changed(path, bits=bits), path)
    with atomic(path) as temporary:
        temporary.write_bytes(data)


def dump_bytes(codes: np.ndarray, layout: RawLayout, name: object) -> bytes:
    """One (H, W) frame of integer codes, as `layout` stores it. Padding and margins are zero."""
    bits, packing = layout.bits or 16, layout.packing
    check_depth(layout, bits, name)
    rows, width = outer_shape(layout.changed(name, size=codes.shape[::-1]))
    check_size(name, rows, width)
    needed = row_bytes(width, bits, packing)
    if not needed <= (layout.stride or needed) or layout.offset + rows * (layout.stride or needed) > 4 * MAX_PIXELS:
        raise InputError(
            f"{name}: a row takes {needed} bytes, and a frame at most {4 * MAX_PIXELS:,}; correct the stride or offset"
        )
    margins = ((layout.rows_above, layout.rows_below), (layout.columns_left, layout.columns_right))
    samples = np.pad(codes.astype(np.uint16), margins)
    if packing == "none" and bits > 8 and layout.bit_align == "high":
        samples <<= 16 - bits
    if layout.stride is None and ends_within_group(width, bits, packing):
        samples = samples.reshape(1, -1)  # GenICam's rows are contiguous, and can start within a byte
    data = pack(samples, bits, packing, layout.byte_order)
    frame = np.pad(data, ((0, 0), (0, layout.stride - needed if layout.stride else 0))).tobytes()
    if not len(frame) <= (layout.frame_stride or len(frame)) <= 4 * MAX_PIXELS:
        raise InputError(
            f"{name}: a frame takes {len(frame)} bytes, and at most {4 * MAX_PIXELS:,}; correct the frame stride"
        )
    # It is padded to the frame stride, so that such files can be joined into a sequence.
    return (bytes(layout.offset) + frame).ljust(layout.frame_stride or 0, b"\0")
