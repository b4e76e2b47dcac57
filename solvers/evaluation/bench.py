"""A test bench: a grey card, a slanted edge, a colour chart and a zone plate, through a camera and its restoration.

Every figure is a differentiable tensor that stays on the device, so a camera design can use it as a loss.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim import metrics, spectral
from camsim.errors import InputError
from camsim.imaging.color import SRGB_TO_XYZ, linear_to_xyz, mix, xyz_to_lab
from camsim.model.camera import Camera, camera_tensor, digitized
from camsim.model.light import one_lux
from camsim.model.linear import left_inverse, precise_device
from camsim.model.response import SpectralCrosstalk
from camsim.model.sheet import LightTable
from camsim.rendering.synthetic import texture
from solvers.runtime.frontend import dim_light_boost

GREY = 0.18
#: The share of full scale to which an automatic exposure brings white.
FULL = 0.95
# Light from here up is infrared, in nanometres.
_INFRARED = 700
# Pixels along the side of the grey card and the edge, of a chart's patch, and of the zone plate.
_CARD, _PATCH, _PLATE = 64, 20, 128
# Pixels at a target's border that are not measured, and frames that are averaged.
_BORDER, _FRAMES = 6, 2
# The edge's tilt in radians and its two levels, as in ISO 12233; the pixels measured on each side of it, and the
# bins of its profile in each pixel.
_TILT, _DARK, _LIGHT, _EDGE_RADIUS, _FINE = math.radians(5), 0.1, 0.4, 16, 4
# The contrast and the angle of the grating that tells how much detail comes through.
_FAINT, _SWEEP = 0.002, math.radians(20)
# The contrast of the grey card's mottle, which falls with frequency as a photograph's detail does.
_MOTTLE = 0.2
_INNER = (..., slice(_BORDER, -_BORDER), slice(_BORDER, -_BORDER))


class Targets(nn.Module):
    """The targets that are made on the host, for cameras like this one, in this one's light.

    Attributes:
        chart: (24, channels): the chart as a scene, by wavelength if the camera takes spectra.
        to_srgb: (3, channels), from such a scene to its true colour; None if the camera sees no colour.
        infrared: (channels,): the share of each channel that is infrared.
        mottle: (frames, 1, H, W): a faint texture with a mean of about 1, which multiplies the grey card.
    """

    chart: Tensor
    to_srgb: Tensor | None
    infrared: Tensor
    luminance: Tensor
    mottle: Tensor

    def __init__(self, camera: Camera) -> None:
        super().__init__()
        order, by_wavelength = camera.band_order(), isinstance(camera.crosstalk, SpectralCrosstalk)
        grid = np.array(camera.wavelengths) if by_wavelength else np.arange(400.0, 1001, 10)
        watts = one_lux((camera._file.light or LightTable()).illuminant, grid)
        chart, coloured = spectral.chart_reflectances(grid), len(camera.bands) >= 3
        # A sample stands for the wavelengths around it, so one at the boundary counts half.
        infrared = (0.5 + (grid - _INFRARED) / np.gradient(grid)).clip(0, 1) * (grid[-1] > _INFRARED)
        to_srgb = spectral.band_curves(grid, watts, False) if coloured else None
        if not by_wavelength:
            count = len(camera.bands)
            places = np.eye(count)[order or range(count)]
            bands = spectral.band_curves(grid, watts, count == 4)
            chart = chart @ bands.T @ places if order else np.repeat(chart.mean(1, keepdims=True), count, 1)
            to_srgb, infrared = (places[:3], places[3:].sum(0) > 0) if order else (None, np.zeros(count, bool))
        self.has_infrared = bool(infrared.any())
        rng, side = np.random.default_rng(0), _CARD * camera.optics.oversample
        mottle = (1 + _MOTTLE * np.stack([texture(rng, side, side) for _ in range(_FRAMES)])[:, None]).clip(0)
        tables = {
            "mottle": mottle,
            "chart": chart,
            "to_srgb": to_srgb,
            "infrared": infrared,
            "luminance": SRGB_TO_XYZ[1],
        }
        for name, values in tables.items():
            tensor = None if values is None else torch.tensor(np.asarray(values, float)).to(camera_tensor(camera))
            self.register_buffer(name, tensor, persistent=False)

    @property
    def patches(self) -> Tensor:
        """The chart's 24 patches, and then a white one."""
        return torch.cat([self.chart, torch.ones_like(self.chart[:1])])


@dataclass
class Bench:
    """One camera in one light.

    Attributes:
        restore: turns its raw frames into images.
        generator: of the noise.
        assumed: the camera that the colour matrix was fitted for, if that is not this one.
    """

    camera: Camera
    targets: Targets
    restore: Callable[[Tensor], Tensor]
    generator: torch.Generator | None = None
    assumed: Camera | None = None

    def snr_db(self) -> Tensor:
        """Of luminance on the grey card, with the noise divided by the share of faint detail that comes through.

        Smoothing raises `flat_snr_db` without limit, even in the dark. Here it gains nothing, since it takes
        detail away as fast as noise. For a sharp mono sensor this is the pixel's own SNR.
        """
        # An adaptive solver would remove all noise from a blank card, so this one is lightly textured.
        card = self._as_bands(GREY * self.targets.mottle)
        clean = self.camera.irradiance(card)
        # Restore the card with the noise and with its negative. Half their difference is the noise that remains.
        noisy = self.camera.noise(clean, self.generator)
        raw, opposite = digitized(self.camera, noisy), digitized(self.camera, 2 * clean - noisy)
        # Add a grating that sweeps from zero to half a cycle a pixel, too faint for a solver to adapt to. Leave it out
        # where pixels clip at black, since they would not show it.
        mark = self.camera.irradiance(self._as_bands(_FAINT * GREY * self._sweep(self._step)[None, None]))
        marked = (raw + mark * (raw > self.camera.clip.low + 1e-6)).clamp_max(self.camera.clip.high)
        frames = torch.cat([raw, opposite, marked])
        image, opposite_image, with_mark = self._luminance(self.developed(frames))[_INNER].chunk(3)
        pattern, truth = self._sweep(1)[_INNER], GREY * self.targets.mottle[..., :: self._step, :: self._step][_INNER]
        passed = (((with_mark - image) * pattern).mean() / (_FAINT * GREY * pattern.square().mean())).clamp_min(1e-3)
        bias = ((image + opposite_image) / 2 - truth).mean()  # as from clipping
        return _decibels(((image - opposite_image) / 2).square().mean() / passed.square() + bias.square())

    def flat_snr_db(self) -> Tensor:
        """Of luminance on a restored blank grey card. The error is from its true level, so clipping counts."""
        image = self._luminance(self._grey_scene(torch.full_like(self.targets.mottle, GREY)))
        return _decibels((image[_INNER] - GREY).square().mean())

    def _as_bands(self, levels: Tensor) -> Tensor:
        return levels * self._white[:, None, None]

    def _sweep(self, step: int) -> Tensor:
        """A frequency sweep, at an angle that no tile favours. It repeats with the width of the measured area."""
        places, span = self._range(_CARD * step) / step, _CARD - 2 * _BORDER
        along = ((places - _BORDER) * math.cos(_SWEEP) + places[:, None] * math.sin(_SWEEP)) % span
        return (math.pi * along.square() / (2 * span)).sin()

    def mtf50(self) -> Tensor:
        """Cycles a pixel at which a slanted edge keeps half its luminance contrast, the pixel's area included."""
        covered = (self._from_edge(self._step) * self._step / math.cos(_TILT) + 0.5).clamp(0, 1)
        # The share of full scale that the edge's light side may reach.
        unclipped = 0.8
        # A clipped edge would look sharper than it is, so in bright light a darker target is used.
        dimming = unclipped * self.camera.clip.high / _LIGHT / self.camera.crosstalk.matrix().sum(1).max()
        dimming = dimming.clamp_max(1)
        edge = dimming * (_DARK + (_LIGHT - _DARK) * covered)
        image = self._luminance(self._grey_scene(edge.expand(_FRAMES, 1, -1, -1)))
        # Each row crosses the edge at another phase, so together they sample its profile finely.
        count = 2 * _EDGE_RADIUS * _FINE
        bins = ((self._from_edge(1) + _EDGE_RADIUS) * _FINE).floor().clamp(-1, count).long() + 1
        bins = bins[_BORDER:-_BORDER].flatten()
        values = image.mean((0, 1))[_BORDER:-_BORDER].flatten()
        sums, counts = (
            values.new_zeros(count + 2).index_add(0, bins, v)[1:-1] for v in (values, torch.ones_like(values))
        )
        places = (self._range(count - 1) + 1) / _FINE - _EDGE_RADIUS
        spread = (sums / counts.clamp_min(1)).diff() * (math.pi * places / (2 * _EDGE_RADIUS)).cos()
        frequencies = self._range(201) / 200
        # Binning and differencing each blur by one bin.
        return half_contrast(frequencies, contrasts(spread, places, frequencies) / torch.sinc(frequencies / _FINE) ** 2)

    def delta_e(self) -> Tensor:
        """The mean CIEDE2000 of the chart's pixels from their true colours, so that noise counts too."""
        patches = self.targets.chart.T.reshape(1, -1, 4, 6)
        image = self.chart_image()[..., _BORDER:, _BORDER:]
        side = _PATCH - 2 * _BORDER
        inner = image.unfold(2, side, _PATCH).unfold(3, side, _PATCH).flatten(4).flatten(2, 3)
        truth = mix(self._to_srgb, patches).flatten(2)[..., None].expand_as(inner)
        return metrics.delta_e_2000(linear_to_xyz(inner.clamp_min(0)), linear_to_xyz(truth.clamp_min(0)))[0]

    def false_colour(self) -> Tensor:
        """The mean CIELAB chroma of a grey zone plate out to half a cycle a pixel, captured without noise."""
        lab = xyz_to_lab(linear_to_xyz(self.plate_image.clamp_min(0)))
        inside = (self._radius(1) < _PLATE / 2 - 2).to(lab.dtype)
        return ((lab[0, 1:].square().sum(0) + 1e-8).sqrt() * inside).sum() / inside.sum()

    def ir_leak(self) -> Tensor:
        """What the light past 700 nm from a grey card adds to its colour bands: rms, as a share of their level."""
        return (self._flat(self.targets.infrared[None], self.camera) @ self._matrix.T).square().mean().add(1e-16).sqrt()

    def chart_image(self) -> Tensor:
        patches = self.targets.chart.T.reshape(1, -1, 4, 6)
        raw = self.captured(functional.interpolate(patches, scale_factor=_PATCH * self._step))
        return self.developed(raw) if self.targets.to_srgb is None else mix(self._matrix, self.restore(raw))

    @cached_property
    def plate_image(self) -> Tensor:
        radius = self._radius(self._step)
        # Each scene pixel averages the rings over its area.
        averaged = torch.sinc(radius / _PLATE / self._step) * (radius < _PLATE / 2)
        plate = 0.25 + 0.2 * averaged * (math.pi * radius.square() / _PLATE).cos()
        return self.developed(self.camera.irradiance(self._as_bands(plate[None, None])).clamp_max(1))

    def captured(self, scene: Tensor) -> Tensor:
        capture = self.camera.capture_spectra if self._by_wavelength else self.camera
        return capture(scene, self.generator)

    def developed(self, raw: Tensor) -> Tensor:
        return self.colour(self.restore(raw))

    def colour(self, image: Tensor) -> Tensor:
        """Bands as linear sRGB, or as grey if the camera sees no colour. R, G and B are that already."""
        if order := self.camera.band_order():
            return torch.stack([image[:, band] for band in order[:3]], 1)
        return image.mean(1, keepdim=True) if self.targets.to_srgb is None else mix(self._matrix, image)

    @cached_property
    def _matrix(self) -> Tensor:
        camera = self.assumed or self.camera
        return chart_fit(self._flat(self.targets.patches, camera), self.targets.patches @ self._to_srgb.T, camera)

    def _flat(self, patches: Tensor, camera: Camera) -> Tensor:
        """(patches, bands): the restored values of uniform patches. For those, every method is plain unmixing."""
        sites = (
            camera._taps(patch_signals(camera, patches), partial(patch_signals, camera, patches)).sum(3).flatten(0, 1)
        )
        return sites.T @ left_inverse(camera.linear_model().weights.flatten(0, 1)).T

    def _grey_scene(self, levels: Tensor) -> Tensor:
        return self.developed(self.camera(self._as_bands(levels), self.generator))

    def _luminance(self, image: Tensor) -> Tensor:
        return image if image.shape[1] == 1 else mix(self.targets.luminance[None], image)

    def _from_edge(self, step: int) -> Tensor:
        """The signed distance from the edge, in sensor pixels, of a grid `step` times finer than they are."""
        places = self._range(_CARD * step) / step - _CARD / 2
        return places * math.cos(_TILT) + places[:, None] * math.sin(_TILT)

    def _radius(self, step: int) -> Tensor:
        places = self._range(_PLATE * step) / step - _PLATE / 2
        return (places.square() + places[:, None].square()).sqrt()

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, dtype=self._white.dtype, device=self._white.device)

    @cached_property
    def _white(self) -> Tensor:
        """(bands,): a white card. Its IR band is dark under a lamp that has none."""
        stage = self.camera.crosstalk
        return stage.bands.sum(1) if isinstance(stage, SpectralCrosstalk) else torch.ones_like(stage.weights[0])

    @property
    def _to_srgb(self) -> Tensor:
        if self.targets.to_srgb is None:
            raise InputError("colour figures need the bands R, G and B, or curves and three bands; choose others")
        return self.targets.to_srgb

    @property
    def _by_wavelength(self) -> bool:
        return isinstance(self.camera.crosstalk, SpectralCrosstalk)

    @property
    def _step(self) -> int:
        return self.camera.optics.oversample


def patch_signals(camera: Camera, patches: Tensor, shares: Tensor | float = 1.0) -> Tensor:
    """(filters, patches): each filter's signal from each uniform patch, with the light weighted by `shares`."""
    stage = camera.crosstalk
    return ((stage.responses() if isinstance(stage, SpectralCrosstalk) else stage.matrix()) * shares) @ patches.T


def chart_fit(seen: Tensor, truth: Tensor, camera: Camera) -> Tensor:
    """(..., 3, bands): the colour matrix that fits (..., patches, bands) best, and keeps the last patch white."""
    precise, order = precise_device(seen.device), camera.band_order()
    truth = truth.to(precise).double()
    used = torch.eye(seen.shape[-1], dtype=truth.dtype, device=truth.device)
    # The chart's infrared is not known, so an IR band must not help to fit it.
    used = torch.stack([used[band] for band in order[:3]]) if order else used
    # Errors are more visible in dark patches, so weight those more.
    is_white = torch.arange(len(truth), device=truth.device)[:, None] == len(truth) - 1
    weights = (truth.mean(1, keepdim=True) + 0.02) ** (-2 / 3) * (1 + 1e3 * is_white)
    fitted = left_inverse(seen.to(precise).double() @ used.T * weights) @ (truth * weights)
    return (fitted.mT @ used).to(seen.dtype).to(seen.device)


def with_gain_for_dim_light(camera: Camera) -> Camera:
    """Raise the gain in dim light, as real cameras do, so that quantisation does not hide the signal."""
    if camera.quantize is None or (light := camera._file.light) is None or light.lux is None:
        return camera
    return camera.under(light.lux, gain=light.gain * max(1.0, float(dim_light_boost(camera)) / 2))


def _decibels(variance: Tensor) -> Tensor:
    return 20 * math.log10(GREY) - 10 * (variance + 1e-14).log10()


def contrasts(spread: Tensor, places: Tensor, frequencies: Tensor) -> Tensor:
    """The modulation transfer of line-spread functions (..., places), at frequencies in cycles per unit of place."""
    angles = 2 * math.pi * places[:, None] * frequencies
    size = ((spread @ angles.cos()).square() + (spread @ angles.sin()).square() + 1e-30).sqrt()
    return size / size[..., :1]


def half_contrast(frequencies: Tensor, curves: Tensor) -> Tensor:
    """The frequency at which each curve, (..., frequencies), first falls to 0.5; the last one if it never does."""
    before, after = curves[..., :-1], curves[..., 1:]
    above = ((before > 0.5).cumprod(-1) > 0).to(curves.dtype)
    shares = torch.where(after > 0.5, 1, (before - 0.5) / (before - after).clamp_min(1e-9))
    return (above * shares * frequencies.diff()).sum(-1)


def white_clips(camera: Camera) -> bool:
    """Whether white saturates any filter, in the camera's light. Unlike the figures, this waits for the device."""
    return bool(camera.crosstalk.matrix().sum(1).max() > 1)
