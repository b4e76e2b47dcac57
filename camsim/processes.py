"""Which of several processes this is."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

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
