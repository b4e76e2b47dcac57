"""The training loop: seeded by step, resumable, and data-parallel under `torchrun`."""

import copy
import json
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.optim import Optimizer

from camsim.errors import InputError
from camsim.host import Progress
from camsim.io.tensors import read_tensors
from camsim.model.camera import Camera
from camsim.text import Table, added
from camsim.torch_tools import is_learning
from solvers.linear.solver import Solver
from solvers.linear.spectra import PowerLaws
from solvers.optim.schemes import Scheme, name_of
from solvers.optim.steps import StepModule, hidden_networks
from training.fit.feed import Seed, batches, draw, is_staged, seed_torch
from training.fit.loop import Fit
from training.fit.optimizer import optimizers
from training.fit.runs import Checkpoint, Log, group_share, own_part, summed
from training.learning.datasets import DatasetTask
from training.learning.tasks import Task

#: (model, random generator) -> a scalar loss, or each patch's mean squared error, (N,) or (N, groups).
Objective = Callable[[nn.Module, np.random.Generator], Tensor]
History = list[dict[str, float]]
# What may differ in the schedule of a resumed run.
_MAY_CHANGE = {"steps", "decay", "report_every", "workers"}


class Schedule(Table):
    """How to train.

    Attributes:
        steps: optimiser steps.
        batches: per step. They are split between the processes, or their patches are if there are more processes than
            batches, so the result does not depend on the number of processes.
        rate: the peak learning rate. It warms up, holds, and falls to zero over the last `decay` of the steps.
        spectra_every: the data steps' spectra, whose gradients are slow, learn on one step in this many.
        precision: "auto" uses bfloat16 for the networks where the hardware has it.
        report_every: steps between validations and checkpoints.
        validation_batches: batches per validation, the same ones each time.
        clip: the gradient's norm is clipped to this; 0 for no clipping.
        average: the decay of an exponential moving average of the weights; 0 keeps none.
        workers: processes that prefetch batches. They do not affect the result.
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
    clip: Annotated[float, Field(ge=0)] = added(1.0)
    average: Annotated[float, Field(ge=0, lt=1)] = added(0.0)
    workers: Annotated[int, Field(ge=0, le=256)] = added(0)

    def rate_factor(self, step: int) -> float:
        return min((step + 1) / min(50, self.steps / 10), 1, (self.steps - step) / (self.decay * self.steps))


def log_error(errors: Tensor, batch: Tensor) -> Tensor:
    """The loss: logarithmic like PSNR, so that easy and hard cameras count alike. The IR group has a weight of 0.4.

    `errors` may be a part of `batch`, and then gives that part's share of the loss.
    """
    # Hard patches dominate a frame's error. Adding the typical error stops the log from overweighting easy ones.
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
        optimizer: makes one from the parameters, as `partial(torch.optim.AdamW, lr=1e-3)` does. The schedule scales
            its own rate. By default layers get Muon, and all else Adam.
        loss: of (result, target), in place of the task's squared error. A `RestoreTask` gives it sRGB values.
        log: a folder for `metrics.csv`.
        tensorboard: write TensorBoard's files there too.
        averaged: after a run with `schedule.average`, a copy of the model that has the averaged weights.

    A camera that the task was given is learned too, if it is learnable, and is kept physical.
    """

    model: nn.Module
    task: Objective
    schedule: Schedule
    validation: Objective | None = None
    checkpoint: str | Path | None = None
    optimizer: Callable[[list[nn.Parameter]], Optimizer] | None = field(default=None, kw_only=True)
    loss: Callable[[Tensor, Tensor], Tensor] | None = field(default=None, kw_only=True)
    log: str | Path | None = field(default=None, kw_only=True)
    tensorboard: bool = field(default=False, kw_only=True)
    averaged: nn.Module | None = field(default=None, init=False, repr=False)
    _identity: str = field(default="", kw_only=True)  # what else a checkpoint must agree on to be resumed

    def __post_init__(self) -> None:
        self.task = self.task if callable(self.task) else DatasetTask(self.task)
        if self.validation is not None and not callable(self.validation):
            self.validation = DatasetTask(self.validation)
        if self.loss is not None and not is_staged(self.task):
            raise InputError("this task gives its own loss; drop the trainer's, or use a RestoreTask or a Dataset")
        if self.tensorboard and self.log is None:
            raise InputError("TensorBoard needs a folder; pass log= too")
        if isinstance(self.optimizer, Optimizer):
            raise InputError("pass what makes the optimiser, such as functools.partial(torch.optim.AdamW, lr=1e-3)")

    def run(self, progress: Progress | None = None, report: Callable[[History], None] | None = None) -> History:
        """Train, and return one row of metrics per report. `report` gets the rows so far, as each is made.

        Rows have `train_db` and `validation_db`, or for a scalar loss, `train_loss` and `validation_loss`. A gradient
        that is not finite is replaced by zero; rows count such steps as `skipped`, and a warning is issued.
        """
        schedule, learned = self.schedule, self._learned()
        learnable = [p for p in learned.parameters() if p.requires_grad]
        if not learnable:
            raise InputError("the model has nothing to learn; call model.requires_grad_()")
        for name in hidden_networks(self.model):
            advice = "pass the module itself as the prior, or freeze it"
            warnings.warn(f"{name} is hidden in a function, so it is neither trained nor saved; {advice}", stacklevel=2)
        stepping, stored = self._set_up(learned, learnable)
        fit = Fit(stepping, schedule.steps, schedule.rate_factor, stored, schedule.clip or None)
        history, device = fit.history, learnable[0].device
        rank, world = (0, 1) if self._shares_patches() else group_share()
        own_batches = range(rank, schedule.batches, world)
        laws = [part for part in self.model.modules() if isinstance(part, PowerLaws)]
        spectra = [p for law in laws for p in law.parameters() if p.requires_grad]
        start, scores = time.monotonic() - (history[-1]["seconds"] if history else 0), list[Tensor]()

        def backpropagate(step: int) -> None:
            scores.extend(self._backpropagate(next(feed), (schedule.seed, step, batch)) for batch in own_batches)

        def frozen(step: int) -> list[nn.Parameter]:
            return [] if step % schedule.spectra_every == 0 or len(spectra) == len(learnable) else spectra

        self.model.train()
        gpus = [device] if device.type == "cuda" and torch.cuda.is_initialized() else []
        with torch.random.fork_rng(gpus), Log(self.log, self.tensorboard, history) as log:
            seeds = [(schedule.seed, step, batch) for step in range(fit.first, schedule.steps) for batch in own_batches]
            feed = batches(self.task, seeds, schedule.workers, device)
            for done in fit.run(backpropagate, progress, frozen):
                self._average(done - 1)
                if done % schedule.report_every == 0 or done == schedule.steps:
                    row = {"step": done, "seconds": time.monotonic() - start} | self._mean_over_processes(scores)
                    history.append(_checked(row, fit.lost) | self._validate())
                    scores.clear()
                    fit.lost.clear()
                    if stored:
                        stored.save(history)
                    log.add(history)
                    if report:
                        report(history)
        return history

    def _set_up(self, learned: nn.Module, learnable: list[nn.Parameter]) -> tuple[list[Optimizer], Checkpoint | None]:
        """Make the optimisers, the averaged model, and the checkpoint that holds them."""
        path = None if self.checkpoint is None else Path(self.checkpoint)
        # Older checkpoints chose Muon's parameters by shape, not by layer type, and must be resumed that way.
        by_shape = bool(path and path.exists() and read_tensors(path, "checkpoint")[1].get("by_shape", True))
        stepping = [self.optimizer(learnable)] if self.optimizer else optimizers(learned, self.schedule.rate, by_shape)
        if isinstance(stepping[0], torch.optim.LBFGS):
            raise InputError("LBFGS evaluates a batch again and again, which this trainer cannot; use your own loop")
        for camera in (part for part in learned.modules() if isinstance(part, Camera) and is_learning(part)):
            camera.keep_physical(stepping[-1])
        self.averaged = copy.deepcopy(self.model).requires_grad_(False).eval() if self.schedule.average else None
        kept = learned if self.averaged is None else nn.ModuleDict({"own": learned, "averaged": self.averaged})
        if path is None:
            return stepping, None
        task = self._identity or getattr(self.task, "_identity", "")
        identity = json.dumps([task, self.schedule.model_dump(exclude=_MAY_CHANGE)])
        is_scheme = isinstance(self.model, Scheme)  # those of other kinds and lengths can have the same tensors
        settings = {
            "scheme": f"{self.model.steps} steps of {name_of(self.model)}" if is_scheme else "none",
            "optimiser": " and ".join(type(each).__name__ for each in stepping),
            "loss": "the task's own" if self.loss is None else name_of(self.loss),
        } | {f"schedule.{key}": value for key, value in self.schedule if key not in _MAY_CHANGE}
        return stepping, Checkpoint(path, identity, kept, stepping, {"by_shape": by_shape}, settings)

    def _learned(self) -> nn.Module:
        """The model, together with the task's camera if that is learnable and is not part of the model."""
        camera, own = getattr(self.task, "camera", None), set(self.model.parameters())
        if isinstance(camera, nn.Module) and any(p.requires_grad and p not in own for p in camera.parameters()):
            return nn.ModuleDict({"solver": self.model, "camera": camera})
        return self.model

    def _shares_patches(self) -> bool:
        """Whether processes split each batch. Only a `Task` can score a part; otherwise spare processes idle."""
        ours = isinstance(self.task, Task) and is_staged(self.task) and self.loss is None
        return ours and group_share()[1] > self.schedule.batches

    def _backpropagate(self, drawn: Any, seed: Seed) -> Tensor:
        """Add this process's share of a batch's gradient. Returns the result of the whole batch."""
        task = self.task
        if isinstance(task, Task) and self._shares_patches():
            part = own_part(task.batch, *group_share())
            whole = next(self.model.parameters()).new_zeros(task.batch, task._groups)
            own = self._errors(self.model, task, drawn, seed, part) if part.stop > part.start else whole[part]
            whole[part] = own.detach()
            whole = summed(whole)
        else:
            own = whole = self._errors(self.model, task, drawn, seed)
        if own.ndim == 0 or len(own):
            ((own if own.ndim == 0 else log_error(own, whole)) / self.schedule.batches).backward()
        return whole.detach()

    @torch.no_grad()
    def _average(self, step: int) -> None:
        """Update the weights' moving average. Its decay is lower early on, so that the initial weights fade quickly."""
        if self.averaged is not None:
            pairs = zip(self.averaged.state_dict().values(), self.model.state_dict().values(), strict=True)
            kept, own = zip(*((a, b) for a, b in pairs if a.is_floating_point()), strict=True)
            torch._foreach_lerp_(kept, own, 1 - min(self.schedule.average, step / (step + 4)))

    def _mean_over_processes(self, results: list[Tensor]) -> dict[str, float]:
        scores = [_score(result) for result in results] or [next(self.model.parameters()).new_full((), math.nan)]
        each, scalars = torch.stack(scores).float(), sum(result.ndim == 0 for result in results)
        total, count, scalar = summed(torch.stack([each.nansum(), (~each.isnan()).sum(), each.new_full((), scalars)]))
        return {"train_loss" if scalar else "train_db": float(total / count)}

    def _errors(self, model: nn.Module, task: Any, drawn: Any, seed: Seed, part: slice = slice(None)) -> Tensor:
        device, precision = next(model.parameters()).device, self.schedule.precision
        mixed = precision == "bfloat16" or (precision == "auto" and _has_bfloat16(device))
        seed_torch(seed, device)
        with _mixed_precision(model, device) if mixed else nullcontext():
            if not is_staged(task):
                result = task(model, drawn)
            elif self.loss is None:
                result = task._scored(model, drawn, part)
            else:
                result = self.loss(*task._pairs(model, drawn))
                if not isinstance(result, Tensor):
                    raise InputError(f"the loss returned {type(result).__name__}; return a tensor, without .item()")
                result = result.mean()
        if not isinstance(result, Tensor) or result.ndim > 2:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"the task returned {found}; return a scalar tensor, or each sample's error as (N,)")
        return result[:, None] if result.ndim == 1 else result

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        if self.validation is None:
            return {}
        row, task = {}, self.validation
        for name, model in (("validation", self.model.eval()), ("averaged", self.averaged)):
            if model is not None:
                seeds = [[i] for i in range(self.schedule.validation_batches)]
                results = [self._errors(model, task, draw(task, seed), seed) for seed in seeds]
                key = f"{name}_db" if results[0].ndim else f"{name}_loss"
                row[key] = float(torch.stack([_score(result) for result in results]).mean())
        self.model.train()
        return row


def _checked(row: dict[str, float], lost: list[Tensor]) -> dict[str, float]:
    """`row`, with how many of its steps had gradients that were not finite, if any did."""
    skipped, step = int(torch.stack(lost).sum()), int(row["step"])
    if not all(map(math.isfinite, row.values())):
        raise InputError(f"training diverged by step {step}; lower schedule.rate")
    if not skipped:
        return row
    cause = "look for a square root, a logarithm or a division at zero, with torch.autograd.detect_anomaly()"
    text = f"{skipped} of the {len(lost)} steps up to {step} had gradients that were not finite; {cause}"
    # Training stops if every step since the last report was skipped, and there were at least this many.
    fewest_to_stop = 10
    if skipped == len(lost) >= fewest_to_stop:
        raise InputError(text)
    warnings.warn(text, stacklevel=3)
    return row | {"skipped": skipped}


@contextmanager
def _mixed_precision(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Run the model's networks in bfloat16. The linear solves between them stay in full precision, which they need."""

    def to_float32(network: nn.Module, inputs: Any, result: Any) -> Any:
        return result.float() if isinstance(result, Tensor) and result.dtype == torch.bfloat16 else result

    networks = list(dict.fromkeys(_networks(model)))
    hooks = [network.register_forward_hook(to_float32) for network in networks]
    for network in networks:
        network.forward = torch.autocast(device.type, torch.bfloat16)(network.forward)  # type: ignore[method-assign]
    try:
        yield
    finally:
        for network, hook in zip(networks, hooks, strict=True):
            vars(network).pop("forward", None)
            hook.remove()


def _networks(module: nn.Module) -> Iterator[nn.Module]:
    """The outermost submodules that have a `forward` and layer weights, and contain no camera and no solver part."""
    parts = list(module.modules())
    is_plain = not any(isinstance(part, Solver | StepModule | Camera | PowerLaws) for part in parts)
    if is_plain and type(module).forward is not nn.Module.forward:
        if any(p.ndim > 1 for p in module.parameters()):
            yield module
    else:
        for child in module.children():
            yield from _networks(child)


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def _score(result: Tensor) -> Tensor:
    """A scalar loss as it is, and squared errors in decibels."""
    return -10 * (result.mean() + 1e-7).log10() if result.ndim else result
