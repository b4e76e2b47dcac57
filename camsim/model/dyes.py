"""Idealised filters and silicon, for presets and catalogues. They resemble real ones, but are not measured."""

import numpy as np

#: Each filter's passbands, in nanometres. Dyes become transparent again in the infrared.
DYES = {
    "R": [(590, 2000)],
    "G": [(490, 585), (775, 2000)],
    "B": [(380, 500), (800, 2000)],
    "Cy": [(380, 575), (775, 2000)],
    "Mg": [(380, 490), (590, 2000)],
    "Ye": [(495, 2000)],
    "W": [(0, 2000)],
    "I": [(790, 2000)],
}
# The nanometres over which an edge rises from 25% to 75%, and a dye's minimum and maximum transmission.
_EDGE, _LEAST, _MOST = 24.0, 0.03, 0.92
_SILICON = (
    [350, 400, 450, 520, 600, 700, 800, 850, 940, 1000, 1100],
    [0, 0.5, 0.74, 0.82, 0.78, 0.62, 0.43, 0.33, 0.16, 0.06, 0],
)


def dye(name: str, wavelengths: np.ndarray) -> np.ndarray:
    """The transmission of one of `DYES`."""

    def above(edge: float) -> np.ndarray:
        return (1 + np.tanh((wavelengths - edge) * 1.1 / _EDGE)) / 2

    passed = np.sum([above(low) - above(high) for low, high in DYES[name]], 0)
    return np.ones_like(wavelengths, float) if name == "W" else _LEAST + (_MOST - _LEAST) * passed


def silicon(wavelengths: np.ndarray) -> np.ndarray:
    """The quantum efficiency of a bare back-illuminated pixel."""
    return np.interp(wavelengths, *_SILICON)
