"""How long-running functions report progress."""

from collections.abc import Callable

#: Called with how much is done, and the total.
Progress = Callable[[int, int], None]
