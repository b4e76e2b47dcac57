"""What a solver is given: raw frames, and the camera that took them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from camsim.model.camera import Camera
from camsim.model.linear import LinearModel, fast_size, repeat_tile
from camsim.model.noise import Noise
from camsim.model.tiles import filter_places
from solvers.kernels.operators import fused, like
from solvers.linear.borders import Borders, extend, like_columns, like_rows
from solvers.linear.constants import Constants, GaussianPrior, Size, Solve, Value, white_level
from solvers.linear.exact import ExactSolve
from solvers.linear.joint import Linear, Others
from solvers.linear.operator import PeriodicSensor, sensor_taps
from solvers.linear.polyphase import Polyphase
from solvers.linear.windowed import WindowedSolve


def total_noise(noise: Noise, rounding: Tensor | float, gain: Tensor | float = 1.0, overstated: float = 1.0) -> Noise:
    """The noise of each pixel by itself, in a frame that has been multiplied by `gain`. Any value may be a tensor.

    Row and column noise is left out, since it is removed before the solve.

    Args:
        noise: a camera's `Noise`.
        rounding: the variance of its quantisation.
        overstated: multiplies the standard deviation.
    """
    read, proportional = _root(noise.read**2 + noise.dsnu**2 + rounding), _root(noise.proportional**2 + noise.prnu**2)
    # Fixed-pattern gain noise is independent of read noise, so cancel the cross term that the noise model would add.
    shot = noise.shot + 2 * (noise.read * noise.proportional - read * proportional)
    shot = shot.clamp_min(0) if isinstance(shot, Tensor) else max(shot, 0)
    return Noise(shot * gain * overstated**2, read * gain * overstated, proportional * overstated)  # type: ignore[arg-type]


def _root(variance: Tensor | float) -> Tensor | float:
    return (variance + 1e-24).sqrt() if isinstance(variance, Tensor) else math.sqrt(variance)


#: Raw values from here up are taken as clipped, and so as only a lower bound on the light.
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
        white: the raw value at which the first of the sensor's filters saturates.
        unit: the solution, divided by this, is in the camera's units.
    """

    raw: Tensor
    model: LinearModel
    noise: Noise
    guide: Tensor | None = None
    window: tuple[slice, slice] = (slice(None), slice(None))
    white: Tensor | float = 1.0
    unit: Tensor | float = 1.0
    # The largest band gain divided by the smallest, which is the one applied to the frame.
    _band_gain: float = field(default=1.0, repr=False, kw_only=True)
    # (N or 1, filters), sorted by name: each filter's clipping level as a multiple of `white`, if they differ.
    _ceilings: Tensor | None = field(default=None, repr=False, kw_only=True)
    _others: Others | None = field(default=None, repr=False, kw_only=True)
    _constants: Constants = field(default=None, repr=False, kw_only=True)  # type: ignore[assignment]
    _made: dict[str, Any] = field(default_factory=dict, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        # A solver may `replace` any field, which invalidates whatever was cached for the old value.
        known, camera = self._constants, (self.model, self.noise, self.raw.dtype)
        if known is None:
            object.__setattr__(self, "_constants", Constants(*camera))
        elif known.model is not self.model or known.noise is not self.noise or known.dtype != self.raw.dtype:
            object.__setattr__(self, "_constants", known.unkept(*camera))
        object.__setattr__(self, "_made", {})

    @classmethod
    def of(cls, raw: Tensor, camera: Camera, guide: Tensor | None = None) -> "Problem":
        """The problem of one untiled frame, with the blur of the field's centre."""
        noise = total_noise(camera.noise, camera.rounding_variance)
        ceilings = None if camera._ceilings is None else camera._ceilings[None]
        return cls(raw, camera.linear_model(), noise, guide, white=camera._saturation, _ceilings=ceilings)

    @property
    def size(self) -> tuple[int, int]:
        return self.raw.shape[-2], self.raw.shape[-1]

    def padded(self, margin: int, multiple: int = 1, offset: tuple[int, int] | None = None) -> "Problem":
        """The problem on a periodic frame, `margin` or more larger all round. `crop` undoes it."""
        offset = offset or (margin, margin)
        least = [n + margin + max(margin, start) for n, start in zip(self.size, offset, strict=True)]
        return self._grown(least, multiple, offset)

    def crop(self, image: Tensor) -> Tensor:
        return image[..., self.window[0], self.window[1]]

    @property
    def observed(self) -> Tensor:
        """(1, 1, H, W): 1 where `raw` was measured, 0 in the padding."""
        edges = [(side.start, side.stop) for side in self.window]
        return self._once("observed", lambda: self._constants.for_size(_window_mask, self.size, *edges))

    @property
    def clipped(self) -> Tensor:
        """(N, 1, H, W): 1 where the sensor saturated."""

        def clipped() -> Tensor:
            level = SATURATED * self.white
            if self._ceilings is not None:
                sites = self._ceilings.to(self.raw.dtype)[:, None, self._constants.table(filter_places).long()]
                level = repeat_tile(sites * level, self.size)
            return (self.raw >= level).to(self.raw.dtype)

        return self._once("clipped", clipped)

    @property
    def sensor(self) -> PeriodicSensor:
        """Blur and mosaic: an image's noise-free raw frame."""
        return self._once("sensor", lambda: self._constants.for_size(_sensor, self.size))

    def misfit(self, predicted: Tensor) -> Tensor:
        """Raw minus `predicted`; zero in the padding, and where a clipped pixel is predicted to clip."""
        return _misfit(predicted, self.raw, self.clipped, self.observed)

    def _with_others(self, image: Tensor, covariance: Callable[[], Linear]) -> Tensor:
        """Refine an estimate made from `raw` alone with any further frames. `covariance` is that of its error."""
        if self._others is None:
            return image
        return image + self._others.correction(image, lambda values: self.crop(values) / self.unit, covariance())

    def _once(self, name: str, make: Callable[[], Value]) -> Value:
        if name not in self._made:
            self._made[name] = make()
        return self._made[name]

    def _under(self, constants: Constants, **changes: Any) -> "Problem":
        """The same problem under `constants`, which are derived from its own."""
        return replace(self, model=constants.model, noise=constants.noise, _constants=constants, **changes)

    def _in_unit_range(self) -> "Problem":
        """In units where a white scene of 1 just fills the most sensitive site."""
        return self._under(self._constants.in_unit_range(), unit=self._constants.get(white_level))

    def _shifted(self, offset: tuple[int, int]) -> "Problem":
        """The problem with the model and window for a `raw` padded by `offset` at the top left. `raw` is unchanged."""
        window = (slice(offset[0], offset[0] + self.size[0]), slice(offset[1], offset[1] + self.size[1]))
        return self._under(self._constants.shifted(offset), window=window)

    def _extended(self, size: Size, offset: tuple[int, int], wrap: bool, rim: int = 0) -> Tensor:
        """`raw` padded to `size`, with `offset` plus `rim` pixels above and to the left of it. See `Borders`."""
        start = (offset[0] + rim, offset[1] + rim)
        return self._constants.for_size(_raw_borders, self.size, size, start, wrap)(self.raw)

    def _grown(self, least: Sequence[int], multiple: int, offset: tuple[int, int]) -> "Problem":
        """The problem at `offset` in a periodic frame of at least that size."""
        height, width = [
            fast_size(n, math.lcm(period, multiple)) for n, period in zip(least, self.model.period, strict=True)
        ]
        return replace(
            self._shifted(offset),
            raw=self._extended((height, width), offset, wrap=True),
            guide=None if self.guide is None else extend(self.guide, (height, width), offset),
        )

    def _solver(self, solve: Solve) -> ExactSolve | WindowedSolve:
        """`solve` prepared for this frame: as a convolution if that is accurate enough, else as the exact solve."""
        return self._constants.convolution(solve) or self._constants.for_size(
            _exact_solve, self.size, solve.free_mean, solve.prior, *solve.arguments, costly=True
        )


@fused
def _misfit(predicted: Tensor, raw: Tensor, clipped: Tensor, observed: Tensor) -> Tensor:
    difference = like(raw, predicted) - predicted
    return (difference - difference.clamp_max(0) * clipped) * observed


def problem_of(constants: Constants, raw: Tensor, **fields: Any) -> Problem:
    return Problem(raw, constants.model, constants.noise, _constants=constants, **fields)


def predicted_raw(problem: Problem, image: Tensor) -> Tensor:
    """The noise-free raw frame of an image of this unpadded frame, with mirrored borders."""
    margin = problem.model.transfer.reach + 4
    padded = problem.padded(margin)
    borders = problem._constants.for_size(_image_borders, problem.size, padded.size, margin)
    return padded.crop(padded.sensor(borders(image)))


def blur_taps(constants: Constants) -> Polyphase | None:
    """Blur and mosaic as one convolution, or None if convolutions are not allowed or do not suit this blur."""
    return sensor_taps(constants.model) if constants.convolves else None


def _sensor(constants: Constants, size: Size) -> PeriodicSensor:
    return PeriodicSensor(constants.model, size, constants.dtype, constants.get(blur_taps))


def _exact_solve(
    constants: Constants, size: Size, free_mean: bool, prior: GaussianPrior, *arguments: Any
) -> ExactSolve:
    return ExactSolve(constants.model, size, *prior(constants, *arguments), free_mean, constants.dtype)


def _window_mask(constants: Constants, size: Size, rows: tuple[int, int], columns: tuple[int, int]) -> Tensor:
    mask = torch.zeros(1, 1, *size, dtype=constants.dtype, device=constants.device)
    mask[..., rows[0] : rows[1], columns[0] : columns[1]].fill_(1)
    return mask


def _raw_borders(constants: Constants, size: Size, larger: Size, start: tuple[int, int], wrap: bool) -> Borders:
    tables = [constants.table(like_rows), constants.table(like_columns)]
    return Borders(constants.scalar(0.0).expand(size), larger, start, wrap=wrap, tables=tables)


def _image_borders(constants: Constants, size: Size, larger: Size, margin: int) -> Borders:
    return Borders(constants.scalar(0.0).expand(size), larger, (margin, margin))
