"""`restore_guided`: choose a method and its constants, and run it in patches."""

import logging
from pathlib import Path

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.filters import fill
from camsim.io.text import suggest
from camsim.patches import Patch, map_patches
from solvers.guided.haze import dehaze
from solvers.guided.network import GuidedNetwork
from solvers.guided.noise import noise_profile, white_profile
from solvers.guided.scale_map import ScaleMap, ScaleMapSettings
from solvers.models import frozen

logger = logging.getLogger("camsim")

METHODS = ("auto", "learned", "scale-map", "guided-filter")

#: The uses of Yan et al., and the scale map's constants for each at a noise sigma of 0.1.
PRESETS = {
    "nir": ScaleMapSettings(),
    "flash": ScaleMapSettings(fidelity=10.0),
    "day-night": ScaleMapSettings(fidelity=8.0),
    "haze": ScaleMapSettings(fidelity=12.0),
    # Depth is flat where the guide is not, so its scale is held near zero; holes need more iterations.
    "depth": ScaleMapSettings(fidelity=2.0, smoothness=30.0, least_gradient=0.03, edge=0.3, passes=5, iterations=30),
}


def restore_guided(
    image: Tensor, guide: Tensor, method: str | Path = "auto", noise: float | None = None, *, preset: str = "nir"
) -> Tensor:
    """Clean `image` with the help of `guide`, a clean and registered view in another band or light.

    Args:
        image: (N, C, H, W), display-encoded from 0 to 1.
        guide: (N, 1 or 3, H, W), likewise.
        method: "learned", "scale-map", "guided-filter" or a weights file. "auto" is `best_guided_method`.
        noise: the standard deviation of white noise. By default each image's is estimated, by scale.
        preset: "nir", "flash", "day-night", "haze" (which dehazes first) or "depth" (0 marks a hole).
            The first three differ only in the scale map's constants; the network serves them alike.
    """
    if method == "auto":
        method = best_guided_method(preset)
        logger.info("auto chose %s", method)
    if method == "scale-map":
        return scale_map(image, guide, noise, preset=preset)[0]
    image, guide, profile, _ = _prepare(image, guide, noise, preset)
    guide = guide.mean(1, keepdim=True)
    if method == "guided-filter":
        return _guided_filter(image, guide, 7, 1e-2 * profile.square().mean((1, 2))[:, None, None, None] + 1e-7)
    if method != "learned" and not Path(method).is_file():
        raise InputError(f"{method}: no such method or weights file; {suggest(str(method), METHODS)}")
    network = frozen("guided" if method == "learned" else method, image)
    if not isinstance(network, GuidedNetwork):
        raise InputError(f"{method}: is not a guided model; train one with the guided recipe")

    def solve(patch: Patch) -> Tensor:
        part, help_ = patch.crop(image), patch.crop(guide)
        if part.shape[1] == 3:
            return network(part, help_, profile)
        return torch.cat(
            [network(p.expand(-1, 3, -1, -1), help_, profile).mean(1, keepdim=True) for p in part.split(1, 1)], 1
        )

    return map_patches(solve, (image.shape[2], image.shape[3]), 800, 48, 16, (16, 16))


def best_guided_method(preset: str = "nir") -> str:
    """The method that "auto" runs. The network knows photographs, not depth maps."""
    return "scale-map" if preset == "depth" else "learned"


def scale_map(
    image: Tensor,
    guide: Tensor,
    noise: float | None = None,
    *,
    preset: str = "nir",
    settings: ScaleMapSettings | None = None,
) -> tuple[Tensor, Tensor]:
    """As `restore_guided` with "scale-map", returning the scale map too. `settings` replaces the preset's."""
    image, guide, profile, known = _prepare(image, guide, noise, preset)
    guide = guide if guide.shape[1] == image.shape[1] else guide.mean(1, keepdim=True)
    settings = settings or PRESETS[preset].for_noise(profile.square().mean((1, 2)).sqrt()[:, None, None, None])

    def solve(patch: Patch) -> Tensor:
        part, help_ = patch.crop(image), patch.crop(guide)
        problem = ScaleMap(part, help_, settings, 1.0 if known is None else patch.crop(known))
        return torch.cat(problem.solve(part if preset == "depth" else _guided_filter(part, help_, 5)), 1)

    return map_patches(solve, (image.shape[2], image.shape[3]), 560, 24, 16).split(image.shape[1], 1)  # type: ignore[return-value]


def draw_scale_map(scale: Tensor) -> Tensor:
    """(N, 3, H, W): red where the image follows the guide, blue where it is reversed, white where it ignores it."""
    value = scale.mean(1, keepdim=True).tanh()
    return 1 - torch.cat([(-value).clamp_min(0), value.abs(), value.clamp_min(0)], 1)


def _guided_filter(image: Tensor, guide: Tensor, size: int, floor: Tensor | float = 1e-4) -> Tensor:
    """He et al.'s filter, each channel with its own guide or all with one."""
    from kornia.filters import guided_blur

    if guide.shape[1] > 1:
        return torch.cat(
            [_guided_filter(*pair, size, floor) for pair in zip(image.split(1, 1), guide.split(1, 1), strict=True)], 1
        )
    return guided_blur(guide, image, size, floor, "replicate", separable=True)


def _prepare(
    image: Tensor, guide: Tensor, noise: float | None, preset: str
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The image to clean, its guide, its noise profile, and where it is known."""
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
    if noise is not None and not 0 <= noise <= 1:
        raise InputError(
            f"a noise of {noise} is outside 0 to 1; give it as a share of full scale, such as 0.1 for 25/255"
        )
    known, guide = None, guide.to(image.dtype).expand(len(image), -1, -1, -1)
    if preset == "haze":
        image = dehaze(image)
    if preset == "depth":
        known = (image > 0).to(image.dtype)
        image = fill(image, known)
    if noise is None:
        return image, guide, noise_profile(image), known
    profile = white_profile(image.new_full((len(image),), noise))
    # A grey image's noise is all luma, once it is copied to three channels.
    return image, guide, profile if image.shape[1] == 3 else profile * image.new_tensor([[3**0.5], [0]]), known
