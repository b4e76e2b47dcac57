"""Keys of the camera file that hold one entry for each band."""

from collections.abc import Iterator
from dataclasses import dataclass

from camsim.text import Table


@dataclass(frozen=True)
class PerBand:
    """Marks such a key: `Annotated[list[float], PerBand()]`. The file is then checked, and cut down, with no more code.

    Attributes:
        depth: how many levels of other lists lie outside the one over the bands.
    """

    depth: int = 0


def per_band_lists(table: Table, tables: dict, prefix: str = "") -> Iterator[tuple[str, list]]:
    """Each list over the bands in `tables`, which is `table.plain()`, with its key. They may be changed in place."""
    for name, field in type(table).model_fields.items():
        if isinstance(inner := getattr(table, name), Table) and name in tables:
            yield from per_band_lists(inner, tables[name], f"{prefix}{name}.")
        for mark in (mark for mark in field.metadata if isinstance(mark, PerBand) and name in tables):
            lists = [tables[name]]
            for _ in range(mark.depth):
                lists = [inside for outside in lists for inside in outside]
            yield from ((f"{prefix}{name}", values) for values in lists)
