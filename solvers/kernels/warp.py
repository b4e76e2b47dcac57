"""Warping by a flow that is the same within each block, which a CPU does many times faster than any other."""

import math
from ctypes import c_void_p

import torch
from torch import Tensor

from solvers.kernels import library
from solvers.kernels.paths import FastPath, are_plain


def warped(image: Tensor, flow: Tensor, block: int) -> Tensor:
    """Each pixel takes the value that lies `flow` away. Borders are replicated.

    It interpolates by a windowed sinc. Bicubic interpolation sharpens a little, which cost 2 dB over a few frames.

    Args:
        image: (N, C, H, W).
        flow: (N, 2, H / block, W / block), rounded up: pixels right and down.
        block: 8 or 16.
    """
    (count, planes, height, width), plain = image.shape, image.dtype == flow.dtype == torch.float32
    assert block in (8, 16) and flow.shape == (count, 2, -(-height // block), -(-width // block))
    if image.is_cpu and plain and are_plain(image, flow) and library.built() and C_WARP.works(image.device):
        image, result = image.contiguous(), image.new_empty(image.shape)
        for tensors in zip(image, flow.contiguous(), result, strict=True):
            library.library().camsim_warp(*(c_void_p(t.data_ptr()) for t in tensors), planes, height, width, block)
        return result
    (columns, across), (rows, down) = (
        _taps(flow[:, axis], block, size, axis) for axis, size in enumerate((width, height))
    )
    places = (rows[..., None] * width + columns[..., None, :])[:, None]
    windows = (
        image.flatten(2).gather(2, places.flatten(2).expand(-1, planes, -1)).view(count, planes, *places.shape[2:])
    )
    blocks = down[:, None] @ windows @ across[:, None].mT
    return blocks.transpose(3, 4).flatten(4).flatten(2, 3)[..., :height, :width]


def _taps(shifts: Tensor, block: int, size: int, axis: int) -> tuple[Tensor, Tensor]:
    """For each block, the rows or columns that it reads, and the matrix that interpolates them. Axis 0 is x."""
    # Must match `TAPS` in `warp.c`.
    taps = 8
    shifts = shifts.nan_to_num(-math.inf).clamp(-size - taps, size + taps)
    whole, lines = shifts.floor(), torch.arange(block + taps - 1, device=shifts.device) - (taps // 2 - 1)
    starts = block * torch.arange(shifts.shape[2 - axis], device=shifts.device)
    first = whole.long() + (starts[:, None] if axis else starts)
    distance = lines - torch.arange(block, device=shifts.device)[:, None] - (shifts - whole)[..., None, None]
    weights = distance.sinc() * (1 - (distance / (taps / 2)).square()).clamp_min(0).square()
    return (first[..., None] + lines).clamp(0, size - 1), weights / weights.sum(-1, keepdim=True)


def _example(device: torch.device) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    shapes = ((1, 2, 21, 45), (1, 2, 2, 3))
    image, flow = (torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32) for shape in shapes)
    return [warped(image, 3 * flow, 16)]


C_WARP = FastPath("the C kernel for warps", _example)
