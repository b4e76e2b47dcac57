import contextlib

import cv2
import numpy as np
import pytest
import rawpy
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

from camsim import GaussianBlur, InputError, RawFile
from camsim.analysis.inspection import inspect_raw
from camsim.analysis.statistics import estimate_noise
from camsim.io.dng import write_dng
from camsim.io.images import parse_pnm
from camsim.io.packing import pack, unpack
from camsim.model.schema import RawLayout

from helpers import camera, scene, seeded, write_pgm

WIDTH, HEIGHT = 328, 240
SIZE = {"size": f"{WIDTH}x{HEIGHT}"}


def sensor(bits=10, name="bggi"):
    return camera(name, levels={"black": 2 ** (bits - 6), "white": 2**bits - 1}, noise={"shot": 2e-5, "read": 1e-3})


def shot(bits=10, name="bggi"):
    lens = sensor(bits, name)
    light = (
        GaussianBlur([1.5])(scene(len(lens.bands), HEIGHT, WIDTH))
        * torch.tensor([1.3, 1.5, 0.6, 0.5])[: len(lens.bands), None, None]
    )
    raw = lens(light, seeded())
    return raw, (raw[0, 0] * lens.quantize.span + lens.quantize.black).round().numpy().astype(np.uint16)


@pytest.mark.parametrize(
    ("data", "bits", "pixels"),
    [
        ("FF008001E4", 10, [1020, 1, 514, 7]),
        ("AB123C", 12, [0xABC, 0x123]),
        ("FF008001410C10", 14, [16321, 49, 8192, 68]),
    ],
)
def test_mipi_by_the_specification(data, bits, pixels):
    assert unpack(np.frombuffer(bytes.fromhex(data), np.uint8)[None], len(pixels), bits, "mipi").tolist() == [pixels]


@given(st.sampled_from([10, 12, 14]), st.integers(1, 23), st.integers(0, 99))
def test_packing_round_trips(bits, width, seed):
    codes = np.random.default_rng(seed).integers(2**bits, size=(3, width))
    rows = np.frombuffer(pack(codes, RawLayout(bits=bits, packing="mipi")), np.uint8).reshape(3, -1)
    assert (unpack(rows, width, bits, "mipi") == codes).all()


DUMPS = [
    {"bits": 8},
    {"bits": 10},
    {"bits": 10, "bit_align": "high"},
    {"bits": 12, "byte_order": "big"},
    {"bits": 14, "bit_align": "high", "byte_order": "big"},
    {"bits": 10, "stride": 704, "rows_above": 2, "rows_below": 4},
    {"bits": 10, "packing": "mipi", "stride": 416},
    {"bits": 12, "packing": "mipi"},
    {"bits": 14, "packing": "mipi"},
]


@pytest.mark.parametrize("layout", DUMPS, ids=str)
def test_every_dump_reads_the_same_and_is_recognised(tmp_path, layout):
    (raw, codes), path = shot(layout["bits"]), tmp_path / "a.raw"
    path.write_bytes(2 * pack(codes, RawLayout(**layout)))
    inferred = {key: value for key, value in layout.items() if key not in ("bit_align", "byte_order")}
    for given_layout in (layout, inferred):
        file = RawFile(path, sensor(layout["bits"]), **SIZE, **given_layout)
        assert len(file) == 2 and torch.allclose(file[1].raw, raw, atol=1e-6)
    found = inspect_raw(path)
    assert found.camera.raw.size == (WIDTH, HEIGHT) and found.camera.levels.white == 2 ** layout["bits"] - 1
    assert found.facts["frames"] == "2" and found.facts["tile"].replace("B", "R").startswith("RGRG/GIGI")
    assert torch.allclose(RawFile(path, sensor(layout["bits"]), **found.camera.raw.plain())[0].raw, raw, atol=1e-6)


FORMS = {
    "plain.png": lambda p, c: cv2.imwrite(str(p), c),
    "shifted.png": lambda p, c: cv2.imwrite(str(p), c << 6),
    "repeated.tif": lambda p, c: tifffile.imwrite(p, c << 6 | c >> 4),
    "stretched.png": lambda p, c: cv2.imwrite(str(p), (c * (65535 / 1023)).round().astype(np.uint16)),
    "three.PNG": lambda p, c: cv2.imwrite(str(p), np.dstack([c] * 3)),
    "alpha.png": lambda p, c: cv2.imwrite(str(p), np.dstack([c] * 3 + [np.full_like(c, 65535)])),
    "pages.tiff": lambda p, c: tifffile.imwrite(p, np.stack([c, c]), compression="lzw", byteorder=">"),
    "a.pgm": lambda p, c: write_pgm(p, c, 1023),
    "codes.npy": lambda p, c: np.save(p, c.astype(">i4")),
    "floats.npy": lambda p, c: np.save(p, (c[None, None] - 16.0) / 1007),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_container_reads_the_same(tmp_path, name):
    raw, codes = shot()
    FORMS[name](tmp_path / name, codes)
    assert torch.allclose(RawFile(tmp_path / name, sensor())[-1].raw, raw, atol=1e-6)


@pytest.mark.parametrize(
    ("stored", "lens", "flags", "message"),
    [
        ({"bits": 10, "packing": "mipi"}, sensor(), SIZE, "would fit: --size 328x240 --bits 10 --packing mipi"),
        ({"bits": 10, "stride": 704}, sensor(), SIZE, "--stride 704"),
        ({"bits": 8}, sensor(), SIZE | {"bits": 10}, "would fit: --size 328x240 --bits 8"),
        ({"bits": 10}, sensor(), {}, "pass --size"),
        ({"bits": 10}, sensor(), {"size": "99999x99999"}, "limit"),
        ({"bits": 12}, sensor(), SIZE, "far above the white level"),
        ({"bits": 10}, sensor(16), SIZE, "far below the black level"),
        ({"bits": 10}, camera("bggi"), SIZE, "does not tell the white level"),
        ({"bits": 10, "byte_order": "big"}, sensor(), SIZE | {"byte_order": "little"}, "big-endian"),
        ({"bits": 10, "packing": "mipi"}, camera("bggi"), {"size": "410x240", "bits": 8}, "looks MIPI-packed"),
    ],
)
def test_wrong_layouts_are_refused_with_the_cause(tmp_path, stored, lens, flags, message):
    (tmp_path / "a.raw").write_bytes(pack(shot(stored["bits"])[1], RawLayout(**stored)))
    with pytest.raises(InputError, match=rf"a\.raw: .*{message}"):
        RawFile(tmp_path / "a.raw", lens, **flags)[0]


def test_a_wrong_tile_is_noticed(tmp_path):
    np.save(tmp_path / "a.npy", shot()[0][0, 0].numpy())
    assert not RawFile(tmp_path / "a.npy", camera("bggi"))[0].notes
    for wrong in ("rggb", "gibg"):
        assert "tile" in RawFile(tmp_path / "a.npy", camera(wrong))[0].notes[0]


@pytest.mark.parametrize(
    ("name", "period"), [("grbg", "2x2"), ("quad-bayer", "4x4"), ("x-trans", "6x6"), ("ov4682", "2x2")]
)
def test_inspect_finds_the_period(tmp_path, name, period):
    cv2.imwrite(str(tmp_path / "a.png"), shot(12, name)[1])
    assert inspect_raw(tmp_path / "a.png").facts["tile"].endswith(period)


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


@given(st.sampled_from([b"", b"P5 ", b"P5\n2 2\n", b"P2 2 1 9 ", b"P6 1 1 300\n"]), st.binary(max_size=24))
def test_fuzzed_pgm_is_read_within_its_maxval_or_refused(prefix, rest):
    with contextlib.suppress(InputError):
        pixels, largest = parse_pnm(prefix + rest, "a")
        assert pixels.ndim == 3 and pixels.max() <= largest


@given(
    st.binary(max_size=300),
    st.sampled_from([".raw", ".png", ".tif", ".npy", ".dng", ".nef"]),
    st.fixed_dictionaries(
        {"size": st.tuples(st.integers(-1, 6), st.integers(1, 4))},
        optional={
            "bits": st.integers(7, 17),
            "packing": st.just("mipi"),
            "stride": st.integers(0, 20),
            "offset": st.integers(0, 9),
        },
    ),
)
def test_fuzzed_files_are_read_in_range_or_refused(tmp_path_factory, data, suffix, layout):
    path = tmp_path_factory.getbasetemp() / f"fuzz{suffix}"
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        assert RawFile(path, camera("mono"), **layout)[0].raw.max() <= 1
    with contextlib.suppress(InputError):
        assert inspect_raw(path).preview.ndim == 3


def test_noise_is_estimated_from_one_frame():
    lens = camera("rggb", noise={"shot": 4e-4, "read": 8e-3})
    shot_noise, read = estimate_noise(lens(GaussianBlur([5.0])(scene(3, 400)), seeded())[0, 0].numpy(), (2, 2))
    assert shot_noise * 0.2 + read**2 == pytest.approx(lens.noise.variance(0.2), rel=0.15)


@pytest.mark.parametrize("flags", [{}, {"bit_align": "high"}])
@pytest.mark.parametrize("order", ["little", "big"])
def test_dim_high_aligned_frames(tmp_path, order, flags):
    codes = shot(14)[1] // 8
    (tmp_path / "a.raw").write_bytes(pack(codes, RawLayout(bits=14, bit_align="high", byte_order=order)))
    raw = RawFile(tmp_path / "a.raw", camera("bggi"), **SIZE, bits=14, **flags)[0].raw
    assert np.allclose(raw[0, 0], codes / 16383, atol=1e-6)


def test_a_wrong_alignment_and_a_doubtful_depth_are_refused(tmp_path):
    (tmp_path / "a.raw").write_bytes(pack(shot(12)[1], RawLayout(bits=12)))
    with pytest.raises(InputError, match="low-aligned"):
        RawFile(tmp_path / "a.raw", sensor(12), **SIZE, bit_align="high")[0]
    (tmp_path / "a.raw").write_bytes(2 * pack(shot(8)[1], RawLayout(bits=8)))
    with pytest.raises(InputError, match="pass --bits"):
        RawFile(tmp_path / "a.raw", camera("bggi"), **SIZE)[0]


def test_a_dump_read_at_the_wrong_width_is_doubted(tmp_path):
    shot()[1].tofile(tmp_path / "a.raw")
    assert not RawFile(tmp_path / "a.raw", sensor(), **SIZE)[0].notes
    ramp = np.tile(np.linspace(20, 900, WIDTH), HEIGHT).astype(np.uint16)
    ramp.tofile(tmp_path / "a.raw")
    assert "rows do not line up" in RawFile(tmp_path / "a.raw", sensor(), size=f"{HEIGHT}x{WIDTH}")[0].notes[-1]
