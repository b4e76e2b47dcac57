"""Every way into the library gives the image that `restore` gives."""

import copy
import gc
import weakref

import numpy as np
import pytest
import torch

import camsim
import solvers
import training
from camsim import Camera, InputError
from solvers import prepare, restore

from helpers import camera, decibels, scene, seeded

CAMERAS = {
    "dim": lambda: Camera.load("sheet-bayer").under(20).replace(),
    "blurred": lambda: camera("rggb", optics={"defocus": [4.0] * 3}, noise={"read": 2e-3}),
    "hdr": lambda: camera("quad-hdr", noise={"shot": 1e-4, "read": 1e-3}),
    "reordered": lambda: camera("rggb", bands=list("BGR"), noise={"read": 2e-3}, optics={"defocus": [0.6, 0.8, 1.2]}),
}


class Own(solvers.Solver):
    """A user's solver, which states nothing about itself."""

    def __init__(self, inner, factor=1.0):
        super().__init__()
        self.inner, self.factor = inner, factor

    def forward(self, problem):
        return self.inner(problem) * self.factor


def by_the_command(raw, lens, solver, cli):
    lens.save("camera.toml")
    np.save("raw.npy", raw[0, 0].numpy())
    cli("restore", "raw.npy", "--camera", "camera.toml", "--method", "full", "--format", "npy", "-o", "out")
    return torch.from_numpy(np.load("out/raw.npy"))[None]


def compiled(raw, lens, solver, cli):
    with torch.compiler.set_stance("force_eager"):
        return restore(raw, lens, torch.compile(solver, backend="eager"))


WAYS = {
    "prepare": lambda raw, lens, solver, cli: prepare(lens, solver)(raw),
    "trace": lambda raw, lens, solver, cli: solvers.trace(raw, lens, solver).images[-1],
    "own solver": lambda raw, lens, solver, cli: restore(raw, lens, Own(solver)),
    "stack": lambda raw, lens, solver, cli: restore(
        raw.repeat(2, 1, 1, 1), Camera.stack([lens, lens.replace()]), solver
    )[1:],
    "burst of one": lambda raw, lens, solver, cli: solvers.restore_burst(raw, lens, solver),
    "learned camera": lambda raw, lens, solver, cli: restore(raw, lens.replace().requires_grad_(), solver),
    "learned solver": lambda raw, lens, solver, cli: restore(raw, lens, solver.requires_grad_()),
    "compiled": compiled,
    "command": by_the_command,
}


@pytest.mark.parametrize("kind", CAMERAS)
def test_every_way_in_gives_the_same_image(kind, cli):
    lens, solver = CAMERAS[kind](), solvers.load_weights("full-rgb-polished").requires_grad_(False)
    raw = lens(scene(3, 56) * (6 if kind == "hdr" else 1), seeded())
    expected = restore(raw, lens, solver, gain=solvers.exposure_gain(raw, lens))
    assert solvers.exposure_gain(raw, lens) == 1
    for name, way in WAYS.items():
        error = (way(raw, lens, copy.deepcopy(solver), cli).detach() - expected).square().mean().sqrt()
        # What is being learned takes the exact solve, where all else takes a convolution that is nearly as good.
        assert error < (3e-3 * expected.mean() / 0.2 if "learned" in name else 2e-5), name


@pytest.mark.parametrize("kind", ["dim", "blurred", "reordered"])
def test_a_posterior_is_centred_on_the_linear_solve(kind):
    lens = CAMERAS[kind]()
    raw, truth = lens(scene(3, 56), seeded()), scene(3, 56)
    assert decibels(solvers.posterior(raw, lens).mean, truth) > decibels(restore(raw, lens, "direct"), truth) - 1


def test_a_burst_in_stated_dim_light_beats_its_first_frame():
    lens, truth = Camera.load("sheet-bayer").under(5).replace(), scene(3, 96)
    frames = lens.capture_burst(truth, torch.zeros(6, 2), seeded())
    first = decibels(restore(frames[:1], lens, "fast"), truth)
    assert decibels(solvers.restore_burst(frames, lens, "fast"), truth) > first + 1


def test_tuning_on_frames_in_stated_dim_light_aims_at_the_right_level():
    lens, solver = CAMERAS["dim"](), solvers.load_weights("fast-rgb")
    task = training.FramesTask([lens(scene(3, 64), seeded(seed)) for seed in range(2)], lens, patch=48, batch=2)
    ours, blank = (task(model, np.random.default_rng(0)).detach().mean() for model in (solver, Own(solver, 0.0)))
    assert ours < blank / 20


class Soft(camsim.Blur):
    def __init__(self, sigma):
        super().__init__()
        self.settings = {"sigma": [sigma]}

    def psf(self, scale=1, field=(0, 0), size=(1, 1)):
        return camsim.gaussian_psf(torch.full((3,), self.settings["sigma"][0] * scale), 9)


def test_a_change_inside_a_users_blur_is_noticed():
    lens = camera("rggb", noise={"read": 2e-3})
    lens.optics.blurs.append(Soft(0.3))
    restore(raw := lens(scene(3), seeded()), lens, "direct")
    lens.optics.blurs[-1].settings["sigma"][0] = 1.2
    assert torch.equal(restore(raw, lens, "direct"), restore(raw, copy.deepcopy(lens), "direct"))


def test_what_is_kept_for_a_camera_goes_with_it():
    lens = camera()
    restore(lens(scene()), lens, "fast")
    optics = weakref.ref(lens.optics)
    del lens
    gc.collect()
    assert optics() is None


@pytest.mark.parametrize("method", ["direct", "fast"])
def test_dim_colour_under_bright_infrared_gains_from_its_own_exposure(method):
    lens, light = camera(), torch.tensor([0.02, 0.02, 0.02, 1])[:, None, None]
    raw = lens(scene(4, 96) * light, seeded())
    plain, exposed = (restore(raw, lens, method, gain=gain) / light for gain in (1, (50, 50, 50, 1)))
    assert decibels(exposed[:, :3], scene(3, 96)) > decibels(plain[:, :3], scene(3, 96)) + 3


def test_gains_follow_the_cameras_order_of_bands():
    lens, gains = CAMERAS["reordered"](), [1.0, 2.0, 8.0]
    usual = lens.replace(bands=list("RGB"), optics={"defocus": [1.2, 0.8, 0.6]})
    raw = lens(scene(3), seeded())
    ours, theirs = restore(raw, lens, "fast", gain=gains), restore(raw, usual, "fast", gain=gains[::-1])
    assert torch.allclose(ours, theirs.flip(1), atol=1e-5)
    with pytest.raises(InputError, match="one for each of B, G, R"):
        restore(raw, lens, gain=(1, 2))
