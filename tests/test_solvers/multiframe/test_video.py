"""Pictures that build on those before them, and the files that hold them."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import camsim
import solvers
from camsim.errors import InputError
from camsim.io.pictures import video
from solvers.batch import Batch, Options, run
from solvers.kernels.warp import warped

from helpers import camera, decibels, records, scene, seeded

NOISE = {"shot": 2e-3, "read": 6e-3}
LENS = camera(noise=NOISE, levels={"black": 64, "white": 4095})
QUICK = ("--camera", "lens.toml", "--method", "direct")
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the ffmpeg program")


def panned(count, bands=4, size=(96, 128), seed=0):
    wide = scene(bands, size[0], size[1] + 3 * count, seed)
    return [wide[..., 3 * index : 3 * index + size[1]].clone() for index in range(count)]


def shoot(scenes):
    LENS.save("lens.toml")
    for index, light in enumerate(scenes):
        camsim.write_raw(f"in/frame_{index}.png", LENS(light, seeded(index)), LENS)


@torch.no_grad()
def last_image(lens, scenes, method):
    """Merged, and alone."""
    module, history = solvers.prepare_video(lens, method), None
    for index, light in enumerate(scenes):
        raw = lens(light, seeded(index))
        image, history = module(raw, history)
    return image, solvers.restore(raw, lens, method)


@pytest.mark.parametrize(
    ("name", "method"),
    [("rgbir-4x4", "fast"), ("x-trans", "fast"), ("multispectral-4x4", "direct"), ("imx250mzr", "direct")],
)
def test_a_pan_is_cleaner_than_its_last_frame_for_any_tile(name, method):
    lens = camera(name, noise=NOISE)
    bands = len(lens.bands)
    scenes = [
        light if bands < 4 or "ir" in name else light[:, :1].repeat(1, bands, 1, 1)
        for light in panned(6, min(bands, 4))
    ]
    merged, alone = last_image(lens, scenes, method)
    assert decibels(merged, scenes[-1]) > decibels(alone, scenes[-1]) + 1


def ghost(scenes, earlier, place=...):
    """The share of an earlier scene that merging leaves in the last image."""
    merged, alone = last_image(LENS, scenes, "fast")
    gone = (scenes[earlier] - scenes[-1])[place]
    return float(((merged - alone)[place] * gone).sum() / gone.square().sum())


@pytest.mark.parametrize("speed", [7, 20])
def test_what_moves_leaves_no_trail(speed):
    scenes = [0.5 * scene(4, 96, 160) for _ in range(6)]
    for index, light in enumerate(scenes):
        light[..., 36:60, speed * index : speed * index + 24] = 0.6
    assert abs(ghost(scenes, -2, np.s_[..., 36:60, 4 * speed : 5 * speed - 2])) < 0.02


def test_a_cut_that_nobody_announced_leaves_no_ghost():
    assert ghost([*panned(4), scene(4, 96, 128, seed=3)], -2) < 0.02


@torch.no_grad()
def test_the_first_image_is_restores_and_videos_in_a_batch_keep_apart():
    module, frames = (
        solvers.prepare_video(LENS, "direct"),
        [LENS(light, seeded()) for light in panned(3, size=(50, 70))],
    )
    image, history = module(torch.cat(frames[:2]))
    assert torch.equal(image, solvers.restore(torch.cat(frames[:2]), LENS, "direct"))
    together, alone = module(torch.cat(frames[1:]), history)[0], module(frames[2], module(frames[1])[1])[0]
    assert torch.allclose(together[1:], alone, atol=1e-4)
    with pytest.raises(InputError, match="its history"):
        module(frames[0], history)


@given(st.integers(1, 50), st.integers(1, 50), st.sampled_from([8, 16]), st.sampled_from([0.3, 4, 300]))
def test_the_c_warp_is_the_reference(height, width, block, reach):
    image, flow = torch.rand(2, 3, height, width), reach * torch.randn(2, 2, -(-height // block), -(-width // block))
    assert torch.allclose(warped(image, flow, block).double(), warped(image.double(), flow.double(), block), atol=1e-4)


def test_a_warp_moves_a_wave_by_its_flow():
    down, across = torch.meshgrid(torch.arange(48.0), torch.arange(64.0), indexing="ij")
    flow = torch.tensor([2.4, -1.7]).view(1, 2, 1, 1).expand(1, 2, 3, 4)
    moved = warped(torch.sin(0.9 * across + 0.5 * down)[None, None], flow, 16)[0, 0]
    assert (moved - torch.sin(0.9 * (across + 2.4) + 0.5 * (down - 1.7)))[8:-8, 8:-8].abs().max() < 0.02


def test_resumed_and_distributed_runs_build_on_the_same_frames(cli, monkeypatch):
    def pictures(folder):
        return np.array([cv2.imread(f"{folder}/frame_{index}.png") for index in range(9)], float)

    shoot(panned(9, size=(64, 96)))
    cli("restore", "in", *QUICK, "--temporal", "-o", "whole")
    cli("restore", "in", *QUICK, "-o", "alone")
    assert np.abs(pictures("whole") - pictures("alone"))[1:].mean((1, 2, 3)).min() > 1
    for rank in (1, 0):
        monkeypatch.setattr(run, "process_share", lambda rank=rank: (rank, 2))
        list(Batch(["in"], "shared", camsim.Camera.load("lens.toml"), Options(method="direct", temporal=True)))
    monkeypatch.setattr(run, "process_share", lambda: (0, 1))
    Path("shared/frame_6.png").unlink()
    assert "1 restored, 8 already done" in cli("restore", "in", *QUICK, "--temporal", "-o", "shared")
    assert np.abs(pictures("whole") - pictures("shared")).max() <= 1


def probed(path):
    command = ["ffprobe", "-v", "error", "-show_streams", "-of", "json", f"file:{path}"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["streams"][0]


@needs_ffmpeg
def test_a_video_is_tagged_h264_and_decodes_to_its_colours(tmp_path):
    colours = np.array([[250, 20, 20], [20, 220, 30], [30, 40, 240], [0, 0, 0], [255, 255, 255]], np.uint8)
    path = tmp_path / "-i concat:a|b %d.mp4"  # each part means something to ffmpeg
    with video.VideoFile(path, 30000 / 1001) as file:
        file.add(colours.repeat(32, 0)[None].repeat(32, 0))
    facts = probed(path)
    assert [facts[key] for key in ("codec_name", "pix_fmt", "r_frame_rate")] == ["h264", "yuv420p", "30000/1001"]
    assert {facts[key] for key in ("color_space", "color_primaries", "color_transfer")} == {"bt709"}
    command = ["ffmpeg", "-v", "error", "-i", f"file:{path}", "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
    decoded = np.frombuffer(subprocess.run(command, capture_output=True, check=True).stdout, np.uint8)
    assert np.abs(decoded.reshape(32, 160, 3)[16, 16::32] - colours.astype(int)).max() <= 4


@needs_ffmpeg
def test_bursts_play_at_the_true_speed(cli):
    shoot(panned(4, size=(48, 64)))
    cli("restore", "in", *QUICK, "--format", "mp4", "--burst", 2, "--fps", 24, "-o", "out")
    assert [probed("out/frame.mp4")[key] for key in ("nb_frames", "r_frame_rate")] == ["2", "12/1"]


def test_without_ffmpeg_it_is_mpeg4_and_says_so(cli, monkeypatch):
    shoot(panned(2, size=(48, 64)))
    monkeypatch.setenv("PATH", "")
    assert "install the ffmpeg program" in cli("restore", "in", *QUICK, "--format", "mp4", "-o", "out")
    assert cv2.VideoCapture("out/frame.mp4").get(cv2.CAP_PROP_FRAME_COUNT) == 2


@pytest.mark.parametrize("reads", ["head -c 10", "cat"], ids=["early", "at the end"])
def test_an_encoder_that_dies_leaves_no_video(cli, monkeypatch, reads):
    shoot(panned(4, size=(200, 240)))
    script = f'for last; do :; done\n{reads} >/dev/null\n[ "$last" = - ] && exit 0\necho half >"${{last#file:}}"\n'
    Path("ffmpeg").write_text(f"#!/bin/sh\n{script}echo 'No space left' >&2\nexit 1\n")
    Path("ffmpeg").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    assert "ffmpeg stopped (No space left)" in cli("restore", "in", *QUICK, "--format", "mp4", "-o", "out", status=1)
    assert os.listdir("out") == ["report.jsonl"] and "done" not in {record["status"] for record in records("out")}
