"""Detail transfer: Eqs. 1-3 of Li et al. 2019, by linearised ADMM."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from camsim.imaging.color import decode_srgb, encode_srgb
from camsim.imaging.filters import smooth
from solvers.kit.neighbours import gradient, gradient_adjoint, weighted_sum
from solvers.kit.priors import affinities

#: The paper's lambda_1, lambda_2, gamma_1 and gamma_2.
WEIGHTS = (0.4, 0.6, 0.1, 1.1)
_STEP, _FLOOR = 0.1, 0.3
_OFFSETS = (
    *((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (2, 2), (2, -2)),
    *((1, 3), (3, -1), (0, 5), (5, 0), (4, 4), (4, -4), (2, 7), (7, -2)),
)


@dataclass(frozen=True)
class Observation:
    """The data term on a periodic frame.

    Attributes:
        correction: takes an image to D^T (data - D image) / |D's row|^2, the step that makes it fit.
        sigma: the data's noise, per pixel or per image.
        encoded: whether values are sRGB-encoded, not linear.
    """

    correction: Callable[[Tensor], Tensor]
    sigma: Tensor
    encoded: bool = False


def transfer(
    data: Observation, start: Tensor, reference: Tensor, reliability: Tensor, steps: int = 12, strength: float = 0.05
) -> Tensor:
    """image = A * reference + B * (1 - reference), with A and B piecewise smooth and alike across channels.

    The regulariser is Eq. 3: TV on A and on B, on A_k grad A_l - A_l grad A_k, and on grad B_l - grad B_k,
    all weighted by W. The third is bilinear, so its plain factor is normalised, and held at the last iterate.
    The paper does not state its intensity scale; here its weights count in units of `strength` times the noise.

    Args:
        data: the colour camera's.
        start: (N, C, H, W), the colour camera's own estimate.
        reference: (N, 1, H, W), about 0.5 on average; zero for none.
        reliability: W, (N, 1, H, W).
    """
    # A local linear fit of the first estimate to the reference starts A and B near their smooth solution.
    level, mean = smooth(reference, 7), smooth(start, 7)
    variance = smooth(reference.square(), 7) - level.square()
    slope = (smooth(start * reference, 7) - mean * level + data.sigma.square() * 0.3 * mean / (level + 0.05)) / (
        variance + data.sigma.square() * 0.3
    )
    slope = slope * (level > 0)
    offset = torch.lerp(start, smooth(mean - slope * level, 5), reliability * (level > 0))
    a, b = offset + smooth(slope, 5) * reliability, offset
    inverse, scale = 1 - reference, strength * data.sigma * (_FLOOR + (1 - _FLOOR) * reliability)
    bounds = [weight * scale for weight in WEIGHTS]
    gain = _STEP / (1 + _STEP * (reference.square() + inverse.square()))
    duals: dict[tuple[int, int, int], Tensor] = {}

    def pull(values: Tensor, term: int, axis: int, shift: int = 0) -> Tensor:
        """The shrinkage and multiplier updates in one: u <- clip(u + K x), giving K x - z + u = 2 u - u_old."""
        old, bound = duals.get((term, axis, shift)), bounds[term]
        new = duals[term, axis, shift] = (values if old is None else values + old).clamp(-bound, bound)
        return 2 * new if old is None else torch.lerp(old, new, 2.0)

    bands = start.shape[1]
    shifts = range(1, bands // 2 + 1)  # rolling the bands by each of these meets every pair
    # Under the stability bound: |gradient|^2 <= 8, and the pairs add at most `bands` + 2 for an even number.
    pace = 1 / (_STEP * 8 * (1 + bands + 2 * (bands % 2 == 0)))
    for _ in range(steps):
        unit = a * (a.square().mean(1, keepdim=True) + 1).rsqrt()
        on_a, on_b = [], []
        for axis, (slope_a, slope_b) in enumerate(zip(gradient(pace * a), gradient(pace * b), strict=True)):
            force_a, force_b = pull(slope_a, 0, axis), pull(slope_b, 1, axis)
            for shift in shifts:
                ahead = unit.roll(-shift, 1)
                cross_a = pull((slope_a * ahead).addcmul_(slope_a.roll(-shift, 1), unit, value=-1), 2, axis, shift)
                cross_b = pull(slope_b - slope_b.roll(-shift, 1), 3, axis, shift)
                force_a = force_a.addcmul(cross_a, ahead) - (cross_a * unit).roll(shift, 1)
                force_b = force_b + cross_b - cross_b.roll(shift, 1)
            on_a.append(force_a)
            on_b.append(force_b)
        a, b = a.add(gradient_adjoint(*on_a), alpha=-_STEP), b.add(gradient_adjoint(*on_b), alpha=-_STEP)
        fit = gain * data.correction(torch.lerp(b, a, reference))
        a, b = a.addcmul(fit, reference), b.addcmul(fit, inverse)
    return torch.lerp(b, a, reference)


def blended_transfer(data: Observation, alone: Tensor, guide: Tensor | None) -> Tensor:
    """`transfer` from a good start where the reference fits, and the colour camera's own result elsewhere.

    `guide` holds the reference and W. The shares and ranges below were fitted on training scenes.
    """
    if guide is None:
        return transfer(data, alone, torch.zeros_like(alone[:, :1]), torch.ones_like(alone[:, :1]), strength=0.5)
    reference, reliability = guide[:, :1], guide[:, 1:2]
    # The colour camera saw the luminance too, so a reference further from it than noise allows is wrong.
    # That test is sharper than W, so holes in W that have trusted pixels nearby get a second chance.
    # W is exactly zero out of view and where the mono frame clipped, and there it is final.
    trust = torch.lerp(reliability, (3 * smooth(reliability, 31)).clamp_max(1), 0.52) * (reliability > 0)
    luma = alone[:, :3].mean(1, keepdim=True)
    change = reference - luma
    change = 0.78 * trust * change / (1 + (smooth(change.square()) / (1.5 * data.sigma.square())).square())
    start = alone + change * smooth(alone.clamp_min(0) + 0.01) / smooth(luma.clamp_min(0) + 0.01)

    # The merged luminance has clean edges, within which colour noise can be averaged away.
    values, edges = (v if data.encoded else encode_srgb(v) for v in (start, luma + change))
    sigma = data.sigma if data.encoded else data.sigma * 0.44 * (smooth(luma).clamp_min(0) + 0.01) ** -0.58
    features = torch.cat([edges, 0.45 * (values - values.mean(1, keepdim=True))], 1)
    offsets, weights = affinities(features, _OFFSETS, [0.0] * len(_OFFSETS), 1 / (0.8 * sigma).square())
    step = weighted_sum(values, offsets, weights) / sum(weights, 1) - values
    values = values + (0.5 + 0.5 * trust) * (1.6 * step - 1.2 * step.mean(1, keepdim=True))
    start = values if data.encoded else decode_srgb(values)
    return torch.lerp(start, transfer(data, start, 1.4 * (luma + change), trust), 0.3 * trust)
