"""Noise as sensors make it: in the camera, in calibration, and in what the solvers do about it."""

import numpy as np
import pytest
import torch
from scipy import stats

import solvers
from camsim import Camera, InputError, Noise
from solvers.runtime.readout import ReadoutCorrection, _site_mean
from training import calibration

from helpers import camera, decibels, scene, seeded

ROUGH = {"shot": 1e-4, "read": 2e-3, "poisson": True, "kurtosis": 2.0, "row": 5e-4, "column": 4e-4}
ROUGH |= {"dsnu": 8e-4, "prnu": 0.01, "hot": 5e-4, "hot_level": 0.2}


def flat(level, count=1, size=256, bands=1):
    return torch.full((count, bands, size, size), float(level))


@pytest.mark.parametrize("electrons", [0.3, 2, 12])
def test_counts_are_poisson(electrons):
    counts = Noise(0.01, poisson=True)(flat(electrons * 0.01), seeded()) / 0.01
    assert torch.allclose(counts, counts.round(), atol=1e-3)
    shares = torch.bincount(counts.round().long().flatten()) / counts.numel()
    assert shares.numpy() == pytest.approx(stats.poisson.pmf(np.arange(len(shares)), electrons), abs=0.006)


def test_heavy_tails_keep_the_variance():
    values = Noise(read=0.01, kurtosis=3)(flat(0, 8), seeded()).flatten().numpy()
    assert values.std() == pytest.approx(0.01, rel=0.01) and stats.kurtosis(values) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("level", [0, 0.5])
def test_the_parts_add_up_to_the_stated_variance(level):
    noise = Noise(**ROUGH | {"hot": 0})
    assert float(noise(flat(level, 2, 512), seeded()).var()) == pytest.approx(noise.variance(level), rel=0.02)


def test_the_fixed_pattern_follows_the_seed_alone_and_rows_change():
    fixed = {key: ROUGH[key] for key in ("column", "dsnu", "prnu", "hot")}
    first = Noise(**fixed)(flat(0.5), seeded(0))
    assert torch.equal(first[..., :50, :50], Noise(**fixed)(flat(0.5, size=50), seeded(1)))
    other = Noise(**fixed, seed=1)(flat(0.5))
    assert abs(np.corrcoef(first.flatten(), other.flatten())[0, 1]) < 0.02
    grain = Noise(dsnu=1)(flat(0))[0, 0]
    assert all(abs(float((grain * grain.roll(1, axis)).mean())) < 0.02 for axis in (0, 1))
    rows = Noise(row=0.1)(flat(0, 2), seeded())
    assert rows.std(3).max() < 1e-6 and (rows[0] - rows[1]).std() > 0.1


def test_gradients_see_counts_grow_with_the_light():
    level = torch.tensor(0.2, requires_grad=True)
    Noise(1e-3, poisson=True)(level * flat(1), seeded()).var().backward()
    assert float(level.grad) == pytest.approx(1e-3, rel=0.05)


def test_new_keys_are_saved_only_when_used(tmp_path):
    lens = camera(noise=ROUGH | {"cut": True})
    lens.save(tmp_path / "a.toml")
    assert torch.equal(Camera.load(tmp_path / "a.toml")(scene(), seeded()), lens(scene(), seeded()))
    plain = camera()
    plain.noise.read = 0.5
    assert set(plain.file.plain()["noise"]) == {"shot", "read", "proportional"}
    with pytest.raises(InputError, match=r"noise\.row"):
        camera(noise={"row": -1})


@pytest.mark.parametrize("tables", [{"levels": {"black": 0, "white": 1000}}, {"noise": {"cut": True}}])
@pytest.mark.parametrize("codes", [0, 0.5, 2])
def test_the_cut_at_black_leaves_no_bias(tables, codes):
    lens = camera("rggb", noise={"shot": 7e-4, "read": 1.5e-3, "poisson": True}).replace(**tables)
    raw = lens(flat(codes / 1000, bands=3), seeded())
    assert raw.min() == 0 and 1000 * raw.mean() > codes + 0.08
    assert 1000 * float(ReadoutCorrection.of(lens)(raw).mean()) == pytest.approx(codes, abs=0.05)


@pytest.mark.parametrize(("method", "codes"), [("direct", 0.1), ("full", 0.3), ("fast", 0.2)])
def test_shadows_beside_a_window_keep_their_colour(method, codes):
    truth = torch.tensor([0.8, 2.0, 1.2])[:, None, None] / 1000 * flat(1, size=160, bands=3)
    truth[..., 128:] = torch.tensor([0.3, 0.9, 0.8])[:, None, None]
    sensor = camera("grbg", noise={"shot": 7e-4, "read": 1.5e-3, "poisson": True}, levels={"black": 0, "white": 1000})
    raw = sensor(truth, seeded())
    guessed = solvers.with_noise(raw, camera("grbg"))
    assert guessed.noise.cut and guessed.noise.variance(1e-3) == pytest.approx(sensor.noise.variance(1e-3), rel=0.3)
    image = solvers.restore(raw, guessed, method, gain=16)
    assert 1000 * (image - truth)[..., :112].mean((0, 2, 3)).abs().max() < codes  # the cut alone adds 0.3 to red


@pytest.mark.parametrize("name", ["rggb", "rgbir-4x4", "x-trans"])
@pytest.mark.parametrize("key", ["row", "column"])
def test_stripes_are_removed_and_a_line_in_the_scene_is_not(name, key):
    lens = camera(name, noise={"shot": 1e-3, "read": 0.01, key: 0.005})
    truth = scene(len(lens.bands), 240) / 20
    truth[..., 100, :] += 0.3
    truth[..., 100] += 0.3
    clean = lens.replace(noise={key: 0})(truth, seeded())
    stripes = Noise(**{key: 0.005})(torch.zeros_like(clean), seeded(1))
    assert (ReadoutCorrection.of(lens)(clean + stripes) - clean).square().mean() < 0.35 * stripes.square().mean()


def test_restoration_uses_what_the_file_says_of_the_noise():
    lens, truth = camera("rggb", noise={"shot": 1e-4, "read": 0.01, "row": 0.008, "hot": 0.003}), scene(3, 160) / 4
    raw = lens(truth, seeded())
    knowing = decibels(solvers.restore(raw, lens, "fast"), truth)
    for key in ("row", "hot"):
        assert knowing > decibels(solvers.restore(raw, lens.replace(noise={key: 0}), "fast"), truth) + 0.2


def calibrated(truth, stated):
    generator = seeded()
    darks = [truth(flat(0, bands=3), generator) for _ in range(4)]
    flats = [truth(flat(level, bands=3), generator) for level in (0.1, 0.3, 0.5, 0.7)]
    return calibration.calibrate_noise(darks, flats, stated)


def test_calibration_recovers_each_part():
    levels = {"black": 200, "white": 4095}
    result = calibrated(camera("rggb", noise=ROUGH, levels=levels), camera("rggb", levels=levels))
    found = result.camera.noise
    for key, tolerance in {"shot": 0.04, "read": 0.03, "row": 0.1, "column": 0.2, "dsnu": 0.1, "prnu": 0.05}.items():
        assert getattr(found, key) == pytest.approx(ROUGH[key], rel=tolerance), key
    assert (found.kurtosis, found.hot, found.hot_level) == pytest.approx((2, 5e-4, 0.2), rel=0.5) and found.poisson
    figures = result.scores["EMVA 1288"]
    assert (figures["capacity, e"], figures["SNR max, dB"], figures["PRNU, %"]) == pytest.approx((1e4, 40, 1), rel=0.05)
    # The calibrated camera's hot pixels are the listed ones.
    x, y = torch.tensor(result.camera.defects).T
    dark = result.camera(flat(0, bands=3), seeded())[0, 0]
    assert dark[y, x].mean() > 0.1 and dark.index_put((y, x), torch.tensor(0.0)).max() < 0.04


def test_calibration_invents_no_pattern():
    lens = camera("rggb", noise={"shot": 1e-4, "read": 2e-3}, levels={"black": 200, "white": 4095})
    assert set(calibrated(lens, lens).camera.file.plain()["noise"]) == {"shot", "read", "poisson"}


@pytest.mark.parametrize(("black", "cut"), [(1, False), (64, True)])
def test_calibration_sees_through_the_cut(black, cut):
    lens = camera("rggb", noise={"shot": 1e-4, "read": 2e-3, "cut": cut}, levels={"black": black, "white": 4095})
    fitted = calibrated(lens, lens.replace(noise=None)).camera
    assert fitted.file.levels.black == pytest.approx(black, abs=0.2) and fitted.noise.cut == cut
    assert fitted.noise.read == pytest.approx(2e-3, rel=0.03)


def test_row_noise_in_a_dark_frame_is_not_taken_for_a_wrong_tile(cli):
    lens = camera("mono", noise={"read": 7.5e-4, "row": 1.5e-4}, levels={"black": 15, "white": 4095})
    lens.save("lens.toml")
    np.save("darks.npy", (lens(torch.zeros(8, 1, 480, 640), seeded())[:, 0] * 4080 + 15).round().numpy().astype("u2"))
    said = cli("calibrate", "noise", "--dark", "darks.npy", "--camera", "lens.toml", "-o", "new.toml")
    assert "looks wrong" not in said and Camera.load("new.toml").noise.row == pytest.approx(1.5e-4, rel=0.1)


def test_interference_in_a_dark_frame_is_not_taken_for_a_tile(cli):
    chequer = np.indices((240, 320)).sum(0) % 2
    np.save("darks.npy", (np.random.default_rng(0).normal(15, 3, (4, 240, 320)) + chequer).round().astype("u2"))
    assert "looks" not in cli(
        "calibrate", "noise", "--dark", "darks.npy", "--camera", "mono", "--bits", 12, "-o", "new.toml"
    )


def test_a_site_s_mean_does_not_mix_in_other_sites_at_the_borders():
    mosaic = torch.arange(8.0).view(2, 4).repeat(1, 1, 8, 5)[..., :15, :18]
    assert torch.allclose(_site_mean(mosaic, (2, 4)), mosaic)
