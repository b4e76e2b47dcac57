"""Black level, noise, defects and shading from dark and flat frames."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from camsim.analysis.statistics import block_noise, fit_noise
from camsim.camera import Camera
from camsim.errors import InputError
from camsim.imaging.figures import panels
from solvers.defects import replace_pixels
from training.calibration.planes import filter_planes, rounded
from training.result import Result

_GRID = (7, 9)
_MOST_DEFECTS = 0.005


def calibrate_noise(darks: Sequence[Tensor], flats: Sequence[Tensor], camera: Camera) -> Result:
    """Fit the sensor's own faults, from frames (1, 1, H, W) that were scaled by `camera`'s levels.

    Args:
        darks: taken with the lens capped, at the gain in use.
        flats: of an evenly lit, defocused surface; best at several exposures.
        camera: it needs `[levels]`; the black level there may be wrong.
    """
    levels, period = camera.file.levels, (len(camera.tile), len(camera.tile[0]))
    if not darks or not flats or len({frame.shape for frame in (*darks, *flats)}) != 1 or levels is None:
        raise InputError(
            "this needs dark and flat frames, all of one size, and a camera with [levels]; give at least one of each"
        )
    dark = torch.cat(list(darks)).mean(0, keepdim=True)
    rough, spread = (
        float(dark.median()),
        float((dark - dark.median()).abs().quantile(0.9) if dark.numel() < 1e7 else dark.std()),
    )
    offset = float(
        dark[(dark - rough).abs() <= 4 * spread + 1.5 / (levels.white - levels.black) * (levels.white > 1)].mean()
    )
    darks, flats = (
        [torch.where(f < 0.999, (f - offset) / (1 - offset), f) for f in frames] for frames in (darks, flats)
    )
    lit = [frame for frame in flats if (frame >= 0.999).float().mean() < 0.02]
    if offset > 0.25 or not lit or max(float(frame.mean()) for frame in lit) < max(0.02, 5 * spread):
        raise InputError("the dark frames are not dark, or no flat is both lit and unclipped; check which are which")
    black = levels.black + offset * (levels.white - levels.black)
    step = 1 / (levels.white - black) if levels.white > 1 else 0.0

    dark, flat = (torch.cat(frames).mean(0, keepdim=True) for frames in (darks, lit))
    faulty = _outliers(dark, period, 4 * step + 2e-3, 0) | _outliers(flat, period, 4 * step, 0.15)
    if faulty.mean() > _MOST_DEFECTS:
        raise InputError(f"{faulty.mean():.1%} of the pixels stand out, so the flats show detail; defocus the lens")
    defects = [(int(x), int(y)) for y, x in np.argwhere(faulty)]
    darks, flats = ([replace_pixels(frame, camera, defects) for frame in frames] for frames in (darks, flats))

    floor = float(np.mean([float(frame.var()) for frame in darks]))
    signal, variance = _transfer_curve(flats, period)
    shot = fit_noise(
        np.append(signal, np.zeros(len(signal))), np.append(variance, np.full(len(signal), floor + 1e-14))
    )[0]
    read = math.sqrt(max(floor - step**2 / 12, 0))
    misfit = float(np.median(np.abs(variance / (shot * signal + floor) - 1)))
    notes = [f"the noise model misses the flats by {misfit:.0%}: were they processed?"] if misfit > 0.15 else []
    lowest = torch.cat(darks).min()
    if (torch.cat(darks) == lowest).float().mean() > 0.02 and black < 3 * max(read / max(step, 1e-9), 1) * (step > 0):
        notes.append("the dark frames are cut off at zero, so black and read noise cannot be determined well")
    shading = _shading(replace_pixels(flat, camera, defects), camera)
    varies = float(np.abs(shading - 1).max()) > 0.02
    fitted = camera.replace(
        levels={"black": float(f"{max(black, 0):.5g}")},
        noise=dict(zip(("shot", "read"), rounded([shot, read], 4), strict=True)) | {"proportional": None},
        corrections={"defects": defects, "shading": rounded(shading, 4) if varies else None},
    )
    found = {
        "black": black,
        "shot": shot,
        "read": read,
        "median misfit": misfit,
        "defects": len(defects),
        "darkest corner": float(shading.min()),
    }
    figure, axes = panels(1, 2, (5, 3.6))
    line = np.linspace(0, signal.max(), 2)
    axes[0, 0].plot(signal, variance, ".", line, shot * line + floor, "k-")
    axes[0, 0].set(xlabel="signal", ylabel="variance", title="noise")
    figure.colorbar(
        axes[0, 1].imshow(shading.mean(0), extent=(0, dark.shape[3], dark.shape[2], 0), interpolation="bicubic")
    )
    axes[0, 1].plot(*np.reshape(defects, (-1, 2)).T, "r+")
    axes[0, 1].set(title="shading and defects")
    return Result(fitted, {"fit": found}, figure, notes)


def _sites(frame: Tensor, period: tuple[int, int]) -> list[tuple[tuple[slice, slice], np.ndarray]]:
    picks = [(slice(y, None, period[0]), slice(x, None, period[1])) for y in range(period[0]) for x in range(period[1])]
    return [(pick, frame[0, 0].cpu().numpy()[pick]) for pick in picks]


def _outliers(frame: Tensor, period: tuple[int, int], least: float, share: float) -> np.ndarray:
    found = np.zeros(frame.shape[2:], bool)
    for pick, plane in _sites(frame, period):
        around = ndimage.median_filter(plane, 3, mode="mirror")
        change = np.abs(plane - around)
        found[pick] = change > np.maximum(4 * np.quantile(change, 0.9), least + share * np.abs(around))
    return found


def _transfer_curve(flats: Sequence[Tensor], period: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance, from the high frequencies of blocks, which shading does not reach."""
    points = []
    for plane in (plane for frame in flats for _, plane in _sites(frame, period)):
        level, _, energy = block_noise(plane)
        groups = np.array_split(np.argsort(level), 3) if len(level) >= 12 else []
        points += [(level[group].mean(), energy[group].mean()) for group in groups if 0 < level[group].mean() < 0.92]
    if not points:
        raise InputError("the flats are too small or too bright to measure noise on; use whole frames, a stop darker")
    signal, variance = np.array(points).T
    return signal, variance + 1e-14


def _shading(flat: Tensor, camera: Camera) -> np.ndarray:
    """(bands, rows, columns) gains whose bicubic interpolation fits the flat best; 1 in the centre."""
    planes = filter_planes(flat, camera).astype(float)
    bands = np.einsum("bf,fyx->byx", np.linalg.pinv(camera.crosstalk.matrix().detach().cpu().numpy()), planes)
    # A band that the lamp does not light takes the frame's overall shading.
    dim = bands.mean((1, 2)) < 0.1 * bands.mean((1, 2)).max()
    bands[dim] = planes.mean(0)

    def fit(nodes: int, length: int) -> np.ndarray:
        basis = functional.interpolate(
            torch.eye(nodes)[:, None, :, None], (length, 1), mode="bicubic", align_corners=True
        )
        return np.linalg.pinv(basis[:, 0, :, 0].T.numpy())

    gains = fit(_GRID[0], bands.shape[1]) @ bands @ fit(_GRID[1], bands.shape[2]).T
    return (gains / gains[:, _GRID[0] // 2, _GRID[1] // 2, None, None]).clip(0.02)
