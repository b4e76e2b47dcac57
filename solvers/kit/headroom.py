"""Light past white. A dark frame is solved brighter, and its lamps then lie far above all that a network has seen."""

from torch import Tensor

from solvers.core.problem import Problem
from solvers.kernels.operators import local_maximum


def has_headroom(problem: Problem) -> bool:
    """Whether its raw values may pass 1 without clipping."""
    return isinstance(problem.white, Tensor) or problem.white * problem._band_gain > 1


def excess(level: Tensor, problem: Problem) -> Tensor:
    """(N, 1, h, w): how many times darker each place must be shown, for its brightest band to be 1 at most.

    It never passes `white`, since a network knows that light is past 1 where the sensor clips.
    """
    return local_maximum(level).clamp_max(problem.white * problem._band_gain).clamp_min(1)
