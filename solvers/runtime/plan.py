"""`Plan`: a solver bound to a camera, with all that depends on those two alone."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from camsim.devices import full_precision
from camsim.errors import InputError, check_tensor
from camsim.imaging.patches import Patch, cut, map_patches
from camsim.model.camera import Camera, camera_tensor
from camsim.model.optics import field_pitch
from camsim.model.stereo import Measurement
from camsim.torch_tools import at_least_float32, is_differentiated, is_learning
from solvers.kernels.operators import computed, deferred
from solvers.kernels.paths import are_plain
from solvers.linear.constants import Size
from solvers.linear.joint import Others, Term
from solvers.linear.problem import SATURATED, total_noise
from solvers.linear.solver import Planned, Solver
from solvers.methods.adapters import RawFunction
from solvers.methods.catalogue import MOST_SCALE
from solvers.methods.finer import spread_out
from solvers.methods.weights import frozen
from solvers.optim.schemes import name_of
from solvers.runtime.fields import solve_fields
from solvers.runtime.frontend import Frontend, Gain, dim_light_boost
from solvers.runtime.inputs import check_covers_tile, check_raw, finite, lazily_finite
from solvers.runtime.patch_size import patch_core
from solvers.runtime.virtual import virtual_camera


@dataclass(frozen=True)
class Settings:
    """The options of `restore`, and further ones of `Frontend`."""

    patch: int | None = None
    gain: Gain = 1.0
    denoise: float = 1.0
    insists: bool = False
    boost: float | None = None
    stated_noise: float = 1.0
    shadow_gain: float = 1.0
    scale: int = 1

    def frontend(self, camera: Camera, solver: Solver, frozen_parts: Sequence[nn.Module] | None) -> Frontend:
        more = (self.insists, self.boost, self.stated_noise)
        return Frontend(camera, self.gain, self.denoise, frozen_parts, solver.tiled, *more, self.shadow_gain)


class Plan(nn.Module):
    """Raw frames (N, 1, H, W) to images (N, bands, H, W), by one solver for one camera. See `prepare`.

    Args:
        frontend: an existing one to share. By default the plan makes its own, and assumes that the camera and the
            solver will not change.
    """

    def __init__(self, camera: Camera, solver: Solver, settings: Settings, frontend: Frontend | None = None) -> None:
        super().__init__()
        self.camera, self.solver, self.settings = camera, solver, settings
        self.frontend = frontend or settings.frontend(camera, solver, frozen_parts(solver))
        if settings.patch is not None and not settings.patch >= 16:
            raise InputError(f"a patch of {settings.patch} pixels is too small; use 16 or more")
        if isinstance(solver, RawFunction):
            if settings.patch or set(self.frontend.gains) != {1} or settings.denoise != 1:
                raise InputError(
                    "a function gets the frames as they are; drop patch, gain and denoise, or write a Solver"
                )
        elif not solver.tiled and (camera._varies or settings.patch):
            raise InputError("this solver takes whole frames; drop `patch`, and use a camera with uniform blur")
        if not isinstance(settings.scale, int) or not 1 <= settings.scale <= MOST_SCALE:
            raise InputError(
                f"a frame cannot be enlarged {settings.scale} times; use a whole number from 1 to {MOST_SCALE}"
            )
        if settings.shadow_gain > 1 and not solver.tiled:
            raise InputError("this solver takes the frames as they are; drop shadow_gain")
        self.register_load_state_dict_post_hook(_after_loading)

    def forward(self, raw: Tensor) -> Tensor:
        check_raw(raw, self.camera)
        return self.restore(lazily_finite(raw))

    def restore(self, raw: Tensor, guide: Tensor | None = None, saturation: Tensor | None = None) -> Tensor:
        """`raw` may be lazy. `saturation`, (N, 1 or filters, 1, 1), overrides each frame's clipping level."""
        check_covers_tile(raw, self.camera)
        # Where the frontend only scales, its steps join the solver's first and last kernels.
        fuses = self.solver._traits().lazy and self.settings.scale == 1 and self.frontend.only_scales()
        raw = deferred(raw) if fuses and are_plain(self.solver, saturation) else computed(raw)[0]
        if isinstance(self.solver, RawFunction) and self.settings.scale == 1:
            return self.solver.on_frames(raw).clone()  # callers may write over it
        if raw.dtype not in (torch.float32, torch.float64):
            return self.restore(raw.float(), guide, saturation).to(raw.dtype)
        with full_precision(raw.device):
            frames, scale = self.frontend.corrected(raw), self.settings.scale
            if scale > 1 and self.solver._takes_blind_sites:
                finer, clipping = self._finer(frames, saturation)
                return finer.restore(spread_out(frames, scale), None, clipping)
            if isinstance(self.solver, RawFunction):
                image = self.solver.on_frames(raw)
            else:
                image = self.frontend.with_shade(partial(self._solved, guide=guide), frames, saturation)
            return image if scale == 1 else frozen("finer", image).enlarged(image, scale)

    def restore_jointly(self, raw: Tensor, others: Sequence[tuple[Tensor, Measurement]]) -> Tensor:
        """Restore with further frames of the same scenes. There are no patches, since a warp may read any pixel."""
        check_raw(raw, self.camera)
        scale, frontend, name = self.settings.scale, self.frontend, name_of(self.solver)
        if self.settings.patch or frontend.shade or self.camera._varies:
            raise InputError("several frames are solved whole; drop patch and shadow_gain, and put uniform blur first")
        if isinstance(self.solver, RawFunction) or (scale > 1 and not self.solver._takes_blind_sites):
            raise InputError(f"{name} cannot solve several frames at this scale; use direct, or a scheme of your own")
        with full_precision(raw.device):
            frames, clipping = frontend.corrected(at_least_float32(finite(raw))), None
            if scale > 1:
                finer, clipping = self._finer(frames, None)
                frontend, frames = finer.frontend, spread_out(frames, scale)
            like = frames.expand(-1, len(self.camera.bands), -1, -1)
            further = Others([_term(*pair, like, scale) for pair in others], frontend.decode)
            problem = frontend.problem(frames, frontend.central_constants(frames.dtype, False), None, clipping)
            image = frontend.solve_within_borders(self.solver, replace(problem, _others=further))
        if not further.used:
            raise InputError(f"{name} has no data step to take further frames in; use direct, unrolled or a scheme")
        return frontend.decode(image).to(raw.dtype)

    def _finer(self, frames: Tensor, saturation: Tensor | None) -> tuple["Plan", Tensor]:
        """A plan on the finer output grid, where most sites have no response; and the clipping level of the others."""
        frontend, solver, size = self.frontend, self.solver, (frames.shape[2], frames.shape[3])
        settings = replace(self.settings, scale=1, boost=frontend.get(_boost))
        parts = frozen_parts(solver) if frontend.frozen is not None else None
        make = partial(_finer_frontend, settings=settings, scale=self.settings.scale, solver=solver, parts=parts)
        if parts is None:
            finer = make(frontend, size)
        else:
            kept = frontend.for_size(_finer_frontends, size)
            key = tuple(map(id, parts))
            with torch.inference_mode(False), torch.no_grad():
                finer = kept[key] = kept.get(key) or make(frontend, size)
        level = frames.new_full((1, 1, 1, 1), frontend.saturation) if saturation is None else saturation.amin(1, True)
        return Plan(finer.camera, solver, settings, finer), level

    def _solved(self, frontend: Frontend, frames: Tensor, saturation: Tensor | None, guide: Tensor | None) -> Tensor:
        def solve(window: Patch) -> Tensor:
            constants, part = frontend.constants(frames, window.field), None if guide is None else window.crop(guide)
            image = frontend.solve(self.solver, frontend.problem(window.crop(frames), constants, part, saturation))
            return image if len(patches) == 1 else computed(image)[0]

        patches = self.patches(frames)
        if self.camera._varies and self.camera.leak is None and guide is None and not frames.is_cpu:
            image = solve_fields(frontend, self.solver, frames, patches, solve, saturation)
        else:
            image = map_patches(solve, patches)
        learning = frontend.frozen is None or is_differentiated(image)
        return frontend.decode(image, overwrite=self.solver._traits().pure and not learning)

    def convolves(self) -> bool:
        """Precompute all that does not depend on the frame's size, and return whether every solve is a convolution."""
        frontend = self.frontend
        if frontend.frozen is None or camera_tensor(self.camera).dtype != torch.float32:
            return False
        return all([each.plan(self.solver, each.central_constants()) for each in (frontend, frontend.shade) if each])

    def patches(self, raw: Tensor, reach: int | None = None) -> list[Patch]:
        """The patches in which these frames are solved. `reach` is the blur's radius, by default the camera's."""
        size, solver = (raw.shape[2], raw.shape[3]), self.solver
        if not solver.tiled or (torch.compiler.is_exporting() and self.convolves()):
            return [Patch.whole()]
        reach = self.frontend.get(Frontend.blur_reach) if reach is None else reach
        side = self.settings.patch
        core = (side, side) if side else patch_core(raw, self.frontend, solver, self.convolves)
        # Pixels over which neighbouring patches are cross-faded.
        blend = 16
        if not self.camera._varies:
            return cut(size, core, solver.halo + reach, blend, self.camera.period)
        # Where the blur varies: the least distance between patches, and their context beyond the blur's reach.
        least_pitch, field_halo = 48, 8
        pitch = min(max(core), max(field_pitch(size), least_pitch))
        return cut(size, pitch, field_halo + reach, pitch // 2, self.camera.period)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Cached values are specific to a device and a precision, so they are recomputed after `.to()`."""
        before = camera_tensor(self.camera).data
        super()._apply(fn, recurse)
        after = camera_tensor(self.camera)
        if after.dtype not in (torch.float32, torch.float64):
            raise InputError(
                "solves need float32; prepare again, and pass half-precision frames to the module as it is"
            )
        if (before.device, before.dtype) != (after.device, after.dtype):
            self._start_afresh()
        return self

    def _start_afresh(self) -> None:
        self.frontend = self.settings.frontend(self.camera, self.solver, frozen_parts(self.solver))
        self.convolves()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"frontend": None}  # it refers to the solver's modules by `id`

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_afresh()


def _boost(frontend: Frontend) -> float:
    boost = frontend._boost or dim_light_boost(frontend.camera)
    return boost.item() if isinstance(boost, Tensor) else boost


def _finer_frontends(frontend: Frontend, size: Size) -> dict[Hashable, Frontend]:
    return {}


def _finer_frontend(
    frontend: Frontend, size: Size, settings: Settings, scale: int, solver: Solver, parts: Sequence[nn.Module] | None
) -> Frontend:
    return settings.frontend(virtual_camera(frontend.camera, size, scale, sparse=True), solver, parts)


def _term(raw: Tensor, measurement: Measurement, like: Tensor, scale: int) -> Term:
    camera, (operator, weight) = measurement.camera, measurement._linear(like, scale)
    if not isinstance(camera, Camera):
        check_tensor(raw, "a further frame")
        return Term(raw.to(like.dtype), operator, camera, weight, math.inf)
    check_raw(raw, camera)
    frames = Frontend(camera).corrected(finite(raw).to(like.dtype))
    noise = total_noise(camera.noise, camera.rounding_variance)
    return Term(frames, operator, noise, weight, SATURATED * camera._saturation)


def _after_loading(module: nn.Module, keys: object) -> None:
    assert isinstance(module, Plan)
    module._start_afresh()


def frozen_parts(solver: Solver) -> list[nn.Module]:
    """The solver's `Planned` modules that are not being learned, whose results may therefore be cached."""
    return [part for part in solver.modules() if isinstance(part, Planned) and not is_learning(part)]
