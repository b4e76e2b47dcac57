"""The host: how progress is reported, which of several processes this is, and its memory. It needs no torch."""

import ctypes
import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

#: Called with how much is done, and the total.
Progress = Callable[[int, int], None]


# One process may have days more work than another. If it dies, `torchrun` ends the wait.
_PATIENCE = timedelta(days=14)


def process_share() -> tuple[int, int]:
    """This process's rank, and how many there are; (0, 1) unless `torchrun` started it."""
    # Schedulers and containers set RANK and WORLD_SIZE too, without starting the other processes.
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return 0, 1
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def usable_cores() -> int:
    """The cores that this process can count on: its share of those that it may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1) if process_share()[1] > 1 else 1))


@contextmanager
def together() -> Iterator[None]:
    """Leave only when every process has: `torchrun` stops all of them as soon as one exits with a failure."""
    rank, world = process_share()
    if world == 1:
        yield
        return
    from torch import distributed

    store = next(distributed.rendezvous("env://", timeout=_PATIENCE))[0]
    round_ = f"camsim/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    try:
        yield
    finally:
        if not isinstance(sys.exception(), KeyboardInterrupt):
            store.set(f"{round_}/{rank}", "")
            store.wait([f"{round_}/{other}" for other in range(world)])


def host_memory() -> int:
    """Bytes in the machine, or in the container if that has a limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    # Taken for a system that does not tell its memory.
    usual_memory = 8 << 30
    return min(limits, default=usual_memory)


def keep_freed_memory() -> None:
    """Stop glibc from handing each large temporary back to the system, which must then clear it again.

    That takes up to a third of a restoration's time. This holds for the whole process, so only the command calls it.
    Any allocator setting of the user's is left alone.
    """
    chosen = any(name.startswith("MALLOC_") for name in os.environ) or "malloc" in os.environ.get("GLIBC_TUNABLES", "")
    # From glibc's malloc.h.
    m_trim_threshold, m_top_pad, m_mmap_threshold = -1, -2, -3
    # Freed bytes that are kept, and the largest block that is; glibc allows no larger.
    kept, largest = 1 << 29, 1 << 25
    # Other threads take memory in heaps of this size, which go back once empty unless this much is to be kept in hand.
    heap = 1 << 26
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc" and not chosen:
        for setting, value in {m_mmap_threshold: largest, m_trim_threshold: kept, m_top_pad: heap}.items():
            ctypes.CDLL(None).mallopt(setting, value)
