"""Matrix-free solves of diffusion-like systems on images."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from solvers.optim.neighbours import gradient, gradient_adjoint

Operator = Callable[[Tensor], Tensor]


def conjugate_gradient(operator: Operator, right: Tensor, start: Tensor, precondition: Operator, steps: int) -> Tensor:
    """A fixed number of preconditioned steps on each plane of (N, C, H, W), without waiting for the device."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        active = bottom > 1e-20  # a plane that has converged stays where it is
        return torch.where(active, top, 0) / torch.where(active, bottom, 1)

    solution, residual = start, right - operator(start)
    direction = precondition(residual)
    energy = dot(residual, direction)
    for step in range(steps):
        image = operator(direction)
        length = ratio(energy, dot(direction, image))
        solution = solution.addcmul(length, direction)
        if step + 1 < steps:
            residual = residual.addcmul(length, image, value=-1)
            search = precondition(residual)
            last, energy = energy, dot(residual, search)
            direction = search.addcmul(ratio(energy, last), direction)
    return solution


def links(image: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """Weights for `diffuse`: 1 where `image` is flat, and 0 across jumps well over `step` and the frame's borders."""
    across, down = (torch.exp(-(d / step).square().clamp_max(20)) for d in gradient(image))
    return functional.pad(across[..., :-1], (0, 1)), functional.pad(down[..., :-1, :], (0, 0, 0, 1))


def diffuse(diagonal: Tensor, across: Tensor, down: Tensor, right: Tensor, start: Tensor, steps: int) -> Tensor:
    """Solve (diag(`diagonal`) + C^T diag(`across`, `down`) C) x = `right`, with C from `gradient`."""

    def operator(values: Tensor) -> Tensor:
        x, y = gradient(values)
        return gradient_adjoint(x * across, y * down).addcmul_(diagonal, values)

    return conjugate_gradient(operator, right, start, multilevel(diagonal, across, down), steps)


def multilevel(diagonal: Tensor, across: Tensor, down: Tensor, levels: int = 5) -> Operator:
    """A preconditioner for the system of `diffuse`.

    It adds up Jacobi steps on ever coarser 2x2 aggregates (Zhang 1992), so that one iteration carries
    information across whole regions, where plain Jacobi moves it by a pixel.
    """

    def coarsen(plane: Tensor) -> Tensor:
        return functional.avg_pool2d(plane, 2, ceil_mode=True, divisor_override=1)

    inverses = []
    # The weight of each coarse level's step, relative to the finest. It is under 1 since the levels overlap.
    coarse_weight = 0.7
    # A level with a side under this is the last.
    least_side = 4
    for level in range(levels):
        # The system's own diagonal: each pixel's term, and its four links.
        total = diagonal + across + across.roll(1, -1) + down + down.roll(1, -2)
        inverses.append((coarse_weight if level else 1) / (total + 1e-12))
        if min(diagonal.shape[-2:]) < least_side:
            break
        # Links inside an aggregate cancel; those that leave it add up.
        rows, columns = (torch.arange(n, device=total.device) % 2 for n in total.shape[-2:])
        diagonal, across, down = coarsen(diagonal), coarsen(across * columns), coarsen(down * rows[:, None])

    def apply(residual: Tensor, level: int = 0) -> Tensor:
        if level + 1 == len(inverses):
            return residual * inverses[level]
        coarse = functional.interpolate(apply(coarsen(residual), level + 1), scale_factor=2)
        return coarse[..., : residual.shape[-2], : residual.shape[-1]].addcmul(residual, inverses[level])

    return apply
