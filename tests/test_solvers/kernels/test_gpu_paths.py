"""What a GPU runs, at sizes that reach it: on the stand-in, and on a real card if there is one."""

import json
import logging
from pathlib import Path

import cv2
import numpy as np
import pytest
import stand_in
import torch

import camsim
import solvers
from camsim.devices import find_device
from camsim.errors import InputError
from solvers.batch import gpu as jpeg
from solvers.batch.gpu import PLAIN_RUNS, Replay
from solvers.evaluation.benchmark import AGREEMENT
from solvers.kernels import operators
from training import design

from helpers import camera, interpret, scene, seeded

VGA = (480, 640)
LEVELS = {"black": 64, "white": 4095}


@pytest.fixture
def pretend(monkeypatch):
    """Installs a stand-in. Triton's interpreter would take minutes for such frames, so by default it is left out."""

    def install(kind="cuda", triton=False):
        gpu = stand_in.install(kind, monkeypatch)
        monkeypatch.setattr(operators.TRITON_KERNELS, "faults", {} if triton else {gpu.device: "too slow"})
        monkeypatch.setattr(jpeg.CARD_JPEG, "faults", {})
        if triton:
            interpret(monkeypatch)
        return gpu

    if torch.accelerator.is_available():
        pytest.skip("its tensors would be cached beside those of the real GPU")
    return install


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def cuda(request, caplog):
    """A CUDA device, on which nothing may fall back to a slower path."""
    with torch.cuda.device(0) if request.param == "real" else request.getfixturevalue("pretend")().present():
        yield torch.device("cuda", 0)
    assert not [record for record in caplog.get_records("call") if "running without" in record.getMessage()]


def shoot(lens, count, size=VGA, brightness=1):
    lens.save("camera.toml")
    for index in range(count):
        light = brightness * scene(len(lens.bands), *size).roll(2 * index, -1)
        camsim.write_raw(f"in/frame_{index}.png", lens(light, seeded(index)), lens)


def apart(name, first="cpu", second="gpu"):
    one, other = (cv2.imread(f"{folder}/{name}").astype(int) for folder in (first, second))
    return np.abs(one - other)


@pytest.mark.parametrize(
    ("method", "size", "tables"),
    [
        ("direct", (720, 1280), {"corrections": {"defects": [[3, 4]], "shading": [[[0.8, 1.0, 0.7]] * 2] * 4}}),
        ("fast", VGA, {}),
        ("direct", VGA, {"optics": {"defocus": [5.0] * 4}}),
    ],
    ids=["corrections", "fast", "wide blur"],
)
def test_a_sequence_is_replayed_as_a_graph_and_gives_the_cpus_pictures(cli, cuda, method, size, tables):
    count = PLAIN_RUNS + 2
    shoot(camera("rgbir-4x4", levels=LEVELS, **tables), count, size)
    common = ("restore", "in", "--camera", "camera.toml", "--method", method, "--batch", 1)
    assert "without" not in cli(*common, "-o", "gpu")
    cli(*common, "--device", "cpu", "-o", "cpu")
    assert json.loads(Path("gpu/report.jsonl").read_text().splitlines()[-1])["device"] == "cuda:0"
    assert max(apart(f"frame_{index}.png").max() for index in (0, count - 1)) <= 3


def test_a_night_video_is_merged_and_faded_in_the_graph(cli, cuda):
    lens, count = camera("rgbir-4x4", levels=LEVELS), PLAIN_RUNS + 3
    shoot(lens, count, (256, 320), torch.tensor([0.002, 0.002, 0.002, 1])[:, None, None])
    common = ("restore", "in", "--camera", "camera.toml", "--method", "direct", "--batch", 1, "--temporal")
    assert "--no-fade" in cli(*common, "-o", "gpu")
    cli(*common, "--device", "cpu", "-o", "cpu")
    assert apart(f"frame_{count - 1}.png").mean() < 0.1


def test_triton_kernels_are_recorded_in_the_graph(cli, pretend):
    shoot(camera(levels=LEVELS), PLAIN_RUNS + 2, (96, 128))
    common, gpu = ("restore", "in", "--camera", "camera.toml", "--method", "direct", "--batch", 1), pretend(triton=True)
    with gpu.present():
        assert "without" not in cli(*common, "-o", "gpu")
    cli(*common, "--device", "cpu", "-o", "cpu")
    assert operators.TRITON_KERNELS.faults == {gpu.device: None} and gpu.counts["replay"] == 3
    assert apart(f"frame_{PLAIN_RUNS + 1}.png").max() <= 1


@pytest.mark.parametrize("method", ["full", "unrolled"])
@torch.no_grad()
def test_iterative_methods_agree_with_the_cpu(cuda, method):
    lens = camera()
    raw = lens(1.3 * scene(4, 240, 320), seeded())
    there = solvers.restore(raw.to(cuda), lens.replace().to(cuda), method)
    assert (there.cpu() - solvers.restore(raw, lens, method)).square().mean().sqrt() < AGREEMENT


@torch.no_grad()
def test_blur_that_varies_is_solved_as_a_batch(pretend):
    lens, gpu = camera(optics={"lens": {"defocus": [0.5, 0.0, -0.5, 1.0], "coma": 1.0}}), pretend()
    raw = lens(scene(4, 240, 320), seeded())
    expected = solvers.restore(raw, lens, "fast")
    with gpu.present():
        module, there = solvers.prepare(lens.replace().to("cuda"), "fast"), raw.to("cuda")
        module(there)
        gpu.counts.clear()
        image = module(there)
        counts, image = gpu.counts.copy(), image.cpu()
    assert counts["launch"] < 1000 and not counts["wait"]
    assert (image - expected).square().mean().sqrt() < AGREEMENT


def test_the_card_encodes_jpeg_upright(cli, cuda):
    shoot(camera(levels=LEVELS), 2)
    common = ("restore", "in", "--camera", "camera.toml", "--method", "direct", "--format", "jpg")
    cli(*common, "-o", "gpu")
    cli(*common, "--device", "cpu", "-o", "cpu")
    assert jpeg.encodes_jpeg(cuda) and apart("frame_1.jpg").mean() < 3 and apart("frame_1_ir.jpg").mean() < 1
    picture = np.kron(np.arange(18, dtype=np.uint8).reshape(2, 3, 3) * 14, np.ones((32, 32, 1), np.uint8))
    for orientation in range(1, 9):
        decoded = cv2.imdecode(jpeg.jpeg(torch.from_numpy(picture).to(cuda), orientation), cv2.IMREAD_COLOR)
        upright = camsim.io.pictures.images.upright(picture.transpose(2, 0, 1), orientation).transpose(1, 2, 0)
        assert np.abs(decoded[..., ::-1].astype(int) - upright).mean() < 2


@torch.no_grad()
def test_tf32_reaches_neither_the_camera_nor_the_solve(cuda):
    lens = camera(optics={"defocus": [8.0] * 4}, noise={"read": 1e-4}, levels=None)
    light = scene(4, 160, 192)
    raw = lens(light, seeded())
    expected = lens.replace(noise=None)(light), solvers.restore(raw, lens, "direct")
    torch.set_float32_matmul_precision("high")
    try:
        there = lens.replace().to(cuda)
        results = lens.replace(noise=None).to(cuda)(light.to(cuda)), solvers.restore(raw.to(cuda), there, "direct")
    finally:
        torch.set_float32_matmul_precision("highest")
    for result, truth, limit in zip(results, expected, (2e-6, 1e-4), strict=True):
        assert (result.cpu() - truth).square().mean().sqrt() < limit


@pytest.mark.parametrize("fault", ["waits", "unseen"])
def test_a_graph_that_cannot_be_trusted_is_dropped_with_a_note(pretend, caplog, fault):
    gpu = pretend()

    def doubled(values):
        if fault == "waits":
            return (values * float(values.new_full((), 2.0)),)
        with gpu.recording(None):  # as a library that launches on a stream of its own
            return (2 * values,)

    with gpu.present():
        replay = Replay(doubled)
        results = [replay(torch.full((2,), n + 1.0, device="cuda"))[0].tolist() for n in range(PLAIN_RUNS + 3)]
    assert results == [[2 * n + 2.0] * 2 for n in range(PLAIN_RUNS + 3)] and not replay.is_recorded
    assert caplog.text.count("running without a CUDA graph") == 1


def test_a_shorter_batch_goes_past_the_graph(cuda):
    replay = Replay(lambda values: (2 * values,))
    for length in [2] * (PLAIN_RUNS + 1) + [1, 2]:
        values = torch.rand(length)
        assert torch.equal(replay(values.to(cuda))[0].cpu(), 2 * values)
    assert replay.is_recorded


def test_a_card_that_torch_has_no_kernels_for_is_passed_over(pretend, monkeypatch, caplog):
    def too_old(device):
        raise RuntimeError("CUDA error: no kernel image is available\nand more")

    pretend()
    monkeypatch.setattr(torch.cuda, "set_device", too_old)
    with caplog.at_level(logging.WARNING):
        assert find_device().type == "cpu" and "no kernel image" in caplog.text
    with pytest.raises(InputError, match="--device cpu"):
        find_device("cuda")


def test_bursts_comparisons_and_designs_run_on_apples_gpus(cli, pretend, monkeypatch):
    monkeypatch.setattr("training.design.candidates.STANDARD", {3: {"Bayer": "R G/G B"}})
    monkeypatch.setattr("training.design.candidates._FINALISTS", 3)
    shoot(camera("rggb", levels=LEVELS), 3, (270, 350))
    burst = ("restore", "in", "--camera", "camera.toml", "--method", "direct", "--burst", 3)
    cli(*burst, "--device", "cpu", "-o", "cpu")
    gpu = pretend("mps")
    Path("r.toml").write_text(
        'format = 1\nlearn = ["layout"]\ntile = [2, 4]\nlights = [{ lux = 3 }]\n'
        'data.synthetic = 2\nlimits.catalogue = ["R", "G", "B"]'
    )
    with gpu.present():
        cli(*burst, "-o", "gpu")
        cli("compare", "sheet-bayer", "--lux", 100, "--method", "direct", "-o", "compared")
        cli("design", "camera", "r.toml", "--steps", 2, "-o", "designed.toml")
    assert gpu.counts["launch"] > 1000 and apart("frame_0.png").max() <= 2


def test_training_runs_and_resumes_on_a_card(cli, cuda):
    Path("r.toml").write_text(
        'format = 1\nstart_from = "fast-rgbi"\n[data]\nsynthetic = 3\npatch = 48\nbatch = 2\n'
        "[schedule]\nsteps = 2\nbatches = 1\nvalidation_batches = 1\nreport_every = 1"
    )
    cli("train", "r.toml", "-o", "run")
    cli("train", "r.toml", "--steps", 3, "-o", "run")
    assert all(weight.isfinite().all() for weight in solvers.load_weights("run/weights.safetensors").parameters())


def test_the_benchmark_checks_a_card_against_the_cpu(cli, cuda, monkeypatch):
    monkeypatch.setattr("solvers.evaluation.benchmark._SECONDS", 0)
    monkeypatch.setattr("solvers.batch.engine.Engine.capacity", lambda *_: 2)
    printed = cli("benchmark", "--methods", "direct", "--sizes", "320x240", "--format", "jpg")
    assert "agrees" in printed and "; the card's JPEG encoder" in printed


def test_a_search_runs_on_the_device(cuda, monkeypatch):
    monkeypatch.setattr("training.design.candidates.STANDARD", {3: {"Bayer": "R G/G B"}})
    monkeypatch.setattr("training.design.candidates._CHAINS_ON_GPU", 4)
    keys = {"learn": ["layout", "f_number"], "tile": (2, 4), "lights": [{"lux": 3}], "data": {"synthetic": 2}}
    recipe = design.CameraRecipe(**keys, steps=2, limits={"catalogue": ["R", "G", "B"]}, spread={"edges": 1})
    monkeypatch.setattr("training.design.judge._UNITS", 1)
    scores = design.design_camera(recipe, device=cuda).scores
    assert scores["designed, 3 lux"]["linear PSNR"] > scores["start, 3 lux"]["linear PSNR"] - 0.1
