"""Detect two ways in which sensors depart from their camera files: early saturation and green imbalance."""

from dataclasses import replace

import cv2
import numpy as np

from camsim.io.raw import CodedFrame
from camsim.io.raw.checks.sites import Sites, phases
from camsim.io.raw.checks.tiles import KNOWN, greens_are_one_filter
from camsim.io.raw.coded import Knees, linear_values
from camsim.io.raw.storage import sample
from camsim.model.schema import LevelsTable
from camsim.model.tiles import Tile

#: One level for all filters, or each one's by its name.
Saturation = float | dict[str, float] | None

# A saturation plateau spans this share of the range, since the readout adds a little noise after the pixel saturates.
_PLATEAU = 0.004
# It lies above this share of the range, holds this many samples, and is this much denser than the values under it.
_LOWEST, _FEWEST, _DENSER = 0.4, 24, 10
# Greens that differ by less than this share leave no visible grid.
_UNEQUAL = 0.01
# A maximum above this share of the range is white itself. Pixels under `_LIT` of it are too dark to compare noise with.
_AT_WHITE, _LIT = 0.998, 0.05
# A median of fewer values than this is not trusted.
_FEWEST_FOR_MEDIAN = 8
# This share of the range is added to the greens' level, so that dark cells do not give huge ratios.
_DARK = 0.002
# Ridge weight in the fit of green imbalance, and green's share of it, which is small to favour a plain gain.
_RIDGE, _GREEN_RIDGE = 1e-4, 0.01


def find_saturation(pixels: np.ndarray, tile: Tile, levels: LevelsTable, knees: Knees | None = None) -> Saturation:
    """`levels.saturation` for a frame in which some filter clips under its stated level; else None."""
    rows, columns = len(tile), len(tile[0])
    whole = pixels[:, : pixels.shape[1] // columns * columns]
    found, tops = {}, {}
    # About how many pixels of each filter are looked at for a plateau.
    samples = 24_000
    # One pixel in this many is ignored as hot. A larger number ignores fewer, but finds smaller plateaus.
    one_hot_in = 10_000
    for name in sorted({site for row in tile for site in row}):
        places = np.argwhere(np.array(tile) == name)
        planes = [sample(whole[y::rows, x::columns], samples // len(places)) for y, x in places]
        if (values := linear_values(np.concatenate(planes), knees)).size:
            rank = max(1, values.size // one_hot_in)
            tops[name] = float(np.partition(values, -rank, None)[-rank])  # hot pixels can lie above it
            if (level := _plateau(values, tops[name], levels.black, levels.saturation_of(name))) is not None:
                found[name] = float(f"{level:.6g}")
    if not found:
        return None
    # A filter that never exceeds the others' plateaus is assumed to clip there too.
    highest, thickness = max(found.values()), _thickness(levels.black, levels.white)
    each = {
        name: found.get(name, highest if top <= highest + thickness else levels.saturation_of(name))
        for name, top in tops.items()
    }
    return min(each.values()) if max(each.values()) - min(each.values()) <= thickness else each


def _thickness(black: float, white: float) -> float:
    """The range of values that a plateau spans: at least one code."""
    return max(_PLATEAU * (white - black), 1.0 * (white > 1))


def _plateau(pixels: np.ndarray, top: float, black: float, white: float) -> float | None:
    """The level under `white` at which one filter's brightest values pile up with little noise; None if they do not."""
    span, thickness = white - black, _thickness(black, white)
    if not black + _LOWEST * span < top < black + _AT_WHITE * span or pixels.shape[1] <= 2:
        return None
    # It is compared with a band 8 times as thick, just under it.
    flat, under = pixels >= top - thickness, (pixels >= top - 9 * thickness) & (pixels < top - thickness)
    if flat.sum() < max(_FEWEST, _DENSER * under.sum() / 8):
        return None
    left, middle, right = np.s_[:, :-2], np.s_[:, 1:-1], np.s_[:, 2:]
    # Second differences along one site cancel gradients, and leave the noise.
    noise = np.abs(pixels[left] - 2 * pixels[middle] + pixels[right])
    lit = ~flat & (pixels > black + _LIT * (top - black))
    on, off = (noise[zone[left] & zone[middle] & zone[right]] for zone in (flat, lit))
    # Below this noise, in codes or on a scale of 0 to 1, the frame is too clean to detect a plateau by its low noise.
    least_noise_codes, least_noise_scaled = 2.0, 1e-4
    # An unclipped bright patch is noisier than darker ones, except in a rendered frame, which has no noise at all.
    least = least_noise_codes if white > 1 else least_noise_scaled
    if len(on) < _FEWEST_FOR_MEDIAN or len(off) < _FEWEST_FOR_MEDIAN:
        return None
    # A plateau has at most this share of that noise. A higher one finds noisier plateaus, but also flat highlights.
    noise_kept = 0.6
    if np.median(off) < least or on.mean() > noise_kept * np.median(off):
        return None
    # The quantile of a noisy plateau that is reported: low, so that nearly all of it counts as clipped.
    plateau_foot = 0.05
    return float(np.quantile(pixels[flat & (pixels <= top)], plateau_foot) if on.any() else np.median(pixels[flat]))


def with_saturation(frame: CodedFrame) -> CodedFrame:
    """The frame with `levels.saturation` set, if it clips early. Its scale stays as stated."""
    levels = frame.levels
    if (found := find_saturation(frame.pixels, frame.tables.sites(), levels, frame.knees)) is None:
        return frame
    note = f"it saturates at {spelt_levels(found)}, under the white level {levels.white:g}"
    note += "; those pixels are taken as clipped"
    tables = frame.tables.changed("camera", levels={"saturation": found})
    return replace(frame, tables=tables).with_notes(note)


def spelt_levels(levels: Saturation) -> str:
    return ", ".join(f"{v:g} ({name})" for name, v in levels.items()) if isinstance(levels, dict) else f"{levels:g}"


def _bayer(frame: CodedFrame) -> Tile | None:
    """The frame's tile, if it is a phase of Bayer's and the frame is large enough to compare its sites."""
    tile = tuple(tuple(site.upper() for site in row) for row in frame.tables.sites())
    return tile if tile in phases(KNOWN["Bayer"]) and Sites.possible(frame.pixels, (2, 2)) else None


def greens_look_unequal(frame: CodedFrame) -> bool:
    """A quick test of a Bayer frame: whether its greens differ visibly, and by far more than chance."""
    if (tile := _bayer(frame)) is None:
        return False
    sites = Sites(frame.pixels, (2, 2))
    first, second = frame.linear(sites.means[:, np.array(tile) == "G"]).T - frame.levels.black
    change = (first - second) / (np.abs(first + second) / 2 + _DARK * frame.span[1])
    # For Gaussian noise, 1.5 median deviations are about one standard deviation.
    typical, scatter = np.median(change), 1.5 * np.median(np.abs(change - np.median(change)))
    # Greens must differ by this many standard errors. A lower threshold runs the slow fit on more frames needlessly.
    significant = 6
    return len(change) >= _FEWEST_FOR_MEDIAN and bool(
        abs(typical) > max(_UNEQUAL, significant * scatter / np.sqrt(len(change)))
    )


def with_equal_greens(frame: CodedFrame) -> CodedFrame | None:
    """Correct a Bayer frame's green imbalance; None if the greens differ as two different filters would.

    One green lies between reds and the other between blues, and each picks up crosstalk from them. So their
    difference is fitted as a mix of the three colours, and each green is corrected by half of it.
    """
    if (tile := _bayer(frame)) is None:
        return None
    black, clip = frame.levels.black, frame.levels.saturation_of("G")
    linear = frame.linear(frame.pixels) - np.float32(black)
    # Cells down and across for the fit of the greens' difference. More cells cover more colours, but take longer.
    fit_cells = (12, 16)
    # The fit's expected error, as a share of green. It keeps cells with little noise from getting too much weight.
    fit_error = 0.01
    sites, names = Sites(linear, (2, 2), fit_cells), np.array(tile)
    if not greens_are_one_filter(sites, tile):
        return None
    beside_red = (names == "G") & (names == "R").any(1, keepdims=True)
    first, second = sites.means[:, beside_red][:, 0], sites.means[:, (names == "G") & ~beside_red][:, 0]
    green = (first + second) / 2
    colours = np.stack([green, sites.means[:, names == "R"][:, 0], sites.means[:, names == "B"][:, 0]], 1)
    weights = 1 / np.sqrt(sites.variance + (fit_error * green) ** 2 + 1e-20)
    system = colours * weights[:, None]
    # The ridge is needed because the three colours are collinear in a grey scene.
    ridge = _RIDGE * np.trace(system.T @ system) * np.diag([_GREEN_RIDGE, 1, 1])
    own, red, blue = np.linalg.solve(system.T @ system + ridge, system.T @ ((first - second) * weights)) / 2
    if np.abs(colours @ (own, red, blue)).mean() < _UNEQUAL / 2 * np.abs(green).mean():
        return frame
    result = linear.copy()
    # One green has red across and blue down; the other has them swapped, and is corrected the other way.
    for (y, x), sign, across, down in (
        (np.argwhere(beside_red)[0], 1, red, blue),
        (1 - np.argwhere(beside_red)[0], -1, blue, red),
    ):
        taps = np.array([[0, down / 2, 0], [across / 2, own, across / 2], [0, down / 2, 0]], np.float32)
        result[y::2, x::2] -= sign * cv2.filter2D(linear, -1, taps)[y::2, x::2]
    # Pixels at this share of the clipping level are left as they are, so that they still read as clipped.
    clipped = 0.999
    result = np.where(linear >= clipped * (clip - black), linear, result) + np.float32(black)
    return replace(frame, pixels=result, knees=None).with_notes("its two greens differ, and were equalised")
