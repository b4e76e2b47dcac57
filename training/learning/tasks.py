"""Tasks: each simulates a batch, runs the model on it, and scores the result."""

import copy
import pickle
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.devices import seeded_generator
from camsim.errors import InputError
from camsim.imaging.color import encode_for_loss, mix
from camsim.io.scenes import in_band_order
from camsim.model.camera import Camera
from camsim.model.linear import repeat_tile
from camsim.model.optics import baseband
from camsim.model.sensor import Clip
from camsim.model.stack import Group
from camsim.rendering.developing import pick
from camsim.torch_tools import tensors_in
from solvers.linear.solver import Solver, traits_of
from solvers.methods.finer import Finer
from solvers.runtime.cache import cached_plan
from solvers.runtime.frontend import Frontend, Gain, dim_light_boost
from solvers.runtime.inputs import check_camera
from solvers.runtime.plan import Plan, Settings
from solvers.runtime.restoration import find_solver, for_these_bands
from solvers.runtime.stacks import GroupFrontend
from solvers.runtime.virtual import for_scale
from training.fit.feed import Staged
from training.learning.cameras import CameraMix, happens, misdescribed, quieter, random_cameras
from training.learning.guides import correlated_noise, imperfect_guide, imperfect_reference
from training.learning.patches import as_scene, random_patch
from training.learning.shots import CONTEXT, Shot, exposed, inner, with_deep_shade, with_dim_bands
from training.learning.stream import SceneStream
from training.learning.variety import false_colour, with_coloured_print, with_marks

# Hard-example mining picks each patch from this many candidates.
_CANDIDATES = 5
_ANY_SOLVER = Solver()


@dataclass(frozen=True)
class _Batch:
    """The part of a batch drawn on the CPU. `cameras` is None if the task has a camera; `rng` draws the remainder."""

    shot: Shot
    cameras: list[Camera] | None
    ideal: bool
    encoded: bool
    rng: np.random.Generator

    def pin_memory(self) -> "_Batch":
        shot = replace(self.shot, scene=self.shot.scene.pin_memory(), white=self.shot.white.pin_memory())
        return replace(self, shot=shot)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle the cameras to bytes: otherwise each of their many small tensors would take a block of shared memory.
        return _unpacked, (self.shot, pickle.dumps(self.cameras), self.ideal, self.encoded, self.rng)


def _unpacked(shot: Shot, cameras: bytes, *rest: Any) -> _Batch:
    return _Batch(shot, pickle.loads(cameras), *rest)


@dataclass(frozen=True)
class Task(Staged):
    """Draws patches from sRGB-encoded `scenes`, or from `synthetic` with probability `synthetic_share`.

    Scenes are (bands, H, W) from 0 to 1, in a list or a `torch.utils.data.Dataset`, which is read as patches are
    needed. Of an item such as (image, label), the first part is the scene.

    Calling it with a model and a random generator gives each patch's mean squared error, (N, groups).
    """

    scenes: Sequence[Tensor]
    synthetic: Sequence[Tensor] = ()
    synthetic_share: float = 0.15
    patch: int = 62
    batch: int = 4

    @property
    def _identity(self) -> str:
        """Differs between tasks, so that one does not resume another's checkpoint."""
        # Keyword-only fields count only if they differ from their defaults, so that older checkpoints still match.
        used = [key for key in fields(self)[2:] if not key.kw_only or getattr(self, key.name) != key.default]
        values = (getattr(self, key.name) if not key.kw_only else (key.name, getattr(self, key.name)) for key in used)
        in_memory = isinstance(self.scenes, list | tuple)
        listed = (*self.scenes, *self.synthetic) if in_memory else (self._first,)
        scenes = [tuple(scene.shape) + tuple(scene[0, 0, :3].tolist()) for scene in map(as_scene, listed)]
        scenes += [] if in_memory else [(len(self.scenes),)]
        return str(zlib.crc32(repr([scenes, *(v.file if isinstance(v, Camera) else v for v in values)]).encode()))

    def _seek(self, step: int) -> None:
        if isinstance(self.scenes, SceneStream):
            self.scenes.seek(step)

    @cached_property
    def _first(self) -> Tensor:
        return as_scene((self.scenes if len(self.scenes) else self.synthetic)[0])

    @property
    def _groups(self) -> int:
        """How many errors each patch has."""
        return 1

    def _patches(self, rng: np.random.Generator, size: int) -> Tensor:
        rendered = rng.random(self.batch) < (self.synthetic_share if len(self.scenes) else 1)
        sources = (self.synthetic if r and len(self.synthetic) else self.scenes for r in rendered)
        return torch.stack([random_patch(source, size, rng) for source in sources])


@dataclass(frozen=True)
class RestoreTask(Task):
    """Restore raw patches from `camera`, or from a new random camera each batch.

    Errors are of sRGB values, with visible and IR bands as separate groups.

    Attributes:
        mix: the random cameras' traits.
        encoded: the share of batches whose gamma-encoded values are fed to the camera as they are.
        overexposed: the share of batches that clip.
        reference: also give the model an imperfectly aligned mono frame.
        raw_like: the share of batches with the paler colours and wider range of light that sensors see.
        marked: the share of patches with stars or fine print drawn over them.
        stacked: give each patch its own random camera, as `CameraMix.sample` does, and not each batch.
        night: the share of RGB-IR batches in which the visible light, or less often the IR, is up to 100 times dimmer.
        high_contrast: the share of batches with an unclipped edge of 4 to 11 stops.
        early_clip: the share of batches that clip under white, and not at one level for all sites.
        coloured_print: the share of patches with fine print in a strong colour.
        mined: the share of batches whose patches are chosen for their moire and false colour.
        scale: as for `restore`. The scenes' pixels are then this many times finer than the sensor's.
    """

    camera: Camera | None = None
    mix: CameraMix = field(default_factory=CameraMix)
    encoded: float = 0.0
    overexposed: float = 0.2
    reference: bool = False
    raw_like: float = field(default=0.0, kw_only=True)
    marked: float = field(default=0.0, kw_only=True)
    stacked: bool = field(default=False, kw_only=True)
    night: float = field(default=0.0, kw_only=True)
    high_contrast: float = field(default=0.0, kw_only=True)
    early_clip: float = field(default=0.0, kw_only=True)
    coloured_print: float = field(default=0.0, kw_only=True)
    mined: float = field(default=0.0, kw_only=True)
    scale: int = field(default=1, kw_only=True)

    def _draw(self, rng: np.random.Generator) -> _Batch:
        bands = len(self._first)
        if self.scale != 1 and (self.stacked or self.reference):
            raise InputError("a scale is for one camera a batch, without a second frame; turn stacked off")
        if self.camera is not None and len(check_camera(self.camera).bands) != bands:
            raise InputError(f"the scenes have {bands} bands; read them with the camera's {len(self.camera.bands)}")
        if self.stacked and (self.camera is not None or self.reference):
            raise InputError("stacked is for random cameras, without a second frame; turn it off")
        if self.night and bands != 4:
            raise InputError(f"night is for RGB-IR scenes, and these have {bands} bands; set it to 0")
        ideal = self.camera is None and rng.random() < self.mix.ideal
        if self.camera is None:
            drawn = random_cameras(rng, bands, self.mix, ideal, self.batch if self.stacked else None)
            cameras = [for_scale(camera, self.scale) for camera in drawn]
        else:
            cameras = [self._own]
        step = cameras[0].optics.oversample
        # Patches are prepared on the CPU, as in a data loader, and copied to the device once.
        patches = self._mined_patches(rng, (self.patch + 2 * CONTEXT) * step)
        scene = torch.stack([self._marked(patch, rng, step) for patch in patches])
        encoded = ideal or rng.random() < (self.encoded if step == 1 else 2 * self.encoded)
        shot = Shot(scene, torch.ones_like(scene[..., :1, :1])) if encoded else self._shot(scene, rng, cameras)
        return _Batch(shot, None if self.camera else cameras, ideal, encoded, rng)

    def _scored(self, model: nn.Module, drawn: _Batch, part: slice = slice(None)) -> Tensor:
        """(N, groups): the mean squared error of the visible bands, and of IR."""
        restored, truth = self._pairs(model, drawn, part)
        difference = restored - truth
        # Borders get less weight, since they are a far larger share of a patch than of a frame.
        weight = torch.full_like(difference[0, 0], 0.15)
        weight[3:-3, 3:-3] = 1
        error = (difference.square() * weight).sum((2, 3)) / weight.sum()
        return torch.stack([group.mean(1) for group in (error.split(3, 1) if error.shape[1] == 4 else [error])], 1)

    def _pairs(self, model: nn.Module, drawn: _Batch, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Results and targets in sRGB. The whole batch is simulated, so a part does not depend on how it is split."""
        shot, ideal, encoded, rng = drawn.shot, drawn.ideal, drawn.encoded, drawn.rng
        cameras = drawn.cameras or [self._own]
        camera, step, device = cameras[0], cameras[0].optics.oversample, next(model.parameters()).device
        scene, white = (each.to(device, non_blocking=True) for each in (shot.scene, shot.white))
        if self.camera is not None:  # a white scene of 1 should just fill the solver's range, whatever its units
            unit = camera.crosstalk.matrix().sum(1).max() * dim_light_boost(camera)
            scene, white = scene / unit, white / unit
        generator = seeded_generator(device, int(rng.integers(2**62)))
        truth = baseband(scene, step // self.scale)[inner(self.scale)]
        white = white if white.shape[-1] == 1 or self.scale == 1 else functional.interpolate(white, truth.shape[2:])
        guide = imperfect_reference(truth, camera.noise, rng)[part] if self.reference else None
        actual = cameras
        if not ideal and happens(rng, self.mix.wrong):
            # No solver can undo an unknown colour error, so the target gets it too. Mosaic artefacts still count.
            actual = [misdescribed(rng, stated) for stated in cameras]
            truth = mix(torch.stack([_colour_error(*pair) for pair in zip(actual, cameras, strict=True)]), truth)
        elif not ideal and happens(rng, self.mix.overstated):
            actual = [quieter(rng, stated) for stated in cameras]
        raw = self._captured(actual, in_band_order(scene, camera), shot, generator, rng)
        raw, truth, white = raw[part], truth[part], white[part]
        camera = camera if self.stacked else camera.to(device, non_blocking=True)
        if self.stacked:
            restored = _restore_stacked(model, raw, cameras[part], shot)
        elif self.scale > 1:
            restored = _restore_enlarged(model, raw, camera, shot, self.scale)
        else:
            restored = _restore_patches(model, raw, self._frontend(camera, shot.gains), guide, shot)
        return (restored, truth) if encoded else (encode_for_loss(restored / white), encode_for_loss(truth / white))

    def _frontend(self, camera: Camera, gains: Gain) -> Frontend:
        """A fixed camera's frontend is cached. Nothing that holds the solver's tensors is, since they change."""
        if self.camera is None or gains != 1 or any(tensor.requires_grad for tensor in tensors_in(camera)):
            return Frontend(camera, _in_band_order(gains, camera))
        return cached_plan(camera, _ANY_SOLVER, Settings()).frontend

    def _mined_patches(self, rng: np.random.Generator, size: int) -> Tensor:
        """A batch of patches. Each mined one is the hardest of several."""
        patches = self._patches(rng, size)
        if len(self._first) < 3 or not happens(rng, self.mined):
            return patches
        pool = torch.cat([patches, *(self._patches(rng, size) for _ in range(_CANDIDATES - 1))])
        return torch.stack([max(pool[place :: self.batch], key=false_colour) for place in range(self.batch)])

    def _marked(self, patch: Tensor, rng: np.random.Generator, step: int) -> Tensor:
        if happens(rng, self.coloured_print):
            return with_coloured_print(patch, rng, step)
        return with_marks(patch, rng, step) if happens(rng, self.marked) else patch

    def _shot(self, scene: Tensor, rng: np.random.Generator, cameras: list[Camera]) -> Shot:
        """sRGB-encoded patches converted to linear light, with the exposure settings that the solver is given."""
        shot = exposed(scene, rng, self.overexposed, self.raw_like)
        if happens(rng, self.night):
            return with_dim_bands(shot, rng, np.median([float(each.noise.variance(0.2)) for each in cameras]) ** 0.5)
        if happens(rng, self.high_contrast):
            return with_deep_shade(shot, rng, cameras[0].optics.oversample)
        if happens(rng, self.early_clip):
            return replace(shot, scene=shot.scene * rng.uniform(1, 2.5), saturation=rng.uniform(0.7, 1), uneven=True)
        return shot

    def _captured(
        self,
        cameras: list[Camera],
        scene: Tensor,
        shot: Shot,
        generator: torch.Generator | None,
        rng: np.random.Generator,
    ) -> Tensor:
        """The raw frames, clipped where `shot` says."""
        if shot.saturation is not None:
            cameras = [copy.copy(camera) for camera in cameras]
            for camera in cameras:  # each copy shares every submodule but `clip`
                camera._modules = camera._modules | {"clip": Clip(camera.clip.low, shot.saturation)}
        capture = Camera.stack(cameras) if self.stacked else cameras[0].to(scene.device, non_blocking=True)
        raw = capture(scene, generator)
        if shot.saturation and shot.uneven and rng.random() < 0.5:
            # Some sites clip a little lower than the level that the solver is given.
            levels = torch.from_numpy(shot.saturation * rng.uniform(0.9, 1.03, (2, 2))).to(raw)
            raw = torch.minimum(raw, repeat_tile(levels, (raw.shape[2], raw.shape[3])))
        return raw

    @property
    def _groups(self) -> int:
        return 2 if len(self._first) == 4 else 1

    @cached_property
    def _own(self) -> Camera:
        """`camera` without its corrections, which depend on the position in a whole frame."""
        assert self.camera is not None
        if self.camera._varies or not self.camera.file.states_noise():
            raise InputError("training needs a camera with [noise], and blur that is the same across the field")
        # It shares the parameters, so that a camera which is being learned gets its gradients.
        return for_scale(self.camera._replaced({"corrections": None}, shares=True), self.scale)


@dataclass(frozen=True)
class GuideTask(Task):
    """Denoise sRGB-encoded colour patches with a faulty guide. Scenes have four bands."""

    def _draw(self, rng: np.random.Generator) -> tuple[Tensor, np.random.Generator]:
        return self._patches(rng, self.patch), rng

    def _scored(self, model: nn.Module, drawn: Any, part: slice = slice(None)) -> Tensor:
        return super()._scored(model, drawn, part)[:, None]

    def _pairs(self, model: nn.Module, drawn: Any, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        scene, rng = drawn[0].to(next(model.parameters()).device, non_blocking=True), drawn[1]
        truth, guide = scene[:, :3], imperfect_guide(scene, rng)
        if rng.random() < 0.06:
            truth = truth.mean(1, keepdim=True).expand_as(truth)
        noise, profile = correlated_noise(truth, rng)
        noisy = (truth + noise).clamp(0, 1) if rng.random() < 0.2 else truth + noise
        return model(noisy[part], guide[part], profile[part]), truth[part]


def _in_band_order(gains: Gain, camera: Camera) -> Gain:
    order = camera.band_order()
    return [gains[order.index(band)] for band in range(4)] if order and isinstance(gains, tuple) else gains


def _restore_enlarged(model: nn.Module, raw: Tensor, camera: Camera, shot: Shot, scale: int) -> Tensor:
    """As `_restore_patches`, for a result that is finer than the sensor."""
    gains, order = _in_band_order(shot.gains, camera), camera.band_order()
    saturation = None if shot.saturation is None else raw.new_full((len(raw), 1, 1, 1), shot.saturation)
    if isinstance(model, Finer):
        with torch.no_grad():
            solver = find_solver("auto", camera, raw, gains)
            image = Plan(camera, solver, Settings(), Frontend(camera, gains)).restore(raw, None, saturation)
        image = model.enlarged(image, scale)
    else:
        plan = cached_plan(camera, find_solver(model, camera, raw), Settings(gain=gains, scale=scale))
        image = plan.restore(raw, None, saturation)
    return (pick(image, order) if order else image)[inner(scale)]


def _restore_patches(model: nn.Module, raw: Tensor, frontend: Frontend, guide: Tensor | None, shot: Shot) -> Tensor:
    """The model's image of the inner part of these frames."""
    if isinstance(model, Solver):
        for_these_bands(model, frontend.camera)
    order = frontend.camera.band_order()
    constants = frontend.central_constants(raw.dtype, convolves=False).shifted((-CONTEXT, -CONTEXT))
    problem = frontend.problem(frontend.corrected(raw)[inner()], constants, guide, shot.saturation)
    try:
        image = frontend.decode(model(problem))
    except (TypeError, AttributeError) as error:
        if isinstance(model, Solver):
            raise
        fix = "subclass solvers.Solver, and in forward(problem) call the network on problem.raw"
        raise InputError(f"{type(model).__name__} is given a Problem, not a tensor, and failed on it; {fix}") from error
    return pick(image, order) if order else image


def _restore_stacked(model: nn.Module, raw: Tensor, cameras: Sequence[Camera], shot: Shot) -> Tensor:
    """As `_restore_patches`, with a camera per frame. Cameras stay on the CPU, and their values are copied together."""
    if not traits_of(model).batches_cameras:
        raise InputError('stacked cameras need gradient="backprop", and no batch norm; turn stacked off')
    frontend = GroupFrontend(Group(cameras, raw), [Frontend(camera, shot.gains) for camera in cameras])
    image = frontend.solve(model, frontend.corrected(raw)[inner()], start=CONTEXT, saturation=shot.saturation)
    return frontend.decode(image)


def _colour_error(actual: Camera, stated: Camera) -> Tensor:
    """(B, B), in the solvers' order: what a flat colour becomes when `actual` takes it and `stated` unmixes it."""
    order = stated.band_order() or list(range(len(stated.bands)))
    taken, assumed = (camera.linear_model().reordered(order) for camera in (actual, stated))
    return assumed.unmixing().flatten(1) @ taken.weights.flatten(0, 1)
