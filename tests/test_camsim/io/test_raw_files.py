import contextlib
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

import solvers
from camsim import Camera, GaussianBlur, InputError, RawFile, inspect_raw, write_raw
from camsim.analysis.statistics import estimate_noise
from camsim.io.raw.writer import dump_bytes
from camsim.model.schema import RawLayout

from helpers import camera, scene, seeded, write_pgm

WIDTH, HEIGHT = 328, 240
SIZE = {"size": f"{WIDTH}x{HEIGHT}"}


def pack(codes, layout):
    return dump_bytes(codes, layout, "")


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
    {"bits": 10, "packing": "lsb"},
    {"bits": 12, "packing": "lsb"},
    {"bits": 10, "packing": "msb"},
    {"bits": 10, "packing": "gige"},
    {"bits": 12, "packing": "gige", "stride": 512},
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


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("bits", [10, 12, 14])
def test_dim_high_aligned_frames_are_read_rightly_or_refused(tmp_path, order, bits):
    codes, path = shot(bits)[1] >> 17 - bits, tmp_path / "a.raw"
    path.write_bytes(pack(codes, RawLayout(bits=bits, bit_align="high", byte_order=order)))
    assert np.allclose(
        RawFile(path, camera("bggi"), **SIZE, bits=bits, bit_align="high")[0].raw[0, 0], codes / (2**bits - 1)
    )
    if bits == 10:  # read low, it would have four bits
        assert np.allclose(RawFile(path, camera("bggi"), **SIZE, bits=bits)[0].raw[0, 0], codes / 1023)
    else:
        with pytest.raises(InputError, match="--bit-align high or low"):
            RawFile(path, camera("bggi"), **SIZE, bits=bits)[0]


def test_the_black_level_settles_a_dark_frames_alignment(tmp_path):
    codes = np.random.default_rng(0).normal(200, 0.7, (HEIGHT, WIDTH)).round().astype("<u2")
    lens = camera("rggb", levels={"black": 200, "white": 4095})
    for stored in (codes << 4, codes, codes // 16 * 16 + 16):
        stored.tofile(tmp_path / "a.raw")
        assert RawFile(tmp_path / "a.raw", lens, **SIZE)[0].raw.abs().max() < 0.003


@pytest.mark.parametrize(("white", "flags"), [(32767, {"bits": 15}), (30000, {}), (8191, {"bits": 13}), (4000, {})])
def test_a_stated_white_is_never_realigned(tmp_path, white, flags):
    codes = (shot(16)[1] * (white / 65535)).astype("<u2")
    codes.tofile(tmp_path / "a.raw")
    lens = camera("bggi", levels=None if flags else {"white": white})
    assert np.allclose(RawFile(tmp_path / "a.raw", lens, **SIZE, **flags)[0].raw[0, 0], codes / white)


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


@pytest.mark.parametrize("suffix", ["npy", "png", "tif"])
@pytest.mark.parametrize(
    "layout",
    [
        {"bits": 10, "packing": "mipi", "stride": 416},
        {"bits": 12, "packing": "lsb"},
        {"bits": 12},
        {"bits": 10, "rows_above": 2},
    ],
    ids=str,
)
def test_bytes_in_any_container_obey_the_flags_as_a_dump_does(tmp_path, suffix, layout):
    (raw, codes), path = shot(layout["bits"]), tmp_path / f"a.{suffix}"
    rows = np.frombuffer(pack(codes, RawLayout(**layout)), np.uint8).reshape(HEIGHT + layout.get("rows_above", 0), -1)
    {"npy": np.save, "png": lambda p, r: cv2.imwrite(str(p), r), "tif": tifffile.imwrite}[suffix](path, rows)
    lens, flags = sensor(layout["bits"]), {key: value for key, value in layout.items() if key != "stride"}
    for file in (RawFile(path, lens, **SIZE, **flags), RawFile(path, lens.replace(raw=SIZE | layout))):
        assert torch.allclose(file[0].raw, raw, atol=1e-6)
    with pytest.raises(InputError):
        RawFile(path, lens)[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"size": "320x240"}, "not 320x240"),
        ({"packing": "mipi", "bits": 10}, "not packed bytes"),
        ({"stride": 700}, "stride is not 700"),
        ({"offset": 8}, "drop --offset"),
        ({"bits": 8}, "cannot reach the white level"),
        ({"pixel_format": "BayerRG10", "bits": 12}, "means --bits 10"),
    ],
)
def test_flags_that_a_picture_contradicts_are_refused(tmp_path, flags, message):
    cv2.imwrite(str(tmp_path / "a.png"), shot()[1])
    with pytest.raises(InputError, match=message):
        RawFile(tmp_path / "a.png", sensor(), **flags)[0]


def test_a_cameras_dump_layout_does_not_bind_its_unpacked_pictures(tmp_path):
    raw, codes = shot()
    cv2.imwrite(str(tmp_path / "a.png"), codes)
    lens = sensor().replace(raw=SIZE | {"bits": 10, "packing": "mipi", "stride": 416, "rows_above": 2})
    assert torch.allclose(RawFile(tmp_path / "a.png", lens)[0].raw, raw, atol=1e-6)


@pytest.mark.parametrize("axis", [0, 2])
def test_site_planes_are_one_frame_if_the_size_says_so_and_are_never_taken_for_four(tmp_path, axis):
    raw, codes = shot(10, "rggb")
    np.save(tmp_path / "a.npy", np.stack([codes[y::2, x::2] for y in (0, 1) for x in (0, 1)], axis))
    file = RawFile(tmp_path / "a.npy", sensor(10, "rggb"), **SIZE)
    assert len(file) == 1 and torch.allclose(file[0].raw, raw, atol=1e-6)
    with pytest.raises(InputError, match=f"--size {WIDTH}x{HEIGHT}"):
        RawFile(tmp_path / "a.npy", sensor(10, "rggb"))[0]


def test_companded_codes_are_made_linear(tmp_path):
    knees = [[0, 0], [2048, 2048], [3072, 16384], [4095, 65535]]
    lens = camera("mono", levels={"black": 48, "white": 65535, "knees": knees})
    np.array([[48, 2048], [2560, 4095]], "<u2").tofile(tmp_path / "a.raw")
    raw = RawFile(tmp_path / "a.raw", lens, size="2x2")[0].raw
    assert (raw.flatten() * 65487 + 48).tolist() == pytest.approx([48, 2048, 9216, 65535])
    simulated = lens(scene(1, 32))
    write_raw(tmp_path / "b.raw", simulated, lens)
    assert torch.allclose(RawFile(tmp_path / "b.raw", lens, size="32x32")[0].raw, simulated, atol=1e-6)
    with pytest.raises(InputError, match="white is linear"):
        camera("mono", levels={"white": 4095, "knees": knees})


@pytest.mark.parametrize("marker", [np.nan, np.inf, -3.4e38, 3.4e38, -9999])
def test_pixels_without_data_are_mended_or_refused(tmp_path, marker):
    clean = shot()[0][0, 0].numpy()
    holed = clean.copy()
    holed[30:33, 41:47] = holed[0, 0] = marker
    np.save(tmp_path / "a.npy", holed)
    frame = RawFile(tmp_path / "a.npy", camera("bggi"))[0]
    assert np.abs(frame.raw[0, 0].numpy() - clean).max() < 0.3 and "without data" in frame.notes[0]
    assert (frame.raw[0, 0].numpy() == clean)[holed == clean].all()
    holed[:40] = marker
    np.save(tmp_path / "a.npy", holed)
    with pytest.raises(InputError, match="hold no data"):
        RawFile(tmp_path / "a.npy", camera("bggi"))[0]


@pytest.mark.parametrize(
    ("size", "said"), [(f"{2 * WIDTH}x{HEIGHT // 2}", "twice"), (f"{WIDTH // 2}x{HEIGHT}", "half")]
)
def test_a_width_that_is_off_by_two_is_doubted(tmp_path, size, said):
    shot()[1].tofile(tmp_path / "a.raw")
    assert said in RawFile(tmp_path / "a.raw", sensor(), size=size)[0].notes[-1]


@pytest.mark.parametrize("layout", [{"bits": 10}, {"bits": 10, "packing": "mipi", "stride": 416}], ids=str)
@pytest.mark.parametrize(("header", "cut"), [(32, 0), (0, 5000), (32, 5000)])
def test_frames_with_headers_or_a_cut_end_are_read_by_their_stride(tmp_path, layout, header, cut):
    path, frames = tmp_path / "a.raw", [np.roll(shot()[1], 4 * n, 1) for n in range(3)]
    parts = [b"H" * header + pack(codes, RawLayout(**layout)) for codes in frames]
    path.write_bytes(b"".join(parts)[: -cut or None])
    with pytest.raises(InputError, match="--frame-stride" + (f" {len(parts[0])}" if not (header and cut) else "")):
        RawFile(path, sensor(), **SIZE, **layout)
    file = RawFile(path, sensor(), **SIZE, **layout, offset=header, frame_stride=len(parts[0]))
    assert len(file) == 3
    for index, codes in enumerate(frames[: 2 if cut else 3]):
        assert np.allclose(file[index].raw[0, 0], (codes - 16.0) / (1023 - 16), atol=1e-6)
    if cut:
        with pytest.raises(InputError, match="after 2 whole frames, it is cut short"):
            file[2]


def test_a_frame_stride_is_written_and_is_refused_where_it_cannot_hold(tmp_path):
    raw, step = shot()[0], 2 * WIDTH * HEIGHT + 100
    write_raw(tmp_path / "a.raw", raw, sensor(), frame_stride=step)
    (tmp_path / "a.raw").write_bytes(2 * (tmp_path / "a.raw").read_bytes())
    first, second = RawFile(tmp_path / "a.raw", sensor(), **SIZE, frame_stride=step)
    assert torch.equal(first.raw, second.raw) and torch.allclose(first.raw, raw, atol=1e-3)
    with pytest.raises(InputError, match="more than the frame stride"):
        RawFile(tmp_path / "a.raw", sensor(), **SIZE, frame_stride=100)
    write_raw(tmp_path / "a.png", raw, sensor())
    with pytest.raises(InputError, match="drop --frame-stride"):
        RawFile(tmp_path / "a.png", sensor(), frame_stride=step)[0]
    assert RawFile(tmp_path / "a.png", sensor().replace(raw={"frame_stride": step}))[0].raw.shape == raw.shape


@pytest.mark.parametrize(("header", "cut"), [(32, 0), (0, 5001)])
def test_inspect_tells_the_rows_of_a_dump_that_they_do_not_fill(tmp_path, header, cut):
    (tmp_path / "a.raw").write_bytes((b"H" * header + shot()[1].tobytes())[: -cut or None])
    with pytest.raises(InputError, match=f"rows of {2 * WIDTH} bytes, and {(header - cut) % (2 * WIDTH)} bytes over"):
        inspect_raw(tmp_path / "a.raw")


def test_inspect_takes_a_folder_and_quotes_its_advice(cli, tmp_path):
    write_raw(tmp_path / "my dumps/a b.raw", shot()[0], sensor())
    assert "restore 'my dumps/a b.raw' --camera 'a b_camera.toml'" in cli("inspect", "my dumps")


def test_high_aligned_data_against_a_stated_low_name_the_flag(tmp_path):
    (shot()[1] << 6).tofile(tmp_path / "a.raw")
    with pytest.raises(InputError, match="pass --bit-align high"):
        RawFile(tmp_path / "a.raw", sensor(), **SIZE, bit_align="low")[0]


def dim_dump(lens, seed=0):
    """Codes that fit one byte, of a view that darkens from left to right."""
    light = scene(4, 192, 256, seed) * torch.linspace(0.2, 0.02, 256)
    return (16 + 1000 * lens(0.2 * light + torch.linspace(0.12, 0, 256))[0, 0].numpy()).round().astype("<u2")


def test_status_rows_do_not_turn_a_dim_frames_byte_order(cli):
    status = np.random.default_rng(0).integers(0, 1024, (2, 256)).astype("<u2") * (np.arange(256) < 40)
    np.vstack([status, dim_dump(camera())]).astype("<u2").tofile("frame.raw")
    assert "little-endian" in cli("inspect", "frame.raw")


def test_headers_of_single_frames_are_not_silently_read_as_one(cli):
    Path("film.raw").write_bytes((bytes(64) + dim_dump(camera()).tobytes()) * 3)
    flags = ("--camera", "rgbir-2x2", "--size", "256x192", "--bits", 10, "--method", "direct")
    assert "begin part way across" in cli("restore", "film.raw", *flags, "--offset", 192, "-o", "wrong")
    assert "part way" not in cli("restore", "film.raw", *flags, "--offset", 64, "--frame-stride", 98368, "-o", "right")


def test_a_starter_file_takes_no_more_ir_from_a_colour_than_the_frame_allows(cli):
    filters = {"R": [0.9, 0, 0, 0.5], "G": [0, 0.3, 0, 0.15], "B": [0, 0, 0.2, 0.1], "I": [0, 0, 0, 0.4]}
    lens = camera(cfa={"filters": filters})
    light = scene(4, 192, 256) / 2  # its grating has a period of its own, which must not hide the tile's
    light[:, 3] += 0.2
    write_raw("frame.raw", lens(light), lens, bits=10)
    assert "2x2 RGB-IR" in cli("inspect", "frame.raw")
    frame = RawFile("frame.raw", Camera.load("frame_camera.toml"))[0]
    assert solvers.restore(frame.raw, frame.camera, "direct").mean((2, 3)).min() > 0
