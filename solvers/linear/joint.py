"""Further measurements of the scene, brought into a solve by conjugate gradients.

An exact solve of the first frame gives an estimate x, and the covariance P of its error. With further frames
y = A x + n, of weights W, the best estimate is x + d, where

    (P^-1 + A^T W A) d = A^T W (y - A x).

P is the preconditioner, and costs one exact solve. Its inverse is never needed, since d is kept as P u.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.noise import Noise

Linear = Callable[[Tensor], Tensor]

# For each precision: the most iterations, and the relative residual at which a CPU stops early. A GPU runs them all,
# since testing the residual would force a synchronisation.
_STOPS = {torch.float32: (24, 3e-3), torch.float64: (400, 1e-11)}


@dataclass(frozen=True)
class Term:
    """One further frame.

    Attributes:
        operator: maps the scene to the frame's noise-free values.
        weight: from 0 to 1, for each of the frame's values.
        white: the clipping level. A value at or above it is only a lower bound on the light.
    """

    raw: Tensor
    operator: Linear
    noise: Noise
    weight: Tensor | float
    white: float

    def trust(self, predicted: Tensor) -> Tensor:
        """The inverse of each value's variance; zero where the value clipped and the prediction is at least as high."""
        if predicted.shape != self.raw.shape:
            found, wanted = tuple(self.raw.shape), tuple(predicted.shape)
            raise InputError(f"a further frame is {found}, but its measurement gives {wanted}; make them alike")
        variance = self.noise.variance(torch.nn.functional.softplus(predicted, 500)) + 1e-8
        return self.weight * ((self.raw < self.white) | (predicted < self.raw)) / variance


@dataclass
class Others:
    """A problem's further frames.

    Attributes:
        to_scene: converts a solver's image, without its padding, to the scene that the operators take.
        used: whether any step has used the frames. If none has, `restore` raises an error instead of ignoring them.
    """

    terms: list[Term]
    to_scene: Linear
    used: bool = field(default=False, init=False)

    def correction(self, image: Tensor, unpadded: Linear, covariance: Linear) -> Tensor:
        """The d in the module's docstring. Its gradient takes one more such solve, and stores no iterations."""
        self.used = True

        def measure(values: Tensor) -> list[Tensor]:
            scene = self.to_scene(unpadded(values))
            return [term.operator(scene) for term in self.terms]

        predicted, adjoint = torch.func.vjp(measure, image)[:2]
        precisions = [term.trust(each) for term, each in zip(self.terms, predicted, strict=True)]

        def weighted_adjoint(values: list[Tensor]) -> Tensor:
            return adjoint([precision * each for precision, each in zip(precisions, values, strict=True)])[0]

        def normal(values: Tensor) -> Tensor:
            return weighted_adjoint(measure(values))

        right_side = weighted_adjoint([term.raw - each for term, each in zip(self.terms, predicted, strict=True)])
        with torch.no_grad():
            solution = _conjugate_gradients(right_side, normal, covariance)
        if torch.is_grad_enabled():
            # Implicit differentiation: u solves (I + N P) u = b, so du is (I + N P)^-1 times the residual's change.
            residual = right_side - normal(covariance(solution))
            solution = solution + _Implicit.apply(
                residual, lambda g: g - covariance(_conjugate_gradients(normal(g), normal, covariance))
            )
        return covariance(solution)


def _conjugate_gradients(right: Tensor, normal: Linear, covariance: Linear) -> Tensor:
    """The u for which u + normal(covariance(u)) = right, for each sample by itself."""
    steps, tolerance = _STOPS[right.dtype]

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2, 3), keepdim=True)

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return torch.where(bottom > 0, top / bottom, 0).clamp_min(0)

    # `direction` is always the covariance times `source`.
    solution, residual, source = torch.zeros_like(right), right, right
    direction = covariance(residual)
    energy = initial_energy = dot(residual, direction)
    for _ in range(steps):
        response = source + normal(direction)
        step_size = ratio(energy, dot(direction, response))
        solution, residual = solution + step_size * source, residual - step_size * response
        preconditioned = covariance(residual)
        previous_energy, energy = energy, dot(residual, preconditioned)
        if right.is_cpu and bool((energy <= tolerance**2 * initial_energy).all()):
            break
        beta = ratio(energy, previous_energy)
        source, direction = residual + beta * source, preconditioned + beta * direction
    return solution


class _Implicit(torch.autograd.Function):
    """Returns zero, and applies `solve` to the gradient in the backward pass."""

    @staticmethod
    def forward(residual: Tensor, solve: Linear) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solve = inputs[1]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(gradient), None
