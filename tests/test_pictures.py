"""What PSNR does not show: the finished look, grain, and blur that follows distance."""

import cv2
import numpy as np
import pytest
import torch

import camsim
import solvers
from camsim import InputError
from camsim.rendering.developing import guessed_balance
from camsim.rendering.finishing import tone_curve

from helpers import camera, decibels, scene, seeded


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


@pytest.mark.parametrize("method", ["direct", "full", "fast", "unrolled", "wiener"])
def test_denoise_trades_grain_for_smoothness(method):
    lens, colour = camera(noise={"shot": 0, "read": 0.02}), torch.tensor([0.3, 0.4, 0.2, 0.3])[:, None, None]
    raw = lens(colour * torch.ones(1, 4, 64, 64) + scene(1, 64) / 12, seeded())
    images = [solvers.restore(raw, lens, method, denoise=strength) for strength in (0, 0.5, 1, 2)]
    grain = [float(image.diff(dim=3).std()) for image in images]
    assert grain == sorted(grain, reverse=True) and grain[0] > 1.1 * grain[3]
    added = (images[0] - images[2]) / colour
    assert added.std(1).mean() < 0.25 * added.std() and abs(added.mean()) < 0.01
    with pytest.raises(InputError, match="denoise"):
        solvers.restore(raw, lens, method, denoise=-1)


@pytest.mark.parametrize("method", ["fast", "unrolled"])
@pytest.mark.parametrize("name", ["rggb", "rgbir-2x2", "rgbir-4x4"])
def test_the_strongest_denoising_draws_no_grid(name, method):
    lens = camera(name, noise={"shot": 0, "read": 0.02})
    raw = lens(torch.full((1, len(lens.bands), 64, 64), 0.3), seeded())
    usual, strongest = (solvers.restore(raw, lens, method, denoise=d).diff(n=2, dim=3).std() for d in (1, 4))
    assert strongest < 0.6 * usual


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


def test_a_probe_lends_its_spectrum():
    lens, fine = camera("mono", optics={"oversample": 2}, noise={"read": 0.03}), scene(1, 192)
    soft, truth = lens.replace(optics={"defocus": [0.75]}), camsim.baseband(fine, 2)
    raw = lens(fine, seeded())
    own = solvers.restore(raw, lens, solvers.Wiener())
    assert torch.allclose(solvers.restore(raw, lens, solvers.Wiener().with_probe(raw, lens)), own, atol=0.02)
    right, blank = (solvers.Wiener().with_probe(soft(view, seeded(1)), soft) for view in (fine, 0 * fine + 0.3))
    scores = [decibels(solvers.restore(raw, lens, method), truth) for method in (right, blank)]
    assert scores[0] > decibels(own, truth) - 0.5 and scores[0] > scores[1] + 2


@pytest.mark.parametrize("name", ["rgbir-2x2", "rgbir-4x4"])
def test_print_that_only_the_eye_sees_stays_out_of_the_ir(name):
    ink = np.zeros((192, 384), "u1")
    for line in range(3):
        cv2.putText(ink, "Dye hides", (10, 52 + 60 * line), cv2.FONT_HERSHEY_SIMPLEX, 2.2, (255,), 5)
    ink = torch.from_numpy(cv2.resize(ink, None, fx=1 / 3, fy=1 / 3, interpolation=cv2.INTER_AREA) / 255).float()
    truth, lens = (
        torch.cat([(0.6 - 0.55 * ink).expand(3, -1, -1), torch.full((1, *ink.shape), 0.5)])[None],
        camera(name),
    )
    raw, pattern = lens(truth, seeded()), ink - ink.mean()

    def ghost(method):
        """The print's contrast in the IR, as a share of its own."""
        return abs(float((solvers.restore(raw, lens, method)[0, 3] * pattern).sum() / pattern.square().sum())) / 0.55

    assert ghost("auto") < min(0.02, ghost("direct") / 5)


def test_white_stars_stay_white():
    rng, (down, across) = np.random.default_rng(0), np.indices((128, 128))
    places = np.array([(y, x) for y in range(12, 120, 13) for x in range(12, 120, 13)])
    stars = sum(
        0.7 * np.exp(-((down - y) ** 2 + (across - x) ** 2) / 2 / 0.7**2) for y, x in places + rng.random((81, 2))
    )
    lens = camera("rggb", optics={"defocus": [0.9] * 3}, noise={"shot": 1e-4, "read": 1e-3})
    image = solvers.restore(lens(torch.tensor(0.01 + stars).float().expand(1, 3, -1, -1), seeded()), lens)[0] - 0.01
    light = torch.stack([image[:, y - 3 : y + 5, x - 3 : x + 5].sum((1, 2)) for y, x in places])
    assert ((light / light[:, 1:2] - 1).abs().amax(1) > 0.1).float().mean() < 0.05


@pytest.mark.parametrize(("method", "loss"), [("unrolled", 1.5), ("fast", 3.5)])
@pytest.mark.parametrize("name", ["rggb", "rgbir-2x2"])
def test_a_lit_window_survives_the_gain_that_a_dark_room_needs(name, method, loss):
    lens = camera(name, noise={"shot": 7e-4, "read": 1.5e-3})
    truth = 0.9 * camsim.GaussianBlur([1.0])(scene(len(lens.bands), 96))
    raw = lens(truth, seeded())
    plain, gained = (decibels(solvers.restore(raw, lens, method, gain=gain), truth) for gain in (1, 32))
    assert gained > plain - loss
