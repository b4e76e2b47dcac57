import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import solvers
import training
from camsim import Camera, baseband, metrics, spectral
from camsim.io.pictures.images import write_image
from camsim.io.spectra.curves import Curves
from camsim.rendering.photographs import street_scenes
from camsim.rendering.synthetic import texture
from training import design
from training.design.defocus import with_defocus
from training.design.scoring import stored_psnrs
from training.design.windows import WindowModel

from helpers import camera, decibels, directional_error, scene, seeded

FEW = {"synthetic": 3}


def scores(path):
    return json.loads(Path(path).read_text())["scores"]


def test_window_model_is_the_least_squares_of_its_objective():
    scenes, weights = [scene(4, 60, seed=s)[0] for s in range(2)], torch.rand(2, 2, 4).double()
    model = WindowModel(scenes, (2, 2), 1, 0.0, weight=0.5)
    windows = torch.cat(
        [s.unfold(1, 4, 3).unfold(2, 4, 3).permute(1, 2, 0, 3, 4).flatten(0, 1) for s in scenes]
    ).double()
    raw = (windows * weights.roll((1, 1), (0, 1)).repeat(2, 2, 1).permute(2, 0, 1)).sum(1).flatten(1)
    matrix = model.demosaicker(weights).requires_grad_()
    estimate = (raw @ matrix.T).view(-1, 4, 2, 2)
    apart = torch.fft.ifft2(
        torch.fft.fft2(estimate[:, 3] - estimate[:, :3].mean(1)) * design.windows.band_pass((2, 2), (0.4, 0.4))
    ).real
    loss = ((estimate - windows[..., 1:3, 1:3]).square().sum() + 0.5 * apart.square().sum()) / estimate.numel()
    assert loss.item() == pytest.approx(float(model.error(weights)), rel=1e-4)
    assert torch.autograd.grad(loss, matrix)[0].abs().max() < 1e-8
    assert directional_error(lambda: model.error(weights), [weights.requires_grad_()]) < 1e-3


def test_discrete_search_finds_the_exhaustive_optimum():
    filters = {"R": [1, 0, 0], "G": [0, 1, 0], "B": [0, 0, 1], "W": [1, 1, 1]}
    recipe = design.CfaRecipe(tile=(2, 2), bands=3, reach=2, filters=filters, steps=20, restarts=3, data=FEW)
    found = design.design_cfa(recipe).camera
    model = WindowModel(recipe.data.pictures(3)[0], (2, 2), 2, recipe.noise)

    def error(sites):
        return float(model.error(torch.tensor([filters[s] for s in sites]).double().view(2, 2, 3)))

    assert error(sum(found.tile, ())) == pytest.approx(min(map(error, itertools.product(filters, repeat=4))), rel=1e-9)


def test_a_discrete_tile_tells_all_bands_apart():
    filters = {"Cy": [0, 1, 1, 1], "Ye": [1, 1, 0, 1], "Mg": [1, 0, 1, 1], "W": [1, 1, 1, 1], "IR": [0, 0, 0, 1]}
    recipe = design.CfaRecipe(tile=(2, 2), reach=1, noise=0.1, filters=filters, steps=5, restarts=1, data=FEW)
    assert torch.linalg.matrix_rank(design.design_cfa(recipe).camera.crosstalk.weights) == 4


def test_a_designed_tile_works_with_the_other_commands(cli):
    Path("r.toml").write_text("tile = [2, 4]\nreach = 2\nsteps = 60\nrate = 0.15\nrestarts = 1\n[data]\nsynthetic = 3")
    cli("design", "cfa", "r.toml", "-o", "tile.toml")
    assert scores("tile.fit.json")["designed"]["all bands"] > scores("tile.fit.json")["usual-4x4"]["all bands"]
    tile = Camera.load("tile.toml")
    assert (tile.crosstalk.weights[:, 3] == 1).all() and tile(torch.ones(1, 4, 4, 4)).max() <= 1
    write_image("scenes/a.npy", scene(4, 45, 51)[0].numpy())
    cli("evaluate", "scenes", "--camera", "tile.toml", "--methods", "tile.fit.safetensors,direct,auto")
    assert all(row["PSNR"] > 20 for row in json.loads(Path("out/evaluation/scores.json").read_text())["means"].values())
    assert "other filters" in cli(
        "evaluate",
        "scenes",
        "--camera",
        "tile.usual-2x2.toml",
        "--methods",
        "tile.fit.safetensors",
        "-o",
        "x",
        status=1,
    )
    assert "`design cfa`" in cli("design", "joint", "r.toml", "-o", "x.toml", status=1)
    assert "--overwrite" in cli("design", "cfa", "r.toml", "-o", "tile.toml", status=1)


def test_band_correlation_finds_shared_detail():
    rng = np.random.default_rng(0)
    detail, first, second = (torch.from_numpy(texture(rng, 128, 128, slope)) for slope in (0, 2.5, 2.5))
    correlation = design.band_correlation([torch.stack([detail + 20 * first] * 3 + [detail + 20 * second])])
    assert correlation[4, 4] > 0.95 and correlation[0, 0].abs() < 0.6


@pytest.mark.parametrize("name", ["mono", "grbg"])
def test_the_chosen_defocus_is_near_the_best_and_falls_with_noise(name):
    lens = camera(name, optics={"oversample": 2}, noise={"read": 1 / 255})
    rng = np.random.default_rng(0)
    fields = torch.from_numpy(np.stack([texture(rng, 256, 256, 1.15) for _ in range(4)]))
    view = 0.5 + 0.1 * (fields[:1] + 0.15 * fields[1 : 1 + len(lens.bands)])[None]

    def error(radius):
        taken = with_defocus(lens, radius)
        return float(
            (solvers.restore(taken(view, seeded()), taken, "wiener") - baseband(view, 2))[..., 8:-8, 8:-8]
            .square()
            .mean()
        )

    probing = with_defocus(lens, 0.75)
    radius = training.choose_defocus(probing(view, seeded(1)), probing, "wiener")
    assert error(radius) < 1.05 * min(map(error, (0, 0.4, 0.6, 0.8, 1.0)))
    assert design.predict_errors(probing(view, seeded(1)), probing, [radius], "wiener")[0] == pytest.approx(
        error(radius), rel=0.4
    )
    noisy = probing.replace(noise={"read": 16 / 255})
    assert training.choose_defocus(noisy(view, seeded()), noisy, "wiener") < radius


def test_the_defocus_is_chosen_for_the_method_that_will_restore():
    lens, view = camera("grbg", optics={"oversample": 2}, noise={"read": 2 / 255}), street_scenes(1, 192)[0][None, :3]
    probing = with_defocus(lens, 0.75)
    probe = probing(view, seeded(1))

    def quality(method, radius):
        return stored_psnrs(with_defocus(lens, radius), view, method, seeded(), border=8)["PSNR"]

    chosen = {method: training.choose_defocus(probe, probing, method) for method in ("sequential", "direct", "fast")}
    for method, radius in chosen.items():
        assert quality(method, radius) > max(quality(method, each) for each in (0, 0.4, 0.6, 0.8, 1.0)) - 0.2
    assert len(set(chosen.values())) > 1


@pytest.mark.parametrize("oversample", [1, 3])
def test_a_small_odd_probe_with_defects_is_enough_for_any_method(oversample):
    lens = camera("grbg", optics={"oversample": oversample, "defocus": [0.75] * 3}, corrections={"defects": [[30, 31]]})
    for probe in (lens(scene(3, 33 * oversample, 37 * oversample)), torch.zeros(1, 1, 33, 37)):
        assert all(0 < error < 1 for error in design.predict_errors(probe, lens, method="direct"))


def test_both_wiener_bases_beat_interpolation():
    lens, truth = camera("grbg", optics={"defocus": [0.9] * 3}, noise={"read": 4e-3}), scene(3, 96)
    raw = lens(truth, seeded())
    for basis in ("rgb", "lc1c2"):
        assert (
            decibels(solvers.restore(raw, lens, solvers.Wiener(basis)), truth)
            > decibels(solvers.restore(raw, lens, "sequential"), truth) + 1
        )


def test_design_defocus_from_scenes_and_from_a_probe(cli):
    Path("r.toml").write_text('camera = "mono"\nnoise = 0.004\nmethod = "direct"\nsteps = 15\n[data]\nsynthetic = 2')
    cli("design", "defocus", "r.toml", "-o", "lens.toml")
    assert scores("lens.fit.json")["designed"]["PSNR"] > scores("lens.fit.json")["in focus"]["PSNR"]
    np.save("probe.npy", Camera.load("lens.toml")(training.synthetic_scenes(1, 1)[0][None])[0].numpy())
    cli("design", "defocus", "--probe", "probe.npy", "--camera", "lens.toml", "-o", "one.toml")
    assert 0.4 < Camera.load("one.toml").file.optics.defocus[0] < 1.2


@pytest.mark.parametrize("keys", ['form = "gaussian"', 'form = "smooth"\ntile = "BG/IR"'])
def test_designed_curves_beat_the_thesis(cli, keys):
    Path("r.toml").write_text(f"{keys}\nsteps = 50\npatch = 32\n[data]\nsynthetic = 4")
    cli("design", "sensitivity", "r.toml", "-o", "curves.toml", "--snr", 25)
    assert scores("curves.fit.json")["designed"]["Delta E"] < scores("curves.fit.json")["standard"]["Delta E"]
    lens = Camera.load("curves.toml")
    assert float(lens.irradiance(torch.ones(1, len(lens.bands), 2, 2)).max()) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("solver", "factors"), [("direct", ["layout", "curves", "defocus"]), ("unrolled", ["defocus"])]
)
def test_joint_design_learns_only_its_factors(tmp_path, solver, factors):
    recipe = design.JointRecipe(
        solver=solver, factors=factors, train_solver=solver == "direct", steps=12, patch=32, data=FEW
    )
    result = design.design_joint(recipe)
    assert result.scores["designed"]["PSNR"] > result.scores["standard"]["PSNR"]
    assert (len(result.camera.filters) == 4) == ("layout" in factors)
    assert len(result.save(tmp_path / "joint.toml")) == 3 + recipe.train_solver


def test_a_camera_with_the_eyes_curves_sees_xyz():
    grid = np.arange(400.0, 701, 10)
    eye = spectral.spectral_camera(Curves(grid, spectral.observer(grid), tuple("XYZ")), ["XYZ"])
    white = eye(torch.ones(1, 31, 1, 3)).flatten()
    assert (white / white[1]).tolist() == pytest.approx(metrics.D65, abs=0.01)
    assert np.allclose(
        spectral.chart_matrix(2 * spectral.observer(grid), grid, spectral.illuminant("A", grid)), np.eye(3) / 2
    )


def test_colour_differences():
    colour, (first, second) = spectral.colour_science(), np.random.default_rng(0).random((2, 3))
    expected = np.linalg.norm(colour.XYZ_to_Lab(first) - colour.XYZ_to_Lab(second))
    flats = [torch.from_numpy(v).view(1, 3, 1, 1).expand(1, 3, 8, 8) for v in (first, second)]
    assert [float(metrics.delta_e(*flats)), float(metrics.spatial_delta_e(*flats))] == pytest.approx(
        [expected] * 2, rel=1e-3
    )
    grainy = flats[0] + 0.03 * torch.randn(1, 3, 8, 8)
    assert metrics.spatial_delta_e(grainy, flats[0], per_degree=60) < 0.5 * metrics.delta_e(grainy, flats[0])
