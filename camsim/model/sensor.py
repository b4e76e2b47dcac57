"""The sensor's stages. Each is a module that works alone, on (N, C, H, W) with full scale at 1."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from camsim.imaging.color import mix
from camsim.model.linear import repeat_tile
from camsim.model.optics import Stage, parameter
from camsim.transforms import is_differentiated


class Crosstalk(Stage):
    """Bands to filter responses: (N, B, H, W) -> (N, filters, H, W), by `gain * weights` (filters, B)."""

    def __init__(self, weights: Tensor | ArrayLike, gain: float = 1.0) -> None:
        super().__init__()
        self.weights, self.gain = parameter(weights), gain

    def matrix(self) -> Tensor:
        return self.gain * self.weights

    def _weighted(self, shares: Tensor) -> Tensor:
        """`matrix` for those shares of the light in each band, or at each wavelength if it works by wavelength."""
        return self.matrix() * shares

    def forward(self, image: Tensor) -> Tensor:
        return mix(self.matrix(), image)


class Mosaic(nn.Module):
    """Keep one channel per pixel: (N, C, H, W) -> (N, 1, H, W). `layout` is a tile of channel numbers."""

    def __init__(self, layout: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.layout = tuple(tuple(row) for row in layout)

    def place(self, values: Tensor) -> Tensor:
        """(C, ...) per channel -> (rows, columns, ...) per site."""
        return torch.stack([torch.stack([values[i] for i in row]) for row in self.layout])

    def forward(self, image: Tensor) -> Tensor:
        index = self.place(torch.arange(image.shape[1], device=image.device))
        index = repeat_tile(index, (image.shape[-2], image.shape[-1]))
        return image.gather(1, index.expand(len(image), 1, -1, -1))

    def _with_rim(self, image: Tensor) -> Tensor:
        """`forward` on one more pixel all round, where the tile goes on and the image repeats its border."""
        earlier = Mosaic([row[-1:] + row[:-1] for row in self.layout[-1:] + self.layout[:-1]])
        return earlier(nn.functional.pad(image, (1, 1, 1, 1), "replicate"))


class _Clamp(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(signal: Tensor, low: float, high: float) -> Tensor:
        return signal.clamp_min(low).clamp_max(high)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        excess = (inputs[0] - output).detach()
        ctx.save_for_backward(excess)
        ctx.save_for_forward(excess)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient * (gradient * ctx.saved_tensors[0] >= 0), None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: Any) -> Tensor:
        return change * (ctx.saved_tensors[0] == 0)


class Clip(nn.Module):
    """Saturation. A clipped pixel passes its gradient only if descent would bring it back into range."""

    def __init__(self, low: float = -float("inf"), high: float = 1.0) -> None:
        super().__init__()
        self.low, self.high = low, high

    def forward(self, signal: Tensor) -> Tensor:
        clamp = _Clamp.apply if is_differentiated(signal) else _Clamp.forward
        return clamp(signal, self.low, self.high)


class Quantize(nn.Module):
    """Round to the integer codes of a converter with these levels. Gradients pass straight through.

    With `knees`, (code, linear) pairs, the codes are companded: one stands for a wider step in the highlights.
    """

    def __init__(self, white: float, black: float = 0, knees: Sequence[tuple[float, float]] | None = None) -> None:
        super().__init__()
        self.black, self.span, self.knees = black, white - black, knees

    def forward(self, signal: Tensor) -> Tensor:
        linear = signal.detach() * self.span + self.black
        if self.knees is None:
            linear = linear.round()
        else:
            linear = through_knees(through_knees(linear, [knee[::-1] for knee in self.knees]).round(), self.knees)
        return (linear - self.black) / self.span + (signal - signal.detach())


def through_knees(values: Tensor, knees: Sequence[Sequence[float]]) -> Tensor:
    """The piecewise-linear curve through these (x, y) points; level beyond the first and the last."""
    result = torch.full_like(values, knees[0][1])
    for (x, y), (next_x, next_y) in pairwise(knees):
        result = result.add((values - x).clamp(0, next_x - x), alpha=(next_y - y) / (next_x - x))
    return result
