import os
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import rawpy
import tifffile
import torch

import solvers
from solvers.batch import Batch, Options, writers
from solvers.runtime.plan import Plan

from helpers import camera, records, scene, seeded, torchrun

FAST = ("--camera", "rgbir-2x2", "--method", "direct")


@pytest.fixture
def frames(tmp_path):
    (tmp_path / "in").mkdir()
    raws = camera()(0.1 + 0.8 * torch.cat([scene(4, 40, 52, seed) for seed in range(4)]), seeded())
    for name, raw in zip(("a.npy", "b.NPY", "caf\u00e9 [1].npy", "d.npy"), raws, strict=True):
        with (tmp_path / "in" / name).open("wb") as file:
            np.save(file, raw[0].numpy())
    return raws


def test_a_folder_with_strays_and_a_bad_file(cli, frames):
    Path("in/notes.txt").write_text("hello")
    Path("in/._a.npy").write_text("resource fork")
    Path("in/broken.png").write_text("not a picture")
    cv2.imwrite("in/a.png", (frames[0, 0] * 65535).clamp_min(0).numpy().astype(np.uint16))
    said = cli("restore", "in", *FAST, "-o", "out", "--format", "npy", status=1)
    assert "broken.png" in said and "notes.txt" in said and "5 restored, 0 already done, 1 failed" in said
    assert {p.name for p in Path("out").glob("*.npy")} == {
        "a_npy.npy",
        "a_png.npy",
        "b.npy",
        "caf\u00e9 [1].npy",
        "d.npy",
    }
    image = np.load("out/d.npy")
    assert image.dtype == np.float32 and np.allclose(
        image, solvers.restore(frames[3:], camera(), "direct")[0], atol=1e-5
    )
    done = [r for r in records("out") if r["status"] == "done"]
    assert all(r["seconds"] > 0 and r["method"] == "direct" and r["noise"]["shot"] == 1e-4 for r in done)


def test_nothing_is_overwritten_unasked(cli, frames):
    before = Path("in/a.npy").read_bytes()
    assert "would replace an input" in cli(
        "restore", "in/a.npy", *FAST, "-o", "in", "--format", "npy", "--overwrite", status=1
    )
    assert Path("in/a.npy").read_bytes() == before
    cli("restore", "in/*.npy", *FAST, "-o", "out")
    other = ("restore", "in/a.npy", "--camera", "rgbir-2x2", "-o", "out")
    assert "--overwrite" in cli(*other, status=1)
    assert "auto chose unrolled" in cli(*other, "--overwrite")


def test_results_beside_inputs_are_not_taken_for_inputs(cli, frames):
    cli("restore", "in", *FAST, "-o", "in")
    assert "0 restored, 4 already done, 0 failed" in cli("restore", "in", *FAST, "-o", "in")


def test_a_killed_run_resumes(cli, frames, monkeypatch):
    monkeypatch.setattr("solvers.batch.run.usable_cores", lambda: 1)
    real, calls = writers.write_outputs, []

    def dies_after_writing(*arguments):
        if len(calls) < 2:
            calls.append(real(*arguments))
        if len(calls) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(writers, "write_outputs", dies_after_writing)
        cli("restore", "in", *FAST, "-o", "out", status=130)
    with Path("out/report.jsonl").open("a") as report:
        report.write('{"format": 1, "ti')
    assert "3 restored, 1 already done" in cli("restore", "in", *FAST, "-o", "out")
    Path("out/d_ir.png").unlink()
    assert "1 restored, 3 already done" in cli("restore", "in", *FAST, "-o", "out")


def test_every_output_format(cli, frames):
    expected = solvers.restore(frames[:1], camera(), "direct")[0].numpy()
    for kind, *more in (["tiff"], ["tiff", "--depth", 32], ["dng"], ["bayer-dng"], ["png", "--depth", 16]):
        cli("restore", "in/a.npy", *FAST, "-o", kind + str(len(more)), "--format", kind, *more)
    assert np.allclose(tifffile.imread("tiff2/a.tiff").transpose(2, 0, 1), expected[:3], atol=1e-6)
    assert np.allclose(tifffile.imread("tiff0/a_ir.tiff") / 65535, expected[3].clip(0, 1), atol=1e-4)
    assert cv2.imread("png2/a.png", cv2.IMREAD_UNCHANGED).dtype == np.uint16
    with rawpy.imread("bayer-dng0/a.dng") as mosaic, rawpy.imread("dng0/a.dng") as linear:
        assert np.allclose(
            (mosaic.raw_image[1::2, 1::2] - 256.0) / 65279, expected[2, 1::2, 1::2].clip(-256 / 65279, 1), atol=1e-4
        )
        assert linear.postprocess().shape == (40, 52, 3)


def test_simulate_inspect_and_restore_a_dump(cli):
    np.save("scene.npy", scene(4, 200, 264)[0].numpy() * np.array([1.2, 1.4, 0.7, 0.5], np.float32)[:, None, None])
    cli("presets", "rgbir-4x4", "-o", "mine.toml")
    cli(
        "simulate",
        "scene.npy",
        "--camera",
        "mine.toml",
        "-o",
        ".",
        "--format",
        "raw",
        "--bits",
        12,
        "--packing",
        "mipi",
    )
    Path("two.raw").write_bytes(2 * Path("scene.raw").read_bytes())
    assert "264x200" in cli("inspect", "two.raw")
    cli("restore", "two.raw", "--camera", "two_camera.toml", "-o", "out", "--method", "direct", "--fix-defects")
    assert Path("out/two_0000.png").read_bytes() == Path("out/two_0001.png").read_bytes()
    assert records("out")[-1]["noise"] != {"shot": 0, "read": 0}


@pytest.mark.parametrize("error", [torch.OutOfMemoryError(), RuntimeError("MPS backend out of memory (MPS allocated")])
def test_batches_shrink_when_memory_runs_out(tmp_path, frames, monkeypatch, error):
    sizes, real = [], Plan.restore

    def cramped(self, raw, *arguments):
        sizes.append(len(raw))
        if len(raw) > 1:
            raise error
        return real(self, raw, *arguments)

    monkeypatch.setattr(Plan, "restore", cramped)
    batch = Batch([tmp_path / "in"], tmp_path / "out", camera(), Options(method="direct", device="cpu"))
    assert [record["status"] for record in batch] == ["done"] * 4
    assert sizes == [4, 2, 1, 1, 2, 1, 1]


def test_two_processes_share_the_frames_and_outlast_a_bad_file(cli, frames):
    Path("in/0.npy").touch()
    with pytest.raises(subprocess.CalledProcessError):
        torchrun("restore", "in", *FAST, "-o", "out", "--device", "cpu")
    assert sum(r["status"] == "done" for r in records("out")) == 4 and len(list(Path("out").glob("report*"))) == 2
    assert "0 restored, 4 already done" in cli("restore", "in", *FAST, "-o", "out", status=1)


def test_a_stray_rank_drops_no_frames(cli, frames, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "4 restored" in cli("restore", "in", *FAST, "-o", "out")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (("missing.raw", *FAST), 1, "missing.raw: no such file"),
        (("in", "--camera", "bgi"), 1, "did you mean 'bggi'"),
        (("in/a.npy",), 1, "pass --camera"),
        (("in", *FAST, "--device", "cuda:99"), 1, "not on this machine"),
        (("in", *FAST, "--format", "gif"), 2, "--format"),
        (("in", "--method", "fsat"), 2, "did you mean 'fast'"),
        (("in", *FAST, "--exposure", "nan"), 1, "--exposure"),
        (("in", *FAST, "--fps", "10"), 1, "--format mp4"),
        (("in", *FAST, "--pixel-format", "YUYV"), 2, "not a raw format"),
        (("in", *FAST, "--stride", 10**15), 1, "stride"),
    ],
)
def test_errors_are_plain(cli, frames, arguments, status, message):
    said = cli("restore", *arguments, "-o", "out", status=status)
    assert message in said and "Traceback" not in said


def test_help_and_usage_errors_do_not_import_torch():
    program = """
import sys
from camsim import cli
commands = [[name] for name in cli._COMMANDS]
commands += [["calibrate", name] for name in cli._CALIBRATIONS] + [["design", name] for name in cli._DESIGNS]
assert all(cli.main([*words, "--help"]) == 0 and cli.main([*words, "--no-such-flag"]) == 2 for words in commands)
assert cli.main(["restore", "in", "-o", "out", "--method", "none"]) == 2
sys.exit("torch" in sys.modules or "numpy" in sys.modules)
"""
    said = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout
    assert "--pixel-format" in said


def test_a_different_file_of_the_same_name_is_not_already_done(cli, frames):
    cli("restore", "in/a.npy", *FAST, "-o", "out")
    stamp = Path("in/a.npy").stat().st_mtime_ns
    Path("in/d.npy").replace("in/a.npy")
    os.utime("in/a.npy", ns=(stamp, stamp))
    assert "already exists" in cli("restore", "in/a.npy", *FAST, "-o", "out", status=1)


def test_a_change_deep_in_a_file_is_never_skipped_and_overwrite_always_restores(cli):
    stack = np.random.default_rng(0).uniform(0.2, 0.3, (3, 128, 128)).astype(np.float32)
    command = ("restore", "a.npy", *FAST, "-o", "out", "--format", "npy")
    for level, status, said in ((0.25, 0, "3 restored"), (0.5, 1, "0 restored, 2 already done, 1 failed")):
        stack[2] = level
        np.save("a.npy", stack)
        os.utime("a.npy", (1e9, 1e9))
        assert said in cli(*command, status=status)
    assert all("3 restored" in cli(*command, "--overwrite") for _ in range(2))
    assert np.load("out/a_0002.npy").mean() > 1.5 * np.load("out/a_0001.npy").mean()


def test_no_stale_infrared_picture_survives(cli, frames):
    cli("restore", "in/a.npy", *FAST, "-o", "out")
    cli("restore", "in/a.npy", "--camera", "bggr", "--method", "direct", "-o", "out", "--overwrite")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.png", "report.jsonl"]


def test_weights_and_results_that_are_not_numbers_are_refused(cli, frames):
    solver = solvers.load_weights("fast-rgbi")
    for value, message in ((float("nan"), "train again"), (1e30, "not numbers")):
        solver.layers["tail"].weight.data.fill_(value)
        solvers.save_weights("w.safetensors", solver)
        said = cli("restore", "in/a.npy", "--camera", "rgbir-2x2", "--method", "w.safetensors", "-o", "out", status=1)
        assert message in said and "0 restored" in said and not Path("out/a.png").exists()


@pytest.mark.parametrize("command", ["restore in --camera rggb", "presets rggb", "recipes cfa", "calibrate target"])
def test_an_unwritable_place_gives_one_line(cli, frames, command):
    assert len(cli(*command.split(), "-o", "n" * 300 + ".png", status=1).splitlines()) == 1


def test_each_still_gets_its_own_shadow_gain(cli):
    lens = camera("rggb", noise={"shot": 1e-8, "read": 1e-6})
    lens.save("lens.toml")
    even, deep = scene(3, 96), 1e-3 * scene(3, 96)
    even[..., 64:] = deep[..., 64:] = 0.8
    for name, light in (("even", even), ("shaded", deep)):
        np.save(f"{name}.npy", lens(light, seeded())[0, 0].numpy())
    flags = ("--camera", "lens.toml", "--method", "direct", "--format", "npy")
    cli("restore", "even.npy", "shaded.npy", *flags, "-o", "both")
    cli("restore", "shaded.npy", *flags, "-o", "alone")
    assert records("alone")[-1]["shadow_gain"] > 1
    assert np.allclose(np.load("both/shaded.npy"), np.load("alone/shaded.npy"), atol=1e-6)
