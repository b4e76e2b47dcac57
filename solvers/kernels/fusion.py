"""Lazy images on a GPU. All the operations between two convolutions run as one Triton kernel.

The convolutions themselves are cuDNN's. They need their input in memory, and that is when a kernel is launched.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from camsim.rendering.finishing import HUE_FLOOR
from solvers.kernels.lazy import Lazy, Operation, in_order
from solvers.kernels.triton_kernels import Program, launch
from solvers.kernels.triton_source import BOUNDED, Node, Output


class Fused(Lazy):
    """One operation on other images. `triton_source.Node` lists the kinds, and their options.

    Attributes:
        value: its tensor, once it has been computed; or a number, for a constant image.
        planar: whether it is stored as planes, or else channels last.
    """

    def __init__(self, kind: str, inputs: Sequence["Fused"], options: tuple[Any, ...], shape: Sequence[int]) -> None:
        self.kind, self.inputs, self.options, self.shape = kind, inputs, options, torch.Size(shape)
        self.value: Tensor | float | None = None
        self.planar = True
        if inputs:
            self.dtype, self.device, self.planar = inputs[0].dtype, inputs[0].device, inputs[0].planar

    @classmethod
    def of(cls, image: "Fused | Tensor") -> "Fused":
        if isinstance(image, Fused):
            return image
        image = image[(None,) * (4 - image.ndim)] if image.ndim < 4 else image
        source = cls("tensor", (), (), image.shape)
        source.value, source.device = image, image.device
        source.dtype = image.dtype if image.is_floating_point() else torch.float32
        source.planar = image.stride(1) != 1 or image.shape[1] == 1
        return source

    def _operand(self, other: Any) -> "Fused":
        if isinstance(other, Fused) or (isinstance(other, Tensor) and other.device == self.device):
            return Fused.of(other)
        number = Fused("number", (), (), (1, 1, 1, 1))
        number.value = float(other)
        return number

    @classmethod
    def compute(cls, images: Sequence["Fused"]) -> list[Tensor]:
        pending = dict.fromkeys(image for image in images if image.value is None)
        for _, alike in groupby(pending, lambda image: (len(image), image.size)):
            outputs = list(alike)
            for image, tensor in zip(outputs, launch(_program(outputs)), strict=True):
                # Later kernels read the tensor, so its inputs can be freed.
                image.kind, image.inputs, image.options, image.value = "tensor", (), (), tensor
        return [image.value for image in images if isinstance(image.value, Tensor)]

    def for_convolution(self, replicated: int = 0) -> Tensor:
        """As a channels-last tensor, padded by `replicated` copies of its edge pixels."""
        image = self
        if replicated:
            size = (self.size[0] + 2 * replicated, self.size[1] + 2 * replicated)
            image = self._window(size, start=(-replicated, -replicated), border="edge")
        elif self.value is not None and self.planar and self.shape[1] > 1:
            image = Fused("same", [self], (), self.shape)
        image.planar = False
        return Fused.compute([image])[0]

    def _stored(self) -> "Fused":
        """Compute and store it now, since it will be read at several offsets, each of which would recompute it."""
        Fused.compute([self])
        return self

    @classmethod
    def joined(cls, parts: Sequence["Fused"]) -> "Fused":
        return cls("join", parts, (), (max(map(len, parts)), sum(part.shape[1] for part in parts), *parts[0].size))

    def map(self, operation: Operation, other: Any = None) -> "Fused":
        if other is None:
            return Fused("map", [self], (operation.name,), self.shape)
        other = self._operand(other)
        return Fused("map", [self, other], (operation.name,), [*map(max, self.shape, other.shape)])

    def to(self, dtype: torch.dtype) -> "Fused":
        if dtype == self.dtype:
            return self
        cast = Fused("same", [self], (), self.shape)
        cast.dtype = dtype
        return cast

    def narrow(self, axis: int, start: int, length: int) -> "Fused":
        if length == self.shape[axis]:
            return self
        if axis == 1:
            return Fused("channels", [self], (start,), (len(self), length, *self.size))
        if axis == 2:
            return self._window((length, self.size[1]), start=(start, 0))
        return self._window((self.size[0], length), start=(0, start))

    def _window(
        self, size: tuple[int, int], side: int = 1, step: int = 1, start: tuple[int, int] = (0, 0), border: str = ""
    ) -> "Fused":
        return Fused("window", [self], (side, step, *start, border), (*self.shape[:2], *size))

    def gathered(self, down: Tensor, across: Tensor) -> "Fused":
        lines = [Fused.of(down[:, None]), Fused.of(across)]
        return Fused("gather", [self, *lines], (), (*self.shape[:2], len(down), len(across)))

    def wrapped(self, size: tuple[int, int], start: int) -> "Fused":
        return self._window(size, start=(start, start), border="wrap")

    def shifted(self, down: int, right: int, replicate: bool) -> "Fused":
        return self._stored()._window(self.size, start=(down, right), border="edge" if replicate else "zero")

    def folded(self) -> "Fused":
        return Fused("fold", [self], (), (len(self), 4 * self.shape[1], self.size[0] // 2, self.size[1] // 2))

    def unfolded(self, block: tuple[int, int] = (2, 2), sites_first: bool = False) -> "Fused":
        """With `sites_first`, the channels are those of the block's first pixel, then those of its second."""
        sites = block[0] * block[1]
        channels = self.shape[1] // sites
        steps = (1, channels) if sites_first else (sites, 1)
        shape = (len(self), channels, self.size[0] * block[0], self.size[1] * block[1])
        image = Fused("unfold", [self], (*block, *steps), shape)
        image.planar = True
        return image

    def pooled(self, side: int) -> "Fused":
        return self._window((self.size[0] // side, self.size[1] // side), side, side)

    def interpolated(self, scale: int) -> "Fused":
        shape = (*self.shape[:2], self.size[0] * scale, self.size[1] * scale)
        return Fused("interpolate", [self._stored()], (scale,), shape)

    def log_energy(self, least: float) -> "Fused":
        return (self._stored().abs()._window(self.size, 3, 1, (-1, -1), "zero") + least).log()

    def developed(self, gains: Tensor, matrices: Tensor | None, tables: Tensor, keeps_hue: bool) -> Tensor:
        linear = (self * gains[..., None, None]).clamp_max(1)
        if matrices is not None:
            columns = zip(linear.split(1, 1), matrices[..., None].split(1, 2), strict=True)
            linear = reduce(Fused.__add__, [band * column for band, column in columns])
        places = (linear * tables.shape[1]).clamp_max(tables.shape[1])
        picture = Fused("gather", [Fused.of(tables[:, None, None]), self._operand(0), places], (), self.shape)
        if keeps_hue:
            roots = (linear.clamp_min(0) + HUE_FLOOR).sqrt()
            (least, most), (low, high) = (
                [reduce(pick, each.split(1, 1)) for pick in (Fused.clamp_max, Fused.clamp_min)]
                for each in (roots, picture)
            )
            picture = low + (high - low) * ((roots - least) / (most - least + 1e-7)) + 0.5
        picture.dtype = torch.uint8
        return picture.for_convolution().permute(0, 2, 3, 1)


def _program(outputs: Sequence[Fused]) -> Program:
    places = in_order(outputs, lambda image: image.inputs)
    return Program(
        [Node(image.kind, image.shape[1], [places[each] for each in image.inputs], image.options) for image in places],
        [Output(places[image], str(image.dtype).removeprefix("torch."), image.planar) for image in outputs],
        [image.value for image in places if isinstance(image.value, Tensor)],
        [image.value for image in places if isinstance(image.value, float)],
        [
            len(outputs[0]),
            *outputs[0].size,
            *(n for image in places if image.kind in BOUNDED for n in image.inputs[0].size),
        ],
    )
