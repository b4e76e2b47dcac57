"""Cameras and solvers under PyTorch's tools."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import distributed, func, nn
from torch.utils.data import DataLoader, Dataset

import camsim
import solvers
from camsim import InputError

from helpers import camera, scene, seeded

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
