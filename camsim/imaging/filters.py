"""Smoothing and hole filling."""

import torch
from torch import Tensor
from torch.nn import functional


def box_filter(image: Tensor, size: int = 5) -> Tensor:
    """A box mean with replicated borders. `size` is odd."""
    padded = functional.pad(image, (size // 2,) * 4, "replicate")
    if size > 7:
        return padded.unfold(-2, size, 1).mean(-1).unfold(-1, size, 1).mean(-1)
    for axis in (-2, -1):  # for small boxes, a few shifted sums are several times quicker
        views = [padded.narrow(axis, start, image.shape[axis]) for start in range(size)]
        padded = sum(views[1:], views[0])
    return padded / size**2


def halved(image: Tensor) -> Tensor:
    """The mean of each 2x2 block. At an odd edge, it is the mean of the partial block."""
    plain = not image.is_cpu or torch.compiler.is_compiling()
    if plain or image.shape[-2] % 2 or image.shape[-1] % 2 or not image.is_contiguous():
        return functional.avg_pool2d(image, 2, ceil_mode=True)
    rows = image[..., ::2, :] + image[..., 1::2, :]  # faster, since CPU pooling of planar data is not vectorised
    return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)


def doubled(coarse: Tensor, fine: Tensor) -> Tensor:
    """`coarse`, interpolated onto the grid of `fine`. `halved` takes that grid to `coarse`'s."""
    return functional.interpolate(coarse, scale_factor=2, mode="bilinear")[..., : fine.shape[2], : fine.shape[3]]


def push_pull(values: Tensor, weights: Tensor) -> Tensor:
    """Spread values from where `weights` is 1 to where it is 0, coarse to fine (push-pull)."""
    if max(values.shape[-2:]) == 1:
        return values
    mass = halved(weights)
    coarse = halved(values * weights) / (mass + 1e-12)
    coarse = push_pull(coarse, mass * 4 / (1 + 3 * mass))
    return torch.lerp(doubled(coarse, values), values, weights)


def guided_filter(image: Tensor, guide: Tensor, size: int, floor: Tensor | float = 1e-4) -> Tensor:
    """He et al.'s guided filter. `guide` has one channel, or one for each of `image`'s. `floor` is their epsilon."""
    level, mean = box_filter(guide, size), box_filter(image, size)
    covariance = box_filter(image * guide, size) - mean * level
    slope = covariance / (box_filter(guide * guide, size) - level.square() + floor)
    return torch.addcmul(box_filter(mean - slope * level, size), box_filter(slope, size), guide)


def quantile(values: Tensor, share: float) -> Tensor:
    """`torch.quantile` over all the values, in a form that `torch.vmap` can batch without a loop."""
    place = share * (values.numel() - 1)
    top = values.flatten().topk(values.numel() - int(place), sorted=False).values
    lowest = top.topk(min(2, len(top)), largest=False).values
    return torch.lerp(lowest[0], lowest[-1], place % 1)
