"""Leaks between neighbouring pixels."""

import math

import pytest
import torch

import solvers
from camsim import Camera, InputError
from camsim.model.linear import repeat_tile
from solvers.linear.exact import negative_log_likelihood
from solvers.linear.operator import PeriodicSensor, sensor_taps

from helpers import camera, circulant, correlated_prior, decibels, directional_error, scene, seeded

OBLIQUE = {"share": [[450, 0.1], [850, 0.3]], "pitch": 2.0, "chief_ray_angle": 20.0, "stack_height": 2.0}


def by_hand(lens, size, field):
    """The dense matrix on a periodic frame: blur, then the filters, then the leak."""
    shift = 2.0 * math.tan(math.asin(math.sin(math.radians(20)) / 1.6)) / 3.0
    filters, blocks = repeat_tile(lens.mosaic.place(lens.crosstalk.matrix()).permute(2, 0, 1), size), []
    for band, (wavelength, blur) in enumerate(zip((450, 550, 850), lens.optics.transfer().kernels[0], strict=True)):
        share = (0.1 + 0.2 * (wavelength - 450) / 400) * 2 / 3
        leak = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]], dtype=torch.float64) * share / 4
        leak[2, 1] += shift * field[0] * (1 - share)
        leak[1, 0] -= shift * field[1] * (1 - share)
        leak[1, 1] = 1 - leak.sum()
        blocks.append(circulant(leak, size) @ (filters[band].flatten()[:, None] * circulant(blur, size)))
    return torch.cat(blocks, 1)


def test_the_model_and_its_solve_match_dense_matrices():
    bands, size, field = ["450", "550", "850"], (6, 9), (0.6, -0.5)
    cfa = {"tile": ["abc", "cca"], "filters": {"a": [1, 0, 0.3], "b": [0, 0.8, 0.2], "c": [0.4, 0.5, 0.6]}}
    optics = {"defocus": [0.6, 0.8, 1.2]}
    lens = Camera(bands=bands, cfa=cfa, optics=optics, sensor={"pitch": 3.0}, leak=OBLIQUE).double()
    model, forward, (spectrum, covariance) = (
        lens.linear_model(field),
        by_hand(lens, size, field),
        correlated_prior(size),
    )
    image, raw = (torch.randn(1, planes, *size, dtype=torch.float64) for planes in (3, 1))
    for taps in (None, sensor_taps(model)):
        sensor = PeriodicSensor(model, size, torch.float64, taps)
        assert torch.allclose(sensor(image).flatten(), forward @ image.flatten(), atol=1e-6)
    assert torch.allclose(sensor.adjoint(raw).flatten(), forward.T @ raw.flatten(), atol=1e-6)
    gain = covariance @ forward.T @ (forward @ covariance @ forward.T + 0.1 * torch.eye(54)).inverse()
    solved = solvers.ExactSolve(model, size, spectrum, 0.1, dtype=torch.float64)(raw)
    assert torch.allclose(solved.flatten(), gain @ raw.flatten(), atol=1e-5)
    error = (covariance - gain @ forward @ covariance).trace() / 54
    assert torch.allclose(solvers.expected_error(model, size, spectrum, 0.1).trace(), error, rtol=1e-5)
    assert negative_log_likelihood(model, spectrum, 0.1, raw).isfinite()
    moved = PeriodicSensor(model.shifted(1, 2).reordered([2, 0, 1]), size, torch.float64)
    assert torch.allclose(moved(image[:, [2, 0, 1]].roll((-1, -2), (2, 3))), sensor(image).roll((-1, -2), (2, 3)))


def test_a_frame_is_its_model_at_each_place_and_spectra_leak_as_bands_do():
    lens, light = camera("sheet-rgbw", leak=OBLIQUE).double(), scene(3, 64).double()
    raw = lens.irradiance(light)
    for y, x in ((12, 50), (45, 20)):
        field = [(at - 31.5) / math.hypot(32, 32) for at in (y, x)]
        local = PeriodicSensor(lens.linear_model(field), (64, 64), torch.float64)(light)
        assert torch.allclose(local[..., y, x], raw[..., y, x], rtol=0.02)
    quiet = lens.replace(sensor=dict.fromkeys(("full_well", "read_noise", "dark_current", "prnu")))
    grey = torch.full((1, 61, 16, 16), 0.3, dtype=torch.float64)
    assert torch.allclose(quiet.capture_spectra(grey), quiet(grey[:, :3]), atol=1e-5)


@pytest.mark.parametrize("method", ["direct", "full", "unrolled", "fitted"])
def test_restoring_undoes_it(method):
    clean, truth = camera("rgbw", noise={"read": 2e-3}), scene(3, 64)
    leaky = clean.replace(leak={"share": 0.3})
    raw = leaky(truth, seeded())
    told, untold = (solvers.restore(raw, each, method) for each in (leaky, clean))
    assert decibels(told, truth) > decibels(untold, truth) + 1
    if method == "direct":  # the convolution is the exact solve
        assert (told - solvers.restore(raw.double(), leaky, method))[..., 12:-12, 12:-12].abs().mean() < 1e-3


def test_oblique_rays_shade_the_corners_colour_and_restoring_takes_it_out():
    lens = camera("rggb", sensor={"pitch": 3.0}, leak=OBLIQUE)
    red = torch.tensor([0.6, 0.1, 0.1])[None, :, None, None].expand(1, 3, 144, 144)
    as_centre = lens.replace(leak={"chief_ray_angle": None, "stack_height": None})
    told, untold = (solvers.restore(lens(red), each, "direct") - red for each in (lens, as_centre))
    assert untold[..., 66:78, 66:78].abs().mean() < 0.01 < 0.05 < untold[..., :12, :12].abs().mean()
    assert told.abs().mean() < untold.abs().mean() / 3


def test_its_figures_have_gradients_and_are_saved(tmp_path):
    lens, light = camera("sheet-rgbw", leak=OBLIQUE).under(100).double().requires_grad_(), scene(3, 24).double()

    def loss():
        return (solvers.restore(lens.irradiance(light), lens, "direct") - light).square().mean()

    for figure in (*lens.leak.parameters(recurse=False), lens.sensor.pitch):
        assert directional_error(loss, [figure]) < 1e-4
    with torch.no_grad():
        lens.leak.share += 0.05
    lens.save(tmp_path / "a.toml")
    assert Camera.load(tmp_path / "a.toml").file.leak.share[1] == pytest.approx((850, 0.35))


@pytest.mark.parametrize(
    ("leak", "words"),
    [
        ({"share": 12}, "not a percentage"),
        ({"share": [[850, 0.2], [550, 0.1]]}, "rise"),
        ({"chief_ray_angle": 20}, "give both"),
        ({"chief_ray_angle": 50, "stack_height": 9}, "miss their pixel"),
    ],
)
def test_bad_values_get_one_line(leak, words):
    with pytest.raises(InputError, match=words):
        camera("sheet-bayer", leak=leak)
