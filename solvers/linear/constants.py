"""What depends on the camera and the solver alone: computed once, and then read by every frame."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from camsim.devices import full_precision, is_being_recorded
from camsim.model.linear import LinearModel
from camsim.model.noise import Noise
from camsim.model.tiles import Tile
from camsim.torch_tools import untransformed
from solvers.linear.system import Spectrum
from solvers.linear.windowed import WindowedSolve, windowed_solve

Value = TypeVar("Value")
Size = tuple[int, int]
#: Called with (constants, *arguments). Returns a Gaussian prior's spectrum, and the noise variance to use with it.
GaussianPrior = Callable[..., tuple[Spectrum, Tensor | float]]


class Cached:
    """Caches the results of functions of this object, like `functools.cache`, but only for the object's lifetime.

    Entries are never invalidated: when the camera or the weights change, a new object is made.

    Attributes:
        frozen: the `id`s of the modules that stay constant over that lifetime. A function that is given any other
            module is recomputed at each call, so that gradients pass through it. None turns caching off.
    """

    def __init__(self, frozen: frozenset[int] | None, device: torch.device) -> None:
        self.frozen, self.device = frozen, device
        self._values: dict[Hashable, Any] = {}
        self._by_size: dict[Size, dict[Hashable, Any]] = {}
        self._recent: list[Size] = []  # a separate list, since `torch.compile` guards on the order of `_by_size`
        self._pinned: set[Size] = set()

    def keeps(self, *arguments: object) -> bool:
        """Whether the result of a function of these arguments is cached."""
        frozen = self.frozen
        return frozen is not None and all([id(a) in frozen for a in arguments if isinstance(a, nn.Module)])

    def get(self, make: Callable[..., Value], *arguments: Any) -> Value:
        """`make(self, *arguments)`. The arguments are plain values, named functions, or modules."""
        return self._remembered(self._values, make, arguments) if self.keeps(*arguments) else make(self, *arguments)

    def for_size(self, make: Callable[..., Value], size: Size, *arguments: Any, costly: bool = False) -> Value:
        """`make(self, size, *arguments)`, kept for the last few sizes.

        Unless it is `costly`, a traced graph recomputes it, so that the graph is not tied to one size.
        """
        # Frame sizes whose masks and exact solves are kept. A folder may mix landscape and portrait frames.
        sizes_kept = 4
        if torch.compiler.is_compiling():
            if costly and self.keeps(*arguments) and size in self._by_size:
                return self._remembered(self._by_size[size], make, (size, *arguments))
        elif self.keeps(*arguments):
            if is_being_recorded(self.device):  # the CUDA graph will point into these tensors
                self._pinned.add(size)
            self._recent = [*(other for other in self._recent if other != size), size][-sizes_kept:]
            for old in set(self._by_size) - set(self._recent) - self._pinned:
                self._by_size.pop(old, None)
            return self._remembered(self._by_size.setdefault(size, {}), make, (size, *arguments))
        return make(self, size, *arguments)

    def _remembered(self, values: dict[Hashable, Any], make: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
        key = key_of(make, *arguments)
        if key not in values:
            if torch.compiler.is_compiling():  # tensors made while tracing are not valid outside the graph
                return make(self, *arguments)
            # Cache ordinary tensors, which later calls can use under autograd, autocast or `torch.func`.
            with untransformed(), torch.inference_mode(False), torch.no_grad(), full_precision(self.device):
                values[key] = make(self, *arguments)
        return values[key]


def key_of(*arguments: Any) -> Hashable:
    """A cache key of plain values only, so that `torch.compile` can look it up."""
    return tuple(
        [id(a) if isinstance(a, nn.Module) else f"{a.__module__}.{a.__name__}" if callable(a) else a for a in arguments]
    )


@dataclass(frozen=True)
class Solve:
    """Identifies one of a solver's linear solves. See `windowed_solve` for the fields from `tolerance` on.

    Attributes:
        prior: called with the `Constants` and `arguments`, if the solve has to be made.
    """

    prior: GaussianPrior
    arguments: tuple[Any, ...]
    tolerance: float
    free_mean: bool = False
    with_fit: bool = False
    least_reach: int = 0


@dataclass(eq=False)
class Constants(Cached):
    """A camera as a solver sees it, and all that has been computed from that: taps, masks and folded weights.

    Attributes:
        dtype: the precision of the frames.
        convolves: whether solves may be convolutions. Those are approximate, and too slow to prepare for a single use.
        insists: whether solves must be convolutions.
    """

    model: LinearModel
    noise: Noise
    dtype: torch.dtype
    frozen: frozenset[int] | None = field(default=None, repr=False)
    convolves: bool = False
    insists: bool = False

    def __post_init__(self) -> None:
        Cached.__init__(self, self.frozen, self.model.weights.device)

    def unkept(self, model: LinearModel, noise: Noise, dtype: torch.dtype) -> Self:
        """Constants without caching, for a model or noise that a solver has substituted for this camera's."""
        return replace(self, model=model, noise=noise, dtype=dtype, frozen=None, convolves=False)

    def derived(self, change: Callable[..., LinearModel | Noise], *arguments: Any) -> Self:
        """The constants under `change(self, *arguments)`, which gives another model or another noise."""
        return self.get(_derived, change, *arguments)

    def shifted(self, offset: tuple[int, int]) -> Self:
        """The constants of a frame that is padded by `offset` rows at the top and columns at the left."""
        top, left = offset[0] % self.model.period[0], offset[1] % self.model.period[1]
        return self.derived(_shifted, top, left) if top or left else self

    def in_unit_range(self) -> Self:
        """In units where a white scene of 1 just fills the most sensitive site."""
        return self.derived(_normalized)

    def scalar(self, value: Tensor | float) -> Tensor:
        """A number or a tensor, such as a noise parameter, as a tensor in the frames' precision."""
        if isinstance(value, Tensor):
            return value.to(self.dtype)
        return torch.full((), value, dtype=self.dtype, device=self.device)

    @property
    def site_noise(self) -> Noise:
        """`noise`, with a (rows, columns) read noise if the sites differ in it."""
        pattern, noise = self.model._read_pattern, self.noise
        return noise if pattern is None else Noise(noise.shot, noise.read * pattern, noise.proportional)  # type: ignore[arg-type]

    # `StackedConstants` overrides the next three methods, to give each sample its own camera's result.

    def table(self, make: Callable[[Tile], list[Any]]) -> Tensor:
        """`make(tile)`, nested lists of numbers, as a tensor."""
        return self.get(_table, make)

    def offset(self, choose: Callable[..., tuple[int, int]], *arguments: Any) -> tuple[int, int]:
        """`choose(tile, *arguments)`, as an offset to pad by."""
        return self.get(_of_tile, choose, *arguments)

    def convolution(self, solve: Solve) -> WindowedSolve | None:
        """The solve as a convolution, or None if it must be the exact one."""
        if not self.convolves or not self.keeps(*solve.arguments):
            return None
        options = (solve.tolerance, solve.free_mean, solve.with_fit, self.insists, solve.least_reach)
        return self.get(_convolution, options, solve.prior, *solve.arguments)


def white_level(constants: Constants) -> Tensor:
    """The raw value of the most sensitive site for a white scene of 1."""
    return constants.model.weights.abs().sum(2).amax()


def _derived(constants: Constants, change: Callable[..., LinearModel | Noise], *arguments: Any) -> Any:
    changed = change(constants, *arguments)
    model, noise = (changed, constants.noise) if isinstance(changed, LinearModel) else (constants.model, changed)
    if constants.keeps(*arguments):
        return replace(constants, model=model, noise=noise)
    return constants.unkept(model, noise, constants.dtype)


def _shifted(constants: Constants, top: int, left: int) -> LinearModel:
    return constants.model.shifted(-top, -left)


def _normalized(constants: Constants) -> LinearModel:
    return replace(constants.model, weights=constants.model.weights / constants.get(white_level))


def _table(constants: Constants, make: Callable[[Tile], list[Any]]) -> Tensor:
    return torch.tensor(make(constants.model.tile), device=constants.device)


def _of_tile(constants: Constants, function: Callable[..., Value], *arguments: Any) -> Value:
    return function(constants.model.tile, *arguments)


def _convolution(
    constants: Constants, options: tuple[float, bool, bool, bool, int], prior: GaussianPrior, *arguments: Any
) -> WindowedSolve | None:
    spectrum, noise = prior(constants, *arguments)
    return windowed_solve(constants.model, spectrum, noise, *options)
