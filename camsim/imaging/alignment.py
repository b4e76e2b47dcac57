"""Motion between noisy raw frames: global camera motion, plus local motion where it is statistically significant."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import box_filter
from camsim.imaging.warps import resized

# The spacing of the flow's nodes, in pixels of each pyramid level, and the minimum side of the coarsest level.
_CELL, _COARSEST = 8, 48
# The expected change in local motion from the coarser level's estimate, in pixels of the current level.
_LOCAL = 0.5
# A residual this many times the typical one is probably a moving object.
_OUTLIER = 4.0
# Frames do not match if they differ by this fraction of the first one's variance, or in exposure by this many stops.
_MAX_MISMATCH, _MOST_STOPS = 0.15, 7
# Pixels above this fraction of white may be clipped. An area with this fraction of such pixels is not compared.
_CLIPPED, _MAX_CLIPPED_FRACTION = 0.97, 0.02


@dataclass(frozen=True)
class Motion:
    """first(x) = other(x + flow(x)) / exposure.

    Attributes:
        nodes: (1, 2, rows, columns): the flow in pixels, right and down, on a grid from corner to corner.
        exposure: how many times more light the other frame had.
        matches: whether most of the other frame agrees with the first after alignment.
    """

    nodes: Tensor
    exposure: Tensor
    matches: Tensor

    def inverse(self, size: tuple[int, int]) -> Tensor:
        """The nodes of the flow from the other frame to the first."""
        back, extent = -self.nodes, _pair(self.nodes, size[1] - 1, size[0] - 1)
        for _ in range(3):
            places = _identity_grid(self.nodes) + 2 * back / extent
            back = -_sampled(self.nodes, places)
        return back


class Aligner:
    """Aligns raw frames (1, 1, H, W) to `first`, coarse to fine (Lucas and Kanade 1981), without device syncs.

    Args:
        period: the tile's rows and columns. Frames are averaged over a tile, which removes the mosaic.
        white: the value at which the sensor clips.
    """

    def __init__(self, first: Tensor, period: tuple[int, int], white: float) -> None:
        self._period, self._white, self._size = period, white, first.shape[2:]
        self._first = self._grey(first)
        self._first_valid = self._unclipped(first)
        self._floor = 0.1 * self._first.abs().mean() + 1e-6
        self._levels = [_with_gradients(level) for level in _pyramid(self._stabilised(self._first))]

    @torch.no_grad()
    def __call__(self, frame: Tensor, exposure: Tensor | None = None) -> Motion:
        grey = self._grey(frame)
        valid = self._unclipped(frame)
        ratio = self._rough_exposure(grey, valid) if exposure is None else exposure
        levels = _pyramid(self._stabilised(grey / ratio))
        # A longer exposure clips sooner. Areas that clipped in either frame are not compared.
        masks = _pyramid(valid * self._first_valid)
        whole = _shift(self._levels[-1][:, :1], levels[-1]).expand(-1, -1, 2, 2)
        local = torch.zeros_like(whole)
        # The number of Gauss-Newton steps on the finest level, and on each coarser one.
        last_steps, steps = 2, 4
        for index in reversed(range(len(levels))):
            for _ in range(steps if index else last_steps):
                whole, local = _refine_motion(self._levels[index], levels[index], masks[index], whole, local)
        flow = whole + local
        seen = _sampled(torch.cat([grey, valid], 1), _identity_grid(grey) + resized(flow, grey.shape[2:]))
        weight = seen[:, 1:] * self._first_valid + 1e-6
        ratio = _ratio(seen[:, :1], self._first, weight, ratio) if exposure is None else exposure
        matches = _is_same_view(seen[:, :1] * weight / ratio, self._first * weight)
        if exposure is None:  # otherwise a black frame would match any scene as a very short exposure
            matches = matches & (ratio.log2().abs() < _MOST_STOPS)
        # The grey image's corners lie slightly inside the frame's. The offset is negligible for a smooth flow.
        span = [2 * (n - 1) for n in grey.shape[2:]]
        return Motion(flow * _pair(flow, span[1] / 2, span[0] / 2), ratio, matches)

    def _grey(self, raw: Tensor) -> Tensor:
        """A half-resolution grey image. A second low-pass reduces aliasing, which would not move with the scene."""
        taps = [(torch.arange(n + 3, device=raw.device) - (n + 2) / 2).abs() for n in self._period]
        down, across = [_boxes(apart.to(raw), n) for apart, n in zip(taps, self._period, strict=True)]
        return functional.conv2d(raw.detach(), (down[:, None] * across)[None, None], stride=2)

    def _unclipped(self, raw: Tensor) -> Tensor:
        """A soft mask of unclipped areas, on the grey grid. It tests raw pixels, since one filter may clip first."""
        clipped = self._grey((raw >= _CLIPPED * self._white).to(raw.dtype))
        return (1 - functional.max_pool2d(clipped, 3, 1, 1) / _MAX_CLIPPED_FRACTION).clamp_min(0)

    def _stabilised(self, grey: Tensor) -> Tensor:
        """A square root gives shadows and highlights about the same noise."""
        return (grey.clamp_min(-self._floor / 2) + self._floor).sqrt()

    def _rough_exposure(self, grey: Tensor, valid: Tensor) -> Tensor:
        """Estimate the exposure ratio from sorted unclipped pixel values, which motion hardly changes."""
        first, other = (frame[..., ::3, ::3].flatten().sort().values for frame in (self._first, grey))
        share = (valid.mean().minimum(self._first_valid.mean())).clamp_min(0.02)
        weight = torch.arange(len(first), device=first.device) < share * len(first)
        return ((other * weight).sum().clamp_min(1e-9) / (first * weight).sum().clamp_min(1e-9)).clamp(1e-3, 1e3)


def _boxes(apart: Tensor, period: int) -> Tensor:
    """A box of one period, convolved with (1, 3, 3, 1), at these distances from its centre."""
    offsets = torch.arange(period, device=apart.device) - (period - 1) / 2
    distance = (apart[:, None] - offsets).abs()
    return ((distance < 1) * 3 + ((distance > 1) & (distance < 2))).sum(1).to(apart) / (8 * period)


def _ratio(other: Tensor, first: Tensor, weight: Tensor, guess: Tensor) -> Tensor:
    """The brightness ratio of two aligned images, with the cells where they disagree weighted down."""
    size = (max(1, first.shape[2] // _CELL), max(1, first.shape[3] // _CELL))
    other, first, seen = (_cell_means(image * weight, size) for image in (other, first, torch.ones_like(first)))
    for _ in range(3):
        misfit = (other / guess - first).square()
        # Masked cells have zero error and may be the majority, so leave them out of the median.
        usual = torch.where(seen >= seen.max() / 2, misfit, torch.nan).flatten().nanmedian()
        weight = 1 / (1 + misfit / (_OUTLIER**2 * usual + 1e-20)).square()
        guess = ((other * weight).sum().clamp_min(1e-12) / (first * weight).sum().clamp_min(1e-12)).clamp(1e-3, 1e3)
    return guess


def _is_same_view(other: Tensor, first: Tensor) -> Tensor:
    """Whether the median cell of two aligned images differs by less than noise plus a fraction of their contrast."""
    size, difference = (max(1, first.shape[2] // _CELL), max(1, first.shape[3] // _CELL)), other - first
    cells, offsets, energy = _cell_means(torch.cat([first, difference, difference.square()], 1), size)[0]
    # Neighbouring grey pixels have correlated noise, so a cell holds about (_CELL / 2)^2 independent samples.
    # The noise is estimated from the quieter cells, because in a different view the detail differs too.
    noise = 1.5 * (energy - offsets.square()).flatten().sort().values[cells.numel() // 8] / (_CELL / 2) ** 2
    contrast = _median((cells - _median(cells)).square())
    return _median(offsets.square()) <= _OUTLIER * noise + _MAX_MISMATCH * contrast + (0.02 * cells.mean()) ** 2 + 1e-12


def _refine_motion(first: Tensor, other: Tensor, mask: Tensor, whole: Tensor, local: Tensor) -> tuple[Tensor, Tensor]:
    """One Gauss-Newton step on the global affine motion and on the local motion, both in `grid_sample`'s units."""
    height, width = other.shape[2:]
    nodes = (max(2, height // _CELL), max(2, width // _CELL))
    whole, local, unit = resized(whole, nodes), resized(local, nodes), _pair(other, 2 / (width - 1), 2 / (height - 1))
    places = _identity_grid(other) + resized(whole + local, (height, width))
    difference, slopes = _sampled(other, places) - first[:, :1], first[:, 1:]
    energy = box_filter(difference.square(), 3)
    noise = _median(energy[..., ::3, ::3]) + 1e-12
    # A slightly misaligned edge gives a large difference, but is not an outlier.
    allowed = _OUTLIER**2 * noise + _LOCAL**2 * slopes.square().sum(1, keepdim=True)
    weighted = slopes * (mask * (places.abs().amax(1, keepdim=True) <= 1) / (noise * (1 + energy / allowed)))
    products = torch.cat([weighted * slopes, weighted[:, :1] * slopes[:, 1:], weighted * difference], 1)
    sums = _cell_means(products, nodes) * _CELL**2
    curvature = sums[:, :3]
    # The right-hand side of each node's normal equations: its curvature times its own best flow.
    rhs = multiply_2x2(curvature, (whole + local) / unit) - sums[:, 3:]
    whole = _affine(curvature, rhs, whole / unit)
    around = box_filter(torch.cat([curvature, rhs - multiply_2x2(curvature, whole)], 1), 3) * 9
    stiff = around[:, :3] + torch.cat([torch.ones_like(whole), torch.zeros_like(whole[:, :1])], 1) / _LOCAL**2
    found = solve_2x2(around[:, 3:] + local / unit / _LOCAL**2, stiff)
    # Local motion is accepted once it lowers the squared error by this many noise variances. Chance gives about 2.
    significant = 60.0
    evidence = (found * multiply_2x2(around[:, :3], found)).sum(1, keepdim=True) / significant
    return whole * unit, found * unit * evidence.square() / (1 + evidence.square())


def _affine(curvature: Tensor, rhs: Tensor, start: Tensor) -> Tensor:
    """Fit an affine flow to the nodes by iteratively reweighted least squares, which suppresses outliers."""
    corners = _identity_grid(start)[0]
    basis, flow = torch.cat([torch.ones_like(corners[:1]), corners]).flatten(1), start
    ridge = torch.eye(6, device=basis.device, dtype=basis.dtype)
    soft = curvature + torch.cat([torch.ones_like(start), torch.zeros_like(start[:, :1])], 1)
    for _ in range(3):
        pull = rhs - multiply_2x2(curvature, flow)
        misfit = (pull * solve_2x2(pull, soft)).sum(1, keepdim=True)
        weight = 1 / (1 + misfit / (_OUTLIER * misfit.mean().minimum(_OUTLIER * _median(misfit)) + 1))
        xx, yy, xy = ((basis * term) @ basis.T for term in (curvature * weight)[0].flatten(1))
        normal = torch.cat([torch.cat([xx, xy], 1), torch.cat([xy, yy], 1)]) + ridge
        step = torch.linalg.solve_ex(normal, ((pull * weight)[0].flatten(1) @ basis.T).flatten()).result
        flow = flow + (step.view(2, 3) @ basis).view(flow.shape)
    return flow


def multiply_2x2(matrix: Tensor, vector: Tensor) -> Tensor:
    """Symmetric 2x2 matrices, stored as the channels xx, yy and xy, times vectors."""
    return matrix[:, :2] * vector + matrix[:, 2:] * vector.flip(1)


def solve_2x2(vector: Tensor, matrix: Tensor) -> Tensor:
    determinant = matrix[:, :1] * matrix[:, 1:2] - matrix[:, 2:].square()
    return (matrix[:, :2].flip(1) * vector - matrix[:, 2:] * vector.flip(1)) / determinant.clamp_min(1e-6)


def _shift(first: Tensor, other: Tensor) -> Tensor:
    """(1, 2, 1, 1): the shift in whole pixels at which the two correlate best, in `grid_sample`'s units."""
    height, width = first.shape[2:]
    window = (1 - _identity_grid(first) ** 4).prod(1, keepdim=True)
    spectra = [torch.fft.rfft2((image - image.mean()) * window) for image in (first, other)]
    cross = spectra[1] * spectra[0].conj()
    # Partial whitening: sharper than plain correlation, and less sensitive to noise than phase correlation.
    peak = torch.fft.irfft2(cross / (cross.abs().sqrt() + 1e-12), s=(height, width)).flatten().argmax()
    right, down = (peak % width + width // 2) % width - width // 2, (peak // width + height // 2) % height - height // 2
    return torch.stack([2 * right / (width - 1), 2 * down / (height - 1)]).to(first).view(1, 2, 1, 1)


def _pyramid(image: Tensor) -> list[Tensor]:
    """The levels are corner-aligned, so one flow in `grid_sample`'s units applies to all of them."""
    levels = [image]
    while min(levels[-1].shape[2:]) >= 2 * _COARSEST:
        levels.append(resized(box_filter(levels[-1], 3), [(n + 1) // 2 for n in levels[-1].shape[2:]]))
    return levels


def _with_gradients(image: Tensor) -> Tensor:
    padded = functional.pad(image, (1, 1, 1, 1), "replicate")
    across, down = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    return torch.cat([image, across / 2, down / 2], 1)


def _cell_means(image: Tensor, size: tuple[int, int]) -> Tensor:
    """`adaptive_avg_pool2d`. Apple's GPUs support it only for sizes that divide, so there it is two matrix products."""

    def means(cells: int, length: int) -> Tensor:
        starts = torch.arange(cells, device=image.device)[:, None] * length
        at = torch.arange(length, device=image.device)
        inside = ((at >= starts // cells) & (at * cells < starts + length)).to(image.dtype)
        return inside / inside.sum(1, keepdim=True)

    if image.device.type != "mps":
        return functional.adaptive_avg_pool2d(image, size)
    return means(size[0], image.shape[2]) @ image @ means(size[1], image.shape[3]).T


def _median(values: Tensor) -> Tensor:
    return values.flatten().median()


def _pair(like: Tensor, right: float, down: float) -> Tensor:
    return torch.cat([like.new_full((1, 1, 1, 1), right), like.new_full((1, 1, 1, 1), down)], 1)


def _identity_grid(like: Tensor) -> Tensor:
    """(1, 2, H, W): each pixel's (x, y), from -1 at the first pixel to 1 at the last."""
    y, x = (torch.linspace(-1, 1, n, device=like.device, dtype=like.dtype) for n in like.shape[2:])
    return torch.stack([x.expand(len(y), -1), y[:, None].expand(-1, len(x))])[None]


def _sampled(image: Tensor, places: Tensor) -> Tensor:
    return functional.grid_sample(image, places.permute(0, 2, 3, 1), "bicubic", "border", align_corners=True)
