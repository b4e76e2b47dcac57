"""Frames that come through a pipe, and pictures that leave through one."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
import pytest

from solvers.batch import Batch, Options

from helpers import camera, scene, seeded

LENS = camera(noise={"shot": 2e-4, "read": 2e-3}, levels={"black": 64, "white": 4095})
QUICK = ("--camera", "lens.toml", "--method", "direct", "--size", "96x64", "--bits", "12")
COMMAND = [sys.executable, "-m", "camsim", "restore", "-", *QUICK]
PICTURE = 96 * 64 * 3


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LENS.save("lens.toml")


def frames(count):
    raws = [LENS(scene(4, 64, 96).roll(index, -1), seeded(index)) for index in range(count)]
    return b"".join((raw.numpy() * 4031 + 64).round().clip(0, 4095).astype("<u2").tobytes() for raw in raws)


def pipe(name, use, mode):
    """A named pipe, whose other end is given to `use` on a thread."""

    def work():
        with suppress(BrokenPipeError), open(name, mode) as file:
            use(file)

    os.mkfifo(name)
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


def through_pipes(cli, data, *flags, status=0, most=-1):
    received = []
    threads = pipe("in", lambda f: f.write(data), "wb"), pipe("out", lambda f: received.append(f.read(most)), "rb")
    said = cli("restore", "in", *QUICK, "-o", "out", *flags, status=status)
    for thread, name in zip(threads, ("in", "out"), strict=True):
        thread.join(30)
        assert not thread.is_alive()  # camsim has closed its end
        os.unlink(name)
    return np.frombuffer(received[0], np.uint8), said


def from_files(cli, count, part=""):
    Path("clip.raw").write_bytes(frames(count))
    cli("restore", "clip.raw", *QUICK, "--temporal", "-o", "files")
    return np.array([cv2.imread(f"files/clip_{index:04}{part}.png")[..., ::-1] for index in range(count)], int)


@pytest.mark.parametrize(("picture", "part"), [("colour", ""), ("ir", "_ir")])
def test_a_stream_gives_the_pictures_of_files(cli, picture, part):
    piped, _ = through_pipes(cli, frames(5), "--format", "rgb24", "--picture", picture)
    assert np.abs(piped.reshape(5, 64, 96, 3) - from_files(cli, 5, part)).max() <= 1


def test_a_frame_that_is_cut_off_ends_with_one_line_after_the_whole_ones(cli):
    piped, said = through_pipes(cli, frames(3)[:-100], "--format", "rgb24", status=1)
    assert len(piped) == 2 * PICTURE and said.count("\n") == 1 and "ended after 2 whole frames" in said


def test_a_reader_that_leaves_ends_it_with_one_line(cli):
    _, said = through_pipes(cli, frames(4) * 10, "--format", "rgb24", status=1, most=PICTURE)
    assert said.count("\n") == 1 and "its reader closed it" in said


def test_a_long_stream_takes_no_more_memory(monkeypatch):
    monkeypatch.setattr("solvers.batch.sequence._SETTLING", 8)  # readings are kept for twice as many frames
    data, sizes = frames(1), []
    pipe("in", lambda file: [file.write(data) for _ in range(70)], "wb")
    tracemalloc.start()
    try:
        options = Options(method="direct", format="nv12")
        for index, _ in enumerate(Batch(["in"], os.devnull, LENS, options, size="96x64", bits=12)):
            if index in (22, 24, 26, 54, 56, 58):
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    # The least of three, since other threads are at work. Keeping every frame would add 32.
    assert min(sizes[3:]) - min(sizes[:3]) < 12 * len(data)


def test_each_picture_comes_before_the_next_frame_and_ctrl_c_is_one_line():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "--format", "rgb24", "-o", "-"], **pipes) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        for _ in range(3):
            process.stdin.write(frames(1))
            process.stdin.flush()
            assert len(process.stdout.read(PICTURE)) == PICTURE
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130 and process.stderr.read() == b"camsim: interrupted\n"
        watchdog.cancel()


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_completes_a_recording(cli, name):
    ended = threading.Event()

    def feed(file):
        file.write(frames(4) * 3)  # more than a pipe holds, so some have been taken when this returns
        file.flush()
        signal.raise_signal(getattr(signal, name))
        ended.wait(60)

    pipe("camera", feed, "wb")
    cli("restore", "camera", *QUICK, "--format", "mp4", "-o", "out", status=130)
    ended.set()
    assert 4 <= cv2.VideoCapture("out/camera.mp4").get(cv2.CAP_PROP_FRAME_COUNT) <= 12


@pytest.mark.parametrize(
    ("program", "before", "kind", "after"),
    [
        (
            "ffmpeg",
            "-v error -f rawvideo -pix_fmt gray16le -s 96x64 -i clip.raw -f rawvideo -",
            "y4m",
            "-v error -i - -vf scale=in_color_matrix=bt709 -f rawvideo -pix_fmt rgb24 decoded",
        ),
        (
            "gst-launch-1.0",
            "-q filesrc location=clip.raw ! fdsink",
            "nv12",
            "-q fdsrc ! rawvideoparse format=nv12 width=96 height=64 colorimetry=bt709 ! videoconvert"
            # Straight to 8 bits, its shortcut makes green 4 codes too dark.
            " ! video/x-raw,format=ARGB64 ! videoconvert dither=none"
            " ! video/x-raw,format=RGB ! filesink location=decoded",
        ),
    ],
    ids=["ffmpeg", "gstreamer"],
)
def test_between_two_real_pipelines(cli, program, before, kind, after):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    expected = from_files(cli, 3)
    with subprocess.Popen([program, *before.split()], stdout=subprocess.PIPE) as source:
        made = subprocess.run([*COMMAND, "--format", kind, "-o", "-"], stdin=source.stdout, capture_output=True)
    assert made.returncode == 0, made.stderr
    subprocess.run([program, *after.split()], input=made.stdout, check=True, timeout=60)
    difference = np.fromfile("decoded", np.uint8).reshape(expected.shape) - expected
    assert np.abs(difference.mean((0, 1, 2))).max() < 2.5 and np.abs(difference).mean() < 4


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("a.raw", "--format", "nv12", "-o", "folder"), "is for a pipe"),
        (("a.raw", "-o", "-"), "is a pipe"),
        (("-", "a.raw", "-o", "folder"), "by itself"),
    ],
)
def test_pipes_and_files_are_not_mixed_up(cli, arguments, said):
    assert said in cli("restore", *arguments, *QUICK, status=2)


def test_a_stream_can_be_enlarged(cli):
    piped, _ = through_pipes(cli, frames(2), "--format", "rgb24", "--scale", "2")
    assert len(piped) == 2 * 4 * PICTURE


def test_a_recording_keeps_earlier_ones_and_what_a_killed_one_left(cli):
    Path("out").mkdir()
    Path("out/.partial-camera.mp4").write_bytes(b"footage")
    for count in (2, 3):
        pipe("camera", lambda file, count=count: file.write(frames(count)), "wb")
        cli("restore", "camera", *QUICK, "--format", "mp4", "-o", "out")
        os.unlink("camera")
        assert cv2.VideoCapture(f"out/camera-{count}.mp4").get(cv2.CAP_PROP_FRAME_COUNT) == count
    assert Path("out/.partial-camera.mp4").read_bytes() == b"footage"


@pytest.mark.parametrize("name", ["rgbir-2x2", "rgbir-4x4", "rggb"])
def test_a_frame_without_light_stays_dark(cli, name):
    sensor = camera(name, noise={"read": 2e-3}, levels={"black": 64, "white": 4095})
    sensor.save("sensor.toml")
    raw = sensor(0 * scene(len(sensor.bands), 96), seeded())
    np.save("dark.npy", (raw[0, 0].numpy() * 4031 + 64).round().astype("u2"))
    cli("restore", "dark.npy", "--camera", "sensor.toml", "--method", "fast", "-o", "out")
    picture = cv2.imread("out/dark.png")
    assert picture.mean() < 35 and (name == "rggb" or np.ptp(picture, axis=2).mean() < 1)


def test_unpacked_samples_that_are_read_as_packed_draw_a_warning(cli):
    LENS.replace(levels={"black": 0, "white": 1023}).save("lens.toml")
    codes = (LENS(scene(4, 128, 160))[0, 0].numpy() * 200 + 16).astype("<u2")
    Path("a.raw").write_bytes(codes.tobytes())
    flags = ("--size", "256x128", "--bits", 10, "--packing", "mipi", "--method", "direct")
    assert "--packing" in cli("restore", "a.raw", "--camera", "lens.toml", *flags, "-o", "out")
