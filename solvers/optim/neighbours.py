"""Differences and weighted averages between neighbouring pixels, on periodic frames. Images may be lazy."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from solvers.kernels.operators import (
    as_given,
    computed,
    deferred,
    like,
    squared_length,
    sum_of_products,
    wrapped,
)

#: Steps to neighbours, as (down, right).
Offsets = Sequence[tuple[int, int]]

# The most neighbours in one pass. Each adds to the size of a GPU kernel.
_AT_ONCE = 20


def neighbours(image: Tensor, offsets: Offsets) -> list[Tensor]:
    """For each offset, a view of the image in which each pixel holds that neighbour."""
    padded = wrapped(image, reach := _reach(offsets))
    return [_moved(padded, reach, y, x) for y, x in offsets]


def _reach(offsets: Offsets) -> int:
    return max([max(abs(y), abs(x)) for y, x in offsets])


def _moved(padded: Tensor, reach: int, down: int, right: int) -> Tensor:
    height, width = padded.shape[-2:]
    return padded[..., reach + down : height - reach + down, reach + right : width - reach + right]


def gradient(image: Tensor) -> tuple[Tensor, Tensor]:
    """Forward differences, across and down."""
    here, right, below = neighbours(image, [(0, 0), (0, 1), (1, 0)])
    return right - here, below - here


def gradient_adjoint(across: Tensor, down: Tensor) -> Tensor:
    """The transpose of `gradient`: minus the divergence."""
    (across, left), (down, above) = neighbours(across, [(0, 0), (0, -1)]), neighbours(down, [(0, 0), (-1, 0)])
    return left - across + above - down


def half_window(radius: int) -> list[tuple[int, int]]:
    """One of each pair of opposite offsets within `radius`."""
    span = range(-radius, radius + 1)
    return [(y, x) for y in span for x in span if (y, x) > (0, 0) and y * y + x * x <= radius * (radius + 1)]


def affinities(
    features: Tensor, offsets: Offsets, closeness: Iterable[Tensor | float], sharpness: Tensor | float
) -> tuple[Offsets, list[Tensor]]:
    """Weights exp(closeness[offset] - sharpness * |difference in features|^2), for each offset and its opposite."""
    nearness, reach = list(closeness), _reach(offsets)
    padded: list[Tensor] = []
    # The weights are made for a frame that is `reach` larger all round, which the opposite offsets need.
    features = wrapped(deferred(features, sharpness, *nearness), 2 * reach)
    if isinstance(sharpness, Tensor) and sharpness.shape[2:].numel() > 1:
        sharpness = wrapped(like(sharpness, features), reach)
    here, steepness = _moved(features, reach, 0, 0), sharpness * -1
    for start in range(0, len(offsets), _AT_ONCE):
        distances = [squared_length(_moved(features, reach, *at) - here) for at in offsets[start : start + _AT_ONCE]]
        # The floor keeps weights out of the denormal range, where CPUs are many times slower.
        pairs = zip(distances, nearness[start:], strict=False)
        weights = [(distance * steepness + near).clamp_min(-20).exp() for distance, near in pairs]
        padded += computed(*weights)
    # A pair of pixels has one weight, whichever is the centre. So the opposite offsets read the same memory.
    own = [_moved(weight, reach, 0, 0) for weight in padded]
    opposite = [_moved(weight, reach, -y, -x) for weight, (y, x) in zip(padded, offsets, strict=True)]
    return [*offsets, *((-y, -x) for y, x in offsets)], own + opposite


def weighted_sum(image: Tensor, offsets: Offsets, weights: Sequence[Tensor]) -> Tensor:
    """The image plus its neighbours, each times its weight. A lazy image gives a lazy result."""
    source = deferred(image, *weights)
    total, *views = neighbours(source, [(0, 0), *offsets])
    for start in range(0, len(views), _AT_ONCE):
        total = like(computed(total)[0], source) if start else total
        total = sum_of_products(views[start : start + _AT_ONCE], weights[start : start + _AT_ONCE]) + total
    return as_given(total, image)
