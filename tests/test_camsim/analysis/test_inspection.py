"""What a frame tells of its sensor: for `inspect`, and as a check on the camera that is said to have taken it."""

from functools import cache

import cv2
import numpy as np
import pytest

import camsim
import solvers
from camsim import GaussianBlur, InputError, RawFile, inspect_raw
from camsim.io.raw.checks.sites import phases
from camsim.io.raw.checks.tiles import KNOWN, spelt

from helpers import camera, scene

HEIGHT, WIDTH = 240, 336
RESPONSE = {"R": 0.55, "G": 1.0, "B": 0.7, "I": 0.35, "W": 1.6, "Y": 1.0}


@cache
def light():
    """By filter, named or numbered: shared detail, and colour that changes slowly."""
    rng, detail = np.random.default_rng(0), GaussianBlur([1.0])(scene(1, HEIGHT, WIDTH))[0, 0].numpy()

    def plane(response):
        tint = cv2.resize(rng.uniform(0.7, 1.2, (6, 8)), (WIDTH, HEIGHT), interpolation=cv2.INTER_CUBIC)
        return response * detail * tint

    return {name: plane(value) for name, value in (RESPONSE | dict(enumerate(rng.uniform(0.4, 1, 64)))).items()}


def mosaic(planes, tile):
    frame = np.zeros((HEIGHT, WIDTH))
    for y, row in enumerate(tile):
        for x, name in enumerate(row):
            frame[y :: len(tile), x :: len(row)] = planes[name][y :: len(tile), x :: len(row)]
    return frame


def codes(frame, black=64, white=1023, full=None):
    noise = np.random.default_rng(0).normal(size=frame.shape) * np.sqrt(1e-4 * frame.clip(0) + 2e-3**2)
    return ((frame + noise) * (white - black) + black).round().clip(0, full or white).astype("<u2")


def lens(tile, black=64, white=1023):
    name = "bggi" if any("I" in row for row in tile) else "rggb"
    return camera(name, cfa={"tile": ["".join(row) for row in tile]}, levels={"black": black, "white": white})


@pytest.fixture
def saved(tmp_path):
    def save(pixels, name="a.png"):
        cv2.imwrite(str(tmp_path / name), pixels) if name.endswith("png") else pixels.tofile(tmp_path / name)
        return tmp_path / name

    return save


@pytest.mark.parametrize("exposure", [1, 0.03])
@pytest.mark.parametrize("kind", ["Bayer", "4x4 RGB-IR", "quad Bayer", "X-Trans"])
def test_a_wrong_phase_is_named_in_dim_frames_too_and_a_right_one_passes(saved, kind, exposure):
    true = KNOWN[kind]
    path = saved(codes(exposure * mosaic(light(), true)))
    assert not [note for note in RawFile(path, lens(true))[0].notes if "tile" in note or "greens" in note]
    assert spelt(true) in RawFile(path, lens(phases(true)[1]))[0].notes[-1]


def test_another_tile_is_named(saved):
    path = saved(codes(mosaic(light(), KNOWN["4x4 RGB-IR"])))
    assert spelt(KNOWN["4x4 RGB-IR"]) in RawFile(path, lens(KNOWN["Bayer"]))[0].notes[0]


@pytest.mark.parametrize("kind", KNOWN)
def test_inspect_knows_each_known_tile(saved, kind):
    tile = phases(KNOWN[kind])[-1]
    found = inspect_raw(saved(codes(0.6 * mosaic(light(), tile))))
    assert found.facts["sensor"] == kind
    assert np.array_equal(np.array(found.camera.sites()) == "G", np.array(tile) == "G")


@pytest.mark.parametrize("period", [(3, 3), (4, 4), (5, 5), (7, 7), (8, 8), (2, 4), (1, 3)])
def test_inspect_finds_any_period_and_does_not_force_a_known_tile(saved, period):
    tile = np.arange(period[0] * period[1]).reshape(period).tolist()
    found = inspect_raw(saved(codes(mosaic(light(), tile)), "a.raw"))
    assert found.facts["size"] == f"{WIDTH}x{HEIGHT}" and found.facts["tile"].endswith(f"{period[1]}x{period[0]}")
    assert found.facts["sensor"] == "unknown" and len(found.camera.bands) == period[0] * period[1]


def test_inspect_says_when_no_period_fits(saved):
    tile = (np.arange(121) * 7 % 64).reshape(11, 11).tolist()
    assert inspect_raw(saved(codes(mosaic(light(), tile)))).facts["tile"] == "nothing fits"


def test_inspect_tells_polarisers_from_colours(saved):
    angle = np.linspace(0.1, 0.9, WIDTH)
    planes = {a: light()["Y"] * (0.5 + 0.15 * np.cos(2 * (np.radians(a) - angle))) for a in (0, 45, 90, 135)}
    assert inspect_raw(saved(codes(mosaic(planes, [[90, 45], [135, 0]])))).facts["sensor"] == "polarisation"


@pytest.mark.parametrize("pattern", ["bars", "ramp", "checks", "diagonal"])
def test_a_test_pattern_gets_no_confident_size(saved, pattern):
    y, x = np.mgrid[:480, :640]
    values = {"bars": x // 80 * 64 * (1 + y % 2), "ramp": y * 2, "checks": (x // 32 + y // 32) % 2 * 1023}
    path = saved(values.get(pattern, (x + y) % 1024).astype("<u2"), "a.raw")
    with pytest.raises(InputError, match=r"pass --size .*640x480"):
        inspect_raw(path)
    assert inspect_raw(path, size="640x480").facts["size"] == "640x480"


@pytest.mark.parametrize("leak", [0.03, 0.1])
def test_unequal_greens_are_equalised_and_still_bayer(saved, leak):
    planes = light()
    path = saved(codes(mosaic(planes | {"H": planes["G"] + leak * planes["R"] / 0.55}, ["RH", "GB"])))
    frame = RawFile(path, lens(KNOWN["Bayer"]))[0]
    even = mosaic(planes | {"G": planes["G"] + leak / 2 * planes["R"] / 0.55}, ["RG", "GB"])
    error = frame.raw[0, 0].numpy() - even
    assert abs(error[::2, 1::2].mean() - error[1::2, ::2].mean()) < 0.003 * even.mean() and error.std() < 0.008
    assert "equalised" in frame.notes[0] and inspect_raw(path).facts["sensor"] == "Bayer"


def test_early_saturation_is_found_and_a_bright_patch_is_not_taken_for_it(saved):
    frame, sensor = 0.4 * mosaic(light(), ["RG", "GB"]), lens(KNOWN["Bayer"], 2048, 16383)
    frame[40:90, 30:200] = 0.8
    assert RawFile(saved(codes(frame, 2048, 16383)), sensor)[0].camera.file.levels.saturation is None
    frame[40:90, 30:200] = 4
    found = RawFile(path := saved(codes(frame, 2048, 16383, 14733)), sensor)[0]
    assert found.camera.file.levels.saturation == 14733 and found.raw.max() == pytest.approx(12685 / 14335)
    balanced = found.camera.replace(color={"white_balance": [1.8, 1, 1.5]})
    assert camsim.develop(solvers.restore(found.raw, balanced, "direct"), balanced)[""][..., 50:80, 50:180].min() > 0.99
    assert inspect_raw(path).facts["clipped"].startswith("10.5")


def test_a_black_level_of_an_eighth_of_white(saved):
    frame = mosaic(light(), ["RG", "GB"]) * np.linspace(0, 1.5, WIDTH) ** 2
    assert inspect_raw(saved(codes(frame, 2048, 16383))).camera.levels.black == pytest.approx(2048, abs=2)


@pytest.mark.parametrize("name", ["a.raw", "a.png"])
@pytest.mark.parametrize("margins", [(21, 0, 0, 0), (0, 8, 48, 0), (12, 0, 16, 10)])
def test_optical_black_lines_are_found_and_give_the_black_level(saved, name, margins):
    frame = mosaic(light(), ["RG", "GB"])
    pixels = codes(np.pad(frame, (margins[:2], margins[2:])), 213, 4095)
    if margins[0] % 2:  # an embedded row of register values
        pixels[0] = np.random.default_rng(0).integers(4096, size=pixels.shape[1]) * (np.arange(pixels.shape[1]) < 100)
    found = inspect_raw(path := saved(pixels, name)).camera
    layout = found.raw
    assert (layout.rows_above, layout.rows_below, layout.columns_left, layout.columns_right) == margins
    assert found.levels.black == pytest.approx(213, abs=0.5)
    raw = RawFile(path, camera("rggb"), **layout.plain() | {"bits": 12})[0].raw
    assert abs(float((raw[0, 0].numpy() - frame).mean())) < 2e-4
