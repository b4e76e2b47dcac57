"""Bayer-only methods from Ma 2012: adaptive frequency-domain demosaicking, and deblurring around it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.color import mix
from camsim.imaging.filters import box_filter
from camsim.model.linear import frequencies, left_inverse, repeat_tile
from camsim.model.tiles import Tile
from solvers.linear.problem import Problem
from solvers.linear.spectra import gradient_energy
from solvers.methods.direct import OneSolve
from solvers.optim.steps import typical_variance

#: Eq. 4.18: from R, G, B to luma and two chromas.
LC1C2 = ((0.25, 0.5, 0.25), (-0.25, 0.5, -0.25), (-0.25, 0.0, 0.25))
_TO_RGB = ((1.0, -1.0, -2.0), (1.0, 1.0, 0.0), (1.0, -1.0, 2.0))


def _filtered(plane: Tensor, gain: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(plane) * gain, s=plane.shape[-2:])


def _bayer_sites(tile: Tile) -> list[list[list[int]]]:
    """(3, 2, 2): 1 at a site of R, of G and of B."""
    sites = [site.upper() for row in tile for site in row]
    if len(tile) != 2 or sorted(sites) != list("BGGR") or sites.index("R") + sites.index("B") != 3:
        raise InputError("adaptive and joint need a Bayer tile; use --method direct, full or unrolled")
    return [[[int(2 * y + x == sites.index(name)) for x in range(2)] for y in range(2)] for name in "RGB"]


class Adaptive(OneSolve):
    """Dubois's demosaicker (2005), with filters of our own. It ignores blur and noise.

    A Bayer frame is luma, plus one chroma on the diagonal carrier, plus another on both the vertical and
    the horizontal one. Each copy of the second is weighted by the luma energy near the other's carrier.
    """

    _takes_blind_sites = False
    margin = 16

    def estimate(self, problem: Problem) -> Tensor:
        raw, sites = problem.raw, problem._constants.table(_bayer_sites).to(problem.raw.dtype)
        # The carriers are +1 on blue's row and column.
        rows = repeat_tile(2 * sites[2].sum(1, keepdim=True) - 1, problem.size)
        columns = repeat_tile(2 * sites[2].sum(0, keepdim=True) - 1, problem.size)
        down, across = frequencies(problem.size, raw)
        down = down[:, None]

        # How steeply the low-pass filters roll off. At 1 they are Gaussians; more cuts more sharply, and rings more.
        steepness = 1.25

        def low_pass(vertical_cut: float, horizontal_cut: float) -> Tensor:
            return torch.exp(-(((down / vertical_cut) ** 2 + (across / horizontal_cut) ** 2) ** steepness))

        # Luma's energy near a carrier is measured at this frequency, by a Gaussian of this sigma in pixels. A larger
        # sigma picks a narrower band, with poorer spatial resolution.
        energy_frequency, energy_sigma = 0.375, 3.5

        def energy(along: Tensor, other: Tensor) -> Tensor:
            band = torch.exp(-2 * (energy_sigma * math.pi) ** 2 * ((along.abs() - energy_frequency) ** 2 + other**2))
            return box_filter(_filtered(raw, band).square()) + 1e-12

        # Cut-offs of the low-pass filters that pick out each chroma, in cycles a pixel: the diagonal carrier's, then
        # the other two's along and across their own axis. Wider ones keep sharper colour, and turn more luma detail
        # into false colour.
        diagonal_cut, along_cut, across_cut = 0.24, 0.12, 0.2
        # Multiplying by a carrier brings its chroma down to zero frequency.
        first = _filtered(raw * -rows * columns, low_pass(diagonal_cut, diagonal_cut))
        by_rows = _filtered(raw * rows, low_pass(along_cut, across_cut))
        by_columns = _filtered(raw * columns, low_pass(across_cut, along_cut))
        vertical, horizontal = energy(down, across), energy(across, down)
        second = torch.lerp(by_rows, by_columns, vertical / (vertical + horizontal))
        luma = raw + first * rows * columns - second * (rows + columns)
        # That gives what the R, G and B filters saw. Undoing their crosstalk gives the bands.
        responses = sites.flatten(1) @ problem.model.weights.flatten(0, 1).to(raw.dtype)
        return mix(left_inverse(responses) @ raw.new_tensor(_TO_RGB), torch.cat([luma, first, second], 1))


class JointDeblur(Adaptive):
    """Section 4.4: steepest descent on |demosaicked - H f|^2 + lambda |Laplacian f|^2, with the estimate
    mosaicked and demosaicked again after each step.

    The thesis gives no step size, count or lambda. We take `steps` steps, of a size just under the stability
    limit, with a lambda proportional to the camera's noise variance.
    """

    def __init__(self, steps: int = 4) -> None:
        super().__init__()
        self.steps = steps

    def estimate(self, problem: Problem) -> Tensor:
        down, across = frequencies(problem.size, problem.raw)
        # Lambda, as a multiple of the typical noise variance. More amplifies less noise, and sharpens less.
        smoothing = 100
        blur, weight = problem.model.transfer(down, across), smoothing * typical_variance(problem)
        normal = blur.real.square() + blur.imag.square() + weight * gradient_energy(down[:, None], across) ** 2
        image = super().estimate(problem)
        # `normal` is at most 1 + 64 lambda, and descent is stable for steps under twice the inverse of that.
        adjoint_image, step = _filtered(image, blur.conj()), 1 / (1 + 32 * weight)
        for _ in range(self.steps):
            image = image + step * (adjoint_image - _filtered(image, normal))
            sampled = (image * problem.sensor.weights).sum(1, keepdim=True)
            image = super().estimate(replace(problem, raw=sampled))
        return image
