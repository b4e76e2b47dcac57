"""Flow and disparity files."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.io.images import read_pixels


def read_flow(path: Path) -> Tensor:
    """(1, 2, H, W) from Middlebury's .flo, or (1, 1 or 2, H, W) from an array or image whose values are pixels."""
    if path.suffix.lower() != ".flo":
        return torch.from_numpy(np.ascontiguousarray(read_pixels(path)[0], np.float32))[None]
    data = path.read_bytes() if path.is_file() else b""
    width, height = (int.from_bytes(data[at : at + 4], "little") for at in (4, 8))
    if data[:4] != b"PIEH" or len(data) != 12 + 8 * width * height or not width * height:
        raise InputError(f"{path}: is missing or not a whole .flo file; check the path")
    flow = np.frombuffer(data, "<f4", offset=12).reshape(height, width, 2)
    # The format marks unknown flow with huge values.
    return torch.from_numpy(np.where(np.abs(flow) < 1e8, flow, 0).transpose(2, 0, 1).copy())[None]


def draw_flow(flow: Tensor) -> np.ndarray:
    """The first flow of (N, 2, H, W) in the usual colour wheel, (3, H, W) from 0 to 1."""
    from torchvision.utils import flow_to_image

    return flow_to_image(flow[0].detach().float().cpu()).numpy() / 255
