"""One problem for many cameras. A solver sees a single sample, and `torch.vmap` runs all samples at once."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from camsim.model.linear import LinearModel, Transfer, moved_sites
from camsim.model.noise import Noise
from camsim.model.stack import Tables
from camsim.model.tiles import Tile, shifted
from camsim.torch_tools import untransformed
from solvers.linear.coarse import Coarse
from solvers.linear.constants import Constants, Solve, key_of
from solvers.linear.polyphase import Polyphase
from solvers.linear.problem import Problem
from solvers.linear.windowed import WindowedSolve


@dataclass(frozen=True, eq=False)
class Cameras:
    """Cameras whose tiles have one period, as tensors with the camera first.

    Attributes:
        weights: (N, rows, columns, B).
        transfer: its kernels are (N, B, k, k).
        patterns: (N, rows, columns): each site's read noise relative to its camera's, if that differs between sites.
        noise: numbers, or (N, 1, 1, 1).
        tables: copies lists of numbers to the device.
        members: each camera's own constants, which supply the convolutions. Without them, solves are exact.
    """

    weights: Tensor
    transfer: Transfer
    patterns: Tensor | None
    noise: Noise
    tiles: Sequence[Tile]
    tables: Tables
    members: Sequence[Constants] = ()
    _taps: dict[Hashable, list[Tensor]] = field(default_factory=dict)


class _Offsets(tuple[int, int]):
    """The largest offset of any camera, which sets the padded frame's size. `each` lists every camera's own."""

    each: list[tuple[int, int]]


@dataclass(eq=False, kw_only=True)
class StackedConstants(Constants):
    """One sample's camera, inside `torch.vmap`. Its model and noise hold that sample's own tensors.

    Tiles are made of strings, which vmap cannot batch. So whatever depends on a tile is computed on the host for every
    camera, and each sample selects its row of the resulting table.

    Attributes:
        index: (1,): which of `cameras` took this sample.
        tiles: each camera's, in phase with its frame.
        members: each camera's own constants, with the same shifts and changes applied as to this object.
    """

    cameras: Cameras
    index: Tensor
    tiles: Sequence[Tile]
    members: Sequence[Constants]

    def unkept(self, model: LinearModel, noise: Noise, dtype: torch.dtype) -> Self:
        return replace(super().unkept(model, noise, dtype), members=())

    def derived(self, change: Callable[..., LinearModel | Noise], *arguments: Any) -> Self:
        members = [member.derived(change, *arguments) for member in self.members]
        return replace(super().derived(change, *arguments), members=members)

    def shifted(self, offset: tuple[int, int]) -> Self:
        each = offset.each if isinstance(offset, _Offsets) else [offset] * len(self.tiles)
        tiles = [shifted(tile, -top, -left) for tile, (top, left) in zip(self.tiles, each, strict=True)]
        start, period = self.own([list(own) for own in each]), self.model.period
        model = moved_sites(
            self.model, lambda sites: _wrapped_crop(sites, -start, period, first_axis=0), joint_tile(tiles)
        )
        members = [member.shifted(own) for member, own in zip(self.members, each, strict=False)]
        return replace(self, model=model, tiles=tiles, members=members)

    def table(self, make: Callable[[Tile], list[Any]]) -> Tensor:
        rows = {tile: np.array(make(tile)) for tile in set(self.tiles)}
        longest = max(len(row) for row in rows.values())  # cameras may differ in their number of filters
        padded = {t: np.pad(r, [(0, longest - len(r))] + [(0, 0)] * (r.ndim - 1)).tolist() for t, r in rows.items()}
        return self.own([padded[tile] for tile in self.tiles])

    def offset(self, choose: Callable[..., tuple[int, int]], *arguments: Any) -> tuple[int, int]:
        chosen = {tile: choose(tile, *arguments) for tile in set(self.tiles)}
        if len(set(chosen.values())) == 1:
            return chosen[self.tiles[0]]
        offsets = _Offsets(max(lines) for lines in zip(*chosen.values(), strict=True))
        offsets.each = [chosen[tile] for tile in self.tiles]
        return offsets

    def convolution(self, solve: Solve) -> WindowedSolve | None:
        if not self.members or not all(member.keeps(*solve.arguments) for member in self.members):
            return None
        key, known = (id(self.members[0]), key_of(solve.prior, *solve.arguments, solve.free_mean)), self.cameras._taps
        if key not in known:
            with untransformed(), torch.inference_mode(False):
                known[key] = _stacked_taps([member.convolution(solve) for member in self.members])
        if not known[key]:
            return None
        taps, *coarse = [_pick(table, self.index) for table in known[key]]
        return WindowedSolve(Polyphase(taps), self.model, Coarse(*coarse) if coarse else None)

    def own(self, rows: list[Any]) -> Tensor:
        """This sample's entry in `rows`, which has one for each camera."""
        table = self.cameras.tables
        return table(rows[0]) if all(row == rows[0] for row in rows) else _pick(table(rows), self.index)


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedProblem(Problem):
    """One sample's problem, inside `torch.vmap`.

    Attributes:
        start: (2,): the row and column where this sample's own window starts, if that differs between cameras.
    """

    start: Tensor | None = None

    def crop(self, image: Tensor) -> Tensor:
        if self.start is None:
            return super().crop(image)
        return _wrapped_crop(image, self.start, [side.stop - side.start for side in self.window])

    @property
    def observed(self) -> Tensor:
        if (start := self.start) is None:
            return super().observed

        def inside(axis: int) -> Tensor:
            place = torch.arange(self.size[axis], device=self.raw.device) - start[axis]
            return (place >= 0) & (place < self.window[axis].stop - self.window[axis].start)

        return self._once("observed", lambda: (inside(0)[:, None] & inside(1)).to(self.raw.dtype)[None, None])

    def _extended(self, size: tuple[int, int], offset: tuple[int, int], wrap: bool, rim: int = 0) -> Tensor:
        if not isinstance(offset, _Offsets):
            return super()._extended(size, offset, wrap, rim)
        # Pad all samples by the largest offset, then shift each to its own. Without wrapping, that takes extra room.
        room = (0, 0) if wrap else offset
        frame = super()._extended((size[0] + room[0], size[1] + room[1]), offset, wrap, rim)
        return _wrapped_crop(frame, self._own([[offset[0] - top, offset[1] - left] for top, left in offset.each]), size)

    def _shifted(self, offset: tuple[int, int]) -> Problem:
        start = self._own([list(own) for own in offset.each]) if isinstance(offset, _Offsets) else None
        return replace(super()._shifted(offset), start=start)  # type: ignore[call-arg]

    def _own(self, rows: list[Any]) -> Tensor:
        assert isinstance(self._constants, StackedConstants)
        return self._constants.own(rows)


def solve_each(
    solve: Callable[[Problem], Tensor],
    raw: Tensor,
    cameras: Cameras,
    white: Tensor | float,
    band_gain: float = 1.0,
    taken_by: Sequence[int] | None = None,
) -> Tensor:
    """`solve` on each of the frames (N, 1, H, W) with its own camera, in one pass.

    Args:
        white: the level at which the frames clip: a number, or (N, 1, 1, 1).
        band_gain: see `Problem`.
        taken_by: each frame's camera; by default they are in order.
    """

    def one(frame: Tensor, index: Tensor, level: Tensor | float) -> Tensor:
        def own(values: Any) -> Any:
            return _pick(values.flatten(), index) if isinstance(values, Tensor) else values

        transfer = replace(cameras.transfer, kernels=tuple(_pick(k, index) for k in cameras.transfer.kernels))
        pattern = None if cameras.patterns is None else _pick(cameras.patterns, index)
        model = LinearModel(_pick(cameras.weights, index), joint_tile(cameras.tiles), transfer, _read_pattern=pattern)
        noise = Noise(own(cameras.noise.shot), own(cameras.noise.read), own(cameras.noise.proportional))
        constants = StackedConstants(
            model, noise, frame.dtype, cameras=cameras, index=index, tiles=cameras.tiles, members=cameras.members
        )
        problem = StackedProblem(frame[None], model, noise, white=level, _band_gain=band_gain, _constants=constants)
        return solve(problem)[0]

    indices = torch.arange(len(raw), device=raw.device) if taken_by is None else cameras.tables(list(taken_by))
    levels = white.flatten().expand(len(raw)) if isinstance(white, Tensor) else white
    axes = (0, 0, 0 if isinstance(white, Tensor) else None)
    return torch.vmap(one, axes, randomness="different")(raw, indices[:, None], levels)


def joint_tile(tiles: Sequence[Tile]) -> Tile:
    """The tile, of their common period, in which two sites share a name only if they do in every one of `tiles`."""
    tiles = list(dict.fromkeys(tiles))
    rows, columns = math.lcm(*(len(tile) for tile in tiles)), math.lcm(*(len(tile[0]) for tile in tiles))

    def name(y: int, x: int) -> str:
        return "|".join(tile[y % len(tile)][x % len(tile[0])] for tile in tiles)

    return tuple(tuple(name(y, x) for x in range(columns)) for y in range(rows))


def _stacked_taps(solves: Sequence[WindowedSolve | None]) -> list[Tensor]:
    """All cameras' taps, zero-padded to one size, and their `Coarse` parts if any has one. Empty if a solve is None."""
    each = [solve for solve in solves if solve is not None]
    if len(each) < len(solves):
        return []
    rims = [max(other.taps.reach for other in each) - own.taps.reach for own in each]
    taps = [functional.pad(own.taps.taps, (0, 0, *[rim] * 4)) for own, rim in zip(each, rims, strict=True)]
    if (some := next((own.coarse for own in each if own.coarse), None)) is None:
        return [torch.stack(taps)]
    parts = [own.coarse or Coarse(some.pooling, torch.zeros_like(some.mixing)) for own in each]
    return [torch.stack(table) for table in (taps, [p.pooling for p in parts], [p.mixing for p in parts])]


def _pick(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index)[0]


def _wrapped_crop(values: Tensor, start: Tensor, size: Sequence[int], first_axis: int = -2) -> Tensor:
    """`size` rows and columns from `start`, (2,), wrapping around at the edges."""
    for axis, (first, length) in enumerate(zip(start.unbind(), size, strict=True), first_axis):
        lines = (torch.arange(length, device=values.device) + first) % values.shape[axis]
        values = values.index_select(axis, lines)
    return values
