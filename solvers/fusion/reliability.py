"""The mask W: where the warped mono frame can be trusted (Li et al. 2019, section 3.2.3).

Pictures are (H, W), gamma-encoded, lightly denoised and equal in exposure. The thresholds are ours.
"""

import cv2
import numpy as np


def _blur(plane: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(plane, (0, 0), sigma)


def _grow(mask: np.ndarray, size: int) -> np.ndarray:
    return cv2.dilate(mask.astype(np.uint8), np.ones((size, size), np.uint8)) > 0


def _slopes(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return cv2.Sobel(plane, cv2.CV_32F, 1, 0, scale=1 / 8), cv2.Sobel(plane, cv2.CV_32F, 0, 1, scale=1 / 8)


def follow(plane: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """plane(x + flow(x)), where `flow` is (H, W, 2)."""
    return cv2.remap(plane, _targets(flow), None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]


def _targets(flow: np.ndarray) -> np.ndarray:
    return flow + np.dstack(list(np.indices(flow.shape[:2], np.float32)[::-1]))


def descriptor_similarity(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cosine between dense SIFT-like descriptors: gradient energy in 8 directions, pooled over an area."""
    dot = own = other = np.zeros_like(first)
    slopes = _slopes(first), _slopes(second)
    for angle in np.arange(8) * np.pi / 4:
        a, b = (
            _blur(np.maximum(x * float(np.cos(angle)) + y * float(np.sin(angle)) - 0.6 * np.hypot(x, y), 0), 1.2)
            for x, y in slopes
        )
        dot, own, other = dot + a * b, own + a * a, other + b * b
    return _blur(dot, 3) / np.sqrt(_blur(own, 3) * _blur(other, 3) + 1e-16)


def cues(colour: np.ndarray, warped: np.ndarray, flow: np.ndarray, back: np.ndarray | None) -> dict[str, np.ndarray]:
    """Each of the paper's tests, as a boolean map. `back` is the reverse flow, if there is one."""
    targets, (height, width) = _targets(flow), colour.shape
    error = np.zeros_like(colour) if back is None else np.linalg.norm(flow + follow(back, flow), axis=2)
    edges = [np.hypot(*_slopes(plane)) for plane in (colour, warped)]
    # What noise alone leaves, judged by the flatter parts of the colour picture.
    floor = min(float(np.quantile(_blur(edges[0], 2), 0.15)), 0.006) + 1e-3
    similarity = descriptor_similarity(colour, warped)
    edges_agree = (2 * _blur(edges[0] * edges[1], 2) + 4 * floor**2) / (
        _blur(edges[0] ** 2 + edges[1] ** 2, 2) + 4 * floor**2
    )
    broken = _grow(np.hypot(*(np.hypot(*_slopes(flow[..., axis])) for axis in (0, 1))) > 0.35, 3)
    textureless = np.maximum(*(_blur(edge, 2) for edge in edges)) < 2.2 * floor
    difference = colour - warped
    difference = _blur((difference - _blur(difference, 8)) ** 2, 1.5)
    # Noise, and the part of an edge's contrast that the two sensors may see differently.
    allowed = 6 * float(np.quantile(difference, 0.4)) + 0.15 * _blur(edges[0], 1.5) ** 2 + 1e-5
    return {
        "consistent": error < 1.5,
        "in view": (targets > -0.5).all(2) & (targets < (width - 0.5, height - 0.5)).all(2),
        "similar": similarity > 0.75,
        "textureless": textureless,
        "occluded": (edges_agree < 0.5) | broken | (difference > allowed),
        "regular texture": broken & ((similarity > 0.9) | textureless) & (difference < 0.5 * allowed),
    }


def reliability(found: dict[str, np.ndarray]) -> np.ndarray:
    """W from the cues, from 0 to 1 with soft borders. It is all zero if the pictures show different scenes."""
    textured = found["in view"] & ~found["textureless"]
    if (found["consistent"] & found["similar"])[textured].sum() < 0.3 * textured.sum():
        return np.zeros(textured.shape, np.float32)
    trusted = (found["consistent"] | found["similar"] | found["textureless"]) & ~found["occluded"]
    trusted = (trusted | found["regular texture"]) & found["in view"]
    return _blur(trusted.astype(np.float32), 2.5) * found["in view"]
