"""Fit things: the trainer here, cameras in `training.calibration`, and designs in `training.design`."""

from camsim.io.scenes import read_scenes
from training.design.defocus import choose_defocus
from training.learning.cameras import CameraMix
from training.learning.patches import synthetic_scenes
from training.learning.recipe import Recipe, train
from training.learning.tasks import GuideTask, RestoreTask
from training.learning.trainer import Schedule, Trainer
from training.result import Result

__all__ = [
    "CameraMix",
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
