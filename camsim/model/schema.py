"""The camera file, format 1. docs/camera-file.md explains each key."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, field_validator, model_validator

from camsim.choices import Packing
from camsim.errors import MAX_BANDS, MAX_MARGIN, MAX_OFFSET, MAX_STRIDE, MAX_TILE
from camsim.model.bands import USUAL_WAVELENGTHS, colour_order, named_wavelengths, polariser_response
from camsim.model.dark import DarkImage
from camsim.model.optics_table import OpticsTable
from camsim.model.sheet import CurvesTable, LeakTable, LightTable, SensorTable
from camsim.model.tiles import parse_tile
from camsim.model.values import Matrix, PerBand, Positive, Share, as_array, per_band_lists
from camsim.text import Format, Table, added

Count = Annotated[int, Field(ge=0)]
Margin = Annotated[int, Field(ge=0, le=MAX_MARGIN)]
_Dark = Annotated[DarkImage | None, PlainValidator(DarkImage.given), PlainSerializer(lambda v: v and str(v))]


class CfaTable(Table):
    tile: list[str | list[str]]
    gain: Positive = 1.0
    filters: dict[str, list[float]] = Field(default_factory=dict)
    extinction: Annotated[float, Field(gt=1)] | None = added(None)

    @field_validator("tile", mode="before")
    @classmethod
    def _named(cls, tile: object) -> object:
        return ["".join(row) for row in parse_tile(tile)] if isinstance(tile, str) else tile

    @field_validator("tile")
    @classmethod
    def _rectangular(cls, tile: list[str | list[str]]) -> list[str | list[str]]:
        if len({len(row) for row in tile}) != 1 or not tile[0]:
            raise ValueError('needs rows of one length, such as ["BG", "IR"]')
        if max(len(tile), len(tile[0])) > MAX_TILE:
            raise ValueError(f"is over the limit of {MAX_TILE}x{MAX_TILE}; give one period only")
        return tile


class NoiseTable(Table):
    shot: Share = 0.0
    read: Share = 0.0
    proportional: Share = 0.0
    poisson: bool | None = added(None)
    kurtosis: Annotated[float, Field(ge=0, le=1000)] = added(0.0)
    row: Share = added(0.0)
    column: Share = added(0.0)
    dsnu: Share = added(0.0)
    prnu: Share = added(0.0)
    hot: Share = added(0.0)
    hot_level: Share = added(0.1)
    seed: Annotated[int, Field(ge=0, lt=2**31)] = added(0)
    cut: bool = added(False)


class LevelsTable(Table):
    black: Annotated[int | float, Field(ge=0)] = 0
    white: int | float
    saturation: int | float | dict[str, int | float] | None = None
    knees: list[tuple[Annotated[int, Field(ge=0, le=65535)], int | float]] | None = Field(default=None, min_length=2)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.white <= self.black:
            raise ValueError("white must be above black; give both in the raw file's own units")
        each = self.saturation.values() if isinstance(self.saturation, dict) else [self.saturation]
        if self.saturation is not None and not all(self.black < level <= self.white for level in each):  # type: ignore[operator]
            raise ValueError("saturation must lie between black and white; give it in the same units")
        if self.knees is not None:
            if (np.diff(self.knees, axis=0) <= 0).any():
                raise ValueError("knees must rise in both numbers; give each as [code, linear], the lowest first")
            if not self.knees[-1][1] / 2 < self.white <= self.knees[-1][1] * 1.001 + 1:
                raise ValueError(
                    "with knees, white is linear, at or just under the last knee's second number; correct it"
                )
        return self

    def saturation_of(self, name: str) -> float:
        """The level at which that filter's pixels clip."""
        level = self.saturation.get(name) if isinstance(self.saturation, dict) else self.saturation
        return self.white if level is None else level

    @property
    def top_code(self) -> float:
        """The highest code in the file, which decodes to white."""
        return self.white if self.knees is None else self.knees[-1][0]


class ColorTable(Table):
    white_balance: list[Positive] | None = Field(default=None, min_length=3, max_length=3)
    matrix: Matrix | None = None

    @field_validator("matrix")
    @classmethod
    def _invertible(cls, matrix: Matrix | None) -> Matrix | None:
        if matrix is not None and (as_array(matrix).shape != (3, 3) or np.linalg.matrix_rank(matrix) < 3):
            raise ValueError("must be an invertible 3x3 matrix, from balanced camera RGB to linear sRGB")
        return matrix


class RawLayout(Table):
    """How samples are stored. `size` is the picture's (width, height), without the rows and columns around it."""

    size: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1)]] | None = None
    bits: Annotated[int, Field(ge=8, le=16)] | None = None
    packing: Packing = "none"
    bit_align: Literal["low", "high"] = "low"
    byte_order: Literal["little", "big"] = "little"
    stride: Annotated[int, Field(ge=1, le=MAX_STRIDE)] | None = None
    offset: Annotated[int, Field(ge=0, le=MAX_OFFSET)] = 0
    rows_above: Margin = 0
    rows_below: Margin = 0
    columns_left: Margin = 0
    columns_right: Margin = 0
    frame_stride: Annotated[int, Field(ge=1, le=MAX_OFFSET)] | None = added(None)

    @field_validator("size", mode="before")
    @classmethod
    def _spelled(cls, size: object) -> object:
        if isinstance(size, str):
            parts = size.lower().replace("\N{MULTIPLICATION SIGN}", "x").split("x")
            if len(parts) != 2 or not all(part.strip().isdecimal() for part in parts):
                raise ValueError(f"{size!r} is not WIDTHxHEIGHT, such as 1280x720")
            return tuple(int(part) for part in parts)
        return size


class CorrectionsTable(Table):
    defects: list[tuple[Count, Count]] = Field(default_factory=list)
    shading: Annotated[list[list[list[Positive]]] | None, PerBand()] = None
    dark: _Dark = added(None)


class CameraFile(Table):
    format: Format = 1
    note: str | None = None
    bands: list[Annotated[str, Field(min_length=1)]] = Field(min_length=1, max_length=MAX_BANDS)
    cfa: CfaTable
    optics: OpticsTable = OpticsTable()
    noise: NoiseTable | None = None
    levels: LevelsTable | None = None
    color: ColorTable = ColorTable()
    raw: RawLayout = RawLayout()
    corrections: CorrectionsTable = CorrectionsTable()
    curves: CurvesTable | None = None
    sensor: SensorTable | None = added(None)
    light: LightTable | None = added(None)
    leak: LeakTable | None = added(None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.bands)
        if len({band.upper() for band in self.bands}) != count:
            raise ValueError("bands: a name appears twice; name each band once")
        rows = [(f"cfa.filters.{name}", row) for name, row in self.cfa.filters.items()]
        for key, values in (*rows, *per_band_lists(self, self.model_dump(exclude_none=True, exclude={"curves"}))):
            if len(values) != count:
                raise ValueError(f"{key} has {len(values)} entries; give one for each of the {count} bands")
        if self.corrections.shading is not None and as_array(self.corrections.shading).size == 0:
            raise ValueError("corrections.shading is empty; give a grid of gains for each band")
        used = {site for row in self.sites() for site in row}
        for name in self.cfa.filters:
            if name not in used and name not in self.bands:
                raise ValueError(f"cfa.filters.{name} is not in the tile; spell it as the tile does")
        if self.levels and isinstance(self.levels.saturation, dict) and (odd := set(self.levels.saturation) - used):
            raise ValueError(f"levels.saturation.{min(odd)} is not in the tile; spell it as the tile does")
        if self.cfa.extinction is not None and not set(self._polarisers()) - set(self.cfa.filters):
            raise ValueError("cfa.extinction is for sites named like P45, with the bands S0, S1 and S2; remove it")
        if not self.is_spectral() and not any(any(row) for row in self.responses().values()):
            raise ValueError("cfa.filters are all zero; give at least one filter a response")
        return self

    @model_validator(mode="after")
    def _complete_in_physical_units(self) -> Self:
        sensor, light, names = self.sensor or SensorTable(), self.light or LightTable(), self.filter_names()
        if self.curves is not None and self.is_spectral():
            for name in names:
                if name not in self.curves.filters:
                    raise ValueError(f"curves.filters has no curve for {name}; give one for each filter of the tile")
        if isinstance(sensor.read_noise, dict) and set(sensor.read_noise) != set(names):
            raise ValueError(f"sensor.read_noise must name each filter once; give {', '.join(names)}")
        # The largest f-number per micrometre of scene pixel. At this, IR's first dark ring is about 40 pixels out.
        widest_diffraction = 40
        if self.optics.f_number is not None:
            if sensor.pitch is None:
                raise ValueError("optics.f_number needs the size of a pixel; give sensor.pitch too, in micrometres")
            if self.optics.f_number * self.optics.oversample > widest_diffraction * sensor.pitch:
                raise ValueError("optics.f_number blurs over more pixels than a kernel holds; check sensor.pitch")
        if self.leak is not None and (self.leak.pitch or self.leak.stack_height):
            if sensor.pitch is None:
                raise ValueError("leak.pitch and stack_height need the size of a pixel; give sensor.pitch too")
            if (self.leak.stack_height or 0) * math.sin(math.radians(self.leak.chief_ray_angle or 0)) > sensor.pitch:
                raise ValueError("leak: such rays would miss their pixel; give the angle that the microlenses leave")
        if {"lux", "illuminant"} & light.model_fields_set and not self.is_spectral():
            fix = 'give [curves] with unit = "qe", and no [cfa.filters]'
            if self.curves is not None and self.curves.unit == "qe":
                fix = "to use this file's, remove [cfa.filters] and [color]"
            raise ValueError(f"a light needs curves to act on; {fix}")
        well = {"sensor.full_well": sensor.full_well}
        for_lux = {"sensor.pitch": sensor.pitch, **well, "optics.f_number": self.optics.f_number}
        for key, needed in (("lux", for_lux), ("time", well), ("gain", well)):
            missing = [name for name, value in needed.items() if value is None]
            if missing and key in light.model_fields_set:
                raise ValueError(f"light.{key} needs {' and '.join(missing)}; add them from the data sheet")
        for key, implied in self.sensor_noise().items():
            stated = getattr(self.noise, key, 0)
            if self.noise and key in self.noise.model_fields_set and not math.isclose(stated, implied, rel_tol=0.02):
                raise ValueError(f"noise.{key} is {stated:g}, but [sensor] makes it {implied:.3g}; remove one of them")
        return self

    def is_spectral(self) -> bool:
        """Whether the crosstalk comes from the curves."""
        return self.curves is not None and self.curves.unit == "qe" and not self.cfa.filters

    def states_noise(self) -> bool:
        return self.noise is not None or bool(self.sensor_noise())

    def noise_values(self) -> dict[str, Any]:
        """Every key of `[noise]`. If `[sensor]` sets the noise, `poisson` defaults to true."""
        values = dict(self.noise or NoiseTable()) | self.sensor_noise()
        return values | {"poisson": bool(self.sensor_noise()) if values["poisson"] is None else values["poisson"]}

    def read_noises(self) -> float | list[float] | None:
        """The read noise in electrons: one value, or one for each filter."""
        noise = None if self.sensor is None else self.sensor.read_noise
        return [noise[name] for name in self.filter_names()] if isinstance(noise, dict) else noise

    def sensor_noise(self) -> dict[str, float]:
        """The keys of `[noise]` that follow from `[sensor]`."""
        sensor, light = self.sensor, self.light or LightTable()
        if sensor is None or sensor.full_well is None:
            return {}
        electron, read = light.gain / sensor.full_well, sensor.read_noise
        noise = {"shot": electron}
        if read is not None or sensor.dark_current is not None:
            sites = [read[site] for row in self.sites() for site in row] if isinstance(read, dict) else [read or 0]
            noise["read"] = electron * math.sqrt(np.square(sites).mean() + (sensor.dark_current or 0) * light.time)
        noise |= {} if sensor.dsnu is None else {"dsnu": electron * sensor.dsnu}
        return noise | ({} if sensor.prnu is None else {"prnu": sensor.prnu})

    def sites(self) -> tuple[tuple[str, ...], ...]:
        """The tile, each site spelt as its filter or band is."""
        filters = self.curves.filters if self.curves and self.is_spectral() else self._polarisers() | self.cfa.filters
        names = [*self.bands, *filters]
        spelling = {name.upper(): name for name in names} | {name: name for name in names}
        try:
            return tuple(tuple(spelling.get(s) or spelling[s.upper()] for s in row) for row in self.cfa.tile)
        except KeyError as error:
            table = "curves.filters" if self.is_spectral() else "cfa.filters"
            raise ValueError(
                f"cfa.tile has the site {error}, which is neither a band nor a filter; add it to [{table}]"
            ) from None

    def filter_names(self) -> list[str]:
        """The filters that the tile uses. Those named after bands come first, in band order."""
        used = [site for row in self.sites() for site in row]
        return list(dict.fromkeys(name for name in (*self.bands, *self.cfa.filters, *used) if name in used))

    def responses(self) -> dict[str, list[float]]:
        """Each filter's response to each band, unless the curves give it."""
        own = {name: [float(name.upper() == band.upper()) for band in self.bands] for name in self.filter_names()}
        stated = self._polarisers() | self.cfa.filters
        return {name: stated.get(name, row) for name, row in own.items()}

    def _polarisers(self) -> dict[str, list[float]]:
        """The responses of the sites that are named as polarisers, such as "P45"."""
        sites = dict.fromkeys(site for row in self.cfa.tile for site in row if site[:1] in "Pp")
        found = {site: polariser_response(site, self.bands, self.cfa.extinction) for site in sites}
        return {site: row for site, row in found.items() if row is not None}

    def plain(self) -> dict[str, Any]:
        tables: dict[str, Any] = {"format": self.format} | super().plain()
        if self.corrections.dark is not None:
            tables["corrections"]["dark"] = self.corrections.dark
        return tables

    @classmethod
    def _parsed(cls, path: Path) -> dict[str, Any]:
        """Resolves the dark image's path relative to the camera file's folder."""
        tables = super()._parsed(path)
        if isinstance(table := tables.get("corrections"), dict) and isinstance(table.get("dark"), str):
            table["dark"] = str(path.parent / table["dark"])
        return tables

    def _stored(self, path: Path) -> dict[str, Any]:
        """Writes the dark image beside the camera file."""
        tables = self.plain()
        if self.corrections.dark is not None:
            self.corrections.dark.save(beside := DarkImage.beside(path))
            tables["corrections"]["dark"] = beside.name
        return tables

    def saturations(self) -> dict[str, float]:
        """Where each filter clips, with black at 0 and white at 1, in the order of the filters' sorted names."""
        levels = self.levels or LevelsTable(white=1)
        span = levels.white - levels.black
        return {name: (levels.saturation_of(name) - levels.black) / span for name in sorted(self.filter_names())}


def known_wavelengths(file: CameraFile) -> list[float] | None:
    """`band_wavelengths` if the camera is multispectral and each band's name or curve gives one; otherwise None."""
    curves = {} if file.curves is None else file.curves.filters
    stated = named_wavelengths(file.bands) is not None or all(band in curves for band in file.bands)
    return band_wavelengths(file) if stated and len(file.bands) > 1 and colour_order(file.bands) is None else None


def band_wavelengths(file: CameraFile) -> list[float]:
    """Each band's wavelength in nanometres: from its name, the centre of its filter's curve, or the usual one."""
    if (named := named_wavelengths(file.bands)) is not None:
        return named
    wavelengths = []
    # Where the visible bands end, in nanometres. A colour filter's response beyond it belongs to the IR band.
    visible = 700
    for band in file.bands:
        usual = USUAL_WAVELENGTHS.get(band.upper())
        if file.curves is not None and band in file.curves.filters:
            grid = np.array(file.curves.wavelengths)
            own = True if usual is None else (grid <= visible) == (usual <= visible)
            weights = np.clip(file.curves.filters[band], 0, None) * own * np.gradient(grid)
            usual = float(weights @ grid / weights.sum()) if weights.sum() > 0 else usual
        wavelengths.append(usual or USUAL_WAVELENGTHS["G"])
    return wavelengths
