"""How large a patch of a frame is solved at once: what suits a CPU's cache, or fits a GPU's memory."""

import math
from collections.abc import Callable

from torch import Tensor

from camsim.devices import device_memory
from camsim.imaging.patches import fewest_seams
from solvers.kernels.operators import deferred
from solvers.kernels.rows import Rows
from solvers.linear.solver import Solver
from solvers.runtime.frontend import Frontend


def patch_core(raw: Tensor, frontend: Frontend, solver: Solver, convolves: Callable[[], bool]) -> tuple[int, int]:
    """The height and width of the patches that suit the device, without their halo.

    Args:
        convolves: returns whether the solver needs no exact solve. It is called only if that matters.
    """
    size = (raw.shape[2], raw.shape[3])
    # The side of a patch whose tensors stay in a CPU's cache; and the least side that is worth the cost of its overlap.
    cpu_patch, least_patch = 768, 128
    # Bytes that one exact solve of a patch may take.
    solve_bytes = 2.1e8
    exact = max(least_patch, int(math.sqrt(solve_bytes / _solve_bytes(frontend))))
    # From this many pixels, the frame and its result take much memory themselves, so patches have this smaller side.
    huge, lean_patch = 8_000_000, 640
    lean = raw.is_cpu and size[0] * size[1] >= huge
    side = min(lean_patch if lean else cpu_patch, exact)
    pixels = float((solver._traits().patch or side) ** 2)
    # The memory budget of a patch on the C kernels, and the smaller budget for a huge frame.
    cpu_bytes, lean_bytes = 5.5e8, 2.4e8
    # For each pixel and band, what grain and gain steps add to a solver's bytes.
    frontend_bytes = 40
    if size[0] * size[1] > pixels and solver._traits().patch is None and frontend.frozen is not None:
        if not raw.is_cpu:
            pixels = max(pixels, affordable_pixels(raw, frontend, solver, convolves()))
        elif (own := solver._traits().streamed_bytes) and isinstance(deferred(raw, solver), Rows) and convolves():
            # The C kernels stay within the cache at any size, so patches only limit the memory used.
            plain = frontend.denoise == 1 and frontend.gain_steps is None
            each = len(frontend.camera.bands) * (own + (0 if plain else frontend_bytes))
            pixels = max(pixels, (lean_bytes if lean else cpu_bytes) / (len(raw) * each))
    return fewest_seams(size, int(pixels))


def affordable_pixels(raw: Tensor, frontend: Frontend, solver: Solver, convolves: bool) -> float:
    """How many pixels of each frame can be solved at once in half of a GPU's memory."""
    bands = len(frontend.camera.bands)
    # Much of a solver's memory is for the raw frame, and does not shrink with fewer bands.
    each = len(raw) * max(bands, 3) * solver._traits().bytes_per_pixel
    # The most exact solves that a shipped method keeps.
    most_solves = 4
    return frontend.get(_free_memory) / 2 / (each + (0 if convolves else most_solves * _solve_bytes(frontend)))


def _solve_bytes(frontend: Frontend) -> int:
    """An exact solve's bytes per pixel. It holds a complex gain for each site and band, on half of the pixels."""
    return 4 * math.prod(frontend.camera.period) * (len(frontend.camera.bands) + 1)


def _free_memory(frontend: Frontend) -> float:
    """Cached by the frontend, so that all frames are split into the same patches."""
    return device_memory(frontend.device)
