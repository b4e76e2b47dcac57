"""Tasks: each simulates a batch, runs the model on it, and scores the result."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from camsim.devices import seeded_generator
from camsim.errors import InputError
from camsim.imaging.color import decode_srgb, encode_srgb, mix
from camsim.io.scenes import in_band_order
from camsim.model.camera import Camera
from camsim.model.optics import baseband
from camsim.model.stack import Group
from solvers.core.noise import total_noise
from solvers.core.problem import Problem
from solvers.core.solver import Solver, batches_cameras
from solvers.core.stacked import solve_each
from solvers.prepared import Prepared
from solvers.stacks import mended_each
from training.learning.cameras import CameraMix, happens, log_uniform, misdescribed, random_cameras
from training.learning.guides import blobs, correlated_noise, imperfect_guide, imperfect_reference
from training.learning.patches import as_scene, random_patch
from training.learning.stream import SceneStream
from training.learning.variety import like_raw, with_marks

_CONTEXT = 6  # scene pixels simulated beyond each side, so that borders are neither wrapped nor mirrored
_INNER = (..., slice(_CONTEXT, -_CONTEXT), slice(_CONTEXT, -_CONTEXT))


@dataclass(frozen=True)
class Task:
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
        # Keyword-only fields came later, and count only when they are used, so that older checkpoints still match.
        used = [key for key in fields(self)[2:] if not key.kw_only or getattr(self, key.name) != key.default]
        values = (getattr(self, key.name) if not key.kw_only else (key.name, getattr(self, key.name)) for key in used)
        listed = (*self.scenes, *self.synthetic) if isinstance(self.scenes, list | tuple) else (self._first,)
        scenes = [tuple(scene.shape) + tuple(scene[0, 0, :3].tolist()) for scene in map(as_scene, listed)]
        scenes += [] if isinstance(self.scenes, list | tuple) else [(len(self.scenes),)]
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

    def __call__(self, model: nn.Module, rng: np.random.Generator) -> Tensor:
        return self._scores(model, rng, slice(None))

    def _scores(self, model: nn.Module, rng: np.random.Generator, part: slice) -> Tensor:
        """The errors of that part of the batch. All of it is drawn, so the part is the same whoever else shares it."""
        raise NotImplementedError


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
    """

    camera: Camera | None = None
    mix: CameraMix = field(default_factory=CameraMix)
    encoded: float = 0.0
    overexposed: float = 0.2
    reference: bool = False
    raw_like: float = field(default=0.0, kw_only=True)
    marked: float = field(default=0.0, kw_only=True)
    stacked: bool = field(default=False, kw_only=True)

    def _scores(self, model: nn.Module, rng: np.random.Generator, part: slice) -> Tensor:
        bands, device = len(self._first), next(model.parameters()).device
        if self.camera is not None and len(self.camera.bands) != bands:
            raise InputError(f"the scenes have {bands} bands; read them with the camera's {len(self.camera.bands)}")
        if self.stacked and (self.camera is not None or self.reference):
            raise InputError("stacked is for random cameras, without a second frame; turn it off")
        ideal = self.camera is None and rng.random() < self.mix.ideal
        count = self.batch if self.stacked else None
        cameras = [self._own] if self.camera else random_cameras(rng, bands, self.mix, ideal, count)
        camera, step = cameras[0], cameras[0].optics.oversample
        # Patches are lit on the host, as a data loader would do it, and cross to the device once.
        scene = self._patches(rng, (self.patch + 2 * _CONTEXT) * step)
        scene = torch.stack([with_marks(p, rng, step) if happens(rng, self.marked) else p for p in scene])
        encoded = ideal or rng.random() < (self.encoded if step == 1 else 2 * self.encoded)
        scene, white = (scene, torch.ones_like(scene[..., :1, :1])) if encoded else self._lit(scene, rng)
        scene, white = scene.to(device), white.to(device)
        if self.camera is not None:  # a white scene of 1 should just fill the sensor, whatever its units
            unit = camera.crosstalk.matrix().sum(1).max()
            scene, white = scene / unit, white / unit
        generator = seeded_generator(device, int(rng.integers(2**62)))
        truth = baseband(scene, step)[_INNER]
        guide = imperfect_reference(truth, camera.noise, rng)[part] if self.reference else None
        actual = cameras
        if not ideal and happens(rng, self.mix.wrong):  # no solver can know the true colours, only avoid a pattern
            actual = [misdescribed(rng, stated) for stated in cameras]
            truth = mix(torch.stack([_colour_error(*pair) for pair in zip(actual, cameras, strict=True)]), truth)
        taker = Camera.stack(actual) if self.stacked else actual[0].to(device)
        raw, truth, white = taker(in_band_order(scene, camera), generator)[part], truth[part], white[part]
        restored = (
            _by_each(model, raw, cameras[part]) if self.stacked else _by_one(model, raw, camera.to(device), guide)
        )
        return _errors(restored - truth if encoded else display(restored / white) - display(truth / white))

    @property
    def _groups(self) -> int:
        return 2 if len(self._first) == 4 else 1

    def _lit(self, scene: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """sRGB-encoded patches as linear light, and each band's level that is displayed as white."""
        bands = scene.shape[1]
        gains, white = (torch.from_numpy(v).to(scene)[..., None, None] for v in self._light(rng, bands))
        scene = decode_srgb(scene)
        scene = (like_raw(scene, rng) if happens(rng, self.raw_like) else scene) * gains
        if rng.random() < self.overexposed / 4:  # a lamp or a glint, which can clip every filter
            glow = (blobs(rng, scene, 40) - 0.7).clamp_min(0).square()
            colour = log_uniform(rng, 2, 8) * rng.uniform(0.6, 1.4, (bands, 1, 1))
            scene = scene + glow * torch.from_numpy(colour).to(scene)
        return scene, white

    @cached_property
    def _own(self) -> Camera:
        """`camera` without what belongs to places in a whole frame."""
        assert self.camera is not None
        if self.camera.optics.varies or not self.camera.file.states_noise():
            raise InputError("training needs a camera with [noise], and blur that is the same across the field")
        return self.camera.replace(corrections=None)

    def _light(self, rng: np.random.Generator, bands: int) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's gain per band, and the level that is displayed as white."""
        low, high = (1.3, 3.5) if rng.random() < self.overexposed else (0.6, 1.3) if rng.random() < 0.75 else (0.1, 0.6)
        gains = log_uniform(rng, low, high, self.batch)[:, None] * np.exp(rng.normal(0, 0.12, (self.batch, bands)))
        if rng.random() < 0.2 and bands in (1, 3, 4):
            gains[:, :3] *= [rng.uniform(0.4, 1), 1, rng.uniform(0.4, 1)][: min(bands, 3)]
        if bands == 4 and rng.random() < 0.3:
            weaker = slice(3, 4) if rng.random() < 0.6 else slice(3)
            gains[:, weaker] *= log_uniform(rng, 0.08, 1)
        return gains, np.sqrt(gains.clip(max=1))


@dataclass(frozen=True)
class GuideTask(Task):
    """Denoise sRGB-encoded colour patches with a faulty guide. Scenes have four bands."""

    def _scores(self, model: nn.Module, rng: np.random.Generator, part: slice) -> Tensor:
        scene = self._patches(rng, self.patch).to(next(model.parameters()).device)
        truth, guide = scene[:, :3], imperfect_guide(scene, rng)
        if rng.random() < 0.06:
            truth = truth.mean(1, keepdim=True).expand_as(truth)
        noise, profile = correlated_noise(truth, rng)
        noisy = (truth + noise).clamp(0, 1) if rng.random() < 0.2 else truth + noise
        return (model(noisy[part], guide[part], profile[part]) - truth[part]).square().mean((1, 2, 3))[:, None]


def _by_one(model: nn.Module, raw: Tensor, camera: Camera, guide: Tensor | None) -> Tensor:
    """The model's image of the inner part of these frames."""
    problem, order = (
        Problem.of(Prepared(camera, Solver(), None).mended(raw)[_INNER], camera, guide),
        camera.band_order(),
    )
    linear = problem.model.shifted(_CONTEXT, _CONTEXT)
    try:
        return model(replace(problem, model=linear.reordered(order) if order else linear))
    except (TypeError, AttributeError) as error:
        if isinstance(model, Solver) or "Problem" not in str(error):
            raise
        fix = "subclass solvers.Solver, and in forward(problem) call the network on problem.raw"
        raise InputError(f"{type(model).__name__} is given a Problem, not a tensor; {fix}") from error


def _by_each(model: nn.Module, raw: Tensor, cameras: Sequence[Camera]) -> Tensor:
    """As `_by_one`, with a camera for each frame. They stay on the host, and their numbers cross together."""
    if not batches_cameras(model):
        raise InputError('stacked cameras need gradient="backprop"; use that, or turn stacked off')
    group = Group(cameras, raw, {})
    return solve_each(model, mended_each(raw, group)[_INNER], group, total_noise(group.noise, 0.0), 1.0, start=_CONTEXT)


def _colour_error(actual: Camera, stated: Camera) -> Tensor:
    """(B, B), in the solvers' order: what a flat colour becomes when `actual` takes it and `stated` unmixes it."""
    order = stated.band_order() or list(range(len(stated.bands)))
    taken, assumed = (camera.linear_model().reordered(order) for camera in (actual, stated))
    return assumed.unmixing().flatten(1) @ taken.weights.flatten(0, 1)


def _errors(difference: Tensor) -> Tensor:
    """(N, groups): the mean squared error of the visible bands, and of IR."""
    # Borders are a far larger share of a patch than of a frame.
    weight = torch.full_like(difference[0, 0], 0.15)
    weight[3:-3, 3:-3] = 1
    error = (difference.square() * weight).sum((2, 3)) / weight.sum()
    return torch.stack([group.mean(1) for group in (error.split(3, 1) if error.shape[1] == 4 else [error])], 1)


def display(linear: Tensor) -> Tensor:
    """sRGB values, in which errors beyond white or below black count for little."""
    clipped = linear.clamp(0, 1)
    excess = linear - clipped
    return encode_srgb(clipped) + torch.where(excess > 0, 0.12 * excess, 3 * excess)


def seek(task: Task, step: int) -> None:
    """Have streamed scenes move on to those of `step`."""
    task._seek(step)


def score_groups(task: Task) -> int:
    """How many errors it gives for each patch, such as colour's and IR's."""
    return task._groups


def part_scores(task: Task, part: slice, model: nn.Module, rng: np.random.Generator) -> Tensor:
    """`task(model, rng)[part]`, with only those patches restored."""
    return task._scores(model, rng, part)
