"""Defocus in place of an anti-aliasing filter (Ma 2012, chapters 3 and 4)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from numpy.polynomial import polynomial
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from camsim.errors import InputError
from camsim.host import Progress
from camsim.imaging.patches import central_part
from camsim.io.scenes import in_band_order
from camsim.model.camera import Camera, without_sensor_noise
from camsim.model.optics import mirror
from camsim.model.psf import disk_psf
from camsim.rendering.figures import panels
from solvers.linear.exact import expected_error
from solvers.linear.problem import Problem
from solvers.methods.wiener import SceneSpectrum, Wiener, fit_spectrum
from solvers.runtime.inputs import check_raw
from solvers.runtime.restoration import find_solver, restore
from training.design.common import DesignRecipe, identity_of, limits_of, search_of
from training.design.loop import odd_frame, optimize
from training.design.scoring import mean_scores, stored_psnrs
from training.design.trials import Trial
from training.design.variable import Design
from training.result import Result

#: The radii that are compared, in sensor pixels.
RADII = tuple(n / 20 for n in (0, *range(6, 25), 26, 28, 32))
# Pixels at the edge that are not scored, since the solvers must guess what lies beyond it.
_BORDER = 8
_NO_BLUR = {"defocus": None, "max_defocus": None, "antialias": None}


class _Predictor:
    """Predicts, from one probe frame, how well its scene would restore at other defocus radii.

    The Wiener filter's expected squared error per value has a closed form (Eqs. 3.22 and 4.34). Other methods have
    none, and are best at other radii: a network removes false colour and noise that a linear filter cannot. So such a
    method is run at a few radii, on the restored probe as a scene, and the closed form is corrected to match.
    """

    def __init__(self, probe: Tensor, camera: Camera, method: str) -> None:
        check_raw(probe, camera)
        # A probe needs this many pixels each way for its spectrum to be fitted.
        least_probe = 32
        if len(probe) != 1 or min(probe.shape[2:]) < least_probe:
            raise InputError(
                f"the probe is {tuple(probe.shape)}; "
                f"pass one frame, (1, 1, H, W), of {least_probe} pixels or more each way"
            )
        problem, probing = Problem.of(probe.detach(), camera), camera
        # Defocus trades against aliasing, so a scene finer than the sensor is always assumed.
        if camera.optics.oversample == 1:
            if camera.file.optics.kernels or camera.file.optics.kernel_grid:
                raise InputError("measured kernels do not show how the lens aliases; use a camera with `defocus`")
            camera = camera.replace(optics={"oversample": 2})
            problem = replace(problem, model=camera.linear_model())
        self.order = camera.band_order() or list(range(len(camera.bands)))
        self.spectrum: SceneSpectrum = fit_spectrum(replace(problem, model=problem.model.reordered(self.order)))
        self.noise = problem.noise.variance(probe.mean().clamp_min(0)) + 1e-9
        self.model = camera.replace(optics={"defocus": None, "max_defocus": None}).linear_model()
        # A disk within one scene pixel does not blur, so all smaller radii are alike.
        self.least_radius = 0.5 / camera.optics.oversample
        # The logarithm of the method's error over the closed form's, as a polynomial in the radius.
        self.correction = [0.0]
        if not isinstance(find_solver(method, camera, probe), Wiener):
            image = restore(probe, probing, "wiener")
            # Defects and a dark image belong to the probe's frame size, which the simulated frames do not have.
            self.correction = self._measured(image, camera.replace(corrections=None), method)

    def __call__(self, radii: Tensor) -> Tensor:
        """The error at one radius, or at one for each band; differentiable."""
        radius = radii.to(self.model.weights).mean().clamp_min(self.least_radius)
        terms = [coefficient * radius**power for power, coefficient in enumerate(self.correction)]
        return self._closed_form(radii) * torch.stack(terms).sum().exp()

    def _measured(self, image: Tensor, camera: Camera, method: str) -> list[float]:
        """The `correction` for a method, from the restored probe."""
        # How many radii are simulated, and the side of the part of the image that is used. More of either takes longer.
        count, side = 5, 1024
        # Scenes look alike at all scales, so the image at half its size stands in for one with detail past the
        # Nyquist limit.
        step = camera.optics.oversample
        scene = functional.interpolate(central_part(image, side), scale_factor=step / 2, mode="bicubic")
        scene = mirror(scene.clamp(0, 1), _BORDER * step)
        radii, ratios = np.linspace(self.least_radius, RADII[-1], count).tolist(), []
        for radius in radii:
            # Every radius gets the same noise, so that chance does not favour one.
            error = _true_error(with_defocus(camera, radius), scene, method, torch.Generator().manual_seed(0))
            ratios.append((error + 1e-12) / (float(self._closed_form(torch.tensor([radius]))) + 1e-12))
        return polynomial.polyfit(radii, np.log(ratios), count - 1).tolist()

    def _closed_form(self, radii: Tensor) -> Tensor:
        transfer = self.model.transfer
        kernels = disk_psf(
            radii.to(self.model.weights) * transfer.oversample, 2 * math.ceil(RADII[-1] * transfer.oversample) + 1
        )
        model = replace(self.model, transfer=replace(transfer, kernels=(*transfer.kernels, kernels)))
        size = odd_frame(model.period)
        return expected_error(model.reordered(self.order), size, self.spectrum, self.noise).diagonal().mean()


def _true_error(camera: Camera, scene: Tensor, method: str, generator: torch.Generator) -> float:
    return 10 ** (-stored_psnrs(camera, scene, method, generator, border=_BORDER)["PSNR"] / 10)


@torch.no_grad()
def predict_errors(
    probe_raw: Tensor, camera: Camera, radii: Sequence[float] = RADII, method: str = "auto"
) -> list[float]:
    """The mean squared error to expect at each radius. Arguments are those of `choose_defocus`.

    For any method but the Wiener filter it is only a relative score: the error on a scene made from the probe.
    """
    if not all(0 <= radius <= RADII[-1] for radius in radii):
        raise InputError(f"errors are predicted for radii from 0 to {RADII[-1]:g} pixels; give radii in that range")
    predictor = _Predictor(probe_raw, camera, method)
    return [float(predictor(torch.tensor([radius]))) for radius in radii]


def choose_defocus(probe_raw: Tensor, camera: Camera, method: str = "auto") -> float:
    """The defocus radius, in sensor pixels, at which this scene will restore best; 0 for none.

    The scene's spectrum is fitted to the probe and continued past the Nyquist limit, and the expected
    error of the aliasing-aware Wiener filter is minimised over the radius. Any other method is also run
    at five radii, on a scene made from the probe, and that error is corrected to match.

    Args:
        probe_raw: (1, 1, H, W), best taken at a radius of about 0.75, which keeps aliasing out of the fit.
        camera: as it took the probe.
        method: the one that will restore the final frame.
    """
    return RADII[int(np.argmin(predict_errors(probe_raw, camera, RADII, method)))]


class DefocusRecipe(DesignRecipe):
    """A defocus design. Scenes are used as stored, on a grid `oversample` times finer than the sensor.

    Attributes:
        camera: a camera file or preset.
        noise: if given, a read noise that replaces the camera's noise.
        probe: the radius at which probe frames are taken.
        method: restores the frames that are scored.
        per_band: learn a radius for each band, not one for all.
    """

    steps: Annotated[int, Field(ge=1)] = 40
    camera: str = "grbg"
    oversample: Annotated[int, Field(ge=2, le=8)] = 2
    noise: Annotated[float, Field(ge=0, le=1)] | None = None
    probe: Annotated[float, Field(ge=0, le=RADII[-1])] = 0.75
    method: str = "wiener"
    per_band: bool = True


def with_defocus(camera: Camera, radius: float | Sequence[float]) -> Camera:
    """The camera at one radius for all bands, or one for each, in sensor pixels."""
    radii = [radius] * len(camera.bands) if isinstance(radius, int | float) else list(radius)
    return camera.replace(optics={"defocus": radii, "max_defocus": None})


@torch.no_grad()
def design_defocus(
    recipe: DefocusRecipe,
    progress: Progress | None = None,
    *,
    device: torch.device | str = "cpu",
    checkpoint: str | Path | None = None,
) -> Result:
    """Radii learned over the scenes, scored beside focus, a four-spot filter, and a radius chosen per scene."""
    camera = Camera.load(recipe.camera).replace(optics=_NO_BLUR | {"oversample": recipe.oversample})
    if recipe.noise is not None:
        camera = without_sensor_noise(camera).replace(noise=None).replace(noise={"read": recipe.noise})
    # Scenes are cropped to this many sensor pixels each way. A larger crop takes longer.
    crop = 256
    side, generator = crop * recipe.oversample, torch.Generator().manual_seed(recipe.seed)
    scenes, unseen = (
        [in_band_order(scene[None, :, :side, :side], camera) for scene in part]
        for part in recipe.data.pictures(len(camera.bands))
    )
    if recipe.limits.defocus > RADII[-1]:
        raise InputError(f"errors are predicted up to a radius of {RADII[-1]}; lower limits.defocus")
    probing, placed = with_defocus(camera, recipe.probe), with_defocus(camera, recipe.probe).to(device)
    predictors = [_Predictor(probing(scene, generator).to(device), placed, recipe.method) for scene in scenes]
    limits = recipe.limits if "defocus" in recipe.limits.model_fields_set else limits_of(recipe, defocus=RADII[-1])
    # Where a search starts, in sensor pixels, and how many scenes each step predicts.
    first_radius, scenes_a_step = 0.6, 6
    design = Design(with_defocus(camera, first_radius), "defocus", limits, one_radius=not recipe.per_band).to(device)
    search = search_of(recipe, batch=min(len(predictors), scenes_a_step))

    def loss(trial: Trial) -> Tensor:
        chosen = trial.rng.permutation(len(predictors))[: search.batch][trial.share]
        return torch.stack([predictors[i](trial.camera.optics.blurs[0].radius).log() for i in chosen]).mean()

    optimize(design, loss, search=search, checkpoint=checkpoint, progress=progress, _identity=identity_of(recipe))
    designed = design.finished()
    learned = designed.file.optics.defocus or ()

    def mean_psnr(cameras: Sequence[Camera]) -> dict[str, float]:
        """With a camera for each unseen scene."""
        pairs = zip(cameras, unseen, strict=True)
        return mean_scores(stored_psnrs(*pair, recipe.method, generator, border=_BORDER) for pair in pairs)

    predicted = [predict_errors(probing(scene, generator), probing, RADII, recipe.method) for scene in unseen]
    chosen = [RADII[int(np.argmin(errors))] for errors in predicted]
    compared = {"in focus": camera, "four-spot filter": camera.replace(optics={"antialias": 1.0}), "designed": designed}
    scores = {name: mean_psnr([variant] * len(unseen)) for name, variant in compared.items()}
    scores["designed"] |= {f"radius {band}": radius for band, radius in zip(camera.bands, learned, strict=True)}
    scores["chosen per scene"] = mean_psnr([with_defocus(camera, radius) for radius in chosen])

    figure, axes = panels(1, min(3, len(unseen)))
    for plot, scene, errors, radius in zip(axes[0], unseen, predicted, chosen, strict=False):
        true = [_true_error(with_defocus(camera, each), scene, recipe.method, generator) for each in RADII[::2]]
        plot.semilogy(RADII[::2], true, ".-", label="true")
        plot.semilogy(RADII, errors, "--", label="predicted")
        plot.axvline(radius, color="k", linewidth=0.7)
        plot.set(xlabel="defocus radius, sensor pixels", ylabel="mean squared error")
        plot.legend()
    note = f"scores are means over unseen scenes ({len(unseen)}), restored by {recipe.method}"
    return Result(designed, scores, figure, [note])


def design_from_probe(probe_raw: Tensor, camera: Camera, method: str = "auto") -> Result:
    """`choose_defocus` as a design: the camera at the chosen radius, and the predicted curve."""
    errors = predict_errors(probe_raw, camera, RADII, method)
    best = int(np.argmin(errors))
    figure, axes = panels(1, 1)
    axes[0, 0].plot(RADII, np.array(errors) / errors[0], ".-")
    axes[0, 0].set(xlabel="defocus radius, sensor pixels", ylabel="predicted error, relative to focus")
    scores = {"chosen": {"radius": RADII[best], "predicted dB over focus": 10 * math.log10(errors[0] / errors[best])}}
    return Result(with_defocus(camera, RADII[best]), scores, figure)
