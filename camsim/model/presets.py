"""Built-in cameras, as the contents of their camera files."""

import re
from typing import Any

import numpy as np

from camsim.model.bands import SONY_TILE, behind_colours
from camsim.model.dyes import dye, silicon
from camsim.model.tiles import VENDOR_TILES, parse_tile

_ILLUSTRATIVE = "The crosstalk is only illustrative: calibrate it for your sensor and light."
_RGBIR = {
    "R": [0.52, 0.05, 0.02, 0.37],
    "G": [0.06, 0.52, 0.06, 0.35],
    "B": [0.02, 0.09, 0.47, 0.35],
    "I": [0.02, 0.02, 0.02, 0.38],
}
_CLEAR = [1 / 3] * 3


def _camera(bands: str, tile: str, note: str, filters: Any = None, **tables: Any) -> dict[str, Any]:
    cfa = {"tile": ["".join(row) for row in parse_tile(tile)]} | ({"filters": filters} if filters else {})
    return {"format": 1, "note": note, "bands": list(bands), "cfa": cfa, **tables}


def _rgbir(tile: str, note: str, **tables: Any) -> dict[str, Any]:
    return _camera("RGBI", tile, f"{note} {_ILLUSTRATIVE}", _RGBIR, **tables)


def _sensor(tile: str, size: str | None = None, black: int | None = None) -> dict[str, Any]:
    tables: dict[str, Any] = {"raw": {"size": size, "bits": 10}} if size else {}
    if black is not None:
        tables["levels"] = {"black": black, "white": 1023}
    return _rgbir(tile, "The sensor's usual phase; flips and crops move it.", **tables)


def _sheet(bands: str, tile: str, what: str) -> dict[str, Any]:
    """A camera in a data sheet's units. All share one pixel and lens, so that they differ in their filters alone."""
    camera = _camera(bands, tile, f"{what} The figures are typical, not a real part's: put in your data sheet's.")
    grid, sites = np.arange(400.0, 1001, 10), "".join(camera["cfa"]["tile"])
    shapes = {name: dye("W" if name == "C" else name, grid) * silicon(grid) for name in "RGBIWC" if name in sites}
    return camera | {
        "optics": {"f_number": 2.0},
        "sensor": {"pitch": 3.0, "full_well": 10000, "read_noise": 2.0, "dark_current": 10.0, "prnu": 0.005},
        "curves": {
            "unit": "qe",
            "wavelengths": grid.tolist(),
            "front": "dual-band" if "I" in bands else "ir-cut",
            "filters": {name: curve.round(3).tolist() for name, curve in shapes.items()},
        },
    }


def _multispectral(side: int, first: int, step: int) -> dict[str, Any]:
    bands = [str(first + step * band) for band in range(side**2)]
    note = f"For simulation: {side**2} pure bands. For a real sensor, see `camsim calibrate curves`."
    # Steps of 7 keep neighbouring wavelengths apart, and visit every band of 16 or 25.
    tile = [[bands[7 * (side * y + x) % side**2] for x in range(side)] for y in range(side)]
    return {"format": 1, "note": note, "bands": bands, "cfa": {"tile": tile}, "noise": _SIMULATED["noise"]}


def _polarised(colours: str, tile: Any, what: str) -> dict[str, Any]:
    bands = [f"S{part}_{colour}".rstrip("_") for part in range(3) for colour in colours or [""]]
    note = f"{what} The extinction ratio is a typical one: it changes with wavelength and f-number."
    cfa = {"tile": [list(row) for row in tile], "extinction": 300.0}
    return {"format": 1, "note": note, "bands": bands, "cfa": cfa}


def _two_gains(bands: str, tile: str, ratio: int, what: str) -> dict[str, Any]:
    """Lower-case sites are the less sensitive ones."""
    weak = {band.lower(): [(band == other) / ratio for other in bands] for band in bands}
    note = f"{what} Lower-case sites get 1/{ratio} of the light. That is illustrative: put in your ratio."
    return _camera(bands, tile, note, weak)


_SIMULATED = {"optics": {"defocus": [0.7, 0.6, 0.7, 2.0]}, "noise": {"shot": 1e-4, "read": 1e-3}}

PRESETS: dict[str, dict[str, Any]] = {
    "rgbir-2x2": _rgbir("BG/IR", "For simulation: defocused IR and daylight noise.", **_SIMULATED),
    "rgbir-4x4": _rgbir("BGGI", "For simulation: defocused IR and daylight noise.", **_SIMULATED),
    **{name.lower(): _rgbir(name, "4x4 RGB-IR, named by its top-left 2x2.") for name in sorted(VENDOR_TILES)},
    "ov4682": _sensor("BG/IR"),
    "ov2312": _sensor("BGGI", "1600x1300"),
    "ox05b1s": _sensor("BGGI", "2592x1944"),
    "ov2744": _sensor("BGGI"),
    "ov01a1s": _sensor("GRIG"),
    "ov5678": _sensor("GIRG"),
    "hm11b1": _sensor("GIRG"),
    "vd16gz": _sensor("GIBG", "1124x1364", black=64),
    **{name.lower(): _camera("RGB", name, "Bayer.") for name in ("RGGB", "GRBG", "GBRG", "BGGR")},
    "quad-bayer": _camera("RGB", "GGRR/GGRR/BBGG/BBGG", "Quad Bayer."),
    "x-trans": _camera("RGB", "RBGBRG/GGRGGB/GGBGGR/BRGRBG/GGBGGR/GGRGGB", "X-Trans."),
    "rgbw": _camera("RGB", "WBWG/BWGW/WGWR/GWRW", f"Kodak RGBW. {_ILLUSTRATIVE}", {"W": _CLEAR}),
    "rccb": _camera("RGB", "RC/CB", f"Red, clear, blue. {_ILLUSTRATIVE}", {"C": _CLEAR}),
    "mono": _camera("Y", "Y", "No filter array."),
    "multispectral-4x4": _multispectral(4, 400, 20),
    "multispectral-5x5": _multispectral(5, 430, 10),
    "imx250mzr": _polarised("", SONY_TILE, "Sony's mono polarisation sensors."),
    "imx250myr": _polarised("RGB", behind_colours(["RG", "GB"]), "Sony's colour polarisation sensors."),
    "quad-hdr": _two_gains("RGB", "RrGg/rRgG/GgBb/gGbB", 8, "Quad Bayer with two exposures."),
    "split-pixel": _two_gains("RGB", "RG/rg/GB/gb", 16, "A large and a small photodiode, read on alternate rows."),
    "sheet-bayer": _sheet("RGB", "RGGB", "Bayer behind an IR-cut filter."),
    "sheet-rgbw": _sheet("RGB", "WBWG/BWGW/WGWR/GWRW", "Kodak RGBW behind an IR-cut filter."),
    "sheet-rccb": _sheet("RGB", "RC/CB", "Red, clear, blue behind an IR-cut filter."),
    "sheet-rgbir-2x2": _sheet("RGBI", "BG/IR", "2x2 RGB-IR behind a dual band-pass filter."),
    "sheet-rgbir-4x4": _sheet("RGBI", "BGGI", "4x4 RGB-IR behind a dual band-pass filter."),
}


def find_preset(name: str) -> dict[str, Any] | None:
    """The preset with that name, or with the tile that a driver's name such as "SRGGB10P" describes."""
    if name.lower() in PRESETS:
        return PRESETS[name.lower()]
    if not re.fullmatch(r"[A-Za-z_/]+(\d\d?[pP]?)?", name):
        return None
    rows = ["".join(row) for row in parse_tile(name.upper())]
    return next((p for p in PRESETS.values() if p["cfa"]["tile"] == rows and "optics" not in p), None)
