"""Many frames as one raw frame of a virtual sensor: the same tile, with less noise, and perhaps finer pixels.

Each frame is compared with what a first estimate of the scene predicts for it. The exact solve spreads that residual
to every filter, and it is resampled on the virtual sensor's grid, in the first frame's view. So only the residual is
interpolated, and where a frame is rejected, the estimate takes its place.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.alignment import Motion
from camsim.imaging.filters import box_filter
from camsim.imaging.warps import resized
from camsim.model.camera import Camera
from camsim.model.linear import repeat_tile
from solvers.linear.problem import SATURATED, total_noise

# The variance added by interpolating far from a sample, relative to the local variance of the finest detail; the
# distance in pixels that counts as far; and the share of that variance that remains at a sample, for alignment error.
_ALIASING, _FAR, _MISALIGNED = 0.7, 0.5, 0.02
# Sensor pixels on each side of the cells in which a frame is trusted or left out.
_CELL = 4
# An exposure counts as shorter than another, and so may fill in its highlights, below this ratio.
_SHORTER = 0.8
# Entries per pixel in the table of distances to a filter's nearest site.
_FINE = 4
# `grid_sample` on a CPU is parallel only over the batch, so the grid is split into up to this many batch items.
_PIECES = 8


@dataclass(frozen=True)
class Merged:
    """What the virtual sensor reads.

    Attributes:
        raws: (1, phases, H, W), at the first frame's exposure.
        noise_share: their noise variance, relative to the first frame's.
        used: (1, 1, H, W): how many frames could be used at each pixel.
    """

    raws: Tensor
    noise_share: Tensor
    used: Tensor


class Merge:
    """Sums frames one at a time, so that memory does not depend on how many there are.

    Args:
        planes: (1, filters, scale * H, scale * W): the estimate, as each filter would see it through the optics.
        spread: from a residual (1, 1, H, W) to that of every filter, (1, filters, H, W).
        phases: the row and column at which the virtual tile begins, for each raw frame that is wanted.
    """

    def __init__(
        self,
        planes: Tensor,
        camera: Camera,
        scale: int,
        spread: Callable[[Tensor], Tensor],
        phases: Sequence[tuple[int, int]],
    ) -> None:
        self._scale, self._spread = scale, spread
        self._noise, fine = total_noise(camera.noise, camera.rounding_variance), (planes.shape[2], planes.shape[3])
        self._size = (fine[0] // scale, fine[1] // scale)
        layout = torch.tensor(camera.mosaic.layout, device=planes.device)
        self._filters = repeat_tile(layout, self._size)
        self._virtual_filters = repeat_tile(torch.stack([layout.roll(phase, (0, 1)) for phase in phases]), fine)[None]
        ceilings = planes.new_ones(len(camera.filters)) if camera._ceilings is None else camera._ceilings.to(planes)
        ceilings = torch.stack([ceilings[sorted(camera.filters).index(name)] for name in camera.filters])
        self._white = camera._saturation * ceilings[self._filters]
        #: Where each site of the virtual frames clips, relative to the filter that clips first.
        self.ceilings = ceilings[self._virtual_filters]
        self._planes, self._distances = _stacked(planes), _distances(layout, planes.shape[1]).to(planes)
        self._expected = planes.gather(1, self._virtual_filters)
        self._level = self._cells(self._expected).clamp_min(0)
        grey = planes.detach().mean(1, keepdim=True)
        self._detail = box_filter(self._cells((grey - box_filter(grey, 2 * scale + 1)).square()), 3)
        self._contrast = box_filter(self._cells((grey - box_filter(grey, 4 * scale + 1)).square()), 3)
        self._total = self._weight_sum = self._full_weight_sum = torch.zeros_like(self._expected)
        self._variance = self._used = torch.zeros_like(grey)
        self._first: tuple[Tensor, Tensor] | None = None  # its noise in each cell, and where it clipped

    def add(self, raw: Tensor, motion: Motion, shortest: Tensor) -> None:
        """Add a frame (1, 1, H, W), beginning with the one whose view is kept. `shortest` is the least exposure."""
        residual, clipped = self._residual(raw, motion)
        x, y = _coordinates(motion.nodes, self._expected.shape[2:], self._scale)
        residual = _sample(_stacked(self._spread(residual)), x, y, self._virtual_filters, self._size)
        with torch.no_grad():
            noise = self._noise.variance(self._level * motion.exposure) / motion.exposure**2 + 1e-10
            clipped = _dilated(self._moved(functional.max_pool2d(clipped, _CELL, ceil_mode=True), motion))
            trust = self._trust(residual, noise, motion.exposure)
            self._first = self._first or (noise, clipped)
            # Where a frame clipped, it gets almost no weight if the burst has a shorter exposure.
            maps = torch.cat(
                [noise, _ALIASING * self._detail, trust, 1.001 - clipped * (shortest < _SHORTER * motion.exposure)], 1
            )
            noise, aliasing, trust, usable = resized(maps, residual.shape[2:]).split(1, 1)
            # At a sample of the same filter, the only error is noise. Further away, interpolation adds error.
            full_weight = usable / torch.addcmul(noise, aliasing, self._distance(x, y))
            bottom, right = (n - 0.5 / self._scale for n in self._size)
            inside = (x > -0.5) & (x < right) & (y > -0.5) & (y < bottom)
            trust = trust * inside
            weight, self._used = full_weight * trust, self._used + trust
            self._weight_sum, self._full_weight_sum = self._weight_sum + weight, self._full_weight_sum + full_weight
            self._variance = torch.addcmul(self._variance, weight[:, :1].square(), noise)
        self._total = torch.addcmul(self._total, weight, residual)

    def result(self) -> Merged:
        """Where frames were rejected, the residual is shrunk towards zero just enough to keep the noise uniform."""
        normaliser = self._weight_sum.sqrt() * self._full_weight_sum.sqrt()
        share = self._cells(self._variance / normaliser[:, :1].square()) / (self._noise.variance(self._level) + 1e-10)
        return Merged(self._expected + self._total / normaliser, share.median(), self._used)

    def _residual(self, raw: Tensor, motion: Motion) -> tuple[Tensor, Tensor]:
        """A frame minus its prediction, at the first frame's exposure; and where the frame clipped."""
        x, y = _coordinates(motion.inverse(self._size), self._size, 1)
        predicted = _sample(self._planes, x * self._scale, y * self._scale, self._filters, self._expected.shape[2:])
        residual, clipped = raw / motion.exposure - predicted, raw >= SATURATED * self._white
        return torch.where(clipped, residual.clamp_min(0), residual), clipped.to(raw.dtype)

    def _trust(self, residual: Tensor, noise: Tensor, exposure: Tensor) -> Tensor:
        """From 0 to 1 in each cell: whether the residual is no more than noise and aliasing explain."""
        if self._first is None:
            return torch.ones_like(noise)
        noise, clipped = noise + self._first[0], self._first[1]
        mean = self._cells(residual)
        # A frame is half trusted where its residual has a mean, or an energy, of this many times what noise would
        # give it, plus this share of the local contrast. All were chosen on simulated bursts of training scenes.
        mean_noises, mean_contrast = 30.0, 0.1
        energy_noises, energy_contrast = 1.25, 0.6
        offset = box_filter(mean, 3).square() / (
            mean_noises * noise / (3 * _CELL) ** 2 + mean_contrast * self._contrast
        )
        energy = box_filter(self._cells(residual.square()), 3) / (
            energy_noises * noise + energy_contrast * self._contrast
        )
        # Where the first frame clipped, the estimate is unreliable, so do not use it to reject the darker frames.
        fills_highlight = clipped * (exposure < _SHORTER) * (mean > -self._level / 2)
        return torch.maximum(1 / (1 + _dilated(offset.square() + energy**4)), fills_highlight)

    def _distance(self, x: Tensor, y: Tensor) -> Tensor:
        _, rows, columns = self._distances.shape
        down, across = (y * _FINE).round_().remainder_(rows), (x * _FINE).round_().remainder_(columns)
        return self._distances.flatten()[
            down.mul_(columns).add_(across).long() + self._virtual_filters * (rows * columns)
        ]

    def _cells(self, image: Tensor) -> Tensor:
        return functional.avg_pool2d(image[:, :1].detach(), _CELL * self._scale, ceil_mode=True)

    def _moved(self, cells: Tensor, motion: Motion) -> Tensor:
        """Another frame's cells, in the first one's view."""
        x, y = _coordinates(motion.nodes / _CELL, cells.shape[2:], 1)
        return _sample(_stacked(cells), x, y, 0, cells.shape[2:], "bilinear")


def _dilated(cells: Tensor) -> Tensor:
    return functional.max_pool2d(cells, 3, 1, 1)


def _coordinates(nodes: Tensor, size: Sequence[int], scale: int) -> tuple[Tensor, Tensor]:
    """Where each pixel of a grid, `scale` times finer than the sensor's, lies after this flow: in sensor pixels."""
    flow = resized(nodes, size)
    y, x = (torch.arange(n, device=nodes.device, dtype=nodes.dtype) / scale for n in size)
    return flow[:, :1] + x, flow[:, 1:] + y[:, None]


def _stacked(planes: Tensor) -> Tensor:
    """(1, C, H, W) as one tall picture, padded so that interpolation does not mix neighbouring planes."""
    return functional.pad(planes, (0, 0, 2, 2), "replicate").flatten(1, 2)[:, None]


def _sample(
    stacked: Tensor, x: Tensor, y: Tensor, plane: Tensor | int, size: Sequence[int], mode: str = "bicubic"
) -> Tensor:
    """Interpolate `stacked` planes of `size`. Each place reads one plane only, which is all that a mosaic needs."""
    tall, wide = stacked.shape[2:]
    y = y.clamp(0, size[0] - 1) + (2 + plane * (size[0] + 4))
    x = x.expand(y.shape)
    grid = torch.stack([x * (2 / max(wide - 1, 1)) - 1, y * (2 / (tall - 1)) - 1], -1)
    pieces = math.gcd(x.numel(), _PIECES) if x.is_cpu and not stacked.requires_grad else 1
    batch, grid = stacked.expand(pieces, -1, -1, -1), grid.view(pieces, 1, -1, 2)
    return functional.grid_sample(batch, grid, mode, "border", align_corners=True).view(x.shape)


def _distances(layout: Tensor, filters: int) -> Tensor:
    """(filters, rows, columns), `_FINE` per pixel over a tile: about 0 at a site of that filter, 1 far from any."""
    apart = []
    for period in layout.shape:
        offsets = (
            torch.arange(_FINE * period, device=layout.device) / _FINE
            - torch.arange(period, device=layout.device)[:, None]
        )
        apart.append(((offsets + period / 2) % period - period / 2).square())
    squared = (apart[0][:, None, :, None] + apart[1][:, None]).flatten(0, 1)  # (sites, rows, columns)
    own = layout.flatten() == torch.arange(filters, device=layout.device)[:, None]
    nearest = torch.where(own[..., None, None], squared, math.inf).amin(1)
    return 1 + _MISALIGNED - (-nearest / (2 * _FAR**2)).exp()
