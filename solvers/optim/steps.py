"""The two kinds of operator that a scheme alternates: priors and data steps."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from camsim.errors import InputError
from camsim.torch_tools import is_readable
from solvers.linear.constants import Constants
from solvers.linear.exact import ExactSolve
from solvers.linear.joint import Linear
from solvers.linear.problem import Problem
from solvers.linear.solver import is_built_in

#: Tensors that a prior or data step carries from one step to the next; empty at first.
Memory = tuple[Tensor, ...]
_Item = TypeVar("_Item", covariant=True)

#: The signal at which a camera's typical noise is read.
TYPICAL_SIGNAL = 0.1


@dataclass(frozen=True)
class Step:
    """The context that a prior or data step gets at each step.

    Attributes:
        problem: the padded problem.
        index: counts from 0.
        variance: the step size: the variance of the error that the incoming image is taken to have.
        constants: what its `prepare` returned.
        memory: what it returned at the previous step.
    """

    problem: Problem
    index: int
    variance: Tensor
    constants: Any
    memory: Memory
    _checkpointed: bool = field(default=False, kw_only=True, repr=False)


class StepModule(nn.Module):
    """Improves an image (N, B, H, W) by one step.

    Attributes:
        tied: whether every step uses the same weights, as a fixed point needs.
    """

    tied = True

    def prepare(self, problem: Problem, pilot: Tensor) -> Any:
        """Whatever stays the same through all steps. `pilot` is the first estimate."""
        return None

    def _plan(self, constants: Constants) -> bool:
        """See `Solver._plan`."""
        return True

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        """The better image, and a tuple of tensors for the next step's `step.memory`: `()` for none."""
        raise NotImplementedError

    def __call__(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        recompute = isinstance(step, Step) and step._checkpointed
        result = checkpoint(self._call, image, step, use_reentrant=False) if recompute else self._call(image, step)
        # Unchecked, a bare batch of two would unpack as an image and a memory.
        if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[1], tuple):
            raise InputError(f"{type(self).__name__}.forward must return the image and a tuple: `return image, ()`")
        if result[0].shape != image.shape:
            name = type(self.module if isinstance(self, PlugIn) else self).__name__
            raise InputError(f"{name} made {tuple(image.shape)} into {tuple(result[0].shape)}; keep the shape")
        return result

    def _call(self, image: Tensor, step: Step) -> Any:
        # Schemes read the image again afterwards, so a user's code, which may work in place, gets a copy.
        is_ours = is_built_in(type(self).forward) and not isinstance(self, PlugIn)
        return super().__call__(image if is_ours else image.clone(), step)

    def _check_bands(self, bands: int, image: Tensor) -> None:
        if bands != image.shape[1]:
            raise InputError(f"{type(self).__name__} is for {bands} bands, not {image.shape[1]}; build it for these")


class DataStep(StepModule):
    """Moves an image towards the raw frame. It also sets the step size."""

    def variance(self, problem: Problem, index: int) -> Tensor:
        """The size of step `index`, a scalar: the variance of the error that its input is taken to have."""
        raise NotImplementedError

    def __call__(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        """`forward` uses only the first frame. Any further measurements are applied here."""
        image, memory = super().__call__(image, step)
        if step.problem._others is None:
            return image, memory
        joint = step.problem._with_others(image, lambda: self._covariance(step))
        return joint, self._moved(memory, joint - image, step)

    def _covariance(self, step: Step) -> Linear:
        """The covariance of the error that remains after `forward`, as an operator."""
        problem = step.problem
        ratio = typical_variance(problem) / step.variance
        times = ExactSolve(problem.model, problem.size, white_spectrum, ratio, dtype=problem.raw.dtype)._covariance()
        return lambda image: step.variance * times(image)

    def _moved(self, memory: Memory, change: Tensor, step: Step) -> Memory:
        """The memory, updated for a further `change` of the image."""
        return memory


class Prior(StepModule):
    """Denoises: `forward` is the proximal map of the prior, scaled by the step's variance."""

    def force(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        """A dual step, for primal-dual schemes: the prior's subgradient, times the step's variance.

        By Moreau's identity any denoiser gives one.
        """
        shifted = torch.addcmul(image, step.memory[0], step.variance) if step.memory else image
        denoised, memory = self(shifted, replace(step, memory=step.memory[1:]))
        force = shifted - denoised
        return force, (force / step.variance, *memory)

    def _takes_lazy(self, step: Step) -> bool:
        """Whether `force` takes a `Lazy` image. What it returns may then be lazy too."""
        return False


class PlugIn(Prior):
    """Any denoiser as a prior: `module(image, sigma)`, or `module(image)` if it has no place for a sigma.

    Sigma is a scalar tensor: the standard deviation of the error that the image is taken to have, in the
    image's own units, which are linear light with white at about 1. It goes to the first required argument after the
    image. Failing that, it goes to the first whose name contains "sigma", "noise" or "std", or else to the second
    argument, unless that is a switch or a count.
    """

    def __init__(self, module: Callable[..., Tensor]) -> None:
        super().__init__()
        if isinstance(module, type):
            raise InputError(f"the prior {module.__name__} is a class; build one, and pass that")
        self.module = module
        self._sigma = _place_for_sigma(module)

    def forward(self, image: Tensor, step: Step) -> tuple[Tensor, Memory]:
        if self._sigma is None:
            result = self.module(image)
        elif isinstance(self._sigma, str):
            result = self.module(image, **{self._sigma: step.variance.sqrt()})
        else:
            result = self.module(image, step.variance.sqrt())
        if not isinstance(result, Tensor):
            raise InputError(f"a denoiser returned {type(result).__name__}; return the image alone, or subclass Prior")
        return result.to(image.dtype), ()


def hidden_networks(model: nn.Module) -> list[str]:
    """The names of learnable modules that its plugged-in functions use, but that are no part of `model`."""
    own = set(model.parameters())
    functions = [
        part.module for part in model.modules() if isinstance(part, PlugIn) and inspect.isfunction(part.module)
    ]
    return [
        name
        for seen in map(inspect.getclosurevars, functions)
        for name, value in (*seen.nonlocals.items(), *seen.globals.items())
        if isinstance(value, nn.Module) and any(p.requires_grad and p not in own for p in value.parameters())
    ]


def _place_for_sigma(module: Callable[..., Tensor]) -> str | int | None:
    """The name of the argument, or 1 to pass it second."""
    try:
        arguments = list(inspect.signature(getattr(module, "forward", module)).parameters.values())[1:]
    except ValueError:  # built-in functions may have no signature
        return None
    arguments = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    named = [
        a for a in arguments if re.search("sigma|noise|std", a.name.lower()) and not isinstance(a.default, bool | str)
    ]
    required = [a for a in arguments if a.default is a.empty]
    second = [a for a in arguments[:1] if a.default is None or isinstance(a.default, float | Tensor)]
    # Torch's own layers have optional arguments, such as `output_size`, that are no noise level.
    stock = getattr(module, "__module__", "").startswith("torch.")
    for argument in (*required, *named, *([] if stock else second)):
        return 1 if argument.kind is argument.POSITIONAL_ONLY else argument.name
    return None


def typical_variance(problem: Problem) -> float:
    """The noise variance at a tenth of full scale."""
    return problem.noise.variance(TYPICAL_SIGNAL) + 1e-8


def white_spectrum(down: Tensor, across: Tensor) -> Tensor:
    return torch.ones_like(down)


def against_usual(variance: Tensor) -> Tensor:
    """A noise variance relative to a typical camera's. It stays above zero, so that its logarithm is finite."""
    # A typical camera's noise variance in daylight, and a floor added to the ratio for noise-free cameras.
    usual_variance, least_noise = 1e-5, 0.02
    return variance / usual_variance + least_noise


class _PerStep(Protocol[_Item]):
    """A list, a tensor or a `ModuleList`."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> _Item: ...


def at_step(values: _PerStep[_Item], index: int) -> _Item:
    """A per-step value. Steps past the end reuse the last, so a single value is tied across all."""
    return values[min(index, len(values) - 1)]


def per_step_logarithms(values: float | Sequence[float], name: str, may_be_zero: bool = False) -> nn.Parameter:
    """A learnable value for `at_step`, which stays positive because its logarithm is what is learned."""
    given = torch.tensor(values).reshape(-1)
    if not len(given) or (is_readable(given) and not (given >= 0 if may_be_zero else given > 0).all()):
        raise InputError(f"{name} is {values}; give a number above 0, or a list with one for each step")
    return nn.Parameter(given.log())
