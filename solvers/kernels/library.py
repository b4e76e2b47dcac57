"""The C library that `pip install` builds from `c/`, once for each instruction set."""

import ctypes
import struct
from enum import IntEnum
from functools import cache
from pathlib import Path

import torch

# The builds that a processor can run, the best first, keyed by `torch.backends.cpu.get_cpu_capability()`.
_BUILDS = {"AVX512": ("avx512", "avx2", "plain"), "AVX2": ("avx2", "plain")}

# These definitions must match `stages.h`, and `TABLE_ENTRIES` must match `ENTRIES` in `pointwise.c`.
MOST_VIEWS, MOST_ROWS, MARGIN, TABLE_ENTRIES = 12, 128, 16, 1 << 16
Kind = IntEnum("Kind", "SOURCE SINK DEVELOP COPY MAP PRODUCTS ENERGY CONVOLVE WINOGRAD", start=0)
STAGE = struct.Struct(f"@9i{5 * MOST_VIEWS}i8i2if4q6P")


@cache
def built() -> dict[str, Path]:
    """The builds that are installed and can run here, the best first."""
    names = _BUILDS.get(torch.backends.cpu.get_cpu_capability(), ("plain",))
    found = {name: Path(__file__).with_name(f"_{name}.abi3.so") for name in names}
    return {name: path for name, path in found.items() if path.is_file()}


def open_library(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    if library.camsim_stage_bytes() != STAGE.size:
        raise OSError(f"{path} was built from another version; install camsim again")
    return library


@cache
def library() -> ctypes.CDLL:
    if not built():
        raise OSError("no C compiler was found when camsim was installed; add gcc or clang, and install it again")
    return open_library(next(iter(built().values())))
