"""Blur from frames of the printed target (Tang et al. 2015, section 3)."""

from collections.abc import Sequence
from itertools import count

import cv2
import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from camsim.choices import BlurModel as Model
from camsim.errors import MAX_KERNEL, InputError
from camsim.host import Progress
from camsim.model.camera import Camera
from camsim.model.optics import SEIDEL
from camsim.rendering.figures import literal, panels
from solvers.runtime.restoration import restore
from training.calibration.common import crosstalk_matrix, rounded
from training.calibration.kernels import Cell, centroid, gather, solve_kernels
from training.calibration.lens import LensFit, fit_lens
from training.calibration.target import find_target
from training.result import Result

# "auto" stores the grid if the lens misfits by more than this, and plain defocus if the aberrations add up to less
# than this. Higher values prefer the simpler model. The second is also the least lateral colour stored, in pixels.
_MOST_MISFIT, _LEAST_ABERRATION = 1.5, 0.3


def calibrate_psf(
    frames: Sequence[Tensor],
    camera: Camera,
    grid: tuple[int, int] = (4, 6),
    kernel: int = 13,
    model: Model = "auto",
    progress: Progress | None = None,
    *,
    distances: Sequence[float] | None = None,
) -> Result:
    """Measure each band's kernel across the field, then fit the lens model.

    Args:
        frames: raw frames (1, 1, H, W) of the target. The first is at the working distance; frames at
            other distances help to tell the aberrations from defocus.
        camera: its crosstalk must be calibrated already.
        grid: rows and columns of field positions.
        kernel: the kernels' odd width.
        model: what to store: the "lens", the measured "grid", or one "defocus" radius per band. "auto"
            takes the simplest that fits.
        progress: called with the fit's steps, and their rough total.
        distances: each frame's, in metres. The result then also models how blur changes with distance.
    """
    is_valid_kernel = kernel % 2 == 1 and 3 <= kernel <= MAX_KERNEL // 3
    if len({frame.shape for frame in frames}) != 1 or min(grid) < 1 or not is_valid_kernel:
        raise InputError(
            f"this needs frames of one size, a grid of 1x1 or more, and an odd kernel width from 3 to {MAX_KERNEL // 3}"
        )
    if distances is not None and (len(distances) != len(frames) or len(set(distances)) < 2 or min(distances) <= 0):
        raise InputError(f"give a distance in metres for each of the {len(frames)} frames, of which two must differ")
    if distances is not None and model in ("grid", "defocus"):
        raise InputError(f"the {model} model cannot follow distance; use the lens model, or drop the distances")
    model = model if distances is None else "lens"
    if camera.optics.oversample != 1:
        raise InputError("kernels are measured in sensor pixels; remove `oversample` from the camera file")
    sharp = camera.replace(optics=None, light={"lux": None})
    matrix = crosstalk_matrix(camera).astype(float)
    raws = [frame[0, 0].cpu().numpy() for frame in frames]
    size, ticks = (frames[0].shape[2], frames[0].shape[3]), count(1)
    places = [find_target(restore(frame, sharp, "direct")[0, :3].mean(0).cpu().numpy()) for frame in frames]
    fit: LensFit | None = None

    # About how many steps the fit takes, for the progress bar.
    rough_steps = 150

    def tick() -> None:
        if progress:
            progress(done := next(ticks), max(rough_steps, done + 1))

    # Rounds of measuring and fitting. Each starts from the target poses that the previous round corrected.
    rounds = 2
    for _ in range(rounds):
        cells = [gather(raw, camera, place, grid, kernel) for raw, place in zip(raws, places, strict=True)]
        measured = [solve_kernels(cell, matrix) for frame in cells for cell in frame]
        fit = fit_lens(cells, measured, matrix, size, fit, tick)
        shifts = np.split(fit.shifts.numpy(), np.cumsum([len(frame) for frame in cells])[:-1])
        places = [
            _shift_homography(frame, shift) @ place for frame, shift, place in zip(cells, shifts, places, strict=True)
        ]
    assert fit is not None

    first, contrast = cells[0], np.mean([k.sum((1, 2)) for k in measured], 0)
    # A band with under this share of the highest contrast gives kernels that are mostly noise.
    least_contrast = 0.04
    if contrast.min() < least_contrast * contrast.max():
        raise InputError(
            f"the target shows no contrast in band {camera.bands[contrast.argmin()]}; use daylight, and a laser print"
        )
    kernels = _on_grid(first, [k / k.sum((1, 2), keepdims=True) for k in measured], grid)
    unseen = np.prod(grid) - len(first)
    notes = [f"{unseen} cells do not see the target, and copy their neighbours"] if unseen else []
    # A kernel with over this share of its light on its border gets a warning.
    most_on_border = 0.06
    if 1 - kernels[..., 1:-1, 1:-1].sum((-2, -1)).min() > most_on_border:
        notes.append("some kernels reach their border; use a wider --kernel")
    if (fit.defocus.abs() < 0.5).any():
        notes.append("a defocus under half a pixel does not blur, so such values are not determined")
    if len(frames) == 1:
        notes.append("one distance barely tells spherical aberration from defocus; add frames nearer and further")
    if model == "auto":
        simplest: Model = "defocus" if fit.seidel.abs().sum() < _LEAST_ABERRATION else "lens"
        model = "grid" if fit.misfit > _MOST_MISFIT else simplest
        notes.append(f"stored the {model} model")
    terms = dict(zip(SEIDEL[:4], fit.seidel.tolist(), strict=False))
    # The share of spherical aberration that the "defocus" model counts as defocus.
    spherical_as_defocus = 0.8
    # One radius a band for the whole frame: the aberrations that act like defocus are folded into it.
    central = (
        fit.defocus + spherical_as_defocus * terms["spherical"] + (terms["curvature"] + terms["astigmatism"] / 2) / 3
    )
    lens = {"defocus": rounded(fit.defocus, 4)} | {name: round(value, 3) for name, value in terms.items()}
    stored: dict[str, dict[str, object]] = {
        "lens": {"lens": lens},
        "grid": {"kernel_grid": kernels.round(5).tolist()},
        "defocus": {"defocus": rounded(central.abs(), 4)},
    }
    optics = stored[model]
    scores = {
        "lens": dict(zip(camera.bands, fit.defocus.tolist(), strict=True)) | terms | {"misfit / noise": fit.misfit}
    }
    if model != "grid" and (shift := _lateral_colour(first, measured, size, camera)) is not None:
        optics |= {"lateral": {"shift": shift}}
        notes.append(f"the bands lie up to {np.ptp(shift):.2g} pixels apart in the corners, which will be undone")
    if distances is not None:
        rate, residual = _defocus_rate(np.array(distances), fit.poses[:, 0].numpy())
        optics |= {"distance": distances[0], "defocus_rate": rounded(rate, 4)}
        notes.append(
            f"defocus changes by {rate:.3g} pixels a dioptre, which fits the frames within {residual:.2f} pixels"
        )
    for n in range(1, len(frames)):
        scores[f"frame {n + 1}"] = dict(zip(camera.bands, (fit.defocus + fit.poses[n, 0]).tolist(), strict=True))
    if camera.file.optics.f_number is not None:
        notes.append("the measured blur includes diffraction, so f_number was removed; `compare` needs it put back")
    figure = _figure(camera.bands, kernels, _on_grid(first, list(fit.kernels.numpy()), grid))
    return Result(sharp.replace(optics=optics), scores, figure, notes)


def _figure(bands: Sequence[str], measured: np.ndarray, modelled: np.ndarray) -> Figure:
    """Each band's kernels across the field. Both sets are (rows, columns, bands, k, k)."""
    rows, columns = measured.shape[:2]
    figure, axes = panels(2, len(bands), (3.6, 3.6 * rows / columns + 0.3))
    for plots, title, taps in zip(axes, ("measured", "lens model"), (measured, modelled), strict=True):
        shades = np.sqrt((taps / taps.max((-2, -1), keepdims=True)).clip(0))
        for band, (plot, name) in enumerate(zip(plots, bands, strict=True)):
            plot.imshow(np.block([list(row) for row in shades[:, :, band]]), cmap="magma")
            plot.set(title=literal(f"{name}, {title}"), xticks=[], yticks=[])
    return figure


def _lateral_colour(
    cells: list[Cell], kernels: list[np.ndarray], size: tuple[int, int], camera: Camera
) -> list[list[float]] | None:
    """Each band's radial shift from green in the corners, in pixels; None if it is too small or cannot be measured."""
    centroids = np.array([[centroid(band) for band in cell] for cell in kernels[: len(cells)]])
    places = (np.array([cell.centre for cell in cells]) - np.divide(size, 2)) / (np.hypot(*size) / 2)
    places = places - places.mean(0)
    if (places**2).sum() < 1:  # too few cells are far from the centre
        return None
    outward = np.einsum("cbi,ci->b", centroids, places) / (places**2).sum()
    outward -= outward[camera._middle_band]
    return outward.round(3)[:, None].tolist() if np.abs(outward).max() > _LEAST_ABERRATION else None


def _defocus_rate(distances: np.ndarray, defocus: np.ndarray) -> tuple[float, float]:
    """The slope of extra defocus against 1 / distance, for a line through the first frame; and its largest residual."""
    nearer, extra = 1 / distances[1:] - 1 / distances[0], defocus[1:]
    rate = float(nearer @ extra / (nearer @ nearer))
    return rate, float(np.abs(extra - rate * nearer).max())


def _shift_homography(cells: list[Cell], shifts: np.ndarray) -> np.ndarray:
    """The homography that moves each cell by its shift."""
    points = np.array([cell.centre for cell in cells])[:, ::-1].copy()
    spread = min(len({cell.index[axis] for cell in cells}) for axis in (0, 1))
    # With fewer cells, a pose is corrected by a shift only, since a homography would follow their noise.
    fewest_cells = 6
    enough = len(cells) >= fewest_cells and spread > 1
    homography = cv2.findHomography(points, points + shifts[:, ::-1])[0] if enough else None
    down, right = shifts[:, 0].mean(), shifts[:, 1].mean()
    return np.array([[1, 0, right], [0, 1, down], [0, 0, 1]]) if homography is None else homography


def _on_grid(cells: list[Cell], kernels: list[np.ndarray], grid: tuple[int, int]) -> np.ndarray:
    """(*grid, bands, k, k): at each place, the kernels of the nearest cell that was measured."""
    nearest = [
        min(range(len(cells)), key=lambda i: np.hypot(*np.subtract(cells[i].index, at))) for at in np.ndindex(grid)
    ]
    return np.stack([kernels[i] for i in nearest]).reshape(*grid, *kernels[0].shape)
