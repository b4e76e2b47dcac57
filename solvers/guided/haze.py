"""Dark-channel dehazing (He, Sun and Tang 2009)."""

from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import guided_filter

# The least share of a scene's light that is taken to come through.
_CLEAREST = 0.1
# The dark channel's square: its side and reach. A larger one more surely holds something dark, but leaves wider halos.
_WINDOW, _REACH = 15, 7
# The haze's colour is the mean of the haziest pixel in every so many. More picks fewer, and is less steady.
_HAZIEST_ONE_IN = 1000
# The guided filter that fits the transmission to the picture's edges: its side, and the variance under which it
# smooths. A larger side hides the dark channel's squares better; a lower floor copies more texture.
_REFINE_WINDOW, _REFINE_FLOOR = 61, 1e-3


def dehaze(image: Tensor, strength: float = 0.9) -> Tensor:
    """Remove `strength` of the haze from (N, C, H, W). It amplifies noise, which a guide can then remove."""
    return seen_through(image, strength)[0]


def seen_through(image: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """`dehaze`, and the share of the scene's light that came through the haze."""
    side = min(image.shape[-2:])

    def darkest(values: Tensor) -> Tensor:
        """The dark channel: the least value of any band nearby. Without haze it is about zero."""
        plane = -values.amin(1, keepdim=True)
        down_columns = functional.max_pool2d(plane, (_WINDOW, 1), 1, (_REACH, 0))
        return -functional.max_pool2d(down_columns, (1, _WINDOW), 1, (0, _REACH))

    haziest = darkest(image).flatten(2).topk(max(1, image[0, 0].numel() // _HAZIEST_ONE_IN)).indices
    air = image.flatten(2).gather(2, haziest.expand(-1, image.shape[1], -1)).mean(2)[..., None, None].clamp_min(1e-3)
    # The haziest pixels are often a white cloud or snow. Where haze is dense, the whole picture has its colour.
    mean = image.mean((2, 3), keepdim=True).clamp_min(1e-3)
    dense = darkest(image / air).mean((2, 3), keepdim=True).clamp(0, 1) ** 2
    air = air.lerp(mean * (air / mean).mean(1, keepdim=True), dense)
    rough = 1 - strength * darkest(image / air)
    window = min(_REFINE_WINDOW, max(side // 2 * 2 - 1, 1))  # odd, and within the frame
    transmission = guided_filter(rough, image.mean(1, keepdim=True), window, _REFINE_FLOOR)
    transmission = transmission.clamp(_CLEAREST, 1)
    # The inverse of image = scene * transmission + air * (1 - transmission).
    return air + (image - air) / transmission, transmission
