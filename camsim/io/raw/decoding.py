"""Turn stored bytes into low-aligned codes, checking the stated depth, packing and byte order against the data."""

from collections.abc import Callable

import numpy as np

from camsim.errors import InputError
from camsim.io.raw import storage
from camsim.io.raw.container import Stored
from camsim.io.raw.geometry import Frames, frame_in_bytes, frame_in_samples, without_margins
from camsim.io.raw.mending import plain_samples
from camsim.io.raw.merge import FrameDescription


def from_array(stored: Stored, description: FrameDescription, name: str) -> tuple[np.ndarray, list[str]]:
    """A container's one channel as samples in the right byte order, with their margins; and notes."""
    samples, layout = stored.samples[0], description.layout
    if samples.dtype == np.uint8:
        if layout.packing != "none" or (layout.bits or 8) > 8:
            return from_bytes(*frame_in_bytes(samples, layout, description.bits or 16, name), description, name)
        if not stored.is_camera_raw:
            storage.check_packing(samples, "none", 8, name)
    samples = plain_samples(frame_in_samples(samples, layout, name), name)
    if not stored.order_in_doubt and description.stated_order in (None, stored.byte_order):
        return samples, []
    return _in_order(samples, stored.byte_order, description, name)


def from_bytes(
    frames: Frames, data: np.ndarray, description: FrameDescription, name: str
) -> tuple[np.ndarray, list[str]]:
    """One frame's bytes as samples in the right byte order, with their margins; and notes."""
    samples, rows = frames.decode(data), frames.rows(data)
    doubts = [] if rows is None else _check_bytes(rows, samples, frames.bits, description, name)
    samples, notes = _in_order(samples, description.layout.byte_order, description, name)
    return samples, doubts + notes


def _check_bytes(
    rows: np.ndarray, samples: np.ndarray, bits: int, description: FrameDescription, name: str
) -> list[str]:
    """Refuse rows of bytes that clearly do not hold `bits`-bit samples in the stated packing. Returns warnings."""
    packing, notes = description.layout.packing, []
    storage.check_packing(rows, packing, bits, name)
    # This many last columns of zeros look like padding, in rows longer than `shortest_padded`. Fewer may be dark edges.
    padding_columns, shortest_padded = 4, 8
    if (
        description.layout.size is None
        and samples.shape[1] > shortest_padded
        and samples.any()
        and not samples[:, -padding_columns:].any()
    ):
        notes.append("its last columns are all zero, like the padding of rows; if they are, pass --size")
    # The checks below need `least_side` bytes each way, and the one for byte pairs needs rows of `fewest_bytes`.
    least_side, fewest_bytes = 8, 64
    if packing != "none" or min(rows.shape) < least_side:
        return notes
    if bits == 8 and rows.shape[1] >= fewest_bytes and storage.is_two_bytes(rows):
        if description.bits is None:
            raise InputError(f"{name}: its size fits 8 bits, but its bytes look like pairs; pass --bits")
        notes.append("its bytes look like pairs, not 8-bit samples: are --bits and the white level right?")
    elif bits > 8 and storage.looks_like_single_bytes(rows):
        if description.bits is None:
            raise InputError(f"{name}: its size fits 8 and 16 bits, and it does not look like 16; pass --bits")
        if description.layout.size is None:
            raise InputError(f"{name}: holds 8-bit samples, not pairs of bytes; correct or drop --bits")
        notes.append("it looks like 8-bit samples, not pairs of bytes: are --bits and the white level right?")
    return notes


def _in_order(samples: np.ndarray, used: str, description: FrameDescription, name: str) -> tuple[np.ndarray, list[str]]:
    """Samples that were decoded in the order `used`, with their bytes swapped if the layout or the data call for it."""
    layout, stated = description.layout, description.stated_order
    if samples.dtype != np.uint16 or layout.packing != "none" or description.is_camera_raw:
        return samples, []
    other = "big" if used == "little" else "little"
    picture = without_margins(samples, layout, name)
    bits = description.bits or (description.largest or 0).bit_length() or None
    if stated == other:  # the stated order contradicts the file's header
        if not storage.wants_swapping(picture.byteswap(), bits, layout.bit_align == "high"):
            return samples.byteswap(), []
        return samples, [f"it says that it is {used}-endian and its data agree, so --byte-order does not apply"]
    if not storage.wants_swapping(picture, bits, layout.bit_align == "high"):
        return samples, []
    if stated is not None:
        raise InputError(f"{name}: the data are {other}-endian, against the layout given; correct its byte_order")
    return samples.byteswap(), [f"read as {other}-endian"]


def aligned_codes(
    samples: np.ndarray, description: FrameDescription, name: str, first_is_high: Callable[[], bool]
) -> tuple[np.ndarray, bool]:
    """Samples as low-aligned codes, and whether they were high-aligned.

    Args:
        first_is_high: whether the file's first frame was high-aligned. That decides for a later one too dim to tell.
    """
    high = description.stated_align == "high"
    if description.is_camera_raw and high:
        raise InputError(f"{name}: is a camera raw, which states its own levels; drop --bit-align")
    if description.is_camera_raw or description.layout.packing != "none" or samples.dtype == np.uint8:
        return samples, False
    if samples.dtype == np.uint16:
        return _aligned(samples, description, name, first_is_high)
    # Floats may hold integer codes: MATLAB stores them as doubles, and NaN for missing pixels needs a float type.
    holes = np.isnan(samples)
    filled = np.where(holes, 0, samples) if holes.any() else samples
    seen = storage.sample(filled)
    if (
        seen.max() > 1
        and (seen % 1 == 0).all()
        and (filled == (codes := filled.clip(0, 65535).astype(np.uint16))).all()
    ):
        codes, was_high = _aligned(codes, description, name, first_is_high)
        return (np.where(holes, np.nan, codes).astype(np.float32) if was_high else samples), was_high
    # Floats that reach past this are codes, and not on a scale from 0 to 1.
    float_codes = 2
    if high and description.bits and description.bits < 16 and seen.max() > float_codes:
        return samples / np.float32(2 ** (16 - description.bits)), True
    return samples, False


def _aligned(
    samples: np.ndarray, description: FrameDescription, name: str, first_is_high: Callable[[], bool]
) -> tuple[np.ndarray, bool]:
    """16-bit samples as codes of the stated depth, and whether they had to be shifted down."""
    layout, bits, levels = description.layout, description.bits, description.tables.get("levels", {})
    picture = without_margins(samples, layout, name)
    if layout.bits and bits == 16 > layout.bits:  # levels on a 16-bit scale
        if storage.fits(picture, 2**layout.bits - 1) and storage.unscale(picture, layout.bits) is None:
            raise InputError(
                f"{name}: holds {layout.bits}-bit codes, but the levels are for 16; give [levels] in its units"
            )
        return samples, False
    if not bits or bits == 16 or (description.largest or 65535) < 2**15:
        return samples, False
    black = 0 if "knees" in levels else levels.get("black", 0)
    high = storage.is_high_aligned(picture, bits, description.stated_align, black, name)
    if high is None and not first_is_high():
        raise InputError(
            f"{name}: could be dim, with its {bits} bits at the top of 16, or brighter, with {2 * bits - 16} bits; "
            "pass --bit-align high or low"
        )
    if high is False:
        return samples, False
    return storage.aligned_low(samples, bits), True
