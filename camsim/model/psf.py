"""Point-spread functions as differentiable kernels."""

import math

import torch
from torch import Tensor


def disk_psf(radius: Tensor, size: int) -> Tensor:
    """Defocus kernels: the fraction of a uniform disk that falls on each pixel.

    Args:
        radius: (B,) in pixels; differentiable above 0.5.
        size: odd kernel width. A wider disk is cut off.

    Returns:
        (B, size, size), each summing to 1, centred on the middle tap.
    """
    edges = _edges(size, radius) / radius.clamp_min(0.25)[:, None]
    x, y = edges.abs()[:, None, :].clamp_max(1), edges.abs()[:, :, None].clamp_max(1)

    def under_arc(t: Tensor) -> Tensor:
        # At t = 1 the two terms have infinite slopes that cancel, so keep autograd away from it.
        inside = t < 1
        t = torch.where(inside, t, 0)
        return torch.where(inside, (t * (1 - t * t).sqrt() + t.asin()) / 2, math.pi / 4)

    # The area of the unit disk within [0, x] x [0, y].
    corner = torch.where(x * x + y * y <= 1, x * y, under_arc(x) + under_arc(y) - math.pi / 4)
    signed = corner * edges.sign()[:, None, :] * edges.sign()[:, :, None]
    return unit_sum(signed.diff(dim=-1).diff(dim=-2))


def gaussian_psf(sigma: Tensor, size: int) -> Tensor:
    """(B, size, size) Gaussians of standard deviation `sigma` (B,), integrated over each pixel."""
    taps = torch.erf(_edges(size, sigma) / (math.sqrt(2) * sigma.clamp_min(1e-3)[:, None])).diff(dim=-1)
    return unit_sum(taps[:, :, None] * taps[:, None, :])


def airy_psf(width: Tensor, size: int) -> Tensor:
    """Diffraction kernels of a perfect round lens. Their MTF is exact at every frequency of their own DFT grid.

    Args:
        width: (B,): wavelength times f-number, in pixels. The MTF's cutoff is 1 / width cycles per pixel.
        size: odd kernel width.

    Returns:
        (B, size, size), each summing to 1. A lens that is sharper than the pixels has small negative taps.
    """
    taps = torch.arange(size, device=width.device, dtype=width.dtype) - size // 2
    share = width[:, None, None] * (taps[:, None].square() + taps.square()).sqrt() / size
    # The MTF is the overlap of two pupils offset by this fraction of their diameter. The clamp keeps gradients finite.
    share = share.clamp_max(1 - 1e-6)
    contrast = (share.acos() - share * (1 - share.square()).sqrt()) * 2 / math.pi
    waves = torch.cos(2 * math.pi * taps[:, None] * taps / size) / size
    return waves @ contrast @ waves


def lens_psf(defocus: Tensor, seidel: Tensor, field: tuple[float, float], size: int) -> Tensor:
    """Geometric kernels of a lens with defocus and the five Seidel aberrations.

    With pupil point p and field point h, a ray lands at the gradient of the wavefront
    `Wd |p|^2 + W040 |p|^4 + W131 (h.p) |p|^2 + W222 (h.p)^2 + W220 |h|^2 |p|^2 + W311 |h|^2 (h.p)`.
    Each term is given as its largest ray displacement in a corner: 2 Wd, 4 W040, 3 W131, 2 W222,
    2 W220 and W311.

    Args:
        defocus: (B,) signed disk radius on the axis, in pixels.
        seidel: (5,) spherical, coma, astigmatism, field curvature and distortion, in pixels.
        field: (down, right) from the frame's centre, with length 1 in the corners.
        size: odd kernel width.

    Returns:
        (B, size, size), each summing to 1.
    """
    # A sunflower spiral covers the pupil evenly; its mirror image keeps symmetric kernels centred.
    rays = min(40 * size, 640)
    index = torch.arange(rays, device=defocus.device, dtype=defocus.dtype) + 0.5
    angle, height = index * math.pi * (3 - math.sqrt(5)), (index / rays).sqrt()
    pupil = torch.stack([height * angle.sin(), height * angle.cos()])
    pupil = torch.cat([pupil, -pupil], 1)
    point = torch.stack([pupil.new_full((1,), value) for value in field])
    along, radius_squared, off_axis = (pupil * point).sum(0), pupil.square().sum(0), field[0] ** 2 + field[1] ** 2
    spherical, coma, astigmatism, curvature, distortion = seidel
    radial = defocus[:, None, None] + spherical * radius_squared + coma * along * 2 / 3 + curvature * off_axis
    landing = radial * pupil + (coma * radius_squared / 3 + astigmatism * along + distortion * off_axis) * point
    # Rays are a tenth of a pixel wide, so that taps vary smoothly with the lens.
    share = torch.erf((_edges(size, defocus) - landing[..., None]) / 0.1).diff(dim=-1)
    return unit_sum(share[:, 0].mT @ share[:, 1])


def unit_sum(kernels: Tensor) -> Tensor:
    return kernels / kernels.sum((-2, -1), keepdim=True)


def _edges(size: int, like: Tensor) -> Tensor:
    return torch.arange(size + 1, device=like.device, dtype=like.dtype) - size / 2
