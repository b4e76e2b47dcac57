"""The host machine: progress callbacks, process rank, cores and memory. Importing this does not load torch."""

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


# The barrier's timeout. One process may have days more work than another. If one dies, `torchrun` ends the wait.
_BARRIER_TIMEOUT = timedelta(days=14)


def process_share() -> tuple[int, int]:
    """This process's rank, and how many there are; (0, 1) unless `torchrun` started it."""
    # Schedulers and containers set RANK and WORLD_SIZE too, without starting the other processes.
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return 0, 1
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def usable_cores() -> int:
    """The number of cores for this process: those available, divided among the processes on this machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1) if process_share()[1] > 1 else 1))


@contextmanager
def together() -> Iterator[None]:
    """Wait on exit for all processes to finish, because `torchrun` kills them all as soon as one fails."""
    rank, world = process_share()
    if world == 1:
        yield
        return
    from torch import distributed

    store = next(distributed.rendezvous("env://", timeout=_BARRIER_TIMEOUT))[0]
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
    # The fallback for systems that do not report their memory.
    usual_memory = 8 << 30
    return min(limits, default=usual_memory)


def keep_freed_memory() -> None:
    """Stop glibc from returning each large temporary to the OS, which must then zero the pages again.

    That takes up to a third of a restoration's time. The setting is process-wide, so only the command line calls
    this. It does nothing if the user has configured the allocator.
    """
    chosen = any(name.startswith("MALLOC_") for name in os.environ) or "malloc" in os.environ.get("GLIBC_TUNABLES", "")
    # From glibc's malloc.h.
    m_trim_threshold, m_top_pad, m_mmap_threshold = -1, -2, -3
    # The freed bytes to keep, and the largest block to keep. glibc allows no higher mmap threshold.
    kept, largest = 1 << 29, 1 << 25
    # Other threads allocate in heaps of this size, which are released once empty unless the top pad is as large.
    heap = 1 << 26
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc" and not chosen:
        for setting, value in {m_mmap_threshold: largest, m_trim_threshold: kept, m_top_pad: heap}.items():
            ctypes.CDLL(None).mallopt(setting, value)
