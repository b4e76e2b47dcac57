"""Batches prefetched in worker processes. They are the same with any number of workers."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from camsim.errors import InputError

#: A run's seed, the step, and the batch within it.
Seed = Sequence[int]


class Staged:
    """A task in stages: drawing a batch, which needs no model and no GPU; running the model; and scoring it."""

    def __call__(self, model: nn.Module, rng: np.random.Generator) -> Tensor:
        return self._scored(model, self._draw(rng))

    def _seek(self, step: int) -> None:
        """Called before a step's batches are drawn."""

    def _draw(self, rng: np.random.Generator) -> Any:
        return rng

    def _pairs(self, model: nn.Module, drawn: Any, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The model's results for that part of the batch, and their targets."""
        raise InputError(f"{type(self).__name__} has its own loss; drop the trainer's")

    def _scored(self, model: nn.Module, drawn: Any, part: slice = slice(None)) -> Tensor:
        result, target = self._pairs(model, drawn, part)
        return (result - target).square().reshape(len(result), -1).mean(1)


def is_staged(task: object) -> TypeGuard[Staged]:
    """Whether the stages can be run separately. False if a subclass overrides `__call__`, which they would bypass."""
    return isinstance(task, Staged) and type(task).__call__ is Staged.__call__


def seed_torch(seed: Seed, device: torch.device | None = None) -> None:
    """Seed torch's global generators, which dropout and torchvision's transforms draw from."""
    number = int(np.random.SeedSequence([*seed, device is None]).generate_state(1)[0])
    torch.default_generator.manual_seed(number)
    if device is not None and device.type == "cuda" and torch.cuda.is_initialized():
        index = torch.cuda.current_device() if device.index is None else device.index
        torch.cuda.default_generators[index].manual_seed(number)
    elif device is not None and device.type == "mps" and torch.backends.mps.is_available():
        torch.mps.manual_seed(number)


def draw(task: object, seed: Seed) -> Any:
    """A staged task's batch. For any other task, the seeded generator is returned instead."""
    seed_torch(seed)
    rng = np.random.default_rng(seed)
    return task._draw(rng) if is_staged(task) else rng


class _Batches(Dataset):
    def __init__(self, task: object, seeds: Sequence[Seed]) -> None:
        self.task, self.seeds = task, seeds

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> Any:
        if isinstance(self.task, Staged):
            self.task._seek(self.seeds[index][1])
        return draw(self.task, self.seeds[index])


def batches(task: object, seeds: Sequence[Seed], workers: int, device: torch.device) -> Iterator[Any]:
    """One batch per seed, in order. Workers return them in pinned memory, so that copies to the GPU do not block."""
    source = _Batches(task, seeds)
    if not workers:
        return (source[index] for index in range(len(source)))
    if not is_staged(task):
        raise InputError("workers draw batches ahead for a RestoreTask or a DatasetTask alone; set them to 0")
    pinned = device.type == "cuda" and torch.cuda.is_available()
    return iter(DataLoader(source, None, num_workers=workers, collate_fn=_no_collation, pin_memory=pinned))


def _no_collation(batch: Any) -> Any:
    return batch
