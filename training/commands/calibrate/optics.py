"""Blur: `target`, `psf`, `lens` and `defocus`."""

from pathlib import Path

from camsim.atomic import refuse_existing
from camsim.choices import BlurModel as Model
from camsim.commands.common import Layout, Output, naming, progress_bar, say
from camsim.errors import InputError
from training.commands.calibrate.inputs import numbers, read_frames
from training.commands.common import check_output, deliver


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
    raws, known = read_frames(frames, camera, layout)
    columns, rows = map(int, numbers(grid, 2, "--grid", "6x4"))
    metres = None if distances is None else numbers(distances, len(raws), "--distances", "0.5,0.3, one for each frame")
    with naming(*frames), progress_bar("Fitting") as update:
        result = calibration.calibrate_psf(raws, known, (rows, columns), kernel, model, update, distances=metres)
    deliver(result, output)


def lens(
    prescription: Path, /, *, camera: str, output: Output, size: str | None = None, overwrite: bool = False
) -> None:
    """Give a camera the f-number, fall-off and blur of a lens's prescription. It needs the extra `lenses`.

    Args:
        prescription: a Zemax .zmx or CODE V .seq file.
        camera: a camera file or preset with sensor.pitch.
        output: the new camera file.
        size: the frame's WIDTHxHEIGHT; by default the camera's, or else out to the lens's last field.
        overwrite: replace earlier results.
    """
    from camsim.model.camera import Camera
    from camsim.model.schema import RawLayout
    from training import calibration

    check_output(output, overwrite, camera)
    known, frame = Camera.load(camera), RawLayout.check({"size": size} if size else {}, "--size").size
    with naming(prescription, camera):
        deliver(calibration.calibrate_lens(prescription, known, frame), output)


def blur(
    *raw: Path, output: Output, camera: str | None = None, layout: Layout | None = None, overwrite: bool = False
) -> None:
    """Fit the lens's blur to ordinary frames, with no target. Slanted edges in them also give the MTF.

    Args:
        raw: one frame or several of one size, with well-lit detail in focus.
        output: the new camera file.
        camera: a camera file or preset; optional for DNG and camera raws.
        overwrite: replace earlier results.
    """
    import torch

    from training import calibration

    check_output(output, overwrite, camera)
    frames, known = read_frames(list(raw), camera, layout) if raw else ([], None)
    if known is None or len({frame.shape for frame in frames}) != 1:
        raise InputError("this needs one raw frame or more, all of one size; name them")
    with naming(raw[0]):
        result = calibration.calibrate_blur(torch.cat(frames), known)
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
    from solvers.runtime.restoration import with_noise
    from training import calibration

    check_output(output, overwrite, camera)
    (frame,), known = read_frames([raw], camera, layout)
    with naming(raw):
        result = calibration.calibrate_defocus(frame, with_noise(frame, known))
    deliver(result, output)
