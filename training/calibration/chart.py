"""White balance, colour matrix and IR leak from frames of a 24-patch chart."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.color import SRGB_TO_XYZ, xyz_to_lab
from camsim.model.camera import Camera
from camsim.rendering.figures import panels, show
from camsim.spectral import chart_reflectances, colour_science, illuminant, observer
from solvers.linear.problem import SATURATED
from training.calibration import chart_finder as finder
from training.calibration.common import (
    crosstalk_matrix,
    filter_planes,
    rgbi_indices,
    rounded,
    standard_errors,
    with_matrix,
)
from training.result import Result

Corners = Sequence[tuple[float, float]]
_GREYS = slice(19, 23)  # white may clip, and black is mostly flare
# A usable patch has under this share of clipped pixels, and this many patches must be usable.
_MOST_CLIPPED, _FEWEST_PATCHES = 0.02, 16


def chart_colours() -> np.ndarray:
    """The patches in linear sRGB under D65, (24, 3)."""
    grid = np.arange(380.0, 781, 5)
    seen = observer(grid) * illuminant("D65", grid)
    return np.linalg.solve(SRGB_TO_XYZ, seen @ chart_reflectances(grid).T / seen[1].sum()).T


def calibrate_chart(
    raw: Tensor,
    camera: Camera,
    corners: Corners | None = None,
    second: Tensor | None = None,
    second_corners: Corners | None = None,
) -> Result:
    """Fit the white balance, and the colour matrix that minimises CIEDE2000 while keeping greys grey.

    Args:
        raw: (1, 1, H, W), showing an evenly lit ColorChecker.
        camera: with the bands R, G, B and perhaps I.
        corners: (x, y) of the outer corners of the four corner patches, in order around the chart from
            any of them. By default the chart is found.
        second: the chart under a light with much more or less IR; then the IR leak is fitted too.
        second_corners: as `corners`, for `second`.
    """
    order, reference = camera.band_order(), chart_colours()
    if order is None:
        raise InputError("a chart calibrates the bands R, G and B; use a colour camera")
    planes, homography, signals, usable = _measure(raw, camera, corners, reference)
    notes = [] if usable.all() else [f"{(~usable).sum()} clipped patches were left out"]
    if second is not None:
        _, _, second_signals, second_usable = _measure(second, camera, second_corners, reference)
        camera, note = _fit_leak(signals[usable & second_usable], second_signals[usable & second_usable], camera)
        notes.append(note)
    elif second_corners is not None:
        raise InputError("corners were given for a second frame, but no such frame; pass it too")
    unmix = np.linalg.pinv(crosstalk_matrix(camera))[order[:3]]
    rgb = signals @ unmix.T
    if (rgb[_GREYS].sum(0) <= 0).any():
        raise InputError(
            "the greys come out negative, so the crosstalk is wrong; calibrate it first, or add a second frame"
        )
    balance, matrix, exposure = _fit(rgb, reference, usable)
    fitted = exposure * (rgb * balance) @ matrix.T
    left_out = []
    for patch in np.flatnonzero(usable):
        b, m, e = _fit(rgb, reference, usable & (np.arange(24) != patch))
        left_out.append(_difference(e * m @ (rgb[patch] * b), reference[patch]))
    errors = {
        "white balance only": _difference(exposure * rgb * balance, reference)[usable],
        "with the matrix": _difference(fitted, reference)[usable],
        "each patch left out of its fit": np.array(left_out),
    }
    # A mean Delta E 2000 above this, on patches left out of their fit, gets a warning.
    poor_fit = 6
    if np.mean(left_out) > poor_fit:
        notes.append("the fit is poor: look for glare, uneven light, a wrong black level or uncorrected IR")
    scores = {name: {"mean Delta E 2000": float(e.mean()), "worst": float(e.max())} for name, e in errors.items()}

    figure, axes = panels(1, 2, (5.5, 4))
    picture = np.einsum("cf,fyx->cyx", exposure * matrix * balance @ unmix, planes)
    show(axes[0, 0], picture.clip(0) ** (1 / 2.2), "calibrated")
    axes[0, 0].plot(*finder.project(homography, finder.PATCHES).T, "w+")
    swatches = np.kron(reference.T.reshape(3, 4, 6), np.ones((4, 4)))
    middles = np.isin(np.arange(16) % 4, (1, 2))[:, None] & np.isin(np.arange(24) % 4, (1, 2))
    swatches[:, middles] = np.kron(fitted.T.reshape(3, 4, 6), np.ones((2, 2))).reshape(3, -1)
    show(axes[0, 1], swatches.clip(0) ** (1 / 2.2), "measured, inside the reference", interpolation="nearest")
    color = {"white_balance": rounded(balance), "matrix": rounded(matrix)}
    return Result(camera.replace(color=color), scores, figure, notes)


def _only_dark_patches_left(unclipped: np.ndarray, reference: np.ndarray) -> bool:
    """Whether the patches that have not clipped are among the chart's darker half."""
    return bool(unclipped.any() and (reference.max(1)[unclipped] <= np.median(reference.max(1))).all())


def _measure(raw: Tensor, camera: Camera, corners: Corners | None, reference: np.ndarray) -> tuple[np.ndarray, ...]:
    """The filters' planes, the chart's homography, each patch's signals, and a mask of the unclipped patches."""
    planes, matrix = filter_planes(raw, camera), crosstalk_matrix(camera)
    if camera.shading is not None:
        bands = np.tensordot(np.linalg.pinv(matrix), planes, 1) / camera.falloff(torch.from_numpy(planes))[0].numpy()
        planes = np.tensordot(matrix, bands, 1)
    if corners is not None and np.shape(corners) != (4, 2):
        raise InputError("a chart has four corners; give X,Y for each")
    period = camera.period[::-1]
    clipping = filter_planes((raw >= SATURATED * camera._saturation).float(), camera)
    places = (
        finder.candidates(planes) if corners is None else finder.from_corners((np.array(corners) + 0.5) / period - 0.5)
    )

    # A candidate is accepted if an affine map of its colours leaves at most this share of the reference's variance.
    # Higher accepts worse light and crosstalk, but also grids that are not a chart.
    most_misfit = 0.15
    # With fewer patches than this, an affine map fits almost any colours.
    fewest_to_judge = 10

    def misfit(place: np.ndarray) -> float:
        """The share of the reference's variance that no affine map of the colours read there explains."""
        values = finder.read_patches(planes, place)
        if values is None:
            return np.inf
        # Leave out clipped patches: their colours are wrong even if the position is right.
        unclipped = finder.read_patches(clipping, place).max(1) <= _MOST_CLIPPED  # type: ignore[union-attr]
        if unclipped.sum() < fewest_to_judge:
            return most_misfit if corners is not None or _only_dark_patches_left(unclipped, reference) else np.inf
        design, wanted = np.column_stack([values, np.ones(24)])[unclipped], reference[unclipped]
        return float((design @ np.linalg.lstsq(design, wanted, rcond=None)[0] - wanted).var() / wanted.var())

    best = min(places, key=misfit, default=None)
    if best is None or misfit(best) > most_misfit:
        fix = (
            "give its four corners with --corners" if corners is None else "check the corners, which are in raw pixels"
        )
        raise InputError(f"no 24-patch chart was found; {fix}")
    signals, clipped = (finder.read_patches(p, best) for p in (planes, clipping))
    assert signals is not None and clipped is not None
    if (usable := clipped.max(1) < _MOST_CLIPPED).sum() < _FEWEST_PATCHES or not usable[_GREYS].any():
        raise InputError(f"{(~usable).sum()} patches are clipped; shoot the chart a stop or two darker")
    return planes, best, signals.astype(float), usable


def _difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The perceived difference (CIEDE2000) of linear sRGB colours, (..., 3) each."""
    lab = xyz_to_lab(torch.from_numpy(np.stack([a, b]) @ SRGB_TO_XYZ.T).reshape(-1, 3)).numpy()
    return colour_science().difference.delta_E_CIE2000(*lab.reshape(2, *a.shape))


def _fit(rgb: np.ndarray, reference: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """White balance, a matrix whose rows sum to 1, and the exposure."""
    greys = np.arange(24)[_GREYS][used[_GREYS]] if used[_GREYS].any() else np.flatnonzero(used)
    gains = reference[greys].sum(0) / rgb[greys].sum(0)
    source, target = (rgb * gains)[used], reference[used]
    # Added to a patch's level before it is weighted for the first guess. Lower lets the darkest patches count for more.
    dark = 0.02
    weights = 1 / np.sqrt(target.mean(1, keepdims=True) + dark)
    start = np.linalg.lstsq(source * weights, target * weights, rcond=None)[0].T
    # Evaluations in each fit of the matrix. It is fitted again for every patch left out, so more are slow.
    fit_evaluations = 12
    fit = optimize.least_squares(
        lambda m: _difference(source @ m.reshape(3, 3).T, target), start.ravel(), max_nfev=fit_evaluations
    )
    # The balance is what makes the camera's response to white equal in all bands; the matrix is the rest.
    whole = fit.x.reshape(3, 3) * gains
    balance = 1 / np.linalg.solve(whole, np.ones(3))
    return balance / balance[1], whole / balance, float(balance[1])


def _fit_leak(first: np.ndarray, second: np.ndarray, camera: Camera) -> tuple[Camera, str]:
    """Fit the IR leak so that each colour band differs between the two lights by one factor, common to all patches."""
    bands, filters = rgbi_indices(camera, "fitting the IR leak")
    matrix = crosstalk_matrix(camera).astype(float)
    first, second = first / first.mean(), second / second.mean()
    shares = [signals[:, filters[3]].mean() / signals[:, filters[1]].mean() for signals in (first, second)]
    # One light must have this many times the other's share of IR. With a ratio nearer 1, noise dominates the fit.
    least_ir_ratio = 1.15
    if max(shares) < least_ir_ratio * min(shares):
        raise InputError(
            "the two lights hold about as much IR, so the leak cannot be told; use daylight or tungsten, and LED"
        )

    def misfit(values: np.ndarray) -> np.ndarray:
        """`values` are three leaks, then each band's factor as an angle, which treats the two lights alike."""
        matrix[filters[:3], bands[3]] = values[:3]
        a, b = (np.linalg.solve(matrix, signals.T)[bands[:3]] for signals in (first, second))
        return (np.cos(values[3:, None]) * a - np.sin(values[3:, None]) * b).ravel()

    fit = optimize.least_squares(misfit, np.append(0.5 * matrix[filters[:3], bands[3]], [np.pi / 4] * 3))
    matrix[filters[:3], bands[3]] = fit.x[:3]
    leaks, errors = fit.x[:3], standard_errors(fit)[:3]
    found = ", ".join(
        f"{name} {leak:.3g} +- {error:.2g}" for name, leak, error in zip("RGB", leaks, errors, strict=True)
    )
    # A leak is reported as uncertain if its standard error exceeds this share of it, plus this much.
    vague_share, vague_floor = 0.1, 0.01
    if (errors > vague_share * np.abs(leaks) + vague_floor).any():
        found += "; the chart's IR is too like its colours to fix it well"
    return with_matrix(camera, rounded(matrix)), f"IR leak: {found}"
