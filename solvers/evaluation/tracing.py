"""Watch a scheme converge."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.camera import Camera
from solvers.linear.problem import predicted_raw
from solvers.optim.schemes import Scheme, iterates
from solvers.runtime.inputs import check_raw
from solvers.runtime.restoration import bind, find_solver

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Trace:
    """A scheme's first estimate, and its state after each step.

    Attributes:
        images: (steps + 1, N, B, H, W).
        residuals: (steps + 1, N, 1, H, W), raw minus the prediction.
    """

    images: Tensor
    residuals: Tensor

    def plot(self, truth: Tensor | None = None) -> "Figure":
        """A matplotlib figure of the first frame: curves by step, and a few iterates above their residuals."""
        from camsim.rendering.figures import panels, show

        images, residuals = self.images[:, 0].cpu(), self.residuals[:, 0].cpu()
        steps = sorted({round(i * (len(images) - 1) / 3) for i in range(4)})
        figure, axes = panels(2, len(steps) + 1, (3, 2.7))
        axes[0, 0].semilogy(residuals.flatten(1).square().mean(1).sqrt(), ".-", label="residual")
        axes[1, 0].semilogy(
            range(1, len(images)), images.diff(dim=0).flatten(1).square().mean(1).sqrt(), ".-", label="change"
        )
        if truth is not None:
            axes[1, 0].semilogy((images - truth[0].cpu()).flatten(1).square().mean(1).sqrt(), ".-", label="error")
        for row in range(2):
            axes[row, 0].set(xlabel="step", ylabel="RMS")
            axes[row, 0].legend()
        for column, step in enumerate(steps, 1):
            show(
                axes[0, column],
                images[step, : 3 if images.shape[1] >= 3 else 1].clamp(0, 1) ** (1 / 2.2),
                f"step {step}",
            )
            show(axes[1, column], 0.5 + residuals[step] / (6 * residuals.std() + 1e-12), "residual")
        return figure


@torch.no_grad()
def trace(raw: Tensor, camera: Camera, method: str | Scheme = "full") -> Trace:
    """Run a scheme on one untiled frame, as `restore` would, and keep every iterate."""
    check_raw(raw, camera)
    solver = find_solver(method, camera, raw)
    if not isinstance(solver, Scheme):
        raise InputError("only schemes have iterates; use full, unrolled or your own")
    frontend = bind(camera, solver).frontend
    problem = frontend.encode(raw)
    images = frontend.solve(partial(iterates, solver), problem)
    residuals = torch.stack([problem.misfit(predicted_raw(problem, image)) for image in images])
    return Trace(frontend.decode(images), residuals / frontend.frame_scale())
