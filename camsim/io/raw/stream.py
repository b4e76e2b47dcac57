"""Headerless frames from standard input or a named pipe, read once and in order."""

import os
import select
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from camsim.errors import InputError
from camsim.io.raw.container import Tables
from camsim.io.raw.geometry import Frames
from camsim.io.raw.merge import merge, no_tile
from camsim.io.raw.reader import RawReader


def is_stream(path: str | Path) -> bool:
    """Whether this is "-", a pipe or a device."""
    with suppress(OSError, ValueError):
        return str(path) == "-" or stat.S_IFMT(os.stat(path).st_mode) in (stat.S_IFIFO, stat.S_IFCHR)
    return False


class StreamReader(RawReader):
    """Iterate over `arrivals` to receive the frames. Each can then be `read` once, on any thread."""

    def __init__(self, source: str | Path, camera: Tables, flags: Tables) -> None:
        self._source = None if str(source) == "-" else source
        self.path, self.camera, self._flags = Path(self._source or "standard input"), camera, flags
        if not camera and "pixel_format" not in flags:
            raise no_tile(self.path)
        self._container, self._first_is_high, self.count = None, None, 0
        self._dump = merge(self.path, flags, camera)
        self._frames = Frames.streamed(self._dump.layout, self._dump.bits, self.path)
        self._waiting: dict[int, np.ndarray] = {}
        self._stopped = False

    def name(self, index: int) -> str:
        return f"{self.path} (frame {index})"

    def stop(self) -> None:
        """End `arrivals` quietly. This may be called from any thread, or from a signal's handler."""
        self._stopped = True

    def arrivals(self) -> Iterator[int]:
        """The index of each frame, as soon as its last byte has come."""
        # Opening a pipe would otherwise wait for its writer, and could not be stopped.
        descriptor = os.dup(0) if self._source is None else os.open(self._source, os.O_RDONLY | os.O_NONBLOCK)
        frames, index = self._frames, 0
        # Seconds between checks for `stop` while waiting for bytes.
        poll_interval = 0.1
        with open(descriptor, "rb", buffering=0) as file:

            def received(count: int) -> np.ndarray:
                data, filled = np.empty(count, np.uint8), 0
                while filled < count and not self._stopped:
                    if os.name != "posix" or select.select([file], [], [], poll_interval)[0]:
                        if (more := file.readinto(data.data[filled:])) == 0:
                            break
                        filled += more or 0
                return data[:filled]

            received(frames.layout.offset)
            while len(data := received(frames.length)) == frames.length:
                self._waiting[index] = data
                yield index
                received((frames.layout.frame_stride or frames.length) - frames.length)
                index += 1
        if not self._stopped and not index and not len(data):
            raise InputError(f"{self.path}: ended before any frame came; check the program that feeds it")
        if not self._stopped and len(data):
            part = f"{len(data)} of the next one's {frames.length} bytes"
            fix = "check the program that feeds it, and --size, --bits and --packing"
            raise InputError(f"{self.path}: ended after {index} whole frames and {part}; {fix}")

    def _bytes(self, index: int) -> np.ndarray:
        # The first frame is kept, since it decides the bit alignment of later, dimmer ones.
        return self._waiting.pop(index) if index else self._waiting[0]
