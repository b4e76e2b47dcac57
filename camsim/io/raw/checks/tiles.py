"""Identify a frame's tile among the known ones, and check a frame against its stated tile."""

import math
from dataclasses import dataclass

import numpy as np

from camsim.io.raw.checks.sites import Sites, common_period, find_period, phases, site_means
from camsim.model.bands import SONY_TILE, behind_colours
from camsim.model.presets import PRESETS
from camsim.model.tiles import VENDOR_TILES, Tile, tile_name


def _preset(name: str) -> Tile:
    return tuple(tuple(row) for row in PRESETS[name]["cfa"]["tile"])


def _blocks(side: int) -> Tile:
    """Bayer, with each filter over a square of pixels."""
    return tuple(tuple(site for site in row for _ in range(side)) for row in ("RG", "GB") for _ in range(side))


#: Tiles that are recognised, by name, with the fewest filters first.
KNOWN: dict[str, Tile] = {
    "mono": _preset("mono"),
    "Bayer": _preset("rggb"),
    "quad Bayer": _preset("quad-bayer"),
    "Bayer in 3x3 blocks": _blocks(3),
    "Bayer in 4x4 blocks": _blocks(4),
    "X-Trans": _preset("x-trans"),
    "4x4 RGB-IR": _preset("bggi"),
    "RGBW": _preset("rgbw"),
}
#: A tile fits if its `Sites.misfit` is under this, which chance can explain.
CHANCE = 4.0
# A candidate tile is also accepted if `Sites.unexplained` is under this, since real sensors' greens differ a little.
_SLIGHT = 0.1


@dataclass(frozen=True)
class Finding:
    """A tile, and what kind it is: a key of `KNOWN`, "polarisation", "colour polarisation",
    "quad Bayer of two gains", "2x2 RGB-IR", "unknown" or "no period".
    """

    kind: str
    tile: Tile
    gain_ratio: float = 1.0  # of upper-case sites to lower-case ones


def identify_tile(pixels: np.ndarray, black: float) -> Finding:
    """Identify the tile from the pixels alone. The sites' order of brightness suggests which filter is which."""
    period = find_period(pixels)
    if period is None or not Sites.possible(pixels, period):
        # A fence or a fabric has a period of its own, and may hide a tile's.
        return _clearly_known(pixels, black) or Finding("no period", KNOWN["mono"])
    if period == (1, 1):
        return Finding("mono", KNOWN["mono"])
    sites = Sites(pixels.astype(np.float32) - black, period, (12, 16))
    # Readout leaves faint regular patterns too, far under the noise of one pixel and a few percent of the level.
    contrast = math.sqrt(max(sites.means.var((1, 2)).mean() - sites.variance.mean(), 0))
    grain = float(np.abs(np.diff(pixels[::7, :: period[1]].astype(np.float32))).mean())
    # The least contrast that counts as a tile: as a share of the difference between same-site pixels, or of the level.
    faint, readout = 0.15, 0.03
    if contrast < faint * grain and contrast < readout * abs(float(pixels[::7].mean())):
        return Finding("mono", KNOWN["mono"])
    if period == (2, 2):
        found = _identify_2x2(sites)
        # Where R and B are nearly alike, the 4x4 RGB-IR tile's own frequencies are faint, and it passes for Bayer.
        if found.kind == "Bayer" and not fits_tile(pixels, found.tile, black):
            finer = Sites(pixels, (4, 4), black=black)
            tile = _best_phase(finer, KNOWN["4x4 RGB-IR"])
            if finer.misfit(tile) < min(CHANCE, finer.misfit(found.tile) / 3):
                return Finding("4x4 RGB-IR", tile)
        return found
    if period == (4, 4) and (special := _identify_quad_variant(sites)) is not None:
        return special
    for kind, base in KNOWN.items():
        if period[0] % len(base) == 0 == period[1] % len(base[0]) and len(base) > 1:
            tile = _best_phase(sites, base)
            if sites.misfit(tile) < CHANCE or sites.unexplained(tile) < _SLIGHT:
                return Finding(kind, tile)
    return Finding("unknown", _grouped(sites))


def _clearly_known(pixels: np.ndarray, black: float) -> Finding | None:
    if not Sites.possible(pixels, (12, 12)):
        return None
    sites = Sites(pixels, (12, 12), black=black)
    limit = min(CHANCE, sites.misfit(KNOWN["mono"]) / 20)
    for kind, base in KNOWN.items():
        if 12 % len(base) == 0 and sites.misfit(tile := _best_phase(sites, base)) < limit:
            return Finding(kind, tile)
    # Over the whole frame, a pattern in the scene averages out, but the differences between a 2x2 tile's sites remain.
    whole = site_means(pixels, (12, 12)).reshape(6, 2, 6, 2)
    if whole.std((0, 2)).max() < _SLIGHT * whole.std():
        return _identify_2x2(Sites(pixels.astype(np.float32) - black, (2, 2), (12, 16)))
    return None


def _best_phase(sites: Sites, base: Tile) -> Tile:
    """The phase of `base` that fits best. Ties are broken by assuming that IR is darkest, and R brighter than B."""
    errors = {tile: sites.unexplained(tile) for tile in phases(base)}
    return min(
        (t for t, error in errors.items() if error <= 1.001 * min(errors.values()) + 1e-9),
        key=lambda t: _brightness_penalty(sites, t),
    )


def _brightness_penalty(sites: Sites, tile: Tile) -> float:
    names, means = sites.names(tile), sites.means.mean(0)
    weights = {"I": 2, "B": 1, "R": -1}
    return sum(weight * means[names == name].mean() for name, weight in weights.items() if name in names)


def _identify_2x2(sites: Sites) -> Finding:
    bayer = _best_phase(sites, KNOWN["Bayer"])
    if sites.misfit(bayer) < CHANCE and sites.unexplained(bayer) < 3 * _SLIGHT:
        return Finding("Bayer", bayer)
    if _are_polarisers(sites.means):
        return Finding("polarisation", SONY_TILE)
    for tile in sorted(phases(KNOWN["Bayer"]), key=lambda tile: _brightness_penalty(sites, tile)):
        if greens_are_one_filter(sites, tile):
            return Finding("Bayer", tile)
    return Finding("2x2 RGB-IR", min(phases(_preset("ov4682")), key=lambda tile: _brightness_penalty(sites, tile)))


def _are_polarisers(means: np.ndarray) -> bool:
    """`means` is (places, 2, 2). Crossed polarisers lie on the diagonals, so sites differ but those sums agree."""
    (a, b), (c, d) = np.moveaxis(means, 0, 2)
    spreads = [np.sqrt(np.mean(values**2)) for values in (a + d - b - c, a - d, b - c)]
    return bool(spreads[0] < 0.3 * math.hypot(*spreads[1:]) and min(spreads[1:]) > 0.6 * spreads[0])


def _identify_quad_variant(sites: Sites) -> Finding | None:
    """Quad Bayer whose squares are four polarisers, or two exposures on their diagonals."""
    quad = _best_phase(sites, KNOWN["quad Bayer"])
    if quad[0][0] != quad[1][1] or sites.misfit(quad) < CHANCE:  # crops by an odd number of pixels are not handled
        return None
    squares = sites.means.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3)
    if _are_polarisers(squares.reshape(-1, 2, 2)):
        colours = [row[::2] for row in quad[::2]]
        return Finding("colour polarisation", tuple(map(tuple, behind_colours(colours))))
    tile = tuple(
        tuple(site.lower() if (y + x) % 2 else site for x, site in enumerate(row)) for y, row in enumerate(quad)
    )
    tile = tile if _gain_ratio(sites, tile) > 1 else tuple(tuple(site.swapcase() for site in row) for row in tile)
    # The least ratio between two exposures of one filter.
    least_ratio = 1.5
    if sites.unexplained(tile) < _SLIGHT and (ratio := _gain_ratio(sites, tile)) > least_ratio:
        return Finding("quad Bayer of two gains", tile, ratio)
    return None


def _gain_ratio(sites: Sites, tile: Tile) -> float:
    """The ratio of upper-case sites to lower-case ones, in the darker half of the frame, where neither clips."""
    strong = np.char.isupper(np.array(tile))
    high, low = sites.means[:, strong].mean(1), sites.means[:, ~strong].mean(1)
    return float(np.median((high / low.clip(1e-9))[high <= np.median(high)]))


def greens_are_one_filter(sites: Sites, tile: Tile) -> bool:
    """Whether a 2x2 tile's two greens track each other across the frame much more closely than the other filters."""
    names, means = np.array(tile), sites.means.clip(0) + 0.02 * abs(sites.means.mean()) + 1e-12
    (first, second), others = np.log(means[:, names == "G"]).T, np.log(means[:, names != "G"]).T
    chance = 2 * np.mean(sites.variance / means[:, names == "G"].mean(1) ** 2)
    own = math.sqrt(max(np.var(first - second) - chance, 0))
    apart = math.sqrt(np.mean([np.var(other - (first + second) / 2) for other in others]))
    # Two sites are one filter, apart from crosstalk, if their levels agree within the first share, and their ratio
    # varies across the frame by less than the second share of the variation of the other filters' ratios to green.
    greens_level, greens_variation = 0.25, 0.4
    return abs(np.mean(first - second)) < greens_level and own <= greens_variation * apart


def _grouped(sites: Sites) -> Tile:
    """Sites that cannot be told apart anywhere in the frame get one name: b1, b2 and so on."""
    means = sites.means.reshape(len(sites.means), -1).T
    allowed = 2 * CHANCE * sites.variance + (0.003 * means.mean(0)) ** 2 + 1e-20
    leaders, names = list[int](), []
    for site, own in enumerate(means):
        alike = (i for i, leader in enumerate(leaders) if np.mean((own - means[leader]) ** 2 / allowed) < 0.5)
        group = next(alike, len(leaders))
        if group == len(leaders):
            leaders.append(site)
        names.append(f"b{group + 1}")
    # A tile that repeats filters repeats many of them. A few matches are adjacent bands that look alike in this scene.
    if len(leaders) > 0.6 * len(names):
        names = [f"b{site + 1}" for site in range(len(names))]
    return tuple(tuple(row) for row in np.reshape(names, sites.period).tolist())


def spelt(tile: Tile) -> str:
    """A tile by its rows, after the name that a driver would give it, if it has one."""
    short = "".join(tile[0][:2] + tile[1][:2]) if len(tile) > 1 else ""
    named = tile in phases(KNOWN["Bayer"]) or VENDOR_TILES.get(short) == tile
    return f"{short} ({tile_name(tile)})" if named else tile_name(tile)


def fits_tile(pixels: np.ndarray, tile: Tile, black: float) -> bool:
    """A quick test of whether the frame fits `tile`. A frame too small to tell passes."""
    period = common_period(tile)
    return not Sites.possible(pixels, period) or Sites(pixels, period, black=black).misfit(tile) < CHANCE


def better_tiles(pixels: np.ndarray, tile: Tile, black: float) -> list[Tile]:
    """Other phases of `tile`, or known tiles, that fit far better and all equally well."""
    candidates = [(base, other) for base in (tile, *KNOWN.values()) for other in phases(base) if other != tile]
    measured: dict[tuple[int, int], Sites] = {}
    found: list[tuple[float, Tile, Tile]] = []
    for base, other in candidates:
        period = common_period(tile, other)
        if Sites.possible(pixels, period):
            sites = measured[period] = measured.get(period) or Sites(pixels, period, black=black)
            own, theirs = sites.misfit(tile), sites.misfit(other)
            good = theirs < CHANCE or sites.unexplained(other) < _SLIGHT
            # A tile with more filters always fits at least as well, so it must fit clearly better to be suggested.
            if (
                good
                and own > 3 * theirs + 1
                and sites.unexplained(other) < 0.75 * sites.unexplained(tile) + (theirs < 1.5)
            ):
                found.append((theirs, base, other))
    family = [(misfit, other) for misfit, base, other in found if base == found[0][1]]
    return list(dict.fromkeys(other for misfit, other in family if misfit <= 1.001 * min(family)[0] + 1e-9))
