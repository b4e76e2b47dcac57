"""Fit the compact lens model to the cells' least-squares problems, by autograd."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from camsim.imaging.patches import field_position
from camsim.model.linear import wave
from camsim.model.psf import lens_psf
from training.calibration.common import minimise
from training.calibration.kernels import Cell, centroid

# Initial guesses: the sign of the last band's defocus, and the field curvature. One band needs only the first two.
_GUESSES = ((1, 0.3), (1, -1.0), (-1, 0.3))


@dataclass(frozen=True)
class LensFit:
    """A lens, and the target's pose in each frame.

    Attributes:
        defocus: (bands,), in the first frame.
        seidel: (5,). Distortion stays 0: it moves the picture, and does not blur it.
        poses: (frames, 3): each frame's extra defocus, and its vertical and horizontal slopes from the target's tilt.
        shifts: (cells, 2): how far each cell's picture lies from where the model puts it.
        misfit: the squared error over the noise variance; 1 is perfect.
        kernels: (cells, bands, k, k).
    """

    defocus: Tensor
    seidel: Tensor
    poses: Tensor
    shifts: Tensor
    misfit: float
    kernels: Tensor


def fit_lens(
    frames: list[list[Cell]],
    measured: list[np.ndarray],
    matrix: np.ndarray,
    size: tuple[int, int],
    start: LensFit | None,
    tick: Callable[[], None],
) -> LensFit:
    """The lens and the poses that best explain every cell's pixels.

    `measured` holds each cell's `solve_kernels`, and `size` is the frame's.
    """
    cells = [(n, cell) for n, frame in enumerate(frames) for cell in frame]
    noise = torch.tensor([cell.least_error() * cell.count for _, cell in cells])
    gram, moment, energy = (
        torch.from_numpy(np.stack([getattr(c, key) for _, c in cells])) for key in ("gram", "moment", "energy")
    )
    fields, width = [field_position(*cell.centre, size) for _, cell in cells], measured[0].shape[-1]
    mixing, cycles = torch.from_numpy(matrix).double(), torch.fft.fftfreq(width)
    centres = torch.from_numpy(np.stack([centroid(kernels.clip(0)) for kernels in measured])).float()
    offsets = torch.arange(width) - width // 2

    def error(
        defocus: Tensor, aberrations: Tensor, poses: Tensor, corrections: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean log misfit, the shifts and the kernels. `aberrations` are the Seidel terms without distortion."""
        seidel = torch.cat([aberrations, aberrations.new_zeros(1)])
        depths = [
            poses[n, 0] * (n > 0) + poses[n, 1] * y + poses[n, 2] * x
            for (n, _), (y, x) in zip(cells, fields, strict=True)
        ]
        kernels = torch.stack(
            [lens_psf(defocus + d, seidel, field, width) for d, field in zip(depths, fields, strict=True)]
        )
        # Shift each kernel by a phase ramp, so that its centroid is at the measured one plus a fitted correction.
        model_centres = torch.stack([(kernels.sum(axis) * offsets).sum(-1).mean(1) for axis in (-1, -2)], 1)
        shifts = centres - model_centres + corrections
        phase = wave(-shifts[:, 0, None, None, None] * cycles[:, None] - shifts[:, 1, None, None, None] * cycles)
        taps = torch.fft.ifft2(torch.fft.fft2(kernels) * phase).real.flatten(2).double()
        # The target's contrast in each band and cell enters linearly, so it is solved for in closed form.
        normal = torch.einsum("fb,fc,nfbc->nbc", mixing, mixing, taps[:, None] @ gram @ taps[:, None].mT)
        right = torch.einsum("fb,nfi,nbi->nb", mixing, moment, taps)
        explained = (torch.linalg.solve(normal, right) * right).sum(1)
        return ((energy.sum(1) - explained) / noise).log().mean(), shifts, kernels

    # The penalty on the target's tilt. Higher attributes more of the blur's variation across the field to the lens.
    tilt_penalty = 1e-3

    def descend(initial: list[Tensor], steps: int) -> tuple[float, list[Tensor]]:
        values = [value.clone().requires_grad_() for value in initial]

        def penalised() -> Tensor:
            tick()
            return error(*values)[0] + tilt_penalty * values[2][:, 1:].square().sum()

        minimise(values, penalised, steps, tolerance=1e-5)
        fitted = [value.detach() for value in values]
        return float(error(*fitted)[0]), fitted

    corrections = torch.zeros(len(cells), 2)
    # L-BFGS steps for each guess, and then for the best one. More are more reliable, and slower.
    guess_steps, final_steps = 10, 40
    if start is not None:
        best = [start.defocus, start.seidel[:4], start.poses, corrections]
    else:
        guesses = _guesses(cells, measured, fields, len(frames))
        trials = [descend([*guess, corrections], guess_steps) for guess in guesses]
        best = min(trials, key=lambda trial: trial[0])[1]
    loss, (defocus, aberrations, poses, corrections) = descend(best, final_steps)
    _, shifts, kernels = error(defocus, aberrations, poses, corrections)
    # Reversing every even term gives the same kernels; report the sign that makes defocus positive.
    sign = 1 if defocus.sum() >= 0 else -1
    seidel = torch.cat([aberrations * torch.tensor([sign, 1, sign, sign]), torch.zeros(1)])
    return LensFit(sign * defocus, seidel, sign * poses, shifts, float(np.exp(loss)), kernels)


def _disk_radii(kernels: np.ndarray) -> np.ndarray:
    """The radius of the disk with the second moment of each of (bands, k, k)."""
    offsets = np.indices(kernels.shape[1:]) - kernels.shape[1] // 2
    moments = [(k * ((offsets - centroid(k)[:, None, None]) ** 2).sum(0)).sum() / k.sum() for k in kernels]
    # The least squared radius that is returned. A disk within one pixel does not blur, so it gives a fit no gradient.
    least_radius_squared = 0.36
    # A disk's second moment is r^2 / 2, and the pixel's own square adds 1 / 6.
    return np.sqrt((2 * np.array(moments) - 1 / 3).clip(least_radius_squared))


def _guesses(
    cells: list[tuple[int, Cell]], measured: list[np.ndarray], fields: list[tuple[float, float]], frames: int
) -> list[list[Tensor]]:
    """Initial values, from the central cells' radii. A radius does not give the side of focus, so both are tried."""
    central = [
        min((i for i, (n, _) in enumerate(cells) if n == frame), key=lambda i: np.hypot(*fields[i]))
        for frame in range(frames)
    ]
    radii = np.stack([_disk_radii(measured[i]) for i in central])
    guesses = []
    # The coma with which every guess starts.
    first_coma = 0.1
    # Each frame's extra defocus is first looked for this many pixels either way, at this many points.
    depth_range, depth_points = 12, 241
    for last, curvature in _GUESSES[: 3 if radii.shape[1] > 1 else 2]:
        defocus = radii[0] * np.append(np.ones(radii.shape[1] - 1), last)
        depths = np.linspace(-depth_range, depth_range, depth_points)
        poses = [
            [depths[((np.abs(defocus + depths[:, None]) - r) ** 2).sum(1).argmin()] * (n > 0), 0, 0]
            for n, r in enumerate(radii)
        ]
        guesses.append([torch.tensor(v, dtype=torch.float32) for v in (defocus, [0, first_coma, 0, curvature], poses)])
    return guesses
