"""Merge the flags, the camera file and a raw file's metadata into one description of a frame."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from camsim.errors import InputError
from camsim.io.pixel_formats import PixelFormat, pixel_format
from camsim.io.raw.container import Stored, colour_tables, mono_tables
from camsim.io.raw.geometry import frame_in_bytes, frame_in_samples
from camsim.io.raw.storage import is_two_bytes
from camsim.model.presets import find_preset
from camsim.model.schema import CameraFile, LevelsTable, RawLayout
from camsim.model.tiles import Tile, parse_tile, shifted, tile_name

Tables = dict[str, Any]

_ACROSS_FIELD = {"kernel_grid", "lateral"}


@dataclass(frozen=True)
class FrameDescription:
    """A frame as the flags, camera file and metadata describe it. Its data have yet to be checked against this.

    Attributes:
        tables: of its camera file. "levels" is absent if nothing gives them, and "cfa" likewise.
        layout: how it is stored.
        bits: the depth of its codes, in the units of the levels; None if nothing gives it.
        largest: the greatest value that the container or the packing allows, if either says.
        notes: what was overridden.
    """

    tables: Tables
    layout: RawLayout
    bits: int | None
    largest: int | None
    notes: tuple[str, ...]


def merge(name: object, flags: Tables, camera: Tables, stored: Stored | None) -> FrameDescription:
    """Flags override the camera file, which overrides the file; what cannot be reconciled is refused.

    Args:
        flags: keys of the `[raw]` table, and `pixel_format`.
        camera: the camera file's tables; empty if there is none.
        stored: None for a headerless dump.
    """
    flags, named = layout_flags(name, flags)
    own = {} if stored is None else stored.tables
    notes: list[str] = []
    layout = _layout(name, flags, camera.get("raw", {}), stored, notes)
    tables = _sensor(name, named, camera, own, notes) | {
        key: table for key, table in camera.items() if key not in ("bands", "cfa")
    }
    # A camera that gives its full well defines its own noise, so the file's is not used.
    taken = ("levels",) if "full_well" in camera.get("sensor", {}) else ("levels", "noise")
    tables = {key: own[key] for key in taken if key in own} | tables
    saturation = None if "levels" in camera else own.get("levels", {}).get("saturation")
    # Under another tile, the file's names for the filters do not apply.
    if isinstance(saturation, dict) and ("cfa" not in own or "cfa" not in tables or _tile(tables) != _tile(own)):
        tables["levels"] = own["levels"] | {"saturation": min(saturation.values())}
    # If the camera file has its own field-dependent blur, that already includes lateral colour.
    if "optics" in own and tables["bands"] == own["bands"] and not _ACROSS_FIELD & set(camera.get("optics", ())):
        tables["optics"] = camera.get("optics", {}) | own["optics"]
    if own.get("color") and set("RGB") <= {band.upper() for band in tables.get("bands", ())}:
        tables["color"] = own["color"] | camera.get("color", {})
    largest = _largest(stored, layout)
    if "levels" in camera:
        notes += _overridden_levels(name, LevelsTable.check(camera["levels"], name), own.get("levels"), largest)
    bits = _bits(name, layout, "bits" in flags, tables.get("levels"), stored, largest, notes)
    return FrameDescription(tables, layout, bits, largest, tuple(notes))


def layout_flags(name: object, flags: Tables) -> tuple[Tables, PixelFormat | None]:
    """The flags as keys of the `[raw]` table, with what `pixel_format` stands for spelt out."""
    flags = {key: value for key, value in flags.items() if value is not None}
    if "pixel_format" not in flags:
        return flags, None
    named = pixel_format(str(flags.pop("pixel_format")))
    for key, value in named.layout.items():
        # Cameras send fewer bits in a 16-bit format, and only the user can say how many.
        if flags.setdefault(key, value) != value and not (key == "bits" and value == 16 and flags[key] > 8):
            flag = f"--{key.replace('_', '-')}"
            raise InputError(f"{name}: --pixel-format {named.name} means {flag} {value}, not {flags[key]}; drop one")
    return flags, named


def _layout(name: object, flags: Tables, table: Tables, stored: Stored | None, notes: list[str]) -> RawLayout:
    """A camera's `[raw]` table describes its dumps, so it applies to other files only if their samples fit it."""
    if stored is None:
        return RawLayout.check(table | flags, name)
    if "frame_stride" in flags:
        raise InputError(f"{name}: has a header that says where its frames are; drop --frame-stride")
    table = {key: value for key, value in table.items() if key != "frame_stride"}
    both = RawLayout.check(table | flags, name)
    samples, is_camera_raw = stored.samples[0], "levels" in stored.tables
    if is_camera_raw:
        conflicting = sorted({"stride", "offset"} & set(flags))
        if flags.get("packing", "none") != "none":
            conflicting.append("packing")
        if conflicting:
            raise InputError(
                f"{name}: is a camera raw, which says how it is stored; drop --{conflicting[0]} or --pixel-format"
            )
    plain = {key: value for key, value in table.items() if key not in ("packing", "offset", "stride", "byte_order")}
    if both.size is not None and samples.shape != both.size[::-1]:
        in_bytes = samples.itemsize == 1 and (both.bits or 8) > 8
        plain_layout = RawLayout.check(plain | flags, name)
        for layout in (plain_layout,) if is_camera_raw else (both, plain_layout):
            with suppress(InputError):  # the layout does not fit, so this is another kind of picture from that camera
                if not in_bytes:
                    frame_in_samples(samples, layout, name)
                    return layout
                if layout is both and (
                    both.packing != "none" or "bits" in flags or min(samples.shape) == 1 or is_two_bytes(samples)
                ):
                    frame_in_bytes(samples, both, both.bits or 8, name)
                    return both
        if "size" not in flags and len(stored.samples) == 1:
            size = f"{samples.shape[1]}x{samples.shape[0]}"
            notes.append(f"it is {size}, not the camera's raw.size; its tile is taken as the same")
    elif both.size is None and any(
        table.get(key) for key in table if key.startswith(("rows", "columns")) and key not in flags
    ):
        notes.append("the camera's margins are not cut off, since it has no raw.size to show that this file has them")
    kept = ("bits", "bit_align") if samples.itemsize > 1 and not is_camera_raw else ()
    return RawLayout.check({key: table[key] for key in kept if key in table} | flags, name)


def cropped(stored: Stored, camera: Tables) -> Stored:
    """Apply the file's default crop, unless that would misalign the frame with the camera file.

    A camera file gives its tile, defects and shading from the corner of the uncropped picture. If it has the
    crop's tile or size instead, it is taken to have been made from cropped frames.
    """
    if stored.crop is None:
        return stored
    (rows, columns), notes, own = stored.crop, stored.notes, stored.tables
    if camera:
        tile, size = _tile(camera), [columns.stop - columns.start, rows.stop - rows.start]
        made_for_it = camera.get("raw", {}).get("size") == size
        if camera.get("corrections") and not made_for_it:
            return replace(
                stored, notes=(*notes, "its default crop is not applied, to keep the camera's corrections in place")
            )
        top, left = rows.start % len(tile), columns.start % len(tile[0])
        if (
            (top or left)
            and not made_for_it
            and not ("cfa" in own and shifted(_tile(own), rows.start, columns.start) == tile)
        ):
            rows, columns = slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left)
            notes += ("its default crop is moved by under a tile, to keep the camera's tile in phase",)
    if "cfa" in own:
        moved = ["".join(row) for row in shifted(_tile(own), rows.start, columns.start)]
        own = own | {"cfa": own["cfa"] | {"tile": moved}}
    planes = {"black": stored.black, "gains": stored.gains, "bad": stored.bad}
    within: Tables = {
        key: plane[rows, columns] for key, plane in planes.items() if plane is not None and plane.size > 1
    }
    return replace(stored, samples=stored.samples[:, rows, columns], tables=own, notes=notes, **within)


def _sensor(name: object, named: PixelFormat | None, camera: Tables, own: Tables, notes: list[str]) -> Tables:
    """The bands and the tile."""
    stated: Tables = {key: own[key] for key in ("bands", "cfa") if key in own}
    if named is not None and named.tile is not None:
        preset = find_preset(named.tile) or colour_tables([named.tile[:2], named.tile[2:]])
        if stated and "assumed" not in own and not camera and _tile(stated) != _tile(preset):
            raise InputError(
                f"{name}: says that its tile is {tile_name(_tile(stated))}, and --pixel-format {named.name} another; "
                "drop the flag, or settle it with --camera"
            )
        stated = {key: preset[key] for key in ("bands", "cfa")}
    elif "assumed" in own and not camera and named is None:
        notes.append(own["assumed"])
    if not camera:
        return stated or (mono_tables() if named is not None else {})
    theirs, ours = _tile(stated) if len(stated.get("bands", ())) > 1 else None, _tile(camera)
    if theirs is not None and theirs != ours:
        source = "the file's" if named is None or named.tile is None else f"{named.name}'s"
        # Drivers report any mosaic as Bayer, so another tile is allowed. Another phase of the same one is a mistake.
        if named is not None and named.tile and sorted(sum(theirs, ())) == sorted(sum(ours, ())):
            raise InputError(
                f"{name}: --pixel-format {named.name} has the tile {tile_name(theirs)}, and the camera "
                f"{tile_name(ours)}; correct one, or give --packing and --bits instead"
            )
        notes.append(f"the camera's tile {tile_name(ours)} is used in place of {source} {tile_name(theirs)}")
    return {key: camera[key] for key in ("bands", "cfa")}


def _tile(tables: Tables) -> Tile:
    tile = tables["cfa"]["tile"]
    return parse_tile(tile) if isinstance(tile, str) else tuple(tuple(site.upper() for site in row) for row in tile)


def _largest(stored: Stored | None, layout: RawLayout) -> int | None:
    if layout.packing != "none":
        return 2**layout.bits - 1 if layout.bits else None
    if stored is None:
        return 255 if layout.bits == 8 else None
    if stored.samples.itemsize == 1:  # unless they are pairs of bytes
        return None if (layout.bits or 8) > 8 else min(stored.largest or 255, 255)
    return stored.largest


def _overridden_levels(name: object, levels: LevelsTable, own: Tables | None, largest: int | None) -> list[str]:
    if largest is not None and levels.top_code > 1.5 * largest:
        cause = f"holds values up to {largest}, far below the white level {levels.top_code:g}"
        raise InputError(f"{name}: {cause}; correct --bits if you gave it, or give [levels] in its units")
    if own is not None and (own["black"], own["white"]) != (levels.black, levels.white):
        return [
            f"the camera's black {levels.black:g} and white {levels.white:g} are used in place of the file's "
            f"{own['black']:g} and {own['white']:g}"
        ]
    if largest is not None and 1 < levels.top_code < 0.9 * largest < 0.9 * 65535:
        return [f"the camera's white {levels.white:g} is used in place of the file's {largest}"]
    return []


def _bits(
    name: object,
    layout: RawLayout,
    flagged: bool,
    levels: Tables | None,
    stored: Stored | None,
    largest: int | None,
    notes: list[str],
) -> int | None:
    in_file = None if stored is None else stored.bits
    if layout.bits and in_file and layout.bits != in_file:
        notes.append(f"{layout.bits} bits are used in place of the file's {in_file}")
    bits = layout.bits or in_file
    if flagged and bits and bits > 8 and largest and largest < 2 ** (bits - 1):
        raise InputError(f"{name}: holds values up to {largest}, so it does not have {bits} bits; correct --bits")
    if bits and largest and 65535 > largest >= 2**bits and levels is None:
        notes.append(f"{bits} bits are used in place of the file's largest value, {largest}")
    top = 0 if levels is None else LevelsTable.check(levels, name).top_code
    needed = min(16, max(8, math.ceil(math.log2(top)))) if top > 1 else None
    if bits == 16 and needed is not None and needed > 8:  # 16 is then only the size of the word that holds the code
        return needed
    if needed is None or bits is None or needed <= bits:
        return bits or needed
    # Levels are in the file's own units, so those of high-aligned codes are on a 16-bit scale.
    if needed < 16 and (flagged or layout.packing != "none"):
        raise InputError(f"{name}: {bits} bits cannot reach the white level of {top:g}; correct --bits or [levels]")
    if needed < 16:
        notes.append(f"the white level of {top:g} needs {needed} bits, so those are used in place of {bits}")
    return needed


def complete(name: object, tables: Tables) -> CameraFile:
    if "cfa" not in tables:
        raise InputError(f"{name}: does not say what its tile is; pass --camera (`camsim inspect` drafts one)")
    return CameraFile.check(tables, name)
