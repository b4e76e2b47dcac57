"""Priors for bands that no shipped weights cover, and fitting their covariances to a raw frame."""

from dataclasses import dataclass

import torch
from torch import Tensor

from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera
from camsim.model.linear import LinearModel, precise_device
from camsim.model.schema import known_wavelengths
from solvers.linear.spectra import PowerLaws
from solvers.linear.system import Spectrum, System

# Three power laws: slow shading, detail through a soft lens, and through a sharp one. Knees are in (radians / pixel)^2.
_KNEES, _SLOPES = (0.002, 0.15, 0.01), (2.2, 2.5, 1.1)

# The power of each band covariance under each power law, at one radian per pixel. Chosen on training scenes.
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
        count: the number of bands.
        wavelengths: each band's wavelength in nanometres, if known.
        stokes: for a polarisation camera, the band indices of each colour's S0, S1 and S2.
    """

    count: int
    wavelengths: tuple[float, ...] = ()
    stokes: tuple[tuple[int, int, int], ...] = ()

    @classmethod
    def of(cls, camera: Camera) -> "BandModel":
        stokes = stokes_bands(camera.bands) or {}
        return cls(len(camera.bands), tuple(known_wavelengths(camera._file) or ()), tuple(stokes.values()))

    def band_covariances(self) -> tuple[Tensor, Tensor]:
        """K band covariances (K, B, B), and (K, 3): the power of each under each power law in a typical scene."""
        alike, own = torch.ones(self.count, self.count), torch.eye(self.count)
        if self.stokes:
            parts = own[torch.tensor(self.stokes)].sum(0)  # (3, B): which bands are S0, which S1 and which S2
            band_covariances = [
                parts[:1].T @ parts[:1],
                parts[0].diag(),
                parts[1:].T @ parts[1:],
                parts[1:].sum(0).diag(),
            ]
            return torch.stack(band_covariances), torch.tensor(list(_POLARISED.values()))
        if not self.wavelengths:
            return torch.stack([alike, own]), torch.tensor(list(_UNORDERED.values()))
        # A Matern 5/2 kernel: natural spectra are smooth, but less so than a Gaussian kernel assumes.
        centres = torch.tensor(self.wavelengths)
        # The correlation length of natural spectra, in nanometres.
        correlation_length = 120.0
        distance = (centres[:, None] - centres).abs() * 5**0.5 / correlation_length
        smooth = (1 + distance + distance.square() / 3) * (-distance).exp()
        return torch.stack([alike, smooth, own]), torch.tensor(list(_SPECTRAL.values()))

    def intensities(self) -> list[int]:
        """For each band, the band whose level sets its amplitude: itself, or S0 for S1 and S2."""
        intensity = {band: places[0] for places in self.stokes for band in places}
        return [intensity.get(band, band) for band in range(self.count)]

    def spectrum(self) -> PowerLaws:
        """The prior of an ordinary scene. It can be learned further, like any `PowerLaws`."""
        spectrum, knees, slopes = PowerLaws(self.count), torch.tensor(_KNEES), torch.tensor(_SLOPES)
        covariances = torch.einsum("wbc,wj->jbc", *self.band_covariances()).double()
        power = covariances.diagonal(dim1=1, dim2=2).mean(1)
        state = {
            "roots": torch.linalg.cholesky(covariances / power[:, None, None]),
            "log_power": power.log() + slopes * (1 + knees).log(),
            "log_knee": knees.log(),
            "slope": slopes,
        }
        spectrum.load_state_dict(spectrum.state_dict() | state)
        return spectrum


# Spectra are averaged over square blocks of this many tiles on a side.
BLOCK = 12


def fit_covariances(
    raw: Tensor, model: LinearModel, spatial_spectra: Spectrum, band_covariances: Tensor, start: Tensor, noise: Tensor
) -> Tensor:
    """(laws, B, B): for each law, the mixture of `band_covariances` that makes one raw frame (1, 1, H, W) likeliest.

    Split into one subimage for each of the tile's P sites, the frame has a P x P covariance at each frequency, which is
    linear in the mixture's weights. The update is that of Fevotte and Idier (2011), which never lowers the likelihood.

    Args:
        spatial_spectra: returns (laws, Y, X), the power of each power law.
        band_covariances: (K, B, B).
        start: (K, laws): the initial weights, which also regularise the fit.
        noise: the noise variance.
    """
    system = System(model, (BLOCK * model.period[0], BLOCK * model.period[1]), spatial_spectra, noise)
    # The window spreads each block's mean over the lowest frequencies, so those are left out.
    index = torch.arange(BLOCK, device=system.weights.device)
    counts = ((index[:, None] + 1) % BLOCK > 2).logical_or(index[: system.columns] > 1) * system.multiplicity()
    measured, blocks = _site_spectra(raw, system)
    atoms = system.site_covariances(spatial_spectra, band_covariances.to(system.weights)).flatten(0, 1)
    noise_floor, weights = system.noise.diag(), start.to(system.weights).flatten()
    initial, weighted_atoms = weights, atoms.conj().mul(counts[..., None, None] * blocks).flatten(1)
    # Each step multiplies the weights by a ratio that tends to 1. This many bring them within a few percent.
    steps = 30
    # The initial weights count as this many observations each, which steadies weights that the frame says little about.
    prior_count = 2.0
    for _ in range(steps):
        expected = torch.einsum("i,iyxpq->yxpq", weights.to(atoms.dtype), atoms) + noise_floor
        inverse = torch.linalg.inv_ex(expected).inverse
        observed = (weighted_atoms @ (inverse @ measured @ inverse).flatten()).real
        predicted = (weighted_atoms @ inverse.flatten()).real
        level = (weights * predicted).sum() / (initial * predicted).sum()
        numerator = weights * observed + prior_count * level * initial / weights
        weights = weights * (numerator / (weights * predicted + prior_count)).sqrt()
    return torch.einsum("wj,wbc->jbc", weights.view(start.shape), band_covariances.to(weights))


def _site_spectra(raw: Tensor, system: System) -> tuple[Tensor, int]:
    """The sites' cross-spectra, (y, x, P, P), averaged over windowed blocks; and how many blocks the frame holds."""
    (rows, columns), (height, width) = system.model.period, system.size
    frame = raw[0, 0].to(precise_device(raw.device)).double()
    blocks = frame.unfold(0, height, height // 2).unfold(1, width, width // 2).flatten(0, 1)
    sites = blocks.unflatten(2, (BLOCK, columns)).unflatten(1, (BLOCK, rows)).permute(0, 2, 4, 1, 3)
    # The window is defined on the pixel grid, not on each site's subimage, so it adds no shift between sites.
    down, across = (torch.hann_window(n, dtype=frame.dtype, device=frame.device).view(BLOCK, -1).T for n in system.size)
    window = down[:, None, :, None] * across[:, None]
    sites = (sites - sites.mean((3, 4), keepdim=True)) * (window / window.square().mean().sqrt())
    spectra = torch.fft.rfft2(sites.flatten(1, 2), norm="ortho") * system.phase(slice(0, BLOCK)).conj()
    spectra = spectra.permute(2, 3, 1, 0)
    return spectra @ spectra.mH / len(blocks), frame.numel() // (height * width)
