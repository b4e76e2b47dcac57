"""Splitting schemes: their state, the three ways to differentiate their loop, and the schemes themselves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, Protocol, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from camsim.errors import InputError
from camsim.torch_tools import is_transformed, module_list
from solvers.kernels.operators import computed, deferred
from solvers.linear.constants import Constants
from solvers.linear.problem import Problem, blur_taps
from solvers.linear.solver import Solver, Traits
from solvers.optim.data_steps import WeightedStep
from solvers.optim.steps import DataStep, Memory, PlugIn, Prior, Step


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
    """The tensors that a step changes, as the flat list that autograd needs."""
    return [state.image, *state.extra, *(tensor for memory in state.memories for tensor in memory)]


def with_tensors(state: State, tensors: Sequence[Tensor]) -> State:
    """The inverse of `tensors_of`."""
    source = iter(tensors)
    image, extra = next(source), tuple(next(source) for _ in state.extra)
    return State(image, extra, tuple(tuple(next(source) for _ in m) for m in state.memories), state.constants)


#: (state, index) -> the next state.
Advance = Callable[[State, int], State]


def backprop(advance: Advance, state: State, steps: int) -> State:
    for index in range(steps):
        state = advance(state, index)
    return state


def checkpointed(advance: Advance, state: State, steps: int) -> State:
    return backprop(lambda s, k: checkpoint(advance, s, k, use_reentrant=False), state, steps)


def implicit(advance: Advance, state: State, steps: int) -> State:
    """At a fixed point s = f(s), the incoming gradient g becomes the solution of v = g + J^T v."""
    with torch.no_grad():
        state = backprop(advance, state, steps - 1)
    point = [tensor.detach() for tensor in tensors_of(state)]
    last = advance(with_tensors(state, point), steps - 1)

    def adjoint(gradients: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        inputs = [tensor.clone().requires_grad_() for tensor in point]
        with torch.enable_grad():
            outputs = [t + 0 * inputs[0].sum() for t in tensors_of(advance(with_tensors(state, inputs), steps - 1))]
        total = gradients
        for _ in range(steps):
            back = torch.autograd.grad(outputs, inputs, total, retain_graph=True, materialize_grads=True)
            total = tuple(g + b for g, b in zip(gradients, back, strict=True))
        return total

    return with_tensors(last, _Adjoint.apply(adjoint, *tensors_of(last))) if steps > 1 else last


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solve: Callable[[tuple[Tensor, ...]], tuple[Tensor, ...]], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.solve = solve
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.solve(gradients)


GRADIENTS = {"backprop": backprop, "checkpoint": checkpointed, "implicit": implicit}

# Sides that are multiples of this can be halved three times, as a typical U-Net needs.
_NETWORK_MULTIPLE = 8


class _Start(Protocol):
    def estimate(self, problem: Problem) -> Tensor: ...


class Scheme(Solver):
    """A fixed number of steps from a first estimate. A subclass writes `step`, from `self.priors` and `self.data`.

    Args:
        start: gives the first estimate from a padded problem: `Direct`, or any module with `estimate`.
        priors: one or several. A module or function that is not a `Prior` is plugged in as a denoiser.
        steps: the number of iterations.
        data: the data step, which holds the step sizes; `WeightedStep()` by default.
        gradient: "backprop" stores every step; "checkpoint" stores only iterates and recomputes the
            rest; "implicit" differentiates the fixed point in constant memory, and needs tied weights
            and enough steps to reach it.
        multiple: the padded frame's sides are multiples of this, so that a network can halve them evenly.
            By default it is 8 if a prior is plugged in or has convolutions, and otherwise 1.
    """

    def __init__(
        self,
        start: nn.Module,
        priors: Callable[..., Any] | Sequence[Callable[..., Any]],
        steps: int,
        data: DataStep | None = None,
        gradient: str = "backprop",
        multiple: int | None = None,
    ) -> None:
        super().__init__()
        if gradient not in GRADIENTS or steps < 1:
            raise InputError(f"a scheme needs 1 step or more, and a gradient among {', '.join(GRADIENTS)}")
        if multiple is not None and multiple < 1:
            raise InputError(f"sides cannot be multiples of {multiple}; give 1 or more")
        if not hasattr(start, "estimate"):
            fix = "pass load_weights('direct-rgb'), load_weights('direct-rgbi') or Direct(bands)"
            raise InputError(f"{name_of(start)} cannot start a scheme; {fix}")
        if data is not None and (isinstance(data, type) or not hasattr(data, "prepare")):
            raise InputError(f"the data step is {data!r}; pass one that is built, such as WeightedStep(1e-4)")
        listed = priors if isinstance(priors, Sequence | nn.ModuleList) else [priors]
        if whole := [prior for prior in listed if isinstance(prior, Solver)]:
            raise InputError(f"{name_of(whole[0])} is a whole solver, not a prior; pass its `priors`, or a denoiser")
        self.start = start
        self.bands = getattr(start, "bands", None)
        self.priors = module_list(p if isinstance(p, Prior) else PlugIn(p) for p in listed)
        self.data, self.steps, self.gradient = data or WeightedStep(), steps, gradient
        has_network = any(isinstance(part, PlugIn | nn.Conv2d) for prior in self.priors for part in prior.modules())
        self.multiple = multiple or (_NETWORK_MULTIPLE if has_network else 1)
        if gradient == "implicit" and not all(operator.tied for operator in (self.data, *self.priors)):
            raise InputError("an implicit gradient needs tied weights; give one value for all steps, not a list")

    def _described(self) -> list[str]:
        priors = [name_of(prior.module if isinstance(prior, PlugIn) else prior) for prior in self.priors]
        steps = f"{self.steps} steps of {', '.join(priors)} and {name_of(self.data)}"
        return [f"{steps} from {name_of(self.start)}", f"gradient by {self.gradient}"]

    def _traits(self) -> Traits:
        # A user's own step, prior or data step may have side effects, so only built-in ones count as pure.
        parts = [part.module if isinstance(part, PlugIn) else part for part in self.modules()]
        pure = all([type(part).__module__.startswith(("solvers.", "torch.nn.")) for part in parts])
        plain_gradient = self.gradient == "backprop" or not torch.is_grad_enabled()
        return Traits(batches_cameras=plain_gradient and super()._traits().batches_cameras, pure=pure)

    def _plan(self, constants: Constants) -> bool:
        constants = constants.in_unit_range().shifted(self._offset(constants))
        constants.get(blur_taps)
        operators: list[Any] = [self.start, self.data, *self.priors]
        return all([hasattr(operator, "_plan") and operator._plan(constants) for operator in operators])

    def _offset(self, constants: Constants) -> tuple[int, int]:
        """Where the frame lies in the padded one."""
        return self.margin, self.margin

    def _pad(self, problem: Problem) -> Problem:
        # The size does not depend on the offset, so that all phases of a tile can share a pass.
        least = [n + max(2 * self.margin, 1) for n in problem.size]
        return problem._in_unit_range()._grown(least, self.multiple, self._offset(problem._constants))

    def _first_estimate(self, problem: Problem) -> Tensor:
        return cast(_Start, self.start).estimate(problem)

    def init(self, problem: Problem) -> State:
        """The state before the first step. `problem` is padded, here and in `step` and `finish`."""
        _ = problem.sensor  # cache it before the loop, so that it is the same in every gradient mode
        image, operators = self._first_estimate(problem), [self.data, *self.priors]
        constants = tuple(operator.prepare(problem, image) for operator in operators)
        return State(image, (), ((),) * len(operators), constants)

    def step(self, problem: Problem, state: State, index: int) -> State:
        """The next state, usually `dataclasses.replace(state, image=..., memories=...)`. See `contexts`."""
        raise NotImplementedError("a Scheme has no step of its own; use HalfQuadratic, or subclass it and write `step`")

    def _advanced(self, problem: Problem, state: State, index: int) -> State:
        state = self.step(problem, state, index)
        if isinstance(state, Tensor | tuple | None):
            raise InputError(f"{name_of(self)}.step must return the next state: `return replace(state, image=...)`")
        return state

    def finish(self, problem: Problem, state: State) -> Tensor:
        """The image at the frame's size, in the camera's units."""
        return problem.crop(state.image) / problem.unit

    def contexts(self, problem: Problem, state: State, index: int, share: int = 1) -> list[Step]:
        """The `Step` for the data step, then one for each prior, whose variance is `share` times larger."""
        return self.briefs(problem, state, index, share)

    def briefs(self, problem: Problem, state: State, index: int, share: int = 1) -> list[Step]:
        """The earlier name of `contexts`, which subclasses may have overridden."""
        variance, recompute = self.data.variance(problem, index), self._checkpoints_parts(problem)
        return [
            Step(problem, index, variance * share if i else variance, constants, memory, _checkpointed=recompute)
            for i, (constants, memory) in enumerate(zip(state.constants, state.memories, strict=True))
        ]

    def _checkpoints_parts(self, problem: Problem) -> bool:
        """Further frames need `torch.func`, which cannot run in a checkpoint. So each operator gets its own."""
        return self.gradient == "checkpoint" and problem._others is not None and torch.is_grad_enabled()

    def forward(self, problem: Problem) -> Tensor:
        if is_transformed() and self.gradient != "backprop" and torch.is_grad_enabled():
            raise InputError(f'torch.func cannot follow gradient="{self.gradient}"; use "backprop", or plain autograd')
        problem = self._pad(problem)
        run = GRADIENTS[
            self.gradient if torch.is_grad_enabled() and not self._checkpoints_parts(problem) else "backprop"
        ]
        return self.finish(problem, run(partial(self._advanced, problem), self.init(problem), self.steps))


def name_of(method: object) -> str:
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def iterates(scheme: Scheme, problem: Problem) -> Tensor:
    """(steps + 1, N, B, H, W): the image at the start, then after each step."""
    problem = scheme._pad(problem)
    state = scheme.init(problem)
    images = [scheme.finish(problem, state)]
    for index in range(scheme.steps):
        state = scheme._advanced(problem, state, index)
        images.append(scheme.finish(problem, state))
    return torch.stack(images)


class HalfQuadratic(Scheme):
    """Denoise by each prior in turn, then take a data step (Geman and Yang 1995)."""

    def step(self, problem: Problem, state: State, index: int) -> State:
        data, *contexts = self.contexts(problem, state, index)
        image, memories = state.image, []
        for prior, context in zip(self.priors, contexts, strict=True):
            image, memory = prior(image, context)
            memories.append(memory)
        image, memory = self.data(image, data)
        return replace(state, image=image, memories=(memory, *memories))


class ADMM(Scheme):
    """Consensus ADMM: each prior keeps its own copy of the image and a multiplier (Boyd et al. 2011)."""

    def step(self, problem: Problem, state: State, index: int) -> State:
        count = len(self.priors)
        data, *contexts = self.contexts(problem, state, index, count)
        target, duals, memories = torch.zeros_like(state.image), [], []
        for i, (prior, context) in enumerate(zip(self.priors, contexts, strict=True)):
            shifted = state.image + state.extra[i] * context.variance if state.extra else state.image
            own, memory = prior(shifted, context)
            target = target + (2 * own - shifted) / count
            duals.append((shifted - own) / context.variance)
            memories.append(memory)
        image, memory = self.data(target, data)
        return replace(state, image=image, extra=tuple(duals), memories=(memory, *memories))


class PrimalDual(Scheme):
    """Dual steps on the priors at an extrapolated image, then a data step (Chambolle and Pock 2011)."""

    def step(self, problem: Problem, state: State, index: int) -> State:
        count = len(self.priors)
        data, *contexts = self.contexts(problem, state, index, count)
        image, priors = state.image, list(zip(self.priors, contexts, strict=True))
        if all([prior._takes_lazy(context) for prior, context in priors]):
            image = deferred(image, self, data.variance, *tensors_of(state))
        extrapolated = image * 2 - state.extra[0] if state.extra else image
        pairs = [prior.force(extrapolated, context) for prior, context in priors]
        target = image - reduce(add, [force for force, _ in pairs]) / count if pairs else image
        # One pass gives the target and all that the priors remember.
        results = iter(computed(target, *[each for _, memory in pairs for each in memory]))
        image, memory = self.data(next(results), data)
        memories = [tuple([next(results) for _ in own]) for _, own in pairs]
        return replace(state, image=image, extra=(state.image,), memories=(memory, *memories))
