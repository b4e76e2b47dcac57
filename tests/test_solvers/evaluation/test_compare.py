"""Cameras side by side, in physical units."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import camsim
import solvers
from camsim import Camera, InputError
from solvers.evaluation.bench import Bench, Targets, with_gain_for_dim_light
from solvers.evaluation.compare import on_the_same_pixel

from helpers import camera, mono, scene, seeded


def test_evaluates_colour_error_includes_the_matrix():
    def error(matrix):
        lens = camera("rggb", noise={"read": 0.01}, color={"matrix": matrix.tolist()})
        return solvers.evaluate([camsim.encode_srgb(scene(3)[0])], lens, "direct").means["direct"]["Delta E"]

    vivid = 2 * np.eye(3) - 1 / 3
    assert error(np.eye(3)) < error(vivid) < 2.1 * error(np.eye(3)) and error(vivid[::-1]) > 1.5 * error(vivid)


def test_the_bench_gives_closed_forms_and_smoothing_gains_no_snr():
    lit = mono().under(10)
    count, targets = float(lit.electrons()), Targets(lit)

    def bench(sigma):
        blur = camsim.GaussianBlur([sigma])
        return Bench(lit, targets, lambda raw: blur(raw) / lit.crosstalk.matrix(), seeded())

    plain, smoothed = bench(0.01), bench(2.0)
    assert float(plain.snr_db()) == pytest.approx(10 * math.log10(count**2 / (count + 9)), abs=1)
    assert smoothed.flat_snr_db() > plain.flat_snr_db() + 15 and abs(smoothed.snr_db() - plain.snr_db()) < 3.5
    lit = lit.under(200)
    assert float(bench(2.0).mtf50()) == pytest.approx(0.1874 / math.sqrt(4 + 2 / 12), rel=0.05)


def test_compare_writes_figures_and_a_page_in_which_names_stay_text(cli):
    hostile = "<b>$x$ & 相机"
    camera("sheet-bayer", curves={"front": "none"}, optics={"f_number": 8}).save(f"{hostile}.toml")
    mono().save("mono.toml")
    command = ("compare", "sheet-bayer", f"{hostile}.toml", "mono.toml", "--lux", "300,3", "--method", "sequential")
    cli(*command, "-o", "out")
    report, page = json.loads(Path("out/compare.json").read_text()), Path("out/compare.html").read_text("utf-8")
    dim, bright, _, leaky, _, grey = report["rows"]
    assert bright["electrons"]["G"] == pytest.approx(100 * dim["electrons"]["G"]) and bright["delta_e"] < dim["delta_e"]
    assert (
        leaky["ir_leak"] > 0.3 > 0.02 > bright["ir_leak"] and leaky["lens_mtf50"]["G"] < bright["lens_mtf50"]["G"] / 3
    )
    assert grey["delta_e"] is None and 3 < report["cameras"]["sheet-bayer"]["lux_at_snr10"] < 300
    assert "<b>$x$" not in page and "&lt;b&gt;$x$ &amp; 相机" in page and not re.search('src="(?!data:)|<script', page)
    assert "--overwrite" in cli(*command, "-o", "out", status=1)
    assert "rggb: has no [curves]" in cli("compare", "rggb", "-o", "other", status=1)
    assert "--lux" in cli("compare", "sheet-bayer", "--lux", "0,5", status=2)


@pytest.mark.parametrize("method", ["direct", "wiener"])
def test_no_solver_passes_the_snr_that_the_photons_allow(method):
    lit = (mono() if method == "direct" else camera("sheet-bayer")).under(30)
    bench = Bench(lit, Targets(lit), lambda raw: solvers.restore(raw, lit, method), seeded())
    assert abs(float(bench.snr_db()) - 10 * math.log10(float(lit.electrons().max()))) < 4


@pytest.mark.parametrize("lux", [1, 2, 10])
def test_noise_that_is_cut_at_black_does_not_raise_the_snr(lux):
    def snr(black):
        lit = with_gain_for_dim_light(
            Camera.load("sheet-bayer").replace(levels={"black": black, "white": 4095}).under(lux)
        )
        return float(Bench(lit, Targets(lit), lambda raw: solvers.restore(raw, lit, "direct"), seeded()).snr_db())

    assert snr(0) == pytest.approx(snr(1024), abs=3)


def test_a_clipped_edge_does_not_count_as_sharp():
    def sharpness(lux):
        lit = Camera.load("sheet-rccb").under(lux)
        return float(Bench(lit, Targets(lit), lambda raw: solvers.restore(raw, lit, "direct"), seeded()).mtf50())

    assert sharpness(1200) == pytest.approx(sharpness(500), abs=0.05)


def test_tiles_can_be_compared_on_one_pixel(cli):
    mine = Camera.load("sheet-bayer").replace(
        sensor={"pitch": 1.5, "read_noise": {"R": 1.0, "G": 2.0, "B": 1.0}}, optics={"f_number": 4.0}
    )
    mine.save("mine.toml")
    cli("compare", "mine.toml", "sheet-rgbw", "--same-pixel", "--lux", "100", "--method", "direct", "-o", "c")
    found = json.loads(Path("c/compare.json").read_text())
    assert found["cameras"]["sheet-rgbw"]["pitch"] == 1.5
    assert found["rows"][1]["electrons"]["G"] == pytest.approx(found["rows"][0]["electrons"]["G"])


def test_a_data_sheets_other_units_are_pointed_out(cli, caplog, tmp_path):
    Camera.load("sheet-bayer").replace(sensor={"full_well": 6.0, "prnu": 1.0}).save("slips.toml")
    Camera.load("slips.toml")
    assert "if that is thousands" in caplog.text and "write 0.01" in caplog.text
    assert "pass it as --camera" in cli("design", "camera", "slips.toml", "-o", "tile.toml", status=1)
    with pytest.raises(InputError, match=r"levels\.white"):
        Camera.load("sheet-bayer").replace(sensor={"bit_depth": 10})


def coarse_sheet(step, front="ir-cut", last=1000):
    """One set of curves, whose corners are 50 nm apart, sampled at any step."""
    sheet = camera("sheet-bayer")
    given, corners, grid = sheet.file.curves, np.arange(400.0, 1001, 50), np.arange(400.0, last + 1, step)
    filters = {
        name: np.interp(grid, corners, np.interp(corners, given.wavelengths, values)).tolist()
        for name, values in given.filters.items()
    }
    return sheet.replace(curves={"wavelengths": grid.tolist(), "filters": filters, "front": front})


def test_figures_do_not_depend_on_how_finely_curves_are_sampled():
    coarse, fine = coarse_sheet(50), coarse_sheet(10)
    assert torch.allclose(coarse.under(30).electrons(), fine.under(30).electrons(), rtol=0.01)
    assert torch.allclose(coarse.crosstalk.matrix(), fine.crosstalk.matrix(), atol=0.01)
    one, other = solvers.compare({"coarse": coarse, "fine": fine}, [300], illuminant="A", method="direct").rows
    for key in ("ir_leak", "delta_e", "psnr"):
        assert one[key] == pytest.approx(other[key], rel=0.1 if key == "ir_leak" else 0.03)


def test_curves_that_stop_while_the_sensor_still_sees_are_pointed_out():
    cameras = {front: coarse_sheet(10, front, 750) for front in ("none", "dual-band", "ir-cut")}
    found = solvers.compare(cameras | {"whole": coarse_sheet(10, "none")}, [30], method="direct").cameras
    assert [name for name, facts in found.items() if "understated" in str(facts["notes"])] == ["none", "dual-band"]


def test_the_same_pixel_brings_its_lens_band_by_band():
    lens = {"gaussian": [0.5, 0.6, 0.7, 1.5], "f_number": 4.0}
    model, other = Camera.load("sheet-rgbir-2x2").replace(optics=lens), Camera.load("sheet-rgbw")
    assert on_the_same_pixel(other, model).file.optics.plain() == lens | {"gaussian": [0.5, 0.6, 0.7]}
