"""Hot and dead pixels."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.patches import strips
from camsim.model.camera import Camera
from camsim.model.tiles import Tile
from solvers.linear.borders import Borders
from solvers.linear.constants import Cached, Size
from solvers.runtime.readout import ReadoutCorrection

_Choice = Callable[[Tensor, Tensor], Tensor]

# A pixel stands out if it lies outside the range of its same-site neighbours by more than the sum of these: multiples
# of the noise's sigma and of the neighbours' spread, a share of their level, and a share of full scale.
_SIGMAS, _SPREAD, _SHARE, _LEAST = 4.5, 0.5, 0.1, 2e-3
# It also stands out if it deviates from their mean by this many times more than any adjacent pixel, plus a margin.
_TEXTURE_RATIO = 2.5
# A defect must also be isolated: deviate this many times more than the pixels beside it. A 2-pixel star gives about 3.
_ISOLATION_RATIO = 5.0
# In that test, the direction that deviates less counts fully and the other by this share; more spares more thin lines.
# The test is relaxed by this many sigmas of noise; more finds more defects, but mistakes more stars for them.
_OTHER_DIRECTION, _ISOLATION_SIGMAS = 0.25, 3
# It is also isolated if it deviates this many times more than its eight adjacent pixels together. A star does not.
_SURROUND_RATIO = 2.5


def _ring(tile: Tile) -> list[tuple[int, int]]:
    """Offsets to the same site in the eight tiles around."""
    rows, columns = len(tile), len(tile[0])
    return [(y * rows, x * columns) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]


class KnownDefects:
    """Gives each pixel that the camera lists the median of the same site in the tiles around it."""

    def __init__(self, camera: Camera, device: torch.device) -> None:
        self.columns, self.rows = torch.tensor(sorted(set(camera.defects)), device=device).T[..., None]
        self.down, self.right = torch.tensor(_ring(camera.tile), device=device).T

    def __call__(self, raw: Tensor) -> Tensor:
        (height, width), pixels = raw.shape[-2:], raw.flatten(2)
        rows, columns = self.rows.clamp_max(height - 1), self.columns.clamp_max(width - 1)
        around = _inside(rows, self.down, height) * width + _inside(columns, self.right, width)
        median = pixels[..., around].sort(-1).values[..., 3:5].mean(-1)  # the middle two of eight
        # Defects outside a cropped frame are written to a dummy element. TensorRT has scatter, but no scatter-add.
        present = (rows == self.rows) & (columns == self.columns)
        index = torch.where(present, rows * width + columns, height * width)[:, 0].expand_as(median)
        return functional.pad(pixels, (0, 1)).scatter(2, index, median)[..., :-1].reshape(raw.shape)


def _inside(at: Tensor, step: Tensor, length: int) -> Tensor:
    """A step from `at`; the other way if that leaves the frame; none if both do."""
    ahead, behind = at + step, at - step
    return torch.where(
        (ahead >= 0) & (ahead < length), ahead, torch.where((behind >= 0) & (behind < length), behind, at)
    )


class DefectFinder(Cached):
    """`fix_defects` for a camera's frames. After the first of a size, it copies nothing from the host."""

    def __init__(self, tile: Tile, readout: ReadoutCorrection, device: torch.device) -> None:
        super().__init__(frozenset(), device)
        self.tile, self.readout = tile, readout

    def _borders(self, size: Size, top: int, left: int) -> Borders:
        like = torch.zeros((), device=self.device).expand(size)
        return Borders(like, (size[0] + 2 * top, size[1] + 2 * left), (top, left), self.tile, False)

    def __call__(self, raw: Tensor) -> Tensor:
        (height, width), ring = raw.shape[-2:], _ring(self.tile)
        top, left = (step + 1 for step in ring[-1])
        padded = self.for_size(DefectFinder._borders, (height, width), top, left)(raw)
        parts = [self._fixed(padded[:, :, rows.start : min(rows.stop, height) + 2 * top], ring) for rows in strips(raw)]
        return torch.cat(parts, 2)

    def _fixed(self, padded: Tensor, ring: list[tuple[int, int]]) -> Tensor:
        """The corrected frame, without its padding. Deviations are computed one pixel wider, for the neighbours."""
        (top, left), (height, width) = ring[-1], padded.shape[-2:]
        raw, *around = (
            padded[..., top + y : height - top + y, left + x : width - left + x] for y, x in [(0, 0), *ring]
        )
        # The most extreme neighbour on each side is left out, since it may be a defect too.
        (highest, high), (lowest, low) = (
            _top_two(around, torch.maximum, torch.minimum),
            _top_two(around, torch.minimum, torch.maximum),
        )
        local_mean = (sum(around[1:], around[0]) - highest - lowest) / (len(around) - 2)
        noise = (self.readout.noise.variance(local_mean.clamp_min(0)) + self.readout.rounding).sqrt()
        deviation, beyond = raw - local_mean, torch.maximum(raw - high, low - raw)
        margin = _SIGMAS * noise + _SHARE * local_mean.abs() + _LEAST

        inner = (..., slice(1, -1), slice(1, -1))
        own, sign = deviation[inner].abs(), deviation[inner].sign()
        across = torch.maximum(sign * deviation[..., 1:-1, :-2], sign * deviation[..., 1:-1, 2:])
        down = torch.maximum(sign * deviation[..., :-2, 1:-1], sign * deviation[..., 2:, 1:-1])
        beside = torch.minimum(across, down) + _OTHER_DIRECTION * torch.maximum(across, down)
        isolated = own > _ISOLATION_RATIO * beside - _ISOLATION_SIGMAS * noise[inner]
        # Beside an edge, the neighbours' deviations have both signs and cancel. Around a star they are all positive.
        rows = deviation[..., :-2, :] + deviation[..., 1:-1, :] + deviation[..., 2:, :]
        surround = sign * (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) - own
        # On an edge or in texture, a defect can lie within its site's range, yet deviate far more than adjacent pixels.
        magnitude = deviation.abs()
        sides = torch.maximum(magnitude[..., :-2, :], magnitude[..., 2:, :])
        columns = torch.maximum(sides, magnitude[..., 1:-1, :])
        largest_adjacent = torch.maximum(sides[..., 1:-1], torch.maximum(columns[..., :-2], columns[..., 2:]))
        out_of_range = (beyond > margin + _SPREAD * (high - low))[inner]
        stands_out = out_of_range | (own > margin[inner] + _TEXTURE_RATIO * largest_adjacent)
        return torch.where(stands_out & (isolated | (own > _SURROUND_RATIO * surround)), local_mean[inner], raw[inner])


def _top_two(planes: list[Tensor], better: _Choice, worse: _Choice) -> tuple[Tensor, Tensor]:
    """Each pixel's best and second-best value, without a sort."""
    first, second = better(planes[0], planes[1]), worse(planes[0], planes[1])
    for plane in planes[2:]:
        first, second = better(first, plane), better(second, worse(first, plane))
    return first, second


def fix_defects(raw: Tensor, camera: Camera) -> Tensor:
    """Replace pixels far outside the range of their eight same-site neighbours, unless adjacent pixels deviate too.

    A star, or any real point of light, also raises the pixels beside and above it; a defect does not.
    """
    return DefectFinder(camera.tile, ReadoutCorrection.of(camera), raw.device)(raw)
