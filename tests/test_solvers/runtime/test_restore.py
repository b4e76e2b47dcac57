import logging

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import camsim
import solvers
from camsim import Camera, InputError
from camsim.imaging.patches import cut, map_patches
from camsim.rendering.demo_scene import demo_scene
from solvers import restore

from helpers import camera, decibels, directional_error, scene, seeded

MAIN = ("sequential", "direct", "full", "fast", "unrolled")
NOISE = {"shot": 1e-4, "read": 1e-3}
EVERY = [("rgbir-2x2", m) for m in (*MAIN, "full-paper", "wiener")] + [
    ("gbrg", "adaptive"),
    ("gbrg", "joint"),
    ("mono", "direct"),
    ("mono", "full"),
]
REAL_DEVICES = [
    pytest.param("cuda", marks=pytest.mark.gpu),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="needs an Apple GPU")),
]


def quick(method, lens):
    return solvers.PaperFull(len(lens.bands), steps=2, space=1) if method == "full-paper" else method


@pytest.mark.parametrize(
    ("name", "method"), EVERY + [(n, m) for n in ("rgbir-4x4", "x-trans", "rgbw", "quad-bayer") for m in MAIN]
)
def test_flat_fields_of_odd_size_come_back_flat(name, method):
    lens = camera(name, noise=NOISE)
    flat = torch.tensor([0.5, 0.3, 0.2, 0.6])[: len(lens.bands), None, None].expand(2, -1, 29, 35)
    image = restore(lens.irradiance(flat), lens, quick(method, lens))
    assert image.shape == flat.shape
    assert (image - flat).abs().max() < (1e-2 if method == "unrolled" else 1e-3)


@pytest.mark.parametrize("name", ["rgbir-2x2", "rgbir-4x4", "grbg"])
def test_each_method_beats_the_last(name):
    lens = camera(name, noise={"shot": 1e-3, "read": 3e-3})
    truth = scene(len(lens.bands), 96)
    scores = {method: decibels(restore(lens(truth, seeded()), lens, method), truth) for method in MAIN}
    assert scores["sequential"] < scores["direct"] < scores["full"] < scores["unrolled"]
    assert scores["unrolled"] > scores["sequential"] + 3
    # Rendered shapes suit total variation, so `fast` only draws level with `full` here; it leads on photographs.
    assert max(scores["direct"], scores["full"] - 0.25) < scores["fast"] < scores["unrolled"]


def test_the_papers_variant_improves_on_its_direct_solve():
    lens, truth = camera(noise={"shot": 2e-3, "read": 6e-3}), scene(4, 48)
    raw = lens(truth, seeded())
    direct = restore(raw, lens, solvers.Regularized(solvers.gradient_penalties(0.01)))
    assert decibels(restore(raw, lens, "full-paper"), truth) > decibels(direct, truth) + 0.5


@pytest.mark.parametrize("phase", ["rggb", "grbg", "gbrg", "bggr"])
def test_frequency_domain_methods_in_every_phase(phase):
    lens, truth = camera(phase, optics={"defocus": [1.0] * 3}), scene(3, 96)
    scores = [decibels(restore(lens(truth), lens, method), truth) for method in ("sequential", "adaptive", "joint")]
    assert scores[0] + 1 < scores[1] < scores[2] - 1


@pytest.mark.parametrize("method", ["full", "fast", "unrolled"])
def test_highlights_are_neither_dark_nor_purple(method):
    lens, truth = camera(), demo_scene()[..., 214:314, 350:450]
    image = restore(lens(truth, seeded()), lens, method)
    assert image[:, :3].amin(1)[truth.amin(1) > 1.5].min() > 0.8


@pytest.mark.parametrize(("method", "gain"), [("full", 2), ("fast", 2), ("unrolled", 2), ("wiener", 1)])
def test_band_order_and_units_do_not_matter(method, gain):
    lens, truth = camera(), scene()
    tables = lens.file.plain()
    shuffled = Camera(
        bands=["I", "B", "R", "G"],
        cfa={
            "tile": tables["cfa"]["tile"],
            "gain": gain,
            "filters": {k: [v[i] for i in (3, 2, 0, 1)] for k, v in tables["cfa"]["filters"].items()},
        },
        optics={"defocus": [tables["optics"]["defocus"][i] for i in (3, 2, 0, 1)]},
        noise=NOISE,
    )
    raw = lens(truth, seeded())
    assert torch.allclose(gain * restore(raw, shuffled, method), restore(raw, lens, method)[:, [3, 2, 0, 1]], atol=1e-4)


def test_other_bands_get_a_generic_prior(caplog):
    lens = Camera(bands=list("ABCDE"), cfa={"tile": ["ABC", "DEA"]}, noise=NOISE)
    truth = scene(1, 48) * torch.linspace(0.5, 1, 5)[:, None, None]
    with caplog.at_level(logging.INFO, "camsim"):
        assert (
            decibels(restore(lens(truth), lens), truth) > decibels(restore(lens(truth), lens, "sequential"), truth) + 2
        )
    assert "auto chose fitted" in caplog.text


def test_gain_helps_a_very_dark_frame():
    lens, truth = camera(noise={"shot": 1e-5, "read": 3e-4}), scene(4, 96) / 32
    raw = lens(truth, seeded())
    gain = solvers.exposure_gain(raw, lens)
    assert gain >= 16 and solvers.exposure_gain(32 * raw, lens) == 1
    assert decibels(32 * restore(raw, lens, "direct", gain=gain), 32 * truth) > decibels(
        32 * restore(raw, lens, "direct"), 32 * truth
    )


@pytest.mark.parametrize("method", MAIN)
def test_patches_leave_no_seams(method):
    lens, truth = camera("rgbir-4x4"), scene(4, 150, 263)
    raw = lens(truth, seeded())
    whole, tiled = restore(raw, lens, method), restore(raw, lens, method, patch=90)
    assert abs(decibels(whole, truth) - decibels(tiled, truth)) < 0.05
    assert (whole - tiled).abs().mean((0, 1, 2)).max() < 0.3 * (whole - truth).abs().mean()


@given(st.integers(1, 300), st.integers(16, 90), st.integers(0, 20), st.integers(1, 100), st.integers(1, 6))
def test_patches_keep_phase_and_sum_to_one(length, core, halo, blend, period):
    ramp = torch.arange(length * 3.0).view(3, length)

    def identity(patch):
        assert patch.columns.start % period == 0
        return patch.crop(ramp)

    assert torch.allclose(map_patches(identity, cut((3, length), core, halo, blend, (1, period))), ramp, rtol=1e-4)


@pytest.mark.parametrize("method", [*MAIN, "wiener"])
def test_gradients_reach_the_camera_and_the_data(method):
    lens, truth = camera().double(), scene(4, 24).double()
    raw = lens(truth, seeded()).requires_grad_()
    lens.requires_grad_()
    assert (
        directional_error(lambda: (restore(raw, lens, method) - truth).square().mean(), [*lens.parameters(), raw])
        < 1e-3
    )


@pytest.mark.parametrize(("name", "method"), EVERY)
def test_meta_device(name, method):
    lens = camera(name, noise=NOISE, corrections={"defects": [[3, 3]]}).to("meta")
    raw = lens(torch.empty(1, len(lens.bands), 20, 22, device="meta"))
    assert restore(raw, lens, quick(method, lens)).is_meta


@pytest.mark.parametrize("method", MAIN)
def test_fake_cuda(method):
    lens = camera()
    solver = solvers.runtime.restoration.find_solver(method, lens, torch.empty(0))
    with FakeTensorMode(allow_non_fake_inputs=True):

        def moved(module):
            return {
                k: torch.empty(v.shape, device="cuda") for k, v in [*module.named_parameters(), *module.named_buffers()]
            }

        class Both(torch.nn.Module):
            def forward(self, image):
                return restore(self.lens(image), self.lens, self.solver)

        both = Both()
        both.lens, both.solver = lens, solver
        image = torch.func.functional_call(both, moved(both), torch.empty(1, 4, 20, 22, device="cuda"))
    assert image.is_cuda and image.shape == (1, 4, 20, 22)


@pytest.mark.parametrize("device", REAL_DEVICES)
@pytest.mark.parametrize("method", MAIN)
def test_real_devices_agree_with_the_cpu(device, method):
    raw = camera()(scene(), seeded())
    assert torch.allclose(
        restore(raw.to(device), camera().to(device), method).cpu(), restore(raw, camera(), method), atol=5e-3
    )


def test_batches_precision_and_inputs_are_respected():
    lens = camera()
    raw = lens(torch.cat([scene(seed=0), scene(seed=1)]), seeded())
    before = raw.clone()
    for method in MAIN:
        assert torch.allclose(restore(raw, lens, method)[1:], restore(raw[1:], lens, method), atol=1e-4)
        assert restore(raw.half(), lens, method).dtype == torch.half
    assert torch.equal(raw, before)


def test_defects_are_found_or_listed_and_shading_is_undone():
    lens, truth = camera("rggb", noise=NOISE), camsim.GaussianBlur([1.0])(scene(3)) / 2
    raw = lens(truth, seeded())
    broken = raw.clone()
    broken[..., 20, 31] = 1
    assert (solvers.fix_defects(broken, lens) != broken).nonzero()[:, 2:].tolist() == [[20, 31]]
    known = lens.replace(corrections={"defects": [[31, 20]], "shading": [[[0.5, 1, 0.5]] * 2] * 3})
    broken = known(truth, seeded())
    broken[..., 20, 31] = 1
    assert (restore(broken, known, "direct") - truth).abs().max() < 0.1


@pytest.mark.parametrize(
    ("raw", "method", "message"),
    [
        (torch.zeros(8, 8), "direct", r"\(N, 1, H, W\)"),
        (torch.zeros(1, 1, 8, 8, dtype=torch.int16), "direct", "white - black"),
        (torch.zeros(1, 1, 1, 8), "direct", "smaller than the camera's tile"),
        (torch.zeros(1, 1, 8, 8), "ful", "did you mean 'full'"),
        (torch.zeros(1, 1, 8, 8), "adaptive", "Bayer"),
    ],
)
def test_bad_calls(raw, method, message):
    with pytest.raises(InputError, match=message):
        restore(raw, camera(), method)


def test_fixing_defects_keeps_stars_and_finds_hot_pixels():
    lens, (down, across) = camera("rggb", noise=NOISE), np.mgrid[:120, :120]
    places = np.random.default_rng(0).uniform(0, 2, (36, 2)) + np.mgrid[10:120:20, 10:120:20].reshape(2, -1).T
    stars = sum(0.3 * np.exp(-((down - y) ** 2 + (across - x) ** 2) / 2 / 0.7**2) for y, x in places)
    sky = lens(torch.tensor((0.01 + stars) * np.array([0.55, 1, 0.65])[:, None, None]).float()[None], seeded())
    assert torch.equal(solvers.fix_defects(sky, lens), sky)
    raw, hot = lens(0.4 * camsim.GaussianBlur([1.5])(scene(3, 160)), seeded()), torch.rand(1, 1, 160, 160) < 0.005
    broken = raw + hot * (0.15 + 0.4 * torch.rand_like(raw))
    changed = (solvers.fix_defects(broken, lens) != broken).float()
    assert changed[hot].mean() > 0.97 and changed[~hot].mean() < 2e-3


def test_less_light_scores_worse():
    scores = [
        solvers.evaluate([scene(4, 48)[0]], camera(), "direct", exposure=e).means["direct"]["PSNR"]
        for e in (0.01, 0.1, 1)
    ]
    assert scores == sorted(scores)
