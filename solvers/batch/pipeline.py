"""All that happens to a frame on the device: integer codes in, finished samples out."""

import torch
from torch import Tensor

from camsim.camera import Camera
from camsim.imaging.rendering import encoded, pick, picture_bands, strips
from camsim.io.raw import Knees
from camsim.io.raw.dng_writer import DNG_BLACK
from camsim.model.sensor import through_knees
from solvers.batch.options import PICTURES, Options
from solvers.core.cache import Cache
from solvers.defects import DefectFinder
from solvers.prepared import Prepared
from solvers.restoration import find_solver

# Bands a little over 1 are noise on white, not lost highlights.
_OVER = 1.02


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
        solver = find_solver(options.method, camera, camera.crosstalk.weights.data)
        self.replayable = solver._appetite is not None
        self._restore = Prepared(camera, solver.compiled() if options.compile else solver, Cache(), patch, gain)
        self._knees, self._options = knees, options
        self._defects = DefectFinder(camera) if options.fix_defects else None
        self._parts = {"": list(range(len(camera.bands)))} if options.format == "npy" else picture_bands(camera.bands)

    def __call__(self, codes: Tensor, levels: Tensor, gains: Tensor, matrices: Tensor) -> tuple[Tensor, ...]:
        """Each picture as (N, H, W, C), or for .npy, (N, B, H, W); then (N, 2): the sum, and the share over 1.

        Args:
            codes: (N, 1, H, W) as stored.
            levels: (N, 3): black, the span from there to white, and saturation as a share of that.
            gains: (N, B), from restored bands to full scale.
            matrices: (N, 3, 3), to linear sRGB.
        """
        black, span, saturation = levels[..., None, None].split(1, 1)
        raw = codes.float() if self._knees is None else through_knees(codes.float(), self._knees)
        raw = (raw - black).div_(span).clamp_max_(1)
        image = self._restore.restore(raw if self._defects is None else self._defects(raw), None, saturation)
        over = (image[..., ::3, ::3] * gains[..., None, None] > _OVER).float().mean((1, 2, 3))
        health = torch.stack([image.sum((1, 2, 3)), over], 1)
        if self._options.format == "npy":
            return image.mul_(gains[..., None, None]), health
        pictures = [self._finish(name, pick(image, b), pick(gains, b), matrices) for name, b in self._parts.items()]
        return *pictures, health

    def _finish(self, name: str, part: Tensor, gains: Tensor, matrices: Tensor) -> Tensor:
        bits, kind = self._options._bits, self._options.format
        top, black = 2**bits - 1, DNG_BLACK if kind.endswith("dng") and not name else 0
        dtype = {8: torch.uint8, 16: torch.uint16, 32: torch.float32}[bits]
        result = torch.empty(len(part), *part.shape[2:], part.shape[1], dtype=dtype, device=part.device)
        for rows in strips(part):
            if kind in PICTURES:
                values = encoded(part[:, :, rows], gains, matrices if part.shape[1] == 3 else None, top).round_()
            else:
                values = part[:, :, rows] * gains[..., None, None]
                values = values if bits == 32 else values.mul_(top - black).add_(black).clamp_(0, top).round_()
            for channel, plane in enumerate(values.to(dtype).unbind(1)):  # far quicker than one transposing copy
                result[:, rows, :, channel] = plane
        return result
