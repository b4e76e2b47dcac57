"""Merge the flags, the camera file and a raw file's metadata into one description of a frame."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from camsim.errors import InputError
from camsim.io.pixel_formats import PixelFormat, pixel_format
from camsim.io.raw.container import Stored, Tables, colour_tables, mono_tables
from camsim.io.raw.geometry import frame_in_bytes, frame_in_samples
from camsim.io.raw.storage import is_two_bytes
from camsim.model.presets import find_preset
from camsim.model.schema import CameraFile, LevelsTable, RawLayout
from camsim.model.tiles import Tile, parse_tile, shifted, tile_name

_SENSOR = ("bands", "cfa")
_ACROSS_FIELD = {"kernel_grid", "lateral"}


@dataclass(frozen=True)
class FrameDescription:
    """A frame as the flags, camera file and metadata describe it. Its data have yet to be checked against this.

    Attributes:
        tables: of its camera file. "levels" is absent if nothing gives them, and "cfa" likewise.
        layout: how it is stored.
        bits: the depth of its codes, in the units of the levels; None if nothing gives it.
        largest: the greatest value that the container or the packing allows, if either says.
        is_camera_raw: whether the file states its levels, and so how it is stored.
        own_levels: whether those are the levels in use, because the camera file gives none.
        notes: what was overridden.
    """

    tables: Tables
    layout: RawLayout
    bits: int | None
    largest: int | None
    is_camera_raw: bool
    own_levels: bool
    notes: tuple[str, ...]

    @property
    def stated_align(self) -> str | None:
        return self.layout.bit_align if "bit_align" in self.layout.model_fields_set else None

    @property
    def stated_order(self) -> str | None:
        return self.layout.byte_order if "byte_order" in self.layout.model_fields_set else None


def merge(name: object, flags: Tables, camera: Tables, stored: Stored | None = None) -> FrameDescription:
    """Flags override the camera file, which overrides the file; what cannot be reconciled is refused.

    Args:
        flags: keys of the `[raw]` table, and `pixel_format`.
        camera: the camera file's tables; empty if there is none.
        stored: None for a headerless dump.
    """
    flags, named = layout_flags(name, flags)
    own = {} if stored is None else stored.tables
    layout, layout_notes = _layout(name, flags, camera.get("raw", {}), stored)
    sensor, tile_notes = _sensor(name, named, camera, stored)
    tables = _tables(sensor, camera, own)
    largest = _largest(stored, layout)
    level_notes = _overridden_levels(name, camera.get("levels"), own.get("levels"), largest)
    bits, bit_notes = _bits(name, layout, "bits" in flags, tables.get("levels"), stored, largest)
    is_camera_raw = stored is not None and stored.is_camera_raw
    own_levels = is_camera_raw and "levels" not in camera
    notes = (*layout_notes, *tile_notes, *level_notes, *bit_notes)
    return FrameDescription(tables, layout, bits, largest, is_camera_raw, own_levels, notes)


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


def _layout(name: object, flags: Tables, table: Tables, stored: Stored | None) -> tuple[RawLayout, list[str]]:
    """A camera's `[raw]` table describes its dumps, so it applies to other files only if their samples fit it."""
    if stored is None:
        return RawLayout.check(table | flags, name), []
    if "frame_stride" in flags:
        raise InputError(f"{name}: has a header that says where its frames are; drop --frame-stride")
    table = _without(table, "frame_stride")
    both, samples, notes = RawLayout.check(table | flags, name), stored.samples[0], []
    if stored.is_camera_raw:
        conflicting = sorted({"stride", "offset"} & set(flags))
        if flags.get("packing", "none") != "none":
            conflicting.append("packing")
        if conflicting:
            raise InputError(
                f"{name}: is a camera raw, which says how it is stored; drop --{conflicting[0]} or --pixel-format"
            )
    if both.size is None:
        if any(count for key, count in _without(table, *flags).items() if key.startswith(("rows", "columns"))):
            notes.append(
                "the camera's margins are not cut off, since it has no raw.size to show that this file has them"
            )
    elif samples.shape != both.size[::-1]:
        if (fitting := _fitting_layout(name, flags, table, stored)) is not None:
            return fitting, []
        # The layout does not fit, so this is another kind of picture from that camera.
        if "size" not in flags:
            size = f"{samples.shape[1]}x{samples.shape[0]}"
            notes.append(f"it is {size}, not the camera's raw.size; its tile is taken as the same")
    depth = _only(table, "bits", "bit_align") if samples.itemsize > 1 and not stored.is_camera_raw else {}
    return RawLayout.check(depth | flags, name), notes


def _fitting_layout(name: object, flags: Tables, table: Tables, stored: Stored) -> RawLayout | None:
    """The layout under which the stored array is a frame of the stated size, with its margins or as its bytes."""
    samples, both = stored.samples[0], RawLayout.check(table | flags, name)
    if samples.itemsize == 1 and both.bits and both.bits > 8:
        holds_bytes = both.packing != "none" or "bits" in flags or min(samples.shape) == 1 or is_two_bytes(samples)
        if holds_bytes and not stored.is_camera_raw:
            with suppress(InputError):
                frame_in_bytes(samples, both, both.bits, name)
                return both
        return None
    unpacked = RawLayout.check(_without(table, "packing", "offset", "stride", "byte_order") | flags, name)
    for layout in (unpacked,) if stored.is_camera_raw else (both, unpacked):
        with suppress(InputError):
            frame_in_samples(samples, layout, name)
            return layout
    return None


def cropped(stored: Stored, camera: Tables) -> Stored:
    """Apply the file's default crop, unless that would misalign the frame with the camera file.

    A camera file gives its tile, defects and shading from the corner of the uncropped picture. If it has the
    crop's tile or size instead, it is taken to have been made from cropped frames.
    """
    if stored.crop is None:
        return stored
    (rows, columns), own = stored.crop, stored.tables
    if camera:
        tile, size = _tile(camera), [columns.stop - columns.start, rows.stop - rows.start]
        made_for_it = camera.get("raw", {}).get("size") == size
        if camera.get("corrections") and not made_for_it:
            return stored.with_note("its default crop is not applied, to keep the camera's corrections in place")
        top, left = rows.start % len(tile), columns.start % len(tile[0])
        has_cropped_tile = "cfa" in own and shifted(_tile(own), rows.start, columns.start) == tile
        if (top or left) and not made_for_it and not has_cropped_tile:
            rows, columns = slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left)
            stored = stored.with_note("its default crop is moved by under a tile, to keep the camera's tile in phase")
    if "cfa" in own:
        moved = ["".join(row) for row in shifted(_tile(own), rows.start, columns.start)]
        own = own | {"cfa": own["cfa"] | {"tile": moved}}
    planes = {"black": stored.black, "gains": stored.gains, "bad": stored.bad}
    within: Tables = {
        key: plane[rows, columns] for key, plane in planes.items() if plane is not None and plane.size > 1
    }
    return replace(stored, samples=stored.samples[:, rows, columns], tables=own, **within)


def _sensor(name: object, named: PixelFormat | None, camera: Tables, stored: Stored | None) -> tuple[Tables, list[str]]:
    """The bands and the tile."""
    own, assumed = ({}, None) if stored is None else (_only(stored.tables, *_SENSOR), stored.assumed_tile)
    flagged = {}
    if named is not None and named.tile is not None:
        flagged = _only(find_preset(named.tile) or colour_tables([named.tile[:2], named.tile[2:]]), *_SENSOR)
    if not camera:
        if named is None:
            return own, [assumed] if assumed else []
        if flagged and own and not assumed and _tile(own) != _tile(flagged):
            raise InputError(
                f"{name}: says that its tile is {tile_name(_tile(own))}, and --pixel-format {named.name} another; "
                "drop the flag, or settle it with --camera"
            )
        return flagged or own or mono_tables(), []
    sensor, stated = _only(camera, *_SENSOR), flagged or own
    if len(stated.get("bands", ())) < 2 or _tile(stated) == _tile(camera):
        return sensor, []
    theirs, ours = _tile(stated), _tile(camera)
    # Drivers report any mosaic as Bayer, so another tile is allowed. Another phase of the same one is a mistake.
    if named and flagged and sorted(sum(theirs, ())) == sorted(sum(ours, ())):
        raise InputError(
            f"{name}: --pixel-format {named.name} has the tile {tile_name(theirs)}, and the camera "
            f"{tile_name(ours)}; correct one, or give --packing and --bits instead"
        )
    source = f"{named.name}'s" if named and flagged else "the file's"
    return sensor, [f"the camera's tile {tile_name(ours)} is used in place of {source} {tile_name(theirs)}"]


def _tables(sensor: Tables, camera: Tables, own: Tables) -> Tables:
    """The camera file's tables for this sensor, completed from the file's `own`."""
    # A camera that gives its full well defines its own noise, so the file's is not used.
    taken = ("levels",) if "full_well" in camera.get("sensor", {}) else ("levels", "noise")
    tables = _only(own, *taken) | sensor | _without(camera, *_SENSOR)
    saturation = None if "levels" in camera else own.get("levels", {}).get("saturation")
    # Under another tile, the file's names for the filters do not apply.
    if isinstance(saturation, dict) and ("cfa" not in own or "cfa" not in tables or _tile(tables) != _tile(own)):
        tables["levels"] = own["levels"] | {"saturation": min(saturation.values())}
    # If the camera file has its own field-dependent blur, that already includes lateral colour.
    if "optics" in own and tables["bands"] == own["bands"] and not _ACROSS_FIELD & set(camera.get("optics", ())):
        tables["optics"] = camera.get("optics", {}) | own["optics"]
    if own.get("color") and set("RGB") <= {band.upper() for band in tables.get("bands", ())}:
        tables["color"] = own["color"] | camera.get("color", {})
    return tables


def _only(tables: Tables, *keys: str) -> Tables:
    return {key: tables[key] for key in keys if key in tables}


def _without(tables: Tables, *keys: str) -> Tables:
    return {key: value for key, value in tables.items() if key not in keys}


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


def _overridden_levels(name: object, given: Tables | None, own: Tables | None, largest: int | None) -> list[str]:
    """Notes on how the camera's levels differ from the file's. Levels that the file cannot reach are refused."""
    if given is None:
        return []
    levels = LevelsTable.check(given, name)
    if largest is not None and levels.top_code > 1.5 * largest:
        cause = f"holds values up to {largest}, far below the white level {levels.top_code:g} of the camera file"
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
    name: object, layout: RawLayout, flagged: bool, levels: Tables | None, stored: Stored | None, largest: int | None
) -> tuple[int | None, list[str]]:
    """The depth: as stated, unless the levels need another. `flagged` means that it was given as a flag."""
    in_file, notes = None if stored is None else stored.bits, []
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
        return needed, notes
    if needed is None or bits is None or needed <= bits:
        return bits or needed, notes
    # Levels are in the file's own units, so those of high-aligned codes are on a 16-bit scale.
    if needed < 16 and (flagged or layout.packing != "none"):
        raise InputError(f"{name}: {bits} bits cannot reach the white level of {top:g}; correct --bits or [levels]")
    if needed < 16:
        notes.append(f"the white level of {top:g} needs {needed} bits, so those are used in place of {bits}")
    return needed, notes


def complete(name: object, tables: Tables) -> CameraFile:
    if "cfa" not in tables:
        raise no_tile(name)
    return CameraFile.check(tables, name)


def no_tile(name: object) -> InputError:
    return InputError(f"{name}: does not say what its tile is; pass --camera (`camsim inspect` drafts one)")
