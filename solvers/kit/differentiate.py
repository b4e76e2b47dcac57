"""Three ways to differentiate a loop. They give the same image, and differ in memory and time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

#: (state, index) -> state, where a state has `_tensors()` and `_with_tensors()`.
Advance = Callable[[Any, int], Any]


def backprop(advance: Advance, state: Any, steps: int) -> Any:
    for index in range(steps):
        state = advance(state, index)
    return state


def checkpointed(advance: Advance, state: Any, steps: int) -> Any:
    return backprop(lambda s, k: checkpoint(advance, s, k, use_reentrant=False), state, steps)


def implicit(advance: Advance, state: Any, steps: int) -> Any:
    """At a fixed point s = f(s), the incoming gradient g becomes the solution of v = g + J^T v."""
    with torch.no_grad():
        state = backprop(advance, state, steps - 1)
    point = [tensor.detach() for tensor in state._tensors()]
    last = advance(state._with_tensors(point), steps - 1)

    def adjoint(gradients: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        inputs = [tensor.clone().requires_grad_() for tensor in point]
        with torch.enable_grad():
            outputs = [t + 0 * inputs[0].sum() for t in advance(state._with_tensors(inputs), steps - 1)._tensors()]
        total = gradients
        for _ in range(steps):
            back = torch.autograd.grad(outputs, inputs, total, retain_graph=True, materialize_grads=True)
            total = tuple(g + b for g, b in zip(gradients, back, strict=True))
        return total

    return last._with_tensors(_Adjoint.apply(adjoint, *last._tensors())) if steps > 1 else last


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solve: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.solve = solve
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.solve(gradients)


GRADIENTS = {"backprop": backprop, "checkpoint": checkpointed, "implicit": implicit}
