"""Blur from ordinary views, and from slanted edges."""

import numpy as np
import pytest
import torch
from scipy import special

import camsim
import training
from training.calibration import calibrate_blur
from training.calibration.edges import FREQUENCIES, edge_mtfs

from helpers import camera, seeded


@pytest.mark.parametrize("radius", [0, 2.0])
def test_blur_is_found_in_an_ordinary_view_and_a_sharp_lens_left_alone(radius, cli):
    view = camsim.decode_srgb(training.synthetic_scenes(1, 3, size=128, natural=True)[0])[None]
    np.save(
        "a.npy", camera("rggb", optics={"defocus": [radius] * 3}, noise={"read": 2e-3})(view, seeded())[0, 0].numpy()
    )
    cli("calibrate", "blur", "a.npy", "--camera", "rggb", "-o", "c.toml")
    optics = camsim.Camera.load("c.toml").file.optics
    assert optics.defocus == pytest.approx([radius] * 3, abs=0.25) if radius else not optics.plain()


@pytest.mark.parametrize(("sigma", "degrees"), [(0.6, 5), (1.2, 98), (0.8, 30)])
def test_a_slanted_edge_gives_its_blur_s_mtf(sigma, degrees):
    y, x = np.mgrid[-60:60, -60:60]
    edge = 0.1 + 0.6 * special.ndtr((x * np.cos(np.radians(degrees)) + y * np.sin(np.radians(degrees))) / sigma)
    lens = camera("rggb", noise={"read": 1e-3})
    raw = lens(torch.from_numpy(edge).float() * torch.tensor([0.5, 1, 0.7]).view(1, 3, 1, 1), seeded())
    mtf = np.median(edge_mtfs(raw[0, 0].numpy(), lens), 0)
    assert np.abs(mtf - np.exp(-2 * (np.pi * sigma * FREQUENCIES) ** 2)).max() < 0.03
    if sigma > 1:
        assert calibrate_blur(raw, lens).scores["slanted edges"]["MTF50, cycles a pixel"] == pytest.approx(
            0.156, abs=0.01
        )
