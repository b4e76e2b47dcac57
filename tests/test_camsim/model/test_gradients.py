"""Every public path, from every learnable input, against finite differences."""

import numpy as np
import pytest
import torch

import camsim
import solvers
import training
from camsim import Camera, InputError, Measurement

from helpers import scene, seeded

SCENE = 0.1 + scene(3, 16).double()
DEPTH = torch.linspace(0.8, 2, 16).double().expand(1, 1, 16, 16)
SHIFT = torch.tensor([[0.6, -0.3, 1.0]]).double()
RAW = Camera.load("rggb").replace(optics={"defocus": [0.9] * 3}).irradiance(SCENE) + 0.01 * SCENE[:, :1].flip(3)
MATRIX = [[1.5, -0.3, -0.2], [-0.2, 1.4, -0.2], [0.0, -0.4, 1.4]]
BASE = {
    "bands": list("RGB"),
    "cfa": {"tile": "RGGB"},
    "optics": {"defocus": [0.9, 0.8, 1.1], "defocus_rate": 0.7},
    "noise": {"shot": 1e-3, "read": 0.01},
    "color": {"white_balance": [1.5, 1, 1.3], "matrix": MATRIX},
}


def scheme():
    return solvers.HalfQuadratic(solvers.Direct(3), torch.nn.AvgPool2d(3, 1, 1), 2).double()


def likelihood(camera):
    model, spectrum = camera.linear_model(), solvers.Direct(3).spectrum
    return solvers.negative_log_likelihood(model, spectrum, camera.noise.variance(0.2), RAW)


def task(camera):
    errors = training.RestoreTask(
        [camsim.encode_srgb(scene(3, 40)[0])], camera=camera, patch=16, batch=1, overexposed=0
    )
    return errors(scheme().float(), np.random.default_rng(0))


PATHS = {
    "capture": lambda camera: camera(SCENE, seeded()),
    "depth": lambda camera: camera(SCENE, seeded(), depth=DEPTH),
    "at a distance": lambda camera: camera.at_distance(1.5)(SCENE, seeded()),
    "burst": lambda camera: camera.capture_burst(SCENE, SHIFT, seeded()),
    "stack": lambda camera: Camera.stack([camera, Camera(**BASE).double()])(SCENE.repeat(2, 1, 1, 1), seeded()),
    "rig": lambda camera: camsim.StereoRig(Camera(**BASE).double(), camera)(SCENE, DEPTH, seeded())[1],
    "restore": lambda camera: solvers.restore(RAW, camera, "direct"),
    "scheme": lambda camera: solvers.restore(RAW, camera, scheme()),
    "restore with depth": lambda camera: solvers.restore(RAW, camera, "direct", depth=DEPTH),
    "scale": lambda camera: solvers.restore(RAW, camera, "direct", scale=2),
    "first of two frames": lambda camera: solvers.restore([RAW, RAW], [camera, Camera(**BASE).double()], scheme()),
    "second of two": lambda camera: solvers.restore(
        [RAW, RAW], [Camera(**BASE).double(), Measurement(camera, motion=SHIFT)], "direct"
    ),
    "likelihood": likelihood,
    "develop": lambda camera: camsim.Develop(camera, look="finished")(solvers.restore(RAW, camera, "direct")),
}
FIGURES = {
    "optics.defocus": [0.9, 0.8, 1.1],
    "optics.gaussian": [0.5, 0.6, 0.7],
    "optics.kernels": (torch.rand(3, 3, 3, generator=seeded()) + 0.1).tolist(),
    "cfa.filters": [0.7, 0.2, 0.2],
    "cfa.gain": 0.8,
    "noise.read": 0.01,
    "noise.shot": 1e-3,
    "corrections.shading": (0.8 + torch.rand(3, 2, 2, generator=seeded()) / 5).tolist(),
}


def with_figure(key, values):
    table, name = key.split(".")
    return Camera(**BASE).double().replace(**{table: {name: {"R": values} if name == "filters" else values}})


def assert_matches_differences(function, values, tolerance=5e-4):
    values = torch.as_tensor(values).detach().double().requires_grad_()

    def loss(at):
        result = function(at)
        return (result * (1 + torch.rand(result.shape, generator=seeded(5), dtype=result.dtype))).square().sum()

    (gradient,) = torch.autograd.grad(loss(values), values)
    move = (
        3e-5 * (values.detach().abs() + 1e-3) * gradient.sign() * (0.5 + torch.rand(values.shape, generator=seeded(6)))
    )
    # They require a gradient too, or the camera would round them to single precision.
    rise = (loss(values + move) - loss(values - move)).detach() / 2
    assert gradient.abs().max() > 0 and float(rise / (gradient * move).sum()) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("path", PATHS)
def test_gradients_reach_each_figure_that_came_from_elsewhere(path):
    for key, values in FIGURES.items():
        if (path, key) != ("likelihood", "corrections.shading"):  # a linear model is that of the frame's centre
            assert_matches_differences(lambda at, key=key: PATHS[path](with_figure(key, at)), values)


@pytest.mark.parametrize("path", [*PATHS, "task", "estimated noise", "merged burst"])
def test_gradients_reach_a_camera_s_own_parameters(path):
    frames = Camera(**BASE)(scene(3, 48).repeat(2, 1, 1, 1), seeded())
    more = {
        "task": lambda camera: task(camera.float()),
        "estimated noise": lambda camera: solvers.restore(RAW, solvers.with_noise(RAW, camera), "direct"),
        "merged burst": lambda camera: solvers.restore_burst(frames, camera.float(), "direct"),
    }
    camera = Camera(**BASE | ({"noise": None} if path == "estimated noise" else {})).double().requires_grad_()
    (PATHS | more)[path](camera).square().sum().backward()
    for name, values in camera.named_parameters():
        assert values.grad.abs().sum() > 0, name
        if path in PATHS:
            key, given = ("optics.defocus", values) if "radius" in name else ("cfa.filters", values[0])
            given = given.detach().requires_grad_()
            PATHS[path](with_figure(key, given)).square().sum().backward()
            assert torch.allclose(given.grad, values.grad if "radius" in name else values.grad[0], rtol=1e-3)


def assigned(path, name):
    def run(values):
        camera = Camera(**BASE).double()
        setattr(camera.get_submodule(path), name, values)
        return solvers.restore(camera(SCENE, seeded()), camera, "direct")

    return run


def with_blur(blur):
    camera = Camera(**BASE).double()
    camera.optics.blurs.append(blur)
    return solvers.restore(RAW, camera.replace(noise={"read": 0.02}), "direct")


def lit(**tables):
    sheet = {"sensor": {"pitch": 2.0, "full_well": 9e3, "read_noise": 2.0}, "optics": {"f_number": 2.8}}
    curves = {"wavelengths": [400, 500, 600, 700], "unit": "qe"}
    curves["filters"] = {"R": [0, 0.1, 0.5, 0.3], "G": [0.1, 0.6, 0.2, 0], "B": [0.5, 0.3, 0, 0]}
    camera = Camera(bands=list("RGB"), cfa={"tile": "RGGB"}, curves=curves, light={"lux": 300}, **sheet)
    return solvers.restore(RAW, camera.double().replace(**tables), "direct")


def joined(**view):
    camera = Camera(**BASE).double()
    return solvers.restore([RAW, RAW.flip(2, 3).roll((1, 1), (2, 3))], [camera, Measurement(camera, **view)], scheme())


def developed(look, exposure=None, **colour):
    return camsim.Develop(Camera(**BASE).double().replace(color=colour), exposure, look)


OTHERS = {
    "a radius that is assigned": (assigned("optics.blurs.0", "radius"), [0.9, 0.8, 1.1]),
    # The rows differ, since the strongest filter sets the scale, and a tie has no derivative.
    "filters that are assigned": (assigned("crosstalk", "weights"), torch.tensor([0.4, 0.5, 0.3]).diag() + 0.1),
    "noise that is assigned": (assigned("noise", "read"), 0.01),
    "a predicted kernel": (lambda at: with_blur(camsim.KernelBlur(at.softmax(1).view(3, 3, 3))), torch.eye(3, 9) + 1),
    "a predicted sigma": (lambda at: with_blur(camsim.GaussianBlur(at.exp())), [-0.4] * 3),
    "a lens's coma": (
        lambda at: with_figure("optics.lens", {"defocus": [1] * 3, "coma": at}).irradiance(scene(3, 72).double()),
        0.8,
    ),
    "lateral colour": (
        lambda at: with_figure("optics.lateral", {"shift": at})(scene(3, 72).double(), seeded()),
        [[0.6]] * 3,
    ),
    "the f-number": (lambda at: lit(optics={"f_number": at}), 2.8),
    "the pitch": (lambda at: lit(sensor={"pitch": at}), 2.0),
    "the read noise": (lambda at: lit(sensor={"read_noise": at}), 20.0),
    "the light": (lambda at: lit(light={"lux": at}), 300.0),
    "a leak": (lambda at: lit(leak={"share": at}), 0.1),
    "the depth": (
        lambda at: Camera(**BASE).double()(SCENE, seeded(), depth=torch.cat([DEPTH[..., :1], at, DEPTH[..., -1:]], 3)),
        DEPTH[..., 1:-1],
    ),
    "a motion": (lambda at: joined(motion=at), SHIFT),
    "a disparity": (lambda at: joined(disparity=at), DEPTH),
    "an operator": (lambda at: joined(operator=lambda image: image * at), SCENE),
    "a weight": (lambda at: joined(weight=at), DEPTH / 2),
    "a further frame": (lambda at: solvers.restore([RAW, at], [Camera(**BASE).double()] * 2, "direct"), RAW),
    "a white balance": (lambda at: developed("finished", white_balance=at)(SCENE / 2), [1.5, 1, 1.3]),
    "a colour matrix": (lambda at: developed("plain", 1.0, matrix=at)(SCENE / 2), MATRIX),
    "a metered image": (lambda at: developed("tone-mapped", white_balance=None)(at), SCENE / 2),
    "a picture": (lambda at: developed("finished", 2.0).inverse(at), SCENE),
}


@pytest.mark.parametrize("name", OTHERS)
def test_gradients_reach_all_other_inputs(name):
    assert_matches_differences(*OTHERS[name], tolerance=2e-3)


def test_a_figure_that_can_have_no_gradient_is_refused():
    with pytest.raises(InputError, match=r"no gradient can reach optics\.antialias"):
        with_figure("optics.antialias", torch.tensor(1.0, requires_grad=True))


def test_a_camera_with_tensors_from_elsewhere_is_saved_and_prepared(tmp_path):
    camera = with_figure("optics.defocus", 2 * torch.full((3,), 0.5, requires_grad=True)).float()
    camera.save(tmp_path / "a.toml")
    assert Camera.load(tmp_path / "a.toml").file.optics.defocus == [1, 1, 1]
    assert not solvers.prepare(camera, "direct")(RAW.float()).requires_grad


@pytest.mark.parametrize("learnable", [torch.nn.Parameter, torch.Tensor.requires_grad_])
def test_learned_corrections_and_colour_are_saved(tmp_path, learnable):
    starts = (torch.ones(3, 2, 2), torch.full((4, 4), 0.25), torch.ones(3), torch.eye(3))
    shading, dark, balance, matrix = tensors = [learnable(start.double()) for start in starts]
    corrections, color = {"shading": shading, "dark": dark}, {"white_balance": balance, "matrix": matrix}
    camera = Camera(**BASE | {"corrections": corrections, "color": color})
    with torch.no_grad():
        for tensor in tensors:
            tensor /= 2
    camera.save(tmp_path / "a.toml")
    for file in (Camera.load(tmp_path / "a.toml").file, camera.replace().file):
        assert file.corrections.shading == shading.tolist()
        assert file.corrections.dark.values.tolist() == dark.tolist()
        assert (file.color.white_balance, file.color.matrix) == (balance.tolist(), matrix.tolist())
