"""Video in which each image is built on those before it.

A mosaic cannot be warped, so it is the restored images that are merged. The last merged one is moved onto the new
one, and each small cell is then a Kalman filter: it knows its own variance, as a share of a single image's. What
differs by more than noise adds to that variance, so there the past is dropped at once, and nothing leaves a trail.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import InputError
from camsim.imaging.color import mix
from camsim.imaging.filters import halved, smooth
from camsim.model.camera import Camera
from solvers.burst.block_flow import BLOCK, block_flow
from solvers.core.noise import total_noise
from solvers.kernels.operators import computed, deferred, interpolated, like, pooled
from solvers.kernels.warp import warped
from solvers.restoration import Method, prepare
from solvers.runtime.frontend import Gain, band_gains, dim_light_boost
from solvers.runtime.plan import Plan, Settings

# Pixels each way in a cell.
_CELL = 4
# The variance of a past that counts for nothing, and what each frame adds to any. That bounds the memory, at about
# twelve frames.
_UNKNOWN, _DRIFT = 1e4, 0.007
# In one cell and in four, a squared difference is a surprise from this many times the variance of the raw pixels' mean.
# The square of its excess then adds this much variance. These were fitted on training scenes.
_EXPECTED, _SURPRISES = 7.0, (0.4, 0.15)
# Later frames are restored as if their noise were weaker. Faint detail then survives, for the mean to find. Heavy noise
# would leave blotches, so over these standard deviations at mid-grey, the factor rises from the first to the second.
_GREY, _HEAVY, _UNDERSTATED = 0.2, (0.022, 0.044), (0.6, 0.82)
# A change of the light by less than this share may be noise, and is partly left to the mean.
_STEADY = 0.03


class History(NamedTuple):
    """What a video's frames so far leave for the next.

    Attributes:
        image: (N, bands, H, W), the last merged one.
        variance: (N, 1, H / 4, W / 4), as a share of a single image's.
    """

    image: Tensor
    variance: Tensor


def prepare_video(
    camera: Camera, method: Method = "fast", *, patch: int | None = None, gain: Gain = 1.0, denoise: float = 1.0
) -> nn.Module:
    """A module that restores a video a frame at a time: `image, history = module(raw, history)`.

    Each image is built on those before it, and follows their motion, so it is cleaner and steadier than `restore`'s.
    Pass no history at the start, and at a cut. A history may go on to a module for the same camera at another noise or
    gain. `raw` is (N, 1, H, W), with one frame from each of N videos. The rest is as for `prepare`.
    """
    first = prepare(camera, method, patch=patch, gain=gain, denoise=denoise)
    if not isinstance(first, Plan):
        raise InputError("this takes one camera, not a stack; prepare a video for each")
    with torch.inference_mode(False):
        return _Video(first, Plan(first.camera, first.solver, for_merging(first.settings, camera))).eval()


class _Video(nn.Module):
    def __init__(self, first: Plan, later: Plan) -> None:
        super().__init__()
        self.first, self.later = first, later

    def forward(self, raw: Tensor, history: History | None = None) -> tuple[Tensor, History]:
        image = (self.first if history is None else self.later)(raw)
        history = merged(image.to(torch.promote_types(raw.dtype, torch.float32)), history, self.first.camera)
        return history.image.to(raw.dtype, copy=True), history

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The plans share their camera, so the later one cannot tell that it has been moved."""
        super()._apply(fn, recurse)
        self.later._start_afresh()
        return self


def blank_history(shape: tuple[int, ...], device: torch.device) -> History:
    """A past that counts for nothing, for images of that shape."""
    image = torch.zeros(shape, device=device)
    return History(image, _cells_of(image, _UNKNOWN))


def _cells_of(image: Tensor, value: float) -> Tensor:
    return image.new_full((len(image), 1, *(-(-n // _CELL) for n in image.shape[2:])), value)


def for_merging(settings: Settings, camera: Camera) -> Settings:
    """Those for a frame that has a past."""
    gains = [gain * float(dim_light_boost(camera)) for gain in band_gains(settings.gain, camera)]
    sigma = max(gains) * float(total_noise(camera.noise, camera.rounding_variance).variance(_GREY / min(gains))) ** 0.5
    return replace(settings, stated_noise=float(np.interp(sigma, _HEAVY, _UNDERSTATED)))


def merged(image: Tensor, past: History | None, camera: Camera) -> History:
    """`past`, brought up to the restored `image`. This neither waits for the device nor copies from the host."""
    if past is None:
        return History(image, _cells_of(image, 1))
    if past.image.shape != image.shape:
        raise InputError(f"the image is {tuple(image.shape)}, but its history {tuple(past.image.shape)}; pass none")
    filters = camera.crosstalk.matrix().to(image)
    # Motion is found in what the average site would read, which at night is mostly the infrared.
    new, old = (halved(mix(filters.mean(0, keepdim=True), each)) for each in (image, past.image))
    level = smooth(halved(new), 3).clamp_min(0)
    # Where shading was corrected, the noise was amplified along with the light.
    light = 1.0 if camera.shading is None else camera.falloff(level).mean(-3, keepdim=True)
    noise = total_noise(camera.noise, camera.rounding_variance).variance(level * light) / light**2 + 1e-10
    sums = [each.mean((2, 3), keepdim=True).abs() + 1e-6 for each in (new, old)]
    flow = 2 * block_flow(new, old * (sums[0] / sums[1]), halved(halved(noise)) / 4).nan_to_num(0, 0, 0)
    moved = warped(past.image, flow, 2 * BLOCK)
    cells, earlier = (computed(pooled(deferred(each), _CELL))[0] for each in (image, moved))
    change = _change_of_light(cells, earlier, noise)
    variance = _carried(past.variance, flow)
    expected = _EXPECTED / _CELL**2 * noise * (1 + variance.clamp_max(1))
    variance = variance + _DRIFT + _surprise(mix(filters, cells - earlier * change), expected)
    share = (1 - 1 / (1 + variance)).nan_to_num(1)
    kept = (
        interpolated(deferred(1 - share, image, moved), _CELL).narrow(2, 0, image.shape[2]).narrow(3, 0, image.shape[3])
    )
    new = like(image, kept)
    return History(computed(new + (like(moved, kept) * change - new) * kept)[0], share)


def _change_of_light(cells: Tensor, earlier: Tensor, noise: Tensor) -> Tensor:
    """(N, bands, 1, 1): what most of the view has been multiplied by. A band that is lost in noise keeps 1."""
    cells, earlier, noise = (halved(halved(each)) for each in (cells, earlier, noise))
    shares = (cells - earlier) * earlier / (earlier.square() + noise / _CELL**2)
    typical = shares.flatten(2).median(2).values[..., None, None].clamp(-0.75, 3)
    return 1 + typical * (typical / _STEADY).square().clamp_max(1)


def _surprise(differences: Tensor, expected: Tensor) -> Tensor:
    """The variance to add, given each filter's difference in each cell."""

    def excess(differences: Tensor, expected: Tensor) -> Tensor:
        return (differences.square().mean(1, keepdim=True) / expected - 1).clamp_min(0).square()

    wider = functional.interpolate(excess(halved(differences), halved(expected) / 4), scale_factor=2, mode="bilinear")
    own = excess(differences, expected)
    return _SURPRISES[0] * own + _SURPRISES[1] * wider[..., : own.shape[2], : own.shape[3]]


def _carried(variance: Tensor, flow: Tensor) -> Tensor:
    """The cells' variance, moved as the image was. What comes from outside the frame is unknown."""
    height, width = variance.shape[2:]
    right, down = functional.interpolate(flow / _CELL, scale_factor=2 * BLOCK // _CELL)[..., :height, :width].unbind(1)
    x, y = (torch.arange(n, device=flow.device, dtype=flow.dtype) + 0.5 for n in (width, height))
    places = torch.stack([(x + right) * (2 / width) - 1, (y[:, None] + down) * (2 / height) - 1], 3)
    return 1 / functional.grid_sample(1 / variance, places, align_corners=False).clamp_min(1 / _UNKNOWN)
