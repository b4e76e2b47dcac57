"""Flow and disparity files."""

from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.io.pictures.images import read_pixels


def read_flow(path: str | Path) -> Tensor:
    """(1, 2, H, W) from a .flo file, or (1, 1 or 2, H, W) from a .pfm, array or image whose values are pixels.

    Unknown values, which the first two mark as huge or infinite, become zero.
    """
    path = Path(path)
    if path.suffix.lower() not in (".flo", ".pfm"):
        return torch.from_numpy(np.ascontiguousarray(read_pixels(path)[0], np.float32))[None]
    data = path.read_bytes() if path.is_file() else b""
    width, height = (int.from_bytes(data[at : at + 4], "little") for at in (4, 8))
    flow = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED) if data[:2] == b"Pf" else None
    if data[:4] == b"PIEH" and len(data) == 12 + 8 * width * height > 12:
        flow = np.frombuffer(data, "<f4", offset=12).reshape(height, width, 2)
    if flow is None:
        raise InputError(f"{path}: is missing, or not a whole .flo or one-channel .pfm file; check the path")
    return torch.from_numpy(np.atleast_3d(np.where(np.abs(flow) < 1e8, flow, 0)).transpose(2, 0, 1).copy())[None]


def draw_flow(flow: Tensor) -> np.ndarray:
    """The first flow of (N, 2, H, W) in the usual colour wheel, (3, H, W) from 0 to 1."""
    from torchvision.utils import flow_to_image

    return flow_to_image(flow[0].detach().float().cpu()).numpy() / 255
