"""`camsim simulate`."""

from pathlib import Path
from typing import Literal

from camsim.commands.common import Layout, Output, given, naming, progress_bar, say
from camsim.errors import InputError
from camsim.io.atomic import refuse_existing
from camsim.io.discover import result_names


def simulate(
    scenes: list[Path],
    /,
    *,
    camera: str,
    output: Output,
    format: Literal["npy", "png", "tiff", "raw"] = "npy",
    exposure: float = 1.0,
    seed: int = 0,
    mono_camera: str | None = None,
    disparity: Path | None = None,
    disparity_scale: float = 1.0,
    layout: Layout | None = None,
    device: str = "cpu",
    overwrite: bool = False,
) -> None:
    """Capture scenes with a camera, and write the raw frames.

    Args:
        scenes: sRGB pictures, linear .npy arrays, or folders of them. NIR comes from NAME_nir beside NAME_rgb.
        camera: a camera file or preset.
        output: the folder for the frames.
        format: npy holds floats from 0 to 1; the others hold codes between the camera's levels.
        exposure: a gain on the scene.
        seed: of the noise.
        mono_camera: with --disparity, a second camera beside the first, whose frames are NAME_mono.
        disparity: a disparity map or a flow (.png, .pfm, .npy, .flo), from the colour view to the mono one.
        disparity_scale: what its values must be divided by to give pixels.
        device: cpu, auto, cuda, cuda:N or mps. The noise is the same on each.
        overwrite: replace earlier results.
    """
    import torch

    from camsim.camera import Camera
    from camsim.devices import find_device
    from camsim.imaging.color import decode_srgb
    from camsim.io.flow import read_flow
    from camsim.io.raw import write_raw
    from camsim.io.scenes import find_scenes, in_band_order, read_scene, with_partner
    from camsim.model.stereo import StereoRig

    if (mono_camera is None) != (disparity is None) or min(exposure, disparity_scale) <= 0:
        raise InputError(
            "--mono-camera and --disparity go together, and --exposure and --disparity-scale must be above zero"
        )
    place = find_device(device)
    first, generator = Camera.load(camera).to(place), torch.Generator().manual_seed(seed)
    rig = None if mono_camera is None else StereoRig(first, Camera.load(mono_camera).to(place))
    pairs = [pair for path in scenes for pair in (find_scenes(path) if path.is_dir() else [with_partner(path)])]
    names = result_names([colour for colour, _ in pairs])
    targets = [[output / f"{name}{part}.{format}" for part in ("", "_mono")[: 1 + (rig is not None)]] for name in names]
    for path in (path for paths in targets for path in paths):
        refuse_existing(path, overwrite, *(source for pair in pairs for source in pair))
    with progress_bar("Simulating", len(pairs)) as update:
        for done, (pair, paths) in enumerate(zip(pairs, targets, strict=True), 1):
            scene = exposure * decode_srgb(in_band_order(read_scene(*pair, len(first.bands)), first))[None].to(place)
            with naming(pair[0]):
                if rig is not None and disparity is not None:
                    frames = zip(
                        rig(scene, read_flow(disparity).to(place) / disparity_scale, generator),
                        (first, rig.mono),
                        strict=True,
                    )
                else:
                    frames = zip([first(scene, generator)], [first], strict=True)
            for path, (raw, taken_by) in zip(paths, frames, strict=True):
                write_raw(path, raw, taken_by, **given(layout))
            update(done)
    say(f"Wrote {output}: {len(pairs)} in all, the last {raw.shape[3]}x{raw.shape[2]}")
