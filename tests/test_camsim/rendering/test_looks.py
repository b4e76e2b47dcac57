"""The looks of finished pictures."""

import numpy as np
import pytest
import torch

import camsim
import solvers
from camsim import InputError
from camsim.rendering.developing import guessed_balance
from camsim.rendering.finishing import tone_curve

from helpers import camera, scene, seeded


@pytest.mark.parametrize("headroom", [1, 3, 8])
def test_the_tone_curve_rises_from_black_to_white_and_flattens_there(headroom):
    linear = torch.linspace(0, 1, 1001)
    tones, plain = tone_curve(linear, torch.tensor(headroom)), camsim.encode_srgb(linear)
    assert tones[[0, -1]].tolist() == pytest.approx([0, 1], abs=1e-6) and (tones.diff() > 0).all()
    assert tones.diff()[-1] < 0.6 * plain.diff()[-1]


def test_the_finished_look_keeps_a_dim_room_and_its_window():
    image, lens = scene(3, 96) / 8, camera("rggb", color={"white_balance": [1, 1, 1]})
    image[..., :20, :] = torch.linspace(0.4, 0.9, 96)
    plain, finished = (camsim.develop(image, lens, look=look)[""] for look in ("plain", "finished"))
    assert torch.equal(plain, camsim.develop(image, lens)[""])
    assert finished[..., 20:, :].mean() > 1.3 * plain[..., 20:, :].mean()
    assert (finished[0, 1, 0, :90].diff() > 0).all()
    with pytest.raises(InputError, match="no such look"):
        camsim.develop(image, lens, look="vivid")


def test_a_lawn_does_not_tint_the_white_balance():
    image, light = scene(1, 96).repeat(1, 3, 1, 1), torch.tensor([0.5, 1, 0.7])
    image[..., 30:, :] *= torch.tensor([0.5, 1.1, 0.25])[:, None, None]
    grey, whitest = (guessed_balance(image * light[:, None, None], new) * light - 1 for new in (False, True))
    assert whitest.abs().max() < 0.05 and grey.abs().max() > 0.25


@pytest.mark.parametrize(("size", "depth"), [(96, 8), (272, 8), (272, 16)])
@pytest.mark.parametrize("look", ["plain", "finished"])
def test_the_command_develops_as_develop_does(cli, size, depth, look):
    lens = camera("rggb", noise={"read": 1e-3}, color={"white_balance": [1.2, 1, 1.1]})
    lens.save("lens.toml")
    raw = lens(scene(3, size) / 2, seeded())
    np.save("raw.npy", raw[0, 0].numpy())
    flags = ("--method", "direct", "--exposure", 2, "--depth", depth) + ("--look", look) * (look == "plain")
    cli("restore", "raw.npy", "--camera", "lens.toml", "-o", "out", *flags)
    image = solvers.restore(raw, lens, "direct", gain=solvers.exposure_gain(raw, lens))
    wanted = camsim.develop(image, lens, 2, look=look)[""][0].numpy()
    assert np.abs(camsim.read_image("out/raw.png") - wanted).max() < 1.1 / 2**depth + 3e-4


def test_a_look_is_refused_for_linear_files(cli):
    assert "--look" in cli("restore", "x.npy", "-o", "out", "--format", "tiff", "--look", "plain", status=1)
