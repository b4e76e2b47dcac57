"""Writes that either happen whole or not at all."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from camsim.errors import InputError

#: The start of the name of a file that is still being written.
PARTIAL = ".partial-"


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, and move it into place if the block succeeds."""
    path = Path(path)
    # The name is fixed, so that a rerun replaces any partial file that a killed run left.
    name = os.fsencode(path.name)
    # A very long name is hashed, or the prefix would take it over the file system's limit.
    shortened = path.name if len(name) < 240 else f"{zlib.crc32(name)}{path.suffix}"
    temporary = path.with_name(PARTIAL + shortened)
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
