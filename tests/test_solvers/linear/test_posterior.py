"""Error bars and samples."""

import pytest
import torch

import camsim
import solvers
from solvers.linear.operator import PeriodicSensor

from helpers import camera, scene, seeded


def spectrum(down, across):
    return (torch.eye(3) + 2).double()[..., None, None] * 1e-3 / (0.05 + down**2 + across**2)


@pytest.mark.parametrize("free_mean", [False, True])
def test_the_posterior_is_that_of_dense_matrices(free_mean):
    model, size = camera("rccb", optics={"defocus": [0.8, 0.6, 1.1]}).double().linear_model(), (6, 8)
    noise, eye = torch.tensor([[1e-3, 2e-3], [3e-3, 1e-3]]).double(), torch.eye(144).double().view(-1, 3, *size)
    forward = PeriodicSensor(model, size, torch.float64)(eye).flatten(1).T
    power = spectrum(torch.fft.fftfreq(6).double()[:, None], torch.fft.fftfreq(8).double())
    power[..., 0, 0] += 1e7 * torch.eye(3) * free_mean
    prior = torch.fft.ifft2(torch.einsum("bcyx,ncyx->nbyx", power + 0j, torch.fft.fft2(eye))).real.flatten(1)
    covariance = (prior.inverse() + forward.T @ (forward / noise.tile(3, 4).reshape(-1, 1))).inverse()
    solve, raw = solvers.PosteriorSolve(model, size, spectrum, noise, free_mean, torch.float64), eye[:1, :1]
    assert torch.allclose(solve.std.flatten(), covariance.diagonal().sqrt(), rtol=1e-4)
    errors = (solve.sample(raw.expand(20_000, -1, -1, -1), seeded()) - solve(raw)).flatten(1)
    assert (errors.T @ errors / len(errors) - covariance).abs().max() < 0.05 * covariance.max()


def test_error_bars_have_the_errors_size():
    lens, view = camera("rggb", optics={"oversample": 2, "defocus": [0.5] * 3}, noise={"read": 0.02}), scene(3, 128)
    found = solvers.posterior(lens(view, seeded()), lens)
    assert 0.6 < ((found.mean - camsim.baseband(view, 2)) / found.std).std() < 1.6
    assert float(((found.sample(20, seeded()) - found.mean) / found.std).std()) == pytest.approx(1, abs=0.05)


def test_samples_have_the_stated_spread_where_pixels_leak():
    model = camera("rggb", leak={"share": 0.4}).double().linear_model()
    solve = solvers.PosteriorSolve(model, (8, 8), spectrum, 1e-4)
    draws = solve.sample(torch.zeros(1000, 1, 8, 8).double(), seeded())
    assert (draws.std(0) / solve.std[0]).mean((1, 2)).tolist() == pytest.approx([1] * 3, abs=0.03)
