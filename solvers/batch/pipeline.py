"""All that happens to a frame on the device: integer codes in, finished samples out."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.io.raw import Knees
from camsim.model.bands import stokes_bands
from camsim.model.camera import camera_tensor
from camsim.model.sensor import through_knees
from camsim.rendering.night import Night
from solvers.batch.metering import SolveSettings
from solvers.batch.options import PICTURES, Options, is_temporal, makes_pictures
from solvers.batch.products import Products, with_camera_defaults
from solvers.kernels.operators import computed, levelled
from solvers.methods.adapters import RawFunction, typed_method
from solvers.multiframe.burst import Burst
from solvers.multiframe.video import History, for_merging, merged
from solvers.runtime.defects import DefectFinder
from solvers.runtime.plan import Plan, Settings
from solvers.runtime.readout import ReadoutCorrection
from solvers.runtime.restoration import find_solver

# Bands a little over 1 are noise on white, not lost highlights.
_OVER = 1.02
# A band counts as negative if its mean is below -(_NEGATIVE * the brightest band's mean + _DARK).
_NEGATIVE, _DARK = 0.05, 0.002


class Pipeline:
    """Levels, defects, the solve, developing and quantising, for one camera and frame size.

    Once it has run, it neither waits for the device nor copies from the host, so it can be replayed as a graph.

    Args:
        follows: whether each frame is merged with the `History` of the frames before it.
    """

    def __init__(
        self,
        solve_settings: SolveSettings,
        knees: Knees | None,
        options: Options,
        device: torch.device,
        patch: int | None = None,
        follows: bool = False,
    ) -> None:
        on_host, gain, shadow_gain = solve_settings.camera, solve_settings.gains, solve_settings.shadow_gain
        camera = on_host.replace().to(device)
        solver = find_solver(typed_method(options.method, camera), camera, camera_tensor(camera).data, gain)
        if options.burst and isinstance(solver, RawFunction):
            raise InputError(
                f"{options.method} is made for one camera, and a burst is merged for another; write a Solver"
            )
        settings = Settings(patch, gain, options.denoise, shadow_gain=shadow_gain, scale=options.scale)
        if isinstance(solver, RawFunction):
            settings = replace(settings, gain=1.0, shadow_gain=1.0)
        self.replayable = solver._traits().pure
        solver = solver.compiled() if options.compile else solver
        self._follows, self._knees, self._options = follows, knees, options
        self._plan = Plan(camera, solver, for_merging(settings, on_host) if follows else settings)
        self._products = Products(camera, with_camera_defaults(options, camera), Night.of(on_host))
        self._is_unsigned = stokes_bands(camera.bands) is None  # S1 and S2 have a sign
        self._defects = DefectFinder(camera.tile, ReadoutCorrection.of(camera), device) if options.fix_defects else None

    def __call__(self, codes: Tensor, levels: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        """The `Products`; then (N, 5): a sum that is finite if the image is, and the other figures of `Finished`.

        Under `--temporal`, the two parts of the last frame's `History` come after those.

        Args:
            codes: (N, 1, H, W) as stored.
            levels: (N, 3 or more): the black level, white minus black, and the saturation level as a share of that
                span, either one for all filters or one for each.
            rest: the further arguments of `Products`; and if it `follows`, the two parts of a `History`.
        """
        return self.developed(self.restored(codes, levels), *rest)

    def restored(self, codes: Tensor, levels: Tensor) -> Tensor:
        """The first half of `__call__`: levels, defects and the solve. It does not depend on earlier frames."""
        return self._plan.restore(self.raw(codes, levels), None, levels[:, 2:, None, None])

    def developed(self, image: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        """The second half of `__call__`: the temporal merge, if any, and the products."""
        if not is_temporal(self._options):
            return self._finished(image, rest)
        if self._follows:
            past, rest, images = History(*rest[-2:]), rest[:-2], []
            for frame in image.split(1):
                past = merged(frame, past, self._plan.camera)
                images.append(past.image)
            image = torch.cat(images) if len(images) > 1 else past.image
        else:
            past = merged(image[-1:], None, self._plan.camera)
        # Linear products overwrite their input, so give them a copy to keep the history intact.
        return *self._finished(image if self._options.format in PICTURES else image.clone(), rest), *past

    def burst(self, frames: Sequence[Tensor], *developing: Tensor) -> tuple[Tensor, ...]:
        """Like `__call__`, but merges `frames`, which come from `raw`, into one image. They are read one at a time."""
        burst, settings = Burst(frames, self._plan.camera, None), self._plan.settings
        image = burst.restored(self._plan.solver, settings.scale, settings.patch, settings.gain, settings.denoise)
        (shortest, longest), products = burst.exposures, self._products
        # A burst whose exposures differ by more than this factor is a bracket.
        bracket = 1.8
        if longest > bracket * shortest and makes_pictures(self._options):
            # Meter again: the first frame, which was metered, covers only part of the dynamic range.
            products = products.tone_mapped()
            developing = products.metered(image, 1 / shortest, *developing)
        return self._finished(image, developing, len(burst.unmatched), products)

    def raw(self, codes: Tensor, levels: Tensor) -> Tensor:
        """The frames from 0 to 1, without their defects if that was asked for. The result may be deferred."""
        black, span = levels[:, :2, None, None].split(1, 1)
        raw = levelled(codes if self._knees is None else through_knees(codes.float(), self._knees), black, span)
        return raw if self._defects is None else self._defects(computed(raw)[0])

    def _finished(
        self, image: Tensor, developing: Sequence[Tensor], unmatched: int = 0, products: Products | None = None
    ) -> tuple[Tensor, ...]:
        # Any solve spreads a NaN to its neighbours, so checking every third pixel is enough.
        sample = image[..., ::3, ::3].contiguous()
        means = sample.mean((2, 3))
        over = (sample > _OVER / (self._options.exposure or 1)).float().mean((1, 2, 3))
        negative = (means.amin(1) < -_NEGATIVE * means.amax(1).clamp_min(0) - _DARK) & self._is_unsigned
        figures = [means.sum(1), over, sample.amax((1, 2, 3)), negative.float(), torch.full_like(over, unmatched)]
        health = torch.stack(figures, 1)
        return *(products or self._products)(image, *developing), health
