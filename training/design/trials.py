"""`Trial`, which a design's loss is given, and the `Stage` that makes one for each light and step."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from camsim.devices import seeded_generator
from camsim.errors import InputError
from camsim.imaging.color import decode_srgb
from camsim.io.scenes import in_band_order
from camsim.model.camera import Camera, camera_tensor
from camsim.model.optics import baseband
from camsim.model.response import SpectralCrosstalk
from camsim.model.sheet import LightTable
from camsim.model.values import Positive
from camsim.text import Table, added
from solvers.evaluation.bench import Bench, Targets
from solvers.evaluation.merit import Merit, SceneModel
from solvers.evaluation.protocol import unclipped
from solvers.linear.solver import Solver
from solvers.linear.spectra import PowerLaws
from solvers.methods.direct import Direct
from solvers.runtime.restoration import Method, bind, find_solver
from training.design.spread import Spread, check_spread, unit_of
from training.design.variable import Design
from training.learning.patches import PATCH_MARGIN, as_scene


class Search(Table):
    """How to descend.

    Attributes:
        steps: of Adam.
        rate: its learning rate for the camera, which falls to zero over the steps.
        batch: patches in a step, for each light. Processes share them.
        patch: their side, in sensor pixels.
        encoded: capture pictures' gamma-encoded values as they are, as the demosaicking literature does.
        solver_rate: above zero, the solver is trained too, at this rate. About 0.003 suits a network.
        fixed_time: keep each light's time. By default it is the longest, and is cut so that white does not clip.
        spread: frames are taken by a new unit at each step, and restored as if by the camera as designed.
    """

    steps: Annotated[int, Field(ge=1)] = 200
    rate: Positive = 0.03
    seed: Annotated[int, Field(ge=0)] = 0
    batch: Annotated[int, Field(ge=1, le=1024)] = 4
    patch: Annotated[int, Field(ge=16, le=1024)] = 48
    encoded: bool = False
    solver_rate: Annotated[float, Field(ge=0)] = 0.0
    fixed_time: bool = added(False)
    spread: Spread | None = added(None)


@dataclass(frozen=True)
class Trial:
    """One step of a design in one light. Each tensor is made when it is first asked for, with its gradients.

    Attributes:
        camera: as it is now.
        rng: and `generator`, for a loss's own random choices and noise. Both are set by the seed and the step.
        share: which of the step's patches this process has. `scenes` and all that follow hold those alone.
    """

    camera: Camera
    rng: np.random.Generator
    generator: torch.Generator | None
    share: slice
    _stage: "Stage"
    # The number of its light.
    _light: int
    # A whole scene, in place of random patches.
    _scene: Tensor | None = None
    # The unit that takes the frames, if units differ from the design.
    _unit: Camera | None = None

    @property
    def scenes(self) -> Tensor:
        """(N, channels, H, W): bands in linear light, or reflectances at the camera's wavelengths."""
        return self._all_scenes[self.share]

    @cached_property
    def raw(self) -> Tensor:
        """(N, 1, H, W): their frames, with noise."""
        camera = self._unit or self.camera
        capture = camera.capture_spectra if self._by_wavelength else camera
        # All are captured, so that a patch's noise does not depend on the number of processes.
        return capture(self._all_scenes, self.generator)[self.share]

    @cached_property
    def image(self) -> Tensor:
        """(N, bands, H, W): the frames, restored."""
        return self.restore(self.raw)

    @cached_property
    def truth(self) -> Tensor:
        """What `image` should be."""
        bands = self.camera.bands_of(self.scenes) if self._by_wavelength else self.scenes
        return baseband(bands, self.camera.optics.oversample)

    def restore(self, raw: Tensor) -> Tensor:
        """Any frames of this camera, through the design's solver."""
        return bind(self.camera, self._stage.solver)(raw)

    @cached_property
    def _all_scenes(self) -> Tensor:
        patches = self._stage.patches(self.rng) if self._scene is None else self._scene[None]
        return self._stage.in_linear_light(patches).to(camera_tensor(self.camera))

    @property
    def _by_wavelength(self) -> bool:
        return _takes_spectra(self.camera, self._all_scenes.shape[1])

    @cached_property
    def _bench(self) -> Bench:
        targets = self._stage.targets(self._light)
        return Bench(self._unit or self.camera, targets, self.restore, self.generator, self.camera)

    def _linear_errors(self) -> Tensor:
        """See `Merit.errors`."""
        camera, stage = self.camera, self._stage
        layout = camera.mosaic.place(torch.arange(len(camera.filters), device=camera.device))[None]
        return Merit(stage.model(self._light), camera, camera.period, stage.search.fixed_time).errors(
            layout, self._unit
        )


class Stage:
    """A design in its lights, with its scenes and solver: all that is needed to make trials.

    What only some losses need is made when it is first asked for.

    Args:
        models: the scenes' statistics in each light, if they are already fitted.
    """

    def __init__(
        self,
        design: Design,
        scenes: Sequence[Tensor],
        solver: Method,
        lights: Sequence[Mapping[str, Any]],
        search: Search,
        models: Sequence[SceneModel] = (),
    ) -> None:
        start, self.design, self.scenes, self.search = design.start, design, scenes, search
        self.lights = [LightTable.check(dict(light), "a light").plain() for light in lights]
        if any("lux" not in light for light in self.lights):
            raise InputError("a light needs its level; give lux")
        unlit = not lights and (start.sensor is None or start.sensor.lux is None)
        if unlit and ("f_number" in design.learn or (start._file.sensor_noise() and design.learn - {"defocus"})):
            raise InputError(
                "what the filters and the lens let in only counts in a stated light; give lights, with lux"
            )
        self.cameras = [design._under(light) for light in self.lights] or [start]
        if search.spread is not None:
            check_spread(search.spread, start)
        self._method, self._models, self._targets = solver, dict(enumerate(models)), dict[int, Targets]()

    @cached_property
    def solver(self) -> Solver:
        start = self.design.start
        found = find_solver(self._method, start, camera_tensor(start).data)
        if found is not self._method:  # a shipped one is shared with other callers
            found = copy.copy(found)
            found.margin = PATCH_MARGIN
        return found

    @cached_property
    def prior(self) -> PowerLaws:
        start = self.design.start
        direct = find_solver("direct", start, camera_tensor(start).data)
        prior = direct.spectrum if isinstance(direct, Direct) else PowerLaws(1).to(camera_tensor(start))
        return prior.requires_grad_(False)

    def targets(self, light: int) -> Targets:
        if light not in self._targets:
            self._targets[light] = Targets(self.cameras[light])
        return self._targets[light]

    def model(self, light: int) -> SceneModel:
        if light not in self._models:
            camera, count = self.cameras[light], self._scene_count()
            # The most scenes that the statistics are fitted to.
            most = 32
            places = range(0, count, math.ceil(count / most))
            some = [self.in_linear_light(as_scene(self.scenes[place])[None])[0] for place in places]
            if isinstance(camera.crosstalk, SpectralCrosstalk) and not _takes_spectra(camera, len(some[0])):
                raise InputError("the linear loss needs spectra for a camera with curves; pass reflectances")
            self._models[light] = SceneModel.fit(camera, some)
        return self._models[light]

    def trials(
        self, seed: list[int], hardness: float = 1.0, share: slice = slice(None), scene: Tensor | None = None
    ) -> list[Trial]:
        """One for each light: on random patches, or on the whole of one scene."""
        trials = []
        for light, camera in enumerate(self.cameras):
            rng = np.random.default_rng([*seed, light])
            generator = seeded_generator(camera.device, int(rng.integers(2**62)))
            now, spread = self.design._as_now(camera, hardness), self.search.spread
            now = now if self.search.fixed_time else unclipped(now)
            unit = None if spread is None else unit_of(now, spread, rng)
            trials.append(Trial(now, rng, generator, share, self, light, scene, unit))
        return trials

    def patches(self, rng: np.random.Generator) -> Tensor:
        """A step's random crops of the scenes."""
        count, side = self._scene_count(), self.search.patch * self.design.start.optics.oversample
        picked = [as_scene(self.scenes[int(rng.integers(count))]) for _ in range(self.search.batch)]
        if min(min(scene.shape[1:]) for scene in picked) < side:
            raise InputError(f"a scene is smaller than the {side} pixels that a patch needs; lower `patch`")
        corners = [[rng.integers(n - side + 1) for n in scene.shape[1:]] for scene in picked]
        crops = [scene[:, y : y + side, x : x + side] for scene, (y, x) in zip(picked, corners, strict=True)]
        return torch.stack(crops)

    def in_linear_light(self, patches: Tensor) -> Tensor:
        """Pictures as the camera's bands, decoded unless the search is `encoded`. Reflectances stay as they are."""
        camera = self.cameras[0]
        if _takes_spectra(camera, patches.shape[1]):
            if self.search.encoded:
                raise InputError("encoded is for pictures, and these scenes are reflectances; turn it off")
            return patches
        if patches.shape[1] != len(camera.bands):
            raise InputError(
                f"the scenes have {patches.shape[1]} channels; give the camera's {len(camera.bands)} bands"
            )
        return in_band_order(patches if self.search.encoded else decode_srgb(patches), camera)

    def _scene_count(self) -> int:
        if not len(self.scenes):
            raise InputError("this loss needs scenes; pass some")
        return len(self.scenes)


def _takes_spectra(camera: Camera, channels: int) -> bool:
    return isinstance(camera.crosstalk, SpectralCrosstalk) and channels == len(camera.wavelengths)
