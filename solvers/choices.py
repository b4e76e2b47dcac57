"""The names that users choose among. Commands list them without importing torch."""

import os
from collections.abc import Sequence

from camsim.errors import InputError, UsageError, suggest
from solvers.catalogue import CATALOGUE

METHODS = ("auto", *CATALOGUE)
#: The finest grid, in sensor pixels, that hand-held frames have anything to say about.
MOST_SCALE = 4
GUIDED_METHODS = ("auto", "learned", "scale-map", "guided-filter")
FUSION_METHODS = ("auto", "learned", "transfer")


def is_import_path(method: str) -> bool:
    """Whether it reads `package.module:factory`. A file of that name comes first."""
    module, _, attribute = method.partition(":")
    words = [*module.split("."), *attribute.split(".")]
    return all(word.isidentifier() for word in words) and not os.path.isfile(method)


def check_method(method: str, flag: str = "--method", names: Sequence[str] = METHODS) -> None:
    """Refuse what is neither one of `names`, nor a file, nor, where any method will do, an import path."""
    if method not in names and not os.path.isfile(method) and not (names is METHODS and is_import_path(method)):
        raise UsageError(f"{flag} {method}: no such method or weights file; {suggest(method, names)}")


def check_denoise(strength: float) -> None:
    if not 0 <= strength <= 4:
        raise InputError(f"denoise is {strength}; use 0 to keep all the grain, 1 for the least error, or up to 4")
