"""The one design loop, and limits of manufacture."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import solvers
import training
from camsim import Camera, InputError, spectral
from training.design import Design, Limits, Search, optimize
from training.design.limits import Tolerances, shape_figures
from training.design.loop import LOSSES
from training.design.trials import Stage

from helpers import camera, seeded, torchrun

GRID = np.arange(400.0, 1001, 10)
PICTURES = training.synthetic_scenes(2, 3, size=48, natural=True)
QUICK = Search(steps=6, patch=16, batch=2, rate=0.1)


@pytest.fixture(scope="module")
def cubes():
    return [torch.from_numpy(cube.values) for cube in spectral.synthetic_cubes(2, GRID, size=48)]


@given(st.integers(0, 999), st.floats(10, 150), st.floats(0.002, 0.05), st.floats(0.3, 1))
def test_any_curve_is_brought_within_the_tolerances_and_then_stays(seed, width, slope, peak):
    held = Tolerances(Limits(peak=peak, least_width=width, greatest_slope=slope), GRID)
    curves = held(1.5 * torch.rand(3, len(GRID), generator=seeded(seed)) ** 6 - 0.01)
    figures = shape_figures(curves.double().numpy(), GRID)
    assert 0 <= curves.min() <= curves.max() <= peak + 1e-6 and torch.allclose(held(curves), curves, atol=1e-5)
    assert figures["least_width"] >= width - 0.5 and figures["greatest_slope"] <= slope * 1.001


@pytest.mark.parametrize("form", ["free", "smooth"])
def test_limits_hold_after_every_step(cubes, form):
    limits = Limits(peak=0.8, least_width=70, greatest_slope=0.01, distinct=3, silicon="typical", f_number=(1.9, 4))
    design = Design(camera("sheet-rgbw"), ["layout", "curves", "f_number"], limits, form=form)

    def check(*_):
        now = design.finished()
        passed = now.crosstalk.curves.numpy() / design.silicon.numpy()
        figures = shape_figures(passed, GRID)
        assert len(now.filters) <= 3 and passed.max() < 0.801 and now.file.optics.f_number >= 1.9
        assert figures["least_width"] > 69 and figures["greatest_slope"] < 0.0101

    optimize(design, "restored", cubes, lights=[{"lux": 5}], search=QUICK, progress=check)
    assert design.report()["reached"]["f_number"] == pytest.approx(1.9)  # dim light wants a fast lens


def test_sites_choose_and_stack_from_a_catalogue():
    limits = Limits(catalogue=["Cy", "Mg", "Ye"], stack=2)
    design = Design(camera("rggb", noise={"shot": 1e-3}), "layout", limits)
    assert design.finished().tile == (("Mg+Ye", "Cy+Ye"), ("Cy+Ye", "Cy+Mg"))
    design.shuffle(1.0, seeded())
    found = optimize(design, "expected", search=Search(steps=20, rate=0.2)).finished()
    assert set(found.filters) <= {"Cy", "Mg", "Ye", "Cy+Mg", "Cy+Ye", "Mg+Ye"}
    assert torch.allclose(found.linear_model().weights, design().linear_model().weights, atol=1e-4)
    assert found.noise.shot == pytest.approx(float(design().noise.shot.detach()), rel=1e-3)


@pytest.mark.parametrize(
    ("loss", "learn"),
    [
        ("snr_db", "curves"),
        ("delta_e", "curves"),
        ("ir_leak", "curves"),
        ("mtf50", "f_number"),
        ("false_colour", "defocus"),
    ],
)
def test_each_of_compares_figures_can_be_descended_on(loss, learn):
    start = camera("sheet-bayer", curves={"front": "none"}, optics={"f_number": 8, "defocus": [0.6] * 3})
    design, values = Design(start, learn), []

    def watched(trial):
        values.append(LOSSES[loss](trial))
        return values[-1]

    optimize(
        design,
        watched,
        solver="sequential",
        lights=[{"lux": 1000}],
        search=Search(steps=3, rate=0.3 if learn == "f_number" else 0.05),
    )
    assert values[-1] < values[0]


def test_a_users_loss_on_any_bands_trains_a_solver_too():
    bands = ["450", "550", "650", "750", "850"]
    start, solver = Camera(bands=bands, cfa={"tile": [bands]}, noise={"read": 0.01}), solvers.Direct(5)
    scenes, before = [torch.rand(5, 20, 20)], solver.spectrum.roots.detach().clone()

    def detector(trial):
        return (trial.image[:, 4] - trial.truth[:, 4]).square().mean()

    search = Search(steps=25, patch=20, batch=1, rate=0.1, solver_rate=0.05)
    found = optimize(Design(start, "filters"), detector, scenes, solver=solver, search=search).finished()
    assert found.crosstalk.weights.sum(0).argmax() == 4 and not torch.equal(solver.spectrum.roots, before)


def test_a_calibrated_camera_is_designed_from_its_curves_and_a_lost_loss_is_told():
    calibrated = camera("sheet-bayer", cfa={"filters": {"R": [0.9, 0.1, 0]}})
    design = Design(calibrated, "layout", Limits(silicon="typical"))
    assert design.finished().file.is_spectral()
    with pytest.raises(InputError, match="no finite gradient"):
        optimize(design, lambda trial: trial.camera.electrons().sum() * torch.nan, lights=[{"lux": 5}], search=QUICK)


def test_a_design_resumes_exactly(tmp_path):
    def run(stop=None, checkpoint=None):
        def progress(step, _):
            if step == stop:
                raise KeyboardInterrupt

        design = Design(camera("rggb", noise={"read": 0.01}), ["filters", "defocus"])
        return optimize(
            design, "restored", PICTURES, search=QUICK, checkpoint=checkpoint, progress=progress
        ).state_dict()

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("training.fit.loop._SAVE_EVERY", 0)
        run(3, tmp_path / "state")
    torch.testing.assert_close(run(None, tmp_path / "state"), run(), rtol=0, atol=0)
    with pytest.raises(InputError, match="another recipe"):
        optimize(Design(camera("grbg"), "filters"), "expected", checkpoint=tmp_path / "state")


def test_two_processes_design_as_one(cli):
    Path("r.toml").write_text(
        'camera = "rgbir-2x2"\nlearn = ["filters", "defocus"]\nloss = { restored = 1 }\n'
        'patch = 16\nbatch = 3\nsolver = "sequential"\n'
        "[limits]\npeak = 0.5\n[data]\nsynthetic = 2"
    )
    assert "reached" in cli("design", "camera", "r.toml", "--steps", 4, "--device", "cpu", "-o", "one.toml")
    torchrun("design", "camera", "r.toml", "--steps", 4, "--device", "cpu", "-o", "two.toml")
    torch.testing.assert_close(
        *(Camera.load(name).state_dict() for name in ("one.toml", "two.toml")), atol=2e-3, rtol=0
    )
    assert json.loads(Path("two.fit.json").read_text())["scores"]["reached"]["peak"] <= 0.5
    assert not list(Path().glob("*checkpoint*"))


@pytest.mark.parametrize(
    "loss", ["restored", {"linear": 1, "expected": 1, "snr_db": 1, "mtf50": 1, "delta_e": 1, "ir_leak": 1}]
)
def test_a_step_reads_nothing_back(cubes, loss):
    limits = Limits(least_width=50, greatest_slope=0.02, distinct=3)
    design = Design(camera("sheet-bayer"), ["layout", "curves", "defocus", "f_number"], limits)
    before, steps = design.radii.device, []
    # Tensors on `meta` hold no values, so any read-back would raise.
    optimize(
        design.to("meta"),
        loss,
        cubes,
        lights=[{"lux": 9}],
        search=Search(steps=2, patch=16),
        progress=lambda *s: steps.append(s),
    )
    assert len(steps) == 2 and design.radii.grad.is_meta and before.type == "cpu"


def test_a_trial_stays_on_fake_cuda(cubes):
    design = Design(camera("sheet-bayer"), ["layout", "curves", "defocus", "f_number"], Limits(distinct=3))
    stage = Stage(design, cubes, solvers.Direct(3), [{"lux": 9}], QUICK)
    targets, solver = stage.targets(0), stage.solver
    with FakeTensorMode(allow_non_fake_inputs=True):
        for module in torch.nn.ModuleList([design, *stage.cameras, targets, solver]).modules():
            for tensors in (module._parameters, module._buffers):
                moved = {k: v for k, v in tensors.items() if v is not None}
                tensors.update({k: torch.empty(v.shape, dtype=v.dtype, device="cuda") for k, v in moved.items()})
        (trial,) = stage.trials([0], 0.5)
        assert all(LOSSES[name](trial).is_cuda for name in LOSSES if name != "expected")
        with torch.no_grad():
            design.project()


@pytest.mark.parametrize(
    ("name", "learn", "limits", "words"),
    [
        ("rggb", "lens", {}, "cannot learn"),
        ("rggb", "curves", {}, "by wavelength"),
        ("rggb", "filters", {"least_width": 40}, "by wavelength"),
        ("rggb", "defocus", {"peak": 0.5}, "bounds nothing"),
        ("rggb", "f_number", {}, "needs a start"),
        ("rgbw", "filters", {"distinct": 3}, "learn the layout"),
        ("rggb", "layout", {"catalogue": ["Cyan"]}, "not built in"),
        ("sheet-bayer", "curves", {}, "stated light"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(name, learn, limits, words):
    with pytest.raises(InputError, match=words):
        optimize(Design(camera(name), learn, Limits(**limits)), "expected", search=QUICK)
