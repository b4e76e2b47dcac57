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
from camsim.imaging.filters import box_filter, halved
from camsim.model.camera import Camera
from solvers.kernels.operators import computed, deferred, interpolated, like, pooled
from solvers.kernels.warp import warped
from solvers.linear.problem import total_noise
from solvers.runtime.frontend import Gain, band_gains, dim_light_boost
from solvers.runtime.plan import Plan, Settings
from solvers.runtime.restoration import Method, prepare

#: Pixels each way in a block, at every level.
BLOCK = 8
# The steps at each level of the pyramid, from the finest. It ends sooner if a side would fall under this many pixels.
_STEPS, _COARSEST = (1, 2, 2, 2, 3, 3), 12
# A block counts as if its variance were this share of the noise's, plus these multiples of its squared difference and
# of its squared slopes. So neither a thing that moves by itself nor one hard edge decides for its neighbours.
_NOISE, _MISFIT, _SLOPE = 0.125, 16.0, 0.01
# How firmly the flow is drawn to that of a larger area: the frame's, a wide area's, a near one's, and a block's own.
_WHOLE, _WIDE, _NEAR, _OWN = 1.0, 1.0, 150.0, 600.0


def block_flow(new: Tensor, old: Tensor, noise: Tensor) -> Tensor:
    """(N, 2, blocks down, blocks across): how far right and down each block of `new` lies in `old`.

    Args:
        new: (N, 1, H, W), as `old`.
        noise: (N, 1, blocks down, blocks across): the variance of a pixel.
    """
    levels = [(new, old, noise)]
    while len(levels) < len(_STEPS) and min(levels[-1][0].shape[2:]) >= 2 * _COARSEST:
        new, old, noise = levels[-1]
        levels.append((halved(new), halved(old), halved(noise) / 4))
    flow = new.new_zeros(len(new), 2, 1, 1)
    for steps, (new, old, noise) in reversed(list(zip(_STEPS, levels, strict=False))):
        finer = functional.interpolate(flow, scale_factor=2, mode="bilinear")[..., : noise.shape[2], : noise.shape[3]]
        flow = 2 * finer if flow.shape[2:] != (1, 1) else (2 * flow).expand(-1, -1, *noise.shape[2:])
        padded = functional.pad(new / 2, (1, 1, 1, 1), "replicate")
        across, down = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
        curvature = _block_means([across * across, down * down, across * down]) / noise
        for _ in range(steps):
            difference = new - warped(old, flow, BLOCK)
            misfit = _block_means([across * difference, down * difference, difference * difference]) / noise
            flow = _improved(flow, curvature, misfit)
    return flow


def _block_means(planes: list[Tensor]) -> Tensor:
    if planes[0].is_cpu:  # a plane at a time stays in the cache
        return torch.cat([halved(halved(halved(plane))) for plane in planes], 1)
    return functional.avg_pool2d(torch.cat(planes, 1), BLOCK, ceil_mode=True)


def _improved(flow: Tensor, curvature: Tensor, misfit: Tensor) -> Tensor:
    """Each block's equations are for its whole flow, not for a change, so that those of neighbours can be added up."""
    weight = BLOCK**2 / (_NOISE + _MISFIT * misfit[:, 2:] + _SLOPE * curvature[:, :2].sum(1, keepdim=True))
    wanted = misfit[:, :2] + curvature[:, :2] * flow + curvature[:, 2:] * flow.flip(1)
    equations = torch.cat([curvature, wanted], 1) * weight
    flow = _solved(equations.mean((2, 3), keepdim=True), flow.mean((2, 3), keepdim=True), _WHOLE)
    near = box_filter(equations, 3)
    for area, stiffness in ((box_filter(near, 7), _WIDE), (near, _NEAR), (equations, _OWN)):
        flow = _solved(area, flow, stiffness)
    return flow


def _solved(equations: Tensor, prior: Tensor, stiffness: float) -> Tensor:
    """Two unknowns, by Cramer's rule."""
    own, shared, wanted = equations[:, :2] + stiffness, equations[:, 2:3], equations[:, 3:] + stiffness * prior
    return (own.flip(1) * wanted - shared * wanted.flip(1)) / (own[:, :1] * own[:, 1:] - shared * shared)


# Pixels each way in a cell.
_CELL = 4
# The variance of a past that counts for nothing, and what each frame adds to any. That bounds the memory, at about
# twelve frames.
_UNKNOWN, _DRIFT = 1e4, 0.007
# In one cell and in four, a squared difference is a surprise from this many times the variance of the raw pixels' mean.
# The square of its excess then adds this much variance. These were fitted on training scenes.
_EXPECTED, _SURPRISES = 7.0, (0.4, 0.15)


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
    # Later frames are restored as if their noise were weaker. Faint detail then survives, for the mean to find. Heavy
    # noise would leave blotches, so over these standard deviations at mid-grey, the factor rises from the first to
    # the second.
    grey, heavy, understated = 0.2, (0.022, 0.044), (0.6, 0.82)
    sigma = max(gains) * float(total_noise(camera.noise, camera.rounding_variance).variance(grey / min(gains))) ** 0.5
    return replace(settings, stated_noise=float(np.interp(sigma, heavy, understated)))


def merged(image: Tensor, past: History | None, camera: Camera) -> History:
    """`past`, brought up to the restored `image`. This neither waits for the device nor copies from the host."""
    if past is None:
        return History(image, _cells_of(image, 1))
    if past.image.shape != image.shape:
        raise InputError(f"the image is {tuple(image.shape)}, but its history {tuple(past.image.shape)}; pass none")
    filters = camera.crosstalk.matrix().to(image)
    # Motion is found in what the average site would read, which at night is mostly the infrared.
    new, old = (halved(mix(filters.mean(0, keepdim=True), each)) for each in (image, past.image))
    level = box_filter(halved(new), 3).clamp_min(0)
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
    # A change of the light by less than this share may be noise, and is partly left to the mean.
    steady = 0.03
    return 1 + typical * (typical / steady).square().clamp_max(1)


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
