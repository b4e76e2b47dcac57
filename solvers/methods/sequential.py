"""`sequential`: interpolate each filter, then unmix. The baseline."""

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.color import mix
from camsim.model.linear import left_inverse, repeat_tile
from camsim.model.tiles import Tile
from solvers.core.problem import Problem, Solver


class Sequential(Solver):
    """Bilinear interpolation of each filter's samples, then least-squares unmixing. It ignores blur."""

    halo = 16

    def forward(self, problem: Problem) -> Tensor:
        raw, tile = problem.raw, problem.model.tile
        sites = [site for row in tile for site in row]
        names, planes = list(dict.fromkeys(sites)), []
        for name in names:
            pattern = [[float(site == name) for site in row] for row in tile]
            mask = repeat_tile(torch.tensor(pattern, device=raw.device, dtype=raw.dtype), problem.size)[None, None]
            reach = _reach(tile, name)
            filled = _tent(raw * mask, reach) / _tent(mask, reach)
            planes.append(torch.lerp(filled, raw, mask))
        weights = problem.model.weights.flatten(0, 1)
        return mix(left_inverse(torch.stack([weights[sites.index(n)] for n in names])), torch.cat(planes, 1))


def _reach(tile: Tile, name: str) -> int:
    """The furthest that any pixel is from a sample of this filter."""
    rows, columns = len(tile), len(tile[0])
    grid = [(y, x) for y in range(rows) for x in range(columns)]
    samples = [(y, x) for y, x in grid if tile[y][x] == name]
    return max(
        min(max(min((y - v) % rows, (v - y) % rows), min((x - u) % columns, (u - x) % columns)) for v, u in samples)
        for y, x in grid
    )


def _tent(plane: Tensor, reach: int) -> Tensor:
    # A faint wide skirt reaches corner pixels, whose nearest sample may lie outside the frame.
    offsets = torch.arange(-2 * reach - 1, 2 * reach + 2, device=plane.device, dtype=plane.dtype)
    taps = (reach + 1 - offsets.abs()).clamp_min(1e-6)
    plane = functional.conv2d(plane, taps[None, None, None], padding="same")
    return functional.conv2d(plane, taps[None, None, :, None], padding="same")
