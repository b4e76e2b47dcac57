"""Local tone mapping, for a range of light that no one curve can show."""

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import smooth

#: The most by which shadows are lifted against highlights: eight stops.
MOST_RANGE = 256.0
# Where the mid-tones' brightest band ends up, in linear light.
_MIDDLE = 0.25
# Where the brightest areas end up, when the lift is large. Their detail needs room above them.
_TOP = 0.5
# The part of the lift that is left to the tone curve, which rolls off the highlights.
_BY_CURVE = 1.5
# The light is followed on a grid of about this many cells along the longer side, in windows of this many.
_CELLS, _WINDOW = 160, 7
# A change of less than about this, as a natural logarithm, is detail and is kept. More is an edge in the light.
_EDGE = 0.7


def tone_mapped(linear: Tensor, headroom: Tensor) -> tuple[Tensor, Tensor]:
    """Lift each area by what its own level of light needs, keeping its contrast (Durand and Dorsey 2002).

    Args:
        linear: (N, C, H, W), with white at 1.
        headroom: (N or 1, 1, 1, 1): how many times the mid-tones must be lifted.

    Returns:
        The picture, and the headroom that is left for the tone curve.
    """
    left = headroom.clamp_max(_BY_CURVE)
    lift = headroom / left
    # By the brightest band, so that a strong colour is not lifted past white. The floor keeps the noise in black
    # from counting as edges.
    level = (linear.amax(1, keepdim=True).clamp_min(0) + 0.01 / headroom).log()
    coarse = functional.avg_pool2d(
        torch.cat([level, level.square()], 1), max(1, max(level.shape[2:]) // _CELLS), ceil_mode=True
    )
    mean, square = smooth(coarse, _WINDOW).split(1, 1)
    spread = (square - mean.square()).clamp_min(0)
    share = spread / (spread + _EDGE**2)  # a guided filter of the level, by itself
    line = smooth(torch.cat([share, (1 - share) * mean], 1), _WINDOW)
    share, offset = functional.interpolate(line, level.shape[2:], mode="bilinear").split(1, 1)
    light = torch.addcmul(offset, share, level).exp()
    # A power law, so that each stop keeps some contrast. The mid-tones get all the lift.
    top = _TOP + (1 - _TOP) / lift
    power = (lift / top).log() / (headroom / _MIDDLE).log()
    return linear * (top * light.clamp_max(1).pow(-power)).minimum(2 * lift), left
