"""Dark-channel dehazing (He, Sun and Tang 2009)."""

from torch import Tensor
from torch.nn import functional


def dehaze(image: Tensor, strength: float = 0.9) -> Tensor:
    """Remove `strength` of the haze from (N, C, H, W). It amplifies noise, which a guide can then remove."""
    from kornia.filters import guided_blur

    side = min(image.shape[-2:])

    def darkest(values: Tensor) -> Tensor:
        plane = -values.amin(1, keepdim=True)
        return -functional.max_pool2d(functional.max_pool2d(plane, (15, 1), 1, (7, 0)), (1, 15), 1, (0, 7))

    haziest = darkest(image).flatten(2).topk(max(1, image[0, 0].numel() // 1000)).indices
    air = image.flatten(2).gather(2, haziest.expand(-1, image.shape[1], -1)).mean(2)[..., None, None].clamp_min(1e-3)
    rough = 1 - strength * darkest(image / air)
    transmission = guided_blur(image.mean(1, keepdim=True), rough, min(61, side // 2 * 2 - 1), 1e-3, separable=True)
    return air + (image - air) / transmission.clamp(0.1, 1)
