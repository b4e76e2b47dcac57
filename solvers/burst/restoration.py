"""`restore_burst`: align, merge, and restore once."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from camsim.camera import Camera
from camsim.devices import full_precision
from camsim.errors import InputError
from camsim.imaging.color import mix
from solvers.burst.merge import Merge
from solvers.burst.motion import Aligner, Motion
from solvers.burst.virtual import sharp_camera, virtual_camera
from solvers.choices import MOST_SCALE
from solvers.core.problem import Solver
from solvers.prepared import _plain_solve, check_raw
from solvers.restoration import Method, bind, exposure_gain, restore

# Further rounds of merging on a finer grid. Each gains less than the last.
_ROUNDS = 3
# There, samples fall unevenly, so the merged frame errs by this many times the variance of its noise.
_UNEVEN = 2.5
# Frames must be this large for their motion to be found.
_SMALLEST = 32


def restore_burst(
    frames: Tensor | Sequence[Tensor],
    camera: Camera,
    method: Method = "auto",
    scale: int = 1,
    *,
    exposures: Sequence[float] | Tensor | None = None,
    patch: int | None = None,
    gain: float | None = None,
    denoise: float = 1.0,
) -> Tensor:
    """Several raw frames of one view to one image, as the first frame saw it.

    The frames are aligned, and merged into one raw frame with less noise, leaving out whatever moved. `method` then
    restores that. Gradients reach the frames and the solver, but not the motion, which is estimated.

    Args:
        frames: (N, 1, H, W), or a sequence of (1, 1, H, W) that may read each from disk when it is asked for.
        camera: the camera that took them.
        method: as for `restore`.
        scale: up to 4, for a finer picture. Sensor pixel i is then output pixel `scale * i`.
        exposures: each frame's, in any unit. By default they are estimated.
        patch: as for `restore`.
        gain: as for `restore`; by default, `exposure_gain` of the first frame.
        denoise: as for `restore`.

    Returns:
        (1, bands, scale * H, scale * W), at the first frame's exposure. Shorter exposures fill in its highlights.
    """
    burst = _Burst(frames, camera, exposures)
    if not isinstance(scale, int) or not 1 <= scale <= MOST_SCALE:
        raise InputError(f"a burst cannot be enlarged {scale} times; use a whole number from 1 to {MOST_SCALE}")
    first = burst.frame(0)
    gain = exposure_gain(first, camera) if gain is None else gain
    if len(frames) == 1 and scale == 1:
        return restore(first, camera, method, patch=patch, gain=gain, denoise=denoise)
    quick = "fast" if camera.band_order() else "direct"
    with full_precision(first.device):
        planes = _enlarged(_as_filters_see(restore(first, camera, quick, patch=patch, gain=gain), camera), scale)
        raw, virtual, white = burst.merged(planes, scale)
        # On a finer grid, what one frame could not show is far from small, so its residual is merged again.
        for _ in range(_ROUNDS if scale > 1 else 0):
            planes = _as_filters_see(restore(raw, virtual, quick, patch=patch, gain=gain * white), virtual) * white
            raw, virtual, white = burst.merged(planes, scale)
    image = restore(raw, virtual, method, patch=patch, gain=gain * white, denoise=denoise)
    return image.to(frames[0].dtype)


class _Burst:
    """The frames, read one at a time, and the motion of each once it is known."""

    def __init__(
        self, frames: Tensor | Sequence[Tensor], camera: Camera, exposures: Sequence[float] | Tensor | None
    ) -> None:
        if len(frames) == 0 or (isinstance(frames, Tensor) and frames.ndim != 4):
            raise InputError("a burst needs frames; pass (N, 1, H, W), or a list of (1, 1, H, W)")
        self._frames, self._camera, self._size = frames, camera, tuple(frames[0].shape[-2:])
        if min(self._size) < _SMALLEST:
            raise InputError(f"the frames are too small to align; use {_SMALLEST} pixels or more each way")
        self._exposures = None if exposures is None else [float(exposure) for exposure in exposures]
        if self._exposures is not None and (
            len(self._exposures) != len(frames) or not all(0 < exposure < math.inf for exposure in self._exposures)
        ):
            raise InputError(
                f"the exposures are {self._exposures}; give one above zero for each of the {len(frames)} frames"
            )
        self._motions: list[Motion] = []

    def frame(self, index: int) -> Tensor:
        raw = self._frames[index]
        raw = raw[None] if raw.ndim == 3 else raw
        check_raw(raw, self._camera)
        if raw.shape != (1, 1, *self._size):
            raise InputError(f"frame {index} is {tuple(raw.shape)}; pass each as {(1, 1, *self._size)}, like the first")
        return raw.to(torch.promote_types(raw.dtype, torch.float32))

    def merged(self, planes: Tensor, scale: int) -> tuple[Tensor, Camera, float]:
        """The virtual raw frame, its camera, and the value at the first frame's exposure that its 1 stands for."""
        camera, sharp = self._camera, sharp_camera(self._camera)
        linear = bind(sharp, _plain_solve(sharp))
        merge = Merge(planes, camera, scale, lambda residual: mix(sharp.crosstalk.matrix(), linear(residual)))
        for raw, motion in self._aligned():
            merge.add(raw, motion)
        raw, share = merge.result()
        shortest = float(torch.stack([motion.exposure for motion in self._motions]).min())
        white = min(camera.clip.high, 1.0) / shortest
        return (
            (raw / white).clamp_max(1),
            virtual_camera(camera, self._size, scale, float(share) * (1 if scale == 1 else _UNEVEN), white),
            white,
        )

    def _aligned(self) -> Iterator[tuple[Tensor, Motion]]:
        camera, stated = self._camera, self._exposures
        mended = bind(camera, Solver()).mended
        for index in range(len(self._frames)):
            raw = mended(self.frame(index))
            if not self._motions:
                aligner = Aligner(raw, (len(camera.tile), len(camera.tile[0])), min(camera.clip.high, 1.0))
                self._motions.append(Motion(raw.new_zeros(1, 2, 2, 2), raw.new_ones(())))
            elif index == len(self._motions):
                self._motions.append(aligner(raw, stated and raw.new_full((), stated[index] / stated[0])))  # type: ignore[arg-type]
            yield raw, self._motions[index]


def _as_filters_see(image: Tensor, camera: Camera) -> Tensor:
    """(1, filters, H, W): a restored image after the shading, the blur and each filter, without the mosaic."""
    return mix(camera.crosstalk.matrix(), camera.optics._on_the_sensor(image * camera.falloff(image)))


def _enlarged(planes: Tensor, scale: int) -> Tensor:
    if scale == 1:
        return planes
    height, width = planes.shape[2:]
    padded = functional.pad(planes, (0, 1, 0, 1), "replicate")
    size = (scale * height + 1, scale * width + 1)
    return functional.interpolate(padded, size, mode="bicubic", align_corners=True)[..., :-1, :-1]
