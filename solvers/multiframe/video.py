"""Recursive temporal denoising of video.

A mosaic cannot be warped, so it is the restored images that are merged. The last merged image is warped onto the
new one, and each small cell runs a Kalman filter, whose variance is relative to a single image's. A difference larger
than noise raises that variance, which drops the history there at once and prevents ghosting.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import InputError
from camsim.imaging.alignment import multiply_2x2, solve_2x2
from camsim.imaging.color import mix
from camsim.imaging.filters import box_filter, doubled, halved
from camsim.imaging.warps import flow_targets
from camsim.model.camera import Camera
from camsim.torch_tools import at_least_float32
from solvers.kernels.operators import computed, deferred, interpolated, like, pooled
from solvers.kernels.warp import warped
from solvers.linear.problem import total_noise
from solvers.runtime.frontend import Gain, band_gains, dim_light_boost
from solvers.runtime.plan import Plan, Settings
from solvers.runtime.restoration import Method, prepare

#: Pixels each way in a block, at every level.
BLOCK = 8
# Gauss-Newton steps at each pyramid level, finest first; and the shortest side that a level may have, in pixels.
_STEPS, _COARSEST = (1, 2, 2, 2, 3, 3), 12
# A block is weighted by the inverse of a sum of three terms: the noise, its squared difference and its squared
# gradients, with these factors. So neither a moving object nor one strong edge dominates its neighbours' flow.
_NOISE, _MISFIT, _SLOPE = 0.125, 16.0, 0.01
# The flow is solved for the whole frame, a wide area, a near area and each block, in that order. These weights
# regularise each solve towards the result before it.
_STIFFNESS = (1.0, 1.0, 150.0, 600.0)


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
    identity = (torch.arange(3, device=new.device) < 2).to(new)[:, None, None]  # its xx, yy and xy
    for steps, (new, old, noise) in reversed(list(zip(_STEPS, levels, strict=False))):
        flow = 2 * doubled(flow, noise) if flow.shape[2:] != (1, 1) else (2 * flow).expand(-1, -1, *noise.shape[2:])
        padded = functional.pad(new / 2, (1, 1, 1, 1), "replicate")
        across, down = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
        curvature = _block_means([across * across, down * down, across * down]) / noise
        for _ in range(steps):
            difference = new - warped(old, flow, BLOCK)
            misfit = _block_means([across * difference, down * difference, difference * difference]) / noise
            flow = _flow_step(flow, curvature, misfit, identity)
    return flow


def _block_means(planes: list[Tensor]) -> Tensor:
    if planes[0].is_cpu:  # a plane at a time stays in the cache
        return torch.cat([halved(halved(halved(plane))) for plane in planes], 1)
    return functional.avg_pool2d(torch.cat(planes, 1), BLOCK, ceil_mode=True)


def _flow_step(flow: Tensor, curvature: Tensor, misfit: Tensor, identity: Tensor) -> Tensor:
    """One Gauss-Newton step. The equations are for the total flow, not its update, so neighbours' can be summed."""
    weight = BLOCK**2 / (_NOISE + _MISFIT * misfit[:, 2:] + _SLOPE * curvature[:, :2].sum(1, keepdim=True))
    equations = torch.cat([curvature, misfit[:, :2] + multiply_2x2(curvature, flow)], 1) * weight
    near, flow = box_filter(equations, 3), flow.mean((2, 3), keepdim=True)
    areas = (equations.mean((2, 3), keepdim=True), box_filter(near, 7), near, equations)
    for area, stiffness in zip(areas, _STIFFNESS, strict=True):
        flow = solve_2x2(area[:, 3:].add(flow, alpha=stiffness), area[:, :3].add(identity, alpha=stiffness))
    return flow


# Pixels each way in a cell.
_CELL = 4
# The variance that marks a history as unusable, and the process noise that each frame adds. The latter limits the
# averaging to about twelve frames.
_UNKNOWN, _PROCESS_NOISE = 1e4, 0.007
# A squared difference above this many times the variance of the raw pixels' mean is taken as a scene change. Its
# squared excess is added to the variance with these weights, for one cell and for 2x2. All were fitted on training
# scenes.
_EXPECTED, _CHANGE_WEIGHTS = 7.0, (0.4, 0.15)


class History(NamedTuple):
    """The state that is carried from one frame of a video to the next.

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
    Pass no history at the start, and at a cut. A history stays valid for the same camera at another noise level or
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
        history = merged(at_least_float32(image), history, self.first.camera)
        return history.image.to(raw.dtype, copy=True), history

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The plans share a camera, so the later plan cannot detect a change of device or dtype, and must be reset."""
        super()._apply(fn, recurse)
        self.later._start_afresh()
        return self


def blank_history(shape: tuple[int, ...], device: torch.device) -> History:
    """A history with negligible weight, for images of that shape."""
    image = torch.zeros(shape, device=device)
    return History(image, _cells_of(image, _UNKNOWN))


def _cells_of(image: Tensor, value: float) -> Tensor:
    return image.new_full((len(image), 1, *(-(-n // _CELL) for n in image.shape[2:])), value)


def for_merging(settings: Settings, camera: Camera) -> Settings:
    """The settings for restoring a frame that will be merged with a history."""
    gains = [gain * float(dim_light_boost(camera)) for gain in band_gains(settings.gain, camera)]
    # Later frames are restored with their noise understated, so that faint detail survives for temporal averaging to
    # recover. Heavy noise would leave blotches, so the factor rises through `understated` as the sigma at mid-grey
    # rises through `heavy`.
    grey, heavy, understated = 0.2, (0.022, 0.044), (0.6, 0.82)
    sigma = max(gains) * float(total_noise(camera.noise, camera.rounding_variance).variance(grey / min(gains))) ** 0.5
    return replace(settings, stated_noise=float(np.interp(sigma, heavy, understated)))


def merged(image: Tensor, past: History | None, camera: Camera) -> History:
    """`past`, updated with the restored `image`. This neither waits for the device nor copies from the host."""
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
    means = [each.mean((2, 3), keepdim=True).abs() + 1e-6 for each in (new, old)]
    flow = 2 * block_flow(new, old * (means[0] / means[1]), halved(halved(noise)) / 4).nan_to_num(0, 0, 0)
    moved = warped(past.image, flow, 2 * BLOCK)
    cells, earlier = (computed(pooled(deferred(each), _CELL))[0] for each in (image, moved))
    change = _change_of_light(cells, earlier, noise)
    variance = _warped_variance(past.variance, flow)
    expected = _EXPECTED / _CELL**2 * noise * (1 + variance.clamp_max(1))
    variance = variance + _PROCESS_NOISE + _change_variance(mix(filters, cells - earlier * change), expected)
    share = (1 - 1 / (1 + variance)).nan_to_num(1)
    kept = interpolated(deferred(1 - share, image, moved), _CELL)
    kept = kept.narrow(2, 0, image.shape[2]).narrow(3, 0, image.shape[3])
    new = like(image, kept)
    return History(computed(new + (like(moved, kept) * change - new) * kept)[0], share)


def _change_of_light(cells: Tensor, earlier: Tensor, noise: Tensor) -> Tensor:
    """(N, bands, 1, 1): the median gain from `earlier` to `cells`. It stays near 1 for a band buried in noise."""
    cells, earlier, noise = (halved(halved(each)) for each in (cells, earlier, noise))
    shares = (cells - earlier) * earlier / (earlier.square() + noise / _CELL**2)
    typical = shares.flatten(2).median(2).values[..., None, None].clamp(-0.75, 3)
    # A relative change below this may be noise, so it is only partly applied, and the rest is averaged over time.
    steady = 0.03
    return 1 + typical * (typical / steady).square().clamp_max(1)


def _change_variance(differences: Tensor, expected: Tensor) -> Tensor:
    """The variance to add, given each filter's difference in each cell."""

    def excess(differences: Tensor, expected: Tensor) -> Tensor:
        return (differences.square().mean(1, keepdim=True) / expected - 1).clamp_min(0).square()

    own, wider = excess(differences, expected), excess(halved(differences), halved(expected) / 4)
    return _CHANGE_WEIGHTS[0] * own + _CHANGE_WEIGHTS[1] * doubled(wider, own)


def _warped_variance(variance: Tensor, flow: Tensor) -> Tensor:
    """The cells' variance, warped as the image was. Cells from outside the frame get `_UNKNOWN`."""
    height, width = variance.shape[2:]
    x, y = flow_targets(functional.interpolate(flow / _CELL, scale_factor=2 * BLOCK // _CELL)[..., :height, :width])
    places = torch.stack([(2 * x + 1) / width - 1, (2 * y + 1) / height - 1], 3)
    return 1 / functional.grid_sample(1 / variance, places, align_corners=False).clamp_min(1 / _UNKNOWN)
