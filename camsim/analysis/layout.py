"""Guess how a file's samples are stored: a dump's rows and packing, and the depth."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy import fft

from camsim.analysis.margins import LEAST_SIDE, TILE_LAGS, guess_margins
from camsim.errors import InputError
from camsim.io.raw.geometry import fitting_layouts
from camsim.io.raw.packing import row_bytes, row_width, unpack
from camsim.io.raw.storage import is_two_bytes, looks_packed, roughness, sample, unscale

_MOST_BYTES = 1 << 27
# Real frames have noise, so data that repeat exactly in more than this share of samples are a test pattern.
_EXACT = 0.9
# The strides that are tried, in bytes, and the fewest rows that they must leave. Wider limits take longer.
_LEAST_STRIDE, _MOST_STRIDE, _FEWEST_ROWS = 32, 1 << 16, 16
# Bytes compared at each lag, and in the test for exact repeats. More are more reliable, but slower.
_LAG_SAMPLES, _REPEAT_SAMPLES = 60_000, 1_000_000
# Differences between bytes are clipped to this, so that edges and noisy low bytes do not dominate.
_MOST_CHANGE = 48
# A lag is compared with lags longer by these many bytes, which keep the phase of nearly any packing and tile.
_BESIDE, _FAR_BESIDE = 240, 420
# Strides that do not divide the file's length are sought in this many bytes, among this many autocorrelation peaks.
_SEARCHED_BYTES, _PEAKS = 1 << 20, 8


def guess_layout(path: Path, known: dict[str, Any]) -> dict[str, Any]:
    """Keys of a `[raw]` table, given those `known`. Samples stored in 16 bits get `bits = 16`; see `guess_depth`."""
    offset = known.get("offset", 0)
    length = path.stat().st_size - offset
    data = np.fromfile(path, np.uint8, max(0, min(length, _MOST_BYTES)), offset=min(offset, path.stat().st_size))
    lag = known.get("stride") or _repeat_distance(data, length)
    if "stride" not in known and (uneven := _uneven_stride(data, length, lag, known)):
        raise InputError(
            f"{path}: seems to have rows of {uneven} bytes, and {length % uneven} bytes over; if those are a header, "
            f"pass --offset {offset + length % uneven}; if it was cut short, or each frame has a header, give --size"
        )
    if lag is None or len(data) < 16 * lag // 6:
        raise _no_size(path, length, "shows no rows of a picture")
    if "stride" not in known and (data[lag:][:_REPEAT_SAMPLES] == data[:-lag][:_REPEAT_SAMPLES]).mean() > _EXACT:
        raise _no_size(path, length, "repeats itself exactly, as a test pattern does, so many sizes fit it")
    stride, form, pixels = _rows_within(data, lag, length, known)
    if "stride" not in known and _is_generated(pixels):
        raise _no_size(path, length, "has no noise, like a test pattern, so many sizes fit it")
    # Columns at the right that never change are padding. The width is rounded up to an even one.
    lit = np.flatnonzero(np.ptp(pixels[len(pixels) // 8 : len(pixels) - len(pixels) // 8], axis=0))
    width = min(pixels.shape[1], int(lit[-1]) + 1 + (int(lit[-1]) + 1) % 2) if len(lit) else pixels.shape[1]
    pixels = pixels[: _frame_rows(pixels[:, :width], length // stride), :width]
    padded = stride > row_bytes(width, form["bits"], form.get("packing", "none"))
    return guess_margins(pixels, known) | form | ({"stride": stride} if padded else {})


def _rows_within(
    data: np.ndarray, lag: int, length: int | None, known: dict[str, Any]
) -> tuple[int, dict[str, Any], np.ndarray]:
    """The stride, and the result of `decode_rows` for it. Rows match a tile apart, so `lag` may span several rows.

    With `length`, only strides that divide it are tried, besides `lag` itself.
    """
    for rows in (1,) if "stride" in known else range(8, 0, -1):
        stride = lag // rows
        if lag % rows == 0 and (length is None or length % stride == 0 or rows == 1):
            form, pixels = decode_rows(data[: len(data) // stride * stride].reshape(-1, stride), known)
            if _rows_alike(pixels, rows):
                break
    return stride, form, pixels


def _uneven_stride(data: np.ndarray, length: int, fitting: int | None, known: dict[str, Any]) -> int | None:
    """A stride that does not divide `length`, if it matches the data clearly better than `fitting`, which does."""
    part = data[len(data) // 8 :][:_SEARCHED_BYTES].astype(np.float32)
    # Bytes this far apart are at one phase of nearly any packing and tile, so their difference shows the scene's edges.
    edge_bytes = 120
    least, most = 3 * edge_bytes, min(len(part) // _FEWEST_ROWS, _MOST_STRIDE)
    if most < least + _PEAKS:
        return None
    edges = np.clip(part[edge_bytes:] - part[:-edge_bytes], -_MOST_CHANGE, _MOST_CHANGE)
    size = fft.next_fast_len(len(edges) + most, real=True)
    alike = fft.irfft(np.abs(fft.rfft(edges, size)) ** 2, size)[least:most]

    def change_at(lag: int) -> float:
        change = np.abs(part[lag:] - part[:-lag])
        return float(np.minimum(change, _MOST_CHANGE).mean()) if len(change) else 0.0

    peaks = least + np.argsort(-alike)[:_PEAKS]
    # Peaks often lie a pixel either side of a whole row, as Bayer's greens do. The sum of two is then near whole rows.
    lag = min(set(np.add.outer(peaks, peaks).ravel().tolist()), key=change_at)
    # Lags within this many bytes of the best are tried too.
    search_radius = 8
    lag = min(range(lag - search_radius, lag + search_radius + 1), key=change_at)
    # Accept the lag if its difference is under this share of that at `fitting`, and at nearby lags.
    uneven_rows = 0.85
    if change_at(lag) >= uneven_rows * min(change_at(other) for other in (fitting or lag + _FAR_BESIDE, lag + _BESIDE)):
        return None
    stride, _, pixels = _rows_within(data[:_SEARCHED_BYTES], lag, None, known)
    # A test pattern has no noise, and matches itself at many lags.
    is_pattern = _is_generated(pixels) or (part[lag:] == part[:-lag]).mean() > _EXACT
    return stride if length % stride and not is_pattern else None


def _no_size(path: Path, length: int, cause: str) -> InputError:
    fitting = fitting_layouts(length, None)[:3] if length > 0 else []
    usual = f" (usual sizes that fit: {' | '.join(fitting)})" if fitting else ""
    return InputError(f"{path}: {cause}; pass --size{usual}, or inspect a frame of a real scene")


def guess_depth(pixels: np.ndarray) -> tuple[int, bool]:
    """The bit depth of 16-bit samples, and whether they are scaled up to fill 16 bits."""
    # The depth is read from this quantile, which passes over hot pixels.
    top_quantile = 0.9999
    largest = int(np.quantile(sample(pixels), top_quantile))
    # Under this value, samples are too dim to be taken as scaled up to 16 bits.
    least_scaled = 1024
    # The true depth is the first whose codes fill 16 bits exactly, and include two that are one step apart.
    for bits in (8, 10, 12, 14):
        if (
            largest >= least_scaled
            and (codes := unscale(pixels, bits)) is not None
            and (np.diff(np.unique(sample(codes))) == 1).any()
        ):
            return bits, True
    return max(10, largest.bit_length() + largest.bit_length() % 2), False


def decode_rows(rows: np.ndarray, known: dict[str, Any]) -> tuple[dict[str, Any], np.ndarray]:
    """How (H, stride) bytes hold their samples, as keys of a `[raw]` table; and the samples."""
    packing, bits = known.get("packing"), known.get("bits")
    if packing is None and (found := looks_packed(rows)) and bits in (None, found[1]):
        packing, bits = found
    if packing not in (None, "none") and bits:
        return {"bits": bits, "packing": packing}, unpack(rows, row_width(rows.shape[1], bits, packing), bits, packing)
    if bits == 8 or (bits is None and not is_two_bytes(rows)):
        return {"bits": 8}, rows
    little, big = (unpack(rows, rows.shape[1] // 2, 16, "none", order) for order in ("little", "big"))
    # Status rows at either end would hide that one byte of each pair is constant.
    inner = np.s_[len(rows) // 8 : len(rows) - len(rows) // 8]
    # If one byte is constant, both orders are smooth; then take the low-aligned one.
    kinds = [len(np.unique(sample(rows[inner])[:, byte::2])) for byte in (0, 1)]
    swap = kinds[0] == 1 if min(kinds) == 1 else roughness(sample(big[inner])) < roughness(sample(little[inner]))
    swap = known.get("byte_order", "big" if swap else "little") == "big"
    return ({"bits": 16, "byte_order": "big"}, big) if swap else ({"bits": 16}, little)


def _repeat_distance(data: np.ndarray, length: int) -> int | None:
    """The lag, in bytes, at which the data best match themselves: a whole number of rows. None if no lag stands out."""
    strides = [n for n in range(_LEAST_STRIDE, min(length // _FEWEST_ROWS, _MOST_STRIDE) + 1) if length % n == 0]
    lags = sorted({n * rows for n in strides for rows in range(1, 9) if n * rows < len(data) // 3})
    if not lags:
        return None
    at = np.sort(np.random.default_rng(0).integers(len(data) - lags[-1], size=_LAG_SAMPLES))
    first = data[at].astype(np.int16)

    def change_at(lag: int) -> float:
        return np.minimum(np.abs(data[np.minimum(at + lag, len(data) - 1)] - first), _MOST_CHANGE).mean()

    # Short lags match well too, within one row. Only a whole number of rows also matches better than nearby lags do.
    change, nearby = np.array(
        [[change_at(lag), min(change_at(lag + _FAR_BESIDE), change_at(lag + _BESIDE))] for lag in lags]
    ).T
    score = (change + 1e-6) / (nearby + 1e-9) * (change + 1e-6)
    best = int(score.argmin())
    # The best lag's difference must be under this share of that at nearby lags. A higher share accepts noisier frames.
    dip = 0.97
    return lags[best] if (change < dip * nearby)[best] or not change.min() else None


def _is_generated(pixels: np.ndarray) -> bool:
    """Whether nearly every pixel lies exactly in line with its neighbours of one filter."""
    values = sample(pixels).astype(np.int32)
    return values.shape[1] > 8 and bool((values[:, :-8] + values[:, 8:] == 2 * values[:, 4:-4]).mean() > _EXACT)


def _rows_alike(pixels: np.ndarray, lag: int) -> bool:
    """Whether edges correlate between adjacent rows, whatever their filters, much as between rows `lag` apart."""
    # Rows whose edges are compared, and the quantiles at which edges are clipped so that strong ones do not dominate.
    edge_rows, edge_quantiles = 400, (0.02, 0.98)
    part = pixels[len(pixels) // 4 :][:edge_rows].astype(np.float32)
    if part.shape[1] < LEAST_SIDE or len(part) <= lag:
        return False
    # Averages over 12 and then 5 pixels remove nearly any tile.
    edges = cv2.blur(cv2.blur(part, (12, 1)), (5, 1))
    edges = (edges[:, 12:] - edges[:, :-12])[:, 12:-12]
    edges = np.clip(edges, *np.quantile(edges, edge_quantiles))
    # The least correlation of adjacent rows, relative to rows `lag` apart. A lower one takes parts of a row for rows.
    edges_shared = 0.4
    return float((edges[1:] * edges[:-1]).mean()) > edges_shared * float((edges[lag:] * edges[:-lag]).mean())


def _frame_rows(pixels: np.ndarray, total: int) -> int:
    """One frame's height: the first divisor of the `total` rows after which the picture repeats."""
    part = pixels[:, ::7].astype(np.float32)

    # Rows compared to find a second frame. Its difference must be under this share of that at a lag of half a frame.
    frame_rows, frame_change = 2000, 0.6

    def change(lag: int) -> float:
        return float(np.abs(part[lag:][:frame_rows] - part[:-lag][:frame_rows]).mean())

    def like_rows(near: int) -> float:
        """The change over about `near` rows, in phase with any tile."""
        return min(change(max(near // period, 1) * period) for period in TILE_LAGS)

    heights = [n for n in range(LEAST_SIDE, len(part) // 2 + 1) if total % n == 0]
    return next((n for n in heights if change(n) < min(like_rows(12), frame_change * like_rows(n // 2))), len(pixels))
