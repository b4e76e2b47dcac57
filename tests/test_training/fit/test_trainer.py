"""The trainer's options, and what it promises."""

import csv
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn

import solvers
import training
from camsim import InputError
from training import Schedule, Trainer
from training.fit.optimizer import Muon, optimizers
from training.shipped import find_recipe

from helpers import camera, seeded

PICTURES = training.synthetic_scenes(3, 4, size=48)
PAIRS = [(torch.rand(1, 8, 8, generator=seeded(i)), torch.rand(2, 8, 8, generator=seeded(i))) for i in range(6)]


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.Dropout(0.3), nn.Conv2d(4, 2, 1))


def same(first, second):
    return all(torch.equal(a, b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


def test_steps_without_finite_gradients_are_reported():
    def task(model, rng, share):
        return (model(PAIRS[0][0]).square() * (rng.random() >= share)).sqrt().mean()

    with pytest.warns(UserWarning, match="not finite"):
        assert 0 < Trainer(nn.Conv2d(1, 1, 1), partial(task, share=0.3), Schedule(steps=12)).run()[0]["skipped"] < 12
    with pytest.raises(InputError, match="12 of the 12 steps"):
        Trainer(nn.Conv2d(1, 1, 1), partial(task, share=1), Schedule(steps=12)).run()


@pytest.mark.parametrize(("precision", "dtype"), [("bfloat16", torch.bfloat16), ("float32", torch.float32)])
@pytest.mark.parametrize("inside", [False, True])
def test_any_network_runs_in_the_precision_that_was_asked_for(precision, dtype, inside):
    class Own(solvers.Solver):
        def forward(self, problem):
            return self.layers[0](problem.raw)

    model, seen = nn.Conv2d(1, 3 if inside else 2, 1), set()
    model.register_forward_hook(lambda module, inputs, output: seen.add(output.dtype))
    task = (
        training.RestoreTask([PICTURES[0][:3]], camera=camera("rggb", noise={"read": 0.01}), patch=16)
        if inside
        else PAIRS
    )
    if inside:
        model, layer = Own(), model
        model.layers = nn.ModuleList([layer])
    Trainer(model, task, Schedule(steps=1, precision=precision)).run()
    assert seen == {dtype}


@pytest.mark.parametrize("optimizer", [None, partial(torch.optim.SGD, lr=0.1, momentum=0.9)])
def test_a_run_with_dropout_and_an_average_resumes_exactly(optimizer, tmp_path):
    def stop(rows):
        raise KeyboardInterrupt

    schedule = Schedule(steps=6, report_every=3, average=0.9, validation_batches=1)
    whole, cut, resumed = (
        Trainer(network(), PAIRS, schedule, PAIRS, tmp_path / name, optimizer=optimizer) for name in "abb"
    )
    before = torch.get_rng_state()
    assert "averaged_db" in whole.run()[-1] and torch.equal(before, torch.get_rng_state())
    with pytest.raises(KeyboardInterrupt):
        cut.run(report=stop)
    torch.manual_seed(7)
    resumed.run()
    assert same(whole.model, resumed.model) and same(whole.averaged, resumed.averaged)
    assert not same(whole.model, whole.averaged)


@pytest.mark.parametrize("clip", [0, 0.01])
def test_a_user_s_optimiser_loss_and_clipping_make_the_step(clip):
    model, twin = (nn.Conv2d(1, 2, 1) for _ in range(2))
    twin.load_state_dict(model.state_dict())
    own = {"optimizer": partial(torch.optim.SGD, lr=0.5), "loss": nn.functional.l1_loss}
    Trainer(model, PAIRS[:1], Schedule(steps=1, batches=1, clip=clip, precision="float32"), **own).run()
    nn.functional.l1_loss(twin(PAIRS[0][0]), PAIRS[0][1]).backward()
    nn.utils.clip_grad_norm_(twin.parameters(), clip or 1e9)
    assert torch.allclose(model.weight, twin.weight - 0.5 * twin.weight.grad, atol=1e-6)


def test_muon_gets_only_the_layers():
    model = nn.ModuleList(
        [nn.Conv1d(2, 2, 1), nn.Linear(2, 2), nn.Embedding(2, 2), nn.ParameterList([torch.ones(1, 1, 4, 4)])]
    )
    muon, _ = optimizers(model, 0.1)
    assert isinstance(muon, Muon) and set(muon.param_groups[0]["params"]) == {model[0].weight, model[1].weight}


def test_a_task_s_camera_is_learned_and_stays_physical(tmp_path):
    lens = camera("rggb", noise={"read": 0.01}, optics={"defocus": [1.0] * 3}).requires_grad_()
    task = training.RestoreTask([PICTURES[0][:3]], camera=lens, patch=16, early_clip=0.5)
    Trainer(
        solvers.Direct(3), task, Schedule(steps=4, batches=1, rate=0.1, validation_batches=1), task, tmp_path / "c"
    ).run()
    weights = lens.crosstalk.weights
    assert (lens.optics.blurs[0].radius != 1).all() and weights.min() == 0 and weights.max() <= 1


@pytest.mark.parametrize("kind", ["random cameras", "dataset"])
@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_workers_change_nothing(kind):
    task = training.RawDataset(PICTURES, size=16) if kind == "dataset" else training.RestoreTask(PICTURES, patch=16)
    models = [solvers.Direct(4) for _ in range(2)]
    for workers, model in zip((0, 2), models, strict=True):
        Trainer(model, task, Schedule(steps=3, batches=1, workers=workers)).run()
    assert all(torch.allclose(a, b, atol=1e-5) for a, b in zip(*(m.parameters() for m in models), strict=True))


@pytest.mark.filterwarnings("ignore")
def test_the_recipe_for_a_gpu_runs_and_logs(cli):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    small = {"data": {"folders": [], "synthetic": 2, "patch": 16, "batch": 1}, "schedule": {"validation_batches": 1}}
    training.Recipe.load(find_recipe("unrolled-large")).changed("", **small).changed("", schedule={"batches": 1}).save(
        "r.toml"
    )
    cli("train", "r.toml", "--steps", 2, "--seed", 5, "--workers", 1, "--tensorboard", "-o", "run")
    (row,) = csv.DictReader(Path("run/metrics.csv").read_text().splitlines())
    (logged,) = events.EventAccumulator("run").Reload().Scalars("averaged_db")
    assert logged.step == 2 and logged.value == pytest.approx(float(row["averaged_db"]))
    assert "seed is 5, not 0" in cli("train", "r.toml", "--steps", 3, "-o", "run", status=1)
    shutil.rmtree("run")


def test_another_scheme_with_the_same_tensors_does_not_resume():
    def train(scheme, steps):
        model = scheme(solvers.Direct(4).requires_grad_(False), solvers.TotalVariation(4), steps)
        task = training.RestoreTask(PICTURES, camera=camera(), patch=16, batch=1)
        return Trainer(model, task, Schedule(steps=1, batches=1), checkpoint="run.safetensors").run()

    assert train(solvers.HalfQuadratic, 2) == train(solvers.HalfQuadratic, 2)
    for other in ((solvers.ADMM, 2), (solvers.HalfQuadratic, 3)):
        with pytest.raises(InputError, match="its scheme is 2 steps of HalfQuadratic"):
            train(*other)
