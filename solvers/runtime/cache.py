"""The one cache of `restore`: each camera's last few frontends, keyed by the values that they were made from."""

import copy
import weakref
from collections.abc import Hashable
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from camsim.model.camera import Camera
from camsim.torch_tools import is_learning, untransformed
from solvers.linear.solver import Solver
from solvers.runtime.frontend import Frontend, band_gains
from solvers.runtime.plan import Plan, Settings, frozen_parts

# How many levels of nested containers and objects go into the cache key.
_DEPTH = 4
_TORCH_ATTRIBUTES = frozenset(vars(nn.Module()))

_frontends: "weakref.WeakKeyDictionary[Camera, dict[Hashable, Frontend]]" = weakref.WeakKeyDictionary()


def cached_plan(camera: Camera, solver: Solver, settings: Settings) -> Plan:
    """A plan on the camera and the solver themselves, so that gradients reach whichever is being learned."""
    if torch.compiler.is_compiling():
        return Plan(camera, solver, settings, settings.frontend(camera, solver, None))
    if is_learning(camera):
        _frontends.pop(camera, None)  # a fused GPU optimiser changes tensors without bumping their versions
        return Plan(camera, solver, settings, settings.frontend(camera, solver, None))
    parts = frozen_parts(solver)
    with untransformed():
        options = (replace(settings, patch=None, gain=band_gains(settings.gain, camera)), solver.tiled)
        state = (_tensors(camera), _attributes(camera))
        key = (state, options, tuple((part, _tensors(part)) for part in parts))
    learning = set(solver.modules()) - set(parts)
    known = _frontends.get(camera, {})
    # A shallow copy shares the camera's parts, but is no strong reference that would keep this weak entry alive.
    frontend = known.get(key) or settings.frontend(copy.copy(camera), solver, parts)
    current = [(k, f) for k, f in known.items() if k != key and k[0] == state and learning.isdisjoint(f._parts)]  # type: ignore[index]
    # Frontends kept for each camera: enough to compare all the shipped methods in turn.
    kept = 12
    _frontends[camera] = dict([*current, (key, frontend)][-kept:])
    return Plan(camera, solver, settings, frontend)


def _tensors(module: nn.Module) -> Hashable:
    return tuple(_value(tensor) for tensor in chain(module.parameters(), module.buffers()))


def _attributes(camera: Camera) -> Hashable:
    """The camera's other attributes, such as the numbers in a user's own blur. `_file` is skipped: it cannot change."""
    return tuple(
        (type(module), *(_value(v) for k, v in vars(module).items() if k not in _TORCH_ATTRIBUTES and k != "_file"))
        for module in camera.modules()
    )


def _value(item: object, depth: int = _DEPTH) -> Hashable:
    if isinstance(item, int | float | str | None):
        return item
    if isinstance(item, Tensor):
        if item.is_cpu and type(item) in (Tensor, nn.Parameter):
            return item.dtype, item.shape, item.detach().flatten().contiguous().view(torch.uint8).numpy().tobytes()
        # Reading its values would stall the device, so detect edits by its version counter.
        return _Identity(item), object() if item.is_inference() else item._version, item.dtype, item.device
    if isinstance(item, np.ndarray | np.generic):
        return item.dtype, item.shape, item.tobytes()
    if depth and isinstance(item, list | tuple | dict):
        return tuple(_value(part, depth - 1) for part in (item.items() if isinstance(item, dict) else item))
    if depth and hasattr(item, "__dict__") and not callable(item):
        return _value(vars(item), depth - 1)
    return _Identity(item)


class _Identity:
    """Compares by identity. It holds a reference to the object, so that its address is not reused."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.item is self.item
