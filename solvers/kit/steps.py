"""The two kinds of piece that a scheme alternates: priors and data steps."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from camsim.errors import InputError
from solvers.core.problem import Problem

#: Tensors that a piece carries from one step to the next; empty at first.
Memory = tuple[Tensor, ...]


@dataclass(frozen=True)
class Step:
    """What a piece is told at each step.

    Attributes:
        problem: the padded problem.
        index: counts from 0.
        variance: the step size: the variance of the error that the incoming image is taken to have.
        constants: what the piece's `prepare` returned.
        memory: what the piece returned at the last step.
    """

    problem: Problem
    index: int
    variance: Tensor
    constants: Any
    memory: Memory


class Piece(nn.Module):
    """Improves an image (N, B, H, W) by one step.

    Attributes:
        tied: whether every step uses the same weights, as a fixed point needs.
    """

    tied = True

    def prepare(self, problem: Problem, pilot: Tensor) -> Any:
        """Whatever stays the same through all steps. `pilot` is the first estimate."""
        return None

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        """The better image, and a tuple of tensors for the next step's `step.memory`: `()` for none."""
        raise NotImplementedError

    def __call__(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        result = super().__call__(image, step)
        # Unchecked, a bare batch of two would unpack as an image and a memory.
        if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[1], tuple):
            raise InputError(f"{type(self).__name__}.forward must return the image and a tuple: `return image, ()`")
        if result[0].shape != image.shape:
            name = type(self.module if isinstance(self, PlugIn) else self).__name__
            raise InputError(f"{name} made {tuple(image.shape)} into {tuple(result[0].shape)}; keep the shape")
        return result


class DataStep(Piece):
    """Moves an image towards the raw frame. It also sets the step size."""

    def variance(self, problem: Problem, index: int) -> Tensor:
        """The size of step `index`, a scalar: the variance of the error that its input is taken to have."""
        raise NotImplementedError


class Prior(Piece):
    """Denoises: `forward` is the proximal map of the prior, scaled by the step's variance."""

    def force(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        """A dual step, for primal-dual schemes: the prior's subgradient, times the step's variance.

        By Moreau's identity any denoiser gives one.
        """
        shifted = torch.addcmul(image, step.memory[0], step.variance) if step.memory else image
        denoised, memory = self(shifted, replace(step, memory=step.memory[1:]))
        force = shifted - denoised
        return force, (force / step.variance, *memory)


class PlugIn(Prior):
    """Any denoiser as a prior: `module(image)`, or `module(image, sigma)` if it asks for a second."""

    def __init__(self, module: Callable[..., Tensor]) -> None:
        super().__init__()
        self.module = module
        arguments = inspect.signature(getattr(module, "forward", module)).parameters.values()
        second = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)][1:2]
        self._takes_sigma = any(a.default is a.empty or a.name.startswith(("sigma", "noise")) for a in second)

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        result = self.module(image, step.variance.sqrt()) if self._takes_sigma else self.module(image)
        return result.to(image.dtype), ()


def at_step(values: Any, index: int) -> Any:
    """A per-step value. Steps past the end reuse the last, so a single value is tied across all."""
    return values[min(index, len(values) - 1)]
