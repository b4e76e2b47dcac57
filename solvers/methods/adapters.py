"""Users' own restorers as solvers: plain functions and modules, and solvers that PyTorch has wrapped."""

import importlib
import inspect
import operator
import os
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from camsim.errors import InputError
from camsim.model.camera import Camera
from solvers.linear.problem import Problem
from solvers.linear.solver import Solver, Wrapped
from solvers.methods.catalogue import is_import_path
from solvers.optim.schemes import name_of


def as_solver(method: Callable[..., Tensor], camera: Camera) -> Solver:
    if isinstance(method, Solver):
        return method
    # DistributedDataParallel and torch.compile each keep the module that they wrap as their one child.
    inner: Any = method
    while isinstance(inner, nn.Module) and not isinstance(inner, Solver):
        inner = inner._modules.get("_orig_mod") or (
            inner.module if isinstance(inner, DistributedDataParallel) else None
        )
    return Wrapped(method, inner) if isinstance(inner, Solver) else RawFunction(method, camera)


class RawFunction(Solver):
    """`function(raw)`, or `function(raw, camera)` if it asks for a second argument.

    It gets whole, uncorrected frames, so it must handle defects, shading and dim light itself.
    """

    _takes_blind_sites = False
    tiled = False

    def __init__(self, function: Callable[..., Tensor], camera: Camera) -> None:
        super().__init__()
        self.function, self.bands = function, len(camera.bands)
        if inspect.isfunction(function) and not inspect.signature(function).parameters:
            raise InputError(f"{name_of(function)} takes no frame; if it makes a solver, call it and pass the result")
        if any(a.name == "sigma" and a.default is a.empty for a in _second_argument(function)):
            raise InputError(f"{name_of(function)} is a prior, not a solver; put it in a scheme such as HalfQuadratic")
        self._others = [camera] if _asks_for_camera(function) else []

    def forward(self, problem: Problem) -> Tensor:
        return self.on_frames(problem.raw)

    def on_frames(self, raw: Tensor) -> Tensor:
        image, wanted = self.function(raw, *self._others), (len(raw), self.bands, *raw.shape[2:])
        if not isinstance(image, Tensor) or image.shape != wanted:
            found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise InputError(f"{name_of(self.function)} returned {found}; return a tensor of {wanted}")
        return image


def _second_argument(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The function's second positional argument, as a list of one or none."""
    try:
        arguments = list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    except ValueError:  # built-in functions may have no signature
        return []
    return [a for a in arguments[1:2] if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]


def _asks_for_camera(function: Callable[..., Any]) -> bool:
    return any(a.default is a.empty or a.name == "camera" for a in _second_argument(function))


def module_of(path: str) -> ModuleType:
    """The module of `package.module:factory`."""
    sys.path.append(here := os.getcwd())  # as under `python -m`, but after all that is installed
    try:
        return importlib.import_module(path.partition(":")[0])
    except Exception as error:  # the user's code may raise anything
        fix = "check that it is installed or in the working folder, and that it runs"
        raise InputError(f"{path}: {type(error).__name__}: {error}; {fix}") from error
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]


def imported(path: str, camera: Camera) -> Solver:
    """The solver that `package.module:factory` makes. The factory may take `camera`, `bands`, both or neither.

    This runs the user's code, so pass only a path that the user typed, never one read from a file.
    """
    try:
        factory = operator.attrgetter(path.partition(":")[2])(module_of(path))
    except AttributeError as error:
        raise InputError(f"{path}: {error}; check the name after the colon") from None
    made = factory
    if not isinstance(factory, nn.Module):
        try:
            made = _call_factory(factory, camera)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        except Exception as error:  # the user's code may raise anything
            fix = "make it a function of () or (camera) that returns a solver"
            raise InputError(f"{path}: raised {type(error).__name__}: {error}; {fix}") from error
    if not callable(made):
        raise InputError(f"{path}: gave {type(made).__name__}; return a Solver, or a function of the raw frames")
    solver = as_solver(made, camera)
    if solver.bands not in (None, len(camera.bands)):
        raise InputError(f"{path}: is for {solver.bands} bands, not {len(camera.bands)}; build it for this camera")
    return solver.requires_grad_(False).eval().to(camera.device)


def _call_factory(factory: Callable[..., Any], camera: Camera) -> Any:
    """Passes `camera` and `bands` by name. A required first argument of any other name gets the camera."""
    arguments, available = inspect.signature(factory).parameters, {"camera": camera, "bands": len(camera.bands)}
    named = {name: value for name, value in available.items() if name in arguments}
    first = [a for a in arguments.values() if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)][:1]
    return factory(*[named.pop(a.name, camera) for a in first if a.name in named or a.default is a.empty], **named)


def typed_method(method: str, camera: Camera) -> str | Solver:
    """A `--method` as `restore` takes it."""
    return imported(method, camera) if is_import_path(method) else method
