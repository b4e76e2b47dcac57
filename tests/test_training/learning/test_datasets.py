"""Raw frames from ordinary photographs."""

import pytest
import torch
from torch.utils.data import DataLoader

import solvers
import training
from training import Schedule, Trainer

from helpers import camera

PICTURES = training.synthetic_scenes(3, 4, size=48)


@pytest.mark.parametrize("lens", [None, camera("rgbir-4x4"), camera("x-trans")], ids=["random", "rgbir", "x-trans"])
def test_a_data_loader_gives_frames_truths_and_a_stack(lens):
    raws, truths, cameras = next(iter(DataLoader(training.RawDataset(PICTURES, lens, 24), batch_size=3)))
    assert raws.shape == (3, 1, 24, 24) and len({tuple(c.file.color.white_balance) for c in cameras}) == 3
    sigmas = torch.tensor([c.noise.variance(1.0) ** 0.5 for c in cameras])
    assert ((raws - cameras.irradiance(truths)).std((1, 2, 3)) <= 2 * sigmas + 1e-4).all() and raws.max() > 0.05


def test_a_raw_dataset_varies_unless_it_is_seeded_and_trains_a_solver():
    varied, fixed = (training.RawDataset(PICTURES, camera("rggb"), 16, seed) for seed in (None, 1))
    assert torch.equal(fixed[0][0], fixed[0][0]) and not torch.equal(varied[0][0], varied[0][0])
    rows = Trainer(
        solvers.Direct(3), fixed, Schedule(steps=10, batches=1, rate=0.1, report_every=1, validation_batches=1), fixed
    ).run()
    assert rows[-1]["validation_db"] > rows[0]["validation_db"]
