"""Keep freed memory for the next frame, as PyTorch does on a GPU."""

import ctypes
import os
import platform
from functools import cache

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
# Freed bytes that are kept, and the largest block that is; glibc allows no larger.
_KEPT, _LARGEST = 1 << 29, 1 << 25
# Other threads take memory in heaps of this size, which go back once empty unless this much is to be kept in hand.
_HEAP = 1 << 26


@cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each large temporary back to the system, which must then clear it again.

    That takes up to a third of a restoration's time. Any allocator setting of the user's is left alone.
    """
    _ask({_M_MMAP_THRESHOLD: _LARGEST, _M_TRIM_THRESHOLD: _KEPT})


@cache
def keep_threads_memory() -> None:
    """The same for threads other than the main one. Each then holds the most that it has ever needed."""
    _ask({_M_TOP_PAD: _HEAP})


def _ask(settings: dict[int, int]) -> None:
    chosen = any(name.startswith("MALLOC_") for name in os.environ) or "malloc" in os.environ.get("GLIBC_TUNABLES", "")
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc" and not chosen:
        for setting, value in settings.items():
            ctypes.CDLL(None).mallopt(setting, value)
