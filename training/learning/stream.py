"""Training on more scenes than fit in memory, through a window that slides over the files as training goes on."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from torch import Tensor

from camsim.io.scenes import count_bands, find_scenes, read_scene
from camsim.model.camera import Camera
from camsim.torch_tools import LazySequence
from training.learning.patches import hold_out

_Files = tuple[Path, Path | None]

# A scene stays in memory for at least about this many steps, so that reading keeps up; and a window's least size.
_LEAST_STAY, _FEWEST = 200, 2


class SceneStream(LazySequence[Tensor]):
    """The scenes in memory now. Which they are depends on the step alone, so resumed and parallel runs agree.

    Args:
        files: each scene's colour picture and its NIR partner.
        window: how many to hold.
        pace: steps between loading one new scene and the next.
    """

    def __init__(self, files: Sequence[_Files], bands: int | Camera, window: int, pace: int) -> None:
        self._files = [files[i] for i in np.random.default_rng(0).permutation(len(files))]
        self._bands, self._window, self._pace = bands, min(window, len(files)), pace
        self._reader, self._first, self._process = ThreadPoolExecutor(1), 0, os.getpid()
        self._held: dict[int, Future[Tensor]] = {}
        self.seek(0)

    def seek(self, step: int) -> None:
        """Move to this step's window, and start reading the scene that comes next."""
        if self._process != os.getpid():  # a forked worker inherits the loaded scenes, but not the reader thread
            self._held = {i: scene for i, scene in self._held.items() if scene.done()}
            self._reader, self._process = ThreadPoolExecutor(1), os.getpid()
        self._first = step // self._pace
        wanted = [(self._first + i) % len(self._files) for i in range(self._window + 1)]
        self._held = {i: self._held[i] for i in wanted if i in self._held}
        for i in wanted:
            if i not in self._held:
                colour, infrared = self._files[i]
                self._held[i] = self._reader.submit(read_scene, colour, infrared, self._bands)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_reader": None, "_held": {}, "_process": None}

    def __len__(self) -> int:
        return self._window

    def item(self, index: int) -> Tensor:
        return self._held[(self._first + index) % len(self._files)].result()


def scenes_within(
    folders: Iterable[str], bands: int | Camera, memory: float, validation: float
) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    """Scenes to train on and to validate on, in about `memory` bytes. They stream from disk if they do not fit."""
    files = [pair for folder in folders for pair in find_scenes(Path(folder), count_bands(bands))]
    scenes: list[Tensor] = []
    used = 0
    for pair in files:
        scenes.append(read_scene(*pair, bands))
        used += scenes[-1].nbytes
        if used > memory and len(files) > _FEWEST + 1:
            break
    else:
        return hold_out(scenes, validation)
    capacity, pixels = len(scenes) - 1, used / len(scenes) / count_bands(bands) / 4
    del scenes
    files, held = hold_out(files, validation)
    held = held[: max(1, capacity // 8)]
    window = max(_FEWEST, capacity - len(held) - 1)
    # A new scene is loaded every step if scenes have this many pixels, and less often if they are larger.
    pixels_per_step = 1_000_000
    pace = max(1, round(pixels / pixels_per_step), _LEAST_STAY // window)
    return SceneStream(files, bands, window, pace), [read_scene(*pair, bands) for pair in held]
