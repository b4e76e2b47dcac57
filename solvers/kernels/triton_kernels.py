"""Compiles the Triton kernel of a program, and launches it as the operator `camsim::fused`."""

import json
import linecache
import zlib
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from camsim.devices import made_current
from solvers.kernels.triton_source import Kernel, Node, Output


class Program(NamedTuple):
    """`sizes` has the outputs' count, height and width; then the input's height and width for each `BOUNDED` node."""

    nodes: list[Node]
    outputs: list[Output]
    tensors: list[Tensor]
    numbers: list[float]
    sizes: list[int]


def launch(program: Program) -> list[Tensor]:
    return torch.ops.camsim.fused(json.dumps(program[:2]), [_unexpanded(t) for t in program.tensors], *program[3:])


def _unexpanded(tensor: Tensor) -> Tensor:
    return tensor[tuple(slice(None if step else 1) for step in tensor.stride())] if 0 in tensor.stride() else tensor


kernel_of = cache(Kernel)


@cache
def python_function(text: str) -> Callable[..., None]:
    """The kernel as a Python function, before `triton.jit`."""
    import triton.language

    # Triton reads a function's source through `inspect`, so register it in `linecache` under a made-up file name.
    source = kernel_of(text).source()
    name = f"<camsim kernel {zlib.crc32(source.encode()):x} {len(source)}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    names: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
    exec(compile(source, name, "exec"), names)
    return names["fused"]


@cache
def compiled(text: str) -> Any:
    import triton

    return triton.jit(python_function(text))


def kernel_arguments(tensors: Sequence[Tensor], numbers: Sequence[float], sizes: Sequence[int]) -> list[Any]:
    """The kernel's arguments. `tensors` has the inputs, then the outputs. A dimension of length 1 is broadcast."""
    import triton.language

    arguments: list[Any] = []
    for tensor in tensors:
        arguments += [
            tensor,
            *(step * (length > 1) for step, length in zip(tensor.stride(), tensor.shape, strict=True)),
        ]
    large = any(tensor.untyped_storage().nbytes() >= 2**31 for tensor in tensors)
    return [*arguments, *numbers, *sizes[1:], triton.language.int64 if large else triton.language.int32]


def _allocate(text: str, tensors: list[Tensor], numbers: list[float], sizes: list[int]) -> list[Tensor]:
    kernel, (count, height, width) = kernel_of(text), sizes[:3]
    return [
        torch.empty(
            (count, kernel.nodes[output.node].channels, height, width),
            dtype=getattr(torch, output.dtype),
            device=tensors[0].device,
            memory_format=torch.contiguous_format if output.planar else torch.channels_last,
        )
        for output in kernel.outputs
    ]


def _run(text: str, tensors: list[Tensor], numbers: list[float], sizes: list[int]) -> list[Tensor]:
    outputs, (count, height, width) = _allocate(text, tensors, numbers, sizes), sizes[:3]
    with made_current(outputs[0].device):
        blocks = -(-height * width // kernel_of(text).block)
        compiled(text)[blocks, count](*kernel_arguments([*tensors, *outputs], numbers, sizes))
    return outputs


torch.library.define("camsim::fused", "(str text, Tensor[] tensors, float[] numbers, int[] sizes) -> Tensor[]")
torch.library.impl("camsim::fused", "default", _run)
torch.library.register_fake("camsim::fused", _allocate)
