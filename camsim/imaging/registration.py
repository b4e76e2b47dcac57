"""Register two views of one scene that differ in band, light or exposure."""

import cv2
import numpy as np

from camsim.errors import InputError

#: Below this correlation of edges, two registered pictures do not show the same scene.
MATCH = 0.3


def _edges(plane: np.ndarray) -> np.ndarray:
    """Edge strength relative to its surroundings, which survives changes of band and reversals of contrast."""
    smooth = cv2.GaussianBlur(plane.astype(np.float32), (0, 0), 1.2)
    strength = np.hypot(cv2.Sobel(smooth, cv2.CV_32F, 1, 0), cv2.Sobel(smooth, cv2.CV_32F, 0, 1))
    around = cv2.GaussianBlur(strength, (0, 0), 8)
    return (strength - around) / (around + strength.mean() + 1e-12)


def resample(plane: np.ndarray, homography: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`plane` at the places that `homography` sends each pixel of a `shape` frame to."""
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(
        plane.astype(np.float32), homography, (shape[1], shape[0]), flags=flags, borderMode=cv2.BORDER_REPLICATE
    )


def overlap(homography: np.ndarray, moving: tuple[int, ...], fixed: tuple[int, ...]) -> np.ndarray:
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(np.ones(moving, np.uint8), homography, (fixed[1], fixed[0]), flags=flags) > 0


def register(moving: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, float]:
    """The homography from `fixed`'s pixels to `moving`'s, and the correlation of their edges under it.

    Both are (H, W), gamma-encoded. Feature matches and phase correlation each propose a start, and the
    better one after refinement by enhanced correlation wins.
    """
    scales = [min(1.0, 900 / max(plane.shape)) for plane in (moving, fixed)]
    moving, fixed = (
        cv2.resize(p.astype(np.float32), None, fx=s, fy=s, interpolation=cv2.INTER_AREA)
        for p, s in zip((moving, fixed), scales, strict=True)
    )
    source, target = _edges(moving), _edges(fixed)
    stretch = np.diag([moving.shape[1] / fixed.shape[1], moving.shape[0] / fixed.shape[0], 1])
    (right, down), _ = cv2.phaseCorrelate(target, resample(source, stretch, fixed.shape))
    starts = [stretch @ np.array([[1, 0, right], [0, 1, down], [0, 0, 1]]), _by_features(moving, fixed)]
    results = [(stretch, 0.0)]
    for start in (s for s in starts if s is not None and np.isfinite(s).all()):
        homography = start.astype(np.float32)
        try:
            for blur in (9, 1):
                stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 1e-5)
                score, homography = cv2.findTransformECC(
                    target, source, homography, cv2.MOTION_HOMOGRAPHY, stop, None, blur
                )  # type: ignore
        except cv2.error:  # it did not converge
            continue
        if overlap(homography, moving.shape, fixed.shape).mean() > 0.3:
            results.append((homography.astype(float), float(score)))
    homography, score = max(results, key=lambda result: result[1])
    shrink = [np.array([[s, 0, (s - 1) / 2], [0, s, (s - 1) / 2], [0, 0, 1]]) for s in scales]
    return np.linalg.inv(shrink[0]) @ homography @ shrink[1], score


def _by_features(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    sift, found = cv2.SIFT.create(2000), []
    for plane in (fixed, moving):
        low, high = np.quantile(plane, (0.01, 0.99))
        levels = ((plane - low) / (high - low + 1e-9) * 255).clip(0, 255).astype(np.uint8)
        found.append(sift.detectAndCompute(cv2.createCLAHE(3.0).apply(levels), None))
    if min(len(points) for points, _ in found) < 8:
        return None
    pairs = cv2.BFMatcher().knnMatch(found[0][1], found[1][1], k=2)
    good = [(found[0][0][a.queryIdx].pt, found[1][0][a.trainIdx].pt) for a, b in pairs if a.distance < 0.8 * b.distance]
    return cv2.findHomography(*np.array(good).swapaxes(0, 1), cv2.RANSAC, 2.0)[0] if len(good) >= 8 else None  # type: ignore


def aligned_to(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """(C, h, w) `moving` in the view of (C, H, W) `fixed`."""
    homography, match = register(moving.mean(0), fixed.mean(0))
    if match < MATCH:
        raise InputError(
            f"the pictures do not show the same view (edges correlate {match:.2f}); check which was passed"
        )
    return np.stack([resample(plane, homography, fixed.shape[1:]) for plane in moving])
