"""Two-dimensional flow between noisy frames of two sensors."""

import cv2
import numpy as np
import torch

from solvers.fusion.reliability import follow
from solvers.kit.diffusion import diffuse, links


def find_flow(first: np.ndarray, second: np.ndarray, refinements: int = 2) -> np.ndarray:
    """(H, W, 2) with first(x) = second(x + flow(x)), for gamma-encoded pictures of equal exposure.

    Dense inverse search (Kroeger et al. 2016) finds any motion. Side-by-side cameras give one that is
    smooth across their baseline; then semi-global matching along it, which keeps thin objects and depth
    edges, proposes a second flow, and each pixel takes the one that matches better. That is then refined
    to a fraction of a pixel.
    """
    flow = any_flow(first, second)
    if (beside := _side_by_side(first, second, flow, refinements)) is not None:
        return beside
    above = _side_by_side(first.T.copy(), second.T.copy(), _transposed(flow), refinements)
    return flow if above is None else _transposed(above)


def _transposed(flow: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(flow.swapaxes(0, 1)[..., ::-1])


def _side_by_side(first: np.ndarray, second: np.ndarray, flow: np.ndarray, refinements: int) -> np.ndarray | None:
    if (matched := _along_rows(first, second, flow)) is None:
        return None
    costs = [cv2.GaussianBlur(_mismatch(first, follow(second, option)), (0, 0), 2.5) for option in (flow, matched)]
    flow = np.where((costs[0] < 0.8 * costs[1])[..., None], flow, matched)
    for _ in range(refinements):
        flow[..., 0] += _correction(first, follow(second, flow), flow[..., 0])
    return flow


def _correction(first: np.ndarray, warped: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """A Gauss-Newton step on the shift along rows, which is held smooth except where it already jumps."""
    residual = first - warped
    residual -= cv2.GaussianBlur(residual, (0, 0), 5)
    slope = cv2.Sobel(first + warped, cv2.CV_32F, 1, 0, ksize=1, scale=0.25)
    pull = slope / (1 + cv2.GaussianBlur(residual**2, (0, 0), 1.5) / 0.03**2)
    start, diagonal, force = (
        torch.from_numpy(np.ascontiguousarray(v))[None, None] for v in (shift, pull * slope + 1e-5, pull * residual)
    )
    across, down = (0.025 * link for link in links(start, 0.27))
    return (diffuse(diagonal, across, down, diagonal * start + force, start, 12) - start).clamp(-1, 1)[0, 0].numpy()


def _bytes(plane: np.ndarray) -> np.ndarray:
    return (plane.clip(0, 1) * 255).round().astype(np.uint8)


def _mismatch(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    difference = first - second
    return np.abs(difference - 0.8 * cv2.GaussianBlur(difference, (0, 0), 6))


def any_flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As `find_flow`, by dense inverse search alone."""
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0 if first.size < 400_000 else 1)
    search.setPatchSize(12 if min(first.shape) > 48 else 8)
    search.setPatchStride(4)
    return search.calc(_bytes(first), _bytes(second), None)  # type: ignore[call-overload]


def _along_rows(first: np.ndarray, second: np.ndarray, flow: np.ndarray) -> np.ndarray | None:
    """The flow by matching along rows, or None if its vertical part is not a plane."""
    (height, width), (y, x) = first.shape, np.indices(first.shape, np.float32)
    texture = np.abs(cv2.Sobel(first, cv2.CV_32F, 0, 1))[::3, ::3].ravel()
    sure = texture >= np.quantile(texture, 0.75)
    across, down = (flow[::3, ::3, axis].ravel()[sure] for axis in (0, 1))
    design = np.stack([np.ones_like(x), x, y], -1)
    points, weights = design[::3, ::3].reshape(-1, 3)[sure], 1 / (1 + (down - np.median(down)) ** 2)
    for _ in range(8):
        plane = np.linalg.lstsq(points * weights[:, None], down * weights, rcond=None)[0]
        weights = 1 / (1 + ((points @ plane - down) / 0.4) ** 2)
    agreeing = np.abs(points @ plane - down) < 1
    low, high = np.quantile(-across[agreeing], (0.01, 0.99)) if agreeing.any() else (0, 0)
    slack = 0.5 * (high - low) + 8
    least, count = int(low - slack), 16 * int(np.ceil((high - low + 2 * slack) / 16))
    if agreeing.mean() < 0.45 or count > 320:
        return None
    rise = (design @ plane).astype(np.float32)
    level = follow(second, np.dstack([np.zeros_like(rise), rise]))
    # The matcher leaves out columns whose search would leave the frame, so both are widened.
    left, right = max(least + count, 0), max(-least, 0)
    pair = (cv2.copyMakeBorder(_bytes(p), 0, 0, left, right, cv2.BORDER_REPLICATE) for p in (first, level))
    matcher = cv2.StereoSGBM.create(least, count, 5, 600, 2400, -1, 63, 0, mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY)
    disparity: np.ndarray = matcher.compute(*pair)[:height, left : left + width].astype(np.float32) / 16
    disparity = cv2.medianBlur(np.where(disparity < least, -flow[..., 0], disparity), 5)
    return np.dstack([-disparity, rise])
