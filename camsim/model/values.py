"""The kinds of value that the camera file's tables share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, WrapValidator
from torch import Tensor

from camsim.text import Table

Amount = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Matrix = list[list[float]]
Share = Annotated[float, Field(ge=0, le=1)]


def either(expected: str) -> WrapValidator:
    """Marks a key that has two forms. A failure gives one message, where pydantic would give one for each form."""

    def validated(value: object, validate: Callable[[object], object]) -> object:
        try:
            return validate(value)
        except ValueError:
            raise ValueError(f"{expected}, not {value!r:.40}") from None

    return WrapValidator(validated)


def as_array(values: object) -> np.ndarray:
    try:
        return np.array(values, float)
    except ValueError:
        raise ValueError("has rows of different lengths; make them equal") from None


def current(values: Tensor, written: object) -> Any:
    """A parameter's values as plain numbers. Unchanged ones keep the exact digits of `written`, the file's value."""
    now, before = values.detach().cpu().numpy(), np.array(written, float)
    return np.where(now == before.astype(np.float32), before, now.astype(str).astype(float)).tolist()


@dataclass(frozen=True)
class PerBand:
    """Marks a key with one entry per band: `Annotated[list[float], PerBand()]`.

    `per_band_lists` finds such keys, so that their lengths can be checked and bands removed from them.

    Attributes:
        depth: the nesting level of the list over the bands; 0 if it is the outermost.
    """

    depth: int = 0


def per_band_lists(table: Table, tables: dict, prefix: str = "") -> Iterator[tuple[str, list]]:
    """Each per-band list in `tables`, which is `table.plain()`, with its key. Callers may edit the lists in place."""
    for name, field in type(table).model_fields.items():
        if isinstance(inner := getattr(table, name), Table) and name in tables:
            yield from per_band_lists(inner, tables[name], f"{prefix}{name}.")
        for mark in (mark for mark in field.metadata if isinstance(mark, PerBand) and name in tables):
            lists = [tables[name]]
            for _ in range(mark.depth):
                lists = [inside for outside in lists for inside in outside]
            yield from ((f"{prefix}{name}", values) for values in lists)
