"""Two cameras side by side, and the warp between their views."""

import torch
from torch import Tensor, nn

from camsim.errors import InputError
from camsim.imaging.filters import fill
from camsim.model.camera import Camera


def _targets(flow: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (torch.arange(n, device=flow.device, dtype=flow.dtype) for n in flow.shape[-2:])
    return flow[:, 0] + columns, flow[:, 1] + rows[:, None]


def warp(image: Tensor, flow: Tensor) -> Tensor:
    """result(x) = image(x + flow(x)), bicubic, differentiable in both. `flow` is (N, 2, H, W): right, down."""
    from kornia.geometry.transform import remap

    return remap(image, *_targets(flow), mode="bicubic", padding_mode="border", align_corners=True)


def in_view(flow: Tensor) -> Tensor:
    """(N, 1, H, W): whether x + flow(x) is inside the frame."""
    (x, y), (height, width) = _targets(flow), flow.shape[-2:]
    return ((x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5))[:, None]


def as_flow(motion: Tensor) -> Tensor:
    """A flow as it is; a disparity (N, 1, H, W), with left(x) = right(x - d), as the flow (-d, 0)."""
    return motion if motion.shape[1] == 2 else torch.cat([-motion, torch.zeros_like(motion)], 1)


def second_view(scene: Tensor, motion: Tensor) -> tuple[Tensor, Tensor]:
    """The scene as another camera sees it. What moves further is nearer, and hides what is behind.

    Args:
        scene: (N, B, H, W).
        motion: where each of its pixels goes: a flow (N, 2, H, W) or a disparity (N, 1, H, W).

    Returns:
        The second view, whose newly uncovered parts repeat the background beside them; and
        (N, 1, H, W), true for the pixels of `scene` that can be seen in it.
    """
    if motion.ndim != 4 or motion.shape[1] > 2 or (len(motion), *motion.shape[2:]) != (len(scene), *scene.shape[2:]):
        raise InputError(f"the motion is {tuple(motion.shape)}; give (N, 1 or 2, H, W) at the scene's size")
    flow, (height, width) = as_flow(motion), scene.shape[-2:]
    (x, y), inside = _targets(flow.detach()), in_view(flow)
    index = (y.round().clamp(0, height - 1).long() * width + x.round().clamp(0, width - 1).long()).flatten(1)[:, None]
    nearness = torch.where(inside, flow.detach().norm(dim=1, keepdim=True), -1).flatten(2)
    nearest = torch.full_like(nearness, -1).scatter_reduce(2, index, nearness, "amax")
    visible = (nearness >= nearest.gather(2, index) - 1) & inside.flatten(2)
    carried = torch.cat([flow.flatten(2), torch.ones_like(nearness)], 1) * visible
    total = torch.zeros_like(carried).scatter_add(2, index.expand(-1, 3, -1), carried).unflatten(2, (height, width))
    hit, arrived = total[:, 2:].clamp_max(1), total[:, :2] / total[:, 2:].clamp_min(1)
    # Holes take their flow from the far side of the edge that opened them.
    distant = hit * torch.exp(-(nearest - nearest.amax(2, keepdim=True)).clamp_min(-40) / 2).view(hit.shape)
    background = fill(arrived * distant, hit) / fill(distant, hit).clamp_min(1e-12)
    return warp(scene, -torch.lerp(background, arrived, hit)), visible.view(hit.shape)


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
