import json
from pathlib import Path

import cv2
import numpy as np
import pytest
import scipy.io
import torch

import camsim
import solvers
from camsim import Camera, InputError
from camsim.io.pictures.images import write_image
from camsim.io.spectra.curves import Curves
from camsim.rendering.synthetic import texture
from training import calibration
from training.calibration.chart import chart_colours
from training.calibration.curves import _role
from training.calibration.target import SIZE, render_target

from helpers import camera, decibels, scene, seeded

LEAKY = {"R": [1, 0, 0, 1.2], "G": [0, 1, 0, 0.5], "B": [0, 0, 1, 0.4], "I": [0.08, 0.03, 0.05, 1]}


def save(name, raw):
    np.save(name, raw[0, 0].numpy())
    return name


def moved(image, homography, size):
    return torch.from_numpy(
        np.stack([cv2.warpPerspective(p, homography, size, flags=cv2.INTER_CUBIC) for p in image[0].numpy()])
    )[None]


@pytest.mark.parametrize("name", ["rgbir-2x2", "rgbir-4x4"])
def test_a_handheld_pair_gives_the_leaks(cli, name):
    true, view = camera(name, cfa={"filters": LEAKY}), scene(4, 420) / 3
    cut = (
        moved(view, np.array([[1.01, 0.015, -12], [-0.015, 1.0, -3], [0, 0, 1]]), (384, 384))
        * torch.tensor([2.2, 2.2, 2.2, 0])[:, None, None]
    )
    pair = save("open.npy", true(view[..., :384, :384], seeded())), save("cut.npy", true(cut, seeded(1)))
    assert "IR leak" in cli("calibrate", "pair", *pair, "--camera", name, "-o", "new.toml")
    fitted = Camera.load("new.toml")
    assert torch.allclose(fitted.crosstalk.matrix(), true.crosstalk.matrix(), atol=0.05), fitted.crosstalk.matrix()
    assert fitted.file.optics == true.file.optics and Path("new.fit.png").exists()
    behind = Camera.load("new.ircut.toml").irradiance(cut[:, :3] * true.crosstalk.matrix().diagonal()[:3, None, None])
    assert (behind - true.irradiance(cut)).abs().mean() < 0.01
    assert "swap them" in cli("calibrate", "pair", *pair[::-1], "--camera", name, "-o", "x.toml", status=1)
    save("other.npy", true(scene(4, 384, seed=5) / 3, seeded()))
    assert "other.npy: the frames do not show the same" in cli(
        "calibrate", "pair", pair[0], "other.npy", "--camera", name, "-o", "x.toml", status=1
    )
    assert not list(Path().glob("x.*"))


GRID = np.arange(400.0, 1001, 5)
BANDS = np.stack(
    [
        np.clip(1 - ((GRID - centre) / width) ** 2, 0, None)
        for centre, width in ((650, 50), (545, 45), (450, 45), (880, 70))
    ]
)
MIXING = np.array([[0.8, 0.1, 0.03, 0.6], [0.12, 0.9, 0.15, 0.5], [0.02, 0.2, 0.7, 0.55], [0.04, 0.03, 0.02, 0.65]])


@pytest.mark.parametrize("supports", [None, {"R": (600, 700), "G": (500, 590), "B": (400, 495)}])
def test_exact_mixtures_give_their_crosstalk(supports):
    found = calibration.calibrate_curves(
        Curves(GRID, MIXING @ BANDS, tuple("RGBI")), camera(), supports=supports
    ).camera
    matrix = np.array(list(found.file.responses().values()))
    assert np.abs(matrix / matrix.diagonal() - MIXING / MIXING.diagonal()).max() < 1e-6
    assert matrix.sum(1).max() == pytest.approx(1)


def table(rows, mark=",", header="nm,R,G,B,I"):
    return header + "\n" + "\n".join(mark.join(f"{value:.9g}" for value in row) for row in rows)


VALUES = MIXING @ BANDS
ROWS = np.column_stack([GRID, VALUES.T])
TRACES = {
    "percent.csv": "Sensor QE\n\n"
    + table(ROWS[::-1] * [1, 100, 100, 100, 100], header="Wavelength (nm),Red (%),Green (%),Blue (%),NIR (%)"),
    "german.csv": table(ROWS * [1e-3, 1, 1, 1, 1], ";", "\u00b5m;R;G;B;IR").replace(".", ","),
    "own grids.txt": table(
        np.column_stack([c for v in VALUES[::-1] for c in (GRID, v)]), "\t", "I\t\tB\t\tG\t\tR\t\n" + "X\tY\t" * 4
    ),
    "units.csv": table(ROWS, header="nm,R,G,B,I,remark\nnm,-,-,-,-,").replace("\n500,", ",traced twice\n500,"),
    "a.json": json.dumps(
        {"spectral_data": {"index": {"main": list("RGBI")}, "data": {"main": {f"{r[0]:g}": list(r[1:]) for r in ROWS}}}}
    ),
    "a.mat": None,
}


@pytest.mark.parametrize("name", TRACES)
def test_curves_as_people_have_them(cli, name):
    if TRACES[name]:
        Path(name).write_text(TRACES[name], encoding="utf-8-sig")
    else:
        scipy.io.savemat(
            name, {"wavelength": GRID, "data": VALUES.T, "filterNames": np.array(["rAR", "gAR", "bAR", "irAR"], object)}
        )
    cli("calibrate", "curves", name, "--camera", "bggi", "-o", "new.toml")
    matrix = Camera.load("new.toml").crosstalk.matrix().numpy()
    assert np.allclose(matrix / matrix.diagonal(), MIXING / MIXING.diagonal(), atol=1e-5)


def test_curves_that_cannot_answer_are_refused(cli):
    Path("short.csv").write_text(table(ROWS[:70]))
    assert "stop at 745 nm" in cli("calibrate", "curves", "short.csv", "--camera", "bggi", "-o", "new.toml", status=1)
    Path("typo.csv").write_text(table(ROWS).replace("\n500,", "\n5OO,"))
    assert "line 22" in cli("calibrate", "curves", "typo.csv", "--camera", "bggi", "-o", "new.toml", status=1)


def chart_scene(colours):
    canvas = np.full((len(colours.T), 300, 400), 0.01, np.float32)
    for index, colour in enumerate(colours):
        top, left = 55 + 48 * (index // 6), 55 + 48 * (index % 6)
        canvas[:, top : top + 40, left : left + 40] = colour[:, None, None]
    upside_down = np.array([[-0.98, 0.1, 380], [-0.08, -0.95, 305], [1e-4, 0, 1]])
    corners = cv2.perspectiveTransform(np.array([[(55, 55), (335, 55), (335, 239), (55, 239)]], float), upside_down)[0]
    return moved(torch.from_numpy(canvas)[None], upside_down, (400, 300)), " ".join(
        f"{x:.0f},{y:.0f}" for x, y in corners
    )


SENSED = 0.5 * chart_colours() @ np.array([[0.4, 0.12, 0.02], [0.12, 0.8, 0.15], [0.03, 0.15, 0.5]]).T


@pytest.mark.parametrize("by_hand", [False, True])
def test_chart_gives_the_colours_and_restore_applies_them(cli, by_hand):
    view, corners = chart_scene(SENSED)
    save("chart.npy", camera("rggb", noise={"read": 1e-3})(view, seeded()))
    cli(
        "calibrate",
        "chart",
        "chart.npy",
        "--camera",
        "rggb",
        "-o",
        "new.toml",
        *(["--corners", corners] if by_hand else []),
    )
    color = Camera.load("new.toml").file.color
    seen = SENSED * color.white_balance @ np.transpose(color.matrix)
    assert np.allclose(seen / seen[18, 1] * chart_colours()[18, 1], chart_colours(), atol=0.01)
    cli("restore", "chart.npy", "--camera", "new.toml", "-o", "out", "--method", "sequential")
    x, y = (int(v) for v in corners.split()[3].split(","))
    assert np.ptp(cv2.imread("out/chart.png")[y + 15, x - 15]) < 12  # the white patch


def test_two_lights_give_the_leak_and_no_chart_is_refused():
    true, infrared = camera(cfa={"filters": LEAKY}), np.random.default_rng(0).uniform(0.1, 0.9, (24, 1))
    lights = ([1, 1, 1, 0.03], [1, 0.7, 0.4, 0.3])
    first, second = (true(chart_scene(np.hstack([SENSED, infrared]) * light)[0], seeded()) for light in lights)
    guess = true.replace(cfa={"filters": {name: [*row[:3], 1 if name == "I" else 0.7] for name, row in LEAKY.items()}})
    fitted = calibration.calibrate_chart(first, guess, second=second).camera
    assert torch.allclose(fitted.crosstalk.matrix(), true.crosstalk.matrix(), atol=0.02)
    with pytest.raises(InputError, match="no 24-patch chart"):
        calibration.calibrate_chart(true(scene(4, 200) / 3), true)


def test_darks_and_flats_give_black_noise_defects_and_shading(cli):
    falloff = [[[0.6, 0.8, 0.6], [0.8, 1, 0.8], [0.6, 0.8, 0.6]]] * 3
    true = camera(
        "rggb",
        noise={"shot": 2e-4, "read": 2e-3},
        levels={"black": 200, "white": 4095},
        corrections={"shading": falloff},
    )
    for seed, (name, level) in enumerate((("dark/0", 0), ("dark/1", 0), ("flat/0", 0.15), ("flat/1", 0.7))):
        raw = true(torch.full((1, 3, 240, 320), float(level)), seeded(seed))[0].numpy()
        raw[0, 30, 41], raw[0, 100, 7] = 0.9, 0
        write_image(f"{name}.png", (raw * 3895 + 200) / 65535, 16)
    camera("rggb", levels={"black": 1024, "white": 4095}).save("old.toml")
    cli("calibrate", "noise", "--dark", "dark", "--flat", "flat", "--camera", "old.toml", "-o", "new.toml")
    fitted, frame = Camera.load("new.toml"), torch.empty(1, 3, 240, 320)
    assert fitted.file.levels.black == pytest.approx(200, abs=0.3) and fitted.defects == ((41, 30), (7, 100))
    assert (fitted.noise.shot, fitted.noise.read) == pytest.approx((2e-4, 2e-3), rel=0.05)
    assert (fitted.falloff(frame) - true.falloff(frame)).abs().max() < 0.02


def target_frame(true, size, seed=0):
    """The target, turned and seen at a slant."""
    height, width = size
    corners = np.float32([(-0.02, 0.01), (1.01, -0.025), (1.025, 1.0), (-0.005, 1.025)]) * (width, height)
    pose = cv2.getPerspectiveTransform(
        np.float32([(0, 0), (SIZE[1], 0), SIZE[::-1], (0, SIZE[0])]), corners.astype(np.float32)
    )
    sharp = torch.from_numpy(render_target(pose, size)[0])
    return true(
        (0.05 + 0.7 * sharp) * torch.tensor([0.9, 1, 0.8, 0.7])[None, : len(true.bands), None, None], seeded(seed)
    )


def test_defocus_radii_from_a_tilted_target(cli):
    radii = [1.1, 0.8, 1.3, 2.4]
    save("target.npy", target_frame(camera(optics={"defocus": radii}), (450, 600)))
    camera(optics=None).save("old.toml")
    cli("calibrate", "psf", "target.npy", "--camera", "old.toml", "-o", "new.toml", "--grid", "3x2", "--kernel", 9)
    assert Camera.load("new.toml").file.optics.defocus == pytest.approx(radii, abs=0.1)
    save("blank.npy", camera()(scene(4, 128)))
    assert "markers were not found" in cli(
        "calibrate", "psf", "blank.npy", "--camera", "old.toml", "-o", "x.toml", status=1
    )


def test_a_calibrated_lens_restores_as_well_as_the_true_one():
    true = camera(
        "rggb",
        optics={"lens": {"defocus": [1.0, 0.7, 1.2], "coma": 3.0, "curvature": 2.0}},
        noise={"shot": 1e-4, "read": 1e-3},
    )
    fitted = calibration.calibrate_psf([target_frame(true, (450, 600))], true.replace(optics=None), (3, 4), 15).camera
    central = true.replace(optics={"lens": None, "defocus": [1.0, 0.7, 1.2]})
    truth = scene(3, 210, 280)
    raw = true(truth, seeded())
    best, ours, plain = (solvers.restore(raw, lens, "direct") for lens in (true, fitted, central))
    assert decibels(ours, truth) > decibels(best, truth) - 0.3
    corner = (..., slice(60), slice(60))
    assert decibels(ours[corner], truth[corner]) > decibels(plain[corner], truth[corner]) + 1
    columns = (ours - truth).square().mean((0, 1, 2)) / (plain - truth).square().mean((0, 1, 2))
    assert columns.max() < 1.3  # a seam would stand out


def test_ir_defocus_from_an_ordinary_frame():
    rng = np.random.default_rng(0)
    shared, own, colour = (torch.from_numpy(texture(rng, 240, 240, slope)) for slope in (1.1, 1.1, 1.5))
    view = (
        0.3 + 0.05 * torch.stack([shared + 0.3 * colour, shared, shared - 0.3 * colour, 0.7 * shared + 0.7 * own])[None]
    )
    raw = camera(optics={"defocus": [0.7, 0.7, 0.7, 2.2]})(view, seeded())
    found = calibration.calibrate_defocus(raw, camera(optics={"defocus": [0.7] * 4})).camera
    assert found.file.optics.defocus == pytest.approx([0.7, 0.7, 0.7, 2.2], abs=0.2)


def test_the_target_never_changes(cli):
    cli("calibrate", "target", "-o", "target.png")
    assert int((cv2.imread("target.png", 0) > 0).sum()) == 2194133


def test_darks_alone_give_the_black_level_and_the_hot_pixels(cli):
    rng = np.random.default_rng(0)
    hot = rng.random((96, 128)) < 0.02
    np.save("darks.npy", (rng.normal(256, 3, (5, 96, 128)) + 300 * hot).round().astype(np.uint16))
    said = cli("calibrate", "noise", "--dark", "darks.npy", "--camera", "rggb", "--bits", 12, "-o", "new.toml")
    fitted = camsim.Camera.load("new.toml")
    assert set(fitted.defects) == {(x, y) for y, x in np.argwhere(hot).tolist()}
    assert (
        fitted.file.levels.black == pytest.approx(256, abs=0.1) and fitted.file.noise is None and "shot noise" in said
    )


@pytest.mark.parametrize(
    ("name", "role"), [("R+IR", "R"), ("Green + NIR", "G"), ("B (IR cut)", "B"), ("Infra-red", "I"), ("IR pass", "I")]
)
def test_curves_are_matched_by_the_names_that_data_sheets_use(name, role):
    assert _role(name) == role


def test_frames_at_two_distances_give_the_blur_at_a_third():
    optics = {"lens": {"defocus": [1.0, 0.8, 1.1]}, "distance": 1.0, "defocus_rate": 0.8}
    true = camera("rggb", optics=optics, noise={"shot": 1e-4, "read": 1e-3})
    frames = [target_frame(true.at_distance(metres), (300, 400)) for metres in (1, 0.4)]
    fitted = calibration.calibrate_psf(frames, true.replace(optics=None), (2, 2), 9, distances=(1, 0.4)).camera
    assert fitted.file.optics.distance == 1 and fitted.file.optics.defocus_rate == pytest.approx(0.8, abs=0.1)


def _pair_with_black(error):
    true = camera("ov4682", noise={"shot": 2e-6, "read": 2e-4}, levels={"black": 16, "white": 1023})
    view = camsim.GaussianBlur([2.0] * 4)(scene(4, 256)) / 6
    frames = [true(view * torch.tensor([1, 1, 1, ir])[:, None, None], seeded(ir)) - error / 1007 for ir in (1, 0)]
    return frames, true, true.replace(levels={"black": 16 + error})


@pytest.mark.parametrize("error", [0, 0.8, -1.5])
def test_a_pair_finds_a_black_level_that_is_a_little_off(error):
    frames, _, stated = _pair_with_black(error)
    result = calibration.calibrate_pair(*frames, stated)
    assert result.camera.file.levels.black == pytest.approx(16, abs=0.15)
    assert any("black level" in note for note in result.notes) == (error != 0)


def test_frames_that_the_camera_file_is_not_for_are_told(cli):
    frames, true, _ = _pair_with_black(0)
    result = calibration.calibrate_pair(*frames, true)
    result.camera.save("open.toml"), result.variants["ircut"].save("cut.toml")
    grainy = frames[0] + 0.004 * torch.randn(frames[0].shape, generator=seeded())
    for name, frame in zip(("open", "cut", "grainy"), (*frames, grainy), strict=True):
        np.save(f"{name}.npy", (frame[0, 0] * 1007 + 16).round().numpy().astype("u2"))

    def told(frame, lens):
        return cli("restore", f"{frame}.npy", "--camera", f"{lens}.toml", "--method", "direct", "-o", frame + lens)

    right = told("open", "open") + told("cut", "cut")
    assert "IR" not in right and "noisier" not in right
    assert "IR-cut" in told("open", "cut") and "IR-cut" in told("cut", "open")
    assert "noisier" in told("grainy", "open")


def test_pixels_that_clip_under_white_are_not_fitted():
    true = camera("ov4682", levels={"black": 0, "white": 1023, "saturation": 600})
    with pytest.raises(InputError, match="enough unclipped target"):
        calibration.calibrate_psf([true.clip(1.5 * target_frame(true, (300, 400)))], true, (1, 1), 9)
    frames, _, _ = _pair_with_black(0)
    bright = [true.clip(frame * 0.8 / frame.median()) for frame in frames]
    with pytest.raises(InputError, match="unclipped"):
        calibration.calibrate_pair(*bright, true)


@pytest.mark.parametrize("flags", [("--grid", "infx4"), ("--grid", "nanx4"), ("--distances", "nan")])
def test_numbers_that_are_not_finite_are_refused(cli, flags):
    save("a.npy", camera("rggb")(scene(3, 64)))
    said = cli("calibrate", "psf", "a.npy", "--camera", "rggb", *flags, "-o", "x.toml", status=1)
    assert f"{' '.join(flags)}: needs" in said
