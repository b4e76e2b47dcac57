"""All that happens to a frame on the device: integer codes in, finished samples out."""

from collections.abc import Callable

import torch
from torch import Tensor

from camsim.camera import Camera
from camsim.imaging.patches import strips
from camsim.imaging.rendering import displayed, encoded, pick, picture_bands
from camsim.io.raw import Knees
from camsim.io.raw.dng_writer import DNG_BLACK
from camsim.model.sensor import through_knees
from solvers.batch.options import PICTURES, Options
from solvers.core.cache import Cache
from solvers.defects import DefectFinder
from solvers.methods.foreign import RawFunction, typed_method
from solvers.prepared import Prepared
from solvers.readout import Readout
from solvers.restoration import find_solver

# Bands a little over 1 are noise on white, not lost highlights.
_OVER = 1.02
# Entries in the table of 8-bit codes. In the deepest shadows, where the curve is steepest, a code spans two.
_TABLE = 1 << 16

#: Some rows of a picture's bands, to the values that its file stores.
_Samples = Callable[[Tensor], Tensor]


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
        solver = find_solver(typed_method(options.method, camera), camera, camera._like.data)
        gain = 1.0 if isinstance(solver, RawFunction) else gain
        self.replayable = solver._appetite is not None
        self._restore = Prepared(
            camera, solver.compiled() if options.compile else solver, Cache(), patch, gain, options.denoise
        )
        self._knees, self._options = knees, options
        self._defects = DefectFinder(camera.tile, Readout.of(camera)) if options.fix_defects else None
        self._parts = {"": list(range(len(camera.bands)))} if options.format == "npy" else picture_bands(camera.bands)

    def __call__(
        self, codes: Tensor, levels: Tensor, gains: Tensor, matrices: Tensor, headrooms: Tensor
    ) -> tuple[Tensor, ...]:
        """Each picture as (N, H, W, C), or for .npy, (N, B, H, W); then (N, 2): the sum, and the share over 1.

        Args:
            codes: (N, 1, H, W) as stored.
            levels: (N, 3): black, the span from there to white, and saturation as a share of that.
            gains: (N, B), from restored bands to full scale.
            matrices: (N, 3, 3), to linear sRGB.
            headrooms: (N, B), of the tone curves.
        """
        black, span, saturation = levels[..., None, None].split(1, 1)
        raw = codes.float() if self._knees is None else through_knees(codes.float(), self._knees)
        raw = (raw - black).div_(span).clamp_max_(1)
        image = self._restore.restore(raw if self._defects is None else self._defects(raw), None, saturation)
        over = (image[..., ::3, ::3] * gains[..., None, None] > _OVER).float().mean((1, 2, 3))
        health = torch.stack([image.sum((1, 2, 3)), over], 1)
        if self._options.format == "npy":
            return image.mul_(gains[..., None, None]), health
        pictures = []
        for name, bands in self._parts.items():
            part, gain = pick(image, bands), pick(gains, bands)
            if self._options.format in PICTURES:
                samples = self._picture(
                    gain, matrices if len(bands) == 3 else None, headrooms[:, bands[0]], raw.shape[2] * raw.shape[3]
                )
            else:
                samples = self._linear(gain, DNG_BLACK if self._options.format.endswith("dng") and not name else 0)
            pictures.append(self._interleaved(part, samples))
        return *pictures, health

    def _picture(self, gains: Tensor, matrices: Tensor | None, headrooms: Tensor, pixels: int) -> _Samples:
        finished, headrooms = self._options._finished, headrooms[:, None, None, None]
        if self._options._bits == 16 or pixels < _TABLE:
            top = 2**self._options._bits - 1
            return lambda part: (encoded(displayed(part, gains, matrices), headrooms, finished) * top).round_()
        # Looking a code up takes far less time than the curve's powers.
        levels = ((torch.arange(_TABLE, device=gains.device) + 0.5) / _TABLE).expand(len(gains), 1, 1, -1)
        tables = (encoded(levels, headrooms, finished) * 255).round_().to(torch.uint8).flatten()
        starts = torch.arange(0, len(tables), _TABLE, device=gains.device, dtype=torch.int32)[:, None, None, None]

        def samples(part: Tensor) -> Tensor:
            places = displayed(part, gains, matrices).mul_(_TABLE).int().clamp_(0, _TABLE - 1)
            return tables.index_select(0, (places if len(part) == 1 else places + starts).flatten()).view(part.shape)

        return samples

    def _linear(self, gains: Tensor, black: int) -> _Samples:
        def samples(part: Tensor) -> Tensor:
            values = part * gains[..., None, None]
            return (
                values
                if self._options._bits == 32
                else values.mul_(65535 - black).add_(black).clamp_(0, 65535).round_()
            )

        return samples

    def _interleaved(self, part: Tensor, samples: _Samples) -> Tensor:
        dtype = {8: torch.uint8, 16: torch.uint16, 32: torch.float32}[self._options._bits]
        result = torch.empty(len(part), *part.shape[2:], part.shape[1], dtype=dtype, device=part.device)
        for rows in strips(part):
            # Plane by plane is far quicker than one transposing copy.
            for channel, plane in enumerate(samples(part[:, :, rows]).to(dtype).unbind(1)):
                result[:, rows, :, channel] = plane
        return result
