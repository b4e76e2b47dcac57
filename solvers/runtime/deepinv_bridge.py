"""camsim's cameras in deepinv, and deepinv's denoisers in camsim. Both need the `deepinv` extra."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn

from camsim.errors import InputError, needs_extra
from camsim.model.camera import Camera
from camsim.model.noise import Noise
from camsim.model.optics import KernelBlur
from camsim.model.stereo import Measurement
from camsim.torch_tools import module_list
from solvers.linear.borders import extend
from solvers.linear.constants import Constants, Size
from solvers.linear.exact import ExactSolve
from solvers.linear.joint import Linear, Others, Term
from solvers.linear.problem import Problem, problem_of
from solvers.linear.solver import Solver
from solvers.optim.steps import Memory, Prior, Step, white_spectrum
from solvers.runtime.restoration import bind

# deepinv's keywords that are not physics parameters. Most tune its iterative solvers, which the exact solve replaces.
_IGNORED_KEYWORDS = {"seed", "solver", "max_iter", "min_iter", "tol", "verbose", "init", "parallel_dim"}


def deepinv_physics(camera: Camera | Sequence[Camera | Measurement]) -> Any:
    """The camera as a `deepinv.physics.LinearPhysics`, whose `prox_l2` and `A_dagger` are one exact solve each.

    `A` is the blur, crosstalk and mosaic, from (N, bands, H, W) to (N, 1, H, W), and calling the physics adds the
    camera's noise and clipping. As in deepinv's FFT operators, the blur wraps round at the borders, and H and W must
    be whole tiles. So give a real frame to `physics.pad`, and the result to `physics.crop` with the frame's size.

    Gradients reach the camera, the data and `gamma`, which may be a number, or a tensor with one for each sample.

    Of deepinv's own parameters, `sigma=` puts Gaussian noise in place of the camera's, and `filter=` puts that kernel
    in place of its blur. Both persist for later calls, as in deepinv. Any other parameter raises an error.

    With a list, as `restore` takes for several frames, measurements are a `TensorList`, and steps are solved by
    conjugate gradients. Pixels that a further frame does not see are masked to zero.
    """
    others: list[Any]
    camera, *others = camera if isinstance(camera, list | tuple) else [camera]
    if not isinstance(camera, Camera):
        raise InputError("this takes one camera, not a stack; make a physics for each")
    if camera._varies or camera.optics.oversample > 1 or camera.shading is not None:
        raise InputError(
            "an exact step needs uniform blur, no oversampling and no shading; remove those from the camera"
        )
    return _physics_class()(camera, [each if isinstance(each, Measurement) else Measurement(each) for each in others])


@cache
def _physics_class() -> type:
    with needs_extra("deepinv", "deepinv_physics"):
        from deepinv.physics import LinearPhysics, NoiseModel

    class CameraNoise(NoiseModel):
        def __init__(self, camera: Camera, others: Sequence[Measurement]) -> None:
            super().__init__()
            self.cameras, self.stated = nn.ModuleList([camera, *(each.camera for each in others)]), [None]

        @property
        def sigma(self) -> Tensor:
            """The standard deviation at a tenth of full scale, for algorithms that assume uniform noise."""
            camera: Any = self.cameras[0]
            own = (camera.noise.variance(0.1) + camera.rounding_variance) ** 0.5
            return torch.as_tensor(own if self.stated[0] is None else self.stated[0])

        def update_parameters(self, sigma: Any = None, **_: Any) -> None:
            self.stated[0] = self.stated[0] if sigma is None else sigma

        def forward(self, x: Any, seed: int | None = None, sigma: Any = None, **_: Any) -> Any:
            self.update_parameters(sigma)
            generator = None if seed is None else torch.Generator().manual_seed(seed)
            sources = list(self.cameras)
            if self.stated[0] is not None:
                read = self.sigma.to(x[0].device)
                shape = (-1, 1, 1, 1) if read.numel() > 1 else (-1,)
                sources = [Noise(read=read.view(shape))] * len(sources)
            pairs = zip(sources, [x] if isinstance(x, Tensor) else x, strict=True)
            return _packed([(each._read if isinstance(each, Camera) else each)(y, generator) for each, y in pairs])

    class CameraPhysics(_Operator, LinearPhysics):
        def __init__(self, camera: Camera, others: Sequence[Measurement]) -> None:
            # deepinv 0.3.3 takes no device.
            placed = {"device": camera.device} if "device" in signature(LinearPhysics).parameters else {}
            LinearPhysics.__init__(self, noise_model=CameraNoise(camera, others), **placed)
            self.camera, self.others = camera, module_list(others)

    return CameraPhysics


def _packed(frames: list[Tensor]) -> Any:
    from deepinv.utils import TensorList

    return frames[0] if len(frames) == 1 else TensorList(frames)


class _Operator:
    """The methods of deepinv's `LinearPhysics`. deepinv passes its caller's keywords to all of them."""

    camera: Camera
    others: Sequence[Measurement]
    noise_model: Any

    def update_parameters(self, filter: Tensor | None = None, sigma: Any = None, **rest: Any) -> None:
        if unknown := sorted(key for key, value in rest.items() if value is not None and key not in _IGNORED_KEYWORDS):
            raise InputError(f"a camera has no parameter {unknown[0]!r}; use sigma= or filter=, or change the camera")
        self.noise_model.update_parameters(sigma)
        if filter is None:
            return
        bands = len(self.camera.bands)
        if (
            filter.ndim != 4
            or len(filter) != 1
            or filter.shape[1] not in (1, bands)
            or filter.shape[2:].numel() % 2 == 0
        ):
            raise InputError(
                f"the filter is {tuple(filter.shape)}; give one for all samples: (1, 1 or {bands}, odd, odd)"
            )
        if (filter.detach().sum((2, 3)) - 1).abs().max() > 1e-3:
            raise InputError("a lens neither adds light nor takes it; scale the filter to sum to 1")
        self.camera = self.camera._derived(optics=None)
        self.camera.optics.blurs.append(KernelBlur(filter[0].expand(bands, -1, -1)))

    update = update_parameters

    def A(self, x: Tensor, **parameters: Any) -> Any:
        self.update_parameters(**parameters)
        return _packed([self._problem(x[:, :1]).sensor(x), *(operator(x) for operator in self._further(x))])

    def A_adjoint(self, y: Any, **parameters: Any) -> Tensor:
        self.update_parameters(**parameters)
        first, *rest = self._frames(y)
        image = self._problem(first).sensor.adjoint(first)
        for operator, frame in zip(self._further(image), rest, strict=True):
            image = image + torch.func.vjp(operator, torch.zeros_like(image))[1](frame)[0]
        return image

    def prox_l2(self, z: Tensor | float | None, y: Any, gamma: Tensor | float, *_: Any, **parameters: Any) -> Tensor:
        """The x that minimises gamma / 2 |A x - y|^2 + 1 / 2 |x - z|^2."""
        self.update_parameters(**parameters)
        y, *rest = self._frames(y)
        if not isinstance(z, Tensor):
            z = y.new_full((len(y), len(self.camera.bands), *y.shape[2:]), z or 0.0)
        problem = self._problem(y)
        constants, misfit = problem._constants, y - problem.sensor(z)

        def solve(weight: Tensor | float) -> ExactSolve:
            return _proximal_solve(constants, problem.size, weight)

        if isinstance(gamma, Tensor) and gamma.numel() > 1:
            if rest:
                raise InputError("several frames take one gamma for all samples; pass a number")
            return z + torch.vmap(lambda frame, own: solve(own)(frame[None])[0])(misfit, gamma.flatten())
        # Solves are cached by the value of gamma, and reading that from a GPU tensor would force a synchronisation.
        if not constants.keeps() or (isinstance(gamma, Tensor) and (gamma.requires_grad or not gamma.is_cpu)):
            exact = solve(gamma.reshape(()) if isinstance(gamma, Tensor) else gamma)
        else:
            with torch.inference_mode(False), torch.no_grad():
                exact = constants.for_size(_proximal_solves, problem.size)(float(gamma))
        image = z + exact(misfit)
        if not rest:
            return image
        terms = [Term(*pair, Noise(read=1.0), gamma, math.inf) for pair in zip(rest, self._further(z), strict=True)]
        return image + Others(terms, nn.Identity()).correction(image, nn.Identity(), exact._covariance())

    def A_dagger(self, y: Any, *_: Any, **parameters: Any) -> Tensor:
        """The least-norm scene that explains `y`. `solvers.restore` makes a far better start."""
        # A gamma this large approximates the pseudo-inverse.
        unbounded = 1e8
        # A smaller one for several frames, so that conjugate gradients still converge.
        wide = 1e3
        return self.prox_l2(None, y, wide if len(self.others) else unbounded, **parameters)

    def _frames(self, y: Any) -> list[Tensor]:
        frames = [y] if isinstance(y, Tensor) else list(y)
        if len(frames) != 1 + len(self.others):
            raise InputError(f"this physics takes {1 + len(self.others)} frames, not {len(frames)}; pass a TensorList")
        return frames

    def _further(self, like: Tensor) -> list[Linear]:
        def masked(operator: Linear, weight: Tensor | float) -> Linear:
            return lambda scene: weight * operator(scene)

        return [masked(*measurement._linear(like, 1)) for measurement in self.others]

    def pad(self, frames: Tensor) -> Tensor:
        """Pad raw frames or images of any size to a larger frame that is smooth where it wraps round."""
        # The least padding on each side, in pixels. Since the frame wraps, all of it goes at the bottom and right.
        margin = 12
        problem = Problem.of(frames[:, :1], self.camera).padded(margin, 8, (0, 0))
        return problem.raw if frames.shape[1] == 1 else extend(frames, problem.size, (0, 0))

    @staticmethod
    def crop(image: Tensor, size: tuple[int, int]) -> Tensor:
        """Undoes `pad`. `size` is the frames' own height and width."""
        return image[..., : size[0], : size[1]]

    def _problem(self, raw: Tensor) -> Problem:
        rows, columns = self.camera.period
        if raw.shape[2] % rows or raw.shape[3] % columns:
            raise InputError(
                f"{raw.shape[3]}x{raw.shape[2]} is not a whole number of tiles; pass it through physics.pad"
            )
        return problem_of(bind(self.camera, _PLAIN_SOLVER).frontend.constants(raw), raw)


def _proximal_solve(constants: Constants, size: Size, weight: Tensor | float) -> ExactSolve:
    return ExactSolve(constants.model, size, white_spectrum, 1 / weight, dtype=constants.dtype)


def _proximal_solves(constants: Constants, size: Size) -> Callable[[float], ExactSolve]:
    # Solves that are kept, one for each step size. deepinv's own schedules have eight.
    kept = 16
    return lru_cache(kept)(partial(_proximal_solve, constants, size))


class _PlainSolver(Solver):
    tiled = False  # which keeps the bands in the camera's order, and the frames in its units


_PLAIN_SOLVER = _PlainSolver()


class _Channels(Prior):
    def __init__(self, denoiser: Callable[..., Tensor], channels: int) -> None:
        super().__init__()
        self.denoiser, self.channels = denoiser, channels

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        count, bands = image.shape[:2]
        first = self.channels if bands >= self.channels > 1 else 0
        # Each remaining band is denoised as a grey image, in the same batch.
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
