"""The host's memory: how much there is, and keeping what is freed for the next frame."""

import ctypes
import os
import platform
from contextlib import suppress
from pathlib import Path

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
# Freed bytes that are kept, and the largest block that is; glibc allows no larger.
_KEPT, _LARGEST = 1 << 29, 1 << 25
# Other threads take memory in heaps of this size, which go back once empty unless this much is to be kept in hand.
_HEAP = 1 << 26
# Taken for a system that does not tell its memory.
_USUAL_MEMORY = 8 << 30


def host_memory() -> int:
    """Bytes in the machine, or in the container if that has a limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=_USUAL_MEMORY)


def keep_freed_memory() -> None:
    """Stop glibc from handing each large temporary back to the system, which must then clear it again.

    That takes up to a third of a restoration's time. This holds for the whole process, so only the command calls it.
    Any allocator setting of the user's is left alone.
    """
    chosen = any(name.startswith("MALLOC_") for name in os.environ) or "malloc" in os.environ.get("GLIBC_TUNABLES", "")
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc" and not chosen:
        for setting, value in {_M_MMAP_THRESHOLD: _LARGEST, _M_TRIM_THRESHOLD: _KEPT, _M_TOP_PAD: _HEAP}.items():
            ctypes.CDLL(None).mallopt(setting, value)
