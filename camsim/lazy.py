"""Packages that import their contents on first use, so that the command line starts without torch."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import lazy_loader


def exports(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from the imports in its `__init__.pyi`."""
    exported, listing, names = lazy_loader.attach_stub(package, file)

    def attribute(name: str) -> Any:
        is_module = name not in names and not name.startswith("_") and find_spec(f"{package}.{name}")
        return import_module(f"{package}.{name}") if is_module else exported(name)

    return attribute, listing, names
