"""Tiles by name. A tile is its rows of filter names, from the top-left pixel."""

import re

Tile = tuple[tuple[str, ...], ...]

#: What users call the infrared band, in upper case.
INFRARED_NAMES = ("I", "IR", "N", "NIR")

_RGBIR = ("BGRG", "GIGI", "RGBG", "GIGI")


def shifted(tile: Tile, down: int, right: int) -> Tile:
    """The tile as seen from pixel (`down`, `right`)."""
    rows, columns = len(tile), len(tile[0])
    return tuple(tuple(tile[(y + down) % rows][(x + right) % columns] for x in range(columns)) for y in range(rows))


def _vendor_tiles() -> dict[str, Tile]:
    base = tuple(tuple(row) for row in _RGBIR)
    phases = (shifted(base, down, right) for down in range(4) for right in range(4))
    return {"".join(tile[0][:2] + tile[1][:2]): tile for tile in phases}


#: Vendors name the 4x4 RGB-IR tile by its top-left 2x2.
VENDOR_TILES = _vendor_tiles()


def parse_tile(name: str) -> Tile:
    """A tile from "BG/IR", "BGRG_GIGI_RGBG_GIGI", "RGGB", or a vendor's "SBGGI10", which is 4x4."""
    rows = re.split(r"[/_,\s]+", name.strip())
    if len(rows) == 1 and (match := re.fullmatch(r"S?([A-Z]{4})(\d\d?P?)?", rows[0].upper())):
        if match[1] in VENDOR_TILES:
            return VENDOR_TILES[match[1]]
        rows = [match[1][:2], match[1][2:]]
    return tuple(tuple(row) for row in rows)


def tile_name(tile: Tile) -> str:
    joiner = "" if all(len(site) == 1 for row in tile for site in row) else " "
    return "/".join(joiner.join(row) for row in tile)


def filter_places(tile: Tile) -> list[list[int]]:
    """Each site's index in the sorted filter names. A filter's index does not depend on the tile's phase."""
    names = sorted({site for row in tile for site in row})
    return [[names.index(site) for site in row] for row in tile]
