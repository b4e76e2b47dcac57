"""Faults of the readout that no image prior should have to explain: stripes, and noise cut off at black."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from camsim.model.camera import Camera
from camsim.model.noise import Noise, noise_table
from camsim.model.stack import Group

# Tiles on each side over which the stripes' filter reaches.
_REACH = 16
# How strongly detail is discounted, and how much of it still reaches a row's measure. Fitted on training scenes.
_EDGES, _SCENE = 0.5, 0.015


#: One camera's number, or those of a stack.
Amount = Tensor | float


@dataclass(frozen=True)
class ReadoutCorrection:
    """A camera's faults of readout; calling it removes them from frames. For a stack, values may be (N, 1, 1, 1).

    Attributes:
        rounding: the variance of quantisation.
        floor: the value under which noise is lost; None if the noise in the dark does not reach it.
        white: the value at which pixels clip.
        row: the standard deviation of the rows' offsets; None if they are too faint to matter.
        column: likewise.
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
            min(camera.clip.high, 1.0),
            *[stripes if stripes > faintest * noise.read else None for stripes in (noise.row, noise.column)],
        )

    @classmethod
    def of_group(cls, group: Group) -> "ReadoutCorrection":
        each = [cls.of(camera) for camera in group.cameras]

        def column(key: str, absent: float = 0.0) -> Any:
            """An `Amount`, with `absent` for cameras that lack it; None if all do, which only some keys allow."""
            values = [getattr(readout, key) for readout in each]
            return None if set(values) == {None} else group.column([absent if v is None else v for v in values])

        # Stripes of next to no strength are left as they are.
        stripes = column("row", 1e-9), column("column", 1e-9)
        # Stands for the floor of a camera that has none, among others that have.
        no_floor = -100.0
        return cls(group.period, group.noise, column("rounding"), column("floor", no_floor), column("white"), *stripes)

    def __call__(self, raw: Tensor) -> Tensor:
        return destriped(declip_black(raw, self), self)


def declip_black(raw: Tensor, readout: ReadoutCorrection) -> Tensor:
    """Give each pixel that was cut off the mean of what it might have been, so that shadows keep their level.

    That mean lies under the cut by sigma * (pdf(z) / cdf(-z) - z), where the light is z sigmas above the cut.
    In terms of h, how many sigmas the cut values average above it, 1 / (0.9 + 0.9 h) is within 2% of that factor.
    """
    if (floor := readout.floor) is None:
        return raw
    noise, above = readout.noise, raw - floor
    # All that is under half a code was rounded to the floor. The frame shows what a code is.
    least_above = torch.where(above > 1e-6, above, 1).amin((2, 3), keepdim=True)
    # The largest code that is believed, in sigmas of noise: a frame with no dark pixels does not show its code.
    most_code = 3
    code = least_above.clamp_max(most_code * noise.variance(0.0) ** 0.5)
    cut = floor + code.detach() / 2
    excess = _site_mean((raw - cut).clamp_min(0), readout.period)
    # Noise that is cut at its own mean averages this many sigmas above it: about 1 / sqrt(2 pi).
    cut_mean = 0.4
    sigma = noise.variance((excess + cut - cut_mean * noise.read).clamp_min(0)).clamp_min(1e-16).sqrt()
    # Both coefficients of the approximation in `declip_black`.
    tail_fit = 0.9
    return torch.where(above.abs() <= 1e-6, cut - sigma / (tail_fit + tail_fit * excess / sigma), raw)


def _site_mean(raw: Tensor, period: tuple[int, int]) -> Tensor:
    """The mean of each pixel's own site over about 8x8 pixels."""
    # Pixels on each side over which a site's mean is taken. More is less noisy, but spreads across edges.
    mean_reach = 4
    for axis, step in zip((2, 3), period, strict=True):
        reach, length = max(1, mean_reach // step), raw.shape[axis]
        rim = (reach * step,) * 2
        padded = functional.pad(raw, (0, 0, *rim) if axis == 2 else (*rim, 0, 0), "replicate")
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
    """A Wiener estimate of each row's offset, from how it differs from the like row `step` above."""
    # Pixels of a row that are judged together.
    run = 16
    # Means over short runs have far less noise, so that the scene's edges show plainly and can be left out.
    runs = functional.avg_pool2d(raw, (1, run), ceil_mode=True)
    level, rise = runs[:, :, step:], runs[:, :, step:] - runs[:, :, :-step]
    noise = (readout.noise.variance(level.clamp_min(0)) + readout.rounding + 1e-12) / run
    measure = torch.zeros_like(rise[..., :1])
    # Rounds in which a row's measure and its weights are refined in turn.
    rounds = 2
    # A run's squared difference counts as detail beyond this many noise variances: those of its two rows.
    noise_in_rise = 2
    for _ in range(rounds):
        # Like rows share their weights, so that a row's own noise cancels between its two differences.
        busy = _site_mean((rise - measure).square(), (step, 2))
        weight = 1 / (noise + _EDGES * (busy - noise_in_rise * noise).clamp_min(0))
        total = weight.sum(3, keepdim=True)
        measure = (weight * rise).sum(3, keepdim=True) / total
    doubt = (1 / total).mean(2, keepdim=True)  # the variance of a row's measure
    # A row's measure is halved where its square is this many times the expected one, and falls by this power beyond.
    # A higher limit removes stronger stripes, and more of the scene's own level edges.
    outlier, outlier_power = 24, 4
    # A row that differs by more than noise could is an edge in the scene.
    measure = measure / (1 + (measure.square() / (outlier * (sigma**2 + doubt))) ** outlier_power)
    # Keeps the filter within its reach, by giving up the slowest bands: they look like shading in any case.
    slowest = 0.03
    scene = _SCENE * doubt * runs.shape[3] + slowest * sigma**2
    padded = functional.pad(measure[..., 0], ((_REACH + 1) * step, _REACH * step))
    # For each row, where the like rows within reach lie in `padded`.
    rows = torch.arange(raw.shape[2], device=raw.device)[:, None]
    places = rows + step * torch.arange(2 * _REACH + 1, device=raw.device)
    offsets = (padded[:, :, places] * _wiener_taps(doubt / sigma**2, scene / sigma**2)).sum(3, keepdim=True)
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
