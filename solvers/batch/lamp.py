"""Recognise a frame that an IR lamp alone has lit, and measure how much of that lamp each filter passes.

A leak that was calibrated by day can be far off at a lamp's one wavelength. The error comes out as a strong tint that
follows the IR picture exactly, which real colour does not.
"""

import numpy as np

from camsim.model.camera import Camera
from camsim.model.gains import gain_steps

# The filters are compared in this many areas each way.
_AREAS = 16
#: Two measurements of a leak agree if they are within this share.
LEAK_TOLERANCE = 0.03


def lamp_leaks(raw: np.ndarray, camera: Camera) -> dict[str, float]:
    """Each filter's response to the lamp, over the stated one. Empty if the frame has colour, or the stated ones fit.

    `raw` is the frame from 0 to 1, (H, W), and `camera` states its noise.
    """
    order, filters = camera.band_order() or (), camera._file.cfa.filters
    if len(order) != 4 or "I" not in filters or set(filters) != set(camera.filters):
        return {}
    if len(gain_steps(camera._file)) > 1 or min(raw.shape) < 4 * _AREAS:
        return {}
    names, infrared = np.array(camera.tile).ravel(), camera.filters.index("I")
    pooling = _mean_weights(np.array([names == name for name in camera.filters], float))
    means = pooling @ _site_means(raw, camera.period)
    stated = pooling @ camera.linear_model().weights[..., order[3]].flatten().numpy()
    level = float(np.median(means[infrared]))
    if level <= 0 or stated.min() <= 0:
        return {}
    # The leaks are measured in the brighter half, where noise and the black level matter least.
    bright = means[:, means[infrared] >= level]
    measured, stated = np.median(bright / bright[infrared], 1), stated / stated[infrared]
    error = np.linalg.norm(measured - stated)
    # They must explain this share of all areas. Lamps and signs may fill the rest.
    explained = 0.8
    residuals = np.linalg.norm(means - measured[:, None] * means[infrared], axis=0)
    spread = np.quantile(residuals / means[infrared].clip(level), explained)
    # A residual has its own filter's noise and the IR one's. A tent averages as many pixels as 1.5 of its steps.
    pixels = raw.size * (1.5 / (_AREAS + 1)) ** 2 / (len(names) * np.square(pooling).sum(1))
    variances = np.array([float(camera.noise.variance(level * ratio)) for ratio in measured]) / pixels
    noise = np.sqrt(np.delete(variances + measured**2 * variances[infrared], infrared).sum()) / level
    # Beyond their noise, residuals may be these shares of the error and of the leaks. Noise counts only up to the last
    # share of the error, or it would hide real colour. They were chosen on training scenes.
    of_error, of_leaks, most_noise = 0.08, 0.002, 0.2
    allowed = of_error * error + of_leaks * np.linalg.norm(stated)
    is_uniform = spread < np.hypot(allowed, min(1.3 * noise, most_noise * error))
    # Dyes turn clear in the infrared, so a filter may come to pass as much as the IR one, but not much more.
    # One that passes under half of its stated leak is more likely at another place in the tile.
    is_plausible = ((stated / 2 < measured) & (measured < 1.2 * np.maximum(stated, 1))).all()
    # A smaller relative error than this is left to the fade, which allows for it.
    least_error = 0.05
    if not is_uniform or not is_plausible or np.abs(measured / stated - 1).max() < least_error:
        return {}
    return dict(zip(camera.filters, (measured / stated).round(3).tolist(), strict=True))


def with_leaks(camera: Camera, leaks: dict[str, float]) -> Camera:
    """The camera, with each filter's response to IR multiplied by its entry in `leaks`."""
    infrared, filters = (camera.band_order() or [])[3], camera.file.plain()["cfa"]["filters"]
    for name, factor in leaks.items():
        filters[name][infrared] *= factor
    return camera.replace(cfa={"filters": filters})


def lamp_note(leaks: dict[str, float], is_applied: bool) -> str:
    factors = ", ".join(f"{name} {factor:.2f}" for name, factor in leaks.items() if name != "I")
    result = "those are used, and the picture is grey" if is_applied else "its colour is false; correct [cfa.filters]"
    return f"it looks lit by an IR lamp alone, which leaks {factors} times as much as the camera file says; {result}"


def _site_means(raw: np.ndarray, period: tuple[int, int]) -> np.ndarray:
    """(sites, areas): the mean of each site of the tile in each area."""
    (rows, columns), (down, across) = period, (_tents(size) for size in raw.shape)
    sites = [
        _mean_weights(down[:, y::rows]) @ raw[y::rows, x::columns] @ _mean_weights(across[:, x::columns]).T
        for y, x in np.ndindex(period)
    ]
    return np.reshape(sites, (len(sites), -1))


def _tents(size: int) -> np.ndarray:
    """(areas, size): smooth weights, under which sites a pixel apart see the same mean of a textured scene."""
    places = (np.arange(size, dtype=np.float32) + 0.5) * (_AREAS + 1) / size
    return (1 - np.abs(places - np.arange(1, _AREAS + 1, dtype=np.float32)[:, None])).clip(0)


def _mean_weights(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(weights.sum(1, keepdims=True), 1e-9)
