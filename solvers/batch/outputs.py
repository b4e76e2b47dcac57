"""The files that restored frames become."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from camsim.errors import InputError
from camsim.imaging.rendering import picture_bands
from camsim.io.atomic import atomic
from camsim.io.pictures.images import store_samples, upright
from camsim.io.pictures.video import VideoFile
from camsim.io.raw.dng_writer import store_dng
from solvers.batch.engine import Finished, Ready
from solvers.batch.options import PICTURES, Format, Options

_USUAL_FPS = 30.0


def output_paths(base: Path, bands: tuple[str, ...], kind: Format) -> list[Path]:
    """In the order of the pipeline's pictures. `base` has no suffix."""
    parts = picture_bands(bands)
    if kind.endswith("dng") and len(parts[""]) != 3:
        raise InputError(f"{base.name}: DNG needs the bands R, G and B; use --format tiff")
    main, others = ("dng", "tiff") if kind.endswith("dng") else (kind, kind)
    names = [""] if kind == "npy" else parts
    return [base.with_name(f"{base.name}_{n}.{others}" if n else f"{base.name}.{main}") for n in names]


def write_outputs(paths: list[Path], result: Finished, ready: Ready, kind: Format) -> None:
    """None of the files is replaced until all are whole, so a picture never stands beside another run's IR."""
    orientation = ready.frame.orientation
    with ExitStack() as stack:
        for path, samples in zip(paths, result.pictures, strict=True):
            temporary = stack.enter_context(atomic(path))
            if path.suffix == ".dng":
                balance = ready.look.balance[picture_bands(ready.frame.camera.bands)[""]].numpy()
                store_dng(temporary, samples, balance, ready.look.matrix.numpy(), kind == "bayer-dng", orientation)
            else:
                # A DNG is turned by whoever opens it, so the IR beside it is turned here.
                turned = kind in PICTURES or kind.endswith("dng")
                store_samples(temporary, _turned(samples, orientation) if turned else samples)


class Videos:
    """A sequence's colour video, and one for each further picture. They appear whole on `close`, or not at all."""

    def __init__(self, paths: list[Path], options: Options) -> None:
        with ExitStack() as stack:
            self._files = [stack.enter_context(VideoFile(path, options.fps or _USUAL_FPS)) for path in paths]
            self._stack = stack.pop_all()

    def add(self, result: Finished, ready: Ready) -> None:
        if len(result.pictures) != len(self._files):
            raise InputError("has other bands than the frames before it; restore it by itself")
        for file, samples in zip(self._files, result.pictures, strict=True):
            file.add(_turned(samples, ready.frame.orientation))

    def close(self) -> None:
        self._stack.close()

    def abandon(self) -> None:
        self._stack.__exit__(GeneratorExit, GeneratorExit(), None)


def clipping_notes(result: Finished, options: Options) -> list[str]:
    """Unmixed bands can pass 1 where the sensor did not clip, and linear integer files cannot."""
    if options.format in PICTURES or options._bits == 32 or result.overflow < 1e-3:
        return []
    return ["highlights above 1 do not fit this format; to keep them, pass --exposure 0.5, or write floats"]


def _turned(samples: np.ndarray, orientation: int) -> np.ndarray:
    return np.moveaxis(upright(np.moveaxis(samples, 2, 0), orientation), 0, 2)
