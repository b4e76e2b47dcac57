"""All that happens to a frame on the device: integer codes in, finished samples out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from camsim.containers import LazySequence
from camsim.errors import InputError
from camsim.io.raw import Knees
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera, camera_tensor
from camsim.model.sensor import through_knees
from camsim.rendering.night import Night
from solvers.batch.options import PICTURES, Options, is_temporal, makes_pictures
from solvers.batch.products import Products, settled
from solvers.burst.restoration import Burst
from solvers.burst.temporal import History, for_merging, merged
from solvers.corrections.defects import DefectFinder
from solvers.corrections.readout import Readout
from solvers.kernels.operators import levelled
from solvers.methods.foreign import RawFunction, typed_method
from solvers.restoration import find_solver
from solvers.runtime.frontend import Gain
from solvers.runtime.plan import Plan, Settings

# Bands a little over 1 are noise on white, not lost highlights.
_OVER = 1.02
# A band is wrong if its mean is below zero by this share of the brightest band's, and by this much more.
_NEGATIVE, _DARK = 0.05, 0.002
# A burst whose exposures differ by more than this factor is a bracket.
_BRACKET = 1.8

#: Reads a frame, and gives its codes and levels on the device.
Loader = Callable[[], tuple[Tensor, Tensor]]


class Pipeline:
    """Levels, defects, the solve, developing and quantising, for one camera and frame size.

    Once it has run, it neither waits for the device nor copies from the host, so it can be replayed as a graph.

    Args:
        follows: whether each frame is built on those before it.
    """

    def __init__(
        self,
        camera: Camera,
        knees: Knees | None,
        gain: Gain,
        options: Options,
        device: torch.device,
        patch: int | None,
        follows: bool = False,
        shadow_gain: float = 1.0,
    ) -> None:
        on_host, camera = camera, camera.replace().to(device)
        solver = find_solver(typed_method(options.method, camera), camera, camera_tensor(camera).data, gain)
        if options.burst and isinstance(solver, RawFunction):
            raise InputError(
                f"{options.method} is made for one camera, and a burst is merged for another; write a Solver"
            )
        gain, shadow_gain = (1.0, 1.0) if isinstance(solver, RawFunction) else (gain, shadow_gain)
        self.replayable = solver._traits().pure
        solver = solver.compiled() if options.compile else solver
        settings, self._follows = (
            Settings(patch, gain, options.denoise, shadow_gain=shadow_gain, scale=options.scale),
            follows,
        )
        self._restore = Plan(camera, solver, for_merging(settings, on_host) if follows else settings)
        self._knees, self._options, self._products = (
            knees,
            options,
            Products(camera, settled(options, camera), Night.of(on_host)),
        )
        self._is_light = stokes_bands(camera.bands) is None  # S1 and S2 have a sign
        self._defects = DefectFinder(camera.tile, Readout.of(camera), device) if options.fix_defects else None

    def __call__(self, codes: Tensor, levels: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        """The `Products`; then (N, 5): each image's sum, and the further figures of `Finished`.

        Under `--temporal`, the two parts of the last frame's `History` come after those.

        Args:
            codes: (N, 1, H, W) as stored.
            levels: (N, 3 or more): black, the span from there to white, and as a share of that, where all filters
                clip or where each does.
            rest: the further arguments of `Products`; and if it `follows`, the two parts of a `History`.
        """
        return self.developed(self.restored(codes, levels), *rest)

    def restored(self, codes: Tensor, levels: Tensor) -> Tensor:
        """The first half of a call, which needs nothing of earlier frames."""
        return self._restore.restore(self._raw(codes, levels), None, levels[:, 2:, None, None])

    def developed(self, image: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        """The second half."""
        if not is_temporal(self._options):
            return self._finished(image, rest)
        if self._follows:
            past, rest, images = History(*rest[-2:]), rest[:-2], []
            for frame in image.split(1):
                past = merged(frame, past, self._restore.camera)
                images.append(past.image)
            image = torch.cat(images) if len(images) > 1 else past.image
        else:
            past = merged(image[-1:], None, self._restore.camera)
        # Linear products are made in place.
        return *self._finished(image if self._options.format in PICTURES else image.clone(), rest), *past

    def burst(self, frames: Sequence[Loader], *look: Tensor) -> tuple[Tensor, ...]:
        """As a call, for the one image of these frames. They are read one at a time."""
        own, raws = self._restore, _Lazily(frames, lambda load: self._raw(*load()))
        burst = Burst(raws, own.camera, None)
        image = burst.restored(
            own.solver, self._options.scale, own.settings.patch, own.settings.gain, own.settings.denoise
        )
        (shortest, longest), products = burst.exposures, self._products
        if longest > _BRACKET * shortest and makes_pictures(self._options):
            # The first frame was metered, and it holds only a part of the range.
            products = products.tone_mapped()
            look = products.metered(image, 1 / shortest, *look)
        return self._finished(image, look, len(burst.unmatched), products)

    def _raw(self, codes: Tensor, levels: Tensor) -> Tensor:
        black, span = levels[:, :2, None, None].split(1, 1)
        raw = levelled(codes if self._knees is None else through_knees(codes.float(), self._knees), black, span)
        return raw if self._defects is None else self._defects(raw)

    def _finished(
        self, image: Tensor, look: Sequence[Tensor], unmatched: int = 0, products: Products | None = None
    ) -> tuple[Tensor, ...]:
        # A value that is no number spreads to its neighbours in any solve, so a sample shows it too.
        some = image[..., ::3, ::3].contiguous()
        means = some.mean((2, 3))
        over = (some > _OVER / (self._options.exposure or 1)).float().mean((1, 2, 3))
        negative = (means.amin(1) < -_NEGATIVE * means.amax(1).clamp_min(0) - _DARK) & self._is_light
        figures = [means.sum(1), over, some.amax((1, 2, 3)), negative.float(), torch.full_like(over, unmatched)]
        health = torch.stack(figures, 1)
        return *(products or self._products)(image, *look), health


@dataclass(frozen=True)
class _Lazily(LazySequence[Tensor]):
    items: Sequence[Loader]
    make: Callable[[Loader], Tensor]

    def __len__(self) -> int:
        return len(self.items)

    def item(self, index: int) -> Tensor:
        return self.make(self.items[index])
