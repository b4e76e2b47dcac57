"""Sequences hold still, stills stand alone, and the device is fed without waiting."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

import camsim
from solvers.batch import Batch, Options, run
from solvers.batch.lamp import lamp_leaks
from solvers.batch.metering import SolveSettings
from solvers.batch.pipeline import Pipeline

from helpers import camera, records, scene, seeded

LENS = camera(optics=None, levels={"black": 16, "white": 1023})
QUICK = ("--camera", "lens.toml", "--method", "direct")


def film(scenes, folder="in", lens=LENS):
    """Numbered without leading zeros, through a camera whose file has no noise."""
    lens.replace(noise=None).save("lens.toml")
    generator = seeded()
    for index, light in enumerate(scenes):
        camsim.write_raw(f"{folder}/frame_{index}.png", lens(light, generator), lens)


def blinking(count):
    still, lamp = 0.3 * scene(4, 96, 128), torch.zeros(1, 4, 96, 128)
    lamp[:, 0, :36, :44] = 1.5
    return [still + lamp * (index % 4 == 3) for index in range(count)]


def pictures(folder, count):
    return np.array([cv2.imread(f"{folder}/frame_{index}.png") for index in range(count)], float)


def test_a_blinking_lamp_moves_nothing_else_and_the_noise_is_held(cli):
    film(blinking(1) * 20, "steady")
    film(blinking(20))
    for folder, output in (("steady", "without"), ("in", "out")):
        cli("restore", folder, *QUICK, "-o", output)
    far = (pictures("out", 20) - pictures("without", 20))[:, 60:, 80:].mean((1, 2))
    assert np.abs(far).max() < 1
    assert len({str(record["noise"]) for record in records("out") if record["status"] == "done"}) == 1


def test_a_change_of_light_is_followed_smoothly(cli):
    film([scene(4, 96, 128) * (0.4 if index < 3 else 0.2) for index in range(14)])
    cli("restore", "in", *QUICK, "-o", "out")
    level = pictures("out", 14).mean((1, 2, 3))
    assert level[3] < 0.85 * level[2] and abs(level[-1] / level[0] - 1) < 0.03
    assert (np.diff(level[3:]) > -0.5).all() and np.diff(level[3:]).max() < 0.2 * (level[0] - level[3])


def test_resumed_and_distributed_runs_give_the_same_pictures(cli, monkeypatch):
    film([light * (1 + index / 20) for index, light in enumerate(blinking(20))])
    cli("restore", "in", *QUICK, "-o", "whole")
    for rank in (2, 0, 1):
        monkeypatch.setattr(run, "process_share", lambda rank=rank: (rank, 3))
        assert len(list(Batch(["in"], "shared", camsim.Camera.load("lens.toml"), Options(method="direct")))) in (6, 7)
    assert np.abs(pictures("whole", 20) - pictures("shared", 20)).max() <= 1  # batches differ, and so does rounding
    monkeypatch.setattr(run, "process_share", lambda: (0, 1))
    Path("shared/frame_18.png").unlink()
    assert "1 restored, 19 already done" in cli("restore", "in", *QUICK, "-o", "shared")
    assert np.abs(pictures("whole", 20) - pictures("shared", 20)).max() <= 1


def test_unrelated_stills_are_each_developed_alone(cli):
    film([scene(4, 96, 128, seed) * light for seed, light in enumerate((0.8, 0.5, 0.7))])
    cli("restore", "in", *QUICK, "-o", "all")
    for index in range(3):
        cli("restore", f"in/frame_{index}.png", *QUICK, "-o", "each")
    assert np.abs(pictures("all", 3) - pictures("each", 3)).max() <= 1


def test_a_picture_is_much_as_develop_makes_it(cli):
    film([0.5 * scene(4, 96, 128)])
    for kind in ("npy", "png", "jpg"):
        cli("restore", "in", *QUICK, "-o", "out", "--format", kind)
    developed = camsim.develop(torch.from_numpy(np.load("out/frame_0.npy"))[None], LENS, look="finished")
    for name, part in (("frame_0.png", ""), ("frame_0_ir.png", "ir"), ("frame_0.jpg", "")):
        assert np.abs(camsim.read_image(f"out/{name}") - developed[part][0].numpy()).mean() < 0.025


def video(path):
    reader, frames = cv2.VideoCapture(path), []
    while (frame := reader.read()[1]) is not None:
        frames.append(frame)
    return np.array(frames, float), reader.get(cv2.CAP_PROP_FPS)


def test_a_sequence_becomes_two_videos_in_the_order_of_its_numbers(cli):
    film([scene(4, 63, 81) * (0.1 + index / 20) for index in range(12)])
    Path("in/frame_5.png").write_bytes(b"broken")
    command = ("restore", "in", *QUICK, "-o", "out", "--format", "mp4", "--fps", 12, "--exposure", 1)
    said = cli(*command, status=1)
    assert "11 restored, 0 already done, 1 failed" in said and said.count("frame_ir.mp4") == 1
    (colour, rate), infrared = video("out/frame.mp4"), video("out/frame_ir.mp4")[0]
    assert colour.shape == infrared.shape == (11, 64, 82, 3) and rate == 12
    assert (np.diff(colour.mean((1, 2, 3))) > 0).all()
    Path("in/frame_5.png").write_bytes(Path("in/frame_4.png").read_bytes())
    assert "12 restored" in cli(*command) and "0 restored, 12 already done" in cli(*command)
    Path("in/frame_5.png").unlink()
    assert "--overwrite" in cli(*command, status=1) and len(video("out/frame.mp4")[0]) == 12
    assert sorted(path.name for path in Path("out").iterdir()) == ["frame.mp4", "frame_ir.mp4", "report.jsonl"]


def test_a_long_batch_is_told_once_what_fast_would_take(cli, monkeypatch):
    film(blinking(4))
    command = ("restore", "in", "--camera", "lens.toml", "--batch", 1)
    assert "fast" not in cli(*command, "-o", "short")
    monkeypatch.setattr("solvers.batch.run._LONG", 0)
    assert cli(*command, "-o", "long").count("--method fast would take") == 1


@pytest.mark.parametrize("kind", ["png", "tiff"])
@torch.no_grad()
def test_the_whole_pipeline_stays_on_the_device(kind):
    options = Options(method="fast", format=kind, fix_defects=True)
    settings = SolveSettings(None, LENS, gain=2.0, level=0.1, ratios=(1.0,) * 4)
    pipeline = Pipeline(settings, ((0, 0), (512, 512), (767, 1023)), options, torch.device("meta"))
    codes = torch.empty(2, 1, 108, 192, dtype=torch.uint16, device="meta")
    colour, infrared, _ = pipeline(
        codes, *(torch.empty(2, *shape, device="meta") for shape in ((3,), (4,), (3, 3), (4,)))
    )
    assert colour.shape == (2, 108, 192, 3) and infrared.dtype == (torch.uint8 if kind == "png" else torch.uint16)


def test_frames_that_arrive_late_make_their_successors_stale(cli):
    film([scene(4, 96, 128) * (0.2 if index < 2 else 0.35) for index in range(5)])
    cli("restore", "in/frame_[234].png", *QUICK, "-o", "late")
    assert "5 restored" in cli("restore", "in", *QUICK, "-o", "late")
    cli("restore", "in", *QUICK, "-o", "whole")
    assert np.array_equal(pictures("late", 5), pictures("whole", 5))


def test_each_camera_of_a_rig_gets_its_own_video(cli):
    film(blinking(4))
    for index, name in enumerate(("cam1_0", "cam1_1", "cam2_0", "cam2_1")):
        Path(f"in/frame_{index}.png").rename(f"in/{name}.png")
    cli("restore", "in", *QUICK, "-o", "out", "--format", "mp4")
    assert len(video("out/cam1.mp4")[0]) == len(video("out/cam2.mp4")[0]) == 2


def test_a_passing_lack_of_memory_fails_one_frame_only(cli, monkeypatch):
    film(blinking(3))
    real, errors = Pipeline.__call__, [torch.OutOfMemoryError(), RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")]

    def cramped(*arguments):
        if errors:
            raise errors.pop()
        return real(*arguments)

    monkeypatch.setattr(Pipeline, "__call__", cramped)
    assert "2 restored, 0 already done, 1 failed" in cli("restore", "in", *QUICK, "-o", "out", "--batch", 1, status=1)


def test_a_video_grows_with_its_sequence_but_is_not_lost_to_other_settings(cli):
    film([scene(4, 48, 64) * 0.3] * 3)
    command = ("restore", "in", *QUICK, "-o", "out", "--format", "mp4")
    cli(*command)
    Path("in/frame_3.png").write_bytes(Path("in/frame_2.png").read_bytes())
    assert "4 restored" in cli(*command) and len(video("out/frame.mp4")[0]) == 4
    assert "from other frames or settings" in cli(*command, "--exposure", 2, status=1)


def test_one_mistake_is_not_told_for_every_file(cli):
    film([scene(4, 48, 64) * 0.3] * 6)
    said = cli("restore", "in", *QUICK, "-o", "out", "--size", "32x32", status=1)
    assert said.count("correct --size") == 3 and "3 more failed" in said and len(records("out")) == 6


@pytest.mark.parametrize(("top", "left", "tile"), [(0, 0, None), (1, 0, "IR/BG"), (0, 1, "GB/RI"), (1, 1, "RI/GB")])
def test_a_wrong_phase_of_four_different_filters_is_doubted(cli, top, left, tile):
    filters = {"R": [1, 0, 0, 0.45], "G": [0, 0.35, 0, 0.14], "B": [0, 0, 0.33, 0.12], "I": [0.05, 0, 0.01, 0.35]}
    lens = LENS.replace(cfa={"tile": ["BG", "IR"], "filters": filters}, color={"white_balance": [1.6, 1, 1.5]})
    lens.save("lens.toml")
    light = (0.2 + 0.1 * scene(1, 96, 128)) * torch.tensor([0.6, 1, 0.7, 1])[:, None, None]
    camsim.write_raw("a.png", lens(light, seeded())[..., top:, left:], lens)
    said = cli("restore", "a.png", *QUICK, "-o", "out")
    assert "off grey" not in said if tile is None else f"not with the tile {tile}" in said


@pytest.mark.parametrize(
    "stems",
    [
        ["1712345658.0", "1712345658.125", "1712345658.25", "1712345658.5", "1712345659.0"],
        ["cap_58.9", "cap_58.95", "cap_59.05", "cap_59.1"],
        [f"take1.{count}" for count in range(1, 13)],
        ["1712345658.40000001", "1712345658.140000001", "1712345659.1"],
        ["frame-0001-9fa3", "frame-0002-bae0", "frame-0003-0d61"],
    ],
)
def test_frames_with_times_or_stamps_in_their_names_are_one_sequence_in_order(cli, stems):
    film([scene(4, 48, 64) / 2] * len(stems))
    for index, stem in enumerate(stems):
        Path(f"in/frame_{index}.png").rename(f"in/{stem}.png")
    cli("restore", "in", *QUICK, "--format", "mp4", "-o", "out")
    assert [Path(record["input"]).stem for record in records("out") if record["status"] == "done"] == stems
    assert len(list(Path("out").glob("*.mp4"))) == 2


def test_videos_of_one_frame_each_are_explained(cli):
    film([scene(4, 48, 64) / 2] * 3)
    for index, stem in enumerate(("north", "east", "south")):
        Path(f"in/frame_{index}.png").rename(f"in/{stem}.png")
    assert "nothing but numbers" in cli("restore", "in", *QUICK, "--format", "mp4", "-o", "out")


def under_a_lamp(factors, visible=0.0):
    """The camera whose colour filters pass that much more of the IR than `LENS` says, and a scene for it."""
    rows = LENS.file.plain()["cfa"]["filters"]
    rows = {name: [*row[:3], row[3] * factors.get(name, 1)] for name, row in rows.items()}
    return LENS.replace(cfa={"filters": rows}), scene(4, 192, 256) * torch.tensor([visible] * 3 + [1.0])[:, None, None]


@pytest.mark.parametrize("factors", [{"R": 0.7, "G": 0.9, "B": 1.15}, dict.fromkeys("RGB", 1.15), {"G": 0.6}])
def test_a_lamp_with_other_leaks_gives_grey_and_they_are_told(cli, factors):
    actual, light = under_a_lamp(factors)
    film([light] * 2, lens=actual)
    LENS.replace(noise=None).save("lens.toml")
    told = ", ".join(f"{name} {factors.get(name, 1):.2f}" for name in "RGB")
    assert cli("restore", "in", *QUICK, "-o", "out").count(told) == 1
    assert np.ptp(pictures("out", 2), axis=3).mean() < 2 and records("out")[-1]["faded"] == 1
    # Linear values keep to the file.
    assert "its colour is false" in cli("restore", "in", *QUICK, "--format", "npy", "-o", "linear")
    assert np.abs(np.load("linear/frame_0.npy")[:3]).mean() > 0.01


@pytest.mark.parametrize("visible", [0.0, 0.1, 1.0])
def test_colour_and_the_stated_leaks_are_not_taken_for_another_lamp(visible):
    actual, light = under_a_lamp({}, visible)
    assert lamp_leaks(actual(light, seeded())[0, 0].numpy(), LENS) == {}


def test_fading_colour_is_not_taken_for_a_lamp_but_a_lamp_that_stays_is(cli):
    """In a grey scene the colour follows the IR, so that one frame cannot tell."""
    grey = scene(1, 96, 128) + 0.1
    film([torch.cat([grey * 0.4 * 2 ** (-n / 10)] * 3 + [grey], 1) for n in range(34)], "dusk")
    assert "lamp" not in cli("restore", "dusk", *QUICK, "-o", "fading")
    film([torch.cat([grey * max(0.1, 0.4 - n / 40)] * 3 + [grey], 1) for n in range(34)], "lamp")
    cli("restore", "lamp", *QUICK, "-o", "steady")
    assert sum(record.get("faded") == 1 for record in records("steady")) == 2
