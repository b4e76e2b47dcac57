"""Checks of the frames and cameras that users pass."""

import torch
from torch import Tensor

from camsim.errors import InputError, check_tensor
from camsim.model.camera import Camera
from camsim.model.stack import CameraStack
from camsim.model.stereo import StereoRig
from camsim.torch_tools import is_readable, is_transformed
from solvers.kernels.operators import computed, deferred, without_nans


def finite(raw: Tensor) -> Tensor:
    """Replace NaN by black and infinity by white, since an FFT would spread one such pixel over the frame."""
    return computed(lazily_finite(raw))[0]


def lazily_finite(raw: Tensor) -> Tensor:
    """`finite`, left to the next kernel if there is one."""
    if torch.compiler.is_exporting() or (
        raw.is_cpu and is_readable(raw) and not is_transformed() and raw.sum().isfinite()
    ):
        return raw
    return without_nans(deferred(raw))


def check_camera(camera: object) -> Camera:
    if isinstance(camera, CameraStack):
        raise InputError("this takes one camera, not a stack; pass stack[n] with its own frames")
    if isinstance(camera, StereoRig):
        raise InputError("this takes one camera, not a rig; call restore(frames, rig.measurements(disparity)) yourself")
    if not isinstance(camera, Camera):
        raise InputError(f"the camera is of type {type(camera).__name__}; pass camsim.Camera.load(name)")
    return camera


def check_raw(raw: Tensor, camera: Camera | CameraStack) -> Camera:
    """The camera, if it is a single one that could have taken `raw`."""
    camera = check_camera(camera)
    check_tensor(raw, "raw")
    if not raw.is_floating_point():
        raise InputError(f"raw holds {raw.dtype} codes; pass (raw.float() - black) / (white - black), or use RawFile")
    if raw.ndim != 4 or raw.shape[1] != 1 or raw.shape[0] == 0:
        raise InputError(f"raw is {raw.dtype} {tuple(raw.shape)}; pass floats of (N, 1, H, W), scaled from 0 to 1")
    check_covers_tile(raw, camera)
    if raw.device != camera.device:
        raise InputError(f"raw is on {raw.device} but the camera is not; call camera.to(raw.device)")
    return camera


def check_covers_tile(raw: Tensor, camera: Camera) -> None:
    height, width = raw.shape[2:]
    if height < camera.period[0] or width < camera.period[1]:
        raise InputError(f"raw is {width}x{height}, smaller than the camera's tile; pass more of the frame")
