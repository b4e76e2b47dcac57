"""Pictures, cubes, curves and flows, as other programs save them."""

import cv2
import numpy as np
import openpyxl
import pytest
import scipy.io
import tifffile
from PIL import Image, ImageOps

import camsim
from camsim import InputError, read_cube, read_curves, read_image

PICTURE = np.random.default_rng(0).integers(256, size=(8, 12, 3), dtype=np.uint8)


def planes(picture):
    return np.moveaxis(picture, -1, 0) / 255


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("code", range(1, 9))
def test_pictures_are_turned_upright(tmp_path, suffix, code):
    picture = Image.fromarray(PICTURE)
    picture.getexif()[274] = code
    picture.save(tmp_path / f"a.{suffix}", exif=picture.getexif())
    assert np.allclose(read_image(tmp_path / f"a.{suffix}"), planes(np.array(ImageOps.exif_transpose(picture))))


def test_tiffs_of_other_programs(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.moveaxis(PICTURE, -1, 0), imagej=True, metadata={"axes": "CYX"})
    assert np.allclose(read_image(path), planes(PICTURE))
    tifffile.imwrite(path, PICTURE[::2, ::2], subfiletype=1)
    tifffile.imwrite(path, PICTURE, append=True)
    assert np.allclose(read_image(path), planes(PICTURE))
    tifffile.imwrite(path, np.full((8, 12), 4095, np.uint16), bitspersample=12)
    assert (read_image(path) == 1).all()
    five = np.dstack([PICTURE, PICTURE[..., :2]])
    tifffile.imwrite(path, five[..., :4], photometric="rgb", extrasamples=(2,))  # IR, tagged as alpha
    assert np.allclose(read_image(path), planes(five[..., :4]))
    tifffile.imwrite(path, np.dstack([PICTURE, 0 * PICTURE[..., :1] + 255]), photometric="rgb", extrasamples=(2,))
    assert np.allclose(read_image(path), planes(PICTURE))
    tifffile.imwrite(path, five, photometric="rgb", extrasamples=(2, 0))
    assert np.allclose(read_image(path), planes(five[..., [0, 1, 2, 4]]))
    camsim.write_image(path, np.ones((4, 8, 12)))
    assert len(read_image(path)) == 4
    stack = np.arange(6, dtype=np.uint8)[:, None, None] * np.ones((8, 12), np.uint8)
    tifffile.imwrite(path, stack, imagej=True, truncate=True)
    frames = camsim.RawFile(path, camsim.Camera.load("mono"))
    assert [round(float(frame.raw.mean()) * 255) for frame in frames] == list(range(6))
    Image.fromarray(PICTURE).convert("CMYK").save(path)
    with pytest.raises(InputError, match="plain grey or RGB"):
        read_image(path)
    with pytest.raises(InputError, match=r"pass \(C, H, W\)"):
        camsim.write_image(path, PICTURE / 255)


@pytest.mark.parametrize("form", ["folder", "a.npy", "a.mat", "a.hdr"])
def test_cubes_in_every_form(tmp_path, form):
    cube, grid = np.random.default_rng(0).integers(65536, size=(31, 6, 7)) / 65535, np.arange(400.0, 701, 10)
    for band, plane in enumerate(cube, 1):
        camsim.write_image(tmp_path / f"folder/toy_ms_{band}.png", plane[None], 16)
    np.save(tmp_path / "a.npy", cube.transpose(1, 2, 0))
    scipy.io.savemat(tmp_path / "a.mat", {"ref": cube.transpose(1, 2, 0), "bands": np.arange(1, 32), "w": grid})
    cube.transpose(1, 0, 2).astype(">f4").tofile(tmp_path / "a.IMG")
    listed = ",\n".join(f"{w / 1000}" for w in grid)
    (tmp_path / "a.hdr").write_text(
        f"ENVI\nsamples = 7\nlines   = 6\nbands = 31\ndata type = 4\nsensor type =\n"
        f"interleave = bil\nbyte order = 1\nwavelength = {{\n; a remark\n{listed}}}"
    )
    read = read_cube(tmp_path / form)
    assert np.allclose(read.values, cube, atol=1e-6) and np.allclose(read.wavelengths, grid)
    (tmp_path / "a.IMG").write_bytes(b"short")
    with pytest.raises(InputError, match="size it states"):
        read_cube(tmp_path / "a.hdr")


def test_envi_gains_bad_bands_and_missing_data(tmp_path):
    np.array([[10, 65535], [20, 30], [40, 50]], "<u2").tofile(tmp_path / "a.img")
    header = "samples = 2\nlines = 1\nbands = 3\ndata type = 12\nwavelength = {500, 600, 700}\nbbl = {1, 0, 1}\n"
    header += "data ignore value = 65535\ndata gain values = {0.01, 0.01, 0.02}\n"
    (tmp_path / "a.hdr").write_text(header + "interleave = BSQ")
    cube = read_cube(tmp_path / "a.img")
    assert np.allclose(cube.values[:, 0], [[0.1, 0], [0.8, 1]]) and list(cube.wavelengths) == [500, 700]
    (tmp_path / "a.hdr").write_text(header)
    with pytest.raises(InputError, match="'interleave' is missing"):
        read_cube(tmp_path / "a.hdr")


@pytest.mark.parametrize(
    "text",
    [
        '"nm" "R" "G"\n"1" 400 .01 .2\n"2" 450 .015 .3\n"3" 500 .01 .9',
        "Wavelength (nm) R G\n400 .01 .2\n450 .015 .3\n500 .01 .9",
        "nm,R (%),G\n400,1,.2\n450,1.5,.3\n500,1,.9",
        "nm,R (%),G\n400,1%,20\n450,1.5%,30\n500,1%,90",
        "Wavelength,R,G\nnm,arbitrary units,arbitrary units\n400,.01,.2\n450,.015,.3\n500,.01,.9",
        "Wavelength,R,G\n[nm],[%],[a.u.]\n400,1,.2\n450,1.5,.3\n500,1,.9",
        "Wavelength,R,G,Remark\nnm,%,%,by eye\n400,1,20,a\n450,1.5,30,b\n500,1,90,c",
        "A title\nnm,400,450,500\nR,.01,.015,.01\nG,.2,.3,.9",
        "400;450;500\nR+IR;0,01;0,015;0,01\nG+IR;0,2;0,3;0,9",
        ",0.4,0.45,0.5\nR,.01,.015,.01\nG,.2,.3,.9",
    ],
)
def test_curves_keep_their_names_and_units(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    curves = read_curves(tmp_path / "a.csv")
    assert [name[0] for name in curves.names] == ["R", "G"]
    assert np.allclose(curves.values, [[0.01, 0.015, 0.01], [0.2, 0.3, 0.9]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("band,nm,qe\nR,400,.1\nR,450,.2\nR,500,.3\nG,400,.5\nG,450,.6\nG,500,.7", "its own column"),
        ("nm,qe\n400,<0.1\n410,.2\n420,.3\n430,.4", "line 2"),
        ("nm,qe\n410,.2\n420,.3\n430,.4\n440,O.4", "line 5"),
    ],
)
def test_curves_that_would_be_misread_are_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_curves(tmp_path / "a.csv")


def test_flows_and_disparities(tmp_path):
    flow = np.random.default_rng(0).normal(size=(5, 6, 2)).astype(np.float32)
    cv2.writeOpticalFlow(str(tmp_path / "a.flo"), flow)
    np.save(tmp_path / "a.npy", np.moveaxis(flow, -1, 0)[None])
    for name in ("a.flo", "a.npy"):
        assert np.array_equal(camsim.read_flow(tmp_path / name)[0], np.moveaxis(flow, -1, 0))
    (tmp_path / "a.pfm").write_bytes(b"Pf\n1 2\n-1.0\n" + np.array([np.inf, 3], "<f4").tobytes())
    assert camsim.read_flow(tmp_path / "a.pfm").flatten().tolist() == [3, 0]  # its rows run upwards


def test_a_windows_path_is_not_read_as_escapes(tmp_path, cli):
    (tmp_path / "r.toml").write_text('[data]\nfolders = ["D:\\train\\new"]')
    assert "write / instead" in cli("train", "r.toml", status=1)


def test_curves_in_a_workbook(tmp_path):
    book, header = openpyxl.Workbook(), ["nm", "R (%)", "G (%)"]
    for row in (["Quantum efficiency"], [], header, [400, 0.01, 20], [450, 0.015, 30], [500, 0.01, 90]):
        book.active.append(row)
    for row in (4, 5, 6):
        book.active.cell(row, 2).number_format = "0.0%"
    book.create_sheet("Notes").append(["measured", "in May"])
    book.save(tmp_path / "a.xlsx")
    assert np.allclose(read_curves(tmp_path / "a.xlsx").values, [[0.01, 0.015, 0.01], [0.2, 0.3, 0.9]])
    book.copy_worksheet(book.active)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="several sheets"):
        read_curves(tmp_path / "a.xlsx")


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("channels", [1, 3])
def test_other_decoders_read_our_pngs(tmp_path, bits, channels):
    codes = np.random.default_rng(0).integers(2**bits, size=(7, 5, channels))
    camsim.write_image(tmp_path / "a.png", np.moveaxis(codes, 2, 0) / (2**bits - 1), bits)
    assert np.array_equal(np.atleast_3d(cv2.imread(str(tmp_path / "a.png"), cv2.IMREAD_UNCHANGED))[..., ::-1], codes)
    with Image.open(tmp_path / "a.png") as picture:
        picture.verify()
