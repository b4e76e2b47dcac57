"""Design sensitivity curves for least colour error (Ma 2012, chapter 5)."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from camsim import metrics
from camsim.host import Progress
from camsim.imaging.color import mix, xyz_to_lab
from camsim.model.camera import Camera
from camsim.model.linear import LinearModel, Transfer, precise_device
from camsim.model.response import SpectralCrosstalk
from camsim.rendering.figures import panels
from camsim.spectral import observer as observer_curves
from solvers.linear.exact import ExactSolve
from solvers.linear.problem import Problem
from solvers.methods.wiener import SceneSpectrum, fit_laws
from training.design import curves as spectra
from training.design.common import identity_of, search_of
from training.design.drawing import draw_curves, draw_matching
from training.design.factors import Bells
from training.design.loop import optimize
from training.design.scoring import mean_scores
from training.design.trials import Trial
from training.result import Result

# Patches in each step. More give steadier gradients, and slower steps.
_BATCH = 6


class SensitivityRecipe(spectra.SpectralRecipe):
    """A curves design. `snr` is the scenes' mean XYZ over the noise's standard deviation, in dB (Eq. 5.34)."""

    steps: Annotated[int, Field(ge=1)] = 150
    rate: Annotated[float, Field(gt=0)] = 0.03
    snr: Annotated[float, Field(ge=0, le=80)] = 30.0


class SpatioSpectralWiener:
    """Estimates linear sRGB (and IR) from the mosaic of any curves.

    It demosaicks the filters' own signals by the exact solve, then applies a colour matrix. Both are fitted to
    `cubes`. Together they are the best linear estimate if all wavelengths share one spatial spectrum (Eqs. 5.21
    and 5.23-5.26).
    """

    def __init__(self, light: spectra.Light, cubes: Sequence[Tensor], snr: float) -> None:
        self.light, self.moments = light, spectra.band_moments(cubes)
        luminance = light.to_xyz[1] @ light.bands[:3]
        planes = [mix(luminance[None], cube[None])[0] for cube in cubes]
        power_laws = torch.cat([fit_laws(plane, Transfer(), torch.zeros(1))[0] for plane in planes]).mean(
            0, keepdim=True
        )
        # Divided by luminance's own power, since `moments` brings the scale in again.
        self.spatial = SceneSpectrum(
            power_laws, (luminance.double() @ self.moments @ luminance.double()).rsqrt().view(1, 1)
        )
        # The thesis's XYZ are unnormalised sums over wavelength, as the filters' signals are.
        observer = torch.from_numpy(observer_curves(light.wavelengths)).float() * light.power
        signal = float(torch.stack([(observer @ cube.mean((1, 2))).mean() for cube in cubes]).mean())
        self.noise = signal / 10 ** (snr / 20)

    def camera(self, curves: Tensor) -> Camera:
        """The camera that has these responses per watt, with this noise. The thesis's sensor never clips."""
        camera = self.light.camera(curves / curves.max().clamp_min(1))
        camera = camera.replace(noise={"read": min(1.0, self.noise / float((curves @ self.light.power).max()))})
        camera.clip.high = math.inf
        return camera

    def __call__(self, raw: Tensor, camera: Camera) -> Tensor:
        """(N, 1, H, W) -> (N, bands, H, W); differentiable in the camera's curves."""
        stage = camera.crosstalk
        assert isinstance(stage, SpectralCrosstalk)
        responses, moments = stage.responses(), self.moments.to(raw.device)
        weights = camera.mosaic.place(torch.eye(len(responses), device=raw.device))
        # The padding around a frame, which keeps the periodic solve from joining its opposite edges.
        padding = 4
        problem = Problem(raw, LinearModel(weights, camera.tile), camera.noise).padded(padding)
        covariance = (responses.double() @ moments @ responses.double().T)[..., None, None]
        solve = ExactSolve(
            problem.model,
            problem.size,
            lambda y, x: covariance * self.spatial(y, x),
            camera.noise.read**2,
            free_mean=True,
        )
        return mix(spectra.regress(stage.bands, responses, moments), problem.crop(solve(problem.raw)))

    def errors(self, raw: Tensor, camera: Camera, cubes: Tensor, spatial: bool = False) -> dict[str, Tensor]:
        """Mean Delta E; with an IR band, its error in lightness units; and with `spatial`, S-CIELAB's Delta E."""
        pair = self(raw, camera), camera.bands_of(cubes)
        estimate, truth = (mix(self.light.to_xyz, image[:, :3]) for image in pair)
        errors = {"Delta E": metrics.delta_e(estimate, truth).mean()}
        if len(camera.bands) == 4:
            ours, true = (xyz_to_lab(image[:, 3:].expand(-1, 3, -1, -1))[:, 0] for image in pair)
            errors["IR Delta L"] = (ours - true).abs().mean()
        return errors | ({"S-CIELAB": metrics.spatial_delta_e(estimate, truth).mean()} if spatial else {})

    def scores(self, curves: Tensor, cubes: Sequence[Tensor], seed: int = 0, spatial: bool = False) -> dict[str, float]:
        """`errors`, as means over whole scenes."""
        camera = self.camera(curves)

        def score(number: int, cube: Tensor) -> dict[str, Tensor]:
            raw = camera.capture_spectra(cube[None], torch.Generator().manual_seed(seed + number))
            return self.errors(raw, camera, cube[None], spatial)

        return mean_scores(score(number, cube) for number, cube in enumerate(cubes))


def thesis_curves(light: spectra.Light, snr: float) -> Tensor:
    """The Gaussian curves that designs are scored against: the best of Ma's grid search at this SNR."""
    green = float(np.interp(snr, list(spectra.THESIS_GREEN), list(spectra.THESIS_GREEN.values())))
    return light.curves([spectra.THESIS[0], (550, green), *spectra.THESIS[2:]])


@torch.no_grad()
def design_sensitivity(
    recipe: SensitivityRecipe,
    progress: Progress | None = None,
    *,
    device: torch.device | str = "cpu",
    checkpoint: str | Path | None = None,
) -> Result:
    """Curves that minimise the mean Delta E, plus half the IR error. The camera's bands are linear sRGB and IR."""
    light = spectra.Light(recipe)
    cubes, unseen = recipe.data.cubes(light.wavelengths)
    wiener, plain = SpatioSpectralWiener(light, cubes, recipe.snr), light.curves(spectra.PLAIN)
    design = light.design(wiener.camera(plain), ["curves"], spectra.PLAIN).to(precise_device(torch.device(device)))
    design.start.clip.high = math.inf

    # The weight of the error in IR lightness, relative to Delta E. Higher gives up colour for IR.
    ir_weight = 0.5

    def loss(trial: Trial) -> Tensor:
        errors = wiener.errors(trial.raw, trial.camera, trial.scenes)
        return errors["Delta E"] + ir_weight * errors.get("IR Delta L", 0)

    search = search_of(recipe, batch=_BATCH, patch=recipe.patch)
    optimize(
        design, loss, cubes, search=search, checkpoint=checkpoint, progress=progress, _identity=identity_of(recipe)
    )
    designed, thesis = light.per_watt(design()), thesis_curves(light, recipe.snr)
    compared = {"designed": designed, "standard": thesis, "the starting curves": plain}
    scores = {name: wiener.scores(curves, unseen, recipe.seed, True) for name, curves in compared.items()}
    notes = [f"scores are means over unseen scenes ({len(unseen)}) at {recipe.snr:g} dB, restored by the Wiener filter"]
    notes.append("the standard curves are the optimum of the grid search in Ma 2012")
    if recipe.form == "gaussian" and isinstance(design.palette, Bells):
        shapes = zip(light.names, design.palette.gaussians().tolist(), strict=True)
        listed = ", ".join(f"{name} {centre:.0f}/{width:.0f} nm" for name, (centre, width) in shapes)
        notes.append(f"centre and half-width, before the filter in front: {listed}")
    responses = designed * light.power
    matrix = spectra.regress(responses, light.bands, wiener.moments)
    # Rounded down to six decimals, so that white does not clip.
    gain = math.floor(1e6 / float(matrix.sum(1).max())) / 1e6
    cfa = {"tile": ["".join(row) for row in light.tile], "gain": gain}
    noise = {"read": min(1.0, float(f"{wiener.noise * gain:.4g}"))}
    camera = light.written(light.names, matrix, designed, cfa, noise=noise)
    figure, axes = panels(1, 2, (5.5, 4))
    draw_curves(axes[0, 0], light, designed, thesis)
    draw_matching(axes[0, 1], light, designed)
    return Result(camera, scores | design.report(), figure, notes)
