"""What a solver is, and what it tells the code that runs it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from camsim.errors import InputError
from solvers.linear.constants import Constants, Size
from solvers.linear.problem import Problem


@dataclass(frozen=True)
class Traits:
    """How a solver may be run. The defaults are safe for any, and none of them changes what it computes.

    Attributes:
        bytes_per_pixel: its peak memory for each pixel and band, which sets the patch size.
        streamed_bytes: the same on the C kernels, if it runs on them.
        patch: a fixed patch side for all devices, for a solver whose result depends on the patch size.
        batches_cameras: whether it runs under `torch.vmap`, which is how a stack's cameras share one pass.
        pure: whether it neither keeps a tensor nor synchronises with the device. It can then be replayed as a CUDA
            graph, and its result may be overwritten.
        lazy: whether it takes a problem whose `raw` is a `Lazy` image. Its result may then be one too.
    """

    bytes_per_pixel: int = 1000
    streamed_bytes: int | None = None
    patch: int | None = None
    batches_cameras: bool = True
    pure: bool = False
    lazy: bool = False


class Solver(nn.Module):
    """A `Problem` in, an image (N, B, H, W) out. Pass one to `restore` as its `method`.

    Attributes:
        margin: pixels of padding around the frame.
        halo: pixels of context that a patch of a tiled frame needs.
        bands: how many it was built for, in the order R, G, B, I; None if it takes any.
        tiled: whether a frame may be cut into patches or continued past its edges, and have its bands reordered.
    """

    bands: int | None = None
    tiled = True
    margin = 12
    halo = 32
    # Whether it handles a tile with blind (zero-response) sites, as `scale` makes. If not, its result is upscaled.
    _takes_blind_sites = True

    def forward(self, problem: Problem) -> Tensor:
        raise NotImplementedError

    def __call__(self, problem: Problem, *more: Any, **named: Any) -> Tensor:
        # A user's own `forward` may take whatever it likes.
        if isinstance(problem, Tensor | np.ndarray) and is_built_in(type(self).forward):
            raise InputError("a solver needs the camera too; call solvers.restore(raw, camera, solver)")
        return super().__call__(problem, *more, **named)

    def compiled(self) -> "Solver":
        """This solver, run as one `torch.compile` graph from the second time that it sees a camera and a size."""
        return _Compiled(self)

    def __repr__(self) -> str:
        facts = [f"{self.bands} bands" if self.bands else "any bands", *self._described()]
        facts.append(f"{sum(p.numel() for p in self.parameters()):,} parameters")
        return f"{type(self).__name__}({', '.join(facts)})"

    def _described(self) -> list[str]:
        """What its `repr` lists, besides its bands and its number of parameters."""
        own = [] if is_built_in(type(self)) else list(self.named_children())
        return [*filter(None, [self.extra_repr()]), *(f"{name}={type(part).__name__}" for name, part in own)]

    def _traits(self) -> Traits:
        # Batch norm cannot update its statistics under `torch.vmap`.
        updates = [getattr(part, "track_running_stats", False) and part.training for part in self.modules()]
        return Traits(batches_cameras=not any(updates))

    def _is_exactly(self, kind: type) -> bool:
        """Whether none of a user's code sees its problem or its result, in a subclass or in a hook."""
        return type(self) is kind and not (self._forward_hooks or self._forward_pre_hooks or "forward" in vars(self))

    def _plan(self, constants: Constants) -> bool:
        """Precompute what `forward` will need from `constants`, and return whether all its solves are convolutions.

        Anything not precomputed here is computed on the first frame.
        """
        return False


class Planned(nn.Module):
    """A module whose tensors are used to compute `Constants`, which must be rebuilt when those tensors change."""


class Wrapped(Solver):
    """`inner`, called through `torch.compile` or `DistributedDataParallel`."""

    def __init__(self, wrapper: Callable[[Problem], Tensor], inner: Solver) -> None:
        super().__init__()
        self.wrapper, self.inner = wrapper, inner
        self.bands, self.tiled, self.halo = inner.bands, inner.tiled, inner.halo
        self._takes_blind_sites = inner._takes_blind_sites

    def _traits(self) -> Traits:
        return replace(self.inner._traits(), batches_cameras=False, streamed_bytes=None, pure=False, lazy=False)

    def _plan(self, constants: Constants) -> bool:
        return self.inner._plan(constants)

    def forward(self, problem: Problem) -> Tensor:
        if problem._constants.keeps():  # a compiled graph cannot fill the cache, so fill it first
            self._plan(problem._constants)
        return self.wrapper(problem)


class _Compiled(Wrapped):
    def __init__(self, inner: Solver) -> None:
        super().__init__(partial(_compiled_forward(type(inner).__qualname__), inner), inner)
        self._seen: set[tuple[int, Size]] = set()

    def _traits(self) -> Traits:
        return replace(super()._traits(), pure=self.inner._traits().pure)

    def forward(self, problem: Problem) -> Tensor:
        key = (id(problem._constants), problem.size)
        if problem._constants.keeps() and key not in self._seen:
            self._seen.add(key)
            return self.inner(problem)  # computes the constants that the graph then reads
        return self.wrapper(problem)


@cache
def _compiled_forward(kind: str) -> Callable[[Solver, Problem], Tensor]:
    def forward(solver: Solver, problem: Problem) -> Tensor:
        return solver.forward(problem)

    # Torch recompiles one code object at most eight times, so each class gets its own.
    forward.__code__ = forward.__code__.replace(co_name=f"{kind}_forward")
    return torch.compile(forward, dynamic=False)


def traits_of(model: nn.Module) -> Traits:
    return model._traits() if isinstance(model, Solver) else Traits()


def is_built_in(code: Callable[..., Any]) -> bool:
    """Whether a class or a function is this package's, and not a user's. Code run by `exec` has no module."""
    return (code.__module__ or "").startswith("solvers.")
