"""Lenses from prescriptions, against Optiland's own analyses."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from camsim import Camera

from helpers import camera

pytestmark = pytest.mark.filterwarnings("ignore")  # Optiland's compiler warns of its own internals
fileio = pytest.importorskip("optiland.fileio")

# A doublet behind its stop: each surface's radius, thickness and glass.
DOUBLET = [(np.inf, 1.0, None), (6.1, 0.9, "N-BK7"), (-4.5, 0.4, "N-SF5"), (-13.0, 9.33, None)]
SENSOR = camera("sheet-rgbir-2x2", sensor={"pitch": 2.0})


def zemax(unit="MM", scale=1.0):
    lines = [
        "MODE SEQ",
        f"UNIT {unit}",
        f"ENPD {2 / scale}",
        "GCAT SCHOTT",
        "FTYP 0 0 2 1 0 0 0",
        "XFLN 0 0",
        "YFLN 0 4",
    ]
    lines += ["WAVM 1 0.55 1", "PWAV 1", "SURF 0", "CURV 0", "DISZ INFINITY"]
    for place, (radius, thickness, glass) in enumerate([*DOUBLET, (np.inf, 0, None)], 1):
        lines += [f"SURF {place}", *["STOP"] * (place == 1), f"CURV {scale / radius}", f"DISZ {thickness / scale}"]
        lines += [f"GLAS {glass}"] if glass else []
    return "\r\n".join(lines)


def test_the_cameras_mtf_is_optilands_on_the_axis_and_off_it(cli):
    from optiland.mtf import FFTMTF

    SENSOR.save("mine.toml")
    Path("a.zmx").write_text(zemax(), "utf-16")
    assert "4:3" in cli("calibrate", "lens", "a.zmx", "--camera", "mine.toml", "-o", "new.toml")
    lens, optic = Camera.load("new.toml"), fileio.load_zemax_file("a.zmx")
    scores, frequencies = json.loads(Path("new.fit.json").read_text())["scores"], torch.linspace(0, 0.3, 13)
    assert lens.file.optics.f_number == pytest.approx(float(optic.paraxial.FNO()), rel=0.01)
    assert scores["I"]["focus shift, µm"] > scores["G"]["focus shift, µm"] + 5
    for band, height in (("G", 0.0), ("I", 0.0), ("R", 0.48)):  # the last row of kernels lies there
        transfer, place = lens.optics.transfer((height, 0), (3, 4)), lens.bands.index(band)
        theirs = FFTMTF(optic, [(0, height)], scores[band]["nm"] / 1000, num_rays=128)
        ours = transfer(frequencies, frequencies).abs()[place]
        for own, axis, other in zip(
            (ours[:, 0], ours[0]), (theirs.freq_tang, theirs.freq_sag), theirs.mtf[0], strict=True
        ):
            assert np.abs(own.numpy() - np.interp(frequencies * 500, axis[0], other)).max() < 0.03


def test_a_triplets_corners_fall_off_and_its_colours_lie_where_the_rays_land(cli):
    from optiland.samples import CookeTriplet

    optic = CookeTriplet()
    fileio.save_zemax_file(optic, "a.zmx")
    camera("sheet-bayer", sensor={"pitch": 6.0}).save("mine.toml")
    cli("calibrate", "lens", "a.zmx", "--camera", "mine.toml", "-o", "new.toml")
    lens = Camera.load("new.toml")
    assert lens.shading[1, 0, 0] == pytest.approx(np.cos(np.radians(20)) ** 4, abs=0.04)
    # A kernel's centre of mass is where the rays land, against green's chief ray. This is the top row's middle.
    height = np.arctan(0.48 * np.tan(np.radians(20))) / np.radians(20)
    chief = optic.trace_generic(0.0, -height, 0.0, 0.0, 0.539).y
    for taps, wavelength in zip(lens.optics.blurs[0].taps[0, 3], (0.635, 0.539, 0.464), strict=True):
        rays = optic.trace(0.0, -height, wavelength, 64, "uniform")
        centre = taps.sum(1) @ (torch.arange(len(taps)) - len(taps) // 2).float()
        assert float(centre) == pytest.approx(float(np.mean(rays.y - chief)) * 1000 / 6, abs=0.12)


def test_other_units_and_code_v_give_the_same_camera(cli):
    SENSOR.save("mine.toml")
    Path("a.zmx").write_text(zemax())
    Path("inches.ZMX").write_text(zemax("IN", 25.4), "utf-8-sig")
    fileio.save_codev_file(fileio.load_zemax_file("a.zmx"), "a.seq")
    taps = []
    for index, name in enumerate(("a.zmx", "inches.ZMX", "a.seq")):
        cli("calibrate", "lens", name, "--camera", "mine.toml", "--size", "400x300", "-o", f"{index}.toml")
        taps.append(Camera.load(f"{index}.toml").optics.blurs[0].taps)
    assert all(torch.allclose(each, taps[0], atol=2e-3) for each in taps[1:])


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (zemax(), ("--size", "4000x3000"), "the sensor's corners"),
        (zemax().replace("9.33", "5"), (), "check its last thickness"),
        (zemax("FURLONG"), (), "unknown unit"),
        ("not a lens", (), "not a lens that can be traced"),
    ],
    ids=["too small a field", "out of focus", "unit", "other text"],
)
def test_what_does_not_fit_gets_one_line(cli, text, flags, words):
    Path("a.zmx").write_text(text)
    said = cli("calibrate", "lens", "a.zmx", "--camera", "sheet-bayer", *flags, "-o", "new.toml", status=1)
    assert words in said and said.count("\n") == 1 and not Path("new.toml").exists()


def test_a_prescription_replaces_lateral_colour_that_was_stated(cli):
    SENSOR.replace(optics={"lateral": {"shift": [[0.5]] * 4}}).save("mine.toml")
    Path("a.zmx").write_text(zemax())
    assert "replaced" in cli("calibrate", "lens", "a.zmx", "--camera", "mine.toml", "-o", "new.toml")
    assert Camera.load("new.toml").file.optics.lateral is None
