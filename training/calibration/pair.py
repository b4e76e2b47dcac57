"""IR leaks from one view shot with and without an IR-cut filter."""

import math

import cv2
import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import optimize
from torch import Tensor

from camsim.analysis.black import find_black
from camsim.analysis.statistics import estimate_noise
from camsim.errors import InputError
from camsim.imaging.registration import MATCH, overlap, register, resample
from camsim.model.camera import Camera, without_sensor_noise
from camsim.model.values import per_band_lists
from camsim.rendering.developing import guessed_balance
from camsim.rendering.figures import BAND_COLOURS, panels, show
from training.calibration.common import filter_planes, rgbi_indices, rounded, standard_errors, with_matrix
from training.result import Result

# Balanced RGB to linear sRGB: the mean of chart fits under D65 to the curves of four sensors (onsemi AR0132AT and
# MT9V024 behind a 650 nm cut, Nikon D70, Sony ILCE-7M3). Without a matrix, overlapping dyes give dull colours.
_TYPICAL_MATRIX = [[1.79, -0.57, -0.22], [-0.24, 1.49, -0.25], [0.03, -0.43, 1.4]]
# Registration needs this many tiles each way, and the fit needs this many samples.
_LEAST_SIDE, _FEWEST_SAMPLES = 24, 40
# The first frame must have this many times the second's share of IR. Below the second ratio, they are probably swapped.
_MORE_IR, _LESS_IR = 1.1, 0.9
# Relative errors are divided by the level plus this share of its mean. Lower gives noisy shadows more weight.
_DARK = 0.1
# Neighbouring samples are not independent, so the textbook error is widened by this factor.
_ERROR_WIDENING = 3
# The black level is searched within this share of green's mean. Changes under the second share are ignored.
_MOST_BLACK, _SLIGHT_BLACK = 0.2, 0.001
# A sample is down-weighted once its relative gradient is this many times the median.
_TEXTURE_SCALE = 2


def calibrate_pair(unfiltered: Tensor, filtered: Tensor, camera: Camera) -> Result:
    """Fit the IR leak into each colour filter, the visible leak into the IR filter, and the noise.

    The frames, each (1, 1, H, W), may be handheld and differently exposed. A pair cannot show the mixing
    among R, G and B, so the colour bands become what those filters see behind the IR-cut filter:

        unfiltered[c] = gain[c] * filtered[c] + leak[c] * IR        IR = unfiltered[I] - its visible leak
    """
    bands, filters = rgbi_indices(camera, "a pair calibration")
    if unfiltered.shape != filtered.shape:
        raise InputError("the two frames differ in size; shoot both in one sensor mode")
    lit, cut = (filter_planes(raw, camera)[filters] for raw in (unfiltered, filtered))
    if min(lit.shape[1:]) < _LEAST_SIDE:
        raise InputError("the frames are too small to register; use whole frames")
    homography, match = register(*(np.sqrt(planes[1:3].sum(0).clip(0)) for planes in (cut, lit)))
    if match < MATCH:
        raise InputError(f"the frames do not show the same view (edges correlate {match:.2f}); shoot one view twice")
    usable = overlap(homography, cut.shape[1:], lit.shape[1:])
    cut = np.stack([resample(plane, homography, lit.shape[1:]) for plane in cut])
    # Places above this share of saturation in either frame may hold clipped pixels, and are not used.
    near_clipping = 0.97 * camera._saturation
    # x is with the filter and y without it: (4, samples) each, in the order R, G, B, I.
    x, y, weights = _samples(cut, lit, usable & (np.maximum(cut, lit).max(0) < near_clipping))

    shares = [frame[3].sum() / max(frame[1:3].sum(), 1e-9) for frame in (x, y)]
    if shares[1] < _MORE_IR * shares[0]:
        fix = (
            "swap them, since the frame without the filter comes first; or if it does, swap G and I in the tile"
            if shares[1] < _LESS_IR * shares[0]
            else "shoot in daylight"
        )
        raise InputError(f"the first frame shows no more IR than the second; {fix}")
    notes, cut_levels = [], {}
    if (levels := camera.file.levels) is not None and levels.knees is None:
        span, shared = levels.white - levels.black, -_black_error(x, y, weights)
        # A black level fitted together with the leaks can absorb their errors in this one view. So it is changed only
        # as far as each frame's own shadows agree.
        black, cut_levels["black"] = (
            max(round(levels.black + _supported_change(shared, raw, camera) * span, 2 if span > 1 else 5), 0)
            for raw in (unfiltered, filtered)
        )
        if abs(black - levels.black) > _SLIGHT_BLACK * span * x[1].mean():
            x, y, cut, lit = (values + (levels.black - black) / span for values in (x, y, cut, lit))
            camera = camera.replace(levels={"black": black})
            notes.append(f"the shadows of the two frames agree on a black level of {black:g}, not {levels.black:g}")
    # Behind the filter, all that the IR sites see is their visible leak.
    visible = optimize.nnls((x[:3] * weights).T, x[3] * weights)[0]

    def predict(values: np.ndarray) -> np.ndarray:
        """The unfiltered R, G and B. `values` are three gains and three leaks; green's gain scales the visible leak."""
        infrared = y[3] - values[1] * visible @ x[:3]
        return values[:3, None] * x[:3] + values[3:, None] * infrared

    # Errors are relative to the visible signal; otherwise dark foliage would have almost no weight.
    cut_mean, lit_mean = (frame[:3].mean(1, keepdims=True) for frame in (x, y))
    scale = (x[:3].clip(0) + _DARK * cut_mean) * lit_mean / cut_mean
    start = np.array([0.5 * y[1].mean() / x[1].mean()] * 3 + [0.5] * 3)
    # The relative error past which a sample loses weight. Smaller ignores more of what moved between the frames.
    outlier = 0.02

    def misfit(values: np.ndarray) -> np.ndarray:
        return ((predict(values) - y[:3]) / scale * weights).ravel()

    fit = optimize.least_squares(misfit, np.abs(start), bounds=(0, np.inf), loss="soft_l1", f_scale=outlier)
    gains, leaks, predicted = fit.x[:3], fit.x[3:], predict(fit.x)
    residual = ((predicted - y[:3]) ** 2 * weights**2).sum(1)
    total = ((y[:3] - lit_mean) ** 2 * weights**2).sum(1)
    explained = 1 - residual / total
    # The fit must explain this share of each band's variance, and no gain may be under this share of the largest.
    least_explained, least_gain = 0.6, 0.02
    if explained.min() < least_explained or gains.min() < least_gain * gains.max():
        raise InputError(
            f"no leak explains the pair (only {max(explained.min(), 0):.0%} of it); check the tile and black level, "
            "and that the light did not change"
        )
    errors = _ERROR_WIDENING * standard_errors(fit)[3:]
    notes += ["a pair cannot show the mixing among R, G and B; `camsim calibrate chart` corrects the colours"]
    # A leak is reported as uncertain if its standard error exceeds this share of it, plus this much.
    vague_share, vague_floor = 0.1, 0.02
    if (errors > vague_share * leaks + vague_floor).any():
        notes.append("IR and visible are too alike in this view to fix the leaks well; include foliage and sky")

    ordered = np.block([[np.diag(gains / gains[1]), leaks[:, None]], [visible, 1]])
    matrix = np.empty((4, 4))
    matrix[np.ix_(filters, bands)] = ordered
    shot, read = estimate_noise(unfiltered[0, 0].cpu().numpy(), camera.period, camera._saturation)
    shot, read = rounded([shot, math.sqrt(max(read**2 - camera.rounding_variance, 0))], 3)
    balance = guessed_balance(torch.from_numpy(cut[None, :3]), finished=True).numpy()
    color: dict[str, list] = {} if camera.file.color.white_balance else {"white_balance": rounded(balance, 4)}
    notes += ["the white balance is a guess from the filtered frame"] if color else []
    if camera.file.color.matrix is None:
        color["matrix"] = _TYPICAL_MATRIX
        notes.append("the colour matrix is that of typical dyes, not this sensor's")
    fitted = with_matrix(without_sensor_noise(camera), rounded(matrix), noise={"shot": shot, "read": read}, color=color)
    scores: dict[str, dict[str, float]] = {
        name: {
            "IR leak": leaks[c],
            "its error": errors[c],
            "leak into I": visible[c],
            "visible, open over cut": gains[c],
            "explained": explained[c],
        }
        for c, name in enumerate("RGB")
    }
    notes.insert(0, f"edges correlate {match:.2f} after registration; noise is shot {shot:.3g}, read {read:.3g}")
    unmixed = np.einsum("bf,fyx->byx", np.linalg.inv(ordered), lit)[:3] / gains[1]
    notes.append("this camera is for frames without the IR-cut filter; its ircut variant is for frames with it")
    figure = _figure(cut[:3], unmixed, balance, predicted, y)
    behind = _behind_the_filter(fitted, bands, visible).replace(levels=cut_levels)
    return Result(fitted, scores, figure, notes, variants={"ircut": behind})


def _supported_change(change: float, raw: Tensor, camera: Camera) -> float:
    """The part of a proposed change to the black level that the frame's shadows support."""
    shadows = find_black(raw[0, 0].cpu().numpy(), camera.period) if change else None
    if shadows is None or shadows.black is None or abs(shadows.black - change) < _ERROR_WIDENING * shadows.error:
        return change
    return float(np.median([0, change, shadows.black]))


def _black_error(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """By how much the black level is too high, or 0 if the pair does not show it clearly.

    An error of half a code tints the shadows, since it also enters the IR that is subtracted from each colour. With
    the right level, the pair's model is linear with no constant term, which is what this fits.
    """

    def misfit(error: float) -> float:
        cut, lit, total = x + error, y + error, 0.0
        for target, given in [(cut[3], cut[:3]), *((lit[c], np.vstack([cut[:3], lit[3]])) for c in range(3))]:
            level = x[1].clip(0) + _DARK * x[1].mean()
            rows, wanted = (given * weights / level).T, target * weights / level
            total += math.log(np.abs(rows @ np.linalg.lstsq(rows, wanted, rcond=None)[0] - wanted).mean() + 1e-12)
        return math.exp(total / 4)

    most = _MOST_BLACK * x[1].mean()
    error = float(optimize.minimize_scalar(misfit, bounds=(-most, most), options={"xatol": most / 1000}).x)
    # Another black level must bring the misfit down to this share. Flare and parallax alone move it by less.
    most_misfit_ratio = 0.9
    return error if misfit(error) < most_misfit_ratio * misfit(0) else 0.0


def _behind_the_filter(camera: Camera, bands: list[int], visible: np.ndarray) -> Camera:
    """The camera with the IR-cut filter in place: it has RGB bands, and its IR sites see only their visible leak."""
    tables, names = camera.file.plain(), [camera.bands[band] for band in bands]
    for _, values in per_band_lists(camera.file, tables):
        values[:] = [values[band] for band in bands[:3]]
    tables.pop("curves", None)
    cfa = {"tile": tables["cfa"]["tile"], "filters": {names[3]: rounded(visible)}}
    return Camera(**tables | {"bands": names[:3], "cfa": cfa})


def _samples(cut: np.ndarray, lit: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Local means of both frames, and weights that favour smooth places, where blur and parallax do not matter."""
    # Roughly the samples across the short side, and their least spacing. Fewer, wider ones tolerate more misalignment.
    samples_per_side, least_spacing = 60, 5
    # Gradients are divided by the level plus this share of its mean, so that shadows do not count as textured.
    level_floor = 0.3
    size = max(least_spacing, min(lit.shape[1:]) // samples_per_side) | 1
    both = np.concatenate([cut, lit])
    means = np.stack([cv2.GaussianBlur(plane, (0, 0), size / 2) for plane in both])
    texture = sum(
        np.hypot(*np.gradient(plane)) / (np.abs(plane) + level_floor * np.abs(plane).mean() + 1e-9) for plane in means
    )
    keep = cv2.erode(usable.astype(np.uint8), np.ones((2 * size + 1,) * 2), borderValue=(0,))[::size, ::size] > 0
    if keep.sum() < _FEWEST_SAMPLES:
        raise InputError("too little of the view is in both frames and unclipped; shoot again, a stop darker")
    means, texture = means[:, ::size, ::size][:, keep].astype(float), np.asarray(texture)[::size, ::size][keep]
    return means[:4], means[4:], 1 / np.sqrt(1 + (texture / (_TEXTURE_SCALE * np.median(texture) + 1e-9)) ** 2)


def _figure(
    cut: np.ndarray, unmixed: np.ndarray, balance: np.ndarray, predicted: np.ndarray, measured: np.ndarray
) -> Figure:
    figure, axes = panels(1, 3, (5, 3.4))
    gain = balance[:, None, None] / np.quantile(cut[1], 0.99) / 1.1
    show(axes[0, 0], (cut * gain).clip(0) ** (1 / 2.2), "with the IR-cut filter, registered")
    show(axes[0, 1], (unmixed * gain).clip(0) ** (1 / 2.2), "without it, leak removed")
    for c, name in enumerate("RGB"):
        axes[0, 2].plot(measured[c], predicted[c], ".", markersize=1.5, color=BAND_COLOURS[name], label=name)
    axes[0, 2].axline((0, 0), slope=1, color="k", linewidth=0.6)
    axes[0, 2].set(xlabel="measured without the filter", ylabel="predicted")
    axes[0, 2].legend(markerscale=6)
    return figure
