"""Blur from an ordinary frame, with no target: the one under which that frame is most likely."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.camera import Camera
from camsim.model.linear import LinearModel, Transfer, repeat_tile
from camsim.model.psf import disk_psf, gaussian_psf, unit_sum
from camsim.rendering.figures import panels
from solvers.linear.exact import negative_log_likelihood
from solvers.linear.problem import Problem
from solvers.runtime.frontend import Frontend
from solvers.runtime.inputs import check_raw, finite
from solvers.runtime.restoration import with_noise
from training.calibration.common import LENS_KEYS, minimise
from training.calibration.edges import FREQUENCIES, edge_mtfs, mtf50
from training.result import Result

# The IR radii that are tried, in pixels. Each costs a fit of the scene's spectrum.
_RADII = (0.5, 0.8, 1.1, 1.4, 1.7, 2.0, 2.4, 2.8, 3.3, 4.0, 5.0)
# The blurs tried for all bands, each as the sigma of a Gaussian about as wide (the first is no blur); and kernel size.
_SIGMAS, _SIDE = (0.05, 0.4, 0.55, 0.7, 0.85, 1.0, 1.2, 1.45, 1.75, 2.1, 2.5), 15
# A photograph's power spectrum falls as (frequency^2)^-slope. These are the typical slope, and its range either way.
_SLOPE, _SLOPE_RANGE = 1.3, 0.25


def _with_halo(width: Tensor, size: int) -> Tensor:
    """(1, size, size): a sharp core in a wide, faint halo, as most lenses in focus give (Moffat 1969)."""
    steps = (torch.arange(size) - size // 2).square()
    return unit_sum((1 + (steps[:, None] + steps) / width.square()[:, None, None]) ** -2.5)


# By key in the camera file: the kernel's function, and the width that matches a Gaussian with a sigma of 1.
_SHAPES: dict[str, tuple[Callable[[Tensor, int], Tensor], float]] = {
    "defocus": (disk_psf, 2.0),
    "gaussian": (gaussian_psf, 1.0),
    "kernels": (_with_halo, 1.7),
}
_NAMES = {"defocus": "disk's radius", "gaussian": "Gaussian's sigma", "kernels": "haloed core's width"}


def calibrate_defocus(raw: Tensor, camera: Camera) -> Result:
    """The IR radius under which the frame is most likely, if IR and luminance are equally detailed scenes.

    The visible bands keep the camera's defocus. `raw` is (1, 1, H, W), with sharp detail, and the camera's
    crosstalk and noise must be right.
    """
    order, optics = camera.band_order(), camera.file.optics
    other_blur = optics.lens or optics.kernels or optics.kernel_grid or optics.gaussian or optics.oversample > 1
    if order is None or len(order) != 4 or other_blur:
        raise InputError("this needs the bands R, G, B and I, and no blur but `defocus`; use `calibrate psf` otherwise")
    problem = Problem.of(raw.cpu(), camera.replace().cpu())
    defocus = list(optics.defocus or [0.0] * 4)
    model, visible = problem.model.reordered(order), [defocus[band] for band in order[:3]]
    patches, noise = _detailed_patches(problem)
    size = 2 * math.ceil(max(*visible, *_RADII)) + 1
    trials = [disk_psf(torch.tensor([*visible, radius]), size) for radius in _RADII]
    costs = _costs(model, trials, patches, noise)
    best, radius = int(np.argmin(costs)), _parabola_minimum(_RADII, costs)
    notes = ["this takes the scene to be as detailed in IR as in the visible; `calibrate psf` needs no such guess"]
    # If the log-likelihood per pixel varies by less than this over the radii, the frame does not determine the radius.
    least_evidence = 2e-3
    if np.ptp(costs) < least_evidence or best == len(costs) - 1:
        notes.append("the frame does not determine the radius; use one with sharp, well-lit detail in IR")
    defocus[order[3]] = round(radius, 2)
    figure, axes = panels(1, 1, (5, 3.6))
    axes[0, 0].plot(_RADII, np.array(costs) - min(costs), "o-")
    axes[0, 0].axvline(radius, color="k", linewidth=0.7)
    axes[0, 0].set(xlabel="IR defocus radius, pixels", ylabel="minus log-likelihood per pixel")
    scores = {"fit": {"IR radius": radius, "log-likelihood gain per pixel over none": costs[0] - min(costs)}}
    return Result(camera.replace(optics={"defocus": defocus, "max_defocus": None}), scores, figure, notes)


def calibrate_blur(raw: Tensor, camera: Camera) -> Result:
    """The blur of all bands, from any view with detail in focus. It takes the place of the camera's own.

    Natural scenes' spectra fall at about the same rate, so any further loss of fine detail is attributed to the lens.
    A disk, a Gaussian and a core with a halo are tried. No blur is stored if the scene alone could explain the loss.
    If the frame has slanted edges, their MTF is reported too.

    Args:
        raw: (N, 1, H, W): one frame or several, at one focus and aperture.
        camera: its crosstalk must be right. Without `[noise]`, that is estimated.
    """
    check_raw(raw, camera)
    dropped = dict.fromkeys((*LENS_KEYS, "f_number", "antialias"))
    sharp = camera.replace(optics=dropped, light={"lux": None}).cpu()
    frames = Frontend(sharp).corrected(finite(raw.detach().cpu().float()))
    problem = Problem.of(frames, with_noise(frames, sharp.replace(optics={"lateral": None})))
    model = problem.model.reordered(camera.band_order() or list(range(len(camera.bands))))
    patches, noise = _detailed_patches(problem)
    costs = {}
    for key, (psf, unit) in _SHAPES.items():
        trials = [psf(torch.tensor([unit * sigma]), _SIDE) for sigma in _SIGMAS]
        costs[key] = _costs(model, trials, patches, noise, bounded=True)
    key = min(costs, key=lambda name: min(costs[name]))
    sigma, evidence = _parabola_minimum(_SIGMAS, costs[key]), min(each[0] for each in costs.values()) - min(costs[key])
    # Smaller blurs and likelihood gains are ignored: sharp photographs can reach this sigma, and a third of this gain.
    least_sigma, clear_evidence = 0.45, 0.05
    blurs = sigma >= least_sigma and evidence >= clear_evidence
    curves = sorted((curve for frame in frames for curve in edge_mtfs(frame[0].numpy(), sharp)), key=mtf50)
    notes = ["a scene that is out of focus or soft counts as blur; `calibrate psf` needs no such guess"]
    # Fewer edges than this may all be soft by chance.
    fewest_edges = 6
    # A test chart's spectrum is not a photograph's, so fall back on its edges. Use the sharpest third, since the others
    # may be soft in the scene itself.
    if not blurs and len(curves) >= fewest_edges:
        key, sigma = "kernels", _halo_sigma(np.median(curves[-len(curves) // 3 :], 0))
        blurs = sigma >= least_sigma
        if blurs:
            notes.append("the likelihood shows no blur, but the sharpest edges do; theirs is stored")
    width = round(_SHAPES[key][1] * sigma, 2)
    stored = (
        _with_halo(torch.tensor([width]), _SIDE)[0].double().round(decimals=6).tolist() if key == "kernels" else width
    )
    fitted = sharp.replace(optics={key: [stored] * len(camera.bands)}) if blurs else sharp
    if not blurs:
        notes.append("the lens is as sharp as a frame can show, so no blur is stored")
    if sigma >= _SIGMAS[-1]:
        notes.append("the blur is the widest that was tried; focus the lens")
    if camera.file.optics.f_number:
        notes.append("the measured blur includes diffraction, so f_number was removed")
    scores = {"fit": {_NAMES[key]: width * blurs, "log-likelihood gain per pixel over none": evidence}}

    figure, axes = panels(1, 2, (5, 3.6))
    for name, each in costs.items():
        axes[0, 0].plot(_SIGMAS, np.array(each) - min(map(min, costs.values())), "o-", label=_NAMES[name].split("'")[0])
    axes[0, 0].set(xlabel="width, as a sigma in pixels", ylabel="minus log-likelihood per pixel")
    axes[0, 0].set_ylim(0, 3 * evidence + clear_evidence)
    response = fitted.optics.transfer()(torch.zeros(1), torch.tensor(FREQUENCIES).float()).abs().mean(0)[0]
    axes[0, 1].plot(FREQUENCIES, response, label="the blur that is stored")
    if curves:
        mtf = np.median(curves, 0)
        axes[0, 1].plot(FREQUENCIES, mtf, label="slanted edges, with the pixel")
        figures = {"count": len(curves), "MTF50, cycles a pixel": mtf50(mtf)}
        scores["slanted edges"] = figures | {"MTF at Nyquist": float(np.interp(0.5, FREQUENCIES, mtf))}
    axes[0, 1].set(xlabel="cycles a pixel", ylabel="MTF", ylim=(0, 1.05))
    for plot in axes[0]:
        plot.legend()
    return Result(fitted.to(camera.device), scores, figure, notes)


def _halo_sigma(mtf: np.ndarray) -> float:
    """The width, as in `_SIGMAS`, of the `_with_halo` kernel that best gives this MTF with the pixel's aperture."""
    sigmas, wanted = torch.linspace(_SIGMAS[0], _SIGMAS[-1], 100), torch.tensor(mtf / np.sinc(FREQUENCIES))
    kernels = _with_halo(_SHAPES["kernels"][1] * sigmas, _SIDE)
    responses = Transfer((kernels,))(torch.zeros(1), torch.tensor(FREQUENCIES).float()).abs()[:, 0]
    # Deconvolving with too wide a kernel causes ringing, so errors in that direction weigh more.
    errors = (wanted - responses)[:, torch.from_numpy(FREQUENCIES <= 0.45)]
    return float(sigmas[(errors * torch.where(errors > 0, 3, 1)).square().sum(1).argmin()])


def _costs(
    model: LinearModel, kernels: list[Tensor], patches: Tensor, noise: float, bounded: bool = False
) -> list[float]:
    """The patches' negative log-likelihood under each kernel, with the scene's spectrum refitted for each.

    If all bands share the blur, a steeper spectrum explains the data equally well, so its slope must be `bounded`.
    """
    # Initial values of the spectrum's parameters, named in `spectrum`. The last one scales the noise; see `cost_of`.
    first_spectrum = (-8.0, 0.7, 0.7, 1.2, -11.0, 1.4, 1.0, 1.0, -2.0)
    values, bands = torch.tensor(first_spectrum, dtype=torch.float64, requires_grad=True), model.bands

    # The squared angular frequency under which the spectrum levels off, so that it is finite at zero.
    knee = 0.02

    def spectrum(down: Tensor, across: Tensor) -> Tensor:
        """The bands' covariance at each frequency: one power law for detail, and one for colour."""
        level, shared, own, slope, chroma, chroma_slope, red, blue, _ = values
        if bounded:
            slope, chroma_slope = (_SLOPE + _SLOPE_RANGE * (each - _SLOPE).tanh() for each in (slope, chroma_slope))
        base, zero = (knee + (2 * math.pi) ** 2 * (down**2 + across**2)).log(), values.new_zeros(())
        # Two sources of detail: luminance, which IR shares in part, and IR's own.
        roots = torch.stack([red, zero + 1, blue, shared, zero, zero, zero, own]).view(2, 4)
        roots = roots[:, :bands] if bands in (3, 4) else values.new_ones(1, bands)
        colour = torch.diag(values.new_tensor([1, 1, 1, 0] if bands == 4 else [bands > 1] * bands))
        detail = (roots.T @ roots)[..., None, None] * (level - slope * base).exp()
        return detail + colour[..., None, None] * (chroma - chroma_slope * base).exp()

    # If `bounded`, the fitted noise variance may exceed the stated one by up to this multiple of it.
    most_extra_noise = 8

    def cost_of(trial: LinearModel) -> Tensor:
        # Detailed patches are noisier than their mean level predicts, and the excess would be mistaken for sharpness.
        excess = bounded * most_extra_noise * values[-1].sigmoid() ** 2
        return negative_log_likelihood(trial, spectrum, noise * (1 + excess), patches)

    costs: list[float] = []
    # L-BFGS steps for the first kernel, and for each later one, which starts from the previous fit.
    first_steps, later_steps = 40, 12
    for taps in kernels:
        trial = replace(model, transfer=Transfer((taps,), antialias=model.transfer.antialias))
        minimise([values], partial(cost_of, trial), later_steps if costs else first_steps, tolerance=1e-6)
        costs.append(float(cost_of(trial).detach()))
    return costs


def _parabola_minimum(widths: Sequence[float], costs: list[float]) -> float:
    """The lowest point of a parabola through the best width and its neighbours."""
    best = int(np.argmin(costs))
    near = slice(max(0, min(best - 1, len(costs) - 3)), max(3, best + 2))
    curve = np.polyfit(widths[near], costs[near], 2)
    if curve[0] > 0:
        return float(np.clip(-curve[1] / (2 * curve[0]), widths[near][0], widths[near][-1]))
    return widths[best]


def _detailed_patches(problem: Problem) -> tuple[Tensor, float]:
    """Unclipped patches with the most detail, tapered so as to be periodic; and their noise variance."""
    (ty, tx), raw = problem.model.period, problem.raw.detach().cpu()
    # The patches' side, and the most and fewest of them. Larger and more are steadier, but slower and less detailed.
    patch, most_patches, fewest_patches = 48, 200, 4
    tall, wide = patch - patch % ty, patch - patch % tx
    if raw.shape[2] < 2 * tall or raw.shape[3] < 2 * wide:
        raise InputError("the frame is too small to tell its blur; use a whole frame")
    patches = raw[:, 0].unfold(1, tall, tall // 2 // ty * ty).unfold(2, wide, wide // 2 // tx * tx).flatten(0, 2)
    # Patches that reach this level are clipped, which the model does not allow for.
    clipped = 0.97
    patches = patches[patches.amax((1, 2)) < clipped * problem.white]
    if len(patches) < fewest_patches:
        raise InputError("the frame is clipped nearly everywhere; use a darker one")
    noise = problem.noise.variance(patches.mean((1, 2)).clamp_min(0)) + 1e-9
    means = patches.unflatten(2, (-1, tx)).unflatten(1, (-1, ty)).mean((1, 3))
    # Subtract each site's mean, and scale all patches to the same noise variance.
    patches = (patches - repeat_tile(means, (tall, wide))) * (noise.median() / noise).sqrt()[:, None, None]
    detail = (patches[:, ty:] - patches[:, :-ty]).square().mean((1, 2))
    window = torch.outer(*(torch.sin(math.pi * (torch.arange(n) + 0.5) / n) for n in (tall, wide))) * 2
    best = detail.argsort(descending=True)[: min(most_patches, len(patches) // 2)]
    return (patches[best] * window)[:, None], float(noise.median())
