"""The scores that designs report: means over scenes, PSNRs, and the figures of the test targets."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from camsim.metrics import psnr
from camsim.model.camera import Camera
from camsim.model.optics import baseband
from solvers.evaluation.bench import Bench
from solvers.runtime.restoration import Method, restore


def mean_scores(rows: Iterable[Mapping[str, Any]]) -> dict[str, float]:
    """The mean of each figure over the rows, which are usually one for each scene."""
    rows = list(rows)
    return {key: float(np.mean([float(row[key]) for row in rows])) for key in rows[0]}


def stored_psnrs(
    camera: Camera,
    scene: Tensor,
    method: Method,
    generator: torch.Generator | None,
    groups: Mapping[str, slice] | None = None,
    border: int = 0,
) -> dict[str, float]:
    """Capture a scene (1, bands, H, W), restore it, and score its values as they are stored.

    Args:
        groups: by name, the bands of each PSNR. By default there is one, "PSNR", of all bands.
        border: pixels at the edge that are not scored.
    """
    pair = restore(camera(scene, generator), camera, method), baseband(scene, camera.optics.oversample)
    inner = slice(border, -border or None)
    image, truth = (each.clamp(0, 1)[..., inner, inner] for each in pair)
    groups = groups or {"PSNR": slice(None)}
    return {name: float(psnr(image[:, bands], truth[:, bands])) for name, bands in groups.items()}


def target_figures(bench: Bench, draws: int = 1) -> dict[str, float]:
    """The figures of `solvers.compare` that this camera has, apart from the PSNR, as means over draws of the noise."""
    keys = ["snr_db", "mtf50"]
    if bench.targets.to_srgb is not None:
        keys += ["delta_e", "false_colour", "ir_leak"] if bench.targets.has_infrared else ["delta_e", "false_colour"]
    return {key: float(np.mean([float(getattr(bench, key)()) for _ in range(draws)])) for key in keys}


def overall(errors: Tensor, infrared: float | None = None) -> Tensor:
    """(..., groups) of `Merit` as one error. The IR band counts as any other, unless it is given that share."""
    if errors.shape[-1] == 1:
        return errors[..., 0]
    return errors[..., 0].lerp(errors[..., 1], 0.25 if infrared is None else float(infrared))


def psnr_of(errors: Tensor, infrared: float | None = None) -> Tensor:
    """The PSNR in each light, from errors (lights, scenes, groups)."""
    return -10 * overall(errors, infrared).clamp_min(1e-20).log10().mean(1)
