"""What a solver is, and what it tells the code that runs it."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from solvers.core.cache import is_learning
from solvers.core.problem import Problem, kept_for_size, memo_of


class Solver(nn.Module):
    """A `Problem` in, an image (N, B, H, W) out. Pass one to `restore` as its `method`.

    Attributes:
        margin: pixels of padding around the frame.
        halo: pixels of context that a patch of a tiled frame needs.
        bands: how many it was built for, in the order R, G, B, I; None if it takes any.
        tiled: whether a frame may be cut into patches, and have its bands reordered.
    """

    bands: int | None = None
    tiled = True
    margin = 12
    halo = 32
    # Peak memory per pixel and band, in bytes, by which a GPU's patches are sized. Without it, they are a CPU's.
    _appetite: int | None = None
    # The side of its patches on any device, if it keeps no exact solve and so needs no such sizing.
    _patch: int | None = None
    _graph: Callable[["Solver", Problem], Tensor] | None = None

    def forward(self, problem: Problem) -> Tensor:
        raise NotImplementedError

    @property
    def _batches_cameras(self) -> bool:
        """Whether it can run under `torch.vmap`, which is how a stack's cameras share one pass."""
        return self.tiled

    def compiled(self) -> "Solver":
        """This solver, run as one `torch.compile` graph from the second time that it sees a camera and a size."""
        fused = copy.copy(self)
        fused._graph = torch.compile(_forward, dynamic=False)
        return fused

    def __call__(self, problem: Problem, *arguments: Any, **options: Any) -> Tensor:
        if self._graph is not None and not arguments and not options:
            # The first, plain run fills the shelves that the graph then reads.
            runs = kept_for_size(problem, self, "runs", list[None])
            if runs or memo_of(problem) is None or is_learning(self):
                return self._graph(self, problem)
            runs.append(None)
        return super().__call__(problem, *arguments, **options)


def _forward(solver: Solver, problem: Problem) -> Tensor:
    return solver.forward(problem)


def appetite(solver: Solver) -> int | None:
    """Its peak memory per pixel and band, in bytes. Only the shipped solvers state one."""
    return solver._appetite


def own_patch(solver: Solver | type[Solver]) -> int | None:
    """The side of its patches on any device, if it chooses one itself."""
    return solver._patch


def batches_cameras(model: nn.Module) -> bool:
    """Whether a stack's cameras can share one pass through it."""
    return getattr(model, "_batches_cameras", True)
