"""Guess the layout of a headerless dump from its bytes."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np

from camsim.errors import InputError
from camsim.io.levels import is_two_bytes, looks_packed, roughness, sample, unscale
from camsim.io.packing import GROUPS, row_bytes, unpack

_MOST_BYTES = 1 << 27


def guess_layout(path: Path) -> dict[str, Any]:
    """Keys of a `[raw]` table. Samples stored in 16 bits get `bits = 16`; `guess_depth` refines that."""
    length = path.stat().st_size
    data = np.fromfile(path, np.uint8, min(length, _MOST_BYTES))
    lag = _repeat_distance(data, length)
    if lag is None:
        raise InputError(f"{path}: shows no rows of a picture; pass --size, or inspect a frame with more detail")
    # Like rows are a tile apart, so the lag may span several rows.
    for rows in (6, 4, 3, 2, 1):
        stride = lag // rows
        if lag % rows == 0 and length % stride == 0:
            form, pixels = _decode(data[: len(data) // stride * stride].reshape(-1, stride))
            if _rows_alike(pixels, rows):
                break
    lit = np.flatnonzero(np.ptp(pixels[len(pixels) // 8 : -len(pixels) // 8], axis=0))
    width = min(pixels.shape[1], int(lit[-1]) + 1 + (int(lit[-1]) + 1) % 2) if len(lit) else pixels.shape[1]
    pixels = pixels[: _frame_rows(pixels[:, :width], length // stride), :width]
    above, below = _status_rows(pixels), _status_rows(pixels[::-1])
    layout = {"size": (width, len(pixels) - above - below), **form}
    extras = {
        "stride": stride * (stride > row_bytes(width, form["bits"], form.get("packing", "none"))),
        "rows_above": above,
        "rows_below": below,
    }
    return layout | {key: value for key, value in extras.items() if value}


def guess_depth(pixels: np.ndarray) -> tuple[int, bool]:
    """The bit depth of 16-bit samples, and whether they are scaled up to fill 16 bits."""
    largest = int(np.quantile(sample(pixels), 0.9999))
    for bits in (8, 10, 12, 14):
        if largest >= 1024 and (codes := unscale(pixels, bits)) is not None and np.ptp(codes) > 8:
            return bits, True
    return max(10, largest.bit_length() + largest.bit_length() % 2), False


def _repeat_distance(data: np.ndarray, length: int) -> int | None:
    strides = [n for n in range(32, min(length // 16, 1 << 16) + 1) if length % n == 0]
    lags = sorted({n * rows for n in strides for rows in (1, 2, 4, 6) if n * rows < len(data) // 3})
    if not lags:
        return None
    at = np.sort(np.random.default_rng(0).integers(len(data) - lags[-1], size=60_000))
    first = data[at].astype(np.int16)
    change = np.array([np.minimum(np.abs(data[at + lag] - first), 48).mean() for lag in lags])
    # Nearby pixels of one row are alike too, but short lags are also as good as their neighbours.
    nearby = np.array(
        [np.minimum(np.abs(data[np.minimum(at + lag + 420, len(data) - 1)] - first), 48).mean() for lag in lags]
    )
    score = change / (nearby + 1e-9) * (change / (change.min() + 1e-9))
    return lags[int(score.argmin())] if (change < 0.97 * nearby)[score.argmin()] else None


def _decode(rows: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """How (H, stride) bytes hold their samples, as keys of a `[raw]` table; and the samples."""
    middle = rows[len(rows) // 4 :][:512]
    if bits := looks_packed(middle):
        width = rows.shape[1] // GROUPS[bits][1] * GROUPS[bits][0]
        return {"bits": bits, "packing": "mipi"}, unpack(rows, width, bits, "mipi")
    if not is_two_bytes(middle):
        return {"bits": 8}, rows.astype(np.uint16)
    little, big = (unpack(rows, rows.shape[1] // 2, 16, "none", order) for order in ("little", "big"))
    # If one byte is idle, both orders are smooth; then take the low-aligned one.
    kinds = [len(np.unique(middle[:, byte::2])) for byte in (0, 1)]
    swap = kinds[0] == 1 if min(kinds) == 1 else roughness(sample(big)) < roughness(sample(little))
    return ({"bits": 16, "byte_order": "big"}, big) if swap else ({"bits": 16}, little)


def _rows_alike(pixels: np.ndarray, lag: int) -> bool:
    """Whether each row shows the edges of the next, whatever their filters, much as it does `lag` rows on."""
    part = pixels[len(pixels) // 4 :][:400].astype(np.float32)
    edges = cv2.blur(part, (12, 1))
    edges = (edges[:, 12:] - edges[:, :-12])[:, 12:-12]
    if edges.size < 64:
        return False
    edges = np.clip(edges, *np.quantile(edges, (0.02, 0.98)))
    return float((edges[1:] * edges[:-1]).mean()) > 0.4 * float((edges[lag:] * edges[:-lag]).mean())


def _frame_rows(pixels: np.ndarray, total: int) -> int:
    part = pixels[:, ::5].astype(np.float32)

    def change(lag: int) -> float:
        return float(np.abs(part[lag:][:2000] - part[:-lag][:2000]).mean())

    heights = [n for n in range(48, len(part) // 2 + 1) if total % n == 0]
    return next((n for n in heights if change(n) < min(change(12), 0.6 * change(n // 24 * 12))), len(pixels))


def _status_rows(pixels: np.ndarray) -> int:
    """How many leading rows are unlike the rows a tile or two further in."""
    part = pixels[:76].astype(np.float32)
    if len(part) < 48:
        return 0
    change = np.abs(part[12:] - part[:-12]).mean(1)
    odd = change[:12] > 3 * np.quantile(change[12:], 0.9) + 1
    odd |= (np.ptp(part[:12], axis=1) == 0) & (np.median(np.ptp(part[12:], axis=1)) > 0)
    return int(odd.argmin())
