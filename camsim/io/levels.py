"""From stored codes to 0 at black and 1 at white, without ever misreading them silently."""

import numpy as np

from camsim.errors import InputError
from camsim.schema import LevelsTable, RawLayout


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

    if layout.align == "high" and bits:
        return pixels >> 16 - bits, []
    swapped = pixels.byteswap() if headerless else pixels
    rough = roughness(sample(pixels))
    backwards = headerless and fits(swapped) and (not fits(pixels) or 2.5 * roughness(sample(swapped)) < rough > 0.5)
    if fits(pixels) and not backwards:
        return pixels, []
    other = "big" if layout.byte_order == "little" else "little"
    candidates = [(swapped if backwards else None, "byte_order", f"{other}-endian")]
    if bits and bits < 16:
        candidates += [(unscale(pixels, bits), "align", f"{bits} bits scaled to 16")]
        candidates += [(unscale(swapped, bits), "byte_order", f"{other}-endian, {bits} bits scaled to 16")]
    for codes, key, form in candidates:
        if codes is not None and key in stated:
            raise InputError(f"{name}: the data are {form}, against the layout given; correct its {key}")
        if codes is not None:
            return codes, [f"read as {form}"]
    return pixels, []


def implied_levels(pixels: np.ndarray, bits: int | None, name: object) -> LevelsTable:
    """The levels of a frame for which none are given, if they are beyond doubt."""
    if pixels.dtype.kind == "f" and bits is None:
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
    if middle < 0.7 * levels.black:
        raise InputError(
            f"{name}: half the values are {middle:g} or less, far below the black level {levels.black:g}; "
            "give black in the file's own units"
        )
    if raw.max() < 1 / 50:
        notes.append(
            f"the largest value, {pixels.max():g}, is far below the white level {levels.white:g}: is that right?"
        )
    return np.minimum(raw, 1, out=raw), notes
