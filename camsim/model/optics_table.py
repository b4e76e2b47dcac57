"""The `[optics]` table of the camera file. Each key that gives a blur says here how that is built and saved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from camsim.errors import MAX_KERNEL
from camsim.model.optics import (
    MOST_LATERAL,
    SEIDEL,
    Blur,
    DiffractionBlur,
    DiskBlur,
    GaussianBlur,
    KernelBlur,
    LateralColour,
    LensBlur,
    largest_shift,
)
from camsim.model.per_band import PerBand
from camsim.model.values import Amount, Matrix, Positive, Share, as_array, current
from camsim.model.wavelengths import band_wavelengths
from camsim.text import Table, added

if TYPE_CHECKING:
    from camsim.model.pixels import Sensor
    from camsim.model.schema import CameraFile


@dataclass(frozen=True)
class BlurKey:
    """A key of `[optics]` that gives a blur.

    Attributes:
        kind: the blur's class.
        arguments: the class's, from the file and its sensor.
        value: the key's, from the blur as it is now and the value that was written.
    """

    kind: type[Blur]
    arguments: Callable[[Any, Any], tuple[Any, ...]]
    value: Callable[[Any, Any], Any]


def _lens_arguments(file: "CameraFile", sensor: "Sensor | None") -> tuple[Any, ...]:
    lens = file.optics.lens
    assert lens is not None
    return lens.defocus, [getattr(lens, name) for name in SEIDEL]


def _lens_value(blur: LensBlur, written: dict[str, Any]) -> dict[str, Any]:
    terms = current(blur.seidel, [written.get(name, 0.0) for name in SEIDEL])
    return dict(zip(SEIDEL, terms, strict=True)) | {"defocus": current(blur.defocus, written["defocus"])}


def _taps_value(blur: KernelBlur, written: list) -> list:
    return current(blur.taps, written)


class LensTable(Table):
    defocus: Annotated[list[float], PerBand()]
    spherical: float = 0.0
    coma: float = 0.0
    astigmatism: float = 0.0
    curvature: float = 0.0
    distortion: float = 0.0


class LateralTable(Table):
    shift: Annotated[Matrix, PerBand()]
    centre: tuple[Share, Share] = (0.5, 0.5)

    @field_validator("shift")
    @classmethod
    def _slight(cls, shift: Matrix) -> Matrix:
        if as_array(shift).size == 0 or largest_shift(shift) > MOST_LATERAL:
            raise ValueError(f"give each band's shift in the corners, at most {MOST_LATERAL} pixels: [[1], [0], [-1]]")
        return shift


class OpticsTable(Table):
    """Blurs are applied in the order of their keys."""

    defocus: Annotated[
        list[Amount] | None,
        PerBand(),
        BlurKey(
            DiskBlur,
            lambda file, _: (file.optics.defocus, file.optics.max_defocus),
            lambda blur, written: current(blur.radius.clamp(0, blur.limit), written),
        ),
    ] = None
    max_defocus: Positive | None = None
    gaussian: Annotated[
        list[Amount] | None,
        PerBand(),
        BlurKey(
            GaussianBlur,
            lambda file, _: (file.optics.gaussian,),
            lambda blur, written: current(blur.sigma.clamp(0, blur.limit), written),
        ),
    ] = None
    kernels: Annotated[
        list[Matrix] | None, PerBand(), BlurKey(KernelBlur, lambda file, _: (file.optics.kernels,), _taps_value)
    ] = None
    kernel_grid: Annotated[
        list[list[list[Matrix]]] | None,
        PerBand(depth=2),
        BlurKey(KernelBlur, lambda file, _: (file.optics.kernel_grid,), _taps_value),
    ] = None
    lens: Annotated[LensTable | None, BlurKey(LensBlur, _lens_arguments, _lens_value)] = None
    oversample: Annotated[int, Field(ge=1, le=8)] = 1
    antialias: Annotated[float, Field(ge=0, le=4)] = 0.0
    distance: Positive | None = added(None)
    defocus_rate: float | None = added(None)
    f_number: Annotated[
        Annotated[float, Field(ge=0.5, le=256)] | None,
        BlurKey(
            DiffractionBlur,
            lambda file, sensor: (sensor.f_number, sensor.pitch, band_wavelengths(file)),
            lambda blur, written: current(blur.f_number.clamp_min(0.5), written),
        ),
    ] = added(None)
    lateral: Annotated[
        LateralTable | None,
        BlurKey(
            LateralColour,
            lambda file, _: (file.optics.lateral.shift, file.optics.lateral.centre),
            lambda blur, written: written | {"shift": current(blur.shift, written["shift"])},
        ),
    ] = added(None)

    @field_validator("kernels", "kernel_grid")
    @classmethod
    def _odd(cls, kernels: Any) -> Any:
        if kernels is not None:
            taps = as_array(kernels)
            if taps.ndim < 3 or any(n % 2 == 0 or n > MAX_KERNEL for n in taps.shape[-2:]):
                raise ValueError(f"kernels need odd sides of at most {MAX_KERNEL}; pad or crop them")
            if (taps.sum((-2, -1)) <= 0).any():
                raise ValueError("a kernel's taps must have a positive sum")
        return kernels

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.defocus_rate is not None and self.defocus is None and self.lens is None:
            raise ValueError("defocus_rate changes defocus or lens.defocus; give one of them")
        if self.distance is not None and self.defocus_rate is None:
            raise ValueError("distance alone says nothing of other distances; give defocus_rate too")
        widest = max(self.defocus or [0])
        if self.max_defocus is not None and widest > self.max_defocus:
            raise ValueError(f"defocus {widest} is over max_defocus; raise max_defocus")
        reach = max(widest, self.max_defocus or 0, 4 * max(self.gaussian or [0]), self.lens_reach())
        if 2 * reach * self.oversample + 7 > MAX_KERNEL:
            raise ValueError(f"the blur needs a kernel over {MAX_KERNEL} wide; give radii in pixels")
        return self

    def lens_reach(self) -> float:
        """How far, in sensor pixels, a ray can land from its ideal place."""
        if (lens := self.lens) is None:
            return 0.0
        terms = (lens.spherical, lens.coma, lens.astigmatism, lens.curvature, lens.distortion)
        return max(map(abs, lens.defocus), default=0) + sum(map(abs, terms))


BLUR_KEYS = {
    name: key for name, field in OpticsTable.model_fields.items() for key in field.metadata if isinstance(key, BlurKey)
}


def blurs_of(file: "CameraFile", sensor: "Sensor | None") -> list[Blur]:
    return [key.kind(*key.arguments(file, sensor)) for name, key in BLUR_KEYS.items() if _has(file.optics, name)]


def sorted_blurs(blurs: Sequence[Blur], optics: OpticsTable) -> tuple[dict[str, Blur | None], list[Blur]]:
    """The blur of each key that the file has, or None if it was taken out; and those that a user added."""
    own: dict[str, Blur | None] = {}
    added = list(blurs)
    for name, key in BLUR_KEYS.items():
        if _has(optics, name):
            own[name] = next((blur for blur in added if type(blur) is key.kind), None)
            added = [blur for blur in added if blur is not own[name]]
    return own, added


def _has(optics: OpticsTable, key: str) -> bool:
    return getattr(optics, key) is not None
