"""`restore`: choose a solver, and run it over a frame of any size."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from camsim.analysis.statistics import estimate_noise
from camsim.camera import Camera
from camsim.errors import InputError
from camsim.imaging.patches import Patch, map_patches
from camsim.io.text import suggest
from camsim.model.optics import field_pitch
from solvers.core.cache import cache_for
from solvers.core.problem import Problem, Solver
from solvers.defects import replace_pixels
from solvers.methods.bayer import Adaptive, JointDeblur
from solvers.methods.direct import Direct
from solvers.methods.full import Full, PaperFull
from solvers.methods.sequential import Sequential
from solvers.methods.wiener import Wiener
from solvers.methods.window import WindowDemosaic
from solvers.models import frozen

logger = logging.getLogger("camsim")

METHODS = ("auto", "sequential", "direct", "full", "unrolled", "full-paper", "wiener", "adaptive", "joint")
_PLAIN: dict[Any, Callable[[], Solver]] = {"sequential": Sequential, "adaptive": Adaptive, "joint": JointDeblur}
_GENERIC: dict[Any, Callable[[int], Solver]] = {"direct": Direct, "full": Full, "full-paper": PaperFull}


def restore(
    raw: Tensor, camera: Camera, method: str | Path | Solver = "auto", *, patch: int | None = None, gain: float = 1.0
) -> Tensor:
    """Raw frames to sharp, unmixed, full-resolution bands.

    Args:
        raw: (N, 1, H, W), 0 at black and 1 at white, with the camera's tile at its top-left pixel.
        camera: the camera that took them. Its noise is taken as given.
        method: a name in `METHODS`, a weights file, or a `Solver`. "auto" is `best_method(camera)`, and
            logs its choice to the "camsim" logger.
        patch: larger frames are restored in patches of about this side. The default bounds memory.
        gain: priors expect a well-exposed frame, so a very dark one restores better if it is solved this
            many times brighter; see `exposure_gain`. The result is scaled back.

    Returns:
        (N, bands, H, W) in linear light, not white-balanced or clipped, on `raw`'s device.
    """
    return solve_frame(raw, camera, find_solver(method, camera, raw), None, patch, gain)


def best_method(camera: Camera) -> str:
    """The method that "auto" runs for this camera."""
    if camera.band_order() is not None and len(camera.filters) >= len(camera.bands):
        return "unrolled"
    return "direct" if len(camera.bands) == 1 and camera.optics.oversample > 1 else "full"


def with_noise(raw: Tensor, camera: Camera) -> Camera:
    """`camera`, with its noise estimated from `raw` if its file has no `[noise]`.

    Estimates are rounded to steps of about 20% in variance, so that like frames share one prepared solve.
    """
    if camera.file.noise is not None:
        return camera
    shot, read = estimate_noise(raw[0, 0].cpu().numpy(), (len(camera.tile), len(camera.tile[0])))

    def rounded(variance: float) -> float:
        return 2 ** (round(4 * math.log2(variance)) / 4) if variance > 1e-12 else 0.0

    return camera.replace(noise={"shot": rounded(shot), "read": math.sqrt(rounded(read**2 - camera.rounding_variance))})


def exposure_gain(raw: Tensor, camera: Camera) -> float:
    """The power of two that brings a dark frame to a normal exposure; 1 for any other. It reads `raw` back."""
    level = float(raw.mean() / camera.linear_model().weights.sum(2).div(camera.crosstalk.matrix().sum(1).max()).mean())
    return 2.0 ** min(max(math.floor(math.log2(0.25 / max(level, 1e-6))), 0), 6) if level < 0.08 else 1.0


def find_solver(method: str | Path | Solver, camera: Camera, like: Tensor) -> Solver:
    if isinstance(method, Solver):
        return method
    if method == "auto":
        method = best_method(camera)
        logger.info("auto chose %s", method)
    bands, named = len(camera.bands), camera.band_order() is not None
    if named and method in ("direct", "full", "unrolled"):
        return frozen(f"{method}-{'rgbi'[:bands]}", like)
    if method == "full" and bands == 1:
        return frozen("full-mono", like)
    if method == "wiener" or (method == "direct" and bands == 1):
        return Wiener()
    if method in _PLAIN:
        return _PLAIN[method]()
    if method in _GENERIC:
        return frozen((_GENERIC[method], bands), like)
    if method == "unrolled":
        raise InputError(f"no weights ship for the bands {', '.join(camera.bands)}; use full, or train some")
    if not Path(method).is_file():
        raise InputError(f"{method}: no such method or weights file; {suggest(str(method), METHODS)}")
    solver = frozen(Path(method), like)
    if not isinstance(solver, Solver) or solver.bands != bands or getattr(solver, "guided", False):
        raise InputError(f"{method}: does not restore raw frames of {bands} bands; use weights trained for this camera")
    if isinstance(solver, WindowDemosaic) and not like.is_meta and not solver.suits(camera.linear_model().weights):
        raise InputError(f"{method}: was fitted to other filters; use it with the camera that was designed with it")
    return solver


def check_raw(raw: Tensor, camera: Camera) -> None:
    if raw.ndim != 4 or raw.shape[1] != 1 or not raw.is_floating_point() or not len(raw):
        raise InputError(f"raw is {raw.dtype} {tuple(raw.shape)}; pass floats of (N, 1, H, W), scaled from 0 to 1")
    if raw.shape[2] < len(camera.tile) or raw.shape[3] < len(camera.tile[0]):
        raise InputError(
            f"raw is {raw.shape[3]}x{raw.shape[2]}, smaller than the camera's tile; pass more of the frame"
        )
    if raw.device != camera.crosstalk.weights.device:
        raise InputError(f"raw is on {raw.device} but the camera is not; call camera.to(raw.device)")


def solve_frame(
    raw: Tensor,
    camera: Camera,
    solver: Solver,
    guide: Tensor | None = None,
    patch: int | None = None,
    gain: float = 1.0,
) -> Tensor:
    """Run `solver` patch by patch, each with the blur of its own place in the field."""
    check_raw(raw, camera)
    if raw.dtype not in (torch.float32, torch.float64):
        return solve_frame(raw.float(), camera, solver, guide, patch, gain).to(raw.dtype)
    if patch is not None and patch < 16:
        raise InputError(f"a patch of {patch} pixels is too small; use 16 or more")
    raw = replace_pixels(raw, camera, camera.defects)
    whole, size, optics = Problem.of(raw, camera, guide), (raw.shape[2], raw.shape[3]), camera.optics
    settings = (
        camera.crosstalk.gain,
        optics.oversample,
        optics.antialias,
        tuple(vars(b).get("limit") for b in optics.blurs),
    )
    cache = cache_for(camera, settings)
    # Solvers know their bands as R, G, B, I.
    order = camera.band_order()
    order = None if order is None or order == sorted(order) or not solver.tiled else order

    def solve(window: Patch) -> Tensor:
        model = camera.linear_model(window.field, size) if optics.varies else whole.model
        problem = replace(
            whole,
            raw=window.crop(raw),
            model=model if order is None else model.reordered(order),
            guide=None if guide is None else window.crop(guide),
            _cache=cache,
            _place=(order is None, (window.field, size) if optics.varies else None),
        )
        return solver(problem) if gain == 1 else solver(problem._brightened(gain)) / gain

    reach, period = whole.model.transfer.reach, whole.model.period
    core = patch or _affordable(math.prod(period), len(camera.bands))
    if not solver.tiled:
        if optics.varies or patch:
            raise InputError("this solver takes whole frames; drop `patch`, and use a camera with uniform blur")
        core = max(size)
    if optics.varies:
        core = min(core, max(field_pitch(size), 48))
        image = map_patches(solve, size, core, 8 + reach, core // 2, period)
    else:
        image = map_patches(solve, size, core, solver.halo + reach, 16, period)
    if order is not None:
        image = torch.stack([image[:, order.index(band)] for band in range(len(order))], 1)
    return image if camera.shading is None else image / camera.falloff(image)


def _affordable(sites: int, bands: int) -> int:
    """A patch side whose prepared solve, at 4 * sites * (bands + 1) bytes a pixel, stays near 200 MB."""
    return max(128, min(800, int(math.sqrt(2.1e8 / (4 * sites * (bands + 1))))))
