"""The loop that training and design share: optimiser steps that can be resumed, and split between processes."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.host import Progress
from camsim.torch_tools import is_readable
from training.fit.optimizer import ADAM_BETAS
from training.fit.runs import Checkpoint, pool_gradients


class Fit:
    """A run of optimiser steps. Making one resumes from its checkpoint, if that exists.

    Args:
        rate_factor: what each optimiser's own rate is multiplied by at a step.
        clip: the gradient's norm is clipped to this.

    Attributes:
        history: the rows that were stored with the checkpoint. The last has the step that the run reached.
        lost: for each step, 1 if its gradient was not finite, and so was replaced by zero.
    """

    def __init__(
        self,
        optimizers: Sequence[torch.optim.Optimizer],
        steps: int,
        rate_factor: Callable[[int], float],
        checkpoint: Checkpoint | None = None,
        clip: float | None = None,
    ) -> None:
        self._optimizers, self._steps, self._rate_factor, self._clip = optimizers, steps, rate_factor, clip
        self.history = checkpoint.resume() if checkpoint else []
        self.first = int(self.history[-1]["step"]) if self.history else 0
        self.lost: list[Tensor] = []
        if checkpoint and self.first > steps:
            raise InputError(
                f"{checkpoint.path}: is at step {self.first}, past {steps}; ask for more steps, or write elsewhere"
            )

    def run(
        self,
        backpropagate: Callable[[int], object],
        progress: Progress | None = None,
        frozen: Callable[[int], Sequence[Tensor]] = lambda step: (),
    ) -> Iterator[int]:
        """Take the steps, and after each, yield how many are done.

        Args:
            backpropagate: adds this process's share of a step's gradient to the parameters.
            frozen: given a step, the parameters that get no gradient in it.
        """
        groups = [(group, group["lr"]) for optimizer in self._optimizers for group in optimizer.param_groups]
        for step in range(self.first, self._steps):
            for optimizer in self._optimizers:
                optimizer.zero_grad()
            with _without_gradients(frozen(step)), torch.enable_grad():
                backpropagate(step)
                learning = [p for group, _ in groups for p in group["params"] if p.requires_grad]
                self.lost.append(pool_gradients(learning, self._clip))
            for group, rate in groups:
                group["lr"] = rate * self._rate_factor(step)
            for optimizer in self._optimizers:
                optimizer.step()
            yield step + 1
            if progress:
                progress(step + 1, self._steps)


@contextmanager
def _without_gradients(parameters: Sequence[Tensor]) -> Iterator[None]:
    for parameter in parameters:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_()


class StepsAndRate(Protocol):
    @property
    def steps(self) -> int: ...
    @property
    def rate(self) -> float: ...


# Seconds between the checkpoints of `descend`.
_SAVE_EVERY = 10.0


def descend(
    parameters: Iterable[Any],
    loss: Callable[[int], Tensor],
    recipe: StepsAndRate,
    progress: Progress | None = None,
    project: Callable[[], object] = lambda: None,
    *,
    others: Sequence[torch.optim.Optimizer] = (),
    stored: Callable[[Sequence[torch.optim.Optimizer]], Checkpoint] | None = None,
) -> None:
    """Minimise `loss(step)`, summed over any processes, by projected Adam with a rate that falls as a cosine.

    Args:
        parameters: for Adam, as tensors or groups.
        recipe: gives the number of steps, and the initial learning rate.
        project: puts the parameters back in bounds after each step.
        others: further optimisers, whose rates fall likewise.
        stored: makes the checkpoint of all the optimisers.
    """
    groups = list(parameters)
    optimizers = [*([torch.optim.Adam(groups, recipe.rate, betas=ADAM_BETAS)] if groups else []), *others]
    checkpoint = stored(optimizers) if stored else None
    saved_at = time.monotonic()
    fit = Fit(optimizers, recipe.steps, lambda step: (1 + math.cos(math.pi * step / recipe.steps)) / 2, checkpoint)

    def backpropagate(step: int) -> None:
        if (value := loss(step)).requires_grad:
            value.backward()

    for done in fit.run(backpropagate, progress):
        with torch.no_grad():
            project()
        if checkpoint and (time.monotonic() > saved_at + _SAVE_EVERY or done == recipe.steps):
            checkpoint.save([{"step": done}])
            saved_at = time.monotonic()
    lost = sum(fit.lost, torch.zeros(()))
    if is_readable(lost) and lost > len(fit.lost) / 2:
        raise InputError(f"the loss had no finite gradient in {lost:.0f} steps; check it, and the scenes")
