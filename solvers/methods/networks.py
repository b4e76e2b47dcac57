"""What the networks share: their precision, how a camera is described to them, and the U-Net."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from camsim.model.linear import LinearModel
from camsim.torch_tools import channels_last, is_differentiated, is_learning, module_list
from solvers.kernels.operators import computed, convolve, deferred, enlarge, gate, like, local_maximum, pooled, silu
from solvers.linear.problem import Problem


def network_dtype(network: nn.Module, frame: Tensor, *others: Tensor) -> torch.dtype:
    """Half precision on CUDA, for its tensor cores, unless gradients are needed, since they would underflow."""
    differentiated = is_learning(network) or (torch.is_grad_enabled() and is_differentiated(frame, *others))
    on_cuda = frame.device.type in ("cuda", "meta")
    return torch.float16 if on_cuda and frame.dtype == torch.float32 and not differentiated else frame.dtype


def noise_amplification(model: LinearModel) -> Tensor:
    """(B,): how much unmixing multiplies each band's noise, relative to an ideal filter on one site in four."""
    return (model.unmixing().square().mean((1, 2)) + 1e-6).sqrt() * math.prod(model.period) / 2


def count_facts(bands: int) -> int:
    """The length of `camera_facts`: B x B overlaps, two contrasts and a noise gain for each band, and one flag."""
    return bands * (bands + 3) + 1


def camera_facts(model: LinearModel, amplification: Tensor) -> Tensor:
    """(`count_facts`,) of about unit size: the filters' overlap, the blur's contrast, noise gain and aliasing."""
    weights = model.weights.flatten(0, 1).to(amplification)
    gram = weights.T @ weights
    # The shipped weights were trained with the constants below, so a change needs training again.
    # The blur's contrast is read at one and two cycles in this many pixels.
    probe_period = 5
    probes = torch.arange(3, device=gram.device, dtype=gram.dtype) / probe_period
    contrast = model.transfer(probes, probes).real.expand(model.bands, -1, -1)
    contrast = (contrast[:, 0, 1:] + contrast[:, 1:, 0]) / 2  # the mean of across and down
    aliased = gram.new_full((1,), float(model.transfer.oversample > 1))
    # Brings the filters' overlap to about unit size.
    overlap_gain = 4
    overlap, blur = overlap_gain * gram.flatten() / gram.trace(), 2 - 2 * contrast.flatten()
    # Added to the noise gain, to bound its logarithm.
    least_amplification = 0.1
    return torch.cat([overlap, blur, (amplification + least_amplification).log(), aliased])


def has_headroom(problem: Problem) -> bool:
    """Whether its raw values may pass 1 without clipping."""
    return isinstance(problem.white, Tensor) or problem.white * problem._band_gain > 1


def excess(level: Tensor, problem: Problem) -> Tensor:
    """(N, 1, h, w): the local divisor that brings the brightest band down to 1 at most, for a network's input.

    It is capped at the clipping level, since the networks expect values of 1 or more where the sensor clips.
    """
    return local_maximum(level).clamp_max(problem.white * problem._band_gain).clamp_min(1)


#: The number of context channels that condition a `UNet`.
CONTEXT = 24

# Scales of the initial weights. The small ones make each block, and the network, start near the identity.
_FIRST_GAIN, _SECOND_GAIN, _SELECT_GAIN, _TAIL_GAIN, _GATE_STD = 1.2, 0.3, 0.5, 0.02, 0.02


def stretch_chroma(weight: Tensor) -> Tensor:
    """Weights, (outputs, bands, ...), that amplify the differences between R, G and B.

    Chroma is faint beside luma, and would otherwise be learned slowly.
    """
    colour = weight[:, :3]
    # The shipped weights were trained with this, so a change needs training again.
    chroma_gain = 4.0
    return torch.cat([torch.lerp(colour.mean(1, keepdim=True), colour, chroma_gain), weight[:, 3:]], 1)


# These layers run in the precision of their input, whatever that of their weights.
class _Convolution(nn.Conv2d):
    def forward(self, input: Tensor, add: Tensor | None = None) -> Tensor:
        return convolve(input, self.weight, self.bias, self.stride[0], (self.kernel_size[0] - 1) // 2, add)


class _Enlarging(nn.ConvTranspose2d):
    def forward(self, input: Tensor, add: Tensor | None = None) -> Tensor:  # type: ignore[override]
        return enlarge(input, self.weight, add=add)


class _Silu(nn.Module):
    def forward(self, input: Tensor) -> Tensor:
        return silu(input)


def context_network(inputs: int) -> nn.Module:
    """Maps per-pixel features of the camera and the light to the `CONTEXT` channels that condition a `UNet`."""
    hidden_channels = 48
    return nn.Sequential(_Convolution(inputs, hidden_channels, 1), _Silu(), _Convolution(hidden_channels, CONTEXT, 1))


def _convolution(inputs: int, outputs: int, size: int, gain: float = 1.0, stride: int = 1) -> nn.Conv2d:
    layer = _Convolution(inputs, outputs, size, stride, (size - 1) // 2, bias=False)
    nn.init.normal_(layer.weight, std=gain / (inputs * size * size) ** 0.5)
    return layer


class _Gate(_Convolution):
    def __init__(self, width: int) -> None:
        super().__init__(CONTEXT, width, 1)
        assert self.bias is not None
        nn.init.normal_(self.weight, std=_GATE_STD)
        nn.init.ones_(self.bias)


class _Block(nn.Module):
    """Adaptive filtering: each filter's response is gated by the local energy of all the responses.

    Choosing a direction and shrinking noise are both of this form, and it learns them faster than ReLUs.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = _convolution(width, width, 3, _FIRST_GAIN)
        self.second = _convolution(width, width, 3, _SECOND_GAIN)
        self.select, self.gate = _convolution(width, width, 1, _SELECT_GAIN), _Gate(width)

    def forward(self, features: Tensor, context: Tensor) -> Tensor:
        # The share of the mean log energy that a block ignores. At 1, its choice would not depend on overall contrast.
        relative = 0.8
        # Energies are taken mostly relative to their mean. Folding that into the weights saves two passes.
        select = self.select.weight - relative * self.select.weight.mean(1, keepdim=True)
        assert self.gate.bias is not None
        # Scales a block's logits, so that small weights can open and shut its gates.
        logit_gain = 3
        # The gate's bias starts at 1, which is moved to a logit of 0: half open.
        weight, bias = (
            logit_gain * torch.cat([select, self.gate.weight], 1).flatten(1),
            logit_gain * (self.gate.bias - 1),
        )
        return self.second(gate(self.first(features), context, weight, bias), add=features)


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
        features = deferred(channels_last(inputs), self, context, carried).to(dtype)
        output, features = computed(*self.after_head(self.head(features, add=carried), context.to(dtype)))
        return output.to(inputs.dtype), features

    def after_head(self, features: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The rest of the network, for callers that apply `head` themselves."""
        context = like(context, features)
        features = self._level(features, context, 0)
        return self.tail(self.gate(context) * features), features

    def _level(self, features: Tensor, context: Tensor, level: int) -> Tensor:
        for block in self.falling[level]:
            features = block(features, context)
        if level < len(self.down):
            coarse = self._level(self.down[level](features), pooled(context, 2), level + 1)
            features = self.up[level](coarse, add=features)
        for block in self.rising[level]:
            features = block(features, context)
        return features


def _blocks(width: int, count: int) -> nn.ModuleList:
    return nn.ModuleList(_Block(width) for _ in range(count))
