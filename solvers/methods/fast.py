"""`fast`: the direct solve, then one small network that is conditioned on the camera."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from camsim.model.linear import repeat_tile
from camsim.model.tiles import INFRARED_NAMES, Tile, shifted
from camsim.torch_tools import channels_last
from solvers.kernels.operators import (
    as_given,
    compress,
    convolve,
    deferred,
    enlarge,
    expand,
    join,
    like,
    mosaic,
    planes,
    pooled,
    silu,
    threshold,
    unfold,
)
from solvers.linear.constants import Constants
from solvers.linear.problem import Problem
from solvers.linear.solver import Planned, Solver, Traits
from solvers.methods.direct import Direct, enlarged_estimate
from solvers.methods.networks import (
    camera_facts,
    count_facts,
    excess,
    has_headroom,
    network_dtype,
    noise_amplification,
    stretch_chroma,
)

# Scales typical detail to about unit size at the network's input.
_GAIN = 16.0
# Added to the linear signal before noise is divided by it, to bound the ratio near black.
_DARK = 0.01
# The sort order of the filters, by which `_canonical_offset` picks one phase of a tile.
_RANKS = dict.fromkeys(INFRARED_NAMES, 0) | {"B": 1, "R": 2, "G": 3}

# The shipped weights were trained with these, so a change needs training again.
# Hidden channels of the steering network, and a divisor on its output that keeps changes of the gains small.
_STEERING_WIDTH, _STEERING_DAMPING = 48, 4
# Each log variance is divided by its scale and added to its offset, to be about unit size. They are for the local noise
# relative to the signal, and for the camera's shot and read noise.
_NOISE_SCALE, _NOISE_OFFSET = 4, 2
_SHOT_SCALE, _SHOT_OFFSET = 3, 3
_READ_SCALE, _READ_OFFSET = 3, 4


class _Layer(nn.Module):
    """A convolution with a gain for each output channel and, with `biased`, a bias. Both depend on the camera."""

    def __init__(self, inputs: int, outputs: int, size: int, gain: float = 1.0, biased: bool = False, up: bool = False):
        super().__init__()
        self.biased, self.up = biased, up
        self.weight = nn.Parameter(
            torch.randn(outputs, inputs, size, size) * gain / (inputs**0.5 * (1 if up else size))
        )


@dataclass(frozen=True)
class _Steered:
    """A layer for one camera. Even kernels halve the resolution, or with `up`, double it."""

    weight: Tensor
    bias: Tensor | None
    up: bool

    def __call__(self, features: Tensor, add: Tensor | None = None) -> Tensor:
        size = self.weight.shape[-1]
        if self.up:
            return enlarge(features, self.weight, self.bias, add)
        return convolve(features, self.weight, self.bias, 2 - size % 2, (size - 1) // 2, add, replicate=size == 4)


class Fast(Solver, Planned):
    """`Direct`, then a U-Net of a few thousand multiply-adds a pixel that removes its noise and false colour.

    The network works on square-root values, at half resolution and below. It also sees the solve's
    residual, the local noise, and the clipped pixels, which let it recover highlights. The camera's
    filters, blur and noise set a gain for every channel. For a fixed camera these are folded into the
    weights, so serving many cameras costs nothing per frame.

    Args:
        bands: 3 for R, G, B, or 4 with IR.
        widths: channels at half resolution, at a quarter, and at any further halvings.
    """

    _takes_blind_sites = False
    margin = 4
    halo = 16

    def __init__(self, bands: int, widths: Sequence[int] = (32, 48, 64)) -> None:
        super().__init__()
        self.bands, self.start, self._levels = bands, Direct(bands), len(widths)
        # The network removes most of the low-frequency colour noise that a narrow window leaves, so the solve's error
        # may exceed the exact one's by this share.
        tolerance, least_reach = 0.1, 4
        self.start.spectrum._tolerance, self.start.spectrum._least_reach = tolerance, least_reach
        self._sizes = {"bands": bands, "widths": list(widths)}
        fine, coarse, *_ = widths
        # Channels that describe the light at each place, and numbers that describe the camera.
        context, steering = 16, 32
        # Scales of the initial weights. The small ones make each block, and the network, start near the identity.
        first_gain, second_gain, up_gain, tail_gain = 1.2, 0.3, 0.4, 0.02
        threshold_gain, highlight_gain = 0.1, 0.6
        layers = {
            "head": _Layer(bands + 2, fine, 4),
            "context_in": _Layer(2 * bands + 4, 2 * context, 1, biased=True),
            "context_out": _Layer(2 * context, context, 1, biased=True),
            "context0": _Layer(context, fine, 2, threshold_gain, biased=True, up=True),
            "highlights": _Layer(context, coarse, 1, highlight_gain, biased=True),
            "tail": _Layer(fine, 4 * bands, 3, tail_gain),
        }
        for level, (above, width) in enumerate(pairwise(widths), 1):
            layers |= {
                f"down{level}": _Layer(above, width, 2),
                f"first{level}": _Layer(width, width, 3, first_gain),
                f"context{level}": _Layer(context, width, 1, threshold_gain, biased=True),
                f"second{level}": _Layer(width, width, 3, second_gain),
                f"up{level}": _Layer(width, above, 2, up_gain, up=True),
            }
        self.layers = nn.ModuleDict(layers)
        self._channels = [len(layer.weight) for layer in layers.values()]
        gains = nn.Linear(steering, 2 * sum(self._channels))
        for parameter in gains.parameters():
            nn.init.zeros_(parameter)
        facts = count_facts(bands) + 4 * bands + 3  # see `_steering_input`
        self.steering = nn.Sequential(
            nn.Linear(facts, _STEERING_WIDTH), nn.SiLU(), nn.Linear(_STEERING_WIDTH, steering), gains
        )

    def _traits(self) -> Traits:
        own = self._is_exactly(Fast)
        return Traits(bytes_per_pixel=40, streamed_bytes=4, pure=own, lazy=own)

    def _plan(self, constants: Constants) -> bool:
        constants = constants.in_unit_range().shifted(constants.offset(_canonical_offset, self.margin))
        if constants.keeps(self):
            constants.get(_steered, self, network_dtype(self, constants.scalar(0.0)))
            constants.get(_light_constants)
        return self.start._plan(constants)

    def forward(self, problem: Problem) -> Tensor:
        given, offset = problem.raw, problem._constants.offset(_canonical_offset, self.margin)
        problem, multiple = problem._in_unit_range(), 2**self._levels
        problem, image = enlarged_estimate(self.start, problem, self.margin, multiple, offset, self)
        dtype, image = network_dtype(self, image), deferred(image, self, problem.raw, problem.white)
        layers = problem._constants.get(_steered, self, dtype)

        values = compress(image)
        inputs = join(values, *_clipping_and_residual(problem, image))
        light, clipping = _light_context(problem, inputs)
        context = layers["context_out"](silu(layers["context_in"](light.to(dtype))))
        features, thresholds = layers["head"](inputs.to(dtype)), layers["context0"](context)
        highlights = layers["highlights"](context) * clipping.to(dtype)
        coarse = layers["down1"](threshold(features, thresholds), add=highlights)
        correction = layers["tail"](threshold(self._level(layers, coarse, features, context, 1), thresholds))
        return as_given(problem.crop(expand(values + unfold(correction)) / problem.unit), given)

    def _level(
        self, layers: dict[str, _Steered], features: Tensor, above: Tensor, context: Tensor, level: int
    ) -> Tensor:
        """A residual block and all coarser levels, brought back up and added to the level `above`."""
        responses = threshold(layers[f"first{level}"](features), layers[f"context{level}"](context))
        features = layers[f"second{level}"](responses, add=features)
        if level + 1 < self._levels:
            coarse = layers[f"down{level + 1}"](features)
            features = self._level(layers, coarse, features, pooled(context, 2), level + 1)
        return layers[f"up{level}"](features, add=above)


def _light_context(problem: Problem, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """At quarter resolution: each band's level and noise with each 2x2 site's clipping; and the total clipping."""
    pooling, shot, read = problem._constants.get(_light_constants)
    bands = len(shot)
    means = planes(convolve(inputs[:, : bands + 1], pooling, stride=4))
    level, clipped, clipping = means[:, :bands], means[:, bands:-1], means[:, -1:]
    signal = level.clamp_min(0).square()
    variance = planes(convolve(signal, shot, read)).clamp_min(1e-8)
    noise = (variance / (signal + _DARK)).log() / _NOISE_SCALE + _NOISE_OFFSET
    if has_headroom(problem):  # the thresholds scale with the noise, so only the level needs bringing into range
        level = level * excess(signal, problem).rsqrt()
    return join(2 * level - 1, noise, 2 * clipped), clipping


def _steered(constants: Constants, fast: Fast, dtype: torch.dtype) -> dict[str, _Steered]:
    """The layers, with this camera's gains folded into their weights."""
    steering = fast.steering(_steering_input(constants).to(constants.dtype)) / _STEERING_DAMPING
    gains, biases = (part.split(fast._channels) for part in steering.chunk(2))
    steered = {}
    for (name, layer), gain, bias in zip(fast.layers.items(), gains, biases, strict=True):
        weight = layer.weight * (1 + gain)[:, None, None, None]
        if name.removeprefix("context").isdigit():  # trained as biases, and used as thresholds
            weight, bias = -weight, -bias
        # The head amplifies detail by `_GAIN`, and the tail undoes that.
        weight = _for_detail(weight) if name == "head" else weight
        if name == "tail":  # trained as the (row, column, band) of each 2x2, and `unfold` has the band first
            weight = weight.unflatten(0, (4, -1)).transpose(0, 1).flatten(0, 1) / _GAIN
        weight = channels_last(weight.transpose(0, 1) if layer.up else weight).to(dtype)
        steered[name] = _Steered(weight, bias.to(dtype) if layer.biased else None, bool(layer.up))
    return steered


def _clipping_and_residual(problem: Problem, image: Tensor) -> tuple[Tensor, Tensor]:
    """The clipping mask, and raw minus the mosaicked estimate, in square-root units."""
    raw, clipped = like(problem.raw, image), like(problem.clipped, image)
    residual = raw - mosaic(image, problem.model.weights.to(raw.dtype).permute(2, 0, 1))
    return clipped, residual * (raw.abs() + _DARK).rsqrt()


def _for_detail(head: Tensor) -> Tensor:
    """The first layer's weights, changed to ignore flat areas and to amplify chroma, which is faint beside luma."""
    bands, clipped, residual = head.split([head.shape[1] - 2, 1, 1], 1)
    bands = bands - bands.mean((2, 3), keepdim=True)
    return torch.cat([_GAIN * stretch_chroma(bands), clipped, _GAIN * residual], 1)


def _light_constants(constants: Constants) -> tuple[Tensor, Tensor, Tensor]:
    """4x4 pooling taps (bands, each site's clipping, total clipping), and the bands' shot and read variances."""
    model, bands = constants.model, constants.model.bands
    pooling = torch.zeros(bands + 5, bands + 1, 4, 4, dtype=constants.dtype, device=constants.device)
    for band in range(bands):
        pooling[band, band].fill_(1 / 16)
    for site in range(4):
        pooling[bands + site, bands, site // 2 :: 2, site % 2 :: 2].fill_(1 / 4)
    pooling[-1, bands].fill_(1 / 4)
    amplified = model.unmixing().flatten(1).square() * math.prod(model.period) / 4
    # Proportional noise has a variance in the level squared. It counts as the shot noise that equals it at this level.
    proportional_level = 0.2
    variance_slope = constants.noise.shot + proportional_level * constants.noise.proportional**2
    shot = amplified @ model.weights.flatten(0, 1) * variance_slope
    read = amplified.sum(1) * constants.noise.read**2
    return channels_last(pooling), shot[..., None, None].to(constants.dtype), read.to(constants.dtype)


def _steering_input(constants: Constants) -> Tensor:
    """The steering input: `camera_facts`, the top-left 2x2 filters, the noise, and whether the tile exceeds 2x2."""
    model, noise = constants.model, constants.noise
    corner = repeat_tile(model.weights.permute(2, 0, 1), (2, 2))
    corner = 2 * corner * (corner.square().sum(0) + 1e-6).rsqrt() - 1
    shot, read, large = (
        constants.scalar(value)[None] for value in (noise.shot, noise.read, float(max(model.period) > 2))
    )
    others = [
        (shot + 1e-6).log() / _SHOT_SCALE + _SHOT_OFFSET,
        (read.square() + 1e-8).log() / _READ_SCALE + _READ_OFFSET,
        large,
    ]
    return torch.cat([camera_facts(model, noise_amplification(model)), corner.flatten(), *others])


def _canonical_offset(tile: Tile, margin: int) -> tuple[int, int]:
    """The top and left padding, `margin` or more, that brings every phase of a tile to the same one."""
    offsets = [(margin + y, margin + x) for y in range(len(tile)) for x in range(len(tile[0]))]

    def ranks(offset: tuple[int, int]) -> list[int]:
        return [_RANKS.get(site.upper(), 4) for row in shifted(tile, -offset[0], -offset[1]) for site in row]

    return min(offsets, key=ranks)
