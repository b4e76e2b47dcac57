"""Crosstalk from spectral response curves (Tang et al. 2015, Eqs. 11-12)."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from camsim import spectral
from camsim.errors import InputError
from camsim.imaging.color import SRGB_TO_XYZ
from camsim.io.spectra.curve_tables import AMPERES_A_WATT
from camsim.io.spectra.curves import Curves
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera
from camsim.rendering.figures import BAND_COLOURS, literal, panels
from training.calibration.common import conditioning_note, rounded, with_matrix
from training.calibration.multispectral import calibrate_multispectral
from training.result import Result

#: The range in which each band may respond, in nanometres, as in Tang et al.
SUPPORTS = {"R": (550.0, 800.0), "G": (400.0, 650.0), "B": (0.0, 600.0), "I": (800.0, 1000.0)}
# The range in which only that band should respond. These resolve the ambiguity that overlapping supports leave.
_CORES = {"R": (620, 680), "G": (520, 570), "B": (0, 470), "I": (830, 1e5)}
# A photon's energy in electronvolts, times its wavelength in nanometres.
_PHOTON_VOLTS = 1239.84
_PER_WATT = "the curves were taken as response per watt; if they are quantum efficiency, pass --unit qe"
_WORDS = {"red": "R", "green": "G", "gr": "G", "gb": "G", "blue": "B", "ir": "I", "nir": "I", "infrared": "I", "n": "I"}
_WORDS |= {"white": "W", "clear": "W", "c": "W", "mono": "W", "y": "W"} | {letter.lower(): letter for letter in "RGBIW"}


def calibrate_curves(
    curves: Curves,
    camera: Camera,
    illuminant: str = "D65",
    filter: str = "none",
    supports: Mapping[str, tuple[float, float]] | None = None,
    *,
    unit: str = "watt",
) -> Result:
    """Split the filters' curves into narrow bands, and give the camera the crosstalk between them.

    Each band is the mixture of curves that responds least outside its support. That fixes it only up to
    scale, so bands are scaled to be equal under `illuminant`, with white just filling the sensor.

    Args:
        curves: one per filter, matched by name; unnamed curves are taken in the order of the filters.
        camera: with the bands R, G, B and perhaps I. Any other gets a band for each curve, named by its peak.
        illuminant: see `camsim.spectral.illuminant`.
        filter: in front of the sensor; see `camsim.spectral.optical_filter`.
        supports: ranges that replace those of `SUPPORTS`.
        unit: "watt" for response per watt, or "qe" for electrons per photon, as data sheets plot. A watt of IR
            holds more photons than a watt of green, so the two give different crosstalk.
    """
    if unit not in ("watt", "qe"):
        raise InputError(f"{unit}: no such unit; use watt or qe")
    curves, unit_notes = _as_efficiencies(curves) if unit == "qe" else (curves, [_PER_WATT])
    order, grid = camera.band_order(), curves.wavelengths
    if order is None and len(camera.bands) > 1 and stokes_bands(camera.bands) is None:
        if supports:
            raise InputError("supports are for the bands R, G, B and I; drop them for a multispectral camera")
        light = spectral.illuminant(illuminant, grid) * (grid if unit == "qe" else 1)
        result = calibrate_multispectral(curves, camera, spectral.optical_filter(filter, grid), light)
        return replace(result, notes=[*unit_notes, *result.notes])
    if order is None or len(camera.filters) < len(order):
        raise InputError("curves give the crosstalk among the bands R, G, B and I; use a camera with a filter for each")
    names = "RGBI"[: len(order)]
    if set(supports or ()) - set(names):
        raise InputError(f"supports are for the bands {', '.join(names)}; correct their names")
    if len(order) == 4 and grid[-1] < 850:
        raise InputError(
            f"the curves stop at {grid[-1]:g} nm, short of the IR; trace them to 1000 nm, or use `calibrate pair`"
        )
    bare, notes = _match(curves, camera)
    front = spectral.optical_filter(filter, grid)
    responses = bare * front
    stored: dict[str, Any] = {"wavelengths": grid.tolist()}
    if filter == "none" and camera.file.curves is not None and camera.file.curves.front != "none":
        notes.append("the camera's filter in front was left out; pass --filter if these curves do not include it")
    if unit == "qe":
        if bare.max() > 1:
            raise InputError(f"the curves reach {bare.max():.3g}, but a QE is at most 1; check them, or the unit")
        stored |= {"unit": "qe", "filters": dict(zip(camera.filters, rounded(bare.clip(0)), strict=True))}
        # The filter is stored apart, so that it stays in front when a design changes the dyes behind it.
        stored["front"] = filter if filter in ("none", "ir-cut", "dual-band") else rounded(front.clip(0, 1))
        responses = responses * grid / grid.mean()
    else:
        stored["filters"] = dict(zip(camera.filters, rounded(responses), strict=True))
    notes += unit_notes
    widths, ranges = np.gradient(grid), SUPPORTS | dict(supports or {})
    # Curves that run on past 1000 nm are still IR there.
    ranges["I"] = ranges["I"] if "I" in (supports or ()) else (ranges["I"][0], max(grid[-1], 1000))
    inside = np.stack([(grid >= ranges[name][0]) & (grid <= ranges[name][1]) for name in names])
    cores = np.stack([(grid >= _CORES[name][0]) & (grid <= _CORES[name][1]) for name in names])
    # Each band starts from the filter of the same name, or else the one with the largest share of response in its core.
    core_share = (responses * widths) @ cores.T / (np.abs(responses) @ widths + 1e-30)[:, None]
    main_filters = [
        camera.filters.index(camera.bands[b]) if camera.bands[b] in camera.filters else int(core_share[:, n].argmax())
        for n, b in enumerate(order)
    ]
    main = responses[main_filters] * np.sqrt(widths)
    if np.linalg.cond(main) > 1e6:
        raise InputError(
            "the curves are not independent, so no bands can be told apart; check their columns and the filter"
        )
    rows = []
    for n, name in enumerate(names):
        # A weakly constrained direction can make a band mostly negative. If so, retry with a higher threshold.
        for least in (1e-3, 0.05, 0.3, 2):
            row, unique = _separate(main, n, ~inside[n], np.delete(cores, n, 0).sum(0) > 0, least)
            if (row @ main).sum() > 0.5 * np.abs(row @ main).sum():
                break
        rows.append(row)
        if not unique:
            notes.append(f"band {name} could be defined in several ways, as is usual; the narrowest was taken")
    bands = np.array(rows) @ responses[main_filters]
    light = spectral.illuminant(illuminant, grid) * widths
    white = bands @ light
    if (white <= 1e-4 * np.abs(white).max()).any():
        raise InputError(
            f"band {names[white.argmin()]} gets no light from {illuminant} through this filter; choose another"
        )
    bands /= white[:, None]
    ordered = np.linalg.lstsq((bands * np.sqrt(widths)).T, (responses * np.sqrt(widths)).T, rcond=None)[0].T
    matrix = np.empty_like(ordered)
    matrix[:, order] = ordered / ordered.sum(1).max()
    to_srgb = np.linalg.solve(SRGB_TO_XYZ, spectral.chart_matrix(bands[:3], grid, light))
    color = {"white_balance": [1.0] * 3, "matrix": rounded(to_srgb / to_srgb.sum(1, keepdims=True))}
    # Replace everything in one call: a camera whose crosstalk came from its old curves is invalid without them.
    fitted = with_matrix(camera, rounded(matrix, 8), color=color, curves={"unit": None, "front": None} | stored)

    stray = (np.abs(bands) * widths * ~inside).sum(1) / (np.abs(bands) * widths).sum(1)
    scores = {
        f: dict(zip(camera.bands, map(float, row), strict=True)) for f, row in zip(camera.filters, matrix, strict=True)
    }
    scores["share outside its support"] = {camera.bands[b]: float(stray[n]) for n, b in enumerate(order)}
    notes.append("the table gives each filter's response to each band, and the share of each band outside its range")
    notes.append(conditioning_note(matrix))
    figure, axes = panels(1, 2, (5.5, 3.6))
    meaning = "quantum efficiency" if unit == "qe" else "response per watt"
    for plot, title, scale, labels, values in (
        (axes[0, 0], "the filters' curves, as read", meaning, camera.filters, bare),
        (axes[0, 1], "the bands that restoration returns", "share of the peak", names, bands / bands.max(1)[:, None]),
    ):
        for label, curve in zip(labels, values, strict=True):
            plot.plot(grid, curve, color=BAND_COLOURS.get(label), label=literal(label))
        plot.set(title=title, xlabel="nm", ylabel=scale)
    if filter != "none":
        axes[0, 0].plot(grid, front * bare.max(), ":", color="0.5", label="filter in front, scaled")
    for plot in axes[0]:
        plot.legend()
    return Result(fitted, scores, figure, notes)


def _as_efficiencies(curves: Curves) -> tuple[Curves, list[str]]:
    """The curves as quantum efficiency, converted if their names state amperes per watt; and notes for the user."""
    stated = [AMPERES_A_WATT.search(name) for name in curves.names]
    if any(stated):
        per_watt = _PHOTON_VOLTS / curves.wavelengths
        factors = [per_watt / (1000 if unit[1] else 1) if unit else np.ones_like(per_watt) for unit in stated]
        return replace(curves, values=curves.values * factors), ["amperes a watt were converted to quantum efficiency"]
    fix = "so electrons and SNR will be off; scale them to the true peak QE"
    if any(re.search(r"relative|\brel\b|normali[sz]ed|a\. ?u\.", name, re.IGNORECASE) for name in curves.names):
        return curves, [f"the curves are only relative, {fix}"]
    if 0.99 <= curves.values.max() <= 1:
        return curves, [f"the curves peak at 100%, and look relative, {fix}"]
    return curves, []


def _separate(
    curves: np.ndarray, band: int, outside: np.ndarray, elsewhere: np.ndarray, least: float
) -> tuple[np.ndarray, bool]:
    """The mixture of curves that responds least `outside` the band's support (Eq. 11), and whether it is unique.

    Along directions with at most `least` of their energy outside the support, which Eq. 11 barely constrains, the
    response `elsewhere` is minimised instead.
    """
    own, others = curves[band], np.delete(curves, band, 0)
    # Directions are measured by the share of their energy that lies outside the support.
    whiten = np.linalg.inv(np.linalg.cholesky(others @ others.T))
    shares, eigenvectors = np.linalg.eigh((whiten @ others)[:, outside] @ (whiten @ others)[:, outside].T)
    directions, constrained = eigenvectors.T @ whiten, shares > least
    basis, amounts = directions @ others, np.zeros(len(others))
    for _ in range(20):
        for chosen, where in ((constrained, outside), (~constrained, elsewhere)):
            rest = own + amounts[~chosen] @ basis[~chosen]
            amounts[chosen] = -np.linalg.lstsq(basis[chosen][:, where].T, rest[where], rcond=1e-6)[0]
    return np.insert(amounts @ directions, band, 1), bool(constrained.all())


def _role(name: str) -> str | None:
    """The filter that a curve's name stands for. Data sheets write "R+IR" for a red filter, which passes IR too."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    roles = [_WORDS[word] for word in re.findall(r"[a-z]+", re.sub(r"infra\W*red", "ir", spaced)) if word in _WORDS]
    colours = [role for role in roles if role in "RGB" or (role == "W" and "+" in name)]
    return next(iter(colours), "I" if "I" in roles else next(iter(roles), None))


def _match(curves: Curves, camera: Camera) -> tuple[np.ndarray, list[str]]:
    if not any(curves.names) and len(curves.names) == len(camera.filters):
        return curves.values, [f"the curves have no names, so they were taken as {', '.join(camera.filters)}"]
    rows = []
    for name in camera.filters:
        found = [i for i, n in enumerate(curves.names) if n.lower() == name.lower()]
        found = found or [i for i, n in enumerate(curves.names) if _role(n) is not None and _role(n) == _role(name)]
        if not found or (len(found) > 1 and _role(name) != "G"):
            raise InputError(f"the filter {name} needs one curve among {list(curves.names)[:8]}; name a column {name}")
        rows.append(curves.values[found].mean(0))
    return np.stack(rows), []
