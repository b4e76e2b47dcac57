"""A sensor's dark image: what each pixel reads without light. It is kept in a file beside the camera's."""

import hashlib
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor
from torch.nn import functional

from camsim.atomic import atomic


class DarkImage(str):
    """A dark frame. Its string value is a hash of its pixels, so that tables holding it can be compared and printed.

    Attributes:
        values: (H, W), with black at 0 and white at 1.
    """

    values: np.ndarray

    def __new__(cls, values: np.ndarray) -> Self:
        values = np.ascontiguousarray(values, np.float32)
        digest = hashlib.sha256(values.data).hexdigest()[:16]
        image = super().__new__(cls, f"{values.shape[1]}x{values.shape[0]} {digest}")
        image.values = values
        return image

    def __reduce__(self) -> tuple[Any, ...]:
        return DarkImage, (self.values,)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @classmethod
    def given(cls, source: object) -> "DarkImage | None":
        """From the name of a .npy file, or from the values."""
        if source is None or isinstance(source, DarkImage):
            return source
        if isinstance(source, str | Path):
            try:
                source = np.load(source, allow_pickle=False)
            except OSError as error:
                raise ValueError(f"{source}: {error.strerror}; keep it beside the camera file") from None
            except (ValueError, EOFError):
                raise ValueError(f"{source} is no whole .npy file; copy it again, or calibrate again") from None
        values = np.asarray(source.detach().cpu() if isinstance(source, Tensor) else source)
        if values.ndim != 2 or values.dtype.kind != "f" or not values.size or not (np.abs(values) <= 1).all():
            raise ValueError("needs (H, W) floats, with black at 0 and white at 1; `camsim calibrate noise` makes them")
        return cls(values)

    @staticmethod
    def beside(camera: Path) -> Path:
        return camera.with_name(f"{camera.stem}.dark.npy")

    def save(self, path: Path) -> None:
        with atomic(path) as temporary, temporary.open("wb") as file:
            np.save(file, self.values)


def over_frame(dark: Tensor, frame: Tensor) -> Tensor:
    """The dark image cropped or zero-padded to the frame's size, aligned at the top-left pixel."""
    return functional.pad(dark.to(frame), (0, frame.shape[-1] - dark.shape[1], 0, frame.shape[-2] - dark.shape[0]))
