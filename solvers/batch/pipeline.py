"""All that happens to a frame on the device: integer codes in, finished samples out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.io.raw import Knees
from camsim.model.camera import Camera, camera_tensor
from camsim.model.sensor import through_knees
from solvers.batch.options import Options
from solvers.batch.products import Products, settled
from solvers.burst.restoration import restore_burst
from solvers.core.cache import Cache
from solvers.corrections.defects import DefectFinder
from solvers.corrections.readout import Readout
from solvers.methods.foreign import RawFunction, typed_method
from solvers.prepared import Prepared
from solvers.restoration import find_solver

# Bands a little over 1 are noise on white, not lost highlights.
_OVER = 1.02

#: Reads a frame, and gives its codes and levels on the device.
Loader = Callable[[], tuple[Tensor, Tensor]]


class Pipeline:
    """Levels, defects, the solve, developing and quantising, for one camera and frame size.

    Once it has run, it neither waits for the device nor copies from the host, so it can be replayed as a graph.
    """

    def __init__(
        self,
        camera: Camera,
        knees: Knees | None,
        gain: float,
        options: Options,
        device: torch.device,
        patch: int | None,
    ) -> None:
        camera = camera.replace().to(device)
        solver = find_solver(typed_method(options.method, camera), camera, camera_tensor(camera).data)
        if options.burst and isinstance(solver, RawFunction):
            raise InputError(
                f"{options.method} is made for one camera, and a burst is merged for another; write a Solver"
            )
        gain = 1.0 if isinstance(solver, RawFunction) else gain
        self.replayable = solver._appetite is not None
        self._restore = Prepared(
            camera, solver.compiled() if options.compile else solver, Cache(), patch, gain, options.denoise
        )
        self._knees, self._options, self._products = knees, options, Products(camera, settled(options, camera))
        self._defects = DefectFinder(camera.tile, Readout.of(camera)) if options.fix_defects else None

    def __call__(self, codes: Tensor, levels: Tensor, *look: Tensor) -> tuple[Tensor, ...]:
        """The `Products`; then (N, 2): each image's sum, and its share over 1.

        Args:
            codes: (N, 1, H, W) as stored.
            levels: (N, 3): black, the span from there to white, and saturation as a share of that.
            look: the further arguments of `Products`.
        """
        return self._finished(self._restore.restore(self._raw(codes, levels), None, levels[:, 2:, None, None]), look)

    def burst(self, frames: Sequence[Loader], *look: Tensor) -> tuple[Tensor, ...]:
        """As a call, for the one image of these frames. They are read one at a time."""
        own, raws = self._restore, _Lazily(frames, lambda load: self._raw(*load()))
        options = {"patch": own.patch, "gain": own.gain, "denoise": own.denoise}
        return self._finished(restore_burst(raws, own.camera, own.solver, self._options.scale, **options), look)  # type: ignore[arg-type]

    def _raw(self, codes: Tensor, levels: Tensor) -> Tensor:
        black, span, _ = levels[..., None, None].split(1, 1)
        raw = codes.float() if self._knees is None else through_knees(codes.float(), self._knees)
        raw = (raw - black).div_(span).clamp_max_(1)
        return raw if self._defects is None else self._defects(raw)

    def _finished(self, image: Tensor, look: Sequence[Tensor]) -> tuple[Tensor, ...]:
        over = (image[..., ::3, ::3] > _OVER / (self._options.exposure or 1)).float().mean((1, 2, 3))
        health = torch.stack([image.sum((1, 2, 3)), over], 1)
        return *self._products(image, *look), health


@dataclass(frozen=True)
class _Lazily(Sequence[Tensor]):
    items: Sequence[Loader]
    make: Callable[[Loader], Tensor]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.make(self.items[index])
