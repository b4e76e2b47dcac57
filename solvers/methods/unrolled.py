"""`unrolled`: learned priors between exact data steps, for any camera."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.imaging.filters import halved, smooth
from camsim.model.linear import LinearModel
from camsim.model.tiles import INFRARED_NAMES, Tile
from solvers.core.problem import Problem, grown_to, in_unit_range, kept_for_camera, kept_unless_traced, tile_offset
from solvers.kit.camera_facts import camera_facts, count_facts, noise_amplification
from solvers.kit.data_steps import SpectralStep, local_variance
from solvers.kit.highlights import inpaint_highlights
from solvers.kit.precision import network_dtype
from solvers.kit.schemes import HalfQuadratic
from solvers.kit.steps import Memory, Prior, Step, at_step
from solvers.kit.unet import UNet, compress, context_network, detail, expand, fold, join, stretch_chroma
from solvers.methods.direct import Direct

# Brings typical detail to the network at about unit size.
_GAIN = 16.0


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
        self.context = context_network(4 * (bands + 1) + 2 * bands + 1 + count_facts(bands) + 2 * guided)
        inputs = 4 * (2 * bands + 1) + bands + 1 + 8 * guided
        self.networks = nn.ModuleList(UNet(inputs, 4 * bands, widths, blocks) for _ in range(steps))

    def prepare(self, problem: Problem, pilot: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        model, count = problem.model, len(pilot)
        amplification, facts = kept_for_camera(problem, None, "facts", lambda: _steering(model, pilot))
        level = halved(pilot)
        sigma = halved(local_variance(problem, pilot)).sqrt()
        noise = sigma * amplification[:, None, None] * (level.square() + 4e-4).rsqrt().sqrt() / 2
        context = [
            kept_unless_traced(problem, "folded sites", lambda: _sites(problem)).expand(count, -1, -1, -1),
            fold(2 * problem.clipped + problem.observed - 1),
            2 * compress(level) - 1,
            (noise + 1e-3).log() / 2 + 2,
            (sigma + 1e-4).log() / 2 + 3,
            facts[:, None, None].expand(count, -1, *level.shape[-2:]),
        ]
        aliased = torch.full_like(sigma, 0.1 * (model.transfer.oversample > 1))
        inputs = [fold(problem.clipped), noise * _GAIN, aliased]
        guide: tuple[Tensor, ...] = ()
        if self.guided:
            assert problem.guide is not None
            reference, reliability, grain = problem.guide.split(1, 1)
            reference, grain = compress(reference * problem.unit), grain * problem.unit
            # W's small holes are left to the network, which sees more sharply where the frames disagree.
            trust = (4 * smooth(reliability, 21)).clamp_max(1) * (reliability > 0)
            inputs.append(fold(detail(reference) * trust) * _GAIN)
            ratio = functional.avg_pool2d(grain, 2) / (sigma + 1e-4)
            context += [2 * functional.avg_pool2d(reliability, 2), (ratio + 0.1).log().clamp_max(1.5) + 0.5]
            spread = noise.mean(1, keepdim=True) * (0.25 + ratio.square()).sqrt() + 2e-3
            guide = reference, trust, functional.interpolate(spread, scale_factor=2)
        return self.context(join(*context).to(network_dtype(self, pilot))), join(*inputs), guide

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        context, inputs, guide = step.constants
        values = compress(image)
        if step.memory:
            change, carried = values - step.memory[0], step.memory[1]
        else:
            # No data step has run yet; show what the first estimate left unexplained.
            problem = step.problem
            unexplained = problem.misfit(problem.sensor(image)) * problem.sensor.weights
            change, carried = compress(image + unexplained) - values, None
        seen = [fold(_news(values, *guide)) * _GAIN] if guide else []
        inputs = join(fold(stretch_chroma(detail(values)), 3 * change).mul_(_GAIN), inputs, *seen)
        correction, features = at_step(self.networks, step.index)(inputs, context, carried)
        values = torch.add(values, functional.pixel_shuffle(correction, 2), alpha=1 / _GAIN)
        return expand(values), (values, features)


def _steering(model: LinearModel, like: Tensor) -> tuple[Tensor, Tensor]:
    amplification = noise_amplification(model).to(like)
    return amplification, camera_facts(model, amplification)


def _sites(problem: Problem) -> Tensor:
    """Each pixel's filter, by its colour alone."""
    weights = problem.sensor.weights[None]
    return fold(2 * weights * (weights.square().sum(1) + 1e-6).rsqrt() - 1)


def _news(values: Tensor, reference: Tensor, trust: Tensor, sigma: Tensor) -> Tensor:
    """What the reference adds to the estimate, faded out where the two differ by more than noise could."""
    difference = detail(reference - values[:, :3].mean(1, keepdim=True), 8)
    return 2 * trust * difference / (1 + (smooth(difference.square(), 3) / (3 * sigma.square())).square())


class Unrolled(HalfQuadratic):
    """Half-quadratic splitting with a `NetworkPrior` and a `SpectralStep`. See `UNet` for the sizes."""

    halo = 48
    _appetite = 100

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
        self._multiple = 2 ** max(len(widths), 2 + guided)
        self._anchors = INFRARED_NAMES if bands == 4 else ("B",)

    def _first_estimate(self, problem: Problem) -> Tensor:
        image = super()._first_estimate(problem)
        # Where IR leaks, clipping turns whole areas dark, further than the network can see.
        return inpaint_highlights(image, problem, grey=0.1, floor=0.6) if self.bands == 4 else image

    def _pad(self, problem: Problem) -> Problem:
        offset = tile_offset(problem, self._to_odd_lines)
        # The size does not depend on the offset, so that all phases of a tile can share a pass.
        return grown_to(
            in_unit_range(problem), [n + max(2 * self.margin, 1) for n in problem.size], self._multiple, offset
        )

    def _to_odd_lines(self, tile: Tile) -> tuple[int, int]:
        """The padding that puts the last band's filter on odd rows and columns. The network knows no other phase."""
        sites = [(y, x) for y, row in enumerate(tile) for x, site in enumerate(row) if site.upper() in self._anchors]
        top, left = [self.margin + (self.margin + at + 1) % 2 for at in (sites[0] if sites else (1, 1))]
        return top, left
