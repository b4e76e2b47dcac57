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

# In this file, a pair of numbers is the range of a random draw, and a "cell" is the width in pixels of a random
# field's features. Stronger or more frequent faults make a network rely less on its guide; weaker ones make it copy.

# The flow's error in pixels: a small jitter everywhere, and a large slip where the flow fails; and the slip's ramp.
_JITTER, _JITTER_CELL = (0.08, 0.5), (5, 16)
_SLIP, _SLIP_CELL, _SLIP_ONSET = (1, 8), 20, 6
# The offset between the two cameras' pixels, in pixels.
_PHASE, _PHASE_CELL = 0.4, 40

# The guide's exposure, and the chance and sigma of its own noise.
_EXPOSURE, _NOISY_CHANCE, _GUIDE_SIGMA = (0.5, 1.3), 0.3, (0.002, 0.03)


def _blurred(image: Tensor, size: int, sigma: float, border: str = "reflect") -> Tensor:
    from kornia.filters import gaussian_blur2d  # late: kornia is slow to load

    return gaussian_blur2d(image, size, (sigma, sigma), border)


def blobs(rng: np.random.Generator, like: Tensor, cell: int) -> Tensor:
    """A smooth random field of about unit variance, (N, 1, H, W), with features `cell` pixels wide."""
    coarse = rng.standard_normal((len(like), 1, like.shape[2] // cell + 2, like.shape[3] // cell + 2))
    return functional.interpolate(torch.from_numpy(coarse).to(like), like.shape[2:], mode="bicubic")


def per_patch(values: np.ndarray, like: Tensor) -> Tensor:
    """(N,) or (N, C) values as (N, C, 1, 1), of `like`'s type and on its device."""
    return torch.from_numpy(values).to(like).reshape(len(values), -1, 1, 1)


def imperfect_reference(truth: Tensor, noise: Noise, rng: np.random.Generator) -> Tensor:
    """A warped mono frame of linear `truth`, its reliability and its noise, (N, 3, H, W). Each is partly wrong."""
    count, bands = truth.shape[:2]

    def draw(low: float, high: float) -> Tensor:
        return per_patch(log_uniform(rng, low, high, count), truth)

    # The flow along its minor axis, as a share of that along its major axis.
    minor_axis = 0.4

    def field(cell: int) -> Tensor:
        """A flow that is mostly along one axis, as between cameras side by side."""
        axes = rng.permuted(np.tile([1, minor_axis], (count, 1)), axis=1)
        return torch.cat([blobs(rng, truth, cell) for _ in "xy"], 1) * per_patch(axes, truth)

    # The Dirichlet concentration of the mono camera's band weights. Higher keeps them nearer to equal.
    mix_concentration = 20
    weights = per_patch(rng.dirichlet(np.full(bands, mix_concentration), count), truth)
    # The smooth error in its exposure, as a share.
    gain_error, gain_cell = (0.01, 0.06), 32
    gain = 1 + draw(*gain_error) * blobs(rng, truth, gain_cell)
    mono = (truth * weights).sum(1, keepdim=True) * gain
    # Flow goes wrong in patches, and most of all beside strong edges, which is where depth changes.
    tones = mono.clamp_min(0).sqrt()
    # Widths of the box filters that detect edges (as the difference from the local mean), and that widen them.
    edge_window, edge_spread = 9, 5
    edges = box_filter((tones - box_filter(tones, edge_window)).abs(), edge_spread)
    # Flow goes wrong where a field of unit variance, plus this much of the relative edge strength, passes a threshold.
    wrong_cell, edge_weight, wrong_threshold = (8, 28), 0.25, (0.6, 3.2)
    near_edges = edge_weight * edges / (edges.mean((2, 3), keepdim=True) + 1e-3)
    wrong = blobs(rng, truth, int(rng.integers(*wrong_cell))) + near_edges
    # The chance that a patch's flow is wrong everywhere, and the drop in its threshold that makes it so.
    lost_chance, lost_drop = 0.04, 8
    threshold = rng.uniform(*wrong_threshold, count) - lost_drop * (rng.random(count) < lost_chance)
    wrong = wrong - per_patch(threshold, truth)  # positive where the flow is wrong
    jitter = field(int(rng.integers(*_JITTER_CELL))) * draw(*_JITTER)
    flow = jitter + field(_SLIP_CELL) * draw(*_SLIP) * (_SLIP_ONSET * wrong).clamp(0, 1)
    # The other camera samples at another phase; resampling blurs its frame and correlates its noise.
    phase = _PHASE * field(_PHASE_CELL)
    # The mono camera's sensitivity relative to the colour camera's: the usual range, its chance, and the other range.
    usual_light, usual_light_chance, any_light = (1.5, 6), 0.9, (0.7, 20)
    light = log_uniform(rng, *usual_light) if rng.random() < usual_light_chance else log_uniform(rng, *any_light)
    mono_noise = Noise(noise.shot / light, noise.read / light)
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    mono = warp(mono_noise(warp(mono, flow - phase).clamp_min(0), generator).clamp_max(1), phase)
    # The reliability map is made from `wrong` plus an error of this size, and drops a little before the threshold.
    mask_error, mask_cell, mask_threshold = (0.4, 1.2), 8, -0.3
    unreliable = (wrong + draw(*mask_error) * blobs(rng, truth, mask_cell) > mask_threshold).to(truth)
    lost = wrong.amin((2, 3), keepdim=True) > 0
    # The width and sigma of the blur that softens reliability.
    reliability_size, reliability_sigma = 11, 2.5
    reliability = _blurred(1 - unreliable, reliability_size, reliability_sigma) * ~lost
    # For the reported noise sigma: the width of the mean that gives the signal level, and the sigma's error factor.
    level_window, grain_error = 5, (0.85, 1.3)
    grain = (mono_noise.variance(box_filter(mono, level_window).clamp_min(0)) + 1e-10).sqrt() * draw(*grain_error)
    return torch.cat([mono, reliability, grain], 1)


def imperfect_guide(scene: Tensor, rng: np.random.Generator) -> Tensor:
    """A guide for R, G, B, NIR `scene`: NIR or flash-like, with shadows, highlights, lost edges and shifts."""
    count = len(scene)

    def sometimes(chance: float, values: np.ndarray | float = 1.0) -> Tensor:
        """For each patch, its value with this chance, and else 0."""
        return per_patch((rng.random(count) < chance) * values, scene)

    # Faulty regions lie where a field of unit variance exceeds this level, with edges this steep.
    region_level, region_steepness, region_cell = 0.5, (2, 40), (12, 40)

    def regions(chance: float) -> Tensor:
        """For each patch, a soft mask of random regions with this chance, and else 0."""
        edge = per_patch(log_uniform(rng, *region_steepness, count), scene)
        chosen, cell = sometimes(chance), int(rng.integers(*region_cell))
        return chosen * (edge * (blobs(rng, scene, cell) - region_level)).sigmoid()

    # The chance of a visible guide, as a flash gives, and the Dirichlet weights of its R, G and B.
    visible_chance, visible_mix = 0.25, (2, 3, 1)
    weights = per_patch(rng.dirichlet(visible_mix, count), scene)
    visible = (scene[:, :3] * weights).sum(1, keepdim=True)
    guide = torch.lerp(scene[:, 3:], visible, sometimes(visible_chance))
    # The chances that contrast is reversed in regions, and in the whole patch.
    reversed_region_chance, reversed_chance = 0.08, 0.04
    guide = torch.lerp(guide, 1 - guide, (regions(reversed_region_chance) + sometimes(reversed_chance)).clamp_max(1))
    # Regions whose edges are lost, and the width and sigma of their blur.
    blur_chance, blur_size, blur_sigma = 0.12, 9, 3.0
    guide = torch.lerp(guide, _blurred(guide, blur_size, blur_sigma), regions(blur_chance))
    # Shadows, and the share of light that they take; highlights, and the light that they add.
    shadow_chance, shadow_depth = 0.25, (0.3, 0.95)
    highlight_chance, highlight = 0.08, 0.6
    shadows = regions(shadow_chance) * per_patch(rng.uniform(*shadow_depth, count), scene)
    guide = guide * (1 - shadows) + highlight * regions(highlight_chance)
    # The chances of a guide that is unrelated, blank, or shifted by about a pixel.
    unrelated_chance, blank_chance, shift_chance = 0.04, 0.02, 0.1
    guide = torch.lerp(guide, guide.flip(2, 3), sometimes(unrelated_chance)) * (1 - sometimes(blank_chance))
    shift = torch.cat([sometimes(1, rng.normal(0, 1, count)) for _ in "xy"], 1) * sometimes(shift_chance)
    exposure = per_patch(log_uniform(rng, *_EXPOSURE, count), scene)
    guide = warp(guide, shift.expand(-1, -1, *guide.shape[2:])) * exposure
    grain = torch.from_numpy(rng.standard_normal(guide.shape)).to(guide)
    sigma = sometimes(_NOISY_CHANCE, log_uniform(rng, *_GUIDE_SIGMA, count))
    return (guide + grain * sigma).clamp(0, 1)


def correlated_noise(truth: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Noise for (N, 3, H, W), and its profile. Most is white; the rest is like a developed camera picture's."""
    # Sigma's lower bound is `heavy_sigma` with this chance, and otherwise `light_sigma`.
    heavy_chance, heavy_sigma, light_sigma, most_sigma = 0.72, 0.07, 0.008, 0.27
    least = heavy_sigma if rng.random() < heavy_chance else light_sigma
    sigma = per_patch(log_uniform(rng, least, most_sigma, len(truth)), truth)
    noise = torch.from_numpy(rng.standard_normal(truth.shape)).to(truth)
    # The chance of white noise. Higher favours it, at the cost of developed pictures.
    white_chance = 0.65
    if rng.random() < white_chance:
        return sigma * noise, white_profile(sigma.flatten())
    luma = noise.mean(1, keepdim=True)
    parts = []
    # Noise in developed pictures is blurred: the kernel's width, its least sigma, and its largest for luma and chroma.
    grain_size, least_grain, luma_grain, chroma_grain = 11, 0.3, 1.0, 2.5
    # The luma noise as a share of sigma, and the chroma noise relative to the luma noise.
    developed_share, chroma_strength = 0.5, (0.1, 1.5)
    # It follows brightness as (slope * level + floor) ** power, so it may be stronger in shadows or in highlights.
    tone_slope, tone_floor, tone_power = 1.5, 0.4, (-0.5, 0.5)
    for part, widest in ((luma, luma_grain), (noise - luma, chroma_grain)):
        width = rng.uniform(least_grain, widest)
        part = _blurred(part, grain_size, width, "circular")
        parts.append(part / part.std())
    coloured = (truth[:, :1] != truth[:, 1:2]).any()  # grey pictures have no chroma noise
    noise = developed_share * sigma * (parts[0] + parts[1] * log_uniform(rng, *chroma_strength) * coloured)
    tone = truth.mean(1, keepdim=True).clamp_min(0) * tone_slope + tone_floor
    noise = noise * tone ** rng.uniform(*tone_power)
    # The sigma of the profile's log error, drawn once for a whole patch and once for each value.
    profile_error = 0.12
    # At inference the profile is only an estimate, so perturb it to keep the network from relying on it too much.
    error = np.exp(rng.normal(0, profile_error, (len(truth), 1, 1)) + rng.normal(0, profile_error, (len(truth), 2, 3)))
    return noise, noise_profile(noise, flat=True) * torch.from_numpy(error).to(truth)
