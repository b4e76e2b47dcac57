"""Shared by the commands: flags, and printing that does not interpret user text as markup."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter
from rich import box, progress
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from camsim.choices import Packing
from camsim.errors import InputError
from camsim.host import process_share
from camsim.io.pixel_formats import pixel_format

Output = Annotated[Path, Parameter(name=["--output", "-o"])]
Several = Annotated[list[str], Parameter(consume_multiple=True)]


@Parameter(name="*", group="How samples are stored (these override the camera file)")
@dataclass(frozen=True)
class Layout:
    """How samples are stored.

    Attributes:
        size: WIDTHxHEIGHT in pixels, without the rows and columns around the picture.
        pixel_format: a GenICam or V4L2 name, such as BayerRG12p or SRGGB10P. It sets packing, bits and tile.
        bits: bits per sample, 8 to 16. It also sets the white level if the camera gives none.
        packing: mipi for RAW10, RAW12 and RAW14; lsb for GenICam's 10p and 12p; gige for its 10Packed and 12Packed;
            msb for a stream of bits from the highest.
        stride: bytes from one row to the next.
        bit_align: where the bits sit in 16; found from the data by default.
        byte_order: found from the data by default.
        offset: bytes to skip at the start of the file.
        rows_above: status or optical-black rows before each picture.
        rows_below: the same, after it.
        columns_left: optical-black or unused columns before each row.
        columns_right: the same, after it.
        frame_stride: bytes from one frame of a dump to the next, if each has a header, or the last is cut short.
    """

    size: str | None = None
    pixel_format: str | None = None
    bits: int | None = None
    packing: Packing | None = None
    stride: int | None = None
    bit_align: Literal["low", "high"] | None = None
    byte_order: Literal["little", "big"] | None = None
    offset: int | None = None
    rows_above: int | None = None
    rows_below: int | None = None
    columns_left: int | None = None
    columns_right: int | None = None
    frame_stride: int | None = None

    def __post_init__(self) -> None:
        if self.pixel_format is not None:
            pixel_format(self.pixel_format)


def given(flags: Any) -> dict[str, Any]:
    """The flags of a group that were set."""
    return {} if flags is None else {key: value for key, value in asdict(flags).items() if value is not None}


def say(text: object, error: bool = False) -> None:
    printable = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))
    Console(stderr=error).print(Text(printable), soft_wrap=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*(Column(Text(name)) for name in header), box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*(Text(f"{cell:.4g}" if isinstance(cell, float) else str(cell)) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=160)).print(table)


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yields `update(done, total=None)`. Only the first of several processes draws; a log gets a line each 30 s."""
    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    console = Console(stderr=True)
    hidden = process_share()[0] > 0 or not console.is_terminal
    with progress.Progress(*columns, console=console, disable=hidden, transient=True) as bar:
        task = bar.add_task(label, total=total)
        last = time.monotonic()

        def update(done: int, total: int | None = None) -> None:
            nonlocal last
            bar.update(task, completed=done, total=total)
            if hidden and not process_share()[0] and time.monotonic() > last + 30:
                last = time.monotonic()
                say(f"{label}: {done} of {whole}" if (whole := bar.tasks[0].total) else f"{label}: {done}", error=True)

        yield update


@contextmanager
def naming(*sources: object) -> Iterator[None]:
    """Prefix any `InputError` with these file names, which the numerical code does not know."""
    try:
        yield
    except InputError as error:
        named = any(str(error).startswith(str(source)) for source in sources)
        raise (error if named else InputError(f"{', '.join(map(str, sources))}: {error}")) from None


def show_scores(scores: Mapping[str, Mapping[str, object]]) -> None:
    """Print rows that share columns as one table. A row that shares none is printed vertically, as it may be long."""
    groups: list[dict[str, Mapping[str, object]]] = []
    for name, row in scores.items():
        if not groups or not any(set(row) & set(other) for other in groups[-1].values()):
            groups.append({})
        groups[-1][name] = row
    for group in groups:
        columns = list(dict.fromkeys(column for row in group.values() for column in row))
        if len(group) == 1 and len(groups) > 1:
            show_table([*group, ""], (list(item) for row in group.values() for item in row.items()))
        else:
            show_table(["", *columns], ([name, *(row.get(c, "") for c in columns)] for name, row in group.items()))
