"""What the methods must not draw: grids, ghosts and tints."""

import cv2
import numpy as np
import pytest
import torch

import camsim
import solvers
from camsim import InputError

from helpers import camera, decibels, scene, seeded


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
