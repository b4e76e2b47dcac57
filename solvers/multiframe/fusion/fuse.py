"""`fuse`: align, then restore with the reference."""

import logging
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from camsim.errors import InputError, suggest
from camsim.imaging.color import decode_srgb, encode_srgb
from camsim.imaging.filters import box_filter
from camsim.imaging.patches import Patch, cut, map_patches
from camsim.model.camera import Camera
from camsim.model.optics import mirror
from solvers.linear.problem import Problem
from solvers.linear.solver import Solver
from solvers.methods.catalogue import FUSION_METHODS as METHODS
from solvers.methods.unrolled import Unrolled
from solvers.methods.weights import frozen
from solvers.multiframe.fusion.alignment import Alignment, align_frames, reference_grain
from solvers.multiframe.fusion.blend import blended_transfer
from solvers.multiframe.fusion.transfer import Observation, without_reference
from solvers.multiframe.guided.denoising import restore_guided
from solvers.multiframe.guided.noise import noise_profile, overall_sigma
from solvers.runtime.inputs import check_raw
from solvers.runtime.restoration import bind, find_solver, restore

logger = logging.getLogger("camsim")

# Pixels of padding around a mosaic and around a patch of a developed picture, since `transfer` wraps around.
_MOSAIC_MARGIN, _PICTURE_MARGIN = 4, 8


def align(raw: Tensor, mono: Tensor, camera: Camera | None, flow: Tensor | None = None) -> Alignment:
    """The flow between the frames, and the mask W. Arguments are those of `fuse`."""
    _check(raw, mono, camera)
    with torch.no_grad():
        image = raw if camera is None else restore(raw, camera, "direct")
        return align_frames(_luma(image, camera), mono, flow)


def _luma(image: Tensor, camera: Camera | None) -> Tensor:
    visible = ((camera and camera.band_order()) or list(range(image.shape[1])))[:3]
    return image[:, visible].mean(1, keepdim=True)


def best_fusion_method(camera: Camera | None) -> str:
    """The method that "auto" runs."""
    return "learned" if camera is None or (len(camera.bands) == 3 and camera.band_order()) else "transfer"


def fuse(
    raw: Tensor,
    mono: Tensor | None,
    camera: Camera | None,
    method: str | Path = "auto",
    *,
    flow: Tensor | None = None,
    alignment: Alignment | None = None,
) -> Tensor:
    """Restore a colour camera's frame with the detail of a mono camera's, taken from beside it.

    Args:
        raw: (N, 1, H, W) from `camera`; or with no camera, a developed picture (N, 3, H, W) in linear light.
        mono: (N, 1, H, W) in linear light, at any exposure. With None, the colour frame is restored alone.
        camera: the colour camera.
        method: "learned", "transfer" or a weights file. "auto" is `best_fusion_method`.
        flow: your own flow or disparity in place of the estimated one; see `Alignment`.
        alignment: the result of `align`, if it is at hand. Then nothing is read back from the device.

    Returns:
        (N, bands, H, W) in the colour camera's view and units. Where the mono frame does not match, it is not used.
    """
    _check(raw, mono, camera)
    if (mono is None and (flow is not None or alignment is not None)) or (flow is not None and alignment is not None):
        raise InputError("a flow or an alignment needs a mono frame, and only one of them can be given; drop one")
    if not isinstance(method, str | Path):
        raise InputError("fuse runs its own methods only; for a solver, pass restore both frames and a Measurement")
    if method == "auto":
        method = best_fusion_method(camera)
        logger.info("auto chose %s", method)
    if method not in METHODS and not Path(method).is_file():
        raise InputError(f"{method}: no such method or weights file; {suggest(str(method), METHODS)}")
    # The share of the undenoised mono frame that is mixed back in for `transfer`, whose own filter separates detail
    # from noise better because it sees both frames.
    noisy_share = 0.5
    if mono is None:
        # A guide of zeros has a W of zero, so nothing is taken from it.
        guide = None if method == "transfer" and camera is not None else torch.zeros_like(raw[:, :1]).repeat(1, 3, 1, 1)
    else:
        alignment = alignment or align(raw, mono, camera, flow)
        if method == "transfer" or camera is None:  # these copy the reference's detail, noise and all
            shot, read = alignment.noise
            clean = restore(mono, Camera.load("mono").replace(noise={"shot": shot, "read": read}).to(mono), "full")
            mono = torch.lerp(clean, mono, noisy_share) if method == "transfer" else clean
        reference = alignment.reference(mono)
        # Solvers work on the shaded scene.
        shade = 1.0 if camera is None or camera.shading is None else _luma(camera.falloff(raw), camera)
        guide = torch.cat([reference * shade, alignment.reliability, reference_grain(alignment, reference) * shade], 1)
    if camera is None:
        assert guide is not None
        return _fuse_developed(raw, guide, method)
    if method == "transfer":
        return bind(camera, _Transfer(find_solver("full", camera, raw))).restore(raw, guide)
    solver = frozen("fusion" if method == "learned" else method, raw)
    if not isinstance(solver, Unrolled) or not solver.guided or solver.bands != len(camera.bands):
        raise InputError(f"{method}: is not a fusion model for {len(camera.bands)} bands; use transfer")
    return bind(camera, solver).restore(raw, guide)


class _Transfer(Solver):
    """`transfer` on a mosaic, blended with the colour camera's own result where W is low."""

    def __init__(self, alone: Solver) -> None:
        super().__init__()
        self.alone, self.bands = alone, alone.bands

    def forward(self, problem: Problem) -> Tensor:
        alone, guides = self.alone(replace(problem, guide=None)), [] if problem.guide is None else [problem.guide]
        # Put the colour-only result in the guide, so that it is padded like the frame.
        padded = replace(problem, guide=torch.cat([alone, *guides], 1)).padded(_MOSAIC_MARGIN)
        assert padded.guide is not None
        alone, guide = padded.guide.split([alone.shape[1], padded.guide.shape[1] - alone.shape[1]], 1)
        energy = padded.sensor.weights.square().sum(0) + 1e-12
        # The side of the box whose mean sets the shot noise. A larger one is less noisy, but spreads across edges.
        level_window = 9
        sigma = (
            problem.noise.variance(box_filter(padded.raw, level_window).clamp_min(0)) / energy.mean() + 1e-8
        ).sqrt()
        data = Observation(
            lambda image: padded.sensor.adjoint(padded.misfit(padded.sensor(image)) / energy),
            sigma,
            coverage=1 / alone.shape[1],
        )
        return padded.crop(blended_transfer(data, alone, guide if guides else None))


def _fuse_developed(picture: Tensor, guide: Tensor, method: str | Path) -> Tensor:
    """A developed picture's noise is about uniform in sRGB-encoded values, so it is fused in that encoding."""
    values, reference, reliability = encode_srgb(picture), encode_srgb(guide[:, :1]), guide[:, 1:2]
    # Where W is low, the picture's own mean over a box of this side is the guide. A smaller one lets more noise in.
    fallback_window = 9
    if method != "transfer":
        fallback = box_filter(values.mean(1, keepdim=True), fallback_window)
        return decode_srgb(restore_guided(values, torch.lerp(fallback, reference, reliability), method))
    # Added to a developed picture's estimated noise, which later steps divide by.
    least_sigma = 1e-3
    sigma = overall_sigma(noise_profile(values)) + least_sigma
    planes = torch.cat([values, reference, reliability], 1)

    def solve(patch: Patch) -> Tensor:
        part = patch.crop(planes)
        observed, guide_part = mirror(part, _PICTURE_MARGIN).split([values.shape[1], 2], 1)
        data = Observation(lambda image: observed - image, sigma, encoded=True)
        fused = blended_transfer(data, without_reference(data, observed, strength=2), guide_part)
        rows, columns = (slice(_PICTURE_MARGIN, _PICTURE_MARGIN + n) for n in part.shape[2:])
        return fused[..., rows, columns]

    # See `cut`. A larger core takes more memory; a wider halo and blend hide seams better, and repeat more work.
    core, halo, blend = 600, 24, 16
    return decode_srgb(map_patches(solve, cut((values.shape[2], values.shape[3]), core, halo, blend)))


def _check(raw: Tensor, mono: Tensor | None, camera: Camera | None) -> None:
    if camera is not None:
        check_raw(raw, camera)
    elif raw.ndim != 4 or raw.shape[1] != 3:
        raise InputError(f"the colour frame is {tuple(raw.shape)}; pass its camera, or a picture of (N, 3, H, W)")
    if mono is not None and mono.shape != (len(raw), 1, *raw.shape[2:]):
        raise InputError(f"the mono frame is {tuple(mono.shape)}, the colour one {tuple(raw.shape)}; resize or crop it")
