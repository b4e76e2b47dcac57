"""Turn stored bytes into low-aligned codes, checking the stated depth, packing and byte order against the data."""

from collections.abc import Callable

import numpy as np

from camsim.errors import InputError
from camsim.io.raw import storage
from camsim.io.raw.container import Stored
from camsim.io.raw.geometry import Frames, split_margins
from camsim.io.raw.merge import FrameDescription


def unpacked(
    frames: Frames, data: np.ndarray, description: FrameDescription, name: str, notes: list[str]
) -> np.ndarray:
    """Unpack bytes into samples, and check that they agree with the stated depth and packing."""
    samples, rows, packing = frames.decode(data), frames.rows(data), description.layout.packing
    if rows is None:
        return samples
    storage.check_packing(rows, packing, frames.bits, name)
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
        return samples
    if frames.bits == 8 and rows.shape[1] >= fewest_bytes and storage.is_two_bytes(rows):
        if description.bits is None:
            raise InputError(f"{name}: its size fits 8 bits, but its bytes look like pairs; pass --bits")
        notes.append("its bytes look like pairs, not 8-bit samples: are --bits and the white level right?")
    elif frames.bits > 8 and storage.looks_like_single_bytes(rows):
        if description.bits is None:
            raise InputError(f"{name}: its size fits 8 and 16 bits, and it does not look like 16; pass --bits")
        if description.layout.size is None:
            raise InputError(f"{name}: holds 8-bit samples, not pairs of bytes; correct or drop --bits")
        notes.append("it looks like 8-bit samples, not pairs of bytes: are --bits and the white level right?")
    return samples


def aligned_codes(
    samples: np.ndarray,
    description: FrameDescription,
    stored: Stored | None,
    name: str,
    notes: list[str],
    first_is_high: Callable[[], bool],
) -> tuple[np.ndarray, bool]:
    """Samples as low-aligned codes in the right byte order, and whether they were high-aligned.

    Args:
        first_is_high: whether the file's first frame was high-aligned. That decides for a later one too dim to tell.
    """
    layout = description.layout
    high = "bit_align" in layout.model_fields_set and layout.bit_align == "high"
    if stored is not None and "levels" in stored.tables:
        if high:
            raise InputError(f"{name}: is a camera raw, which states its own levels; drop --bit-align")
        return samples, False
    if layout.packing != "none" or samples.dtype == np.uint8:
        return samples, False
    if samples.dtype == np.uint16:
        return _aligned(_in_order(samples, description, stored, name, notes), description, name, notes, first_is_high)
    # Floats may hold integer codes: MATLAB stores them as doubles, and NaN for missing pixels needs a float type.
    holes = np.isnan(samples)
    filled = np.where(holes, 0, samples) if holes.any() else samples
    seen = storage.sample(filled)
    if (
        seen.max() > 1
        and (seen % 1 == 0).all()
        and (filled == (codes := filled.clip(0, 65535).astype(np.uint16))).all()
    ):
        codes, was_high = _aligned(codes, description, name, notes, first_is_high)
        return (np.where(holes, np.nan, codes).astype(np.float32) if was_high else samples), was_high
    # Floats that reach past this are codes, and not on a scale from 0 to 1.
    float_codes = 2
    if high and description.bits and description.bits < 16 and seen.max() > float_codes:
        return samples / np.float32(2 ** (16 - description.bits)), True
    return samples, False


def _in_order(
    samples: np.ndarray, description: FrameDescription, stored: Stored | None, name: str, notes: list[str]
) -> np.ndarray:
    """16-bit samples, with their bytes swapped if the layout or the data call for it."""
    layout = description.layout
    stated = layout.byte_order if "byte_order" in layout.model_fields_set else None
    used = layout.byte_order if stored is None else stored.byte_order
    other = "big" if used == "little" else "little"
    if stored is not None and not stored.order_in_doubt and stated != other:
        return samples
    picture = split_margins(samples, layout, name)[0]
    bits = description.bits or (description.largest or 0).bit_length() or None
    if stated == other:  # the stated order contradicts the file's header
        if not storage.wants_swapping(picture.byteswap(), bits, layout.bit_align == "high"):
            return samples.byteswap()
        notes.append(f"it says that it is {used}-endian and its data agree, so --byte-order does not apply")
    elif storage.wants_swapping(picture, bits, layout.bit_align == "high"):
        if stated is not None:
            raise InputError(f"{name}: the data are {other}-endian, against the layout given; correct its byte_order")
        notes.append(f"read as {other}-endian")
        return samples.byteswap()
    return samples


def _aligned(
    samples: np.ndarray, description: FrameDescription, name: str, notes: list[str], first_is_high: Callable[[], bool]
) -> tuple[np.ndarray, bool]:
    """16-bit samples as codes of the stated depth, and whether they had to be shifted down."""
    layout, bits, levels = description.layout, description.bits, description.tables.get("levels", {})
    picture = split_margins(samples, layout, name)[0]
    if layout.bits and bits == 16 > layout.bits:  # levels on a 16-bit scale
        if storage.fits(picture, 2**layout.bits - 1) and storage.unscale(picture, layout.bits) is None:
            raise InputError(
                f"{name}: holds {layout.bits}-bit codes, but the levels are for 16; give [levels] in its units"
            )
        return samples, False
    if not bits or bits == 16 or (description.largest or 65535) < 2**15:
        return samples, False
    align = layout.bit_align if "bit_align" in layout.model_fields_set else None
    high = storage.is_high_aligned(
        picture, storage.Depth(bits, align, 0 if "knees" in levels else levels.get("black", 0)), name
    )
    if high is None and not first_is_high():
        raise InputError(
            f"{name}: could be dim, with its {bits} bits at the top of 16, or brighter, with {2 * bits - 16} bits; "
            "pass --bit-align high or low"
        )
    if high is False:
        return samples, False
    if not align:
        notes.append(f"read as {bits} bits scaled to 16")
    return storage.aligned_low(samples, bits), True
