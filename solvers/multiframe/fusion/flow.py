"""Two-dimensional flow between noisy frames of two sensors."""

import cv2
import numpy as np
import torch

from camsim.imaging.warps import warp_array
from solvers.optim.diffusion import diffuse, links

# Lengths are in pixels, blurs are Gaussian sigmas, and values run from 0 to 1.

# From this many pixels, dense inverse search stops at half resolution, which is quicker and less exact.
_LARGE_FRAME = 400_000
# Its patch size, and that for frames with a side of `_SMALL_FRAME` or less. Larger ones resist noise but blur the flow.
_PATCH, _SMALL_PATCH, _SMALL_FRAME = 12, 8, 48

# Semi-global matching searches between these quantiles of the inverse search's flow, widened each way by this share of
# their span plus this many pixels.
# A wider search finds near objects that the first flow missed, and takes longer.
_SEARCH_QUANTILES, _SLACK_SHARE, _SLACK = (0.01, 0.99), 0.5, 8

# The inverse search's flow is kept only where its mismatch is under this share of semi-global matching's.
_CLEARLY_BETTER = 0.8
# This share of the difference, blurred by this much, is attributed to the sensors and left out of the mismatch.
_SHADING_SHARE, _SHADING_BLUR = 0.8, 6


def find_flow(first: np.ndarray, second: np.ndarray, refinements: int = 2) -> np.ndarray:
    """(H, W, 2) with first(x) = second(x + flow(x)), for gamma-encoded pictures of equal exposure.

    Dense inverse search (Kroeger et al. 2016) finds any motion. Side-by-side cameras give one that is
    smooth across their baseline; then semi-global matching along it, which keeps thin objects and depth
    edges, proposes a second flow, and each pixel takes the one that matches better. That is then refined
    to a fraction of a pixel.
    """
    flow = _any_flow(first, second)
    if (beside := _side_by_side(first, second, flow, refinements)) is not None:
        return beside
    above = _side_by_side(first.T.copy(), second.T.copy(), _transposed(flow), refinements)
    return flow if above is None else _transposed(above)


def rough_flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As `find_flow`, but only to about a pixel, which is enough for the reverse flow. Large frames are halved."""
    if first.size < _LARGE_FRAME:
        return find_flow(first, second, refinements=0)
    small = [cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for plane in (first, second)]
    return 2 * cv2.resize(find_flow(small[0], small[1], refinements=0), first.shape[::-1])


def blur(plane: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(plane, (0, 0), sigma)


def _transposed(flow: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(flow.swapaxes(0, 1)[..., ::-1])


def _side_by_side(first: np.ndarray, second: np.ndarray, flow: np.ndarray, refinements: int) -> np.ndarray | None:
    if (matched := _along_rows(first, second, flow)) is None:
        return None
    # The blur that pools each flow's mismatch. More makes the choice between them steadier, with less exact borders.
    cost_blur = 2.5
    costs = [blur(_mismatch(first, warp_array(second, option)), cost_blur) for option in (flow, matched)]
    flow = np.where((costs[0] < _CLEARLY_BETTER * costs[1])[..., None], flow, matched)
    for _ in range(refinements):
        flow[..., 0] += _correction(first, warp_array(second, flow), flow[..., 0])
    return flow


def _correction(first: np.ndarray, warped: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """A Gauss-Newton step on the shift along rows, which is held smooth except where it already jumps."""
    residual = first - warped
    # Differences coarser than this blur are attributed to the sensors, and do not move the flow.
    residual_blur = 5
    residual -= blur(residual, residual_blur)
    # The central difference along rows, averaged over both pictures.
    slope = cv2.Sobel(first + warped, cv2.CV_32F, 1, 0, ksize=1, scale=0.25)
    # The RMS residual, over this blur, that halves a pixel's weight. Less rejects more occlusions and real errors.
    outlier, outlier_blur = 0.03, 1.5
    weighted_slope = slope / (1 + blur(residual**2, outlier_blur) / outlier**2)
    start, diagonal, right_side = (
        torch.from_numpy(np.ascontiguousarray(v))[None, None]
        for v in (shift, weighted_slope * slope + 1e-5, weighted_slope * residual)
    )
    # The smoothness weight, and the jump in the shift at which smoothing stops. More of either gives a smoother flow.
    smoothness, jump = 0.025, 0.27
    across, down = (smoothness * link for link in links(start, jump))
    # Conjugate-gradient steps. More come closer to the solution, and take longer.
    solve_steps = 12
    solved = diffuse(diagonal, across, down, diagonal * start + right_side, start, solve_steps)
    # The linearisation holds only for about a pixel.
    return (solved - start).clamp(-1, 1)[0, 0].numpy()


def _to_uint8(plane: np.ndarray) -> np.ndarray:
    return (plane.clip(0, 1) * 255).round().astype(np.uint8)


def _mismatch(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    difference = first - second
    return np.abs(difference - _SHADING_SHARE * blur(difference, _SHADING_BLUR))


def _any_flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As `find_flow`, by dense inverse search alone."""
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0 if first.size < _LARGE_FRAME else 1)
    search.setPatchSize(_PATCH if min(first.shape) > _SMALL_FRAME else _SMALL_PATCH)
    # The distance between patches. Less gives a finer flow, more slowly.
    patch_stride = 4
    search.setPatchStride(patch_stride)
    return search.calc(_to_uint8(first), _to_uint8(second), None)  # type: ignore[call-overload]


def _along_rows(first: np.ndarray, second: np.ndarray, flow: np.ndarray) -> np.ndarray | None:
    """The flow by matching along rows, or None if its vertical part is not a plane."""
    (height, width), (y, x) = first.shape, np.indices(first.shape, np.float32)
    # A plane is fitted to the vertical flow, sampled at this stride. Only pixels above this quantile of vertical
    # contrast are used, since their flow is the most reliable.
    sampling, textured = 3, 0.75
    texture = np.abs(cv2.Sobel(first, cv2.CV_32F, 0, 1))[::sampling, ::sampling].ravel()
    reliable = texture >= np.quantile(texture, textured)
    across, down = (flow[::sampling, ::sampling, axis].ravel()[reliable] for axis in (0, 1))
    design = np.stack([np.ones_like(x), x, y], -1)
    points = design[::sampling, ::sampling].reshape(-1, 3)[reliable]
    # Reweighted least squares, so that wrong matches do not tilt the plane.
    weights = 1 / (1 + (down - np.median(down)) ** 2)
    # Rounds of reweighting, and the error that halves a sample's weight. A smaller error rejects outliers harder.
    plane_rounds, plane_outlier = 8, 0.4
    for _ in range(plane_rounds):
        plane = np.linalg.lstsq(points * weights[:, None], down * weights, rcond=None)[0]
        weights = 1 / (1 + ((points @ plane - down) / plane_outlier) ** 2)
    agreeing = np.abs(points @ plane - down) < 1
    low, high = np.quantile(-across[agreeing], _SEARCH_QUANTILES) if agreeing.any() else (0, 0)
    slack = _SLACK_SHARE * (high - low) + _SLACK
    # OpenCV takes the number of disparities in multiples of 16, and gives them in sixteenths of a pixel.
    least, count = int(low - slack), 16 * int(np.ceil((high - low + 2 * slack) / 16))
    # The cameras count as side by side if this share of the samples lies within a pixel of the plane.
    least_agreeing = 0.45
    # Semi-global matching is skipped if it would need more disparities than this.
    most_disparities = 320
    if agreeing.mean() < least_agreeing or count > most_disparities:
        return None
    # With the plane taken out, matching points lie on the same row.
    vertical_flow = (design @ plane).astype(np.float32)
    rectified = warp_array(second, np.dstack([np.zeros_like(vertical_flow), vertical_flow]))
    # The matcher leaves out columns whose search would leave the frame, so both are widened.
    left, right = max(least + count, 0), max(-least, 0)
    pair = (cv2.copyMakeBorder(_to_uint8(p), 0, 0, left, right, cv2.BORDER_REPLICATE) for p in (first, rectified))
    # Sides of the matched block and of the median filter after it. Larger ones resist noise but lose thin objects.
    block, median = 5, 5
    # OpenCV's P1 and P2: the costs of a change in disparity by one, and by more. Higher ones give a smoother flow.
    step_cost, jump_cost = 600, 2400
    # OpenCV's preFilterCap, at which gradients are cut off. A higher one lets strong edges count for more.
    gradient_cap = 63
    matcher = cv2.StereoSGBM.create(
        least, count, block, step_cost, jump_cost, -1, gradient_cap, 0, mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY
    )
    disparity: np.ndarray = matcher.compute(*pair)[:height, left : left + width].astype(np.float32) / 16
    # Pixels that found no match are marked by a value under `least`, and keep the first flow.
    disparity = cv2.medianBlur(np.where(disparity < least, -flow[..., 0], disparity), median)
    return np.dstack([-disparity, vertical_flow])
