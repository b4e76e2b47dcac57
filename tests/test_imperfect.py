"""What real sensors and lenses do: early clipping, dark signal, bad pixels, lateral colour and wide ranges of light."""

import colorsys
import struct
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import camsim
import solvers
from camsim import Camera, InputError, RawFile
from camsim.analysis.black import find_black
from camsim.analysis.statistics import estimate_noise
from camsim.io.raw import pisp
from camsim.io.raw.libraw import four_colour_tables
from solvers.burst.restoration import Burst
from training import calibration

from helpers import camera, decibels, scene, seeded

WHITE = torch.tensor([0.45, 1, 0.65])[:, None, None]
LEVELS = {"black": 256, "white": 4095}
NOISE = {"shot": 1e-4, "read": 5e-4}


def bayer(**tables):
    return camera("rggb", **{"noise": NOISE, "levels": LEVELS} | tables)


def codes(raw):
    return (raw[0, 0] * 3839 + 256).round().numpy().astype(np.uint16)


def write_dng(path, pixels, *tags, black=256):
    tags += (50706, "B", 4, (1, 4, 0, 0)), (50714, "H", 1, black), (50717, "H", 1, 4095)
    tags += (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))
    tifffile.imwrite(path, pixels, photometric=32803, subfiletype=0, extratags=tags, metadata=None)


def opcode(code, number, body):
    data = struct.pack(">5I", 1, number, 0x01030000, 0, len(body)) + body
    return code, 7, len(data), data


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


@pytest.mark.parametrize("tile", ["rggb", "x-trans"])
def test_black_is_where_the_filters_meet(tile):
    lens = camera(tile, noise=NOISE)
    raw = lens((scene(3, 192) * torch.linspace(0, 1, 192) ** 2 + 0.05) * WHITE, seeded())[0, 0].numpy() + 0.031
    shadows = find_black(raw, lens.period)
    assert shadows.darkest > 0.05 and shadows.black == pytest.approx(0.031, abs=0.01)


def test_a_low_black_level_draws_a_note_and_haze_does_not(cli):
    light = (scene(3, 128) - scene(3, 128).min()) * WHITE / 2
    write_dng("low.dng", codes(bayer()(light, seeded())), black=64)
    write_dng("haze.dng", codes(bayer()(light + 0.05 * WHITE, seeded())))
    low, haze = (cli("restore", name, "--method", "direct", "-o", "out") for name in ("low.dng", "haze.dng"))
    assert "black level near 2" in low and "black" not in haze


def test_a_dark_image_is_measured_stored_and_subtracted(cli):
    heat = 0.004 * torch.rand(96, 96, generator=seeded()) + 0.02 * torch.linspace(-3, 0, 96).exp()
    warm, light = bayer(corrections={"dark": heat}), 0.1 * scene(3, 96)
    fitted = calibration.calibrate_noise(warm(torch.zeros(12, 3, 96, 96), seeded()).split(1), [], bayer())
    assert Path("c.dark.npy") in fitted.save("c.toml")
    Path("moved").mkdir()
    for name in ("c.toml", "c.dark.npy"):
        Path(name).rename(f"moved/{name}")
    for name, lens in (("same", warm), ("cold", bayer())):
        write_dng(f"{name}.dng", codes(lens(light, seeded(1))))
        said = cli(
            "restore", f"{name}.dng", "--camera", "moved/c.toml", "--method", "direct", "--format", "npy", "-o", "out"
        )
        assert ("times the camera's dark signal" in said) == (name == "cold")
    assert np.abs(np.load("out/same.npy") - light[0].numpy()).mean((0, 1)).max() < 1.5e-3
    write_dng("small.dng", codes(warm(light[..., :64])))
    assert "dark image is 96x96" in cli("restore", "small.dng", "--camera", "moved/c.toml", "-o", "out", status=1)
    Path("moved/c.dark.npy").unlink()
    with pytest.raises(InputError, match="keep it beside"):
        Camera.load("moved/c.toml")


@pytest.mark.parametrize("axis", [2, 3])
def test_flats_that_disagree_are_refused(axis):
    bands = (torch.arange(64.0) / 4 + torch.arange(4.0)[:, None]).sin().view(4, 1, 64, 1).movedim(2, axis)
    flats = bayer()((0.4 + 0.04 * bands).expand(4, 3, 64, 64), seeded())
    with pytest.raises(InputError, match="flats disagree"):
        calibration.calibrate_noise([bayer()(torch.zeros(1, 3, 64, 64))], flats.split(1), bayer())


@pytest.mark.parametrize("listed", [False, True])
def test_marked_pixels_are_mended_better_than_by_a_median(listed, tmp_path):
    sound, bad = codes(bayer()(scene(3, 96), seeded())), np.zeros((96, 96), bool)
    bad[::7, ::9] = bad[40:43, 50:53] = True
    points = np.argwhere(bad[::7, ::9]) * (7, 9)
    body = struct.pack(">3I", 0, len(points), 1) + np.append(points, [40, 50, 43, 53]).astype(">i4").tobytes()
    tag = opcode(51008, 5, body) if listed else opcode(51008, 4, struct.pack(">2I", 9, 0))
    write_dng(tmp_path / "a.dng", np.where(bad, 9, sound).astype(np.uint16), tag)
    errors, medians = codes(RawFile(tmp_path / "a.dng")[0].raw) - sound.astype(float), np.empty((96, 96))
    for y, x in np.ndindex(2, 2):
        medians[y::2, x::2] = cv2.medianBlur(np.where(bad, 9, sound)[y::2, x::2].astype(np.uint16), 3)
    assert not errors[~bad].any() and errors[bad].std() < 0.7 * (medians - sound)[bad].std()


def test_lateral_colour_moves_each_band_as_a_dng_says(tmp_path):
    scales = (1.012, 1, 0.99)
    body = struct.pack(">I20d", 3, *(k for scale in scales for k in (scale, 0, 0, 0, 0, 0)), 0.4, 0.5)
    write_dng(tmp_path / "a.dng", np.full((96, 160), 900, np.uint16), opcode(51022, 1, body))
    frame = RawFile(tmp_path / "a.dng")[0]
    assert not frame.notes
    # A point in the middle of the right side, 96 pixels from the lens's centre.
    kernels = frame.camera.optics.transfer((0, 160 / np.hypot(96, 160)), (96, 160)).kernels[0]
    steps = torch.arange(kernels.shape[-1]) - kernels.shape[-1] // 2.0
    assert (kernels.sum(1) @ steps).tolist() == pytest.approx([96 * (s - 1) for s in scales], abs=0.03)
    assert (kernels.sum(2) @ steps).abs().max() < 1e-5


def test_lateral_colour_is_undone():
    lens, truth = bayer(optics={"lateral": {"shift": [[1.2], [0], [-1.2]]}}), scene(3, 96)
    raw = lens(truth, seeded())
    assert (
        decibels(solvers.restore(raw, lens, "direct"), truth)
        > decibels(solvers.restore(raw, bayer(), "direct"), truth) + 1
    )


@pytest.mark.parametrize("tile", ["x-trans", "quad-bayer"])
def test_texture_does_not_pass_for_noise(tile):
    leaves = cv2.GaussianBlur(np.random.default_rng(0).random((240, 240), np.float32), (0, 0), 1.2)
    lens = camera(tile, noise={"shot": 1e-4})
    raw = lens(torch.from_numpy(leaves**2)[None, None] * WHITE, seeded())[0, 0].numpy()
    shot, read = estimate_noise(raw, lens.period)
    assert (shot * 0.2 + read**2) / (1e-4 * 0.2) == pytest.approx(1, abs=0.5)


def test_deep_shade_beside_a_bright_window_has_no_grid():
    light, lens = scene(3, 96) / 200, camera("rggb", noise={"shot": 2e-7})
    light[..., 64:] = 0.8 * WHITE
    raw = lens(light, seeded())
    gain = solvers.shadow_gain(raw, lens)
    once, twice = (solvers.restore(raw, lens, "direct", shadow_gain=each) for each in (1, gain))
    beside = (..., slice(52, 59))
    assert decibels(200 * twice[beside], 200 * light[beside]) > decibels(200 * once[beside], 200 * light[beside]) + 5
    assert torch.equal(once[..., 66:], twice[..., 66:]) and solvers.shadow_gain(lens(scene(3, 96)), lens) == 1


@pytest.mark.parametrize("exposures", [(16, 4, 1), (1, 4, 16), (4, 16, 1)])
def test_a_bracket_may_come_in_any_order(exposures):
    light = scene(3, 96) * torch.linspace(0.2, 1.4, 96) ** 2 * WHITE
    frames = bayer().capture_burst(light, camsim.hand_shake(3, generator=seeded()) / 2, seeded(), exposures=exposures)
    assert (frames[exposures.index(16)] >= 1).float().mean() > 0.25
    assert Burst(frames, bayer(), None).exposures == pytest.approx((1 / exposures[0], 16 / exposures[0]), rel=0.05)


def test_the_picture_of_a_bracket_shows_what_the_first_frame_clipped(cli):
    light = scene(3, 96) * torch.where(torch.arange(96) < 48, 0.1, 2.0)
    for index, raw in enumerate(bayer()(light * torch.tensor([8.0, 1]).view(2, 1, 1, 1), seeded()).split(1)):
        write_dng(f"f{index}.dng", codes(raw))
    cli("restore", "f0.dng", "f1.dng", "--burst", 2, "--method", "direct", "-o", "out")
    picture = cv2.imread("out/f0.png")
    assert (picture[:, 52:] == 255).mean() < 0.02 and picture[:, :44].mean() > 60


@pytest.mark.parametrize("colour", [(0.02, 0.25, 0.9), (0.9, 0.3, 0.02), (0.5, 0.02, 0.9)])
def test_the_tone_curve_keeps_hues(colour):
    image = torch.full((1, 3, 32, 32), 0.01)
    image[..., :8, :] = torch.tensor(colour)[:, None, None]
    shown = camsim.develop(image, bayer(color={"white_balance": [1, 1, 1]}), look="finished")[""][0, :, 0, 0]
    hue, plain = (colorsys.rgb_to_hsv(*each.tolist())[0] for each in (shown, camsim.encode_srgb(torch.tensor(colour))))
    assert abs(hue - plain) * 360 < 2.5


def test_the_pi_5_s_words_decode_as_their_fields_say():
    # Even samples: steps of 64, base 100, the third 6 above the second, and 40 and 3 above each of those less 64.
    even = 1 | 100 << 2 | 70 << 11 | 40 << 18 | 3 << 25
    # Odd samples: the coarsest steps, two in each 15 bits.
    odd = 3 | (5 + 16 * (7 + 176 * 2)) << 2 | (15 + 16 * (100 + 176 * 10)) << 17
    samples = pisp.decompress(np.array([[even, odd]], "<u4").view(np.uint8))[0].astype(int) - 2048
    assert list(samples[::2]) == [64 * q for q in (76, 100, 106, 45)]
    assert list(samples[1::2]) == [256 * 37, 256 * 7, 65535 - 2048, 512 * (100 - 47)]


def test_the_pi_5_s_frames_are_read_and_recognised(tmp_path):
    lens, form = bayer(levels={"black": 4096, "white": 65535}), {"size": "128x96", "pixel_format": "RGGB_PISP_COMP1"}
    raw = lens(2 * scene(3, 96, 128), seeded())
    camsim.write_raw(tmp_path / "a.raw", raw, lens, **form)
    assert (tmp_path / "a.raw").stat().st_size == 128 * 96
    assert (RawFile(tmp_path / "a.raw", lens, **form)[0].raw - raw).abs().max() <= 257 / 61439
    with pytest.raises(InputError, match="--packing pisp"):
        RawFile(tmp_path / "a.raw", camera("rggb"), size="128x96", bits=8)[0]


def test_four_filters_restore_to_srgb():
    responses = np.array([[0.1, 0.6, 0.1], [0.5, 0.1, 0.4], [0.05, 0.5, 0.45], [0.45, 0.5, 0.05]])
    light, from_xyz = np.array([0.8, 1, 0.5]), responses @ np.linalg.inv(camsim.imaging.color.SRGB_TO_XYZ)
    lens = Camera(**four_colour_tables(["GM", "YC"], "GMCY", from_xyz, 1 / (responses @ light)))
    raw = torch.tensor((responses @ light)[[[0, 1], [3, 2]]]).float().repeat(1, 1, 16, 16) / 2
    assert (
        solvers.restore(raw, lens, "direct")[0, :, 9, 9] * torch.tensor(lens.file.color.white_balance)
    ).tolist() == (pytest.approx([0.5] * 3, abs=2e-3))


def test_what_is_no_raw_picture_is_called_what_it_is(cli):
    np.random.default_rng(0).integers(0, 256, (96, 96), np.uint8).tofile("zip.raw")
    said = cli(
        "restore", "zip.raw", "--camera", "rggb", "--size", "96x96", "--bits", 8, "--method", "direct", "-o", "a"
    )
    assert "not a picture" in said
    camsim.write_image("colour.png", scene(3)[0].numpy())
    assert "already demosaicked" in cli("restore", "colour.png", "-o", "b", status=1)
    tifffile.imwrite("odd.tiff", np.zeros((32, 32), np.uint16))
    with tifffile.TiffFile("odd.tiff", mode="r+b") as file:
        file.pages.first.tags[259].overwrite(34661)
    said = cli("restore", "odd.tiff", "--camera", "rggb", "-o", "c", status=1)
    assert "not supported" in said and "damaged" not in said


@pytest.mark.parametrize("kind", ["jpg", "tiff", "bayer-dng"])
def test_results_keep_how_they_were_taken(kind, cli):
    tags = [(271, "s", 0, "Maker"), (272, "s", 0, "Mk 2"), (33434, "2I", 1, (1, 250)), (34855, "H", 1, 800)]
    write_dng("a.dng", codes(bayer()(scene(3))), *tags, (306, "s", 0, "2020:02:03 04:05:06"))
    cli("restore", "a.dng", "--method", "direct", "--format", kind, "-o", "out")
    (path,) = Path("out").glob("a.*")
    if kind == "jpg":
        with Image.open(path) as picture:
            exif = picture.getexif()
            main, own = (exif[271], exif[272]), [exif.get_ifd(34665)[code] for code in (33434, 34855, 36867)]
    else:
        with tifffile.TiffFile(path) as file:
            tags = file.pages.first.tags
            main, own = (tags[271].value, tags[272].value), tags[34665].value
            own = [np.divide(*own["ExposureTime"]), own["ISOSpeedRatings"], own["DateTimeOriginal"]]
            assert file.asarray().shape[:2] == (64, 64)
    assert main == ("Maker", "Mk 2") and (float(own[0]), *own[1:]) == (1 / 250, 800, "2020:02:03 04:05:06")


def test_too_many_bands_on_a_large_tile_are_refused_at_once():
    bands = [str(400 + 5 * step) for step in range(64)]
    lens = Camera(bands=bands, cfa={"tile": np.resize(bands, (16, 16)).tolist()})
    with pytest.raises(InputError, match="64 bands on a 16x16 tile"):
        solvers.restore(torch.zeros(1, 1, 96, 96), lens, "direct")
