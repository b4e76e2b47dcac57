"""A figure of merit for a sensor alone: the error of its best linear estimator.

A network favours the tiles that it was trained on. This estimator is derived for each camera from the statistics of
some scenes, so it measures the sensor and not the software. Its error also has a closed form, which is quick enough
to try thousands of tiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from camsim.imaging.color import mix
from camsim.imaging.patches import central_part
from camsim.model.camera import Camera
from camsim.model.linear import LinearModel, Transfer, precise_device, wave
from camsim.model.response import SpectralCrosstalk
from solvers.evaluation.bench import FULL, GREY
from solvers.linear.exact import ExactSolve
from solvers.linear.problem import Problem, total_noise

# The side of the central crop that is measured, and the number of frequency rings over which its power is averaged.
_SIDE, _RINGS = 128, 14
# The cells in which frequencies are sampled along each axis, as shares of the tile's Nyquist limit. Power and error
# change fastest near zero.
_CELLS = (0.0, 0.03, 0.12, 0.4, 1.0)


@dataclass(frozen=True)
class SceneModel:
    """Scenes as a Gaussian field of K channels: a camera's bands, and hidden channels for the rest of the spectrum.

    It serves every camera that has the same bands, wavelengths and illuminant.

    Attributes:
        spectra: (channels of a scene, K): the reflectance, or the bands, of one unit of each.
        mean: (K,).
        radii: (rings,): logarithms of frequency, in cycles a sensor pixel.
        power: (rings, K, K) there, times the frequency squared.
    """

    spectra: Tensor
    mean: Tensor
    radii: Tensor
    power: Tensor

    @classmethod
    @torch.no_grad()
    def fit(cls, camera: Camera, scenes: Sequence[Tensor]) -> "SceneModel":
        """`scenes` are linear (channels, H, W): reflectances if the camera works by wavelength, or else bands."""
        stage, step, device = camera.crosstalk, camera.optics.oversample, precise_device(camera.device)
        side = min(_SIDE * step, *(min(scene.shape[1:]) for scene in scenes))
        parts = torch.stack([central_part(scene, side) for scene in scenes]).to(device)
        # sRGB, like shot noise, goes about as the square root, so scale dark scenes to count as much as bright ones.
        parts = parts * (GREY / parts.mean((1, 2, 3), keepdim=True).clamp_min(1e-4)).sqrt()
        spectra = analysis = torch.eye(parts.shape[1], device=device)
        if isinstance(stage, SpectralCrosstalk):
            analysis, spectra = _channels_of(parts[..., ::2, ::2], stage.bands.to(parts), stage.light.to(parts))
        channels = mix(analysis, parts).double()
        means, window = channels.mean((2, 3)), torch.hann_window(side, device=device, dtype=channels.dtype)
        window = window[:, None] * window / window.square().sum() / step
        planes = torch.fft.fft2((channels - means[..., None, None]) * window).flatten(2)
        lengths = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side, 1 / step)] * 2)).ravel()
        rings = np.digitize(lengths, np.geomspace(0.9 / side, 0.6, _RINGS) * step)
        inside = rings == np.unique(rings)[1:, None]
        radius, members = (torch.from_numpy(each).to(channels) for each in (lengths, inside / inside.sum(1)[:, None]))
        power = torch.einsum("nkf,nlf->fkl", planes, planes.conj()).real * radius[:, None, None].square() / len(planes)
        return cls(spectra.double(), means.mean(0), (members @ radius).log(), torch.tensordot(members, power, 1))

    def at(self, radius: Tensor) -> Tensor:
        """(..., K, K): the power at these frequencies."""
        place = radius.clamp_min(self.radii[0].exp() / 2).log()
        upper = torch.bucketize(place, self.radii).clamp(1, len(self.radii) - 1)
        share = ((place - self.radii[upper - 1]) / (self.radii[upper] - self.radii[upper - 1])).clamp(0, 1)
        power = torch.lerp(self.power[upper - 1], self.power[upper], share[..., None, None])
        return power * (-2 * place).exp()[..., None, None]

    def responses(self, camera: Camera, shares: Tensor | float = 1.0) -> Tensor:
        """(filters, K): each filter's response to each channel, with the light weighted by `Leak.shares` if given."""
        stage = camera.crosstalk
        own = (stage.responses() if isinstance(stage, SpectralCrosstalk) else stage.matrix()) * shares
        return own @ self.spectra.to(own)

    def transfer(self, camera: Camera) -> Transfer:
        """The optics' transfer function for all K channels. The hidden channels get the middle band's blur."""
        transfer, middle, hidden = camera.optics.transfer(), camera._middle_band, len(self.mean) - len(camera.bands)
        kernels = [k if len(k) == 1 else torch.cat([k, k[middle].expand(hidden, -1, -1)]) for k in transfer.kernels]
        return replace(transfer, kernels=tuple(kernels))

    def estimate(self, camera: Camera, raw: Tensor) -> Tensor:
        """The bands of these frames by the best linear estimator, with the optics of the frame's centre."""
        taps = camera._taps(self.responses(camera), lambda shares: self.responses(camera, shares))
        model = LinearModel(taps[..., 0], camera.tile, self.transfer(camera))._with_taps(taps)
        noise = total_noise(camera.noise, camera.rounding_variance)
        # Pixels by which a frame is padded before it is solved.
        margin = 12
        problem = Problem(raw, model, noise).padded(margin)

        def spectrum(down: Tensor, across: Tensor) -> Tensor:
            radius = torch.hypot(down, across)
            level = self.mean[:, None] * self.mean * (radius == 0)[..., None, None] * problem.raw[0].numel()
            return (self.at(radius) + level).permute(2, 3, 0, 1)

        variance = noise.variance((problem.model.weights @ self.mean.to(raw)).clamp_min(0)) + 1e-10
        solve = ExactSolve(problem.model, problem.size, spectrum, variance, dtype=raw.dtype)
        return problem.crop(solve(problem.raw))[:, : len(camera.bands)]


def _channels_of(scenes: Tensor, bands: Tensor, light: Tensor) -> tuple[Tensor, Tensor]:
    """Matrices from reflectance to the K channels, and back.

    The hidden channels are the principal components of the part of the lit spectra that the bands do not predict.
    """
    pixels = scenes.transpose(0, 1).flatten(1).double()
    moments, bands, light = pixels @ pixels.T / pixels.shape[1], bands.double(), (light / light.max()).double()

    def predicted(analysis: Tensor) -> Tensor:
        return moments @ analysis.T @ torch.linalg.pinv(analysis @ moments @ analysis.T, 1e-10, hermitian=True)

    rest = light[:, None] * (torch.eye(len(light)).to(light) - predicted(bands) @ bands)
    # The number of hidden channels.
    hidden = 4
    components = torch.linalg.eigh(rest @ moments @ rest.T).eigenvectors[:, -hidden:]
    analysis = torch.cat([bands, components.T @ rest])
    return analysis, predicted(analysis)


def site_values(camera: Camera, layouts: Tensor, own: Tensor, leaking: Tensor | None) -> Tensor:
    """(N, sites, K): each site's response to uniform light. `layouts` is (N, rows, columns) of filter indices.

    `own` is (filters, K), and `leaking` the same weighted by the leak's shares.
    """
    if camera.leak is None or leaking is None:
        return own[layouts.flatten(1)]
    own, leaking = (each[layouts].permute(0, 3, 1, 2) for each in (own, leaking))
    return camera.leak.in_tile(own, leaking).sum(4).flatten(2).mT


class Merit:
    """The expected squared error of `SceneModel.estimate`, for any tiles of one period behind one camera's optics.

    With w for the sites' responses, the sites' covariance is C = w T w + noise at each frequency of the grid of tiles.
    The estimate explains tr(C^-1 Q) of the scene's power, with Q = w U w. T and U do not depend on the tile, so they
    are made once. All is differentiable. A leak counts as a mixing of colours, and its blur is left out.

    Args:
        camera: its filters are those that a tile may use.
        fixed_time: whether the exposure stays as it is when white would clip.
    """

    def __init__(self, scenes: SceneModel, camera: Camera, period: tuple[int, int], fixed_time: bool = False) -> None:
        self.scenes, self.camera, self._fixed_time = scenes, camera, fixed_time
        like, step, order = scenes.mean, camera.optics.oversample, camera.band_order()
        self.groups = [order[:3], order[3:]] if order and len(order) == 4 else [list(range(len(camera.bands)))]
        # The error is the same at opposite frequencies, so one half is sampled.
        edges = np.array(_CELLS) / 2
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        aliases = [np.arange(n * step) for n in period]
        self._down, self._across = (
            torch.from_numpy(((cells[:, None] + alias) / n + step / 2) % step - step / 2).to(like)
            for cells, alias, n in zip((middles, np.r_[middles, -middles]), aliases, period, strict=True)
        )
        self._weights = torch.from_numpy(2 * np.outer(widths, np.r_[widths, widths]).ravel() / np.prod(period)).to(like)
        down, across = (
            self._by_alias(f) for f in torch.meshgrid(self._down.flatten(), self._across.flatten(), indexing="ij")
        )
        y, x = torch.cartesian_prod(*(torch.arange(n).to(like) for n in period)).T
        self._phase = wave(down[..., None] * y + across[..., None] * x)
        self._power = scenes.at(torch.hypot(down, across))
        wanted = (torch.maximum(down.abs(), across.abs()) <= 0.5)[..., None, None]
        columns = [self._power[..., group] * wanted for group in self.groups]
        self._shared = torch.stack([each @ each.mT / each.shape[-1] for each in columns])
        own = [
            each[..., group, :].diagonal(0, -2, -1).mean(2).sum(1)
            for each, group in zip(columns, self.groups, strict=True)
        ]
        self._total = torch.stack(own) @ self._weights
        self._blur = self._blur_of(camera)
        self._tables = self._table(torch.cat([self._power[None], self._shared]), self._blur, self._blur)

    def _by_alias(self, values: Tensor) -> Tensor:
        """(down, across, ...) -> (frequencies, aliases, ...)."""
        grid = values.unflatten(1, self._across.shape).unflatten(0, self._down.shape).transpose(1, 2)
        return grid.flatten(2, 3).flatten(0, 1)

    def _blur_of(self, camera: Camera) -> Tensor:
        gain = self.scenes.transfer(camera)(self._down.flatten(), self._across.flatten())
        return self._by_alias(gain.permute(1, 2, 0))

    def _table(self, powers: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """(sites squared, K squared, real and imaginary parts of powers by frequency)."""
        seen = left[..., :, None] * powers * right[..., None, :].conj()
        places = self._phase[..., :, None] * self._phase[..., None, :].conj()
        table = torch.einsum("gas,jgak->skjg", places.flatten(2), seen.flatten(3))
        return torch.view_as_real(table.contiguous()).flatten(2)

    def _between(self, table: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """(powers, N, frequencies, sites, sites)."""
        pairs = (left[:, :, None, :, None] * right[:, None, :, None, :]).flatten(3).flatten(1, 2).transpose(0, 1)
        values = torch.view_as_complex((pairs @ table).unflatten(2, (-1, len(self._weights), 2)))
        return values.permute(2, 1, 3, 0).unflatten(3, (left.shape[1],) * 2)

    def _sites(self, camera: Camera, layouts: Tensor) -> Tensor:
        leaking = None if camera.leak is None else self.scenes.responses(camera, camera.leak.shares())
        return site_values(camera, layouts, self.scenes.responses(camera), leaking)

    def errors(self, layouts: Tensor, actual: Camera | None = None) -> Tensor:
        """(N, groups), for (N, rows, columns) filter numbers. The groups are the colours and IR, or else all bands.

        If `actual` is given, that camera takes the frames, while the estimator still assumes `self.camera`.
        """
        camera, like = self.camera, self.scenes.mean
        sites, time = self._sites(camera, layouts), 1.0
        if not self._fixed_time and camera.sensor is not None and camera.sensor.lux is not None:
            time = (FULL / camera.crosstalk.matrix().sum(1)[layouts].amax((1, 2))).clamp_max(1)[:, None]  # type: ignore[assignment]
        level = (sites @ like.to(sites)).clamp_min(0) * time
        variance = total_noise(camera.noise, camera.rounding_variance).variance(level) / time**2 + 1e-10
        sites = sites.to(like.device).double()
        noise = (variance.to(like.device).double() * sites.shape[1]).diag_embed()[:, None]
        terms = self._between(self._tables, sites, sites)
        inverse = torch.linalg.inv_ex(terms[0] + noise).inverse
        if actual is None:
            explained = (inverse.mT * terms[1:]).sum((3, 4)).real
        else:
            true, blur = self._sites(actual, layouts).to(like.device).double(), self._blur_of(actual)
            covariance = self._between(self._table(self._power[None], blur, blur), true, true)[0] + noise
            crossed = self._between(self._table(self._shared, blur, self._blur), true, sites)
            explained = (2 * inverse.mT * crossed - (inverse @ covariance @ inverse).mT * terms[1:]).sum((3, 4)).real
        return (self._total - (explained @ self._weights).T).clamp_min(1e-12)
