"""Extend a mosaic so that it wraps around smoothly and keeps its tile's phase."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from camsim.model.tiles import Tile


def extend(frame: Tensor, size: tuple[int, int], offset: tuple[int, int], tile: Tile = (("",),)) -> Tensor:
    """Place (..., H, W) at `offset` in a periodic frame of `size`.

    The gap holds mirror images of the two edges that meet across it, cross-faded. Each of its lines is
    copied from the nearest line with the same filters, so a flat field stays flat.
    """
    result = frame.new_empty(*frame.shape[:-2], *size)
    (top, left), (height, width) = offset, frame.shape[-2:]
    result[..., top : top + height, left : left + width] = frame
    gap = _gap(frame, -1, size[1], list(zip(*tile, strict=True)))
    result[..., top : top + height, left + width :] = gap[..., : size[1] - width - left]
    result[..., top : top + height, :left] = gap[..., size[1] - width - left :]
    gap = _gap(result[..., top : top + height, :], -2, size[0], tile)
    result[..., top + height :, :] = gap[..., : size[0] - height - top, :]
    result[..., :top, :] = gap[..., size[0] - height - top :, :]
    return result


def _gap(frame: Tensor, axis: int, total: int, kinds: Sequence[Hashable]) -> Tensor:
    length, period = frame.shape[axis], len(kinds)
    if total == length:
        return frame.narrow(axis, 0, 0)

    def source(line: int) -> int:
        cycle = max(2 * length - 2, 1)
        target = min(line % cycle, cycle - line % cycle)
        near = range(max(0, target - period), min(length, target + period + 1))
        return min((i for i in near if kinds[i % period] == kinds[line % period]), key=lambda i: abs(i - target))

    after, before = (
        frame.index_select(axis, torch.tensor([source(i - back) for i in range(length, total)], device=frame.device))
        for back in (0, total)
    )
    ramp = torch.linspace(-0.5, 1.5, total - length, device=frame.device, dtype=frame.dtype).clamp(0, 1)
    return torch.lerp(after, before, ramp if axis == -1 else ramp[:, None])
