import weakref
from collections.abc import Sequence

import cv2
import numpy as np
import pytest
import torch

import camsim
import solvers
from camsim import InputError
from camsim.imaging.alignment import Aligner
from camsim.imaging.warps import resized

from helpers import camera, decibels, directional_error, records, scene, seeded

NIGHT, DAY = {"shot": 3e-3, "read": 8e-3}, {"shot": 2e-5, "read": 5e-4}
INNER = np.s_[..., 8:-8, 8:-8]


def burst(lens, truth, count=6, **options):
    return lens.capture_burst(truth, camsim.hand_shake(count, generator=seeded(1)), seeded(), **options)


def test_the_cameras_motion_is_opencvs():
    truth, lens = scene(1, 64), camera("mono")
    matrix = cv2.getRotationMatrix2D((31.5, 31.5), 5, 1) + [[0, 0, 2.5], [0, 0, -1]]
    expected = cv2.warpAffine(truth[0, 0].numpy(), matrix, (64, 64), flags=cv2.INTER_CUBIC)
    raw = lens.capture_burst(truth, torch.tensor([[2.5, -1, 5]]))
    assert np.abs(raw[0, 0].numpy() - expected)[INNER].max() < 0.01
    flow = torch.tensor([2.0, 3.0])[None, :, None, None].expand(1, 2, 64, 64)
    assert torch.allclose(lens.capture_burst(truth, flow)[INNER], truth.roll((3, 2), (2, 3))[INNER], atol=1e-4)


def test_a_simulated_burst_is_differentiable():
    lens, truth = camera(noise=None).double().requires_grad_(), scene(4, 24).double().requires_grad_()
    motions, gains = (camsim.hand_shake(3).double() + 0.3).requires_grad_(), torch.tensor([0.5, 0.7, 0.9]).double()

    def loss():
        return lens.capture_burst(truth, motions, exposures=gains).square().mean()

    assert directional_error(loss, [truth, motions, gains.requires_grad_(), *lens.parameters()]) < 1e-4


@pytest.mark.parametrize(("shift", "exposure"), [((1.3, -2.6), 1.0), ((-21.4, 12.2), 0.25), ((0.4, 0.2), 3.0)])
def test_motion_and_exposure_are_found(shift, exposure):
    lens = camera("rggb", noise=DAY)
    frames = lens.capture_burst(scene(3, 192), torch.tensor([(0, 0), shift]), seeded(), exposures=[1, exposure])
    motion = Aligner(frames[:1], (2, 2), 1.0)(frames[1:])
    assert (motion.nodes - torch.tensor(shift)[:, None, None]).abs().median() < 0.1
    assert motion.exposure == pytest.approx(exposure, rel=0.03)


def test_parallax_is_followed():
    lens, flow = camera("rggb", noise=DAY), torch.zeros(2, 2, 192, 192)
    flow[1, 0, 96:] = 3
    frames = lens.capture_burst(scene(3, 192), flow, seeded())
    found = resized(Aligner(frames[:1], (2, 2), 1.0)(frames[1:]).nodes, (192, 192))[0, 0]
    assert found[:64].abs().median() < 0.2 and (found[128:] - 3).abs().median() < 0.2


@pytest.mark.parametrize("name", ["rgbir-4x4", "x-trans", "mono", "imx250mzr"])
def test_a_burst_beats_its_first_frame(name):
    lens = camera(name, noise=NIGHT)
    truth = scene(len(lens.bands), 96) * (torch.tensor([1, 0.2, 0.1])[:, None, None] if "imx" in name else 1)
    frames, method = burst(lens, truth), "direct" if name == "mono" else "fast"
    merged, alone = solvers.restore_burst(frames, lens, method), solvers.restore(frames[:1], lens, method)
    assert decibels(merged[INNER], truth[INNER]) > decibels(alone[INNER], truth[INNER]) + 1.5


def test_what_moved_leaves_no_ghost():
    lens, views = camera("rggb", noise=NIGHT), scene(3, 96).repeat(5, 1, 1, 1) / 2
    for index, view in enumerate(views):
        view[:, 30:50, 6 + 16 * index : 20 + 16 * index] = 0.8
    frames = lens.capture_burst(views, torch.zeros(5, 2), seeded())
    merged, alone = solvers.restore_burst(frames, lens, "fast"), solvers.restore(frames[:1], lens, "fast")
    path = np.s_[..., 28:52, :]
    assert (merged - views[:1])[..., 32:48, 24:].mean().abs() < 0.003  # a plain mean would be off by 0.1
    assert decibels(merged[path], views[:1][path]) > decibels(alone[path], views[:1][path]) - 1


def test_a_finer_grid_gains_on_enlarging():
    lens, truth = camera("rggb", noise=DAY, optics={"oversample": 2}), scene(3, 128)
    frames = burst(lens, truth, 8)
    fine, alone = (solvers.restore_burst(some, lens, "fast", 2) for some in (frames, frames[:1]))
    assert fine.shape == truth.shape and decibels(fine[INNER], truth[INNER]) > decibels(alone[INNER], truth[INNER]) + 2


@pytest.mark.parametrize("stated", [False, True])
def test_shorter_exposures_fill_in_the_highlights(stated):
    lens, truth, exposures = camera("rggb", noise=DAY), scene(3, 128) * 0.8, [1, 0.125, 2, 1]
    truth[..., 40:90, 40:90] = 3 + 3 * truth[..., 40:90, 40:90]
    frames = burst(lens, truth, 4, exposures=exposures)
    image = solvers.restore_burst(frames, lens, "fast", exposures=exposures if stated else None)
    for area in (np.s_[..., 50:80, 50:80], np.s_[..., 8:30, 8:-8]):
        assert (image - truth)[area].abs().mean() < 0.05 * truth[area].mean()


def test_frames_are_let_go_one_by_one():
    lens, alive, most = camera("rggb", noise=NIGHT), weakref.WeakSet(), []
    frames = burst(lens, scene(3, 48), 9)

    class Files(Sequence):
        def __len__(self):
            return len(frames)

        def __getitem__(self, index):
            alive.add(frame := frames[index : index + 1].clone())
            most.append(len(alive))
            return frame

    assert torch.equal(solvers.restore_burst(Files(), lens, "direct"), solvers.restore_burst(frames, lens, "direct"))
    assert max(most) <= 4


def test_gradients_reach_every_frame_and_the_solver():
    lens, solver = camera("rggb", noise=NIGHT), solvers.load_weights("direct-rgb")
    frames = burst(lens, scene(3, 48), 3).requires_grad_()
    (solvers.restore_burst(frames, lens, solver) - scene(3, 48)).square().mean().backward()
    assert (frames.grad.flatten(1).norm(dim=1) > 0).all() and frames.grad.isfinite().all()
    assert solver.spectrum.log_power.grad.abs().sum() > 0


@pytest.mark.parametrize("level", [0.0, 0.3, 1.0])
def test_blank_frames_stay_blank(level):
    image = solvers.restore_burst(torch.full((3, 1, 41, 47), level), camera("rggb"), "direct")
    # At white, the network's ripple in the first estimate stays. It is under half an 8-bit sRGB code.
    assert image.shape == (1, 3, 41, 47) and torch.allclose(image, torch.tensor(level), atol=2e-3 * (1 + level))


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (torch.zeros(0, 1, 48, 48), {}, "needs frames"),
        (torch.zeros(2, 1, 16, 48), {}, "too small"),
        ([torch.zeros(1, 1, 48, 48), torch.zeros(1, 1, 48, 50)], {}, "frame 1"),
        (torch.zeros(2, 1, 48, 48), {"scale": 1.5}, "whole number"),
        (torch.zeros(2, 1, 48, 48), {"exposures": [1, 0]}, "exposures"),
    ],
)
def test_bad_bursts(frames, options, message):
    with pytest.raises(InputError, match=message):
        solvers.restore_burst(frames, camera("rggb"), "direct", **options)


def test_from_the_command_line(cli):
    camera("rggb", noise=NIGHT).save("night.toml")
    np.save("scene.npy", scene(3, 64)[0].numpy())
    cli("simulate", "scene.npy", "--camera", "night.toml", "--burst", 6, "-o", "raw")
    command = ("restore", "raw", "--camera", "night.toml", "--method", "direct", "--format", "npy", "--burst", 4)
    assert "only 2 of the 4" in cli(*command, "-o", "out")
    frames = torch.stack([torch.from_numpy(np.load(f"raw/scene_0{i}.npy")).view(1, 64, 64) for i in range(4)])
    expected = solvers.restore_burst(frames, camsim.Camera.load("night.toml"), "direct")
    assert np.allclose(np.load("out/scene_00.npy"), expected[0], atol=1e-4)
    assert [len(record["merged"]) for record in records("out") if record["status"] == "done"] in ([4, 2], [2, 4])
    assert "2 already done" in cli(*command, "-o", "out")
    cli(*command, "--scale", 2, "-o", "fine")
    assert np.load("fine/scene_04.npy").shape == (3, 128, 128)
    np.save("raw/scene_02.npy", np.zeros((32, 32), "f4"))
    assert "another size" in cli(*command, "-o", "broken", status=1)
    assert "from 1 to 4" in cli("restore", "raw", "-o", "none", "--scale", 5, status=1)


def test_frames_of_something_else_are_named_and_do_no_harm(caplog):
    lens = camera("rggb", noise=NIGHT)
    good = burst(lens, scene(3, 96), 3)
    others = lens(torch.cat([scene(3, 96, seed=1), torch.zeros(1, 3, 96, 96)]), seeded(2))
    image = solvers.restore_burst(torch.cat([good, others]), lens, "direct")
    assert "[3, 4] do not match" in caplog.text and torch.equal(image, solvers.restore_burst(good, lens, "direct"))


def test_frames_of_a_blank_wall_all_count(caplog):
    lens = camera("rggb", noise=NIGHT)
    frames = lens(torch.full((6, 3, 64, 64), 0.05), seeded())
    merged, alone = solvers.restore_burst(frames, lens, "direct"), solvers.restore(frames[:1], lens, "direct")
    assert not caplog.text and merged.std() < 0.7 * alone.std()


def test_a_filter_that_clips_early_takes_no_range_from_the_others():
    levels = {"black": 0, "white": 1000, "saturation": {"R": 400, "G": 1000, "B": 750}}
    early, even = camera("rggb", noise=DAY, levels=levels), camera("rggb", noise=DAY)
    truth = scene(3, 96).clamp_max(0.95) * torch.tensor([0.35, 1, 0.6])[:, None, None]
    found, best = (solvers.restore_burst(burst(each, truth, 3), each, "fast")[INNER] for each in (early, even))
    assert (truth > 0.5).any() and decibels(found, truth[INNER]) > decibels(best, truth[INNER]) - 0.5
