"""Classical priors: total variation, and the bilateral (graph Laplacian) term."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import InputError
from camsim.imaging.filters import box_filter
from solvers.kernels.operators import as_given, computed, deferred, like, mixed, squared_length
from solvers.kernels.paths import are_plain
from solvers.linear.problem import Problem
from solvers.optim.data_steps import local_variance, noise_level
from solvers.optim.neighbours import Offsets, affinities, gradient, gradient_adjoint, weighted_sum
from solvers.optim.steps import Memory, Prior, Step, against_usual, at_step, per_step_logarithms

# Initial values of learnable parameters. First, the share of a filter's change that is applied to colour, and the
# fraction of that share for luminance.
_BILATERAL_STRENGTH, _BILATERAL_LUMA = 0.3, 0.5
_BLOTCH_STRENGTH, _BLOTCH_LUMA = 0.6, 0.1
# A filter's range as a variance, and the powers by which it follows noise and brightness. More crosses more edges.
_BILATERAL_RANGE, _BILATERAL_NOISE_POWER, _BILATERAL_BRIGHTNESS_POWER = 1e-3, 0.7, 0.3
_BLOTCH_RANGE, _BLOTCH_NOISE_POWER = 3e-6, 0.8
_POLISH_RANGE = 7e-5

# Offsets, the neighbours' weights, and the sum of those and the centre's weight of 1.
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
        if isinstance(bands, float):
            raise InputError(f"total variation cannot have {bands} bands; give their number first, and then the weight")
        self.coupled, self.inner = coupled, inner
        self.log_weight = per_step_logarithms(weight, "total variation's weight", may_be_zero=not coupled)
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
        if self.coupled:
            self._check_bands(len(self.basis), image)
        # The gradient's squared norm is at most 8, which bounds a stable dual step.
        step_size = self.log_pace.exp() / (8 * step.variance)
        bound = at_step(self.log_weight, step.index).exp() * step.constants
        lazy = deferred(image, self, step.variance, bound, *step.memory)
        dual = [mixed(step_size * self.basis, slope) if self.coupled else slope * step_size for slope in gradient(lazy)]
        if step.memory:
            dual = [change + last for change, last in zip(dual, step.memory, strict=True)]
        # The dual variable is projected back within the weight: as one vector, or entry by entry.
        if self.coupled:
            shrink = (squared_length(*dual) / bound.square()).clamp_min(1).rsqrt()
            memory = tuple(computed(*[each * shrink for each in dual]))
        else:
            memory = tuple(computed(*[each.clamp_min(-bound).clamp_max(bound) for each in dual]))
        return self._force(memory, step, image), memory

    def _takes_lazy(self, step: Step) -> bool:
        return type(self) is TotalVariation and are_plain(step.constants)

    def _force(self, dual: Memory, step: Step, image: Tensor) -> Tensor:
        spread = gradient_adjoint(*[deferred(each, self, step.variance, *dual) for each in dual])
        return as_given(mixed(step.variance * self.basis.T, spread) if self.coupled else spread * step.variance, image)

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        dual = step.memory
        result = image - self._force(dual, step, image) if dual else image
        for _ in range(self.inner):
            force, dual = self.force(result, Step(step.problem, step.index, step.variance, step.constants, dual))
            result = image - force
        return result, dual


#: A sparse window: it reaches as far as a dense one of 100 pixels, at a sixth of the cost.
SPARSE = ((0, 1), (1, 0), (1, 1), (1, -1), (1, 4), (4, -1), (3, 2), (2, -3))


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
        self._check_bands(len(self.basis), pilot)
        noise = against_usual(variance)
        sharpness = (-self.spread[0] - self.spread[1] * noise.log() - self.spread[2] * _brightness(pilot).log()).exp()
        features = mixed(self.basis, deferred(pilot, self, sharpness))
        offsets, weights = affinities(features, self.offsets, self.closeness, sharpness)
        total = reduce(add, weights[1:], like(weights[0], features) + 1)
        return offsets, weights, computed(total)[0]

    def _change(self, image: Tensor, offsets: Offsets, weights: list[Tensor], total: Tensor) -> Tensor:
        """What the filter takes from the image. It is lazy where the kernels run."""
        image = deferred(image, self, total)
        return mixed(self.strength, image - weighted_sum(image, offsets, weights) / total)

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        return image - computed(self._change(image, *step.constants))[0], ()

    def force(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        if type(self).forward is not Bilateral.forward:  # a subclass has overridden it
            return super().force(image, step)
        shifted = like(step.memory[0], image) * step.variance + image if step.memory else image
        force = as_given(self._change(shifted, *step.constants), image)
        return force, (force * (1 / step.variance),)

    def _takes_lazy(self, step: Step) -> bool:
        return type(self) is Bilateral and are_plain(*step.constants)


class Polish(Bilateral):
    """The bilateral filter as a last step, with affinities from the image that it filters."""

    def __init__(self, bands: int) -> None:
        super().__init__(bands)
        self.spread.data = torch.tensor([math.log(_POLISH_RANGE), _BLOTCH_NOISE_POWER, 0.0])

    def applied_to(self, image: Tensor, problem: Problem) -> Tensor:
        return image - computed(self._change(image, *self.prepare(problem, image)))[0]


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
        (blotches,) = computed(self._change(small, *self._weights(small, variance)))
        spread = functional.interpolate(blotches, scale_factor=self.scale, mode="bilinear")
        return image - spread[..., : image.shape[2], : image.shape[3]]
