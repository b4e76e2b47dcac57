"""A camera's many kinds of noise, as the few terms that a solver weighs."""

import math

from torch import Tensor

from camsim.model.noise import Noise


def total_noise(noise: Noise, rounding: Tensor | float, gain: Tensor | float = 1.0, overstated: float = 1.0) -> Noise:
    """The noise of each pixel by itself, in a frame that has been multiplied by `gain`. Any value may be a tensor.

    Stripes are left out, since they are removed before the solve.

    Args:
        noise: a camera's `Noise`.
        rounding: the variance of its quantisation.
        overstated: multiplies the standard deviation.
    """
    read, proportional = _root(noise.read**2 + noise.dsnu**2 + rounding), _root(noise.proportional**2 + noise.prnu**2)
    # The fixed gains' variance is independent of the read noise's, so their cross term is taken back.
    shot = noise.shot + 2 * (noise.read * noise.proportional - read * proportional)
    shot = shot.clamp_min(0) if isinstance(shot, Tensor) else max(shot, 0)
    return Noise(shot * gain * overstated**2, read * gain * overstated, proportional * overstated)  # type: ignore[arg-type]


def _root(variance: Tensor | float) -> Tensor | float:
    return (variance + 1e-24).sqrt() if isinstance(variance, Tensor) else math.sqrt(variance)
