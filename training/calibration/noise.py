"""Black level, noise, defects and shading from dark and flat frames."""

import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from camsim.analysis.statistics import block_noise, fit_noise
from camsim.camera import Camera
from camsim.errors import InputError
from camsim.imaging.figures import panels
from solvers.defects import KnownDefects
from training.calibration.planes import filter_planes, rounded
from training.result import Result

_GRID = (7, 9)
# More odd pixels in the flats than this share are detail. Long, warm exposures do have this many hot ones.
_MOST_DEFECTS, _MOST_HOT = 0.005, 0.1
# Times the stray that four pixels in five stay within: 6.5 standard deviations.
_HOT = 5.1


def calibrate_noise(darks: Sequence[Tensor], flats: Sequence[Tensor], camera: Camera) -> Result:
    """Fit the sensor's own faults, from frames (1, 1, H, W) that were scaled by `camera`'s levels.

    Args:
        darks: taken with the lens capped, at the gain in use.
        flats: of an evenly lit, defocused surface; best at several exposures. With none, the camera's shot
            noise and shading stay as they are, and the defects that it lists are kept.
        camera: it needs `[levels]`; the black level there may be wrong.
    """
    levels, period = camera.file.levels, (len(camera.tile), len(camera.tile[0]))
    if not darks or len({frame.shape for frame in (*darks, *flats)}) != 1 or levels is None:
        raise InputError(
            "this needs dark frames, and any flats, all of one size, and a camera with [levels]; check them"
        )
    offset, spread = _dark_level(darks, 1 / (levels.white - levels.black) * (levels.white > 1))
    darks, flats = (
        [torch.where(f < 0.999, (f - offset) / (1 - offset), f) for f in frames] for frames in (darks, flats)
    )
    lit = [frame for frame in flats if (frame >= 0.999).float().mean() < 0.02]
    if offset > 0.25 or (flats and max((float(frame.mean()) for frame in lit), default=0) < max(0.02, 5 * spread)):
        raise InputError("the dark frames are not dark, or no flat is both lit and unclipped; check which are which")
    black = levels.black + offset * (levels.white - levels.black)
    step = 1 / (levels.white - black) if levels.white > 1 else 0.0

    hot = _hot_pixels(_mean(darks), period, 4 * step + 2e-3)
    odd = _outliers(_mean(lit), period, 4 * step, 0.15) & ~hot if flats else np.zeros_like(hot)
    if hot.mean() > _MOST_HOT:
        raise InputError(f"{hot.mean():.1%} of the dark frames' pixels stand out, so they show detail; cap the lens")
    if odd.mean() > _MOST_DEFECTS:
        raise InputError(f"{odd.mean():.1%} of the pixels stand out, so the flats show detail; defocus the lens")
    defects = [(int(x), int(y)) for y, x in np.argwhere(hot | odd)]
    defects = defects if flats else sorted({*defects, *camera.defects}, key=lambda place: place[::-1])
    sound = torch.from_numpy(~(hot | odd))
    floor = float(np.mean([float(frame[0, 0].cpu()[sound].var()) for frame in darks]))
    read = math.sqrt(max(floor - step**2 / 12, 0))
    fitted = camera.replace(levels={"black": float(f"{max(black, 0):.5g}")}, corrections={"defects": defects})
    found, notes = {"black": black, "read": read, "defects": len(defects)}, []
    lowest = torch.cat(darks).min()
    if (torch.cat(darks) == lowest).float().mean() > 0.02 and black < 3 * max(read / max(step, 1e-9), 1) * (step > 0):
        notes.append("the dark frames are cut off at zero, so black and read noise cannot be determined well")

    figure, axes = panels(1, 2, (5, 3.6))
    (height, width), scatter = hot.shape, axes[0, 1]
    if flats:
        mend = KnownDefects(fitted, flats[0].device) if defects else lambda frame: frame
        shot, misfit = _shot_noise([mend(frame) for frame in flats], period, floor, axes[0, 0])
        notes += [f"the noise model misses the flats by {misfit:.0%}: were they processed?"] * (misfit > 0.15)
        shading = _shading(mend(_mean(lit)), camera)
        fitted = fitted.replace(
            noise=dict(zip(("shot", "read"), rounded([shot, read], 4), strict=True)) | {"proportional": None},
            corrections={"shading": rounded(shading, 4) if np.abs(shading - 1).max() > 0.02 else None},
        )
        found |= {"shot": shot, "median misfit": misfit, "darkest corner": float(shading.min())}
        figure.colorbar(scatter.imshow(shading.mean(0), extent=(0, width, height, 0), interpolation="bicubic"))
    else:
        axes[0, 0].hist(darks[0][0, 0].cpu()[sound].numpy(), 60, log=True)
        axes[0, 0].set(xlabel="signal", title="a dark frame")
        # Read noise alone would pass for the whole model, and leave bright areas noisy.
        if camera.file.noise is None:
            notes.append("without flats the shot noise is not known, so noise is still estimated from each frame")
        else:
            fitted = fitted.replace(noise={"read": rounded([read], 4)[0]})
    scatter.plot(*np.reshape(defects, (-1, 2)).T, "r+")
    scatter.set(title="shading and defects" if flats else "defects", xlim=(0, width), ylim=(height, 0))
    return Result(fitted, {"fit": found}, figure, notes)


def _mean(frames: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(frames)).mean(0, keepdim=True)


def _dark_level(darks: Sequence[Tensor], step: float) -> tuple[float, float]:
    """The mean without hot pixels, and how far nine pixels in ten stray from it. `step` is one code."""
    dark = _mean(darks).cpu().numpy()
    distance = np.abs(dark - np.median(dark))
    spread = float(np.quantile(distance, 0.9))
    return float(dark[distance <= 4 * spread + 1.5 * step].mean(dtype=float)), spread


def _hot_pixels(dark: Tensor, period: tuple[int, int], least: float) -> np.ndarray:
    """In the dark all filters are alike but for their offsets, so a wide median sees past clusters."""
    plane = dark[0, 0].cpu().numpy().copy()
    for pick, site in _sites(dark, period):
        plane[pick] -= np.median(site)
    change = np.abs(plane - cv2.medianBlur(plane.astype(np.float32), 5))
    return change > max(_HOT * float(np.quantile(change, 0.8)), least)


def _shot_noise(flats: Sequence[Tensor], period: tuple[int, int], floor: float, plot: Any) -> tuple[float, float]:
    """The slope of variance against signal, and the fit's median relative error. It is drawn on `plot`."""
    signal, variance = _transfer_curve(flats, period)
    shot = fit_noise(
        np.append(signal, np.zeros(len(signal))), np.append(variance, np.full(len(signal), floor + 1e-14))
    )[0]
    line = np.linspace(0, signal.max(), 2)
    plot.plot(signal, variance, ".", line, shot * line + floor, "k-")
    plot.set(xlabel="signal", ylabel="variance", title="noise")
    return shot, float(np.median(np.abs(variance / (shot * signal + floor) - 1)))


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
