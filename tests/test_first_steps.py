"""What a newcomer prints, and gets wrong."""

import numpy as np
import pytest
import torch
from torch import nn

import camsim
import solvers
import training
from camsim import InputError

from helpers import camera

PICTURES = training.synthetic_scenes(3, 4, size=48)


def test_printing_says_what_they_are():
    assert all(word in str(camera("rgbir-2x2")) for word in ("R, G, B, I", "BG/IR", "defocus=", "read=0.001"))
    solver = solvers.ADMM(solvers.Direct(3), [solvers.TotalVariation(3), nn.Conv2d(3, 3, 1)], 5)
    assert "3 bands, 5 steps of TotalVariation, Conv2d and WeightedStep from Direct" in str(solver)


@pytest.mark.parametrize(
    ("mistake", "fix"),
    [
        (lambda: solvers.restore(np.zeros((8, 8)), "rggb"), "torch.from_numpy"),
        (lambda: camera("rggb")(np.zeros((1, 3, 8, 8))), "torch.from_numpy"),
        (lambda: camsim.develop(np.zeros((1, 3, 8, 8)), camera("rggb")), "torch.from_numpy"),
        (lambda: solvers.prepare("rggb", "direct")(np.zeros((1, 1, 8, 8))), "torch.from_numpy"),
        (lambda: solvers.restore(torch.zeros(1, 1, 8, 8, dtype=torch.int32), "rggb"), "white - black"),
        (lambda: solvers.with_noise(np.zeros((8, 8)), camera("rggb")), "torch.from_numpy"),
        (lambda: solvers.restore_burst(torch.zeros(2, 1, 32, 32), "rggb"), "Camera.load"),
        (lambda: solvers.evaluate(PICTURES, "rgbir-2x2"), "Camera.load"),
        (lambda: solvers.load_weights("fast-rgb")(torch.zeros(1, 1, 8, 8)), "solvers.restore"),
        (lambda: solvers.Direct(3)(torch.zeros(1, 1, 8, 8), camera("rggb")), "solvers.restore"),
    ],
)
def test_a_first_mistake_gets_one_line_with_its_fix(mistake, fix):
    with pytest.raises(InputError, match=fix):
        mistake()
