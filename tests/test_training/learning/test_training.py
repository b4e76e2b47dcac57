import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import camsim
import solvers
import training
from camsim import Camera, InputError
from camsim.imaging.color import encode_srgb
from camsim.io.pictures.images import write_image
from camsim.io.scenes import find_scenes
from camsim.io.tensors import read_tensors, write_tensors
from solvers.methods.weights import SHIPPED
from training import design
from training.learning import stream
from training.learning.cameras import CameraMix
from training.shipped import shipped_recipes

from helpers import camera, decibels, scene, seeded, torchrun

TINY = """
format = 1
[model]
kind = "unrolled"
steps = 1
widths = [16]
blocks = [[1, 0]]
[data]
synthetic = 2
patch = 22
batch = 2
[schedule]
steps = 6
report_every = 2
validation_batches = 1
precision = "float32"
"""


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    return training.Recipe.load(tmp_path / "tiny.toml")


def write_scenes(folder, count=3):
    for seed in range(count):
        picture = encode_srgb(scene(4, 96, seed=seed))[0].numpy()
        write_image(f"{folder}/{seed}_rgb.png", picture[:3])
        write_image(f"{folder}/{seed}_nir.png", picture[3:])


def test_resuming_is_exact(tmp_path, tiny):
    def kill(step, steps):
        if step == 3:
            raise KeyboardInterrupt

    training.train(tiny, tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        training.train(tiny, tmp_path / "cut", progress=kill)
    assert [row["step"] for row in training.train(tiny, tmp_path / "cut")] == [2, 4, 6]
    assert (tmp_path / "whole/weights.safetensors").read_bytes() == (tmp_path / "cut/weights.safetensors").read_bytes()
    with pytest.raises(InputError, match="another recipe"):
        training.train(tiny.changed("", data={"batch": 3}), tmp_path / "cut")


def test_two_processes_train_as_one(cli, tiny):
    # With one batch to a step, they share its patches, each of which has its own camera.
    tiny.changed("", schedule={"batches": 1}, data={"batch": 3, "stacked": True}).save("tiny.toml")
    cli("train", "tiny.toml", "-o", "one", "--device", "cpu")
    torchrun("train", "tiny.toml", "-o", "two", "--device", "cpu")
    one, two = (load_file(f"{folder}/weights.safetensors") for folder in ("one", "two"))
    assert all(torch.allclose(one[name], two[name], atol=1e-4) for name in one)
    assert len(json.loads(Path("two/metrics.json").read_text())["history"]) == 3 and Path("two/curves.png").exists()


@pytest.mark.parametrize("kind", ["unrolled", "fusion", "guided", "full"])
def test_every_kind_trains_in_mixed_precision(tmp_path, tiny, kind):
    sizes = (
        {"steps": None, "widths": [16], "blocks": [[1, 0]]}
        if kind == "guided"
        else {"steps": 1} | ({} if kind == "full" else {"widths": [16], "blocks": [[1, 0]]})
    )
    recipe = training.Recipe(**tiny.plain() | {"model": {"kind": kind, "bands": 3} | sizes}).changed(
        "", schedule={"precision": "bfloat16", "steps": 2}
    )
    assert training.train(recipe, tmp_path)[-1]["validation_db"] > 10
    assert all(p.isfinite().all() for p in solvers.load_weights(tmp_path / "weights.safetensors").parameters())


def test_training_lowers_the_error_on_other_scenes():
    scenes, lens = training.synthetic_scenes(3, 4, size=64), camera(noise={"read": 0.03})
    tasks = [training.RestoreTask(part, patch=24, camera=lens) for part in (scenes[:2], scenes[2:])]
    schedule = training.Schedule(steps=24, batches=1, rate=0.2, report_every=2, validation_batches=2)
    history = training.Trainer(solvers.Direct(4), tasks[0], schedule, tasks[1]).run()
    assert history[-1]["validation_db"] > history[0]["validation_db"]


def test_fine_tune_then_evaluate(cli):
    write_scenes("scenes")
    Path("tune.toml").write_text(
        shipped_recipes()["fine-tune"].read_text().replace("= 60", "= 0\npatch = 22").replace("= 8", "= 1")
    )
    cli("train", "tune.toml", "--camera", "rgbir-4x4", "--data", "scenes", "--steps", 2, "-o", "run")
    said = cli(
        "evaluate", "scenes", "--camera", "rgbir-4x4", "--methods", "sequential,run/weights.safetensors", "--border", 4
    )
    report = json.loads(Path("out/evaluation/scores.json").read_text())
    plain, tuned = report["means"].values()
    assert tuned["PSNR"] > plain["PSNR"] + 3 and tuned["SSIM"] > plain["SSIM"] and tuned["Delta E"] < plain["Delta E"]
    assert "border of 4" in said and len(report["scenes"]["sequential"]) == 3


@pytest.mark.parametrize(
    "names",
    [
        ("0001_rgb.tiff", "0001_nir.tiff"),
        ("RGB/a.jpg", "NIR/a.png"),
        ("vis-7.PNG", "IR-7.png"),
        ("chair.png", "chair_ir.png"),
    ],
)
def test_pairs_as_people_name_them(tmp_path, names):
    for name in (*names, "notes.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert find_scenes(tmp_path) == [(tmp_path / names[0], tmp_path / names[1])]


@pytest.mark.parametrize("bands", [3, 4])
def test_random_cameras_can_tell_their_bands_apart(bands):
    for seed in range(40):
        lens = CameraMix(unusual=0.4).sample(bands, seed=seed)
        assert torch.linalg.matrix_rank(lens.crosstalk.matrix()) == bands


def test_shipped_recipes_load_and_shipped_weights_are_small(cli):
    kinds = {
        "camera": design.CameraRecipe,
        "cfa": design.CfaRecipe,
        "defocus": design.DefocusRecipe,
        "sensitivity": design.SensitivityRecipe,
        "joint": design.JointRecipe,
    }
    for name, path in shipped_recipes().items():
        assert (training.Recipe if path.parent.name == "train" else kinds[name.split("-")[0]]).load(path).format == 1
        assert name in cli("recipes")
    for path in SHIPPED.iterdir():
        assert path.stat().st_size < 5e6 and path.stem in shipped_recipes()
        assert training.Recipe(**read_tensors(path, "weights")[1]["recipe"]).model is not None


def test_wrong_weights_are_refused(tmp_path):
    raw = torch.zeros(1, 1, 8, 8)
    (tmp_path / "junk").write_text("junk")
    write_tensors(tmp_path / "newer", "weights", {}, {"format": 2})
    for path, message in (
        (tmp_path / "junk", "not a camsim"),
        (tmp_path / "newer", "upgrade"),
        (SHIPPED / "full-rgb.safetensors", "4 bands"),
    ):
        with pytest.raises(InputError, match=message):
            solvers.restore(raw, camera(), path)


def test_a_trainer_resumes_only_its_own_task(tmp_path):
    def run(name):
        task = training.RestoreTask([scene(4, 48)[0]], camera=camera(name), patch=20, batch=1)
        schedule = training.Schedule(steps=1, batches=1)
        return training.Trainer(solvers.Direct(4), task, schedule, checkpoint=str(tmp_path / "c")).run()

    assert run("rgbir-2x2") == run("rgbir-2x2")
    with pytest.raises(InputError, match="another recipe or task"):
        run("rgbir-4x4")


def test_scenes_stream_in_bounded_memory_and_a_resumed_run_is_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_LEAST_STAY", 2)
    for index in range(12):
        camsim.write_image(tmp_path / f"{index}.png", scene(3, 48, seed=index)[0].numpy())
    scenes, held = stream.scenes_within([tmp_path], 3, 5.5 * 48 * 48 * 12, 0.1)
    seen = set()
    for step in range(12):
        scenes.seek(step)
        seen |= {float(picture.sum()) for picture in scenes}
        assert len(scenes._held) + len(held) <= 5
    assert len(seen) == 11 and float(held[0].sum()) not in seen

    data = {"folders": [str(tmp_path)], "memory": 1.5e-4, "synthetic": 0, "patch": 16, "batch": 2}
    cameras = {"rough": 1, "wide": 0.5, "wrong": 0.5}
    schedule = {"steps": 4, "batches": 1, "decay": 0.01, "validation_batches": 1}
    model = {"kind": "direct", "bands": 3}
    recipe = training.Recipe(
        model=model, data=data | {"raw_like": 1, "marked": 0.5}, cameras=cameras, schedule=schedule
    )
    training.train(recipe, tmp_path / ".whole")
    for steps in (2, 4):
        training.train(recipe.changed("", schedule={"steps": steps}), tmp_path / ".parts")
    whole, parts = (solvers.load_weights(tmp_path / f"{name}/weights.safetensors") for name in (".whole", ".parts"))
    assert all(torch.equal(a, b) for a, b in zip(whole.parameters(), parts.parameters(), strict=True))


def test_frames_alone_mend_a_camera_file_whose_noise_is_wrong(cli):
    actual, view = camera("rggb", noise={"read": 0.04}), scene(3, 96)
    actual.replace(noise={"read": 0.01}).save("wrong.toml")
    for index in range(3):
        write_image(f"frames/{index}.npy", actual(view.roll((index, 3 * index), (2, 3)), seeded(index))[0].numpy())
    cli("train", "own-frames", "--camera", "wrong.toml", "--frames", "frames", "--steps", 30, "-o", "run")
    raw, wrong = actual(scene(3, 64, seed=1), seeded(5)), Camera.load("wrong.toml")
    before, after = (
        decibels(solvers.restore(raw, wrong, m), scene(3, 64, seed=1)) for m in ("fast", "run/weights.safetensors")
    )
    assert after > before + 0.7
    assert training.FramesTask([raw, actual(view[..., 32:, 32:])], wrong).matched == 0
    assert "--frames" in cli("train", "own-frames", "--camera", "wrong.toml", "-o", "none", status=1)


def test_a_newcomers_slips_in_training_are_named():
    scenes, network = training.synthetic_scenes(1, 4, size=48), torch.nn.Conv2d(4, 4, 1)
    task, schedule = training.RestoreTask(scenes, patch=16, batch=1), training.Schedule(steps=1, batches=1)
    with pytest.warns(UserWarning, match="network is hidden in a function"):
        training.Trainer(solvers.HalfQuadratic(solvers.Direct(4), lambda x: network(x), 1), task, schedule).run()
    with pytest.raises(InputError, match=r"subclass solvers\.Solver"):
        training.Trainer(network, task, schedule).run()
    codes = [255 * scenes[0]]
    with pytest.raises(InputError, match="from 0 to 1"):
        training.Trainer(solvers.Direct(4), training.RestoreTask(codes, patch=16), schedule).run()
    with pytest.raises(InputError, match="from 0 to 1"):
        solvers.evaluate(codes, camera(), "direct")
