"""Parsing the names of bands and of polarising filters."""

import math
import re
from collections.abc import Sequence

from camsim.model.tiles import INFRARED_NAMES

#: The nominal wavelengths of the usual bands, in nanometres. Any other band is taken to be green.
USUAL_WAVELENGTHS = {"R": 610.0, "G": 540.0, "B": 460.0} | dict.fromkeys(INFRARED_NAMES, 850.0)


def colour_order(bands: Sequence[str]) -> list[int] | None:
    """The indices of R, G, B and, if present, IR among the bands; None if there are other bands."""
    names = ["I" if band.upper() in INFRARED_NAMES else band.upper() for band in bands]
    wanted = "RGBI"[: max(len(names), 3)]
    return [names.index(name) for name in wanted] if sorted(names) == sorted(wanted) else None


def named_wavelengths(bands: Sequence[str]) -> list[float] | None:
    """The bands' wavelengths in nanometres, if all are named like "550", "550nm" or "673.4 nm"."""
    found = [re.fullmatch(r"(\d{3,4}(?:\.\d+)?) ?(?:nm)?", band.strip(), re.IGNORECASE) for band in bands]
    wavelengths = [float(match[1]) for match in found if match and 200 <= float(match[1]) <= 3000]
    return wavelengths if len(set(wavelengths)) == len(bands) else None


def stokes_bands(bands: Sequence[str]) -> dict[str, tuple[int, int, int]] | None:
    """The indices of each colour's S0, S1 and S2; None if there are other bands.

    The key is the colour: "" for "S0", and "R" for "S0_R". S0 is the intensity. S1 is the intensity behind a
    polariser at 0 degrees minus that at 90, and S2 is the same for 45 and 135.
    """
    found = [re.fullmatch(r"S([012])(?:_(\w+))?", band, re.IGNORECASE) for band in bands]
    places = {((match[2] or "").upper(), int(match[1])): index for index, match in enumerate(found) if match}
    colours = dict.fromkeys(colour for colour, _ in places)
    if len(places) != len(bands) or len(places) != 3 * len(colours):
        return None
    return {colour: (places[colour, 0], places[colour, 1], places[colour, 2]) for colour in colours}


def wavelength_names(wavelengths: Sequence[float]) -> list[str]:
    """Band names for these wavelengths: whole nanometres, unless two would then be the same."""
    for digits in range(3):
        names = [f"{wavelength:.{digits}f}" for wavelength in wavelengths]
        if len(set(names)) == len(names):
            return names
    return [
        f"{wavelength + names[:index].count(names[index]) / 100:.2f}" for index, wavelength in enumerate(wavelengths)
    ]


#: The polariser tile of Sony's IMX250MZR. The colour version, the MYR, has one under each colour filter.
SONY_TILE = (("P90", "P45"), ("P135", "P0"))


def polariser_response(name: str, bands: Sequence[str], extinction: float | None) -> list[float] | None:
    """Malus's law as a response to each of the Stokes `bands`; None if `name` is not a polariser for them.

    `extinction` is its extinction ratio, or None for an ideal polariser.
    """
    match, colours = re.fullmatch(r"P(\d{1,3}(?:\.\d+)?)(?:_(\w+))?", name, re.IGNORECASE), stokes_bands(bands)
    if match is None or colours is None or (colour := (match[2] or "").upper()) not in colours:
        return None
    contrast = 1 if extinction is None else (extinction - 1) / (extinction + 1)
    doubled = 2 * math.radians(float(match[1]))
    shares = dict(zip(colours[colour], (1, contrast * math.cos(doubled), contrast * math.sin(doubled)), strict=True))
    return [round(shares.get(band, 0) / 2, 12) + 0.0 for band in range(len(bands))]


def behind_colours(colours: Sequence[Sequence[str]]) -> list[list[str]]:
    """A tile with all four polarisers behind each of these colour filters."""
    return [[f"{site}_{colour}" for colour in row for site in sites] for row in colours for sites in SONY_TILE]
