"""Dim colour under a bright IR lamp: a gain for each band, and the fade to grey."""

import numpy as np
import pytest
import torch

import camsim
import solvers
from camsim.errors import InputError

from helpers import camera, decibels, records, scene, seeded

LENS = camera("rgbir-4x4", noise={"shot": 2e-4, "read": 2e-3}, levels={"black": 64, "white": 4095})
QUICK = ("--camera", "lens.toml", "--method", "fast")


def lit(visible, size=(128, 160)):
    return 0.6 * scene(4, *size) * torch.tensor([visible] * 3 + [1.0])[:, None, None]


def shoot(scenes, true_lens=LENS):
    LENS.save("lens.toml")
    for index, light in enumerate(scenes):
        camsim.write_raw(f"in/frame_{index}.png", true_lens(light, seeded(index)), LENS)


def chroma(picture):
    return np.ptp(picture, axis=0)


def leaking(factor):
    filters = {name: [*row[:3], row[3] * (1 if name == "I" else factor)] for name, row in LENS.file.cfa.filters.items()}
    return LENS.replace(cfa={"filters": filters})


@pytest.mark.parametrize(("visible", "least", "most"), [(1, 1, 1), (1 / 16, 8, 32)])
def test_each_bands_gain_follows_its_light(visible, least, most):
    *colours, infrared = solvers.exposure_gains(LENS(lit(visible), seeded()), LENS)
    assert len(set(colours)) == 1 and least <= colours[0] / infrared <= most


@pytest.mark.parametrize(("method", "gained"), [("direct", 4), ("fast", 1.5)])
def test_a_gain_for_each_band_cleans_dim_colour(method, gained):
    truth = lit(1 / 30)
    raw = LENS(truth, seeded())
    alike, own = (solvers.restore(raw, LENS, method, gain=gain) for gain in (1, solvers.exposure_gains(raw, LENS)))
    assert decibels(30 * own[:, :3], 30 * truth[:, :3]) > decibels(30 * alike[:, :3], 30 * truth[:, :3]) + gained
    assert decibels(own[:, 3:], truth[:, 3:]) > decibels(alike[:, 3:], truth[:, 3:]) - 1


def test_gains_are_in_the_cameras_order_of_bands():
    raw, filters = LENS(lit(0.1), seeded()), LENS.file.cfa.filters
    turned = {"bands": list("IRGB"), "cfa": {"filters": {name: [row[3], *row[:3]] for name, row in filters.items()}}}
    plain, other = LENS.replace(optics=None), LENS.replace(optics=None).replace(**turned)
    expected = solvers.restore(raw, plain, "direct", gain=(8, 8, 8, 1)).roll(1, 1)
    assert torch.allclose(solvers.restore(raw, other, "direct", gain=(1, 8, 8, 8)), expected, atol=1e-4)
    with pytest.raises(InputError, match="one for each of R, G, B, I"):
        solvers.restore(raw, LENS, gain=(8, 1))


@pytest.mark.parametrize("leak", [0.97, 1, 1.03])
def test_without_visible_light_the_picture_is_the_infrared_in_grey(cli, leak):
    shoot([lit(0)], leaking(leak))
    assert "--no-fade" in cli("restore", "in", *QUICK, "-o", "out")
    picture, infrared = (camsim.read_image(f"out/frame_0{part}.png") for part in ("", "_ir"))
    assert records("out")[-1]["faded"] > 0.95 and np.abs(picture - infrared).mean() < 0.015
    cli("restore", "in", *QUICK, "-o", "kept", "--no-fade")
    assert np.abs(camsim.read_image("kept/frame_0.png") - infrared).mean() > 0.05


@pytest.mark.parametrize("brightness", [1, 4], ids=["day", "clipped"])
def test_daylight_does_not_fade(cli, brightness):
    shoot([brightness * lit(0.5)])
    cli("restore", "in", *QUICK, "-o", "out")
    cli("restore", "in", *QUICK, "-o", "kept", "--no-fade")
    assert np.array_equal(camsim.read_image("out/frame_0.png"), camsim.read_image("kept/frame_0.png"))


def test_a_lamp_keeps_its_colour_and_lends_it_to_nothing_else(cli):
    light = lit(0)
    light[:, 0, 56:72, 72:88] = 0.4
    shoot([light])
    cli("restore", "in", *QUICK, "-o", "out")
    picture = camsim.read_image("out/frame_0.png")
    red, green, blue = picture[:, 60:68, 76:84].mean((1, 2))
    assert red > 0.8 and max(green, blue) < 0.4
    picture[:, 46:82, 62:98] = 0
    assert chroma(picture).max() < 0.05


def test_dusk_fades_one_way_and_by_small_steps(cli):
    shoot([lit(2 ** (-index / 5 - 2), (64, 96)) for index in range(64)])
    cli("restore", "in", "--camera", "lens.toml", "--method", "direct", "-o", "out")
    done = {record["input"]: record for record in records("out") if record["status"] == "done"}
    shares = np.array([done[f"in/frame_{index}.png"].get("faded", 0) for index in range(64)])
    assert shares[0] == 0 and shares[-1] > 0.99 and np.diff(shares).min() > -0.01 and np.diff(shares).max() < 0.2


def test_develop_fades_only_when_asked():
    raw = LENS(lit(0), seeded())
    image = solvers.restore(raw, LENS, "fast")
    plain, faded = (camsim.develop(image, LENS, **asked)[""][0].numpy() for asked in ({}, {"fade": True}))
    assert chroma(faded).mean() < 0.01 < 0.05 < chroma(plain).mean()
