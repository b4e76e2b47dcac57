"""The learned guided prior."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.imaging.filters import box_filter, halved
from camsim.imaging.patches import Patch, cut, map_patches
from camsim.torch_tools import channels_last
from solvers.kernels.operators import detail, fold
from solvers.methods.networks import UNet, context_network

#: The number of octaves in the noise profile that the network is given.
SCALES = 3
# Sides of the windows in which the guide's detail is fitted to the image's.
_WINDOWS = (5, 13)

# Detail finer than this many pixels is filtered. Coarser structure only serves as context.
_DETAIL_SCALE = 16
# These bring the context to about unit size: a floor and an offset for log noise, and a gain and an offset for levels.
_NOISE_FLOOR, _NOISE_OFFSET = 2e-3, 2.5
_LEVEL_GAIN, _LEVEL_OFFSET = 3, 1.5
# Likewise for the guide's detail.
_GUIDE_GAIN = 3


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
        explained = [_fitted_detail(both[:, :-1].mean(1, keepdim=True), both[:, -1:], unit, size) for size in _WINDOWS]
        scaled = torch.cat(
            [fine[:, :-1] / (2 * unit), fine[:, -1:] * _GUIDE_GAIN / unit.sqrt(), torch.cat(explained, 1) / unit], 1
        )
        correction = self.network(torch.cat([fold(scaled), profile / (2 * unit)], 1), context)[0]
        return image + (2 * unit * functional.pixel_shuffle(correction.contiguous(), 2))[..., :height, :width]


def denoise(network: GuidedNetwork, image: Tensor, guide: Tensor, profile: Tensor, levels: int = 3) -> Tensor:
    """Run the network on any size and channels, at `levels` scales: the coarser ones remove low-frequency noise."""

    def self_ensemble(colour: Tensor, guide_part: Tensor) -> Tensor:
        # Average with a transposed, R/B-swapped pass, whose errors differ and partly cancel.
        plain = network(colour, guide_part, profile)
        return (plain + network(colour.flip(1).mT, guide_part.mT, profile).flip(1).mT) / 2

    def solve(patch: Patch) -> Tensor:
        part, guide_part = patch.crop(image), patch.crop(guide)
        if part.shape[1] == 3:
            return self_ensemble(part, guide_part)
        greys = [plane.expand(-1, 3, -1, -1) for plane in part.split(1, 1)]
        return torch.cat([self_ensemble(grey, guide_part).mean(1, keepdim=True) for grey in greys], 1)

    height, width = image.shape[-2:]
    # See `cut`. A larger core takes more memory; a wider halo and blend hide seams better, and repeat more work.
    core, halo, blend = 800, 48, 16
    fine = map_patches(solve, cut((height, width), core, halo, blend, (_DETAIL_SCALE, _DETAIL_SCALE)))
    # An image with a side under this gets no coarser scale.
    least_side = 32
    if levels == 1 or min(height, width) < least_side:
        return fine
    # Halving moves each octave of noise one finer, and averaging four pixels halves its sigma.
    coarser = torch.cat([profile[..., 1:], profile[..., -1:]], -1) / 2
    change = denoise(network, halved(image), halved(guide), coarser, levels - 1) - halved(fine)
    # The coarser scale's correction is added twice: box-filtered with this side, and unfiltered. Larger shares remove
    # more low-frequency noise, and add more of that scale's errors. They were fitted on training scenes.
    smoothed_share, plain_share, change_window = 0.5, 0.25, 3
    change = smoothed_share * box_filter(change, change_window) + plain_share * change
    return fine + functional.interpolate(change, scale_factor=2, mode="bicubic")[..., :height, :width]


def _fitted_detail(luma: Tensor, guide: Tensor, sigma: Tensor, size: int) -> Tensor:
    """The guide's detail, scaled by a local fit to the image's. Convolutions are slow to learn such a product."""
    luma, guide = luma - box_filter(luma, size), guide - box_filter(guide, size)
    # The shipped weights were trained with this, so a change needs training again.
    # Each fit is pooled over a window that is this much wider than its detail's. More is steadier, and less local.
    fit_extra = 4
    window = size + fit_extra
    return guide * box_filter(luma * guide, window) / (box_filter(guide.square(), window) + (sigma / window).square())
