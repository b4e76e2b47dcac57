"""Arithmetic that overwrites its first argument unless autograd needs it.

On a CPU, fresh memory for a frame-sized tensor costs more than the arithmetic on it.
"""

import torch
from torch import Tensor


def _spare(*tensors: Tensor | float) -> bool:
    return not (torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in tensors))


def scaled(values: Tensor, factor: Tensor | float) -> Tensor:
    return values.mul_(factor) if _spare(values, factor) else values * factor


def squared(values: Tensor) -> Tensor:
    return scaled(values, values)


def rooted(values: Tensor) -> Tensor:
    return values.sqrt_() if _spare(values) else values.sqrt()


def logged(values: Tensor) -> Tensor:
    return values.log_() if _spare(values) else values.log()


def at_least(values: Tensor, floor: Tensor) -> Tensor:
    return values.clamp_min_(floor) if _spare(values, floor) else values.clamp_min(floor)
