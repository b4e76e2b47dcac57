"""Dark images, and flats that cannot be trusted."""

from pathlib import Path

import numpy as np
import pytest
import torch

from camsim import Camera, InputError
from training import calibration

from bayer_files import bayer, codes, write_dng
from helpers import camera, scene, seeded


def test_a_dark_image_is_measured_stored_and_subtracted(cli):
    heat = 0.004 * torch.rand(96, 96, generator=seeded()) + 0.02 * torch.linspace(-3, 0, 96).exp()
    warm, light = bayer(corrections={"dark": heat}), 0.1 * scene(3, 96)
    fitted = calibration.calibrate_noise(warm(torch.zeros(12, 3, 96, 96), seeded()).split(1), [], bayer())
    assert Path("c.dark.npy") in fitted.save("c.toml")
    Path("moved").mkdir()
    for name in ("c.toml", "c.dark.npy"):
        Path(name).rename(f"moved/{name}")
    for name, lens in (("same", warm), ("cold", bayer())):
        write_dng(f"{name}.dng", codes(lens(light, seeded(1))))
        said = cli(
            "restore", f"{name}.dng", "--camera", "moved/c.toml", "--method", "direct", "--format", "npy", "-o", "out"
        )
        assert ("times the camera's dark signal" in said) == (name == "cold")
    assert np.abs(np.load("out/same.npy") - light[0].numpy()).mean((0, 1)).max() < 1.5e-3
    write_dng("small.dng", codes(warm(light[..., :64])))
    assert "dark image is 96x96" in cli("restore", "small.dng", "--camera", "moved/c.toml", "-o", "out", status=1)
    Path("moved/c.dark.npy").unlink()
    with pytest.raises(InputError, match="keep it beside"):
        Camera.load("moved/c.toml")


@pytest.mark.parametrize("axis", [2, 3])
def test_flats_that_disagree_are_refused(axis):
    bands = (torch.arange(64.0) / 4 + torch.arange(4.0)[:, None]).sin().view(4, 1, 64, 1).movedim(2, axis)
    flats = bayer()((0.4 + 0.04 * bands).expand(4, 3, 64, 64), seeded())
    with pytest.raises(InputError, match="flats disagree"):
        calibration.calibrate_noise([bayer()(torch.zeros(1, 3, 64, 64))], flats.split(1), bayer())


@pytest.mark.parametrize("brightest", [0.6, 0.8])
def test_flats_that_clip_under_white_are_left_out(brightest):
    true = camera("rggb", noise={"shot": 2e-4, "read": 2e-3}, levels={"black": 200, "white": 4095, "saturation": 2500})
    lights = (0, 0, 0.1, 0.4, brightest)
    frames = [true(torch.full((1, 3, 128, 128), float(light)), seeded(i)) for i, light in enumerate(lights)]
    assert calibration.calibrate_noise(frames[:2], frames[2:], true).camera.noise.shot == pytest.approx(2e-4, rel=0.05)
