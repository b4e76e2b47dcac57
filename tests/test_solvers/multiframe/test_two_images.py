from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

import solvers
from camsim import Camera, InputError, StereoRig, metrics
from camsim.imaging.color import encode_srgb
from camsim.io.pictures.images import read_image, write_image
from camsim.model.stereo import second_view
from solvers.multiframe.guided.noise import noise_profile
from solvers.multiframe.guided.presets import prepare, seen_through
from solvers.multiframe.guided.scale_map import ScaleMap, ScaleMapSettings

from helpers import camera, decibels, directional_error, scene, seeded

GUIDED = ("guided-filter", "scale-map", "learned")


def pair(size=96, sigma=0.1):
    picture = encode_srgb(scene(4, size))
    truth = picture[:, :3]
    return (
        truth,
        truth + sigma * torch.randn(truth.shape, generator=seeded()),
        0.7 * truth.mean(1, keepdim=True) + 0.3 * picture[:, 3:],
    )


def test_scale_map_matches_the_papers_sparse_matrices():
    _, noisy, guide = (t[:, :1, :9, :11].double() for t in pair())
    settings = ScaleMapSettings(iterations=400)
    problem, scale, image = (
        ScaleMap(noisy, guide, settings),
        torch.randn_like(noisy),
        noisy + 0.05 * torch.randn_like(noisy),
    )
    s, i, i0, g = (t.numpy().ravel() for t in (scale, image, noisy, guide))

    def difference(n):
        return sparse.diags([[-1.0] * (n - 1) + [0], [1.0] * (n - 1)], [0, 1])

    def phi(x, softness):
        return 1 / (np.abs(x) ** 1.1 + softness)

    cs = sparse.kron(sparse.eye(9), difference(11)).tocsr(), sparse.kron(difference(9), sparse.eye(11)).tocsr()
    slopes = np.stack([c @ g for c in cs])
    ps = [
        sparse.diags(1 / (np.where(d < 0, -1, 1) * np.maximum(np.abs(d), settings.least_gradient))) @ c
        for d, c in zip(slopes, cs, strict=True)
    ]
    weights = [
        sparse.diags(phi(s - p @ i, settings.softness) * (c.diagonal() != 0)) for p, c in zip(ps, cs, strict=True)
    ]
    fidelity = settings.fidelity * sparse.diags(phi(i - i0, settings.fidelity_softness))
    length = np.hypot(*slopes)
    (vx, vy), across = (
        np.where(length > 0, slopes / (length + 1e-300), [[1], [0]]),
        settings.edge**2 / (length**2 + 2 * settings.edge**2),
    )
    turned = [sparse.diags(a) @ cs[0] + sparse.diags(b) @ cs[1] for a, b in ((vx, vy), (vy, -vx))]
    smoothing = settings.smoothness * sum(
        t.T @ sparse.diags(mu) @ t for t, mu in zip(turned, (across, 1 - across), strict=True)
    )

    energy = (
        sum((s - p @ i) @ a @ (s - p @ i) for p, a in zip(ps, weights, strict=True))
        + (i - i0) @ fidelity @ (i - i0)
        + s @ smoothing @ s
    )
    assert float(problem.energy(scale, image)) == pytest.approx(energy, rel=1e-8)
    expected = spsolve((sum(weights) + smoothing).tocsc(), sum(a @ p @ i for p, a in zip(ps, weights, strict=True)))
    assert np.allclose(problem.scale_step(scale, image).flatten(), expected, atol=1e-5)
    system = sum(p.T @ a @ p for p, a in zip(ps, weights, strict=True)) + fidelity
    expected = spsolve(system.tocsc(), sum(p.T @ a @ s for p, a in zip(ps, weights, strict=True)) + fidelity @ i0)
    assert np.allclose(problem.image_step(scale, image).flatten(), expected, atol=1e-6)


def test_the_scale_map_is_negative_where_the_guide_is_reversed():
    truth, noisy, _ = pair(sigma=0.02)
    guide = truth.mean(1, keepdim=True)
    guide[..., 48:] = 1 - guide[..., 48:]
    scale = solvers.scale_map(noisy, guide, 0.02)[1]
    assert scale[..., :44].median() > 0.3 and scale[..., 52:].median() < -0.3


@pytest.mark.parametrize("method", GUIDED)
def test_guided_methods_denoise_differentiate_and_stay_on_device(method):
    truth, noisy, guide = (t[..., :91, :77] for t in pair())
    for noise in (0.1, None):
        assert metrics.psnr(solvers.restore_guided(noisy, guide, method, noise), truth) > 27
    assert solvers.restore_guided(noisy[:, :1, :20, :20].to("meta"), guide[..., :20, :20].to("meta"), method).shape == (
        1,
        1,
        20,
        20,
    )
    inputs = [t[..., :16, :16].double().requires_grad_() for t in (noisy, guide)]
    assert directional_error(lambda: solvers.restore_guided(*inputs, method, 0.1).square().sum(), inputs, 1e-8) < 1e-2


def test_the_network_does_not_copy_a_shadow():
    truth, noisy, guide = pair()
    truth, noisy = torch.full_like(truth, 0.5), noisy - truth + 0.5
    guide = torch.full_like(guide, 0.8)
    guide[..., 48:] = 0.1
    image = solvers.restore_guided(noisy, guide, noise=0.1)
    assert (image[..., 45:48].mean() - image[..., 48:51].mean()).abs() < 0.015


@pytest.mark.parametrize("preset", ["flash", "day-night"])
def test_same_band_presets_restore_hidden_texture_but_no_shadow(preset):
    grain = 0.02 * torch.randn(1, 1, 64, 96)
    truth, lit = (0.3 * (1 + grain)).expand(1, 3, -1, -1), torch.where(torch.arange(96) < 48, 0.8, 0.3)
    noisy = truth + 0.1 * torch.randn(truth.shape)
    plain, image = (solvers.restore_guided(noisy, lit * (1 + grain), noise=0.1, preset=p) for p in ("nir", preset))
    kept = [float(((v - 0.3) * grain).mean() / (0.3 * grain.square()).mean()) for v in (plain, image)]
    assert kept[1] > max(kept[0] + 0.2, 0.7)
    assert (image[..., 45:48].mean() - image[..., 48:51].mean()).abs() < 0.04


def test_depth_follows_colour_edges_in_any_unit():
    near = (torch.arange(64) > 30).expand(1, 1, 48, 64)
    truth = torch.where(near, 0.2, 0.5) + torch.arange(48)[:, None] / 2000
    depth = truth.roll(2, -1) + 0.005 * torch.randn(truth.shape)
    depth[..., :2], depth[..., 10:13, 50:53], depth[..., 30:40, 10:20] = truth[..., :2], 0.6, 0
    colour = 0.3 + 0.4 * torch.cat([near, ~near, near & ~near], 1)  # an edge with no step in brightness
    cleaned = solvers.restore_guided(depth, colour, preset="depth")
    assert (cleaned - truth).abs().mean() < 0.004 and (cleaned - truth)[..., 10:13, 50:53].abs().max() < 0.02
    assert torch.allclose(solvers.restore_guided(depth / 50, colour, preset="depth") * 50, cleaned, atol=2e-3)


@pytest.mark.parametrize("preset", ["flash", "haze", "depth"])
def test_presets_stay_on_device(preset):
    image = torch.empty(2, 3, 40, 36, device="meta")
    assert solvers.restore_guided(image, image, preset=preset).shape == image.shape


def test_noise_profile_of_white_noise():
    assert torch.allclose(noise_profile(0.5 + 0.05 * torch.randn(1, 3, 256, 256)), torch.tensor(0.05), rtol=0.12)


def test_guide_command_aligns_fills_depth_and_dehazes(cli):
    truth, noisy, guide = (t[0].numpy() for t in pair(200, 0.06))
    write_image("noisy.png", noisy[:, 10:-10, 10:-10])
    write_image("guide.png", guide)
    assert "--align" in cli("guide", "noisy.png", "guide.png", status=1)
    cli("guide", "noisy.png", "guide.png", "--align", "--scale-map", "scale.png")
    assert np.std(read_image("noisy_guided.png") - truth[:, 10:-10, 10:-10]) < 0.035 and Path("scale.png").exists()

    near = np.tile(np.arange(200) > 90, (1, 200, 1))
    depth = np.where(near, 1000, 3000)
    write_image("colour.png", 0.3 + 0.4 * near)
    write_image("depth.png", depth * (np.abs(np.arange(200) - 93) > 6) / 65535, 16)
    cli("guide", "depth.png", "colour.png", "--preset", "depth")
    assert np.abs(cv2.imread("depth_guided.png", cv2.IMREAD_UNCHANGED) - depth[0]).mean() < 15

    write_image("hazy.png", 0.4 * truth + 0.55)
    cli("guide", "hazy.png", "guide.png", "--preset", "haze")
    assert read_image("hazy_guided.png").std() > 1.5 * read_image("hazy.png").std()


DIM = camera("rggb", noise={"shot": 8e-3, "read": 1.2e-2})
MONO = Camera(
    bands=list("RGB"), cfa={"tile": ["W"], "filters": {"W": [0.2, 0.15, 0.15]}}, noise={"shot": 1e-3, "read": 2e-3}
)


def stereo(size=160):
    truth, disparity = scene(3, size), torch.full((1, 1, size, size), 3.4)
    disparity[..., size // 4 : -size // 4, size // 3 : -size // 4] = 11.0
    return truth, disparity, *StereoRig(DIM, MONO)(truth, disparity, seeded())


def test_the_mask_trusts_what_is_aligned_and_seen():
    truth, disparity, raw, mono = stereo()
    alignment = solvers.align(raw, mono, DIM)
    right = ((alignment.flow[:, :1] + disparity).abs() < 1) & second_view(truth, disparity)[1]
    trusted = alignment.reliability > 0.5
    assert right[trusted].float().mean() > 0.93 and trusted[right].float().mean() > 0.7


@pytest.mark.parametrize("upright", [False, True])
def test_the_flow_is_found_to_a_fraction_of_a_pixel(upright):
    truth, flow = scene(3, 160), torch.zeros(1, 2, 160, 160)
    flow[:, int(upright)] = -5.4
    raw, mono = StereoRig(DIM, MONO)(truth, flow, seeded())
    assert (solvers.align(raw, mono, DIM).flow - flow).norm(dim=1).median() < 0.2


def test_transfer_takes_four_bands_in_any_order():
    truth, lens = scene(4, 96), camera("rgbir-2x2", noise={"shot": 4e-3, "read": 6e-3}, optics=None)
    filters = {name: row[::-1] for name, row in lens.file.cfa.filters.items()}
    raw, mono, still = lens(truth, seeded()), truth[:, :3].mean(1, keepdim=True), torch.zeros(1, 1, 96, 96)
    fused = solvers.fuse(raw, mono, lens, flow=still)
    assert decibels(fused, truth) > decibels(solvers.restore(raw, lens, "full"), truth) + 0.5
    backwards = lens.replace(bands=list("IBGR"), cfa={"filters": filters})
    assert torch.allclose(solvers.fuse(raw, mono, backwards, flow=still).flip(1), fused, atol=5e-3)


@pytest.mark.parametrize(("method", "alone"), [("transfer", "full"), ("learned", "unrolled")])
def test_fusion_gains_and_a_wrong_frame_does_no_harm(method, alone):
    truth, disparity, raw, mono = stereo()
    base = decibels(solvers.restore(raw, DIM, alone), truth)
    assert decibels(solvers.fuse(raw, mono, DIM, method), truth) > base + 1
    assert decibels(solvers.fuse(raw, mono, DIM, method, flow=disparity), truth) > base + 1
    assert decibels(solvers.fuse(raw, mono.flip(2), DIM, method), truth) > base - 0.5
    assert (
        decibels(solvers.fuse(raw, None, DIM, method), truth)
        > decibels(solvers.restore(raw, DIM, "sequential"), truth) + 2
    )
    with pytest.raises(InputError, match="resize or crop"):
        solvers.fuse(raw, mono[..., 2:], DIM, method)


@pytest.mark.parametrize("method", ["transfer", "learned"])
def test_fusion_differentiates_and_stays_on_device(method):
    raw, mono = (t[..., :20, :24].double().requires_grad_() for t in stereo()[2:])
    parts = [torch.full((1, channels, 20, 24), 0.8).double() for channels in (2, 1, 1)]
    lens, alignment = DIM.replace().double(), solvers.Alignment(*parts, (1e-3, 2e-3))
    assert (
        directional_error(
            lambda: solvers.fuse(raw, mono, lens, method, alignment=alignment).square().sum(), [raw, mono], 1e-8
        )
        < 1e-2
    )
    away = solvers.Alignment(*(part.to("meta") for part in parts), alignment.noise)
    assert solvers.fuse(raw.to("meta"), mono.to("meta"), lens.to("meta"), method, alignment=away).is_meta


def test_simulate_and_fuse_commands(cli):
    truth, disparity, *_ = stereo(96)
    write_image("scene.npy", truth[0].numpy())
    write_image("disparity.png", disparity[0].numpy() * 4 / 255)
    DIM.save("colour.toml")
    MONO.save("mono.toml")
    cli(
        "simulate",
        "scene.npy",
        "--camera",
        "colour.toml",
        "--mono-camera",
        "mono.toml",
        "--disparity",
        "disparity.png",
        "--disparity-scale",
        4,
        "-o",
        "raw",
    )
    cli(
        "fuse",
        "raw/scene.npy",
        "raw/scene_mono.npy",
        "--camera",
        "colour.toml",
        "-o",
        "fused.npy",
        "--mask",
        "w.png",
        "--flow-picture",
        "f.png",
    )
    assert decibels(torch.from_numpy(np.load("fused.npy"))[None], truth) > 26 and read_image("w.png").mean() > 0.5

    picture = encode_srgb(truth)[0].numpy()
    write_image("colour.png", picture + np.random.default_rng(0).normal(0, 0.06, picture.shape))
    write_image("grey.png", encode_srgb(second_view(truth, disparity)[0].mean(1))[:1].numpy())
    for method in ("transfer", "learned"):
        cli("fuse", "colour.png", "grey.png", "--method", method, "--overwrite")
        assert np.std(read_image("colour_fused.png") - picture) < 0.035


def test_stated_noise_is_that_of_the_input_whatever_the_preset():
    guide = encode_srgb(scene(3, 64))
    noise = 0.01 * torch.randn(guide.shape, generator=seeded())
    hazy = 0.75 + 0.2 * guide + noise
    dehazed_noise = (noise / seen_through(hazy, 0.95)[1]).std()
    assert torch.allclose(prepare(hazy, guide, 0.01, "haze").profile, dehazed_noise, rtol=0.05)
    metres = torch.linspace(1, 1.5, 64) + noise[:, :1] / 2
    in_metres, in_mm = (solvers.restore_guided(k * metres, guide, noise=k * 0.005, preset="depth") for k in (1, 1000))
    assert torch.allclose(in_mm, 1000 * in_metres, atol=1)
