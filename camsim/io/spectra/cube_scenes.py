"""Spectral cubes as scenes for a camera of any bands."""

from pathlib import Path

import numpy as np

from camsim.errors import InputError
from camsim.io.spectra.cubes import is_band_folder, read_cube
from camsim.model import light
from camsim.model.camera import Camera
from camsim.model.wavelengths import known_wavelengths

# Nanometres past a cube's ends at which its end bands still stand in.
_SLACK = 15.0
# A cube for a colour camera must reach at least from the first of these to the second.
_BLUE, _RED = 470.0, 620.0
_FILES = (".hdr", ".mat")


def find_cubes(folder: Path, any_numbered: bool) -> list[Path]:
    """The cubes in or under `folder`. With `any_numbered`, every folder of numbered pictures is one."""
    paths = [
        path
        for path in (folder, *sorted(folder.rglob("*")))
        if "/." not in f"/{path.relative_to(folder).as_posix()}".rstrip(".")
    ]
    return [
        path
        for path in paths
        if (is_band_folder(path, not any_numbered) if path.is_dir() else path.suffix.lower() in _FILES)
    ]


def is_cube(path: Path) -> bool:
    """Whether it can be nothing else, if it is a scene at all."""
    envi_data = path.suffix.lower() in (".img", ".bsq", ".bil", ".bip", ".dat")
    return path.is_dir() or path.suffix.lower() in _FILES or envi_data


def cube_scene(path: Path, bands: int, camera: Camera | None) -> np.ndarray:
    """(bands, H, W), linear. Colour is as seen in daylight. Bands of unknown wavelength span the cube evenly."""
    wavelengths = None if camera is None else known_wavelengths(camera.file)
    colour = wavelengths is None and bands in (1, 3, 4)
    cube = read_cube(path, None if colour or wavelengths else (400, 700))
    first, last = cube.wavelengths[[0, -1]]
    if colour:
        if bands == 4 and last <= light.INFRARED[0]:
            raise InputError(f"{path}: stops at {last:g} nm, short of the IR; use a colour camera, or other scenes")
        if first > _BLUE or last < _RED:
            raise InputError(f"{path}: covers {first:g} to {last:g} nm, not all of the colours; use other scenes")
        curves = light.band_curves(cube.wavelengths, light.one_lux("D65", cube.wavelengths), bands == 4)
        return np.tensordot((curves[1:2] if bands == 1 else curves).astype("f4"), cube.values, 1).clip(0)
    if wavelengths and not first - _SLACK <= min(wavelengths) <= max(wavelengths) <= last + _SLACK:
        wanted = f"{min(wavelengths):g} to {max(wavelengths):g}"
        raise InputError(f"{path}: covers {first:g} to {last:g} nm, but the camera sees {wanted}; use other scenes")
    return cube.at(np.array(wavelengths) if wavelengths else np.linspace(first, last, bands))
