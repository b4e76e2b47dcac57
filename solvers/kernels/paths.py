"""Which fast paths run. Each is checked against its PyTorch reference at its first use, and dropped if it fails."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

from camsim.devices import full_precision, is_being_recorded
from camsim.torch_tools import is_differentiated, is_learning

logger = logging.getLogger("camsim")

#: Set this environment variable to "off" to run only the PyTorch references.
SWITCH = "CAMSIM_KERNELS"

_lock = threading.RLock()


class _Forced(threading.local):
    """A per-thread override: True runs all fast paths, as during their self-test, and False runs none."""

    choice: bool | None = None


_forced = _Forced()


@contextmanager
def _forcing(choice: bool) -> Iterator[None]:
    before, _forced.choice = _forced.choice, choice
    try:
        yield
    finally:
        _forced.choice = before


def references_only() -> AbstractContextManager[None]:
    """A context in which this thread takes no fast path."""
    return _forcing(False)


class FastPath:
    """One implementation on one kind of device.

    Args:
        name: used in the warning if it fails, such as "the C kernels".
        example: runs a small case on that device, and returns its results. It may raise anything.
    """

    def __init__(self, name: str, example: Callable[[torch.device], list[Tensor]]) -> None:
        self.name, self._example = name, example
        #: For each device on which it was tried, why it is not used; None if it is.
        self.faults: dict[torch.device, str | None] = {}

    def works(self, device: torch.device) -> bool:
        if _forced.choice is not None or os.environ.get(SWITCH) == "off":
            return bool(_forced.choice)
        if device.type == "meta":  # meta tensors have no values to check; they only trace what a GPU would do
            return True
        if device not in self.faults:
            if is_being_recorded(device):  # a check would wait for the device, which a CUDA graph cannot
                return False
            with _lock:
                if device not in self.faults:
                    self.faults[device] = fault = self._fault(device)
                    if fault is not None:
                        logger.warning("running without %s, which is slower: %s", self.name, fault)
        return self.faults[device] is None

    def _fault(self, device: torch.device) -> str | None:
        try:
            with torch.no_grad(), full_precision(device), _disable_current_modes():
                with _forcing(True):
                    results = self._example(device)
                with _forcing(False):
                    expected = self._example(device)
                same = all(agree(*pair) for pair in zip(results, expected, strict=True))
        except Exception as error:  # compilers and drivers raise all kinds
            return str(error).strip().partition("\n")[0] or type(error).__name__
        return None if same else "a check against PyTorch gave other values; reinstall camsim, and report this"


def agree(result: Tensor, expected: Tensor) -> bool:
    """Whether the two are equal to within the rounding of their type. Integer codes may be one apart."""
    if result.shape != expected.shape or result.dtype != expected.dtype:
        return False
    error = (result.float() - expected.float()).abs().max()
    if not expected.is_floating_point():
        return bool(error <= 1)
    # cuDNN may round float32 to ten bits.
    return bool(error <= (1e-4 if expected.is_cpu else 1e-2) * expected.abs().max())


def are_plain(*inputs: object) -> bool:
    """Whether a fast path may take these. Gradients, `torch.func`, tracers and tensor subclasses need PyTorch."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or forward_ad._current_level >= 0:
        return False
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None:
        return False
    tensors = [each for each in inputs if isinstance(each, Tensor)]
    learning = any(is_learning(each) for each in inputs if isinstance(each, nn.Module))
    return not learning and not is_differentiated(*tensors) and all(type(t) in (Tensor, nn.Parameter) for t in tensors)
