"""Guess an unknown raw file's layout, levels and tile, and draft a camera file for it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from camsim.analysis.black import find_black
from camsim.analysis.layout import decode_rows, guess_depth, guess_layout
from camsim.analysis.margins import guess_margins
from camsim.errors import InputError
from camsim.io.raw import RawReader
from camsim.io.raw.checks.faults import find_saturation, spelt_levels
from camsim.io.raw.checks.sites import LONGEST, site_means
from camsim.io.raw.checks.tiles import Finding, better_tiles, fits_tile, identify_tile, spelt
from camsim.io.raw.container import Stored, Tables, cover, mono_tables
from camsim.io.raw.formats import open_container
from camsim.io.raw.geometry import OR_INSPECT
from camsim.io.raw.levels import optical_black
from camsim.io.raw.mending import mend_holes
from camsim.io.raw.merge import layout_flags, merge
from camsim.io.raw.reader import Decoded
from camsim.io.raw.storage import aligned_low, looks_packed, sample, unscale
from camsim.io.raw.stream import is_stream
from camsim.model.presets import PRESETS
from camsim.model.schema import CameraFile, LevelsTable, RawLayout
from camsim.model.tiles import Tile, tile_name

_PRESETS = {"4x4 RGB-IR": "bggi", "2x2 RGB-IR": "ov4682", "RGBW": "rgbw"}
_PRESETS |= {"polarisation": "imx250mzr", "colour polarisation": "imx250myr"}
_SMALLEST = 24
# A frame is taken as dark if its values span less than this share of white, symmetrically about a low median.
_UNLIT = 0.025
_PACKINGS = {
    "mipi": "MIPI-packed",
    "lsb": 'packed from the lowest bit (GenICam\'s "p")',
    "msb": "packed from the highest bit",
    "pisp": "compressed by a Raspberry Pi 5",
    "gige": 'packed as GigE Vision\'s "Packed"',
}
_DOUBTS = {
    "mono": "all sites are alike: a mono sensor, or a scene without colour",
    "2x2 RGB-IR": "all four sites differ, as on a 2x2 RGB-IR sensor; which is which is a guess from their brightness",
    "polarisation": "the sites behave as four polarisers; their angles are taken as on Sony's sensors",
    "colour polarisation": "the sites behave as polarisers behind Bayer; their angles are taken as on Sony's sensors",
    "quad Bayer of two gains": "the gains' ratio is measured, and a wrong black level skews it; put in the true one",
    "unknown": "no known tile fits, so the filters are only numbered; name them by wavelength, or calibrate curves",
    "no period": f"a pattern shows, but no period up to {LONGEST} fits it; check the size, or write the tile yourself",
}


@dataclass(frozen=True)
class Inspection:
    """Findings about one file.

    Attributes:
        camera: a starter camera file.
        facts: what was found, by name.
        doubts: warnings about what could not be determined from the file.
        preview: (3, h, w), sRGB-encoded and grey-balanced; R and B are a guess.
    """

    camera: CameraFile
    facts: dict[str, str]
    doubts: list[str]
    preview: np.ndarray


@dataclass
class _Draft:
    """The first frame's codes, the lines beside them, and what has been found so far."""

    pixels: np.ndarray
    margins: list[np.ndarray]
    tables: Tables
    facts: dict[str, str]
    doubts: list[str]


def inspect_raw(path: str | Path, **layout: Any) -> Inspection:
    """Look at a raw file's first frame. `layout` gives whichever `[raw]` keys are known, or a `pixel_format`."""
    path = Path(path)
    if is_stream(path):
        raise InputError(f"{path}: is a stream; save a frame of it to a file, and inspect that")
    try:
        draft = _read(path, layout)
    except InputError as error:
        if not str(error).endswith(OR_INSPECT):
            raise
        raise InputError(str(error).removesuffix(OR_INSPECT)) from None
    pixels, tables, doubts = draft.pixels, draft.tables, draft.doubts
    if min(pixels.shape) < _SMALLEST:
        size = f"{pixels.shape[1]}x{pixels.shape[0]}"
        raise InputError(f"{path}: as {size}, is too small to tell anything from; give --size, or one whole frame")
    # No usual frame has one side this many times the other.
    odd_shape = 16
    if max(pixels.shape) > odd_shape * min(pixels.shape) and "size" not in layout:
        doubts.append("so long a shape is unlikely, and may be several frames side by side: give --size")
    black, white = tables["levels"]["black"], tables["levels"]["white"]
    kind, tile = _settle_tile(draft, path)
    if (saturation := find_saturation(pixels, tile, LevelsTable(black=black, white=white))) is not None:
        tables["levels"]["saturation"] = saturation
    tops = np.array([[LevelsTable(**tables["levels"]).saturation_of(name) for name in row] for row in tile])
    clipped = (pixels >= black + 0.999 * (cover(tops, pixels.shape) - black)).mean()
    means = site_means(pixels, (len(tile), len(tile[0])))
    facts = {"size": f"{pixels.shape[1]}x{pixels.shape[0]}"} | draft.facts
    facts |= {
        "levels": f"black {black:g}, white {white:g}; values from {pixels.min():g} to {pixels.max():g}",
        "clipped": f"{clipped:.2%}" + (f", at {spelt_levels(saturation)}, under the white level" if saturation else ""),
        "sensor": kind,
        "tile": "nothing fits" if kind == "no period" else f"{tile_name(tile)}, period {len(tile[0])}x{len(tile)}",
        "site means": " / ".join(" ".join(f"{value:.4g}" for value in row) for row in means),
    }
    camera = CameraFile.check({"note": "Drafted by camsim inspect. " + "; ".join(doubts)} | tables, path)
    return Inspection(camera, facts, doubts, _preview(pixels.astype(np.float32) - black, tile))


def _read(path: Path, flags: Tables) -> _Draft:
    known, named = layout_flags(path, flags)
    known = RawLayout.check(known, path).plain()
    if open_container(path, bool(known.get("offset"))) is None:
        stored, layout = None, _dump_layout(path, known)
    else:
        stored, layout = RawReader(path, mono_tables(), {}).stored(0), dict(known)
        if stored.is_camera_raw:
            return _read_camera_raw(path, stored, known)
        if stored.samples.dtype == np.uint8 and "bits" not in known and looks_packed(stored.samples[0]):
            layout = decode_rows(stored.samples[0], known)[0] | known
    # Read 16-bit samples unshifted, so that `_settle_depth` can detect their alignment.
    wide = layout.get("packing", "none") == "none" and layout.get("bits", 16) > 8
    unshifted = {key: value for key, value in layout.items() if key != "bit_align"}
    may_fill_16_bits = stored is None or (
        (stored.samples.itemsize > 1 or "bits" in layout) and (stored.largest or 65535) >= 2**15
    )
    if wide and may_fill_16_bits:
        unshifted["bits"] = 16
    reader = RawReader(path, mono_tables(), unshifted)
    decoded = reader.decode(0)
    pixels, form = mend_holes(decoded.pixels, 1, (2, 2), path)[0], decoded.description.layout
    doubts = [note for note in decoded.notes if "in place of" not in note]
    draft = _Draft(pixels, decoded.margins, {}, {"frames": str(reader.count)}, doubts)
    if stored is not None:
        if "size" not in known and not draft.margins and len(found := guess_margins(pixels, {})) > 1:
            return _read(path, flags | layout | found)
        if not stored.assumed_tile:
            draft.tables |= stored.tables
    if named is not None and named.tile is not None:
        draft.tables |= merge(path, flags | layout, {}).tables
    if stored is not None and stored.samples.itemsize == 1 and "bits" in layout:
        layout.setdefault("size", (pixels.shape[1], pixels.shape[0]))
    white = _settle_depth(draft, layout, known, decoded, reader.headerless)
    if reader.headerless:
        order = f", {form.byte_order}-endian" if wide else ""
        draft.facts["rows"] = f"{reader.stride} bytes{order}"
    if reader.headerless or draft.margins:
        draft.facts["status rows"] = f"{form.rows_above} above, {form.rows_below} below"
    if form.columns_left or form.columns_right:
        draft.facts["side columns"] = f"{form.columns_left} left, {form.columns_right} right"
    draft.tables["levels"] = {"black": _black(draft, white), "white": white}
    if layout:
        draft.tables["raw"] = layout
    return draft


def _read_camera_raw(path: Path, stored: Stored, known: Tables) -> _Draft:
    frame = RawReader(path, {} if "cfa" in stored.tables else mono_tables(), known).read(0)
    tables = {key: table for key, table in frame.tables.plain().items() if key in stored.tables}
    facts = {"source": "levels, tile and colour come from the file's metadata"}
    if stored.crop:  # the size tells `merge.cropped` that the tile is given for the cropped frame
        known = known | {"size": frame.pixels.shape[::-1]}
    return _Draft(frame.pixels, [], tables | ({"raw": known} if known else {}), facts, list(stored.notes))


def _dump_layout(path: Path, known: Tables) -> Tables:
    try:
        guessed = guess_layout(path, known)
    except InputError:
        if "size" not in known:
            raise
        return dict(known)
    # What was guessed for another size does not apply to the one that is known.
    size = tuple(known.get("size", guessed["size"]))
    if size[1] != guessed["size"][1]:
        guessed = {key: value for key, value in guessed.items() if not key.startswith("rows")}
    if size[0] != guessed["size"][0]:
        total = guessed["size"][0] + guessed.pop("columns_left", 0) + guessed.pop("columns_right", 0)
        guessed = guessed if size[0] == total else {}
    return guessed | known


def _settle_depth(draft: _Draft, layout: Tables, known: Tables, decoded: Decoded, headerless: bool) -> float:
    """Shift the draft's pixels and margins to low-aligned codes, recording that in `layout`. Returns white."""
    pixels, largest = draft.pixels, decoded.description.largest
    if largest == 65535 and decoded.description.layout.packing == "none":  # that is only the size of the word
        largest = None
    if pixels.dtype.kind == "f":
        draft.facts["samples"], top = "floats", float(np.quantile(sample(pixels), 0.9999))
        return 1.0 if top <= 1.2 else 2 ** known.get("bits", int(top).bit_length()) - 1
    if pixels.dtype == np.uint8 or largest:
        white = min(largest or 255, 2 ** known.get("bits", 16) - 1)
        draft.facts["samples"] = f"{white.bit_length()} bits, {_PACKINGS.get(layout.get('packing', ''), 'unpacked')}"
        return white
    bits, high = guess_depth(pixels)
    if given := known.get("bits") or decoded.stored.bits:
        bits, high = given, given < 16 and (high or pixels.max() >= 2**given) and unscale(pixels, given) is not None
    high = known.get("bit_align", "high" if high else "low") == "high" and bits < 16
    # In a dump, 8 bits would mean one byte.
    if high and headerless and bits == 8:
        bits, high = 16, False
    if high:
        draft.pixels, draft.margins = aligned_low(pixels, bits), [margin >> 16 - bits for margin in draft.margins]
    if headerless or high or "bits" in layout:
        layout["bits"] = bits
        if bits < 16:
            layout["bit_align"] = "high" if high else "low"
    draft.facts["samples"] = f"{bits} bits, {'high' if high else 'low'}-aligned in 16"
    if not given and draft.pixels.max() < 2 ** (bits - 1):
        draft.doubts.append("the frame is dark, so the bit depth is a guess: inspect one that clips")
    return 2**bits - 1


def _black(draft: _Draft, white: float) -> float:
    seen = sample(draft.pixels)
    if (measured := optical_black([margin.astype(np.float32) for margin in draft.margins], seen, white)) is not None:
        draft.facts["optical black"] = f"{measured:g}, in the lines beside the picture"
        return measured
    floor, middle, top = (float(value) for value in np.quantile(seen, (0.001, 0.5, 0.999)))
    if (
        white > 1
        and top - floor < _UNLIT * white
        and middle <= white / 8 + 1
        and abs(top + floor - 2 * middle) < 0.3 * (top - floor) + 2
    ):
        draft.facts["darkest values"] = f"it looks like a dark frame, so black is taken as its median, {middle:g}"
        draft.doubts.append("a frame without light cannot show its tile or its depth")
        return middle
    if floor > white / 5:
        draft.facts["darkest values"] = f"{floor:g}, too bright to tell black from, so it is taken as 0"
        draft.doubts.append("nothing in the frame is dark: measure the black level with `camsim calibrate noise`")
        return 0
    if white <= 1:
        draft.facts["darkest values"] = f"{floor:.3g}; floats from 0 to 1 have black at 0"
        return 0
    # Any usual tile's filters repeat within 4x4 or 6x6 pixels, and a wrong period only shows fewer differences.
    tried = [found for side in (2, 4, 6) if (found := find_black(draft.pixels, (side, side)))]
    meeting = next((found.black for found in tried if found.black is not None), None)
    darkest = tried[0].darkest if tried else floor
    meets = meeting is not None and meeting > -0.01 * white
    # No sensor's black level is more than an eighth of its range.
    black = round(min(max(meeting if meeting is not None and meets else darkest, 0), (white + 1) / 8), 1)
    how = "and the filters meet at the black level" if meets else "so the black level is at most"
    draft.facts["darkest values"] = f"{darkest:.4g}, {how}, {black:g}"
    draft.doubts.append("the black level is an estimate: measure it with `camsim calibrate noise`")
    return black


def _settle_tile(draft: _Draft, path: Path) -> tuple[str, Tile]:
    """The metadata's tile, unless the pixels contradict it. Fills in the draft's bands and tile."""
    tables, pixels = draft.tables, draft.pixels
    black = tables["levels"]["black"]
    found = identify_tile(pixels, black)
    if "cfa" in tables:
        stated = CameraFile.check(tables, path).sites()
        greens = found.kind == "Bayer" and np.array_equal(np.array(stated) == "G", np.array(found.tile) == "G")
        if (
            greens
            or fits_tile(pixels, stated, black)
            or not (better_tiles(pixels, stated, black) or found.kind != "no period")
        ):
            return "Bayer, as stated" if greens else "as stated", stated
        draft.doubts.append(f"the metadata say {spelt(stated)}, but the pixels do not")
    tables |= _tile_tables(found)
    if not set("RGB") <= set(tables["bands"]):
        tables.pop("color", None)
    swap = "site means cannot tell R from B: if the preview's colours are swapped, swap them in the tile"
    draft.doubts.append(_DOUBTS.get(found.kind, swap))
    if "RGB-IR" in found.kind:
        tables["cfa"]["filters"] = _with_possible_leaks(tables["cfa"]["filters"], pixels, found.tile, black)
        draft.doubts.append("the crosstalk is only illustrative: measure it with `camsim calibrate pair`")
    return found.kind, found.tile


def _tile_tables(found: Finding) -> Tables:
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


def _with_possible_leaks(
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
    # A filter's IR leak is limited to this share of its lowest ratio to the IR sites anywhere in the frame.
    most_leak = 0.7
    for name, (*visible, leak) in filters.items():
        most = most_leak * filters["I"][3] * np.quantile(seen[name][lit] / seen["I"][lit], 0.02)
        limited[name] = [*visible, leak if name == "I" else round(float(np.clip(most, 0, leak)), 2)]
    return limited


def _preview(raw: np.ndarray, tile: Tile) -> np.ndarray:
    rows, columns = len(tile), len(tile[0])
    whole = raw[: len(raw) // rows * rows, : raw.shape[1] // columns * columns]
    cells, names = whole.reshape(len(raw) // rows, rows, -1, columns).swapaxes(1, 2), np.array(tile)
    names = np.char.rpartition(names, "_")[..., 2]  # a polariser's colour
    planes = [cells[..., names == (band if (names == band).any() else names)].mean(-1) for band in "RGB"]
    picture = np.stack([plane / max(plane.mean(), 1e-9) for plane in planes], -1)
    scale = min(1, 1200 / whole.shape[1])
    size = (math.ceil(scale * whole.shape[1]), math.ceil(scale * len(whole)))
    picture = cv2.resize(picture, size, interpolation=cv2.INTER_AREA)
    return np.moveaxis((picture / max(np.quantile(picture, 0.99), 1e-9)).clip(0, 1) ** (1 / 2.2), -1, 0)
