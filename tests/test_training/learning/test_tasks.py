"""Users' own losses, and batches that processes share."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import camsim
import solvers
import training
from camsim import InputError

from helpers import camera, scene

SHARP = camera(noise=None)


def test_a_trainer_takes_a_scalar_loss_and_datasets():
    schedule, inputs = training.Schedule(steps=60, batches=1, rate=0.2, report_every=30), torch.randn(20, 3)
    pairs, model = TensorDataset(inputs, inputs @ torch.tensor([[1.0], [-0.5], [0.2]])), nn.Linear(3, 1)
    history = training.Trainer(model, pairs, schedule, pairs).run()
    assert model.weight[0].tolist() == pytest.approx([1, -0.5, 0.2], abs=0.05) and history[-1]["validation_db"] > 25
    task = training.DatasetTask(pairs, lambda net, batch: (net(batch[0]) + batch[1]).abs().mean() - 5)
    assert training.Trainer(model, task, schedule).run()[-1]["train_loss"] < -4.5
    labelled, short = TensorDataset(scene(4, 64).repeat(2, 1, 1, 1), torch.arange(2)), training.Schedule(steps=1)
    frames = TensorDataset(SHARP(scene(4, 16)), scene(4, 16))
    for task in (training.RestoreTask(labelled, patch=16), training.DatasetTask(frames, camera=SHARP)):
        assert training.Trainer(solvers.Direct(4), task, short).run()[0]["train_db"] > 10
    with pytest.raises(InputError, match="camera="):
        training.Trainer(solvers.Direct(4), frames, short).run()


def test_a_stacked_task_gives_each_part_of_a_batch_the_same_errors():
    mix, model = training.CameraMix(rough=0.7, wrong=0.5, wide=0.3, sharp=0.3), solvers.load_weights("fast-rgb")
    task = training.RestoreTask(training.synthetic_scenes(1, 3, size=64), patch=24, batch=3, mix=mix, stacked=True)
    for seed in range(4):
        whole, *parts = (
            task._scored(model, task._draw(np.random.default_rng(seed)), p) for p in (slice(3), slice(1), slice(1, 3))
        )
        assert torch.allclose(whole, torch.cat(parts), rtol=1e-3) and whole.max() < 0.03


def test_a_radiance_picture_is_not_taken_for_a_cube(tmp_path):
    camsim.write_image(tmp_path / "a.png", torch.rand(3, 40, 40).numpy())
    (tmp_path / "sky.hdr").write_bytes(b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 1 +X 1\n\0\0\0\0")
    assert len(training.read_scenes(tmp_path, 3)) == 1


def test_batch_norm_trains_with_a_camera_for_each_sample():
    pictures, norm = training.synthetic_scenes(1, 3, size=48), nn.BatchNorm2d(3)
    solver = solvers.HalfQuadratic(solvers.Direct(3), nn.Sequential(norm), 1)
    schedule = training.Schedule(steps=1, batches=1)
    training.Trainer(solver, training.RawDataset(pictures, camera("rggb"), size=16), schedule).run()
    assert (norm.running_mean > 0).all()
    with pytest.raises(InputError, match="no batch norm"):
        training.Trainer(solver, training.RestoreTask(pictures, patch=16, stacked=True), schedule).run()


@pytest.mark.parametrize(
    ("changed", "said"),
    [
        ({"optimizer": torch.optim.RMSprop}, "optimiser is Adam, not RMSprop"),
        ({"loss": nn.functional.mse_loss}, "loss is l1_loss, not mse_loss"),
        ({"schedule": training.Schedule(steps=2, average=0.5)}, "schedule.average is 0.0, not 0.5"),
    ],
)
def test_a_run_that_cannot_resume_says_what_changed(changed, said, tmp_path):
    data = TensorDataset(torch.rand(4, 2), torch.rand(4, 2))
    keys = {"schedule": training.Schedule(steps=1), "optimizer": torch.optim.Adam, "loss": nn.functional.l1_loss}
    training.Trainer(nn.Linear(2, 2), data, checkpoint=tmp_path / "c", **keys).run()
    with pytest.raises(InputError, match=said):
        training.Trainer(nn.Linear(2, 2), data, checkpoint=tmp_path / "c", **keys | changed).run()
