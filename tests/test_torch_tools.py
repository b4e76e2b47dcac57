"""What a PyTorch user takes for granted, and the research kit."""

import copy
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import distributed, func, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

import camsim
import solvers
import training
from camsim import InputError
from camsim.io.pictures.images import write_image
from solvers.core.sensor import PeriodicSensor

from helpers import camera, decibels, scene, seeded

SHARP = camera(noise=None)


@pytest.mark.parametrize("method", ["direct", "fast", "full", "unrolled", "wiener", "sequential"])
def test_per_sample_gradients_by_vmap(method):
    lens, views = camera(), torch.cat([scene(4, 48, seed=seed) for seed in range(2)])

    def loss(view):
        return (solvers.restore(SHARP(view[None]), lens, method) - view).square().sum()

    batched = func.vmap(func.grad(loss))(views)
    singly = torch.stack([torch.autograd.grad(loss(v), v)[0] for v in (v.clone().requires_grad_() for v in views)])
    assert (batched - singly).norm() < 5e-3 * singly.norm()


def test_jacobians_to_the_camera_agree_both_ways():
    lens, view = copy.deepcopy(SHARP).double(), scene(4, 12).double() / 2

    class Both(nn.Module):
        def __init__(self):
            super().__init__()
            self.lens = lens

        def forward(self):
            return solvers.restore(self.lens(view), self.lens, "direct").square().mean((0, 2, 3))

    def through(radius):
        return func.functional_call(Both(), {"lens.optics.blurs.0.radius": radius}, ())

    radius = lens.optics.blurs[0].radius.detach().clone()
    differences = torch.stack(
        [(through(radius + 1e-6 * e) - through(radius - 1e-6 * e)) / 2e-6 for e in torch.eye(4)], 1
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit.script")  # forward mode loads its rules by it
        for jacobian in (func.jacrev, func.jacfwd):
            assert torch.allclose(jacobian(through)(radius), differences, atol=1e-7)
    radii = torch.stack([radius, 1.2 * radius])
    assert torch.allclose(func.vmap(through)(radii), torch.stack([through(r) for r in radii]))


@pytest.mark.parametrize("name", ["rgbir-2x2", "sheet-rgbir-2x2"])
def test_autocast_and_half_precision_leave_the_camera_exact(name):
    lens, view = camera(name), scene(4, 48)
    raw = lens(view, seeded())
    with torch.autocast("cpu", torch.bfloat16):
        mixed, image = lens(view, seeded()), solvers.restore(raw, lens, "full")
    assert torch.equal(mixed, raw) and torch.equal(image, solvers.restore(raw, lens, "full"))
    for dtype in (torch.float16, torch.bfloat16):
        low = lens(view.to(dtype), seeded())
        assert low.dtype == solvers.restore(low, lens, "direct").dtype == dtype
        assert torch.equal(low, lens(view.to(dtype).float(), seeded()).to(dtype))


class Frames(Dataset):
    def __init__(self, lens):
        self.lens, self.restore = lens, solvers.prepare(lens, "direct")

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.restore(self.lens(scene(4, 16), seeded(index)))[0]


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
@pytest.mark.parametrize("name", ["rgbir-4x4", "sheet-rgbir-2x2"])
def test_cameras_copy_and_pickle_into_workers(name):
    frames = Frames(camera(name))
    for other in (copy.deepcopy(frames), pickle.loads(pickle.dumps(frames))):
        assert torch.equal(other[1], frames[1])
    assert torch.allclose(next(iter(DataLoader(frames, 2, num_workers=1)))[1], frames[1], atol=1e-6)


def test_cameras_and_solvers_work_under_distributed_data_parallel(tmp_path):
    lens, solver = camera().requires_grad_(), solvers.load_weights("fast-rgbi")
    parameters = [*lens.parameters(), *solver.parameters()]

    def gradients(take, method):
        lens.zero_grad(), solver.zero_grad()
        for _ in range(2):  # a parameter that got no gradient would fail the second step
            solvers.restore(take(scene(4, 24), seeded()), lens, method).square().mean().backward()
        return torch.cat([p.grad.flatten() for p in parameters])

    distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        wrapped = gradients(*(nn.parallel.DistributedDataParallel(module) for module in (lens, solver)))
    finally:
        distributed.destroy_process_group()
    assert torch.allclose(wrapped, gradients(lens, solver), atol=1e-6)


class Streak(camsim.Blur):
    def psf(self, scale=1, field=(0, 0), size=(1, 1)):
        return torch.ones(1, 1, 3) / 3


def test_a_blur_of_ones_own_survives_replace(tmp_path):
    lens, view = copy.deepcopy(SHARP), scene(4, 16)
    lens.optics.blurs.insert(0, Streak())
    other = lens.replace(noise={"read": 0.01})
    assert torch.allclose(other.irradiance(view), lens.irradiance(view), atol=1e-6)
    assert torch.allclose(
        camsim.Camera.stack([other, SHARP]).irradiance(view.repeat(2, 1, 1, 1))[:1], lens(view), atol=1e-6
    )
    with pytest.raises(InputError, match="cannot hold"):
        other.save(tmp_path / "lens.toml")


def test_a_denoiser_gets_its_sigma_whatever_it_calls_it():
    seen = []
    takers = [
        lambda x, level: seen.append(level) or x,
        lambda x, ths=0.1: seen.append(ths) or x,
        lambda x, t=None, **_: seen.append(t) or x,
        lambda x, passes=2, *, noise_std=0: seen.append(noise_std) or x,
    ]
    others = [lambda x, verbose=False: x * (verbose is False), nn.ConvTranspose2d(4, 4, 1), torch.tanh]
    lens = camera(noise={"shot": 0, "read": 1e-5**0.5})
    solver = solvers.HalfQuadratic(solvers.Direct(4), takers + others, 1, solvers.WeightedStep(4e-4))
    assert solvers.restore(lens(scene(4, 16)), lens, solver).abs().sum() > 0
    assert [float(sigma.detach()) for sigma in seen] == pytest.approx([0.02] * 4, rel=0.02)


def test_a_trainer_takes_a_scalar_loss_and_datasets():
    schedule, inputs = training.Schedule(steps=60, batches=1, rate=0.2, report_every=30), torch.randn(20, 3)
    pairs, model = TensorDataset(inputs, inputs @ torch.tensor([[1.0], [-0.5], [0.2]])), nn.Linear(3, 1)
    history = training.Trainer(model, pairs, schedule, pairs).run()
    assert model.weight[0].tolist() == pytest.approx([1, -0.5, 0.2], abs=0.05) and history[-1]["validation_db"] > 25
    task = training.DatasetTask(pairs, lambda net, batch: (net(batch[0]) + batch[1]).abs().mean() - 5)
    assert training.Trainer(model, task, schedule).run()[-1]["train_loss"] < -4.5
    labelled, short = TensorDataset(scene(4, 64).repeat(2, 1, 1, 1), torch.arange(2)), training.Schedule(steps=1)
    frames = TensorDataset(SHARP(scene(4, 16)), scene(4, 16))
    for task in (training.RestoreTask(labelled, patch=16), training.DatasetTask(frames, camera=SHARP)):
        assert training.Trainer(solvers.Direct(4), task, short).run()[0]["train_db"] > 10
    with pytest.raises(InputError, match="camera="):
        training.Trainer(solvers.Direct(4), frames, short).run()


def test_a_stacked_task_gives_each_part_of_a_batch_the_same_errors():
    mix, model = training.CameraMix(rough=0.7, wrong=0.5, wide=0.3, sharp=0.3), solvers.load_weights("fast-rgb")
    task = training.RestoreTask(training.synthetic_scenes(1, 3, size=64), patch=24, batch=3, mix=mix, stacked=True)
    for seed in range(4):
        whole, *parts = (
            task._scored(model, task._draw(np.random.default_rng(seed)), p) for p in (slice(3), slice(1), slice(1, 3))
        )
        assert torch.allclose(whole, torch.cat(parts), rtol=1e-3) and whole.max() < 0.03


def test_evaluate_takes_any_callable():
    def by_camera(raw, lens):
        return solvers.restore(raw, lens, "direct")

    methods = ["direct", by_camera, solvers.prepare(camera(), "direct"), lambda raw: raw.repeat(1, 4, 1, 1)]
    means = solvers.evaluate([camsim.encode_srgb(scene(4, 48)[0])], camera(), methods).means
    scores = [row["PSNR"] for row in means.values()]
    assert scores[1:3] == pytest.approx([scores[0]] * 2) and scores[3] < scores[0] and "by_camera" in means
    with pytest.raises(InputError, match="returned"):
        solvers.evaluate([scene(4, 48)[0]], camera(), lambda raw: raw)


def test_a_solver_runs_from_the_command_line_by_its_import_path(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_idea.py").write_text(
        "import solvers\n\ndef make(camera):\n    return solvers.load_weights('direct-rgbi')\n"
    )
    np.save("raw.npy", camera()(scene(4, 32))[0].numpy())
    write_image("scenes/a.npy", scene(4, 32)[0].numpy())
    for method, folder in (("my_idea:make", "mine"), ("direct", "ours")):
        cli("restore", "raw.npy", "--camera", "rgbir-2x2", "--method", method, "--format", "npy", "-o", folder)
    assert np.array_equal(np.load("mine/raw.npy"), np.load("ours/raw.npy"))
    cli("evaluate", "scenes", "--camera", "rgbir-2x2", "--methods", "my_idea:make")
    assert json.loads(Path("out/evaluation/scores.json").read_text())["means"]["my_idea:make"]["PSNR"] > 20
    for method, words in (("my_idea:gone", "gone"), ("nowhere:make", "nowhere")):
        assert words in cli("restore", "raw.npy", "--camera", "rgbir-2x2", "--method", method, "-o", "x", status=1)
    # Names that come from files never import anything.
    with pytest.raises(InputError, match="no such method"):
        solvers.restore(torch.zeros(1, 1, 8, 8), camera(), "my_idea:make")


def spectrum(down, across):
    return (torch.eye(3) + 2).double()[..., None, None] * 1e-3 / (0.05 + down**2 + across**2)


@pytest.mark.parametrize("free_mean", [False, True])
def test_the_posterior_is_that_of_dense_matrices(free_mean):
    model, size = camera("rccb", optics={"defocus": [0.8, 0.6, 1.1]}).double().linear_model(), (6, 8)
    noise, eye = torch.tensor([[1e-3, 2e-3], [3e-3, 1e-3]]).double(), torch.eye(144).double().view(-1, 3, *size)
    forward = PeriodicSensor(model, size, torch.float64)(eye).flatten(1).T
    power = spectrum(torch.fft.fftfreq(6).double()[:, None], torch.fft.fftfreq(8).double())
    power[..., 0, 0] += 1e7 * torch.eye(3) * free_mean
    prior = torch.fft.ifft2(torch.einsum("bcyx,ncyx->nbyx", power + 0j, torch.fft.fft2(eye))).real.flatten(1)
    covariance = (prior.inverse() + forward.T @ (forward / noise.tile(3, 4).reshape(-1, 1))).inverse()
    solve, raw = solvers.PosteriorSolve(model, size, spectrum, noise, free_mean, torch.float64), eye[:1, :1]
    assert torch.allclose(solve.std.flatten(), covariance.diagonal().sqrt(), rtol=1e-4)
    errors = (solve.sample(raw.expand(20_000, -1, -1, -1), seeded()) - solve(raw)).flatten(1)
    assert (errors.T @ errors / len(errors) - covariance).abs().max() < 0.05 * covariance.max()


def test_error_bars_have_the_errors_size():
    lens, view = camera("rggb", optics={"oversample": 2, "defocus": [0.5] * 3}, noise={"read": 0.02}), scene(3, 128)
    found = solvers.posterior(lens(view, seeded()), lens)
    assert 0.6 < ((found.mean - camsim.baseband(view, 2)) / found.std).std() < 1.6
    assert float(((found.sample(20, seeded()) - found.mean) / found.std).std()) == pytest.approx(1, abs=0.05)


@pytest.fixture(scope="module")
def deepinv():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("deepinv")


@pytest.mark.parametrize("name", ["rgbir-4x4", "x-trans"])
def test_our_step_is_what_deepinvs_conjugate_gradients_reach(deepinv, name):
    lens = camera(name).double()
    physics, view = solvers.deepinv_physics(lens), scene(len(lens.bands), 24).double().repeat(2, 1, 1, 1)
    theirs = deepinv.physics.LinearPhysics(physics.A, physics.A_adjoint, max_iter=500, tol=1e-12)
    raw, start = physics(view), torch.rand_like(view)
    assert abs(physics.adjointness_test(view)) < 1e-9
    assert torch.allclose(physics.A(view)[..., 4:-4, 4:-4], lens.irradiance(view)[..., 4:-4, 4:-4])
    for gamma in (30.0, torch.tensor([2.0, 50.0]).double()):
        assert torch.allclose(physics.prox_l2(start, raw, gamma), theirs.prox_l2(start, raw, gamma), atol=2e-4)
    assert torch.allclose(physics.A(physics.A_dagger(raw)), raw, atol=1e-3)


def test_deepinvs_sampler_and_denoisers_run_on_our_cameras(deepinv):
    lens, view = camera(noise={"shot": 0, "read": 0.02}), scene(4, 30, 33)
    physics, raw, median = solvers.deepinv_physics(lens), lens(view, seeded()), deepinv.models.MedianFilter()
    sampler = deepinv.sampling.DiffPIR(median, deepinv.optim.L2(), sigma=0.02, max_iter=10, device="cpu")
    drawn = physics.crop(sampler(physics.pad(raw), physics, seed=0), raw.shape[2:])
    assert drawn.shape == view.shape and (lens.irradiance(drawn) - raw).std() < 0.08
    solver = solvers.HalfQuadratic(solvers.Direct(4), solvers.deepinv_prior(median), 3)
    plain = decibels(solvers.restore(raw, lens, "sequential"), view)
    assert decibels(solvers.restore(raw, lens, solver).detach(), view) > plain + 2
