"""MP4 files, written a frame at a time."""

from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Self

import cv2
import numpy as np

from camsim.atomic import atomic
from camsim.errors import InputError


class VideoFile:
    """A context in which to `add` frames. The file appears when it ends without an error."""

    def __init__(self, path: Path, fps: float) -> None:
        self.path, self._fps, self._count = path, fps, 0
        self._stack, self._shape = ExitStack(), (0, 0)
        self._writer: cv2.VideoWriter | None = None

    def __enter__(self) -> Self:
        self._temporary = self._stack.enter_context(atomic(self.path))
        self._stack.push(self._finish)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._stack.__exit__(kind, error, trace)

    def add(self, samples: np.ndarray) -> None:
        """(H, W, 1 or 3) of 8 bits. An odd side gets its last line twice, since the format needs even ones."""
        height, width = samples.shape[:2]
        if self._writer is None:
            self._shape, self._writer = (height, width), self._open((width + width % 2, height + height % 2))
        if (height, width) != self._shape:
            raise InputError(f"is {width}x{height}, unlike the frames before it in {self.path}; restore it by itself")
        code = cv2.COLOR_RGB2BGR if samples.shape[2] == 3 else cv2.COLOR_GRAY2BGR
        picture = cv2.cvtColor(np.ascontiguousarray(samples), code)
        self._writer.write(cv2.copyMakeBorder(picture, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE))
        self._count += 1

    def _open(self, size: tuple[int, int]) -> cv2.VideoWriter:
        self._temporary.touch()  # so that an unwritable place is named as such
        # MPEG-4 Part 2 is the one encoder that every build of OpenCV has.
        writer = cv2.VideoWriter(str(self._temporary.absolute()), cv2.VideoWriter.fourcc(*"mp4v"), self._fps, size)
        if not writer.isOpened():
            raise InputError(f"{self.path}: cannot encode {size[0]}x{size[1]} as MPEG-4; use --format jpg")
        return writer

    def _finish(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._writer is not None:
            self._writer.release()
        if error is None:  # OpenCV does not report failed writes, so the file is asked
            reader = cv2.VideoCapture(str(self._temporary.absolute()))
            found = round(reader.get(cv2.CAP_PROP_FRAME_COUNT))
            reader.release()
            if found != self._count or not found:
                raise InputError(f"{self.path}: got {max(found, 0)} of its {self._count} frames; check the free space")
