"""From stored codes to 0 at black and 1 at white, without ever misreading them silently."""

import numpy as np

from camsim.errors import InputError
from camsim.model.schema import LevelsTable, RawLayout


def sample(pixels: np.ndarray) -> np.ndarray:
    """About 100,000 pixels, in whole rows from all over the frame."""
    return pixels[:: max(1, pixels.size // 100_000) | 1]


def roughness(pixels: np.ndarray) -> float:
    """Differences between nearby pixels of one filter, over the spread: near 1 for noise, small for a picture."""
    values = pixels.astype(np.float32)
    if values.shape[1] < 16:
        return 0.0
    near = min(np.abs(values[:, lag:] - values[:, :-lag]).mean() for lag in (2, 4, 6))
    return float(near / (np.abs(values - values.mean()).mean() + 1e-9))


def looks_packed(rows: np.ndarray) -> int | None:
    """The MIPI depth, if every third, fifth or seventh of these bytes is unlike its neighbours."""
    if rows.shape[1] < 64 or len(rows) < 8:
        return None
    change = min((np.abs(rows[n:].astype(np.float32) - rows[:-n]).mean(0) for n in (2, 4, 6)), key=np.mean)
    for bits, size, pixels in ((10, 5, 4), (12, 3, 2), (14, 7, 4)):
        phases = change[: len(change) // size * size].reshape(-1, size).mean(0)
        if phases[pixels:].min() > 2.5 * phases[:pixels].max() + 5:
            return bits
    return None


def is_two_bytes(rows: np.ndarray) -> bool:
    """Whether these bytes pair up: one of each pair changes far less than the other, or holds few values."""
    if min(rows.shape) < 8:
        return True
    halves = rows[:, 0::2], rows[:, 1::2]
    change = [min(np.abs(b[n:].astype(np.float32) - b[:-n]).mean() for n in (1, 2, 4)) for b in halves]
    kinds = [len(np.unique(b)) for b in halves]
    return bool(max(change) >= 3.5 * min(change) or max(kinds) >= 3.5 * min(kinds))


def unscale(pixels: np.ndarray, bits: int) -> np.ndarray | None:
    """The `bits`-bit codes, if these 16-bit values are exactly such codes shifted or stretched to fill 16 bits."""
    shift, top = 16 - bits, 2**bits - 1
    values = sample(pixels).astype(np.int64)
    codes = values >> shift
    if (values == codes << shift).all() or (values == codes << shift | codes >> max(bits - shift, 0)).all():
        return pixels >> shift
    if (np.abs(values - (values * top / 65535).round() * 65535 / top) < 1).all():
        return (pixels * (top / 65535)).round().astype(np.uint16)
    return None


def settle_codes(
    pixels: np.ndarray, bits: int | None, layout: RawLayout, headerless: bool, name: object
) -> tuple[np.ndarray, list[str]]:
    """Undo a high alignment or a swapped byte order. What the layout leaves open is read off the data.

    Returns:
        The codes, and a note on each thing that was inferred.
    """
    stated, top = layout.model_fields_set, 2 ** (bits or 16) - 1

    def fits(values: np.ndarray) -> bool:
        return bool((sample(values) > top).mean() < 1e-3)

    def scaled(values: np.ndarray) -> np.ndarray | None:
        if not bits or bits == 16:
            return None
        codes = unscale(values, bits)
        if codes is None and layout.bit_align == "high" and not fits(values):
            return values >> 16 - bits  # the low bits hold something else
        # In range, it is a dim frame only if its low bits stay idle while the rest vary.
        return (
            None
            if codes is None or (fits(values) and np.ptp(sample(codes)) < 8 and "bit_align" not in stated)
            else codes
        )

    notes = []
    if headerless:
        swapped, rough = pixels.byteswap(), roughness(sample(pixels))
        # With one byte idle, both orders are smooth; then the one in range is right.
        idle = not (sample(pixels) & 255).any() and not fits(pixels) and bool(bits and bits > 8)
        if (
            (idle and layout.bit_align == "low")
            or 2.5 * roughness(sample(swapped)) < rough > 0.5
            or (not fits(pixels) and scaled(pixels) is None and (fits(swapped) or scaled(swapped) is not None))
        ):
            other = "big" if layout.byte_order == "little" else "little"
            if "byte_order" in stated:
                raise InputError(
                    f"{name}: the data are {other}-endian, against the layout given; correct its byte_order"
                )
            pixels, notes = swapped, [f"read as {other}-endian"]
    codes = scaled(pixels)
    if "bit_align" not in stated:
        return (pixels, notes) if codes is None else (codes, [*notes, f"read as {bits} bits scaled to 16"])
    if layout.bit_align == "low" or bits in (None, 16):
        return pixels, notes
    if codes is None:
        raise InputError(f"{name}: the data are low-aligned, against the layout given; correct its bit_align")
    return codes, notes


def implied_levels(pixels: np.ndarray, bits: int | None, name: object) -> LevelsTable:
    """The levels of a frame for which none are given, if they are beyond doubt."""
    if pixels.dtype.kind == "f" and (bits is None or pixels.max() <= 1.2):
        return LevelsTable(white=1.0)
    if bits is None and pixels.dtype.itemsize > 1 and (largest := int(pixels.max())) < 2**14:
        likely = max(8, largest.bit_length() + largest.bit_length() % 2)
        raise InputError(
            f"{name}: its largest value is {largest}, which does not tell the white level; "
            f"pass --bits ({likely} or more), or give [levels] in the camera file"
        )
    return LevelsTable(white=2 ** (bits or min(16, 8 * pixels.dtype.itemsize)) - 1)


def normalize(pixels: np.ndarray, levels: LevelsTable, name: object) -> tuple[np.ndarray, list[str]]:
    """float32 with black at 0 and white at 1, and notes. Data far outside the levels are refused."""
    raw = (pixels.astype(np.float32) - np.float32(levels.black)) / np.float32(levels.white - levels.black)
    seen, notes = sample(raw), []
    if (seen > 1.2).mean() > 1e-3:
        raise InputError(
            f"{name}: values reach {pixels.max():g}, far above the white level {levels.white:g}; "
            "check the levels, bits, alignment, byte order and status rows with `camsim inspect`"
        )
    middle = float(np.median(sample(pixels)))
    if middle < 0.7 * levels.black - 0.002 * (levels.white - levels.black):
        raise InputError(
            f"{name}: half the values are {middle:g} or less, far below the black level {levels.black:g}; "
            "give black in the file's own units"
        )
    if raw.max() < 1 / 50:
        notes.append(
            f"the largest value, {pixels.max():g}, is far below the white level {levels.white:g}: is that right?"
        )
    return np.minimum(raw, 1, out=raw), notes
