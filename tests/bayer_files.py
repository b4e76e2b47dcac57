"""A 12-bit Bayer camera, and its frames as codes and as DNG files."""

import numpy as np
import tifffile

from helpers import camera

LEVELS = {"black": 256, "white": 4095}
NOISE = {"shot": 1e-4, "read": 5e-4}


def bayer(**tables):
    return camera("rggb", **{"noise": NOISE, "levels": LEVELS} | tables)


def codes(raw):
    return (raw[0, 0] * 3839 + 256).round().numpy().astype(np.uint16)


def write_dng(path, pixels, *tags, black=256):
    tags += (50706, "B", 4, (1, 4, 0, 0)), (50714, "H", 1, black), (50717, "H", 1, 4095)
    tags += (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))
    tifffile.imwrite(path, pixels, photometric=32803, subfiletype=0, extratags=tags, metadata=None)
