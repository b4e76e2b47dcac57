"""Light past white. A dark frame is solved brighter, and its lamps then lie far above all that a network has seen."""

from torch import Tensor
from torch.nn import functional

from camsim.imaging.filters import smooth
from solvers.core.problem import Problem

# The side of the box over which the excess is spread, so that it does not follow the detail that is being restored.
_WINDOW = 3


def has_headroom(problem: Problem) -> bool:
    """Whether its raw values may pass 1 without clipping."""
    return isinstance(problem.white, Tensor) or problem.white > 1


def excess(level: Tensor, white: Tensor | float) -> Tensor:
    """(N, 1, h, w): how many times darker each place must be shown, for its brightest band to be 1 at most.

    It never passes `white`, since a network knows that light is past 1 where the sensor clips.
    """
    brightest = functional.max_pool2d(level.amax(1, keepdim=True), _WINDOW, 1, _WINDOW // 2)
    return smooth(brightest, _WINDOW).clamp_max(white).clamp_min(1)
