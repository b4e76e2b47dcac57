"""JPEG files made on a GPU, by nvJPEG through torchvision. Only the file then crosses to the host."""

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.io.pictures.images import JPEG_QUALITY, turns
from solvers.kernels.paths import FastPath


def encodes_jpeg(device: torch.device) -> bool:
    return device.type == "cuda" and CARD_JPEG.works(device)


def jpeg(picture: Tensor, orientation: int = 1) -> np.ndarray:
    """The bytes of a file that holds (H, W, 3) upright. The picture must be finished, on whichever stream."""
    from torchvision.io import encode_jpeg  # late: it takes a second to load

    transposed, flips = turns(orientation)
    # On a stream of its own, it does not wait for the frames that were queued after this one.
    with torch.cuda.stream(torch.cuda.Stream(picture.device)):
        planes = picture.permute(2, 1, 0) if transposed else picture.permute(2, 0, 1)
        return encode_jpeg(planes.flip(flips).contiguous(), JPEG_QUALITY).cpu().numpy()


def _example(device: torch.device) -> list[Tensor]:
    """The centres of four coloured squares. Two encoders agree on those to within a few codes."""
    colours = np.array([[(200, 40, 40), (40, 200, 40)], [(40, 40, 200), (128, 128, 128)]], np.uint8)
    picture = colours.repeat(32, 0).repeat(32, 1)
    if CARD_JPEG.works(device):
        decoded = cv2.imdecode(jpeg(torch.from_numpy(picture).to(device)), cv2.IMREAD_COLOR)
        picture = np.asarray(decoded, np.uint8)[..., ::-1]
    return [torch.from_numpy(picture[16::32, 16::32] // 4)]


CARD_JPEG = FastPath("the card's JPEG encoder", _example)
