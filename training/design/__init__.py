"""Design cameras by autograd. Each function takes a recipe, and returns a `Result`."""

from training.design.cfa import CfaRecipe, design_cfa
from training.design.correlation import band_correlation
from training.design.defocus import DefocusRecipe, design_defocus, design_from_probe, predict_errors
from training.design.joint import JointRecipe, design_joint
from training.design.sensitivity import SensitivityRecipe, design_sensitivity

__all__ = [
    "CfaRecipe",
    "DefocusRecipe",
    "JointRecipe",
    "SensitivityRecipe",
    "band_correlation",
    "design_cfa",
    "design_defocus",
    "design_from_probe",
    "design_joint",
    "design_sensitivity",
    "predict_errors",
]
