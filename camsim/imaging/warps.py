"""Warping by a flow, a disparity, or a shift and rotation. All but `warp_array` are differentiable."""

import math
from collections.abc import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from camsim.errors import InputError


def flow_targets(flow: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (torch.arange(n, device=flow.device, dtype=flow.dtype) for n in flow.shape[-2:])
    return flow[:, 0] + columns, flow[:, 1] + rows[:, None]


def warp(image: Tensor, flow: Tensor) -> Tensor:
    """result(x) = image(x + flow(x)), bicubic, differentiable in both. `flow` is (N, 2, H, W): right, down."""
    from kornia.geometry.transform import remap

    return remap(image, *flow_targets(flow), mode="bicubic", padding_mode="border", align_corners=True)


def in_view(flow: Tensor) -> Tensor:
    """(N, 1, H, W): whether x + flow(x) is inside the frame."""
    (x, y), (height, width) = flow_targets(flow), flow.shape[-2:]
    return ((x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5))[:, None]


def as_flow(motion: Tensor) -> Tensor:
    """Return a flow unchanged. Convert a disparity (N, 1, H, W), with left(x) = right(x - d), to the flow (-d, 0)."""
    return motion if motion.shape[1] == 2 else torch.cat([-motion, torch.zeros_like(motion)], 1)


def hand_shake(frames: int, shift: float = 4.0, turn: float = 0.3, generator: torch.Generator | None = None) -> Tensor:
    """(frames, 3): random motions for `Camera.capture_burst`. The first frame has none.

    Args:
        shift: the maximum shift along each axis, in sensor pixels.
        turn: the maximum rotation, in degrees.
    """
    if frames < 1 or not (0 <= shift < math.inf and 0 <= turn <= 180):
        raise InputError("a burst needs a frame or more, a shift of zero or more, and a turn from 0 to 180 degrees")
    device = None if generator is None else generator.device
    draws = 2 * torch.rand(frames - 1, 3, generator=generator, device=device) - 1
    return functional.pad(draws * draws.new_tensor([shift, shift, turn]), (0, 0, 1, 0))


def sampled(scene: Tensor, grid: Tensor) -> Tensor:
    """A scene (1 or N, B, H, W) as each frame sees it, (N, B, H, W). `grid` is from `sources`."""
    scenes = scene.expand(len(grid), -1, -1, -1)
    return functional.grid_sample(scenes, grid, "bicubic", "reflection", align_corners=True)


def sources(scene: Tensor, motions: Tensor, oversample: int) -> Tensor:
    """(N, H, W, 2): the `grid_sample` grid of each frame, from -1 at the scene's first pixel to 1 at its last."""
    height, width = scene.shape[2:]
    flows = motions.ndim == 4 and motions.shape[1:] == (2, height, width)
    if not (flows or (motions.ndim == 2 and motions.shape[1] in (2, 3))) or len(scene) not in (1, len(motions)):
        raise InputError(
            f"the motions are {tuple(motions.shape)} for {len(scene)} scenes; pass (N, 2), (N, 3) or "
            f"(N, 2, {height}, {width}), with one scene or N"
        )
    motions = motions.to(scene)
    y, x = (torch.arange(n, device=scene.device, dtype=scene.dtype) - (n - 1) / 2 for n in (height, width))
    right, down = (oversample * (motions[:, axis] if flows else motions[:, axis, None, None]) for axis in (0, 1))
    x, y = torch.broadcast_tensors(x - right, y[:, None] - down)
    if not flows and motions.shape[1] == 3:
        angle = motions[:, 2, None, None].deg2rad()
        x, y = x * angle.cos() - y * angle.sin(), x * angle.sin() + y * angle.cos()
    return torch.stack([2 * x / max(width - 1, 1), 2 * y / max(height - 1, 1)], -1)


def resized(image: Tensor, size: Sequence[int]) -> Tensor:
    """Bilinear resizing with aligned corners, so that an affine flow stays exact."""
    return functional.interpolate(image, tuple(size), mode="bilinear", align_corners=True)


def warp_array(plane: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """`warp` for an (H, W) array, bilinear, where `flow` is (H, W, 2)."""
    return cv2.remap(plane, array_targets(flow), None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]


def array_targets(flow: np.ndarray) -> np.ndarray:
    return flow + np.dstack(list(np.indices(flow.shape[:2], np.float32)[::-1]))
