"""A linear map that repeats with the tile, applied as one convolution."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from camsim.torch_tools import is_transformed
from solvers.kernels.fusion import Fused
from solvers.kernels.lazy import Lazy
from solvers.kernels.library import MOST_ROWS
from solvers.kernels.operators import as_given, computed, deferred
from solvers.kernels.rows import Rows


def block_for(period: tuple[int, int]) -> tuple[int, int]:
    """The size of a block of outputs computed together: whole tiles, and at least 2x4 pixels to fill vector units."""
    return period[0] * math.ceil(2 / period[0]), period[1] * math.ceil(4 / period[1])


class Polyphase:
    """Each block of output pixels is a matrix times an input window: the block, and `reach` pixels on every side.

    A run of pixels in a row is passed to the convolution as channels, which in channels-last memory is a
    view. So the frame is never split into its sites' planes.

    Args:
        taps: (block rows, block columns, outputs, window rows, window columns, inputs).
    """

    def __init__(self, taps: Tensor) -> None:
        rows, columns, self.outputs, height, width, _ = taps.shape
        self.taps = taps
        self.block, self.reach = (rows, columns), (height - rows) // 2
        self._spare = -width % columns  # columns of zeros that complete the window's last run
        runs = functional.pad(taps, (0, 0, 0, self._spare)).flatten(0, 2).unflatten(2, (-1, columns)).flatten(3)
        self.weight = runs.contiguous().permute(0, 3, 1, 2)

    def padded_size(self, size: tuple[int, int]) -> tuple[int, int]:
        """The size of input that `valid` needs for an output of `size`. It starts `reach` pixels above and left."""
        rows, columns = self.block
        height = (size[0] + rows - 1) // rows * rows
        width = (size[1] + columns - 1) // columns * columns
        return height + 2 * self.reach, width + 2 * self.reach + self._spare

    def valid(self, padded: Any) -> Any:
        """(N, inputs, *`padded_size`) -> (N, outputs, H, W)."""
        if isinstance(padded, Rows):
            if self.taps.shape[3] <= MOST_ROWS:
                return padded.convolved(self.taps, self.block, planar=True)
            return Rows.of(self.valid(computed(padded)[0]))
        if isinstance(padded, Fused):
            return Fused.of(self._blocks(padded.for_convolution())).unfolded(self.block, sites_first=True)
        pixels = self._blocks(padded).permute(0, 2, 3, 1).unflatten(3, (*self.block, self.outputs)).transpose(2, 3)
        return pixels.flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)

    def _blocks(self, padded: Tensor) -> Tensor:
        (rows, columns), (count, inputs, height, width) = self.block, padded.shape
        runs = padded.permute(0, 2, 3, 1).reshape(count, height, width // columns, columns * inputs).permute(0, 3, 1, 2)
        return precise_convolution(runs, self.weight, (rows, 1))

    def periodic(self, frame: Tensor) -> Tensor:
        """(N, inputs, H, W) -> (N, outputs, H, W), with borders that wrap around."""
        (height, width), reach = frame.shape[2:], self.reach
        tall, wide = self.padded_size((height, width))
        if isinstance(source := deferred(frame, self.taps), Lazy):
            return as_given(self.valid(source.wrapped((tall, wide), -reach))[..., :height, :width], frame)
        pixels = frame.permute(0, 2, 3, 1)
        padded = pixels.new_empty(len(frame), tall, wide, frame.shape[1])
        rows = slice(reach, reach + height)
        padded[:, rows, reach : reach + width] = pixels
        padded[:, rows, :reach] = pixels[:, :, width - reach :]
        padded[:, rows, reach + width :] = pixels[:, :, : wide - reach - width]
        padded[:, :reach] = padded[:, height : height + reach]
        padded[:, reach + height :] = padded[:, reach : tall - height]
        return self.valid(padded.permute(0, 3, 1, 2))[..., :height, :width]


def precise_convolution(runs: Tensor, weight: Tensor, stride: tuple[int, int]) -> Tensor:
    if not runs.is_cuda:
        return functional.conv2d(runs, weight, stride=stride)
    if is_transformed():
        # vmap would drop the flag that `_without_tf32` passes. So split each factor into two parts that TF32 preserves.
        coarse_runs, coarse_weight = (each.detach().bfloat16().to(each.dtype) for each in (runs, weight))
        pairs = ((coarse_runs, coarse_weight), (coarse_runs, weight - coarse_weight), (runs - coarse_runs, weight))
        return torch.stack([functional.conv2d(*pair, stride=stride) for pair in pairs]).sum(0)
    if torch.compiler.is_compiling() and not (torch.is_grad_enabled() and runs.requires_grad):
        return _opaque(runs, weight, list(stride))
    return _without_tf32(runs, weight, list(stride))


def _without_tf32(runs: Tensor, weight: Tensor, stride: list[int]) -> Tensor:
    """cuDNN rounds float32 to ten bits by default, and unmixing would amplify that.

    Only `torch._convolution` can turn that off per call. Its last four flags: benchmark, deterministic, enabled, TF32.
    """
    result = torch._convolution(runs, weight, None, stride, (0, 0), (1, 1), False, (0, 0), 1, False, False, True, False)
    return result.contiguous(memory_format=torch.channels_last)


# `torch.compile` would drop the TF32 flag, so the call is wrapped in a custom operator that it does not trace.
_opaque = torch.library.custom_op("camsim::precise_convolution", _without_tf32, mutates_args=())
_opaque.register_fake(_without_tf32)
