"""Frames saved from NumPy or MATLAB."""

import math
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from camsim.errors import MAX_PIXELS, check_size
from camsim.io.raw.container import Container, Shape, Stored

# To find a stack's frame axis, each reading's aspect ratio is compared with the usual one, as |log(ratio / usual)|.
# In those units: the bias towards the format's usual axis order, and the distance beyond which a shape is implausible.
_USUAL_ASPECT, _FORMAT_BIAS, _IMPLAUSIBLE_ASPECT = 1.3, 0.5, 1.8
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+")


class _Arrays(Container):
    """One or more arrays, each a frame or a stack of them. A subclass calls `_index`, and implements `_load`."""

    # Whether a stack's frames are along its last axis, as is usual in MATLAB.
    _frames_last = False

    def _index(self, shapes: dict[str, tuple[int, ...]], skipped: Sequence[str] = ()) -> None:
        self._notes: tuple[str, ...] = ()
        sizes = {name: math.prod(shape) for name, shape in shapes.items()}
        largest = max(sizes.values(), default=0)
        # An array with fewer values than this, beside a larger one, is metadata such as a colour matrix.
        least_frame = 256
        pictures = [
            name for name, shape in shapes.items() if sum(n >= 8 for n in shape) >= 2 and sizes[name] >= least_frame
        ]
        names = pictures or [name for name in shapes if sizes[name] == largest]
        if not largest or (skipped and largest < least_frame):
            inside = f" outside {', '.join(skipped[:4])}, and structures are not opened" if skipped else ""
            raise self.refusal(f"holds no frames{inside}; save them as a plain array")
        # The names of a series differ only in their numbers. Other names may be a dark frame or a processed result.
        if len({re.sub(r"\d+", "0", name) for name in names}) > 1:
            raise self.refusal(f"holds several pictures ({', '.join(names[:6])}); save the raw frames by themselves")
        names.sort(key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
        self._frames = [
            (name, i) for name in names for i in range(len(self._as_frames(np.broadcast_to(0, shapes[name]))))
        ]
        if len(names) == 1 and len(shapes) > 1:
            self._notes += (f"read the array {names[0]!r}",)
        self._loaded: tuple[str, np.ndarray] | None = None
        self.count = len(self._frames)

    def _as_frames(self, array: np.ndarray) -> np.ndarray:
        """(frames, channels, H, W)."""
        shape = array.shape
        if array.ndim in (1, 2):
            frames = np.atleast_2d(array)[None, None]
        elif array.ndim == 3 and shape[2] <= 4 < shape[0] and not self._frames_last:
            frames = np.moveaxis(array, 2, 0)[None]
        elif array.ndim == 3:
            frames = (np.moveaxis(array, 2, 0) if self._stacked_last(shape) else array)[:, None]
        elif array.ndim == 4 and self._frames_last and shape[2] <= 4 < shape[1]:
            frames = array.transpose(3, 2, 0, 1)
        elif array.ndim == 4 and min(shape[1], shape[3]) <= 4:
            frames = array if shape[1] <= 4 else np.moveaxis(array, 3, 1)
        elif array.ndim == 4 and shape[0] == 1:
            frames = array[0][:, None]
        else:
            raise self.refusal(f"has shape {shape}; save (H, W) or (frames, H, W)")
        check_size(self.path, frames.shape[2], frames.shape[3], frames.shape[1])
        return frames

    def _stacked_last(self, shape: tuple[int, ...]) -> bool:
        """Whether a stack's frames are on its last axis, by the size that the user gave, or else by aspect ratio."""
        if self.shape in (shape[:2], shape[1:]) and shape[:2] != shape[1:]:
            return self.shape == shape[:2]
        first, last = (abs(math.log(max(w, 1) / max(h, 1) / _USUAL_ASPECT)) for h, w in (shape[1:], shape[:2]))
        at_last = last < first + (_FORMAT_BIAS if self._frames_last else -_FORMAT_BIAS)
        if min(shape) >= 8 and max(first, last) < _IMPLAUSIBLE_ASPECT and not self._notes:
            count, (height, width) = (shape[2], shape[:2]) if at_last else (shape[0], shape[1:])
            self._notes += (f"it is taken as {count} frames of {width}x{height}; if it is not, pass --size",)
        return at_last

    def _load(self, name: str) -> np.ndarray:
        raise NotImplementedError

    def read(self, index: int) -> Stored:
        name, frame = self._frames[index]
        loaded = self._loaded
        if loaded is None or loaded[0] != name:
            loaded = (name, self._load(name))
        # A compressed stack is held until its last frame, since it can only be read whole.
        self._loaded = loaded if self._frames[index + 1 : index + 2] == [(name, frame + 1)] else None
        samples = self._as_frames(loaded[1])[frame]
        native = np.array(samples, samples.dtype.newbyteorder("="), order="C")
        return Stored(native, byte_order="big" if samples.dtype.byteorder == ">" else "little", notes=self._notes)

    def _check_whole(self, shapes: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
        if any(math.prod(shape) > 4 * MAX_PIXELS for shape in shapes.values()):
            raise self.refusal("holds an array too large to unpack at once; save it as .npy, which is read by frame")
        return shapes


class Npy(_Arrays):
    def __init__(self, path: Path, shape: Shape | None) -> None:
        super().__init__(path, shape)
        array: Any = self._load("")
        self._index({"": array.shape})
        if path.stat().st_size > array.offset + array.nbytes:
            self.fault = "goes on, as if several arrays were saved into it; stack them into one"

    def _load(self, name: str) -> np.ndarray:
        return np.load(self.path, mmap_mode="r", allow_pickle=False)


class Npz(_Arrays):
    def __init__(self, path: Path, shape: Shape | None) -> None:
        super().__init__(path, shape)
        shapes = {}
        with zipfile.ZipFile(path) as archive:
            for member in (name for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(member) as file:
                    if np.lib.format.read_magic(file) == (1, 0):
                        found, _, dtype = np.lib.format.read_array_header_1_0(file)
                    else:
                        found, _, dtype = np.lib.format.read_array_header_2_0(file)
                if dtype.kind in "uif":
                    shapes[member.removesuffix(".npy")] = found
        self._index(self._check_whole(shapes))

    def _load(self, name: str) -> np.ndarray:
        with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return archive[name]


class Matlab(_Arrays):
    _frames_last = True

    def __init__(self, path: Path, shape: Shape | None) -> None:
        super().__init__(path, shape)
        with path.open("rb") as file:
            listed = whosmat(file)
        self._classes = {name: kind for name, _, kind in listed if _MATLAB_NUMBERS.fullmatch(kind)}
        shapes = {name: shape for name, shape, _ in listed if name in self._classes}
        self._index(self._check_whole(shapes), [name for name, _, kind in listed if kind in ("struct", "cell")])

    def _load(self, name: str) -> np.ndarray:
        with self.path.open("rb") as file:
            array = loadmat(file, variable_names=[name])[name]
        # MATLAB stores integer-valued doubles in the smallest type that holds them.
        return array if np.iscomplexobj(array) else array.astype(self._classes[name], copy=False)
