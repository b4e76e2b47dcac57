import pytest
import torch
from torch import nn

import solvers
from camsim import InputError
from solvers import ADMM, Direct, HalfQuadratic, PrimalDual, Prior, Problem, TotalVariation, WeightedStep
from solvers.optim.data_steps import local_variance
from solvers.optim.neighbours import gradient, gradient_adjoint

from helpers import camera, decibels, directional_error, scene, seeded

SCHEMES = [HalfQuadratic, ADMM, PrimalDual]


class Ridge(Prior):
    """weight * |image - 0.2|^2 / 2, whose proximal map is known."""

    def __init__(self, weight):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(weight))

    def forward(self, image, step):
        return 0.2 + (image - 0.2) / (1 + step.variance * self.weight), ()


def small(**tables):
    lens = camera(noise={"shot": 2e-3, "read": 1e-2}, **tables).double()
    truth = scene(4, 8).double()
    return lens, truth, lens(truth, seeded())


def test_gradient_adjoint():
    image, across, down = torch.randn(3, 2, 5, 7).double()
    first, second = gradient(image)
    assert float((first * across + second * down).sum()) == pytest.approx(
        float((image * gradient_adjoint(across, down)).sum())
    )


@pytest.mark.parametrize("optics", [{}, {"defocus": None}], ids=["blurred", "sharp"])
@pytest.mark.parametrize("scheme", [ADMM, PrimalDual])
@torch.no_grad()
def test_schemes_reach_the_weighted_least_squares_solution(scheme, optics):
    lens, _, raw = small(optics=optics)
    solver = scheme(Direct(4), [Ridge(300.0), Ridge(700.0)], 150, WeightedStep(5e-5)).double()
    solver.margin = 2
    problem = solver._pad(Problem.of(raw, lens))
    forward = problem.sensor(torch.eye(4 * 144).double().view(-1, 4, 12, 12)).flatten(1).T
    weights = (problem.observed / local_variance(problem, solver.start.estimate(problem))).flatten()
    normal = forward.T * weights @ forward + 1000 * torch.eye(4 * 144)
    expected = torch.linalg.solve(normal, forward.T @ (weights * problem.raw.flatten()) + 200).view(1, 4, 12, 12)
    assert torch.allclose(solvers.restore(raw, lens, solver), problem.crop(expected) / problem.unit, atol=1e-6)


@pytest.mark.parametrize("gradient", ["backprop", "checkpoint", "implicit"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_gradient_matches_finite_differences(scheme, gradient):
    lens, truth, raw = small()
    steps, priors = (
        (60, [Ridge(1500.0)]) if gradient == "implicit" else (3, [TotalVariation(4, inner=2), solvers.Bilateral(4)])
    )
    solver = scheme(
        Direct(4), priors, steps, WeightedStep(1e-4 if gradient == "implicit" else [1e-4, 5e-5]), gradient
    ).double()
    solver.margin = 4
    learnable = [*lens.requires_grad_().parameters(), *solver.parameters()]
    assert directional_error(lambda: (solvers.restore(raw, lens, solver) - truth).square().mean(), learnable) < 2e-3


@pytest.mark.parametrize("gradient", ["checkpoint", "implicit"])
def test_camera_gradients_through_a_spectral_step(gradient):
    lens, truth, raw = small()
    solver = HalfQuadratic(Direct(4), nn.ModuleList([Ridge(3e4)]), 30, solvers.SpectralStep(4, 1), gradient).double()
    learnable = lens.requires_grad_().parameters()
    assert directional_error(lambda: (solvers.restore(raw, lens, solver) - truth).square().mean(), learnable) < 2e-3


def test_implicit_gradients_use_constant_memory():
    lens, _, raw = small()

    def saved(gradient, steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            solvers.restore(raw, lens, ADMM(Direct(4), TotalVariation(4), steps, gradient=gradient).double())
        return sum(sizes)

    assert saved("implicit", 4) == saved("implicit", 12) < saved("backprop", 4)


@pytest.mark.parametrize("scheme", SCHEMES)
@torch.no_grad()
def test_any_denoiser_plugs_in(scheme):
    class Blend(nn.Module):
        def forward(self, image, sigma):
            return torch.lerp(image, nn.functional.avg_pool2d(image, 3, 1, 1), (20 * sigma).clamp_max(1))

    lens, truth = camera(noise={"shot": 2e-3, "read": 1e-2}), scene()
    raw, start = lens(truth, seeded()), solvers.Regularized(solvers.gradient_penalties(1e-3))
    for prior in (Blend(), nn.AvgPool2d(3, 1, 1), TotalVariation(4)):
        assert (
            decibels(solvers.restore(raw, lens, scheme(start, prior, 4)), truth)
            > decibels(solvers.restore(raw, lens, start), truth) + 1
        )


def test_trace_ends_at_the_result_and_plots(tmp_path):
    lens, truth = camera(), scene(4, 32)
    raw = lens(truth, seeded())
    trace = solvers.trace(raw, lens, "full")
    assert torch.allclose(trace.images[-1], solvers.restore(raw, lens, "full"), atol=1e-6)
    assert len(trace.plot(truth).axes[0].lines[0].get_xdata()) == len(trace.residuals) == 9


@pytest.mark.parametrize("name", ["full-rgbi", "unrolled-rgbi"])
@torch.no_grad()
def test_a_step_traces_as_one_graph(name):
    solver, lens = solvers.load_weights(name), camera()
    problem = solver._pad(Problem.of(lens(scene(4, 16), seeded()), lens))
    state, graphs = solver.step(problem, solver.init(problem), 0), []
    fused = torch.compile(solver.step, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    assert torch.allclose(fused(problem, state, 1).image, solver.step(problem, state, 1).image, atol=1e-5)
    assert len(graphs) == 1


def test_a_prior_that_breaks_the_contract_is_named():
    class Bare(Prior):
        def forward(self, image, step):
            return image

    lens = camera("rgbir-2x2")
    raw = lens(scene(4, 24)).expand(2, -1, -1, -1)
    for prior, message in ((Bare(), "Bare.forward must return"), (torch.nn.Conv2d(4, 1, 1), "Conv2d made")):
        with pytest.raises(InputError, match=message):
            solvers.restore(raw, lens, ADMM(Direct(4), prior, 2))
    with pytest.raises(InputError, match="tied weights"):
        ADMM(Direct(4), lambda image: image, 2, WeightedStep([1e-4, 1e-5]), "implicit")


def test_own_solvers_are_saved_and_scored_without_change(tmp_path):
    def build():
        return ADMM(Direct(4), torch.nn.Sequential(torch.nn.Conv2d(4, 4, 1), torch.nn.BatchNorm2d(4)), 2)

    solver, lens, path = build(), camera("rgbir-2x2"), tmp_path / "a.safetensors"
    solvers.save_weights(path, solver)
    methods = {"saved": solver, "loaded": solvers.load_weights(path, into=build())}
    scores = solvers.evaluate([scene(4, 24)[0]], lens, methods).means
    assert scores["saved"]["PSNR"] == scores["loaded"]["PSNR"]
    assert solver.training and solver.priors[0].module[1].num_batches_tracked == 0
    with pytest.raises(InputError, match="into=solver"):
        solvers.load_weights(path)
    with pytest.raises(InputError, match="do not fit"):
        solvers.load_weights(path, into=Direct(4))


@pytest.mark.parametrize(("name", "side", "multiple"), [("rgbir-2x2", 128, 8), ("x-trans", 64, 8), ("rggb", 50, 32)])
def test_a_network_can_halve_the_padded_frame_at_any_size(name, side, multiple):
    def halving(image):
        return torch.nn.functional.pixel_shuffle(torch.nn.functional.pixel_unshuffle(image, multiple), multiple)

    lens, options = camera(name), {} if multiple == 8 else {"multiple": multiple}
    scheme = solvers.HalfQuadratic(solvers.Direct(len(lens.bands)), halving, 1, **options)
    assert solvers.restore(torch.rand(1, 1, side, side), lens, scheme).shape[2:] == (side, side)


def test_a_plain_denoiser_that_returns_a_memory_is_told_what_to_do():
    scheme = solvers.HalfQuadratic(solvers.Direct(4), lambda image: (image, ()), 1)
    with pytest.raises(InputError, match="subclass Prior"):
        solvers.restore(torch.rand(1, 1, 16, 16), camera(), scheme)


def test_a_newcomers_slips_get_one_line():
    lens = camera("rggb")
    raw, solver = lens(scene(3, 32)), solvers.HalfQuadratic(solvers.Direct(4), torch.nn.Identity(), 1)
    with pytest.raises(InputError, match="is for 4 bands, not 3"):
        solvers.restore(raw, lens, solver)
    with pytest.raises(InputError, match="needs the camera too"):
        solver(raw)
    with pytest.raises(InputError, match="is a prior, not a solver"):
        solvers.restore(raw, lens, lambda image, sigma: image)
    with pytest.warns(UserWarning, match="not numbers"):
        solvers.evaluate([scene(3, 32)[0]], lens, lambda frames: frames.expand(-1, 3, -1, -1) * torch.nan)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_prior_may_work_in_place(scheme):
    class InPlace(Prior):
        def forward(self, image, step):
            return image.clamp_(0, 0.1), ()

    lens, _, raw = small()
    priors = (lambda image: image.clamp(0, 0.1), lambda image: image.clamp_(0, 0.1), InPlace())
    with torch.no_grad():
        expected, *others = (solvers.restore(raw, lens, scheme(Direct(4), p, 3, multiple=1).double()) for p in priors)
    assert all(torch.equal(other, expected) for other in others)


def test_a_shared_network_is_saved(tmp_path):
    def make():
        return HalfQuadratic(Direct(4), [nn.Conv2d(4, 4, 1)] * 2, 2)

    solvers.save_weights(tmp_path / "tied.safetensors", saved := make())
    loaded = solvers.load_weights(tmp_path / "tied.safetensors", into=make())
    assert torch.equal(loaded.priors[1].module.weight, saved.priors[0].module.weight)
    with pytest.raises(InputError, match=r"priors.1.module.bias is \(4,\) here and absent there"):
        solvers.load_weights(tmp_path / "tied.safetensors", into=HalfQuadratic(Direct(4), nn.Conv2d(4, 4, 1), 2))


class Bare(solvers.Scheme):
    def step(self, problem, state, index):
        return state.image


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: HalfQuadratic(Direct(4), TotalVariation(3), 1), "TotalVariation is for 3 bands, not 4"),
        (lambda: PrimalDual(Direct(4), TotalVariation(3), 1), "TotalVariation is for 3 bands, not 4"),
        (lambda: ADMM(Direct(4), solvers.Bilateral(3), 1), "Bilateral is for 3 bands, not 4"),
        (lambda: ADMM(Direct(4), [], 1, solvers.SpectralStep(3, 1)), "SpectralStep is for 3 bands, not 4"),
        (lambda: ADMM(Direct(4), TotalVariation, 1), "is a class"),
        (lambda: ADMM(Direct(4), solvers.Full(4), 1), "Full is a whole solver"),
        (lambda: ADMM(solvers.Full(4), [], 1), "Full cannot start"),
        (lambda: ADMM(Direct(4), [], 1, 1e-4), "the data step is 0.0001"),
        (lambda: ADMM(Direct(4), [], 1, WeightedStep), "pass one that is built"),
        (lambda: Bare(Direct(4), [], 1), "must return the next state"),
        (lambda: WeightedStep([1e-4, 0]), "above 0"),
        (lambda: TotalVariation(4, -1.0), "above 0"),
        (lambda: TotalVariation(0.1), "give their number first"),
        (lambda: solvers.save_weights(Direct(4), "swapped.safetensors"), "path, model"),
    ],
)
def test_a_part_that_does_not_fit_is_named(make, words):
    with pytest.raises(InputError, match=words), torch.no_grad():
        solvers.restore(torch.zeros(1, 1, 16, 16), camera(), make())
