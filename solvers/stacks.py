"""Restoring a batch whose samples each have their own camera."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.containers import module_list
from camsim.imaging.patches import Patch
from camsim.model.camera import Camera
from camsim.model.stack import CameraStack, Group, by_group
from camsim.transforms import untransformed
from solvers.core.cache import Cache, NoShelf, is_learning
from solvers.core.noise import total_noise
from solvers.core.solver import Solver, batches_cameras
from solvers.core.stacked import joint_tile, solve_each
from solvers.core.windowed import WindowedSolve
from solvers.corrections.defects import DefectFinder
from solvers.corrections.readout import Readout
from solvers.prepared import NARROWEST, Prepared, check_raw, dim_light_boost

_Convolutions = Mapping[Hashable, WindowedSolve]
# `restore`'s patch, gain and denoise.
_Options = tuple[int | None, float, float]


class PreparedStack(nn.Module):
    """`Prepared` for a `CameraStack`. Each sample gets the image that its own camera would give it.

    All cameras whose tiles have one period share a pass, whatever their phase, filters, blur and noise. Periods
    are not merged, since a solve's cost grows with the square of its sites: quad Bayer beside X-Trans would need
    144. Cameras also part where they would take different paths alone: with and without blur, or by FFT and by
    convolution. One with several gains, or with a very wide blur, goes alone.

    Args:
        solvers: each camera's.
        cache: the stack's; None while any camera is being learned.
        options: `patch`, `gain` and `denoise`, as for `restore`.
    """

    def __init__(self, stack: CameraStack, solvers: Sequence[Solver], cache: Cache | None, *options: *_Options) -> None:
        super().__init__()
        self.stack, self.solvers = stack, module_list(solvers)
        self._cache, self._options = cache, options

    def forward(self, raw: Tensor) -> Tensor:
        for camera in self.stack.cameras:
            check_raw(raw, camera)
        precise = raw.to(torch.promote_types(raw.dtype, torch.float32))
        convolve = precise.dtype == torch.float32 and min(raw.shape[2:]) >= NARROWEST
        alone = {
            camera: self._alone(camera, solver) for camera, solver in zip(self.stack.cameras, self.solvers, strict=True)
        }
        plans = {camera: _plan(prepared) if convolve else {} for camera, prepared in alone.items()}

        def kind(camera: Camera) -> Hashable:
            solver = alone[camera].solver
            if not batches_cameras(solver) or alone[camera].gain_steps is not None or alone[camera].continues_frames():
                return camera
            return (
                len(camera.tile),
                len(camera.tile[0]),
                len(camera.optics.blurs) == 0,
                solver,
                frozenset(plans[camera]),
            )

        def run(group: Group, frames: Tensor) -> Tensor:
            first = alone[group.cameras[0]]
            if len(group.cameras) == 1:
                return first(frames)
            taps = _stacked_taps([plans[camera] for camera in group.cameras])
            return _PreparedGroup(group, first.solver, taps, *self._options)(frames)

        return by_group(self.stack, precise, run, kind).to(raw.dtype)

    def _alone(self, camera: Camera, solver: Solver) -> Prepared:
        if self._cache is None or is_learning(solver):
            return Prepared(camera, solver, None, *self._options)
        shelf = NoShelf() if torch.compiler.is_compiling() else self._cache.shelf(None, self._options)
        with untransformed():
            # Only the cache is kept. The module would keep the solver alive, and with it the entry.
            return Prepared(camera, solver, shelf.get(solver, id(camera), Cache), *self._options)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "PreparedStack":
        self._cache = Cache()  # what was prepared belongs to a device and a precision
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": Cache()}  # its shelves know their owners by address


def _plan(prepared: Prepared) -> _Convolutions:
    with untransformed():
        return prepared.convolutions()


def _stacked_taps(plans: Sequence[_Convolutions]) -> dict[Hashable, Tensor]:
    """Each solve's taps for all cameras, with zeros around those that reach less far."""
    stacked = {}
    for key in plans[0]:
        each = [plan[key].taps for plan in plans]
        rims = [max(other.reach for other in each) - own.reach for own in each]
        padded = (
            functional.pad(own.taps, (0, 0, *[rim] * 4)) if rim else own.taps
            for own, rim in zip(each, rims, strict=True)
        )
        stacked[key] = torch.stack(list(padded))
    return stacked


class _PreparedGroup(Prepared):
    """Cameras that share a pass. The first stands for all in what they have in common."""

    def __init__(self, group: Group, solver: Solver, taps: Mapping[Hashable, Tensor], *options: *_Options) -> None:
        super().__init__(group.cameras[0], solver, None, *options)
        self._group, self._taps = group, taps

    def mended(self, raw: Tensor) -> Tensor:
        return mended_each(raw, self._group)

    def _blur_reach(self, raw: Tensor) -> int:
        return self._group.transfer(self._group.kernels).reach

    def _solve_window(
        self, raw: Tensor, guide: Tensor | None, window: Patch | None, saturation: Tensor | None
    ) -> Tensor:
        group, readout = self._group, Readout.of_group(self._group)
        boost = group.column([1.0 if (own := dim_light_boost(camera)) is None else own for camera in group.cameras])
        noise = total_noise(group.noise, readout.rounding, self.gain * boost, max(self.denoise, 1))
        frames, white = (raw if window is None else window.crop(raw)) * boost, self.gain * boost * readout.white
        return solve_each(self._solve, frames, group, noise, white, boost=boost, order=self._order, taps=self._taps)


def mended_each(raw: Tensor, group: Group) -> Tensor:
    """`Prepared.mended`, with a camera for each frame."""
    readout, hot = Readout.of_group(group), group.column([bool(camera.noise.hot) for camera in group.cameras])
    if hot is not False:
        fixed = DefectFinder(joint_tile([camera.tile for camera in group.cameras]), readout)(raw)
        raw = fixed if hot is True else torch.where(hot, fixed, raw)
    return readout(raw)
