"""The files that restored frames become."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from camsim.atomic import atomic
from camsim.errors import InputError
from camsim.io.pictures.exif import add_exif, with_exif
from camsim.io.pictures.images import store_samples, upright
from camsim.io.pictures.video import VideoFile
from camsim.io.raw.dng_writer import store_dng
from camsim.io.spectra.cube_writer import store_envi, store_tiff_cube
from camsim.model.camera import Camera
from camsim.rendering.views import named_bands
from solvers.batch.engine import Finished, Ready
from solvers.batch.options import CUBES, PICTURES, Format, Options, pictures_a_second, sample_bits
from solvers.batch.products import product_names, settled


def output_paths(base: Path, camera: Camera, options: Options) -> list[Path]:
    """In the order of the pipeline's pictures; an ENVI header comes last. `base` has no suffix."""
    kind, names = options.format, product_names(camera, settled(options, camera))
    if kind in CUBES:
        endings = (".tiff", "_preview.png") if kind == "tiff-cube" else (".img", "_preview.png", ".hdr")
        return [base.with_name(base.name + ending) for ending in endings]
    if kind.endswith("dng") and len(named_bands(camera.bands).get("", ())) != 3:
        raise InputError(f"{base.name}: DNG needs the bands R, G and B; use --format tiff")
    main, others = ("dng", "tiff") if kind.endswith("dng") else (kind, kind)
    return [base.with_name(f"{base.name}_{n}.{others}" if n else f"{base.name}.{main}") for n in names]


def write_outputs(paths: list[Path], result: Finished, ready: Ready, kind: Format) -> None:
    """None of the files is replaced until all are whole, so a picture never stands beside another run's IR."""
    orientation = ready.frame.orientation
    with ExitStack() as stack:
        if kind in CUBES:
            (data, picture, *header), (cube, preview) = [stack.enter_context(atomic(p)) for p in paths], result.pictures
            store_samples(picture, turned_upright(preview, orientation))
            if header:
                store_envi(data, header[0], cube, ready.frame.camera)
            else:
                store_tiff_cube(data, cube, ready.frame.camera)
            return
        for path, samples in zip(paths, result.pictures, strict=True):
            temporary = stack.enter_context(atomic(path))
            if samples.ndim == 1:
                temporary.write_bytes(samples.data)
            elif path.suffix == ".dng":
                balance = ready.look.balance[named_bands(ready.frame.camera.bands)[""]].numpy()
                store_dng(temporary, samples, balance, ready.look.matrix.numpy(), kind == "bayer-dng", orientation)
            else:
                # A DNG is turned by whoever opens it, so the IR beside it is turned here.
                turned = kind in PICTURES or kind.endswith("dng")
                store_samples(temporary, turned_upright(samples, orientation) if turned else samples)
            if ready.frame.exif and path.suffix == ".jpg":
                temporary.write_bytes(with_exif(temporary.read_bytes(), ready.frame.exif))
            elif ready.frame.exif and path.suffix in (".tiff", ".dng"):
                add_exif(temporary, ready.frame.exif)


class Videos:
    """A sequence's colour video, and one for each further picture. They appear whole on `close`, or not at all."""

    def __init__(self, paths: list[Path], options: Options) -> None:
        with ExitStack() as stack:
            self._files = [stack.enter_context(VideoFile(path, pictures_a_second(options))) for path in paths]
            self._stack = stack.pop_all()

    def add(self, result: Finished, ready: Ready) -> list[str]:
        """Returns notes."""
        if len(result.pictures) != len(self._files):
            raise InputError("has other bands than the frames before it; restore it by itself")
        for file, samples in zip(self._files, result.pictures, strict=True):
            file.add(turned_upright(samples, ready.frame.orientation))
        return self._files[0].notes

    def close(self) -> None:
        self._stack.close()

    def abandon(self) -> None:
        self._stack.__exit__(GeneratorExit, GeneratorExit(), None)


def result_notes(result: Finished, options: Options) -> list[str]:
    """What the files cannot hold, or the frames did not give. `options` must be `settled`."""
    notes = [f"{result.unmatched} of its burst did not match the first frame, and were left out"] * (
        result.unmatched > 0
    )
    if result.negative:
        notes.append("a band came out below zero on average; check the black level, the tile's phase and the crosstalk")
    # Unmixed bands can pass 1 where the sensor did not clip, and linear integer files cannot.
    if options.format not in PICTURES and sample_bits(options) != 32 and result.overflow >= 1e-3:
        lower = 2.0 ** -math.ceil(math.log2(result.peak))
        floats = "--format tiff --depth 32"
        notes.append(f"highlights above 1 do not fit this format; to keep them, pass --exposure {lower:g}, or {floats}")
    return notes


def turned_upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    return np.moveaxis(upright(np.moveaxis(samples, 2, 0), orientation), 0, 2)
