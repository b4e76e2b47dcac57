"""Cameras in physical units."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special

import camsim
import solvers
from camsim import Camera, InputError, metrics, spectral
from camsim.imaging.color import xyz_to_lab
from camsim.io.pictures.images import write_image
from camsim.io.spectra.cubes import read_cube
from solvers.evaluation.bench import Bench, Targets
from training import calibration
from training.design import Design, Limits

from helpers import camera, decibels, directional_error, mono, scene, seeded


def test_electrons_follow_from_photometry():
    # One lux at 555 nm is 1/683 W on a square metre, and a photon there has 3.579e-19 J.
    lit = mono().under(100, 0.02, illuminant=[(550, 0), (555, 1), (560, 0)])
    assert float(lit.electrons(1.0)) == pytest.approx(0.5 * 100 / 683 / 3.579e-19 * 0.02 * 16e-12 / 8.84, rel=0.005)
    with pytest.raises(InputError, match="under"):
        mono().electrons()


def test_frames_have_the_signal_and_noise_of_their_electrons():
    lit = mono(dark_current=200.0, prnu=0.02, dsnu=2.0).under(10, 0.05, gain=2)
    electrons, count = lit(torch.full((1, 1, 200, 200), 0.18), seeded()) * 5000 / 2, float(lit.electrons())
    assert float(electrons.mean()) == pytest.approx(count, rel=0.005)
    assert float(electrons.var()) == pytest.approx(count + 9 + 10 + 4 + (0.02 * count) ** 2, rel=0.03)
    assert float(lit.under(1e4)(torch.ones(1, 1, 4, 4)).min()) == 1


def test_read_noise_by_filter_is_simulated_and_weighed():
    noisy = camera("sheet-rgbw", sensor={"read_noise": {"R": 2, "G": 2, "B": 2, "W": 300}}).under(100)
    dark = noisy(torch.zeros(1, 3, 128, 128), seeded())[0, 0] * 1e4
    assert [float(dark[::4, ::4].std()), float(dark[::4, 1::4].std())] == pytest.approx([300, 2], rel=0.08)
    even, view = noisy.replace(sensor={"read_noise": 212.0}), scene(3, 64)
    raw = noisy(view, seeded())
    for method in ("direct", "full"):
        assert (
            decibels(solvers.restore(raw, noisy, method), view) > decibels(solvers.restore(raw, even, method), view) + 1
        )


def test_diffraction_is_the_airy_pattern():
    taps, places = camsim.airy_psf(torch.tensor([4.0]).double(), 129)[0, 64, 65:80], np.pi * np.arange(1, 16) / 4
    assert np.allclose(taps, (2 * special.j1(places) / places) ** 2 * np.pi / 64, atol=1e-5)
    lens = camera("sheet-rgbir-2x2", optics={"f_number": 16}).optics.blurs[0].psf()
    assert lens[:, len(lens[0]) // 2].amax(1).argsort().tolist() == [3, 0, 1, 2]  # the longest wave spreads most


def test_every_figure_has_a_gradient():
    lens = camera("sheet-bayer", noise={"poisson": False}, sensor={"dsnu": 1.0}).double().requires_grad_()
    light = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (40.0, 0.01, 2.0)]
    lit, view = lens.under(*light[:2], gain=light[2]), torch.rand(1, 61, 12, 12).double() / 2

    def loss():
        raw = lit.capture_spectra(view, seeded())
        return (solvers.restore(raw, lit, "direct") - lit.bands_of(view)).square().mean() + 1e-3 * raw.mean()

    for tensor in (*lens.parameters(), *light):
        assert directional_error(loss, [tensor], 1e-5) < 2e-3


@pytest.mark.parametrize("light", ["D65", "A", "LED-B3"])
def test_greys_are_exact_and_colours_near_in_any_light(light):
    lit = camera("sheet-rgbir-2x2").under(300, illuminant=light)
    patches = np.vstack([np.ones(61) / 2, spectral.chart_reflectances(np.array(lit.wavelengths))])
    flats, clean = torch.tensor(patches).float()[..., None, None].expand(-1, -1, 4, 4), lit.replace()
    clean.noise = camsim.Noise()
    errors = (solvers.restore(clean.capture_spectra(flats), clean, "sequential") - lit.bands_of(flats))[:, :3].abs()
    assert errors[0].max() < 2e-3 and 1e-3 < errors[1:].mean() < 0.03
    assert float(lit.bands_of(flats)[0, 3].max()) == pytest.approx(0.5 * (light != "LED-B3"), abs=1e-4)


def test_a_learned_camera_in_its_light_saves_and_restores_files(cli):
    lit = camera("sheet-bayer", levels={"black": 64, "white": 4095}).under(200, gain=4, illuminant="3000K")
    lit.sensor.pitch.data *= 0.9
    lit.crosstalk.curves.data *= 0.8
    lit.save("lit.toml")
    assert torch.equal(Camera.load("lit.toml")(scene(3), seeded()), lit(scene(3), seeded()))
    write_image("a.npy", scene(3)[0].numpy())
    cli("simulate", "a.npy", "--camera", "lit.toml", "--format", "png", "-o", "raw")
    cli("restore", "raw", "--camera", "lit.toml", "--method", "fast", "--format", "npy", "-o", "out")
    assert decibels(torch.from_numpy(np.load("out/a.npy"))[None], scene(3)) > 28


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"sensor": {"pitch": -3}}, "sensor.pitch"),
        ({"sensor": {"pitch": None}}, "sensor.pitch"),
        ({"sensor": {"full_well": None}}, "full_well"),
        ({"sensor": {"read_noise": {"R": 1}}}, "each filter"),
        ({"sensor": {"read_noise": -1}}, "zero or more"),
        ({"noise": {"shot": 0.01}}, r"\[sensor\] makes it"),
        ({"curves": {"filters": {name: [55.0] * 61 for name in "RGB"}}}, "not percent"),
        ({"curves": {"filters": {"R": [0.5] * 61}}}, "no curve for"),
        ({"curves": {"front": "uv"}}, "ir-cut"),
        ({"light": {"lux": 5}, "curves": None}, "needs curves"),
        ({"light": {"illuminant": "D99"}}, "no such illuminant"),
        ({"optics": {"f_number": 200}}, "kernel"),
    ],
)
def test_bad_values_get_one_line(tables, words):
    with pytest.raises(InputError, match=words) as caught:
        camera("sheet-bayer", **tables)
    assert "\n" not in str(caught.value)


def test_a_camera_can_be_kept_physical(tmp_path):
    def learned(kept):
        tables = {"cfa": {"filters": {"R": [0.9, -0.1, 0]}}, "optics": {"kernels": [[[0.1, 1.8, 0.1]]] * 3}}
        lens = camera("rggb", **tables).requires_grad_()
        optimizer = torch.optim.SGD(lens.parameters(), 0.42)
        if kept:
            lens.keep_physical(optimizer)
        sum(values.sum() for values in lens.parameters()).backward()
        optimizer.step()
        return lens

    with pytest.warns(UserWarning, match="weight is -0.*keep_physical"):
        learned(False).save(tmp_path / "loose.toml")
    learned(True).save(tmp_path / "kept.toml")
    kept = Camera.load(tmp_path / "kept.toml")
    assert kept.file.cfa.filters["R"] == pytest.approx([0.48, -0.1, 0]) and kept.optics.blurs[0].taps.min() == 0


def test_quantum_efficiency_counts_photons():
    grid = np.arange(400.0, 1001, 5)
    boxes = np.stack([abs(grid - centre) < 20 for centre in (650, 540, 450, 900)]) / 2
    curves, lens = camsim.Curves(grid, boxes, tuple("RGBI")), camera("ov4682")
    watt, qe = (calibration.calibrate_curves(curves, lens, "E", unit=unit).camera for unit in ("watt", "qe"))
    assert [float(c.crosstalk.weights[3, 3] / c.crosstalk.weights[1, 1]) for c in (watt, qe)] == pytest.approx(
        [1, 900 / 540]
    )
    lit = qe.replace(sensor={"pitch": 3, "full_well": 1e4}, optics={"f_number": 2}).under(10, illuminant="E")
    assert float(lit.electrons()[3] / lit.electrons()[1]) == pytest.approx(900 / 540, rel=1e-3)


def test_ciede2000_is_colour_sciences():
    first, second = torch.rand(2, 300, 3, 1, 1).double()
    expected = spectral.colour_science().difference.delta_E_CIE2000(
        *(xyz_to_lab(v)[..., 0, 0] for v in (first, second))
    )
    assert np.allclose(metrics.delta_e_2000(first, second), expected, atol=1e-4)


def test_a_measured_noise_replaces_the_sheets():
    lens = camera("sheet-bayer", levels={"black": 100, "white": 4095}).under(50)
    darks = [lens(torch.zeros(1, 3, 64, 64), seeded(seed)) for seed in range(2)]
    fitted = calibration.calibrate_noise(darks, [], lens).camera
    assert fitted.file.sensor.full_well is None and fitted.noise.read == pytest.approx(2e-4, rel=0.1)


@pytest.mark.parametrize("front", ["ir-cut", "400-660"])
def test_a_calibrated_filter_stays_in_front_of_designed_dyes(front):
    sheet = Camera.load("sheet-bayer")
    curves = camsim.Curves(
        np.array(sheet.wavelengths), np.array(list(sheet.file.curves.filters.values())), tuple("RGB")
    )
    measured = calibration.calibrate_curves(curves, sheet, filter=front, unit="qe").camera
    design = Design(measured, "layout", Limits(catalogue=["R", "G", "B", "W", "Ye"]))
    assert np.allclose(design.finished().file.curves.filters["G"], curves.values[1], atol=1e-4)
    design.shuffle(1.0, seeded())
    lit = design.finished().under(100)
    assert float(Bench(lit, Targets(lit), None).ir_leak()) < 0.03


@pytest.mark.parametrize(("header", "scale"), [("nm,R (A/W),G (A/W),B (A/W)", 1), ("nm,R,G,B\nnm,mA/W,mA/W,mA/W", 1e3)])
def test_amperes_a_watt_become_quantum_efficiency(cli, header, scale):
    curves = camera("sheet-bayer").file.curves
    grid, efficiency = np.array(curves.wavelengths), np.array([curves.filters[name] for name in "RGB"])
    amperes = efficiency * 1.602177e-19 / (6.62607e-34 * 2.997925e8 / (grid * 1e-9))
    np.savetxt("sheet.csv", np.vstack([grid, scale * amperes]).T, delimiter=",", header=header, comments="")
    said = cli("calibrate", "curves", "sheet.csv", "--unit", "qe", "--camera", "sheet-bayer", "-o", "new.toml")
    found = Camera.load("new.toml").file.curves.filters
    assert "converted" in said and np.allclose([found[name] for name in "RGB"], efficiency, atol=1e-3)


def test_numbered_photographs_are_scenes_and_never_the_bands_of_a_cube(cli):
    Path("photos").mkdir()
    for index in range(1, 5):
        write_image(f"photos/photo_{index:02}.png", scene(3, 64, seed=index)[0].numpy())
    with pytest.raises(InputError, match="is in colour"):
        read_cube("photos", (400, 700))
    said = cli("design", "camera", "--data", "photos", "--steps", 1, "-o", "tile.toml")
    assert "unseen scenes (1)" in said and "were given spectra" in said


@pytest.mark.parametrize("optics", [{"gaussian": [0.5] * 3}, {"lens": {"defocus": [0.6] * 3}}])
def test_a_learned_blur_is_held_within_its_kernel(optics):
    learned = camera("rggb", optics=optics).requires_grad_()
    size = next(learned.optics.parameters())
    optimizer = torch.optim.SGD([size], 5.0)
    learned.keep_physical(optimizer)
    (-size.sum()).backward()
    optimizer.step()
    live, rebuilt = (each.optics.blurs[0].psf().detach().max() for each in (learned, learned.replace()))
    assert float(live) == pytest.approx(float(rebuilt), rel=0.03)


def test_neighbouring_seeds_give_unrelated_fixed_patterns():
    first, second = (camsim.Noise(dsnu=0.01, seed=seed)(torch.zeros(1, 1, 32, 256)).flatten() for seed in (0, 1))
    assert all(torch.corrcoef(torch.stack([first, second.roll(n)]))[0, 1].abs() < 0.05 for n in (-1, 0, 1))


@pytest.mark.parametrize(
    ("line", "words"), [("pitch = 3e-6", "in micrometres"), ("full_well = 10,000", "without commas")]
)
def test_a_data_sheets_slip_gets_the_advice_that_fits(tmp_path, line, words):
    (path := tmp_path / "mine.toml").write_text(f'format = 1\nbands = ["Y"]\n[cfa]\ntile = ["Y"]\n[sensor]\n{line}\n')
    with pytest.raises(InputError, match=words):
        Camera.load(path)
