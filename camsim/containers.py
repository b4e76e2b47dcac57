"""Lists that tell a type checker what they hold."""

from collections.abc import Iterable, MutableSequence, Sequence
from typing import TypeVar, cast, overload

from torch import nn

_Module = TypeVar("_Module", bound=nn.Module)
_Item = TypeVar("_Item")


def module_list(modules: Iterable[_Module]) -> MutableSequence[_Module]:
    """An `nn.ModuleList`, whose items would otherwise be typed as plain modules."""
    return cast(MutableSequence[_Module], nn.ModuleList(modules))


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
