"""Signs that a frame was not taken as its camera file says. They are told, and change nothing."""

import math

import numpy as np
from torch import Tensor

from camsim.io.raw import Coded
from camsim.model.tiles import shifted, tile_name
from solvers.core.problem import SATURATED

# The measured noise is told from this many times the file's variance: twice its standard deviation.
_NOISIER = 4.0
# The sites' means may miss the nearest mix of the bands by this share of their level.
_UNEXPLAINED = 0.15
# Under this share of green, IR counts as absent. It is not lower, since the wrong file takes some visible light for IR.
_NO_IR = 0.15
# A frame is far off grey if its balanced colours differ by the first factor, and near grey within the second.
_FAR_OFF_GREY, _NEAR_GREY = 4.0, 1.8
# Nothing is told of a frame that is darker than this, or has more than this share of clipped pixels.
_DARK, _CLIPPED = 0.01, 0.1


def doubts(raw: Tensor, frame: Coded) -> tuple[str, ...]:
    """`raw` is the frame from 0 to 1, (1, 1, H, W)."""
    pixels = raw[0, 0].numpy()
    if pixels[::3, ::3].mean() < _DARK or (pixels[::3, ::3] >= SATURATED * frame.camera.clip.high).mean() > _CLIPPED:
        return ()
    rows, columns = len(frame.camera.tile), len(frame.camera.tile[0])
    means = np.array([[pixels[y::rows, x::columns].mean() for x in range(columns)] for y in range(rows)])
    return (*(_about_phase(means, frame) or _about_filters(means.ravel(), frame)), *_about_noise(pixels, frame))


def _about_phase(means: np.ndarray, frame: Coded) -> list[str]:
    """Where no two sites share a filter, a wrong phase shows only as a tint."""
    camera, order, balance = frame.camera, frame.camera.band_order(), frame.camera.file.color.white_balance
    if order is None or balance is None or len(camera.filters) < means.size:
        return []
    unmixing = np.linalg.pinv(camera.linear_model().weights.flatten(0, 1).numpy())

    def tint(shift: tuple[int, ...]) -> float:
        colour = (unmixing @ np.roll(means, shift, (0, 1)).ravel())[order[:3]] * balance
        return colour.max() / colour.min() if colour.min() > 0 else math.inf

    best = min(np.ndindex(means.shape), key=tint)
    if tint((0, 0)) < _FAR_OFF_GREY or tint(best) > _NEAR_GREY:
        return []
    other = tile_name(shifted(camera.tile, *best))
    return [f"its colour is far off grey, but not with the tile {other}; if it was cropped or flipped, use that"]


def _about_filters(means: np.ndarray, frame: Coded) -> list[str]:
    """An IR-cut filter that is there but not in the file, or the other way round, tints the whole picture."""
    camera, order = frame.camera, frame.camera.band_order()
    if order is None or "I" not in camera.filters:
        return []
    responses = camera.linear_model().weights.flatten(0, 1).numpy()
    bands = np.linalg.lstsq(responses, means, rcond=None)[0]
    if len(order) == 3 and np.abs(responses @ bands - means).max() > _UNEXPLAINED * means.mean():
        return ["its IR sites see more than an IR-cut filter would leave; if it had none, use the camera for that"]
    if len(order) == 4 and camera.file.color.white_balance and bands[order[3]] < _NO_IR * bands[order[1]]:
        return ["it has little IR; if it was taken through an IR-cut filter, use the camera for that (*.ircut.toml)"]
    return []


def _about_noise(pixels: np.ndarray, frame: Coded) -> list[str]:
    """A noise that was calibrated at one gain is too low for a higher one, and leaves grain."""
    camera = frame.camera
    if not camera.file.states_noise() or not (camera.noise.shot or camera.noise.read):
        return []
    # Imported late: SciPy takes longer to load than a first frame takes to restore.
    from camsim.analysis.statistics import estimate_noise

    shot, read = estimate_noise(pixels, camera.period, camera.clip.high)
    shadow = max(float(np.quantile(pixels[::3, ::3], 0.25)), 0.0)
    ratio = (shot * shadow + read**2) / float(camera.noise.variance(shadow) + camera.rounding_variance)
    if ratio < _NOISIER:
        return []
    causes = "if the gain was higher, remove [noise] to have it measured; if it has more bits, correct [levels]"
    return [f"it looks noisier than the camera file says; {causes}"]
