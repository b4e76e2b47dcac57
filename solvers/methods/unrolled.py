"""`unrolled`: learned priors between exact data steps, for any camera."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import box_filter
from camsim.model.tiles import INFRARED_NAMES, Tile
from camsim.torch_tools import module_list
from solvers.kernels.operators import (
    compress,
    computed,
    convolve,
    deferred,
    detail,
    expand,
    fold,
    join,
    like,
    pooled,
    tiled,
    unfold,
)
from solvers.linear.constants import Constants
from solvers.linear.problem import Problem
from solvers.linear.solver import Traits
from solvers.methods.direct import Direct
from solvers.methods.networks import (
    UNet,
    camera_facts,
    context_network,
    count_facts,
    excess,
    has_headroom,
    network_dtype,
    noise_amplification,
    stretch_chroma,
)
from solvers.optim.data_steps import SpectralStep, local_variance
from solvers.optim.highlights import inpaint_highlights
from solvers.optim.schemes import HalfQuadratic
from solvers.optim.steps import Memory, Prior, Step, at_step

# The shipped weights were trained with all of these, so a change needs training again.
# Scales typical detail to about unit size at the network's input.
_GAIN = 16.0
# Further gains on the last data step's change and on `_guide_residual`; and the flag value for an aliased camera.
_CHANGE_GAIN, _RESIDUAL_GAIN, _ALIASED = 3, 2, 0.1
# The logarithms of noise in square-root units and in linear ones: a floor under each, and an offset that centres it.
_NOISE_FLOOR, _NOISE_OFFSET = 1e-3, 2
_SIGMA_FLOOR, _SIGMA_OFFSET = 1e-4, 3
# Likewise for the ratio of the reference's noise to the frame's, whose logarithm is also capped.
_RATIO_FLOOR, _RATIO_OFFSET, _RATIO_CAP = 0.1, 0.5, 1.5
# Holes in the reliability mask W are filled where W's mean over a box of this side reaches 1 / `_HOLE_GAIN`.
_HOLE_WINDOW, _HOLE_GAIN = 21, 4
# The reference adds only detail finer than this many pixels. Coarser differences are attributed to the sensors.
_RESIDUAL_SCALE = 8
# That detail is halved where its mean square, in a box of this side, is this many noise variances. More lets in more
# ghosts.
_MISMATCH_WINDOW, _MISMATCH = 3, 3


class NetworkPrior(Prior):
    """A U-Net per step, at half resolution, with features carried from step to step.

    It sees the estimate's detail, what the last data step changed, the noise and the clipped pixels. The
    camera reaches it as context: each site's filter, the blur's contrast, and how unmixing amplifies noise.
    With `guided`, the problem's guide holds an aligned reference image, its reliability, and its noise sigma.
    """

    def __init__(
        self, bands: int, steps: int, widths: Sequence[int], blocks: Sequence[tuple[int, int]], guided: bool = False
    ) -> None:
        super().__init__()
        self.guided, self.tied = guided, steps == 1
        # The channels of `context` in `prepare`, and of `inputs` in `forward`. Folding makes four of each plane.
        self.context = context_network(4 * (bands + 1) + 2 * bands + 1 + count_facts(bands) + 2 * guided)
        inputs = 4 * (2 * bands + 1) + bands + 1 + 8 * guided
        self.networks = module_list(UNet(inputs, 4 * bands, widths, blocks) for _ in range(steps))

    def prepare(self, problem: Problem, pilot: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...], Tensor | float]:
        model = problem.model
        amplification, facts = problem._constants.get(_steering)
        others = (self, problem.raw, problem.white, problem.guide, amplification, problem.noise.variance(0.5))
        lazy = deferred(pilot, *others)
        stored = computed(pooled(lazy, 2), pooled(local_variance(problem, lazy), 2).sqrt())
        level, sigma = (like(each, lazy) for each in stored)
        # The square of the level under which the noise, in square-root units, stops growing.
        dark_squared = 4e-4
        # Each band's noise in the units of `compress`, whose slope is about 1 / (2 sqrt(level)).
        noise = sigma * amplification[:, None, None] * (level.square() + dark_squared).rsqrt().sqrt() / 2
        over = excess(level, problem) if has_headroom(problem) else None
        # Scale areas above 1 down, as if the frame had less gain. Square-root values scale by the root of that factor.
        gain = _GAIN if over is None else computed(_GAIN * over.rsqrt())[0]
        shown = (level, noise, sigma) if over is None else (level / over, noise * over.rsqrt(), sigma / over)
        context = [
            fold(tiled(problem._constants.get(_sites), lazy)),
            fold(2 * like(problem.clipped, lazy) + problem.observed - 1),
            *_light_context(*shown),
            facts[None, :, None, None].expand(-1, -1, *level.shape[-2:]),
        ]
        aliased = sigma * 0.0 + _ALIASED * (model.transfer.oversample > 1)
        inputs = [fold(like(problem.clipped, lazy)), noise * gain, aliased]
        guide: tuple[Tensor, ...] = ()
        # For the expected noise in the difference between the estimate and the reference: the estimate's variance as a
        # share of the frame's, and a floor on the sigma.
        estimate_variance, least_sigma = 0.25, 2e-3
        if self.guided:
            assert problem.guide is not None
            noise, sigma = computed(noise, sigma)
            reference, reliability, reference_sigma = problem.guide.split(1, 1)
            reference, reference_sigma = compress(reference * problem.unit), reference_sigma * problem.unit
            # Fill small holes in W, since the network locates disagreement between the frames more precisely.
            trust = (_HOLE_GAIN * box_filter(reliability, _HOLE_WINDOW)).clamp_max(1) * (reliability > 0)
            inputs.append(fold(detail(reference) * trust) * gain)
            ratio = functional.avg_pool2d(reference_sigma, 2) / (sigma + _SIGMA_FLOOR)
            context += [
                2 * functional.avg_pool2d(reliability, 2),
                (ratio + _RATIO_FLOOR).log().clamp_max(_RATIO_CAP) + _RATIO_OFFSET,
            ]
            difference_sigma = noise.mean(1, keepdim=True) * (estimate_variance + ratio.square()).sqrt() + least_sigma
            guide = reference, trust, functional.interpolate(difference_sigma, scale_factor=2)
        dtype = network_dtype(self, pilot)
        steering, fixed = computed(self.context(join(*context).to(dtype)), join(*inputs).to(dtype))
        return steering, fixed, guide, gain

    def _plan(self, constants: Constants) -> bool:
        constants.get(_steering)
        return True

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        context, inputs, guide, gain = step.constants
        network, problem = at_step(self.networks, step.index), step.problem
        linear = deferred(image, self, context, inputs, *guide, *step.memory)
        values = compress(linear)
        if step.memory:
            change, carried = values - step.memory[0], step.memory[1]
        else:
            # No data step has run yet; use the first estimate's residual instead.
            unexplained = tiled(problem.sensor._sites, linear) * problem.misfit(problem.sensor(linear))
            change, carried = compress(linear + unexplained) - values, None
        guide_inputs = [like(fold(_guide_residual(compress(image), *guide)) * gain, linear)] if guide else []
        inputs = join(fold(join(detail(values), change)) * gain, inputs, *guide_inputs).to(context.dtype)
        features = convolve(inputs, _head(network, image.shape[1]), add=carried)
        correction, features = network.after_head(features, context)
        values = values + unfold(correction.to(image.dtype) / gain)
        image, *memory = computed(expand(values), values, features)
        return image, tuple(memory)


def _head(network: UNet, bands: int) -> Tensor:
    """The first layer's weights, scaled to amplify the detail's chroma and the last data step's change."""
    fine, change, rest = network.head.weight.tensor_split((4 * bands, 8 * bands), 1)
    return torch.cat([stretch_chroma(fine.unflatten(1, (bands, 4))).flatten(1, 2), _CHANGE_GAIN * change, rest], 1)


def _steering(constants: Constants) -> tuple[Tensor, Tensor]:
    amplification = noise_amplification(constants.model).to(constants.dtype)
    return amplification, camera_facts(constants.model, amplification)


def _light_context(level: Tensor, noise: Tensor, sigma: Tensor) -> list[Tensor]:
    """The level, and the noise in square-root units and in linear ones, each at about unit size."""
    return [
        2 * compress(level) - 1,
        (noise + _NOISE_FLOOR).log() / 2 + _NOISE_OFFSET,
        (sigma + _SIGMA_FLOOR).log() / 2 + _SIGMA_OFFSET,
    ]


def _sites(constants: Constants) -> Tensor:
    """(B, rows, columns): each site's filter response, normalised to unit length and mapped to -1 to 1."""
    weights = constants.model.weights.to(constants.dtype).permute(2, 0, 1)
    return 2 * weights * (weights.square().sum(0) + 1e-6).rsqrt() - 1


def _guide_residual(values: Tensor, reference: Tensor, trust: Tensor, sigma: Tensor) -> Tensor:
    """What the reference adds to the estimate, faded out where the two differ by more than noise could."""
    difference = detail(reference - values[:, :3].mean(1, keepdim=True), _RESIDUAL_SCALE)
    mismatch = box_filter(difference.square(), _MISMATCH_WINDOW) / (_MISMATCH * sigma.square())
    return _RESIDUAL_GAIN * trust * difference / (1 + mismatch.square())


class Unrolled(HalfQuadratic):
    """Half-quadratic splitting with a `NetworkPrior` and a `SpectralStep`. See `UNet` for the sizes."""

    _takes_blind_sites = False
    halo = 48

    def __init__(
        self,
        bands: int,
        steps: int = 3,
        widths: Sequence[int] = (48, 64, 64),
        blocks: Sequence[tuple[int, int]] = ((1, 1), (1, 0), (1, 0)),
        guided: bool = False,
    ) -> None:
        prior = NetworkPrior(bands, steps, widths, blocks, guided)
        super().__init__(Direct(bands), prior, steps, SpectralStep(bands, steps))
        self.guided = guided
        self._sizes = {"bands": bands, "steps": steps, "widths": list(widths), "blocks": [tuple(b) for b in blocks]}
        # Sides must halve evenly at every level, and fit the blocks of `detail`: 4 pixels, or 8 with a guide.
        self.multiple = 2 ** max(len(widths), 2 + guided)
        self._anchors = INFRARED_NAMES if bands == 4 else ("B",)

    def _first_estimate(self, problem: Problem) -> Tensor:
        image = super()._first_estimate(problem)
        # See `inpaint_highlights`.
        highlight_grey, highlight_floor = 0.1, 0.6
        # Where IR leaks, clipping darkens areas that are larger than the network's receptive field.
        if self.bands == 4:
            return inpaint_highlights(image, problem, grey=highlight_grey, floor=highlight_floor)
        return image

    def _traits(self) -> Traits:
        return replace(super()._traits(), bytes_per_pixel=100, streamed_bytes=65)

    def _offset(self, constants: Constants) -> tuple[int, int]:
        return constants.offset(_to_odd_lines, self.margin, self._anchors)


def _to_odd_lines(tile: Tile, margin: int, anchors: Collection[str]) -> tuple[int, int]:
    """The padding that puts the last band's filter on odd rows and columns. The network is trained on that phase."""
    sites = [(y, x) for y, row in enumerate(tile) for x, site in enumerate(row) if site.upper() in anchors]
    top, left = [margin + (margin + at + 1) % 2 for at in (sites[0] if sites else (1, 1))]
    return top, left
