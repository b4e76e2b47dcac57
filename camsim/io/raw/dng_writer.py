"""Write a restored colour image as a DNG, for the raw converter or pipeline that a user already has."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from camsim.imaging.color import SRGB_TO_XYZ

#: A pedestal preserves noise that falls below black. Clipping it would lift the shadows.
DNG_BLACK = 256
_D65 = 21


def store_dng(
    path: Path, codes: np.ndarray, gains: np.ndarray, matrix: np.ndarray, bayer: bool, orientation: int = 1
) -> None:
    """Write (H, W, 3) camera RGB, from `DNG_BLACK` to 65535: linear, or sampled again as an RGGB mosaic.

    Args:
        gains: the white balance.
        matrix: from balanced camera RGB to linear sRGB.
    """
    neutral = np.min(gains) / np.asarray(gains, float)
    to_camera = neutral[:, None] * np.linalg.inv(SRGB_TO_XYZ @ np.asarray(matrix, float))

    def fractions(values: np.ndarray) -> list[int]:
        return [part for value in values.flat for part in (round(value * 1e6), 10**6)]

    planes = 1 if bayer else 3
    tags: list[Any] = [
        ("Make", "s", 0, "camsim"),
        ("Model", "s", 0, "restored"),
        ("Orientation", "H", 1, orientation),
        ("DNGVersion", "B", 4, (1, 4, 0, 0)),
        ("DNGBackwardVersion", "B", 4, (1, 1, 0, 0)),
        ("UniqueCameraModel", "s", 0, "camsim restored"),
        ("BlackLevel", "H", planes, (DNG_BLACK,) * planes),
        ("WhiteLevel", "H", planes, (65535,) * planes),
        ("ColorMatrix1", "2i", 9, fractions(to_camera)),
        ("AsShotNeutral", "2I", 3, fractions(neutral)),
        ("CalibrationIlluminant1", "H", 1, _D65),
    ]
    if bayer:
        channel = np.add.outer(np.arange(codes.shape[0]) % 2, np.arange(codes.shape[1]) % 2)
        codes = np.take_along_axis(codes, channel[..., None], -1)[..., 0]
        tags += [("CFARepeatPatternDim", "H", 2, (2, 2)), ("CFAPattern", "B", 4, (0, 1, 1, 2))]
    tifffile.imwrite(
        path,
        codes,
        photometric=PHOTOMETRIC.CFA if bayer else PHOTOMETRIC.LINEAR_RAW,
        planarconfig=None if bayer else "contig",
        subfiletype=0,
        extratags=tags,
        software="camsim",
        metadata=None,
    )
