"""Register two views of one scene that differ in band, light or exposure."""

import cv2
import numpy as np

from camsim.errors import InputError

#: If the edges of two registered images correlate less than this, they do not show the same scene.
MATCH = 0.3


def _edges(plane: np.ndarray) -> np.ndarray:
    """Edge strength relative to its surroundings, which survives changes of band and reversals of contrast."""
    # Gaussian sigmas in pixels, for smoothing before edge detection (larger resists noise but locates edges less
    # exactly) and for the local mean that normalises the edges.
    edge_sigma, surround_sigma = 1.2, 8
    smooth = cv2.GaussianBlur(plane.astype(np.float32), (0, 0), edge_sigma)
    strength = np.hypot(cv2.Sobel(smooth, cv2.CV_32F, 1, 0), cv2.Sobel(smooth, cv2.CV_32F, 0, 1))
    around = cv2.GaussianBlur(strength, (0, 0), surround_sigma)
    return (strength - around) / (around + strength.mean() + 1e-12)


def resample(plane: np.ndarray, homography: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sample `plane` where `homography` maps each pixel of a frame of size `shape`."""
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

    Both are (H, W), gamma-encoded. Feature matching and phase correlation each give an initial estimate. Both are
    refined by ECC (enhanced correlation coefficient), and the better result is returned.
    """
    # Pictures are shrunk to this longer side. Larger is more exact, and slower.
    working_side = 900
    scales = [min(1.0, working_side / max(plane.shape)) for plane in (moving, fixed)]
    moving, fixed = (
        cv2.resize(p.astype(np.float32), None, fx=s, fy=s, interpolation=cv2.INTER_AREA)
        for p, s in zip((moving, fixed), scales, strict=True)
    )
    source, target = _edges(moving), _edges(fixed)
    stretch = np.diag([moving.shape[1] / fixed.shape[1], moving.shape[0] / fixed.shape[0], 1])
    (right, down), _ = cv2.phaseCorrelate(target, resample(source, stretch, fixed.shape))
    starts = [stretch @ np.array([[1, 0, right], [0, 1, down], [0, 0, 1]]), _by_features(moving, fixed)]
    results = [(stretch, 0.0)]
    # The blur's width in each round of refinement: a wide one tolerates more misalignment, a narrow one is more exact.
    refine_blurs = (9, 1)
    # A round ends after this many steps, or once the correlation gains less than this.
    refine_steps, refine_tolerance = 30, 1e-5
    # The minimum overlap, as a fraction of the fixed image, since a small overlap can correlate well by chance.
    least_overlap = 0.3
    for start in (s for s in starts if s is not None and np.isfinite(s).all()):
        homography = start.astype(np.float32)
        try:
            for blur in refine_blurs:
                stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, refine_steps, refine_tolerance)
                score, homography = cv2.findTransformECC(
                    target, source, homography, cv2.MOTION_HOMOGRAPHY, stop, None, blur
                )  # type: ignore
        except cv2.error:  # it did not converge
            continue
        if overlap(homography, moving.shape, fixed.shape).mean() > least_overlap:
            results.append((homography.astype(float), float(score)))
    homography, score = max(results, key=lambda result: result[1])
    # Scale back to full size. The offsets align pixel centres, as `cv2.resize` does.
    shrink = [np.array([[s, 0, (s - 1) / 2], [0, s, (s - 1) / 2], [0, 0, 1]]) for s in scales]
    return np.linalg.inv(shrink[0]) @ homography @ shrink[1], score


def _by_features(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    """A homography from matched SIFT features; None if there are too few."""
    # The most features in a picture, and the fewest features or matches from which a homography is fitted.
    most_features, fewest_matches = 2000, 8
    sift, found = cv2.SIFT.create(most_features), []
    # The quantiles mapped to 0 and 255, and CLAHE's clip limit: higher finds more features in shadows and noise.
    stretch_quantiles, contrast_limit = (0.01, 0.99), 3.0
    for plane in (fixed, moving):
        low, high = np.quantile(plane, stretch_quantiles)
        levels = ((plane - low) / (high - low + 1e-9) * 255).clip(0, 255).astype(np.uint8)
        found.append(sift.detectAndCompute(cv2.createCLAHE(contrast_limit).apply(levels), None))
    (fixed_points, fixed_descriptors), (moving_points, moving_descriptors) = found
    if min(len(fixed_points), len(moving_points)) < fewest_matches:
        return None
    pairs = cv2.BFMatcher().knnMatch(fixed_descriptors, moving_descriptors, k=2)
    # Lowe's ratio test. A higher ratio keeps more matches, including more wrong ones.
    match_ratio = 0.8
    good = [best for best, second in pairs if best.distance < match_ratio * second.distance]
    if len(good) < fewest_matches:
        return None
    in_fixed = np.array([fixed_points[match.queryIdx].pt for match in good])
    in_moving = np.array([moving_points[match.trainIdx].pt for match in good])
    # RANSAC's maximum reprojection error for an inlier, in pixels.
    inlier_distance = 2.0
    return cv2.findHomography(in_fixed, in_moving, cv2.RANSAC, inlier_distance)[0]


def aligned_to(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """(C, h, w) `moving` in the view of (C, H, W) `fixed`."""
    homography, match = register(moving.mean(0), fixed.mean(0))
    if match < MATCH:
        raise InputError(
            f"the pictures do not show the same view (edges correlate {match:.2f}); check which was passed"
        )
    return np.stack([resample(plane, homography, fixed.shape[1:]) for plane in moving])
