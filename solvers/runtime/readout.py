"""Readout faults that are corrected before the solve: row and column stripes, and noise clipped at black."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from camsim.model.camera import Camera
from camsim.model.noise import Noise, noise_table
from camsim.model.stack import Group

# The radius of the destriping filter, in tiles.
_REACH = 16
# How strongly detailed areas are down-weighted, and how much scene detail still leaks into a row's mean difference.
# Both were fitted on training scenes.
_EDGES, _SCENE = 0.5, 0.015

#: A number for one camera, or a tensor with one for each camera of a stack.
Amount = Tensor | float


@dataclass(frozen=True)
class ReadoutCorrection:
    """A camera's readout faults; calling it removes them from frames. For a stack, values may be (N, 1, 1, 1).

    Attributes:
        rounding: the variance of quantisation.
        floor: the level at which dark values are clipped; None if the noise in the dark does not reach it.
        white: the value at which pixels clip.
        row: the standard deviation of the rows' offsets; None if they are too faint to matter.
        column: the same for columns.
    """

    period: tuple[int, int]
    noise: Noise
    rounding: Amount
    floor: Amount | None
    white: Amount
    row: Amount | None
    column: Amount | None

    @classmethod
    def of(cls, camera: Camera) -> "ReadoutCorrection":
        noise, rounding = Noise(**noise_table(camera.noise)), camera.rounding_variance
        floor, sigma = 0.0 if noise.cut else camera.clip.low, math.sqrt(noise.variance(0.0))
        # Stripes weaker than this share of the read noise cannot be seen, or measured.
        faintest = 0.03
        # A floor more than this many sigmas of noise under black cuts off too little to matter.
        cut_sigmas = 2.5
        return cls(
            camera.period,
            noise,
            rounding,
            floor if floor > -cut_sigmas * sigma and sigma**2 > rounding else None,
            camera._saturation,
            *[stripes if stripes > faintest * noise.read else None for stripes in (noise.row, noise.column)],
        )

    @classmethod
    def of_group(cls, group: Group) -> "ReadoutCorrection":
        each = [cls.of(camera) for camera in group.cameras]

        def column(key: str, absent: float = 0.0) -> Any:
            """That field of all cameras as an `Amount`, with `absent` for None. None if it is None for all of them."""
            values = [getattr(readout, key) for readout in each]
            return None if set(values) == {None} else group.column([absent if v is None else v for v in values])

        # A camera without stripes gets a negligible strength, so its frames are left as they are.
        stripes = column("row", 1e-9), column("column", 1e-9)
        # A camera without a floor gets one that no value reaches.
        no_floor = -100.0
        return cls(group.period, group.noise, column("rounding"), column("floor", no_floor), column("white"), *stripes)

    def __call__(self, raw: Tensor) -> Tensor:
        return destriped(declip_black(raw, self), self)


def declip_black(raw: Tensor, readout: ReadoutCorrection) -> Tensor:
    """Replace each pixel clipped at black by its expected unclipped value, so that shadows keep their mean level.

    That value lies below the cut by sigma * (pdf(z) / cdf(-z) - z), where the signal is z sigmas above the cut.
    With h the mean of the clipped signal above the cut, in sigmas, 1 / (0.9 + 0.9 h) is within 2% of that factor.
    """
    if (floor := readout.floor) is None:
        return raw
    noise, above = readout.noise, raw - floor
    # Values up to half a code above the floor were rounded to it. The least step above it gives the code's size.
    least_above = torch.where(above > 1e-6, above, 1).amin((2, 3), keepdim=True)
    # An upper limit on that size, in sigmas of noise, since a frame with no dark pixels would overestimate it.
    most_code = 3
    code = least_above.clamp_max(most_code * noise.variance(0.0) ** 0.5)
    cut = floor + code.detach() / 2
    excess = _site_mean((raw - cut).clamp_min(0), readout.period)
    # Noise that is cut at its own mean averages this many sigmas above it: about 1 / sqrt(2 pi).
    cut_mean = 0.4
    sigma = noise.variance((excess + cut - cut_mean * noise.read).clamp_min(0)).clamp_min(1e-16).sqrt()
    # Both coefficients of the approximation in the docstring.
    tail_fit = 0.9
    return torch.where(above.abs() <= 1e-6, cut - sigma / (tail_fit + tail_fit * excess / sigma), raw)


def _site_mean(raw: Tensor, period: tuple[int, int]) -> Tensor:
    """The mean of each pixel's own site over about 8x8 pixels."""
    # Pixels on each side over which a site's mean is taken. More is less noisy, but spreads across edges.
    mean_reach = 4
    for axis, step in zip((2, 3), period, strict=True):
        reach, length = max(1, mean_reach // step), raw.shape[axis]
        # Whole tiles are repeated past the edges, so that sites do not mix.
        first, last = raw.narrow(axis, 0, step), raw.narrow(axis, length - step, step)
        padded = torch.cat([*[first] * reach, raw, *[last] * reach], axis)
        views = [padded.narrow(axis, i * step, length) for i in range(2 * reach + 1)]
        raw = sum(views[1:], views[0]) / len(views)
    return raw


def destriped(raw: Tensor, readout: ReadoutCorrection) -> Tensor:
    """`raw` without the offsets of whole rows and columns, as far as they can be told from the scene."""
    rows, columns = readout.period
    if readout.row is not None and raw.shape[2] > rows:
        raw = raw - _row_offsets(raw, readout, readout.row, rows)
    if readout.column is not None and raw.shape[3] > columns:
        raw = raw - _row_offsets(raw.mT, readout, readout.column, columns).mT
    return raw


def _row_offsets(raw: Tensor, readout: ReadoutCorrection, sigma: Amount, step: int) -> Tensor:
    """A Wiener estimate of each row's offset, from its difference to the row with the same filters, `step` above."""
    # The number of pixels along a row that are averaged into one run.
    run = 16
    # Means over short runs have far less noise, so that the scene's edges show plainly and can be left out.
    runs = functional.avg_pool2d(raw, (1, run), ceil_mode=True)
    level, difference = runs[:, :, step:], runs[:, :, step:] - runs[:, :, :-step]
    noise = (readout.noise.variance(level.clamp_min(0)) + readout.rounding + 1e-12) / run
    row_difference = torch.zeros_like(difference[..., :1])
    # Iterations that refine a row's mean difference and its weights in turn.
    rounds = 2
    # A run's squared difference counts as detail beyond this many noise variances: those of its two rows.
    noise_in_difference = 2
    for _ in range(rounds):
        # Rows with the same filters share weights, so that a row's own noise cancels between its two differences.
        detail = _site_mean((difference - row_difference).square(), (step, 2))
        weight = 1 / (noise + _EDGES * (detail - noise_in_difference * noise).clamp_min(0))
        total = weight.sum(3, keepdim=True)
        row_difference = (weight * difference).sum(3, keepdim=True) / total
    variance = (1 / total).mean(2, keepdim=True)  # of a row's mean difference
    # A row's difference is halved where its square is this many times the expected one, and falls by this power beyond.
    # A higher limit removes stronger stripes, but also more of the scene's own horizontal edges.
    outlier, outlier_power = 24, 4
    # A row that differs by more than noise could is an edge in the scene.
    limit = outlier * (sigma**2 + variance)
    row_difference = row_difference / (1 + (row_difference.square() / limit) ** outlier_power)
    # Keeps the filter short, by leaving the lowest frequencies uncorrected: they look like shading in any case.
    slowest = 0.03
    scene = _SCENE * variance * runs.shape[3] + slowest * sigma**2
    padded = functional.pad(row_difference[..., 0], ((_REACH + 1) * step, _REACH * step))
    # For each row, the indices in `padded` of the rows with the same filters within the filter's radius.
    rows = torch.arange(raw.shape[2], device=raw.device)[:, None]
    places = rows + step * torch.arange(2 * _REACH + 1, device=raw.device)
    offsets = (padded[:, :, places] * _wiener_taps(variance / sigma**2, scene / sigma**2)).sum(3, keepdim=True)
    return torch.where(raw < readout.white, offsets, 0)  # a clipped pixel must still read as clipped


def _wiener_taps(noise: Tensor, scene: Tensor) -> Tensor:
    """Taps, along the last axis, from differences between rows to their offsets, which have unit variance.

    `noise` is added to each row before the differences are taken, and `scene` to the differences.
    """
    count = 2 * _REACH + 1
    lags = torch.arange(count, device=noise.device, dtype=noise.dtype) - _REACH
    angles = 2 * math.pi * lags[:, None] / count
    # A difference has the response D = 1 - exp(-i angle), so the filter is conj(D) / (|D|^2 (1 + noise) + scene).
    # The last line is its inverse Fourier transform.
    gains = 1 / ((2 - 2 * angles.cos()) * (1 + noise[..., None]) + scene[..., None])
    return (gains * ((angles * lags).cos() - (angles * (lags - 1)).cos())).sum(-2) / count
