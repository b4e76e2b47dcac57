"""The exceptions for bad input, and the limits checked before anything is allocated."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

MAX_PIXELS = 256_000_000
MAX_TILE = 16
MAX_BANDS = 64
MAX_KERNEL = 129
MAX_MARGIN = 4096  # rows or columns beside a picture
MAX_STRIDE = 1 << 30
MAX_OFFSET = 1 << 48


class InputError(ValueError):
    """Bad input. The message is one line: the file, the cause and the fix."""


class UsageError(InputError):
    """Bad input that does not depend on any file's contents, such as an unknown name. Commands exit with 2."""


def check_size(name: object, height: int, width: int, channels: int = 1) -> None:
    """Refuse a frame that is empty or larger than `MAX_PIXELS`."""
    if height < 1 or width < 1 or height * width > MAX_PIXELS:
        raise InputError(
            f"{name}: {width}x{height} is outside the limit of 1 to {MAX_PIXELS:,} pixels; "
            "check the size, or crop the frame"
        )
    if channels > MAX_BANDS or channels * height * width > 4 * MAX_PIXELS:
        raise InputError(f"{name}: {channels} channels of {width}x{height} are over the limit; save fewer")


def suggest(word: str, options: Iterable[str]) -> str:
    """The advice in the error message for a name that is not among `options`."""
    options = list(options)
    close = difflib.get_close_matches(word.lower(), options, 1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(options)}"


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Wrap the import of an optional package. If it is missing, the error names the extra that installs it."""
    try:
        yield
    except ImportError as error:
        fix = f"add camsim's extra, as in pip install '.[{extra}]', or with its wheel in place of the dot"
        raise InputError(f"{purpose} needs {error.name or 'a further package'}; {fix}") from None


def check_tensor(value: object, name: str) -> None:
    """Refuse a NumPy array, or anything else that is not a tensor."""
    if not hasattr(value, "requires_grad"):
        fix = "pass torch.from_numpy(array).float()" if hasattr(value, "ndim") else "pass a tensor"
        raise InputError(f"{name} is of type {type(value).__name__}; {fix}, shaped (N, channels, H, W)")
