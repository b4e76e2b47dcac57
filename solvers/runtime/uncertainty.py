"""`posterior`: a linear restoration with its error bars, and other scenes that the frame could have come from."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.camera import Camera
from camsim.torch_tools import at_least_float32
from solvers.linear.exact import negative_log_likelihood
from solvers.linear.posterior import PosteriorSolve
from solvers.linear.problem import Problem
from solvers.linear.system import Spectrum
from solvers.methods.wiener import Wiener, fit_spectrum
from solvers.runtime.frontend import Frontend, plain_solve
from solvers.runtime.inputs import check_raw


@dataclass(frozen=True)
class Posterior:
    """The posterior of one frame's scene, under a Gaussian prior.

    Attributes:
        mean: (1, bands, H, W), the restored image.
        std: the same shape: each value's standard deviation. It depends on the band and on the site in the tile, and
            not on what the pixel shows. So it is too small on edges and too large on flat areas.
    """

    mean: Tensor
    std: Tensor
    _draw: Callable[[int, torch.Generator | None], Tensor] = field(repr=False)

    def sample(self, count: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """(count, bands, H, W): scenes drawn from the posterior. Their errors have the right correlations too."""
        if count < 1:
            raise InputError(f"cannot draw {count} samples; ask for one or more")
        return self._draw(count, generator)


def posterior(raw: Tensor, camera: Camera, spectrum: Spectrum | None = None) -> Posterior:
    """The exact solve's posterior for one frame, (1, 1, H, W).

    Args:
        camera: with uniform blur. Its noise is taken at the frame's mean level.
        spectrum: the prior, as for `ExactSolve`, with colour bands in the order R, G, B, I. By default it is fitted
            to the frame: for colour cameras that of "direct" at its likeliest strength, and otherwise that of "wiener".
    """
    if check_raw(raw, camera)._varies or len(raw) != 1:
        raise InputError(
            "a posterior is for one frame, (1, 1, H, W), and blur that is the same across it; crop or split"
        )
    frontend, precise = Frontend(camera), at_least_float32(raw)
    problem = frontend.encode(precise)
    continuation = frontend.continuation(problem._constants)
    problem = (problem if continuation is None else continuation(problem)).padded(Wiener.margin, offset=(0, 0))
    variance = problem._constants.site_noise.variance(problem.raw.mean().clamp_min(0)) + 1e-9
    solve = PosteriorSolve(
        problem.model, problem.size, spectrum or _fitted(problem, camera, variance), variance, True, precise.dtype
    )

    def finished(image: Tensor) -> Tensor:
        image = problem.crop(image)
        return frontend.decode(image if continuation is None else continuation.crop(image)).to(raw.dtype)

    def draw(count: int, generator: torch.Generator | None) -> Tensor:
        return finished(solve.sample(problem.raw.expand(count, -1, -1, -1), generator))

    return Posterior(finished(solve(problem.raw)), finished(solve.std), draw)


def _fitted(problem: Problem, camera: Camera, variance: Tensor) -> Spectrum:
    if camera.band_order() is None:
        return fit_spectrum(problem)
    shape = plain_solve(camera, problem.raw).spectrum
    # The side of the part of a frame to which the prior is fitted.
    fitted = 192
    # A central crop, aligned to the tile, is enough to fit one number.
    starts = [
        max(n - fitted, 0) // 2 // period * period for n, period in zip(problem.size, problem.model.period, strict=True)
    ]
    part = problem.raw.detach()[..., starts[0] : starts[0] + fitted, starts[1] : starts[1] + fitted]
    middle = Problem(part, problem.model, problem.noise).padded(Wiener.margin)

    def scaled(strength: Tensor) -> Spectrum:
        return lambda down, across: strength.to(down.device) * shape(down, across)

    strengths = 2.0 ** torch.arange(-6, 8, device=part.device)
    with torch.no_grad():
        # Use the mean noise: its pattern over the tile hardly affects the fit, and has another phase in this crop.
        losses = torch.stack(
            [negative_log_likelihood(middle.model, scaled(k), variance.mean(), middle.raw) for k in strengths]
        )
    return scaled(strengths.index_select(0, losses.argmin()[None].to(part.device))[0])
