"""Three ways to differentiate a loop. They give the same image, and differ in memory and time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from solvers.kit.state import State, tensors_of, with_tensors

#: (state, index) -> the next state.
Advance = Callable[[State, int], State]


def backprop(advance: Advance, state: State, steps: int) -> State:
    for index in range(steps):
        state = advance(state, index)
    return state


def checkpointed(advance: Advance, state: State, steps: int) -> State:
    return backprop(lambda s, k: checkpoint(advance, s, k, use_reentrant=False), state, steps)


def implicit(advance: Advance, state: State, steps: int) -> State:
    """At a fixed point s = f(s), the incoming gradient g becomes the solution of v = g + J^T v."""
    with torch.no_grad():
        state = backprop(advance, state, steps - 1)
    point = [tensor.detach() for tensor in tensors_of(state)]
    last = advance(with_tensors(state, point), steps - 1)

    def adjoint(gradients: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        inputs = [tensor.clone().requires_grad_() for tensor in point]
        with torch.enable_grad():
            outputs = [t + 0 * inputs[0].sum() for t in tensors_of(advance(with_tensors(state, inputs), steps - 1))]
        total = gradients
        for _ in range(steps):
            back = torch.autograd.grad(outputs, inputs, total, retain_graph=True, materialize_grads=True)
            total = tuple(g + b for g, b in zip(gradients, back, strict=True))
        return total

    return with_tensors(last, _Adjoint.apply(adjoint, *tensors_of(last))) if steps > 1 else last


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solve: Callable[[tuple[Tensor, ...]], tuple[Tensor, ...]], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.solve = solve
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.solve(gradients)


GRADIENTS = {"backprop": backprop, "checkpoint": checkpointed, "implicit": implicit}
