"""`sequential`: interpolate each filter, then unmix. The baseline."""

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.color import mix
from camsim.model.linear import left_inverse, repeat_tile
from camsim.model.tiles import Tile
from solvers.linear.problem import Problem
from solvers.linear.solver import Solver


class Sequential(Solver):
    """Bilinear interpolation of each filter's samples, then least-squares unmixing. It ignores blur."""

    _takes_blind_sites = False
    halo = 16

    def forward(self, problem: Problem) -> Tensor:
        raw, model = problem.raw, problem.model
        # (filters, rows, columns). In a stack, cameras with fewer filters than others have empty ones.
        sites = problem._constants.table(_filter_sites).to(raw.dtype)
        masks = repeat_tile(sites, problem.size)[None]
        taps = _tents(problem._constants.table(_reaches), max(model.period), raw.dtype)
        # Dividing by the smoothed mask makes a weighted mean of the samples, however they are laid out.
        filled = _smoothed(raw * masks, taps) / (_smoothed(masks, taps) + 1e-30)
        shares = sites.flatten(1) / sites.sum((1, 2)).clamp_min(1)[:, None]
        responses = shares @ model.weights.flatten(0, 1).to(raw.dtype)  # (filters, bands)
        return mix(left_inverse(responses), torch.lerp(filled, raw, masks))


def _names(tile: Tile) -> list[str]:
    return list(dict.fromkeys([site for row in tile for site in row]))


def _filter_sites(tile: Tile) -> list[list[list[int]]]:
    return [[[int(site == name) for site in row] for row in tile] for name in _names(tile)]


def _reaches(tile: Tile) -> list[int]:
    return [_reach(tile, name) for name in _names(tile)]


def _reach(tile: Tile, name: str) -> int:
    """The furthest that any pixel is from a sample of this filter."""
    rows, columns = len(tile), len(tile[0])
    grid = [(y, x) for y in range(rows) for x in range(columns)]
    samples = [(y, x) for y, x in grid if tile[y][x] == name]
    # Chebyshev distances, which wrap around the tile.
    return max(
        min(max(min((y - v) % rows, (v - y) % rows), min((x - u) % columns, (u - x) % columns)) for v, u in samples)
        for y, x in grid
    )


def _tents(reaches: Tensor, period: int, dtype: torch.dtype) -> Tensor:
    """(filters, taps). Small, wide tails cover corner pixels, whose nearest sample may lie outside the frame."""
    widest = period // 2 * 2 + 1
    distances, reaches = torch.arange(-widest, widest + 1, device=reaches.device).abs(), reaches[:, None]
    return (reaches + 1 - distances).to(dtype).clamp_min(1e-6) * (distances <= 2 * reaches + 1)


def _smoothed(planes: Tensor, taps: Tensor) -> Tensor:
    reach = taps.shape[1] // 2
    planes = functional.conv2d(planes, taps[:, None, None], padding=(0, reach), groups=len(taps))
    return functional.conv2d(planes, taps[:, None, :, None], padding=(reach, 0), groups=len(taps))
