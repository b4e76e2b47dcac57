"""Fit the band covariances of a prior to a raw frame, by maximum likelihood."""

import torch
from torch import Tensor

from camsim.model.linear import LinearModel, precise_device
from solvers.core.system import Spectrum, System

# Tiles on each side of the blocks whose spectra are averaged.
BLOCK = 12
# Each step multiplies the weights by a ratio that tends to 1. This many bring them within a few percent.
_STEPS = 30
# The usual prior counts as this many measured values of each weight, which holds those that a frame cannot show.
_HABIT = 2.0


def fit_covariances(
    raw: Tensor, model: LinearModel, laws: Spectrum, ways: Tensor, start: Tensor, noise: Tensor
) -> Tensor:
    """(laws, B, B): for each law, the mixture of `ways` that makes one raw frame (1, 1, H, W) likeliest.

    The tile's sites, seen as small pictures, have a P x P covariance at each frequency, which is linear in the weights
    of the mixture. The update is that of Fevotte and Idier (2011), under which the likelihood cannot fall.

    Args:
        laws: gives (laws, Y, X) spatial spectra.
        ways: (ways, B, B) covariances.
        start: (ways, laws): their weights under each law to begin with.
        noise: its variance.
    """
    system = System(model, (BLOCK * model.period[0], BLOCK * model.period[1]), laws, noise)
    # The window spreads each block's mean over the lowest frequencies, so those are left out.
    index = torch.arange(BLOCK, device=system.weights.device)
    counts = ((index[:, None] + 1) % BLOCK > 2).logical_or(index[: system.columns] > 1) * system.multiplicity()
    seen, blocks = _site_spectra(raw, system)
    atoms = system.site_covariances(laws, ways.to(system.weights)).flatten(0, 1)
    noise_floor, weights = system.noise.diag(), start.to(system.weights).flatten()
    usual, counted = weights, atoms.conj().mul(counts[..., None, None] * blocks).flatten(1)
    for _ in range(_STEPS):
        expected = torch.einsum("i,iyxpq->yxpq", weights.to(atoms.dtype), atoms) + noise_floor
        inverse = torch.linalg.inv_ex(expected).inverse
        found, due = ((counted @ matrix.flatten()).real for matrix in (inverse @ seen @ inverse, inverse))
        level = (weights * due).sum() / (usual * due).sum()
        weights = weights * ((weights * found + _HABIT * level * usual / weights) / (weights * due + _HABIT)).sqrt()
    return torch.einsum("wj,wbc->jbc", weights.view(start.shape), ways.to(weights))


def _site_spectra(raw: Tensor, system: System) -> tuple[Tensor, int]:
    """The sites' cross-spectra, (y, x, P, P), averaged over windowed blocks; and how many blocks the frame holds."""
    (rows, columns), (height, width) = system.model.period, system.size
    frame = raw[0, 0].to(precise_device(raw.device)).double()
    blocks = frame.unfold(0, height, height // 2).unfold(1, width, width // 2).flatten(0, 1)
    sites = blocks.unflatten(2, (BLOCK, columns)).unflatten(1, (BLOCK, rows)).permute(0, 2, 4, 1, 3)
    # The window lies on the pixels, not on each site's own grid, so that it shifts no site against another.
    down, across = (torch.hann_window(n, dtype=frame.dtype, device=frame.device).view(BLOCK, -1).T for n in system.size)
    window = down[:, None, :, None] * across[:, None]
    sites = (sites - sites.mean((3, 4), keepdim=True)) * (window / window.square().mean().sqrt())
    spectra = torch.fft.rfft2(sites.flatten(1, 2), norm="ortho") * system.phase(slice(0, BLOCK)).conj()
    spectra = spectra.permute(2, 3, 1, 0)
    return spectra @ spectra.mH / len(blocks), frame.numel() // (height * width)
