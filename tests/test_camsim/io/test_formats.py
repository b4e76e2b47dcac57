"""Every container and packing: bit for bit, by any name, and damaged."""

import gzip
import struct
from pathlib import Path

import cv2
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from camsim import InputError, RawFile, inspect_raw
from camsim.choices import DEPTHS
from camsim.io.pixel_formats import pixel_format
from camsim.io.raw.packing import pack, unpack
from camsim.io.raw.writer import dump_bytes
from camsim.model.schema import RawLayout

from helpers import camera

MONO = camera("mono", levels={"white": 4095})
PACKINGS = [
    (packing, bits) for packing, depths in DEPTHS.items() for bits in depths if packing != "pisp"
]  # which is lossy


def frames(count=3, height=16, width=24, seed=0):
    ramp = 300 + 40 * np.arange(height)[:, None] + 30 * np.arange(width) + 200 * np.arange(count)[:, None, None]
    return (ramp + np.random.default_rng(seed).integers(40, size=ramp.shape)).astype(np.uint16)


def ser(stack, colour=0, flag=0, order="<"):
    header = struct.pack("<14s7i136x", b"LUCAM-RECORDER", 0, colour, flag, *stack.shape[:0:-1], 12, len(stack))
    return header + stack.astype(f"{order}u2").tobytes() + bytes(8 * len(stack))


def pgm(frame):
    return f"P5 {frame.shape[1]} {len(frame)} 4095\n".encode() + frame.astype(">u2").tobytes()


def save_fits(path, stack, **cards):
    fits.PrimaryHDU(stack.copy(), fits.Header(list(cards.items()))).writeto(path, overwrite=True)


def save_dng(path, stack):
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    tifffile.imwrite(path, stack[0], photometric=32803, extratags=[*tags, (50717, "H", 1, 4095)])


#: How each saves a stack; those in `SINGLE` save its first frame.
WRITERS = {
    "a.npy": np.save,
    "stack.npz": lambda p, s: np.savez_compressed(p, raw=s, gain=2.0, matrix=np.eye(3)),
    "series.npz": lambda p, s: np.savez(p, **{f"frame{9 + i}": frame for i, frame in enumerate(s)}),
    "a.mat": lambda p, s: scipy.io.savemat(p, {"raw": np.moveaxis(s, 0, 2).astype(float), "note": "text"}),
    "a.tif": lambda p, s: tifffile.imwrite(p, s, photometric="minisblack", metadata=None),
    "a.pgm": lambda p, s: p.write_bytes(b"\n".join(map(pgm, s)) + b"\r\n"),
    "a.ser": lambda p, s: p.write_bytes(ser(s)),
    "big.ser": lambda p, s: p.write_bytes(ser(s, flag=1, order=">")),
    "by-the-specification.ser": lambda p, s: p.write_bytes(ser(s, flag=1)),
    "a.fits": save_fits,
    "up.fits": lambda p, s: save_fits(p, s[:, ::-1], ROWORDER="BOTTOM-UP"),
    "a.png": lambda p, s: cv2.imwrite(str(p), s[0]),
    "a.dng": save_dng,
}
SINGLE = ("a.png", "a.dng")


def codes(path):
    return [(frame.raw[0, 0].numpy() * 4095).round() for frame in RawFile(path, MONO)]


@pytest.mark.parametrize(
    ("data", "packing", "bits", "pixels"),
    [
        ("FF008001E4", "mipi", 10, [1020, 1, 514, 7]),
        ("AB123C", "mipi", 12, [0xABC, 0x123]),
        ("FF008001410C10", "mipi", 14, [16321, 49, 8192, 68]),
        ("BC3A12", "lsb", 12, [0xABC, 0x123]),
        ("FF0700A000", "lsb", 10, [1023, 1, 512, 2]),
        ("FFC0180002", "msb", 10, [1023, 1, 512, 2]),
        ("AB3C12", "gige", 12, [0xABC, 0x123]),
        ("FF2180", "gige", 10, [1021, 514]),
    ],
)
def test_packings_by_their_specifications(data, packing, bits, pixels):
    assert unpack(np.frombuffer(bytes.fromhex(data), np.uint8)[None], len(pixels), bits, packing).tolist() == [pixels]


@given(st.sampled_from(PACKINGS), st.integers(1, 23), st.integers(1, 4), st.integers(0, 3), st.integers(0, 99))
def test_every_packing_round_trips_at_any_width(tmp_path_factory, form, width, height, margin, seed):
    (packing, bits), path = form, tmp_path_factory.getbasetemp() / "packed.raw"
    values = np.random.default_rng(seed).integers(2**bits, size=(height, width))
    assert (unpack(pack(values, bits, packing), width, bits, packing) == values).all()
    layout = {"bits": bits, "packing": packing, "size": (width, height), "columns_left": margin, "rows_below": margin}
    path.write_bytes(dump_bytes(values, RawLayout(**layout), ""))
    assert np.allclose(RawFile(path, camera("mono"), **layout)[0].raw[0, 0], values / (2**bits - 1))


@pytest.mark.parametrize(
    ("names", "bits", "packing", "tile"),
    [
        ("BayerRG12p bayerrg12p", 12, "lsb", "RGGB"),
        ("BayerGB10Packed", 10, "gige", "GBRG"),
        ("Mono10p", 10, "lsb", None),
        ("pgAA SGRBG10P V4L2_PIX_FMT_SGRBG10P SGRBG10_CSI2P", 10, "mipi", "GRBG"),
        ("pGCC SGBRG12P", 12, "mipi", "GBRG"),
        ("BA10 SGRBG10 BayerGR10", 10, "none", "GRBG"),
        ("BA81 SBGGR8 BayerBG8", 8, "none", "BGGR"),
        ("BYR2", 16, "none", "BGGR"),
        ("GREY Mono8 R8", 8, "none", None),
        ("Y10P R10_CSI2P", 10, "mipi", None),
        ("Y10B", 10, "msb", None),
        ("SBGGI10", 10, "none", "BGGI"),
    ],
)
def test_pixel_format_names(names, bits, packing, tile):
    for found in map(pixel_format, names.split()):
        assert (found.layout, found.tile) == ({"bits": bits, "packing": packing}, tile)


def test_a_pixel_format_gives_the_tile_and_is_checked_against_the_camera_and_the_data(tmp_path):
    path, values = tmp_path / "a.raw", frames(1, 32, 64)[0]
    path.write_bytes(pack(values, 12, "lsb").tobytes())

    def read(lens, name):
        return RawFile(path, lens, size="64x32", pixel_format=name)[0]

    frame = read(None, "BayerGR12p")
    assert frame.camera.tile == camera("grbg").tile and np.allclose(frame.raw[0, 0], values / 4095)
    assert "in place of BayerGR12p's" in read(camera("bggi"), "BayerGR12p").notes[0]
    with pytest.raises(InputError, match="and the camera RG/GB"):
        read(camera("rggb"), "BayerGR12p")
    with pytest.raises(InputError, match="--packing lsb"):
        read(None, "Mono12Packed")


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=5)
@given(st.integers(2, 5), st.integers(16, 30), st.integers(16, 30), st.integers(0, 99))
def test_every_container_round_trips_by_any_name(tmp_path_factory, name, count, height, width, seed):
    stack, path = frames(count, height, width, seed), tmp_path_factory.getbasetemp() / name
    WRITERS[name](path, stack)
    expected = stack[:1] if name in SINGLE else stack
    assert np.array_equal(codes(path), expected)
    assert np.array_equal(codes(path.replace(path.with_name("misnamed.raw"))), expected)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=25)
@given(st.data())
def test_a_damaged_file_gives_frames_in_range_or_one_line(tmp_path_factory, name, data):
    stack, path = frames(), tmp_path_factory.getbasetemp() / name
    WRITERS[name](path, stack)
    content, cut = bytearray(path.read_bytes()), data.draw(st.booleans())
    at = data.draw(st.integers(0, len(content) - 1) | st.integers(0, 300))
    content[at] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content[:at] if cut else content)
    try:
        found = codes(path)
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    else:
        assert all(np.isfinite(frame).all() and frame.max() <= 4095 for frame in found)
        # A PGM has no count of images, so one that is cut between two is whole.
        assert not cut or np.array_equal(found, stack[: len(found) if name in (*SINGLE, "a.pgm") else 3])


def test_the_whole_frames_of_a_file_that_is_cut_short_are_restored(cli):
    Path("a.ser").write_bytes(ser(frames(4), colour=9)[:-900])
    said = cli("restore", "a.ser", "--method", "direct", "-o", "out", status=1)
    assert "after 2 whole frames, it is cut short" in said and "2 restored" in said


def test_tiff_pages_of_another_size_are_frames_and_previews_are_named(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in (frames()[0], frames()[1, :12], frames()[2, :3, :4]):
            file.write(page)
    found = list(RawFile(tmp_path / "a.tif", MONO))
    assert [frame.raw.shape[2] for frame in found] == [16, 12] and "passed over: 3" in found[0].notes[0]


def test_fits_and_ser_state_their_tiles(tmp_path):
    save_fits(tmp_path / "a.fits", frames(1)[0, ::-1] << 4, BAYERPAT="RGGB", XBAYROFF=1, ROWORDER="BOTTOM-UP")
    (tmp_path / "a.ser").write_bytes(ser(frames(1) << 4, colour=9))
    for name, white in (("a.fits", 65535 / 16), ("a.ser", 4095)):
        frame = RawFile(tmp_path / name)[0]
        assert frame.camera.tile == camera("grbg").tile and np.allclose(frame.raw[0], frames(1) / white)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(bytes(range(256)) * 3, mtime=0), "gzip format"),
        (b"\x89HDF\r\n\x1a\n".ljust(768, b"x"), "HDF5 format"),
        (b"RIFF1234AVI LIST".ljust(768, b"x"), "AVI format"),
        (b"MATLAB 7.3 MAT-file".ljust(768), "-v7"),
    ],
    ids=["gzip", "HDF5", "AVI", "MATLAB"],
)
def test_a_file_with_a_header_is_never_taken_for_a_dump(tmp_path, content, message):
    (tmp_path / "a.raw").write_bytes(content)
    for attempt in (lambda: RawFile(tmp_path / "a.raw", MONO, size="24x16"), lambda: inspect_raw(tmp_path / "a.raw")):
        with pytest.raises(InputError, match=message):
            attempt()


def test_an_archive_of_different_pictures_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", raw=frames()[0], dark=frames()[1])
    with pytest.raises(InputError, match="raw, dark"):
        RawFile(tmp_path / "a.npz", MONO)


DARK = np.random.default_rng(0).normal(100, 4, (2, 32, 48)).round().astype(np.uint16)


def counted(stack):
    stack = stack.copy()
    stack[:, 0, 0] = 1237
    return stack


@pytest.mark.parametrize(
    ("name", "write", "flags"),
    [
        ("a.mat", lambda p: WRITERS["a.mat"](p, DARK << 4), {"bit_align": "high"}),
        ("a.raw", lambda p: counted(DARK << 4).tofile(p), {"bit_align": "high", "size": "48x32"}),
        ("a.raw", lambda p: (DARK << 4 | 15).tofile(p), {"bit_align": "high", "size": "48x32"}),
        ("a.raw", lambda p: (DARK << 4).tofile(p), {"bit_align": "high", "size": "48x32", "pixel_format": "Mono16"}),
        ("a.ser", lambda p: p.write_bytes(ser(DARK << 4, flag=1)), {"bit_align": "high"}),
        ("a.npy", lambda p: np.save(p, DARK.byteswap()), {"byte_order": "big"}),
        ("a.npy", lambda p: np.save(p, np.moveaxis(np.tile(DARK, (20, 1, 1)), 0, 2)), {"size": "48x32"}),
        ("a.npz", lambda p: np.savez(p, f0=DARK[0].ravel(), f1=DARK[1].ravel()), {"size": "48x32"}),
    ],
)
def test_what_is_stated_of_dark_frames_is_obeyed(tmp_path, name, write, flags):
    write(tmp_path / name)
    for index in (0, 1):
        assert np.allclose(RawFile(tmp_path / name, MONO, **flags)[index].raw[0, 0, 1:] * 4095, DARK[index, 1:])


def test_a_files_first_frame_settles_the_alignment_of_a_dim_one(tmp_path):
    (np.stack([frames(1, 32, 48)[0], DARK[0]]) << 4).tofile(tmp_path / "a.raw")
    assert np.allclose(RawFile(tmp_path / "a.raw", MONO, size="48x32")[1].raw[0, 0] * 4095, DARK[0])


def twice(path, write):
    write(path, frames())
    path.write_bytes(2 * path.read_bytes())


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", lambda p: twice(p, np.save)),
        ("a.png", lambda p: twice(p, WRITERS["a.png"])),
        ("a.tif", lambda p: tifffile.imwrite(p, frames(6), volumetric=True)),
        ("a.mat", lambda p: scipy.io.savemat(p, {"shot": {"raw": frames()[0]}, "matrix": np.eye(3)})),
        ("a.mat", lambda p: scipy.io.savemat(p, {"raw": frames()[0] * 1j})),
    ],
)
def test_frames_that_cannot_be_reached_are_not_dropped_in_silence(tmp_path, name, write):
    write(tmp_path / name)
    with pytest.raises(InputError):
        codes(tmp_path / name)


def test_a_fits_mask_is_no_frame_and_a_cut_extension_is_reported(tmp_path):
    path, stack = tmp_path / "a.fits", frames()
    fits.HDUList([fits.PrimaryHDU(stack[0]), fits.ImageHDU(stack[1], name="MASK"), fits.ImageHDU(stack[2])]).writeto(
        path
    )
    assert np.array_equal(codes(path), stack[::2])
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(InputError, match="cut short"):
        codes(path)
