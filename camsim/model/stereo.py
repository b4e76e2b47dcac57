"""Several cameras on one scene: the warp between their views, and a rig of two side by side."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from camsim.errors import InputError
from camsim.imaging.filters import push_pull
from camsim.imaging.warps import as_flow, flow_targets, in_view, sampled, sources, warp
from camsim.model.camera import Camera
from camsim.model.noise import Noise


def second_view(scene: Tensor, motion: Tensor) -> tuple[Tensor, Tensor]:
    """The scene as another camera sees it. Pixels that move further count as nearer, and occlude the others.

    Args:
        scene: (N, B, H, W).
        motion: where each of its pixels goes: a flow (N, 2, H, W) or a disparity (N, 1, H, W).

    Returns:
        The second view, whose newly uncovered parts repeat the background beside them; and
        (N, 1, H, W), true for the pixels of `scene` that can be seen in it.
    """
    flow, _, visible = seen_from_second(scene, motion)
    return warp(scene, flow), visible


def seen_from_second(scene: Tensor, motion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The flow from the second view back to the scene, and two masks.

    The first is 1 where a scene pixel lands in the second view. The other marks the scene pixels that are visible.
    """
    shapes = [(len(scene), planes, *scene.shape[2:]) for planes in (1, 2)]
    if not isinstance(motion, Tensor) or motion.shape not in shapes:
        found = tuple(motion.shape) if isinstance(motion, Tensor) else type(motion).__name__
        raise InputError(f"the motion is {found}; give a disparity {shapes[0]} or a flow {shapes[1]}, as the scene is")
    flow, (height, width) = as_flow(motion), scene.shape[-2:]
    (x, y), inside = flow_targets(flow.detach()), in_view(flow)
    index = (y.round().clamp(0, height - 1).long() * width + x.round().clamp(0, width - 1).long()).flatten(1)[:, None]
    nearness = torch.where(inside, flow.detach().norm(dim=1, keepdim=True), -1).flatten(2)
    nearest = torch.full_like(nearness, -1).scatter_reduce(2, index, nearness, "amax")
    visible = (nearness >= nearest.gather(2, index) - 1) & inside.flatten(2)
    carried = torch.cat([flow.flatten(2), torch.ones_like(nearness)], 1) * visible
    total = torch.zeros_like(carried).scatter_add(2, index.expand(-1, 3, -1), carried).unflatten(2, (height, width))
    hit, arrived = total[:, 2:].clamp_max(1), total[:, :2] / total[:, 2:].clamp_min(1)
    # Fill disocclusions with the flow of the background side of the edge.
    distant = hit * torch.exp(-(nearest - nearest.amax(2, keepdim=True)).clamp_min(-40) / 2).view(hit.shape)
    background = push_pull(arrived * distant, hit) / push_pull(distant, hit).clamp_min(1e-12)
    return -torch.lerp(background, arrived, hit), hit, visible.view(hit.shape)


class Measurement(nn.Module):
    """An additional frame of a scene: a linear operator, then a camera. `solvers.restore` accepts several.

    Give at most one of `operator`, `motion` and `disparity`. Gradients reach each of them, and the camera.

    Args:
        camera: captures the frame. A `Noise` in its place only adds noise to the output of `operator`.
        operator: any linear function or module of the scene, (N, B, H, W). It must not mix a batch's samples.
        motion: as for `Camera.capture_burst`. With one scene, it may hold the motions of many frames.
        disparity: as for `StereoRig`, at the scene's size: (N, 1, H, W), or a flow (N, 2, H, W).
        weight: the confidence in each pixel of the frame, from 0 to 1.
    """

    def __init__(
        self,
        camera: Camera | Noise,
        operator: Callable[[Tensor], Tensor] | None = None,
        *,
        motion: Tensor | None = None,
        disparity: Tensor | None = None,
        weight: Tensor | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(camera, Camera | Noise):
            raise InputError(f"a measurement needs a Camera or a Noise, not {type(camera).__name__}; pass one first")
        if sum(each is not None for each in (operator, motion, disparity)) > 1:
            raise InputError("a measurement takes one of operator, motion and disparity; join them in one operator")
        self.camera, self.operator = camera, operator
        self.motion, self.disparity, self.weight = motion, disparity, weight

    def irradiance(self, scene: Tensor) -> Tensor:
        """The linear part. The scene must be `optics.oversample` times finer than the frame."""
        step = self.camera.optics.oversample if isinstance(self.camera, Camera) else 1
        return self._linear(scene, step)[0](scene)

    def forward(self, scene: Tensor, generator: torch.Generator | None = None) -> Tensor:
        read = self.camera._read if isinstance(self.camera, Camera) else self.camera
        return read(self.irradiance(scene), generator)

    def _linear(self, like: Tensor, step: int) -> tuple[Callable[[Tensor], Tensor], Tensor | float]:
        """The linear map for scenes shaped like `like`, with `step` pixels per sensor pixel, and each pixel's weight.

        The weight is zero where the frame sees outside the scene, or an area that is occluded in it.
        """
        camera, view, seen = self.camera, self.operator or (lambda scene: scene), None
        if self.motion is not None:
            grid = sources(like, self.motion, step)
            view, seen = partial(sampled, grid=grid), (grid.abs() <= 1).all(3)[:, None].to(like.dtype)
        elif self.disparity is not None:
            flow, seen, _ = seen_from_second(like, self.disparity.to(like))
            view = partial(warp, flow=flow)
        weight: Tensor | float = 1.0 if self.weight is None else self.weight
        if not isinstance(camera, Camera):
            return view, weight if seen is None else weight * seen.detach()
        if seen is not None:
            weight = weight * seen.detach()[..., ::step, ::step]
        return lambda scene: camera._irradiance(view(scene), step), weight


class StereoRig(nn.Module):
    """A colour camera and a mono camera, each with its own sensitivity and noise.

    Both take the same bands; the mono camera has a 1x1 tile, whose filter is its spectral weighting.
    """

    def __init__(self, color: Camera, mono: Camera) -> None:
        super().__init__()
        if color.bands != mono.bands:
            raise InputError(f"the mono camera's bands are not {list(color.bands)}; give it those, and one filter")
        self.color, self.mono = color, mono

    def forward(self, scene: Tensor, motion: Tensor, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """The colour camera's raw frame of `scene`, and the mono camera's of its `second_view`."""
        return self.color(scene, generator), self.mono(second_view(scene, motion)[0], generator)

    def measurements(self, motion: Tensor) -> tuple[Camera, Measurement]:
        """What `solvers.restore` takes in place of a camera, for the two frames of `rig(scene, motion)`."""
        return self.color, Measurement(self.mono, disparity=motion)
