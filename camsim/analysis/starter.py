"""The bands and filters that a starter camera file gives to a tile that was found."""

from typing import Any

import numpy as np

from camsim.analysis.tiles import Finding
from camsim.model.presets import PRESETS
from camsim.model.tiles import Tile

_PRESETS = {"4x4 RGB-IR": "bggi", "2x2 RGB-IR": "ov4682", "RGBW": "rgbw"}
_PRESETS |= {"polarisation": "imx250mzr", "colour polarisation": "imx250myr"}
# A filter's IR leak is at most this share of the least that it ever reads, over what the IR sites read there.
_MOST_LEAK = 0.7


def tile_tables(found: Finding) -> dict[str, Any]:
    """`bands` and `[cfa]`, with typical crosstalk if the kind of tile has any."""
    names = list(dict.fromkeys(site for row in found.tile for site in row))
    rows = ["".join(row) if all(len(name) == 1 for name in names) else list(row) for row in found.tile]
    if found.kind in _PRESETS:
        preset = PRESETS[_PRESETS[found.kind]]
        return {"bands": preset["bands"], "cfa": preset["cfa"] | {"tile": rows}}
    if found.gain_ratio != 1:
        weak = {band.lower(): [float(f"{(band == other) / found.gain_ratio:.3g}") for other in "RGB"] for band in "RGB"}
        return {"bands": list("RGB"), "cfa": {"tile": rows, "filters": weak}}
    return {"bands": list("RGB") if set(names) == set("RGB") else names, "cfa": {"tile": rows}}


def with_possible_leaks(
    filters: dict[str, list[float]], pixels: np.ndarray, tile: Tile, black: float
) -> dict[str, list[float]]:
    """Typical R, G, B and I filters, with no more IR leak than the frame allows. More would turn colours negative."""
    rows, columns, side = len(tile), len(tile[0]), 4 * max(len(tile), len(tile[0]))
    whole = pixels[: len(pixels) // side * side, : pixels.shape[1] // side * side]
    cells = whole.reshape(len(whole) // side, side // rows, rows, -1, side // columns, columns).mean((1, 4)) - black
    seen = {name: cells.swapaxes(1, 2)[..., np.array(tile) == name].mean(-1) for name in filters}
    lit = seen["I"] >= max(np.median(seen["I"]), 1e-9)
    if not lit.any():
        return filters
    limited = {}
    for name, (*visible, leak) in filters.items():
        most = _MOST_LEAK * filters["I"][3] * np.quantile(seen[name][lit] / seen["I"][lit], 0.02)
        limited[name] = [*visible, leak if name == "I" else round(float(np.clip(most, 0, leak)), 2)]
    return limited
