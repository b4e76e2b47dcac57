"""Find a 24-patch chart in a picture."""

from itertools import product

import cv2
import numpy as np

#: (column, row) of each patch's centre, in reading order.
PATCHES = np.array([(x, y) for y in range(4) for x in range(6)], float)
# A refit needs this many squares, in this many rows and columns; and a chart needs this many squares.
_FEWEST_TO_FIT, _FEWEST_LINES, _FEWEST_SQUARES = 6, 3, 8


def project(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(..., 2) points, as (x, y), under a homography."""
    return cv2.perspectiveTransform(points.reshape(1, -1, 2).astype(float), homography).reshape(points.shape)


def from_corners(corners: np.ndarray) -> list[np.ndarray]:
    """Homographies from chart to picture, given the outer corners of the patches in order around them."""
    # In cells, of which a patch fills 0.9. Any corner may come first, and the order may run either way.
    outer = np.array([(-0.45, -0.45), (5.45, -0.45), (5.45, 3.45), (-0.45, 3.45)], np.float32)
    turns = (np.roll(way, turn, 0) for way in (corners, corners[::-1]) for turn in range(4))
    return [cv2.getPerspectiveTransform(outer, np.ascontiguousarray(turn, np.float32)) for turn in turns]


def read_patches(planes: np.ndarray, homography: np.ndarray) -> np.ndarray | None:
    """(24, C): the mean of the middle of each patch; None if one is outside the picture."""
    # A patch is read up to this far from its centre, in cells, at this many points each way.
    # Further averages more noise away, but needs the chart placed more exactly.
    read_radius, read_points = 0.22, 15
    inner = np.array(list(product(np.linspace(-read_radius, read_radius, read_points), repeat=2)))
    points = np.nan_to_num(project(homography, PATCHES[:, None] + inner))
    x, y = np.moveaxis(points.clip(-1, 1e6).round().astype(int), -1, 0)
    if x.min() < 0 or y.min() < 0 or x.max() >= planes.shape[2] or y.max() >= planes.shape[1]:
        return None
    return planes[:, y, x].mean(-1).T


def candidates(picture: np.ndarray) -> list[np.ndarray]:
    """Homographies under which many flat squares of (C, H, W) `picture` fall on the chart's patches."""
    # The picture is shrunk to this longer side. Larger finds smaller charts, and takes longer.
    working_side = 1000
    scale = min(1.0, working_side / max(picture.shape[1:]))
    # Patches of a few pixels have no flat middle until they are enlarged.
    return _at_scale(picture, scale) + (_at_scale(picture, 2.0) if 2 * max(picture.shape[1:]) <= working_side else [])


def _at_scale(picture: np.ndarray, scale: float) -> list[np.ndarray]:
    resampling = cv2.INTER_AREA if scale <= 1 else cv2.INTER_CUBIC
    pixels = np.moveaxis(picture[:3], 0, -1).astype(np.float32)
    small = cv2.resize(pixels, None, fx=scale, fy=scale, interpolation=resampling)
    # Resizing keeps the pixels' outer corners in place, not their centres.
    back = np.array([[1, 0, (1 - scale) / 2], [0, 1, (1 - scale) / 2], [0, 0, scale]]) / scale
    centres, sides = _squares(np.sqrt(small.clip(0)).reshape(*small.shape[:2], -1))
    best: tuple[np.ndarray, np.ndarray] | None = None
    # The largest squares each seed a grid, which takes in the squares whose log side is within this of the seed's.
    most_seeds, size_tolerance = 150, 0.35
    for seed in np.argsort(-sides)[:most_seeds]:
        near = centres[np.abs(np.log(sides / sides[seed])) < size_tolerance]
        lattice = _lattice(centres[seed], near, sides[seed])
        if lattice is not None and (best is None or len(lattice[1]) > len(best[1])):
            best = lattice
    if best is None or len(best[1]) < _FEWEST_SQUARES:
        return []
    homography, cells = best
    found = []
    # A candidate position must cover this share of the grid's squares. Lower gives more candidates to check.
    least_covered = 0.7
    origins = [range(int(low) - 3, int(high) + 4) for low, high in zip(cells.min(0), cells.max(0), strict=True)]
    # The grid does not tell which way up the chart is, or where it starts, so every turn, flip and origin is tried.
    for (across, down), flip_x, flip_y in product(((0, 1), (1, 0)), (1, -1), (1, -1)):
        turn = np.eye(3)[:, [across, down, 2]] * [flip_x, flip_y, 1]
        for origin in product(*origins):
            turn[:2, 2] = origin
            on_chart = project(np.linalg.inv(turn), cells).round()
            if ((on_chart >= 0) & (on_chart <= (5, 3))).all(1).sum() >= least_covered * min(len(cells), 24):
                found.append(back @ homography @ turn)
    return found


def _squares(picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and sides of flat, four-sided regions."""
    # The blur before edges are taken, in pixels. More resists noise, but closes the gaps between small patches.
    edge_sigma = 0.9
    smooth = cv2.GaussianBlur(picture, (0, 0), edge_sigma).reshape(picture.shape)
    edges = np.hypot(*np.gradient(smooth, axis=(0, 1))).max(-1)
    found: list[tuple[float, float, float]] = []
    # Thresholds for flat regions, in multiples of the median gradient. Each is tried, since contrast and noise vary.
    flat_levels = (1.5, 2.5, 4, 7, 12)
    # A square's side is over this many pixels, and fits this many times into the picture's longer side.
    least_side, fewest_across = 5, 5
    # Its largest aspect ratio, and the least share of its bounding box that it fills. Looser limits accept more
    # perspective, but also more clutter.
    most_aspect, least_fill = 1.7, 0.75
    # Squares whose centres are within this share of a side are duplicates, found at two thresholds.
    same_square = 0.4
    for level in np.median(edges) * np.array(flat_levels) + 1e-4:
        for contour in cv2.findContours((edges < level).astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]:
            (x, y), (wide, tall), _ = cv2.minAreaRect(contour)
            side = np.sqrt(wide * tall)
            if not least_side < side < max(edges.shape) / fewest_across:
                continue
            square = max(wide, tall) < most_aspect * min(wide, tall) and cv2.contourArea(contour) > least_fill * side**2
            if square and all(np.hypot(x - u, y - v) > same_square * max(s, side) for u, v, s in found):
                found.append((x, y, side))
    table = np.reshape(found, (-1, 3))
    return table[:, :2], table[:, 2]


def _lattice(seed: np.ndarray, points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Grow a grid outwards from `seed`: the homography from cells to pixels, and the cells that hold a point."""
    # A seed's neighbours lie within this many sides, and the cosine between the grid's axes is under this.
    neighbour_sides, most_cosine = 2.6, 0.4
    # The axes are the step to the nearest neighbour, and the next shortest step that is roughly perpendicular to it.
    steps = sorted(
        (p - seed for p in points if side < np.hypot(*(p - seed)) < neighbour_sides * side), key=lambda v: np.hypot(*v)
    )
    second = next((v for v in steps[1:] if abs(v @ steps[0]) < most_cosine * np.hypot(*v) * np.hypot(*steps[0])), None)
    if second is None:
        return None
    homography = np.vstack([np.column_stack([steps[0], second, seed]), [0, 0, 1]])
    # How far the grid reaches in each round, in cells. It is refitted between them, so that it follows perspective.
    radii = (1.5, 2.5, 3.5, 5.5)
    # A square within this share of a cell from a node is on the grid. More tolerates distortion, but admits outliers.
    on_grid = 0.2
    for radius in radii:
        cells = project(np.linalg.inv(homography), points)
        on = (np.abs(cells - cells.round()).max(1) < on_grid) & (np.abs(cells).max(1) < radius)
        if on.sum() >= _FEWEST_TO_FIT and min(len(set(axis)) for axis in cells[on].round().T) >= _FEWEST_LINES:
            homography = cv2.findHomography(cells[on].round(), points[on])[0]
            if homography is None or abs(np.linalg.det(homography)) < 1e-9:
                return None
    return homography, cells[on].round()
