"""Image quality. Images are (N, C, H, W), and each score is per image."""

import math

import torch
from torch import Tensor

from camsim.imaging.color import D65, linear_to_xyz, mix, xyz_to_lab
from camsim.model.optics import fourier_filter

__all__ = ["delta_e", "delta_e_2000", "delta_e_rgb", "psnr", "spatial_delta_e", "ssim"]

# S-CIELAB (Zhang and Wandell 1996): the opponent channels, and each one's Gaussians as (weight, degrees).
_OPPONENT = ((0.279, 0.72, -0.107), (-0.449, 0.29, -0.077), (0.086, -0.59, 0.501))
_SPREADS = (
    ((0.921, 0.0283), (0.105, 0.133), (-0.108, 4.336)),
    ((0.531, 0.0392), (0.330, 0.494)),
    ((0.488, 0.0536), (0.371, 0.386)),
)


def psnr(estimate: Tensor, truth: Tensor) -> Tensor:
    """(N,) in dB for a peak of 1, over all bands together. Nothing is clipped or cropped."""
    return -10 * (estimate - truth).square().mean((1, 2, 3)).log10()


def ssim(estimate: Tensor, truth: Tensor) -> Tensor:
    """(N,), with an 11x11 Gaussian window, averaged over bands."""
    from kornia import metrics

    return metrics.ssim(estimate, truth, 11, padding="valid").mean((1, 2, 3))


def delta_e(estimate: Tensor, truth: Tensor, white: tuple[float, ...] | Tensor = D65) -> Tensor:
    """(N,) mean CIE 1976 colour difference between XYZ images."""
    return ((xyz_to_lab(estimate, white) - xyz_to_lab(truth, white)).square().sum(1) + 1e-10).sqrt().mean((1, 2))


def delta_e_2000(estimate: Tensor, truth: Tensor, white: tuple[float, ...] | Tensor = D65) -> Tensor:
    """(N,) mean CIEDE2000 between XYZ images. It matches perception better than `delta_e`, and is differentiable."""
    light, red, yellow = torch.stack([xyz_to_lab(estimate, white), xyz_to_lab(truth, white)]).unbind(2)

    def chroma_weight(chroma: Tensor) -> Tensor:
        return (chroma**7 / (chroma**7 + 25.0**7) + 1e-20).sqrt()

    # The small terms keep gradients finite at grey, where there is no hue.
    red = red * (1.5 - chroma_weight((red.square() + yellow.square() + 1e-12).sqrt().mean(0)) / 2) + 1e-9
    chromas, hues = (red.square() + yellow.square() + 1e-12).sqrt(), torch.atan2(yellow, red)
    turn = (hues[1] - hues[0] + math.pi) % (2 * math.pi) - math.pi
    chroma, hue, off_middle = chromas.mean(0), (hues[0] + turn / 2) % (2 * math.pi), (light.mean(0) - 50).square()
    waves = ((-0.17, 1, -30), (0.24, 2, 0), (0.32, 3, 6), (-0.20, 4, -63))
    hue_weight = 1 + sum(size * (times * hue + math.radians(phase)).cos() for size, times, phase in waves)
    delta_l = (light[1] - light[0]) / (1 + 0.015 * off_middle / (20 + off_middle).sqrt())
    delta_c = (chromas[1] - chromas[0]) / (1 + 0.045 * chroma)
    delta_h = 2 * (chromas[0] * chromas[1]).sqrt() * (turn / 2).sin() / (1 + 0.015 * chroma * hue_weight)
    rotation = -2 * chroma_weight(chroma) * (math.pi / 3 * (-((hue.rad2deg() - 275) / 25).square()).exp()).sin()
    squares = delta_l.square() + delta_c.square() + delta_h.square() + rotation * delta_c * delta_h
    return (squares.clamp_min(0) + 1e-10).sqrt().mean((1, 2))


def delta_e_rgb(estimate: Tensor, truth: Tensor) -> Tensor:
    """`delta_e` of linear sRGB images."""
    return delta_e(linear_to_xyz(estimate), linear_to_xyz(truth))


def spatial_delta_e(
    estimate: Tensor, truth: Tensor, white: tuple[float, ...] | Tensor = D65, per_degree: float = 23
) -> Tensor:
    """S-CIELAB: `delta_e` after the eye's own blur, at `per_degree` pixels to a degree of view."""
    opponent = truth.new_tensor(_OPPONENT)

    def eye(down: Tensor, across: Tensor) -> Tensor:
        radius = (math.pi * per_degree) ** 2 * (down[:, None] ** 2 + across**2)
        gains = [sum(w * torch.exp(-radius * s**2) for w, s in terms) / sum(w for w, _ in terms) for terms in _SPREADS]
        return torch.stack(gains)  # type: ignore[arg-type]

    def seen(xyz: Tensor) -> Tensor:
        return mix(opponent.inverse(), fourier_filter(mix(opponent, xyz), eye, margin=16))

    return delta_e(seen(estimate), seen(truth), white)
