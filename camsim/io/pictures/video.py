"""Video, written a frame at a time: MP4 files, and uncompressed pictures into a pipe."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from functools import cache
from pathlib import Path
from types import TracebackType
from typing import Self

import cv2
import numpy as np

from camsim.atomic import atomic
from camsim.errors import InputError

_LUMA = np.array([0.2126, 0.7152, 0.0722])
_CHROMA = np.array([((0, 0, 1) - _LUMA) / (1 - _LUMA[2]), ((1, 0, 0) - _LUMA) / (1 - _LUMA[0])]) / 2
_TO_Y, _TO_UV = np.append(_LUMA * 219 / 255, 16)[None], np.append(_CHROMA * 224 / 255, [[128], [128]], 1)
_GREY_TO_Y = (np.arange(256) * 219 / 255 + 16).round().astype(np.uint8)


def even(samples: np.ndarray) -> np.ndarray:
    """Pad (H, W, C) to even sides, which video needs, by repeating the last row or column."""
    rows, columns = samples.shape[0] % 2, samples.shape[1] % 2
    return np.pad(samples, ((0, rows), (0, columns), (0, 0)), "edge") if rows or columns else samples


def yuv_planes(samples: np.ndarray, interleaved: bool) -> list[np.ndarray]:
    """RGB or grey (H, W, 1 or 3) as Y and then U and V: side by side for NV12, or one after the other."""
    samples = np.ascontiguousarray(even(samples))
    if samples.shape[2] == 1:
        return [cv2.LUT(samples, _GREY_TO_Y), np.full(samples.size // 2, 128, np.uint8)]
    halved = cv2.resize(samples, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    colour = cv2.transform(halved, _TO_UV)
    return [cv2.transform(samples, _TO_Y), *([colour] if interleaved else cv2.split(colour))]


#: H.264 encoders, the quickest first, with settings at which their loss is hard to see.
ENCODERS = {
    "h264_nvenc": "-preset p5 -rc vbr -cq 19 -b:v 0",
    "h264_videotoolbox": "-q:v 70",
    "libx264": "-preset veryfast -crf 17",
    "libopenh264": "-b:v 20M",
}
_TAGS = "-color_range tv -colorspace bt709 -color_primaries bt709 -color_trc bt709 -chroma_sample_location center"
_NO_H264 = "browsers will not play its MPEG-4 video; for H.264, install the ffmpeg program, with libx264"


class VideoFile:
    """A context in which to `add` frames. The file appears when it ends without an error."""

    def __init__(self, path: Path, fps: float) -> None:
        self.path, self._fps = path, fps
        self._stack, self._shape = ExitStack(), (0, 0)
        self._encoder: _H264 | _Mpeg4 | None = None

    def __enter__(self) -> Self:
        self._temporary = self._stack.enter_context(atomic(self.path))
        self._stack.push(self._finish)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._stack.__exit__(kind, error, trace)

    @property
    def notes(self) -> list[str]:
        return [_NO_H264] if isinstance(self._encoder, _Mpeg4) else []

    def add(self, samples: np.ndarray) -> None:
        """(H, W, 1 or 3) of 8 bits."""
        height, width = samples.shape[:2]
        if self._encoder is None:
            self._temporary.touch()  # so that an unwritable path gives its own error, not the encoder's
            size, program = (width + width % 2, height + height % 2), shutil.which("ffmpeg")
            encoder = program and _working_encoder(program, size)
            target = (self.path, self._temporary.absolute(), size, self._fps)
            self._encoder = _H264(program, encoder, *target) if program and encoder else _Mpeg4(*target)
            self._shape = (height, width)
        if (height, width) != self._shape:
            raise InputError(f"is {width}x{height}, unlike the frames before it in {self.path}; restore it by itself")
        self._encoder.add(samples)

    def _finish(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._encoder is not None:
            self._encoder.close(keep=error is None)
        elif error is None:
            raise InputError(f"{self.path}: got no frames; check the inputs")


def _command(program: str, encoder: str, size: tuple[int, int], fps: float) -> list[str]:
    source = f"-f rawvideo -pix_fmt yuv420p -video_size {size[0]}x{size[1]} -framerate {_ratio(fps)} {_TAGS} -i pipe:0"
    return [program, *f"-v error -y {source} -c:v {encoder} {ENCODERS[encoder]} -pix_fmt yuv420p {_TAGS}".split()]


@cache
def _working_encoder(program: str, size: tuple[int, int]) -> str | None:
    """The first encoder that can encode a test frame. ffmpeg also lists encoders for GPUs that the machine lacks."""
    for encoder in ENCODERS:
        command, blank = [*_command(program, encoder, size, 30), "-f", "null", "-"], bytes(size[0] * size[1] * 3 // 2)
        with suppress(OSError, subprocess.SubprocessError):
            subprocess.run(command, input=blank, capture_output=True, check=True, timeout=60)
            return encoder
    return None


class _H264:
    """H.264, encoded by an ffmpeg subprocess."""

    def __init__(self, program: str, encoder: str, name: Path, path: Path, size: tuple[int, int], fps: float) -> None:
        self._name, self._log = name, tempfile.TemporaryFile()  # noqa: SIM115
        # "file:" keeps a name from being taken for a protocol. A new session keeps Ctrl-C from reaching ffmpeg.
        command = [*_command(program, encoder, size, fps), "-movflags", "+faststart", "-f", "mp4", f"file:{path}"]
        with _sigterm_blocked():
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=self._log, stderr=self._log, start_new_session=True
            )
        self._broken = False

    def add(self, samples: np.ndarray) -> None:
        assert self._process.stdin is not None
        try:
            for plane in yuv_planes(samples, interleaved=False):
                self._process.stdin.write(plane.data)
        except OSError:
            self._broken = True
            raise self._failure() from None

    def close(self, keep: bool) -> None:
        with self._log:
            if not keep:
                self._process.kill()
            self._process.communicate()
            if keep and (self._process.returncode or self._broken):
                raise self._failure()

    def _failure(self) -> InputError:
        status = self._process.wait()
        self._log.seek(0)
        cause = self._log.read().decode(errors="replace").strip().partition("\n")[0] or f"status {status}"
        return InputError(f"{self._name}: ffmpeg stopped ({cause}); check the free space, or use --format jpg")


class _Mpeg4:
    """MPEG-4 Part 2, the one encoder that every build of OpenCV has."""

    def __init__(self, name: Path, path: Path, size: tuple[int, int], fps: float) -> None:
        self._name, self._target, self._count = name, path, 0
        # OpenCV crashes on a path that is not UTF-8, so write to a temporary path and copy the file afterwards.
        self._folder = tempfile.TemporaryDirectory()
        self._path = os.path.join(self._folder.name, "video.mp4")
        self._writer = cv2.VideoWriter(self._path, cv2.VideoWriter.fourcc(*"mp4v"), fps, size)
        if not self._writer.isOpened():
            raise InputError(f"{name}: cannot encode {size[0]}x{size[1]} as MPEG-4; use --format jpg")

    def add(self, samples: np.ndarray) -> None:
        code = cv2.COLOR_RGB2BGR if samples.shape[2] == 3 else cv2.COLOR_GRAY2BGR
        self._writer.write(cv2.cvtColor(np.ascontiguousarray(even(samples)), code))
        self._count += 1

    def close(self, keep: bool) -> None:
        self._writer.release()
        with self._folder:
            if keep:  # OpenCV does not report failed writes, so count the frames in the file
                reader = cv2.VideoCapture(self._path)
                found = max(round(reader.get(cv2.CAP_PROP_FRAME_COUNT)), 0)
                reader.release()
                if found != self._count:
                    raise InputError(f"{self._name}: got {found} of its {self._count} frames; check the free space")
                shutil.copyfile(self._path, self._target)


class ClosedPipeError(InputError):
    """Nothing more can be written."""


class VideoPipe:
    """Pictures as "rgb24", "nv12" or "y4m", into standard output ("-"), a named pipe or a device."""

    def __init__(self, target: str | Path, kind: str, fps: float) -> None:
        self._kind, self._fps, self._count, self._shape = kind, fps, 0, (0, 0)
        self._name = "standard output" if str(target) == "-" else str(target)
        self._descriptor = os.dup(1) if str(target) == "-" else os.open(target, os.O_WRONLY)
        if os.isatty(self._descriptor):
            self.close()
            raise InputError(f"{self._name}: is a terminal; pipe the pictures into a program, or redirect them")

    def add(self, samples: np.ndarray) -> tuple[int, int]:
        """(H, W, 1 or 3) of 8 bits. Returns the width and height that a reader gets."""
        rgb = self._kind == "rgb24"
        height, width = (samples if rgb else even(samples)).shape[:2]
        if self._count and (height, width) != self._shape:
            raise InputError(f"is {width}x{height}, unlike the frames before it; restore it by itself")
        if rgb:
            planes = [np.ascontiguousarray(samples) if samples.shape[2] == 3 else samples.repeat(3, 2)]
        else:
            planes = yuv_planes(samples, interleaved=self._kind == "nv12")
        rate = _ratio(self._fps).replace("/", ":")
        start = "" if self._count else f"YUV4MPEG2 W{width} H{height} F{rate} Ip A1:1 C420jpeg XCOLORRANGE=LIMITED\n"
        try:
            for part in [f"{start}FRAME\n".encode()] * (self._kind == "y4m") + [p.ravel().data for p in planes]:
                rest = memoryview(part)
                while rest:
                    rest = rest[os.write(self._descriptor, rest) :]
        except OSError as error:
            cause = "its reader closed it" if isinstance(error, BrokenPipeError) else f"cannot write ({error.strerror})"
            raise ClosedPipeError(f"{self._name}: {cause} after {self._count} frames, so camsim stopped") from None
        self._count, self._shape = self._count + 1, (height, width)
        return width, height

    def close(self) -> None:
        os.close(self._descriptor)


def _ratio(fps: float) -> str:
    exact = Fraction(fps).limit_denominator(10_000)
    return f"{exact.numerator}/{exact.denominator}"


@contextmanager
def _sigterm_blocked() -> Iterator[None]:
    """For programs started in the block. A service manager signals them all, but ffmpeg must outlive camsim."""
    if os.name != "posix":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
