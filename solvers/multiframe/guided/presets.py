"""The applications in Yan et al.: the processing that each preset applies before and after denoising."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from camsim.errors import InputError, suggest
from camsim.imaging.filters import box_filter, guided_filter
from solvers.multiframe.guided.depth import SETTINGS, Depth
from solvers.multiframe.guided.noise import noise_profile, overall_sigma, white_profile
from solvers.multiframe.guided.scale_map import ScaleMapSettings, settings_for_noise

# The dark channel's window: its side and radius. A larger one is likelier to hold a dark pixel, but leaves wider halos.
_WINDOW, _RADIUS = 15, 7


def dehaze(image: Tensor, strength: float = 0.9) -> Tensor:
    """Remove `strength` of the haze from (N, C, H, W). It amplifies noise, which a guide can then remove."""
    return seen_through(image, strength)[0]


def seen_through(image: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """`dehaze`, and the transmission: the share of the scene's light that came through the haze."""
    side = min(image.shape[-2:])

    def darkest(values: Tensor) -> Tensor:
        """The dark channel: the least value of any band nearby. Without haze it is about zero."""
        plane = -values.amin(1, keepdim=True)
        down_columns = functional.max_pool2d(plane, (_WINDOW, 1), 1, (_RADIUS, 0))
        return -functional.max_pool2d(down_columns, (1, _WINDOW), 1, (0, _RADIUS))

    # The airlight is the mean of the haziest pixels, taking one in this many. More picks fewer, and is less steady.
    haziest_one_in = 1000
    haziest = darkest(image).flatten(2).topk(max(1, image[0, 0].numel() // haziest_one_in)).indices
    haziest_colours = image.flatten(2).gather(2, haziest.expand(-1, image.shape[1], -1))
    airlight = haziest_colours.mean(2)[..., None, None].clamp_min(1e-3)
    # The haziest pixels are often a white cloud or snow, so in dense haze take the hue from the picture's mean.
    mean = image.mean((2, 3), keepdim=True).clamp_min(1e-3)
    dense = darkest(image / airlight).mean((2, 3), keepdim=True).clamp(0, 1) ** 2
    airlight = airlight.lerp(mean * (airlight / mean).mean(1, keepdim=True), dense)
    rough = 1 - strength * darkest(image / airlight)
    # The guided filter that fits the transmission to the picture's edges: its side, and the variance under which it
    # smooths. A larger side hides the dark channel's squares better; a lower floor copies more texture.
    refine_window, refine_floor = 61, 1e-3
    window = min(refine_window, max(side // 2 * 2 - 1, 1))  # odd, and within the frame
    transmission = guided_filter(rough, image.mean(1, keepdim=True), window, refine_floor)
    least_transmission = 0.1
    transmission = transmission.clamp(least_transmission, 1)
    # The inverse of image = scene * transmission + air * (1 - transmission).
    return airlight + (image - airlight) / transmission, transmission


PRESETS = ("nir", "flash", "day-night", "haze", "depth")

#: The ratio of the image's relative contrast to the guide's. A scene has less contrast by day than by lamplight.
_CONTRAST = {"flash": 1.0, "day-night": 2.0, "haze": 1.5}


@dataclass(frozen=True)
class Prepared:
    """An image and its guide, preprocessed for denoising.

    Attributes:
        image: (N, C, H, W).
        guide: (N, 1 or 3, H, W).
        profile: the image's noise.
        settings: the scale map's.
        known: (N, 1, H, W), the confidence in a depth map.
        finish: takes the cleaned image to the result.
    """

    image: Tensor
    guide: Tensor
    profile: Tensor
    settings: ScaleMapSettings
    known: Tensor | None = None
    finish: Callable[[Tensor], Tensor] = lambda image: image


def prepare(image: Tensor, guide: Tensor, noise: float | None, preset: str) -> Prepared:
    _check(image, guide, noise, preset)
    guide = guide.to(image.dtype).expand(len(image), -1, -1, -1)
    if preset == "depth":
        depth = Depth(image, noise)
        profile = _profile(depth.values, None if noise is None else noise / depth.spread.flatten())
        return Prepared(depth.values, guide, profile, SETTINGS, depth.confidence, lambda v: depth.finish(v, guide))
    # The share of the haze that is removed. More is clearer, and amplifies more noise.
    dehazing = 0.95
    image, clear = seen_through(image, dehazing) if preset == "haze" else (image, None)
    stated = None if noise is None else image.new_full((len(image),), noise)
    if stated is not None and clear is not None:  # dehazing divides the noise by the transmission too
        stated = stated * clear.pow(-2).mean((1, 2, 3)).sqrt()
    profile = _profile(image, stated)
    sigma = overall_sigma(profile)
    guide = guide if guide.shape[1] == image.shape[1] else guide.mean(1, keepdim=True)
    settings = settings_for_noise(ScaleMapSettings(), sigma)
    if preset not in _CONTRAST:
        return Prepared(image, guide, profile, settings)
    # The contrast of the texture that dense haze can hide. Haze hides it as noise does, and infrared sees through.
    hidden_by_haze = 0.05
    hidden = sigma if clear is None else sigma + hidden_by_haze * (1 - clear)
    return Prepared(image, guide, profile, settings, finish=lambda v: _add_texture(v, guide, hidden, _CONTRAST[preset]))


def _profile(image: Tensor, sigma: Tensor | None) -> Tensor:
    if sigma is None:
        return noise_profile(image)
    # A grey image's noise is all luma, once it is copied to three channels.
    return white_profile(sigma) * (1 if image.shape[1] == 3 else image.new_tensor([[3**0.5], [0]]))


def _add_texture(image: Tensor, guide: Tensor, sigma: Tensor, contrast: float) -> Tensor:
    """Add to `image` the fine texture of a guide in the same bands, where noise could have hidden it.

    Both show one reflectance, so their relative contrasts agree, except at shadows, lamps and highlights.
    """
    luma, guide = image.mean(1, keepdim=True), guide.mean(1, keepdim=True)
    # Added to levels, so that relative contrasts stay bounded near black. More transfers less texture in shadows.
    dark = 0.02
    level, guide_level = box_filter(luma).clamp_min(0) + dark, box_filter(guide).clamp_min(0) + dark
    # The guide's texture at the image's brightness, and by a local fit, the share of it that the image already has.
    texture = contrast * (guide + dark - guide_level) * level / guide_level
    # The side of the box in which the image's texture is compared with the guide's. Larger is steadier, and less local.
    texture_window = 7
    covariance = box_filter((luma + dark - level) * texture, texture_window)
    present = covariance / (box_filter(texture.square(), texture_window) + 1e-6)
    missing = texture * (1 - present.abs()).clamp_min(0)
    # The highest relative contrast that noise is taken to hide. More transfers stronger texture, and more shadows.
    most_hidden = 0.12
    # Noise hides only what is faint; a strong edge that the image lacks is a shadow.
    allowed = contrast * sigma.minimum(most_hidden * level) + 1e-5
    gate = 1 / (1 + (box_filter(missing.square()) / allowed.square()).square())
    return image + missing * gate * (box_filter(image).clamp_min(0) + dark) / level


def _check(image: Tensor, guide: Tensor, noise: float | None, preset: str) -> None:
    if preset not in PRESETS:
        raise InputError(f"{preset}: no such preset; {suggest(preset, PRESETS)}")
    if image.ndim != 4 or guide.ndim != 4 or not (image.is_floating_point() and guide.is_floating_point()):
        raise InputError(
            f"the image is {image.dtype} {tuple(image.shape)}; pass it and the guide as floats of (N, C, H, W)"
        )
    if image.shape[2:] != guide.shape[2:] or len(guide) not in (1, len(image)):
        raise InputError(
            f"the image is {tuple(image.shape)} but the guide is {tuple(guide.shape)}; register them first (--align)"
        )
    if noise is not None and preset == "depth":
        if not 0 <= noise < math.inf:
            raise InputError(f"a noise of {noise} is no standard deviation; give it in the depth map's units")
    elif noise is not None and not 0 <= noise <= 1:
        raise InputError(
            f"a noise of {noise} is outside 0 to 1; give it as a share of full scale, such as 0.1 for 25/255"
        )
