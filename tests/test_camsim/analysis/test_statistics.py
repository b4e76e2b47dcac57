"""The black level and the noise, from one frame."""

import cv2
import numpy as np
import pytest
import torch

from camsim.analysis.black import find_black
from camsim.analysis.statistics import estimate_noise

from helpers import camera, scene, seeded

WHITE = torch.tensor([0.45, 1, 0.65])[:, None, None]
LEVELS = {"black": 256, "white": 4095}
NOISE = {"shot": 1e-4, "read": 5e-4}


def bayer(**tables):
    return camera("rggb", **{"noise": NOISE, "levels": LEVELS} | tables)


@pytest.mark.parametrize("tile", ["rggb", "x-trans"])
def test_black_is_where_the_filters_meet(tile):
    lens = camera(tile, noise=NOISE)
    raw = lens((scene(3, 192) * torch.linspace(0, 1, 192) ** 2 + 0.05) * WHITE, seeded())[0, 0].numpy() + 0.031
    shadows = find_black(raw, lens.period)
    assert shadows.darkest > 0.05 and shadows.black == pytest.approx(0.031, abs=0.01)


@pytest.mark.parametrize("tile", ["x-trans", "quad-bayer"])
def test_texture_does_not_pass_for_noise(tile):
    leaves = cv2.GaussianBlur(np.random.default_rng(0).random((240, 240), np.float32), (0, 0), 1.2)
    lens = camera(tile, noise={"shot": 1e-4})
    raw = lens(torch.from_numpy(leaves**2)[None, None] * WHITE, seeded())[0, 0].numpy()
    shot, read = estimate_noise(raw, lens.period)
    assert (shot * 0.2 + read**2) / (1e-4 * 0.2) == pytest.approx(1, abs=0.5)
