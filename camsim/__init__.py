"""Scene to raw: optics, sensor, `Camera`, colour, metrics, files and presets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from camsim.errors import InputError

if TYPE_CHECKING:
    from camsim.camera import Camera as Camera

# Resolved on first use, so that the command line starts without importing torch.
_EXPORTS = {
    "camera": ("Camera",),
    "color": ("decode_srgb", "encode_srgb"),
    "inspection": ("inspect_raw",),
    "io.cubes": ("read_cube",),
    "io.curves": ("Curves", "read_curves"),
    "io.images": ("read_image", "write_image"),
    "io.raw": ("RawFile", "write_raw"),
    "linear": ("LinearModel", "Transfer"),
    "optics": ("Blur", "DiskBlur", "GaussianBlur", "KernelBlur", "LensBlur", "Optics", "baseband"),
    "presets": ("PRESETS",),
    "psf": ("disk_psf", "gaussian_psf", "lens_psf"),
    "rendering": ("develop",),
    "sensor": ("Clip", "Crosstalk", "Mosaic", "Noise", "Quantize"),
    "stereo": ("StereoRig", "warp"),
}
__all__ = ["InputError"]
__all__ += [name for names in _EXPORTS.values() for name in names]


def __getattr__(name: str) -> Any:
    if name in ("metrics", "spectral"):
        return import_module(f"camsim.{name}")
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"camsim.{module}"), name)
    raise AttributeError(f"module 'camsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
