"""Scoring a design's candidates on unseen scenes, as `solvers.compare` scores cameras."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from camsim.imaging.color import decode_srgb
from camsim.imaging.patches import central_part
from camsim.io.scenes import in_band_order
from camsim.model.camera import Camera, camera_tensor
from camsim.model.response import SpectralCrosstalk
from solvers.evaluation.bench import Bench, Targets
from solvers.evaluation.merit import Merit, SceneModel
from solvers.evaluation.protocol import Shots, encoded, in_light, shoot
from solvers.runtime.plan import Plan, Settings
from solvers.runtime.restoration import Method, find_solver
from training.design.camera_recipe import CameraRecipe
from training.design.common import evenly_spaced, spectral_scenes
from training.design.scoring import target_figures
from training.design.spread import unit_of
from training.design.variable import stored_light

# At most this many scenes are used to fit the closed form, and this many are scored, in a central crop of this side.
_MEASURED, _SCORED, _SIDE = 32, 12, 120
# With tolerances, a candidate's score is the mean over this many simulated units.
_UNITS = 6
_TITLES = {
    "snr_db": "SNR, dB",
    "mtf50": "MTF50",
    "delta_e": "Delta E",
    "false_colour": "false colour",
    "ir_leak": "IR leak, %",
}


class Judge:
    """A recipe's lights and scenes, for cameras like `start`.

    Attributes:
        stated_lights: the recipe's, as keyword arguments of `Camera.under`.
        lights: the same; or if there are none, a single empty table.
        daylight: the light in which colour error is capped.
        seen: the scenes to design on, as `optimize` takes them.
        held_out: the other scenes.
        unseen: the crops of `held_out` that are scored, in linear light.
        models: the statistics of the scenes in `seen`, for each light.
        notes: remarks on the scenes, for the report.
    """

    def __init__(self, recipe: CameraRecipe, start: Camera, device: torch.device | str) -> None:
        self.recipe, self._start, self.device = recipe, start, device
        self.stated_lights = [stored_light(light.plain()) for light in recipe.lights]
        self.lights = self.stated_lights or [{}]
        self.daylight = {"lux": 1e5, "gain": 1.0, "illuminant": "D65"} if recipe.lights else {}
        self._spectral = isinstance(start.crosstalk, SpectralCrosstalk)
        self.seen, self.held_out, self.notes = (
            spectral_scenes(recipe.data, start) if self._spectral else (*recipe.data.pictures(len(start.bands)), [])
        )
        self.unseen = self._some(self.held_out, _SCORED)

    def _some(self, scenes: Sequence[Tensor], most: int) -> list[Tensor]:
        side = _SIDE * self._start.optics.oversample
        parts = [central_part(scenes[place], side).clone() for place in evenly_spaced(len(scenes), most)]
        if self._spectral:
            return parts
        return [in_band_order(part if self.recipe.encoded else decode_srgb(part), self._start) for part in parts]

    @cached_property
    def models(self) -> list[SceneModel]:
        scenes, models = self._some(self.seen, _MEASURED), dict[str, SceneModel]()
        for light in self.lights:
            if (key := str(light.get("illuminant"))) not in models:
                models[key] = SceneModel.fit(self.lit(self._start, light), scenes)
        return [models[str(light.get("illuminant"))] for light in self.lights]

    @cached_property
    def day_targets(self) -> Targets:
        return Targets(self.lit(self._start, self.daylight))

    def lit(self, camera: Camera, light: dict[str, Any]) -> Camera:
        fixed_time = self.recipe.fixed_time and light is not self.daylight
        return in_light(camera.replace(corrections=None).to(self.device), light, fixed_time)

    def _bench(self, camera: Camera, method: Method, targets: Targets, unit: int | None = None) -> Bench:
        """A bench is used for only a few small frames, so its solves are not prepared as convolutions."""
        solver, settings = find_solver(method, camera, camera_tensor(camera).data), Settings()
        plan = Plan(camera, solver, settings, settings.frontend(camera, solver, None))
        generator = torch.Generator().manual_seed(self.recipe.seed)
        return Bench(self._unit(camera, unit) or camera, targets, plan, generator, camera)

    def _unit(self, camera: Camera, unit: int | None) -> Camera | None:
        if unit is None or self.recipe.spread is None:
            return None
        return unit_of(camera, self.recipe.spread, np.random.default_rng([self.recipe.seed, unit, 1]))

    def _units(self) -> Sequence[int | None]:
        return range(_UNITS) if self.recipe.spread else [None]

    def colour_error(self, camera: Camera) -> float | None:
        """`delta_e` by `direct` in ample daylight; None for a camera that sees no colour."""
        if self.day_targets.to_srgb is None:
            return None
        lit = self.lit(camera, self.daylight)
        return float(np.mean([float(self._bench(lit, "direct", self.day_targets, u).delta_e()) for u in self._units()]))

    def shots(self, camera: Camera, method: Method | None, scenes: Sequence[Tensor] = ()) -> list[Shots]:
        """The restored scenes in each light: by `method`, or if that is None, by the camera's best linear estimator."""
        found = []
        for light, model in zip(self.lights, self.models, strict=True):
            lit = self.lit(camera, light)
            benches = (self._bench(lit, method or "direct", self.day_targets, unit) for unit in self._units())
            each = [shoot(bench, scenes or self.unseen, None if method else model)[0] for bench in benches]
            found.append(Shots([x for s in each for x in s.images], [x for s in each for x in s.truths]))
        return found

    def errors(self, camera: Camera, method: Method | None) -> Tensor:
        """(lights, scenes, groups): squared errors of sRGB values. The groups are those of `Merit`."""
        order = camera.band_order() or []
        groups = [order[:3], order[3:]] if len(order) == 4 else [list(range(len(camera.bands)))]

        def of(image: Tensor, truth: Tensor) -> Tensor:
            squares = (encoded(image) - encoded(truth)).square().mean((0, 2, 3))
            return torch.stack([squares[group].mean() for group in groups])

        return torch.stack([torch.stack(list(map(of, s.images, s.truths))) for s in self.shots(camera, method)]).cpu()

    def expected(self, camera: Camera) -> Tensor:
        """`errors` of the linear estimator in closed form, as if of one scene."""
        layout, errors = torch.tensor(camera.mosaic.layout, device=self.device)[None], []
        for light, model in zip(self.lights, self.models, strict=True):
            merit = Merit(model, lit := self.lit(camera, light), camera.period, fixed_time=True)
            errors.append(torch.stack([merit.errors(layout, self._unit(lit, unit)) for unit in self._units()]).mean(0))
        return torch.stack(errors).cpu()

    def figures(self, camera: Camera, method: Method) -> list[dict[str, float]]:
        """The figures that are measured on the test targets, in each light."""
        rows = []
        # Draws of the noise over which the targets' figures are averaged. With one, chance could reverse a comparison.
        draws = 2
        for light in self.lights:
            bench = self._bench(lit := self.lit(camera, light), method, Targets(lit))
            figures = target_figures(bench, draws)
            rows.append({_TITLES[key]: value * (100 if key == "ir_leak" else 1) for key, value in figures.items()})
        return rows
