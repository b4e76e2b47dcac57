"""The solve as a convolution, and the module that holds it."""

import copy
import pickle
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import solvers
from camsim import LinearModel, Transfer
from camsim.model.noise import Noise
from solvers import ExactSolve, prepare, restore
from solvers.kernels.paths import references_only
from solvers.linear import constants
from solvers.linear.borders import Borders
from solvers.linear.operator import PeriodicSensor, sensor_taps
from solvers.linear.polyphase import Polyphase, block_for
from solvers.linear.solver import _compiled_forward
from solvers.linear.spectra import gradient_energy
from solvers.linear.windowed import windowed_solve
from solvers.methods import fast
from solvers.methods import networks as unet

from helpers import camera, decibels, scene, seeded

METHODS = ("direct", "fast", "full", "unrolled")
PERIODS = [(2, 2), (4, 4), (2, 3), (1, 1)]
LENS = {"defocus": [0.5, 0.0, -0.5, 1.0], "coma": 1.0}
#: So noisy for its weak blue that no window alone is wide enough.
DIM = {
    "cfa": {
        "filters": {"B": [0.01, 0.03, 0.05, 0.2], "G": [0, 0.1, 0, 0.2], "R": [0.2, 0, 0, 0.7], "I": [0, 0, 0, 0.5]}
    }
}
DIM["noise"] = {"shot": 1e-2, "read": 2e-2}


def lopsided(period, bands=2):
    tile = tuple(tuple(f"{y}{x}" for x in range(period[1])) for y in range(period[0]))
    kernels = torch.rand(bands, 3, 5) ** 4 + torch.eye(15)[7].view(3, 5)
    return LinearModel(torch.rand(*period, bands), tile, Transfer((kernels / kernels.sum((1, 2), keepdim=True),)))


def spectrum(down, across):
    return 1 / (1 + gradient_energy(down, across))


@pytest.fixture
def preparations(monkeypatch):
    made, exact, windowed = [], ExactSolve.__init__, constants.windowed_solve
    monkeypatch.setattr(ExactSolve, "__init__", lambda *a, **k: made.append("exact") or exact(*a, **k))
    monkeypatch.setattr(constants, "windowed_solve", lambda *a, **k: made.append("windowed") or windowed(*a, **k))
    return made


@pytest.mark.parametrize("period", PERIODS)
def test_a_polyphase_convolution_is_its_taps_times_each_window(period):
    (rows, columns), frame = block_for(period), torch.randn(2, 3, 12, 18)
    taps = torch.randn(rows, columns, 2, rows + 4, columns + 4, 3)
    result = Polyphase(taps).periodic(frame)
    for y, x in ((0, 0), (5, 7), (11, 17)):
        window = frame.roll((2 - y // rows * rows, 2 - x // columns * columns), (2, 3))[..., : rows + 4, : columns + 4]
        assert torch.allclose(
            result[..., y, x], torch.einsum("ouvc,ncuv->no", taps[y % rows, x % columns], window), atol=1e-4
        )


@pytest.mark.parametrize("period", PERIODS)
def test_the_sensor_by_taps_is_the_sensor_by_fft(period):
    model, image = lopsided(period), torch.randn(1, 2, 24, 36)
    by_taps = PeriodicSensor(model, (24, 36), torch.float32, sensor_taps(model))
    assert torch.allclose(by_taps(image), PeriodicSensor(model, (24, 36), torch.float32)(image), atol=1e-5)


@pytest.mark.parametrize("period", PERIODS)
def test_a_window_approaches_the_exact_solve(period):
    model, raw, noise = lopsided(period), torch.randn(1, 1, 48, 48), torch.rand(period) + 1
    solve = windowed_solve(model, spectrum, noise, 1e-6, with_fit=True)
    for ours, exact in zip(
        solve.with_fit(raw), ExactSolve(model, (48, 48), spectrum, noise).with_fit(raw), strict=True
    ):
        assert (ours - exact).norm() < 3e-3 * exact.norm()
    assert windowed_solve(model, spectrum, noise, 0.03).taps.reach < solve.taps.reach


@pytest.mark.parametrize("name", ["rgbir-2x2", "rgbir-4x4", "x-trans"])
@pytest.mark.parametrize("method", METHODS)
def test_convolutions_score_as_the_exact_solve_does(name, method, preparations):
    lens = camera(name, noise={"shot": 1e-3, "read": 3e-3})
    truth = scene(len(lens.bands), 77, 90)
    raw = lens(truth, seeded())
    quick = restore(raw, lens, method)
    assert set(preparations) == {"windowed"}
    assert decibels(quick, truth) == pytest.approx(
        decibels(restore(raw.double(), lens.double(), method).float(), truth), abs=0.12
    )
    assert "exact" in preparations


@pytest.mark.parametrize("name", ["rgbir-2x2", "rgbir-4x4", "x-trans", "rgbw"])
@pytest.mark.parametrize("method", ["direct", "fast", "full"])
def test_convolutions_return_flat_fields_exactly(name, method):
    lens = camera(name, noise={"shot": 1e-3, "read": 3e-3})
    flat = torch.tensor([0.5, 0.3, 0.02, 0.6])[: len(lens.bands), None, None].expand(1, -1, 53, 71)
    assert (restore(lens.irradiance(flat), lens, method) - flat).abs().max() < 3e-4


@pytest.mark.parametrize(("name", "gain"), [("rgbir-2x2", 16), ("rgbir-4x4", 64), ("x-trans", 32)])
def test_weak_colour_is_solved_on_two_scales_as_the_exact_solve_would(name, gain):
    lens = camera(name, noise={"shot": 1e-4, "read": 2e-3})
    gains = [gain, gain, 1, 1][: len(lens.bands)]
    scale, module = torch.tensor(gains)[:, None, None], prepare(lens, "direct", gain=gains)
    assert (
        module.convolves()
        and module.frontend.central_constants().convolution(module.solver.spectrum._solve(True)).coarse
    )
    truth = scene(len(gains), 381, 402)
    raw, inner = lens(truth / scale, seeded()), (..., slice(96, -96), slice(96, -96))
    image, exact = module(raw) * scale, restore(raw.double(), lens, "direct", gain=gains).float() * scale
    assert (image - exact)[inner].square().mean() < 0.1 * (exact - truth)[inner].square().mean()
    with references_only():
        torch.testing.assert_close(module(raw) * scale, image, atol=2e-4, rtol=0)
    flat = torch.tensor([0.5, 0.3, 0.2, 0.6])[: len(gains), None, None].expand(1, -1, 53, 71)
    for method in ("direct", "fast"):
        assert (restore(lens.irradiance(flat / scale), lens, method, gain=gains) * scale - flat).abs().max() < 3e-3


@pytest.mark.parametrize("tile", [camera("bggi").tile, camera("x-trans").tile])
@pytest.mark.parametrize("wrap", [False, True])
def test_borders_keep_each_filter_in_its_place(tile, wrap):
    def pattern(top, left, height, width):
        rows = [[ord(tile[y % len(tile)][x % len(tile)]) for x in range(left, width)] for y in range(top, height)]
        return torch.tensor(rows).float()

    frame = pattern(0, 0, 7, 9)
    assert torch.equal(Borders(frame, (36, 48), (5, 14), tile, wrap)(frame), pattern(-5, -14, 31, 34))


@pytest.mark.parametrize(("tables", "patch"), [({}, 60), ({"optics": {"lens": LENS}}, None), (DIM, 60)])
def test_nothing_is_prepared_for_a_later_frame(tables, patch, preparations):
    lens = camera(**tables)
    raws = [lens(scene(4, 96, width), seeded()) for width in (100, 64)]
    for module in (prepare(lens, "full", patch=patch), lambda raw: restore(raw, lens, "full", patch=patch)):
        first = [module(raw) for raw in raws]
        preparations.clear()
        assert all(torch.equal(module(raw), image) for raw, image in zip(raws, first, strict=True)) and not preparations


def test_a_prepared_module_is_a_snapshot_that_copies_and_moves():
    lens = camera(corrections={"defects": [[5, 9]], "shading": [[[0.8, 1.0]]] * 4}).requires_grad_()
    raw = lens(scene(), seeded()).detach()
    with torch.no_grad():
        module, expected = prepare(lens, "fast", gain=2), restore(raw, lens, "fast", gain=2)
        lens.crosstalk.weights.mul_(0.5)
    for other in (module, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(other(raw), expected)
    assert torch.autograd.grad(module(raw.requires_grad_()).sum(), raw)[0].abs().sum() > 0
    assert copy.deepcopy(module).double()(raw.double()).dtype == torch.float64
    assert module.to("meta")(raw.to("meta")).is_meta and restore(raw, lens, "fast").is_cpu


def test_changed_weights_and_replaced_models_are_not_served_from_the_cache():
    class Blind(solvers.Direct):
        def forward(self, problem):
            return super().forward(replace(problem, noise=Noise(read=0.1))) - super().forward(problem)

    lens, solver = camera(), solvers.load_weights("fast-rgbi").requires_grad_(False)
    raw = lens(scene(), seeded())
    before = restore(raw, lens, solver)
    solver.layers["tail"].weight.data.zero_()
    assert not torch.allclose(restore(raw, lens, solver), before, atol=1e-3)
    assert restore(raw, lens, Blind(4).requires_grad_(False)).abs().max() > 0.01


class Launches(TorchDispatchMode):
    count = copies = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        self.copies += any(isinstance(t, torch.Tensor) and t.is_cpu and t.ndim > 0 for t in tree_leaves(args))
        assert "linalg" not in str(function)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("method", "most"), [("direct", 50), ("fast", 140), ("full", 1500), ("unrolled", 1200)])
@torch.no_grad()
def test_a_gpu_takes_a_whole_frame_in_few_launches_and_no_copies(method, most):
    lens = camera("rgbir-4x4", corrections={"defects": [[3, 3]]}).to("meta")
    module, raw = prepare(lens, method), torch.empty(1, 1, 1080, 1920, device="meta")
    module(raw)
    with Launches() as launches:
        module(raw)
    assert launches.count <= most and not launches.copies


@pytest.mark.parametrize("method", ["fast", "unrolled"])
def test_half_precision_networks_cost_no_quality(method, monkeypatch):
    lens, truth = camera(), 1.5 * scene(4, 48)
    raw = lens(truth, seeded())
    single = restore(raw, lens, method)
    for module in (unet, fast):
        monkeypatch.setattr(module, "network_dtype", lambda *_: torch.float16)
    with references_only():
        half = restore(raw, lens, method)
    assert 0 < (half - single).square().mean().sqrt() < 2e-4
    assert decibels(half, truth) == pytest.approx(decibels(single, truth), abs=0.01)


def test_autocast_does_not_reach_the_solve():
    lens = camera()
    raw = lens(scene(), seeded())
    with torch.autocast("cpu", torch.bfloat16):
        mixed = restore(raw, lens, "direct")
    assert torch.equal(mixed, restore(raw, lens.replace(), "direct"))


@pytest.mark.parametrize("method", METHODS)
@torch.no_grad()
def test_a_prepared_module_compiles_as_one_graph(method):
    lens, graphs = camera(corrections={"defects": [[3, 3]]}), []
    # Tracing takes as long as there are steps, and two show all that more would.
    solver = {"full": solvers.Full(4, 2), "unrolled": solvers.Unrolled(4, 2, (8, 8), ((1, 0), (0, 0)))}.get(
        method, method
    )
    module, raw = prepare(lens, solver), lens(scene(4, 50), seeded())
    module(raw)
    torch.compiler.reset()
    fused = torch.compile(module, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    assert all(torch.allclose(fused(raw * light), module(raw * light), atol=1e-5) for light in (1, 0.5))
    assert len(graphs) == 1


@torch.no_grad()
def test_a_compiled_solver_is_one_graph_for_all_steps_patches_and_noise_levels(monkeypatch):
    graphs, compile_ = [], torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, **k: compile_(f, backend=lambda g, _: graphs.append(g) or g, **k))
    monkeypatch.setattr("solvers.linear.solver._compiled_forward", _compiled_forward.__wrapped__)
    lens, solver = camera(), solvers.Full(4, 2)
    raw, fused = lens(scene(4, 48, 240), seeded()), solver.compiled()
    torch.compiler.reset()
    for other in (lens, lens, *[lens.replace(noise={"read": 1.1e-3})] * 2):
        assert torch.allclose(restore(raw, other, fused, patch=60), restore(raw, other, solver, patch=60), atol=1e-5)
    assert len(graphs) == 1


def test_the_benchmark_prints_a_rate_for_each_method_and_size(cli, monkeypatch):
    monkeypatch.setattr("solvers.evaluation.benchmark._SECONDS", 0)
    lines = cli("benchmark", "--device", "cpu", "--methods", "direct,fast", "--sizes", "64x48,96x64").splitlines()
    rows = [line.split() for line in lines[-4:]]
    assert [row[:2] for row in rows] == [[name, way] for name in ("direct", "fast") for way in ("in", "files")]
    assert all(float(row[4]) > 0 for row in rows) and "the C kernels" in lines[1]
    assert solvers.evaluation.benchmark.difference_from_cpu(camera(), "direct", torch.device("cpu")) == (0, 0)


def test_loaded_state_other_precisions_and_shading_gradients_get_through():
    lens = camera(corrections={"shading": [[[0.8, 1.0]]] * 4})
    raw, brighter = (
        lens(scene(), seeded()),
        lens.replace(
            cfa={
                "filters": {"R": [0.9, 0.05, 0.02, 0.37]} | {k: v for k, v in lens.file.cfa.filters.items() if k != "R"}
            }
        ),
    )
    module = prepare(lens, "fast")
    module(raw)
    module.load_state_dict(prepare(brighter, "fast").state_dict())
    assert torch.equal(module(raw), restore(raw, brighter, "fast"))
    assert (restore(raw.double(), lens, "fast") - restore(raw, lens, "fast")).abs().mean() < 3e-3
    lens.shading.requires_grad_()
    assert torch.autograd.grad(restore(raw, lens, "direct").sum(), lens.shading)[0].abs().min() > 0


def test_the_operator_that_keeps_tf32_out_of_compiled_solves_is_a_convolution():
    runs, weight = torch.randn(1, 4, 12, 6), torch.randn(8, 4, 6, 3)
    expected = torch.nn.functional.conv2d(runs, weight, stride=(2, 1))
    assert torch.allclose(torch.ops.camsim.precise_convolution(runs, weight, [2, 1]), expected, atol=1e-5)
    torch.library.opcheck(torch.ops.camsim.precise_convolution, (runs, weight, [2, 1]), test_utils="test_faketensor")
