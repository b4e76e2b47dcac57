"""`camsim simulate`."""

from pathlib import Path
from typing import Literal

from camsim.atomic import refuse_existing
from camsim.commands.common import Layout, Output, given, naming, progress_bar, say
from camsim.errors import InputError
from camsim.io.discover import result_names

_LONGEST_BURST = 100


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
    burst: int | None = None,
    layout: Layout | None = None,
    device: str = "cpu",
    overwrite: bool = False,
) -> None:
    """Capture scenes with a camera, and write the raw frames.

    Args:
        scenes: sRGB pictures, linear .npy arrays, spectral cubes, or folders of them. NIR comes from NAME_nir beside
            NAME_rgb.
        camera: a camera file or preset.
        output: the folder for the frames.
        format: npy holds floats from 0 to 1; the others hold codes between the camera's levels.
        exposure: a gain on the scene.
        seed: of the noise.
        mono_camera: with --disparity, a second camera beside the first, whose frames are NAME_mono.
        disparity: a disparity map or a flow (.png, .pfm, .npy, .flo), from the colour view to the mono one.
        disparity_scale: what its values must be divided by to give pixels.
        burst: take this many hand-held frames of each scene: NAME_00, NAME_01 and so on.
        device: cpu, auto, cuda, cuda:N or mps. The noise is the same on each.
        overwrite: replace earlier results.
    """
    import torch

    from camsim.devices import find_device
    from camsim.imaging.color import decode_srgb
    from camsim.imaging.warps import hand_shake
    from camsim.io.flow import read_flow
    from camsim.io.raw import write_raw
    from camsim.io.scenes import find_scenes, in_band_order, read_scene, with_partner
    from camsim.model.camera import Camera
    from camsim.model.stereo import StereoRig

    if (mono_camera is None) != (disparity is None) or min(exposure, disparity_scale) <= 0:
        raise InputError(
            "--mono-camera and --disparity go together, and --exposure and --disparity-scale must be above zero"
        )
    if burst is not None and (mono_camera is not None or not 1 <= burst <= _LONGEST_BURST):
        raise InputError(
            f"--burst takes from 1 to {_LONGEST_BURST} frames with one camera; correct it, or drop --mono-camera"
        )
    place = find_device(device)
    first, generator = Camera.load(camera).to(place), torch.Generator().manual_seed(seed)
    rig = None if mono_camera is None else StereoRig(first, Camera.load(mono_camera).to(place))
    pairs = [
        pair
        for path in scenes
        for pair in (find_scenes(path, len(first.bands)) if path.is_dir() else [with_partner(path)])
    ]
    names = result_names([colour for colour, _ in pairs])
    # The end of each frame's name, and the camera that takes it.
    if burst:
        cameras = {f"_{index:02d}": first for index in range(burst)}
    else:
        cameras = {"": first} if rig is None else {"": first, "_mono": rig.mono}
    targets = [[output / f"{name}{ending}.{format}" for ending in cameras] for name in names]
    for path in (path for paths in targets for path in paths):
        refuse_existing(path, overwrite, *(source for pair in pairs for source in pair))
    with progress_bar("Simulating", len(pairs)) as update:
        for done, (pair, paths) in enumerate(zip(pairs, targets, strict=True), 1):
            scene = exposure * decode_srgb(in_band_order(read_scene(*pair, first), first))[None].to(place)
            with naming(pair[0]):
                if rig is not None and disparity is not None:
                    raws = rig(scene, read_flow(disparity).to(place) / disparity_scale, generator)
                elif burst:
                    raws = first.capture_burst(scene, hand_shake(burst, generator=generator), generator).split(1)
                else:
                    raws = (first(scene, generator),)
            for path, raw, taken_by in zip(paths, raws, cameras.values(), strict=True):
                write_raw(path, raw, taken_by, **given(layout))
            update(done)
    if first.file.color.matrix is not None:
        result = "so `camsim restore` changes their colours by its [color]; remove that table to get them back"
        say(f"{camera}: the scenes are taken as its own bands, {result}", error=True)
    say(f"Wrote {output}: {sum(map(len, targets))} in all, the last {raw.shape[3]}x{raw.shape[2]}")
