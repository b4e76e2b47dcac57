"""Sharing the host's cores and memory among frames.

A CPU solves several frames at once, each on its own cores. Threads that share one frame synchronise after every
operation, and all stall when a reader or writer preempts one of them. Separate frames do not wait for each other.
"""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager

import torch

from camsim.host import host_memory, process_share
from solvers.linear.constants import Value

#: Each worker has its own temporaries, so limit the workers, and solve frames of more pixels than this one at a time.
MOST_LANES, MOST_PIXELS = 8, 4_200_000


def count_lanes(device: torch.device, cores: int) -> int:
    return min(MOST_LANES, cores, torch.get_num_threads()) if device.type == "cpu" else 1


def pixels_in_flight(device: torch.device, cores: int) -> int:
    """How many pixels may be read ahead of the solve, and how many may wait to be written.

    To keep up with a GPU, every core must have a large frame. On a CPU, the solve takes most of the cores.
    """
    wanted = cores * (3_000_000 if device.type == "cpu" else 24_000_000)
    # Queued frames may take 1 / memory_share of the host's memory, at about pixel_bytes bytes a pixel.
    memory_share, pixel_bytes = 4, 24
    least_in_flight = 24_000_000
    affordable = host_memory() // (memory_share * pixel_bytes * process_share()[1])
    return max(least_in_flight, min(wanted, affordable))


@contextmanager
def worker_pool(count: int, each: int | None = None) -> Iterator[ThreadPoolExecutor]:
    """A pool whose workers have `each` torch threads apiece; by default they share torch's threads evenly."""
    threads = torch.get_num_threads()

    def take_share() -> None:
        torch.get_num_threads()  # torch sets a thread up on first use, which would undo the next line
        torch.set_num_threads(each or max(1, threads // count))

    try:
        with ThreadPoolExecutor(count, initializer=take_share) as pool:
            yield pool
    finally:
        torch.set_num_threads(threads)  # the last number set is also what new threads start with


def awaited(future: Future[Value]) -> Value:
    """The future's result. It polls, since a Ctrl-C just before a wait with no timeout is not handled until it ends."""
    while not wait([future], 0.2).done:
        pass
    return future.result()
