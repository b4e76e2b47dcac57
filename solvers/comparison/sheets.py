"""What a comparison needs of a camera's data sheet, and what it must say of one that falls short."""

import numpy as np

from camsim.errors import InputError
from camsim.model.camera import Camera
from camsim.model.light import FILTERS, finely
from solvers.comparison.bench import Targets

# Silicon sees light up to about here, in nanometres. Curves that stop sooner, above this share of the peak, miss some.
_SILICON_END, _STILL_HIGH = 950, 0.1


def check_physical(camera: Camera) -> None:
    """Refuse a camera that lacks a figure which electrons are counted from."""
    file = camera.file
    needed = {
        '[curves] with unit = "qe"': file.curves and file.curves.unit,
        "sensor.pitch": file.sensor and file.sensor.pitch,
        "sensor.full_well": file.sensor and file.sensor.full_well,
        "optics.f_number": file.optics.f_number,
    }
    if missing := [name for name, value in needed.items() if not value]:
        raise InputError(
            f"has no {', '.join(missing)}; add them from the data sheet, as in `camsim presets sheet-bayer`"
        )


def finely_sampled(camera: Camera) -> Camera:
    """The same camera at enough wavelengths that its scores do not depend on how its curves were sampled."""
    curves = camera.file.curves
    assert curves is not None
    given = np.array(curves.wavelengths)
    if len(grid := finely(given)) == len(given):
        return camera

    def spread(values: list[float]) -> list[float]:
        return np.interp(grid, given, values).tolist()

    front = curves.front if isinstance(curves.front, str) else spread(curves.front)
    filters = {name: spread(values) for name, values in curves.filters.items()}
    return camera.replace(curves={"wavelengths": grid.tolist(), "front": front, "filters": filters})


def _stops_short(camera: Camera) -> bool:
    """Whether its curves end where the sensor plainly still sees light."""
    curves = camera.file.curves
    assert curves is not None
    last, values = curves.wavelengths[-1], np.array(list(curves.filters.values()))
    # A front filter of two bands may be closed there, and open again further on.
    beyond = np.arange(last, _SILICON_END)
    passed = np.interp(beyond, *FILTERS[curves.front]) if isinstance(curves.front, str) else curves.front[-1:]
    return len(beyond) > 0 and bool(values[:, -1].max() * max(passed) > _STILL_HIGH * values.max())


def notes_on(camera: Camera, targets: Targets) -> list[str]:
    """What was assumed or left out in measuring it."""
    file = camera.file
    facts = {
        "its crosstalk follows from its curves in this light, in place of [cfa.filters]": not file.is_spectral(),
        "its shading and defects were left out": camera.shading is not None or bool(camera.defects),
        "it varies across the field, which each target spans; lens_mtf50 is the centre's": camera._varies,
        "it has no read noise": file.sensor is not None and file.sensor.read_noise is None and not file.noise,
        "its curves stop at the end of the visible, so IR is taken to be blocked": not targets.has_infrared,
        "its curves stop where it still sees light, so its IR leak is understated; trace them to 1000 nm": (
            targets.has_infrared and _stops_short(camera)
        ),
        "it sees no colour, so its PSNR is of grey": targets.to_srgb is None,
    }
    return [note for note, holds in facts.items() if holds]
