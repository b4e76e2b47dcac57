"""Arithmetic that overwrites its first argument unless autograd needs it.

On a CPU, fresh memory for a frame-sized tensor costs more than the arithmetic on it.
"""

from torch import Tensor

from camsim.transforms import is_differentiated


def _spare(*tensors: Tensor | float) -> bool:
    return not is_differentiated(*tensors)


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
