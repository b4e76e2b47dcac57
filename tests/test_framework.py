"""Developing as a module, datasets, the trainer's options, scoring, blind calibration, and first mistakes."""

import csv
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special
from torch import nn
from torch.utils.data import DataLoader

import camsim
import solvers
import training
from camsim import InputError
from training import Schedule, Trainer
from training.calibration import calibrate_blur
from training.calibration.edges import FREQUENCIES, edge_mtfs
from training.learning.optimizer import Muon, optimizers
from training.shipped import find_recipe

from helpers import camera, scene, seeded

COLOUR = {"white_balance": [1.9, 1.0, 1.6], "matrix": [[1.7, -0.5, -0.2], [-0.2, 1.5, -0.3], [0.0, -0.4, 1.4]]}
PICTURES = training.synthetic_scenes(3, 4, size=48)
PAIRS = [(torch.rand(1, 8, 8, generator=seeded(i)), torch.rand(2, 8, 8, generator=seeded(i))) for i in range(6)]


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.Dropout(0.3), nn.Conv2d(4, 2, 1))


def same(first, second):
    return all(torch.equal(a, b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


@pytest.mark.parametrize("look", ["plain", "finished", "tone-mapped"])
@pytest.mark.parametrize(("name", "colour"), [("rggb", COLOUR), ("rgbir-2x2", None), ("mono", None)])
def test_the_module_develops_each_image_as_the_function_does(name, colour, look):
    lens = camera(name, color=colour)
    images = torch.cat([scene(len(lens.bands), 24), scene(len(lens.bands), 24, seed=1) / 5])
    each = [camsim.develop(image, lens, look=look)[""] for image in images.split(1)]
    assert torch.allclose(camsim.Develop(lens, look=look)(images), torch.cat(each), atol=1e-4)


@pytest.mark.parametrize("look", ["plain", "finished"])
@pytest.mark.parametrize("exposure", [1.0, 3.0])
@pytest.mark.parametrize(("name", "colour"), [("rggb", COLOUR), ("rgbir-2x2", None)])
def test_a_picture_comes_back_from_its_light(name, colour, exposure, look):
    develop, picture = camsim.Develop(camera(name, color=colour), exposure, look), torch.rand(2, 3, 16, 16)
    assert torch.allclose(develop(develop.inverse(picture)), picture, atol=2e-4)
    with pytest.raises(InputError, match="state an exposure"):
        camsim.Develop(camera(name)).inverse(picture)


@pytest.mark.parametrize("lens", [None, camera("rgbir-4x4"), camera("x-trans")], ids=["random", "rgbir", "x-trans"])
def test_a_data_loader_gives_frames_truths_and_a_stack(lens):
    raws, truths, cameras = next(iter(DataLoader(training.RawDataset(PICTURES, lens, 24), batch_size=3)))
    assert raws.shape == (3, 1, 24, 24) and len({tuple(c.file.color.white_balance) for c in cameras}) == 3
    sigmas = torch.tensor([c.noise.variance(1.0) ** 0.5 for c in cameras])
    assert ((raws - cameras.irradiance(truths)).std((1, 2, 3)) <= 2 * sigmas + 1e-4).all() and raws.max() > 0.05


def test_a_raw_dataset_varies_unless_it_is_seeded_and_trains_a_solver():
    varied, fixed = (training.RawDataset(PICTURES, camera("rggb"), 16, seed) for seed in (None, 1))
    assert torch.equal(fixed[0][0], fixed[0][0]) and not torch.equal(varied[0][0], varied[0][0])
    rows = Trainer(
        solvers.Direct(3), fixed, Schedule(steps=10, batches=1, rate=0.1, report_every=1, validation_batches=1), fixed
    ).run()
    assert rows[-1]["validation_db"] > rows[0]["validation_db"]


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
    assert "another recipe" in cli("train", "r.toml", "--steps", 3, "-o", "run", status=1)
    shutil.rmtree("run")


def test_real_pairs_are_scored_by_a_user_s_metric_and_from_folders(cli):
    lens, truth = camera("rggb", noise={"read": 0.004}), PICTURES[0][:3]
    raw = lens(camsim.decode_srgb(truth)[None], seeded(9))
    worst = {"worst": lambda image, wanted: (image - wanted).abs().max()}
    scores = solvers.evaluate([(raw[0], truth)], lens, "direct", metrics=worst).means["direct"]
    shown = camsim.encode_srgb(solvers.restore(raw, lens, "direct").clamp(0, 1))
    assert scores["worst"] == pytest.approx(float((shown - truth).abs().max()), abs=1e-5)
    camsim.write_image("truths/a.png", truth.numpy(), 16)
    camsim.write_image("raws/a_raw.npy", raw[0].numpy())
    lens.save("c.toml")
    said = cli("evaluate", "truths", "--raw", "raws", "--camera", "c.toml", "--methods", "direct")
    assert f"{scores['PSNR']:.4g}" in said and "Real frames" in " ".join(said.split())


@pytest.mark.parametrize("radius", [0, 2.0])
def test_blur_is_found_in_an_ordinary_view_and_a_sharp_lens_left_alone(radius, cli):
    view = camsim.decode_srgb(training.synthetic_scenes(1, 3, size=128, natural=True)[0])[None]
    np.save(
        "a.npy", camera("rggb", optics={"defocus": [radius] * 3}, noise={"read": 2e-3})(view, seeded())[0, 0].numpy()
    )
    cli("calibrate", "blur", "a.npy", "--camera", "rggb", "-o", "c.toml")
    optics = camsim.Camera.load("c.toml").file.optics
    assert optics.defocus == pytest.approx([radius] * 3, abs=0.25) if radius else not optics.plain()


@pytest.mark.parametrize(("sigma", "degrees"), [(0.6, 5), (1.2, 98), (0.8, 30)])
def test_a_slanted_edge_gives_its_blur_s_mtf(sigma, degrees):
    y, x = np.mgrid[-60:60, -60:60]
    edge = 0.1 + 0.6 * special.ndtr((x * np.cos(np.radians(degrees)) + y * np.sin(np.radians(degrees))) / sigma)
    lens = camera("rggb", noise={"read": 1e-3})
    raw = lens(torch.from_numpy(edge).float() * torch.tensor([0.5, 1, 0.7]).view(1, 3, 1, 1), seeded())
    mtf = np.median(edge_mtfs(raw[0, 0].numpy(), lens), 0)
    assert np.abs(mtf - np.exp(-2 * (np.pi * sigma * FREQUENCIES) ** 2)).max() < 0.03
    if sigma > 1:
        assert calibrate_blur(raw, lens).scores["slanted edges"]["MTF50, cycles a pixel"] == pytest.approx(
            0.156, abs=0.01
        )


def test_printing_says_what_they_are():
    assert all(word in str(camera("rgbir-2x2")) for word in ("R, G, B, I", "BG/IR", "defocus=", "read=0.001"))
    solver = solvers.ADMM(solvers.Direct(3), [solvers.TotalVariation(3), nn.Conv2d(3, 3, 1)], 5)
    assert "3 bands, 5 steps of TotalVariation, Conv2d and WeightedStep from Direct" in str(solver)


@pytest.mark.parametrize(
    ("mistake", "fix"),
    [
        (lambda: solvers.restore(np.zeros((8, 8)), "rggb"), "torch.from_numpy"),
        (lambda: camera("rggb")(np.zeros((1, 3, 8, 8))), "torch.from_numpy"),
        (lambda: camsim.develop(np.zeros((1, 3, 8, 8)), camera("rggb")), "torch.from_numpy"),
        (lambda: solvers.prepare("rggb", "direct")(np.zeros((1, 1, 8, 8))), "torch.from_numpy"),
        (lambda: solvers.restore(torch.zeros(1, 1, 8, 8, dtype=torch.int32), "rggb"), "white - black"),
        (lambda: solvers.with_noise(np.zeros((8, 8)), camera("rggb")), "torch.from_numpy"),
        (lambda: solvers.restore_burst(torch.zeros(2, 1, 32, 32), "rggb"), "Camera.load"),
        (lambda: solvers.evaluate(PICTURES, "rgbir-2x2"), "Camera.load"),
        (lambda: solvers.load_weights("fast-rgb")(torch.zeros(1, 1, 8, 8)), "solvers.restore"),
        (lambda: solvers.Direct(3)(torch.zeros(1, 1, 8, 8), camera("rggb")), "solvers.restore"),
    ],
)
def test_a_first_mistake_gets_one_line_with_its_fix(mistake, fix):
    with pytest.raises(InputError, match=fix):
        mistake()
