"""Choosing a device, and what differs between devices."""

import logging
import os
from contextlib import AbstractContextManager, nullcontext

import torch

from camsim.errors import InputError

logger = logging.getLogger("camsim")


def find_device(name: str = "auto") -> torch.device:
    """ "auto", "cpu", "cuda", "cuda:N" or "mps". Under `torchrun`, each process takes its own GPU."""
    cards = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    apple, chosen = torch.backends.mps.is_available(), name
    if name == "auto":
        chosen = "cuda" if cards else "mps" if apple else "cpu"
    if chosen == "cuda" and cards:
        chosen = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % cards}"
    present = ["cpu", *(f"cuda:{i}" for i in range(cards)), *(["mps"] if apple else [])]
    if chosen not in present:
        raise InputError(f"--device {chosen}: not on this machine; use auto or {', '.join(present)}")
    if chosen != "cpu" and (fault := _fault(torch.device(chosen))):
        if name != "auto":
            raise InputError(f"--device {name}: {fault}; install a torch that suits this card, or use --device cpu")
        logger.warning("running on the CPU, since %s does not work with this torch: %s", chosen, fault)
        return torch.device("cpu")
    return torch.device(chosen)


def _fault(device: torch.device) -> str | None:
    """Why the device fails, or None. A driver may list a GPU too old for this torch, which fails only when used."""
    try:
        if device.type == "cuda":
            torch.cuda.set_device(device)  # or streams, pinned memory and NCCL would all go to the first card
        torch.ones(1, device=device).add_(1).cpu()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0]
    return None


def device_memory(device: torch.device) -> float:
    """Bytes on a GPU that this process can still allocate. The query does not synchronise."""
    # The fallback for devices that do not report their memory: that of a small GPU.
    usual_memory = 8e9
    if device.type != "cuda" or not torch.cuda.is_available():
        return usual_memory
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA raises a class of its own; its libraries, MPS and the CPU raise a plain RuntimeError."""
    words = ("out of memory", "can't allocate memory", "Invalid buffer size", "ALLOC_FAILED", "ALLOCATION_FAILED")
    plain = isinstance(error, RuntimeError) and any(word in str(error) for word in words)
    return plain or isinstance(error, torch.OutOfMemoryError | MemoryError)


def release_memory(device: torch.device) -> None:
    if device.type in ("cuda", "mps"):
        getattr(torch, device.type).empty_cache()


def synchronize(device: torch.device) -> None:
    if device.type in ("cuda", "mps"):
        getattr(torch, device.type).synchronize()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspends autocast. Unmixing amplifies rounding, so cameras and solves cannot drop to 16 bits."""
    casting = device.type in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if casting else nullcontext()


def is_being_recorded(device: torch.device) -> bool:
    """Whether a CUDA graph is being captured on the current stream of a CUDA `device`."""
    live = device.type == "cuda" and not torch.compiler.is_compiling() and torch.cuda.is_available()
    return live and torch.cuda.is_current_stream_capturing()


def made_current(device: torch.device) -> AbstractContextManager[object]:
    """Make `device` the thread's current GPU, which streams, events and graphs are created on."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def seeded_generator(device: torch.device, seed: int) -> torch.Generator | None:
    """A generator on `device`, since Poisson sampling with another device's generator would copy the signal there.

    None for a device that only traces shapes, which needs no generator.
    """
    if device.type == "meta" or (device.type == "cuda" and not torch.cuda.is_available()):
        return None
    return torch.Generator(device).manual_seed(seed)
