"""Helpers for PyTorch: typed lists of modules, and working under `torch.func` (vmap, grad, jacrev)."""

import copy
from collections.abc import Iterable, Iterator, Mapping, MutableSequence, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import TypeVar, cast, overload

import torch
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

_Module = TypeVar("_Module", bound=nn.Module)
_Item = TypeVar("_Item")


def module_list(modules: Iterable[_Module]) -> MutableSequence[_Module]:
    """An `nn.ModuleList`, whose items would otherwise be typed as plain modules."""
    return cast(MutableSequence[_Module], nn.ModuleList(modules))


def with_tensors(module: _Module, tensors: Mapping[str, Tensor]) -> _Module:
    """A shallow copy of `module` in which `tensors` replace parameters and buffers of the same name, at any depth."""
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
        """The item at `index`, where 0 <= index < len(self)."""
        raise NotImplementedError

    @overload
    def __getitem__(self, index: int) -> _Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[_Item]: ...
    def __getitem__(self, index: int | slice) -> _Item | list[_Item]:
        places = range(len(self))[index]
        return self.item(places) if isinstance(places, int) else [self.item(place) for place in places]


def is_transformed() -> bool:
    """Whether this code runs inside a `torch.func` transform. Torch has no public way to ask."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def untransformed() -> AbstractContextManager[object]:
    """Suspend any `torch.func` transform, to create or read tensors that are cached between calls."""
    return temporarily_clear_interpreter_stack() if is_transformed() else nullcontext()


def is_differentiated(*tensors: Tensor | float) -> bool:
    """Whether autograd or a transform may track these tensors. Under vmap, `requires_grad` is not reliable."""
    needed = torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in tensors)
    return needed or is_transformed()


def tensors_in(module: nn.Module) -> Iterator[Tensor]:
    """Its parameters and buffers, and tensors that are plain attributes, as a `Noise` may have."""
    plain = (value for part in module.modules() for value in vars(part).values() if isinstance(value, Tensor))
    return chain(module.parameters(), module.buffers(), () if torch.compiler.is_compiling() else plain)


def detached_copy(things: _Item, modules: Sequence[nn.Module]) -> _Item:
    """A deep copy of `things`, in which the non-parameter tensors of `modules` are detached from autograd."""
    foreign = [t for module in modules for t in tensors_in(module) if not isinstance(t, nn.Parameter)]
    return copy.deepcopy(things, {id(t): t.detach().clone() for t in foreign if t.requires_grad})


def is_learning(module: nn.Module) -> bool:
    """Whether autograd or `torch.func` tracks any of the module's tensors."""
    if is_transformed() and any(torch._C._functorch.is_functorch_wrapped_tensor(t) for t in tensors_in(module)):
        return True
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors_in(module))


def at_least_float32(image: Tensor) -> Tensor:
    """Half precision cannot resolve shadow noise or 12-bit codes, and CPUs have no FFT for it."""
    return image.to(torch.promote_types(image.dtype, torch.float32))


def add_product(total: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """total + first * second, in place. Under a transform it is out of place, since vmap would loop over the batch."""
    return torch.addcmul(total, first, second) if is_transformed() else total.addcmul_(first, second)


def channels_last(images: Tensor) -> Tensor:
    """(N, C, H, W) with each pixel's channels side by side in memory, which convolutions run fastest on."""
    if is_transformed():  # vmap knows no memory formats
        return images.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
    return images.contiguous(memory_format=torch.channels_last)


def is_readable(tensor: Tensor) -> bool:
    """Whether it holds values: meta and fake tensors, and those of a graph being traced, do not."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or type(tensor) not in (Tensor, torch.nn.Parameter))
