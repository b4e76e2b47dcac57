"""The one exception for bad input, and the limits checked before anything is allocated."""

MAX_PIXELS = 256_000_000
MAX_TILE = 16
MAX_BANDS = 64
MAX_KERNEL = 129


class InputError(ValueError):
    """Bad input. The message is one line: the file, the cause and the fix."""


def check_size(name: object, height: int, width: int) -> None:
    """Refuse a frame that is empty or larger than `MAX_PIXELS`."""
    if height < 1 or width < 1 or height * width > MAX_PIXELS:
        raise InputError(
            f"{name}: {width}x{height} is outside the limit of 1 to {MAX_PIXELS:,} pixels; "
            "check the size, or crop the frame"
        )
