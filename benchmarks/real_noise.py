"""Restoration under a real sensor's noise. The later frames of a hand-held burst serve as the truth for the first."""

from pathlib import Path

import cv2
import cyclopts
import numpy as np
import torch
from torch import Tensor

import camsim
import solvers

from common import row

METHODS = ("sequential", "direct", "full", "fast", "unrolled")
# Pixels at the edge that the hand may have moved out of view.
BORDER = 100


def registered(images: list[Tensor]) -> Tensor:
    """All but the first image, in the first one's view. OpenCV aligns them, so that camsim does not judge itself."""
    pictures = [image[0].permute(1, 2, 0).contiguous().numpy() for image in images]
    first, *greys = (np.sqrt(cv2.GaussianBlur(each.mean(2), (0, 0), 1.5).clip(0)) for each in pictures)
    homography, moved = np.eye(3, dtype=np.float32), []
    for picture, grey in zip(pictures[1:], greys, strict=True):
        homography = cv2.findTransformECC(first, grey, homography, cv2.MOTION_HOMOGRAPHY)[1]
        how = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        moved.append(cv2.warpPerspective(picture, homography, grey.shape[::-1], flags=how))
    return torch.from_numpy(np.stack(moved)).permute(0, 3, 1, 2)


@torch.no_grad()
def main(burst: Path, camera: Path, merged: int = 4, peak: float = 1 / 16) -> None:
    """Figures are PSNRs of linear values, in dB, where the scene is darker than `peak`.

    Args:
        burst: a folder of raw frames of a still scene, at least two more than `merged`.
        camera: their tile and levels. The noise is estimated.
        merged: how many of the first frames `restore_burst` gets. Only the frames after those make the truth.
        peak: the level that is taken as white.
    """
    frames = [camsim.RawFile(path, camsim.Camera.load(camera))[0] for path in sorted(burst.iterdir())]
    raws = torch.cat([frame.raw for frame in frames])
    known = solvers.with_noise(raws[:1], frames[0].camera)
    later = registered([solvers.restore(raw, known, "sequential") for raw in raws.split(1)])[merged - 1 :]
    inner = (..., slice(BORDER, -BORDER), slice(BORDER, -BORDER))
    truths = later[0::2].mean(0)[inner], later[1::2].mean(0)[inner]
    dark = torch.nn.functional.max_pool2d(later.mean(0).amax(0)[inner][None], 9, 1, 4)[0] < peak
    gain = solvers.exposure_gains(raws[:1], known)
    images = {method: solvers.restore(raws[:1], known, method, gain=gain) for method in METHODS}
    images[f"{merged} frames, by restore_burst"] = solvers.restore_burst(raws[:merged], known)
    for name, image in images.items():
        # The two truths have independent noise, which therefore drops out of the product of the two errors.
        squared = ((image[0][inner] - truths[0]) * (image[0][inner] - truths[1]))[:, dark].mean()
        row(name, float(10 * torch.log10(peak**2 / squared)))


if __name__ == "__main__":
    cyclopts.run(main)
