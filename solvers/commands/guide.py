"""`camsim guide`."""

from pathlib import Path
from typing import Literal

from camsim.atomic import refuse_existing
from camsim.commands.common import Output, naming, say
from camsim.errors import InputError
from solvers.methods.catalogue import GUIDED_METHODS, check_method

_FLOATS = (".npy", ".tif", ".tiff")


def guide(
    image: Path,
    guide: Path,
    /,
    *,
    output: Output | None = None,
    preset: Literal["nir", "flash", "day-night", "haze", "depth"] = "nir",
    method: str = "auto",
    noise: float | None = None,
    align: bool = False,
    scale_map: Path | None = None,
    device: str = "auto",
    overwrite: bool = False,
) -> None:
    """Clean an image with the help of a second view of the scene.

    Args:
        image: the noisy picture, the hazy one, or a depth map with 0 for holes.
        guide: the NIR, flash, daytime or colour picture.
        output: the result, at the image's bit depth; IMAGE_guided by default.
        preset: the use. haze removes the haze first.
        method: auto, learned, scale-map, guided-filter, or a weights file.
        noise: sigma of white noise, as a share of full scale; estimated by default.
        align: register the guide to the image first, by a homography. It may then differ in size.
        scale_map: also draw the scale map into this file; it implies --method scale-map.
        device: auto, cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    check_method(method, names=GUIDED_METHODS)
    output = output or Path(f"{image.stem}_guided{image.suffix if image.suffix.lower() in _FLOATS else '.png'}")
    for path in filter(None, (output, scale_map)):
        refuse_existing(path, overwrite, image, guide)
    if scale_map and method not in ("auto", "scale-map"):
        raise InputError(f"--method {method} has no scale map; use --method scale-map")
    import torch

    from camsim.devices import find_device
    from camsim.imaging.registration import aligned_to
    from camsim.io.pictures.images import read_picture, write_image
    from solvers.multiframe.guided import denoising as restoration

    if method == "auto":
        method = "scale-map" if scale_map else restoration.best_guided_method(preset)
        say(f"auto chose {method}")
    (noisy, bits), helper = read_picture(image), read_picture(guide)[0]
    # Highlights may exceed 1, but floats above this are taken to be unscaled codes.
    brightest = 16
    intensities = [(guide, helper)] if preset == "depth" else [(guide, helper), (image, noisy)]
    for path, pixels in intensities:
        if (peak := abs(pixels).max()) > brightest:
            raise InputError(f"{path}: its values reach {peak:g}, but white is 1 in floats; divide by its white level")
    with naming(image, guide):
        helper = aligned_to(helper, noisy) if align else helper
        first, second = (torch.from_numpy(array)[None].to(find_device(device)) for array in (noisy, helper))
        if scale_map:
            result, scale = restoration.scale_map(first, second, noise, preset=preset)
            write_image(scale_map, restoration.draw_scale_map(scale)[0].cpu().numpy())
        else:
            result = restoration.restore_guided(first, second, method, noise, preset=preset)
        if not result.isfinite().all():
            raise InputError(f"{method} gave values that are not numbers; try --device cpu, or another --method")
    most = 32 if output.suffix.lower() in _FLOATS else 16 if output.suffix.lower() == ".png" else 8
    write_image(output, result[0].cpu().numpy(), min(bits, most))
    say(f"Wrote {output}")
