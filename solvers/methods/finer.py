"""Output finer than the sensor: a grid with blind sites for solvers that support it, and a network for others."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.imaging.filters import box_filter

_LOBES = 3
# The pixels in a strip, and the rows of context that it needs.
_PIXELS, _HALO = 1 << 19, 16


def spread_out(raw: Tensor, scale: int) -> Tensor:
    """Frames on a grid `scale` times finer, with zeros at the blind sites between their pixels."""
    return functional.pad(raw[:, :, :, None, :, None], (0, scale - 1, 0, 0, 0, scale - 1)).flatten(4).flatten(2, 3)


def interpolated_up(image: Tensor, scale: int) -> Tensor:
    """Lanczos upsampling, which keeps nearly all detail below Nyquist. Pixel i becomes pixel `scale * i`."""
    distances = torch.arange(1 - _LOBES, _LOBES + 1, device=image.device, dtype=image.dtype)
    distances = distances - torch.arange(scale, device=image.device, dtype=image.dtype)[:, None] / scale
    taps = torch.sinc(distances) * torch.sinc(distances / _LOBES)
    taps, planes = taps / taps.sum(1, keepdim=True), image.flatten(0, 1)[:, None]
    for _ in range(2):  # along the rows, then transposed, along the columns
        phases = functional.conv2d(functional.pad(planes, (_LOBES - 1, _LOBES, 0, 0), "replicate"), taps[:, None, None])
        planes = phases.permute(0, 3, 1, 2).flatten(1, 2)[:, None]
    return planes[:, 0].unflatten(0, image.shape[:2])


class Finer(nn.Module):
    """Doubles the size of a restored image (N, B, H, W), and sharpens edges beyond the input's resolution.

    It has no biases, so it treats any exposure alike and leaves flat areas flat. Bands past the first three are
    each processed as a grey image.
    """

    def __init__(self, bands: int = 3, widths: Sequence[int] = (32,), steps: int = 3) -> None:
        super().__init__()
        if bands != 3:
            raise ValueError("it is trained on colour")
        (width,), self._sizes = widths, {"bands": bands, "widths": list(widths), "steps": steps}
        self.head, self.tail = _convolution(3, width), _convolution(width, 12)
        self.blocks = nn.ModuleList(
            nn.Sequential(_convolution(width, width), nn.ReLU(), _convolution(width, width)) for _ in range(steps)
        )
        nn.init.zeros_(self.tail.weight)

    def forward(self, image: Tensor) -> Tensor:
        colours = 3 * (image.shape[1] >= 3)
        if image.shape[1] == colours:
            return self._doubled(image)
        greys = self._doubled(image[:, colours:].flatten(0, 1)[:, None].expand(-1, 3, -1, -1))
        greys = greys.mean(1).unflatten(0, (len(image), -1))
        return torch.cat([self._doubled(image[:, :3]), greys], 1) if colours else greys

    def _doubled(self, image: Tensor) -> Tensor:
        # Negative values, from noise or signed bands, bypass the square root and the network, and are interpolated.
        light = image.clamp_min(0)
        # Interpolating sqrt(light + floor) makes edges ring far less on their dark side.
        floor = 0.003
        roots = (light + floor).sqrt()
        features = self.head(8 * (roots - box_filter(roots, 5)))
        for block in self.blocks:
            features = features + block(features)
        roots = interpolated_up(roots, 2) + functional.pixel_shuffle(self.tail(features), 2).to(roots.dtype) / 8
        return roots.clamp_min(0).square() - floor + interpolated_up(image - light, 2)

    def enlarged(self, image: Tensor, scale: int) -> Tensor:
        """Upscale by 2, 3 or 4, in strips to bound the memory."""
        height, width = image.shape[2:]
        step, parts = max(_HALO, _PIXELS // (len(image) * width)), []
        for top in range(0, height, step):
            start = max(top - _HALO, 0)
            part = self(image[:, :, start : top + step + _HALO])
            if scale == 4:
                part = self(part)
            elif scale != 2:
                part = interpolated_up(part, 3)[..., ::2, ::2]
            parts.append(part[:, :, scale * (top - start) : scale * (top - start + step)])
        return torch.cat(parts, 2)


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, padding_mode="replicate", bias=False)
