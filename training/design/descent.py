"""Projected Adam with a falling rate, which can be resumed and shared between processes."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.progress import Progress
from camsim.transforms import is_readable
from training.learning.runs import Checkpoint, pool_gradients

# Seconds between checkpoints.
_SAVE_EVERY = 10.0


class Pace(Protocol):
    @property
    def steps(self) -> int: ...
    @property
    def rate(self) -> float: ...


def descend(
    parameters: Iterable[Any],
    loss: Callable[[int], Tensor],
    recipe: Pace,
    progress: Progress | None = None,
    project: Callable[[], object] = lambda: None,
    *,
    others: Sequence[torch.optim.Optimizer] = (),
    stored: Callable[[Sequence[torch.optim.Optimizer]], Checkpoint] | None = None,
) -> None:
    """Minimise `loss(step)`, summed over any processes.

    Args:
        parameters: for Adam, as tensors or groups.
        recipe: gives the number of steps, and the first rate.
        project: puts the parameters back in bounds after each step.
        others: further optimisers, whose rates fall likewise.
        stored: makes the checkpoint of all the optimisers.
    """
    own = list(parameters)
    stepping = [*([torch.optim.Adam(own, recipe.rate, betas=(0.9, 0.98))] if own else []), *others]
    rates = [group["lr"] for optimizer in stepping for group in optimizer.param_groups]
    checkpoint = stored and stored(stepping)
    history, saved = checkpoint.resume() if checkpoint else [], time.monotonic()
    groups = list(zip((group for optimizer in stepping for group in optimizer.param_groups), rates, strict=True))
    first, lost = history[-1]["step"] if history else 0, torch.zeros(())
    for step in range(first, recipe.steps):
        for group, rate in groups:
            group["lr"] = rate * (1 + math.cos(math.pi * step / recipe.steps)) / 2
        for optimizer in stepping:
            optimizer.zero_grad()
        with torch.enable_grad():
            if (value := loss(step)).requires_grad:
                value.backward()
        lost = lost + pool_gradients([p for group, _ in groups for p in group["params"] if p.requires_grad])
        for optimizer in stepping:
            optimizer.step()
        with torch.no_grad():
            project()
        if checkpoint and (time.monotonic() > saved + _SAVE_EVERY or step + 1 == recipe.steps):
            checkpoint.save([{"step": step + 1}])
            saved = time.monotonic()
        if progress:
            progress(step + 1, recipe.steps)
    if is_readable(lost) and lost > (recipe.steps - first) / 2:
        raise InputError(f"the loss had no finite gradient in {lost:.0f} steps; check it, and the scenes")
