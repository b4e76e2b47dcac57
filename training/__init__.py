"""Fit things: the trainer here, cameras in `training.calibration`, and designs in `training.design`."""

from camsim.io.scenes import read_scenes
from training.design.defocus import choose_defocus
from training.patches import synthetic_scenes
from training.recipe import Recipe, train
from training.result import Result
from training.tasks import GuideTask, RestoreTask
from training.trainer import Schedule, Trainer

__all__ = [
    "GuideTask",
    "Recipe",
    "RestoreTask",
    "Result",
    "Schedule",
    "Trainer",
    "choose_defocus",
    "read_scenes",
    "synthetic_scenes",
    "train",
]
