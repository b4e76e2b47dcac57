"""Early clipping, a wrong black level, lateral colour and deep shade."""

import numpy as np
import pytest
import torch

import solvers
from camsim import Camera, InputError, RawFile

from bayer_files import LEVELS, bayer, codes, write_dng
from helpers import camera, decibels, scene, seeded

WHITE = torch.tensor([0.45, 1, 0.65])[:, None, None]


@pytest.mark.parametrize("tops", [3700, {"R": 4095, "G": 3500, "B": 4095}, {"R": 2500, "G": 3900, "B": 3100}])
def test_clipping_is_found_for_each_filter(tops, tmp_path):
    lens = bayer(levels=LEVELS | {"saturation": tops})
    raw = lens(torch.linspace(0.1, 1.6, 128).expand(1, 3, 128, 128), seeded())
    write_dng(tmp_path / "a.dng", codes(raw))
    frame = RawFile(tmp_path / "a.dng")[0]
    assert frame.camera.file.levels.saturation == tops
    each = np.array([[lens.file.levels.saturation_of(name) for name in row] for row in lens.tile])
    padded = solvers.Problem.of(frame.raw, frame.camera).padded(3)
    assert np.abs(padded.crop(padded.clipped)[0, 0].numpy() - (codes(raw) >= np.tile(each, (64, 64)))).mean() < 0.002


def test_the_command_clips_each_filter_as_the_library_does(cli):
    lens = bayer(levels=LEVELS | {"saturation": {"R": 2500, "G": 3900}})
    raw = lens(6 * scene(3), seeded())
    lens.save("c.toml")
    write_dng("a.dng", codes(raw))
    cli("restore", "a.dng", "--camera", "c.toml", "--method", "fast", "--format", "npy", "-o", "out")
    assert np.allclose(np.load("out/a.npy"), solvers.restore(raw, lens, "fast")[0], atol=2e-3)


def test_a_low_black_level_draws_a_note_and_haze_does_not(cli):
    light = (scene(3, 128) - scene(3, 128).min()) * WHITE / 2
    write_dng("low.dng", codes(bayer()(light, seeded())), black=64)
    write_dng("haze.dng", codes(bayer()(light + 0.05 * WHITE, seeded())))
    low, haze = (cli("restore", name, "--method", "direct", "-o", "out") for name in ("low.dng", "haze.dng"))
    assert "black level near 2" in low and "black" not in haze


def test_lateral_colour_is_undone():
    lens, truth = bayer(optics={"lateral": {"shift": [[1.2], [0], [-1.2]]}}), scene(3, 96)
    raw = lens(truth, seeded())
    assert (
        decibels(solvers.restore(raw, lens, "direct"), truth)
        > decibels(solvers.restore(raw, bayer(), "direct"), truth) + 1
    )


def test_deep_shade_beside_a_bright_window_has_no_grid():
    light, lens = scene(3, 96) / 200, camera("rggb", noise={"shot": 2e-7})
    light[..., 64:] = 0.8 * WHITE
    raw = lens(light, seeded())
    gain = solvers.shadow_gain(raw, lens)
    once, twice = (solvers.restore(raw, lens, "direct", shadow_gain=each) for each in (1, gain))
    beside = (..., slice(52, 59))
    assert decibels(200 * twice[beside], 200 * light[beside]) > decibels(200 * once[beside], 200 * light[beside]) + 5
    assert torch.equal(once[..., 66:], twice[..., 66:]) and solvers.shadow_gain(lens(scene(3, 96)), lens) == 1


def test_too_many_bands_on_a_large_tile_are_refused_at_once():
    bands = [str(400 + 5 * step) for step in range(64)]
    lens = Camera(bands=bands, cfa={"tile": np.resize(bands, (16, 16)).tolist()})
    with pytest.raises(InputError, match="64 bands on a 16x16 tile"):
        solvers.restore(torch.zeros(1, 1, 96, 96), lens, "direct")
