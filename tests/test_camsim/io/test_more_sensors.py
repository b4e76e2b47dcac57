"""What real files hold: marked pixels, compression, four colours and EXIF."""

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
from camsim.io.raw import pisp
from camsim.io.raw.container import four_colour_tables

from bayer_files import bayer, codes, write_dng
from helpers import camera, scene, seeded


def opcode(code, number, body):
    data = struct.pack(">5I", 1, number, 0x01030000, 0, len(body)) + body
    return code, 7, len(data), data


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


def test_a_cropped_four_colour_dng_keeps_its_filters(tmp_path):
    matrix = [part for value in (2, 8, 1, 7, 1, 5, 1, 6, 6, 6, 7, 1) for part in (value, 10)]
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (50717, "H", 1, 4095), (33421, "H", 2, (2, 2)), (50721, "2i", 12, matrix)]
    tags += [(33422, "B", 4, (1, 4, 5, 3)), (50710, "B", 4, (1, 4, 3, 5))]
    pixels, crop = np.full((24, 32), 900, np.uint16), [(50719, "H", 2, (1, 0)), (50720, "H", 2, (20, 10))]
    for name, more in (("whole", []), ("cropped", crop)):
        tifffile.imwrite(tmp_path / f"{name}.dng", pixels, photometric=32803, extratags=tags + more, metadata=None)
    whole, cropped = (RawFile(tmp_path / f"{name}.dng")[0].camera for name in ("whole", "cropped"))
    assert torch.equal(cropped.linear_model().weights, whole.linear_model().weights.roll(1, 1))


def test_levels_that_the_pis_compression_cannot_hold_are_refused(tmp_path):
    with pytest.raises(InputError, match="black 4096"):
        camsim.write_raw(tmp_path / "a.raw", torch.rand(1, 1, 8, 16), bayer(), pixel_format="RGGB_PISP_COMP1")
