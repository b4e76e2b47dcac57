"""The search among layouts, on the closed form of `Merit`: every small tile, and annealing for larger ones."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from camsim import metrics
from camsim.imaging.color import linear_to_xyz
from camsim.model.camera import Camera
from camsim.model.linear import left_inverse
from solvers.evaluation.bench import FULL, Targets, chart_fit, patch_signals
from solvers.evaluation.merit import site_values
from solvers.linear.problem import total_noise

#: (N, rows, columns) filter numbers -> (N,) costs, in dB.
Cost = Callable[[Tensor], Tensor]

#: The usual tiles for colour, and for RGB-IR.
STANDARD = {
    3: {
        "Bayer": "R G/G B",
        "RGBW": "W B W G/B W G W/W G W R/G W R W",
        "RCCB": "R W/W B",
        "RYYB": "R Ye/Ye B",
        "CMY": "Cy Ye/Ye Mg",
    },
    4: {"RGB-IR 2x2": "B G/I R", "RGB-IR 4x4": "B G R G/G I G I/R G B G/G I G I", "RGBW 2x2": "R G/W B"},
}


def colour_errors(camera: Camera, targets: Targets, layouts: Tensor) -> Tensor:
    """(N,): about the `delta_e` that `compare` would find for these layouts of the camera's filters, at full exposure.

    A tile that is nearly colour-blind is penalised through its noise, which the colour matrix amplifies.
    """
    assert targets.to_srgb is not None
    shares, stage, patches = None if camera.leak is None else camera.leak.shares(), camera.crosstalk, targets.patches
    leaks = (None, None) if shares is None else (patch_signals(camera, patches, shares), stage._weighted(shares))
    signals = site_values(camera, layouts, patch_signals(camera, patches), leaks[0])
    unmixing, truth = left_inverse(site_values(camera, layouts, stage.matrix(), leaks[1])), patches @ targets.to_srgb.T
    to_colour = chart_fit((unmixing @ signals).mT, truth, camera) @ unmixing
    lit = camera.sensor is not None and camera.sensor.lux is not None
    time = FULL / signals[..., -1:].amax(1, keepdim=True) if lit else 1.0
    variances = total_noise(camera.noise, camera.rounding_variance).variance(signals.clamp_min(0) * time) / time**2
    # `direct` averages colour over about this many pixels by day.
    averaged = 14
    spread = torch.einsum("nap,npk,nbp->nkab", to_colour, variances[..., :-1], to_colour) * signals.shape[1] / averaged
    eye = torch.eye(3, device=spread.device, dtype=spread.dtype)
    root = torch.linalg.cholesky_ex(spread + (1e-9 + 1e-5 * spread.amax((2, 3), keepdim=True)) * eye).L
    # The corners of a tetrahedron have the mean and the covariance of white noise.
    noise = root @ torch.cat([2 * eye - 1, torch.ones_like(eye[:, :1])], 1)
    colours = (to_colour @ signals)[..., :-1, None] + noise.transpose(1, 2)
    true = truth[:-1].T[None, :, :, None].expand_as(colours)
    return metrics.delta_e_2000(linear_to_xyz(colours.clamp_min(0)), linear_to_xyz(true.clamp_min(0)))


def small_tiles(options: int, period: tuple[int, int], distinct: int, rng: np.random.Generator) -> Tensor:
    """Every tile of up to 2x2 that repeats within `period`, less shifted or mirrored copies; or a sample."""
    shape = [2 - n % 2 for n in period]
    # The most small tiles that are tried.
    most_small = 3000
    if options ** math.prod(shape) <= 8 * most_small:
        tiles = np.array(list(itertools.product(range(options), repeat=math.prod(shape)))).reshape(-1, *shape)
    else:
        tiles = rng.integers(options, size=(most_small, *shape))
    kept = {_canonical(tile): tile for tile in tiles if len(np.unique(tile)) <= distinct}
    return torch.from_numpy(np.array(list(kept.values())))


def _canonical(tile: np.ndarray) -> bytes:
    """A key that is the same for a tile's shifted, mirrored and transposed copies."""
    turned = [each[::y, ::x] for each in (tile, tile.T) if each.shape == tile.shape for y in (1, -1) for x in (1, -1)]
    doubled, (rows, columns) = np.tile(turned, (1, 2, 2)), tile.shape
    return min(each[y : y + rows, x : x + columns].tobytes() for each in doubled for y, x in np.ndindex(rows, columns))


def best_distinct(tiles: Tensor, costs: Tensor, count: int) -> list[np.ndarray]:
    """The best few, of which no two have the same numbers of each filter."""
    found: dict[bytes, np.ndarray] = {}
    for tile in tiles[costs.argsort(stable=True)].cpu().numpy():
        if len(found) < count:
            found.setdefault(np.sort(tile, None).tobytes(), tile)
    return list(found.values())


def anneal(
    cost: Cost,
    starts: Tensor,
    options: int,
    distinct: int,
    steps: int,
    rng: np.random.Generator,
    progress: Callable[[], None] = lambda: None,
) -> tuple[Tensor, Tensor]:
    """Tiles that chains from `starts` passed through, and their costs. All chains step at once, with no read-back."""
    count, sites = len(starts), starts[0].numel()
    # The moves are drawn at the start, so that they cross to the device once.
    draws = [rng.integers(n, size=(steps, count, 1)) for n in (sites, sites, options, 20)]
    moves = torch.from_numpy(np.stack(draws, 1)).to(starts.device)
    # The temperature of annealing at its start and at its end, in dB.
    hot, cold = 0.04, 0.002
    heat = np.geomspace(hot, cold, steps)[:, None]
    tiles, costs = starts.flatten(1), cost(starts)
    allowances = torch.from_numpy(heat * rng.exponential(size=(steps, count))).to(costs)
    places, seen = torch.arange(sites, device=starts.device), [(tiles, costs)]
    # Every so many steps, the worst quarter of the chains restart from the best ones' tiles.
    cull_every = 40
    for step, (move, allowance) in enumerate(zip(moves, allowances, strict=True)):
        tried = _moved(tiles, move.unbind(), places, options, distinct)
        new = cost(tried.view(starts.shape))
        taken = new <= costs + allowance
        tiles, costs = torch.where(taken[:, None], tried, tiles), torch.where(taken, new, costs)
        seen.append((tiles, costs))
        if (step + 1) % cull_every == 0:
            order = costs.argsort()
            order = torch.cat([order[: count - count // 4], order[: count // 4]])
            tiles, costs = tiles[order], costs[order]
        progress()
    return torch.cat([each for each, _ in seen]).unflatten(1, starts.shape[1:]), torch.cat([each for _, each in seen])


def _moved(tiles: Tensor, move: Sequence[Tensor], places: Tensor, options: int, distinct: int) -> Tensor:
    """One move: swap two sites, change one site's filter, or rarely, replace one filter everywhere."""
    first, start, option, kind = move
    own = tiles.gather(1, first)
    second = ((places - start) % len(places) + len(places) * (tiles == own)).argmin(1, keepdim=True)
    other = tiles.gather(1, second)
    swapped = torch.where(places == first, other, torch.where(places == second, own, tiles))
    changed = torch.where(places == first, option, tiles)
    used = (changed[..., None] == torch.arange(options, device=tiles.device)).any(1).sum(1, keepdim=True)
    changed = torch.where((used > distinct) | (option == own), torch.where(places == first, other, tiles), changed)
    return torch.where(kind < 9, swapped, torch.where(kind < 18, changed, torch.where(tiles == own, option, tiles)))
