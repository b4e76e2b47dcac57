"""DNGs, written here from the specification."""

import struct

import numpy as np
import pytest
import rawpy
import tifffile
import torch

import camsim
import solvers
from camsim import InputError, RawFile
from camsim.imaging.color import SRGB_TO_XYZ
from camsim.io.raw.dng_writer import DNG_BLACK, store_dng
from camsim.io.raw.libraw import _hidden_matrix

from helpers import camera

RAMP = (1000 + np.arange(24 * 32).reshape(24, 32)).astype(np.uint16)


def write_dng(path, rgb, gains, matrix, bayer):
    codes = np.moveaxis(rgb, 0, -1) * (65535 - DNG_BLACK) + DNG_BLACK
    store_dng(path, codes.round().astype(np.uint16), gains, matrix, bayer)


def fractions(code, values):
    values = np.ravel(values)
    return code, "2i", len(values), [part for value in values for part in (round(value * 1e6), 10**6)]


def opcodes(code, *items):
    data = struct.pack(">I", len(items))
    data += b"".join(struct.pack(">4I", number, 0x01030000, 1, len(body)) + body for number, body in items)
    return code, 7, len(data), data


@pytest.fixture
def dng(tmp_path):
    def read(pixels, *tags, lens=None, mono=False):
        tags += ((50706, "B", 4, (1, 4, 0, 0)), (50717, "H", 1, 4095))
        tags += () if mono else ((33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)))
        tifffile.imwrite(tmp_path / "a.dng", pixels, photometric="minisblack", extratags=tags, metadata=None)
        with tifffile.TiffFile(tmp_path / "a.dng", mode="r+b") as file:
            file.pages.first.tags[262].overwrite(34892 if mono else 32803)
        return RawFile(tmp_path / "a.dng", lens)[0]

    return read


def test_interleaved_rows_and_columns(dng):
    stored = np.vstack([RAMP[field::5] for field in range(5)])
    frame = dng(np.hstack([stored[:, ::2], stored[:, 1::2]]), (50975, "H", 1, 5), (52547, "H", 1, 2))
    assert np.allclose(frame.raw[0, 0], RAMP / 4095)


def test_the_default_crop_lies_within_the_active_area_and_moves_the_tile(dng):
    frame = dng(RAMP, (50829, "H", 4, (1, 2, 23, 30)), (50719, "H", 2, (3, 2)), (50720, "H", 2, (20, 10)))
    assert np.allclose(frame.raw[0, 0], RAMP[3:13, 5:25] / 4095) and frame.camera.tile == camera("grbg").tile


def test_monochrome_the_noise_profile_and_the_backward_version(dng):
    lens = dng(RAMP, (51041, "d", 2, (2e-4, 9e-6)), mono=True).camera
    assert lens.bands == ("Y",) and (lens.noise.shot, lens.noise.read) == pytest.approx((2e-4, 3e-3))
    sheet = dng(RAMP, (51041, "d", 2, (2e-4, 9e-6)), lens=camera("rggb", sensor={"full_well": 1e3}))
    assert float(sheet.camera.noise.shot) == pytest.approx(1e-3)
    with pytest.raises(InputError, match=r"DNG 1\.8"):
        dng(RAMP, (50707, "B", 4, (1, 8, 0, 0)))


@pytest.mark.parametrize("name", [None, "ov4682"])
def test_gain_maps_undo_shading_that_differs_by_site(dng, name):
    y, x = (np.arange(48)[:, None] + 0.5) / 48, (np.arange(64) + 0.5) / 64
    gains, maps = np.ones((48, 64)), []
    for site, slope in enumerate((1.0, 0.5, 0.6, 0.2)):
        gains[site // 2 :: 2, site % 2 :: 2] = (1 + slope * y + 0.3 * x)[site // 2 :: 2, site % 2 :: 2]
        grid = 1 + slope * np.linspace(0, 1, 3)[:, None] + 0.3 * np.linspace(0, 1, 2)
        head = struct.pack(">10I4dI", site // 2, site % 2, 48, 64, 0, 1, 2, 2, 3, 2, 0.5, 1, 0, 0, 1)
        maps.append((9, head + grid.astype(">f4").tobytes()))
    codes = (256 + 0.5 * 3839 / gains).round().astype(np.uint16)
    frame = dng(codes, opcodes(51009, *maps), (50714, "H", 1, 256), lens=name and camera(name))
    image = solvers.restore(frame.raw, frame.camera, "direct")
    assert (frame.camera.replace(corrections=None).irradiance(image) - 0.5).abs().max() < 0.005


def test_what_is_not_applied_or_is_overridden_is_named(dng):
    tags = (opcodes(51022, (1, bytes(68))), opcodes(51008, (99, b"")), fractions(50730, [0.5]))
    notes = " ".join(dng(RAMP, *tags, lens=camera("rggb", levels={"white": 4000})).notes)
    assert all(word in notes for word in ("WarpRectilinear", "opcode 99", "BaselineExposure", "the file's 0 and 4095"))
    assert not dng(RAMP, fractions(50730, [0])).notes


@pytest.mark.parametrize(("xy", "share"), [((0.4476, 0.4074), 1), ((0.3127, 0.3290), 0), ((0.3805, 0.3768), 0.488)])
def test_colour_matrices_are_blended_for_the_light(dng, xy, share):
    """Tungsten, daylight, and 4000 K, which is 0.488 of the way between them in mireds."""
    warm, cool = np.array([[1.2, -0.5, 0.1], [-0.3, 1.1, 0.3], [0, 0.1, 0.8]]), np.linalg.inv(SRGB_TO_XYZ) * 0.3 + 0.1
    blended, white = share * warm + (1 - share) * cool, np.array([*xy, 1 - sum(xy)])
    neutral = fractions(50728, blended @ white)
    two = dng(RAMP, fractions(50721, warm), fractions(50722, cool), (50778, "H", 1, 17), (50779, "H", 1, 21), neutral)
    one = dng(RAMP, fractions(50721, blended), neutral)
    assert np.allclose(two.camera.file.color.matrix, one.camera.file.color.matrix, atol=0.02)


def test_a_forward_matrix_is_used_as_it_is(dng):
    srgb_to_d50 = [[0.43607, 0.38506, 0.14308], [0.22250, 0.71688, 0.06062], [0.01393, 0.09710, 0.71417]]
    frame = dng(RAMP, fractions(50721, np.eye(3)), fractions(50964, srgb_to_d50), fractions(50728, [0.5, 1, 0.8]))
    assert np.allclose(frame.camera.file.color.matrix, np.eye(3), atol=1e-3)


def test_infrared_turns_with_the_colour_picture(dng, cli):
    dng(RAMP, (274, "H", 1, 6))
    for kind, suffix in (("png", "png"), ("dng", "tiff")):
        cli("restore", "a.dng", "--camera", "ov4682", "--method", "direct", "--format", kind, "-o", kind)
        assert camsim.read_image(f"{kind}/a_ir.{suffix}").shape == (1, 32, 24)


def test_dng_tags_give_the_camera_and_a_camera_file_overrides_them(tmp_path):
    pattern = (1, 1, 0, 0, 1, 1, 0, 0, 2, 2, 1, 1, 2, 2, 1, 1)
    codes = np.pad(np.tile([[600, 610], [620, 630]], (8, 8)), ((3, 0), (1, 0))).astype(np.uint16)
    tags = [(33421, "H", 2, (4, 4)), (33422, "B", 16, pattern), (50706, "B", 4, (1, 4, 0, 0)), (50717, "H", 1, 1130)]
    tags += [(50713, "H", 2, (2, 2)), (50714, "H", 4, (100, 110, 120, 130)), (50829, "H", 4, (3, 1, 19, 17))]
    tifffile.imwrite(
        tmp_path / "a.dng", codes, photometric=32803, extratags=[*tags, (50728, "2I", 3, (1, 2, 1, 1, 1, 4))]
    )
    frame = RawFile(tmp_path / "a.dng")[0]
    assert frame.camera.tile == camera("quad-bayer").tile and frame.camera.file.color.white_balance == [2, 1, 4]
    assert torch.allclose(frame.raw, torch.full((1, 1, 16, 16), 0.5))
    assert RawFile(tmp_path / "a.dng", camera("bggi"))[0].camera.bands == tuple("RGBI")


@pytest.mark.parametrize("bayer", [False, True])
def test_libraw_develops_our_dngs_to_the_same_colour(tmp_path, bayer):
    colour, gains = np.array([0.1, 0.3, 0.15]), np.array([2.0, 1, 1.5])
    matrix = np.array([[1.5, -0.3, -0.2], [-0.2, 1.4, -0.2], [0, -0.4, 1.4]])
    write_dng(tmp_path / "a.dng", colour[:, None, None] * np.ones((3, 64, 80)), gains, matrix, bayer)
    with rawpy.imread(str(tmp_path / "a.dng")) as raw:
        developed = raw.postprocess(
            gamma=(1, 1), no_auto_bright=True, use_camera_wb=True, output_bps=16, adjust_maximum_thr=0
        )
    assert developed[32, 40] / 65535 == pytest.approx(matrix @ (gains * colour), abs=3e-3)
    if bayer:
        assert np.allclose(RawFile(tmp_path / "a.dng")[0].camera.file.color.matrix, matrix, atol=1e-4)
    else:
        with pytest.raises(InputError, match="already demosaicked"):
            RawFile(tmp_path / "a.dng")[0]


@pytest.mark.parametrize("order", "<>")
def test_a_dng_with_row_black_levels_and_a_white_point(tmp_path, order):
    black = np.arange(1200) % 7
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50717, "H", 1, 1006)]
    tags += [(50716, "2i", 1200, np.column_stack([300 * black, black * 0 + 300]).ravel().tolist())]
    tags += [(50721, "2i", 9, np.column_stack([np.eye(3, dtype=int).ravel(), [1] * 9]).ravel().tolist())]
    codes = (500 + black[:, None] + np.zeros(8)).astype(np.uint16)
    tifffile.imwrite(
        tmp_path / "a.dng", codes, byteorder=order, photometric=32803, extratags=[*tags, (50729, "2I", 2, (1, 4, 1, 2))]
    )
    frame = RawFile(tmp_path / "a.dng")[0]
    assert np.allclose(frame.raw, 0.5) and frame.camera.file.color.white_balance == pytest.approx([2, 1, 2])


def test_the_default_crop_does_not_move_the_picture_under_a_camera_file(dng):
    crop = (50719, "H", 2, (6, 5)), (50720, "H", 2, (20, 12))
    assert np.allclose(dng(RAMP, *crop, lens=camera("bggi")).raw[0, 0], RAMP[4:16, 4:24] / 4095)
    for lens in (camera("gbrg"), camera("bggi", raw={"size": "20x12"}, corrections={"defects": [[1, 1]]})):
        assert np.allclose(dng(RAMP, *crop, lens=lens).raw[0, 0], RAMP[5:17, 6:26] / 4095)
    assert dng(RAMP, *crop, lens=camera("rggb", corrections={"defects": [[1, 1]]})).raw.shape[2:] == RAMP.shape


def test_a_matrix_that_libraw_applies_can_be_read_off_its_pictures(tmp_path):
    matrix = np.array([[1.5, -0.3, -0.2], [-0.2, 1.4, -0.2], [0, -0.4, 1.4]])
    colours = np.random.default_rng(0).uniform(0.1, 0.3, (3, 8, 8)).repeat(8, 1).repeat(8, 2)
    write_dng(tmp_path / "a.dng", colours, np.array([2.0, 1, 1.5]), matrix, True)
    with rawpy.imread(str(tmp_path / "a.dng")) as raw:
        assert np.allclose(_hidden_matrix(raw)["matrix"], matrix, atol=0.01)
