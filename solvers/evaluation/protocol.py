"""The protocol that `compare` and camera design share: how to light a camera, capture scenes and score the results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from camsim import metrics
from camsim.errors import InputError
from camsim.imaging.color import decode_srgb, encode_srgb
from camsim.imaging.patches import central_part
from camsim.io.spectra.cubes import Cube
from camsim.model.camera import Camera, camera_tensor
from camsim.model.light import FILTERS, finely
from camsim.model.optics import baseband
from camsim.model.response import SpectralCrosstalk
from camsim.rendering.photographs import photograph_spectra
from camsim.torch_tools import with_tensors
from solvers.evaluation.bench import FULL, Bench, Targets, with_gain_for_dim_light
from solvers.evaluation.merit import SceneModel


def check_physical(camera: Camera) -> None:
    """Refuse a camera that lacks a figure needed to count electrons."""
    file = camera.file
    needed = {
        '[curves] with unit = "qe"': file.curves and file.curves.unit,
        "sensor.pitch": file.sensor and file.sensor.pitch,
        "sensor.full_well": file.sensor and file.sensor.full_well,
        "optics.f_number": file.optics.f_number,
    }
    if missing := [name for name, value in needed.items() if not value]:
        fix = "add them from the data sheet, as in `camsim presets sheet-bayer`"
        if file.curves and len(missing) == 1 and not file.curves.unit:
            fix = "if its curves are quantum efficiencies, run `camsim calibrate curves` again with --unit qe"
        raise InputError(f"has no {', '.join(missing)}; {fix}")


def finely_sampled(camera: Camera) -> Camera:
    """The same camera at enough wavelengths that its scores do not depend on how its curves were sampled."""
    curves = camera.file.curves
    assert curves is not None
    given = np.array(curves.wavelengths)
    if len(grid := finely(given)) == len(given):
        return camera

    def spread(values: list[float]) -> list[float]:
        return np.interp(grid, given, values).tolist()

    front = curves.front if isinstance(curves.front, str) else spread(curves.front)
    filters = {name: spread(values) for name, values in curves.filters.items()}
    return camera.replace(curves={"wavelengths": grid.tolist(), "front": front, "filters": filters})


def _stops_short(camera: Camera) -> bool:
    """Whether its curves end where the sensor plainly still sees light."""
    curves = camera.file.curves
    assert curves is not None
    last, values = curves.wavelengths[-1], np.array(list(curves.filters.values()))
    # Silicon responds up to about this many nanometres. Curves that end sooner, while still above this share of their
    # peak, are incomplete.
    silicon_end, still_high = 950, 0.1
    # A dual-band front filter may block the last wavelength, but pass longer ones.
    beyond = np.arange(last, silicon_end)
    passed = np.interp(beyond, *FILTERS[curves.front]) if isinstance(curves.front, str) else curves.front[-1:]
    return len(beyond) > 0 and bool(values[:, -1].max() * max(passed) > still_high * values.max())


def notes_on(camera: Camera, targets: Targets) -> list[str]:
    """What was assumed or left out in measuring it."""
    file = camera.file
    facts = {
        "its crosstalk follows from its curves in this light, in place of [cfa.filters]": not file.is_spectral(),
        "its fall-off towards the corners was left out": camera.shading is not None,
        "its defects were left out": bool(camera.defects),
        "it varies across the field, which each target spans; lens_mtf50 is the centre's": camera._varies,
        "it has no read noise": file.sensor is not None and file.sensor.read_noise is None and not file.noise,
        "its curves stop at the end of the visible, so IR is taken to be blocked": not targets.has_infrared,
        "its curves stop where it still sees light, so its IR leak is understated; trace them to 1000 nm": (
            targets.has_infrared and _stops_short(camera)
        ),
        "it sees no colour, so its PSNR is of grey": targets.to_srgb is None,
    }
    return [note for note, holds in facts.items() if holds]


def in_light(camera: Camera, light: Mapping[str, Any], fixed_time: bool = False) -> Camera:
    """`Camera.under`, exposed as a real camera would be: with more gain in dim light, and less time in bright."""
    lit = camera.under(**light) if light else camera
    lit = lit if "gain" in light or not light else with_gain_for_dim_light(lit)
    return lit if fixed_time else unclipped(lit)


def unclipped(camera: Camera) -> Camera:
    """The camera with its exposure time shortened, if need be, so that white does not clip. It is differentiable."""
    if camera.sensor is None or camera.sensor.lux is None:
        return camera
    return with_tensors(
        camera, {"time": camera.sensor.time * (FULL / camera.crosstalk.matrix().sum(1).max()).clamp_max(1)}
    )


def as_spectra(scene: Tensor | Cube, camera: Camera, side: int, seed: int = 0) -> Tensor:
    """The middle of a cube, or of an sRGB-encoded picture, as reflectances at the camera's wavelengths."""
    wavelengths, step = np.array(camera.wavelengths), camera.optics.oversample
    values = torch.from_numpy(scene.values) if isinstance(scene, Cube) else scene
    if values.ndim != 3 or min(values.shape[1:]) < 32 or not (isinstance(scene, Cube) or len(scene) in (3, 4)):
        raise InputError(f"a scene is {tuple(values.shape)}; pass (3 or 4, H, W), of 32 pixels or more each way")
    if isinstance(scene, Cube):
        check_reach(scene, camera)
        spectra = torch.from_numpy(Cube(scene.wavelengths, central_part(values, side).numpy()).at(wavelengths))[None]
    else:
        spectra = photograph_spectra(decode_srgb(central_part(values[None], side)), wavelengths, seed)
    return (spectra if step == 1 else functional.interpolate(spectra, scale_factor=step, mode="bicubic"))[0]


def check_reach(cube: Cube, camera: Camera) -> None:
    """Refuse a cube that lacks wavelengths which the camera sees."""
    grid, (first, last) = np.array(camera.wavelengths), cube.wavelengths[[0, -1]]
    seen = camera._spectral().responses().detach().cpu().numpy()
    outside = (grid < first - 25) | (grid > last + 25)
    # A cube's end bands are extended past its range, for at most this share of the strongest filter's signal.
    most_unknown = 0.05
    if seen[:, outside].sum(1).max() > most_unknown * seen.sum(1).max():
        fix = 'use cubes that reach further, or give the camera curves.front = "ir-cut"'
        raise InputError(f"a cube covers {first:g} to {last:g} nm, and the camera sees beyond that; {fix}")


@dataclass(frozen=True)
class Shots:
    """Restored scenes and their ground truth. Each is linear, (1, bands, H, W)."""

    images: list[Tensor]
    truths: list[Tensor]

    def psnr(self, shown: Callable[[Tensor], Tensor] = lambda image: image) -> float:
        """The mean PSNR over the scenes, on the sRGB-encoded values of `shown(image)`."""
        pairs = zip(self.images, self.truths, strict=True)
        return float(
            torch.cat([metrics.psnr(*(encoded(shown(x)) for x in pair)) for pair in pairs]).clamp_max(200).mean()
        )


def encoded(image: Tensor) -> Tensor:
    return encode_srgb(image.clamp(0, 1))


def shoot(bench: Bench, scenes: Sequence[Tensor], *models: SceneModel | None) -> list[Shots]:
    """Capture the scenes once. For each model, they are restored by its estimator; for None, by the bench's method."""
    camera, sizes = bench.camera, dict.fromkeys(scene.shape for scene in scenes)
    shots = [Shots([], []) for _ in models]
    for size in sizes:
        batch = torch.stack([scene for scene in scenes if scene.shape == size]).to(camera_tensor(camera))
        bands = camera.bands_of(batch) if isinstance(camera.crosstalk, SpectralCrosstalk) else batch
        raw, truths = bench.captured(batch), baseband(bands, camera.optics.oversample).split(1)
        for each, model in zip(shots, models, strict=True):
            image = bench.restore(raw) if model is None else model.estimate(bench.assumed or camera, raw)
            each.images.extend(image.split(1))
            each.truths.extend(truths)
    return shots
