"""A short fit of a method to one camera, so that a comparison does not favour the tiles that it was trained on."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.host import Progress
from camsim.io.spectra.cubes import Cube
from camsim.model.camera import Camera, from_curves
from camsim.rendering.photographs import street_scenes
from solvers.evaluation.protocol import check_physical, finely_sampled
from solvers.linear.solver import Solver
from solvers.methods.catalogue import weights_name
from solvers.methods.direct import Direct
from solvers.methods.weights import load_weights
from solvers.runtime.restoration import Method, best_method
from training.design.common import AsSpectra
from training.design.loop import optimize
from training.design.trials import Search
from training.design.variable import Design
from training.learning.patches import PATCH_MARGIN, synthetic_scenes

# The learning rates of a network, and of the few constants of a linear filter.
_RATE, _LINEAR_RATE = 0.0005, 0.03


def trainable(method: str, camera: Camera) -> Solver:
    """A fresh copy of a method's weights, or a file's."""
    method, bands = best_method(camera) if method == "auto" else method, len(camera.bands)
    shipped = method in ("direct", "fast", "full", "unrolled") and camera.band_order() is not None
    if not shipped and not Path(method).is_file():
        raise InputError(
            f"{method} has no weights to train for these bands; use direct, fast, full, unrolled or a file"
        )
    solver = load_weights(weights_name(method, "rgbi"[:bands]) if shipped else method)
    if not isinstance(solver, Solver) or solver.bands != bands:
        raise InputError(f"{method}: is not a solver for {bands} bands; use direct or unrolled")
    solver.margin = PATCH_MARGIN
    return solver


def tuned(
    camera: Camera,
    method: Method,
    lights: Sequence[Mapping[str, Any]],
    steps: int,
    scenes: Sequence[Tensor | Cube] = (),
    seed: int = 0,
    fixed_time: bool = False,
    progress: Progress | None = None,
) -> Solver:
    """A copy of the method's weights, trained on that camera in those lights. By default the scenes are rendered."""
    check_physical(camera)
    if not isinstance(method, str):
        raise InputError("--tune fits the shipped methods and weights files; tune your own solver with `optimize`")
    camera = from_curves(finely_sampled(camera), corrections=None)
    solver = trainable(method, camera)
    # None of these is among the scenes that are scored.
    scenes = scenes or [*street_scenes(12, seed=2), *synthetic_scenes(12, 4, size=128, natural=True)]
    rate = _LINEAR_RATE if isinstance(solver, Direct) else _RATE
    search = Search(steps=steps, seed=seed, batch=2, patch=64, solver_rate=rate, fixed_time=fixed_time)
    design = Design(camera, ()).to(camera.device)
    spectra = AsSpectra(scenes, camera)
    with torch.enable_grad():
        optimize(design, "restored", spectra, solver=solver, lights=lights, search=search, progress=progress)
    del solver.margin  # that was for small patches
    return solver.requires_grad_(False)
