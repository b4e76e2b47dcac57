"""`camsim calibrate ...`. Each writes a new camera file, and beside it a figure and the fit's scores."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from camsim.commands.common import Layout, Output, Several, given, naming, progress_bar, say
from camsim.errors import InputError
from camsim.atomic import refuse_existing
from camsim.io.discover import find_files
from training.choices import Model
from training.commands.common import check_output, deliver

if TYPE_CHECKING:
    from torch import Tensor

    from camsim.model.camera import Camera


def _read(
    paths: list[Path], camera: "Camera | str | None", layout: Layout | None, every: bool = False
) -> "tuple[list[Tensor], Camera]":
    """Each file's first frame, or all of them; and the camera, with their levels and layout."""
    from camsim.analysis.frames import RawFile
    from camsim.model.camera import Camera
    from camsim.io.raw.merge import layout_flags

    known = Camera.load(camera) if isinstance(camera, str) else camera
    files = [RawFile(path, known, **given(layout)) for path in paths]
    frames = [(file.path, file[i]) for file in files for i in range(len(file) if every else 1)]
    for note, path in {
        note: path for path, frame in frames for note in frame.notes if not every or "far below" not in note
    }.items():
        say(f"{path}: {note}", error=True)
    first = frames[0][1].camera
    return [_on_scale_of(first, frame.raw, frame.camera) for _, frame in frames], first.replace(
        raw=layout_flags(paths[0], given(layout))[0]
    )


def _on_scale_of(camera: "Camera", raw: "Tensor", own: "Camera") -> "Tensor":
    """Frames can each bring their own black level, and a fit needs one for all."""
    to, of = camera.file.levels, own.file.levels
    if to is None or of is None or to.black == of.black or to.white != of.white:
        return raw
    return (raw * (of.white - of.black) + of.black - to.black) / (to.white - to.black)


def _numbers(text: str, count: int, flag: str, example: str) -> list[float]:
    try:
        values = [float(part) for part in text.lower().replace("x", " ").replace(",", " ").replace(";", " ").split()]
    except ValueError:
        values = []
    if len(values) != count:
        raise InputError(f"{flag} {text}: needs {count} numbers, such as {example}")
    return values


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
    frames, known = _read([unfiltered, filtered], camera, layout)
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
        overwrite: replace earlier results.
    """
    from camsim.model.camera import Camera
    from camsim.io.spectra.curves import read_curves
    from training import calibration

    check_output(output, overwrite, camera, curves)
    supports = {}
    for item in support or ():
        low, high = _numbers(item.partition("=")[2].replace("-", " "), 2, "--support", "R=580-700")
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
    frames, known = _read(paths, camera, layout)
    values = [
        text and _numbers(text, 8, "--corners", '"10,20 600,25 590,400 12,390"') for text in (corners, second_corners)
    ]
    first, other = (list(zip(v[::2], v[1::2], strict=True)) if isinstance(v, list) else None for v in values)
    with naming(*paths):
        result = calibration.calibrate_chart(frames[0], known, first, frames[1] if second else None, other)
    deliver(result, output)


def noise(
    *,
    dark: Several,
    output: Output,
    flat: Several | None = None,
    camera: str | None = None,
    layout: Layout | None = None,
    overwrite: bool = False,
) -> None:
    """Fit the black level, noise, defective pixels and shading.

    Args:
        dark: files or folders of frames taken with the lens capped.
        flat: files or folders of frames of an even, defocused surface, at a few exposures. Without them,
            shot noise, dead pixels and shading are not measured.
        output: the new camera file.
        camera: a camera file or preset; optional for DNG and camera raws.
        overwrite: replace earlier results.
    """
    from camsim.model.camera import Camera
    from camsim.io.raw import RAW_SUFFIXES
    from camsim.io.raw.formats import states_its_tile
    from training import calibration

    check_output(output, overwrite, camera)
    known = None if camera is None else Camera.load(camera)
    if known is not None and known.file.levels is not None:
        known = known.replace(levels={"black": 0})  # a wrong one would have the dark frames refused
    flats, lit = _read(find_files(flat, RAW_SUFFIXES)[0], known, layout, every=True) if flat else ([], known)
    darks, known = _read(find_files(dark, RAW_SUFFIXES)[0], lit, layout, every=True)
    if states_its_tile(find_files(dark, RAW_SUFFIXES)[0][0]):  # marks the defects as those of its default crop
        known = known.replace(raw={"size": [darks[0].shape[3], darks[0].shape[2]]})
    with naming(dark[0], *(flat or ())[:1]):
        result = calibration.calibrate_noise(darks, flats, known)
    deliver(result, output)


def target(*, output: Output = Path("target.png"), overwrite: bool = False) -> None:
    """Write the target for `calibrate psf`. Print it on a laser printer, whose toner is black in IR too.

    Args:
        output: the picture.
        overwrite: replace it if it exists.
    """
    from camsim.io.pictures.images import write_image
    from training import calibration

    refuse_existing(output, overwrite)
    write_image(output, calibration.psf_target()[None])
    say(f"Wrote {output}. Print it at any size, mount it flat, and let it fill the frame.")


def psf(
    frames: list[Path],
    /,
    *,
    output: Output,
    camera: str | None = None,
    grid: str = "6x4",
    kernel: int = 13,
    model: Model = "auto",
    distances: str | None = None,
    layout: Layout | None = None,
    overwrite: bool = False,
) -> None:
    """Measure the blur across the field from frames of the target, and fit a lens model.

    Args:
        frames: the first at the working distance, and any others nearer or further.
        output: the new camera file.
        camera: a camera file whose crosstalk is calibrated; optional for DNG and camera raws.
        grid: COLUMNSxROWS of field positions.
        kernel: the kernels' odd width in pixels.
        model: what to store; auto takes the simplest that fits.
        distances: of the frames in metres, such as 0.5,0.3,1.2. Then `restore --distance` works at any other.
        overwrite: replace earlier results.
    """
    from training import calibration

    check_output(output, overwrite, camera)
    raws, known = _read(frames, camera, layout)
    columns, rows = map(int, _numbers(grid, 2, "--grid", "6x4"))
    metres = None if distances is None else _numbers(distances, len(raws), "--distances", "0.5,0.3, one for each frame")
    with naming(*frames), progress_bar("Fitting") as update:
        result = calibration.calibrate_psf(raws, known, (rows, columns), kernel, model, update, distances=metres)
    deliver(result, output)


def defocus(
    raw: Path, /, *, camera: str, output: Output, layout: Layout | None = None, overwrite: bool = False
) -> None:
    """Estimate how much more the IR band is defocused than the visible, with no target.

    Args:
        raw: an ordinary frame with sharp, well-lit detail.
        camera: a camera file whose crosstalk is calibrated.
        output: the new camera file.
        overwrite: replace earlier results.
    """
    from solvers.restoration import with_noise
    from training import calibration

    check_output(output, overwrite, camera)
    (frame,), known = _read([raw], camera, layout)
    with naming(raw):
        result = calibration.calibrate_defocus(frame, with_noise(frame, known))
    deliver(result, output)
