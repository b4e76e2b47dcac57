"""`camsim fuse`."""

from pathlib import Path
from typing import TYPE_CHECKING

from camsim.atomic import refuse_existing
from camsim.commands.common import Layout, Output, given, naming, say
from camsim.errors import InputError
from solvers.methods.catalogue import FUSION_METHODS, check_method

if TYPE_CHECKING:
    from torch import Tensor


def fuse(
    raw: Path,
    mono: Path,
    /,
    *,
    output: Output | None = None,
    camera: str | None = None,
    mono_camera: str | None = None,
    method: str = "auto",
    flow: Path | None = None,
    mask: Path | None = None,
    flow_picture: Path | None = None,
    layout: Layout | None = None,
    device: str = "auto",
    overwrite: bool = False,
) -> None:
    """Improve a colour frame with the frame of a mono camera beside it.

    Args:
        raw: the colour camera's raw frame; or without --camera, a DNG or a developed sRGB picture.
        mono: the mono camera's frame, of the same size, and raw or developed like the other.
        output: .png or .jpg for a picture, .npy or .tiff for linear floats; RAW_fused.png by default.
        camera: the colour camera's file or preset.
        mono_camera: a camera file with the mono frame's levels and layout; the colour camera's by default.
        method: auto, learned, transfer, or a weights file.
        flow: your own flow or disparity in pixels (.flo, .pfm, .npy), from the colour frame to the mono one.
        mask: also draw where the mono frame was trusted into this file.
        flow_picture: also draw the flow into this file.
        device: auto, cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    check_method(method, names=FUSION_METHODS)
    import solvers
    from camsim.devices import find_device
    from camsim.imaging.color import encode_srgb
    from camsim.io.flow import draw_flow, read_flow
    from camsim.io.pictures.images import upright, write_image
    from camsim.io.raw.file import RawFile
    from camsim.io.raw.formats import states_its_tile
    from camsim.model.camera import Camera
    from camsim.rendering.developing import develop
    from solvers.multiframe.fusion.fuse import best_fusion_method

    output, place, known = output or Path(f"{raw.stem}_fused.png"), find_device(device), None
    for path in filter(None, (output, mask, flow_picture)):
        refuse_existing(path, overwrite, raw, mono, flow)
    if camera is None and not states_its_tile(raw) and "pixel_format" not in given(layout):
        if mono_camera or given(layout):
            raise InputError(f"{raw}: --mono-camera and layout flags are for raw frames; pass --camera too")
        orientation = 1
        colour, grey = _developed(raw), _developed(mono).mean(1, keepdim=True)
    else:
        frame = RawFile(raw, None if camera is None else Camera.load(camera), **given(layout))[0]
        shared = {key: table for key, table in frame.camera.file.plain().items() if key in ("levels", "raw")}
        other = Camera.load(mono_camera) if mono_camera else Camera.load("mono").replace(**shared)
        colour, known = frame.raw, solvers.with_noise(frame.raw, frame.camera).to(place)
        second = RawFile(mono, other, **given(layout))[0]
        grey, orientation = second.raw, frame.orientation
        for path, note in [(raw, n) for n in frame.notes] + [(mono, n) for n in second.notes]:
            say(f"{path}: {note}", error=True)
    if method == "auto":
        say(f"auto chose {best_fusion_method(known)}")
    colour, grey = colour.to(place), grey.to(place)
    with naming(raw, mono):
        alignment = solvers.align(colour, grey, known, None if flow is None else read_flow(flow))
        image = solvers.fuse(colour, grey, known, method, alignment=alignment)
    used = float(alignment.reliability.mean())
    say(
        f"The mono frame was used on {used:.0%} of the picture."
        if used
        else "The frames do not match, so the mono frame was not used."
    )
    if output.suffix.lower() in (".npy", ".tif", ".tiff"):
        orientation = 1  # linear results stay as the sensor saw them, and the mask must line up with the result
        write_image(output, image[0].cpu().numpy(), 32)
    else:
        picture = encode_srgb(image) if known is None else develop(image, known)[""]
        write_image(output, upright(picture[0].cpu().numpy(), orientation))
    if mask:
        write_image(mask, upright(alignment.reliability[0].cpu().numpy(), orientation))
    if flow_picture:
        write_image(flow_picture, upright(draw_flow(alignment.flow), orientation))
    say(f"Wrote {output}")


def _developed(path: Path) -> "Tensor":
    import torch

    from camsim.imaging.color import decode_srgb
    from camsim.io.pictures.images import read_image

    image = torch.from_numpy(read_image(path))[None]
    return image if path.suffix.lower() == ".npy" else decode_srgb(image)
