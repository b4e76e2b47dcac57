"""The motion of each block between two frames of a video, quickly: Lucas and Kanade's method, coarse to fine."""

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import halved, smooth
from solvers.kernels.warp import warped

#: Pixels each way in a block, at every level.
BLOCK = 8
# The steps at each level of the pyramid, from the finest. It ends sooner if a side would fall under this many pixels.
_STEPS, _COARSEST = (1, 2, 2, 2, 3, 3), 12
# A block counts as if its variance were this share of the noise's, plus these multiples of its squared difference and
# of its squared slopes. So neither a thing that moves by itself nor one hard edge decides for its neighbours.
_NOISE, _MISFIT, _SLOPE = 0.125, 16.0, 0.01
# How firmly the flow is drawn to that of a larger area: the frame's, a wide area's, a near one's, and a block's own.
_WHOLE, _WIDE, _NEAR, _OWN = 1.0, 1.0, 150.0, 600.0


def block_flow(new: Tensor, old: Tensor, noise: Tensor) -> Tensor:
    """(N, 2, blocks down, blocks across): how far right and down each block of `new` lies in `old`.

    Args:
        new: (N, 1, H, W), as `old`.
        noise: (N, 1, blocks down, blocks across): the variance of a pixel.
    """
    levels = [(new, old, noise)]
    while len(levels) < len(_STEPS) and min(levels[-1][0].shape[2:]) >= 2 * _COARSEST:
        new, old, noise = levels[-1]
        levels.append((halved(new), halved(old), halved(noise) / 4))
    flow = new.new_zeros(len(new), 2, 1, 1)
    for steps, (new, old, noise) in reversed(list(zip(_STEPS, levels, strict=False))):
        finer = functional.interpolate(flow, scale_factor=2, mode="bilinear")[..., : noise.shape[2], : noise.shape[3]]
        flow = 2 * finer if flow.shape[2:] != (1, 1) else (2 * flow).expand(-1, -1, *noise.shape[2:])
        padded = functional.pad(new / 2, (1, 1, 1, 1), "replicate")
        across, down = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
        curvature = _block_means([across * across, down * down, across * down]) / noise
        for _ in range(steps):
            difference = new - warped(old, flow, BLOCK)
            misfit = _block_means([across * difference, down * difference, difference * difference]) / noise
            flow = _improved(flow, curvature, misfit)
    return flow


def _block_means(planes: list[Tensor]) -> Tensor:
    if planes[0].is_cpu:  # a plane at a time stays in the cache
        return torch.cat([halved(halved(halved(plane))) for plane in planes], 1)
    return functional.avg_pool2d(torch.cat(planes, 1), BLOCK, ceil_mode=True)


def _improved(flow: Tensor, curvature: Tensor, misfit: Tensor) -> Tensor:
    """Each block's equations are for its whole flow, not for a change, so that those of neighbours can be added up."""
    weight = BLOCK**2 / (_NOISE + _MISFIT * misfit[:, 2:] + _SLOPE * curvature[:, :2].sum(1, keepdim=True))
    wanted = misfit[:, :2] + curvature[:, :2] * flow + curvature[:, 2:] * flow.flip(1)
    equations = torch.cat([curvature, wanted], 1) * weight
    flow = _solved(equations.mean((2, 3), keepdim=True), flow.mean((2, 3), keepdim=True), _WHOLE)
    near = smooth(equations, 3)
    for area, stiffness in ((smooth(near, 7), _WIDE), (near, _NEAR), (equations, _OWN)):
        flow = _solved(area, flow, stiffness)
    return flow


def _solved(equations: Tensor, prior: Tensor, stiffness: float) -> Tensor:
    """Two unknowns, by Cramer's rule."""
    own, shared, wanted = equations[:, :2] + stiffness, equations[:, 2:3], equations[:, 3:] + stiffness * prior
    return (own.flip(1) * wanted - shared * wanted.flip(1)) / (own[:, :1] * own[:, 1:] - shared * shared)
