"""Dark-channel dehazing (He, Sun and Tang 2009)."""

from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import guided_filter

# The least share of a scene's light that is taken to come through.
_CLEAREST = 0.1


def dehaze(image: Tensor, strength: float = 0.9) -> Tensor:
    """Remove `strength` of the haze from (N, C, H, W). It amplifies noise, which a guide can then remove."""
    return seen_through(image, strength)[0]


def seen_through(image: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """`dehaze`, and the share of the scene's light that came through the haze."""
    side = min(image.shape[-2:])

    def darkest(values: Tensor) -> Tensor:
        plane = -values.amin(1, keepdim=True)
        return -functional.max_pool2d(functional.max_pool2d(plane, (15, 1), 1, (7, 0)), (1, 15), 1, (0, 7))

    haziest = darkest(image).flatten(2).topk(max(1, image[0, 0].numel() // 1000)).indices
    air = image.flatten(2).gather(2, haziest.expand(-1, image.shape[1], -1)).mean(2)[..., None, None].clamp_min(1e-3)
    # The haziest pixels are often a white cloud or snow. Where haze is dense, the whole picture has its colour.
    mean = image.mean((2, 3), keepdim=True).clamp_min(1e-3)
    dense = darkest(image / air).mean((2, 3), keepdim=True).clamp(0, 1) ** 2
    air = air.lerp(mean * (air / mean).mean(1, keepdim=True), dense)
    rough = 1 - strength * darkest(image / air)
    transmission = guided_filter(rough, image.mean(1, keepdim=True), min(61, side // 2 * 2 - 1), 1e-3)
    transmission = transmission.clamp(_CLEAREST, 1)
    return air + (image - air) / transmission, transmission
