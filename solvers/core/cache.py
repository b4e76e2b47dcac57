"""What is prepared for a camera, kept from frame to frame and dropped when the camera changes."""

import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from camsim.transforms import is_transformed, is_wrapped, untransformed

Value = TypeVar("Value")

#: Frame sizes whose masks and exact solves are kept. A folder may mix landscape and portrait frames.
SIZES_KEPT = 3


@dataclass(frozen=True)
class _Entry:
    value: Any
    owner: "weakref.ref[nn.Module] | None"
    mark: Hashable  # the owner's fingerprint when the value was made


class Shelf:
    """Values by key. Each may belong to a module, whose tensors it was made from."""

    def __init__(self) -> None:
        self.entries: dict[tuple[int, Hashable], _Entry] = {}

    def get(self, owner: nn.Module | None, key: Hashable, make: Callable[[], Value]) -> Value:
        slot = (0 if owner is None else id(owner), key)
        if torch.compiler.is_compiling():  # a graph may read the shelf, but what it makes stays inside it
            return self.entries[slot].value if slot in self.entries else make()
        entry = self.entries.get(slot)
        if entry is None or (entry.owner is not None and entry.owner() is not owner):
            if is_transformed():  # what is made under `torch.func` cannot outlive it
                return make()
            with torch.inference_mode(False), torch.no_grad():  # or autograd could not use the value later
                value = make()
            entry = (
                _Entry(value, None, None) if owner is None else _Entry(value, weakref.ref(owner), fingerprint(owner))
            )
            self.entries[slot] = entry
        return entry.value

    def holds(self, kind: type, solver: nn.Module) -> bool:
        """Whether any part of `solver` keeps a value of that kind here."""
        parts = {id(module) for module in solver.modules()}
        return any(isinstance(entry.value, kind) and owner in parts for (owner, _), entry in self.entries.items())


class NoShelf(Shelf):
    """Keeps nothing, so that gradients pass through what is made."""

    def get(self, owner: nn.Module | None, key: Hashable, make: Callable[[], Value]) -> Value:
        return make()


class Cache:
    """One camera's shelves. Nothing is dropped during a frame, so a large one cannot evict its own solves."""

    def __init__(self) -> None:
        #: Sizes that are never dropped, since a CUDA graph points into their tensors.
        self.pinned: set[tuple[int, int]] = set()
        self._any_size: dict[Hashable, Shelf] = {}
        self._by_size: dict[tuple[int, int], dict[Hashable, Shelf]] = {}
        self._recent: list[tuple[int, int]] = []  # apart from the shelves, since a compiled graph watches their order

    def shelf(self, size: tuple[int, int] | None, name: Hashable) -> Shelf:
        """The shelf of that name for frames of `size`, or with None, for frames of any size."""
        if torch.compiler.is_compiling():
            shelves = self._any_size if size is None else self._by_size.get(size, {})
            return shelves[name] if name in shelves else NoShelf()
        if size is None:
            return self._any_size.setdefault(name, Shelf())
        self._recent = [*(other for other in self._recent if other != size), size][-SIZES_KEPT:]
        for stale in set(self._by_size) - set(self._recent) - self.pinned:
            self._by_size.pop(stale, None)
        return self._by_size.setdefault(size, {}).setdefault(name, Shelf())

    def refresh(self, solver: nn.Module) -> None:
        """Drop what was made from modules that are gone, or from parts of `solver` that have changed since."""
        parts, marks = {id(module) for module in solver.modules()}, dict[int, Hashable]()

        def outdated(entry: _Entry) -> bool:
            if entry.owner is None:
                return False
            if (owner := entry.owner()) is None:
                return True
            if id(owner) in parts and is_learning(owner):  # a fused optimiser changes it without a trace
                return True
            if id(owner) in parts and id(owner) not in marks:
                marks[id(owner)] = fingerprint(owner)
            return marks.get(id(owner), entry.mark) != entry.mark

        for shelf in self._shelves():
            for key in [key for key, entry in list(shelf.entries.items()) if outdated(entry)]:
                shelf.entries.pop(key, None)

    def _shelves(self) -> Iterator[Shelf]:
        for shelves in (self._any_size, *self._by_size.values()):
            yield from list(shelves.values())


_caches: "weakref.WeakKeyDictionary[nn.Module, tuple[object, Cache]]" = weakref.WeakKeyDictionary()


def cache_for(camera: nn.Module, settings: object) -> Cache | None:
    """The camera's cache, or None while it is being learned. `settings` is its state beyond tensors."""
    if torch.compiler.is_compiling():
        return None
    if is_learning(camera):
        _caches.pop(camera, None)  # a fused optimiser is about to change it without a trace
        return None
    state = (fingerprint(camera), settings)
    if camera not in _caches or _caches[camera][0] != state:
        _caches[camera] = (state, Cache())
    return _caches[camera][1]


def is_learning(module: nn.Module) -> bool:
    """Whether autograd or `torch.func` follows any of the module's tensors."""
    tensors = chain(module.parameters(), module.buffers())
    if is_transformed():
        return any(is_wrapped(t) or (t.requires_grad and torch.is_grad_enabled()) for t in tensors)
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors)


def fingerprint(module: nn.Module) -> Hashable:
    """Changes whenever one of the module's tensors does."""
    with untransformed():
        return tuple(_mark(tensor) for tensor in chain(module.parameters(), module.buffers()))


def _mark(tensor: Tensor) -> Hashable:
    if tensor.is_cpu and type(tensor) in (Tensor, nn.Parameter):
        # By value, which also notices edits made through `.data`.
        return tensor.dtype, tensor.detach().flatten().view(torch.uint8).numpy().tobytes()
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
