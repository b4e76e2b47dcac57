"""Aliasing-aware Wiener filters whose prior is fitted to the frame itself (Ma 2012, chapters 3 and 4)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.color import mix
from camsim.model.camera import Camera
from camsim.model.linear import Transfer, left_inverse
from camsim.torch_tools import untransformed
from solvers.linear.exact import ExactSolve
from solvers.linear.problem import Problem
from solvers.linear.spectra import PowerLaws, gradient_energy
from solvers.methods.bayer import LC1C2
from solvers.methods.direct import OneSolve

# Bins of the periodogram along each axis. More resolve the spectrum more finely, and each is noisier.
_BINS = 32


@dataclass(frozen=True)
class SceneSpectrum:
    """A spectrum of independent components, each (k + a w_y^2 + b w_x^2 + c w_y w_x)^-slope times a scale.

    With a slope of 1.5 this is the transform of an exponential autocorrelation: Eq. 3.14, and Eq. 4.30 when
    it is isotropic. Photographs fall off more slowly, so the slope is fitted too.

    Attributes:
        parameters: (C, 5): log scale, log k, log(a / b), the tilt that sets c, and the slope.
        mixing: (B, C), from components to bands.
        detail: (C, bins, bins) factors on the baseband, where the frame departs from the model.
    """

    parameters: Tensor
    mixing: Tensor
    detail: Tensor | None = None

    def __call__(self, down: Tensor, across: Tensor) -> Tensor:
        parameters, mixing = (t.to(down.device).to(down.dtype) for t in (self.parameters, self.mixing))
        power = _power_law(parameters, down, across)[0]
        if self.detail is not None:
            rows, columns = (_tents(f.flatten()) for f in (down, across))
            factor = rows @ self.detail.to(down.device).to(down.dtype) @ columns.T
            power = power * torch.where((down.abs() <= 0.5) & (across.abs() <= 0.5), factor, 1)
        return torch.einsum("bk,ck,kyx->bcyx", mixing, mixing, power)


def _centres(like: Tensor) -> Tensor:
    return (torch.arange(_BINS, device=like.device, dtype=like.dtype) + 0.5) / _BINS - 0.5


def _tents(frequency: Tensor) -> Tensor:
    """Periodic linear interpolation from the bins: (frequencies, bins)."""
    distance = ((frequency[:, None] - _centres(frequency) + 0.5) % 1 - 0.5).abs()
    return (1 - distance * _BINS).clamp_min(0)


def _power_law(parameters: Tensor, down: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
    """The power, (C, Y, X), and the derivatives of its logarithm, (C, 5, Y, X)."""
    scale, knee, aspect, tilt, slope = parameters.T[..., None, None]
    y, x = 2 * math.pi * down * (aspect / 4).exp(), 2 * math.pi * across * (-aspect / 4).exp()
    base = knee.exp() + y * y + x * x + tilt.tanh() * y * x
    by_base = (knee.exp(), (y * y - x * x) / 2, (1 - tilt.tanh() ** 2) * y * x)
    slopes = [torch.ones_like(base), *(-slope * term / base for term in by_base), -base.log()]
    return (scale - slope * base.log()).exp(), torch.stack(slopes, 1)


def _periodogram(planes: Tensor) -> Tensor:
    """(C, H, W) -> (C, bins, bins). It is taken of differences, so that the strong low frequencies do not leak."""
    # A Hann window is multiplied by this and cut off at 1. More keeps more of the frame, and leaks more from its
    # borders.
    window_gain = 8
    windows = [
        torch.hann_window(n + 2, False, dtype=planes.dtype, device=planes.device)[1:-1].mul(window_gain).clamp_max(1)
        for n in planes.shape[1:]
    ]
    window = windows[0][:, None] * windows[1]
    changes = torch.stack([planes.diff(dim=axis, prepend=planes.narrow(axis, 0, 1)) for axis in (1, 2)])
    power = torch.view_as_real(torch.fft.fft2(changes * window)).square().sum((0, -1)) / window.square().sum()
    down, across = (torch.arange(n, device=planes.device, dtype=planes.dtype) / n for n in planes.shape[1:])
    rows, columns, centres = _tents(down), _tents(across), _centres(planes)
    rows, columns = rows / (rows.sum(0) + 1e-9), columns / (columns.sum(0) + 1e-9)
    # Divide out the difference filter's response. The added term accounts for a bin's width, which matters near DC.
    return rows.T @ power @ columns / (gradient_energy(centres[:, None], centres) + (2 * math.pi / _BINS) ** 2 / 3)


def fit_laws(
    planes: Tensor, transfer: Transfer, noise: Tensor, limit: float = 1.0, shape: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Fit each of (C, H, W), seen through `transfer` with its aliasing, by maximum likelihood.

    Args:
        noise: (C,) white noise variances.
        limit: the highest frequency at which the planes are reliable.
        shape: (5,) parameters to keep, so that only the scale is fitted.

    Returns:
        `SceneSpectrum`'s parameters and detail.
    """
    observed, centres, folds = _periodogram(planes) + 1e-14, _centres(planes), transfer.oversample
    # The scene's frequencies that alias onto each bin, one fold after another.
    fine = torch.cat([(centres + fold + folds / 2) % folds - folds / 2 for fold in range(folds)])
    gain = torch.view_as_real(transfer(fine, fine)).square().sum(-1).mean(0)
    radius = (centres[:, None] ** 2 + centres**2).sqrt()
    in_band, noise = (radius < limit).to(planes.dtype), noise[:, None, None] + 1e-14

    def folded(values: Tensor) -> Tensor:
        """A spectrum of the scene as the sensor sees it: blurred, with its aliases added up."""
        return (values * gain).unflatten(-1, (folds, _BINS)).sum(-2).unflatten(-2, (folds, _BINS)).sum(-3)

    # The initial log k and slope, which the fit is also regularised towards.
    usual_knee, usual_slope = -4.0, 1.25
    usual = planes.new_tensor([0.0, usual_knee, 0.0, 0.0, usual_slope]) if shape is None else shape
    usual = usual.expand(len(planes), 5)
    # Regularisation weights for the scale, the three shape parameters, the slope, and parameters that `shape` fixes.
    # More is steadier on a frame with little detail, and follows the frame less.
    scale_stiffness, shape_stiffness, slope_stiffness, kept_stiffness = 1e-3, 1.0, 4.0, 1e6
    free = [scale_stiffness, shape_stiffness, shape_stiffness, shape_stiffness, slope_stiffness]
    stiffness = planes.new_tensor(free if shape is None else [scale_stiffness] + [kept_stiffness] * 4)
    # The first scale is read from frequencies under this, where the signal is strongest.
    low_frequency = 0.15
    low = (radius < low_frequency).to(planes.dtype)
    start = ((observed / folded(_power_law(usual, fine[:, None], fine)[0])).log() * low).sum((1, 2)) / low.sum()
    usual = parameters = torch.cat([usual[:, :1] + start[:, None], usual[:, 1:]], 1)
    # The flattest slope that the fit may reach.
    least_slope = 0.5
    least = planes.new_tensor([-math.inf] * 4 + [least_slope])
    # Steps of the fit. Each moves a parameter by 1 at most.
    fit_steps = 10
    # A cap on a bin's relative excess of power, so that one periodic pattern cannot dominate the fit.
    most_excess = 4
    for _ in range(fit_steps):  # Fisher scoring: Newton steps with the likelihood's expected curvature
        power, slopes = _power_law(parameters, fine[:, None], fine)
        expected = folded(power) + noise
        jacobian = (folded(power[:, None] * slopes) * (in_band / expected)[:, None]).flatten(2)
        excess = (observed / expected - 1).clamp_max(most_excess)
        score = jacobian @ excess.flatten(1)[..., None] - (stiffness * (parameters - usual))[..., None]
        step = torch.linalg.solve_ex(jacobian @ jacobian.mT + stiffness.diag(), score).result[..., 0]
        # If the noise is overstated, the data do not constrain the slope, so keep power falling with frequency.
        parameters = (parameters + step.clamp(-1, 1)).maximum(least)
    signal = folded(_power_law(parameters, fine[:, None], fine)[0])
    # The squared signal-to-noise ratio at which the periodogram gets half weight. More trusts the model more.
    half_weight_snr = 0.02
    # Where the signal is well above the noise, the periodogram corrects the model.
    confidence = in_band * signal.square() / (signal.square() + half_weight_snr * noise.square())
    # Bounds on the factor by which it corrects the model.
    least_detail, most_detail = 0.1, 20
    detail = (1 + confidence * ((observed - noise) / (signal + 1e-20) - 1)).clamp(least_detail, most_detail)
    return parameters, detail


def fit_spectrum(problem: Problem, basis: str = "lc1c2", correlation: float = 0.97) -> SceneSpectrum:
    """The spectrum of the scene behind a problem's one frame, past the Nyquist limit too. See `Wiener`."""
    model, raw, bands = problem.model, problem.raw, problem.model.bands
    variance = problem.noise.variance(problem.crop(raw).mean().clamp_min(0)) + 1e-9
    # Pixels of padding for the demosaicking before the fit, which wraps around.
    margin = 4
    if model.period == (1, 1):
        planes = problem.crop(raw) * model.unmixing().to(raw)
    else:
        # Demosaic, but neither deblur nor denoise: the fit accounts for both.
        padded = problem.padded(margin, offset=(0, 0)) if problem.window[0].stop is None else problem
        with untransformed():
            prior = PowerLaws(bands).requires_grad_(False).to(raw.device)
        solve = ExactSolve(replace(padded.model, transfer=Transfer()), padded.size, prior, 1e-9, True, raw.dtype)
        planes = padded.crop(solve(padded.raw))
    forward = raw.new_tensor(_components(bands))
    unmixing = forward @ model.unmixing().flatten(1).to(raw)
    noise = variance * unmixing.square().sum(1) * math.prod(model.period)
    planes = mix(forward, planes)[0]
    # The frequencies up to which a demosaicked frame's luma and chroma are reliable.
    luma_limit, chroma_limit = 0.38, 0.1
    parameters, detail = fit_laws(planes[:1], model.transfer, noise[:1], 1.0 if model.period == (1, 1) else luma_limit)
    # Added to luma's slope to give chroma's. A slightly flatter one restored training scenes best.
    chroma_slope = -0.1
    if bands > 1:
        # A mosaic shows only chroma's lowest frequencies cleanly, so the rest follow luma's.
        shape = parameters[0] + raw.new_tensor([0, 0, 0, 0, chroma_slope])
        parameters = torch.cat([parameters, fit_laws(planes[1:], model.transfer, noise[1:], chroma_limit, shape)[0]])
        detail = torch.cat([detail, torch.ones_like(detail).expand(bands - 1, -1, -1)])
    if basis == "lc1c2":
        return SceneSpectrum(parameters, left_inverse(forward), detail)
    order = torch.arange(bands, device=raw.device, dtype=raw.dtype)
    mixing = torch.linalg.cholesky_ex(correlation ** (order[:, None] - order).abs()).L
    return SceneSpectrum(parameters[:1].expand(bands, -1), mixing, detail[:1].expand(bands, -1, -1))


def _components(bands: int) -> list[list[float]]:
    if bands == 3:
        return [list(row) for row in LC1C2]
    # The mean, then each band against the mean of those before it.
    return [[1 / bands] * bands] + [[-0.5 / k] * k + [0.5] + [0.0] * (bands - k - 1) for k in range(1, bands)]


class Wiener(OneSolve):
    """The exact solve under each frame's own `fit_spectrum`. It is prepared anew for every frame.

    Args:
        basis: "lc1c2" fits luma and chromas separately and takes them as independent (section 4.2).
            "rgb" gives every band luma's spectrum (section 4.1).
        correlation: for "rgb", that of neighbouring bands: alpha in Eq. 4.8.
    """

    _takes_blind_sites = False

    def __init__(self, basis: str = "lc1c2", correlation: float = 0.97) -> None:
        super().__init__()
        if basis not in ("lc1c2", "rgb") or not 0 <= correlation < 1:
            raise InputError('a Wiener filter takes the basis "lc1c2" or "rgb", and a correlation from 0 to below 1')
        self.basis, self.correlation = basis, correlation
        self._probed: SceneSpectrum | None = None

    def with_probe(self, probe: Tensor, camera: Camera) -> "Wiener":
        """This filter for the scene that one frame (1, 1, H, W) shows, as in Ma 2012. `camera` took that frame.

        A defocused probe has little aliasing, so its spectrum is truer than that of a frame in focus.
        """
        if probe.ndim != 4 or probe.shape[:2] != (1, 1):
            raise InputError(f"the probe is {tuple(probe.shape)}; pass one raw frame, (1, 1, H, W)")
        problem, order, probed = Problem.of(probe, camera), camera.band_order(), Wiener(self.basis, self.correlation)
        problem = problem if order is None else replace(problem, model=problem.model.reordered(order))
        probed.bands, probed._probed = len(camera.bands), fit_spectrum(problem, self.basis, self.correlation)
        return probed

    def estimate(self, problem: Problem) -> Tensor:
        if self.bands not in (None, problem.model.bands):
            raise InputError(f"the probe had {self.bands} bands, not {problem.model.bands}; take both with one sensor")
        images = []
        for raw in problem.raw.split(1):
            spectrum = self._probed or fit_spectrum(replace(problem, raw=raw), self.basis, self.correlation)
            variance = problem.noise.variance(raw.mean().clamp_min(0)) + 1e-9
            images.append(ExactSolve(problem.model, problem.size, spectrum, variance, True, raw.dtype)(raw))
        return torch.cat(images)
