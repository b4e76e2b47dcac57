"""Blur that changes with distance."""

import numpy as np
import pytest
import torch

import solvers
from camsim import InputError

from helpers import camera, decibels, scene, seeded

NEAR = camera("rggb", optics={"defocus": [0.6] * 3, "distance": 2.0, "defocus_rate": 1.5}, noise={"read": 1e-3})


def test_blur_follows_distance():
    assert NEAR.at_distance(0.5).file.optics.defocus == pytest.approx([0.6 + 1.5 * 1.5] * 3)
    assert NEAR.at_distance(float("inf")).file.optics.defocus == pytest.approx([0.15] * 3)
    lens = camera("rggb", optics={"lens": {"defocus": [0.5] * 3, "coma": 1.0}, "defocus_rate": -1.0})
    assert lens.at_distance(1).file.optics.lens.defocus == [-0.5] * 3
    with pytest.raises(InputError, match="defocus_rate"):
        camera().at_distance(1)


def test_a_depth_map_gives_each_part_its_own_blur():
    truth, depth = scene(3, 96), torch.full((1, 1, 96, 96), 2.0)
    depth[..., 48:] = 0.5
    raw = NEAR(truth, seeded(), depth=depth)
    assert torch.allclose(raw[..., :48], NEAR(truth, seeded())[..., :48], atol=1e-5)
    assert torch.allclose(raw[..., 48:], NEAR.at_distance(0.5)(truth, seeded())[..., 48:], atol=1e-5)
    scores = [decibels(solvers.restore(raw, NEAR, "direct", depth=known), truth) for known in (depth, None)]
    assert scores[0] > scores[1] + 1
    with pytest.raises(InputError, match="holes"):
        solvers.restore(raw, NEAR, "direct", depth=0 * depth)


def test_the_command_takes_a_distance(cli):
    NEAR.save("lens.toml")
    raw = NEAR.at_distance(0.5)(scene(3), seeded())
    np.save("raw.npy", raw[0, 0].numpy())
    cli(
        "restore",
        "raw.npy",
        "--camera",
        "lens.toml",
        "--distance",
        0.5,
        "--method",
        "direct",
        "--format",
        "npy",
        "-o",
        "o",
    )
    assert np.allclose(np.load("o/raw.npy"), solvers.restore(raw, NEAR.at_distance(0.5), "direct")[0], atol=1e-4)
