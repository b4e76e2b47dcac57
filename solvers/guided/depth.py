"""Depth maps: their units are arbitrary, 0 marks a hole, and their errors gather at edges and in specks."""

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import fill, smooth
from solvers.guided.scale_map import ScaleMapSettings
from solvers.kit.diffusion import diffuse, links

# All were fitted on simulated depth maps. Depth is flat where the guide is not, so its scale is held near zero.
SETTINGS = ScaleMapSettings(30.0, 1000.0, 0.012, 0.3, softness=0.25, fidelity_softness=0.005, iterations=24)
# In standard units: the deviation from a plane that halves confidence; the noise for each pixel of
# final smoothing; and the step that this smoothing does not cross.
_ROUGH, _GRAIN, _STEP = 0.02, 0.001, 0.015


class Depth:
    """A depth map (N, C, H, W) in standard units, with noise of sigma `noise` if that is known.

    Attributes:
        values: (N, 1, H, W), with holes filled smoothly, a mean of 0.5 and a standard deviation of 0.25.
        confidence: 0 in holes, and low where the map is rough.
        spread: one standard unit, in the map's own.
    """

    def __init__(self, image: Tensor, noise: float | None) -> None:
        depth, self._channels = image.mean(1, keepdim=True), image.shape[1]
        known = (depth > 0).to(depth.dtype)
        depth = fill(depth, known)
        variance, self._centre = torch.var_mean(depth, (2, 3), correction=0, keepdim=True)
        self.spread = 4 * (variance + 1e-16).sqrt() + 1e-3 * self._centre.abs()
        self.values = (depth - self._centre) / self.spread + 0.5
        roughness = smooth((self.values - smooth(self.values, 7)).square(), 7)
        self.confidence = known * (0.01 + 1 / (1 + roughness / _ROUGH**2))
        # Edges are rough too, but noise is rough all around.
        self._variance = -functional.max_pool2d(-roughness, 13, 1, 6) if noise is None else (noise / self.spread) ** 2

    def finish(self, cleaned: Tensor) -> Tensor:
        """Smooth away the blotches that noise leaves between the edges, and go back to the map's own units."""
        reach = (self._variance / _GRAIN**2).clamp_max(900)
        across, down = (reach * link for link in links(cleaned, _STEP))
        cleaned = diffuse(torch.ones_like(cleaned), across, down, cleaned, cleaned, 40)
        return ((cleaned - 0.5) * self.spread + self._centre).repeat(1, self._channels, 1, 1)
