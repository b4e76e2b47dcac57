"""Writes that either happen whole or not at all."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from camsim.errors import InputError


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, and move it into place if the block succeeds."""
    path = Path(path)
    # A fixed name, so that a rerun clears away what a killed run left.
    short = len(os.fsencode(path.name)) < 240  # or the hidden name would be too long
    temporary = path.with_name(
        f".partial-{path.name if short else f'{zlib.crc32(os.fsencode(path.name))}{path.suffix}'}"
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write ({error.strerror or error}); choose another place") from None


def refuse_existing(path: Path, overwrite: bool, *inputs: str | Path | None) -> None:
    """Never write over an input, nor over an earlier result unless asked."""
    if not path.exists():
        return
    if any(p is not None and Path(p).exists() and path.samefile(p) for p in inputs):
        raise InputError(f"{path}: is also an input; choose another output")
    if not overwrite:
        raise InputError(f"{path}: already exists; pass --overwrite, or choose another output")
