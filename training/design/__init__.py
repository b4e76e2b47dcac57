"""Design cameras by autograd. `optimize` is the one loop; each `design_` function runs a recipe on it."""

from training.design.camera import design_camera
from training.design.camera_recipe import CameraRecipe
from training.design.cfa import CfaRecipe, design_cfa
from training.design.defocus import DefocusRecipe, design_defocus, design_from_probe, predict_errors
from training.design.joint import JointRecipe, design_joint
from training.design.limits import Limits
from training.design.loop import optimize
from training.design.sensitivity import SensitivityRecipe, design_sensitivity
from training.design.spread import Spread, Tolerancing, tolerance
from training.design.trials import Search, Trial
from training.design.variable import Design
from training.design.windows import band_correlation

__all__ = [
    "CameraRecipe",
    "CfaRecipe",
    "DefocusRecipe",
    "Design",
    "JointRecipe",
    "Limits",
    "Search",
    "SensitivityRecipe",
    "Spread",
    "Tolerancing",
    "Trial",
    "band_correlation",
    "design_camera",
    "design_cfa",
    "design_defocus",
    "design_from_probe",
    "design_joint",
    "design_sensitivity",
    "optimize",
    "predict_errors",
    "tolerance",
]
