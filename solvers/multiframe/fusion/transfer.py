"""Detail transfer: Eqs. 1-3 of Li et al. 2019, by linearised ADMM."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from camsim.imaging.filters import box_filter
from solvers.optim.neighbours import gradient, gradient_adjoint

#: The paper's lambda_1, lambda_2, gamma_1 and gamma_2.
WEIGHTS = (0.4, 0.6, 0.1, 1.1)


@dataclass(frozen=True)
class Observation:
    """The data term on a periodic frame.

    Attributes:
        correction: takes an image to D^T (data - D image) / |D's row|^2, the step that makes it fit.
        sigma: the data's noise, per pixel or per image.
        encoded: whether values are sRGB-encoded, not linear.
        coverage: the share of an image's values that are measured: one in B for a mosaic of B bands.
    """

    correction: Callable[[Tensor], Tensor]
    sigma: Tensor
    encoded: bool = False
    coverage: float = 1.0


def transfer(
    data: Observation, start: Tensor, reference: Tensor, reliability: Tensor, steps: int = 12, strength: float = 0.05
) -> Tensor:
    """image = A * reference + B * (1 - reference), with A and B piecewise smooth and alike across channels.

    The regulariser is Eq. 3: TV on A and on B, on A_k grad A_l - A_l grad A_k, and on grad B_l - grad B_k,
    all weighted by W. The third is bilinear, so its factor A is normalised, and held at the last iterate.
    The paper does not state its intensity scale; here its weights count in units of `strength` times the noise.

    Args:
        data: the colour camera's data term.
        start: (N, C, H, W), the colour camera's own estimate.
        reference: (N, 1, H, W), about 0.5 on average; zero for none.
        reliability: W, (N, 1, H, W).
    """
    # Sides of the boxes in which the first A and B are fitted, then smoothed. Larger ones are less noisy, and less
    # local.
    fit_window, fit_smoothing = 7, 5
    # A local linear fit of the first estimate to the reference starts A and B near their smooth solution.
    level, mean = box_filter(reference, fit_window), box_filter(start, fit_window)
    variance = box_filter(reference.square(), fit_window) - level.square()
    covariance = box_filter(start * reference, fit_window) - mean * level
    # Where the reference varies by less than this share of the noise's variance, the fit's slope tends to the ratio of
    # the two levels. More is steadier in flat areas, and follows faint detail less.
    ridge = 0.3
    # Added to the reference's level in that ratio, to bound it in shadows.
    ratio_dark = 0.05
    towards_ratio = data.sigma.square() * ridge * mean / (level + ratio_dark)
    slope = (covariance + towards_ratio) / (variance + data.sigma.square() * ridge)
    slope = slope * (level > 0)
    offset = torch.lerp(start, box_filter(mean - slope * level, fit_smoothing), reliability * (level > 0))
    a, b = offset + box_filter(slope, fit_smoothing) * reliability, offset
    # The share of the regulariser that remains where W is zero. More smooths untrusted areas more.
    floor = 0.3
    inverse, scale = 1 - reference, strength * data.sigma * (floor + (1 - floor) * reliability)
    bounds = [weight * scale for weight in WEIGHTS]
    # How far each step moves towards the data. The dual step is scaled to stay stable with it.
    step = 0.1
    gain = step / (1 + step * (reference.square() + inverse.square()))
    duals: dict[tuple[int, int, int], Tensor] = {}

    def dual_update(values: Tensor, term: int, axis: int, shift: int = 0) -> Tensor:
        """The shrinkage and multiplier updates in one: u <- clip(u + K x), giving K x - z + u = 2 u - u_old."""
        old, bound = duals.get((term, axis, shift)), bounds[term]
        new = duals[term, axis, shift] = (values if old is None else values + old).clamp(-bound, bound)
        return 2 * new if old is None else torch.lerp(old, new, 2.0)

    bands = start.shape[1]
    shifts = range(1, bands // 2 + 1)  # rolling the bands by each of these meets every pair
    # Under the stability bound: |gradient|^2 <= 8, and the pairs add at most `bands` + 2 for an even number.
    dual_step = 1 / (step * 8 * (1 + bands + 2 * (bands % 2 == 0)))
    for _ in range(steps):
        # The bilinear term's factor A, normalised and held for this step.
        unit = a * (a.square().mean(1, keepdim=True) + 1).rsqrt()
        duals_a, duals_b = [], []
        for axis, (slope_a, slope_b) in enumerate(zip(gradient(dual_step * a), gradient(dual_step * b), strict=True)):
            dual_a, dual_b = dual_update(slope_a, 0, axis), dual_update(slope_b, 1, axis)
            for shift in shifts:
                ahead = unit.roll(-shift, 1)
                bilinear = (slope_a * ahead).addcmul_(slope_a.roll(-shift, 1), unit, value=-1)
                cross_a = dual_update(bilinear, 2, axis, shift)
                cross_b = dual_update(slope_b - slope_b.roll(-shift, 1), 3, axis, shift)
                dual_a = dual_a.addcmul(cross_a, ahead) - (cross_a * unit).roll(shift, 1)
                dual_b = dual_b + cross_b - cross_b.roll(shift, 1)
            duals_a.append(dual_a)
            duals_b.append(dual_b)
        a, b = a.add(gradient_adjoint(*duals_a), alpha=-step), b.add(gradient_adjoint(*duals_b), alpha=-step)
        # The data step: A and B share the correction by how much each counts in the image.
        fit = gain * data.correction(torch.lerp(b, a, reference))
        a, b = a.addcmul(fit, reference), b.addcmul(fit, inverse)
    return torch.lerp(b, a, reference)


def without_reference(data: Observation, start: Tensor, strength: float) -> Tensor:
    """`transfer` as a plain denoiser. More `strength` removes more noise, and more texture."""
    return transfer(data, start, torch.zeros_like(start[:, :1]), torch.ones_like(start[:, :1]), strength=strength)
