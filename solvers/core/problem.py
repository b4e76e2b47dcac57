"""What a solver is given: raw frames, their camera, and what was kept from earlier frames."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from camsim.model.camera import Camera
from camsim.model.linear import LinearModel, fast_size, model_read_pattern, model_within
from camsim.model.noise import Noise
from camsim.model.tiles import Tile
from solvers.core.borders import Borders, extend, like_columns, like_rows
from solvers.core.cache import Shelf, is_learning
from solvers.core.exact import ExactSolve
from solvers.core.noise import total_noise
from solvers.core.sensor import PeriodicSensor, sensor_taps
from solvers.core.system import Spectrum
from solvers.core.windowed import WindowedSolve, windowed_solve

Value = TypeVar("Value")
#: Gives a prior's spectrum and the noise variance. It is called only if a solve must be prepared.
MakePrior = Callable[[], tuple[Spectrum, Tensor | float]]

#: Raw values from here up are taken as clipped: they only bound the light from below.
SATURATED = 0.999


@dataclass(frozen=True, eq=False)
class Memo:
    """Where a problem keeps what later frames can use again.

    Attributes:
        constants: for what depends on the camera alone.
        sized: for what depends on the frame's size too.
        model: the model that they were filled for, as `path` has changed it.
        noise: likewise.
        dtype: likewise.
        convolve: whether solves may be convolutions.
        insist: whether they must be.
        path: the paddings and scalings that led here, which keep their results apart.
    """

    constants: Shelf
    sized: Shelf
    model: LinearModel
    noise: Noise
    dtype: torch.dtype
    convolve: bool
    insist: bool
    path: tuple[Hashable, ...] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    """Raw frames with the camera that took them.

    Attributes:
        raw: (N, 1, H, W).
        model: the camera's linear part, in phase with `raw`.
        noise: its noise, quantisation included.
        guide: (N, C, H, W) side information for solvers that take some.
        window: the rows and columns of `raw` that were measured; the rest is padding.
        white: the raw value at which the sensor saturates.
        unit: the solution, divided by this, is in the camera's units.
    """

    raw: Tensor
    model: LinearModel
    noise: Noise
    guide: Tensor | None = None
    window: tuple[slice, slice] = (slice(None), slice(None))
    white: Tensor | float = 1.0
    unit: Tensor | float = 1.0
    _memo: Memo | None = field(default=None, repr=False, kw_only=True)
    _derived: dict[str, Any] = field(default_factory=dict, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_derived", {})  # `replace` must not hand on another frame's masks

    @classmethod
    def of(cls, raw: Tensor, camera: Camera, guide: Tensor | None = None) -> "Problem":
        """The problem of one untiled frame, with the blur of the field's centre."""
        return cls(
            raw,
            camera.linear_model(),
            total_noise(camera.noise, camera.rounding_variance),
            guide,
            white=min(camera.clip.high, 1.0),
        )

    @property
    def size(self) -> tuple[int, int]:
        return self.raw.shape[-2], self.raw.shape[-1]

    def padded(self, margin: int, multiple: int = 1, offset: tuple[int, int] | None = None) -> "Problem":
        """The problem on a periodic frame, `margin` or more larger all round. `crop` undoes it."""
        offset = offset or (margin, margin)
        return grown_to(
            self,
            [n + margin + max(margin, start) for n, start in zip(self.size, offset, strict=True)],
            multiple,
            offset,
        )

    def crop(self, image: Tensor) -> Tensor:
        return image[..., self.window[0], self.window[1]]

    @property
    def observed(self) -> Tensor:
        """(1, 1, H, W): 1 where `raw` was measured, 0 in the padding."""

        def make() -> Tensor:
            mask = torch.zeros(1, 1, *self.size, dtype=self.raw.dtype, device=self.raw.device)
            self.crop(mask).fill_(1)
            return mask

        edges = tuple([(side.start, side.stop) for side in self.window])
        return self._once("observed", lambda: kept_unless_traced(self, ("observed", edges), make))

    @property
    def clipped(self) -> Tensor:
        """(N, 1, H, W): 1 where the sensor saturated."""
        return self._once("clipped", lambda: (self.raw >= SATURATED * self.white).to(self.raw.dtype))

    @property
    def sensor(self) -> PeriodicSensor:
        """Blur and mosaic: an image's noise-free raw frame."""

        def make() -> PeriodicSensor:
            taps = kept_for_camera(self, None, "sensor", lambda: sensor_taps(self.model)) if self._convolves() else None
            return PeriodicSensor(self.model, self.size, self.raw.dtype, taps)

        return self._once("sensor", lambda: kept_unless_traced(self, "sensor", make))

    def misfit(self, predicted: Tensor) -> Tensor:
        """Raw minus `predicted`; zero in the padding, and where a clipped pixel is predicted to clip."""
        difference = self.raw - predicted
        return torch.addcmul(difference, self.clipped, difference.clamp_max(0), value=-1) * self.observed

    def _by_tile(self, make: Callable[[Tile], list[Any]]) -> Tensor:
        return kept_for_camera(
            self, None, make.__name__, lambda: torch.tensor(make(self.model.tile), device=self.raw.device)
        )

    def _offset(self, choose: Callable[[Tile], tuple[int, int]]) -> tuple[int, int]:
        return choose(self.model.tile)

    def _extended(self, size: tuple[int, int], offset: tuple[int, int], wrap: bool, rim: int = 0) -> Tensor:
        start = (offset[0] + rim, offset[1] + rim)

        def make() -> Borders:
            return Borders(
                self.raw, size, start, wrap=wrap, tables=[self._by_tile(like_rows), self._by_tile(like_columns)]
            )

        return kept_unless_traced(self, ("borders", size, start, wrap), make)(self.raw)

    def _shifted(self, offset: tuple[int, int]) -> "Problem":
        top, left = offset
        model = kept_for_camera(self, None, ("shifted", top, left), lambda: self.model.shifted(-top, -left))
        window = (slice(top, top + self.size[0]), slice(left, left + self.size[1]))
        return replace(self, model=model, window=window, _memo=self._memo_after((top, left), model))

    def _windowed(
        self,
        owner: nn.Module,
        key: Hashable,
        prior: MakePrior,
        tolerance: float,
        free_mean: bool = False,
        with_fit: bool = False,
    ) -> WindowedSolve | None:
        memo = self._memo_for(owner)
        if memo is None or not memo.convolve:
            return None

        def make() -> WindowedSolve | None:
            spectrum, noise = prior()
            return windowed_solve(self.model, spectrum, noise, tolerance, free_mean, with_fit, memo.insist)

        return kept_for_camera(self, owner, ("windowed", key), make)

    def _convolves(self) -> bool:
        memo = self._valid_memo()
        return memo is not None and memo.convolve

    def _once(self, name: str, make: Callable[[], Value]) -> Value:
        if name not in self._derived:
            self._derived[name] = make()
        return self._derived[name]

    def _valid_memo(self) -> Memo | None:
        """A solver may `replace` the model, the noise or the precision; nothing that was kept applies then."""
        memo = self._memo
        if memo is None or memo.model is not self.model or memo.noise is not self.noise or memo.dtype != self.raw.dtype:
            return None
        return memo

    def _memo_for(self, owner: nn.Module | None) -> Memo | None:
        """Nothing that is made from `owner`'s tensors can be kept while they learn."""
        memo = self._valid_memo()
        return None if memo is None or (owner is not None and is_learning(owner)) else memo

    def _memo_after(self, change: Hashable, model: LinearModel) -> Memo | None:
        memo = self._valid_memo()
        return None if memo is None else replace(memo, model=model, path=(*memo.path, change))


def grown_to(problem: Problem, least: Sequence[int], multiple: int, offset: tuple[int, int]) -> Problem:
    """The problem at `offset` in a periodic frame of at least that size."""
    height, width = [
        fast_size(n, math.lcm(period, multiple)) for n, period in zip(least, problem.model.period, strict=True)
    ]
    return replace(
        problem._shifted(offset),
        raw=problem._extended((height, width), offset, wrap=True),
        guide=None if problem.guide is None else extend(problem.guide, (height, width), offset),
    )


def predicted_raw(problem: Problem, image: Tensor) -> Tensor:
    """The noise-free raw frame of an image of this unpadded frame, with mirrored borders."""
    margin = problem.model.transfer.reach + 4
    padded = problem.padded(margin)
    borders = kept_unless_traced(problem, "image borders", lambda: Borders(image, padded.size, (margin, margin)))
    return padded.crop(padded.sensor(borders(image)))


def in_unit_range(problem: Problem) -> Problem:
    """The problem in units where a white scene of 1 just fills the most sensitive site."""

    def make() -> tuple[LinearModel, Tensor]:
        unit = problem.model.weights.abs().sum(2).amax()
        return replace(problem.model, weights=problem.model.weights / unit), unit

    model, unit = kept_for_camera(problem, None, "normalized", make)
    return replace(problem, model=model, unit=unit, _memo=problem._memo_after("normalized", model))


def within_basis(problem: Problem, basis: Tensor, key: Hashable) -> Problem:
    """The problem of a scene that mixes the columns of `basis`, (B, C). `key` must tell it from others."""
    return remodelled(problem, ("within", key), lambda: model_within(problem.model, basis))


def remodelled(problem: Problem, key: Hashable, make: Callable[[], LinearModel]) -> Problem:
    """The problem under a model that follows from this one, so that its solves can be kept too."""
    model = kept_for_camera(problem, None, key, make)
    return replace(problem, model=model, _memo=problem._memo_after(key, model))


def renoised(problem: Problem, key: Hashable, noise: Noise) -> Problem:
    """The problem under another noise, which must be the same whenever `key` is, so that its solves can be kept too."""
    memo = problem._memo_after(key, problem.model)
    return replace(problem, noise=noise, _memo=memo and replace(memo, noise=noise))


def solve_for(
    problem: Problem,
    owner: nn.Module,
    key: Hashable,
    prior: MakePrior,
    tolerance: float,
    free_mean: bool = False,
    with_fit: bool = False,
) -> ExactSolve | WindowedSolve:
    """A solve for this frame: a convolution if one will do, else the exact one. See `windowed_solve`.

    `prior` gives the spectrum and the noise variance, from `owner`'s tensors.
    """
    return problem._windowed(owner, key, prior, tolerance, free_mean, with_fit) or kept_for_size(
        problem, owner, key, lambda: ExactSolve(problem.model, problem.size, *prior(), free_mean, problem.raw.dtype)
    )


def site_noise(problem: Problem) -> Noise:
    """`noise`, with a (rows, columns) read noise if the sites differ in it."""
    pattern, noise = model_read_pattern(problem.model), problem.noise
    return noise if pattern is None else Noise(noise.shot, noise.read * pattern, noise.proportional)  # type: ignore[arg-type]


def as_scalar(problem: Problem, value: Tensor | float) -> Tensor:
    """A number or a tensor, such as one of the noise's, as a tensor like `raw`."""
    if isinstance(value, Tensor):
        return value.to(problem.raw.dtype)
    return torch.full((), value, dtype=problem.raw.dtype, device=problem.raw.device)


def memo_of(problem: Problem) -> Memo | None:
    """Where it keeps things for later frames; None while its camera is being learned."""
    return problem._memo


def kept_for_camera(problem: Problem, owner: nn.Module | None, key: Hashable, make: Callable[[], Value]) -> Value:
    """`make()`, reused while the camera, `key` and `owner`'s tensors stay the same."""
    memo = problem._memo_for(owner)
    return make() if memo is None else memo.constants.get(owner, (key, memo.path), make)


def kept_for_size(problem: Problem, owner: nn.Module | None, key: Hashable, make: Callable[[], Value]) -> Value:
    """As `kept_for_camera`, for what depends on the frame's size too."""
    memo = problem._memo_for(owner)
    return make() if memo is None else memo.sized.get(owner, (key, memo.path, problem.size), make)


def kept_unless_traced(problem: Problem, key: Hashable, make: Callable[[], Value]) -> Value:
    """As `kept_for_size`, for what is cheap. A traced graph makes its own, and so is free of the size."""
    return make() if torch.compiler.is_compiling() else kept_for_size(problem, None, key, make)


# What follows depends on the tile's names, so a stack of cameras answers it for each sample. See `StackedProblem`.


def tile_table(problem: Problem, make: Callable[[Tile], list[Any]]) -> Tensor:
    """`make(tile)`, nested lists of numbers, as a tensor."""
    return problem._by_tile(make)


def tile_offset(problem: Problem, choose: Callable[[Tile], tuple[int, int]]) -> tuple[int, int]:
    """`choose(tile)`, as an offset to pad by."""
    return problem._offset(choose)


def extended_raw(problem: Problem, size: tuple[int, int], offset: tuple[int, int], wrap: bool, rim: int = 0) -> Tensor:
    """`raw` at `offset`, and `rim` further, in a frame of `size`. See `Borders`."""
    return problem._extended(size, offset, wrap, rim)


def shifted_by(problem: Problem, offset: tuple[int, int]) -> Problem:
    """The model and window that go with a `raw` that has `offset` rows and columns put before it."""
    return problem._shifted(offset)


def convolution_for(
    problem: Problem, owner: nn.Module, key: Hashable, prior: MakePrior, tolerance: float, free_mean: bool = False
) -> WindowedSolve | None:
    """`solve_for`, if that is a convolution."""
    return problem._windowed(owner, key, prior, tolerance, free_mean)
