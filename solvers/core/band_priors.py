"""Priors for bands that no shipped weights cover: narrow spectral bands, Stokes parameters, or any others.

A scene is taken as a sum of patterns. Each varies across the frame by one of three power laws, and moves the bands
together in one of a few ways: all alike, smoothly along the spectrum, or each by itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera
from camsim.model.wavelengths import known_wavelengths
from solvers.core.spectra import PowerLaws

# The laws: slow changes, the detail of a soft lens, and that of a sharp one. Knees are in squared radians a pixel.
_KNEES, _SLOPES = (0.002, 0.15, 0.01), (2.2, 2.5, 1.1)
# Nanometres over which a change in a natural spectrum stays alike.
_SMOOTHNESS = 120.0

# Each way's power under each law, at one radian a pixel. They were chosen on training scenes.
_SPECTRAL = {"alike": (2e-5, 1e-3, 3e-4), "smooth": (2e-5, 1e-4, 1e-5), "own": (6e-8, 1e-7, 3e-8)}
_UNORDERED = {"alike": (2e-5, 1e-3, 3e-4), "own": (2e-5, 2e-5, 2e-6)}
_POLARISED = {
    "intensity": (1e-4, 4e-3, 6e-4),
    "colour": (4e-5, 4e-5, 4e-6),
    "polarisation": (1e-5, 1e-4, 6e-6),
    "coloured polarisation": (1e-6, 1e-6, 1e-7),
}


@dataclass(frozen=True)
class BandModel:
    """How a camera's bands vary together.

    Attributes:
        count: of bands.
        wavelengths: theirs in nanometres, if they are known.
        stokes: for each colour, where its S0, S1 and S2 are, if those are the bands.
    """

    count: int
    wavelengths: tuple[float, ...] = ()
    stokes: tuple[tuple[int, int, int], ...] = ()

    @classmethod
    def of(cls, camera: Camera) -> "BandModel":
        stokes = stokes_bands(camera.bands) or {}
        return cls(len(camera.bands), tuple(known_wavelengths(camera._file) or ()), tuple(stokes.values()))

    def ways(self) -> tuple[Tensor, Tensor]:
        """Correlations (ways, B, B), and (ways, 3): the power of each under each law in an ordinary scene."""
        alike, own = torch.ones(self.count, self.count), torch.eye(self.count)
        if self.stokes:
            parts = own[torch.tensor(self.stokes)].sum(0)  # (3, B): which bands are S0, which S1 and which S2
            ways = [parts[:1].T @ parts[:1], parts[0].diag(), parts[1:].T @ parts[1:], parts[1:].sum(0).diag()]
            return torch.stack(ways), torch.tensor(list(_POLARISED.values()))
        if not self.wavelengths:
            return torch.stack([alike, own]), torch.tensor(list(_UNORDERED.values()))
        # A Matern curve: spectra are smooth, but less so than a Gaussian curve would have them.
        centres = torch.tensor(self.wavelengths)
        apart = (centres[:, None] - centres).abs() * 5**0.5 / _SMOOTHNESS
        smooth = (1 + apart + apart.square() / 3) * (-apart).exp()
        return torch.stack([alike, smooth, own]), torch.tensor(list(_SPECTRAL.values()))

    def intensities(self) -> list[int]:
        """For each band, the band whose level sets its size: its own, but S0 for S1 and S2."""
        intensity = {band: places[0] for places in self.stokes for band in places}
        return [intensity.get(band, band) for band in range(self.count)]

    def spectrum(self) -> PowerLaws:
        """The prior of an ordinary scene. It can be learned further, like any `PowerLaws`."""
        spectrum, knees, slopes = PowerLaws(self.count), torch.tensor(_KNEES), torch.tensor(_SLOPES)
        covariances = torch.einsum("wbc,wj->jbc", *self.ways()).double()
        power = covariances.diagonal(dim1=1, dim2=2).mean(1)
        state = {
            "roots": torch.linalg.cholesky(covariances / power[:, None, None]),
            "log_power": power.log() + slopes * (1 + knees).log(),
            "log_knee": knees.log(),
            "slope": slopes,
        }
        spectrum.load_state_dict(spectrum.state_dict() | state)
        return spectrum
