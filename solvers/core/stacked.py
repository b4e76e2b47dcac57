"""One problem for many cameras. A solver sees a single sample, and `torch.vmap` runs all samples at once."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from camsim.model.linear import LinearModel, moved_sites
from camsim.model.noise import Noise
from camsim.model.stack import Group
from camsim.model.tiles import Tile, shifted
from solvers.core.polyphase import Polyphase
from solvers.core.problem import Problem
from solvers.core.windowed import WindowedSolve


class _Offsets(tuple[int, int]):
    """Each camera's own offset, as `each`. As a pair it is the largest, which sets the padded frame's size."""

    each: list[tuple[int, int]]


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedProblem(Problem):
    """One sample's problem, inside `torch.vmap`. Its model and noise hold that sample's own tensors.

    Tiles are names, which vmap cannot batch. So what follows from a tile is worked out on the host for every
    camera, and the sample picks its own row of that table.

    Attributes:
        group: the cameras.
        index: (1,): which of them took this sample.
        tiles: each camera's, in phase with its `raw`.
        taps: the convolutions that stand for solves, (cameras, ...), as `Prepared.convolutions` names them.
        start: (2,): the row and column where this sample's own window starts, if that differs between cameras.
    """

    group: Group
    index: Tensor
    tiles: Sequence[Tile]
    taps: Mapping[Hashable, Tensor] = field(default_factory=dict)
    start: Tensor | None = None

    def crop(self, image: Tensor) -> Tensor:
        if self.start is None:
            return super().crop(image)
        return _from(image, self.start, [side.stop - side.start for side in self.window])

    @property
    def observed(self) -> Tensor:
        if (start := self.start) is None:
            return super().observed

        def inside(axis: int) -> Tensor:
            place = torch.arange(self.size[axis], device=self.raw.device) - start[axis]
            return (place >= 0) & (place < self.window[axis].stop - self.window[axis].start)

        return self._once("observed", lambda: (inside(0)[:, None] & inside(1)).to(self.raw.dtype)[None, None])

    def _by_tile(self, make: Callable[[Tile], list[Any]]) -> Tensor:
        rows = [np.array(make(tile)) for tile in self.tiles]
        longest = max(len(row) for row in rows)  # cameras may differ in their number of filters
        return self._own([np.pad(r, [(0, longest - len(r))] + [(0, 0)] * (r.ndim - 1)).tolist() for r in rows])

    def _own(self, rows: list[Any]) -> Tensor:
        alike = all(row == rows[0] for row in rows)
        return self.group.table(rows[0]) if alike else _pick(self.group.table(rows), self.index)

    def _offset(self, choose: Callable[[Tile], tuple[int, int]]) -> tuple[int, int]:
        each = [choose(tile) for tile in self.tiles]
        if len(set(each)) == 1:
            return each[0]
        offsets = _Offsets(max(lines) for lines in zip(*each, strict=True))
        offsets.each = each
        return offsets

    def _extended(self, size: tuple[int, int], offset: tuple[int, int], wrap: bool, rim: int = 0) -> Tensor:
        if not isinstance(offset, _Offsets):
            return super()._extended(size, offset, wrap, rim)
        # All are padded by the largest offset, and then moved back. A frame that does not wrap needs room for that.
        room = (0, 0) if wrap else offset
        frame = super()._extended((size[0] + room[0], size[1] + room[1]), offset, wrap, rim)
        return _from(frame, self._own([[offset[0] - top, offset[1] - left] for top, left in offset.each]), size)

    def _shifted(self, offset: tuple[int, int]) -> Problem:
        each = offset.each if isinstance(offset, _Offsets) else [offset] * len(self.tiles)
        tiles = [shifted(tile, -top, -left) for tile, (top, left) in zip(self.tiles, each, strict=True)]
        if not isinstance(offset, _Offsets):
            return replace(super()._shifted(offset), tiles=tiles, start=None)  # type: ignore[call-arg]
        start, period = self._own([list(own) for own in each]), self.model.period
        model = moved_sites(self.model, lambda sites: _from(sites, -start, period, first_axis=0), joint_tile(tiles))
        window = (slice(offset[0], offset[0] + self.size[0]), slice(offset[1], offset[1] + self.size[1]))
        return replace(self, model=model, window=window, tiles=tiles, start=start)

    def _windowed(self, owner: nn.Module, key: Hashable, *arguments: Any) -> WindowedSolve | None:  # type: ignore[override]
        taps = self.taps.get((id(owner), key))
        return None if taps is None else WindowedSolve(Polyphase(_pick(taps, self.index)), self.model)


def solve_each(
    solve: Callable[[Problem], Tensor],
    raw: Tensor,
    group: Group,
    noise: Noise,
    white: Tensor | float,
    *,
    boost: Tensor | float = 1.0,
    order: list[int] | None = None,
    start: int = 0,
    taps: Mapping[Hashable, Tensor] | None = None,
) -> Tensor:
    """`solve` on each of the frames (N, 1, H, W) with its own camera, in one pass. All tiles have one period.

    Args:
        noise: as `total_noise` gives it. This and the next two hold numbers, or (N, 1, 1, 1).
        white: the level at which the frames clip.
        boost: a gain that the frames have had, and the filters must be given.
        order: where the solver's bands are among the cameras'.
        start: how many rows and columns of the cameras' frames were cut off before `raw`.
    """
    weights, kernels, patterns = group.weights * boost, group.kernels, group.read_patterns
    tiles = [shifted(camera.tile, start, start) for camera in group.cameras]

    def one(frame: Tensor, index: Tensor) -> Tensor:
        def own(values: Any) -> Any:
            return _pick(values.flatten(), index) if isinstance(values, Tensor) else values

        transfer = group.transfer([_pick(kernel, index) for kernel in kernels])
        pattern = None if patterns is None else _pick(patterns, index)
        model = LinearModel(
            _pick(weights, index), joint_tile([c.tile for c in group.cameras]), transfer, _read_pattern=pattern
        )
        model = model.shifted(start, start) if start else model
        problem = StackedProblem(
            frame[None],
            model.reordered(order) if order else model,
            Noise(own(noise.shot), own(noise.read), own(noise.proportional)),
            white=own(white),
            group=group,
            index=index,
            tiles=tiles,
            taps=taps or {},
        )
        return solve(problem)[0]

    return torch.vmap(one, randomness="different")(raw, torch.arange(len(raw), device=raw.device)[:, None])


def joint_tile(tiles: Sequence[Tile]) -> Tile:
    """The tile, of their common period, in which two sites share a name only if they do in every one of `tiles`."""
    rows, columns = math.lcm(*(len(tile) for tile in tiles)), math.lcm(*(len(tile[0]) for tile in tiles))

    def name(y: int, x: int) -> str:
        return "|".join(tile[y % len(tile)][x % len(tile[0])] for tile in dict.fromkeys(tiles))

    return tuple(tuple(name(y, x) for x in range(columns)) for y in range(rows))


def _pick(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index)[0]


def _from(values: Tensor, start: Tensor, size: Sequence[int], first_axis: int = -2) -> Tensor:
    """`size` rows and columns from `start`, (2,), going round the ends."""
    for axis, (first, length) in enumerate(zip(start.unbind(), size, strict=True), first_axis):
        lines = (torch.arange(length, device=values.device) + first) % values.shape[axis]
        values = values.index_select(axis, lines)
    return values
