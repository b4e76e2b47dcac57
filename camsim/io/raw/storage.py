"""Detect packing, byte order and bit alignment from the data."""

import cv2
import numpy as np

from camsim.choices import DEPTHS
from camsim.errors import InputError
from camsim.io.raw.packing import group, row_width, unpack

#: The share of samples that may be out of range: hot pixels, and stray status words.
#: A larger share lets wrong levels pass on dark frames.
STRAYS = 1e-3
# The tests of packing need this many rows of this many bytes; `roughness` needs this many pixels in a row.
_FEWEST_ROWS, _FEWEST_BYTES, _FEWEST_PIXELS = 8, 64, 16
# Rows and bytes that are read to detect the packing, and pairs of bytes. More are more reliable, but slower.
_PACKING_ROWS, _PACKING_BYTES = 32, 2100
_PAIRING_ROWS, _PAIRING_BYTES = 128, 2048
# Bytes are swapped if `roughness` is above the first and swapping divides it by the second, or if swapping divides the
# differences between pixels by the third. Lower values swap on less evidence.
_ROUGH, _SWAP_SMOOTHER, _SWAP_SMALLER = 0.5, 2.5, 4
# This quantile of a frame estimates its black level. It matches the stated black if between these multiples of it.
_SHADOWS, _BLACK_LOW, _BLACK_HIGH = 0.05, 0.7, 1.3


def sample(pixels: np.ndarray, count: int = 60_000) -> np.ndarray:
    """About `count` pixels, in whole rows from all over the frame. The row step is coprime to any tile's period."""
    step = max(1, pixels.size // count)
    while np.gcd(step, 210) > 1:  # 2 * 3 * 5 * 7
        step += 1
    return pixels[::step]


def roughness(pixels: np.ndarray) -> float:
    """Differences between nearby pixels of one filter, over the spread: near 1 for noise, small for a picture."""
    values = pixels.astype(np.float32)
    if values.shape[1] < _FEWEST_PIXELS:
        return 0.0
    near = min(np.abs(values[:, lag:] - values[:, :-lag]).mean() for lag in (2, 4, 5, 6))
    return float(near / (np.abs(values - values.mean()).mean() + 1e-9))


def _vertical_change(rows: np.ndarray) -> np.ndarray:
    """Each column's mean absolute difference between rows, at the lag (a tile's period) that makes it smallest."""
    values = rows.astype(np.float32)
    return min((np.abs(values[n:] - values[:-n]).mean(0) for n in (2, 3, 4, 5, 6)), key=np.mean)


def _middle(rows: np.ndarray) -> np.ndarray:
    return rows[max(0, len(rows) // 2 - _PACKING_ROWS // 2) :][:_PACKING_ROWS, :_PACKING_BYTES]


def packing_errors(rows: np.ndarray) -> dict[tuple[str, int], float]:
    """How rough these rows of bytes are, as a share of full scale, when read with each (packing, bits).

    The right packing puts the noisy bits at the bottom of each sample, and any other puts some at the top.
    """
    rows = _middle(rows)
    if rows.shape[1] < _FEWEST_BYTES or len(rows) < _FEWEST_ROWS:
        return {}
    forms = [("none", 8), *((packing, bits) for packing, depths in DEPTHS.items() for bits in depths)]
    errors = {}
    for packing, bits in forms:
        samples = unpack(rows, row_width(rows.shape[1], bits, packing), bits, packing)
        errors[packing, bits] = float(_vertical_change(samples).mean()) / 2**bits
    # GigE's 10-bit packing is its 12-bit one with four unused bits, so only one of the two is scored.
    del errors["gige", 10 if (rows[:, 1::3] & 0xCC).any() else 12]
    return errors


def looks_packed(rows: np.ndarray) -> tuple[str, int] | None:
    """The (packing, bits) under which these bytes are far smoother than as 8-bit samples; None if there is none."""
    middle = _middle(rows)
    if len(middle) < _FEWEST_ROWS or middle.shape[1] < _FEWEST_BYTES:
        return None
    change = _vertical_change(middle)
    # Packed samples come in groups of 3, 5 or 7 bytes.
    phases = [change[: len(change) // size * size].reshape(-1, size).mean(0) for size in (3, 5, 7)]
    # A quick test comes first, and clears most frames.
    # PiSP words begin with two step-size bits, which are mostly equal in rows two apart.
    steady = [((middle[2:, at::4] ^ middle[:-2, at::4]) & 3 == 0).mean() for at in (0, 2)]
    # Bytes may be packed if one of each group changes this many times as much as another, plus this many codes.
    # Lower values send more plain frames to the slow test.
    uneven, uneven_codes = 1.8, 2
    # They are packed if that leaves under this share of their roughness as 8-bit samples.
    packed_smoother = 0.7
    if steady[0] <= 1.5 * steady[1] and not any(each.max() > uneven * each.min() + uneven_codes for each in phases):
        return None
    errors = packing_errors(rows)
    best = min(errors, key=errors.__getitem__)
    if best[0] == "pisp" and is_two_bytes(rows):  # unused low bits look like PiSP's finest step size
        return None
    return best if errors[best] < packed_smoother * errors["none", 8] else None


def check_packing(rows: np.ndarray, packing: str, bits: int, name: object) -> None:
    """Refuse bytes that clearly have another packing. Only packings with the same group size are compared."""
    # A stated packing is refused if it is this many times as rough as another, plus this share of full scale.
    # Lower values catch more mistakes, but may refuse a noisy frame that was stated rightly.
    wrong_packing, wrong_packing_slack = 2.5, 2e-3
    if packing == "none":
        found = looks_packed(rows) if bits == 8 else None
    else:
        errors, size = packing_errors(rows), group(packing, bits).size
        rivals = [form for form in errors if form[0] != "none" and group(*form).size == size]
        found = min(rivals, key=errors.__getitem__, default=None)
        # Only one GigE depth is scored. Data that look 10-bit may be 12-bit, but set unused bits rule out 10.
        own = errors.get((packing, bits), np.inf if (packing, bits) == ("gige", 10) else errors.get(("gige", 10), 0))
        found = found if found and own > wrong_packing * errors[found] + wrong_packing_slack else None
    if found:
        what = "MIPI-packed" if found[0] == "mipi" else f"packed as {found[0]}"
        stated = "8-bit" if packing == "none" else f"{bits}-bit {packing}"
        raise InputError(
            f"{name}: looks {what}, not {stated}; pass --packing {found[0]} --bits {found[1]} and the true width"
        )


def is_two_bytes(rows: np.ndarray) -> bool:
    """Whether these bytes pair up: one of each pair changes far less than the other, or holds few values."""
    rows = rows[len(rows) // 4 :][:_PAIRING_ROWS, : min(rows.shape[1], _PAIRING_BYTES) // 2 * 2]
    if min(rows.shape) < _FEWEST_ROWS:
        return True
    halves = rows[:, 0::2].copy(), rows[:, 1::2].copy()
    change = [min(cv2.norm(b[n:], b[:-n], cv2.NORM_L1) / b[n:].size for n in (1, 2, 4)) for b in halves]
    kinds = [np.count_nonzero(np.bincount(b.ravel())) for b in halves]
    # Odd and even bytes that differ by this factor are a high and a low byte. A lower one also matches 8-bit mosaics.
    paired = 3.5
    return bool(max(change) > paired * min(change) or max(kinds) >= paired * min(kinds))


def looks_like_single_bytes(rows: np.ndarray) -> bool:
    """Whether these bytes look like an 8-bit picture. Two such frames have the size of one 16-bit frame."""
    if is_two_bytes(rows) or not np.ptp(seen := sample(rows)):
        return False
    # Bytes with less `roughness` than this show a picture, and not noise.
    picture = 0.9
    return max(roughness(seen[:, start::2]) for start in (0, 1)) < picture


def unscale(pixels: np.ndarray, bits: int) -> np.ndarray | None:
    """The `bits`-bit codes, if these 16-bit values are exactly such codes shifted or stretched to fill 16 bits."""
    shift, top = 16 - bits, 2**bits - 1
    counts = np.bincount(sample(pixels).ravel())
    values = np.flatnonzero(counts)

    # The share of distinct values that must match a scaling scheme, so that one frequent value cannot decide.
    values_matching = 0.6

    def nearly_all(matching: np.ndarray) -> bool:
        """A few mismatches are allowed: drivers write frame counters and time stamps over the first pixels."""
        return bool(counts[values[~matching]].sum() <= 3 * STRAYS * counts.sum() and matching.mean() > values_matching)

    codes, low_bits = values >> shift, values & 2**shift - 1
    # With fewer distinct values, equal low bits may be chance, so they count as filler only if they are zero.
    fewest_values = 8
    # Some writers fill the low bits with ones or half a step, and others with a copy of the code's top bits.
    filler = low_bits[counts[values].argmax()] * (len(values) >= fewest_values)
    if nearly_all(low_bits == filler) or nearly_all(low_bits == codes >> max(bits - shift, 0)):
        return pixels >> shift
    exact = (values * top / 65535).round() * 65535 / top
    # Writers round or truncate. Truncating in floating point can also fall one short of a whole number.
    if nearly_all(values == exact.round()) or nearly_all((exact - values > -1e-3) & (exact - values < 1.001)):
        return (pixels * np.float32(top / 65535)).round().astype(np.uint16)
    return None


def fits(pixels: np.ndarray, top: float) -> bool:
    """Whether all but a few stray pixels are at most `top`."""
    return bool((sample(pixels) > top).mean() < STRAYS)


def wants_swapping(pixels: np.ndarray, bits: int | None, high: bool) -> bool:
    """Whether 16-bit samples make a picture, or are in range, only with their bytes swapped."""
    # Pixels that are read to tell the byte order.
    order_samples = 20_000
    seen, top = sample(pixels, order_samples), 2 ** (bits or 16) - 1
    swapped, rough = seen.byteswap(), roughness(seen)

    def possible(values: np.ndarray) -> bool:
        return fits(values, top) or (bits is not None and unscale(values, bits) is not None)

    # If one byte is always zero, both orders are smooth; then the one in range is right.
    if not high and bits and bits > 8 and not (seen & 255).any() and not fits(seen, top):
        return True
    if possible(seen) != possible(swapped):
        return possible(swapped)
    # Pure noise has the same roughness in either order, but far larger differences in the wrong one.
    steps = [np.abs(values[:, 4:].astype(np.float32) - values[:, :-4]).sum() for values in (seen, swapped)]
    smoother = rough > _ROUGH and _SWAP_SMOOTHER * roughness(swapped) < rough
    return smoother or bool(np.ptp(seen & 255) and _SWAP_SMALLER * steps[1] < steps[0])


def is_high_aligned(pixels: np.ndarray, bits: int, align: str | None, black: float, name: object) -> bool | None:
    """Whether codes of under 16 `bits` fill the top of their samples; None if the data could be either way.

    `align` and `black` are as stated; None and 0 if they are not.
    """
    seen = sample(pixels)
    in_range = fits(seen, 2**bits - 1)
    if align == "low":
        if not in_range and unscale(seen, bits) is not None:
            raise InputError(f"{name}: the data are high-aligned, against the layout given; pass --bit-align high")
        return False
    codes = unscale(seen, bits)
    if align == "high":
        if in_range and codes is None:
            raise InputError(f"{name}: the data are low-aligned, against the layout given; correct its bit_align")
        return True
    if codes is None or not in_range:
        return codes is not None
    # Either a dim high-aligned frame, or a low-aligned one whose lowest bits are unused.
    levels = np.unique(codes)
    # Unshifted shadows over this multiple of the stated black count against the low-aligned reading.
    far_over_black = 3
    if black and seen.max():
        floor = float(np.quantile(codes, _SHADOWS))
        if floor < _BLACK_LOW * black:
            return False
        if floor < _BLACK_HIGH * black and np.quantile(seen, _SHADOWS) > far_over_black * black:
            return True
    if not (np.diff(levels) == 1).any():  # a flat field or a test pattern, whose values are round by chance
        return False
    # No sensor has fewer bits, so a reading that would leave fewer is wrong.
    fewest_bits = 8
    # Read as low-aligned, its 16 - bits unused bits would leave 2 * bits - 16 in use.
    return True if 2 * bits - 16 < fewest_bits else None


def aligned_low(pixels: np.ndarray, bits: int) -> np.ndarray:
    """High-aligned samples as low-aligned codes. Low bits that follow no known scaling scheme are discarded."""
    codes = unscale(pixels, bits)
    return pixels >> 16 - bits if codes is None else codes
