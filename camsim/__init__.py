"""Scene to raw: optics, sensor, `Camera`, colour, metrics, files and presets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from camsim.errors import InputError

if TYPE_CHECKING:
    from camsim.model.camera import Camera as Camera

# Resolved on first use, so that the command line starts without importing torch.
_EXPORTS = {
    "model.camera": ("Camera",),
    "imaging.color": ("decode_srgb", "encode_srgb"),
    "analysis.inspection": ("Inspection", "inspect_raw"),
    "io.spectra.cubes": ("Cube", "read_cube"),
    "io.spectra.cube_writer": ("write_cube",),
    "model.motion": ("hand_shake",),
    "rendering.polarisation": ("Polarisation", "polarisation"),
    "rendering.views": ("true_colour",),
    "io.spectra.curves": ("Curves", "read_curves"),
    "io.flow": ("read_flow",),
    "io.pictures.images": ("read_image", "write_image"),
    "analysis.frames": ("Frame", "RawFile"),
    "io.raw": ("write_raw",),
    "model.linear": ("LinearModel", "Transfer"),
    "model.stack": ("CameraStack",),
    "model.optics": (
        "Blur",
        "DiffractionBlur",
        "DiskBlur",
        "GaussianBlur",
        "KernelBlur",
        "LensBlur",
        "Optics",
        "baseband",
    ),
    "model.presets": ("PRESETS",),
    "model.psf": ("airy_psf", "disk_psf", "gaussian_psf", "lens_psf"),
    "imaging.registration": ("aligned_to",),
    "rendering.developing": ("develop",),
    "model.sensor": ("Clip", "Crosstalk", "Mosaic", "Quantize"),
    "model.noise": ("Noise",),
    "model.stereo": ("StereoRig", "warp"),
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
