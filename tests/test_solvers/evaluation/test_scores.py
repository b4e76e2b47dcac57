"""Scores of real frames."""

import pytest

import camsim
import solvers
import training

from helpers import camera, seeded

PICTURES = training.synthetic_scenes(3, 4, size=48)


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
