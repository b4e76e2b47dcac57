"""Depth maps: their units are arbitrary, 0 marks a hole, and their errors are mostly at edges and in speckles."""

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import box_filter, push_pull
from solvers.multiframe.guided.scale_map import ScaleMapSettings
from solvers.optim.diffusion import diffuse, links
from solvers.optim.neighbours import affinities, half_window, weighted_sum

# All were fitted on simulated depth maps. Depth is flat where the guide is not, so its scale is held near zero.
SETTINGS = ScaleMapSettings(30.0, 1000.0, 0.012, 0.3, softness=0.25, fidelity_softness=0.005, iterations=24)
# In standard units: the deviation from a plane that halves confidence; the noise sigma that gives the final smoothing a
# radius of one pixel; and the depth jump at which that smoothing stops.
_ROUGH, _SIGMA_PER_PIXEL, _STEP = 0.02, 0.001, 0.015

# Passes of `_along_the_guide`'s filter, and the side of the box that first smooths the guide. More rounds edges more.
_BILATERAL_PASSES, _GUIDE_WINDOW = 2, 3
# This share of the mean depth is added to the standard unit, so that a flat map's noise is not blown up.
_LEAST_SPREAD = 1e-3


class Depth:
    """A depth map (N, C, H, W) in standard units, with noise of sigma `noise` if that is known.

    Attributes:
        values: (N, 1, H, W), with holes filled smoothly, a mean of 0.5 and a standard deviation of 0.25.
        confidence: 0 in holes, and low where the map is rough.
        spread: the size of one standard unit, in the map's own units.
    """

    def __init__(self, image: Tensor, noise: float | None) -> None:
        depth, self._channels = image.mean(1, keepdim=True), image.shape[1]
        known = (depth > 0).to(depth.dtype)
        depth = push_pull(depth, known)
        variance, self._centre = torch.var_mean(depth, (2, 3), correction=0, keepdim=True)
        self.spread = 4 * (variance + 1e-16).sqrt() + _LEAST_SPREAD * self._centre.abs()
        self.values = (depth - self._centre) / self.spread + 0.5
        # The side of the box in which roughness is measured. A larger one distrusts a wider band around each edge.
        rough_window = 7
        roughness = box_filter((self.values - box_filter(self.values, rough_window)).square(), rough_window)
        # The confidence that even the roughest pixel keeps, unlike a hole.
        least_confidence = 0.01
        self.confidence = known * (least_confidence + 1 / (1 + roughness / _ROUGH**2))
        # Noise is estimated as the least roughness in a square of this side and radius, since edges are rough only
        # locally. A smaller square mistakes more edges for noise.
        noise_window, noise_radius = 13, 6
        if noise is None:
            self._variance = -functional.max_pool2d(-roughness, noise_window, 1, noise_radius)
        else:
            self._variance = (noise / self.spread) ** 2

    def finish(self, cleaned: Tensor, guide: Tensor) -> Tensor:
        """Smooth the blotches between edges, align the edges with the guide's, and convert back to the map's units."""
        # The final smoothing's largest squared radius, in pixels, and its conjugate-gradient steps.
        most_smoothing, smoothing_steps = 900, 40
        squared_radius = (self._variance / _SIGMA_PER_PIXEL**2).clamp_max(most_smoothing)
        across, down = (squared_radius * link for link in links(cleaned, _STEP))
        cleaned = diffuse(torch.ones_like(cleaned), across, down, cleaned, cleaned, smoothing_steps)
        cleaned = _along_the_guide(cleaned, guide)
        return ((cleaned - 0.5) * self.spread + self._centre).repeat(1, self._channels, 1, 1)


def _along_the_guide(depth: Tensor, guide: Tensor) -> Tensor:
    """The scale map's penalty treats rows and columns separately, so its edges are staircases. This rounds them off.

    It is a joint bilateral filter: each pixel takes the depth of its neighbours of like colour.
    """
    # The filter's radius in pixels, and the colour difference at which a neighbour's weight falls off.
    radius, colour = 3, 0.03
    window = half_window(radius)
    depth, guide = (
        functional.pad(plane, (radius,) * 4, "replicate") for plane in (depth, box_filter(guide, _GUIDE_WINDOW))
    )
    closeness = [-(y * y + x * x) / radius**2 for y, x in window]
    offsets, weights = affinities(guide, window, closeness, 1 / (guide.shape[1] * colour**2))
    total = sum(weights, torch.ones_like(depth))
    for _ in range(_BILATERAL_PASSES):
        depth = weighted_sum(depth, offsets, weights) / total
    return depth[..., radius:-radius, radius:-radius]
