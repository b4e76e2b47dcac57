"""Measure a raw frame's exposure, white balance and noise, before the solve."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.io.raw import CodedFrame
from camsim.model.camera import Camera
from camsim.model.gains import is_above, site_gains
from camsim.model.linear import left_inverse
from camsim.rendering.developing import brightest_grey, colour_settings, exposed, metered
from camsim.rendering.night import Night
from camsim.rendering.views import Views
from solvers.batch.diagnostics import diagnose
from solvers.batch.lamp import LEAK_TOLERANCE, lamp_leaks, lamp_note, with_leaks
from solvers.batch.options import Options, chosen_look, fades
from solvers.batch.products import with_camera_defaults
from solvers.linear.problem import SATURATED
from solvers.runtime.restoration import band_ratios, exposure_gain, gains_for, shadow_gain, with_noise

# About how many small cells of a frame are sampled, and the grid in which frames are compared.
_CELLS, _GRID = 10_000, (16, 12)
# Two variances or brightnesses count as equal within the first factor, and as loosely equal within the second.
_ALIKE, _LOOSELY = 1.4, 3.0


@dataclass(frozen=True)
class DevelopSettings:
    """How to develop a frame.

    Attributes:
        balance: (B,) gains; 1 for bands that are not colour.
        exposure: (B,) the gain that brings each band's picture to white at 1.
        headroom: (B,) of its tone curve.
        matrix: (3, 3), from balanced colour to linear sRGB.
        night: (2,) from `Night.judged`, if the picture fades to the infrared at all.
    """

    balance: Tensor
    exposure: Tensor
    headroom: Tensor
    matrix: Tensor
    night: Tensor | None = None

    def tensors(self) -> list[Tensor]:
        """The arguments of `Products`, for this one frame."""
        return [self.balance * self.exposure, self.matrix, self.headroom, *([] if self.night is None else [self.night])]


@dataclass(frozen=True)
class FrameStatistics:
    """The light-meter readings of one frame.

    Attributes:
        kind: equal for frames of one size and camera.
        view: (B, places): each band on a coarse grid.
        brightness: (places,): the raw level there.
        levels: (3 B,): logarithms of the white balance gains, then of each band's two `metered` levels.
        following: (B, 3 B): the derivative of `levels` by the logarithm of the light in each band.
        night: (2,) from `Night.judged`; zeros if the picture is never to fade.
        noise_gain: (B,): the noise of each band's picture over four pixels, for raw noise of 1.
    """

    kind: Hashable
    view: np.ndarray
    brightness: np.ndarray
    levels: np.ndarray
    following: np.ndarray
    night: np.ndarray
    noise_gain: Tensor
    views: Views
    matrix: Tensor
    balance: Tensor | None  # the white balance that the file states, if any; it is used unchanged
    options: Options

    def develop_settings(
        self, solve_settings: "SolveSettings", levels: np.ndarray | None = None, night: np.ndarray | None = None
    ) -> DevelopSettings:
        """The settings to develop this frame.

        Args:
            solve_settings: their noise limits the automatic exposure, and a lamp's leaks make the picture grey.
            levels, night: replace the measured ones.
        """
        levels, night = self.levels if levels is None else levels, self.night if night is None else night
        night, dark_noise = np.array([1.0, night[1]]) if solve_settings.leaks else night, solve_settings.dark_noise
        balance, middle, top = torch.from_numpy(np.exp(levels)).float().chunk(3)
        # White stays this many times above the noise, so that a frame without light is dark, not bright noise.
        least_white = 3 * dark_noise * self.noise_gain
        if night[1] and dark_noise:
            # Where the mid-tones fall through these shares of that level, there is only noise, and no colour.
            lit = float((middle / least_white)[self.views.parts[""]].mean())
            night = np.array([max(night[0], np.interp(lit, (0.3, 0.5), (1, 0))), night[1]])
        middle, top = middle.maximum(least_white), top.maximum(least_white)
        # With hardly any visible light the estimated white balance is unreliable, so fade it towards 1.
        balance = balance ** (1 - night[0]) if self.balance is None else self.balance
        ceiling, parts = torch.ones_like(top), self.views.parts
        for bands in parts.values():
            ceiling[bands] = brightest_grey(self.views.responses[:, bands], balance[bands])
        exposure, headroom = exposed((middle, top), ceiling, self.options.exposure, chosen_look(self.options))
        if not night[0]:
            return DevelopSettings(balance, exposure, headroom, self.matrix)
        headroom[parts[""]] = headroom[parts[""]].lerp(headroom[parts["ir"]], night[0])
        return DevelopSettings(balance, exposure, headroom, self.matrix, torch.from_numpy(night).float())


def meter(frame: CodedFrame, options: Options) -> FrameStatistics:
    camera, sites = frame.camera, _cells(frame)
    views, options = Views.of(camera), with_camera_defaults(options, camera)
    # In a tile of several gains, only the least sensitive sites cover the whole dynamic range.
    weakest = ~is_above(torch.tensor(site_gains(frame.tables)), 1).flatten()
    unmixing = left_inverse(camera.linear_model().weights.flatten(0, 1) * weakest[:, None]).float()
    image = torch.einsum("bs,yxs->byx", unmixing, sites.mean(2))[None]
    image = views.channels(image / camera.falloff(image))
    count, clipped = image.shape[1], sites[..., weakest].flatten(2).amax(2) >= SATURATED * camera.clip.high
    (balance, middle, top), matrix = torch.ones(3, count), torch.eye(3)
    noise_gain = views.channels(unmixing[None, :, :, None])[0, :, :, 0].norm(dim=1) * math.sqrt(len(weakest) / 4)
    following, stated = np.zeros((count, 3 * count)), frame.tables.color.white_balance is not None
    for bands in views.parts.values():
        part, reference = image[:, bands], bands[len(bands) // 2]
        if len(bands) == 3:
            # Unmixing gives false colours where a filter has clipped.
            unclipped = part if clipped.float().mean() > 0.9 else part[:, :, ~clipped, None]
            balance[bands], matrix = colour_settings(unclipped, camera, chosen_look(options))
            part = torch.where(clipped, image.amax(1, keepdim=True), part)
            following[reference, bands] += not stated
            following[bands, bands] -= not stated
        middle[bands], top[bands] = metered(part * balance[bands, None, None], chosen_look(options))
        noise_gain[bands] = noise_gain[bands].min()
        following[reference, [start + band for start in (count, 2 * count) for band in bands]] = 1
    coarse = [_coarse(plane) for plane in (*image[0], sites.mean((2, 3)))]
    view = np.array(coarse).clip(0)
    # S1 and S2 are near zero, so their noise would look like changes of light. Use the raw level for bands not shown.
    shown = [band for bands in views.parts.values() for band in bands]
    view[:-1][np.setdiff1d(range(count), shown)] = view[-1]
    levels = torch.cat([balance, middle, top]).log().double().numpy()
    night = Night.of(camera) if fades(options) and "ir" in views.parts else None
    judged = np.zeros(2) if night is None else night.judged(image)[0].double().numpy()
    own = balance if stated else None
    return FrameStatistics(
        frame.kind, view[:-1], view[-1], levels, following, judged, noise_gain, views, matrix, own, options
    )


def _cells(frame: CodedFrame) -> Tensor:
    """(rows, columns, tiles in a cell, sites): cells of at least 4x4 pixels from all over the frame, 0 to 1."""
    period, size = frame.camera.period, frame.pixels.shape
    down, across = (max(1, min(math.ceil(4 / p), n // p)) for n, p in zip(size, period, strict=True))
    rows, columns = size[0] // (down * period[0]), size[1] // (across * period[1])
    step = max(1, round(math.sqrt(rows * columns / _CELLS)))
    whole = frame.pixels[: rows * down * period[0], : columns * across * period[1]]
    cells = whole.reshape(rows, down, period[0], columns, across, period[1])[::step, :, :, ::step]
    cells = cells.transpose(0, 3, 1, 4, 2, 5)
    return torch.from_numpy(frame.normalized(cells.reshape(*cells.shape[:2], down * across, -1)))


def _coarse(plane: Tensor) -> np.ndarray:
    return cv2.resize(plane.contiguous().numpy(), _GRID, interpolation=cv2.INTER_AREA).ravel()


@dataclass(frozen=True)
class SolveSettings:
    """What the solver is prepared with: the camera with its noise, and the gains that dark frames and bands get."""

    kind: Hashable
    camera: Camera
    gain: float
    level: float
    ratios: tuple[float, ...]
    notes: tuple[str, ...] = ()
    shadow_gain: float = 1.0
    leaks: tuple[float, ...] = ()  # the `lamp_leaks` by which the camera was corrected, if it was
    as_stated: "SolveSettings | None" = None  # and then, the settings without that

    @property
    def gains(self) -> tuple[float, ...]:
        return gains_for(self.gain, self.ratios)

    @cached_property
    def dark_noise(self) -> float:
        return math.sqrt(float(self.camera.noise.variance(0.0)) + self.camera.rounding_variance)

    @cached_property
    def noise_table(self) -> dict[str, Any] | None:
        return self.camera.file.plain().get("noise")

    def has_leaks_of(self, other: "SolveSettings") -> bool:
        return len(self.leaks) == len(other.leaks) and np.allclose(self.leaks, other.leaks, LEAK_TOLERANCE)

    def agrees(self, other: "SolveSettings", loosely: bool = False) -> bool:
        """Whether these settings are close enough to `other` to be used for its frame."""
        signals = (self.level / 4, self.level)
        pairs = [
            tuple(s.camera.noise.variance(at) + s.camera.rounding_variance for s in (self, other)) for at in signals
        ]
        pairs += [(self.level, other.level)] if self.gain != other.gain else []
        if gains_for(1, self.ratios) != gains_for(1, other.ratios):
            pairs += zip(self.ratios, other.ratios, strict=False)
        # A lamp's leaks are taken up at once, and given up only if the next key frame agrees.
        if other.leaks and not self.has_leaks_of(other):
            return False
        if self.leaks and not other.leaks and not loosely:
            return False
        most = _LOOSELY if loosely else _ALIKE
        if other.shadow_gain > 4 * self.shadow_gain and not loosely:
            return False
        if other.camera.noise.cut and not self.camera.noise.cut and not loosely:
            return False
        return self.kind == other.kind and all(max(pair) <= most * min(pair) + 1e-12 for pair in pairs)


def estimate_settings(frame: CodedFrame, is_fading: bool = False) -> SolveSettings:
    """If the picture `is_fading` to grey, a frame that a lamp alone has lit is solved with the leaks that it shows."""
    raw = torch.from_numpy(frame.normalized(frame.pixels))[None, None]
    camera, notes = with_noise(raw, frame.camera), diagnose(raw, frame)

    def for_camera(camera: Camera) -> SolveSettings:
        gain, level = exposure_gain(raw, camera), max(float(raw.mean()), 1e-6)
        shade = shadow_gain(raw, camera, gain)
        return SolveSettings(frame.kind, camera, gain, level, band_ratios(raw, camera), notes, shade)

    settings = for_camera(camera)
    if not (leaks := lamp_leaks(raw[0, 0].numpy(), camera)):
        return settings
    if is_fading:
        settings = replace(for_camera(with_leaks(camera, leaks)), leaks=tuple(leaks.values()), as_stated=settings)
    return replace(settings, notes=(*notes, lamp_note(leaks, is_fading)))
