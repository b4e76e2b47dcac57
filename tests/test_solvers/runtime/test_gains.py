import numpy as np
import pytest
import tifffile
import torch

import camsim
import solvers
from camsim import Camera
from camsim.rendering.demo_scene import demo_scene

from helpers import camera, scene, seeded

NOISE = {"shot": 1e-4, "read": 1e-3}


def bright_window(size=96):
    """A dim room, with a view 60 times brighter."""
    truth = (scene(3, size) + 0.1) * 0.12
    truth[..., size // 4 : -size // 4, size // 2 :] *= 60
    return truth


@pytest.mark.parametrize("method", ["sequential", "direct", "full", "fitted"])
@pytest.mark.parametrize("level", [0.5, 4.0, 40.0])
def test_flat_light_comes_back_under_three_gains(method, level):
    filters = {"L": [1.0], "M": [1 / 8], "S": [1 / 64]}
    lens = Camera(bands=["Y"], cfa={"tile": ["LM", "MS"], "filters": filters}, noise={"read": 1e-5})
    image = solvers.restore(lens(torch.full((1, 1, 24, 30), level), seeded()), lens, method)
    assert torch.allclose(image, torch.tensor(level), rtol=0.02)


@pytest.mark.parametrize(("name", "method"), [("quad-hdr", "direct"), ("quad-hdr", "auto"), ("split-pixel", "fast")])
def test_highlights_and_shadows_are_both_right(name, method):
    lens, truth = camera(name, noise=NOISE), bright_window()
    image = solvers.restore(lens(truth, seeded()), lens, method)
    for area in (np.s_[..., 30:66, 54:], np.s_[..., :36]):
        assert abs(image[area].mean() / truth[area].mean() - 1) < 0.03
        assert (image - truth)[area].abs().mean() < 0.15 * truth[area].mean()


def test_a_stack_and_a_prepared_module_agree_with_restore():
    cameras = [camera("quad-hdr", noise=NOISE), camera("quad-bayer", noise=NOISE)]
    stack = Camera.stack(cameras)
    raw = stack(bright_window(48).repeat(2, 1, 1, 1), seeded())
    alone = solvers.restore(raw[:1], cameras[0], "direct")
    assert torch.allclose(solvers.restore(raw, stack, "direct")[:1], alone, atol=1e-4)
    assert torch.allclose(solvers.prepare(cameras[0], "direct")(raw[:1]), alone, atol=1e-4)


def test_from_inspect_to_a_tone_mapped_picture_and_floats(cli):
    truth = bright_window(192) * torch.tensor([0.7, 1, 0.4])[:, None, None]
    np.save("a.npy", camera("quad-hdr", noise=NOISE)(truth, seeded())[0, 0].numpy())
    assert "two gains" in cli("inspect", "a.npy")
    assert Camera.load("a_camera.toml").file.cfa.filters["g"][1] == pytest.approx(1 / 8, rel=0.05)
    common = ("restore", "a.npy", "--camera", "quad-hdr", "--method", "direct")
    cli(*common, "-o", "floats", "--format", "tiff")
    assert tifffile.imread("floats/a.tiff").mean() == pytest.approx(float(truth.mean()), rel=0.03)
    cli(*common, "-o", "mapped"), cli(*common, "-o", "plain", "--look", "plain")
    mapped, plain = (camsim.read_image(f"{folder}/a.png")[1] for folder in ("mapped", "plain"))
    window, room = np.s_[60:130, 110:], np.s_[:, :80]
    assert mapped[room].mean() > 2 * plain[room].mean() and (mapped[window] > 0.99).mean() < 0.05
    detail = [np.abs(np.diff(picture[window])).mean() for picture in (mapped, plain)]
    assert detail[0] > 0.5 * detail[1] and mapped[window].mean() > mapped[room].mean()


def test_develop_tone_maps():
    image, lens = bright_window(), camera("quad-hdr")
    mapped, finished = (camsim.develop(image, lens, look=look)[""] for look in ("tone-mapped", "finished"))
    assert mapped[..., :40].mean() > finished[..., :40].mean() and mapped.max() <= 1


@pytest.mark.parametrize("outside", [(0.2, 1, 0.1), (0.3, 0.5, 1)])
def test_a_coloured_view_through_a_window_does_not_tint_the_room(outside):
    image = 0.05 * demo_scene()[:, :3]
    image[..., 176:, :226] = 100 * image[:, 1:2, 176:, :226] * torch.tensor(outside)[:, None, None]
    picture = camsim.develop(image, camera("quad-hdr"), look="tone-mapped")[""]
    wall = picture[0, :, -8:, -8:].mean((1, 2))
    assert wall.max() < 1.25 * wall.min()
