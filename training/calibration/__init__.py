"""Measure a real camera. Each function takes a camera, and returns a `Result` with an updated copy."""

from training.calibration.blind import calibrate_blur, calibrate_defocus
from training.calibration.chart import calibrate_chart
from training.calibration.curves import calibrate_curves
from training.calibration.noise import calibrate_noise
from training.calibration.pair import calibrate_pair
from training.calibration.prescription import calibrate_lens
from training.calibration.psf import calibrate_psf
from training.calibration.target import psf_target

__all__ = [
    "calibrate_blur",
    "calibrate_chart",
    "calibrate_curves",
    "calibrate_defocus",
    "calibrate_lens",
    "calibrate_noise",
    "calibrate_pair",
    "calibrate_psf",
    "psf_target",
]
