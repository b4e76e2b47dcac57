"""Overlapping patches: how large frames are restored, and how blur varies across the field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from camsim.torch_tools import is_transformed

#: A window's cross-fade along one axis: the centre of the rising ramp, the centre of the falling one, and their width.
_Ramps = tuple[float, float, float]
_FLAT: _Ramps = (-math.inf, math.inf, 1.0)


@dataclass(frozen=True)
class Patch:
    """A window of a frame. `field` is its centre, (down, right), 0 mid-frame and length 1 in a corner."""

    rows: slice
    columns: slice
    field: tuple[float, float]
    ramps: tuple[_Ramps, _Ramps] = (_FLAT, _FLAT)

    @classmethod
    def whole(cls) -> "Patch":
        return cls(slice(None), slice(None), (0.0, 0.0))

    def crop(self, image: Tensor) -> Tensor:
        return image[..., self.rows, self.columns]


def field_position(y: float, x: float, size: tuple[int, int]) -> tuple[float, float]:
    """Pixel coordinates as a field position: (down, right) from the centre, with length 1 in the corners."""
    corner = math.hypot(*size) / 2
    return (y + 0.5 - size[0] / 2) / corner, (x + 0.5 - size[1] / 2) / corner


def strips(image: Tensor, pixels: int = 1 << 17) -> list[slice]:
    """Row ranges small enough for temporaries to fit a CPU's cache. On a GPU or when compiling, a single range."""
    if not image.is_cpu or torch.compiler.is_compiling():
        return [slice(0, image.shape[2])]
    step = max(1, pixels // (len(image) * image.shape[3]))
    return [slice(top, top + step) for top in range(0, image.shape[2], step)]


def fewest_seams(size: tuple[int, int], pixels: int) -> tuple[int, int]:
    """The size of `cut`'s core, of at most about `pixels`, that minimises the total length of the seams."""
    height, width = size
    least = math.ceil(height * width / pixels)
    grids = [(rows, math.ceil(least / rows)) for rows in range(1, least + 1)]
    rows, columns = min([(rows * width + columns * height, (rows, columns)) for rows, columns in grids])[1]
    return math.ceil(height / rows), math.ceil(width / columns)


def cut(
    size: tuple[int, int], core: int | tuple[int, int], halo: int, blend: int, period: tuple[int, int] = (1, 1)
) -> list[Patch]:
    """Overlapping windows of one size that cover a frame, row by row.

    Args:
        size: the frame's height and width.
        core: the maximum spacing of the windows' centres, in pixels: one number, or (down, across).
        halo: pixels of context that are computed, then dropped, on each inner side.
        blend: width of the cross-fade; `core` or more interpolates linearly between centres.
        period: windows start at multiples of this, so that all have the same mosaic phase.
    """
    cores = core if isinstance(core, tuple) else (core, core)
    down, across = (_spans(n, c, halo, blend, p) for n, c, p in zip(size, cores, period, strict=True))
    return [
        Patch(rows, columns, field_position(y, x, size), (row_ramps, column_ramps))
        for rows, y, row_ramps in down
        for columns, x, column_ramps in across
    ]


def map_patches(function: Callable[[Patch], Tensor], patches: Sequence[Patch]) -> Tensor:
    """Run `function` on the windows that `cut` gave, and cross-fade its results, (..., rows, columns)."""
    if len(patches) == 1:
        return function(patches[0])
    result, shares = None, dict[tuple[int, _Ramps], Tensor]()
    for patch in patches:
        piece = function(patch)
        if result is None:
            result = piece.new_zeros((*piece.shape[:-2], patches[-1].rows.stop, patches[-1].columns.stop))
        (tall, inner_rows), (wide, inner_columns) = map(_kept, (patch.rows, patch.columns), patch.ramps)
        for axis, (span, ramps) in enumerate(zip((tall, wide), patch.ramps, strict=True)):
            if (axis, ramps) not in shares:
                shares[axis, ramps] = _share(span, ramps, piece)
        share = shares[0, patch.ramps[0]][:, None] * shares[1, patch.ramps[1]]
        if is_transformed():
            result[..., tall, wide].add_(piece[..., inner_rows, inner_columns] * share)
        else:
            result[..., tall, wide].addcmul_(piece[..., inner_rows, inner_columns], share)
    assert result is not None
    return result


def _spans(length: int, core: int, halo: int, blend: int, period: int) -> list[tuple[slice, float, _Ramps]]:
    count = math.ceil(length / core)
    pitch = length / count
    width = min(blend, pitch)
    window = math.ceil(pitch + width + 2 * halo) + period
    window += (length - window) % period
    spans = []
    for i in range(count):
        start = max(0, min(int(i * pitch - width / 2 - halo) // period * period, length - window))
        rise, fall = i * pitch if i else -math.inf, (i + 1) * pitch if i + 1 < count else math.inf
        spans.append((slice(start, min(start + window, length)), (i + 0.5) * pitch - 0.5, (rise, fall, width)))
    return spans


def _kept(span: slice, ramps: _Ramps) -> tuple[slice, slice]:
    """The part of a window without its halo, as a slice of the frame and as a slice of the window."""
    rise, fall, width = ramps
    start, stop = math.floor(max(rise - width / 2, span.start)), math.ceil(min(fall + width / 2, span.stop))
    return slice(start, stop), slice(start - span.start, stop - span.start)


def _share(span: slice, ramps: _Ramps, like: Tensor) -> Tensor:
    rise, fall, width = ramps
    centres = torch.arange(span.start, span.stop, device=like.device, dtype=like.dtype) + 0.5
    return ((centres - rise) / width + 0.5).clamp(0, 1) * ((fall - centres) / width + 0.5).clamp(0, 1)


def central_part(image: Tensor, side: int) -> Tensor:
    """The middle of (..., H, W), at most `side` each way."""
    top, left = (max(n - side, 0) // 2 for n in image.shape[-2:])
    return image[..., top : top + side, left : left + side]
