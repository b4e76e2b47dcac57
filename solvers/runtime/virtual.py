"""Virtual cameras that replace a real one in a solve: without its faults, or with finer pixels."""

from typing import Any, cast

import torch
from torch import Tensor

from camsim.errors import MAX_TILE, InputError
from camsim.model.bindings import sorted_blurs
from camsim.model.camera import Camera, camera_tensor
from camsim.model.linear import Transfer
from camsim.model.optics import Blur, finer_kernels
from solvers.linear.problem import total_noise
from solvers.methods.catalogue import MOST_SCALE

# A blur that varies across the frame is resampled on a grid of this many positions on a side.
_FIELDS = 5
_BLIND = "(blind)"


def sharp_camera(camera: Camera) -> Camera:
    """The filters alone: no blur, noise or faults. They are scaled up so that dim light is not mistaken for noise."""
    gain = (1 / camera.crosstalk.matrix().sum(1).max().detach()).clamp_min(1)
    return Camera(**_filters(camera, gain)).to(camera_tensor(camera))


def virtual_camera(
    camera: Camera,
    size: tuple[int, int],
    scale: int,
    noise_share: float = 1.0,
    white: float = 1.0,
    sparse: bool = False,
) -> Camera:
    """The same lens with pixels `scale` times finer, each still as wide as a real one. Gradients reach the real camera.

    Args:
        size: the size of the real frames.
        noise_share: its noise variance, relative to that of the real camera.
        white: its raw values are divided by this, so that 1 is where it clips.
        sparse: its sites are the real ones, with zero-response ones between them. Otherwise it has the real tile.
    """
    noise = total_noise(camera.noise, camera.rounding_variance)
    tables, like = _filters(camera, 1 / white), camera_tensor(camera)
    levels = {"shot": noise.shot * noise_share / white, "read": noise.read * noise_share**0.5 / white}
    levels["proportional"] = noise.proportional * noise_share**0.5
    tables["noise"] = {key: v.clamp_max(1) if isinstance(v, Tensor) else min(v, 1) for key, v in levels.items()}
    tables["corrections"] = {} if camera.shading is None else {"shading": camera.shading}
    if sparse:
        if max(camera.period) * scale > MAX_TILE:
            raise InputError(
                f"this camera's tile is too large for a scale of {scale}; use {MAX_TILE // max(camera.period)}"
            )
        rows = [[name for site in row for name in (site, *[_BLIND] * (scale - 1))] for row in camera.tile]
        tables["cfa"]["tile"] = [line for row in rows for line in (row, *[[_BLIND] * len(row)] * (scale - 1))]
        tables["cfa"]["filters"][_BLIND] = [0.0] * len(camera.bands)
    if scale == 1:
        virtual = Camera(**tables).to(like)
        virtual.optics = camera.optics
        return virtual

    def kernels(y: float, x: float) -> Tensor:
        return finer_kernels(camera.optics.transfer((y, x), size), scale, like).expand(len(camera.bands), -1, -1)

    if camera.optics.varies:
        # Field positions at the centres of equal cells, in units where the frame's corners are at radius 1.
        down, across = (
            ((torch.arange(_FIELDS) + 0.5) / _FIELDS - 0.5) * 2 * n / (size[0] ** 2 + size[1] ** 2) ** 0.5 for n in size
        )
        tables["optics"] = {"kernel_grid": [[kernels(y, x) for x in across.tolist()] for y in down.tolist()]}
    else:
        tables["optics"] = {"kernels": kernels(0, 0)}
    return Camera(**tables).to(like)


def _filters(camera: Camera, gain: Tensor | float) -> dict[str, Any]:
    """Where pixels leak, a filter's response is the mean of its sites', at the centre of the frame."""
    weights, layout = gain * camera.linear_model().weights, torch.tensor(camera.mosaic.layout)
    rows = {name: weights[layout == place].mean(0) for place, name in enumerate(camera.filters)}
    return {"bands": list(camera.bands), "cfa": {"tile": [list(row) for row in camera.tile], "filters": rows}}


def for_scale(camera: Camera, scale: int) -> Camera:
    """The camera for simulating frames to restore at `scale`. It oversamples its scenes by a multiple of `scale`."""
    if not isinstance(scale, int) or not 1 <= scale <= MOST_SCALE:
        raise InputError(f"a frame cannot be enlarged {scale} times; use a whole number from 1 to {MOST_SCALE}")
    if (step := camera.optics.oversample) % scale == 0:
        return camera
    optics = camera._file.optics
    if optics.kernel_grid is not None:
        raise InputError(f"optics.kernel_grid is in scene pixels, so it cannot be made {scale} times finer; drop scale")
    changes: dict[str, Any] = {"oversample": scale}
    if optics.kernels is not None:
        measured = Transfer((cast(Blur, sorted_blurs(camera.optics.blurs, optics)[0]["kernels"]).psf(),), step)
        changes["kernels"] = finer_kernels(measured, scale, camera_tensor(camera))
    return camera._derived(optics=changes)
