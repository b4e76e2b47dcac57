"""What training and design runs share: steps that several processes take together, checkpoints and logs."""

import csv
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, distributed, nn

from camsim.atomic import atomic
from camsim.errors import InputError, needs_extra
from camsim.host import process_share
from camsim.io.tensors import read_tensors, write_tensors


def group_share() -> tuple[int, int]:
    """This process's rank in `torch.distributed`, and how many there are; (0, 1) without it."""
    joined = distributed.is_available() and distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if joined else (0, 1)


@contextmanager
def process_group(device: torch.device) -> Iterator[int]:
    """Joins the other processes if `torchrun` started this one. Yields its rank."""
    rank, world = process_share()
    if world > 1:
        if device.type == "mps":
            raise InputError("processes cannot share Apple's GPU; run one process, or pass --device cpu")
        local_count, local_rank = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), int(os.environ.get("LOCAL_RANK", 0))
        if (
            device.type == "cuda"
            and local_count > 1
            and (device.index != local_rank or torch.cuda.device_count() < local_count)
        ):
            fix = "pass --device cuda and start no more than there are cards, or pass --device cpu"
            raise InputError(f"each of the {local_count} processes needs a GPU of its own; {fix}")
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield rank
    finally:
        if world > 1:
            distributed.destroy_process_group()


def own_part(count: int, rank: int, world: int) -> slice:
    """This process's slice of `count` items. It may be empty."""
    return slice(rank * count // world, (rank + 1) * count // world)


def summed(values: Tensor) -> Tensor:
    """`values`, added up over the processes in place."""
    if group_share()[1] > 1:
        distributed.all_reduce(values)
    return values


def pool_gradients(parameters: Sequence[Tensor], clip: float | None) -> Tensor:
    """Sum the gradients over the processes, and clip their norm to `clip`, without synchronising with the GPU.

    Non-finite gradients are zeroed, so that one bad batch does not end a long run. Returns 1 if any were.
    """
    lost = torch.zeros(())
    for dtype in dict.fromkeys(p.dtype for p in parameters):
        same_dtype = [p for p in parameters if p.dtype == dtype]
        flat = summed(torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in same_dtype]))
        norm = flat.norm()
        clipped = flat if clip is None else flat * (clip / (norm + 1e-6)).clamp_max(1)
        flat = torch.where(norm.isfinite(), clipped, 0)
        for parameter, gradient in zip(same_dtype, flat.split([p.numel() for p in same_dtype]), strict=True):
            parameter.grad = gradient.view(parameter.shape)
        lost = torch.where(norm.isfinite(), lost, 1)
    return lost


@dataclass(frozen=True)
class Checkpoint:
    """A model and its optimisers in a file.

    Attributes:
        identity: what a run must agree on to resume from it.
        facts: extra metadata to store in the file.
        settings: more that a run must agree on, by name. Those that an older file lacks are not compared.
    """

    path: Path
    identity: str
    model: nn.Module
    optimizers: Sequence[torch.optim.Optimizer]
    facts: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)

    def save(self, history: list[dict[str, Any]]) -> None:
        """Only the first process writes; all hold the same state."""
        if group_share()[0] > 0:
            return
        tensors = {f"model.{name}": tensor for name, tensor in self.model.state_dict().items()}
        plain: dict[str, Any] = {}  # optimiser state that is not a tensor
        for i, optimizer in enumerate(self.optimizers):
            for j, state in optimizer.state_dict()["state"].items():
                for name, value in state.items():
                    (tensors if isinstance(value, Tensor) else plain)[f"optimizer.{i}.{j}.{name}"] = value
        facts = {"history": history, "identity": self.identity, **self.facts} | ({"state": plain} if plain else {})
        facts |= {"settings": dict(self.settings)} if self.settings else {}
        write_tensors(self.path, "checkpoint", tensors, facts)

    def resume(self) -> list[dict[str, Any]]:
        """Load the state if the file exists. Returns the history that was saved with it."""
        if not self.path.exists():
            return []
        tensors, facts = read_tensors(self.path, "checkpoint")
        for name, was in facts.get("settings", {}).items():
            if (now := self.settings.get(name, was)) != was:
                raise InputError(f"{self.path}: its {name} is {was}, not {now}; use that, or write elsewhere")
        if facts["identity"] != self.identity:
            raise InputError(f"{self.path}: is from another recipe or task; delete it, or write elsewhere")
        weights = {k.removeprefix("model."): v for k, v in tensors.items() if k.startswith("model.")}
        if {k: v.shape for k, v in weights.items()} != {k: v.shape for k, v in self.model.state_dict().items()}:
            raise InputError(f"{self.path}: is of another model; build it as it was, or write elsewhere")
        self.model.load_state_dict(weights)
        tensors |= facts.get("state", {})
        for i, optimizer in enumerate(self.optimizers):
            state: dict[int, dict[str, Tensor]] = {}
            for key in (key for key in tensors if key.startswith(f"optimizer.{i}.")):
                parameter, name = key.split(".")[2:4]
                state.setdefault(int(parameter), {})[name] = tensors[key]
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        return facts["history"]


class Log:
    """A context manager that logs metrics. Only the first process writes, and nothing is written without a folder.

    Args:
        history: the rows that a resumed run already has. TensorBoard discards any events after them.
    """

    def __init__(self, folder: str | Path | None, tensorboard: bool, history: list[dict[str, float]]) -> None:
        self._folder, self._board = None if folder is None or group_share()[0] else Path(folder), None
        if tensorboard and self._folder is not None:
            with needs_extra("tensorboard", "logging to TensorBoard"):
                from torch.utils.tensorboard import SummaryWriter
            self._board = SummaryWriter(str(self._folder), purge_step=int(history[-1]["step"]) + 1 if history else 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._board is not None:
            self._board.close()

    def add(self, history: list[dict[str, float]]) -> None:
        """Rewrite `metrics.csv` with all the rows, and send the last one to TensorBoard."""
        if self._folder is None:
            return
        with atomic(self._folder / "metrics.csv") as temporary, temporary.open("w", newline="") as file:
            table = csv.DictWriter(file, list(dict.fromkeys(key for row in history for key in row)))
            table.writeheader()
            table.writerows(history)
        if self._board is not None:
            for key in history[-1].keys() - {"step"}:
                self._board.add_scalar(key, history[-1][key], history[-1]["step"])
            self._board.flush()
