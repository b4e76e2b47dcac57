import numpy as np
import pytest
import tifffile
import torch

import camsim
import solvers
from camsim import Camera, InputError

from helpers import camera, records, scene, seeded

NOISE = {"shot": 1e-4, "read": 1e-3}


def stokes(intensity, degree, angle):
    doubled = 2 * torch.as_tensor(angle).deg2rad()
    return torch.cat([intensity, intensity * degree * doubled.cos(), intensity * degree * doubled.sin()], 1)


def polarised(colours, size=96):
    """Detail in the intensity, and smooth changes of degree and angle."""
    ramp = torch.linspace(0, 1, size)
    return stokes(scene(colours, size) + 0.05, 0.1 + 0.5 * ramp[:, None], 170 * ramp)


@pytest.mark.parametrize("extinction", [None, 20.0])
def test_sites_follow_maluss_law(extinction):
    lens = camera("imx250mzr", cfa={"extinction": extinction})
    raw = lens.irradiance(stokes(torch.ones(1, 1, 2, 2), 1.0, 30.0))
    passed, leak = (torch.tensor([[90.0, 45], [135, 0]]) - 30).deg2rad().cos().square(), 1 / (extinction or np.inf)
    assert torch.allclose(raw[0, 0], (passed + leak * (1 - passed)) / (1 + leak), atol=1e-6)
    assert Camera(**lens.file.plain()).file == lens.file


def test_extinction_without_polarisers_is_refused():
    with pytest.raises(InputError, match="extinction"):
        camera("rggb", cfa={"extinction": 100})
    with pytest.raises(InputError, match="extinction"):
        camera("imx250mzr", cfa={"extinction": 0.01})


def test_degree_and_angle():
    light = camsim.polarisation(stokes(torch.rand(1, 3, 4, 4) + 0.1, 0.3, 125.0), camera("imx250myr"))
    assert torch.allclose(light.degree, torch.tensor(0.3)) and torch.allclose(light.angle, torch.tensor(125.0))


@pytest.mark.parametrize(("name", "colours"), [("imx250mzr", 1), ("imx250myr", 3)])
def test_auto_halves_the_degrees_error(name, colours):
    lens, truth = camera(name, noise=NOISE), polarised(colours)
    raw, degree = lens(truth, seeded()), camsim.polarisation(truth, lens).degree
    errors = [
        (camsim.polarisation(solvers.restore(raw, lens, method), lens).degree - degree).square().mean().sqrt()
        for method in ("auto", "sequential")
    ]
    assert errors[0] < errors[1] / 2


def test_colours_that_are_polarised_differently_stay_so():
    lens = camera("imx250myr", noise=NOISE)
    angles = torch.tensor([10.0, 70, 130])[:, None, None]
    raw = lens(stokes(torch.full((1, 3, 64, 64), 0.6), 0.5, angles), seeded())
    light = camsim.polarisation(solvers.restore(raw, lens, "fast"), lens)
    assert (light.angle - angles).abs().mean() < 1 and (light.degree - 0.5).abs().mean() < 0.02


@pytest.mark.parametrize(("name", "colours"), [("imx250mzr", 1), ("imx250myr", 3)])
def test_from_inspect_to_pictures(cli, name, colours):
    tints = torch.tensor([0.9, 1.3, 0.5])[:colours, None, None].repeat(3, 1, 1)
    truth, lens = polarised(colours, 192) * tints, camera(name, noise=NOISE)
    np.save("a.npy", lens(truth, seeded())[0, 0].numpy())
    cli("inspect", "a.npy")
    drafted = Camera.load("a_camera.toml")
    assert drafted.bands == lens.bands and drafted.tile == lens.tile
    common = ("restore", "a.npy", "--camera", "a_camera.toml", "--method", "direct")
    cli(*common, "-o", "pictures")
    assert records("pictures")[-1]["outputs"] == ["a.png", "a_degree.png", "a_angle.png"]
    assert camsim.read_image("pictures/a_degree.png")[0, 96].mean() == pytest.approx(0.35, abs=0.03)
    cli(*common, "-o", "floats", "--format", "tiff")
    assert np.median(tifffile.imread("floats/a_angle.tiff")[:, 96]) == pytest.approx(85, abs=3)
    assert "negative" in cli(*common, "-o", "short", "--format", "tiff", "--depth", 16, status=1)


def test_scenes_must_hold_stokes_bands(cli, tmp_path):
    camsim.write_image("photos/a.png", scene(3)[0].numpy())
    assert "Stokes bands" in cli("simulate", "photos", "--camera", "imx250mzr", "-o", "raw", status=1)
    camsim.write_image("stokes/a.npy", polarised(1)[0].numpy())
    assert "Degree error" in cli("evaluate", "stokes", "--camera", "imx250mzr", "--methods", "direct")
