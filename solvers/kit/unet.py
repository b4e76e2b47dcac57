"""The small U-Net of every learned prior."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

CONTEXT = 24


def compress(linear: Tensor) -> Tensor:
    """A smooth, odd square root: noise and detail become comparable in shadows and highlights."""
    return linear * (linear.square() + 1e-4).rsqrt().sqrt()


def expand(values: Tensor) -> Tensor:
    """The inverse of `compress`."""
    square = values.square()
    return values * ((square + (square.square() + 4e-4).sqrt()) / 2).sqrt()


def detail(image: Tensor, scale: int = 4) -> Tensor:
    """The image minus a version of it that is smooth over `scale` pixels."""
    return image - functional.interpolate(functional.avg_pool2d(image, scale), scale_factor=scale, mode="bilinear")


def stretch_chroma(image: Tensor) -> Tensor:
    """Amplify what sets R, G and B apart. It is faint beside what they share, and would be learned slowly."""
    colour = image[:, :3]
    return torch.cat([torch.lerp(colour.mean(1, keepdim=True), colour, 4.0), image[:, 3:]], 1)


def fold(*planes: Tensor) -> Tensor:
    """Full-resolution planes as channels at half resolution."""
    return torch.cat([functional.pixel_unshuffle(plane, 2) for plane in planes], 1)


def fast_layout(features: Tensor) -> Tensor:
    return features.contiguous(memory_format=torch.channels_last)


def _pointwise(features: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """A 1x1 convolution as a matrix product, which CPUs run much faster."""
    return functional.linear(features.permute(0, 2, 3, 1), weight.flatten(1), bias).permute(0, 3, 1, 2)


class _Pointwise(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        return _pointwise(input, self.weight, self.bias)


def context_network(inputs: int) -> nn.Module:
    """Per-pixel facts about the camera and the light, to the `CONTEXT` channels that steer a `UNet`."""
    return nn.Sequential(_Pointwise(inputs, 48, 1), nn.SiLU(), _Pointwise(48, CONTEXT, 1))


def _convolution(inputs: int, outputs: int, size: int, gain: float = 1.0, stride: int = 1) -> nn.Conv2d:
    layer = (_Pointwise if size == 1 else nn.Conv2d)(inputs, outputs, size, stride, (size - 1) // 2, bias=False)
    nn.init.normal_(layer.weight, std=gain / (inputs * size * size) ** 0.5)
    return layer


class _Gate(_Pointwise):
    def __init__(self, width: int) -> None:
        super().__init__(CONTEXT, width, 1)
        assert self.bias is not None
        nn.init.normal_(self.weight, std=0.02)
        nn.init.ones_(self.bias)


class _Block(nn.Module):
    """Adaptive filtering: each filter's response is let through according to the local energy of all.

    Choosing a direction and shrinking noise are both of this form, and it learns them faster than ReLUs.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width, 3, 1.2), _convolution(width, width, 3, 0.3)
        self.select, self.gate = _convolution(width, width, 1, 0.5), _Gate(width)

    def forward(self, features: Tensor, context: Tensor) -> Tensor:
        responses = self.first(features)
        energy = functional.avg_pool2d(responses.abs(), 3, 1, 1).add_(1e-2).log()
        # Energies are taken mostly relative to their mean. Folding that into the weights saves two passes.
        select = self.select.weight - 0.8 * self.select.weight.mean(1, keepdim=True)
        assert self.gate.bias is not None
        logits = _pointwise(energy, 3 * select) + _pointwise(context, 3 * self.gate.weight, 3 * self.gate.bias - 3)
        return self.second(responses * logits.sigmoid_()).add_(features)


class UNet(nn.Module):
    """A U-Net without biases, in which energy and context only set gains.

    A flat, noise-free input therefore gives no correction at all, and faint detail is treated much like strong.

    Args:
        inputs: channels in.
        outputs: channels out.
        widths: channels at each level, each level half the size of the last.
        blocks: residual blocks at each level on the way down, and on the way up.
    """

    def __init__(self, inputs: int, outputs: int, widths: Sequence[int], blocks: Sequence[tuple[int, int]]) -> None:
        super().__init__()
        pairs = list(pairwise(widths))
        self.head, self.tail = _convolution(inputs, widths[0], 1), _convolution(widths[0], outputs, 1, 0.02)
        self.gate = _Gate(widths[0])
        self.falling: Any = nn.ModuleList(_blocks(w, n) for w, (n, _) in zip(widths, blocks, strict=True))
        self.rising: Any = nn.ModuleList(_blocks(w, n) for w, (_, n) in zip(widths, blocks, strict=True))
        self.down = nn.ModuleList(_convolution(fine, coarse, 2, stride=2) for fine, coarse in pairs)
        self.up = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, 2, bias=False) for fine, coarse in pairs)

    def forward(self, inputs: Tensor, context: Tensor, carried: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output, and the features to carry into a next call."""
        features = self.head(fast_layout(inputs))
        features = self._level(features if carried is None else features + carried, context, 0)
        return self.tail(features * self.gate(context)).to(inputs.dtype), features

    def _level(self, features: Tensor, context: Tensor, level: int) -> Tensor:
        for block in self.falling[level]:
            features = block(features, context)
        if level < len(self.down):
            coarse = self._level(self.down[level](features), functional.avg_pool2d(context, 2), level + 1)
            features = features + self.up[level](coarse)
        for block in self.rising[level]:
            features = block(features, context)
        return features


def _blocks(width: int, count: int) -> nn.ModuleList:
    return nn.ModuleList(_Block(width) for _ in range(count))
