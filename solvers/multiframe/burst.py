"""`restore_burst`: align, merge, and restore."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from camsim.devices import full_precision
from camsim.errors import InputError
from camsim.imaging.alignment import Aligner, Motion
from camsim.imaging.color import mix
from camsim.model.camera import Camera
from camsim.model.stack import CameraStack
from camsim.model.tiles import Tile
from camsim.torch_tools import at_least_float32
from solvers.methods.catalogue import MOST_SCALE
from solvers.multiframe.burst_merge import Merge, Merged
from solvers.runtime.cache import cached_plan
from solvers.runtime.frontend import Frontend, Gain, band_gains, dim_light_boost, plain_solve
from solvers.runtime.inputs import check_camera, check_raw, finite
from solvers.runtime.plan import Settings
from solvers.runtime.restoration import Method, bind, exposure_gains, find_solver, restore
from solvers.runtime.virtual import sharp_camera, virtual_camera

logger = logging.getLogger("camsim")


def restore_burst(
    frames: Tensor | Sequence[Tensor],
    camera: Camera,
    method: Method = "auto",
    scale: int = 1,
    *,
    exposures: Sequence[float] | Tensor | None = None,
    patch: int | None = None,
    gain: Gain | None = None,
    denoise: float = 1.0,
) -> Tensor:
    """Several raw frames of one view to one image, as the first frame saw it.

    The frames are aligned, and merged into raw frames with less noise, leaving out whatever moved. `method` then
    restores those. A frame that matches nowhere is named in a warning to the "camsim" logger.
    Gradients reach the frames, the solver and the camera. The estimated motion and merge weights count as constants;
    for exact gradients, give `restore` the frames as `Measurement`s.

    Args:
        frames: (N, 1, H, W), or a sequence of (1, 1, H, W) that may read each from disk when it is asked for.
        camera: the camera that took them.
        method: as for `restore`.
        scale: up to 4, for a finer picture. Sensor pixel i is then output pixel `scale * i`.
        exposures: each frame's, in any unit. By default they are estimated.
        patch: as for `restore`.
        gain: as for `restore`; by default, `exposure_gains` of the first frame.
        denoise: as for `restore`.

    Returns:
        (1, bands, scale * H, scale * W), at the first frame's exposure. Shorter exposures fill in its highlights.
    """
    burst = Burst(frames, camera, exposures)
    image = burst.restored(method, scale, patch, gain, denoise)
    if burst.unmatched:
        logger.warning("frames %s do not match the first, and were left out", burst.unmatched)
    return image.to(frames[0].dtype)


def _other_phase(tile: Tile) -> tuple[int, int]:
    """The shift of the tile that changes the filter at the most sites; of equally good ones, the longest."""
    sites = np.array(tile)
    shifts = product(*(range(n // 2 + 1) for n in sites.shape))
    down, right = min(shifts, key=lambda shift: ((np.roll(sites, shift, (0, 1)) == sites).sum(), -sum(shift)))
    return down, right


class Burst:
    """The frames, read one at a time, and the motion of each once it is known."""

    def __init__(
        self, frames: Tensor | Sequence[Tensor], camera: Camera, exposures: Sequence[float] | Tensor | None
    ) -> None:
        listed = isinstance(frames, Sequence) or (isinstance(frames, Tensor) and frames.ndim == 4)
        if not listed or len(frames) == 0 or not isinstance(frames[0], Tensor) or frames[0].ndim < 2:
            raise InputError("a burst needs frames as tensors; pass (N, 1, H, W), or a list of (1, 1, H, W)")
        if isinstance(camera, CameraStack):
            raise InputError("a burst is taken by one camera, not a stack; pass that camera")
        self._frames, self._camera = frames, check_camera(camera)
        self._size = (frames[0].shape[-2], frames[0].shape[-1])
        # Frames must be this large for their motion to be found.
        smallest = 32
        if min(self._size) < smallest:
            raise InputError(f"the frames are too small to align; use {smallest} pixels or more each way")
        self._exposures = None if exposures is None else [float(exposure) for exposure in exposures]
        if self._exposures is not None and (
            len(self._exposures) != len(frames) or not all(0 < exposure < math.inf for exposure in self._exposures)
        ):
            raise InputError(
                f"the exposures are {self._exposures}; give one above zero for each of the {len(frames)} frames"
            )
        self._sharp, self._frontend = sharp_camera(camera), Frontend(camera, frozen_parts=())

    def frame(self, index: int) -> Tensor:
        raw = self._frames[index]
        raw = raw[None] if raw.ndim == 3 else raw
        check_raw(raw, self._camera)
        if raw.shape != (1, 1, *self._size):
            raise InputError(f"frame {index} is {tuple(raw.shape)}; pass each as {(1, 1, *self._size)}, like the first")
        return at_least_float32(raw)

    def restored(self, method: Method, scale: int, patch: int | None, gain: Gain | None, denoise: float) -> Tensor:
        """See `restore_burst`."""
        if not isinstance(scale, int) or not 1 <= scale <= MOST_SCALE:
            raise InputError(f"a burst cannot be enlarged {scale} times; use a whole number from 1 to {MOST_SCALE}")
        first, camera = self.frame(0), self._camera
        gain = exposure_gains(first, camera) if gain is None else gain
        if len(self._motions) == 1:
            return _enlarged(restore(first, camera, method, patch=patch, gain=gain, denoise=denoise), scale)
        quick = "fast" if camera.band_order() else "direct"
        gains, boost = band_gains(gain, camera), float(dim_light_boost(camera))

        def restore_merged(raw: Tensor, method: Method, denoise: float = 1.0) -> Tensor:
            settings = Settings(patch, [each * white for each in gains], denoise, boost=boost)
            saturation = None if camera._ceilings is None else camera._ceilings.to(raw).view(1, -1, 1, 1)
            plan = cached_plan(virtual, find_solver(method, virtual, raw, gain), settings)
            return plan.restore(finite(raw), None, saturation)

        # Merges that only refine the estimate before the final merge: at scale 1, and at larger scales.
        rounds, finer_rounds = 1, 3
        with full_precision(first.device):
            alone = restore(first, camera, quick, patch=patch, gain=gain)
            planes = start = _enlarged(_as_filters_see(alone, camera), scale)
            for _ in range(rounds if scale == 1 else finer_rounds):
                merged, virtual, white = self.merged(planes, scale, [(0, 0)])
                image = restore_merged(merged.raws, quick)
                # Where only the first frame was usable, keep the first estimate: a new one would add its noise back.
                planes = torch.lerp(start, _as_filters_see(image, virtual) * white, (merged.used - 1).clamp(0, 1))
            # The burst samples every filter at every pixel, more than one mosaic holds, so merge a second tile phase.
            top, left = _other_phase(camera.tile) if scale == 1 else (0, 0)
            merged, virtual, white = self.merged(planes, scale, list(dict.fromkeys([(0, 0), (top, left)])))
        finish = partial(restore_merged, method=method, denoise=denoise)
        image = finish(merged.raws[:, :1])
        if top or left:
            other = functional.pad(finish(merged.raws[:, 1:, top:, left:]), (left, 0, top, 0))
            used = functional.pad(merged.used[..., top:, left:], (left, 0, top, 0))
            image = torch.lerp(image, other, used / (2 * len(self._motions)))
        return image

    @property
    def unmatched(self) -> list[int]:
        """The indices of the frames that could not be aligned with the first."""
        return [index for index in range(len(self._frames)) if index not in self._motions]

    @property
    def exposures(self) -> tuple[float, float]:
        """The shortest and the longest exposure, relative to the first frame's."""
        each = torch.stack([motion.exposure for motion in self._motions.values()]).tolist()
        return min(each), max(each)

    def merged(self, planes: Tensor, scale: int, phases: list[tuple[int, int]]) -> tuple[Merged, Camera, float]:
        """The virtual frames, which first clip at 1; their camera; and what 1 is at the first frame's exposure."""
        camera, sharp = self._camera, self._sharp
        linear = bind(sharp, plain_solve(sharp))
        merge = Merge(planes, camera, scale, lambda residual: mix(sharp.crosstalk.matrix(), linear(residual)), phases)
        shortest = torch.stack([motion.exposure for motion in self._motions.values()]).min()
        for index, motion in self._motions.items():
            merge.add(self._corrected(index), motion, shortest)
        merged = merge.result()
        white = camera._saturation / float(shortest)
        # Fine pixels share each sample's noise, which acts like white noise of scale**2 times the variance.
        virtual = virtual_camera(camera, self._size, scale, float(merged.noise_share) * scale**2, white)
        return replace(merged, raws=(merged.raws / white).minimum(merge.ceilings)), virtual, white

    def _corrected(self, index: int) -> Tensor:
        return self._frontend.corrected(self.frame(index))

    @cached_property
    def _motions(self) -> dict[int, Motion]:
        """The motion of each frame that matches the first, by its index in the burst."""
        camera, stated, first = self._camera, self._exposures, self._corrected(0).detach()
        aligner = Aligner(first, camera.period, camera._saturation)
        motions = [Motion(first.new_zeros(1, 2, 2, 2), first.new_ones(()), first.new_ones((), dtype=torch.bool))]
        for index in range(1, len(self._frames)):
            exposure = None if stated is None else first.new_full((), stated[index] / stated[0])
            motions.append(aligner(self._corrected(index), exposure))
        matching = torch.stack([motion.matches for motion in motions]).tolist()
        return {index: motion for index, motion in enumerate(motions) if matching[index]}


def _as_filters_see(image: Tensor, camera: Camera) -> Tensor:
    """(1, filters, H, W): a restored image after the shading, the blur and each filter, without the mosaic."""
    return mix(camera.crosstalk.matrix(), camera.optics._blurred(image * camera.falloff(image), 1))


def _enlarged(planes: Tensor, scale: int) -> Tensor:
    if scale == 1:
        return planes
    height, width = planes.shape[2:]
    padded = functional.pad(planes, (0, 1, 0, 1), "replicate")
    size = (scale * height + 1, scale * width + 1)
    return functional.interpolate(padded, size, mode="bicubic", align_corners=True)[..., :-1, :-1]
