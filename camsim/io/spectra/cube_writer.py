"""Write all of an image's bands to one file, with their names and wavelengths: ENVI, or a multi-page TIFF."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import tifffile
from torch import Tensor

from camsim.atomic import atomic
from camsim.errors import InputError
from camsim.model.camera import Camera
from camsim.model.schema import known_wavelengths


def write_cube(path: str | Path, image: Tensor, camera: Camera) -> None:
    """Write a restored image (1, bands, H, W) as floats.

    `path` ends in .tiff, for one page a band, or in .img or .hdr, for ENVI's pair of files.
    """
    path = Path(path)
    if image.ndim != 4 or image.shape[:2] != (1, len(camera.bands)):
        raise InputError(f"{path}: cannot write {tuple(image.shape)}; pass (1, {len(camera.bands)}, H, W)")
    if path.suffix.lower() not in (".tif", ".tiff", ".img", ".hdr"):
        raise InputError(f"{path}: cannot write this kind of cube; end the name in .tiff, or in .img for ENVI")
    cube = image[0].detach().float().cpu().numpy()
    with ExitStack() as stack:
        if path.suffix.lower().startswith(".tif"):
            store_tiff_cube(stack.enter_context(atomic(path)), cube, camera)
        else:
            data, header = (stack.enter_context(atomic(path.with_suffix(suffix))) for suffix in (".img", ".hdr"))
            store_envi(data, header, cube, camera)


def store_envi(data: Path, header: Path, cube: np.ndarray, camera: Camera) -> None:
    """`cube` is (bands, H, W)."""
    cube.astype("<f4", copy=False).tofile(data)
    keys: dict[str, object] = dict(zip(("bands", "lines", "samples"), cube.shape, strict=True))
    keys |= {"header offset": 0, "file type": "ENVI Standard", "data type": 4, "interleave": "bsq", "byte order": 0}
    # The format has no way to quote its own separators.
    keys["band names"] = "{" + ", ".join(re.sub(r"[,{}=;\s]", "_", band) for band in camera.bands) + "}"
    if (wavelengths := known_wavelengths(camera.file)) is not None:
        keys |= {"wavelength units": "Nanometers", "wavelength": "{" + _listed(wavelengths) + "}"}
    header.write_text("ENVI\n" + "".join(f"{key} = {value}\n" for key, value in keys.items()), "utf-8")


def store_tiff_cube(path: Path, cube: np.ndarray, camera: Camera) -> None:
    """As an ImageJ stack, whose slices are labelled with the bands' names."""
    facts: dict[str, object] = {"axes": "CYX", "mode": "grayscale", "Labels": list(camera.bands)}
    if (wavelengths := known_wavelengths(camera.file)) is not None:
        facts["Info"] = f"wavelengths (nm) = {_listed(wavelengths)}"
    tifffile.imwrite(path, cube.astype("f4", copy=False), imagej=True, metadata=facts)


def _listed(wavelengths: list[float]) -> str:
    return ", ".join(f"{wavelength:g}" for wavelength in wavelengths)
