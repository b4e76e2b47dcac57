"""Cross-field restoration via a scale map (Yan et al. 2013)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from camsim.imaging.filters import doubled, guided_filter, halved
from solvers.multiframe.guided.noise import overall_sigma
from solvers.optim.diffusion import conjugate_gradient, diffuse, multilevel
from solvers.optim.neighbours import gradient, gradient_adjoint


@dataclass(frozen=True)
class ScaleMapSettings:
    """The constants of the energy and of its solver.

    Attributes:
        fidelity: lambda, the weight of the input.
        smoothness: beta, the weight of the scale map's anisotropic smoothness.
        least_gradient: eps: the guide's gradients count as at least this.
        edge: eta: guide gradients well above this let the scale map jump.
        softness: added to the denominator of the robust weight of the scale term.
        fidelity_softness: likewise for the input's term; it is quadratic for errors below about this.
        passes: reweightings.
        iterations: conjugate-gradient steps per solve.
    """

    fidelity: Tensor | float = 17.0
    smoothness: Tensor | float = 1.7
    least_gradient: Tensor | float = 0.0022
    edge: float = 0.09
    softness: Tensor | float = 0.018
    fidelity_softness: Tensor | float = 0.0056
    passes: int = 4
    iterations: int = 10


def settings_for_noise(settings: ScaleMapSettings, sigma: Tensor) -> ScaleMapSettings:
    """Rescale settings made for a noise sigma of 0.1 to `sigma`, (N, 1, 1, 1). The exponents were fitted."""
    # The noise that settings are stated for.
    usual_sigma = 0.1
    # Added to the noise, and the least ratio to the usual noise. They keep the settings finite for a clean picture.
    added_sigma, least_ratio = 0.002, 0.15
    ratio = ((sigma + added_sigma) / usual_sigma).clamp_min(least_ratio)
    # Each setting follows that ratio by a fitted power. With more noise, the input counts for less.
    fidelity_power, smoothness_power, gradient_power = -0.9, -0.75, 0.7
    softness_power, fidelity_softness_power = -0.5, 0.65
    return replace(
        settings,
        fidelity=settings.fidelity * ratio**fidelity_power,
        smoothness=settings.smoothness * ratio**smoothness_power,
        least_gradient=settings.least_gradient * ratio**gradient_power,
        softness=settings.softness * ratio**softness_power,
        fidelity_softness=settings.fidelity_softness * ratio**fidelity_softness_power,
    )


_EXPONENT = 0.9  # alpha: the robust penalty is about |x|^alpha


def _weight(residual: Tensor, softness: Tensor | float) -> Tensor:
    """phi, for which phi(x) x^2 is the robust penalty."""
    power = (residual.square() + 1e-16).log().mul(1 - _EXPONENT / 2).exp()  # |x|^(2 - alpha)
    return 1 / (power + softness)


class ScaleMap:
    """E(s, I) = rho(s - p_x d_x I) + rho(s - p_y d_y I) + lambda rho(I - I0) + beta s^T L s.

    p is the inverse of the guide's gradient, so the scale map s is the ratio of the image's gradients to
    the guide's: negative where an edge is reversed, and zero where only the guide has one. Each channel is
    solved by itself. Eq. 10's L is made symmetric, and nothing is differenced across the frame's borders.

    Args:
        noisy: I0, (N, C, H, W).
        guide: (N, 1 or C, H, W); or a colour one for a single channel, whose edges then count in any colour.
        settings: the constants.
        known: (N, 1, H, W), the confidence in `noisy`: 0 where it has a hole.
    """

    def __init__(self, noisy: Tensor, guide: Tensor, settings: ScaleMapSettings, known: Tensor | float = 1.0) -> None:
        self.noisy, self.settings, self.known = noisy, settings, known
        rows, columns = (torch.arange(n, device=guide.device) < n - 1 for n in guide.shape[-2:])
        # `gradient` wraps around, so these mask the last column's and the last row's differences.
        self.inner = (columns.to(guide.dtype), rows[:, None].to(guide.dtype))
        across, down = (d * inner for d, inner in zip(gradient(guide), self.inner, strict=True))
        if guide.shape[1] > noisy.shape[1]:
            across, down = (d.gather(1, d.abs().argmax(1, keepdim=True)) for d in (across, down))
        least, edge = settings.least_gradient, settings.edge**2
        # p: the signed inverse of the guide's gradient, bounded where the guide is flat.
        self.ratios = [torch.where(d < 0, -1, 1) / d.abs().clamp_min(least) for d in (across, down)]
        # mu_1 across the guide's edge and mu_2 along it, as mu_2 - (mu_2 - mu_1) v v^T.
        total = across.square() + down.square() + 2 * edge
        along = 1 - edge / total
        self.tensor = [
            settings.smoothness * value * mask
            for value, mask in (
                (along - across.square() / total, self.inner[0]),
                (along - down.square() / total, self.inner[1]),
                (-across * down / total, 1),
            )
        ]

    def smoothing(self, scale: Tensor) -> Tensor:
        """beta L s."""
        (across, down), (xx, yy, xy) = gradient(scale), self.tensor
        return gradient_adjoint((xx * across).addcmul_(xy, down), (yy * down).addcmul_(xy, across))

    def _targets(self, image: Tensor) -> list[Tensor]:
        """The scales that the image's gradients imply, across and down: p_x d_x I and p_y d_y I."""
        return [ratio * d for ratio, d in zip(self.ratios, gradient(image), strict=True)]

    def _weights(self, scale: Tensor, targets: list[Tensor]) -> list[Tensor]:
        """A_x and A_y: the robust weights of the two scale terms."""
        return [
            _weight(scale - t, self.settings.softness) * inner for t, inner in zip(targets, self.inner, strict=True)
        ]

    def _fidelity(self, image: Tensor) -> Tensor:
        """lambda B: the robust weight of the input's term."""
        return self.settings.fidelity * self.known * _weight(image - self.noisy, self.settings.fidelity_softness)

    def energy(self, scale: Tensor, image: Tensor) -> Tensor:
        """Eq. 12, per image."""
        targets = self._targets(image)
        terms = [w * (scale - t).square() for w, t in zip(self._weights(scale, targets), targets, strict=True)]
        total = (
            terms[0] + terms[1] + self._fidelity(image) * (image - self.noisy).square() + scale * self.smoothing(scale)
        )
        return total.sum((1, 2, 3))

    def scale_step(self, scale: Tensor, image: Tensor) -> Tensor:
        """(A_x + A_y + beta L) s = A_x P_x C_x I + A_y P_y C_y I."""
        targets = self._targets(image)
        across, down = self._weights(scale, targets)
        diagonal, right = across + down, across * targets[0] + down * targets[1]
        # Levels of the scale step's preconditioner. More carry information further in each iteration, and cost more.
        scale_levels = 3
        precondition = multilevel(diagonal, self.tensor[0], self.tensor[1], levels=scale_levels)
        steps = max(1, self.settings.iterations // 2)  # it is far better conditioned than the image step
        return conjugate_gradient(lambda s: self.smoothing(s).addcmul_(diagonal, s), right, scale, precondition, steps)

    def image_step(self, scale: Tensor, image: Tensor) -> Tensor:
        """(C^T P^2 A C + lambda B) I = C^T P A s + lambda B I0."""
        weighted_ratios = [w * p for w, p in zip(self._weights(scale, self._targets(image)), self.ratios, strict=True)]
        links = [weighted * p for weighted, p in zip(weighted_ratios, self.ratios, strict=True)]
        fidelity = self._fidelity(image)
        right = gradient_adjoint(weighted_ratios[0] * scale, weighted_ratios[1] * scale) + fidelity * self.noisy
        return diffuse(fidelity, links[0], links[1], right, image, self.settings.iterations)

    def solve(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """The image and its scale map, from a first image."""
        image, scale = start, torch.zeros_like(start)
        for _ in range(self.settings.passes):
            scale = self.scale_step(scale, image)
            image = self.image_step(scale, image)
        return image, scale


# Both were fitted on training scenes, for a sigma of 0.1. The fit makes the input's term nearly quadratic: the
# paper's robust term suits outliers, and is poor at averaging Gaussian noise.
BRIGHTNESS = ScaleMapSettings(505.0, 4.6, 0.016, softness=0.059, fidelity_softness=0.28, passes=3, iterations=6)
COLOUR = ScaleMapSettings(142.0, 320.0, 0.0126, softness=0.062, fidelity_softness=0.098, passes=2, iterations=8)


def solve_opponent(image: Tensor, guide: Tensor, profile: Tensor) -> tuple[Tensor, Tensor]:
    """Clean a colour picture that has this `noise_profile`, as brightness and colour. Returns it and its scale map."""
    guide, brightness = guide.mean(1, keepdim=True), image.mean(1, keepdim=True)
    # Chroma is solved at half size, so its finest octave of noise is left out.
    luma_sigma, chroma_sigma = overall_sigma(profile[:, 0]), overall_sigma(profile[:, 1, 1:])
    # Only red and blue are solved, since the three differences from the mean add up to zero.
    colour, small = halved((image - brightness)[:, ::2]), halved(guide)
    # Sides of the guided filters that start the two solves. A larger one starts with less noise, and less detail.
    brightness_window, colour_window = 5, 7
    brightness, scale = _solved(brightness, guide, settings_for_noise(BRIGHTNESS, luma_sigma), brightness_window)
    solved = _solved(colour, small, settings_for_noise(COLOUR, chroma_sigma), colour_window)
    colour, colour_scale = (doubled(_with_green(planes), image) for planes in solved)
    # The scale map says how colour follows the guide, so it also restores colour's finest detail.
    return brightness + colour.addcmul(colour_scale, guide - doubled(small, image)), scale + colour_scale


def _solved(planes: Tensor, guide: Tensor, settings: ScaleMapSettings, size: int) -> tuple[Tensor, Tensor]:
    return ScaleMap(planes, guide, settings).solve(guided_filter(planes, guide, size))


def _with_green(red_and_blue: Tensor) -> Tensor:
    """Each band's difference from the mean of the three."""
    red, blue = red_and_blue.split(1, 1)
    return torch.cat([red, -red - blue, blue], 1)
