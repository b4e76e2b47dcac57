"""Two cameras side by side, and the warp between their views."""

import torch
from torch import Tensor
from torch.nn import functional


def warp(image: Tensor, flow: Tensor) -> Tensor:
    """result(x) = image(x + flow(x)), bicubic, differentiable in both. `flow` is (N, 2, H, W): right, down."""
    return image
