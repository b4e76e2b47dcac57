"""The learned guided prior."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.imaging.filters import box_filter
from camsim.imaging.patches import Patch, cut, map_patches
from camsim.torch_tools import channels_last
from solvers.kernels.operators import detail, fold
from solvers.methods.networks import UNet, context_network

#: Octaves at which the network is told the noise.
SCALES = 3
# Sides of the windows in which the guide's detail is fitted to the image's.
_WINDOWS = (5, 13)

# The shipped weights were trained with these, so a change needs training again.
# Each fit is pooled over a window that is this much wider than its detail's. More is steadier, and less local.
_FIT_EXTRA = 4
# Detail finer than this many pixels is filtered. What is slower only serves as context.
_DETAIL_SCALE = 16
# These bring the context to about unit size: a floor and an offset for the noise's logarithm, and a line for levels.
_NOISE_FLOOR, _NOISE_OFFSET = 2e-3, 2.5
_LEVEL_GAIN, _LEVEL_OFFSET = 3, 1.5
# Likewise for the guide's detail.
_GUIDE_GAIN = 3

# See `cut`. A larger core takes more memory; a wider halo and blend hide seams better, and repeat more work.
_CORE, _HALO, _BLEND = 800, 48, 16
# An image with a side under this gets no coarser scale.
_LEAST_SIDE = 32
# The shares of a coarser scale's correction that are taken smoothed, by a box of this side, and as it is. More
# removes more slow noise, and brings in more of that scale's errors. The shares were fitted on training scenes.
_SMOOTHED_SHARE, _PLAIN_SHARE, _CHANGE_WINDOW = 0.5, 0.25, 3


class GuidedNetwork(nn.Module):
    """(image (N, 3, H, W), guide (N, 1, H, W), noise profile) -> the denoised image. See `UNet` for the sizes."""

    def __init__(
        self,
        bands: int = 3,
        widths: Sequence[int] = (48, 64, 96),
        blocks: Sequence[tuple[int, int]] = ((1, 1), (1, 1), (2, 0)),
    ) -> None:
        super().__init__()
        self.context = context_network(2 * SCALES + bands + 1)
        self.network = UNet(4 * (bands + 1 + len(_WINDOWS)) + 2 * SCALES, 4 * bands, widths, blocks)
        self.multiple = max(_DETAIL_SCALE, 2 ** len(widths))

    def forward(self, image: Tensor, guide: Tensor, profile: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        both = functional.pad(
            torch.cat([image, guide], 1), (0, -width % self.multiple, 0, -height % self.multiple), "replicate"
        )
        fine = detail(both, _DETAIL_SCALE)
        level = functional.avg_pool2d(both - fine, 2)
        profile = profile.flatten(1)[..., None, None].expand(-1, -1, *level.shape[-2:])
        facts = [(profile + _NOISE_FLOOR).log() + _NOISE_OFFSET, _LEVEL_GAIN * level - _LEVEL_OFFSET]
        context = self.context(channels_last(torch.cat(facts, 1)))
        # In units of the noise, so that one set of filters serves every level.
        unit = (profile[..., :1, :1].square().mean(1, keepdim=True) + 1e-5).sqrt()
        explained = [_explained(both[:, :-1].mean(1, keepdim=True), both[:, -1:], unit, size) for size in _WINDOWS]
        scaled = torch.cat(
            [fine[:, :-1] / (2 * unit), fine[:, -1:] * _GUIDE_GAIN / unit.sqrt(), torch.cat(explained, 1) / unit], 1
        )
        correction = self.network(torch.cat([fold(scaled), profile / (2 * unit)], 1), context)[0]
        return image + (2 * unit * functional.pixel_shuffle(correction.contiguous(), 2))[..., :height, :width]


def denoise(network: GuidedNetwork, image: Tensor, guide: Tensor, profile: Tensor, levels: int = 3) -> Tensor:
    """Run the network on any size and channels, at `levels` scales: the coarser ones see the noise it cannot."""

    def twice(colour: Tensor, help_: Tensor) -> Tensor:
        # A transposed view with R and B swapped makes other errors, which partly cancel.
        return (network(colour, help_, profile) + network(colour.flip(1).mT, help_.mT, profile).flip(1).mT) / 2

    def solve(patch: Patch) -> Tensor:
        part, help_ = patch.crop(image), patch.crop(guide)
        if part.shape[1] == 3:
            return twice(part, help_)
        return torch.cat([twice(p.expand(-1, 3, -1, -1), help_).mean(1, keepdim=True) for p in part.split(1, 1)], 1)

    def halved(planes: Tensor) -> Tensor:
        return functional.avg_pool2d(planes, 2, ceil_mode=True)

    height, width = image.shape[-2:]
    fine = map_patches(solve, cut((height, width), _CORE, _HALO, _BLEND, (_DETAIL_SCALE, _DETAIL_SCALE)))
    if levels == 1 or min(height, width) < _LEAST_SIDE:
        return fine
    # Halving moves each octave of noise one finer, and averaging four pixels halves its sigma.
    coarser = torch.cat([profile[..., 1:], profile[..., -1:]], -1) / 2
    change = denoise(network, halved(image), halved(guide), coarser, levels - 1) - halved(fine)
    change = _SMOOTHED_SHARE * box_filter(change, _CHANGE_WINDOW) + _PLAIN_SHARE * change
    return fine + functional.interpolate(change, scale_factor=2, mode="bicubic")[..., :height, :width]


def _explained(luma: Tensor, guide: Tensor, sigma: Tensor, size: int) -> Tensor:
    """The guide's detail, scaled by a local fit to the image's. Convolutions are slow to learn such a product."""
    luma, guide = luma - box_filter(luma, size), guide - box_filter(guide, size)
    window = size + _FIT_EXTRA
    return guide * box_filter(luma * guide, window) / (box_filter(guide.square(), window) + (sigma / window).square())
