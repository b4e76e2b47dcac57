"""`restore_guided`: choose a method and its constants, and run it in patches."""

import logging
from pathlib import Path

import torch
from torch import Tensor

from camsim.errors import InputError, suggest
from camsim.imaging.filters import guided_filter
from camsim.imaging.patches import Patch, cut, map_patches
from solvers.methods.catalogue import GUIDED_METHODS as METHODS
from solvers.methods.guided import GuidedNetwork, denoise
from solvers.methods.weights import frozen
from solvers.multiframe.guided.presets import prepare
from solvers.multiframe.guided.scale_map import ScaleMap, ScaleMapSettings, solve_opponent

logger = logging.getLogger("camsim")


def restore_guided(
    image: Tensor, guide: Tensor, method: str | Path = "auto", noise: float | None = None, *, preset: str = "nir"
) -> Tensor:
    """Clean `image` with the help of `guide`, a clean and registered view in another band or light.

    Args:
        image: (N, C, H, W), display-encoded from 0 to 1.
        guide: (N, 1 or 3, H, W), likewise.
        method: "learned", "scale-map", "guided-filter" or a weights file. "auto" is `best_guided_method`.
        noise: the standard deviation of white noise. By default each image's is estimated, by scale.
        preset: "nir"; "flash" and "day-night", which also take from the guide the texture that noise
            has hidden; "haze", which dehazes first; or "depth", where 0 marks a hole.
    """
    if method == "auto":
        method = best_guided_method(preset)
        logger.info("auto chose %s", method)
    if method == "scale-map":
        return scale_map(image, guide, noise, preset=preset)[0]
    prepared = prepare(image, guide, noise, preset)
    image, guide, profile = prepared.image, prepared.guide.mean(1, keepdim=True), prepared.profile
    # "guided-filter": its side, and its floor as a share of the noise's variance. More of either smooths more.
    filter_window, filter_floor = 7, 1e-2
    if method == "guided-filter":
        floor = filter_floor * profile.square().mean((1, 2))[:, None, None, None] + 1e-7
        return prepared.finish(guided_filter(image, guide, filter_window, floor))
    if method != "learned" and not Path(method).is_file():
        raise InputError(f"{method}: no such method or weights file; {suggest(str(method), METHODS)}")
    network = frozen("guided" if method == "learned" else method, image)
    if not isinstance(network, GuidedNetwork):
        raise InputError(f"{method}: is not a guided model; train one with the guided recipe")
    return prepared.finish(denoise(network, image, guide, profile))


def best_guided_method(preset: str = "nir") -> str:
    """The method that "auto" runs. The network was trained on photographs, not depth maps."""
    return "scale-map" if preset == "depth" else "learned"


def scale_map(
    image: Tensor,
    guide: Tensor,
    noise: float | None = None,
    *,
    preset: str = "nir",
    settings: ScaleMapSettings | None = None,
) -> tuple[Tensor, Tensor]:
    """As `restore_guided` with "scale-map", returning the scale map too.

    A colour picture's brightness and colour are solved separately. With `settings`, which replace the preset's, each
    channel is solved by itself, as in the paper.
    """
    prepared = prepare(image, guide, noise, preset)

    # The side of the guided filter that starts the scale map. A larger one starts with less noise, and less detail.
    start_window = 5

    def solve(patch: Patch) -> Tensor:
        part, guide_part = patch.crop(prepared.image), patch.crop(prepared.guide)
        if settings is None and part.shape[1] == 3:
            return torch.cat(solve_opponent(part, guide_part, prepared.profile), 1)
        known = 1.0 if prepared.known is None else patch.crop(prepared.known)
        problem = ScaleMap(part, guide_part, settings or prepared.settings, known)
        start = guided_filter(part, guide_part, start_window) if prepared.known is None else part
        return torch.cat(problem.solve(start), 1)

    # Each is a core and a halo for `cut`. A larger core takes more memory; a wider halo hides seams better.
    # A depth map's holes are filled from further away than noise is averaged.
    picture_patch, depth_patch = (560, 24), (720, 64)
    core, halo = picture_patch if prepared.known is None else depth_patch
    # Pixels over which patches are cross-faded.
    blend = 16
    cleaned, scale = map_patches(solve, cut((image.shape[2], image.shape[3]), core, halo, blend)).chunk(2, 1)
    return prepared.finish(cleaned), scale


def draw_scale_map(scale: Tensor) -> Tensor:
    """(N, 3, H, W): red where the image follows the guide, blue where it is reversed, white where it ignores it."""
    value = scale.mean(1, keepdim=True).tanh()
    return 1 - torch.cat([(-value).clamp_min(0), value.abs(), value.clamp_min(0)], 1)
