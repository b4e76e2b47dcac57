"""What a band's name says about it."""

import re
from collections.abc import Sequence

from camsim.model.tiles import INFRARED_NAMES

#: The wavelengths, in nanometres, that stand for the usual bands. Any other band is taken to be green.
USUAL_WAVELENGTHS = {"R": 610.0, "G": 540.0, "B": 460.0} | dict.fromkeys(INFRARED_NAMES, 850.0)


def colour_order(bands: Sequence[str]) -> list[int] | None:
    """Where R, G, B and, if present, IR are among the bands; None if there are other bands."""
    names = ["I" if band.upper() in INFRARED_NAMES else band.upper() for band in bands]
    wanted = "RGBI"[: max(len(names), 3)]
    return [names.index(name) for name in wanted] if sorted(names) == sorted(wanted) else None


def named_wavelengths(bands: Sequence[str]) -> list[float] | None:
    """The bands' wavelengths in nanometres, if all are named like "550", "550nm" or "673.4 nm"."""
    found = [re.fullmatch(r"(\d{3,4}(?:\.\d+)?) ?(?:nm)?", band.strip(), re.IGNORECASE) for band in bands]
    wavelengths = [float(match[1]) for match in found if match and 200 <= float(match[1]) <= 3000]
    return wavelengths if len(set(wavelengths)) == len(bands) else None
