"""Self-supervised fine-tuning on raw frames, with a neighbouring frame as the target (Ehret et al. 2019).

The network restores a patch of one frame. That image is warped onto a neighbouring frame, passed through the
camera's filters and blur, and compared with the neighbour's raw values. Their noise is independent, so the network
cannot predict it, and the true scene still minimises the error. No noise model is needed.

A frame without such a neighbour is its own target: a few of its pixels are hidden from the network, and the loss is
taken on those pixels (Krull et al. 2019).
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import InputError
from camsim.imaging.alignment import Aligner
from camsim.imaging.filters import box_filter
from camsim.imaging.warps import in_view, resized, warp
from camsim.model.camera import Camera
from solvers.linear.problem import SATURATED, predicted_raw
from solvers.runtime.frontend import Frontend
from solvers.runtime.inputs import check_raw
from solvers.runtime.restoration import exposure_gain, restore

# The width of the border of a patch that is not scored.
_BORDER = 8
# The share of an unpaired frame's pixels that are hidden at a time.
_HIDDEN = 0.04
# The width over which local brightness is compared and weighted, and clipped pixels are avoided.
_WINDOW = 9


@dataclass(frozen=True)
class _Pair:
    """`target(x)` shows what `source(x + flow(x))` does. `weight` is each pixel's, and zero where they differ."""

    source: Tensor
    target: Tensor
    flow: Tensor | None  # None for a frame that is its own target
    weight: Tensor


class FramesTask:
    """A task for `Trainer` that needs only raw frames, best those of a video or a burst at one exposure.

    A little motion between frames helps, since each then samples the scene at other places.

    Args:
        frames: (1, 1, H, W) each, in order.
        camera: its noise may be wrong, but its blur and crosstalk must be right.
        patch: the side of each patch.
        batch: patches in each batch.
    """

    def __init__(self, frames: Sequence[Tensor], camera: Camera, patch: int = 64, batch: int = 4) -> None:
        if camera._varies or patch < 4 * _BORDER:
            raise InputError(
                f"this needs uniform blur, and patches of {4 * _BORDER} or more; change the camera or the patch"
            )
        if not len(frames):
            raise InputError("there are no frames to learn from; pass some")
        for frame in frames:
            check_raw(frame, camera)
            if len(frame) != 1 or min(frame.shape[2:]) < patch:
                raise InputError(
                    f"a frame is {tuple(frame.shape)}; pass each as (1, 1, H, W), of {patch} or more each way"
                )
        self.camera, self.patch, self.batch = camera.replace(corrections=None), patch, batch
        self._gain = exposure_gain(frames[0], camera)
        corrected = [Frontend(camera).corrected(frame).cpu() for frame in frames]
        views = [_brightness(restore(frame, camera, "direct", gain=self._gain)).cpu() for frame in frames]
        self._pairs: list[_Pair] = []
        for first, second in pairwise(zip(corrected, views, strict=True)):
            if first[0].shape == second[0].shape:
                # Unrelated views can look alike by chance, but seldom in both directions.
                there, back = _pair(*first, *second, camera), _pair(*second, *first, camera)
                self._pairs += [there, back] if there and back else []
        paired = {id(pair.target) for pair in self._pairs}
        #: How many of the frames have a neighbour that shows the same view.
        self.matched = len(paired)
        self._pairs += [_Pair(f, f, None, _weight(f, camera._saturation)) for f in corrected if id(f) not in paired]
        facts = [patch, batch, camera.file, [float(frame.sum()) for frame in corrected]]
        self._identity = str(zlib.crc32(repr(facts).encode()))

    def __call__(self, model: nn.Module, rng: np.random.Generator) -> Tensor:
        device = next(model.parameters()).device
        camera = self.camera.to(device)
        drawn = [self._draw(rng) for _ in range(self.batch)]
        source, target, flow, weight = (torch.cat(parts).to(device) for parts in zip(*drawn, strict=True))
        frontend = Frontend(camera, self._gain)
        problem = frontend.problem(source, frontend.constants(source))  # the frames have been corrected already
        moved = warp(frontend.solve(model, problem), flow)
        errors = (predicted_raw(problem, moved) / frontend.frame_scale() - target).square() * weight
        return errors[..., _BORDER:-_BORDER, _BORDER:-_BORDER].mean((1, 2, 3)) + 1e-9

    def _draw(self, rng: np.random.Generator) -> tuple[Tensor, ...]:
        """A source patch, the target patch that shows the same view, the flow between them, and the weights."""
        pair, side = self._pairs[int(rng.integers(len(self._pairs)))], self.patch
        period = np.array(self.camera.period)
        room = np.array(pair.target.shape[2:]) - side
        corner = rng.integers(room + 1) // period * period
        window = np.s_[..., corner[0] : corner[0] + side, corner[1] : corner[1] + side]
        if pair.flow is None:
            target = pair.target[window]
            hidden = torch.from_numpy(rng.random(target.shape) < _HIDDEN)
            # A hidden pixel takes the value of a neighbour one tile away, so that the patch's noise level is unchanged.
            sign = rng.choice([-1, 1])
            axis = int(rng.integers(2))
            source = torch.where(hidden, target.roll(int(sign * period[axis]), 2 + axis), target)
            return source, target, torch.zeros(1, 2, side, side), pair.weight[window] * hidden / _HIDDEN
        # Move the source crop by the median flow, rounded to whole tiles, so that both patches keep the CFA phase.
        shift = pair.flow[window].flatten(2).median(2).values[0].flip(0).numpy()
        origin = ((corner + shift) / period).round().astype(int).clip(0, room // period) * period
        flow = pair.flow[window] - torch.from_numpy(origin - corner).flip(0)[:, None, None]
        source = pair.source[..., origin[0] : origin[0] + side, origin[1] : origin[1] + side]
        # Pixels that moved further would be fetched from near the patch's edge, or from beyond it.
        return source, pair.target[window], flow, pair.weight[window] * (flow.abs().amax(1, keepdim=True) < _BORDER / 2)


def _brightness(image: Tensor) -> Tensor:
    # The width of the mean that takes noise out of the views before they are compared. Wider also takes out detail.
    view_window = 3
    return box_filter(image.mean(1, keepdim=True), view_window).clamp_min(0).sqrt()


def _pair(target: Tensor, target_view: Tensor, source: Tensor, source_view: Tensor, camera: Camera) -> _Pair | None:
    """None if the frames do not show the same view."""
    motion = Aligner(target, camera.period, camera._saturation)(source, target.new_ones(()))
    if not motion.matches:
        return None
    flow = resized(motion.nodes, target.shape[2:])
    change = box_filter((target_view - warp(source_view, flow)).abs(), _WINDOW)
    # Where two frames' local brightness differs by this many times the usual, something has moved or changed.
    changed = 4.0
    trusted = in_view(flow) & (change < changed * change.median() + 1e-4 * target_view.mean())
    return _Pair(source, target, flow, trusted * _weight(target, camera._saturation))


def _weight(target: Tensor, white: float) -> Tensor:
    """Shadows count for more, as they do to the eye. Pixels near a clipped one do not count."""
    level = box_filter(target, _WINDOW).clamp_min(0)
    unclipped = functional.max_pool2d((target >= SATURATED * white).float(), _WINDOW, 1, _WINDOW // 2) == 0
    # A floor on the level, as a share of its maximum, which limits the weight. It is about where sRGB turns linear.
    dark = 0.01
    return unclipped / (level + dark * level.max() + 1e-9)
