"""One picture by day and night: where an RGB-IR camera can no longer tell colour, it fades to the infrared in grey."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import box_filter, halved
from camsim.model.camera import Camera
from camsim.model.linear import left_inverse

# Colour is lost at the first multiple of its doubt, and whole from the second. A lamp must stand out further, since one
# spot is judged and not an area.
_FADING, _LAMP = (1.0, 2.5), (4.0, 8.0)
# Colours mean nothing where the infrared is this near to clipping a filter.
_CLIPPING = (0.75, 0.95)
# Lamps are found in cells of this many pixels each way. The whole frame is judged in about this many areas each way.
CELL, _AREAS = 4, 14


@dataclass(frozen=True)
class Night:
    """How one camera's picture fades.

    Attributes:
        colour: its bands R, G and B.
        infrared: its IR band.
        leak: the false colour that one unit of infrared may give.
        ceiling: the infrared that clips a filter.
    """

    colour: list[int]
    infrared: int
    leak: float
    ceiling: float

    @classmethod
    def of(cls, camera: Camera) -> "Night | None":
        """None for any camera but an RGB-IR one. This reads its filters back from their device."""
        order = camera.band_order()
        if order is None or len(order) != 4:
            return None
        responses = camera.crosstalk.matrix().detach().cpu()
        leaks = responses[:, order[3]].abs()
        # A calibrated IR leak is taken to be wrong by this share, since it changes with the lamp's spectrum.
        leak_error = 0.025
        leak = leak_error * (left_inverse(responses)[order[:3]].clamp_min(0) @ leaks).mean()
        return cls(order[:3], order[3], float(leak), min(camera.clip.high, 1) / max(float(leaks.max()), 1e-6))

    def judged(self, cells: Tensor) -> Tensor:
        """(N, 2): how far each picture fades, from 0 to 1, and the noise of its colour over 64 pixels.

        `cells` is (N, B, rows, columns): means of about `CELL` squared pixels, from all over each frame.
        """
        visible = torch.stack([cells[:, band] for band in self.colour], 1).mean(1, keepdim=True)
        # The median step between neighbours is about one standard deviation, and four cells halve that.
        steps = (visible - visible.roll(1, 3)).abs().flatten(1).median(1).values
        noise, both = steps[:, None, None, None] / 2, torch.cat([visible, cells[:, self.infrared, None]], 1)
        area = [min(n, max(2, n // _AREAS)) for n in cells.shape[2:]]
        visible, infrared = functional.avg_pool2d(both, area).clamp_min(1e-9).split(1, 1)
        # The doubt counts as no more than this share of the infrared, so a picture never fades to one that is no
        # better.
        most_doubt = 1 / 8
        doubt = torch.hypot(self.leak * infrared, noise).minimum(most_doubt * infrared)
        weights = infrared * (1 - _rising(infrared / self.ceiling, _CLIPPING)) + 1e-12
        lost = ((1 - _rising(visible / doubt, _FADING)) * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))
        # The picture fades as this share of the infrared comes to fall where colour is lost.
        lost_share = (0.4, 0.85)
        return torch.stack([_rising(lost, lost_share), noise.flatten()], 1)

    def faded(self, colour: Tensor, infrared: Tensor, gains: Tensor, grey_gain: Tensor, judged: Tensor) -> Tensor:
        """(N, 3, H, W), to be developed with `gains` as `colour` would have been.

        Args:
            infrared: (N, 1, H, W).
            gains: (N or 1, 3), from `colour` to white at 1.
            grey_gain: (N or 1, 1), from `infrared` to white at 1.
            judged: from `judged`.
        """
        share, noise = judged[..., None, None].split(1, 1)
        gains, grey_gain = gains[..., None, None], grey_gain[..., None, None]
        cells, nearby = halved(halved(colour)), functional.max_pool2d(halved(halved(infrared)), 3, 1, 1)
        # Within this many cells of a lamp, false colour may reach this share of it.
        rings, ringing = 3, 0.06
        level, reach = cells.amax(1, keepdim=True), 2 * rings + 1
        beside = functional.max_pool2d(
            functional.max_pool2d(level, (reach, 1), 1, (rings, 0)), (1, reach), 1, (0, rings)
        )
        doubt = ((self.leak * nearby).square() + noise.square() + (ringing * beside).square()).sqrt()
        lamps = _rising(level / (doubt + 1e-9), _LAMP)
        lamps = lamps * (1 - _rising(nearby / self.ceiling, _CLIPPING))
        grey = share * (1 - lamps)
        # The colour's exposure was metered on next to nothing. Dimming a lamp to white keeps its hue.
        brightest = functional.max_pool2d((cells * gains).amax(1, keepdim=True), 3, 1, 1).clamp_min(1)
        weights = torch.cat([(1 - grey) * box_filter(brightest.pow(-share), 3), lamps], 1)
        weights = functional.interpolate(weights, scale_factor=CELL, mode="bilinear")
        own, lamps = weights[..., : colour.shape[2], : colour.shape[3]].split(1, 1)
        colour = colour * own
        # A lamp hides the grey wholly from one part in this many of white.
        opaque = 2
        # Only a lamp's own pixels hide the grey. Those around it have no colour, and would be a dark ring.
        hidden = lamps * (opaque * gains * colour).amax(1, keepdim=True).clamp(0, 1)
        return torch.addcmul(colour, infrared * (1 - hidden), share * grey_gain / gains)


def _rising(values: Tensor, span: tuple[float, float]) -> Tensor:
    """Smoothly from 0 to 1 over that span."""
    part = ((values - span[0]) / (span[1] - span[0])).clamp(0, 1)
    return part * part * (3 - 2 * part)
