"""What an unknown raw file probably is."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from camsim.analysis.statistics import site_means, tile_misfit
from camsim.errors import InputError
from camsim.io import dng, images
from camsim.io.dump import Dump
from camsim.io.guess import guess_depth, guess_layout
from camsim.io.levels import sample, unscale
from camsim.model.presets import PRESETS
from camsim.model.schema import CameraFile, RawLayout
from camsim.model.tiles import Tile, shifted, tile_name

_BLACKS = (0, 16, 32, 50, 64, 128, 168, 200, 240, 256, 512, 600, 800, 1024, 2048, 4096)
_TILES = ("mono", "rggb", "quad-bayer", "x-trans", "bggi", "ov4682", "rgbw")


@dataclass(frozen=True)
class Inspection:
    """Findings about one file.

    Attributes:
        camera: a starter camera file.
        facts: what was found, by name.
        doubts: what the file cannot tell.
        preview: (3, h, w), sRGB-encoded and grey-balanced; R and B are a guess.
    """

    camera: CameraFile
    facts: dict[str, str]
    doubts: list[str]
    preview: np.ndarray


def inspect_raw(path: str | Path, **layout: Any) -> Inspection:
    """Look at a raw file's first frame. `layout` gives whichever `[raw]` keys are already known."""
    path, doubts, facts = Path(path), [], {}
    if not path.is_file():
        raise InputError(f"{path}: no such file; check the path")
    tables: dict[str, Any] = {}
    if path.suffix.lower() in dng.SUFFIXES:
        stored = dng.read_camera_raw(path)
        pixels, tables = stored.pixels, dict(stored.tables)
        facts["source"] = "levels, tile and colour come from the file's metadata"
    else:
        pixels, white, layout, facts = _codes(path, layout)
        floor = float(np.quantile(sample(pixels), 0.001))
        black = max((b for b in _BLACKS if b <= 1.1 * floor + 1 and b < white / 8), default=0) if white > 1 else 0
        tables = {"levels": {"black": black, "white": white}} | ({"raw": layout} if layout else {})
        facts["darkest values"] = f"{floor:g}, so black is taken as a usual level near or below that"
        doubts.append("the black level is a guess: measure it with `camsim calibrate noise`")
        if pixels.max() < 0.5 * white and layout.get("packing") != "mipi":
            doubts.append("the frame is dark, so the bit depth is a guess: inspect one that clips")
    black, white = tables["levels"]["black"], tables["levels"]["white"]
    if min(pixels.shape) < 24:
        raise InputError(f"{path}: is too small to tell anything from; inspect a whole frame")
    means = site_means(pixels, (12, 12)) - black
    name, tile = _likely_tile(means, pixels)
    stated = CameraFile.check(tables, path).sites() if "cfa" in tables else None
    if (
        stated
        and 12 % len(stated) == 12 % len(stated[0]) == 0
        and tile_misfit(means, stated) > 2 * tile_misfit(means, tile) + 0.02 * means.mean()
    ):
        doubts.append(f"the metadata say {tile_name(stated)}, but the pixels do not")
        stated = None
    if stated is None:
        preset = PRESETS[name]
        tables |= {"bands": preset["bands"], "cfa": preset["cfa"] | {"tile": ["".join(row) for row in tile]}}
        doubts += _tile_doubts(name)
    tile = stated or tile
    sites = site_means(pixels, (len(tile), len(tile[0])))
    facts = (
        {"size": f"{pixels.shape[1]}x{pixels.shape[0]}"}
        | facts
        | {
            "levels": f"black {black:g}, white {white:g}; values from {pixels.min():g} to {pixels.max():g}",
            "clipped": f"{(pixels >= 0.999 * white).mean():.2%}",
            "tile": f"{tile_name(tile)}, period {len(tile[0])}x{len(tile)}",
            "site means": " / ".join(" ".join(f"{value:.4g}" for value in row) for row in sites),
        }
    )
    camera = CameraFile.check({"note": "Drafted by camsim inspect. " + "; ".join(doubts)} | tables, path)
    return Inspection(camera, facts, doubts, _preview(pixels.astype(np.float32) - black, tile))


def _codes(path: Path, known: dict[str, Any]) -> tuple[np.ndarray, float, dict[str, Any], dict[str, str]]:
    """The first frame's codes, their white level, the `[raw]` table and facts about the storage."""
    layout, largest, headerless = known, None, path.suffix.lower() not in images.SUFFIXES
    if headerless:
        try:
            guessed = guess_layout(path)
        except InputError:
            if "size" not in known:
                raise
            guessed = {}
        # What was guessed for another width does not apply to the one that is known.
        size = RawLayout.check(known, path).size
        layout = (guessed if size is None or size[0] == guessed.get("size", (0,))[0] else {}) | known
        if size is not None and guessed.get("size") != size:
            layout = {key: value for key, value in layout.items() if key in known or not key.startswith("rows")}
        dump = Dump(path, RawLayout.check(layout, path))
        pixels, count = dump.read(0), dump.count
        wide = dump.bits > 8 and dump.layout.packing == "none"
        bits = dump.bits
    else:
        count = images.count_frames(path)
        planes, largest = images.read_pixels(path, 0)
        if len(planes) != 1:
            raise InputError(f"{path}: has {len(planes)} different channels, so it is not a mosaic; pass the raw frame")
        pixels, wide, bits = planes[0], planes.dtype.itemsize > 1 and largest in (None, 65535), 8
    facts = {"frames": str(count)}
    if pixels.dtype.kind == "f":
        top = float(pixels.max())
        return pixels, 1.0 if top <= 1.2 else 2 ** int(top).bit_length() - 1, {}, facts | {"samples": "floats"}
    scaled = False
    if wide:
        bits, scaled = guess_depth(pixels.astype(np.uint16))
        bits = known.get("bits", bits)
        codes = unscale(pixels.astype(np.uint16), bits) if scaled else None
        pixels, largest = pixels if codes is None else codes, None
        if headerless:
            bits = max(bits, 10) if codes is None else bits
            layout = layout | {"bits": bits if bits > 8 else 16}
    packing = (
        "MIPI-packed"
        if layout.get("packing") == "mipi"
        else ("high" if scaled else "low") + "-aligned in 16"
        if wide
        else "unpacked"
    )
    facts["samples"] = f"{largest.bit_length() if largest else bits} bits, {packing}"
    if headerless:
        form = dump.layout
        facts["rows"] = f"{dump.stride} bytes" + (f", {form.byte_order}-endian" if wide else "")
        facts["status rows"] = f"{form.rows_above} above, {form.rows_below} below"
    return pixels, largest or 2**bits - 1, layout, facts


def _likely_tile(means: np.ndarray, pixels: np.ndarray) -> tuple[str, Tile]:
    """The simplest known tile, in any phase, under which sites of one filter agree."""
    ranked = []
    for name in _TILES:
        base = tuple(tuple(row) for row in PRESETS[name]["cfa"]["tile"])
        phases = dict.fromkeys(shifted(base, y, x) for y in range(len(base)) for x in range(len(base[0])))
        # Where the means cannot choose a phase, suppose that IR sites are the darkest and R outshines B.
        ranked.append(
            (
                name,
                min(
                    phases,
                    key=lambda t: (
                        round(tile_misfit(means, t) / (0.004 * abs(means.mean()) + 1e-9)),
                        _oddness(means, t),
                    ),
                ),
            )
        )
    best = min(tile_misfit(means, tile) for _, tile in ranked)
    name, tile = next((n, t) for n, t in ranked if tile_misfit(means, t) <= 1.5 * best + 0.008 * abs(means.mean()))
    return ("ov4682", dict(ranked)["ov4682"]) if name == "rggb" and _greens_differ(pixels, tile) else (name, tile)


def _greens_differ(pixels: np.ndarray, tile: Tile) -> bool:
    """Two other filters can have equal means over a frame, but not in each part of it."""
    if min(pixels.shape) < 256:
        return False
    rows, columns = (n // 8 * 2 for n in pixels.shape)
    parts = (pixels[y * rows : (y + 1) * rows, x * columns : (x + 1) * columns] for y, x in np.ndindex(4, 4))
    first, second = np.array([site_means(part, (2, 2))[np.array(tile) == "G"] for part in parts]).T
    return bool(np.std(first - second) > 0.02 * np.mean(first))


def _oddness(means: np.ndarray, tile: Tile) -> float:
    names = np.tile(np.array(tile), (12 // len(tile), 12 // len(tile[0])))
    return sum(
        weight * means[names == name].mean()
        for name, weight in (("I", 2), ("B", 1), ("R", -1))
        if (names == name).any()
    )


def _tile_doubts(name: str) -> list[str]:
    if name == "mono":
        return ["all sites are alike: a mono sensor, or a scene without colour"]
    doubts = ["site means cannot tell R from B: if the preview's colours are swapped, swap them in the tile"]
    if name == "ov4682":
        doubts = ["all four sites differ, as on a 2x2 RGB-IR sensor; which is which is a guess from their brightness"]
    if name in ("ov4682", "bggi"):
        doubts.append("the crosstalk is only illustrative: measure it with `camsim calibrate pair`")
    return doubts


def _preview(raw: np.ndarray, tile: Tile) -> np.ndarray:
    rows, columns = len(tile), len(tile[0])
    cells = raw[: len(raw) // rows * rows, : raw.shape[1] // columns * columns].reshape(
        len(raw) // rows, rows, -1, columns
    )
    names = np.array(tile)
    planes = [cells.swapaxes(1, 2)[..., names == (band if (names == band).any() else names)].mean(-1) for band in "RGB"]
    picture = np.stack([plane / max(plane.mean(), 1e-9) for plane in planes], -1)
    scale = min(columns, 1200 / picture.shape[1])
    picture = cv2.resize(picture, None, fx=scale, fy=scale * rows / columns, interpolation=cv2.INTER_AREA)
    return np.moveaxis((picture / max(np.quantile(picture, 0.99), 1e-9)).clip(0, 1) ** (1 / 2.2), -1, 0)
