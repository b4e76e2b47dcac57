"""At what wavelength each band of a camera lies."""

from typing import TYPE_CHECKING

import numpy as np

from camsim.model.bands import USUAL_WAVELENGTHS, colour_order, named_wavelengths

if TYPE_CHECKING:
    from camsim.model.schema import CameraFile

# Where the visible bands end, in nanometres. A colour filter's response beyond it belongs to the IR band.
_VISIBLE = 700


def known_wavelengths(file: "CameraFile") -> list[float] | None:
    """`band_wavelengths` of a multispectral camera whose bands all have one, by name or by curve; else None."""
    curves = {} if file.curves is None else file.curves.filters
    stated = named_wavelengths(file.bands) is not None or all(band in curves for band in file.bands)
    return band_wavelengths(file) if stated and len(file.bands) > 1 and colour_order(file.bands) is None else None


def band_wavelengths(file: "CameraFile") -> list[float]:
    """Each band's wavelength in nanometres: from its name, the centre of its filter's curve, or the usual one."""
    if (named := named_wavelengths(file.bands)) is not None:
        return named
    wavelengths = []
    for band in file.bands:
        usual = USUAL_WAVELENGTHS.get(band.upper())
        if file.curves is not None and band in file.curves.filters:
            grid = np.array(file.curves.wavelengths)
            own = True if usual is None else (grid <= _VISIBLE) == (usual <= _VISIBLE)
            weights = np.clip(file.curves.filters[band], 0, None) * own * np.gradient(grid)
            usual = float(weights @ grid / weights.sum()) if weights.sum() > 0 else usual
        wavelengths.append(usual or USUAL_WAVELENGTHS["G"])
    return wavelengths
