"""Guides with the faults of real ones, so that a network learns what not to copy."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import box_filter
from camsim.imaging.warps import warp
from camsim.model.noise import Noise
from solvers.multiframe.guided.noise import noise_profile, white_profile
from training.learning.cameras import log_uniform

# Pairs are the ranges of random draws, and a `_CELL` is the width of a random field's features in pixels. More of a
# fault teaches a network to distrust its guide; less teaches it to copy.

# `imperfect_reference`. The mono camera's mix of bands: higher keeps it nearer to even.
_MIX_CONCENTRATION = 20
# The smooth error in its exposure, as a share.
_GAIN_ERROR, _GAIN_CELL = (0.01, 0.06), 32
# Flow goes wrong where a field of unit variance, plus this much of the relative edge strength, passes a threshold.
_WRONG_CELL, _EDGE_PULL, _WRONG_THRESHOLD = (8, 28), 0.25, (0.6, 3.2)
# Widths of the mean against which edges are taken, and of the mean that spreads them.
_EDGE_WINDOW, _EDGE_SPREAD = 9, 5
# The chance that a patch's flow is wrong everywhere, and the drop in its threshold that makes it so.
_LOST_CHANCE, _LOST_DROP = 0.04, 8
# The flow's error in pixels: everywhere, and where it is wrong; and how sharply the second sets in.
_JITTER, _JITTER_CELL = (0.08, 0.5), (5, 16)
_SLIP, _SLIP_CELL, _SLIP_ONSET = (1, 8), 20, 6
# The flow along its lesser axis, as a share of that along the other.
_LESSER_AXIS = 0.4
# The offset between the two cameras' pixels, in pixels.
_PHASE, _PHASE_CELL = 0.4, 40
# The mono camera's light over the colour camera's: usually, with this chance, and otherwise.
_USUAL_LIGHT, _USUAL_LIGHT_CHANCE, _ANY_LIGHT = (1.5, 6), 0.9, (0.7, 20)
# Reliability sees the wrong flow through this much error, and doubts it from a little before the threshold.
_DOUBT_ERROR, _DOUBT_CELL, _DOUBT_FROM = (0.4, 1.2), 8, -0.3
# The width and sigma of the blur that softens reliability.
_RELIABILITY_SIZE, _RELIABILITY_SIGMA = 11, 2.5
# The noise that is reported: the width of the mean that gives its level, and the factor by which it is off.
_LEVEL_WINDOW, _GRAIN_ERROR = 5, (0.85, 1.3)

# `imperfect_guide`. Faulty regions lie where a field of unit variance passes this level, with edges this steep.
_REGION_LEVEL, _REGION_STEEPNESS, _REGION_CELL = 0.5, (2, 40), (12, 40)
# The chance of a visible guide, as a flash gives, and the Dirichlet weights of its R, G and B.
_VISIBLE_CHANCE, _VISIBLE_MIX = 0.25, (2, 3, 1)
# The chances that contrast is reversed in regions, and in the whole patch.
_REVERSED_REGION_CHANCE, _REVERSED_CHANCE = 0.08, 0.04
# Regions whose edges are lost, and the width and sigma of their blur.
_BLUR_CHANCE, _BLUR_SIZE, _BLUR_SIGMA = 0.12, 9, 3.0
# Shadows, and the share of light that they take; highlights, and the light that they add.
_SHADOW_CHANCE, _SHADOW_DEPTH = 0.25, (0.3, 0.95)
_HIGHLIGHT_CHANCE, _HIGHLIGHT = 0.08, 0.6
# The chances of a guide that is unrelated, blank, or shifted by about a pixel.
_UNRELATED_CHANCE, _BLANK_CHANCE, _SHIFT_CHANCE = 0.04, 0.02, 0.1
# The guide's exposure, and the chance and sigma of its own noise.
_EXPOSURE, _NOISY_CHANCE, _GUIDE_SIGMA = (0.5, 1.3), 0.3, (0.002, 0.03)

# `correlated_noise`. With this chance, sigma's range starts at heavy noise and not at light.
_HEAVY_CHANCE, _HEAVY_SIGMA, _LIGHT_SIGMA, _MOST_SIGMA = 0.72, 0.07, 0.008, 0.27
# The chance of white noise. Higher favours it, at the cost of developed pictures.
_WHITE_CHANCE = 0.65
# Developed noise is blurred by a kernel of this width, with a sigma from the least up to luma's or chroma's most.
_GRAIN_SIZE, _LEAST_GRAIN, _LUMA_GRAIN, _CHROMA_GRAIN = 11, 0.3, 1.0, 2.5
# Its luma's share of sigma, and its chroma's strength against that.
_DEVELOPED_SHARE, _CHROMA_STRENGTH = 0.5, (0.1, 1.5)
# It follows brightness as (slope * level + floor) ** power, so it may be stronger in shadows or in highlights.
_TONE_SLOPE, _TONE_FLOOR, _TONE_POWER = 1.5, 0.4, (-0.5, 0.5)
# The sigma of the profile's log error, drawn once for a whole patch and once for each value.
_PROFILE_ERROR = 0.12


def _blurred(image: Tensor, size: int, sigma: float, border: str = "reflect") -> Tensor:
    from kornia.filters import gaussian_blur2d  # late: kornia is slow to load

    return gaussian_blur2d(image, size, (sigma, sigma), border)


def blobs(rng: np.random.Generator, like: Tensor, cell: int) -> Tensor:
    """A smooth random field of about unit variance, (N, 1, H, W), with features `cell` pixels wide."""
    coarse = rng.standard_normal((len(like), 1, like.shape[2] // cell + 2, like.shape[3] // cell + 2))
    return functional.interpolate(torch.from_numpy(coarse).to(like), like.shape[2:], mode="bicubic")


def per_patch(values: np.ndarray, like: Tensor) -> Tensor:
    """(N,) values as (N, 1, 1, 1), of `like`'s type and on its device."""
    return torch.from_numpy(values).to(like)[:, None, None, None]


def imperfect_reference(truth: Tensor, noise: Noise, rng: np.random.Generator) -> Tensor:
    """A warped mono frame of linear `truth`, its reliability and its noise, (N, 3, H, W). Each is partly wrong."""
    count, bands = truth.shape[:2]

    def draw(low: float, high: float) -> Tensor:
        return per_patch(log_uniform(rng, low, high, count), truth)

    def field(cell: int) -> Tensor:
        """A flow that is mostly along one axis, as between cameras side by side."""
        axes = rng.permuted(np.tile([1, _LESSER_AXIS], (count, 1)), axis=1)
        return torch.cat([blobs(rng, truth, cell) for _ in "xy"], 1) * torch.from_numpy(axes).to(truth)[..., None, None]

    weights = torch.from_numpy(rng.dirichlet(np.full(bands, _MIX_CONCENTRATION), count)).to(truth)
    gain = 1 + draw(*_GAIN_ERROR) * blobs(rng, truth, _GAIN_CELL)
    mono = (truth * weights[..., None, None]).sum(1, keepdim=True) * gain
    # Flow goes wrong in patches, and most of all beside strong edges, which is where depth changes.
    tones = mono.clamp_min(0).sqrt()
    edges = box_filter((tones - box_filter(tones, _EDGE_WINDOW)).abs(), _EDGE_SPREAD)
    near_edges = _EDGE_PULL * edges / (edges.mean((2, 3), keepdim=True) + 1e-3)
    wrong = blobs(rng, truth, int(rng.integers(*_WRONG_CELL))) + near_edges
    threshold = rng.uniform(*_WRONG_THRESHOLD, count) - _LOST_DROP * (rng.random(count) < _LOST_CHANCE)
    wrong = wrong - per_patch(threshold, truth)  # positive where the flow is wrong
    jitter = field(int(rng.integers(*_JITTER_CELL))) * draw(*_JITTER)
    flow = jitter + field(_SLIP_CELL) * draw(*_SLIP) * (_SLIP_ONSET * wrong).clamp(0, 1)
    # The other camera samples at another phase; resampling blurs its frame and correlates its noise.
    phase = _PHASE * field(_PHASE_CELL)
    light = log_uniform(rng, *_USUAL_LIGHT) if rng.random() < _USUAL_LIGHT_CHANCE else log_uniform(rng, *_ANY_LIGHT)
    own = Noise(noise.shot / light, noise.read / light)
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    mono = warp(own(warp(mono, flow - phase).clamp_min(0), generator).clamp_max(1), phase)
    doubted = (wrong + draw(*_DOUBT_ERROR) * blobs(rng, truth, _DOUBT_CELL) > _DOUBT_FROM).to(truth)
    lost = wrong.amin((2, 3), keepdim=True) > 0
    reliability = _blurred(1 - doubted, _RELIABILITY_SIZE, _RELIABILITY_SIGMA) * ~lost
    grain = (own.variance(box_filter(mono, _LEVEL_WINDOW).clamp_min(0)) + 1e-10).sqrt() * draw(*_GRAIN_ERROR)
    return torch.cat([mono, reliability, grain], 1)


def imperfect_guide(scene: Tensor, rng: np.random.Generator) -> Tensor:
    """A guide for R, G, B, NIR `scene`: NIR or flash-like, with shadows, highlights, lost edges and shifts."""
    count = len(scene)

    def sometimes(chance: float, values: np.ndarray | float = 1.0) -> Tensor:
        """For each patch, its value with this chance, and else 0."""
        return per_patch((rng.random(count) < chance) * values, scene)

    def regions(chance: float) -> Tensor:
        """For each patch, a soft mask of random regions with this chance, and else 0."""
        edge = per_patch(log_uniform(rng, *_REGION_STEEPNESS, count), scene)
        return (
            sometimes(chance) * (edge * (blobs(rng, scene, int(rng.integers(*_REGION_CELL))) - _REGION_LEVEL)).sigmoid()
        )

    weights = torch.from_numpy(rng.dirichlet(_VISIBLE_MIX, count)).to(scene)
    visible = (scene[:, :3] * weights[..., None, None]).sum(1, keepdim=True)
    guide = torch.lerp(scene[:, 3:], visible, sometimes(_VISIBLE_CHANCE))
    guide = torch.lerp(guide, 1 - guide, (regions(_REVERSED_REGION_CHANCE) + sometimes(_REVERSED_CHANCE)).clamp_max(1))
    guide = torch.lerp(guide, _blurred(guide, _BLUR_SIZE, _BLUR_SIGMA), regions(_BLUR_CHANCE))
    shadows = regions(_SHADOW_CHANCE) * per_patch(rng.uniform(*_SHADOW_DEPTH, count), scene)
    guide = guide * (1 - shadows) + _HIGHLIGHT * regions(_HIGHLIGHT_CHANCE)
    guide = torch.lerp(guide, guide.flip(2, 3), sometimes(_UNRELATED_CHANCE)) * (1 - sometimes(_BLANK_CHANCE))
    shift = torch.cat([sometimes(1, rng.normal(0, 1, count)) for _ in "xy"], 1) * sometimes(_SHIFT_CHANCE)
    exposure = per_patch(log_uniform(rng, *_EXPOSURE, count), scene)
    guide = warp(guide, shift.expand(-1, -1, *guide.shape[2:])) * exposure
    grain = torch.from_numpy(rng.standard_normal(guide.shape)).to(guide) * sometimes(
        _NOISY_CHANCE, log_uniform(rng, *_GUIDE_SIGMA, count)
    )
    return (guide + grain).clamp(0, 1)


def correlated_noise(truth: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Noise for (N, 3, H, W), and its profile. Most is white; the rest is like a developed camera picture's."""
    least = _HEAVY_SIGMA if rng.random() < _HEAVY_CHANCE else _LIGHT_SIGMA
    sigma = per_patch(log_uniform(rng, least, _MOST_SIGMA, len(truth)), truth)
    noise = torch.from_numpy(rng.standard_normal(truth.shape)).to(truth)
    if rng.random() < _WHITE_CHANCE:
        return sigma * noise, white_profile(sigma.flatten())
    luma = noise.mean(1, keepdim=True)
    parts = []
    for part, widest in ((luma, _LUMA_GRAIN), (noise - luma, _CHROMA_GRAIN)):
        width = rng.uniform(_LEAST_GRAIN, widest)
        part = _blurred(part, _GRAIN_SIZE, width, "circular")
        parts.append(part / part.std())
    coloured = (truth[:, :1] != truth[:, 1:2]).any()  # grey pictures have no chroma noise
    noise = _DEVELOPED_SHARE * sigma * (parts[0] + parts[1] * log_uniform(rng, *_CHROMA_STRENGTH) * coloured)
    tone = truth.mean(1, keepdim=True).clamp_min(0) * _TONE_SLOPE + _TONE_FLOOR
    noise = noise * tone ** rng.uniform(*_TONE_POWER)
    # In use the profile is an estimate, so it must not be trusted too far.
    error = np.exp(
        rng.normal(0, _PROFILE_ERROR, (len(truth), 1, 1)) + rng.normal(0, _PROFILE_ERROR, (len(truth), 2, 3))
    )
    return noise, noise_profile(noise, flat=True) * torch.from_numpy(error).to(truth)
