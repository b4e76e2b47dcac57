"""What a scheme carries from step to step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from solvers.kit.steps import Memory


@dataclass(frozen=True)
class State:
    """An iterate.

    Attributes:
        image: the estimate, on the padded frame.
        extra: the scheme's own variables; empty at first.
        memories: the data step's, then each prior's.
        constants: likewise, from their `prepare`.
    """

    image: Tensor
    extra: Memory
    memories: tuple[Memory, ...]
    constants: tuple[Any, ...]


def tensors_of(state: State) -> list[Tensor]:
    """All that a step changes, in one list, which is how autograd wants it."""
    return [state.image, *state.extra, *(tensor for memory in state.memories for tensor in memory)]


def with_tensors(state: State, tensors: Sequence[Tensor]) -> State:
    """The inverse of `tensors_of`."""
    source = iter(tensors)
    image, extra = next(source), tuple(next(source) for _ in state.extra)
    return State(image, extra, tuple(tuple(next(source) for _ in m) for m in state.memories), state.constants)
