"""The training loop: seeded by step, resumable, and data-parallel under `torchrun`."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, distributed, nn

from camsim.errors import InputError
from camsim.io.tensors import read_tensors, write_tensors
from camsim.io.text import Table
from camsim.progress import Progress
from solvers.core.spectra import PowerLaws
from solvers.kit.steps import PlugIn
from solvers.kit.unet import UNet
from training.learning.optimizer import optimizers
from training.learning.tasks import Task

#: (model, random generator) -> each patch's mean squared error, (N, groups).
Objective = Callable[[nn.Module, np.random.Generator], Tensor]
History = list[dict[str, float]]


class Schedule(Table):
    """How to train.

    Attributes:
        steps: optimiser steps.
        batches: per step, each with its own camera. Processes share them, so their number changes nothing.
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


def log_error(errors: Tensor) -> Tensor:
    """The loss: like a PSNR, so that easy and hard cameras count alike. A second group counts 0.4."""
    # A frame's error sits in its hard patches, so the easy ones of a batch are not weighted up in full.
    typical = (errors.detach() + 2e-6).log().mean(0).exp()
    losses = (errors + typical).log().mean(0)
    return losses[0] + 0.4 * losses[1:].sum()


@dataclass
class Trainer:
    """Fits `model` to `task`.

    Attributes:
        validation: the same task on other scenes.
        checkpoint: written at each report; if it exists, training resumes from it exactly.
    """

    model: nn.Module
    task: Objective
    schedule: Schedule
    validation: Objective | None = None
    checkpoint: str | Path | None = None
    _identity: str = field(default="", kw_only=True)  # what else a checkpoint must agree on to be resumed

    def run(self, progress: Progress | None = None, report: Callable[[History], None] | None = None) -> History:
        """Train, and return one row of metrics per report. `report` gets the rows so far, as each is made."""
        schedule, parallel = self.schedule, distributed.is_available() and distributed.is_initialized()
        rank, world = (distributed.get_rank(), distributed.get_world_size()) if parallel else (0, 1)
        if world > schedule.batches:
            raise InputError(f"{world} processes cannot share {schedule.batches} batches; raise schedule.batches")
        self._optimizers = optimizers(self.model, schedule.rate)
        rates = [optimizer.defaults["lr"] for optimizer in self._optimizers]
        learnable = [p for p in self.model.parameters() if p.requires_grad]
        spectra = [
            p for m in self.model.modules() if isinstance(m, PowerLaws) for p in m.parameters() if p.requires_grad
        ]
        history = self._resume()
        self.model.train()
        first = int(history[-1]["step"]) if history else 0
        start, scores = time.monotonic() - (history[-1]["seconds"] if history else 0), []
        for step in range(first, schedule.steps):
            for parameter in spectra:
                parameter.requires_grad_(step % schedule.spectra_every == 0 or len(spectra) == len(learnable))
            self.model.zero_grad()
            if isinstance(self.task, Task):
                self.task._seek(step)
            for batch in range(rank, schedule.batches, world):
                errors = self._errors(self.task, [schedule.seed, step, batch])
                (log_error(errors) / schedule.batches).backward()
                scores.append(_decibels(errors.detach()))
            if parallel:
                _sum_gradients([p for p in learnable if p.requires_grad])
            # One freak batch must not end a long run.
            if math.isfinite(nn.utils.clip_grad_norm_(learnable, 1.0)):
                for optimizer, rate in zip(self._optimizers, rates, strict=True):
                    optimizer.param_groups[0]["lr"] = rate * schedule.rate_factor(step)
                    optimizer.step()
            if (step + 1) % schedule.report_every == 0 or step + 1 == schedule.steps:
                row = {
                    "step": step + 1,
                    "seconds": time.monotonic() - start,
                    "train_db": float(torch.stack(scores).nanmean()),
                }
                if not math.isfinite(row["train_db"]):
                    raise InputError(f"training diverged by step {step + 1}; lower schedule.rate")
                history.append(row | self._validate())
                scores = []
                if rank == 0:
                    self._save(history)
                if report:
                    report(history)
            if progress:
                progress(step + 1, schedule.steps)
        for parameter in spectra:
            parameter.requires_grad_()
        return history

    def _errors(self, task: Objective, seed: list[int]) -> Tensor:
        device = next(self.model.parameters()).device
        precision = self.schedule.precision
        mixed = precision == "bfloat16" or (precision == "auto" and _has_bfloat16(device))
        with _mixed_precision(self.model, device) if mixed else nullcontext():
            return task(self.model, np.random.default_rng(seed))

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        if self.validation is None:
            return {}
        self.model.eval()
        scores = [_decibels(self._errors(self.validation, [i])) for i in range(self.schedule.validation_batches)]
        self.model.train()
        return {"validation_db": float(torch.stack(scores).mean())}

    def _save(self, history: History) -> None:
        if self.checkpoint is None:
            return
        tensors = {f"model.{name}": tensor for name, tensor in self.model.state_dict().items()}
        for i, optimizer in enumerate(self._optimizers):
            for j, state in optimizer.state_dict()["state"].items():
                tensors |= {f"optimizer.{i}.{j}.{name}": tensor for name, tensor in state.items()}
        write_tensors(self.checkpoint, "checkpoint", tensors, {"history": history, "identity": self._signature()})

    def _signature(self) -> str:
        task = self._identity or getattr(self.task, "_identity", "")
        return json.dumps([task, self.schedule.model_dump(exclude={"steps", "decay", "report_every"})])

    def _resume(self) -> History:
        if self.checkpoint is None or not Path(self.checkpoint).exists():
            return []
        tensors, facts = read_tensors(self.checkpoint, "checkpoint")
        if facts["identity"] != self._signature():
            raise InputError(f"{self.checkpoint}: is from another recipe or task; delete it, or write elsewhere")
        self.model.load_state_dict({k.removeprefix("model."): v for k, v in tensors.items() if k.startswith("model.")})
        for i, optimizer in enumerate(self._optimizers):
            state: dict[int, dict[str, Tensor]] = {}
            for key in (key for key in tensors if key.startswith(f"optimizer.{i}.")):
                state.setdefault(int(key.split(".")[2]), {})[key.split(".")[3]] = tensors[key]
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        return facts["history"]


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


def _decibels(errors: Tensor) -> Tensor:
    return -10 * (errors.mean() + 1e-7).log10()


def _sum_gradients(parameters: list[nn.Parameter]) -> None:
    flat = torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in parameters])
    distributed.all_reduce(flat)
    for parameter, gradient in zip(parameters, flat.split([p.numel() for p in parameters]), strict=True):
        parameter.grad = gradient.view(parameter.shape)
