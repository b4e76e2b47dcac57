import math

import pytest
import torch

import solvers
from camsim import LinearModel, Transfer, disk_psf
from camsim.model.noise import Noise
from solvers import ExactSolve, expected_error
from solvers.linear import constants
from solvers.linear.exact import negative_log_likelihood
from solvers.linear.operator import PeriodicSensor
from solvers.linear.spectra import gradient_energy

from helpers import camera, circulant, correlated_prior, scene

DOUBLE = torch.float64
CASES = [((2, 2), (6, 8)), ((4, 4), (8, 12)), ((2, 3), (6, 9)), ((1, 1), (5, 6))]


def random_model(period, bands=3, **transfer):
    tile = tuple(tuple(f"{y}{x}" for x in range(period[1])) for y in range(period[0]))
    return LinearModel(
        torch.rand(*period, bands, dtype=DOUBLE), tile, Transfer((torch.rand(bands, 3, 5, dtype=DOUBLE),), **transfer)
    )


def dense_forward(model, size):
    weights = model.weights.repeat(size[0] // model.period[0], size[1] // model.period[1], 1).flatten(0, 1)
    return torch.cat([weights[:, b, None] * circulant(k, size) for b, k in enumerate(model.transfer.kernels[0])], 1)


@pytest.mark.parametrize(("period", "size"), CASES)
def test_solve_error_and_likelihood_match_dense(period, size):
    model, (spectrum, covariance) = random_model(period), correlated_prior(size)
    noise, forward = torch.rand(period, dtype=DOUBLE) + 0.1, dense_forward(model, size)
    gram = forward @ covariance @ forward.T + noise.repeat(size[0] // period[0], size[1] // period[1]).flatten().diag()
    wiener = covariance @ forward.T @ gram.inverse()
    raw, mean = torch.randn(2, 1, *size, dtype=DOUBLE), torch.randn(2, 3, *size, dtype=DOUBLE)
    expected = mean.flatten(1) + (raw.flatten(1) - mean.flatten(1) @ forward.T) @ wiener.T
    solve = ExactSolve(model, size, spectrum, noise, dtype=DOUBLE)
    assert (solve(raw, mean).flatten(1) - expected).abs().max() < 1e-9
    assert (solve(raw.requires_grad_(), mean).flatten(1) - expected).abs().max() < 1e-9
    image, fit = solve.with_fit(raw)
    assert (fit.flatten(1) - image.flatten(1) @ forward.T).abs().max() < 1e-9

    posterior = (covariance - wiener @ forward @ covariance).view(3, -1, 3, size[0] * size[1])
    assert torch.allclose(
        expected_error(model, size, spectrum, noise), posterior.diagonal(dim1=1, dim2=3).mean(2), atol=1e-9
    )
    sites = raw.detach().view(2, 1, -1, period[0], size[1] // period[1], period[1])
    varying = (sites - sites.mean((2, 4), keepdim=True)).view(raw.shape)
    change = negative_log_likelihood(model, spectrum, noise, varying) - negative_log_likelihood(
        model, spectrum, noise, 0 * varying
    )
    assert float(change) == pytest.approx(
        float((varying.flatten(1) @ gram.inverse() * varying.flatten(1)).mean() / 2), rel=1e-9
    )


@pytest.mark.parametrize(("period", "size"), CASES[:3])
def test_gradient_penalties_with_targets_match_least_squares(period, size):
    model, raw = random_model(period), torch.randn(1, 1, *size, dtype=DOUBLE)
    penalties = solvers.gradient_penalties(0.3, torch.randn(2, 1, 3, *size, dtype=DOUBLE))
    rows = [torch.block_diag(*[circulant(torch.tensor(p.kernel, dtype=DOUBLE), size)] * 3) for p in penalties]
    system = torch.cat([dense_forward(model, size), *(math.sqrt(0.3) * row for row in rows)])
    values = torch.cat([raw.flatten(), *(math.sqrt(0.3) * p.target.flatten() for p in penalties)])
    estimate = solvers.Regularized(penalties).estimate(solvers.Problem(raw, model, Noise()))
    assert (estimate.flatten() - torch.linalg.lstsq(system, values).solution).abs().max() < 1e-9


def test_aliasing_matches_a_dense_model_of_the_fine_scene():
    size, fine = (9, 5), (18, 10)
    model = random_model((3, 1), bands=1, oversample=2)
    down, across = (torch.fft.fftfreq(n, 0.5, dtype=DOUBLE) for n in fine)

    def dense(gain):
        return torch.fft.ifft2(torch.fft.fft2(torch.eye(180, dtype=DOUBLE).view(-1, *fine)) * gain).real.permute(
            1, 2, 0
        )

    def spectrum(y, x):
        return 1 / (0.1 + y**2 + x**2)

    aperture = dense(torch.cos(math.pi * down[:, None] / 2) * torch.cos(math.pi * across / 2))[::2, ::2].flatten(0, 1)
    forward = model.weights.repeat(3, 5, 1).view(-1, 1) * aperture @ circulant(model.transfer.kernels[0][0], fine)
    ideal = dense((down[:, None].abs() < 0.5) & (across.abs() < 0.5))[::2, ::2].flatten(0, 1)
    covariance = dense(4 * spectrum(down[:, None], across)).flatten(0, 1)
    raw = torch.randn(1, 1, *size, dtype=DOUBLE)
    expected = (
        ideal
        @ covariance
        @ forward.T
        @ torch.linalg.solve(forward @ covariance @ forward.T + 0.2 * torch.eye(45, dtype=DOUBLE), raw.flatten())
    )
    assert (ExactSolve(model, size, spectrum, 0.2, dtype=DOUBLE)(raw).flatten() - expected).abs().max() < 1e-9


@pytest.mark.parametrize("free_mean", [False, True])
def test_gradcheck_in_radii_crosstalk_prior_noise_and_data(free_mean):
    def solve(radii, weights, power, noise, raw):
        model = LinearModel(weights, (("a", "b"), ("c", "d")), Transfer((disk_psf(radii, 5),)))
        return ExactSolve(
            model, (4, 6), lambda y, x: power[:, None, None] / (gradient_energy(y, x) + 0.1), noise, free_mean, DOUBLE
        )(raw)

    shapes = ((2,), (2, 2, 2), (2,), (2, 2), (2, 1, 4, 6))
    assert torch.autograd.gradcheck(
        solve, [(torch.rand(shape, dtype=DOUBLE) + 0.6).requires_grad_() for shape in shapes], fast_mode=True
    )


def test_periodic_sensor_and_its_adjoint_match_dense():
    model, image, raw = (
        random_model((2, 3)),
        torch.randn(1, 3, 6, 9, dtype=DOUBLE),
        torch.randn(1, 1, 6, 9, dtype=DOUBLE),
    )
    sensor, forward = PeriodicSensor(model, (6, 9), DOUBLE), dense_forward(model, (6, 9))
    assert torch.allclose(sensor(image).flatten(), forward @ image.flatten())
    assert torch.allclose(sensor.adjoint(raw).flatten(), forward.T @ raw.flatten())


def test_solves_are_reused_until_the_camera_changes(monkeypatch):
    made, real = [], constants.windowed_solve
    monkeypatch.setattr(constants, "windowed_solve", lambda *a: made.append(a) or real(*a))
    lens = camera()
    raw = lens(scene())
    first = solvers.restore(raw, lens, "direct")
    assert torch.equal(first, solvers.restore(raw, lens, "direct")) and len(made) == 1
    for change in (lambda: lens.optics.blurs[0].radius.data.mul_(1.2), lambda: setattr(lens.noise, "read", 0.02)):
        change()
        assert torch.equal(solvers.restore(raw, lens, "direct"), solvers.restore(raw, lens.replace(), "direct"))
    assert len(made) == 5


def test_a_solve_prepared_for_inference_does_not_break_autograd():
    lens = camera()
    raw = lens(scene())
    with torch.inference_mode():
        solvers.restore(raw, lens, "direct")
    solvers.restore(raw.requires_grad_(), lens, "direct").sum().backward()
    assert raw.grad.abs().min() > 0
