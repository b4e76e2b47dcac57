"""Keep freed memory for the next frame, as PyTorch does on a GPU."""

import ctypes
import os
import platform
from functools import cache

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Freed bytes that are kept, and the largest block that is; glibc allows no larger.
_KEPT, _LARGEST = 1 << 29, 1 << 25


@cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each large temporary back to the system, which must then clear it again.

    That takes up to a third of a restoration's time. Any allocator setting of the user's is left alone.
    """
    chosen = any(name.startswith("MALLOC_") for name in os.environ) or "malloc" in os.environ.get("GLIBC_TUNABLES", "")
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc" and not chosen:
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT)
