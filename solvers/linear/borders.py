"""Extend a mosaic past its edges, keeping its tile's phase."""

from collections.abc import Sequence

import torch
from torch import Tensor

from camsim.model.tiles import Tile
from solvers.kernels.operators import gather

_PLAIN: Tile = (("",),)


class Borders:
    """Places frames (..., H, W) shaped like `frame` at `offset` in a larger one of `size`.

    The added lines mirror the frame. Each is copied from the nearest line with the same filters, so a flat
    field stays flat. With `wrap`, the two mirror images that meet across the gap are cross-faded, so that
    the result is smooth as a periodic frame, which is how an FFT sees it.

    `tables` may be given instead of `tile`: the results of `like_rows` and `like_columns` for it, as tensors.
    """

    def __init__(
        self,
        frame: Tensor,
        size: tuple[int, int],
        offset: tuple[int, int],
        tile: Tile = _PLAIN,
        wrap: bool = True,
        tables: Sequence[Tensor] = (),
    ) -> None:
        self._sides = []
        self._lines: list[Tensor] = []
        tables = tables or [torch.tensor(like(tile), device=frame.device) for like in (like_rows, like_columns)]
        for axis in (-1, -2):
            length, total, start, steps = frame.shape[axis], size[axis], offset[axis], tables[axis]
            if not wrap:
                lines = torch.arange(-start, total - start, device=frame.device)
                inside = (lines >= 0) & (lines < length)
                self._lines.append(torch.where(inside, lines, _sources(lines, length, steps)))
                continue
            sides = []
            for first, last, across in ((-start, 0, total), (length, total - start, -total)):
                lines = torch.arange(first, last, device=frame.device)
                # The far edge's share rises over the middle half of the gap.
                depth = (lines - length if first > 0 else -1 - lines).to(frame.dtype)
                fade = (2 * depth / (total - length - 1) - 0.5 if total - length > 1 else 0 * depth).clamp(0, 1)
                near, far = _sources(lines, length, steps), _sources(lines + across, length, steps)
                sides.append((near, far, fade if axis == -1 else fade[:, None]))
            self._sides.append((axis, sides))

    def __call__(self, frame: Tensor) -> Tensor:
        if self._lines:
            return gather(frame, self._lines[1], self._lines[0])
        for axis, sides in self._sides:
            before, after = [_added(frame, axis, *side) for side in sides]
            frame = torch.cat([before, frame, after], axis)
        return frame


def extend(frame: Tensor, size: tuple[int, int], offset: tuple[int, int]) -> Tensor:
    """Place (..., H, W) at `offset` in a periodic frame of `size`. See `Borders`."""
    return Borders(frame, size, offset)(frame)


def _added(frame: Tensor, axis: int, near: Tensor, far: Tensor, fade: Tensor) -> Tensor:
    return torch.lerp(frame.index_select(axis, near), frame.index_select(axis, far), fade)


def like_columns(tile: Tile) -> list[list[int]]:
    return like_rows(tuple(zip(*tile, strict=True)))


def like_rows(kinds: Tile) -> list[list[int]]:
    """[wanted][at]: the shortest step from a row of phase `at` to one with the filters of phase `wanted`."""
    period = len(kinds)
    nearest_first = [sign * step for step in range(period) for sign in (-1, 1)]
    return [
        [[step for step in nearest_first if kinds[(at + step) % period] == kind][0] for at in range(period)]  # noqa: RUF015
        for kind in kinds
    ]


def _sources(lines: Tensor, length: int, steps: Tensor) -> Tensor:
    """The line of the frame that each of `lines`, outside it, is copied from."""
    period = len(steps)
    cycle = (torch.full_like(lines, 2) * length - 2).clamp_min(1)
    mirrored = torch.minimum(lines % cycle, cycle - lines % cycle)
    source = mirrored + steps[lines % period, mirrored % period]
    return torch.where(source < 0, source + period, torch.where(source >= length, source - period, source))
