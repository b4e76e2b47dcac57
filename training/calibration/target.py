"""The printable target for measuring blur, and where it lies in a frame."""

from functools import cache

import cv2
import numpy as np

from camsim.errors import InputError

#: The target's pixels; at 240 to the inch it fits A4 and Letter.
SIZE = (1800, 2400)
# A marker's side, and the white around it. Changing these, the places or the disks makes existing prints useless.
_MARKER, _BORDER = 180, 30
_PLACES = [
    (x, y)
    for y in (_BORDER, SIZE[0] - _MARKER - _BORDER)
    for x in (_BORDER, (SIZE[1] - _MARKER) // 2, SIZE[1] - _MARKER - _BORDER)
]
_PLACES += [(x, (SIZE[0] - _MARKER) // 2) for x in (500, SIZE[1] - _MARKER - 500)]


@cache
def psf_target() -> np.ndarray:
    """(H, W) of 0 and 1: overlapping disks of many sizes, which have edges in every direction, and markers.

    The pattern must match existing prints in every release, so it uses NumPy's frozen generator and plain arithmetic.
    """
    # The disks: their seed, their number, the least radius, and the smallest one's area over the largest one's.
    seed, disks, least_radius, area_ratio = 2015, 45_000, 7, 0.03
    rng, target = np.random.RandomState(seed), np.ones(SIZE, np.float32)
    # Largest first, so that they do not hide the small ones.
    for radius in np.sort(least_radius / rng.uniform(area_ratio, 1, disks) ** 0.5)[::-1]:
        y, x, ink = rng.randint(SIZE[0]), rng.randint(SIZE[1]), rng.randint(2)
        rows, columns = (
            np.arange(max(at - int(radius), 0), min(at + int(radius) + 1, n))
            for at, n in zip((y, x), SIZE, strict=True)
        )
        disk = (rows[:, None] - y) ** 2 + (columns - x) ** 2 <= radius**2
        target[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1][disk] = ink
    for number, (x, y) in enumerate(_PLACES):
        target[y - _BORDER : y + _MARKER + _BORDER, x - _BORDER : x + _MARKER + _BORDER] = 1
        target[y : y + _MARKER, x : x + _MARKER] = cv2.aruco.generateImageMarker(_dictionary(), number, _MARKER) > 0
    target.flags.writeable = False
    return target


def _dictionary() -> cv2.aruco.Dictionary:
    return cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50)


def find_target(grey: np.ndarray) -> np.ndarray:
    """The homography from the target's pixels to those of `grey`, a linear (H, W) picture."""
    # The quantiles that are stretched to 8 bits for finding the markers.
    stretch_quantiles = (0.02, 0.98)
    low, high = np.quantile(grey, stretch_quantiles)
    levels = ((grey - low) / (high - low + 1e-9) * 255).clip(0, 255).astype(np.uint8)
    options = cv2.aruco.DetectorParameters()
    # The thresholding windows grow with the frame, as its markers do; their step grows too, so that they stay few.
    options.adaptiveThreshWinSizeMax = max(23, max(grey.shape) // 12)
    options.adaptiveThreshWinSizeStep = max(4, options.adaptiveThreshWinSizeMax // 6)
    corners, numbers, _ = cv2.aruco.ArucoDetector(_dictionary(), options).detectMarkers(levels)
    found = () if numbers is None else zip(corners, np.ravel(numbers), strict=True)
    seen = [(c.reshape(4, 2), n) for c, n in found if n < len(_PLACES)]
    if len(seen) < 2:
        raise InputError(
            "the target's markers were not found; fill the frame with a print of `camsim calibrate target`"
        )
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * _MARKER - 0.5
    # Pixels by which a marker's corner may miss the homography and still count for it.
    inlier_distance = 5.0
    homography = cv2.findHomography(
        np.vstack([square + _PLACES[n] for _, n in seen]), np.vstack([c for c, _ in seen]), cv2.RANSAC, inlier_distance
    )[0]
    # The blur's width in each round of refinement: a wide one converges from further away, a narrow one is more exact.
    refine_blurs = (9, 3)
    # A round ends after this many steps, or once the correlation gains less than this.
    refine_steps, refine_tolerance = 40, 1e-6
    # The markers locate the target to a pixel or two. Aligning the whole pattern refines that to a fraction of a pixel.
    picture = grey.astype(np.float32)
    stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, refine_steps, refine_tolerance)
    try:
        for blur in refine_blurs:
            sharp, inside = render_target(homography, grey.shape)
            identity, mask = np.eye(3, dtype=np.float32), inside.astype(np.uint8)
            correction = cv2.findTransformECC(picture, sharp, identity, cv2.MOTION_HOMOGRAPHY, stop, mask, blur)[1]
            homography = np.linalg.inv(correction) @ homography
    except (cv2.error, TypeError):
        raise InputError("the target was found, but could not be matched; keep it flat, still and evenly lit") from None
    return homography


def render_target(homography: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The target as a perfect lens would put it on a `shape` sensor, and the pixels that it covers."""
    zoom = np.sqrt(abs(np.linalg.det(homography / homography[2, 2])))
    # The target is rendered with this many samples across each of its pixels, up to about this many samples in all.
    # More reduce aliasing, and take more memory.
    samples_per_pixel, most_samples = 1.5, 6e7
    fine = int(np.clip(np.ceil(samples_per_pixel / zoom), 2, max(2, np.sqrt(most_samples / (shape[0] * shape[1])))))
    finer = np.array([[fine, 0, (fine - 1) / 2], [0, fine, (fine - 1) / 2], [0, 0, 1]]) @ homography
    large = cv2.warpPerspective(psf_target(), finer, (shape[1] * fine, shape[0] * fine), borderValue=(1,))
    inside = cv2.warpPerspective(np.ones(SIZE, np.uint8), homography, (shape[1], shape[0]), flags=cv2.INTER_NEAREST)
    return cv2.resize(large, (shape[1], shape[0]), interpolation=cv2.INTER_AREA), inside > 0
