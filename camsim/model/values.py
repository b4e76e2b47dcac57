"""The kinds of value that the camera file's tables share."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import Field

Amount = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]


def either(value: Any, validate: Callable[[Any], Any], expected: str) -> Any:
    """One plain message for a key that has two forms, where pydantic would give one for each."""
    try:
        return validate(value)
    except ValueError:
        raise ValueError(f"{expected}, not {value!r:.40}") from None


def as_array(values: Any) -> np.ndarray:
    try:
        return np.array(values, float)
    except ValueError:
        raise ValueError("has rows of different lengths; make them equal") from None
