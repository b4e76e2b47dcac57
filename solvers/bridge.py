"""camsim's cameras in deepinv, and deepinv's denoisers in camsim. Both need the `deepinv` extra."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn

from camsim.errors import InputError, needs_extra
from camsim.model.camera import Camera
from solvers.core.borders import extend
from solvers.core.constants import Constants, Size
from solvers.core.exact import ExactSolve
from solvers.core.problem import Problem, problem_of
from solvers.core.solver import Solver
from solvers.kit.steps import Memory, Prior, Step
from solvers.restoration import bind

# Solves that are kept, one for each step size. deepinv's own schedules have eight.
_KEPT = 16
# The step size that stands for the pseudo-inverse.
_UNBOUNDED = 1e8
# Pixels by which `pad` extends a frame on each side.
_MARGIN = 12


def deepinv_physics(camera: Camera) -> Any:
    """The camera as a `deepinv.physics.LinearPhysics`, whose `prox_l2` and `A_dagger` are one exact solve each.

    `A` is the blur, crosstalk and mosaic, from (N, bands, H, W) to (N, 1, H, W), and calling the physics adds the
    camera's noise and clipping. As in deepinv's FFT operators, the blur wraps round at the borders, and H and W must
    be whole tiles. So give a real frame to `physics.pad`, and the result to `physics.crop` with the frame's size.

    Gradients reach the camera, the data and `gamma`, which may be a number, or a tensor with one for each sample.
    """
    if not isinstance(camera, Camera):
        raise InputError("this takes one camera, not a stack; make a physics for each")
    if camera._varies or camera.optics.oversample > 1 or camera.shading is not None:
        raise InputError(
            "an exact step needs uniform blur, no oversampling and no shading; remove those from the camera"
        )
    return _physics_class()(camera)


@cache
def _physics_class() -> type:
    with needs_extra("deepinv", "deepinv_physics"):
        from deepinv.physics import LinearPhysics, NoiseModel

    class CameraNoise(NoiseModel):
        def __init__(self, camera: Camera) -> None:
            super().__init__()
            self.camera = camera

        @property
        def sigma(self) -> Tensor:
            """The standard deviation at a tenth of full scale, for algorithms that take the noise for uniform."""
            return torch.as_tensor(self.camera.noise.variance(0.1) + self.camera.rounding_variance).sqrt()

        def forward(self, x: Tensor, seed: int | None = None, **_: Any) -> Tensor:
            return self.camera._read(x, None if seed is None else torch.Generator().manual_seed(seed))

    class CameraPhysics(_Operator, LinearPhysics):
        def __init__(self, camera: Camera) -> None:
            # deepinv 0.3.3 takes no device.
            placed = {"device": camera.device} if "device" in signature(LinearPhysics).parameters else {}
            LinearPhysics.__init__(self, noise_model=CameraNoise(camera), **placed)
            self.camera = camera

    return CameraPhysics


class _Operator:
    """deepinv's methods, which pass every caller's keywords to every operator. Ours have no use for any."""

    camera: Camera

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self._problem(x[:, :1]).sensor(x)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        return self._problem(y).sensor.adjoint(y)

    def prox_l2(self, z: Tensor | float | None, y: Tensor, gamma: Tensor | float, *_: Any, **__: Any) -> Tensor:
        """The x that minimises gamma / 2 |A x - y|^2 + 1 / 2 |x - z|^2."""
        if not isinstance(z, Tensor):
            z = y.new_full((len(y), len(self.camera.bands), *y.shape[2:]), z or 0.0)
        problem, misfit = self._problem(y), y - self.A(z)
        constants = problem._constants

        def solve(weight: Tensor | float) -> ExactSolve:
            return _proximal_solve(constants, problem.size, weight)

        if isinstance(gamma, Tensor) and gamma.numel() > 1:
            return z + torch.vmap(lambda frame, own: solve(own)(frame[None])[0])(misfit, gamma.flatten())
        # Keeping a solve means knowing its step size, which for a GPU's tensor would be a read-back.
        if not constants.keeps() or (isinstance(gamma, Tensor) and (gamma.requires_grad or not gamma.is_cpu)):
            return z + solve(gamma.reshape(()) if isinstance(gamma, Tensor) else gamma)(misfit)
        with torch.inference_mode(False), torch.no_grad():
            kept = constants.for_size(_proximal_solves, problem.size)(float(gamma))
        return z + kept(misfit)

    def A_dagger(self, y: Tensor, *_: Any, **__: Any) -> Tensor:
        """The least-norm scene that explains `y`. `solvers.restore` makes a far better start."""
        return self.prox_l2(None, y, _UNBOUNDED)

    def pad(self, frames: Tensor) -> Tensor:
        """Raw frames, or images, of any size on a larger frame that is smooth where it wraps round."""
        problem = Problem.of(frames[:, :1], self.camera).padded(_MARGIN, 8, (0, 0))
        return problem.raw if frames.shape[1] == 1 else extend(frames, problem.size, (0, 0))

    @staticmethod
    def crop(image: Tensor, size: tuple[int, int]) -> Tensor:
        """Undoes `pad`. `size` is the frames' own height and width."""
        return image[..., : size[0], : size[1]]

    def _problem(self, raw: Tensor) -> Problem:
        rows, columns = len(self.camera.tile), len(self.camera.tile[0])
        if raw.shape[2] % rows or raw.shape[3] % columns:
            raise InputError(
                f"{raw.shape[3]}x{raw.shape[2]} is not a whole number of tiles; pass it through physics.pad"
            )
        return problem_of(bind(self.camera, _AS_IT_IS).frontend.constants(raw), raw)


def _proximal_solve(constants: Constants, size: Size, weight: Tensor | float) -> ExactSolve:
    return ExactSolve(constants.model, size, lambda down, _: torch.ones_like(down), 1 / weight, dtype=constants.dtype)


def _proximal_solves(constants: Constants, size: Size) -> Callable[[float], ExactSolve]:
    return lru_cache(_KEPT)(partial(_proximal_solve, constants, size))


class _AsItIs(Solver):
    tiled = False  # which keeps the bands in the camera's order, and the frames in its units


_AS_IT_IS = _AsItIs()


class _Channels(Prior):
    def __init__(self, denoiser: Callable[..., Tensor], channels: int) -> None:
        super().__init__()
        self.denoiser, self.channels = denoiser, channels

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        count, bands = image.shape[:2]
        first = self.channels if bands >= self.channels > 1 else 0
        # The bands that are left go through as further grey pictures of the same batch.
        rest = image[:, first:].flatten(0, 1)[:, None].expand(-1, self.channels, -1, -1)
        cleaned = self.denoiser(torch.cat([image[:, :first], rest]) if first else rest, step.variance.sqrt())
        grey = cleaned[count if first else 0 :].mean(1).unflatten(0, (count, bands - first))
        return (torch.cat([cleaned[:count], grey], 1) if first else grey).to(image.dtype), ()


def deepinv_prior(denoiser: nn.Module, channels: int = 3) -> Prior:
    """A deepinv denoiser as a prior for any number of bands.

    Args:
        denoiser: called as `denoiser(image, sigma)`, on linear light.
        channels: how many it was built for. The first bands go through together, and each further one as grey.
    """
    if channels < 1:
        raise InputError(f"a denoiser cannot have {channels} channels; give 1, 3, or as many as it was built for")
    return _Channels(denoiser, channels)
