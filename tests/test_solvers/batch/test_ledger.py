"""Results are never replaced unasked, frames keep their order, and what a release left unfinished is finished."""

import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch

import solvers
import training
from camsim import InputError
from camsim.io.spectra.curves import read_curves
from solvers.batch.ledger import locked
from solvers.batch.order import sequences

from helpers import camera, records, scene, seeded

STORED = Path(__file__).parents[2] / "stored"
DIRECT = ("--camera", "rggb", "--method", "direct")


def recording(folder, count, seed=0):
    Path(folder).mkdir(exist_ok=True)
    for index in range(count):
        np.save(f"{folder}/f_{index}.npy", camera("rggb")(scene(3, 48, seed=seed), seeded(index))[0, 0].numpy())


@pytest.mark.parametrize("release", ["36d3409", "1a44585"])
def test_a_release_s_half_finished_batch_is_finished(release, cli):
    with zipfile.ZipFile(STORED / f"batch-{release}.zip") as archive:
        archive.extractall()
    for path in Path("in").iterdir():
        os.utime(path, (1_700_000_000,) * 2)
    before = {path: path.read_bytes() for path in Path("out").glob("*.png")}
    assert "2 restored, 2 already done" in cli("restore", "in", *DIRECT, "-o", "out")
    assert len(before) == 2 and all(path.read_bytes() == data for path, data in before.items())


@pytest.mark.parametrize("release", ["36d3409", "1a44585"])
def test_a_release_s_checkpoint_of_full_resumes(release, tmp_path):
    shutil.copy(STORED / f"checkpoint-full-{release}.safetensors", tmp_path / "checkpoint.safetensors")
    rows = training.train(training.Recipe.load(STORED / "recipe-full-1.toml"), tmp_path)
    assert rows[-1]["step"] == 2


def test_copied_frames_count_as_done_and_a_recording_that_grew_is_finished(cli):
    recording("in", 2)
    cli("restore", "in", *DIRECT, "-o", "out")
    recording("copy", 3)
    assert "1 restored, 2 already done" in cli("restore", "copy", *DIRECT, "-o", "out")


def test_another_recording_never_replaces_a_video_with_a_gap(cli):
    recording("in", 4)
    Path("in/f_2.npy").write_text("cut short")
    cli("restore", "in", *DIRECT, "--format", "mp4", "-o", "out", status=1)
    (video,) = Path("out").glob("*.mp4")
    before = video.read_bytes()
    recording("in", 4, seed=1)
    assert "--overwrite" in cli("restore", "in", *DIRECT, "--format", "mp4", "-o", "out", status=1)
    assert video.read_bytes() == before


def test_a_second_run_is_refused_and_a_dead_one_does_not_block(cli):
    recording("in", 1)
    with locked(Path("out")):
        assert "another" in cli("restore", "in", *DIRECT, "-o", "out", status=1)
    Path("out/.lock-0123-0").touch()
    assert "1 restored" in cli("restore", "in", *DIRECT, "-o", "out")


@pytest.mark.parametrize(
    "runs",
    [
        [["f_9_640x480", "f_10_640x480", "f_11_640x480"]],
        [["31-12-2025_23-59-59", "01-01-2026_00-00-00"]],
        [["shot 11.59.58 AM", "shot 12.00.01 PM", "shot 1.00.00 PM"]],
        [["t_58.9", "t_58.95", "t_59.05"]],
        [["cam1_9", "cam1_10"], ["cam2_9", "cam2_10"]],
        [["exp400_0", "exp100_1", "exp1600_2"]],
    ],
)
def test_frames_are_ordered_and_grouped_as_a_person_would(runs):
    stems = sorted(stem for run in runs for stem in run)
    assert [[stems[place] for place in run.places] for run in sequences(stems)] == runs


def test_a_flag_settles_the_order(cli):
    recording("in", 3)
    names = ["in/f_2.npy", "in/f_0.npy", "in/f_1.npy"]
    cli("restore", *names, *DIRECT, "--order", "given", "--burst", 3, "-o", "out")
    assert [path for path, _ in records("out")[-1]["merged"]] == names


def test_spreadsheets_as_they_are_saved(tmp_path):
    book = openpyxl.Workbook()
    for row in [("nm", "R"), (400, "0,25"), (500, "5E-1"), ("600", 0.75)]:
        book.active.append(row)
    book.active["ZZ900"].number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    assert np.allclose(read_curves(tmp_path / "a.xlsx").values, [[0.25, 0.5, 0.75]])
    book.active["B3"] = "=B2*2"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="B3"):
        read_curves(tmp_path / "a.xlsx")


@pytest.mark.parametrize("size", [32, 96])
def test_a_nan_pixel_stays_local(size):
    raw = camera("rggb")(scene(3, size), seeded())
    spoilt = raw.clone()
    spoilt[..., 3, 3] = torch.nan
    change = solvers.restore(spoilt, camera("rggb"), "direct") - solvers.restore(raw, camera("rggb"), "direct")
    assert change.isfinite().all() and change[..., 20:28, 20:28].abs().max() < 2e-3


def test_frames_that_follow_a_changed_one_are_made_again(cli):
    recording("in", 3)
    cli("restore", "in", *DIRECT, "--temporal", "-o", "out")
    np.save("in/f_0.npy", camera("rggb")(scene(3, 48), seeded(9))[0, 0].numpy() * 1.02)
    Path("out/f_0.png").unlink()
    assert "3 restored" in cli("restore", "in", *DIRECT, "--temporal", "-o", "out")
    cli("restore", "in", *DIRECT, "--temporal", "-o", "fresh")
    assert Path("out/f_2.png").read_bytes() == Path("fresh/f_2.png").read_bytes()
