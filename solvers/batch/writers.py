"""Write solved frames to files or a pipe, and complete their records."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from camsim.atomic import atomic
from camsim.errors import InputError
from camsim.io.pictures.exif import add_exif, with_exif
from camsim.io.pictures.images import store_samples, upright
from camsim.io.pictures.video import ClosedPipeError, VideoFile, VideoPipe
from camsim.io.raw.dng_writer import store_dng
from camsim.io.spectra.cube_writer import store_envi, store_tiff_cube
from camsim.rendering.views import named_bands
from solvers.batch.engine import Finished, SolveRequest
from solvers.batch.intake import FrameTask
from solvers.batch.ledger import Ledger, Record
from solvers.batch.options import CUBES, PICTURES, Format, Options, pictures_a_second, sample_bits
from solvers.batch.products import with_camera_defaults
from solvers.kernels.deflate import deflated


def write_outputs(paths: list[Path], result: Finished, request: SolveRequest, kind: Format) -> None:
    """No file is replaced until all are written, so a colour picture is never paired with another run's IR."""
    orientation = request.frame.orientation
    with ExitStack() as stack:
        if kind in CUBES:
            (data, picture, *header), (cube, preview) = [stack.enter_context(atomic(p)) for p in paths], result.pictures
            store_samples(picture, _upright(preview, orientation), deflated)
            if header:
                store_envi(data, header[0], cube, request.frame.camera)
            else:
                store_tiff_cube(data, cube, request.frame.camera)
            return
        for path, samples in zip(paths, result.pictures, strict=True):
            temporary = stack.enter_context(atomic(path))
            if samples.ndim == 1:
                temporary.write_bytes(samples.data)
            elif path.suffix == ".dng":
                settings = request.develop_settings
                balance = settings.balance[named_bands(request.frame.camera.bands)[""]].numpy()
                store_dng(temporary, samples, balance, settings.matrix.numpy(), kind == "bayer-dng", orientation)
            else:
                # A viewer rotates a DNG by its orientation tag, so the IR beside it is rotated here to match.
                turned = kind in PICTURES or kind.endswith("dng")
                store_samples(temporary, _upright(samples, orientation) if turned else samples, deflated)
            if request.frame.exif and path.suffix == ".jpg":
                temporary.write_bytes(with_exif(temporary.read_bytes(), request.frame.exif))
            elif request.frame.exif and path.suffix in (".tiff", ".dng"):
                add_exif(temporary, request.frame.exif)


def _result_notes(result: Finished, options: Options) -> list[str]:
    """Warnings about left-out frames, negative bands and lost highlights. `options` must be `with_camera_defaults`."""
    notes = []
    if result.unmatched > 0:
        notes.append(f"{result.unmatched} of its burst did not match the first frame, and were left out")
    if result.negative:
        notes.append("a band came out below zero on average; check the black level, the tile's phase and the crosstalk")
    # Unmixed bands can pass 1 where the sensor did not clip, and linear integer files cannot.
    if options.format not in PICTURES and sample_bits(options) != 32 and result.overflow >= 1e-3:
        lower = 2.0 ** -math.ceil(math.log2(result.peak))
        floats = "--format tiff --depth 32"
        notes.append(f"highlights above 1 do not fit this format; to keep them, pass --exposure {lower:g}, or {floats}")
    return notes


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    return np.moveaxis(upright(np.moveaxis(samples, 2, 0), orientation), 0, 2)


class Writer:
    """Call `write` for each task and then `finish`; and `close`, whether or not those succeeded."""

    #: Whether `write` must get the frames in order, on one thread.
    in_order = True

    def __init__(self, options: Options) -> None:
        self.options = options

    def write(self, task: FrameTask) -> list[Record]:
        """Write one task, and return the records that this completes."""
        raise NotImplementedError

    def finish(self) -> list[Record]:
        """Any records that are still held back."""
        return []

    def close(self) -> None:
        """Release what is open, and discard what is unfinished."""

    def _result(self, task: FrameTask) -> Finished:
        assert task.result is not None and task.request is not None
        result = task.result()
        if not result.finite:
            raise InputError(f"{task.record['method']} gave values that are not numbers; check the camera and weights")
        task.record["outputs"] = [path.name for path in task.paths]
        task.record["notes"] += _result_notes(result, with_camera_defaults(self.options, task.request.frame.camera))
        return result


class PipeWriter(Writer):
    """Sends one picture of each frame into a pipe. It keeps no report."""

    def __init__(self, options: Options, target: Path) -> None:
        super().__init__(options)
        self._pipe = VideoPipe(target, options.format, pictures_a_second(options))

    def close(self) -> None:
        self._pipe.close()

    def write(self, task: FrameTask) -> list[Record]:
        try:
            if task.request is not None:
                picture = _upright(self._result(task).pictures[0], task.request.frame.orientation)
                width, height = self._pipe.add(picture)
                # Headerless pictures do not state their size, so report it if it differs from the frame's.
                if (height, width) != task.request.frame.pixels.shape and self.options.format != "y4m":
                    task.record["notes"].append(f"its pictures are {width}x{height}")
                task.record["status"] = "done"
        except ClosedPipeError:
            raise
        except InputError as error:
            task.fail(error)
        return [task.record]


class FrameWriter(Writer):
    """Gives each frame its own files."""

    in_order = False

    def __init__(self, options: Options, ledger: Ledger) -> None:
        super().__init__(options)
        self._ledger = ledger

    def write(self, task: FrameTask) -> list[Record]:
        try:
            if task.request is not None:
                result = self._result(task)
                self._ledger.begin(task.record)
                write_outputs(task.paths, result, task.request, self.options.format)
                self._ledger.complete([task.record], task.paths)
        except InputError as error:
            task.fail(error)
        return self._ledger.report([task.record])


class VideoWriter(Writer):
    """Gives each sequence a colour video, and one for each further picture. They appear whole, or not at all."""

    def __init__(self, options: Options, ledger: Ledger) -> None:
        super().__init__(options)
        self._ledger, self._stack = ledger, ExitStack()
        # The open videos, and the records of the frames in them.
        self._files: list[VideoFile] = []
        self._records: list[Record] = []

    def write(self, task: FrameTask) -> list[Record]:
        earlier = self.finish() if task.job.position == 0 else []
        try:
            if task.request is not None:
                self._add(task, self._result(task).pictures, task.request.frame.orientation)
                return earlier
        except InputError as error:
            task.fail(error)
            task.record.pop("outputs", None)  # the video holds only the other frames
        return earlier + self._ledger.report([task.record])

    def _add(self, task: FrameTask, pictures: list[np.ndarray], orientation: int) -> None:
        if not self._files:
            self._ledger.begin(task.record)
            rate = pictures_a_second(self.options)
            with ExitStack() as stack:
                self._files = [stack.enter_context(VideoFile(path, rate)) for path in task.paths]
                self._stack = stack.pop_all()
        if len(pictures) != len(self._files):
            raise InputError("has other bands than the frames before it; restore it by itself")
        for file, samples in zip(self._files, pictures, strict=True):
            file.add(_upright(samples, orientation))
        task.record["notes"] += self._files[0].notes
        self._records.append(task.record)

    def finish(self) -> list[Record]:
        paths, records = [file.path for file in self._files], self._records
        self._files, self._records = [], []
        if not records:
            self.close()
            return []
        try:
            self._stack.close()
            self._ledger.complete(records, paths)
        except InputError as error:
            for record in records:
                record |= {"status": "failed", "error": str(error)}
        return self._ledger.report(records)

    def close(self) -> None:
        # A video that is left with an error is discarded.
        self._stack.__exit__(GeneratorExit, GeneratorExit(), None)
