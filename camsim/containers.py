"""Typed lists of modules, light copies of them, and sequences that are made on demand."""

import copy
from collections.abc import Iterable, Mapping, MutableSequence, Sequence
from typing import TypeVar, cast, overload

from torch import Tensor, nn

_Module = TypeVar("_Module", bound=nn.Module)
_Item = TypeVar("_Item")


def module_list(modules: Iterable[_Module]) -> MutableSequence[_Module]:
    """An `nn.ModuleList`, whose items would otherwise be typed as plain modules."""
    return cast(MutableSequence[_Module], nn.ModuleList(modules))


def with_tensors(module: _Module, tensors: Mapping[str, Tensor]) -> _Module:
    """A light copy of `module` in which these stand for its parameters and buffers of the same names, at any depth."""
    view = copy.copy(module)
    view._parameters = {name: tensors.get(name, own) for name, own in module._parameters.items()}  # type: ignore[misc]
    view._buffers = {name: tensors.get(name, own) for name, own in module._buffers.items()}
    view._modules = {
        name: child if child is None else with_tensors(child, tensors) for name, child in module._modules.items()
    }
    return view


class LazySequence(Sequence[_Item]):
    """A sequence whose items are made when they are asked for. A subclass writes `__len__` and `item`."""

    def item(self, index: int) -> _Item:
        """The one at `index`, which is from zero to below the length."""
        raise NotImplementedError

    @overload
    def __getitem__(self, index: int) -> _Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[_Item]: ...
    def __getitem__(self, index: int | slice) -> _Item | list[_Item]:
        places = range(len(self))[index]
        return self.item(places) if isinstance(places, int) else [self.item(place) for place in places]
