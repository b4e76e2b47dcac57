"""The search for a sensor: its closed form, what it finds, trade-offs, and the spread between units."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import io

import solvers
from camsim import Camera, InputError, LinearModel, spectral
from camsim.rendering.photographs import photograph_spectra, street_scenes
from solvers.evaluation.bench import Bench, Targets
from solvers.evaluation.merit import Merit, SceneModel
from solvers.evaluation.protocol import as_spectra, in_light, shoot
from training.design import CameraRecipe, Spread, design_camera, tolerance
from training.design.front import unbeaten
from training.design.layouts import anneal, colour_errors, small_tiles
from training.design.spread import unit_of

from helpers import camera, directional_error, seeded

STREETS = street_scenes(2, 64)
DYES = {"catalogue": ["R", "G", "B", "Cy", "Mg", "Ye", "W"], "distinct": 4}


def modelled(lens):
    scenes = [as_spectra(each, lens, 64, place) for place, each in enumerate(STREETS)]
    return SceneModel.fit(lens, scenes), scenes, torch.tensor(lens.mosaic.layout)[None]


def recipe(**keys):
    return CameraRecipe(**{"lights": [{"lux": 3}], "steps": 8, "data": {"synthetic": 3}} | keys)


def test_a_pictures_spectra_differ_but_keep_its_colours():
    grid, picture = np.arange(400.0, 1001, 10), 0.1 + 0.3 * torch.rand(1, 3, 8, 8)
    one, other = (photograph_spectra(picture, grid, seed) for seed in (0, 1))
    lens = camera("sheet-bayer")
    assert (one - other)[:, :30].abs().mean() > 0.01 and (lens.bands_of(one) - picture).abs().mean() < 1e-3


@pytest.mark.parametrize(
    ("name", "optics"),
    [("sheet-rgbw", {}), ("sheet-rgbir-2x2", {"defocus": [0.6] * 3 + [2.0]}), ("sheet-bayer", {"oversample": 2})],
)
def test_the_closed_form_is_the_exact_solves_expected_error(name, optics):
    lens = in_light(camera(name, optics=optics), {"lux": 10})
    model, _, layout = modelled(lens)
    weights = lens.mosaic.place(model.responses(lens))
    noise = lens.noise.variance(weights @ model.mean.float())
    linear = LinearModel(weights, lens.tile, model.transfer(lens))
    exact = solvers.expected_error(linear, (196, 196), lambda y, x: model.at(y.hypot(x)).permute(2, 3, 0, 1), noise)
    groups = torch.stack([part.mean() for part in exact.diagonal()[: len(lens.bands)].split(3)])
    merit = Merit(model, lens, lens.period)
    assert torch.allclose(merit.errors(layout)[0].float(), groups, rtol=0.06)
    assert torch.allclose(merit.errors(layout, lens), merit.errors(layout), rtol=1e-4)


def test_the_closed_form_has_gradients_and_minds_a_wrong_unit():
    lens = in_light(
        camera("sheet-rccb", leak={"share": 0.1}, optics={"defocus": [0.8] * 3}), {"lux": 300}, True
    ).double()
    (model, _, layout), spread = modelled(lens), Spread(edges=8, focus=3, leak=0.2)

    def error(unit=True):
        actual = unit_of(lens, spread, np.random.default_rng(0)) if unit else None
        return Merit(model, lens, lens.period).errors(layout, actual).sum()

    assert error() > 1.1 * error(False)
    lens.requires_grad_()
    assert directional_error(error, [lens.crosstalk.curves, lens.sensor.f_number, lens.leak.share], 1e-5) < 1e-3


def test_a_leak_takes_away_what_clear_sites_gain():
    def gain(**tables):
        lenses = [in_light(camera(name, **tables), {"lux": 10}) for name in ("sheet-bayer", "sheet-rgbw")]
        model, scenes, _ = modelled(lenses[0])
        return np.diff([shoot(Bench(each, None, None, seeded()), scenes, model)[0].psnr() for each in lenses])[0]

    assert gain() > gain(leak={"share": 0.4}) + 0.1


@pytest.mark.parametrize("name", ["sheet-bayer", "sheet-rccb", "sheet-rgbir-4x4"])
def test_the_quick_colour_error_is_near_the_benchs(name):
    lens = in_light(camera(name), {"lux": 1e5})
    bench = Bench(lens, Targets(lens), lambda raw: solvers.restore(raw, lens, "direct"), seeded())
    quick = colour_errors(lens, bench.targets, torch.tensor(lens.mosaic.layout)[None])
    assert -0.5 < float(quick) - float(bench.delta_e()) < 0.8  # it caps a search, so it should rather be too high


def test_small_tiles_are_each_tried_once():
    # Burnside's count of the squares of three colours, under the square's symmetries.
    assert len(small_tiles(3, (4, 4), 4, np.random.default_rng(0))) == 21
    assert len(small_tiles(3, (4, 4), 1, np.random.default_rng(0))) == 3


def test_annealing_finds_what_trying_everything_does_and_keeps_to_few_filters():
    table = torch.rand(6, 4, generator=seeded())

    def cost(tiles):
        return 0.1 * table[torch.arange(6), tiles.flatten(1)].sum(1)

    every = torch.tensor([each for each in itertools.product(range(4), repeat=6) if len(set(each)) <= 2])
    tiles, costs = anneal(cost, torch.zeros(12, 2, 3, dtype=torch.long), 4, 2, 200, np.random.default_rng(0))
    assert costs.min() == cost(every).min() and max(len(tile.unique()) for tile in tiles) == 2


def test_a_design_beats_bayer_in_dim_light_and_no_standard_tile_beats_it(cli):
    values = np.moveaxis(spectral.synthetic_cubes(1, np.arange(400.0, 701, 10), size=48)[0].values, 0, 2)
    io.savemat("cube.mat", {"cube": values})
    recipe(tile=(4, 4), limits=DYES).save("r.toml")
    said = cli("design", "camera", "r.toml", "--cubes", "cube.mat", "--max-delta-e", 2.6, "-o", "tile.toml")
    scores = json.loads(Path("tile.fit.json").read_text())["scores"]
    designed, standard = scores["designed, 3 lux"], [scores[f"{name}, 3 lux"] for name in ("Bayer", "RGBW", "CMY")]
    assert designed["Delta E by day"] <= 2.6 and "linear PSNR, cubes" in designed and "RYYB" in said
    assert designed["linear PSNR"] > standard[0]["linear PSNR"] + 0.3
    assert all(designed["linear PSNR"] > row["linear PSNR"] - 0.1 for row in standard if row["Delta E by day"] <= 2.6)
    assert set(Camera.load("tile.toml").filters) <= set(DYES["catalogue"]) and not list(Path().glob("*checkpoint*"))
    said = cli("design", "camera", "--camera", "sheet-rgbir-2x2", "--cubes", "cube.mat", "-o", "ir.toml", status=1)
    assert "cube.mat" in said and "sees beyond that" in said


def test_curves_are_refined_after_the_search_and_for_a_spread_of_units():
    limits = {"peak": 0.9, "least_width": 60, "distinct": 4}
    keys = {"lights": [{"lux": 1000}], "learn": ["layout", "curves", "f_number"], "limits": limits, "steps": 12}
    scores = design_camera(recipe(**keys, spread={"edges": 2})).scores
    assert scores["designed, 1000 lux"]["linear PSNR"] > scores["Bayer, 1000 lux"]["linear PSNR"] + 0.2
    assert scores["reached"]["peak"] <= 0.901 and scores["reached"]["least_width"] > 59


def test_a_camera_without_curves_is_searched_by_a_stated_loss(tmp_path):
    camera("rggb", noise={"shot": 0.02}).save(tmp_path / "a.toml")
    keys = {"camera": str(tmp_path / "a.toml"), "lights": [], "limits": DYES, "loss": {"restored": 1.0}, "patch": 24}
    result = design_camera(recipe(**keys))
    assert result.scores["designed"]["PSNR"] >= result.scores["Bayer"]["PSNR"] - 0.1
    assert float(result.camera.crosstalk.matrix().sum(1).max()) == pytest.approx(1, abs=0.01)


def test_a_front_is_camera_files_and_one_page(cli):
    limits = {"catalogue": ["R", "G", "B", "W", "I"]}
    recipe(camera="sheet-rgbir-2x2", limits=limits, lights=[{"lux": 100}]).save("r.toml")
    cli("design", "camera", "r.toml", "--front", "ir", "-o", "a.toml")
    scores = json.loads(Path("a.fit.json").read_text())["scores"]
    front = np.array([list(scores[path.suffixes[0][1:]].values()) for path in sorted(Path().glob("a.front-*.toml"))])
    assert len(front) > 1 and (np.diff(front, axis=0) * (1, -1) > 0).all()
    assert not re.search('src="(?!data:)|<script', Path("a.fit.html").read_text("utf-8"))
    assert unbeaten(np.array([[1, 5], [3, 1], [2, 4], [1.5, 3]]), 8) == [0, 2, 1]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"front": "ir"}, "needs an IR band"),
        ({"learn": ["f_number"], "max_delta_e": 3}, "learned filters"),
        ({"spread": {"leak": 0.1}}, "no leak"),
        ({"front": "delta_e", "loss": {"mtf50": 1}}, "its own aims"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        design_camera(recipe(**keys))


def test_a_units_edges_and_focus_move_by_their_spread():
    lens, rng = camera("sheet-bayer"), np.random.default_rng(0)
    grid, edges, contrasts = np.array(lens.wavelengths), [], []
    for _ in range(150):
        unit = unit_of(lens, Spread(edges=5, focus=3), rng)
        edges.append(np.interp(0.35, unit.crosstalk.curves[0, 14:23], grid[14:23]))
        contrasts.append(
            float(type(lens.optics)(unit.optics.blurs[1:]).transfer()(torch.zeros(1), torch.tensor([0.25])).real)
        )
    assert np.std(edges) == pytest.approx(5, rel=0.2)
    # A small disk of radius r keeps 1 - (pi f r)^2 / 2 of the contrast, and r is the shift over twice the f-number.
    assert 1 - np.mean(contrasts) == pytest.approx((np.pi * 0.25 * 3 / (2 * 2.0 * 3.0)) ** 2 / 2, rel=0.3)


def test_calibrating_each_unit_raises_the_yield(cli):
    command = ("tolerance", "sheet-rccb", "--edges", 8, "--units", 4, "--method", "sequential", "-o", "a.json")
    assert "yield" in cli(*command, "--require", "delta_e<5", "--require", "mtf50 >= 0.1")
    found = json.loads(Path("a.json").read_text())
    errors = {state: [row["delta_e"] for row in rows] for state, rows in found["units"].items()}
    assert np.mean(errors["uncalibrated"]) > np.mean(errors["calibrated"]) + 0.5
    assert found["yields"]["uncalibrated"]["all"] == np.mean(np.array(errors["uncalibrated"]) <= 5)
    for require, words in (("delta<3", "not one of"), ("psnr", "not a limit")):
        with pytest.raises(InputError, match=words):
            tolerance(camera("sheet-bayer"), Spread(edges=1), [require], method="sequential", scenes=STREETS[:1])


def test_the_time_is_cut_so_that_clear_sites_do_not_clip():
    cameras = {name: camera(name) for name in ("sheet-bayer", "sheet-rgbw")}
    cut, fixed = (
        solvers.compare(cameras, [3000], method="sequential", scenes=STREETS, fixed_time=f).rows for f in (0, 1)
    )
    assert cut[1]["time"] < cut[0]["time"] / 2 < 0.005 and fixed[1]["time"] == 0.01
    assert cut[1]["linear_psnr"] > fixed[1]["linear_psnr"] + 5


def test_tuning_fits_the_method_to_a_tile_that_it_does_not_know(cli):
    command = ("compare", "sheet-rgbw", "--lux", 2, "--method", "direct")
    cli(*command, "-o", "plain")
    cli(*command, "--tune", 20, "-o", "tuned")
    plain, tuned = (json.loads(Path(f"{name}/compare.json").read_text())["rows"][0] for name in ("plain", "tuned"))
    assert tuned["psnr"] > plain["psnr"] + 0.05 and tuned["linear_psnr"] == plain["linear_psnr"]


def test_units_that_hardly_differ_get_the_same_figures():
    found = tolerance(Camera.load("sheet-bayer"), Spread(edges=0.01), ["ir_leak<50%"], units=2)
    assert all(unit == pytest.approx(found.nominal, rel=5e-3) for unit in found.units["uncalibrated"])
    assert found.limits["ir_leak"][1] == 0.5


@pytest.mark.parametrize("keys", [{}, {"loss": {"restored": 1}}])
def test_a_calibrated_cameras_lens_is_designed_and_a_better_start_is_kept(keys):
    sheet = Camera.load("sheet-bayer")
    rows = dict(zip(sheet.filters, sheet.crosstalk.matrix().tolist(), strict=True))
    sheet.replace(cfa={"filters": rows}, optics={"f_number": 2.8}).save("mine.toml")
    # One rash step overshoots any best f-number.
    result = design_camera(
        recipe(camera="mine.toml", learn=["f_number"], lights=[{"lux": 1e5}], steps=1, rate=1.0, **keys)
    )
    assert result.camera.file.cfa.filters == rows
    rows = [row for label, row in result.scores.items() if label.startswith(("start", "designed"))]
    figure = "PSNR" if keys else "linear PSNR"
    assert rows[1][figure] >= rows[0][figure]
    assert any("in place of the fixed one" in note for note in result.notes)
    assert not any("outside the recipe's limits" in note for note in result.notes)
