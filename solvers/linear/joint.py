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

# For each precision: the most steps, and the share of the first residual at which a CPU stops. A GPU takes them all,
# since asking would make it wait.
_STOPS = {torch.float32: (24, 3e-3), torch.float64: (400, 1e-11)}


@dataclass(frozen=True)
class Term:
    """One further frame.

    Attributes:
        operator: from the scene to its noise-free values.
        weight: from 0 to 1, for each of them.
        white: the level from which they only bound the light from below.
    """

    raw: Tensor
    operator: Linear
    noise: Noise
    weight: Tensor | float
    white: float

    def trust(self, predicted: Tensor) -> Tensor:
        """The inverse of each value's variance; zero where it clipped, and was predicted to."""
        if predicted.shape != self.raw.shape:
            found, wanted = tuple(self.raw.shape), tuple(predicted.shape)
            raise InputError(f"a further frame is {found}, but its measurement gives {wanted}; make them alike")
        variance = self.noise.variance(torch.nn.functional.softplus(predicted, 500)) + 1e-8
        return self.weight * ((self.raw < self.white) | (predicted < self.raw)) / variance


@dataclass
class Others:
    """A problem's further frames.

    Attributes:
        to_scene: from a solver's image, without its padding, to what the operators take.
        used: whether any step has taken them in. A solver that has none is refused, not left to ignore them.
    """

    terms: list[Term]
    to_scene: Linear
    used: bool = field(default=False, init=False)

    def correction(self, image: Tensor, unpadded: Linear, covariance: Linear) -> Tensor:
        """The d of the module's formula. Its gradient takes one more such solve, and no memory for the steps."""
        self.used = True

        def measure(values: Tensor) -> list[Tensor]:
            scene = self.to_scene(unpadded(values))
            return [term.operator(scene) for term in self.terms]

        predicted, adjoint = torch.func.vjp(measure, image)[:2]
        trusts = [term.trust(each) for term, each in zip(self.terms, predicted, strict=True)]

        def spread(values: list[Tensor]) -> Tensor:
            return adjoint([trust * each for trust, each in zip(trusts, values, strict=True)])[0]

        def normal(values: Tensor) -> Tensor:
            return spread(measure(values))

        pull = spread([term.raw - each for term, each in zip(self.terms, predicted, strict=True)])
        with torch.no_grad():
            solution = _conjugate_gradients(pull, normal, covariance)
        if torch.is_grad_enabled():
            # u solves (I + N P) u = b. So its change is (I + N P)^-1 times that of this residual.
            residual = pull - normal(covariance(solution))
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
    energy = first = dot(residual, direction)
    for _ in range(steps):
        response = source + normal(direction)
        step_size = ratio(energy, dot(direction, response))
        solution, residual = solution + step_size * source, residual - step_size * response
        smoothed = covariance(residual)
        before, energy = energy, dot(residual, smoothed)
        if right.is_cpu and bool((energy <= tolerance**2 * first).all()):
            break
        source, direction = residual + ratio(energy, before) * source, smoothed + ratio(energy, before) * direction
    return solution


class _Implicit(torch.autograd.Function):
    """Zero, whose gradient is passed through `solve`."""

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
