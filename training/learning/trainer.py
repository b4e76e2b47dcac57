"""The training loop: seeded by step, resumable, and data-parallel under `torchrun`."""

import json
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from camsim.errors import InputError
from camsim.progress import Progress
from camsim.text import Table
from solvers.core.spectra import PowerLaws
from solvers.kit.steps import PlugIn, hidden_networks
from solvers.kit.unet import UNet
from training.learning.datasets import DatasetTask
from training.learning.optimizer import optimizers
from training.learning.runs import Checkpoint, group_share, own_part, pool_gradients, summed
from training.learning.tasks import Task

#: (model, random generator) -> a scalar loss, or each patch's mean squared error, (N,) or (N, groups).
Objective = Callable[[nn.Module, np.random.Generator], Tensor]
History = list[dict[str, float]]


class Schedule(Table):
    """How to train.

    Attributes:
        steps: optimiser steps.
        batches: per step. Processes share them, or their patches if they are too few, so the number of processes
            changes nothing.
        rate: the peak learning rate. It warms up, holds, and falls to zero over the last `decay` of the steps.
        spectra_every: the data steps' spectra, whose gradients are slow, learn on one step in this many.
        precision: "auto" uses bfloat16 for the networks where the hardware has it.
        report_every: steps between validations and checkpoints.
        validation_batches: batches per validation, the same ones each time.
    """

    steps: Annotated[int, Field(ge=1)] = 1000
    batches: Annotated[int, Field(ge=1)] = 2
    rate: Annotated[float, Field(gt=0)] = 0.006
    decay: Annotated[float, Field(gt=0, le=1)] = 0.7
    spectra_every: Annotated[int, Field(ge=1)] = 1
    seed: Annotated[int, Field(ge=0)] = 0
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    report_every: Annotated[int, Field(ge=1)] = 250
    validation_batches: Annotated[int, Field(ge=1)] = 24

    def rate_factor(self, step: int) -> float:
        return min((step + 1) / min(50, self.steps / 10), 1, (self.steps - step) / (self.decay * self.steps))


def log_error(errors: Tensor, batch: Tensor) -> Tensor:
    """The loss: like a PSNR, so that easy and hard cameras count alike. A second group counts 0.4.

    `errors` may be a part of `batch`, and then gives that part's share of the loss.
    """
    # A frame's error sits in its hard patches, so the easy ones of a batch are not weighted up in full.
    typical = (batch.detach() + 2e-6).log().mean(0).exp()
    losses = (errors + typical).log().sum(0) / len(batch)
    return losses[0] + 0.4 * losses[1:].sum()


@dataclass
class Trainer:
    """Fits `model` to `task`.

    Attributes:
        task: a `RestoreTask`, a `DatasetTask`, a Dataset of (input, target), or any function of the model and a
            NumPy generator. A scalar that it returns is minimised as it is. A tensor is taken as each sample's
            mean squared error, and its logarithm is minimised.
        validation: the same task on other scenes.
        checkpoint: written at each report; if it exists, training resumes from it exactly.
    """

    model: nn.Module
    task: Objective
    schedule: Schedule
    validation: Objective | None = None
    checkpoint: str | Path | None = None
    _identity: str = field(default="", kw_only=True)  # what else a checkpoint must agree on to be resumed

    def __post_init__(self) -> None:
        self.task = self.task if callable(self.task) else DatasetTask(self.task)
        if self.validation is not None and not callable(self.validation):
            self.validation = DatasetTask(self.validation)

    def run(self, progress: Progress | None = None, report: Callable[[History], None] | None = None) -> History:
        """Train, and return one row of metrics per report. `report` gets the rows so far, as each is made.

        Rows have `train_db` and `validation_db`, or for a scalar loss, `train_loss` and `validation_loss`.
        """
        schedule, learnable = self.schedule, [p for p in self.model.parameters() if p.requires_grad]
        if not learnable:
            raise InputError("the model has nothing to learn; call model.requires_grad_()")
        for name in hidden_networks(self.model):
            advice = "pass the module itself as the prior, or freeze it"
            warnings.warn(f"{name} is hidden in a function, so it is neither trained nor saved; {advice}", stacklevel=2)
        stepping = optimizers(self.model, schedule.rate)
        rates = [optimizer.defaults["lr"] for optimizer in stepping]
        spectra = [
            p for m in self.model.modules() if isinstance(m, PowerLaws) for p in m.parameters() if p.requires_grad
        ]
        stored = self.checkpoint and Checkpoint(Path(self.checkpoint), self._signature(), self.model, stepping)
        history = stored.resume() if stored else []
        self.model.train()
        first = int(history[-1]["step"]) if history else 0
        if first > schedule.steps:
            raise InputError(
                f"{self.checkpoint}: is at step {first}, past {schedule.steps}; ask for more steps, or write elsewhere"
            )
        start, scores = time.monotonic() - (history[-1]["seconds"] if history else 0), []
        for step in range(first, schedule.steps):
            self.model.zero_grad()
            with _held([] if step % schedule.spectra_every == 0 or len(spectra) == len(learnable) else spectra):
                scores += self._backpropagate(step)
                pool_gradients([p for p in learnable if p.requires_grad], 1.0)
            for optimizer, rate in zip(stepping, rates, strict=True):
                optimizer.param_groups[0]["lr"] = rate * schedule.rate_factor(step)
                optimizer.step()
            if (step + 1) % schedule.report_every == 0 or step + 1 == schedule.steps:
                row = {"step": step + 1, "seconds": time.monotonic() - start} | self._mean_over_processes(scores)
                if not all(map(math.isfinite, row.values())):
                    raise InputError(f"training diverged by step {step + 1}; lower schedule.rate")
                history.append(row | self._validate())
                scores = []
                if stored:
                    stored.save(history)
                if report:
                    report(history)
            if progress:
                progress(step + 1, schedule.steps)
        return history

    def _backpropagate(self, step: int) -> list[Tensor]:
        """Add this process's share of the step's gradient. Returns the results of its batches."""
        (rank, world), schedule, task = group_share(), self.schedule, self.task
        if isinstance(task, Task):
            task._seek(step)
        # Only our own tasks can score a part of a batch. With others, spare processes wait.
        by_patch = world > schedule.batches and isinstance(task, Task) and type(task).__call__ is Task.__call__
        results = []
        for batch in range(schedule.batches) if by_patch else range(rank, schedule.batches, world):
            seed = [schedule.seed, step, batch]
            if isinstance(task, Task) and by_patch:
                own, whole = self._shared_batch(task, seed, own_part(task.batch, rank, world))
            else:
                own = whole = self._errors(task, seed)
            if own.ndim == 0 or len(own):
                ((own if own.ndim == 0 else log_error(own, whole)) / schedule.batches).backward()
            results.append(whole.detach())
        return results

    def _shared_batch(self, task: Task, seed: list[int], part: slice) -> tuple[Tensor, Tensor]:
        """The errors of this process's patches, and without gradients, those of all."""
        like = next(self.model.parameters())
        whole = like.new_zeros(task.batch, task._groups)
        own = self._errors(partial(task._scores, part=part), seed) if part.stop > part.start else whole[part]
        whole[part] = own.detach()
        return own, summed(whole)

    def _mean_over_processes(self, results: list[Tensor]) -> dict[str, float]:
        scores = [_score(result) for result in results] or [next(self.model.parameters()).new_full((), math.nan)]
        each, scalars = torch.stack(scores).float(), sum(result.ndim == 0 for result in results)
        total, count, scalar = summed(torch.stack([each.nansum(), (~each.isnan()).sum(), each.new_full((), scalars)]))
        return {"train_loss" if scalar else "train_db": float(total / count)}

    def _errors(self, task: Objective, seed: list[int]) -> Tensor:
        device = next(self.model.parameters()).device
        precision = self.schedule.precision
        mixed = precision == "bfloat16" or (precision == "auto" and _has_bfloat16(device))
        with _mixed_precision(self.model, device) if mixed else nullcontext():
            result = task(self.model, np.random.default_rng(seed))
        if not isinstance(result, Tensor) or result.ndim > 2:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"the task returned {found}; return a scalar tensor, or each sample's error as (N,)")
        return result[:, None] if result.ndim == 1 else result

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        if self.validation is None:
            return {}
        self.model.eval()
        results = [self._errors(self.validation, [i]) for i in range(self.schedule.validation_batches)]
        self.model.train()
        key = "validation_db" if results[0].ndim else "validation_loss"
        return {key: float(torch.stack([_score(result) for result in results]).mean())}

    def _signature(self) -> str:
        task = self._identity or getattr(self.task, "_identity", "")
        return json.dumps([task, self.schedule.model_dump(exclude={"steps", "decay", "report_every"})])


@contextmanager
def _held(parameters: list[nn.Parameter]) -> Iterator[None]:
    """These get no gradients meanwhile."""
    for parameter in parameters:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_()


@contextmanager
def _mixed_precision(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Run the model's networks in bfloat16. The solves between them need their precision, and keep it."""
    found = (m.module if isinstance(m, PlugIn) else m for m in model.modules() if isinstance(m, UNet | PlugIn))
    networks = [network for network in found if isinstance(network, nn.Module)]
    for network in networks:
        network.forward = torch.autocast(device.type, torch.bfloat16)(network.forward)  # type: ignore[method-assign]
    try:
        yield
    finally:
        for network in networks:
            vars(network).pop("forward", None)


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def _score(result: Tensor) -> Tensor:
    """A scalar loss as it is, and squared errors in decibels."""
    return -10 * (result.mean() + 1e-7).log10() if result.ndim else result
