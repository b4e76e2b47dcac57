"""Signs that a frame was not taken as its camera file says. They become notes, and do not change the result."""

import math

import numpy as np
from torch import Tensor

from camsim.analysis.black import find_black
from camsim.io.raw import CodedFrame
from camsim.model.tiles import shifted, tile_name
from solvers.linear.problem import SATURATED

# A finding is reported only if it exceeds this many standard errors.
_STANDARD_ERRORS = 4


def diagnose(raw: Tensor, frame: CodedFrame) -> tuple[str, ...]:
    """`raw` is the frame from 0 to 1, (1, 1, H, W)."""
    pixels = raw[0, 0].numpy()
    # Most checks are unreliable on a frame that is darker than this, or has more than this share of clipped pixels.
    dark, clipped = 0.01, 0.1
    if pixels[::3, ::3].mean() < dark or (pixels[::3, ::3] >= SATURATED * frame.camera.clip.high).mean() > clipped:
        return tuple(_about_dark(pixels, frame))
    rows, columns = frame.camera.period
    means = np.array([[pixels[y::rows, x::columns].mean() for x in range(columns)] for y in range(rows)])
    colour = _about_black(pixels, means, frame) or _about_phase(means, frame) or _about_filters(means.ravel(), frame)
    return (*colour, *_about_noise(pixels, frame), *_about_dark(pixels, frame))


def _about_black(pixels: np.ndarray, means: np.ndarray, frame: CodedFrame) -> list[str]:
    """Check for a black level that is too low. It lifts all filters alike; haze lifts each by its response to white."""
    shadows, balance = find_black(pixels, frame.camera.period), frame.tables.color.white_balance
    if shadows is None or (black := shadows.black) is None:
        return []
    white = np.array(balance) if balance else means - black
    # The excess of black must also exceed these shares of the darkest level, of the mean level and of white. The
    # filters' responses to white must differ by the last factor, or haze would look the same.
    of_darkest, of_mean, of_white, unlike_filters = 0.7, 0.08, 0.002, 1.3
    least = max(_STANDARD_ERRORS * shadows.error, of_darkest * shadows.darkest, of_mean * means.mean(), of_white)
    if black < least or white.max() < unlike_filters * white.min():
        return []
    stated, span = frame.span
    return [f"its shadows put the black level near {stated + black * span:.4g}, not {stated:g}; give that in [levels]"]


def _about_dark(pixels: np.ndarray, frame: CodedFrame) -> list[str]:
    """Dark current grows with exposure time and temperature. Measure it by the strength of its fixed pattern."""
    if (dark := frame.tables.corrections.dark) is None:
        return []
    step = frame.camera.period[1]
    seen, stored = (plane[:, step:] - plane[:, :-step] for plane in (pixels[::3], dark.values[::3]))
    # Ignore differences far larger than the pattern's, which are edges in the scene.
    seen = np.where(np.abs(seen) < 8 * (np.median(np.abs(seen)) + np.abs(stored)), seen, stored)
    energy = float(np.square(stored, dtype=float).sum()) + 1e-30
    ratio = float((seen * stored).sum(dtype=float)) / energy
    # The dark signal may differ from the camera's by this share.
    other_dark = 0.4
    if abs(ratio - 1) < other_dark + _STANDARD_ERRORS * float(seen.std()) / math.sqrt(energy):
        return []
    return [f"it has {max(ratio, 0):.1f} times the camera's dark signal; take dark frames at its exposure time"]


def _about_phase(means: np.ndarray, frame: CodedFrame) -> list[str]:
    """Where no two sites share a filter, a wrong phase shows only as a tint."""
    camera, order, balance = frame.camera, frame.camera.band_order(), frame.camera.file.color.white_balance
    if order is None or balance is None or len(camera.filters) < means.size:
        return []
    unmixing = np.linalg.pinv(camera.linear_model().weights.flatten(0, 1).numpy())

    def tint(shift: tuple[int, ...]) -> float:
        colour = (unmixing @ np.roll(means, shift, (0, 1)).ravel())[order[:3]] * balance
        return colour.max() / colour.min() if colour.min() > 0 else math.inf

    best = min(np.ndindex(means.shape), key=tint)
    # A frame is far off grey if its balanced colours differ by the first factor, and near grey within the second.
    far_off_grey, near_grey = 4.0, 1.8
    if tint((0, 0)) < far_off_grey or tint(best) > near_grey:
        return []
    other = tile_name(shifted(camera.tile, *best))
    return [f"its colour is far off grey, but not with the tile {other}; if it was cropped or flipped, use that"]


def _about_filters(means: np.ndarray, frame: CodedFrame) -> list[str]:
    """Check for an IR-cut filter that is fitted but not in the file, or the reverse. Either tints the whole picture."""
    camera, order = frame.camera, frame.camera.band_order()
    if order is None or "I" not in camera.filters:
        return []
    responses = camera.linear_model().weights.flatten(0, 1).numpy()
    bands = np.linalg.lstsq(responses, means, rcond=None)[0]
    # The sites' means may differ from the best-fitting mix of the bands by this share of their level.
    unexplained = 0.15
    if len(order) == 3 and np.abs(responses @ bands - means).max() > unexplained * means.mean():
        return ["its IR sites see more than an IR-cut filter would leave; if it had none, use the camera for that"]
    # Under this share of green, IR counts as absent. It is not lower, since the wrong file takes some visible light
    # for IR.
    no_ir = 0.15
    if len(order) == 4 and camera.file.color.white_balance and bands[order[3]] < no_ir * bands[order[1]]:
        return ["it has little IR; if it was taken through an IR-cut filter, use the camera for that (*.ircut.toml)"]
    return []


def _about_noise(pixels: np.ndarray, frame: CodedFrame) -> list[str]:
    """Check for more noise than the file states. A model calibrated at a lower gain leaves grain."""
    camera = frame.camera
    if not camera.file.states_noise() or not (camera.noise.shot or camera.noise.read):
        return []
    # Imported late: SciPy takes longer to load than a first frame takes to restore.
    from camsim.analysis.statistics import estimate_noise

    shot, read = estimate_noise(pixels, camera.period, camera.clip.high)
    shadow = max(float(np.quantile(pixels[::3, ::3], 0.25)), 0.0)
    ratio = (shot * shadow + read**2) / float(camera.noise.variance(shadow) + camera.rounding_variance)
    # Report noise of this many times the file's variance, which is twice its standard deviation.
    noisier = 4.0
    if ratio < noisier:
        return []
    causes = "if the gain was higher, remove [noise] to have it measured; if it has more bits, correct [levels]"
    return [f"it looks noisier than the camera file says; {causes}"]
