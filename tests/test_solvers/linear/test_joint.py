"""Several frames in one solve, and results that are finer than the sensor."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional

import camsim
import solvers
import training
from camsim import Camera, InputError, Measurement
from solvers.linear.joint import Others, Term

from helpers import camera, decibels, scene, seeded

NOISY = {"shot": 2e-3, "read": 0.02}
MONO = Camera(bands=list("RGB"), cfa={"tile": ["W"], "filters": {"W": [0.3, 0.5, 0.2]}}, noise={"read": 0.005})


def dense(operator, size):
    basis = torch.eye(3 * size * size).double().view(-1, 1, 3, size, size)
    return torch.stack([operator(each).flatten() for each in basis], 1)


@pytest.mark.parametrize("kind", ["motion", "disparity", "operator"])
@pytest.mark.parametrize("data", ["sharp", "spectral"])
def test_a_data_step_is_the_dense_solution(kind, data):
    optics = {} if data == "sharp" else {"defocus": [0.8, 1, 1.2]}
    lens, target = camera("rggb", noise={"read": 0.05}, optics=optics).double(), torch.rand(2, 3, 6, 6).double()
    views = {"motion": torch.tensor([[0.4, -0.7, 3]]), "disparity": torch.full((1, 1, 6, 6), 1.3)}
    views["operator"] = lambda image: functional.avg_pool2d(image, 2)
    second, weight = Measurement(MONO.replace().double(), **{kind: views[kind]})._linear(target[:1], 1)

    def batched(image):
        return torch.cat([second(one) for one in image.split(1)])

    raws = torch.rand(2, 1, 6, 6).double() / 2, torch.rand_like(batched(target)) / 2
    others = Others([Term(raws[1], batched, camsim.Noise(read=0.02), weight, 1.0)], lambda image: image)
    problem = replace(solvers.Problem.of(raws[0], lens), _others=others)
    step = (solvers.WeightedStep() if data == "sharp" else solvers.SpectralStep(3, 1)).double()
    variance = step.variance(problem, 0)
    found = step(target, solvers.Step(problem, 0, variance, step.prepare(problem, target), ()))[0]

    first, further = dense(problem.sensor, 6), dense(second, 6)
    if data == "sharp":
        prior, noise = variance * torch.eye(108).double(), 0.05**2 + 1e-8
    else:
        power = step.spectra[0](torch.fft.fftfreq(6).double()[:, None], torch.fft.fftfreq(6).double())
        prior = dense(lambda x: torch.fft.ifft2((power * torch.fft.fft2(x)[:, None]).sum(2)).real, 6)
        noise = step.spectra[0].variance(problem.noise)
    trust = (weight * torch.ones_like(raws[1][:1])).flatten() / (0.02**2 + 1e-8)
    normal = prior.inverse() + first.T @ first / noise + further.T @ (trust[:, None] * further)
    right = target.flatten(1) @ prior.inverse() + raws[0].flatten(1) @ first / noise
    right = right + (raws[1].flatten(1) * trust) @ further
    assert torch.allclose(found.flatten(1), torch.linalg.solve(normal, right.T).T, atol=1e-7)


class Landweber(solvers.DataStep):
    def variance(self, problem, index):
        return torch.tensor(3e-4)

    def forward(self, image, step):
        return image + 0.3 * step.problem.sensor.adjoint(step.problem.misfit(step.problem.sensor(image))), ()


def schemes():
    start, prior = solvers.load_weights("direct-rgb"), solvers.TotalVariation(3)
    own = solvers.HalfQuadratic(start, prior, 3, Landweber())
    return ["direct", "unrolled", solvers.ADMM(start, prior, 3), solvers.PrimalDual(start, prior, 3), own]


@pytest.mark.parametrize("index", range(5))
@torch.no_grad()
def test_every_scheme_gains_from_a_rig_s_second_frame(index):
    rig, truth = camsim.StereoRig(camera("rggb", noise=NOISY, optics={"defocus": [0.7] * 3}), MONO), scene(3, 40)
    disparity, method = torch.full((1, 1, 40, 40), 2.0), schemes()[index]
    frames = rig(truth, disparity, seeded())
    alone, both = (
        solvers.restore(frames[0], rig.color, method),
        solvers.restore(frames, rig.measurements(disparity), method),
    )
    assert decibels(both, truth) > decibels(alone, truth) + 1


def test_samples_of_a_batch_stay_apart():
    lens, truths = camera("rggb", noise=NOISY).double(), torch.cat([scene(3, 16, seed=s) for s in range(2)]).double()
    motion = torch.tensor([[0.5, 1], [-1, 0.3]])
    frames = [lens(truths, seeded()), lens.capture_burst(truths, motion, seeded(1))]
    both = solvers.restore(frames, [lens, Measurement(lens, motion=motion)], "direct")
    last = solvers.restore([f[1:] for f in frames], [lens, Measurement(lens, motion=motion[1:])], "direct")
    assert torch.allclose(both[1:], last, atol=1e-8)


def test_a_burst_with_known_motion_resolves_more_than_one_frame():
    lens, truth = camera("rggb", noise={"read": 0.003}, optics={"oversample": 2}), scene(3, 48)
    motions = torch.tensor([[0, 0], [0.5, 1], [1, 0.5], [1.5, 1.5], [0, 1], [1, 0]])
    frames = lens.capture_burst(truth, motions, seeded())
    joint = solvers.restore([frames[:1], frames[1:]], [lens, Measurement(lens, motion=motions[1:])], "direct", scale=2)
    assert decibels(joint, truth) > decibels(solvers.restore(frames[:1], lens, "direct", scale=2), truth) + 2


def test_the_gradient_keeps_no_memory_for_the_steps(monkeypatch):
    lens, counts = camera("rggb", noise=NOISY).requires_grad_(), []
    frames = [lens(scene(3, 16), seeded(seed)).detach() for seed in range(2)]
    for steps in (2, 12):
        monkeypatch.setattr("solvers.linear.joint._STOPS", {torch.float32: (steps, 0)})
        nodes, waiting = set(), [solvers.restore(frames, [lens, lens], "direct").grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in nodes:
                nodes.add(node)
                waiting += [each for each, _ in node.next_functions]
        counts.append(len(nodes))
    assert counts[0] == counts[1]


def test_what_cannot_use_further_frames_says_so():
    lens, raw = camera("rggb"), torch.rand(1, 1, 16, 16)
    for raws, takers, method, text in [
        ([raw, raw], [lens, lens], "sequential", "no data step"),
        ([raw, raw], [lens], "direct", "as many cameras"),
        ([raw, raw[..., :8]], [lens, lens], "direct", "make them alike"),
        (raw, camsim.StereoRig(lens, MONO), "direct", "rig.measurements"),
    ]:
        with pytest.raises(InputError, match=text):
            solvers.restore(raws, takers, method)


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("method", ["direct", "fast"])
def test_sensor_pixels_keep_their_places(method, scale):
    ramp = (0.2 + torch.arange(24.0) / 80 + torch.arange(20.0)[:, None] / 100).expand(1, 3, -1, -1)
    image = solvers.restore(camera("rggb").irradiance(ramp), "rggb", method, scale=scale)
    assert image.shape == (1, 3, 20 * scale, 24 * scale)
    assert (image[..., ::scale, ::scale] - ramp)[..., 6:-6, 6:-6].mean().abs() < 1.5e-3


@pytest.mark.parametrize("name", ["rggb", "rgbir-2x2"])
def test_a_finer_result_beats_interpolation(name):
    lens = camera(name, optics={"oversample": 2, "defocus": None}, noise={"read": 1e-3, "shot": 0})
    y, x = torch.meshgrid(torch.arange(96.0), torch.arange(96.0), indexing="ij")
    shapes = (0.4 + (3 * (torch.hypot(y - 30, x - 41) / 2.5).sin()).clamp(-1, 1) / 3).expand(1, len(lens.bands), -1, -1)
    raw = lens(shapes, seeded())
    plain = functional.interpolate(solvers.restore(raw, lens), (95, 95), mode="bicubic", align_corners=True)
    finer = solvers.prepare(lens, scale=2)(raw)[..., :-1, :-1]
    assert decibels(finer, shapes[..., :-1, :-1]) > decibels(plain, shapes[..., :-1, :-1]) + 0.3


def test_strips_of_a_finer_result_join_without_a_seam(monkeypatch):
    finer, image = solvers.load_weights("finer"), scene(4, 56, 16)
    whole = finer.enlarged(image, 2)
    monkeypatch.setattr("solvers.methods.finer._PIXELS", 20 * 16)
    assert torch.allclose(finer.enlarged(image, 2), whole, atol=1e-5)


def test_a_scale_in_commands_training_and_scores(cli):
    lens, scenes = camera("rggb", noise={"read": 0.003}), training.synthetic_scenes(2, 3, size=64)
    np.save("a.npy", lens(scene(3, 48))[0, 0].numpy())
    cli("restore", "a.npy", "--camera", "rggb", "--method", "direct", "--scale", 2, "-o", "out")
    assert camsim.read_image("out/a.png").shape == (3, 96, 96)
    solver = solvers.Direct(3)
    before = solvers.evaluate(scenes, lens, {"own": solver}, scale=2)
    task = training.RestoreTask(scenes, camera=lens, patch=16, batch=2, scale=2)
    training.Trainer(solver, task, training.Schedule(steps=12, batches=1, rate=0.1)).run()
    assert before.pictures["own"][""].shape == (3, 64, 64)
    assert solvers.evaluate(scenes, lens, {"own": solver}, scale=2).means["own"]["PSNR"] > before.means["own"]["PSNR"]


@pytest.mark.filterwarnings("ignore")
class TestDeepinv:
    def test_its_parameters_are_obeyed_or_refused(self):
        pytest.importorskip("deepinv")
        physics, image = solvers.deepinv_physics(camera("rggb")), scene(3, 32)
        assert float((physics(image, sigma=torch.tensor(0.05)) - physics.A(image)).std()) == pytest.approx(
            0.05, rel=0.1
        )
        kernel = torch.tensor([[[[0, 0, 0], [0, 0.25, 0.75], [0, 0, 0]]]])
        wanted = physics.A(0.25 * image + 0.75 * image.roll(1, 3))
        assert torch.allclose(physics.A(image, filter=kernel), wanted, atol=1e-6)
        assert torch.allclose(physics.A(image), wanted, atol=1e-6)
        with pytest.raises(InputError, match="no parameter 'mask'"):
            physics.A(image, mask=image)

    def test_a_rig_has_an_adjoint_and_a_proximal_step(self):
        deepinv = pytest.importorskip("deepinv")
        rig, image = camsim.StereoRig(camera("rggb"), MONO.replace()).double(), scene(3, 16).double()
        physics = solvers.deepinv_physics(rig.measurements(torch.full((1, 1, 16, 16), 1.4)))
        frames, start = physics(image), torch.rand_like(image)
        products = sum((a * b).sum() for a, b in zip(physics.A(start), frames, strict=True))
        assert float(products) == pytest.approx(float((start * physics.A_adjoint(frames)).sum()))
        found = physics.prox_l2(start, frames, 5.0)
        assert (5 * physics.A_adjoint(physics.A(found) - frames) + found - start).abs().max() < 1e-6
        solver = deepinv.optim.HQS(
            deepinv.optim.L2(), deepinv.optim.PnP(deepinv.models.MedianFilter()), stepsize=9.0, max_iter=3
        )
        assert decibels(solver(frames, physics), image) > 20


@pytest.mark.parametrize("scheme", [solvers.HalfQuadratic, solvers.ADMM, solvers.PrimalDual])
def test_a_checkpointed_gradient_is_the_plain_one(scheme):
    colour, view = camera("rggb", noise=NOISY), scene(3, 16)
    frames, network = (colour(view, seeded()), MONO(view, seeded())), torch.nn.Conv2d(3, 3, 3, padding=1)
    gradients, calls = [], []
    network.register_forward_pre_hook(lambda *_: calls.append(1))
    for gradient in ("backprop", "checkpoint"):
        solver = scheme(solvers.Direct(3), network, 2, gradient=gradient)
        gradients += torch.autograd.grad(solvers.restore(frames, [colour, MONO], solver).square().sum(), network.weight)
    assert torch.allclose(*gradients, rtol=1e-3, atol=1e-4) and len(calls) == 2 + 4
