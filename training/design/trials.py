"""`Trial`, which a design's loss is given, and the losses that are built in."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError, suggest
from camsim.model.camera import Camera, camera_tensor
from camsim.model.optics import baseband
from camsim.model.response import SpectralCrosstalk
from solvers.evaluation.bench import Bench, Targets
from solvers.evaluation.merit import Merit, SceneModel
from solvers.linear.exact import expected_error
from solvers.linear.solver import Solver
from solvers.linear.spectra import PowerLaws, stationary_variance
from solvers.runtime.frontend import Frontend
from solvers.runtime.restoration import bind
from training.learning.tasks import display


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
    _setting: "Setting"
    _draw: Callable[[np.random.Generator], Tensor]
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
        return bind(self.camera, self._setting.solver())(raw)

    @cached_property
    def _all_scenes(self) -> Tensor:
        return self._draw(self.rng).to(camera_tensor(self.camera))

    @property
    def _by_wavelength(self) -> bool:
        return takes_spectra(self.camera, self._all_scenes.shape[1])

    @cached_property
    def _bench(self) -> Bench:
        return Bench(self._unit or self.camera, self._setting.targets(), self.restore, self.generator, self.camera)

    def _linear_errors(self) -> Tensor:
        """See `Merit.errors`."""
        camera, setting = self.camera, self._setting
        layout = camera.mosaic.place(torch.arange(len(camera.filters), device=camera.device))[None]
        return Merit(setting.model(), camera, camera.period, setting.fixed_time).errors(layout, self._unit)


@dataclass(frozen=True)
class Setting:
    """What the trials in one light share. The functions make their result once, and only if a loss needs it."""

    solver: Callable[[], Solver]
    targets: Callable[[], Targets]
    prior: Callable[[], PowerLaws]
    model: Callable[[], SceneModel]
    encoded: bool
    fixed_time: bool


def takes_spectra(camera: Camera, channels: int) -> bool:
    return isinstance(camera.crosstalk, SpectralCrosstalk) and channels == len(camera.wavelengths)


Loss = Callable[[Trial], Tensor]


def squared_errors(trial: Trial) -> Tensor:
    """(N,): each patch's mean squared error of sRGB values."""
    pair = [image if trial._setting.encoded else display(image) for image in (trial.image, trial.truth)]
    # Pixels at a patch's edge that are not scored.
    rim = 3
    return (pair[0] - pair[1])[..., rim:-rim, rim:-rim].square().mean((1, 2, 3))


def overall(errors: Tensor, infrared: float | None = None) -> Tensor:
    """(..., groups) of `Merit` as one error. The IR band counts as any other, unless it is given that share."""
    return (
        errors[..., 0]
        if errors.shape[-1] == 1
        else errors[..., 0].lerp(errors[..., 1], 0.25 if infrared is None else float(infrared))
    )


def _restored(trial: Trial) -> Tensor:
    # The floor keeps a blank patch, which is restored almost exactly, from deciding the step.
    return (squared_errors(trial) + 1e-5).log().mean()


def _expected(trial: Trial) -> Tensor:
    camera, prior = trial.camera, trial._setting.prior()
    constants = Frontend(camera).central_constants(camera_tensor(camera).dtype)
    error = expected_error(constants.model, odd_frame(camera.period), prior, stationary_variance(prior, constants))
    return error.diagonal().mean().log()


def odd_frame(period: tuple[int, int]) -> tuple[int, int]:
    """A small frame of an odd number of tiles. That keeps frequencies off the Nyquist limit, where the error jumps."""
    # About the side of the periodic frame on which errors are expected.
    frame = 33
    return period[0] * (frame // period[0] | 1), period[1] * (frame // period[1] | 1)


#: Each is to be minimised, so figures of which more is better are negated.
LOSSES: dict[str, Loss] = {
    "restored": _restored,
    "linear": lambda trial: overall(trial._linear_errors()).log().sum().to(camera_tensor(trial.camera)),
    "expected": _expected,
    "psnr": lambda trial: _restored(trial) * 10 / math.log(10),
    "snr_db": lambda trial: -trial._bench.snr_db(),
    "mtf50": lambda trial: -trial._bench.mtf50(),
    "delta_e": lambda trial: trial._bench.delta_e(),
    "false_colour": lambda trial: trial._bench.false_colour(),
    "ir_leak": lambda trial: trial._bench.ir_leak(),
}


def as_loss(loss: str | Mapping[str, float] | Loss) -> Loss:
    if callable(loss):
        return loss
    weights: Mapping[str, float] = {loss: 1.0} if isinstance(loss, str) else loss
    unknown = [name for name in weights if name not in LOSSES]
    if unknown or not weights:
        name = unknown[0] if unknown else ""
        raise InputError(f"{name!r}: no such loss; {suggest(name, LOSSES)}")
    return lambda trial: torch.stack([weight * LOSSES[name](trial) for name, weight in weights.items()]).sum()


def crops(scenes: Sequence[Tensor], side: int, count: int, rng: np.random.Generator) -> Tensor:
    if not len(scenes):
        raise InputError("this loss needs scenes; pass some")
    picked = [scenes[int(rng.integers(len(scenes)))] for _ in range(count)]
    if min(min(scene.shape[1:]) for scene in picked) < side:
        raise InputError(f"a scene is smaller than the {side} pixels that a patch needs; lower `patch`")
    corners = [[rng.integers(n - side + 1) for n in scene.shape[1:]] for scene in picked]
    return torch.stack([scene[:, y : y + side, x : x + side] for scene, (y, x) in zip(picked, corners, strict=True)])
