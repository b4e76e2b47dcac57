"""The tables of the camera file that are in a data sheet's units: `[curves]`, `[sensor]`, `[leak]` and `[light]`."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from camsim.model.values import Amount, Positive, Share, as_array, either
from camsim.text import Table, added

_BIT_DEPTH_ADVICE = "give the converter's largest code as levels.white, such as 1023 for 10 bits"
#: At this share, a pixel keeps no more than each of its four neighbours gets.
MOST_LEAK = 0.8

# What the error message says of each key that has two forms.
_FRONT = 'is "none", "ir-cut", "dual-band", or a transmission from 0 to 1 per wavelength'
_READ_NOISE = "is electrons, zero or more: one number, or a table such as { R = 2.0, G = 1.5 }"
_SHARE = f"is from 0 to {MOST_LEAK}, not a percentage: one number, or [nanometres, share] points that rise"
_ILLUMINANT = 'is a name such as "D65" or "3000K", or [wavelength, power] points by rising wavelength'


def _rising(expected: str) -> AfterValidator:
    """Marks a key that, if it is a list, must hold [wavelength, value] points by rising wavelength."""

    def validated(points: object) -> object:
        if isinstance(points, list) and (
            as_array(points).shape[1:] != (2,) or (np.diff(points, axis=0)[:, 0] <= 0).any()
        ):
            raise ValueError(expected)
        return points

    return AfterValidator(validated)


class CurvesTable(Table):
    unit: Literal["qe"] | None = added(None)
    wavelengths: list[Positive]
    front: Annotated[Literal["none", "ir-cut", "dual-band"] | list[Share], either(_FRONT)] = added("none")
    filters: dict[str, list[float]]

    @model_validator(mode="after")
    def _sampled(self) -> Self:
        listed = [*self.filters.values(), *([] if isinstance(self.front, str) else [self.front])]
        if any(len(curve) != len(self.wavelengths) for curve in listed):
            raise ValueError("each curve needs one value per wavelength")
        if self.unit is None:
            if self.front != "none":
                raise ValueError('front stands before quantum efficiencies; add unit = "qe", or remove it')
            return self
        if len(self.wavelengths) < 3 or (np.diff(self.wavelengths) <= 0).any():
            raise ValueError("wavelengths must rise, and be three or more; sort them with the curves")
        if not 150 <= self.wavelengths[0] < self.wavelengths[-1] <= 15000:
            raise ValueError(f"wavelengths start at {self.wavelengths[0]:g}; give nanometres")
        for name, curve in self.filters.items():
            if not 0 <= min(curve) <= max(curve) <= 1:
                worst = max(curve) if max(curve) > 1 else min(curve)
                raise ValueError(
                    f"filters.{name} reaches {worst:g}; give electrons per photon from 0 to 1, not percent"
                )
        return self


class SensorTable(Table):
    _elsewhere: ClassVar = {
        "bits": _BIT_DEPTH_ADVICE,
        "bit_depth": _BIT_DEPTH_ADVICE,
        "adc_bits": _BIT_DEPTH_ADVICE,
        "f_number": "it goes under [optics]",
        "crosstalk": "give it as share, under [leak]",
        "chief_ray_angle": "it goes under [leak]",
    }
    _units: ClassVar = {"pitch": "micrometres", "full_well": "electrons", "dark_current": "electrons a second"}

    pitch: Annotated[float, Field(ge=0.1, le=1000)] | None = None
    full_well: Annotated[float, Field(ge=1)] | None = None
    read_noise: Annotated[Amount | dict[str, Amount] | None, either(_READ_NOISE)] = None
    dark_current: Amount | None = None
    prnu: Share | None = None
    dsnu: Amount | None = None

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        for key in ("read_noise", "dark_current", "prnu", "dsnu"):
            if getattr(self, key) is not None and self.full_well is None:
                raise ValueError(f"{key} needs the scale of the signal; give full_well too, in electrons")
        return self


def unit_slips(sensor: SensorTable) -> list[str]:
    """Warnings for values that are valid, but look as if they were copied from a data sheet in other units."""
    slips = []
    # No real sensor has a smaller full well, in electrons, or a larger PRNU.
    least_full_well, most_prnu = 100, 0.2
    if sensor.full_well is not None and sensor.full_well < least_full_well:
        slips.append(f"sensor.full_well is {sensor.full_well:g} electrons; if that is thousands, write them out")
    if sensor.prnu is not None and sensor.prnu > most_prnu:
        slips.append(
            f"sensor.prnu is {sensor.prnu:.0%}; if {sensor.prnu:g} was in percent, write {sensor.prnu / 100:g}"
        )
    return slips


_Leaked = Annotated[float, Field(ge=0, le=MOST_LEAK)]
_LeakPoints = Annotated[list[tuple[Annotated[float, Field(ge=150)], _Leaked]], Field(min_length=1)]


class LeakTable(Table):
    share: Annotated[_Leaked | _LeakPoints, either(_SHARE), _rising(_SHARE)] = 0.0
    pitch: Annotated[float, Field(ge=0.1, le=1000)] | None = None
    chief_ray_angle: Annotated[float, Field(ge=0, le=60)] | None = None
    stack_height: Positive | None = None

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if (self.chief_ray_angle is None) != (self.stack_height is None):
            raise ValueError("chief_ray_angle and stack_height act together; give both, in degrees and micrometres")
        return self


class LightTable(Table):
    lux: Positive | None = None
    time: Positive = 0.01
    gain: Annotated[float, Field(ge=1)] = 1.0
    illuminant: Annotated[str | list[list[Amount]], either(_ILLUMINANT), _rising(_ILLUMINANT)] = "D65"
