"""Prepared solves, kept per camera and dropped when it changes."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

#: Bytes of prepared solves kept per camera.
BUDGET = 1 << 30

_caches: "weakref.WeakKeyDictionary[nn.Module, tuple[Hashable, Cache]]" = weakref.WeakKeyDictionary()


class Cache:
    """The most recently used things that fit in `BUDGET`."""

    def __init__(self) -> None:
        self._items: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        # Tensors made in inference mode cannot be used outside it.
        key = (key, torch.is_inference_mode_enabled())
        with self._lock:
            if key not in self._items:
                self._items[key] = make()
            self._items.move_to_end(key)
            while len(self._items) > 1 and sum(item.nbytes for item in self._items.values()) > BUDGET:
                self._items.popitem(last=False)
            return self._items[key]


def cache_for(camera: nn.Module, settings: Hashable) -> Cache | None:
    """The camera's cache, or None while it is being learned. `settings` is its state beyond tensors."""
    if is_learning(camera):
        return None
    state = (fingerprint(camera), settings)
    if camera not in _caches or _caches[camera][0] != state:
        _caches[camera] = (state, Cache())
    return _caches[camera][1]


def is_learning(module: nn.Module) -> bool:
    return torch.is_grad_enabled() and any(p.requires_grad for p in module.parameters())


def fingerprint(module: nn.Module) -> Hashable:
    """Changes whenever one of the module's tensors does."""
    return tuple(_mark(tensor) for tensor in chain(module.parameters(), module.buffers()))


def _mark(tensor: Tensor) -> Hashable:
    if tensor.is_cpu and type(tensor) in (Tensor, nn.Parameter):
        # By value, which also notices edits made through `.data`.
        return tensor.dtype, tensor.detach().numpy().tobytes()
    # Elsewhere that would stall the device. The tensor is held so that its id is not reused.
    version = object() if tensor.is_inference() else tensor._version
    return _Held(tensor), version, tensor.dtype, tensor.device


class _Held:
    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __hash__(self) -> int:
        return id(self.tensor)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.tensor is self.tensor
