"""How large a patch of a frame is solved at once: what suits a CPU's cache, or fits a GPU's memory."""

import math
from collections.abc import Callable

from torch import Tensor

from camsim.model.camera import Camera

# The side of a CPU's patches, whose tensors then stay in its cache; and of the smallest worth their halo.
_CPU_PATCH, _LEAST_PATCH = 768, 128
# From this many pixels, the frame and its image take much memory themselves, and patches have this side.
_HUGE, _LEAN_PATCH = 8_000_000, 640
# A solver whose appetite is at most `_LIGHT` loses more to halos than to the cache, and takes a third of 1080p at once.
# Any larger, and each of its tensors would be fresh memory from the system.
_LIGHT, _LIGHT_PATCH = 40, 860
# Bytes that one exact solve of a patch may take.
_SOLVE_BYTES = 2.1e8
# The most exact solves that a shipped method keeps.
_MOST_SOLVES = 4


def affordable_side(
    raw: Tensor, camera: Camera, hunger: int | None, memory: float, guided: bool, only_convolves: Callable[[], bool]
) -> int:
    """The side of the largest square patch that suits the device.

    Args:
        hunger: the solver's `appetite`; None if that is unknown, which keeps patches small.
        memory: the device's, in bytes.
        guided: whether the solver also gets a second image.
        only_convolves: whether it needs no exact solve. Finding out is slow, so it is asked only if it matters.
    """
    bands, sites = len(camera.bands), len(camera.tile) * len(camera.tile[0])
    # An exact solve holds a complex gain for each site and band, on half of the pixels.
    exact = max(_LEAST_PATCH, int(math.sqrt(_SOLVE_BYTES / (4 * sites * (bands + 1)))))
    side = min(_CPU_PATCH, exact)
    longest = max(raw.shape[2], raw.shape[3])
    if longest <= side or hunger is None:
        return side
    if raw.is_cpu:
        side = min(side, _LEAN_PATCH) if raw.shape[2] * raw.shape[3] >= _HUGE else side
        light = _LIGHT_PATCH if hunger <= _LIGHT else side
        return light if light <= exact or only_convolves() else side
    each = len(raw) * bands * hunger
    if guided or not only_convolves():
        each += _MOST_SOLVES * 4 * sites * (bands + 1)
    pixels = memory / 2 / each
    return longest if raw.shape[2] * raw.shape[3] <= pixels else max(side, int(math.sqrt(pixels)))
