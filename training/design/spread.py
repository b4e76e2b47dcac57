"""Manufacturing tolerances: how units of a camera differ, and what that does to its figures and its yield."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from scipy import special
from torch import Tensor

from camsim.atomic import atomic
from camsim.errors import InputError
from camsim.host import Progress
from camsim.io.spectra.cubes import Cube
from camsim.model import light as lights
from camsim.model.camera import Camera, camera_tensor
from camsim.model.optics import DiskBlur, KernelBlur
from camsim.model.response import SpectralCrosstalk
from camsim.model.sheet import LightTable
from camsim.rendering.photographs import street_scenes
from camsim.spectral import stored_illuminant
from camsim.text import Table
from camsim.torch_tools import module_list, with_tensors
from solvers.evaluation.bench import Bench, Targets
from solvers.evaluation.protocol import as_spectra, check_physical, finely_sampled, in_light, shoot
from solvers.runtime.restoration import Method, restore
from training.design.scoring import target_figures

# Every draw is cut off at this many standard deviations.
_FURTHEST = 3.0
# The side of the part of each scene that is scored.
_SIDE = 160


class Spread(Table):
    """The standard deviations by which units differ from their design.

    Attributes:
        edges: of where each edge of each dye lies, in nanometres.
        focus: of the sensor's distance from the lens, in micrometres.
        leak: of the leak between pixels, as a share of itself.
        ir_leak: likewise of the infrared that each filter passes.
    """

    edges: Annotated[float, Field(ge=0, le=30)] = 0.0
    focus: Annotated[float, Field(ge=0, le=200)] = 0.0
    leak: Annotated[float, Field(ge=0, le=0.33)] = 0.0
    ir_leak: Annotated[float, Field(ge=0, le=0.33)] = 0.0


def check_spread(spread: Spread, camera: Camera) -> None:
    if not any(value for _, value in spread):
        raise InputError("the spread is all zero; give edges, focus, leak or ir_leak")
    if (spread.edges or spread.ir_leak) and not isinstance(camera.crosstalk, SpectralCrosstalk):
        raise InputError('a spread of edges or ir_leak needs curves; give [curves] with unit = "qe"')
    if spread.focus and camera._file.optics.f_number is None:
        raise InputError("a spread of focus needs the cone of light; give optics.f_number and sensor.pitch")
    if spread.leak and camera.leak is None:
        raise InputError("the camera has no leak between pixels to vary; give it a [leak] table, or ask for ir_leak")


def unit_of(camera: Camera, spread: Spread, rng: np.random.Generator) -> Camera:
    """One unit as it might be made. Gradients reach the camera's own figures."""
    own, tensors = camera_tensor(camera), {}

    def drawn(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape).clip(-_FURTHEST, _FURTHEST)

    focus, leak = drawn(2)
    # Nanometres over which a dye's edges move together, and where its infrared begins.
    together, infrared = 50.0, (700, 780)
    if spread.edges or spread.ir_leak:
        grid = np.array(camera.wavelengths)
        bumps = np.exp(-(((grid - np.arange(grid[0], grid[-1] + together, together)[:, None]) / together) ** 2))
        draws = drawn(len(own), len(bumps) + 1)
        shifts = spread.edges * draws[:, 1:] @ (bumps / np.sqrt(np.square(bumps).sum(0)))
        gains = 1 + spread.ir_leak * draws[:, :1] * np.interp(grid, infrared, (0, 1))
        moves = np.stack([lights.tents(grid, grid - shift) * gain for shift, gain in zip(shifts, gains, strict=True)])
        tensors["curves"] = (own[:, None] @ torch.from_numpy(moves).to(own))[:, 0]
    if camera.leak is not None:
        tensors["share"] = camera.leak.share * (1 + spread.leak * leak)
    unit = with_tensors(camera, tensors)
    if spread.focus:
        file = camera._file
        assert file.sensor is not None and file.sensor.pitch and file.optics.f_number
        _refocus(unit, spread.focus * focus / (2 * file.optics.f_number * file.sensor.pitch))
    return unit


def _refocus(unit: Camera, radius: float) -> None:
    """Add a disk of that signed radius in pixels to this shallow copy's defocus."""
    blurs, step = list(unit.optics.blurs), unit.optics.oversample
    if disks := [blur for blur in blurs if isinstance(blur, DiskBlur)]:
        disk = blurs[blurs.index(disks[0])] = with_tensors(disks[0], {"radius": (disks[0].radius + radius).abs()})
        disk.limit += abs(radius)
    else:  # made from its spectrum, since a disk within one pixel would otherwise change nothing
        axis = np.fft.fftfreq(2 * math.ceil(abs(radius) * step + 3) + 1, 1 / step)
        angle = 2 * np.pi * abs(radius) * np.hypot(axis[:, None], axis) + 1e-9
        taps = np.fft.fftshift(np.fft.ifft2(2 * special.j1(angle) / angle).real)
        blurs.append(KernelBlur(torch.from_numpy(taps)[None].to(camera_tensor(unit))))
    unit.optics.blurs = module_list(blurs)


@dataclass(frozen=True)
class Tolerancing:
    """What `tolerance` found.

    Attributes:
        nominal: the figures of the camera as designed, by the keys of `solvers.compare`.
        units: for "uncalibrated" and for "calibrated", each unit's figures.
        limits: by figure, the least and the most that is allowed.
    """

    nominal: dict[str, float]
    units: dict[str, list[dict[str, float]]]
    limits: dict[str, tuple[float, float]]

    def yields(self) -> dict[str, dict[str, float]]:
        """The share of the units that meets each limit, and "all" of them."""
        shares = {}
        for state, rows in self.units.items():
            met = {key: [low <= row[key] <= high for row in rows] for key, (low, high) in self.limits.items()}
            met["all"] = [all(each[unit] for each in met.values()) for unit in range(len(rows))]
            shares[state] = {key: float(np.mean(each)) for key, each in met.items()}
        return shares

    def save(self, path: str | Path) -> None:
        """Write it as JSON."""
        limits = {key: [end if math.isfinite(end) else None for end in ends] for key, ends in self.limits.items()}
        facts = {"format": 1, "nominal": self.nominal, "limits": limits, "yields": self.yields(), "units": self.units}
        with atomic(path) as temporary:
            temporary.write_text(json.dumps(facts, indent=1) + "\n")


@torch.no_grad()
def tolerance(
    camera: Camera,
    spread: Spread,
    require: Sequence[str] = (),
    *,
    light: Mapping[str, Any] | None = None,
    method: Method = "direct",
    units: int = 50,
    scenes: Sequence[Tensor | Cube] = (),
    seed: int = 0,
    progress: Progress | None = None,
) -> Tolerancing:
    """Measure units of a camera in a data sheet's units, as `solvers.compare` would.

    An uncalibrated unit is restored with the design's camera file and colour matrix, and a calibrated one with its
    own. All units get the same noise, so the spread of a figure comes only from the tolerances.

    Args:
        require: limits, such as "delta_e < 3" or "psnr > 30".
        light: the arguments of `Camera.under`; 1000 lux by default.
        scenes: as for `solvers.compare`.
    """
    check_physical(camera)
    stated = LightTable.check({"lux": 1000} | dict(light or {}), "the light").plain()
    if isinstance(stated.get("illuminant"), str):
        stated["illuminant"] = stored_illuminant(stated["illuminant"])
    # Poisson draws change wholly with the slightest change of light. Gaussian ones stay the same for all units.
    nominal = in_light(finely_sampled(camera).replace(corrections=None, noise={"poisson": False}), stated)
    check_spread(spread, nominal)
    if units < 2:
        raise InputError(f"{units} units have no spread; ask for more")
    spectra = [as_spectra(scene, nominal, _SIDE, place) for place, scene in enumerate(scenes or street_scenes(2))]
    targets = Targets(nominal)

    def measured(unit: Camera, assumed: Camera) -> dict[str, float]:
        generator = torch.Generator().manual_seed(seed)
        bench = Bench(unit, targets, lambda raw: restore(raw, assumed, method), generator, assumed)
        return {"psnr": shoot(bench, spectra, None)[0].psnr(bench.colour)} | target_figures(bench)

    figures = measured(nominal, nominal)
    result = Tolerancing(figures, {"uncalibrated": [], "calibrated": []}, _limits(require, list(figures)))
    for index in range(units):
        unit = unit_of(nominal, spread, np.random.default_rng([seed, index]))
        result.units["uncalibrated"].append(measured(unit, nominal))
        result.units["calibrated"].append(measured(unit, unit))
        if progress:
            progress(index + 1, units)
    return result


def _limits(require: Sequence[str], figures: list[str]) -> dict[str, tuple[float, float]]:
    limits: dict[str, tuple[float, float]] = {}
    for text in require:
        if not (found := re.fullmatch(r"\s*(\w+)\s*([<>])=?\s*(-?(?:\d+\.?\d*|\.\d+))\s*(%?)\s*", text)):
            raise InputError(f"{text!r} is not a limit; write it as 'delta_e<3' or 'psnr>30'")
        if found[1] not in figures:
            raise InputError(f"{found[1]!r} is not one of this camera's figures; use {', '.join(figures)}")
        if found[4] and found[1] != "ir_leak":
            raise InputError(f"{text!r}: {found[1]} is not a share; drop the %")
        (low, high), value = limits.get(found[1], (-math.inf, math.inf)), float(found[3]) / (100 if found[4] else 1)
        limits[found[1]] = (low, min(high, value)) if found[2] == "<" else (max(low, value), high)
    return limits
