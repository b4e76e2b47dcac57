"""Hot and dead pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from camsim.camera import Camera
from solvers.core.borders import extend
from solvers.kit.neighbours import neighbours


def _ring(camera: Camera) -> list[tuple[int, int]]:
    rows, columns = len(camera.tile), len(camera.tile[0])
    return [(y * rows, x * columns) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]


def replace_pixels(raw: Tensor, camera: Camera, pixels: Sequence[tuple[int, int]]) -> Tensor:
    """Give each (x, y) of `pixels` that is in the frame the median of the same site in the tiles around it."""
    height, width = raw.shape[-2:]

    def inside(at: int, step: int, length: int) -> int:
        return next(i for i in (at + step, at - step, at) if 0 <= i < length)

    places = [(y, x) for x, y in pixels if x < width and y < height]
    if not places:
        return raw
    around = [[inside(y, v, height) * width + inside(x, u, width) for v, u in _ring(camera)] for y, x in places]
    values = raw.flatten(2)[..., torch.tensor(around, device=raw.device)].sort(-1).values[..., 3:5].mean(-1)
    index = torch.tensor([y * width + x for y, x in places], device=raw.device)
    return raw.flatten(2).index_copy(2, index, values).view(raw.shape)


def fix_defects(raw: Tensor, camera: Camera) -> Tensor:
    """Replace pixels far outside the range of their site's eight neighbours, unless adjacent pixels are too.

    A real point of light reaches the pixels next to it; a defect does not.
    """
    (height, width), ring = raw.shape[-2:], _ring(camera)
    top, left = ring[-1]
    padded = extend(raw, (height + 2 * top, width + 2 * left), (top, left), camera.tile)
    views = [view[..., top : top + height, left : left + width] for view in neighbours(padded, ring)]
    high, low, total = views[0].clone(), views[0].clone(), views[0].clone()
    for view in views[1:]:
        high, low, total = torch.maximum(high, view), torch.minimum(low, view), total.add_(view)
    mean = total / len(views)
    slack = 5 * camera.noise.variance(mean.clamp_min(0)) ** 0.5 + 0.7 * (high - low) + 0.2 * mean.abs() + 2e-3
    excess = ((raw - high).clamp_min(0) + (low - raw).clamp_min(0)) / slack
    adjacent = torch.stack(list(neighbours(excess, ((0, 1), (1, 0), (0, -1), (-1, 0))))).amax(0)
    return torch.where((excess > 1) & (adjacent < 0.25), mean, raw)
