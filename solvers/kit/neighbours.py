"""Differences and weighted averages between neighbouring pixels, on periodic frames."""

from collections.abc import Iterator, Sequence

from torch import Tensor
from torch.nn import functional

Offsets = Sequence[tuple[int, int]]


def gradient(image: Tensor) -> tuple[Tensor, Tensor]:
    """Forward differences, across and down."""
    return image.roll(-1, -1).sub_(image), image.roll(-1, -2).sub_(image)


def gradient_adjoint(across: Tensor, down: Tensor) -> Tensor:
    return across.roll(1, -1).sub_(across).add_(down.roll(1, -2)).sub_(down)


def half_window(radius: int) -> list[tuple[int, int]]:
    """One of each pair of opposite offsets within `radius`."""
    span = range(-radius, radius + 1)
    return [(y, x) for y in span for x in span if (y, x) > (0, 0) and y * y + x * x <= radius * (radius + 1)]


def neighbours(image: Tensor, offsets: Offsets) -> Iterator[Tensor]:
    """Views of the image moved so that each pixel holds its neighbour at each offset."""
    reach, (height, width) = max(max(abs(y), abs(x)) for y, x in offsets), image.shape[-2:]
    mode = "circular" if reach <= min(height, width) else "replicate"
    padded = functional.pad(image, (reach,) * 4, mode)
    for y, x in offsets:
        yield padded[..., reach + y : reach + y + height, reach + x : reach + x + width]


def both_ways(offsets: Offsets, weights: Sequence[Tensor]) -> tuple[Offsets, list[Tensor]]:
    """Complete a half window: a pair of pixels has one weight, whichever is the centre."""
    mirrored = [weight.roll(offset, (-2, -1)) for offset, weight in zip(offsets, weights, strict=True)]
    return [*offsets, *((-y, -x) for y, x in offsets)], [*weights, *mirrored]


def weighted_sum(image: Tensor, offsets: Offsets, weights: Sequence[Tensor]) -> Tensor:
    """The image plus its neighbours, each times its weight."""
    total = image.clone()
    for view, weight in zip(neighbours(image, offsets), weights, strict=True):
        total.addcmul_(view, weight)
    return total
