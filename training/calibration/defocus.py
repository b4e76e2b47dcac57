"""The IR band's extra defocus, from an ordinary frame."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.camera import Camera
from camsim.model.linear import LinearModel, repeat_tile
from camsim.model.psf import disk_psf
from camsim.rendering.figures import panels
from solvers.core.exact import surprise
from solvers.core.problem import Problem
from training.result import Result

# The IR radii that are tried, in pixels. Each costs a fit of the scene's spectrum.
_RADII = (0.5, 0.8, 1.1, 1.4, 1.7, 2.0, 2.4, 2.8, 3.3, 4.0, 5.0)
# Where that fit starts; `spectrum` names the values.
_FIRST_SPECTRUM = (-8.0, 0.7, 0.7, 1.2, -11.0, 1.4, 1.0, 1.0)
# The squared angular frequency under which the spectrum levels off, so that it is finite at zero.
_KNEE = 0.02
# L-BFGS steps for the first radius, and for each later one, which starts from the last fit.
_FIRST_STEPS, _LATER_STEPS = 40, 12
# If the radii differ by less than this in log-likelihood per pixel, the frame does not choose among them.
_LEAST_EVIDENCE = 2e-3
# The patches' side, and the most and fewest of them. Larger and more are steadier, but slower and less detailed.
_PATCH, _MOST_PATCHES, _FEWEST_PATCHES = 48, 200, 4
# Patches that reach this level are clipped, which the model does not allow for.
_CLIPPED = 0.999


def calibrate_defocus(raw: Tensor, camera: Camera) -> Result:
    """The IR radius under which the frame is most likely, if IR and luminance are equally detailed scenes.

    The visible bands keep the camera's defocus. `raw` is (1, 1, H, W), with sharp detail, and the camera's
    crosstalk and noise must be right.
    """
    order, optics = camera.band_order(), camera.file.optics
    if (
        order is None
        or len(order) != 4
        or optics.lens
        or optics.kernels
        or optics.kernel_grid
        or optics.gaussian
        or optics.oversample > 1
    ):
        raise InputError("this needs the bands R, G, B and I, and no blur but `defocus`; use `calibrate psf` otherwise")
    problem = Problem.of(raw.cpu(), camera.replace().cpu())
    model, radii = problem.model.reordered(order), [(optics.defocus or [0.0] * 4)[band] for band in order]
    patches, noise = _detailed_patches(problem)
    values = torch.tensor(_FIRST_SPECTRUM, dtype=torch.float64, requires_grad=True)

    def spectrum(down: Tensor, across: Tensor) -> Tensor:
        """The covariance of R, G, B and I at each frequency: one power law for detail, and one for colour."""
        level, shared, own, slope, chroma, chroma_slope, red, blue = values
        base, zero = (_KNEE + (2 * math.pi) ** 2 * (down**2 + across**2)).log(), values.new_zeros(())
        # Two sources of detail, over the four bands: luminance, which IR shares in part, and IR's own.
        roots = torch.stack([red, zero + 1, blue, shared, zero, zero, zero, own]).view(2, 4)
        colour = torch.diag(values.new_tensor([1, 1, 1, 0]))
        detail = (roots.T @ roots)[..., None, None] * (level - slope * base).exp()
        return detail + colour[..., None, None] * (chroma - chroma_slope * base).exp()

    costs: list[float] = []
    for radius in _RADII:
        disks = disk_psf(torch.tensor([*radii[:3], radius]), 2 * math.ceil(max(*radii, radius)) + 1)
        trial = replace(model, transfer=replace(model.transfer, kernels=(disks,)))
        optimizer = torch.optim.LBFGS(
            [values],
            max_iter=_LATER_STEPS if costs else _FIRST_STEPS,
            line_search_fn="strong_wolfe",
            tolerance_change=1e-6,
        )

        def closure(trial: LinearModel = trial, optimizer: torch.optim.LBFGS = optimizer) -> Tensor:
            optimizer.zero_grad()
            cost = surprise(trial, spectrum, noise, patches)
            cost.backward()
            return cost

        with torch.enable_grad():
            optimizer.step(closure)
        costs.append(float(surprise(trial, spectrum, noise, patches).detach()))
    best = int(np.argmin(costs))
    radii_tried = np.array(_RADII)
    # The lowest point of a parabola through the best radius and its neighbours.
    near = slice(max(0, min(best - 1, len(costs) - 3)), max(3, best + 2))
    curve = np.polyfit(radii_tried[near], costs[near], 2)
    radius = (
        float(np.clip(-curve[1] / (2 * curve[0]), radii_tried[near][0], radii_tried[near][-1]))
        if curve[0] > 0
        else _RADII[best]
    )
    notes = ["this takes the scene to be as detailed in IR as in the visible; `calibrate psf` needs no such guess"]
    if np.ptp(costs) < _LEAST_EVIDENCE or best == len(costs) - 1:
        notes.append("the frame does not determine the radius; use one with sharp, well-lit detail in IR")
    defocus = list(optics.defocus or [0.0] * 4)
    defocus[order[3]] = round(radius, 2)
    figure, axes = panels(1, 1, (5, 3.6))
    axes[0, 0].plot(_RADII, np.array(costs) - min(costs), "o-")
    axes[0, 0].axvline(radius, color="k", linewidth=0.7)
    axes[0, 0].set(xlabel="IR defocus radius, pixels", ylabel="minus log-likelihood per pixel")
    scores = {"fit": {"IR radius": radius, "log-likelihood gain per pixel over none": costs[0] - min(costs)}}
    return Result(camera.replace(optics={"defocus": defocus, "max_defocus": None}), scores, figure, notes)


def _detailed_patches(problem: Problem) -> tuple[Tensor, float]:
    """Unclipped patches with the most detail, tapered so as to be periodic; and their noise variance."""
    (ty, tx), raw = problem.model.period, problem.raw.detach().cpu()
    tall, wide = _PATCH - _PATCH % ty, _PATCH - _PATCH % tx
    if raw.shape[2] < 2 * tall or raw.shape[3] < 2 * wide:
        raise InputError("the frame is too small to tell its blur; use a whole frame")
    patches = raw[0, 0].unfold(0, tall, tall // 2 // ty * ty).unfold(1, wide, wide // 2 // tx * tx).flatten(0, 1)
    patches = patches[patches.amax((1, 2)) < _CLIPPED]
    if len(patches) < _FEWEST_PATCHES:
        raise InputError("the frame is clipped nearly everywhere; use a darker one")
    noise = problem.noise.variance(patches.mean((1, 2)).clamp_min(0)) + 1e-9
    means = patches.unflatten(2, (-1, tx)).unflatten(1, (-1, ty)).mean((1, 3))
    # Each site loses its mean, and each patch is scaled to the same noise.
    patches = (patches - repeat_tile(means, (tall, wide))) * (noise.median() / noise).sqrt()[:, None, None]
    detail = (patches[:, ty:] - patches[:, :-ty]).square().mean((1, 2))
    window = torch.outer(*(torch.sin(math.pi * (torch.arange(n) + 0.5) / n) for n in (tall, wide))) * 2
    best = detail.argsort(descending=True)[: min(_MOST_PATCHES, len(patches) // 2)]
    return (patches[best] * window)[:, None], float(noise.median())
