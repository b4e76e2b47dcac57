"""The tone curve keeps hues."""

import colorsys

import pytest
import torch

import camsim

from helpers import camera

LEVELS = {"black": 256, "white": 4095}
NOISE = {"shot": 1e-4, "read": 5e-4}


def bayer(**tables):
    return camera("rggb", **{"noise": NOISE, "levels": LEVELS} | tables)


@pytest.mark.parametrize("colour", [(0.02, 0.25, 0.9), (0.9, 0.3, 0.02), (0.5, 0.02, 0.9)])
def test_the_tone_curve_keeps_hues(colour):
    image = torch.full((1, 3, 32, 32), 0.01)
    image[..., :8, :] = torch.tensor(colour)[:, None, None]
    shown = camsim.develop(image, bayer(color={"white_balance": [1, 1, 1]}), look="finished")[""][0, :, 0, 0]
    hue, plain = (colorsys.rgb_to_hsv(*each.tolist())[0] for each in (shown, camsim.encode_srgb(torch.tensor(colour))))
    assert abs(hue - plain) * 360 < 2.5
