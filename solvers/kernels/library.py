"""The C library that `pip install` builds from `c/`, once for each instruction set."""

import ctypes
from ctypes import c_float, c_int32, c_int64, c_void_p
from enum import IntEnum
from functools import cache
from pathlib import Path

import torch

# The builds that a processor can run, the best first, keyed by `torch.backends.cpu.get_cpu_capability()`.
_BUILDS = {"AVX512": ("avx512", "avx2", "plain"), "AVX2": ("avx2", "plain")}

# These definitions must match `stages.h`, and `TABLE_ENTRIES` must match `ENTRIES` in `pointwise.c`.
MOST_VIEWS, MOST_ROWS, MARGIN, TABLE_ENTRIES = 12, 128, 16, 1 << 16
Kind = IntEnum("Kind", "SOURCE SINK DEVELOP COPY MAP ENERGY CONVOLVE WINOGRAD", start=0)


class PackedStage(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("kind", "height", "width", "channels", "planar", "replicated", "views", "adds")),
        ("view", c_int32 * 5 * MOST_VIEWS),
        *((name, c_int32 * 2) for name in ("block", "window", "stride", "padding")),
        ("operation", c_int32),
        ("bytes", c_int32),
        ("constant", c_float),
        *((name, c_void_p) for name in ("weights", "bias", "data")),
        ("strides", c_int64 * 4),
        *((name, c_void_p) for name in ("rows", "columns", "table")),
    )


@cache
def built() -> dict[str, Path]:
    """The builds that are installed and can run here, the best first."""
    names = _BUILDS.get(torch.backends.cpu.get_cpu_capability(), ("plain",))
    found = {name: Path(__file__).with_name(f"_{name}.abi3.so") for name in names}
    return {name: path for name, path in found.items() if path.is_file()}


def open_library(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    if library.camsim_stage_bytes() != ctypes.sizeof(PackedStage):
        raise OSError(f"{path} was built from another version; install camsim again")
    return library


@cache
def library() -> ctypes.CDLL:
    if not built():
        raise OSError("no C compiler was found when camsim was installed; add gcc or clang, and install it again")
    return open_library(next(iter(built().values())))
