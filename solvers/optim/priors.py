"""Classical priors: total variation, and the bilateral (graph Laplacian) term."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.imaging.color import mix
from camsim.imaging.filters import box_filter
from camsim.torch_tools import add_product, scaled
from solvers.linear.problem import Problem
from solvers.optim.data_steps import local_variance, noise_level
from solvers.optim.neighbours import Offsets, both_ways, gradient, gradient_adjoint, neighbours, weighted_sum
from solvers.optim.steps import Memory, Prior, Step, against_usual, at_step

# Initial values of learnable parameters. First, the share of a filter's change that is applied to colour, and the
# fraction of that share for luminance.
_BILATERAL_STRENGTH, _BILATERAL_LUMA = 0.3, 0.5
_BLOTCH_STRENGTH, _BLOTCH_LUMA = 0.6, 0.1
# A filter's range as a variance, and the powers by which it follows noise and brightness. More crosses more edges.
_BILATERAL_RANGE, _BILATERAL_NOISE_POWER, _BILATERAL_BRIGHTNESS_POWER = 1e-3, 0.7, 0.3
_BLOTCH_RANGE, _BLOTCH_NOISE_POWER = 3e-6, 0.8
_POLISH_RANGE = 7e-5

# The arguments of `weighted_sum` after the image: offsets, the neighbours' weights, and the centre's.
_Filter = tuple[Offsets, list[Tensor], Tensor]


def _brightness(image: Tensor) -> Tensor:
    """The visible bands' local level, relative to mid-grey; always positive."""
    # The linear level against which brightness is measured.
    mid_grey = 0.15
    return (box_filter(image[:, :3].mean(1, keepdim=True)).square() + 1e-4).sqrt() / mid_grey


def _opponent(bands: int, luma: float) -> Tensor:
    """A symmetric matrix that scales what the visible bands share by `luma`."""
    shared = torch.zeros(bands, bands)
    shared[:3, :3] = 1 / min(bands, 3)
    return torch.eye(bands) - (1 - luma) * shared if bands > 1 else torch.eye(1)


class TotalVariation(Prior):
    """weight * sum over pixels of |basis @ gradient|.

    Args:
        bands: the number of bands.
        weight: learnable; the inverse of a typical gradient. One value is tied across steps; a list is per step.
        coupled: take one norm over bands and directions, in a learnable basis that weights luma less, with
            more weight in shadows. Otherwise the plain sum of absolute differences (Tang et al., Eq. 21).
        inner: dual iterations per proximal map. They are warm-started from the previous step.
    """

    def __init__(
        self, bands: int, weight: float | Sequence[float] = 50.0, coupled: bool = True, inner: int = 4
    ) -> None:
        super().__init__()
        self.coupled, self.inner = coupled, inner
        self.log_weight = nn.Parameter(torch.tensor(weight).log().reshape(-1))
        self.tied = len(self.log_weight) == 1
        self.log_pace = nn.Parameter(torch.zeros(()))
        # Initial values of learnable parameters, which fitted weights replace.
        # The weight of luma in TV, relative to chroma. Less keeps more detail, and more grain.
        tv_luma = 0.35
        # The power by which TV's weight follows brightness. Below zero, it smooths shadows more.
        tv_brightness_power = -0.5
        if coupled:
            self.basis = nn.Parameter(_opponent(bands, tv_luma))
            # How the weight follows brightness, and the camera's noise.
            self.exponents = nn.Parameter(torch.tensor([tv_brightness_power, 0.0]))

    def prepare(self, problem: Problem, pilot: Tensor) -> Tensor | float:
        """Each pixel's factor on the weight."""
        if not self.coupled:
            return 1.0
        noise = noise_level(problem)
        return (self.exponents[0] * _brightness(pilot).log() + self.exponents[1] * noise).exp()

    def force(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        # The gradient's squared norm is at most 8, which bounds a stable dual step.
        step_size = self.log_pace.exp() / (8 * step.variance)
        across, down = gradient(mix(step_size * self.basis, image) if self.coupled else step_size * image, step.memory)
        bound = at_step(self.log_weight, step.index).exp() * step.constants
        # The dual variable is projected back within the weight: as one vector, or entry by entry.
        if self.coupled:
            length = add_product(across * across, down, down).sum(1, keepdim=True)
            shrink = (length / bound.square()).clamp_min(1).rsqrt()
            dual = scaled(across, shrink), scaled(down, shrink)
        else:
            dual = across.clamp(-bound, bound), down.clamp(-bound, bound)
        return self._force(dual, step), dual

    def _force(self, dual: Memory, step: Step) -> Tensor:
        spread = gradient_adjoint(*dual)
        return mix(step.variance * self.basis.T, spread) if self.coupled else step.variance * spread

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        dual = step.memory
        result = image - self._force(dual, step) if dual else image
        for _ in range(self.inner):
            force, dual = self.force(result, Step(step.problem, step.index, step.variance, step.constants, dual))
            result = image - force
        return result, dual


#: A sparse window: it reaches as far as a dense one of 100 pixels, at a sixth of the cost.
SPARSE = ((0, 1), (1, 0), (1, 1), (1, -1), (1, 4), (4, -1), (3, 2), (2, -3))


def affinities(
    features: Tensor, offsets: Offsets, closeness: Iterable[Tensor | float], sharpness: Tensor | float
) -> tuple[Offsets, list[Tensor]]:
    """Weights exp(closeness[offset] - sharpness * |difference in features|^2), for each offset and its opposite."""
    weights = []
    for view, near in zip(neighbours(features, offsets), closeness, strict=True):
        # The floor keeps weights out of the denormal range, where CPUs are many times slower.
        difference = view - features
        distance = scaled(difference, difference).sum(1, keepdim=True)
        weights.append((near - sharpness * distance).clamp_min(-20).exp())
    return both_ways(offsets, weights)


class Bilateral(Prior):
    """A bilateral filter, as the proximal map of the graph Laplacian term (Tang et al., Eqs. 21-22).

    Its affinities come from the first estimate, with a range that follows the local noise. All is learnable.

    Args:
        bands: the number of bands.
        offsets: one of each pair of opposite neighbours.
    """

    def __init__(self, bands: int, offsets: Offsets = SPARSE) -> None:
        super().__init__()
        self.offsets = tuple(offsets)
        # The squared distance, in pixels, at which a neighbour's weight falls to 1 / e. More smooths more widely.
        bilateral_space = 50
        self.closeness = nn.Parameter(torch.tensor([-(y * y + x * x) / bilateral_space for y, x in offsets]))
        self.basis = nn.Parameter(torch.eye(bands))
        self.strength = nn.Parameter(_BILATERAL_STRENGTH * _opponent(bands, _BILATERAL_LUMA))
        # The range's variance, and how it follows the noise and the brightness.
        self.spread = nn.Parameter(
            torch.tensor([math.log(_BILATERAL_RANGE), _BILATERAL_NOISE_POWER, _BILATERAL_BRIGHTNESS_POWER])
        )

    def prepare(self, problem: Problem, pilot: Tensor) -> _Filter:
        # The side of the box that smooths the noise map. A larger one is less noisy, but spreads across edges.
        noise_window = 3
        return self._weights(pilot, box_filter(local_variance(problem, pilot), noise_window))

    def _weights(self, pilot: Tensor, variance: Tensor) -> _Filter:
        noise = against_usual(variance)
        sharpness = (-self.spread[0] - self.spread[1] * noise.log() - self.spread[2] * _brightness(pilot).log()).exp()
        offsets, weights = affinities(mix(self.basis, pilot), self.offsets, self.closeness, sharpness)
        # Return the weights of (image - filtered image), which is all that the steps need.
        # A stack takes a GPU fewer launches, but a CPU far more memory traffic.
        total = reduce(Tensor.add_, weights[1:], weights[0] + 1) if pilot.is_cpu else torch.stack(weights).sum(0) + 1
        minus_share = -1 / total
        return offsets, [scaled(weight, minus_share) for weight in weights], 1 + minus_share

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        return image - mix(self.strength, weighted_sum(image, *step.constants)), ()

    def force(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        if type(self).forward is not Bilateral.forward:  # a subclass has overridden it
            return super().force(image, step)
        shifted = torch.addcmul(image, step.memory[0], step.variance) if step.memory else image
        force = mix(self.strength, weighted_sum(shifted, *step.constants))
        return force, (force * (1 / step.variance),)


class Polish(Bilateral):
    """The bilateral filter as a last step, with affinities from the image that it filters."""

    def __init__(self, bands: int) -> None:
        super().__init__(bands)
        self.spread.data = torch.tensor([math.log(_POLISH_RANGE), _BLOTCH_NOISE_POWER, 0.0])

    def applied_to(self, image: Tensor, problem: Problem) -> Tensor:
        return image - mix(self.strength, weighted_sum(image, *self.prepare(problem, image)))


class Blotches(Bilateral):
    """The bilateral filter on a smaller copy of the image. It removes colour noise too coarse for a local prior."""

    def __init__(self, bands: int, scale: int) -> None:
        super().__init__(bands)
        self.scale = scale
        self.strength.data = _BLOTCH_STRENGTH * _opponent(bands, _BLOTCH_LUMA)
        self.spread.data = torch.tensor([math.log(_BLOTCH_RANGE), _BLOTCH_NOISE_POWER, 0.0])
        # The weight of luma, relative to chroma, in the range distance that separates blotches from edges.
        blotch_edge_luma = 0.6
        self.basis.data = _opponent(bands, blotch_edge_luma)

    def removed_from(self, image: Tensor, problem: Problem) -> Tensor:
        small, variance = (
            functional.avg_pool2d(plane, self.scale, ceil_mode=True)
            for plane in (image, local_variance(problem, image))
        )
        blotches = mix(self.strength, weighted_sum(small, *self._weights(small, variance)))
        spread = functional.interpolate(blotches, scale_factor=self.scale, mode="bilinear")
        return image - spread[..., : image.shape[2], : image.shape[3]]
