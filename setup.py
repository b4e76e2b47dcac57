"""Builds the C kernels, once for each instruction set. All else is in pyproject.toml."""

import platform
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("solvers/kernels/c")
FLAGS = "-O3 -std=gnu11 -pthread -fvisibility=hidden -fno-math-errno -fno-trapping-math -ffp-contract=fast -Wno-psabi"
TARGETS = {"plain": ""}
if platform.machine().lower() in ("x86_64", "amd64"):
    TARGETS["avx2"] = "-mavx2 -mfma"
    TARGETS["avx512"] = "-mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma -mprefer-vector-width=512"

setup(
    ext_modules=[
        # They are loaded by ctypes and call nothing of Python's, so one wheel serves every version of it.
        Extension(
            f"solvers.kernels._{name}",
            sorted(path.as_posix() for path in SOURCES.glob("*.c")),
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            extra_compile_args=f"{FLAGS} {flags}".split(),
            extra_link_args=["-pthread"],
            py_limited_api=True,
            optional=True,  # without a compiler, camsim installs all the same, and runs on PyTorch alone
        )
        for name, flags in TARGETS.items()
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
