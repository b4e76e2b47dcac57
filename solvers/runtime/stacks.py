"""Restoring a stack of cameras: which of them share a pass, and the frontend of such a group."""

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor, nn

from camsim.devices import full_precision
from camsim.imaging.patches import map_patches
from camsim.model.camera import Camera
from camsim.model.linear import LinearModel
from camsim.model.noise import Noise
from camsim.model.stack import CameraStack, Group, by_group
from camsim.model.tiles import shifted
from camsim.torch_tools import at_least_float32, module_list
from solvers.linear.constants import Constants
from solvers.linear.problem import Problem, total_noise
from solvers.linear.stacked import Cameras, joint_tile, solve_each
from solvers.runtime.defects import DefectFinder
from solvers.runtime.frontend import Frontend
from solvers.runtime.inputs import check_raw, finite
from solvers.runtime.plan import Plan
from solvers.runtime.readout import ReadoutCorrection


class StackPlan(nn.Module):
    """A `Plan` for each camera of a stack. Each sample gets the image that its own camera would give it.

    All cameras whose tiles have one period share a pass, whatever their phase, filters, blur and noise. Periods
    are not merged, since a solve's cost grows with the square of its sites: quad Bayer beside X-Trans would need
    144. Cameras that would run different code on their own also get separate passes: with and without blur, or by FFT
    and by convolution. A camera with several gains, or with a very wide blur, gets a pass of its own.
    """

    def __init__(self, stack: CameraStack, plans: Sequence[Plan]) -> None:
        super().__init__()
        self.stack, self.plans = stack, module_list(plans)

    def forward(self, raw: Tensor) -> Tensor:
        for camera in self.stack.cameras:
            check_raw(raw, camera)
        precise = at_least_float32(finite(raw))
        plans = dict(zip(self.stack.cameras, self.plans, strict=True))

        def kind(camera: Camera) -> Hashable:
            plan = plans[camera]
            solver, frontend = plan.solver, plan.frontend
            shares = solver.tiled and solver._traits().batches_cameras and frontend.gain_steps is None
            if not shares or frontend.is_continued() or frontend.shade or plan.settings.scale > 1:
                return camera
            return camera.period, len(camera.optics.blurs) == 0, solver, frontend.frozen is None, plan.convolves()

        def run(group: Group, frames: Tensor) -> Tensor:
            first, frontends = plans[group.cameras[0]], [plans[camera].frontend for camera in group.cameras]
            if len(frontends) == 1:
                return first(frames)
            together = GroupFrontend(group, frontends)
            members = [] if first.frontend.frozen is None else [frontend.constants(frames) for frontend in frontends]
            with full_precision(frames.device):
                corrected, patches = together.corrected(frames), first.patches(frames, together.blur_reach())
                image = map_patches(lambda w: together.solve(first.solver, w.crop(corrected), members), patches)
                return together.decode(image)

        return by_group(self.stack, precise, run, kind).to(raw.dtype)


class GroupFrontend:
    """The frontends of cameras that share a pass, with a camera for each frame.

    Args:
        frontends: one for each camera. They differ only in the camera, and none needs a `Continuation`.
    """

    def __init__(self, group: Group, frontends: Sequence[Frontend]) -> None:
        self.group, self.frontends, self._readout = group, frontends, ReadoutCorrection.of_group(group)

    def corrected(self, raw: Tensor) -> Tensor:
        cameras = self.group.cameras
        if (hot := self.group.column([bool(camera.noise.hot) for camera in cameras])) is not False:
            fixed = DefectFinder(joint_tile([camera.tile for camera in cameras]), self._readout, raw.device)(raw)
            raw = fixed if hot is True else torch.where(hot, fixed, raw)
        return self._readout(raw)

    def decode(self, image: Tensor) -> Tensor:
        return self.frontends[0].decode(image)

    def blur_reach(self) -> int:
        return self.group.transfer(self.group.kernels).reach

    def solve(
        self,
        solver: Callable[[Problem], Tensor],
        raw: Tensor,
        members: Sequence[Constants] = (),
        start: int = 0,
        saturation: float | None = None,
    ) -> Tensor:
        """The solver's image of `corrected` frames, less their first `start` rows and columns. See `Cameras`."""
        group, first = self.group, self.frontends[0]
        scale = group.column([frontend.get(Frontend.frame_scale) for frontend in self.frontends])
        noise: Noise = total_noise(group.noise, self._readout.rounding, scale, first.stated_noise)
        whole = LinearModel(group.weights, first.camera.tile, group.transfer(group.kernels))
        model = first.as_solved(whole, scale[..., 0] if isinstance(scale, Tensor) else scale)
        weights, patterns = (
            sites if sites is None or not start else sites.roll((-start, -start), (1, 2))
            for sites in (model.weights, group.read_patterns)
        )
        assert weights is not None
        tiles = [shifted(camera.tile, start, start) for camera in group.cameras]
        cameras = Cameras(weights, model.transfer, patterns, noise, tiles, group.table, members)
        white = scale * (self._readout.white if saturation is None else saturation)
        return solve_each(lambda p: first.solve_within_borders(solver, p), raw * scale, cameras, white, first.band_gain)
