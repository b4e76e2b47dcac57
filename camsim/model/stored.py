"""Between a camera's modules and the tables of its file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from camsim.model.bands import USUAL_WAVELENGTHS, colour_order, named_wavelengths
from camsim.model.optics import SEIDEL, Blur, DiffractionBlur, DiskBlur, GaussianBlur, KernelBlur, LensBlur
from camsim.model.pixels import Sensor
from camsim.model.schema import CameraFile, OpticsTable

# Where the visible bands end, in nanometres. A colour filter's response beyond it belongs to the IR band.
_VISIBLE = 700


def current(values: Tensor, written: Any) -> Any:
    """A parameter's values. Those that have not moved keep the digits they were written with."""
    now, before = values.detach().cpu().numpy(), np.array(written, float)
    return np.where(now == before.astype(np.float32), before, now.astype(str).astype(float)).tolist()


@dataclass(frozen=True)
class BlurKey:
    """A key of `[optics]` that gives a blur.

    Attributes:
        kind: the blur's class.
        arguments: the class's, from the file and its sensor.
        value: the key's, from the blur as it is now and the value that was written.
    """

    kind: type[Blur]
    arguments: Callable[[CameraFile, Any], tuple[Any, ...]]
    value: Callable[[Any, Any], Any]


def _lens_arguments(file: CameraFile, sensor: Sensor | None) -> tuple[Any, ...]:
    lens = file.optics.lens
    assert lens is not None
    return lens.defocus, [getattr(lens, name) for name in SEIDEL]


def _lens_value(blur: LensBlur, written: dict[str, Any]) -> dict[str, Any]:
    terms = current(blur.seidel, [written.get(name, 0.0) for name in SEIDEL])
    return dict(zip(SEIDEL, terms, strict=True)) | {"defocus": current(blur.defocus, written["defocus"])}


#: In the order in which they are applied.
BLUR_KEYS = {
    "defocus": BlurKey(
        DiskBlur,
        lambda file, _: (file.optics.defocus, file.optics.max_defocus),
        lambda blur, written: current(blur.radius.clamp(0, blur.limit), written),
    ),
    "gaussian": BlurKey(
        GaussianBlur,
        lambda file, _: (file.optics.gaussian,),
        lambda blur, written: current(blur.sigma.clamp(0, blur.limit), written),
    ),
    "kernels": BlurKey(KernelBlur, lambda file, _: (file.optics.kernels,), lambda blur, old: current(blur.taps, old)),
    "kernel_grid": BlurKey(
        KernelBlur, lambda file, _: (file.optics.kernel_grid,), lambda blur, written: current(blur.taps, written)
    ),
    "lens": BlurKey(LensBlur, _lens_arguments, _lens_value),
    "f_number": BlurKey(
        DiffractionBlur,
        lambda file, sensor: (sensor.f_number, sensor.pitch, band_wavelengths(file)),
        lambda blur, written: current(blur.f_number.clamp_min(0.5), written),
    ),
}


def blurs_of(file: CameraFile, sensor: Sensor | None) -> list[Blur]:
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


def known_wavelengths(file: CameraFile) -> list[float] | None:
    """`band_wavelengths` of a multispectral camera whose bands all have one, by name or by curve; else None."""
    curves = {} if file.curves is None else file.curves.filters
    stated = named_wavelengths(file.bands) is not None or all(band in curves for band in file.bands)
    return band_wavelengths(file) if stated and len(file.bands) > 1 and colour_order(file.bands) is None else None


def band_wavelengths(file: CameraFile) -> list[float]:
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
