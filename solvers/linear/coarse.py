"""The far reach of a solve, computed on a coarse grid.

Where colour is weak, the exact solve averages it over tens of pixels. No window of that size is affordable, but so far
out the taps are smooth. A few wide Gaussian means of each band stand for them, and a narrow window does the rest.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from camsim.model.linear import repeat_tile
from solvers.kernels.operators import computed, convolve, deferred, interpolated, like
from solvers.kernels.rows import Rows
from solvers.linear.polyphase import precise_convolution

#: The Gaussians' standard deviations, in cells. A narrower one would show the grid.
WIDTHS = (0.875, 1.75, 3.5, 7.0)


def cell_for(period: tuple[int, int]) -> int:
    """The grid's pitch in pixels: an even number of them, and whole tiles."""
    unit = math.lcm(*period, 2)
    return unit * math.ceil(6 / unit) if 8 % unit else 8


@dataclass(frozen=True)
class Coarse:
    """What is added to a window's estimate.

    Attributes:
        pooling: (B, 1, 2 cell, 2 cell): a tent's mean of the raw pixels, unmixed.
        mixing: (B, widths * B): from the Gaussian means to each band.
    """

    pooling: Tensor
    mixing: Tensor

    @classmethod
    def of(cls, unmixing: Tensor, mixing: Tensor) -> "Coarse":
        """`unmixing` is (B, rows, columns), from one tile's values to a flat scene."""
        period = (unmixing.shape[1], unmixing.shape[2])
        cell = cell_for(period)
        tent = (cell - (torch.arange(2 * cell, device=unmixing.device) + 0.5 - cell).abs()) / cell**2
        pooling = repeat_tile(unmixing, (2 * cell, 2 * cell)) * math.prod(period) * tent[:, None] * tent
        return cls(pooling[:, None], mixing)

    def added_to(self, image: Any, raw: Tensor, offset: tuple[int, int] = (0, 0)) -> Any:
        """`image` may be lazy. The tile starts at its corner, and `raw` lies at `offset` in it."""
        cell, size = self.pooling.shape[-1] // 2, image.shape[2:]
        skipped = [-start % cell for start in offset]
        source = deferred(raw := raw[..., skipped[0] :, skipped[1] :])
        if isinstance(source, Rows):
            cells = computed(convolve(source, self.pooling, stride=cell))[0]
        else:
            cells = precise_convolution(raw, self.pooling, (cell, cell))
        down, across = [
            _gaussians((size[axis] + cell - 1) // cell, cells.shape[2 + axis], (offset[axis] + skip) // cell, cells)
            for axis, skip in enumerate(skipped)
        ]
        means = torch.einsum("nsbyj,sxj->nsbyx", torch.einsum("syi,nbij->nsbyj", down, cells), across).flatten(1, 2)
        mixed = (self.mixing @ means.flatten(2)).unflatten(2, means.shape[2:])
        return image + interpolated(like(mixed, image), cell).narrow(2, 0, size[0]).narrow(3, 0, size[1])


def _gaussians(outputs: int, inputs: int, first: int, like: Tensor) -> Tensor:
    """(widths, outputs, inputs). Each row sums to 1, also at a border. Input 0 ends output `first`'s cell."""
    to, source = (torch.arange(count, device=like.device).to(like.dtype) for count in (outputs, inputs))
    squares = (to[:, None] - source - first - 0.5).square()
    # Pooling and interpolating each blur by a tent, whose variance is a sixth of a square cell.
    own_variance = 2 / 6
    # The floor keeps far weights from being denormal numbers, which are slow.
    logits = [(squares / (2 * (own_variance - width**2))).clamp_min(-25) for width in WIDTHS]
    return torch.stack(logits).softmax(-1)
