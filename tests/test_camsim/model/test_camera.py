import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import camsim
from camsim import Camera, InputError
from camsim.model.stereo import second_view
from camsim.model.tiles import parse_tile, tile_name

from helpers import camera, directional_error, scene, seeded

SKEWED = np.random.default_rng(0).random((2, 2, 4, 3, 5))
OPTICS = {
    "none": {"defocus": None},
    "disk": {},
    "gaussian": {"defocus": None, "gaussian": [0.5, 0.8, 1.0, 1.4]},
    "kernels": {"kernels": SKEWED[0, 0].tolist()},
    "grid": {"defocus": None, "kernel_grid": SKEWED.tolist()},
    "lens": {"defocus": None, "lens": {"defocus": [1, 0.8, 1, -2], "coma": 1.5, "curvature": 1, "spherical": 0.3}},
    "aliased": {"oversample": 2, "antialias": 0.5},
}
every_optics = pytest.mark.parametrize("optics", OPTICS.values(), ids=OPTICS)


@given(st.floats(0.1, 4.4))
def test_disk_taps_are_areas(radius):
    fine = (np.arange(9 * 100) + 0.5) / 100 - 4.5
    counted = (fine[:, None] ** 2 + fine**2 <= radius**2).reshape(9, 100, 9, 100).mean((1, 3))
    assert np.abs(camsim.disk_psf(torch.tensor([radius]), 9)[0].numpy() - counted / counted.sum()).max() < 2e-3


def test_disk_gradient():
    radii = torch.tensor([0.6, 0.9, 2.0, 2.3], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda r: camsim.disk_psf(r, 7), radii)


def test_lens_without_aberrations_is_a_disk_and_coma_points_outwards():
    radius = torch.tensor([2.2])
    assert (camsim.lens_psf(radius, torch.zeros(5), (0.5, 0.5), 9) - camsim.disk_psf(radius, 9)).abs().max() < 5e-3
    flare = camsim.lens_psf(torch.zeros(1), torch.tensor([0, 3.0, 0, 0, 0]), (0, 1), 9)[0]
    assert float(flare.sum(0) @ torch.arange(-4.0, 5)) == pytest.approx(1.0, abs=0.03)  # a third of its length


def test_kernels_convolve_with_mirrored_borders():
    image, taps = scene(4, 21, 30).double(), SKEWED[0, 0]
    expected = [ndimage.convolve(p, k / k.sum(), mode="mirror") for p, k in zip(image[0].numpy(), taps, strict=True)]
    assert np.allclose(camsim.KernelBlur(torch.from_numpy(taps))(image)[0], expected, atol=1e-12)


def test_varying_blur_uses_the_local_kernel():
    points = torch.zeros(1, 1, 128, 128)
    points[..., 8, 8] = points[..., 119, 119] = 1
    blurred = camsim.KernelBlur(torch.from_numpy(SKEWED[:, :, :1]).float())(points)[0, 0]
    for at, taps in ((8, SKEWED[0, 0, 0]), (119, SKEWED[1, 1, 0])):
        assert np.allclose(blurred[at - 1 : at + 2, at - 2 : at + 3], taps / taps.sum(), atol=1e-5)


def test_mosaic_is_named_from_the_top_left():
    bands = torch.arange(4.0).view(1, 4, 1, 1).expand(1, 4, 3, 3) / 10
    raw = Camera(bands=list("RGBI"), cfa={"tile": ["BG", "IR"], "gain": 2})(bands)
    assert torch.allclose(raw[0, 0], torch.tensor([[2.0, 1, 2], [3, 0, 3], [2, 1, 2]]) / 5)


@every_optics
def test_adjoint_flat_field_and_gradients(optics):
    lens = camera("rgbir-4x4", optics=optics, noise=None).double()
    image = torch.rand(2, 4, 38, 42, dtype=torch.float64)
    raw = torch.rand_like(lens.irradiance(image))
    assert float((lens.irradiance(image) * raw).sum()) == pytest.approx(
        float((image * lens.adjoint(raw)).sum()), rel=1e-12
    )
    assert torch.allclose(lens.optics(torch.full_like(image, 0.3)), torch.tensor(0.3).double())
    lens.requires_grad_()
    assert directional_error(lambda: (lens(image / 2) * raw).sum(), lens.parameters()) < 1e-5


@every_optics
def test_files_and_state_dicts_round_trip(optics, tmp_path):
    first = camera(
        optics=optics,
        note='Zo\u00eb\'s "camera"\n[x]',
        levels={"black": 16, "white": 1023},
        raw={"size": "64x48", "bits": 10},
        corrections={"defects": [[3, 4]], "shading": [[[1.0, 0.123456789012]]] * 4},
    )
    first.save(tmp_path / "a.toml")
    second = Camera.load(tmp_path / "a.toml")
    assert second.file == first.file
    with torch.no_grad():
        for parameter in second.parameters():
            parameter.mul_(0.937)
    second.save(tmp_path / "b.toml")
    first.load_state_dict(second.state_dict())
    for ours, theirs in zip(first.parameters(), Camera.load(tmp_path / "b.toml").parameters(), strict=True):
        assert torch.equal(ours, theirs)


def test_noise_has_the_stated_variance_and_takes_a_generator():
    noise, signal = camsim.Noise(1e-3, 0.01, 0.02), torch.full((1, 1, 400, 400), 0.4)
    assert float(noise(signal, seeded()).var()) == pytest.approx(4e-4 + 0.018**2, rel=0.02)
    assert torch.equal(noise(signal, seeded()), noise(signal, seeded()))


def test_clipping_and_quantisation_pass_useful_gradients():
    signal = torch.tensor([0.5, 1.5, 1.5], requires_grad=True)
    raw = camsim.Quantize(255)(camsim.Clip()(signal))
    raw.backward(torch.tensor([-1.0, 1.0, -1.0]))
    assert raw.tolist() == pytest.approx([128 / 255, 1, 1])
    assert signal.grad.tolist() == [-1, 1, 0]


def test_baseband_keeps_what_the_sensor_can_hold():
    x = torch.arange(257.0)
    low, high = (torch.cos(2 * math.pi * f * x).expand(1, 1, 8, -1) for f in (1 / 8, 3 / 8))
    assert (camsim.baseband(low + high, 2) - low[..., ::2, ::2]).abs()[..., 8:-8].max() < 0.03


@pytest.mark.parametrize(
    ("spelling", "tile"),
    [
        ("BGGI", "BGRG/GIGI/RGBG/GIGI"),
        ("bggi10", "BGRG/GIGI/RGBG/GIGI"),
        ("SGIBG10", "GIGI/BGRG/GIGI/RGBG"),
        ("IGIG_GRGB_IGIG_GBGR", "IGIG/GRGB/IGIG/GBGR"),
        ("GRIG", "GRGB/IGIG/GBGR/IGIG"),
        ("SRGGB12", "RG/GB"),
    ],
)
def test_vendors_spellings(spelling, tile):
    assert tile_name(parse_tile(spelling)) == tile_name(Camera.load(spelling).tile) == tile


def test_presets_say_when_their_crosstalk_is_invented():
    for name, tables in camsim.PRESETS.items():
        assert ("illustrative" in Camera.load(name).file.note) == ("filters" in tables["cfa"])


GOOD = 'format = 1\nbands = ["R", "G", "B"]\n[cfa]\ntile = ["RG", "GB"]\n'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_typed_by_hand(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes(GOOD.replace('"RG", "GB"', '"rg", "gb"').replace("\n", "\r\n").encode(encoding))
    assert Camera.load(tmp_path / "c.toml").tile == (("R", "G"), ("G", "B"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "[optics]\ndefocous = [1, 1, 1]", "did you mean 'defocus'"),
        (GOOD + "[optics]\ndefocus = [1, 1]", "each of the 3 bands"),
        (GOOD + "[optics]\ndefocus = [1, 1, 900]", "kernel over"),
        (GOOD + "[noise]\nread = nan", "noise.read"),
        (GOOD + "[levels]\nblack = 64\nwhite = 1", "above black"),
        (GOOD.replace("GB", "GX"), "neither a band nor a filter"),
        (GOOD.replace("GB", "G"), "rows of one length"),
        (GOOD.replace('"RG", "GB"', '"' + "RGB" * 9 + '"'), "limit"),
        (GOOD.replace("= 1", "= 2"), "upgrade"),
        (GOOD + "gain = 1,5", "not valid TOML"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=rf"^.*c\.toml: .*{message}[^\n]*$"):
        Camera.load(tmp_path / "c.toml")


def test_second_view_moves_and_hides():
    image, disparity = scene(3, 48), torch.full((1, 1, 48, 48), 2.0)
    disparity[..., 20:30] = 8
    view, visible = second_view(image, disparity)
    assert torch.allclose(view[..., 12:22], image[..., 20:30], atol=1e-4)
    assert torch.allclose(view[..., 30:44], image[..., 32:46], atol=1e-4)
    assert (~visible[0, 0, 5]).nonzero().flatten().tolist() == [0, 1, *range(14, 20)]


def test_rig_is_differentiable_in_disparity():
    mono = Camera(bands=list("RGB"), cfa={"tile": ["W"], "filters": {"W": [0.3, 0.4, 0.3]}})
    rig, image = camsim.StereoRig(Camera.load("rggb"), mono).double(), scene(3, 24).double()
    disparity = torch.full((1, 1, 24, 24), 2.3, dtype=torch.float64, requires_grad=True)
    assert directional_error(lambda: rig(image, disparity)[1].square().sum(), [disparity]) < 1e-4
