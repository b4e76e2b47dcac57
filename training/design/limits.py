"""Limits of manufacture: what they are, holding filters to them, and measuring how near a design has come."""

from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from scipy import signal
from torch import Tensor, nn

from camsim.errors import InputError, suggest
from camsim.io.spectra.curves import read_curves
from camsim.model import dyes
from camsim.model.values import Positive, Share
from camsim.text import Table

#: Dyes turn clear between these wavelengths, in nanometres.
CLEARING = (700, 800)


class Limits(Table):
    """What can be made. Transmissions run from 0 to 1, and wavelengths are in nanometres.

    Attributes:
        peak: the most that a filter passes.
        nir_leak: the least that a filter passes from 800 nm up, as dyes do.
        least_width: of any peak of a curve, at half its height.
        greatest_slope: the most by which a curve changes in a nanometre.
        silicon: the quantum efficiency beneath the filters: "typical", a curves file, or [wavelength, QE] points. By
            default it is the lowest single hump that covers the starting camera's curves.
        distinct: the most different filters in the tile.
        catalogue: the filters to choose from. Either names among R, G, B, Cy, Mg, Ye, W (clear) and I (IR-pass), which
            are idealised unless the camera has a curve of that name; or a curves file; or by name, a value for each
            of the camera's bands or wavelengths.
        stack: how many of the catalogue's may lie on one pixel.
        f_number: the least and the most.
        defocus: the widest radius, in pixels.
    """

    peak: Annotated[float, Field(gt=0, le=1)] = 1.0
    nir_leak: Share = 0.0
    least_width: Positive | None = None
    greatest_slope: Positive | None = None
    silicon: str | Annotated[list[tuple[Positive, Share]], Field(min_length=1)] | None = None
    distinct: Annotated[int, Field(ge=1, le=256)] | None = None
    catalogue: str | list[str] | dict[str, list[Share]] | None = None
    stack: Annotated[int, Field(ge=1, le=3)] = 1
    f_number: tuple[Annotated[float, Field(ge=0.5)], Annotated[float, Field(le=64)]] = (1.4, 16.0)
    defocus: Annotated[float, Field(gt=0.55, le=16)] = 1.5

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.nir_leak > self.peak or self.f_number[0] > self.f_number[1]:
            raise ValueError("nir_leak must not pass peak, nor the least f_number the most; correct them")
        if self.stack > 1 and not self.catalogue:
            raise ValueError("stack is of a catalogue's filters; give a catalogue")
        return self


def leak_curve(level: float, wavelengths: np.ndarray) -> np.ndarray:
    return np.interp(wavelengths, CLEARING, (0, level))


def silicon_curve(limits: Limits, wavelengths: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """`curves` are the starting camera's quantum efficiencies."""
    given = limits.silicon
    if given is None:
        best = curves.max(0)
        return np.minimum(np.maximum.accumulate(best), np.maximum.accumulate(best[::-1])[::-1])
    if not isinstance(given, str):
        return np.interp(wavelengths, *np.transpose(sorted(given)))
    if given == "typical":
        return dyes.silicon(wavelengths)
    stored = read_curves(given)
    if len(stored.values) != 1 or stored.values.max() > 1:
        raise InputError(f"{given}: must hold one curve of quantum efficiency, from 0 to 1; remove the others")
    return stored.at(wavelengths)[0].clip(0)


def catalogue_of(limits: Limits, wavelengths: np.ndarray, own: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each filter or stack of filters that may be chosen, at `wavelengths`. A stack is named like "Cy+Ye".

    `own` has the camera's measured transmissions, which stand in for the built-in dyes of the same names.
    """
    given = limits.catalogue or {}
    if isinstance(given, str):
        curves = read_curves(Path(given))
        if not all(curves.names) or curves.values.max() > 1:
            raise InputError(f"{given}: needs named transmissions from 0 to 1; name its columns")
        single = dict(zip(curves.names, curves.at(wavelengths, outside=None).clip(0), strict=True))
    elif isinstance(given, list):
        for name in set(given) - set(dyes.DYES):
            raise InputError(f"limits.catalogue has {name!r}, which is not built in; {suggest(name, dyes.DYES)}")
        single = {name: own[name] if name in own else dyes.dye(name, wavelengths) for name in given}
    else:
        single = {name: np.array(values, float) for name, values in given.items()}
        if any(len(values) != len(wavelengths) for values in single.values()):
            raise InputError(f"each filter of the catalogue needs {len(wavelengths)} values; correct them")
    options = dict(single)
    # A stack of filters that passes less than this everywhere is as good as black.
    opaque = 0.1
    for names in (names for count in range(2, limits.stack + 1) for names in combinations(single, count)):
        stacked = np.prod([single[name] for name in names], 0)
        if stacked.max() >= opaque and not any(np.allclose(stacked, other) for other in options.values()):
            options["+".join(names)] = stacked
    return options


class Tolerances(nn.Module):
    """The limits on a filter's shape. Calling it moves (..., wavelengths) transmissions within them, and no further.

    Args:
        wavelengths: of a curve's samples, rising; or of a camera's bands, which have no width or slope.
    """

    floor: Tensor
    windows: Tensor | None
    allowance: Tensor | None

    def __init__(self, limits: Limits, wavelengths: np.ndarray) -> None:
        super().__init__()
        self.limits, self.wavelengths = limits, wavelengths
        windows = allowance = None
        if limits.least_width is not None:
            # From each sample to the first that is the least width further on.
            ends = np.searchsorted(wavelengths, wavelengths + limits.least_width - 1e-9)
            places = np.arange(len(wavelengths))
            windows = ((places >= places[:, None]) & (places <= ends[:, None]))[(ends < len(places)) | (places == 0)]
        if limits.greatest_slope is not None:
            allowance = limits.greatest_slope * np.abs(wavelengths - wavelengths[:, None])
        tables = {"floor": leak_curve(limits.nir_leak, wavelengths), "windows": windows, "allowance": allowance}
        for name, values in tables.items():
            self.register_buffer(name, None if values is None else torch.tensor(values.tolist()), persistent=False)

    def forward(self, curves: Tensor) -> Tensor:
        curves = curves.clamp(0, self.limits.peak)
        if self.allowance is not None:  # half from above and half from below, so that the result is not biased
            curves = (self._skirted(curves) - self._skirted(-curves)) / 2
        curves = torch.maximum(curves, self.floor.to(curves.dtype))
        if self.windows is not None:
            # A peak may be twice as high as the lowest value in the best window that holds it.
            lowest = torch.where(self.windows, curves[..., None, :], 1).amin(-1)
            support = torch.where(self.windows, lowest[..., None], 0).amax(-2)
            curves = torch.minimum(curves, torch.maximum(2 * support, self.floor.to(curves.dtype)))
        return curves if self.allowance is None else self._skirted(curves)

    def _skirted(self, curves: Tensor) -> Tensor:
        """The lowest upper envelope of each curve whose slope is within the limit."""
        assert self.allowance is not None
        return (curves[..., None, :] - self.allowance).amax(-1)


def shape_figures(curves: np.ndarray, wavelengths: np.ndarray) -> dict[str, float]:
    """The narrowest peak of any size and the steepest flank of (filters, wavelengths)."""
    fine = np.linspace(wavelengths[0], wavelengths[-1], 2001)
    widths = []
    for curve in (np.interp(fine, wavelengths, values) for values in curves):
        for top in {curve.argmax(), *signal.find_peaks(curve, height=curve.max() / 4)[0]}:
            low = np.flatnonzero(curve < curve[top] / 2 - 1e-6)
            widths.append(fine[low[low > top].min(initial=len(fine) - 1)] - fine[low[low < top].max(initial=0)])
    return {
        "least_width": float(min(widths)),
        "greatest_slope": float(np.abs(np.diff(curves) / np.diff(wavelengths)).max()),
    }
