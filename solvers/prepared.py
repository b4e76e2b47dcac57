"""A solver bound to one camera: the module that every restoration runs through."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from camsim.devices import device_memory, full_precision, is_being_recorded
from camsim.errors import InputError
from camsim.imaging.patches import Patch, fewest_seams, map_patches
from camsim.memory import keep_freed_memory
from camsim.model.camera import Camera, camera_tensor
from camsim.model.linear import LinearModel
from camsim.model.noise import Noise
from camsim.model.optics import Field, field_pitch
from camsim.model.stack import CameraStack
from camsim.transforms import is_transformed, untransformed
from solvers.choices import check_denoise
from solvers.core.cache import Cache, NoShelf, Shelf, is_learning
from solvers.core.continuation import Continuation, is_wide
from solvers.core.exact import ExactSolve
from solvers.core.noise import total_noise
from solvers.core.patch_size import affordable_side
from solvers.core.problem import Memo, Problem, Value, memo_of
from solvers.core.solver import Solver, appetite, own_patch
from solvers.core.windowed import WindowedSolve
from solvers.corrections.defects import DefectFinder, KnownDefects
from solvers.corrections.gains import GainSteps
from solvers.corrections.grain import finished_at
from solvers.corrections.readout import Readout
from solvers.kit.in_place import scaled
from solvers.methods.direct import Direct
from solvers.methods.foreign import RawFunction
from solvers.models import frozen

#: A frame narrower than this is hardly wider than a convolution's window, and takes the exact solve.
NARROWEST = 48
# Pixels from which the allocator's habits show in the time.
_LARGE = 200_000
# Pixels over which neighbouring patches are cross-faded.
_BLEND = 16
# The heaviest noise that the networks are trained on.
_MOST_SHOT, _MOST_READ = 0.03, 0.06


class Prepared(nn.Module):
    """Raw frames (N, 1, H, W) to images (N, bands, H, W), by one solver for one camera. See `prepare`.

    Args:
        cache: keeps what does not change from frame to frame; None while the camera is being learned.
        patch: see `restore`.
        gain: see `restore`.
        denoise: see `restore`.
    """

    def __init__(
        self,
        camera: Camera,
        solver: Solver,
        cache: Cache | None,
        patch: int | None = None,
        gain: float = 1.0,
        denoise: float = 1.0,
    ) -> None:
        super().__init__()
        if patch is not None and not patch >= 16:
            raise InputError(f"a patch of {patch} pixels is too small; use 16 or more")
        if not 0 < gain < math.inf:
            raise InputError(f"a gain of {gain} cannot be undone; use a finite one above zero")
        if isinstance(solver, RawFunction):
            if patch or gain != 1 or denoise != 1:
                raise InputError(
                    "a function gets the frames as they are; drop patch, gain and denoise, or write a Solver"
                )
        elif not solver.tiled and (camera.optics.varies or patch):
            raise InputError("this solver takes whole frames; drop `patch`, and use a camera with uniform blur")
        check_denoise(denoise)
        self.camera, self.solver, self.patch, self.gain, self.denoise = camera, solver, patch, gain, denoise
        self._cache, self._varies = cache, camera.optics.varies
        # Solvers know their bands as R, G, B, I.
        order = camera.band_order()
        self._order = None if order is None or order == sorted(order) or not solver.tiled else order
        self._memory = device_memory(camera_tensor(camera).device)
        self.gain_steps = GainSteps.of(camera) if solver.tiled else None
        self.filler = None if self.gain_steps is None else plain_solve(camera)
        self._any_size: bool | None = None
        self._insist = False
        self.register_load_state_dict_post_hook(_after_loading)

    def forward(self, raw: Tensor) -> Tensor:
        return self.restore(raw, None)

    def restore(self, raw: Tensor, guide: Tensor | None, saturation: Tensor | None = None) -> Tensor:
        """Run the solver patch by patch, each with the blur of its own place in the field.

        `saturation`, (N, 1, 1, 1), is where each frame clipped, in place of the camera's level.
        """
        check_raw(raw, self.camera)
        if isinstance(self.solver, RawFunction):
            return self.solver.on_frames(raw).clone()  # callers may write over it
        if raw.dtype not in (torch.float32, torch.float64):
            return self.restore(raw.float(), guide, saturation).to(raw.dtype)
        if raw.is_cpu and not torch.compiler.is_compiling() and raw.numel() >= _LARGE:
            keep_freed_memory()
        if self._cache is not None and is_being_recorded(raw.device):
            self._cache.pinned.add((raw.shape[2], raw.shape[3]))
        if is_transformed() and self._cache is not None and not is_learning(self.solver):
            with untransformed():  # nothing can be kept from inside a transform, so the solves are prepared first
                self.serves_any_size()
        with full_precision(raw.device):
            frame = self.mended(raw) if self.gain == 1 else self.gain * self.mended(raw)
            image = self._in_patches(frame, guide, saturation)
            if self.gain != 1:  # a user's own solver may return a tensor that it keeps
                image = image / self.gain if appetite(self.solver) is None else scaled(image, 1 / self.gain)
            return self.as_camera_has_it(image, raw)

    def as_camera_has_it(self, image: Tensor, raw: Tensor) -> Tensor:
        """A solver's image of `raw`, with the bands in the camera's order and without the shading."""
        if self._order is not None:
            image = torch.stack([image[:, self._order.index(band)] for band in range(len(self._order))], 1)
        return image.contiguous() if self.camera.shading is None else image.contiguous() / self._falloff(raw)

    def mended(self, raw: Tensor) -> Tensor:
        """`raw` without the faults that the camera file states: defects, the cut at black, and stripes."""
        readout = self._shelf(None, raw).get(None, "readout", lambda: Readout.of(self.camera))
        if self.camera.defects:
            raw = self._shelf(None, raw).get(None, "defects", lambda: KnownDefects(self.camera, raw.device))(raw)
        elif self.camera.noise.hot:
            finder = partial(DefectFinder, self.camera.tile, readout)
            raw = (finder() if is_transformed() else self._for_size(raw, "hot pixels", finder))(raw)
        return readout(raw)

    def problem(
        self, raw: Tensor, guide: Tensor | None = None, window: Patch | None = None, saturation: Tensor | None = None
    ) -> Problem:
        """The problem of one window of the frames, or of all with the blur of the centre."""
        size = (raw.shape[2], raw.shape[3])
        field = window.field if window is not None and self._varies else (0.0, 0.0)
        constants = self._shelf(size if self._varies else None, raw, field)
        model, noise, boost = constants.get(None, "camera", lambda: self._local_camera(field, size))
        # Convolutions are approximate and run in single precision, so those who ask for double get exactness.
        convolve = raw.dtype == torch.float32 and (self._exporting() or min(size) >= NARROWEST)
        sized = NoShelf() if self._exporting() else self._shelf(size, raw, field)
        if window is not None:
            raw, guide = window.crop(raw), None if guide is None else window.crop(guide)
        memo = None if self._cache is None else Memo(constants, sized, model, noise, raw.dtype, convolve, self._insist)
        white = self.gain * (min(self.camera.clip.high, 1.0) if saturation is None else saturation)
        if boost is not None:
            raw, white = raw * boost, white * boost
        return Problem(raw, model, noise, guide, white=white, _memo=memo)

    def serves_any_size(self) -> bool:
        """Whether all its solves are convolutions. Finding out prepares them, on a small blank frame."""
        fixed = self.solver.tiled and not self._varies and own_patch(self.solver) is None
        if self._any_size is None and fixed and not torch.compiler.is_compiling():
            weights = camera_tensor(self.camera)
            self._any_size = self._shelf(None, weights).get(self.solver, "any size", self._only_convolves)
        return bool(self._any_size)

    def convolutions(self) -> dict[Hashable, WindowedSolve]:
        """Those of the solver's solves that are convolutions, by their owner's address and their key."""
        self.serves_any_size()
        entries: dict[Any, Any] = self._shelf(None, camera_tensor(self.camera)).entries
        # `Problem._windowed` files each under (("windowed", its key), the paddings that led there).
        return {
            (owner, key[0][1]): entry.value
            for (owner, key), entry in entries.items()
            if isinstance(entry.value, WindowedSolve)
        }

    def insist_on_convolutions(self) -> None:
        """Prepare again without FFTs, however wide a window that takes: an exported graph cannot hold them."""
        self._insist = True
        self._start_afresh()

    def _only_convolves(self) -> bool:
        blank = camera_tensor(self.camera).new_zeros(1, 1, NARROWEST, NARROWEST)
        problem = self.problem(blank)
        memo = memo_of(problem)
        if memo is None:
            return False
        with torch.no_grad(), full_precision(blank.device):
            self._blur_reach(self.mended(blank))
            self._solve(problem)
        return memo.constants.holds(WindowedSolve, self.solver) and not memo.sized.holds(ExactSolve, self.solver)

    def _exporting(self) -> bool:
        """Whether a graph is being traced that can be free of the frame's size."""
        return torch.compiler.is_compiling() and bool(self._any_size)

    def continues_frames(self) -> bool:
        """Whether the blur at the centre is so wide that frames get a `Continuation`."""
        shelf = self._shelf(None, camera_tensor(self.camera))
        return self._cache is not None and shelf.get(None, "wide", lambda: is_wide(self.camera.linear_model()))

    def _solve(self, problem: Problem) -> Tensor:
        # Only the shipped solvers state an appetite. A user's own gets the frames as they are.
        continuation = None if appetite(self.solver) is None else Continuation.of(problem)
        if continuation is None:
            return self._solve_at_each_gain(problem)
        return continuation.crop(self._solve_at_each_gain(continuation(problem)))

    def _solve_at_each_gain(self, problem: Problem) -> Tensor:
        if self.gain_steps is None or self.filler is None:
            return self._solve_once(problem)
        return self.gain_steps(problem, self._solve_once, self.filler)

    def _solve_once(self, problem: Problem) -> Tensor:
        return finished_at(self.denoise, self.solver(problem), problem)

    def _solve_window(
        self, raw: Tensor, guide: Tensor | None, window: Patch | None, saturation: Tensor | None
    ) -> Tensor:
        return self._solve(self.problem(raw, guide, window, saturation))

    def _in_patches(self, raw: Tensor, guide: Tensor | None, saturation: Tensor | None) -> Tensor:
        size, period = (raw.shape[2], raw.shape[3]), (len(self.camera.tile), len(self.camera.tile[0]))
        if not self.solver.tiled or (torch.compiler.is_exporting() and self._exporting()):
            return self._solve_window(raw, guide, None, saturation)

        def solve(window: Patch) -> Tensor:
            return self._solve_window(raw, guide, window, saturation)

        side, reach = self.patch or own_patch(self.solver) or self._affordable(raw, guide), self._blur_reach(raw)
        if self._varies:
            core = min(side, max(field_pitch(size), 48))
            return map_patches(solve, size, core, 8 + reach, core // 2, period)
        return map_patches(
            solve, size, self.patch or fewest_seams(size, side**2), self.solver.halo + reach, _BLEND, period
        )

    def _blur_reach(self, raw: Tensor) -> int:
        return self._shelf(None, raw).get(None, "reach", lambda: self.camera.optics.transfer().reach)

    def _affordable(self, raw: Tensor, guide: Tensor | None) -> int:
        hunger = None if self._cache is None else appetite(self.solver)
        return affordable_side(raw, self.camera, hunger, self._memory, guide is not None, self.serves_any_size)

    def _local_camera(self, field: Field, size: tuple[int, int]) -> tuple[LinearModel, Noise, Tensor | None]:
        camera, boost = self.camera, dim_light_boost(self.camera) if self.solver.tiled else None
        model = camera.linear_model(field, size) if self._varies else camera.linear_model()
        model = model if boost is None else replace(model, weights=model.weights * boost)
        gain = self.gain if boost is None else self.gain * boost
        noise = total_noise(camera.noise, camera.rounding_variance, gain, max(self.denoise, 1))
        return model if self._order is None else model.reordered(self._order), noise, boost

    def _falloff(self, raw: Tensor) -> Tensor:
        return self._for_size(raw, "falloff", lambda: self.camera.falloff(raw))

    def _for_size(self, raw: Tensor, key: str, make: Callable[[], Value]) -> Value:
        """`make()`, kept for frames of this size. A traced graph makes its own, and so is free of the size."""
        if torch.compiler.is_compiling():
            return make()
        return self._shelf((raw.shape[2], raw.shape[3]), raw).get(None, key, make)

    def _shelf(self, size: tuple[int, int] | None, raw: Tensor, field: Field = (0.0, 0.0)) -> Shelf:
        if self._cache is None:
            return NoShelf()
        return self._cache.shelf(
            size, (raw.dtype == torch.float64, self.solver.tiled, self.gain, max(self.denoise, 1), field)
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What was prepared belongs to a device and a precision, so it is made again after `.to()`."""
        before = camera_tensor(self.camera).data
        super()._apply(fn, recurse)
        after = camera_tensor(self.camera)
        if after.dtype not in (torch.float32, torch.float64):
            raise InputError(
                "solves need float32; prepare again, and pass half-precision frames to the module as it is"
            )
        if (before.device, before.dtype) != (after.device, after.dtype):
            self._memory = device_memory(after.device)
            self._start_afresh()
        return self

    def _start_afresh(self) -> None:
        self._cache, self._any_size = Cache(), None
        self.serves_any_size()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": None}  # its shelves know their owners by address

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_afresh()


def dim_light_boost(camera: Camera) -> Tensor | None:
    """For a camera in a stated light, the gain on its raw values that priors, which expect a full range, want.

    It stops where the noise would pass what the networks have seen. To them the scene is then simply a dark one.
    """
    if camera.sensor is None or camera.sensor.lux is None:
        return None
    noise = camera.noise
    white = camera.crosstalk.matrix().sum(1).max()
    return (1 / white.clamp_min(noise.shot / _MOST_SHOT).clamp_min(noise.read / _MOST_READ)).clamp_min(1)


def plain_solve(camera: Camera) -> Solver:
    """A linear solver for the camera's bands, which needs no fit to the frame."""
    name = f"direct-{'rgbi'[: len(camera.bands)]}"
    return frozen(name if camera.band_order() else (Direct, len(camera.bands)), camera_tensor(camera).data)


def _after_loading(module: nn.Module, keys: object) -> None:
    assert isinstance(module, Prepared)
    module._start_afresh()


def check_raw(raw: Tensor, camera: Camera | CameraStack) -> Camera:
    """The camera, if it is a single one that could have taken `raw`."""
    if isinstance(camera, CameraStack):
        raise InputError("this takes one camera, not a stack; pass stack[n] with its own frames")
    if raw.ndim != 4 or raw.shape[1] != 1 or not raw.is_floating_point() or raw.shape[0] == 0:
        raise InputError(f"raw is {raw.dtype} {tuple(raw.shape)}; pass floats of (N, 1, H, W), scaled from 0 to 1")
    if raw.shape[2] < len(camera.tile) or raw.shape[3] < len(camera.tile[0]):
        raise InputError(
            f"raw is {raw.shape[3]}x{raw.shape[2]}, smaller than the camera's tile; pass more of the frame"
        )
    if raw.device != camera_tensor(camera).device:
        raise InputError(f"raw is on {raw.device} but the camera is not; call camera.to(raw.device)")
    return camera
