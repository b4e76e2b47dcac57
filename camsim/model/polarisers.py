"""Polarising filters, by their names: "P45" is a polariser at 45 degrees, and "P45_R" is one behind a red filter."""

import math
import re
from collections.abc import Sequence

from camsim.model.bands import stokes_bands

#: Sony's IMX250MZR, and each square of its colour version, the MYR.
SONY_TILE = (("P90", "P45"), ("P135", "P0"))


def polariser_response(name: str, bands: Sequence[str], extinction: float | None) -> list[float] | None:
    """Malus's law as a response to each of the Stokes `bands`; None if `name` is not a polariser for them.

    `extinction` is how many times more light it passes along its axis than across; None for a perfect one.
    """
    match, colours = re.fullmatch(r"P(\d{1,3}(?:\.\d+)?)(?:_(\w+))?", name, re.IGNORECASE), stokes_bands(bands)
    if match is None or colours is None or (colour := (match[2] or "").upper()) not in colours:
        return None
    contrast, doubled = (
        1 if extinction is None else (extinction - 1) / (extinction + 1),
        2 * math.radians(float(match[1])),
    )
    shares = dict(zip(colours[colour], (1, contrast * math.cos(doubled), contrast * math.sin(doubled)), strict=True))
    return [round(shares.get(band, 0) / 2, 12) + 0.0 for band in range(len(bands))]


def behind_colours(colours: Sequence[Sequence[str]]) -> list[list[str]]:
    """A tile with all four polarisers behind each of these colour filters."""
    return [[f"{site}_{colour}" for colour in row for site in sites] for row in colours for sites in SONY_TILE]
