"""Ways in which real sensors depart from their camera files, found in the frame itself."""

from dataclasses import replace

import cv2
import numpy as np

from camsim.analysis.sites import Sites, phases
from camsim.analysis.tiles import KNOWN, greens_are_one_filter
from camsim.io.raw import Coded
from camsim.io.raw.storage import sample
from camsim.model.tiles import Tile

# A plateau is this share of the range thick, since converters add a little noise after the pixel has filled.
_PLATEAU = 0.004
# It lies above this share of the range, holds this many samples, and is this much denser than the values under it.
_LOWEST, _FEWEST, _DENSER = 0.4, 24, 10
# Greens that differ by less than this share leave no visible grid.
_UNEQUAL = 0.01


def find_saturation(pixels: np.ndarray, black: float, white: float, period: int) -> float | None:
    """The level of a plateau under `white`: where the brightest values pile up, and have lost their noise.

    `pixels` are whole rows, and `period` is the distance along one to the same site.
    """
    span, rank = white - black, max(1, pixels.size // 10_000)
    top = float(np.partition(pixels, -rank, None)[-rank])  # hot pixels can lie above it
    if not black + _LOWEST * span < top < black + 0.998 * span or pixels.shape[1] <= 2 * period:
        return None
    thickness = max(_PLATEAU * span, 1.0 * (white > 1))
    flat, under = pixels >= top - thickness, (pixels >= top - 9 * thickness) & (pixels < top - thickness)
    if flat.sum() < max(_FEWEST, _DENSER * under.sum() / 8):
        return None
    left, middle, right = np.s_[:, : -2 * period], np.s_[:, period:-period], np.s_[:, 2 * period :]
    grain = np.abs(pixels[left] - 2 * pixels[middle] + pixels[right])
    lit = ~flat & (pixels > black + 0.05 * (top - black))
    on, off = (grain[zone[left] & zone[middle] & zone[right]] for zone in (flat, lit))
    # A bright flat patch is noisier than darker ones, or in a rendered frame, as free of noise as they are.
    least = 2.0 if white > 1 else 1e-4
    if len(on) < 8 or len(off) < 8 or np.median(off) < least or on.mean() > 0.6 * np.median(off):
        return None
    return float(np.quantile(pixels[flat & (pixels <= top)], 0.05) if on.any() else np.median(pixels[flat]))


def with_saturation(frame: Coded) -> Coded:
    """The frame with `levels.saturation` set, if it clips early. Its scale stays as stated."""
    levels = frame.levels
    if levels.saturation is not None:
        return frame
    level = find_saturation(
        frame.linear(sample(frame.pixels)), levels.black, levels.white, len(frame.tables.sites()[0])
    )
    if level is None:
        return frame
    note = f"it saturates at {level:.6g}, under the white level {levels.white:g}; those pixels are taken as clipped"
    tables = frame.tables.changed("camera", levels={"saturation": float(f"{level:.6g}")})
    return replace(frame, tables=tables, notes=(*frame.notes, note))


def _bayer(frame: Coded) -> Tile | None:
    tile = tuple(tuple(site.upper() for site in row) for row in frame.tables.sites())
    return tile if tile in phases(KNOWN["Bayer"]) and Sites.possible(frame.pixels, (2, 2)) else None


def greens_look_unequal(frame: Coded) -> bool:
    """A quick look at a Bayer frame: whether its greens differ visibly, and by far more than chance."""
    if (tile := _bayer(frame)) is None:
        return False
    sites = Sites(frame.pixels, (2, 2))
    first, second = frame.linear(sites.means[:, np.array(tile) == "G"]).T - frame.levels.black
    change = (first - second) / (np.abs(first + second) / 2 + 0.002 * frame.span[1])
    typical, scatter = np.median(change), 1.5 * np.median(np.abs(change - np.median(change)))
    return len(change) >= 8 and bool(abs(typical) > max(_UNEQUAL, 6 * scatter / np.sqrt(len(change))))


def with_equal_greens(frame: Coded) -> Coded | None:
    """A Bayer frame whose two greens are made alike; None if they differ as two filters would.

    One green lies between reds and the other between blues, and each takes in a little of their light. So
    their difference is fitted as a mix of the three colours, and half of it is taken from each.
    """
    if (tile := _bayer(frame)) is None:
        return None
    black, clip = frame.levels.black, frame.levels.saturation or frame.levels.white
    linear = frame.linear(frame.pixels) - np.float32(black)
    sites, names = Sites(linear, (2, 2), (12, 16)), np.array(tile)
    if not greens_are_one_filter(sites, tile):
        return None
    beside_red = (names == "G") & (names == "R").any(1, keepdims=True)
    first, second = sites.means[:, beside_red][:, 0], sites.means[:, (names == "G") & ~beside_red][:, 0]
    green = (first + second) / 2
    colours = np.stack([green, sites.means[:, names == "R"][:, 0], sites.means[:, names == "B"][:, 0]], 1)
    weights = 1 / np.sqrt(sites.variance + (0.01 * green) ** 2 + 1e-20)
    system = colours * weights[:, None]
    ridge = 1e-4 * np.trace(system.T @ system) * np.diag([0.01, 1, 1])  # a grey scene cannot tell the colours apart
    own, red, blue = np.linalg.solve(system.T @ system + ridge, system.T @ ((first - second) * weights)) / 2
    if np.abs(colours @ (own, red, blue)).mean() < _UNEQUAL / 2 * np.abs(green).mean():
        return frame
    result = linear.copy()
    for (y, x), sign, across, down in (
        (np.argwhere(beside_red)[0], 1, red, blue),
        (1 - np.argwhere(beside_red)[0], -1, blue, red),
    ):
        taps = np.array([[0, down / 2, 0], [across / 2, own, across / 2], [0, down / 2, 0]], np.float32)
        result[y::2, x::2] -= sign * cv2.filter2D(linear, -1, taps)[y::2, x::2]
    result = np.where(linear >= 0.999 * (clip - black), linear, result) + np.float32(black)
    note = "its two greens differ, and were equalised"
    return replace(frame, pixels=result, knees=None, notes=(*frame.notes, note))
