"""The long-range part of a solve, computed on a coarse grid.

Where the colour signal is weak, the exact solve averages it over tens of pixels. A window that large is too slow, but
the distant taps are smooth. So a few wide Gaussian means of each band replace them, and a narrow window does the rest.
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

#: The Gaussians' standard deviations, in grid cells. A narrower one would leave grid artefacts.
WIDTHS = (0.875, 1.75, 3.5, 7.0)


def cell_for(period: tuple[int, int]) -> int:
    """The grid's pitch in pixels, which is even and a whole number of tiles."""
    unit = math.lcm(*period, 2)
    return unit * math.ceil(6 / unit) if 8 % unit else 8


@dataclass(frozen=True)
class Coarse:
    """The long-range correction that is added to a window's estimate.

    Attributes:
        pooling: (B, 1, 2 cell, 2 cell): kernels that take a tent-weighted mean of raw pixels and unmix it into bands.
        mixing: (B, widths * B): the matrix from the Gaussian means to each band's correction.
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
        """`image`, which may be lazy, plus the correction. The tile starts at its corner, and `raw` at `offset`."""
        cell, size = self.pooling.shape[-1] // 2, image.shape[2:]
        skipped = [-start % cell for start in offset]
        source = deferred(raw := raw[..., skipped[0] :, skipped[1] :])
        if isinstance(source, Rows):
            cells = computed(convolve(source, self.pooling, stride=cell))[0]
        else:
            cells = precise_convolution(computed(raw)[0], self.pooling, (cell, cell))
        down, across = [
            _gaussians((size[axis] + cell - 1) // cell, cells.shape[2 + axis], (offset[axis] + skip) // cell, cells)
            for axis, skip in enumerate(skipped)
        ]
        means = torch.einsum("nsbyj,sxj->nsbyx", torch.einsum("syi,nbij->nsbyj", down, cells), across).flatten(1, 2)
        mixed = (self.mixing @ means.flatten(2)).unflatten(2, means.shape[2:])
        return image + interpolated(like(mixed, image), cell).narrow(2, 0, size[0]).narrow(3, 0, size[1])


def _gaussians(outputs: int, inputs: int, first: int, like: Tensor) -> Tensor:
    """(widths, outputs, inputs). Rows sum to 1, also at a border. Input 0 lies half a cell after output `first`."""
    to, source = (torch.arange(count, device=like.device).to(like.dtype) for count in (outputs, inputs))
    squares = (to[:, None] - source - first - 0.5).square()
    # Pooling and interpolating each blur by a tent, whose variance is a sixth of a square cell.
    own_variance = 2 / 6
    # The floor keeps far weights from being denormal numbers, which are slow.
    logits = [(squares / (2 * (own_variance - width**2))).clamp_min(-25) for width in WIDTHS]
    return torch.stack(logits).softmax(-1)
