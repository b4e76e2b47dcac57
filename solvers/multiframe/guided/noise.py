"""The noise of a developed picture, which is seldom white: its level by scale, in luma and chroma."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from solvers.methods.guided import SCALES

# Noise is measured separately in this many brightness ranges, if the image has at least this many blocks.
_RANGES, _LEAST_BLOCKS = 4, 256


def white_profile(sigma: Tensor) -> Tensor:
    """The profile of white noise of standard deviation `sigma`, (N,)."""
    return sigma[:, None, None].expand(-1, 2, SCALES)


def overall_sigma(profile: Tensor) -> Tensor:
    """(N, 1, 1, 1): the RMS of a profile, or of part of one."""
    return profile.flatten(1).square().mean(1).sqrt()[:, None, None, None]


def noise_profile(image: Tensor, flat: bool = False) -> Tensor:
    """(N, 2, SCALES): the noise in luma and chroma, as the sigma of white noise with equal Haar detail.

    It is measured in the flattest unclipped blocks of the noisiest brightness range; with `flat`, over the whole image.
    """
    planes = image if image.shape[1] == 3 else image.mean(1, keepdim=True).expand(-1, 3, -1, -1)
    red, green, blue = planes.split(1, 1)
    # An orthonormal basis. Without three channels, their mean is scaled to have the luma noise of one channel copied to
    # R, G and B.
    luma = (red + green + blue) / (math.sqrt(3) if image.shape[1] in (1, 3) else 3 / math.sqrt(3 * image.shape[1]))
    planes = torch.cat([luma, (red - blue) / math.sqrt(2), (red - 2 * green + blue) / math.sqrt(6)], 1)
    # Values within about one 8-bit code of black or white count as clipped, and have lost some of their noise.
    black, white = 0.004, 0.996
    # A value beyond 0 to 1 was evidently not clipped.
    usable = ((image > black) & (image < white) | (image < 0) | (image > 1)).to(image.dtype).mean(1, keepdim=True)
    levels: list[Tensor] = []
    # The side of a block, in Haar coefficients. Larger ones give steadier estimates, but fewer of them are flat.
    block = 4
    # A block with less than this share unclipped gets this much activity added, which ranks it last.
    least_unclipped, clipped_penalty = 0.7, 1e3
    # A level is at most this many times the whole picture's, and this many times the next finer scale's.
    # Higher caps follow uneven noise further, and take more texture for noise.
    most_over_all, most_over_finer = 1.4, 4
    for _ in range(SCALES):
        if min(planes.shape[-2:]) < 2:
            levels.append(levels[-1] if levels else image.new_zeros(len(image), 2))
            continue
        even = planes[..., : planes.shape[2] // 2 * 2, : planes.shape[3] // 2 * 2]
        # One Haar step: the sum goes on to the next scale, and the diagonal difference measures the noise.
        a, b, c, d = (even[..., y::2, x::2] for y in (0, 1) for x in (0, 1))
        planes, usable = (a + b + c + d) / 2, functional.avg_pool2d(usable, 2)
        energy = (a - b - c + d).square() / 4
        energy = torch.stack([energy[:, 0], energy[:, 1:].mean(1)], 1)
        if flat:
            levels.append(energy.mean((2, 3)).sqrt())
            continue
        activity = ((a + b - c - d).square() + (a - b + c - d).square()).sum(1, keepdim=True)
        activity, energy, clean, bright = (
            functional.avg_pool2d(v, block, ceil_mode=True).flatten(2)
            for v in (activity, energy, usable, planes[:, :1])
        )
        # Blocks are chosen on the other two orientations, so that choosing does not bias the level.
        activity = activity + clipped_penalty * (clean < least_unclipped)
        overall = _quietest(activity, energy)
        # Noise varies with brightness, and any that is left is visible, so take the noisiest range. The cap limits the
        # effect of a textured range.
        ranges = bright.argsort(2).chunk(_RANGES if bright.shape[2] >= _LEAST_BLOCKS else 1, 2)
        found = [_quietest(activity.gather(2, r), energy.gather(2, r.expand(-1, 2, -1))) for r in ranges]
        level = torch.stack(found).amax(0).minimum(most_over_all * overall)
        levels.append(torch.minimum(level, most_over_finer * levels[-1]) if levels else level)
    return torch.stack(levels, 2)


def _quietest(activity: Tensor, energy: Tensor) -> Tensor:
    """The RMS over the least active of (N, 2, blocks)."""
    # One block in so many is taken as pure noise. More lets in less texture, and averages fewer samples.
    quiet_one_in = 4
    quiet = activity.argsort(2)[..., : max(1, activity.shape[2] // quiet_one_in)]
    return (energy.gather(2, quiet.expand(-1, 2, -1)).mean(2) + 1e-12).sqrt()
