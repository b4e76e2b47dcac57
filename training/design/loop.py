"""The one design loop: any camera, any loss, any solver, in several lights."""

import copy
import json
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from camsim.devices import seeded_generator
from camsim.errors import InputError
from camsim.host import Progress
from camsim.imaging.color import decode_srgb
from camsim.io.scenes import in_band_order
from camsim.model.camera import camera_tensor
from camsim.model.response import SpectralCrosstalk
from camsim.model.sheet import LightTable
from camsim.model.values import Positive
from camsim.text import Table, added
from camsim.torch_tools import LazySequence
from solvers.evaluation.bench import Targets
from solvers.evaluation.merit import SceneModel
from solvers.evaluation.protocol import unclipped
from solvers.linear.solver import Solver
from solvers.linear.spectra import PowerLaws
from solvers.methods.direct import Direct
from solvers.runtime.restoration import Method, find_solver
from training.design.spread import Spread, check_spread, unit_of
from training.design.trials import Loss, Setting, Trial, as_loss, crops, takes_spectra
from training.design.variable import Design
from training.fit.loop import descend
from training.fit.optimizer import optimizers
from training.fit.runs import Checkpoint, group_share, own_part
from training.learning.patches import PATCH_MARGIN, as_scene

# The last share of a run in which choices are discrete, so that the other values can adapt to them.
_SETTLING = 0.2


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


def optimize(
    design: Design,
    loss: str | Mapping[str, float] | Loss = "restored",
    scenes: Sequence[Tensor] = (),
    *,
    solver: Method = "direct",
    lights: Sequence[Mapping[str, Any]] = (),
    search: Search | None = None,
    checkpoint: str | Path | None = None,
    progress: Progress | None = None,
    _identity: str = "",
    _models: Sequence[SceneModel] = (),
) -> Design:
    """Descend on `loss`, changing `design` in place. Returns it; `design.finished()` is the camera.

    It runs on the design's device, and reads nothing back within a step. In a `torch.distributed` group, the
    processes share each step's patches, and get the result that one would.

    Args:
        loss: a function from a `Trial` to a scalar, which should be a mean over the trial's patches. Or a name, or
            names with their weights: "restored", the logarithm of the restored patches' squared error; "linear",
            that of the camera's best linear estimator for such scenes, in closed form; "expected", that of the direct
            solve in closed form, which needs no scenes; or a figure of `solvers.compare`:
            "psnr", "snr_db", "mtf50", "delta_e", "false_colour" or "ir_leak".
        scenes: (channels, H, W) each: sRGB-encoded pictures, or reflectances at the camera's wavelengths.
        solver: as for `restore`. To train it too, pass a `Solver`, and set `search.solver_rate`.
        lights: the arguments of `Camera.under` for each light. The loss is their mean.
        checkpoint: written every few seconds; if it exists, the run resumes from it exactly.
    """
    search, objective, (rank, world) = search or Search(), as_loss(loss), group_share()
    if search.solver_rate and not isinstance(solver, Solver):
        raise InputError("solver_rate trains a solver in place; pass one, such as solvers.load_weights('fast-rgb')")
    stage = Stage(design, scenes, solver, lights, search, _models)
    trained = solver if search.solver_rate and isinstance(solver, Solver) else nn.Module()
    learned = [p for p in design.parameters() if p.requires_grad]
    others = optimizers(trained.to(design.silicon.device).requires_grad_(), search.solver_rate or 1.0)
    if not learned and not others:
        raise InputError("there is nothing to learn; name some factors, or train the solver")
    share = own_part(search.batch, rank, world)
    weight = (share.stop - share.start) / search.batch / len(stage.cameras)
    adapts = others or any(not name.endswith("logits") for name, p in design.named_parameters() if p.requires_grad)

    def total(step: int) -> Tensor:
        hardness = step / search.steps / (1 - _SETTLING if adapts else 1)
        # A process without patches has nothing to add.
        trials = stage.trials([search.seed, step], hardness, share) if weight else []
        return weight * sum((_checked(objective(trial)) for trial in trials), design.silicon.new_zeros(()))

    def stored(stepping: Sequence[torch.optim.Optimizer]) -> Checkpoint:
        named = [value if isinstance(value, str | Mapping) else None for value in (loss, solver)]
        identity = json.dumps([_identity, design._identity, search.model_dump(), stage.lights, named, len(scenes)])
        return Checkpoint(Path(checkpoint or ""), identity, nn.ModuleList([design, trained]), stepping)

    descend(learned, total, search, progress, design.project, others=others, stored=stored if checkpoint else None)
    return design


def _checked(loss: object) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        found = tuple(loss.shape) if isinstance(loss, Tensor) else type(loss).__name__
        raise InputError(f"the loss returned {found}; return one value as a tensor, such as its mean")
    if not loss.requires_grad:
        raise InputError("the loss does not depend on anything that is learned; change it, or learn more")
    return loss.reshape(())


class Stage:
    """A design in its lights, with its scenes and solver: all that is needed to make trials."""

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

        @cache
        def restorer() -> Solver:
            found = find_solver(solver, start, camera_tensor(start).data)
            if found is not solver:  # a shipped one is shared with other callers
                found = copy.copy(found)
                found.margin = PATCH_MARGIN
            return found

        @cache
        def prior() -> PowerLaws:
            direct = find_solver("direct", start, camera_tensor(start).data)
            return (
                direct.spectrum if isinstance(direct, Direct) else PowerLaws(1).to(camera_tensor(start))
            ).requires_grad_(False)

        @cache
        def model(place: int) -> SceneModel:
            if models:
                return models[place]
            if not len(scenes):
                raise InputError("this loss needs scenes; pass some")
            some = [self._linear(_Scenes(scenes)[i][None])[0] for i in range(0, len(scenes), -(-len(scenes) // 32))]
            camera = self.cameras[place]
            if isinstance(camera.crosstalk, SpectralCrosstalk) and not takes_spectra(camera, len(some[0])):
                raise InputError("the linear loss needs spectra for a camera with curves; pass reflectances")
            return SceneModel.fit(camera, some)

        if search.spread is not None:
            check_spread(search.spread, start)
        self.settings = [
            Setting(
                restorer,
                cache(partial(Targets, camera)),
                prior,
                partial(model, place),
                search.encoded,
                search.fixed_time,
            )
            for place, camera in enumerate(self.cameras)
        ]

    def trials(
        self, seed: list[int], hardness: float = 1.0, share: slice = slice(None), scene: Tensor | None = None
    ) -> list[Trial]:
        """One for each light: on random patches, or on the whole of one scene."""

        def draw(rng: np.random.Generator) -> Tensor:
            side = self.search.patch * self.design.start.optics.oversample
            return self._linear(
                crops(_Scenes(self.scenes), side, self.search.batch, rng) if scene is None else scene[None]
            )

        trials = []
        for place, (camera, setting) in enumerate(zip(self.cameras, self.settings, strict=True)):
            rng = np.random.default_rng([*seed, place])
            generator = seeded_generator(camera.device, int(rng.integers(2**62)))
            now, spread = self.design._as_now(camera, hardness), self.search.spread
            now = now if self.search.fixed_time else unclipped(now)
            unit = None if spread is None else unit_of(now, spread, rng)
            trials.append(Trial(now, rng, generator, share, setting, draw, unit))
        return trials

    def _linear(self, patches: Tensor) -> Tensor:
        camera = self.design.start
        if takes_spectra(camera, patches.shape[1]):
            if self.search.encoded:
                raise InputError("encoded is for pictures, and these scenes are reflectances; turn it off")
            return patches
        if patches.shape[1] != len(camera.bands):
            raise InputError(
                f"the scenes have {patches.shape[1]} channels; give the camera's {len(camera.bands)} bands"
            )
        return in_band_order(patches if self.search.encoded else decode_srgb(patches), camera)


class _Scenes(LazySequence[Tensor]):
    """A list or a Dataset, whose items are checked as they are read."""

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = items

    def __len__(self) -> int:
        return len(self.items)

    def item(self, index: int) -> Tensor:
        return as_scene(self.items[index])
