"""Users' own denoisers, functions and solvers."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import camsim
import solvers
from camsim import InputError
from camsim.io.pictures.images import write_image

from helpers import camera, scene


def test_a_denoiser_gets_its_sigma_whatever_it_calls_it():
    seen = []
    takers = [
        lambda x, level: seen.append(level) or x,
        lambda x, ths=0.1: seen.append(ths) or x,
        lambda x, t=None, **_: seen.append(t) or x,
        lambda x, passes=2, *, noise_std=0: seen.append(noise_std) or x,
    ]
    others = [lambda x, verbose=False: x * (verbose is False), nn.ConvTranspose2d(4, 4, 1), torch.tanh]
    lens = camera(noise={"shot": 0, "read": 1e-5**0.5})
    solver = solvers.HalfQuadratic(solvers.Direct(4), takers + others, 1, solvers.WeightedStep(4e-4))
    assert solvers.restore(lens(scene(4, 16)), lens, solver).abs().sum() > 0
    assert [float(sigma.detach()) for sigma in seen] == pytest.approx([0.02] * 4, rel=0.02)


def test_evaluate_takes_any_callable():
    def by_camera(raw, lens):
        return solvers.restore(raw, lens, "direct")

    methods = ["direct", by_camera, solvers.prepare(camera(), "direct"), lambda raw: raw.repeat(1, 4, 1, 1)]
    means = solvers.evaluate([camsim.encode_srgb(scene(4, 48)[0])], camera(), methods).means
    scores = [row["PSNR"] for row in means.values()]
    assert scores[1:3] == pytest.approx([scores[0]] * 2) and scores[3] < scores[0] and "by_camera" in means
    with pytest.raises(InputError, match="returned"):
        solvers.evaluate([scene(4, 48)[0]], camera(), lambda raw: raw)


def test_a_solver_runs_from_the_command_line_by_its_import_path(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_idea.py").write_text(
        "import solvers\n\ndef make(camera):\n    return solvers.load_weights('direct-rgbi')\n"
    )
    np.save("raw.npy", camera()(scene(4, 32))[0].numpy())
    write_image("scenes/a.npy", scene(4, 32)[0].numpy())
    for method, folder in (("my_idea:make", "mine"), ("direct", "ours")):
        cli("restore", "raw.npy", "--camera", "rgbir-2x2", "--method", method, "--format", "npy", "-o", folder)
    assert np.array_equal(np.load("mine/raw.npy"), np.load("ours/raw.npy"))
    cli("evaluate", "scenes", "--camera", "rgbir-2x2", "--methods", "my_idea:make")
    assert json.loads(Path("out/evaluation/scores.json").read_text())["means"]["my_idea:make"]["PSNR"] > 20
    for method, words in (("my_idea:gone", "gone"), ("nowhere:make", "nowhere")):
        assert words in cli("restore", "raw.npy", "--camera", "rgbir-2x2", "--method", method, "-o", "x", status=1)
    # Names that come from files never import anything.
    with pytest.raises(InputError, match="no such method"):
        solvers.restore(torch.zeros(1, 1, 8, 8), camera(), "my_idea:make")


def test_new_weights_behind_an_import_path_are_not_taken_for_done(cli):
    Path("retrained.py").write_text("import solvers\n\ndef make():\n    return solvers.load_weights('w.safetensors')\n")
    np.save("raw.npy", camera()(scene(4, 32))[0].numpy())
    solvers.save_weights("w.safetensors", solvers.Direct(4))
    command = ("restore", "raw.npy", "--camera", "rgbir-2x2", "--method", "retrained:make", "-o", "out")
    assert "1 restored" in cli(*command) and "1 already done" in cli(*command)
    solvers.save_weights("w.safetensors", solvers.load_weights("direct-rgbi"))
    assert "from other frames or settings" in cli(*command, status=1)
