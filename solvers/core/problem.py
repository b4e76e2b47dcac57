"""What a solver is given, and what a solver is."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from camsim.camera import Camera
from camsim.model.linear import LinearModel, fast_size
from camsim.model.sensor import Noise
from solvers.core.borders import extend
from solvers.core.cache import Cache, fingerprint, is_learning
from solvers.core.exact import PeriodicSensor

#: Raw values from here up are taken as clipped: they only bound the light from below.
SATURATED = 0.999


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
    white: float = 1.0
    unit: Tensor | float = 1.0
    _cache: Cache | None = field(default=None, repr=False, kw_only=True)
    _place: Hashable = field(default=None, repr=False, kw_only=True)

    @classmethod
    def of(cls, raw: Tensor, camera: Camera, guide: Tensor | None = None) -> "Problem":
        """The problem of one untiled frame, with the blur of the field's centre."""
        noise = camera.noise
        read = math.sqrt(noise.read**2 + camera.rounding_variance)
        return cls(raw, camera.linear_model(), Noise(noise.shot, read, noise.proportional), guide)

    @property
    def size(self) -> tuple[int, int]:
        return self.raw.shape[-2], self.raw.shape[-1]

    def padded(self, margin: int, multiple: int = 1, offset: tuple[int, int] | None = None) -> "Problem":
        """The problem on a periodic frame, `margin` or more larger all round. `crop` undoes it."""
        top, left = offset or (margin, margin)
        height, width = (
            fast_size(n + margin + max(margin, start), math.lcm(period, multiple))
            for n, period, start in zip(self.size, self.model.period, (top, left), strict=True)
        )
        return replace(
            self,
            raw=extend(self.raw, (height, width), (top, left), self.model.tile),
            model=self.model.shifted(-top, -left) if top or left else self.model,
            guide=None if self.guide is None else extend(self.guide, (height, width), (top, left)),
            window=(slice(top, top + self.size[0]), slice(left, left + self.size[1])),
            _place=(self._place, top, left),
        )

    def _brightened(self, gain: float) -> "Problem":
        """The same frames after a digital gain. Their solution is `gain` times brighter."""
        noise = Noise(self.noise.shot * gain, self.noise.read * gain, self.noise.proportional)
        return replace(self, raw=self.raw * gain, noise=noise, white=self.white * gain)

    def _normalized(self) -> "Problem":
        """The problem in units where a white scene of 1 just fills the most sensitive site."""
        unit = self.model.weights.abs().sum(2).amax()
        model = replace(self.model, weights=self.model.weights / unit)
        return replace(self, model=model, unit=unit, _place=(self._place, "normalized"))

    def crop(self, image: Tensor) -> Tensor:
        return image[..., self.window[0], self.window[1]]

    @cached_property
    def observed(self) -> Tensor:
        """(1, 1, H, W): 1 where `raw` was measured, 0 in the padding."""
        mask = self.raw.new_zeros(1, 1, *self.size)
        self.crop(mask).fill_(1)
        return mask

    @cached_property
    def clipped(self) -> Tensor:
        """(N, 1, H, W): 1 where the sensor saturated."""
        return (self.raw >= SATURATED * self.white).to(self.raw.dtype)

    @cached_property
    def sensor(self) -> PeriodicSensor:
        """Blur and mosaic: an image's noise-free raw frame."""
        return PeriodicSensor(self.model, self.size, self.raw.dtype)

    def misfit(self, predicted: Tensor) -> Tensor:
        """Raw minus `predicted`; zero in the padding, and where a clipped pixel is predicted to clip."""
        difference = self.raw - predicted
        return torch.addcmul(difference, self.clipped, difference.clamp_max(0), value=-1) * self.observed

    def _prepared(self, owner: nn.Module, key: Hashable, make: Callable[[], Any]) -> Any:
        """`make()`, reused while the camera, the frame size, `key` and `owner`'s tensors stay the same."""
        if self._cache is None or is_learning(owner):
            return make()
        noise: Any = (self.noise.shot, self.noise.read, self.noise.proportional)
        return self._cache.get(
            (type(owner).__qualname__, fingerprint(owner), key, noise, self._place, self.size, self.raw.dtype), make
        )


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

    def forward(self, problem: Problem) -> Tensor:
        raise NotImplementedError

    def compiled(self) -> "Solver":
        """A solver whose steps are fused by `torch.compile`. One that has no steps is returned as it is."""
        return self
