"""The mask W: where the warped mono frame can be trusted (Li et al. 2019, section 3.2.3).

Pictures are (H, W), gamma-encoded, lightly denoised and equal in exposure. The thresholds are ours.
"""

import cv2
import numpy as np

from camsim.imaging.warps import array_targets, warp_array
from solvers.multiframe.fusion.flow import blur

# Blurs are Gaussian sigmas in pixels. A wider one makes its test less noisy, and less exact about where it fails.

# Gradients under this many times the noise floor count as textureless. More trusts more faint areas, whatever the flow.
_TEXTURELESS = 2.2


def _slopes(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return cv2.Sobel(plane, cv2.CV_32F, 1, 0, scale=1 / 8), cv2.Sobel(plane, cv2.CV_32F, 0, 1, scale=1 / 8)


def _descriptor_similarity(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cosine between dense SIFT-like descriptors: gradient energy in 8 directions, pooled over an area."""
    dot = own = other = np.zeros_like(first)
    slopes = _slopes(first), _slopes(second)
    # A gradient counts towards a direction by how far their cosine exceeds this. More tells directions apart more
    # sharply.
    least_cosine = 0.6
    # Blurs that pool each direction's energy, and then the comparison of the descriptors.
    cell_blur, descriptor_blur = 1.2, 3
    for angle in np.arange(8) * np.pi / 4:
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        a, b = (blur(np.maximum(x * cos + y * sin - least_cosine * np.hypot(x, y), 0), cell_blur) for x, y in slopes)
        dot, own, other = dot + a * b, own + a * a, other + b * b
    return blur(dot, descriptor_blur) / np.sqrt(blur(own, descriptor_blur) * blur(other, descriptor_blur) + 1e-16)


def cues(colour: np.ndarray, warped: np.ndarray, flow: np.ndarray, back: np.ndarray | None) -> dict[str, np.ndarray]:
    """Each of the paper's tests, as a boolean map. `back` is the reverse flow, if there is one."""
    targets, (height, width) = array_targets(flow), colour.shape
    error = np.zeros_like(colour) if back is None else np.linalg.norm(flow + warp_array(back, flow), axis=2)
    edges = [np.hypot(*_slopes(plane)) for plane in (colour, warped)]
    # The blur that pools the strength of edges.
    edge_blur = 2
    # The noise floor is this quantile of the gradient. It is capped, so that a fully textured frame is not taken for
    # noise.
    flat_quantile, most_floor = 0.15, 0.006
    # Added to the floor, so that flat areas count as flat in a noise-free picture too.
    least_floor = 1e-3
    floor = min(float(np.quantile(blur(edges[0], edge_blur), flat_quantile)), most_floor) + least_floor
    similarity = _descriptor_similarity(colour, warped)
    # Edges whose energy is under about this many times the noise floor's always count as agreeing.
    faint_edges = 4
    # 2ab / (a^2 + b^2) is 1 for edges of equal strength, and 0 where only one picture has an edge.
    shared_energy = 2 * blur(edges[0] * edges[1], edge_blur) + faint_edges * floor**2
    total_energy = blur(edges[0] ** 2 + edges[1] ** 2, edge_blur) + faint_edges * floor**2
    edges_agree = shared_energy / total_energy
    flow_change = np.hypot(*(np.hypot(*_slopes(flow[..., axis])) for axis in (0, 1)))
    # The flow is discontinuous where its gradient exceeds this, and in a square of this side around such pixels.
    flow_jump, jump_window = 0.35, 3
    discontinuous = cv2.dilate((flow_change > flow_jump).astype(np.uint8), np.ones((jump_window,) * 2, np.uint8)) > 0
    textureless = np.maximum(*(blur(edge, edge_blur) for edge in edges)) < _TEXTURELESS * floor
    difference = colour - warped
    # Differences coarser than the first blur are attributed to the sensors. The second blur pools the rest.
    shading_blur, difference_blur = 8, 1.5
    difference = blur((difference - blur(difference, shading_blur)) ** 2, difference_blur)
    # The squared difference may be this many times its own value at this quantile, plus this share of the squared
    # gradient. More tolerates more noise, and lets more ghosts through.
    noise_allowance, noise_quantile, edge_allowance = 6, 0.4, 0.15
    # Noise, and the part of an edge's contrast that the two sensors may see differently.
    from_noise = noise_allowance * float(np.quantile(difference, noise_quantile))
    allowed = from_noise + edge_allowance * blur(edges[0], difference_blur) ** 2 + 1e-5
    # Cosines above which descriptors count as similar, and as similar enough to override a discontinuity in the flow.
    # More trusts less.
    similar, very_similar = 0.75, 0.9
    # The largest forward-backward error of the flow, in pixels. More trusts more.
    round_trip = 1.5
    # Edges that agree less than this, from 0 to 1, mark an occlusion. More trusts less.
    least_agreement = 0.5
    # At a discontinuity in the flow, the difference must be under this share of `allowed`.
    jump_allowance = 0.5
    return {
        "consistent": error < round_trip,
        "in view": (targets > -0.5).all(2) & (targets < (width - 0.5, height - 0.5)).all(2),
        "similar": similarity > similar,
        "textureless": textureless,
        "occluded": (edges_agree < least_agreement) | discontinuous | (difference > allowed),
        # In a repeating pattern the flow may jump by a period, and still land on the right picture.
        "regular texture": discontinuous
        & ((similarity > very_similar) | textureless)
        & (difference < jump_allowance * allowed),
    }


def reliability(found: dict[str, np.ndarray]) -> np.ndarray:
    """W from the cues, from 0 to 1 with soft borders. It is all zero if the pictures show different scenes."""
    textured = found["in view"] & ~found["textureless"]
    # If less than this share of the texture matches, the scenes differ. More also rejects true pairs that match poorly.
    least_matched = 0.3
    if (found["consistent"] & found["similar"])[textured].sum() < least_matched * textured.sum():
        return np.zeros(textured.shape, np.float32)
    trusted = (found["consistent"] | found["similar"] | found["textureless"]) & ~found["occluded"]
    trusted = (trusted | found["regular texture"]) & found["in view"]
    # The blur that softens W's borders.
    border_blur = 2.5
    return blur(trusted.astype(np.float32), border_blur) * found["in view"]
