"""The small U-Net of every learned prior."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.containers import module_list
from camsim.imaging.filters import halved
from camsim.transforms import channels_last, is_differentiated, is_transformed
from solvers.kit.in_place import logged, rooted, scaled, squared
from solvers.kit.precision import network_dtype

#: Channels that steer a `UNet`.
CONTEXT = 24
# Values in a strip of features that stays in a CPU's cache.
_STRIP = 1 << 19
# The fewest rows in a strip. Each also reads a row on either side, which thinner ones would repeat too often.
_LEAST_ROWS = 16

# The shipped weights were trained with these, so a change needs training again.
# The square of the level under which `compress` is linear. Less stretches the deepest shadows more, noise and all.
_KNEE = 1e-4
# How much `stretch_chroma` amplifies colour.
_CHROMA_GAIN = 4.0
# Hidden channels of `context_network`.
_CONTEXT_WIDTH = 48
# The share of the mean log energy that a block ignores. At 1, its choice would not depend on overall contrast.
_RELATIVE = 0.8
# Scales a block's logits, so that small weights can open and shut its gates.
_LOGIT_GAIN = 3
# Added to energies before their logarithm. Responses well under it all look alike.
_LEAST_ENERGY = 1e-2

# Sizes of the first random weights. The small ones start each block, and the whole network, near no correction.
_FIRST_GAIN, _SECOND_GAIN, _SELECT_GAIN, _TAIL_GAIN, _GATE_STD = 1.2, 0.3, 0.5, 0.02, 0.02


def compress(linear: Tensor) -> Tensor:
    """A smooth, odd square root: noise and detail become comparable in shadows and highlights."""
    return scaled(rooted((linear * linear).add_(_KNEE).rsqrt_()), linear)


def expand(values: Tensor) -> Tensor:
    """The inverse of `compress`."""
    # With v = x / (x^2 + knee)^(1/4), the quadratic in x^2 gives x = v sqrt(v^2 / 2 + sqrt(v^4 / 4 + knee)).
    fourth = squared(values * values).mul_(0.25).add_(_KNEE)
    return scaled(rooted(torch.addcmul(rooted(fourth), values, values, value=0.5)), values)


def detail(image: Tensor, scale: int = 4) -> Tensor:
    """The image minus a version of it that is smooth over `scale` pixels."""
    coarse = halved(halved(image)) if scale == 4 else functional.avg_pool2d(image, scale)
    return image - functional.interpolate(coarse, scale_factor=scale, mode="bilinear")


def stretch_chroma(image: Tensor) -> Tensor:
    """Amplify what sets R, G and B apart. It is faint beside what they share, and would be learned slowly."""
    colour = image[:, :3]
    return torch.cat([torch.lerp(colour.mean(1, keepdim=True), colour, _CHROMA_GAIN), image[:, 3:]], 1)


def fold(*planes: Tensor) -> Tensor:
    """Full-resolution planes as channels at half resolution, channels last."""
    return channels_last(
        functional.pixel_unshuffle((torch.cat(planes, 1) if planes[1:] else planes[0]).contiguous(), 2)
    )


def join(*features: Tensor) -> Tensor:
    """Concatenate channels, channels last."""
    return torch.cat([part.permute(0, 2, 3, 1) for part in features], 3).permute(0, 3, 1, 2)


def _pointwise(features: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """A 1x1 convolution as a matrix product, which CPUs run much faster."""
    weight, bias = weight.flatten(1).to(features.dtype), None if bias is None else bias.to(features.dtype)
    return functional.linear(features.permute(0, 2, 3, 1), weight, bias).permute(0, 3, 1, 2)


# These layers run in the precision of their input, whatever their weights' own.
class _Convolution(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        return functional.conv2d(input, self.weight.to(input.dtype), None, self.stride, self.padding)


class _Enlarging(nn.ConvTranspose2d):
    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Tensor:
        return functional.conv_transpose2d(input, self.weight.to(input.dtype), None, self.stride)


class _Pointwise(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        return _pointwise(input, self.weight, self.bias)


def context_network(inputs: int) -> nn.Module:
    """Per-pixel facts about the camera and the light, to the `CONTEXT` channels that steer a `UNet`."""
    return nn.Sequential(
        _Pointwise(inputs, _CONTEXT_WIDTH, 1), nn.SiLU(inplace=True), _Pointwise(_CONTEXT_WIDTH, CONTEXT, 1)
    )


def _convolution(inputs: int, outputs: int, size: int, gain: float = 1.0, stride: int = 1) -> nn.Conv2d:
    layer = (_Pointwise if size == 1 else _Convolution)(inputs, outputs, size, stride, (size - 1) // 2, bias=False)
    nn.init.normal_(layer.weight, std=gain / (inputs * size * size) ** 0.5)
    return layer


class _Gate(_Pointwise):
    def __init__(self, width: int) -> None:
        super().__init__(CONTEXT, width, 1)
        assert self.bias is not None
        nn.init.normal_(self.weight, std=_GATE_STD)
        nn.init.ones_(self.bias)


class _Block(nn.Module):
    """Adaptive filtering: each filter's response is let through according to the local energy of all.

    Choosing a direction and shrinking noise are both of this form, and it learns them faster than ReLUs.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = _convolution(width, width, 3, _FIRST_GAIN)
        self.second = _convolution(width, width, 3, _SECOND_GAIN)
        self.select, self.gate = _convolution(width, width, 1, _SELECT_GAIN), _Gate(width)

    def forward(self, features: Tensor, context: Tensor) -> Tensor:
        responses = self.first(features)
        # Energies are taken mostly relative to their mean. Folding that into the weights saves two passes.
        select = self.select.weight - _RELATIVE * self.select.weight.mean(1, keepdim=True)
        assert self.gate.bias is not None
        # The gate's bias starts at 1, which is moved to a logit of 0: half open.
        weights = (
            _LOGIT_GAIN * select.flatten(1).T,
            _LOGIT_GAIN * self.gate.weight,
            _LOGIT_GAIN * self.gate.bias - _LOGIT_GAIN,
        )
        return self.second(_gated(responses, context, *weights)).add_(features)


def _gated(responses: Tensor, context: Tensor, select: Tensor, gate: Tensor, bias: Tensor) -> Tensor:
    """responses * sigmoid(log(their local energy) @ select + gate(context) + bias)."""
    count, width, height, columns = responses.shape
    # A convolution, not `avg_pool2d`: that is slower, and its padded backward pass is wrong on CUDA in some releases.
    box = torch.full((width, 1, 3, 3), 1 / 9, dtype=responses.dtype, device=responses.device)
    floor = box.new_full((width,), _LEAST_ENERGY)
    add_product = torch.addmm if is_transformed() else Tensor.addmm_

    def shares(top: int, bottom: int) -> Tensor:
        start = max(top - 1, 0)
        energy = functional.conv2d(responses[:, :, start : bottom + 1].abs(), box, floor, padding=1, groups=width)
        pixels = logged(energy)[:, :, top - start : bottom - start].permute(0, 2, 3, 1)
        logits = _pointwise(context[:, :, top:bottom], gate, bias).permute(0, 2, 3, 1).reshape(-1, width)
        logits = add_product(logits, pixels.flatten(0, 2).to(logits.dtype), select.to(logits.dtype))
        return logits.sigmoid_().view(pixels.shape).permute(0, 3, 1, 2)

    differentiated = is_differentiated(responses, context, select, gate)
    step = max(_STRIP // (count * width * columns), _LEAST_ROWS)
    if not responses.is_cpu or differentiated or torch.compiler.is_compiling() or height < 2 * step:
        return scaled(responses, shares(0, height))
    # Seven passes follow one another, so a CPU takes them a strip at a time. Each strip is scaled only
    # once the next has read its last row.
    waiting = None
    for top in range(0, height, step):
        ready, waiting = waiting, (responses[:, :, top : top + step], shares(top, min(top + step, height)))
        if ready is not None:
            scaled(*ready)
    assert waiting is not None
    scaled(*waiting)
    return responses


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
        self.head, self.tail = _convolution(inputs, widths[0], 1), _convolution(widths[0], outputs, 1, _TAIL_GAIN)
        self.gate = _Gate(widths[0])
        self.falling = module_list(_blocks(w, n) for w, (n, _) in zip(widths, blocks, strict=True))
        self.rising = module_list(_blocks(w, n) for w, (_, n) in zip(widths, blocks, strict=True))
        self.down = nn.ModuleList(_convolution(fine, coarse, 2, stride=2) for fine, coarse in pairs)
        self.up = nn.ModuleList(_Enlarging(coarse, fine, 2, 2, bias=False) for fine, coarse in pairs)

    def forward(self, inputs: Tensor, context: Tensor, carried: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output, and the features to carry into a next call."""
        dtype = network_dtype(self, inputs, context)
        features, context = self.head(channels_last(inputs).to(dtype)), context.to(dtype)
        features = self._level(features if carried is None else features.add_(carried), context, 0)
        return self.tail(scaled(self.gate(context), features)).to(inputs.dtype), features

    def _level(self, features: Tensor, context: Tensor, level: int) -> Tensor:
        for block in self.falling[level]:
            features = block(features, context)
        if level < len(self.down):
            coarse = self._level(self.down[level](features), functional.avg_pool2d(context, 2), level + 1)
            features = self.up[level](coarse).add_(features)
        for block in self.rising[level]:
            features = block(features, context)
        return features


def _blocks(width: int, count: int) -> nn.ModuleList:
    return nn.ModuleList(_Block(width) for _ in range(count))
