"""Bursts of several exposures."""

import cv2
import pytest
import torch

import camsim
from solvers.multiframe.burst import Burst

from bayer_files import bayer, codes, write_dng
from helpers import scene, seeded

WHITE = torch.tensor([0.45, 1, 0.65])[:, None, None]


@pytest.mark.parametrize("exposures", [(16, 4, 1), (1, 4, 16), (4, 16, 1)])
def test_a_bracket_may_come_in_any_order(exposures):
    light = scene(3, 96) * torch.linspace(0.2, 1.4, 96) ** 2 * WHITE
    frames = bayer().capture_burst(light, camsim.hand_shake(3, generator=seeded()) / 2, seeded(), exposures=exposures)
    assert (frames[exposures.index(16)] >= 1).float().mean() > 0.25
    assert Burst(frames, bayer(), None).exposures == pytest.approx((1 / exposures[0], 16 / exposures[0]), rel=0.05)


def test_the_picture_of_a_bracket_shows_what_the_first_frame_clipped(cli):
    light = scene(3, 96) * torch.where(torch.arange(96) < 48, 0.1, 2.0)
    for index, raw in enumerate(bayer()(light * torch.tensor([8.0, 1]).view(2, 1, 1, 1), seeded()).split(1)):
        write_dng(f"f{index}.dng", codes(raw))
    cli("restore", "f0.dng", "f1.dng", "--burst", 2, "--method", "direct", "-o", "out")
    picture = cv2.imread("out/f0.png")
    assert (picture[:, 52:] == 255).mean() < 0.02 and picture[:, :44].mean() > 60
