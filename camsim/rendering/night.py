"""Day/night rendering: an RGB-IR camera's picture fades to greyscale IR where there is too little light for colour."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import box_filter, halved
from camsim.model.camera import Camera
from camsim.model.linear import left_inverse

# The ratios of signal to uncertainty between which colour fades in, for an area and for a lamp. A lamp needs a higher
# ratio, because it is judged from one spot.
_FADING, _LAMP = (1.0, 2.5), (4.0, 8.0)
# Colour is ignored progressively as the infrared rises between these fractions of the level that clips a filter.
_CLIPPING = (0.75, 0.95)
# Lamps are found in cells of this many pixels each way. The whole frame is judged in about this many areas each way.
CELL, _AREAS = 4, 14


@dataclass(frozen=True)
class Night:
    """The fade from colour to IR for one camera.

    Attributes:
        colour: the indices of the R, G and B bands.
        infrared: the index of the IR band.
        leak: the expected false colour per unit of infrared.
        ceiling: the infrared level at which a filter clips.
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
        # The assumed relative error of the calibrated IR crosstalk, which changes with the lamp's spectrum.
        leak_error = 0.025
        leak = leak_error * (left_inverse(responses)[order[:3]].clamp_min(0) @ leaks).mean()
        return cls(order[:3], order[3], float(leak), camera._saturation / max(float(leaks.max()), 1e-6))

    def judged(self, cells: Tensor) -> Tensor:
        """(N, 2): how far each picture fades, from 0 to 1, and the noise of its colour over 64 pixels.

        `cells` is (N, B, rows, columns): means of about `CELL` squared pixels, from all over each frame.
        """
        visible = torch.stack([cells[:, band] for band in self.colour], 1).mean(1, keepdim=True)
        # The median difference of neighbouring cells is about one standard deviation. Averaging four cells halves it.
        steps = (visible - visible.roll(1, 3)).abs().flatten(1).median(1).values
        noise, both = steps[:, None, None, None] / 2, torch.cat([visible, cells[:, self.infrared, None]], 1)
        area = [min(n, max(2, n // _AREAS)) for n in cells.shape[2:]]
        visible, infrared = functional.avg_pool2d(both, area).clamp_min(1e-9).split(1, 1)
        # Cap the uncertainty at this fraction of the infrared, so that it never fades to an equally noisy IR picture.
        max_uncertainty = 1 / 8
        uncertainty = torch.hypot(self.leak * infrared, noise).minimum(max_uncertainty * infrared)
        weights = infrared * (1 - _smoothstep(infrared / self.ceiling, _CLIPPING)) + 1e-12
        lost = ((1 - _smoothstep(visible / uncertainty, _FADING)) * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))
        # The fade goes from 0 to 1 as the IR-weighted fraction of the frame without usable colour crosses this range.
        lost_share = (0.4, 0.85)
        return torch.stack([_smoothstep(lost, lost_share), noise.flatten()], 1)

    def faded(self, colour: Tensor, infrared: Tensor, gains: Tensor, grey_gain: Tensor, judged: Tensor) -> Tensor:
        """(N, 3, H, W): `colour` blended with grey IR. Develop it with `gains`, like `colour` itself.

        Args:
            infrared: (N, 1, H, W).
            gains: (N or 1, 3): the gains that bring `colour`'s white to 1.
            grey_gain: (N or 1, 1): the gain that brings `infrared`'s white to 1.
            judged: from `judged`.
        """
        share, noise = judged[..., None, None].split(1, 1)
        gains, grey_gain = gains[..., None, None], grey_gain[..., None, None]
        cells, nearby = halved(halved(colour)), functional.max_pool2d(halved(halved(infrared)), 3, 1, 1)
        # Within this many cells of a lamp, ringing may cause false colour of up to this fraction of its level.
        rings, ringing = 3, 0.06
        level, reach = cells.amax(1, keepdim=True), 2 * rings + 1
        beside = functional.max_pool2d(
            functional.max_pool2d(level, (reach, 1), 1, (rings, 0)), (1, reach), 1, (0, rings)
        )
        uncertainty = ((self.leak * nearby).square() + noise.square() + (ringing * beside).square()).sqrt()
        lamps = _smoothstep(level / (uncertainty + 1e-9), _LAMP)
        lamps = lamps * (1 - _smoothstep(nearby / self.ceiling, _CLIPPING))
        grey = share * (1 - lamps)
        # The colour exposure was metered on a nearly black image, so lamps would clip. Dim them to keep their hue.
        brightest = functional.max_pool2d((cells * gains).amax(1, keepdim=True), 3, 1, 1).clamp_min(1)
        weights = torch.cat([(1 - grey) * box_filter(brightest.pow(-share), 3), lamps], 1)
        weights = functional.interpolate(weights, scale_factor=CELL, mode="bilinear")
        own, lamps = weights[..., : colour.shape[2], : colour.shape[3]].split(1, 1)
        colour = colour * own
        # A lamp fully replaces the grey once it is brighter than white divided by this.
        opaque = 2
        # Only the lamp's own pixels replace the grey. The colour around it is black, and would make a dark ring.
        hidden = lamps * (opaque * gains * colour).amax(1, keepdim=True).clamp(0, 1)
        return torch.addcmul(colour, infrared * (1 - hidden), share * grey_gain / gains)


def _smoothstep(values: Tensor, span: tuple[float, float]) -> Tensor:
    """Rises from 0 to 1 as `values` cross `span`."""
    part = ((values - span[0]) / (span[1] - span[0])).clamp(0, 1)
    return part * part * (3 - 2 * part)
