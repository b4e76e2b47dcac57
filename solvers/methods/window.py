"""Linear demosaicking by a matrix over a window, as designed together with a tile."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import InputError
from solvers.linear.problem import Problem
from solvers.linear.solver import Solver


class WindowDemosaic(Solver):
    """Each tile's bands are `matrix` times the raw pixels within `reach` of it: the D of Lu et al. 2009.

    Attributes:
        matrix: (bands * rows * columns, window rows * window columns), for raw values from 0 to 1.
        sites: (rows, columns, bands), the responses of the camera that it is for.
    """

    _takes_blind_sites = False
    sites: Tensor

    def __init__(self, bands: int, period: tuple[int, int], reach: int) -> None:
        super().__init__()
        self.bands, self.period, self.reach, self.halo = bands, tuple(period), reach, reach
        self.window = (period[0] + 2 * reach, period[1] + 2 * reach)
        self.matrix = nn.Parameter(torch.zeros(bands * period[0] * period[1], self.window[0] * self.window[1]))
        self.register_buffer("sites", torch.zeros(*period, bands))

    def suits(self, weights: Tensor) -> bool:
        """Whether a camera's responses are within 5% of those it was made for. This synchronises with the device."""
        return weights.shape == self.sites.shape and bool((weights - self.sites).norm() <= 0.05 * self.sites.norm())

    def forward(self, problem: Problem) -> Tensor:
        if problem.model.period != self.period:
            raise InputError(f"this matrix is for a tile of {self.period}; use it with the camera designed with it")
        (height, width), (ty, tx), reach = problem.size, self.period, self.reach
        size = (height + -height % ty + 2 * reach, width + -width % tx + 2 * reach)
        padded = problem._extended(size, (reach, reach), wrap=True)
        tiles = functional.conv2d(padded, self.matrix.view(-1, 1, *self.window), stride=self.period)
        image = tiles.unflatten(1, (-1, ty, tx)).permute(0, 1, 4, 2, 5, 3).flatten(4).flatten(2, 3)
        return image[..., :height, :width]
