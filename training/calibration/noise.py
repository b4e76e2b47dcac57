"""Black level, noise, defects and shading from dark and flat frames."""

import math
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
import torch
from matplotlib.axes import Axes
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from camsim.analysis.statistics import before_the_cut, block_noise, cut_level, fit_noise
from camsim.errors import InputError
from camsim.model.camera import Camera, without_sensor_noise
from camsim.rendering.figures import panels
from solvers.linear.problem import SATURATED
from solvers.runtime.defects import KnownDefects
from training.calibration.common import crosstalk_matrix, filter_planes, rounded, site_slices
from training.calibration.patterns import DarkNoise, gain_variance, split_dark_noise
from training.result import Result

# Dark frames count as clipped from below if more than this share of their pixels is at the lowest value.
_CUT = 0.02
# Dark frames lie under this level. A flat lies over this one, and over this many times the dark frames' spread.
_BRIGHTEST_DARK, _DIMMEST_FLAT, _FLAT_OVER_SPREAD = 0.25, 0.02, 5
# The width of the median filter that finds hot pixels. A wider one finds larger clusters.
_HOT_WINDOW = 5
# A pixel is an outlier beyond this many times the 90th percentile of the absolute deviation.
_OUTLIER = 4
# Shading that stays this near 1 is not stored. Its gains are at least this, since frames are divided by them.
_FLAT_ENOUGH, _LEAST_GAIN = 0.02, 0.02
# A band with under this share of the brightest one's light is too dim to show its own shading.
_DIM_BAND = 0.1
# Flats are compared in this many horizontal and vertical strips, and may differ by this share.
_STRIPS, _FLATS_AGREE = 48, 0.03


def calibrate_noise(darks: Sequence[Tensor], flats: Sequence[Tensor], camera: Camera) -> Result:
    """Fit the sensor's own faults, from frames (1, 1, H, W) that were scaled by `camera`'s levels.

    Args:
        darks: taken with the lens capped, at the gain in use.
        flats: of an evenly lit, defocused surface; best at several exposures. With none, the camera's shot
            noise and shading stay as they are, and the defects that it lists are kept.
        camera: it needs `[levels]`; the black level there may be wrong.
    """
    camera = without_sensor_noise(camera)
    levels, period = camera.file.levels, camera.period
    if not darks or len({frame.shape for frame in (*darks, *flats)}) != 1 or levels is None:
        raise InputError(
            "this needs dark frames, and any flats, all of one size, and a camera with [levels]; check them"
        )
    offset, spread = _dark_level(darks, 1 / (levels.white - levels.black) * (levels.white > 1))
    uncut = _before_the_cut(darks)
    offset = offset if uncut is None else max(uncut[0], -levels.black / (levels.white - levels.black))
    # Pixels at this level are clipped, and a flat with this share of them is not used for gains, defects or shading.
    clipped, most_clipped = SATURATED * camera._saturation, 0.02
    # Rescale to the measured black level. Clipped pixels stay clipped.
    darks, flats = (
        [torch.where(f < clipped, (f - offset) / (1 - offset), f) for f in frames] for frames in (darks, flats)
    )
    lit = [frame for frame in flats if (frame >= clipped).float().mean() < most_clipped]
    brightest = max((float(frame.mean()) for frame in lit), default=0)
    if offset > _BRIGHTEST_DARK or (flats and brightest < max(_DIMMEST_FLAT, _FLAT_OVER_SPREAD * spread)):
        raise InputError("the dark frames are not dark, or no flat is both lit and unclipped; check which are which")
    black = levels.black + offset * (levels.white - levels.black)
    step = 1 / (levels.white - black) if levels.white > 1 else 0.0

    hot, flat_outliers = _find_defects(darks, lit, period, step)
    defects = [(int(x), int(y)) for y, x in np.argwhere(hot | flat_outliers)]
    defects = defects if flats else sorted({*defects, *camera.defects}, key=lambda place: place[::-1])
    good, samples = ~(hot | flat_outliers), torch.cat(darks)[:, 0].cpu().numpy()
    dark = (
        split_dark_noise(samples, good, period) if uncut is None else DarkNoise(temporal=uncut[1] / (1 - offset) ** 2)
    )
    image = None if uncut is not None else _dark_image(samples, good, dark)
    measured = math.sqrt(dark.fixed)
    if image is not None:  # measure the rest with the dark image subtracted, as it will be in restoration
        pattern = torch.from_numpy(image).to(darks[0])
        flats, lit = ([torch.where(f < clipped, f - pattern, f) for f in frames] for frames in (flats, lit))
        remaining = dark.fixed * dark.temporal / (len(darks) * dark.fixed + dark.temporal)
        dark = replace(dark, fixed=remaining, column=dark.column / len(darks))
    noise = _dark_table(dark, step, samples.mean(0)[hot], hot.size)
    # Clipping at code 0 is implied by the levels, so `cut` is set only for clipping at the black level.
    lowest, code_zero = float(samples.min()), -black / (levels.white - black)
    noise["cut"] = uncut is not None and lowest > code_zero / 2 and lowest > code_zero + step / 2
    fitted = camera.replace(levels={"black": rounded(max(black, 0))}, corrections={"defects": defects, "dark": image})
    scores, notes = {"fit": {"black": black, "read": noise["read"], "defects": len(defects)}}, []
    if image is not None:
        scores["fit"] |= {"dsnu before the dark image": measured}
        notes.append("a dark image is stored, and will be subtracted; it holds at this exposure time, gain and warmth")
    if uncut is not None:
        notes.append("the dark frames are cut off, so black and read noise are inferred, and patterns not measured")
    elif len(darks) < 2:
        notes.append("one dark frame cannot tell the pixels' fixed offsets from read noise")

    figure, axes = panels(1, 2, (5, 3.6))
    (height, width), scatter = hot.shape, axes[0, 1]
    # A median relative error of the noise model above this gets a warning.
    poor_fit = 0.15
    if flats:
        correct_defects = KnownDefects(fitted, flats[0].device) if defects else lambda frame: frame
        lit_samples = torch.cat([correct_defects(frame) for frame in lit])[:, 0].cpu().numpy()
        gains = gain_variance(lit_samples, period, dark.fixed)
        floor = dark.temporal + dark.fixed
        shot, misfit = _shot_noise([correct_defects(frame) for frame in flats], camera, floor, gains, axes[0, 0])
        if misfit > poor_fit:
            notes.append(f"the noise model misses the flats by {misfit:.0%}: were they processed?")
        if len(lit) < 2:
            notes.append("one flat cannot tell the pixels' gains from shot noise")
        shading = _shading(correct_defects(_mean(lit)), camera)
        noise |= {"shot": rounded(shot, 4), "poisson": True, "prnu": rounded(math.sqrt(gains), 3)}
        fitted = fitted.replace(
            noise=noise | {"proportional": None},
            corrections={"shading": rounded(shading, 4) if np.abs(shading - 1).max() > _FLAT_ENOUGH else None},
        )
        scores["fit"] |= {"shot": shot, "median misfit": misfit, "darkest corner": float(shading.min())}
        scores |= _emva_figures(fitted, dark, measured) if shot > 0 else {}
        figure.colorbar(scatter.imshow(shading.mean(0), extent=(0, width, height, 0), interpolation="bicubic"))
    else:
        axes[0, 0].hist(samples[0][good], 60, log=True)
        axes[0, 0].set(xlabel="signal", title="a dark frame")
        # Storing read noise alone would make it look like a complete noise model, and leave bright areas noisy.
        if not camera.file.states_noise():
            notes.append("without flats the shot noise is not known, so noise is still estimated from each frame")
        else:
            fitted = fitted.replace(noise=noise)
    scores["patterns"] = {
        key: noise[key] for key in ("row", "column", "dsnu", "prnu", "kurtosis", "hot") if key in noise
    }
    scatter.plot(*np.reshape(defects, (-1, 2)).T, "r+")
    scatter.set(title="shading and defects" if flats else "defects", xlim=(0, width), ylim=(height, 0))
    return Result(fitted, scores, figure, notes)


def _find_defects(
    darks: Sequence[Tensor], lit: Sequence[Tensor], period: tuple[int, int], step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the hot pixels, and of the others that stand out in the unclipped flats. `step` is one code."""
    # A defect stands out by this many codes, plus this share of white in the dark, or of its neighbours' level in a
    # flat. Lower values find fainter defects, but also flag more good pixels.
    defect_codes, hot_level, odd_share = 4, 2e-3, 0.15
    hot = _hot_pixels(_mean(darks)[0, 0].cpu().numpy(), period, defect_codes * step + hot_level)
    flat_outliers = np.zeros_like(hot)
    if lit:
        flat_outliers = _outliers(_mean(lit)[0, 0].cpu().numpy(), period, defect_codes * step, odd_share) & ~hot
    # Above these shares, outliers in the flats and in the darks are taken for scene detail. The second is high because
    # long, warm exposures do have that many hot pixels.
    most_defects, most_hot = 0.005, 0.1
    if hot.mean() > most_hot:
        raise InputError(f"{hot.mean():.1%} of the dark frames' pixels stand out, so they show detail; cap the lens")
    if len(lit) > 1 and (disagreement := _disagreement(lit, period)) > _FLATS_AGREE:
        raise InputError(
            f"the flats disagree by {disagreement:.0%} in where they are bright, so the light flickers or moved; "
            "use daylight, or exposures that are whole cycles of the mains"
        )
    if flat_outliers.mean() > most_defects:
        raise InputError(
            f"{flat_outliers.mean():.1%} of the pixels stand out, so the flats show detail; defocus the lens"
        )
    return hot, flat_outliers


def _before_the_cut(darks: Sequence[Tensor]) -> tuple[float, float] | None:
    """If the frames are clipped from below, the mean and variance that they had before clipping; otherwise None."""
    values = torch.cat(list(darks)).cpu().numpy()
    # Values count as hot pixels if they exceed the minimum by this many times the distance from it to this quantile.
    bulk_factor, bulk_quantile = 3, 0.95
    bulk = np.quantile(values, bulk_quantile) - values.min()
    values = values[values <= values.min() + bulk_factor * bulk]  # without hot pixels
    # Clipping puts this many times more pixels at the lowest value than at the highest. The test needs this many
    # distinct values.
    pile_ratio, fewest_values = 1.5, 4
    # Noise of under a code also has many pixels at its lowest value, but no more than at its highest.
    if (
        not max(_CUT, pile_ratio * (values == values.max()).mean()) < (values == values.min()).mean()
        or len(np.unique(values)) < fewest_values
    ):
        return None
    cut = cut_level(values)
    raised = np.maximum(values, cut).astype(float)
    mean, variance = before_the_cut(raised.mean(), raised.var(), cut)
    return float(mean), float(variance)


def _dark_image(darks: np.ndarray, good: np.ndarray, dark: DarkNoise) -> np.ndarray | None:
    """The fixed pattern of (N, H, W) dark frames, as their denoised mean; None if it is too faint to matter."""
    mean = darks.mean(0)
    local_median = cv2.medianBlur(mean, _HOT_WINDOW)
    # Glow is smoothed with this sigma in pixels, and only its part beyond this many standard errors is significant.
    glow_scale, glow_sigmas = 6, 4
    glow = cv2.GaussianBlur(np.where(good, mean, local_median), (0, 0), glow_scale)
    # Each pixel's offset is shrunk by a Wiener factor: the share of the mean's variance that is not noise.
    noise = (dark.temporal + dark.row) / len(darks)
    offsets = (mean - glow) * np.where(good, dark.fixed / (dark.fixed + noise), 1)
    glow_peak = (
        np.abs(np.quantile(glow, (0.001, 0.999))).max() - glow_sigmas * math.sqrt(noise / (4 * math.pi)) / glow_scale
    )
    # A dark image is stored if it reaches this share of the frames' own noise.
    dark_matters = 0.7
    matters = max(glow_peak, offsets[good].std()) > dark_matters * math.sqrt(dark.temporal)
    return (glow + offsets).clip(-1, 1).astype(np.float32) if matters else None


def _disagreement(flats: Sequence[Tensor], period: tuple[int, int]) -> float:
    """The largest relative difference between a flat's light distribution and the flats' mean, less its noise."""
    tiles = functional.avg_pool2d(torch.cat(list(flats)).cpu(), period)
    tiles = tiles[tiles.mean((1, 2, 3)) > _DIMMEST_FLAT]
    if len(tiles) < 2:
        return 0.0
    shapes = tiles / tiles.mean((2, 3), keepdim=True)
    change = (shapes - shapes.mean(0)) / shapes.mean(0).clamp_min(_DIM_BAND)
    # Flicker makes bands along the rows, and a lamp that moved tilts the light either way.
    cells = [(min(_STRIPS, tiles.shape[2]), 1), (1, min(_STRIPS, tiles.shape[3]))]
    largest = max(float(functional.adaptive_avg_pool2d(change, each).abs().max()) for each in cells)
    return largest - _OUTLIER * float(change.diff(dim=3).std()) * math.sqrt(_STRIPS / tiles[0].numel())


def _dark_table(dark: DarkNoise, step: float, hot_levels: np.ndarray, pixels: int) -> dict[str, float]:
    """The keys of `[noise]` that dark frames give. `hot_levels` has the level of each outlier pixel."""
    hot_levels = hot_levels[hot_levels > 0]
    table = {
        "read": math.sqrt(max(dark.temporal - step**2 / 12, 0)),  # less the variance of rounding
        "row": math.sqrt(dark.row),
        "column": math.sqrt(dark.column),
        "dsnu": math.sqrt(dark.fixed),
        "kurtosis": dark.kurtosis,
        "hot": len(hot_levels) / pixels,
    } | ({"hot_level": min(float(hot_levels.mean()), 1)} if len(hot_levels) else {})
    return {key: rounded(value, 4) for key, value in table.items()}


def _emva_figures(camera: Camera, dark: DarkNoise, dsnu: float) -> dict[str, dict[str, float]]:
    """A data sheet's figures, by EMVA 1288's linear model. Saturation is taken to be at the camera's clipping level."""
    noise, levels = camera.noise, camera.file.levels
    assert levels is not None
    capacity, dark_noise = camera.clip.high / noise.shot, math.sqrt(dark.temporal + dark.row) / noise.shot
    threshold = 0.5 + math.sqrt(0.25 + dark_noise**2)  # the electrons at which signal equals noise
    figures = {
        "gain, codes/e": noise.shot * (levels.white - levels.black),
        "dark noise, e": math.hypot(noise.read, noise.row) / noise.shot,
        "capacity, e": capacity,
        "SNR max, dB": 10 * math.log10(capacity),
        "range, dB": 20 * math.log10(capacity / threshold),
        "DSNU, e": math.hypot(dsnu, noise.column) / noise.shot,
        "PRNU, %": 100 * noise.prnu,
    }
    return {"EMVA 1288": figures}


def _mean(frames: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(frames)).mean(0, keepdim=True)


def _dark_level(darks: Sequence[Tensor], step: float) -> tuple[float, float]:
    """The mean without hot pixels, and the 90th percentile of the deviation from the median. `step` is one code."""
    dark = _mean(darks).cpu().numpy()
    distance = np.abs(dark - np.median(dark))
    spread = float(np.quantile(distance, 0.9))
    # The mean also includes pixels this many codes further out, in case the noise is less than a code.
    dark_codes = 1.5
    return float(dark[distance <= _OUTLIER * spread + dark_codes * step].mean(dtype=float)), spread


def _hot_pixels(dark: np.ndarray, period: tuple[int, int], least: float) -> np.ndarray:
    """A mask of hot pixels. In the dark, sites differ only in offset, so one wide median over all finds clusters."""
    plane = dark.copy()
    for site in site_slices(period):
        plane[site] -= np.median(dark[site])
    change = np.abs(plane - cv2.medianBlur(plane.astype(np.float32), _HOT_WINDOW))
    # The threshold, in multiples of the deviation's 80th percentile. This is 6.5 standard deviations.
    hot = 5.1
    return change > max(hot * float(np.quantile(change, 0.8)), least)


def _shot_noise(flats: Sequence[Tensor], camera: Camera, floor: float, gains: float, plot: Axes) -> tuple[float, float]:
    """The slope of variance against signal, and the fit's median relative error. It is drawn on `plot`.

    `floor` is the variance in the dark. `gains` is the variance of the pixels' gains, whose part is subtracted.
    """
    signal, variance = _transfer_curve(flats, camera.period, camera._saturation)
    # Taking out the pixels' gains leaves at least this share of a point's variance.
    least_temporal = 0.1
    variance = np.maximum(variance - gains * signal**2, least_temporal * variance)
    # An equal number of points at zero signal anchors the line at the dark frames' variance.
    shot = fit_noise(
        np.append(signal, np.zeros(len(signal))), np.append(variance, np.full(len(signal), floor + 1e-14))
    )[0]
    line = np.linspace(0, signal.max(), 2)
    plot.plot(signal, variance, ".", line, shot * line + floor, "k-")
    plot.set(xlabel="signal", ylabel="variance", title="noise")
    return shot, float(np.median(np.abs(variance / (shot * signal + floor) - 1)))


def _outliers(frame: np.ndarray, period: tuple[int, int], least: float, share: float) -> np.ndarray:
    """Pixels that differ from their site's local median by more than noise, and than `least` + `share` * median."""
    found = np.zeros(frame.shape, bool)
    for site in site_slices(period):
        around = ndimage.median_filter(frame[site], 3, mode="mirror")
        change = np.abs(frame[site] - around)
        found[site] = change > np.maximum(_OUTLIER * np.quantile(change, 0.9), least + share * np.abs(around))
    return found


def _transfer_curve(flats: Sequence[Tensor], period: tuple[int, int], white: float) -> tuple[np.ndarray, np.ndarray]:
    """The photon transfer curve: means and variances. Variance is from blocks' high frequencies, to exclude shading."""
    points = []
    # Each site of a flat gives this many points of variance against signal, if it has this many blocks.
    points_per_site, fewest_blocks = 3, 12
    # Points above this share of `white` are dropped, since clipping narrows their noise.
    brightest_point = 0.92 * white
    for plane in (frame[0, 0].cpu().numpy()[site] for frame in flats for site in site_slices(period)):
        level, _, energy = block_noise(plane, white)
        groups = np.array_split(np.argsort(level), points_per_site) if len(level) >= fewest_blocks else []
        points += [
            (level[group].mean(), energy[group].mean()) for group in groups if 0 < level[group].mean() < brightest_point
        ]
    if not points:
        raise InputError("the flats are too small or too bright to measure noise on; use whole frames, a stop darker")
    signal, variance = np.array(points).T
    return signal, variance + 1e-14


def _shading(flat: Tensor, camera: Camera) -> np.ndarray:
    """(bands, rows, columns) gains whose bicubic interpolation fits the flat best; 1 in the centre."""
    planes = filter_planes(flat, camera).astype(float)
    bands = np.einsum("bf,fyx->byx", np.linalg.pinv(crosstalk_matrix(camera)), planes)
    # A band that gets little light uses the frame's overall shading.
    dim = bands.mean((1, 2)) < _DIM_BAND * bands.mean((1, 2)).max()
    bands[dim] = planes.mean(0)

    def fit(nodes: int, length: int) -> np.ndarray:
        """(nodes, length): the least-squares inverse of bicubic interpolation along one axis."""
        basis = functional.interpolate(
            torch.eye(nodes)[:, None, :, None], (length, 1), mode="bicubic", align_corners=True
        )
        return np.linalg.pinv(basis[:, 0, :, 0].T.numpy())

    # Rows and columns of the shading. More follow finer falloff, but also the flats' own unevenness.
    grid = (7, 9)
    gains = fit(grid[0], bands.shape[1]) @ bands @ fit(grid[1], bands.shape[2]).T
    return (gains / gains[:, grid[0] // 2, grid[1] // 2, None, None]).clip(_LEAST_GAIN)
