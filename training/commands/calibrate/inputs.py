"""What the calibration commands read: frames, and lists of numbers."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from camsim.commands.common import Layout, given, say
from camsim.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from camsim.model.camera import Camera


def read_frames(
    paths: list[Path], camera: "Camera | str | None", layout: Layout | None, every: bool = False, dark: bool = False
) -> "tuple[list[Tensor], Camera]":
    """Each file's first frame, or all of them; and the camera, with their levels and layout."""
    from camsim.io.raw.file import RawFile
    from camsim.io.raw.merge import layout_flags
    from camsim.model.camera import Camera

    known = Camera.load(camera) if isinstance(camera, str) else camera
    files = [RawFile(path, known, **given(layout)) for path in paths]
    read = RawFile._dark if dark else RawFile.__getitem__
    frames = [(file.path, read(file, i)) for file in files for i in range(len(file) if every else 1)]
    # With `every`, the frames are darks and flats, which are expected to be far below the white level.
    notes = {note: path for path, frame in frames for note in frame.notes if not every or "far below" not in note}
    for note, path in notes.items():
        say(f"{path}: {note}", error=True)
    first = frames[0][1].camera
    raws = [_on_scale_of(first, frame.raw, frame.camera) for _, frame in frames]
    return raws, first.replace(raw=layout_flags(paths[0], given(layout))[0])


def _on_scale_of(camera: "Camera", raw: "Tensor", own: "Camera") -> "Tensor":
    """Rescale `raw` from the black level of `own` to that of `camera`, since a fit needs one level for all frames."""
    to, of = camera.file.levels, own.file.levels
    if to is None or of is None or to.black == of.black or to.white != of.white:
        return raw
    return (raw * (of.white - of.black) + of.black - to.black) / (to.white - to.black)


def numbers(text: str, count: int, flag: str, example: str) -> list[float]:
    try:
        values = [float(part) for part in text.lower().replace("x", " ").replace(",", " ").replace(";", " ").split()]
    except ValueError:
        values = []
    if len(values) != count or not all(map(math.isfinite, values)):
        raise InputError(f"{flag} {text}: needs {count} numbers, such as {example}")
    return values
