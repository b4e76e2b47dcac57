"""Find and read folders of scenes: RGB, RGB+NIR or spectral cubes, under the usual naming conventions."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.color import encode_srgb
from camsim.io.pictures.images import SUFFIXES, read_image
from camsim.io.pictures.tiff import find_pages
from camsim.io.signatures import reading
from camsim.io.spectra.cubes import is_band_folder, read_cube
from camsim.model import light
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera
from camsim.model.schema import known_wavelengths
from camsim.torch_tools import is_readable

# A cube for a colour camera must cover at least this range, in nanometres.
_BLUE, _RED = 470.0, 620.0
_CUBE_SUFFIXES = (".hdr", ".mat")
# The word in a name that says which bands a picture holds. The group matches if they are infrared.
_ROLE = re.compile(r"(?<![a-z])(?:(nir|ir|infrared)|rgb|vis|visible|colou?r)(?![a-z])")


def _visible_under(folder: Path) -> list[Path]:
    """All that is under `folder`, in order, except what is hidden or lies in a hidden folder."""
    paths = sorted(folder.rglob("*"))
    return [path for path in paths if not any(part.startswith(".") for part in path.relative_to(folder).parts)]


def _is_cube_file(path: Path) -> bool:
    if path.suffix.lower() not in _CUBE_SUFFIXES or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(2) != b"#?"  # Radiance's pictures end in .hdr too


def is_cube(path: Path) -> bool:
    """Whether a scene at this path can only be a spectral cube."""
    envi_data = path.suffix.lower() in (".img", ".bsq", ".bil", ".bip", ".dat")
    return path.is_dir() or path.suffix.lower() in _CUBE_SUFFIXES or envi_data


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
    # A cube's first and last bands are extended by up to this many nanometres.
    slack = 15.0
    if wavelengths and not first - slack <= min(wavelengths) <= max(wavelengths) <= last + slack:
        wanted = f"{min(wavelengths):g} to {max(wavelengths):g}"
        raise InputError(f"{path}: covers {first:g} to {last:g} nm, but the camera sees {wanted}; use other scenes")
    return cube.at(np.array(wavelengths) if wavelengths else np.linspace(first, last, bands))


def find_scenes(folder: Path, bands: int = 3) -> list[tuple[Path, Path | None]]:
    """Each image under `folder` with its NIR partner: `a_rgb.png` and `a_nir.png`, `RGB/1.jpg` and `IR/1.png`.

    If there are spectral cubes, they are the scenes, and pictures beside them are taken for their previews.
    """
    if not folder.is_dir():
        fix = "a recipe goes before --data" if folder.suffix == ".toml" else "check the path"
        raise InputError(f"{folder}: no such folder of scenes; {fix}")
    paths = _visible_under(folder)
    # For more than four bands, any folder of numbered pictures is taken as a cube.
    cubes = [p for p in (folder, *paths) if (is_band_folder(p, by_name=bands <= 4) if p.is_dir() else _is_cube_file(p))]
    if cubes:
        return [(cube, None) for cube in cubes]
    found: dict[tuple[str, bool], Path] = {}
    for path in paths:
        if path.suffix.lower() in SUFFIXES:
            key = _key(path.relative_to(folder))
            if key in found:
                raise InputError(f"{path}: and {found[key].name} name the same scene; rename or remove one")
            found[key] = path
    pairs = [(path, found.get((words, True))) for (words, infrared), path in found.items() if not infrared]
    if not pairs:
        raise InputError(f"{folder}: holds no colour images; add PNG, JPEG, TIFF, WebP or .npy files")
    return pairs


def read_scenes(folders: str | Path | Iterable[str | Path], bands: int | Camera) -> list[Tensor]:
    """Every scene as (bands, H, W), sRGB-encoded. 1 band is luma, 3 are RGB, and 4 add NIR.

    Picture files are taken as sRGB-encoded, and .npy files and spectral cubes as linear. Given a camera in place of
    a number, cubes are read at its bands' wavelengths.
    """
    folders = [folders] if isinstance(folders, str | Path) else folders
    return [read_scene(*pair, bands) for folder in folders for pair in find_scenes(Path(folder), count_bands(bands))]


def count_bands(bands: int | Camera) -> int:
    return len(bands.bands) if isinstance(bands, Camera) else bands


def read_scene(colour: Path, infrared: Path | None, wanted: int | Camera) -> Tensor:
    bands, camera = count_bands(wanted), wanted if isinstance(wanted, Camera) else None
    polarised = camera is not None and stokes_bands(camera.bands) is not None
    if polarised and colour.suffix.lower() != ".npy":
        raise InputError(
            f"{colour}: is not read as polarised light; give each scene as a .npy of the camera's Stokes bands"
        )
    spectral = not polarised and (bands > 4 or (camera is not None and known_wavelengths(camera.file) is not None))
    if is_cube(colour) or (spectral and _is_other_cube(colour, bands)):
        return encode_srgb(torch.from_numpy(cube_scene(colour, bands, camera)))
    scene = _encoded(colour)
    if len(scene) == bands:
        return scene
    if spectral or polarised or bands == 2:
        raise InputError(f"{colour}: has {len(scene)} bands, not {bands}; give spectral cubes, or .npy of those bands")
    scene = scene.expand(3, -1, -1) if len(scene) == 1 else scene
    if bands == 4 and infrared is not None:
        plane = _encoded(infrared).mean(0, keepdim=True)
        if plane.shape[1:] != scene.shape[1:]:
            raise InputError(f"{infrared}: differs in size from {colour.name}; register and crop the pair")
        return torch.cat([scene[:3], plane])
    if bands not in (1, 3) or len(scene) < 3:
        partner = re.sub(r"_rgb$", "", colour.stem) + "_nir.png"
        raise InputError(f"{colour}: has {len(scene)} bands, not {bands}; put NIR beside it as {partner}")
    return scene[:3] if bands == 3 else (0.299 * scene[0] + 0.587 * scene[1] + 0.114 * scene[2])[None]


def _is_other_cube(path: Path, bands: int) -> bool:
    """Whether it is a TIFF stack, or an array that has more bands than these, as a cube does."""
    if path.suffix.lower() == ".npy":
        with reading(path):
            shape = np.load(path, mmap_mode="r", allow_pickle=False).shape
        return len(shape) == 3 and shape[0] != bands and min(shape) > 4
    if not path.suffix.lower().startswith(".tif"):
        return False
    with reading(path):
        return len(find_pages(path).offsets) > 1


def _encoded(path: Path) -> Tensor:
    image = torch.from_numpy(read_image(path))
    return encode_srgb(image) if path.suffix.lower() == ".npy" else image


def with_partner(path: Path) -> tuple[Path, Path | None]:
    """One colour image, and its NIR partner if that lies beside it."""
    if not path.is_file():
        raise InputError(f"{path}: no such scene; check the path")
    words = _key(Path(path.name))[0]
    partners = (p for p in sorted(path.parent.iterdir()) if p.suffix.lower() in SUFFIXES and p != path)
    return path, next((p for p in partners if _key(Path(p.name)) == (words, True)), None)


def _key(relative: Path) -> tuple[str, bool]:
    """The scene's name without the word for its bands, and whether that word means infrared."""
    name = relative.with_suffix("").as_posix().lower()
    roles = list(_ROLE.finditer(name))
    return " ".join(re.findall(r"[^\W_]+", _ROLE.sub(" ", name))), bool(roles and roles[-1][1])


def in_band_order(scene: Tensor, camera: Camera) -> Tensor:
    """Reorder (..., bands, H, W) from R, G, B, IR to the camera's band order."""
    order = camera.band_order()
    return scene[..., [order.index(band) for band in range(len(order))], :, :] if order else scene


def check_scale(scene: Tensor, name: str) -> None:
    """Refuse a scene in codes, such as 0 to 255. A few of its pixels are enough to tell."""
    # Highlights may exceed 1, but an encoded 19 is a thousand times white. Only every `scale_step`-th pixel is read.
    largest_value, scale_step = 19, 8
    seen = scene[:, ::scale_step, ::scale_step].max()
    if is_readable(seen) and (top := float(seen)) > largest_value:
        raise InputError(f"{name} reaches {top:.3g}; give values from 0 to 1, by dividing by the largest code")
