"""Find a 24-patch chart in a picture."""

from itertools import product

import cv2
import numpy as np

#: (column, row) of each patch's centre, in reading order.
PATCHES = np.array([(x, y) for y in range(4) for x in range(6)], float)


def project(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    return cv2.perspectiveTransform(points.reshape(1, -1, 2).astype(float), homography).reshape(points.shape)


def from_corners(corners: np.ndarray) -> list[np.ndarray]:
    """Homographies from chart to picture, given the outer corners of the patches in order around them."""
    outer = np.array([(-0.45, -0.45), (5.45, -0.45), (5.45, 3.45), (-0.45, 3.45)], np.float32)
    turns = (np.roll(way, turn, 0) for way in (corners, corners[::-1]) for turn in range(4))
    return [cv2.getPerspectiveTransform(outer, np.ascontiguousarray(turn, np.float32)) for turn in turns]


def read_patches(planes: np.ndarray, homography: np.ndarray) -> np.ndarray | None:
    """(24, C): the mean of the middle of each patch; None if one is outside the picture."""
    inner = np.array(list(product(np.linspace(-0.22, 0.22, 15), repeat=2)))
    x, y = np.moveaxis(
        np.nan_to_num(project(homography, PATCHES[:, None] + inner)).clip(-1, 1e6).round().astype(int), -1, 0
    )
    if x.min() < 0 or y.min() < 0 or x.max() >= planes.shape[2] or y.max() >= planes.shape[1]:
        return None
    return planes[:, y, x].mean(-1).T


def candidates(picture: np.ndarray) -> list[np.ndarray]:
    """Homographies under which many flat squares of (C, H, W) `picture` fall on the chart's patches."""
    scale = min(1.0, 1000 / max(picture.shape[1:]))
    small = cv2.resize(
        np.moveaxis(picture[:3], 0, -1).astype(np.float32), None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA
    )
    centres, sides = _squares(np.sqrt(small.clip(0)).reshape(*small.shape[:2], -1))
    best: tuple[np.ndarray, np.ndarray] | None = None
    for seed in np.argsort(-sides)[:150]:
        near = centres[np.abs(np.log(sides / sides[seed])) < 0.35]
        lattice = _lattice(centres[seed], near, sides[seed])
        if lattice is not None and (best is None or len(lattice[1]) > len(best[1])):
            best = lattice
    if best is None or len(best[1]) < 8:
        return []
    homography, cells = best
    found = []
    for (across, down), flip_x, flip_y in product(((0, 1), (1, 0)), (1, -1), (1, -1)):
        turn = np.eye(3)[:, [across, down, 2]] * [flip_x, flip_y, 1]
        for origin in product(
            *(range(int(low) - 3, int(high) + 4) for low, high in zip(cells.min(0), cells.max(0), strict=True))
        ):
            turn[:2, 2] = origin
            on_chart = project(np.linalg.inv(turn), cells).round()
            if ((on_chart >= 0) & (on_chart <= (5, 3))).all(1).sum() >= 0.7 * min(len(cells), 24):
                found.append(np.diag([1 / scale, 1 / scale, 1]) @ homography @ turn)
    return found


def _squares(picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and sides of flat, four-sided regions."""
    smooth = cv2.GaussianBlur(picture, (0, 0), 0.9).reshape(picture.shape)
    edges = np.hypot(*np.gradient(smooth, axis=(0, 1))).max(-1)
    found: list[tuple[float, float, float]] = []
    for level in np.median(edges) * np.array([1.5, 2.5, 4, 7, 12]) + 1e-4:
        for contour in cv2.findContours((edges < level).astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]:
            (x, y), (wide, tall), _ = cv2.minAreaRect(contour)
            side = np.sqrt(wide * tall)
            square = 5 < side < max(edges.shape) / 5 and max(wide, tall) < 1.7 * min(wide, tall)
            if (
                square
                and cv2.contourArea(contour) > 0.75 * side**2
                and all(np.hypot(x - u, y - v) > 0.4 * max(s, side) for u, v, s in found)
            ):
                found.append((x, y, side))
    table = np.reshape(found, (-1, 3))
    return table[:, :2], table[:, 2]


def _lattice(seed: np.ndarray, points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Grow a grid outwards from `seed`: the homography from cells to pixels, and the cells that hold a point."""
    steps = sorted((p - seed for p in points if side < np.hypot(*(p - seed)) < 2.6 * side), key=lambda v: np.hypot(*v))
    second = next((v for v in steps[1:] if abs(v @ steps[0]) < 0.4 * np.hypot(*v) * np.hypot(*steps[0])), None)
    if second is None:
        return None
    homography = np.vstack([np.column_stack([steps[0], second, seed]), [0, 0, 1]])
    for reach in (1.5, 2.5, 3.5, 5.5):
        cells = project(np.linalg.inv(homography), points)
        on = (np.abs(cells - cells.round()).max(1) < 0.2) & (np.abs(cells).max(1) < reach)
        if on.sum() >= 6 and min(len(set(axis)) for axis in cells[on].round().T) >= 3:
            homography = cv2.findHomography(cells[on].round(), points[on])[0]
            if homography is None or abs(np.linalg.det(homography)) < 1e-9:
                return None
    return homography, cells[on].round()
