"""The precision that networks run in. Solves always keep the frame's own."""

import torch
from torch import Tensor, nn

from camsim.transforms import is_differentiated, is_learning


def network_dtype(network: nn.Module, frame: Tensor, *others: Tensor) -> torch.dtype:
    """Half precision on CUDA, whose tensor cores want it, unless gradients flow: they would underflow."""
    differentiated = is_learning(network) or (torch.is_grad_enabled() and is_differentiated(frame, *others))
    on_cuda = frame.device.type in ("cuda", "meta")
    return torch.float16 if on_cuda and frame.dtype == torch.float32 and not differentiated else frame.dtype
