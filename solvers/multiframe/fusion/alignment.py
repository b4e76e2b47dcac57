"""Align a mono frame to a colour one. This is preprocessing: it runs on the CPU, and is not differentiated."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from camsim.analysis.statistics import estimate_noise
from camsim.errors import InputError
from camsim.imaging.filters import box_filter
from camsim.imaging.warps import as_flow, warp, warp_array
from solvers.multiframe.fusion.flow import blur, find_flow, rough_flow
from solvers.multiframe.fusion.reliability import cues, reliability

# The quantile taken as white. A higher one clips less, but lets a few highlights darken all the rest.
_WHITE = 0.995


@dataclass(frozen=True)
class Alignment:
    """How a mono frame maps onto the colour frame. Tensors are (N, C, H, W).

    Attributes:
        flow: colour(x) matches mono(x + flow(x)); its channels are right and down.
        reliability: the mask W of where the warped mono frame can be trusted, from 0 to 1.
        gain: a smooth map that scales the warped mono frame to the colour frame's brightness.
        noise: the mono frames' (shot, read).
    """

    flow: Tensor
    reliability: Tensor
    gain: Tensor
    noise: tuple[float, float]

    def reference(self, mono: Tensor) -> Tensor:
        """`mono` in the colour camera's view and exposure; differentiable."""
        return warp(mono, self.flow) * self.gain


def reference_grain(alignment: Alignment, reference: Tensor) -> Tensor:
    """The standard deviation of the noise in `reference`."""
    shot, read = alignment.noise
    # The side of the box whose mean sets the shot noise. A larger one is less noisy, but spreads across edges.
    level_window = 5
    shot_variance = shot * alignment.gain * box_filter(reference, level_window).clamp_min(0)
    return (shot_variance + (read * alignment.gain).square() + 1e-10).sqrt()


def align_frames(luma: Tensor, mono: Tensor, flow: Tensor | None = None) -> Alignment:
    """Align linear `mono` to linear `luma`, both (N, 1, H, W). A given flow or disparity is used unchanged."""
    if flow is not None and (
        flow.ndim != 4 or flow.shape[1] > 2 or (len(flow), *flow.shape[2:]) != (len(mono), *mono.shape[2:])
    ):
        raise InputError(
            f"the flow is {tuple(flow.shape)}; give (N, 2, H, W), or a disparity (N, 1, H, W), at the frames' size"
        )
    # The shortest side that is aligned, in pixels.
    least_side = 24
    if min(mono.shape[2:]) < least_side:
        raise InputError(f"the frames are too small to align; use {least_side} pixels or more each way")
    planes = [tensor.detach().float().cpu().numpy()[:, 0] for tensor in (luma, mono)]
    flows = [None] * len(mono) if flow is None else np.moveaxis(as_flow(flow).detach().float().cpu().numpy(), 1, -1)
    found = [_align(*arguments) for arguments in zip(*planes, flows, strict=True)]
    motion, trust, gain = (torch.from_numpy(np.stack(part)).to(mono) for part in zip(*found, strict=True))
    shot, read = np.mean([estimate_noise(plane, (1, 1)) for plane in planes[1]], 0)
    motion = motion.permute(0, 3, 1, 2) if flow is None else as_flow(flow).to(mono)
    return Alignment(motion, trust[:, None], gain[:, None], (float(shot), float(read)))


def _align(luma: np.ndarray, mono: np.ndarray, flow: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One pair's flow, W and gain."""
    # Quantiles at which the histograms are matched. More follow a tone curve more closely.
    quantiles = 65
    ranks = np.linspace(0, 1, quantiles)
    # Sigmas of the blurs before matching pixels, and before matching histograms. More hides noise, and detail with it.
    match_blur, histogram_blur = 0.7, 2
    soft = [blur(plane, match_blur) for plane in (luma, mono)]
    white = max(float(np.quantile(soft[0], _WHITE)), 1e-6)
    # Matching the histograms undoes any difference in exposure and tone.
    levels = [np.quantile(blur(plane, histogram_blur), ranks) for plane in (luma, mono)]
    matched = np.interp(soft[1], levels[1], levels[0]).astype(np.float32)
    # Gamma encoding lets detail in the shadows count in the match too.
    first, second = ((plane / white).clip(0, 1) ** (1 / 2.2) for plane in (soft[0], matched))
    back = None
    if flow is None:
        flow, back = find_flow(first, second), rough_flow(second, first)
    flow = np.ascontiguousarray(flow)
    trust = reliability(cues(first, warp_array(second, flow), flow, back))
    # The mono frame counts as clipped from this share of full scale; and the sigma that softens that mask's border.
    clipped, clipped_blur = 0.98, 1
    unclipped = warp_array(mono, flow) < clipped * max(1, mono.max())
    trust *= blur(unclipped.astype(np.float32), clipped_blur)
    # The weight of an untrusted pixel in the gain, so that the gain is defined where nothing is trusted.
    least_weight = 1e-3
    # The gain is a ratio of trusted means: one for the whole frame, times a local one for what that leaves.
    warped, weight = warp_array(soft[1], flow), trust + least_weight
    overall = max(float((luma * weight).mean()), 1e-6) / max(float((warped * weight).mean()), 1e-6)
    # The sigma over which the gain is averaged. Less follows local differences, but starts to cancel the mono detail.
    gain_blur = 12
    top, bottom = (blur(plane * weight, gain_blur).clip(0) for plane in (luma, warped * overall))
    # Below about this share of white, the local gain tends to the global one. More is steadier in shadows.
    gain_dark = 0.01
    return flow, trust, overall * (top + gain_dark * white) / (bottom + gain_dark * white)
