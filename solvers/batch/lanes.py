"""Several frames at once on a CPU, each on its own cores.

Threads that share one frame wait for each other after every operation, and for any one of them that a reader
or writer has displaced. Frames side by side never wait.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch

#: Each lane has its own temporaries, so there are few, and larger frames than this go one at a time.
MOST_LANES, MOST_PIXELS = 8, 4_200_000


def count_lanes(device: torch.device, cores: int) -> int:
    return min(MOST_LANES, cores, torch.get_num_threads()) if device.type == "cpu" else 1


@contextmanager
def lanes(count: int, each: int | None = None) -> Iterator[ThreadPoolExecutor]:
    """Workers with `each` of torch's threads; by default they share them evenly."""
    threads = torch.get_num_threads()

    def take_share() -> None:
        torch.get_num_threads()  # torch sets a thread up on first use, which would undo the next line
        torch.set_num_threads(each or max(1, threads // count))

    try:
        with ThreadPoolExecutor(count, initializer=take_share) as pool:
            yield pool
    finally:
        torch.set_num_threads(threads)  # the last number set is also what new threads start with
