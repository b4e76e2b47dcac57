"""Images that are not computed yet, so that many operations on them can run as one pass.

Code that is written for tensors with the functions of `operators.py` runs on them unchanged, so running it on tensors
gives the reference result. `Rows` is the CPU implementation, and `Fused` the GPU one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from functools import reduce
from operator import add
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

#: What `Lazy.map` can do to each value. `stages.h` lists them in the same order.
Operation = IntEnum(
    "Operation",
    "ADD SUBTRACT MULTIPLY DIVIDE MAXIMUM MINIMUM AT_LEAST THRESHOLD GATE COMPRESS EXPAND ABSOLUTE ROOT INVERSE_ROOT "
    "LOGARITHM EXPONENTIAL SILU FINITE",
    start=0,
)
_Node = TypeVar("_Node")


class Lazy(ABC):
    """A deferred tensor (N, C, H, W), with the few tensor methods that solves and networks use.

    `operators.py` says what each of the other methods does.
    """

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device

    @classmethod
    @abstractmethod
    def of(cls, image: Any) -> Self:
        """Wrap a tensor of floats or unsigned codes. A lazy image is returned unchanged."""

    @classmethod
    @abstractmethod
    def compute(cls, images: Sequence[Self]) -> list[Tensor]:
        """Compute the images together, so that shared intermediates are computed once."""

    @classmethod
    @abstractmethod
    def joined(cls, parts: Sequence[Self]) -> Self: ...

    @abstractmethod
    def map(self, operation: Operation, other: Any = None) -> Self:
        """`other` is an image, a tensor or a number, and broadcasts as it would in torch."""

    @classmethod
    def sum_of_products(cls, images: Sequence[Any], factors: Sequence[Any]) -> Self:
        return reduce(add, [cls.of(image) * factor for image, factor in zip(images, factors, strict=True)])

    @abstractmethod
    def narrow(self, axis: int, start: int, length: int) -> Self: ...

    @abstractmethod
    def to(self, dtype: torch.dtype) -> Self: ...

    @abstractmethod
    def gathered(self, down: Tensor, across: Tensor) -> Self: ...

    @abstractmethod
    def wrapped(self, size: tuple[int, int], start: int) -> Self: ...

    @abstractmethod
    def shifted(self, down: int, right: int, replicate: bool) -> Self: ...

    @abstractmethod
    def folded(self) -> Self: ...

    @abstractmethod
    def unfolded(self) -> Self: ...

    @abstractmethod
    def pooled(self, side: int) -> Self: ...

    @abstractmethod
    def interpolated(self, scale: int) -> Self: ...

    @abstractmethod
    def log_energy(self, least: float) -> Self: ...

    @abstractmethod
    def developed(self, gains: Tensor, matrices: Tensor | None, tables: Tensor, keeps_hue: bool) -> Tensor: ...

    @property
    def size(self) -> tuple[int, int]:
        return self.shape[2], self.shape[3]

    @property
    def is_cpu(self) -> bool:
        return self.device.type == "cpu"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: tuple[Any, ...]) -> Self:
        """Slices of the channels, as `[:, a:b]`, or of the rows and columns, as `[..., a:b, c:d]`."""
        image = self
        for axis, part in enumerate(index[1:], 2 if index[0] is Ellipsis else 1):
            start, stop, _ = part.indices(self.shape[axis])
            image = image.narrow(axis, start, stop - start)
        return image

    def split(self, length: int, axis: int) -> list[Self]:
        return [self.narrow(axis, start, length) for start in range(0, self.shape[axis], length)]

    def __add__(self, other: Any) -> Self:
        return self.map(Operation.ADD, other)

    def __sub__(self, other: Any) -> Self:
        return self.map(Operation.SUBTRACT, other)

    def __rsub__(self, other: Any) -> Self:
        return self * -1.0 + other

    def __mul__(self, other: Any) -> Self:
        return self.map(Operation.MULTIPLY, other)

    def __truediv__(self, other: Any) -> Self:
        return self.map(Operation.DIVIDE, other)

    def __ge__(self, other: Any) -> Self:
        """1 or 0, as floats."""
        return self.map(Operation.AT_LEAST, other)

    __radd__, __rmul__ = __add__, __mul__

    def clamp_min(self, other: Any) -> Self:
        return self.map(Operation.MAXIMUM, other)

    def clamp_max(self, other: Any) -> Self:
        return self.map(Operation.MINIMUM, other)

    def square(self) -> Self:
        return self * self

    def abs(self) -> Self:
        return self.map(Operation.ABSOLUTE)

    def sqrt(self) -> Self:
        return self.map(Operation.ROOT)

    def rsqrt(self) -> Self:
        return self.map(Operation.INVERSE_ROOT)

    def log(self) -> Self:
        return self.map(Operation.LOGARITHM)

    def exp(self) -> Self:
        return self.map(Operation.EXPONENTIAL)


def in_order(last: Iterable[_Node], inputs: Callable[[_Node], Iterable[_Node]]) -> dict[_Node, int]:
    """A topological sort: the position of each node that `last` depends on, after those of all its inputs."""
    places: dict[_Node, int] = {}
    path: list[tuple[_Node | None, Iterator[_Node]]] = [(None, iter(last))]
    while path:
        if (node := next(path[-1][1], None)) is None:
            if (done := path.pop()[0]) is not None:
                places[done] = len(places)
        elif node not in places:
            path.append((node, iter(inputs(node))))
    return places
