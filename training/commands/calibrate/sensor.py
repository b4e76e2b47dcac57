"""The sensor alone: `noise`."""

from camsim.commands.common import Layout, Output, Several, naming
from camsim.io.discover import find_files
from training.commands.calibrate.inputs import read_frames
from training.commands.common import check_output, deliver


def noise(
    *,
    dark: Several,
    output: Output,
    flat: Several | None = None,
    camera: str | None = None,
    layout: Layout | None = None,
    overwrite: bool = False,
) -> None:
    """Fit the black level, noise, dark image, defective pixels and shading.

    Args:
        dark: files or folders of frames taken with the lens capped.
        flat: files or folders of frames of an even, defocused surface, at a few exposures. Without them,
            shot noise, dead pixels and shading are not measured.
        output: the new camera file.
        camera: a camera file or preset; optional for DNG and camera raws.
        overwrite: replace earlier results.
    """
    from camsim.io.raw import RAW_SUFFIXES
    from camsim.io.raw.formats import states_its_tile
    from camsim.model.camera import Camera
    from training import calibration

    check_output(output, overwrite, camera)
    known = None if camera is None else Camera.load(camera).replace(corrections={"dark": None})
    if known is not None and known.file.levels is not None:
        known = known.replace(levels={"black": 0})  # dark frames would be refused if the stated level were too high
    flats, lit = read_frames(find_files(flat, RAW_SUFFIXES)[0], known, layout, every=True) if flat else ([], known)
    dark_files = find_files(dark, RAW_SUFFIXES)[0]
    darks, known = read_frames(dark_files, lit, layout, every=True, dark=True)
    # For a DNG or camera raw, record the size, to show that the defects' positions refer to its default crop.
    if states_its_tile(dark_files[0]):
        known = known.replace(raw={"size": [darks[0].shape[3], darks[0].shape[2]]})
    with naming(dark[0], *(flat or ())[:1]):
        result = calibration.calibrate_noise(darks, flats, known)
    deliver(result, output)
