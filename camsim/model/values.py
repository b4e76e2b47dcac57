"""The kinds of value that the camera file's tables share."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Field
from torch import Tensor

_Valid = TypeVar("_Valid")

Amount = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Matrix = list[list[float]]
Share = Annotated[float, Field(ge=0, le=1)]


def either(value: object, validate: Callable[[object], _Valid], expected: str) -> _Valid:
    """One plain message for a key that has two forms, where pydantic would give one for each."""
    try:
        return validate(value)
    except ValueError:
        raise ValueError(f"{expected}, not {value!r:.40}") from None


def as_array(values: object) -> np.ndarray:
    try:
        return np.array(values, float)
    except ValueError:
        raise ValueError("has rows of different lengths; make them equal") from None


def current(values: Tensor, written: object) -> Any:
    """A parameter's values. Those that have not moved keep the digits they were written with."""
    now, before = values.detach().cpu().numpy(), np.array(written, float)
    return np.where(now == before.astype(np.float32), before, now.astype(str).astype(float)).tolist()
