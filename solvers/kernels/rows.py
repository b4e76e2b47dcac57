"""Lazy images on a CPU. Operations on them build a program, which the C kernels then run row by row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from camsim.model.linear import repeat_tile
from camsim.rendering.finishing import HUE_FLOOR
from solvers.kernels import library
from solvers.kernels.lazy import Lazy, Operation, in_order
from solvers.kernels.library import MARGIN, MOST_VIEWS, STAGE, TABLE_ENTRIES, Kind

_POINTERS = ("data", "weights", "bias", "rows", "columns", "table")


class View(NamedTuple):
    """A range of channels of a stage's image, offset by `down` rows and `right` columns."""

    stage: "Stage"
    channel: int
    channels: int
    down: int = 0
    right: int = 0


@dataclass(eq=False)
class Stage:
    """See `stages.h`. `replicated` is None until a later stage chooses the border mode."""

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

    @property
    def inputs(self) -> tuple[View, ...]:
        return self.views if self.add is None else (*self.views, self.add)


class Rows(Lazy):
    """A lazy float32 image: the concatenation of channels from one or more stages."""

    dtype, device = torch.float32, torch.device("cpu")

    def __init__(self, views: Sequence[View], count: int, size: tuple[int, int]) -> None:
        self.views, self.shape = tuple(views), torch.Size((count, sum(view.channels for view in views), *size))

    @classmethod
    def of(cls, image: "Rows | Tensor", rows: Tensor | None = None, columns: Tensor | None = None) -> "Rows":
        """Wrap a tensor. `rows` and `columns` are indices that select from it."""
        if isinstance(image, Rows):
            return image
        image = image.contiguous() if image.dtype in (torch.uint8, torch.uint16) else image.float()
        lines = {name: at.contiguous() for name, at in (("rows", rows), ("columns", columns)) if at is not None}
        size = (image.shape[2] if rows is None else len(rows), image.shape[3] if columns is None else len(columns))
        side_by_side = image.stride(1) == 1 and image.stride(3) > 1 and image.shape[1] > 1 and columns is None
        source = Stage(Kind.SOURCE, size, image.shape[1], not side_by_side, tensors={"data": image, **lines})
        return cls.made_by(source, len(image))

    @classmethod
    def made_by(cls, stage: Stage, count: int) -> "Rows":
        return cls((View(stage, 0, stage.channels),), count, stage.size)

    @classmethod
    def compute(cls, images: Sequence["Rows"]) -> list[Tensor]:
        count, sinks = max(map(len, images)), []
        for image in images:
            layout = torch.contiguous_format if image.planar else torch.channels_last
            result = torch.empty(count, *image.shape[1:], dtype=torch.float32, device="cpu", memory_format=layout)
            views = image.within_limit().views
            sinks.append(Stage(Kind.SINK, image.size, image.shape[1], image.planar, views, tensors={"data": result}))
        _run(sinks, count)
        return [sink.tensors["data"][: len(image)] for sink, image in zip(sinks, images, strict=True)]

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        assert len({part.size for part in parts}) == 1
        return cls([view for part in parts for view in part.views], max(map(len, parts)), parts[0].size)

    @property
    def planar(self) -> bool:
        return self.views[0].stage.planar

    def to(self, dtype: torch.dtype) -> "Rows":
        assert dtype == torch.float32
        return self

    def narrow(self, axis: int, start: int, length: int) -> "Rows":
        if axis == 2:
            views = [view._replace(down=view.down + start) for view in self.views]
            return Rows(tuple(views), len(self), (length, self.size[1]))
        if axis == 3:
            views = [view._replace(right=view.right + start) for view in self.views]
            return Rows(tuple(views), len(self), (self.size[0], length))
        views = []
        for view in self.views:
            first, last = max(start, 0), min(start + length, view.channels)
            if last > first:
                views.append(view._replace(channel=view.channel + first, channels=last - first))
            start -= view.channels
        return Rows(views, len(self), self.size)

    def copied(self, planar: bool) -> "Rows":
        views = self.within_limit().views
        return Rows.made_by(Stage(Kind.COPY, self.size, self.shape[1], planar, views), len(self))

    def within_limit(self) -> "Rows":
        """The same image with few enough views for one stage to read, by copying some together."""
        if len(self.views) < MOST_VIEWS:
            return self
        first = Rows(self.views[: MOST_VIEWS - 1], len(self), self.size).copied(planar=True)
        return Rows(first.views + self.views[MOST_VIEWS - 1 :], len(self), self.size).within_limit()

    def as_view(self, planar: bool) -> View:
        """One view in that layout, copied if need be. A channels-last view spans all the channels of its stage."""
        view = self.views[0]
        fits = len(self.views) == 1 and view.stage.planar == planar and (planar or view.channels == view.stage.channels)
        return view if fits else self.copied(planar).views[0]

    def bordered(self, replicated: bool) -> "Rows":
        """The image with a border that can be read: one pixel that repeats the edge, or `MARGIN` zeros."""
        moved = any((view.stage.size, view.down, view.right) != (self.size, 0, 0) for view in self.views)
        if moved or any(view.stage.replicated == (not replicated) for view in self.views):
            return self.copied(self.planar).bordered(replicated)
        for view in self.views:
            view.stage.replicated = replicated
        return self

    def map(self, operation: Operation, other: "Rows | Tensor | float | None" = None) -> "Rows":
        if isinstance(other, Rows) and other.shape[1] == self.shape[1] and len(other.views) > 1 and self.planar:
            # Map each view separately, so that neither operand has to be copied into one stage first.
            starts = accumulate((view.channels for view in other.views), initial=0)
            parts = [(start, view.channels) for start, view in zip(starts, other.views, strict=False)]
            return Rows.joined([self.narrow(1, *at).map(operation, other.narrow(1, *at)) for at in parts])
        planar = all(view.stage.planar for view in self.views) or self.shape[1] != self.views[0].stage.channels
        if not isinstance(other, Rows | Tensor) or (isinstance(other, Tensor) and other.numel() == 1):
            views, (count, channels), constant = [self.as_view(planar)], self.shape[:2], float(other or 0)
        else:
            other, constant = self._operand(other), 0.0
            count, channels = max(len(self), len(other)), max(self.shape[1], other.shape[1])
            assert other.size == self.size and {self.shape[1], other.shape[1]} <= {1, channels}
            planar = planar or self.shape[1] < channels
            views = [self.as_view(planar), other.as_view(planar or other.shape[1] < channels)]
        stage = Stage(Kind.MAP, self.size, channels, planar, tuple(views), operation=operation, constant=constant)
        return Rows.made_by(stage, count)

    def _operand(self, other: "Rows | Tensor") -> "Rows":
        if isinstance(other, Rows):
            return other
        return Rows.of(
            other if other.shape[2:] == self.size else other.expand(*(1, 1, 1, 1, *other.shape)[-4:-2], *self.size)
        )

    @classmethod
    def sum_of_products(cls, images: Sequence[Any], factors: Sequence[Any]) -> "Rows":
        first = cls.of(images[0])
        terms = [first._operand(each) for pair in zip(images, factors, strict=True) for each in pair]
        count, channels = (max(term.shape[axis] for term in terms) for axis in (0, 1))
        assert all(term.size == first.size and term.shape[1] in (1, channels) for term in terms)
        views, total, most = [term.as_view(planar=True) for term in terms], None, MOST_VIEWS - 2
        for start in range(0, len(views), most):
            total = View(
                Stage(Kind.PRODUCTS, first.size, channels, True, (*views[start : start + most],), total), 0, channels
            )
        assert total is not None
        return Rows((total,), count, first.size)

    def gathered(self, down: Tensor, across: Tensor) -> "Rows":
        stages = in_order([view.stage for view in self.views], lambda stage: [view.stage for view in stage.inputs])
        if not all(_is_pointwise(stage, self.size) for stage in stages) or any(v.down or v.right for v in self.views):
            return Rows.of(self._stored(), down, across)
        # Gathering the tensors that a pointwise result is made from gives the same values, without storing it first.
        size, moved = (len(down), len(across)), dict[Stage, Stage]()
        for stage in stages:
            views = [view._replace(stage=moved[view.stage]) for view in stage.inputs]
            if stage.kind is not Kind.SOURCE:
                views, add = views[: len(stage.views)], stage.add and views[-1]
                moved[stage] = replace(stage, size=size, views=tuple(views), add=add, replicated=None)
            elif (data := stage.tensors["data"]).stride()[2:] == (0, 0):
                moved[stage] = Rows.of(data[..., :1, :1].expand(-1, -1, *size)).views[0].stage
            else:
                moved[stage] = Rows.of(data, down, across).views[0].stage
        return Rows([view._replace(stage=moved[view.stage]) for view in self.views], len(self), size)

    def wrapped(self, size: tuple[int, int], start: int) -> "Rows":
        down, across = (
            torch.arange(start, start + n, device="cpu") % own for n, own in zip(size, self.size, strict=True)
        )
        if start == 0 and size[1] > 2 * self.size[1]:  # whole rows are far quicker to read than single pixels
            return Rows.of(repeat_tile(self._stored(), (self.size[0], size[1])), down)
        return self.gathered(down, across)

    def _stored(self) -> Tensor:
        source = self.views[0].stage
        whole = self.shape[1:] == (source.channels, *source.size) and self.views == (View(source, 0, source.channels),)
        return source.tensors["data"] if whole and set(source.tensors) == {"data"} else Rows.compute([self])[0]

    def shifted(self, down: int, right: int, replicate: bool) -> "Rows":
        assert abs(right) <= (1 if replicate else MARGIN)
        views = [view._replace(down=down, right=right) for view in self.bordered(replicate).views]
        return Rows(views, len(self), self.size)

    def folded(self) -> "Rows":
        size, views = (self.size[0] // 2, self.size[1] // 2), self.within_limit().views
        return Rows.made_by(
            Stage(Kind.COPY, size, 4 * self.shape[1], True, views, window=(2, 2), stride=(2, 2)), len(self)
        )

    def unfolded(self) -> "Rows":
        size, view = (2 * self.size[0], 2 * self.size[1]), self.as_view(planar=False)
        return Rows.made_by(Stage(Kind.COPY, size, view.channels // 4, True, (view,), block=(2, 2)), len(self))

    def pooled(self, side: int) -> "Rows":
        return self.convolved(_pooling_taps(side, self.shape[1]), (side, side), self.planar)

    def interpolated(self, scale: int) -> "Rows":
        # Taps for all channels at once would be mostly zeros.
        source, taps = self.bordered(replicated=True), _bilinear_taps(scale)
        return Rows.joined([source.narrow(1, c, 1).convolved(taps, (1, 1), True, 1) for c in range(self.shape[1])])

    def log_energy(self, least: float) -> "Rows":
        views = Rows([self.as_view(planar=False)], len(self), self.size).bordered(False).views
        stage = Stage(
            Kind.ENERGY, self.size, self.shape[1], False, views, window=(3, 3), padding=(1, 1), constant=least
        )
        return Rows.made_by(stage, len(self))

    def developed(self, gains: Tensor, matrices: Tensor | None, tables: Tensor, keeps_hue: bool) -> Tensor:
        count, channels = self.shape[:2]
        assert tables.shape == (count, TABLE_ENTRIES) and channels == (1 if matrices is None else 3)
        weights = gains.new_zeros(count, 12, dtype=torch.float32)
        weights[:, :channels], weights[:, 3:] = gains, 0 if matrices is None else matrices.flatten(1)
        picture = tables.new_empty(count, *self.size, channels)
        tensors = {"weights": weights, "table": tables.contiguous(), "data": picture.permute(0, 3, 1, 2)}
        views, floor = (self.as_view(planar=True),), HUE_FLOOR * keeps_hue
        _run([Stage(Kind.DEVELOP, self.size, channels, True, views, tensors=tensors, constant=floor)], count)
        return picture

    def convolved(self, taps: Tensor, stride: tuple[int, int], planar: bool, padding: int = 0, **parts: Any) -> "Rows":
        """Convolve with taps of (block rows, block columns, outputs, window rows, window columns, inputs).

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
        """A 3x3 convolution with zero padding, by Winograd's algorithm."""
        assert weight.shape[1:] == (self.shape[1], 3, 3)
        source = Rows((self.as_view(planar=False),), len(self), self.size).bordered(False)
        tensors = _dense({"weights": weight.permute(0, 2, 3, 1)})
        stage = Stage(Kind.WINOGRAD, self.size, len(weight), False, source.views, tensors=tensors)
        stage.block, stage.window, stage.stride, stage.padding = (4, 4), (6, 6), (4, 4), (1, 1)
        return self._plus(stage, add)

    def _plus(self, stage: Stage, add: "Rows | Tensor | None") -> "Rows":
        if add is None or stage.planar:
            result = Rows.made_by(stage, len(self))
            return result if add is None else result + add
        assert add.shape[1:] == (stage.channels, *stage.size)
        stage.add = Rows.of(add).as_view(planar=False)
        return Rows.made_by(stage, max(len(self), len(add)))


def _is_pointwise(stage: Stage, size: tuple[int, int]) -> bool:
    """Whether each pixel of a planar stage of that size comes from the same pixel of its inputs, or of its tensor."""
    if stage.size != size or not stage.planar or any(view.down or view.right for view in stage.inputs):
        return False
    return set(stage.tensors) == {"data"} or stage.kind in (Kind.MAP, Kind.PRODUCTS)


def _dense(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().float().contiguous() for name, tensor in tensors.items()}


@cache
def _pooling_taps(side: int, channels: int) -> Tensor:
    return _for_each_channel(torch.full((1, 1, side, side), side**-2, device="cpu"), channels)


@cache
def _bilinear_taps(scale: int) -> Tensor:
    places = (torch.arange(scale, device="cpu") + 0.5) / scale - 0.5
    line = (1 - (places[:, None] - torch.arange(-1, 2, device="cpu")).abs()).clamp_min(0)
    return _for_each_channel(line[:, None, :, None] * line[:, None], 1)


def _for_each_channel(taps: Tensor, channels: int) -> Tensor:
    """(block rows, block columns, window rows, window columns) as `Rows.convolved` takes them."""
    return taps[:, :, None, :, :, None] * torch.eye(channels, device="cpu")[:, None, None]


def _run(sinks: Sequence[Stage], count: int) -> None:
    """Run `sinks` and the stages that they depend on, on as many threads as torch has."""
    places = in_order(sinks, lambda stage: [view.stage for view in stage.inputs])
    program = b"".join([_packed(stage, places) for stage in places])
    (height, width), threads = max(sink.size for sink in sinks), torch.get_num_threads()
    # Each thread recomputes the overlap at the ends of its strip, so a strip has at least this many rows and pixels.
    least_rows, least_pixels = 64, 40_000
    threads = max(1, min(threads, count * height * width // least_pixels))
    bands = max(1, min(threads // math.gcd(threads, count), height // least_rows))
    if library.library().camsim_run(program, len(places), count, bands, min(threads, count * bands)):
        raise MemoryError


def _packed(stage: Stage, places: dict[Stage, int]) -> bytes:
    """The stage as `stages.h` declares it."""
    inputs, tensors, strides, value_bytes = stage.inputs, stage.tensors, [0, 0, 0, 0], 0
    if (data := tensors.get("data")) is not None:
        strides, value_bytes = [*data.stride()], data.element_size()
        if stage.kind is Kind.SOURCE and data.shape[0] == 1:  # it serves all samples
            strides[0] = 0
    assert all([tensor.is_cpu for tensor in tensors.values()])
    return STAGE.pack(
        *(stage.kind, *stage.size, stage.channels, stage.planar, stage.replicated is not None, bool(stage.replicated)),
        *(len(stage.views), stage.add is not None),
        *[number for view in inputs for number in (places[view.stage], *view[1:])],
        *(0,) * (5 * (MOST_VIEWS - len(inputs))),
        *(*stage.block, *stage.window, *stage.stride, *stage.padding),
        *(stage.operation, value_bytes, stage.constant, *strides),
        *[tensors[name].data_ptr() if name in tensors else 0 for name in _POINTERS],
    )
