"""The names that users choose among. Commands list them without importing torch."""

import os
from collections.abc import Sequence

from camsim.errors import InputError, UsageError, suggest
from solvers.catalogue import CATALOGUE
from solvers.import_paths import is_import_path

METHODS = ("auto", *CATALOGUE)
#: The finest grid, in sensor pixels, that hand-held frames have anything to say about.
MOST_SCALE = 4
GUIDED_METHODS = ("auto", "learned", "scale-map", "guided-filter")
FUSION_METHODS = ("auto", "learned", "transfer")


def check_method(method: str, flag: str = "--method", names: Sequence[str] = METHODS) -> None:
    """Refuse what is neither one of `names`, nor a file, nor, where any method will do, an import path."""
    if method not in names and not os.path.isfile(method) and not (names is METHODS and is_import_path(method)):
        raise UsageError(f"{flag} {method}: no such method or weights file; {suggest(method, names)}")


def check_denoise(strength: float) -> None:
    if not 0 <= strength <= 4:
        raise InputError(f"denoise is {strength}; use 0 to keep all the grain, 1 for the least error, or up to 4")
