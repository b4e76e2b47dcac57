"""Differences and weighted averages between neighbouring pixels, on periodic frames."""

from collections.abc import Iterator, Sequence

from torch import Tensor
from torch.nn import functional

from camsim.imaging.patches import strips
from camsim.torch_tools import add_product, is_differentiated

#: Steps to neighbours, as (down, right).
Offsets = Sequence[tuple[int, int]]


def gradient(image: Tensor, onto: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor]:
    """Forward differences, across and down; added to the pair `onto`, if that is given."""
    across, down = (onto[0] - image, onto[1] - image) if onto else (-image, -image)
    return _add_moved(across, image, -1, -1), _add_moved(down, image, -1, -2)


def gradient_adjoint(across: Tensor, down: Tensor) -> Tensor:
    """The transpose of `gradient`: minus the divergence."""
    return _add_moved(_add_moved((across + down).neg_(), across, 1, -1), down, 1, -2)


def _add_moved(total: Tensor, image: Tensor, shift: int, axis: int) -> Tensor:
    """total += image.roll(shift, axis), without making the copy."""
    length = image.shape[axis]
    head = shift % length
    total.narrow(axis, head, length - head).add_(image.narrow(axis, 0, length - head))
    total.narrow(axis, 0, head).add_(image.narrow(axis, length - head, head))
    return total


def half_window(radius: int) -> list[tuple[int, int]]:
    """One of each pair of opposite offsets within `radius`."""
    span = range(-radius, radius + 1)
    return [(y, x) for y in span for x in span if (y, x) > (0, 0) and y * y + x * x <= radius * (radius + 1)]


def neighbours(image: Tensor, offsets: Offsets) -> Iterator[Tensor]:
    """Views of the image moved so that each pixel holds its neighbour at each offset."""
    reach, (height, width) = max(max(abs(y), abs(x)) for y, x in offsets), image.shape[-2:]
    # Circular padding cannot wrap more than once.
    mode = "circular" if reach <= min(height, width) else "replicate"
    padded = functional.pad(image, (reach,) * 4, mode)
    for y, x in offsets:
        yield padded[..., reach + y : reach + y + height, reach + x : reach + x + width]


def both_ways(offsets: Offsets, weights: Sequence[Tensor]) -> tuple[Offsets, list[Tensor]]:
    """Complete a half window: a pair of pixels has one weight, whichever is the centre."""
    mirrored = [weight.roll(offset, (-2, -1)) for offset, weight in zip(offsets, weights, strict=True)]
    return [*offsets, *((-y, -x) for y, x in offsets)], [*weights, *mirrored]


def weighted_sum(image: Tensor, offsets: Offsets, weights: Sequence[Tensor], own: Tensor | None = None) -> Tensor:
    """The image, times `own` if that is given, plus its neighbours, each times its weight."""
    total = image.clone() if own is None else image * own
    terms = list(zip(neighbours(image, offsets), weights, strict=True))
    # Autograd would store a whole frame for each strip.
    if is_differentiated(total, *weights):
        for view, weight in terms:
            total = add_product(total, view, weight)
        return total
    # Pixels in a strip: few enough that its sum stays in the CPU's cache while all the terms are added.
    strip = 1 << 16
    for rows in strips(image, strip):
        part = total[..., rows, :]
        for view, weight in terms:
            part.addcmul_(view[..., rows, :], weight[..., rows, :])
    return total
