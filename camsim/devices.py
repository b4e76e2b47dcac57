"""Which device, and which of several processes, this is."""

import os

import torch

from camsim.errors import InputError


def process_share() -> tuple[int, int]:
    """This process's rank, and how many there are; (0, 1) unless `torchrun` started it."""
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def find_device(name: str = "auto") -> torch.device:
    """ "auto", "cpu", "cuda", "cuda:N" or "mps". Under `torchrun`, each process takes its own GPU."""
    cards = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    apple = torch.backends.mps.is_available()
    if name == "auto":
        name = "cuda" if cards else "mps" if apple else "cpu"
    if name == "cuda" and cards:
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % cards}"
    present = ["cpu", *(f"cuda:{i}" for i in range(cards)), *(["mps"] if apple else [])]
    if name not in present:
        raise InputError(f"--device {name}: not on this machine; use auto or {', '.join(present)}")
    return torch.device(name)
