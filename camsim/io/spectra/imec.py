"""The calibration files that imec's snapshot mosaic sensors ship with."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from camsim.errors import InputError
from camsim.io.spectra.curve_tables import Traced
from camsim.model.bands import wavelength_names
from camsim.model.tiles import Tile


@dataclass(frozen=True)
class FilterArea:
    """Where a sensor has its filters.

    Attributes:
        tile: the curves' names, from the area's top-left pixel.
        corner: its first column and row on the sensor.
        size: its width and height.
    """

    tile: Tile
    corner: tuple[int, int]
    size: tuple[int, int]


def read_imec(path: Path) -> tuple[Traced, FilterArea]:
    """Each site's curve behind the camera's band-pass filter, named by the wavelength of its main peak."""
    root = ElementTree.parse(path).getroot()

    def number(tag: str, within: ElementTree.Element = root) -> float:
        if (text := within.findtext(f".//{tag}")) is None:
            raise InputError(f"{path}: has no <{tag}>; pass imec's sensor calibration, or export its curves as a CSV")
        return float(text)

    def values(element: ElementTree.Element | None) -> np.ndarray:
        text = "" if element is None else element.findtext("data") or ""
        return np.array(text.replace(",", " ").split(), float)

    columns, rows = int(number("pattern_width")), int(number("pattern_height"))
    if (number("filter_width"), number("filter_height")) != (1, 1):
        raise InputError(f"{path}: its filters cover several pixels, so it is not a mosaic; pass a snapshot sensor's")
    grid = np.linspace(
        number("measurement_range_start_nm"), number("measurement_range_end_nm"), int(number("nr_measurements"))
    )
    passed = np.ones_like(grid)
    for front in root.iterfind(".//rejection_filter"):
        curve = values(front.find("filter_response"))
        if not len(curve):
            raise InputError(f"{path}: its <rejection_filter> has no response; copy the file again")
        span = np.linspace(number("wavelength_start_nm", front), number("wavelength_end_nm", front), len(curve))
        passed *= np.interp(grid, span, curve / (100 if curve.max() > 2 else 1))
    bands = {int(band.get("pattern_position_index", -1)): band for band in root.iterfind(".//bands/band")}
    curves = [
        values(bands[site].find("response_composition")) if site in bands else grid[:0]
        for site in range(rows * columns)
    ]
    if any(len(curve) != len(grid) or bands[site].find(".//peak") is None for site, curve in enumerate(curves)):
        raise InputError(f"{path}: lacks the curve or the peak of some of its {rows * columns} sites; copy it again")
    peaks = (max(bands[site].iterfind(".//peak"), key=lambda peak: number("QE", peak)) for site in range(len(curves)))
    names = wavelength_names([number("wavelength_nm", peak) for peak in peaks])
    left, top, width, height = (
        int(number(f"filter_area/{tag}")) for tag in ("offset_x", "offset_y", "width", "height")
    )
    tile = tuple(tuple(names[row * columns : (row + 1) * columns]) for row in range(rows))
    traced = [(name, grid, curve * passed) for name, curve in zip(names, curves, strict=True)]
    return traced, FilterArea(tile, (left, top), (width, height))
