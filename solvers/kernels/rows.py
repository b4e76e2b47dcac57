"""Images that are not computed yet. Operations on them build a program, which the C kernels then run row by row.

Code that is written for tensors, with the functions of `operators.py`, runs on them unchanged. So that same code is
the reference for them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solvers.kernels import library
from solvers.kernels.library import MOST_VIEWS, Kind, Operation, PackedStage

# Each thread computes the overlap at the ends of its band again, so a band has at least this many rows and pixels.
_LEAST_ROWS, _LEAST_PIXELS = 64, 40_000


class View(NamedTuple):
    """Some channels of a stage's image, seen from `down` rows and `right` columns further on."""

    stage: "Stage"
    channel: int
    channels: int
    down: int = 0
    right: int = 0


@dataclass(eq=False)
class Stage:
    """See `stages.h`. `replicated` is None until a reader says what it wants past the edges."""

    kind: Kind
    size: tuple[int, int]
    channels: int
    planar: bool
    views: tuple[View, ...] = ()
    add: View | None = None
    block: tuple[int, int] = (1, 1)
    window: tuple[int, int] = (1, 1)
    stride: tuple[int, int] = (1, 1)
    padding: tuple[int, int] = (0, 0)
    operation: int = 0
    constant: float = 0.0
    replicated: bool | None = None
    tensors: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Rows:
    """Stands for a float32 tensor (N, C, H, W) on the CPU, and has the few methods of one that the networks use."""

    views: tuple[View, ...]
    count: int
    size: tuple[int, int]

    dtype, device, is_cpu = torch.float32, torch.device("cpu"), True

    @classmethod
    def of(cls, image: "Rows | Tensor", rows: Tensor | None = None, columns: Tensor | None = None) -> "Rows":
        """A tensor of floats or unsigned codes; with `rows` or `columns`, those lines of it."""
        if isinstance(image, Rows):
            return image
        if image.is_floating_point():
            image = image.float()
        else:
            image = image.contiguous() if image.dtype in (torch.uint8, torch.uint16) else image.float()
        lines = {name: at.contiguous() for name, at in (("rows", rows), ("columns", columns)) if at is not None}
        size = (image.shape[2] if rows is None else len(rows), image.shape[3] if columns is None else len(columns))
        side_by_side = image.stride(1) == 1 and image.stride(3) > 1 and image.shape[1] > 1 and columns is None
        source = Stage(Kind.SOURCE, size, image.shape[1], not side_by_side, tensors={"data": image, **lines})
        return cls.made_by(source, len(image))

    @classmethod
    def made_by(cls, stage: Stage, count: int) -> "Rows":
        return cls((View(stage, 0, stage.channels),), count, stage.size)

    @property
    def shape(self) -> torch.Size:
        return torch.Size((self.count, sum(view.channels for view in self.views), *self.size))

    def __len__(self) -> int:
        return self.count

    def to(self, dtype: torch.dtype) -> "Rows":
        assert dtype == torch.float32
        return self

    def __getitem__(self, index: tuple[Any, ...]) -> "Rows":
        """Slices of the channels, as `[:, a:b]`, or of the rows and columns, as `[..., a:b, c:d]`."""
        rows = self
        for axis, part in enumerate(index[1:], 2 if index[0] is Ellipsis else 1):
            start, stop, _ = part.indices(self.shape[axis])
            rows = rows.narrow(axis, start, stop - start)
        return rows

    def narrow(self, axis: int, start: int, length: int) -> "Rows":
        if axis == 2:
            views = [view._replace(down=view.down + start) for view in self.views]
            return Rows(tuple(views), self.count, (length, self.size[1]))
        if axis == 3:
            views = [view._replace(right=view.right + start) for view in self.views]
            return Rows(tuple(views), self.count, (self.size[0], length))
        views = []
        for view in self.views:
            first, last = max(start, 0), min(start + length, view.channels)
            views += [view._replace(channel=view.channel + first, channels=last - first)] * (last > first)
            start -= view.channels
        return replace(self, views=tuple(views))

    def split(self, length: int, axis: int) -> list["Rows"]:
        return [self.narrow(axis, start, length) for start in range(0, self.shape[axis], length)]

    def copied(self, planar: bool) -> "Rows":
        views = self.within_limit().views
        return Rows.made_by(Stage(Kind.COPY, self.size, self.shape[1], planar, views), self.count)

    def within_limit(self) -> "Rows":
        """With few enough views for one stage to read."""
        if len(self.views) < MOST_VIEWS:
            return self
        first = replace(self, views=self.views[: MOST_VIEWS - 1]).copied(planar=True)
        return replace(self, views=first.views + self.views[MOST_VIEWS - 1 :]).within_limit()

    def as_view(self, planar: bool) -> View:
        """One view in that layout. Where pixels hold their channels side by side, it has all of its stage's."""
        view = self.views[0]
        fits = len(self.views) == 1 and view.stage.planar == planar and (planar or view.channels == view.stage.channels)
        return view if fits else self.copied(planar).views[0]

    def bordered(self, replicated: bool) -> "Rows":
        """Ready to be read one pixel past its edges, which then repeat or are zero."""
        if any(view.stage.size != self.size or view.stage.replicated == (not replicated) for view in self.views):
            return self.copied(self.views[0].stage.planar).bordered(replicated)
        for view in self.views:
            view.stage.replicated = replicated
        return self

    def map(self, operation: Operation, other: "Rows | Tensor | float | None" = None, constant: float = 0.0) -> "Rows":
        """`other` broadcasts as it would in torch."""
        planar = all(view.stage.planar for view in self.views) or self.shape[1] != self.views[0].stage.channels
        if other is None:
            views, count, channels = [self.as_view(planar)], self.count, self.shape[1]
        else:
            if not isinstance(other, Rows):
                values = torch.as_tensor(other, dtype=torch.float32)
                other = Rows.of(values[(None,) * (4 - values.ndim)].expand(-1, -1, *self.size))
            count, channels = max(self.count, other.count), max(self.shape[1], other.shape[1])
            assert other.size == self.size and {self.shape[1], other.shape[1]} <= {1, channels}
            planar = planar or self.shape[1] < channels
            views = [self.as_view(planar), other.as_view(planar or other.shape[1] < channels)]
        stage = Stage(Kind.MAP, self.size, channels, planar, tuple(views), operation=operation, constant=constant)
        return Rows.made_by(stage, count)

    def __add__(self, other: Any) -> "Rows":
        return self.map(Operation.ADD, other)

    def __sub__(self, other: Any) -> "Rows":
        return self.map(Operation.SUBTRACT, other)

    def __mul__(self, other: Any) -> "Rows":
        return self.map(Operation.MULTIPLY, other)

    def __truediv__(self, other: Any) -> "Rows":
        return self.map(Operation.DIVIDE, other)

    def __ge__(self, other: Any) -> "Rows":
        return self.map(Operation.AT_LEAST, other)

    __radd__, __rmul__ = __add__, __mul__

    def clamp_min(self, other: Any) -> "Rows":
        return self.map(Operation.MAXIMUM, other)

    def clamp_max(self, other: Any) -> "Rows":
        return self.map(Operation.MINIMUM, other)

    def square(self) -> "Rows":
        return self * self

    def abs(self) -> "Rows":
        return self.map(Operation.ABSOLUTE)

    def rsqrt(self) -> "Rows":
        return self.map(Operation.INVERSE_ROOT)

    def log(self) -> "Rows":
        return self.map(Operation.LOGARITHM)

    def convolved(self, taps: Tensor, stride: tuple[int, int], planar: bool, padding: int = 0, **parts: Any) -> "Rows":
        """By taps of (block rows, block columns, outputs, window rows, window columns, inputs).

        `parts` may give a `bias`, and an image to `add`.
        """
        block, window, bias, add = taps.shape[:2], taps.shape[3:5], parts.get("bias"), parts.get("add")
        assert taps.shape[5] == self.shape[1] and padding <= 1
        height, width = (
            ((n + 2 * padding - w) // s + 1) * b for n, w, s, b in zip(self.size, window, stride, block, strict=True)
        )
        views, tensors = self.within_limit().views, {"weights": taps} | ({} if bias is None else {"bias": bias})
        stage = Stage(Kind.CONVOLVE, (height, width), taps.shape[2], planar, views, tensors=_dense(tensors))
        stage.block, stage.window, stage.stride = (block[0], block[1]), (window[0], window[1]), stride
        stage.padding = (padding, padding)
        return self._plus(stage, add)

    def by_winograd(self, weight: Tensor, add: "Rows | Tensor | None") -> "Rows":
        """By a 3x3 convolution's weight, with zero padding."""
        assert weight.shape[1:] == (self.shape[1], 3, 3)
        source = Rows((self.as_view(planar=False),), self.count, self.size).bordered(False)
        tensors = _dense({"weights": weight.permute(0, 2, 3, 1)})
        stage = Stage(Kind.WINOGRAD, self.size, len(weight), False, source.views, tensors=tensors)
        stage.block, stage.window, stage.stride, stage.padding = (4, 4), (6, 6), (4, 4), (1, 1)
        return self._plus(stage, add)

    def _plus(self, stage: Stage, add: "Rows | Tensor | None") -> "Rows":
        if add is None or stage.planar:
            result = Rows.made_by(stage, self.count)
            return result if add is None else result + add
        assert add.shape[1:] == (stage.channels, *stage.size)
        stage.add = Rows.of(add).as_view(planar=False)
        return Rows.made_by(stage, max(self.count, len(add)))


def _dense(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().float().contiguous() for name, tensor in tensors.items()}


def compute(images: Sequence[Rows]) -> list[Tensor]:
    """All in one pass, so that what they share is computed once."""
    count, sinks = max(image.count for image in images), []
    for image in images:
        planar = image.views[0].stage.planar
        layout = torch.contiguous_format if planar else torch.channels_last
        result = torch.empty(count, *image.shape[1:], dtype=torch.float32, device="cpu", memory_format=layout)
        views = image.within_limit().views
        sinks.append(Stage(Kind.SINK, image.size, image.shape[1], planar, views, tensors={"data": result}))
    run(sinks, count)
    return [sink.tensors["data"] for sink in sinks]


def run(sinks: Sequence[Stage], count: int) -> None:
    """Run the stages that lead to these, on as many threads as torch has."""
    places: dict[Stage, int] = {}

    def visit(stage: Stage) -> None:
        if stage not in places:
            for view in (*stage.views, *([stage.add] if stage.add else ())):
                visit(view.stage)
            places[stage] = len(places)

    for sink in sinks:
        visit(sink)
    program = (PackedStage * len(places))()
    for stage, packed in zip(places, program, strict=True):
        _pack(stage, packed, places, count)
    (height, width), threads = max(sink.size for sink in sinks), torch.get_num_threads()
    threads = max(1, min(threads, count * height * width // _LEAST_PIXELS))
    bands = max(1, min(threads // math.gcd(threads, count), height // _LEAST_ROWS))
    if library.library().camsim_run(program, len(places), count, bands, min(threads, count * bands)):
        raise MemoryError


def _pack(stage: Stage, packed: Any, places: dict[Stage, int], count: int) -> None:
    packed.kind, packed.channels, packed.planar = stage.kind, stage.channels, stage.planar
    (packed.height, packed.width), packed.replicated = stage.size, bool(stage.replicated)
    packed.block, packed.window, packed.stride, packed.padding = stage.block, stage.window, stage.stride, stage.padding
    packed.operation, packed.constant = stage.operation, stage.constant
    packed.views, packed.adds = len(stage.views), stage.add is not None
    for index, view in enumerate((*stage.views, *([stage.add] if stage.add else ()))):
        packed.view[index] = (places[view.stage], *view[1:])
    for name, tensor in stage.tensors.items():
        assert tensor.is_cpu
        setattr(packed, name, tensor.data_ptr())
    if (data := stage.tensors.get("data")) is not None:
        packed.bytes, packed.strides = data.element_size(), data.expand(count, -1, -1, -1).stride()
