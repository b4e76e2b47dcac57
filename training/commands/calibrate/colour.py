"""Crosstalk and colour: `pair`, `curves` and `chart`."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from camsim.commands.common import Layout, Output, Several, naming
from training.commands.calibrate.inputs import numbers, read_frames
from training.commands.common import check_output, deliver


def pair(
    unfiltered: Annotated[Path, Parameter(name="OPEN")],
    filtered: Annotated[Path, Parameter(name="IRCUT")],
    /,
    *,
    camera: str,
    output: Output,
    layout: Layout | None = None,
    overwrite: bool = False,
) -> None:
    """Fit the IR leaks and the noise from one view, shot without and with an IR-cut filter.

    Args:
        unfiltered: the frame without the filter. Daylight on foliage, sky and buildings works best.
        filtered: the frame with it; it may be handheld, and differently exposed.
        camera: a camera file or preset, with the right tile and black level.
        output: the new camera file, for frames without the filter. NEW.ircut.toml is for frames with it.
        overwrite: replace earlier results.
    """
    from training import calibration

    check_output(output, overwrite, camera, variants=("ircut",))
    frames, known = read_frames([unfiltered, filtered], camera, layout)
    with naming(unfiltered, filtered):
        result = calibration.calibrate_pair(frames[0], frames[1], known)
    deliver(result, output)


def curves(
    curves: Path,
    /,
    *,
    camera: str,
    output: Output,
    illuminant: str = "D65",
    filter: str = "none",
    support: Several | None = None,
    unit: Literal["watt", "qe"] = "watt",
    overwrite: bool = False,
) -> None:
    """Compute the crosstalk, white balance and colour matrix from spectral response curves.

    Args:
        curves: CSV, .xlsx, .mat, JSON or imec's XML, with a curve for each filter.
        camera: a camera file or preset.
        output: the new camera file.
        illuminant: the light to balance for: D65, D50, A, E, FL2, a temperature such as 3000K, or a curve file.
        filter: in front of the sensor: none, ir-cut, dual-band, a range such as 600-875, or a curve file.
        support: where a band may respond, such as R=580-700. The defaults are those of Tang et al.
        unit: watt for response per watt; qe for quantum efficiency, electrons per photon, as data sheets plot.
            With qe, columns that are labelled A/W are converted.
        overwrite: replace earlier results.
    """
    from camsim.io.spectra.curves import read_curves
    from camsim.model.camera import Camera
    from training import calibration

    check_output(output, overwrite, camera, curves)
    supports = {}
    for item in support or ():
        low, high = numbers(item.partition("=")[2].replace("-", " "), 2, "--support", "R=580-700")
        supports[item.partition("=")[0].strip().upper()] = (low, high)
    known = Camera.load(camera)
    with naming(curves):
        result = calibration.calibrate_curves(read_curves(curves), known, illuminant, filter, supports, unit=unit)
    deliver(result, output)


def chart(
    raw: Path,
    second: Path | None = None,
    /,
    *,
    output: Output,
    camera: str | None = None,
    corners: str | None = None,
    second_corners: str | None = None,
    layout: Layout | None = None,
    overwrite: bool = False,
) -> None:
    """Fit the white balance and colour matrix from a frame of a 24-patch chart.

    Args:
        raw: the chart, evenly lit and not clipped.
        second: the chart under a light with much more or less IR, to fit the IR leak too.
        output: the new camera file.
        camera: a camera file or preset; optional for DNG and camera raws.
        corners: "X,Y X,Y X,Y X,Y": the outer corners of the corner patches, in order around the chart.
        second_corners: the same for the second frame.
        overwrite: replace earlier results.
    """
    from training import calibration

    check_output(output, overwrite, camera)
    paths = [raw] + ([second] if second else [])
    frames, known = read_frames(paths, camera, layout)
    first, other = _corners(corners, "--corners"), _corners(second_corners, "--second-corners")
    with naming(*paths):
        result = calibration.calibrate_chart(frames[0], known, first, frames[1] if second else None, other)
    deliver(result, output)


def _corners(text: str | None, flag: str) -> list[tuple[float, float]] | None:
    if not text:
        return None
    values = numbers(text, 8, flag, '"10,20 600,25 590,400 12,390"')
    return list(zip(values[::2], values[1::2], strict=True))
