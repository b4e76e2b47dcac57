"""A camera for each sample."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import solvers
import training
from camsim import Camera, InputError

from helpers import camera, scene, seeded

NOISES = [{"shot": 1e-4}, {"shot": 2e-3, "read": 6e-3}, {"shot": 5e-4, "row": 1e-3, "cut": True, "hot": 1e-3}]
RGBIR = [
    camera(noise=NOISES[0]),
    camera(cfa={"tile": "RI/GB"}, optics={"defocus": None, "gaussian": [0.5, 0.6, 0.7, 1.2]}, noise=NOISES[1]),
    camera("rgbir-4x4", cfa={"tile": "GIRG", "gain": 0.8}, noise=NOISES[1]),
    camera(cfa={"tile": "GB/RI"}, optics={"defocus": [1, 1, 1, 3]}, noise=NOISES[2]),
    camera("rgbir-4x4", noise=NOISES[0], levels={"black": 16, "white": 1023}),
]
BAYER = [camera(name, noise=noise) for name, noise in zip(("rggb", "grbg", "bggr"), NOISES, strict=True)]


def scenes(cameras, height=52, width=58):
    return torch.cat([scene(len(lens.bands), height, width, seed=n % 2) for n, lens in enumerate(cameras)])


def singly(function, batch, cameras):
    return torch.cat([function(sample[None], lens) for sample, lens in zip(batch, cameras, strict=True)])


def test_a_stack_sees_as_its_cameras_do_and_has_an_adjoint():
    shaded = camera("rggb", corrections={"shading": [[[0.5, 1.0], [1.0, 0.7]]] * 3})
    cameras = [camera("x-trans", optics={"defocus": [1, 2, 1]}), camera("quad-bayer"), shaded, *BAYER[:2]]
    stack, views = Camera.stack(cameras), scenes(cameras, 31, 29)
    light = stack.irradiance(views)
    assert torch.allclose(light, singly(lambda x, lens: lens.irradiance(x), views, cameras), atol=1e-5)
    other = torch.rand_like(light)
    assert float((light * other).sum()) == pytest.approx(float((views * stack.adjoint(other)).sum()), rel=1e-4)


def test_each_sample_has_its_own_noise_and_levels():
    tables = [{"read": 0.01}, {"shot": 2e-3, "poisson": True}, {"read": 0.02, "kurtosis": 3, "dsnu": 0.01}, {}]
    cameras = [camera("mono", noise=table) for table in tables] + [camera("mono", levels={"white": 11})]
    raw = Camera.stack(cameras)(torch.full((5, 1, 128, 128), 0.3), seeded())
    expected = [lens.noise.variance(0.3) for lens in cameras]
    assert raw.var((1, 2, 3)).tolist() == pytest.approx(expected, rel=0.08, abs=1e-10)
    assert torch.allclose(raw[1] / 2e-3, (raw[1] / 2e-3).round(), atol=1e-2)
    assert raw[3:].mean((1, 2, 3)).tolist() == pytest.approx([0.3, 3 / 11], abs=1e-4)


@pytest.mark.parametrize(
    ("method", "cameras"),
    [(name, RGBIR) for name in ("sequential", "direct", "fast", "full", "unrolled", "wiener")]
    + [(name, BAYER) for name in ("auto", "adaptive", "joint")],
)
@torch.no_grad()
def test_a_stack_restores_as_its_cameras_do(method, cameras):
    stack = Camera.stack(cameras)
    raw = stack(1.6 * scenes(cameras), seeded())
    alone = singly(lambda frame, lens: solvers.restore(frame, lens, method, denoise=0.8), raw, cameras)
    # `fast` pads each phase of a tile by its own amount, which shows a little at the far borders.
    inner = (..., slice(8, -20), slice(8, -20)) if method == "fast" else ...
    assert (solvers.restore(raw, stack, method, denoise=0.8) - alone)[inner].abs().max() < 2e-3
    alone = singly(lambda frame, lens: solvers.restore(frame, lens, method, denoise=2), raw, cameras)
    assert (solvers.restore(raw, stack, method, denoise=2) - alone)[inner].abs().max() < 2e-3


@pytest.mark.parametrize("method", ["direct", "unrolled", "fast"])
def test_gradients_reach_each_camera(method):
    cameras = [copy.deepcopy(lens).requires_grad_() for lens in RGBIR[:2]]
    views, stack = scenes(cameras, 24, 24), Camera.stack(cameras)

    def loss(view, lens):
        return (solvers.restore(lens.irradiance(view), lens, method) - view).square().sum()[None]

    together = torch.autograd.grad(loss(views, stack), list(stack.parameters()))
    apart = torch.autograd.grad(singly(loss, views, cameras).sum(), list(stack.parameters()))
    for ours, theirs in zip(together, apart, strict=True):
        assert (ours - theirs).norm() < 0.01 * theirs.norm()


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.count += not function.is_view
        return function(*arguments, **(options or {}))


def test_more_cameras_take_hardly_more_launches():
    def launches(count):
        stack = training.CameraMix(sharp=0, aliased=0).sample(4, count, seed=3).requires_grad_().to("meta")
        with Launches() as counted:
            solvers.restore(stack(torch.empty(count, 4, 32, 32, device="meta")), stack, "unrolled")
        return counted.count

    launches(2)  # loads the weights
    assert launches(16) < 1.05 * launches(4)


def test_a_users_scheme_and_a_prepared_stack_work():
    stack = Camera.stack(RGBIR[:2])
    raw = stack(scenes(RGBIR[:2]), seeded())
    for gradient in ("backprop", "checkpoint"):
        solver = solvers.ADMM(solvers.Direct(4), torch.nn.Conv2d(4, 4, 3, padding=1), 2, gradient=gradient)
        image = solvers.restore(raw, stack, solver)
        assert torch.allclose(image, singly(lambda f, c, s=solver: solvers.restore(f, c, s), raw, RGBIR[:2]), atol=1e-4)
        assert torch.autograd.grad(image.square().sum(), solver.priors[0].module.weight)[0].abs().sum() > 0
    module = copy.deepcopy(solvers.prepare(stack, "direct"))
    assert torch.allclose(module(raw), solvers.restore(raw, stack, "direct"), atol=1e-6)


def test_a_stack_follows_changes_to_its_cameras():
    stack = Camera.stack([copy.deepcopy(lens) for lens in RGBIR[:2]])
    raw = stack(scenes(RGBIR[:2]), seeded())
    solvers.restore(raw, stack, "direct")
    stack[1].noise.read = 0.05
    assert torch.allclose(
        solvers.restore(raw, stack, "direct")[1:], solvers.restore(raw[1:], stack[1], "direct"), atol=1e-4
    )


def test_sampled_cameras_are_of_one_kind_but_differ():
    mix = training.CameraMix(unusual=0.5, aliased=0.3, wide=0.2)
    for seed in range(8):
        stack = mix.sample(3, 4, seed)
        assert len({(len(c.tile), c.optics.oversample, len(c.optics.blurs)) for c in stack.cameras}) == 1
        assert len({str(c.file) for c in stack.cameras}) == 4
    assert mix.sample(4, seed=1).file == mix.sample(4, seed=np.random.default_rng(1)).file


def test_bad_stacks_are_refused():
    for cameras, words in (([], "at least one"), ([camera(), camera("rggb")], "bands")):
        with pytest.raises(InputError, match=words):
            Camera.stack(cameras)
    with pytest.raises(InputError, match="one for each"):
        Camera.stack(BAYER)(scene(3))
    with pytest.raises(InputError, match="not a stack"):
        solvers.trace(torch.zeros(3, 1, 8, 8), Camera.stack(BAYER))
