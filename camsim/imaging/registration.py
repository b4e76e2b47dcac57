"""Register two views of one scene that differ in band, light or exposure."""

import cv2
import numpy as np

from camsim.errors import InputError

#: Below this correlation of edges, two registered pictures do not show the same scene.
MATCH = 0.3
# Sigmas in pixels: of the blur before edges are taken, where more resists noise but places them less exactly, and of
# the surroundings that they are compared with.
_EDGE_SIGMA, _SURROUND_SIGMA = 1.2, 8
# Pictures are shrunk to this longer side. Larger is more exact, and slower.
_WORKING_SIDE = 900
# The blur's width in each round of refinement: a wide one reaches further, and a narrow one is more exact.
_REFINE_BLURS = (9, 1)
# A round ends after this many steps, or once the correlation gains less than this.
_REFINE_STEPS, _REFINE_TOLERANCE = 30, 1e-5
# The share of the fixed picture that must be covered, since a sliver can correlate well by chance.
_LEAST_OVERLAP = 0.3
# The most features in a picture, and the fewest features or matches from which a homography is fitted.
_MOST_FEATURES, _FEWEST_MATCHES = 2000, 8
# The quantiles stretched to 8 bits, and the limit on local contrast: higher finds more features in shadows and noise.
_STRETCH_QUANTILES, _CONTRAST_LIMIT = (0.01, 0.99), 3.0
# A match is kept if its distance is under this share of the next best's. Higher keeps more, and more wrong ones.
_MATCH_RATIO = 0.8
# Pixels by which a match may miss the homography and still count for it.
_INLIER_DISTANCE = 2.0


def _edges(plane: np.ndarray) -> np.ndarray:
    """Edge strength relative to its surroundings, which survives changes of band and reversals of contrast."""
    smooth = cv2.GaussianBlur(plane.astype(np.float32), (0, 0), _EDGE_SIGMA)
    strength = np.hypot(cv2.Sobel(smooth, cv2.CV_32F, 1, 0), cv2.Sobel(smooth, cv2.CV_32F, 0, 1))
    around = cv2.GaussianBlur(strength, (0, 0), _SURROUND_SIGMA)
    return (strength - around) / (around + strength.mean() + 1e-12)


def resample(plane: np.ndarray, homography: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`plane` at the places that `homography` sends each pixel of a `shape` frame to."""
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(
        plane.astype(np.float32), homography, (shape[1], shape[0]), flags=flags, borderMode=cv2.BORDER_REPLICATE
    )


def overlap(homography: np.ndarray, moving: tuple[int, ...], fixed: tuple[int, ...]) -> np.ndarray:
    """Which pixels of a frame of shape `fixed` land inside one of shape `moving`."""
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(np.ones(moving, np.uint8), homography, (fixed[1], fixed[0]), flags=flags) > 0


def register(moving: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, float]:
    """The homography from `fixed`'s pixels to `moving`'s, and the correlation of their edges under it.

    Both are (H, W), gamma-encoded. Feature matches and phase correlation each propose a start, and the
    better one after refinement by enhanced correlation wins.
    """
    scales = [min(1.0, _WORKING_SIDE / max(plane.shape)) for plane in (moving, fixed)]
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
            for blur in _REFINE_BLURS:
                stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, _REFINE_STEPS, _REFINE_TOLERANCE)
                score, homography = cv2.findTransformECC(
                    target, source, homography, cv2.MOTION_HOMOGRAPHY, stop, None, blur
                )  # type: ignore
        except cv2.error:  # it did not converge
            continue
        if overlap(homography, moving.shape, fixed.shape).mean() > _LEAST_OVERLAP:
            results.append((homography.astype(float), float(score)))
    homography, score = max(results, key=lambda result: result[1])
    # Back to full size. The offsets keep pixels' centres in line, as `cv2.resize` does.
    shrink = [np.array([[s, 0, (s - 1) / 2], [0, s, (s - 1) / 2], [0, 0, 1]]) for s in scales]
    return np.linalg.inv(shrink[0]) @ homography @ shrink[1], score


def _by_features(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    """A homography from matched SIFT features; None if there are too few."""
    sift, found = cv2.SIFT.create(_MOST_FEATURES), []
    for plane in (fixed, moving):
        low, high = np.quantile(plane, _STRETCH_QUANTILES)
        levels = ((plane - low) / (high - low + 1e-9) * 255).clip(0, 255).astype(np.uint8)
        found.append(sift.detectAndCompute(cv2.createCLAHE(_CONTRAST_LIMIT).apply(levels), None))
    if min(len(points) for points, _ in found) < _FEWEST_MATCHES:
        return None
    pairs = cv2.BFMatcher().knnMatch(found[0][1], found[1][1], k=2)
    good = [
        (found[0][0][a.queryIdx].pt, found[1][0][a.trainIdx].pt)
        for a, b in pairs
        if a.distance < _MATCH_RATIO * b.distance
    ]
    if len(good) < _FEWEST_MATCHES:
        return None
    in_fixed, in_moving = np.array(good).swapaxes(0, 1)
    return cv2.findHomography(in_fixed, in_moving, cv2.RANSAC, _INLIER_DISTANCE)[0]


def aligned_to(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """(C, h, w) `moving` in the view of (C, H, W) `fixed`."""
    homography, match = register(moving.mean(0), fixed.mean(0))
    if match < MATCH:
        raise InputError(
            f"the pictures do not show the same view (edges correlate {match:.2f}); check which was passed"
        )
    return np.stack([resample(plane, homography, fixed.shape[1:]) for plane in moving])
