"""The one design loop: any camera, any loss, any solver, in several lights. And the losses that are built in."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from camsim.errors import InputError, suggest
from camsim.host import Progress
from camsim.imaging.color import encode_for_loss
from camsim.model.camera import camera_tensor
from solvers.evaluation.merit import SceneModel
from solvers.linear.exact import expected_error
from solvers.linear.solver import Solver
from solvers.linear.spectra import stationary_variance
from solvers.runtime.frontend import Frontend
from solvers.runtime.restoration import Method
from training.design.scoring import overall
from training.design.trials import Search, Stage, Trial
from training.design.variable import Design
from training.fit.loop import descend
from training.fit.optimizer import optimizers
from training.fit.runs import Checkpoint, group_share, own_part

# The last share of a run in which choices are discrete, so that the other values can adapt to them.
_SETTLING = 0.2


Loss = Callable[[Trial], Tensor]


def optimize(
    design: Design,
    loss: str | Mapping[str, float] | Loss = "restored",
    scenes: Sequence[Tensor] = (),
    *,
    solver: Method = "direct",
    lights: Sequence[Mapping[str, Any]] = (),
    search: Search | None = None,
    checkpoint: str | Path | None = None,
    progress: Progress | None = None,
    _identity: str = "",
    _models: Sequence[SceneModel] = (),
) -> Design:
    """Descend on `loss`, changing `design` in place. Returns it; `design.finished()` is the camera.

    It runs on the design's device, and reads nothing back within a step. In a `torch.distributed` group, the
    processes share each step's patches, and get the result that one would.

    Args:
        loss: a function from a `Trial` to a scalar, which should be a mean over the trial's patches. Or a name, or
            names with their weights: "restored", the logarithm of the restored patches' squared error; "linear",
            that of the camera's best linear estimator for such scenes, in closed form; "expected", that of the direct
            solve in closed form, which needs no scenes; or a figure of `solvers.compare`:
            "psnr", "snr_db", "mtf50", "delta_e", "false_colour" or "ir_leak".
        scenes: (channels, H, W) each: sRGB-encoded pictures, or reflectances at the camera's wavelengths.
        solver: as for `restore`. To train it too, pass a `Solver`, and set `search.solver_rate`.
        lights: the arguments of `Camera.under` for each light. The loss is their mean.
        checkpoint: written every few seconds; if it exists, the run resumes from it exactly.
    """
    search, objective, (rank, world) = search or Search(), as_loss(loss), group_share()
    if search.solver_rate and not isinstance(solver, Solver):
        raise InputError("solver_rate trains a solver in place; pass one, such as solvers.load_weights('fast-rgb')")
    stage = Stage(design, scenes, solver, lights, search, _models)
    trained = solver if search.solver_rate and isinstance(solver, Solver) else nn.Module()
    learned = [p for p in design.parameters() if p.requires_grad]
    others = optimizers(trained.to(design.silicon.device).requires_grad_(), search.solver_rate or 1.0)
    if not learned and not others:
        raise InputError("there is nothing to learn; name some factors, or train the solver")
    share = own_part(search.batch, rank, world)
    weight = (share.stop - share.start) / search.batch / len(stage.cameras)
    adapts = others or any(not name.endswith("logits") for name, p in design.named_parameters() if p.requires_grad)

    def total(step: int) -> Tensor:
        hardness = step / search.steps / (1 - _SETTLING if adapts else 1)
        # A process without patches has nothing to add.
        trials = stage.trials([search.seed, step], hardness, share) if weight else []
        return weight * sum((_checked(objective(trial)) for trial in trials), design.silicon.new_zeros(()))

    def stored(stepping: Sequence[torch.optim.Optimizer]) -> Checkpoint:
        named = [value if isinstance(value, str | Mapping) else None for value in (loss, solver)]
        identity = json.dumps([_identity, design._identity, search.model_dump(), stage.lights, named, len(scenes)])
        return Checkpoint(Path(checkpoint or ""), identity, nn.ModuleList([design, trained]), stepping)

    descend(learned, total, search, progress, design.project, others=others, stored=stored if checkpoint else None)
    return design


def _checked(loss: object) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        found = tuple(loss.shape) if isinstance(loss, Tensor) else type(loss).__name__
        raise InputError(f"the loss returned {found}; return one value as a tensor, such as its mean")
    if not loss.requires_grad:
        raise InputError("the loss does not depend on anything that is learned; change it, or learn more")
    return loss.reshape(())


def squared_errors(trial: Trial) -> Tensor:
    """(N,): each patch's mean squared error of sRGB values."""
    pair = [image if trial._stage.search.encoded else encode_for_loss(image) for image in (trial.image, trial.truth)]
    # Pixels at a patch's edge that are not scored.
    rim = 3
    return (pair[0] - pair[1])[..., rim:-rim, rim:-rim].square().mean((1, 2, 3))


def _restored(trial: Trial) -> Tensor:
    # The floor keeps a blank patch, which is restored almost exactly, from deciding the step.
    return (squared_errors(trial) + 1e-5).log().mean()


def _expected(trial: Trial) -> Tensor:
    camera, prior = trial.camera, trial._stage.prior
    constants = Frontend(camera).central_constants(camera_tensor(camera).dtype)
    error = expected_error(constants.model, odd_frame(camera.period), prior, stationary_variance(prior, constants))
    return error.diagonal().mean().log()


def odd_frame(period: tuple[int, int]) -> tuple[int, int]:
    """A small frame of an odd number of tiles. That keeps frequencies off the Nyquist limit, where the error jumps."""
    # About the side of the periodic frame on which errors are expected.
    frame = 33
    return period[0] * (frame // period[0] | 1), period[1] * (frame // period[1] | 1)


#: Each is to be minimised, so figures of which more is better are negated.
LOSSES: dict[str, Loss] = {
    "restored": _restored,
    "linear": lambda trial: overall(trial._linear_errors()).log().sum().to(camera_tensor(trial.camera)),
    "expected": _expected,
    "psnr": lambda trial: _restored(trial) * 10 / math.log(10),
    "snr_db": lambda trial: -trial._bench.snr_db(),
    "mtf50": lambda trial: -trial._bench.mtf50(),
    "delta_e": lambda trial: trial._bench.delta_e(),
    "false_colour": lambda trial: trial._bench.false_colour(),
    "ir_leak": lambda trial: trial._bench.ir_leak(),
}


def as_loss(loss: str | Mapping[str, float] | Loss) -> Loss:
    if callable(loss):
        return loss
    weights: Mapping[str, float] = {loss: 1.0} if isinstance(loss, str) else loss
    unknown = [name for name in weights if name not in LOSSES]
    if unknown or not weights:
        name = unknown[0] if unknown else ""
        raise InputError(f"{name!r}: no such loss; {suggest(name, LOSSES)}")
    return lambda trial: torch.stack([weight * LOSSES[name](trial) for name, weight in weights.items()]).sum()
