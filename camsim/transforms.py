"""Working under `torch.func` (vmap, grad, jacrev), whose tensors must not outlive it or be overwritten."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

Things = TypeVar("Things")


def is_transformed() -> bool:
    """Whether this code runs inside a `torch.func` transform. Torch has no public way to ask."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_wrapped(tensor: Tensor) -> bool:
    """Whether a transform is batching or differentiating this tensor."""
    return is_transformed() and torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def untransformed() -> AbstractContextManager[object]:
    """Steps outside any transform, to make or read tensors that are kept between calls."""
    return temporarily_clear_interpreter_stack() if is_transformed() else nullcontext()


def is_differentiated(*tensors: Tensor | float) -> bool:
    """Whether autograd or a transform may need these as they are. Under vmap, `requires_grad` does not tell."""
    needed = torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in tensors)
    return needed or is_transformed()


def tensors_in(module: nn.Module) -> Iterator[Tensor]:
    """Its parameters and buffers, and tensors that are plain attributes, as a `Noise` may have."""
    plain = (value for part in module.modules() for value in vars(part).values() if isinstance(value, Tensor))
    return chain(module.parameters(), module.buffers(), () if torch.compiler.is_compiling() else plain)


def detached_copy(things: Things, modules: Sequence[nn.Module]) -> Things:
    """A deep copy, in which those tensors of `modules` that came from elsewhere keep only their values."""
    foreign = [t for module in modules for t in tensors_in(module) if not isinstance(t, nn.Parameter)]
    return copy.deepcopy(things, {id(t): t.detach().clone() for t in foreign if t.requires_grad})


def is_learning(module: nn.Module) -> bool:
    """Whether autograd or `torch.func` follows any of the module's tensors."""
    tensors = tensors_in(module)
    if is_transformed():
        return any(is_wrapped(t) or (t.requires_grad and torch.is_grad_enabled()) for t in tensors)
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors)


def add_product(total: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """total + first * second, written over `total`. vmap would loop over the batch to do that, so there it is not."""
    return torch.addcmul(total, first, second) if is_transformed() else total.addcmul_(first, second)


def scaled(values: Tensor, factor: Tensor) -> Tensor:
    """values * factor, written over `values` unless autograd needs them. Fresh memory costs more than the product."""
    return values * factor if is_differentiated(values, factor) else values.mul_(factor)


def channels_last(images: Tensor) -> Tensor:
    """(N, C, H, W) with each pixel's channels side by side in memory, which convolutions run fastest on."""
    if is_transformed():  # vmap knows no memory formats
        return images.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
    return images.contiguous(memory_format=torch.channels_last)


def is_readable(tensor: Tensor) -> bool:
    """Whether it holds values: meta and fake tensors, and those of a graph being traced, do not."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or type(tensor) not in (Tensor, torch.nn.Parameter))
