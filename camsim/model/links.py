"""Where each figure of the camera file lives in a `Camera`, so that a tensor can take its place."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from camsim.errors import InputError
from camsim.model.optics import SEIDEL
from camsim.model.optics_table import sorted_blurs
from camsim.model.response import SpectralCrosstalk

if TYPE_CHECKING:
    from camsim.model.camera import Camera

#: A key with the tables that it lies in, such as ("optics", "defocus").
Key = tuple[str, ...]

_OF_BLURS = {"defocus": "radius", "gaussian": "sigma", "kernels": "taps", "kernel_grid": "taps"}
_OF_NOISE = ("shot", "read", "proportional", "row", "column", "dsnu", "prnu", "hot_level")
_OF_SENSOR = ("pitch", "full_well", "read_noise", "dark_current", "prnu", "dsnu")


class Slot(NamedTuple):
    """An attribute of a module, or with `index`, one entry of it."""

    module: nn.Module
    name: str
    index: int | None = None  # type: ignore[assignment]


def without_tensors(tables: dict[str, Any], within: Key = ()) -> tuple[dict[str, Any], dict[Key, Tensor]]:
    """The tables with plain numbers alone, and the values in them that gradients must reach."""
    plain: dict[str, Any] = {}
    linked: dict[Key, Tensor] = {}
    for name, value in tables.items():
        if isinstance(value, dict):
            plain[name], inner = without_tensors(value, (*within, name))
            linked |= inner
        elif (like := next(_tensors(value), None)) is not None:
            whole = _stacked(value, like)
            plain[name] = whole.detach() if name == "dark" else whole.tolist()
            linked |= {(*within, name): whole} if whole.requires_grad else {}
        else:
            plain[name] = value
    return plain, linked


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            if not isinstance(part, int | float | str):
                yield from _tensors(part)


def _stacked(value: Any, like: Tensor) -> Tensor:
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(part, like) for part in value])
    return value if isinstance(value, Tensor) else like.new_tensor(value)


def slots(camera: "Camera") -> dict[Key, Slot]:
    """Of the figures that this camera has, and that are smooth enough to have a gradient."""
    file, crosstalk = camera._file, camera.crosstalk
    table, rows = ("curves", "curves") if isinstance(crosstalk, SpectralCrosstalk) else ("cfa", "weights")
    found: dict[Key, Slot] = {
        (table, "filters", name): Slot(crosstalk, rows, at) for at, name in enumerate(camera.filters)
    }
    found |= {("cfa", "gain"): Slot(crosstalk, "gain")} if table == "cfa" else {}
    found |= {("noise", key): Slot(camera.noise, key) for key in _OF_NOISE if key not in file.sensor_noise()}
    found |= {("corrections", "shading"): Slot(camera, "shading"), ("corrections", "dark"): Slot(camera, "_dark")}
    found |= {("color", key): Slot(camera, f"_{key}") for key in ("white_balance", "matrix")}
    for key, blur in sorted_blurs(camera.optics.blurs, file.optics)[0].items():
        if blur is not None and key == "lens":
            found |= {("optics", key, term): Slot(blur, "seidel", at) for at, term in enumerate(SEIDEL)}
            found["optics", key, "defocus"] = Slot(blur, "defocus")
        elif blur is not None and key == "lateral":
            found["optics", key, "shift"] = Slot(blur, "shift")
        elif blur is not None:
            found["optics", key] = Slot(blur, _OF_BLURS.get(key, key))
    if (sensor := camera.sensor) is not None:
        found |= {("sensor", key): Slot(sensor, key) for key in _OF_SENSOR}
        found |= {("light", key): Slot(sensor, key) for key in ("lux", "time", "gain")}
        if isinstance(file.read_noises(), list):
            found |= {
                ("sensor", "read_noise", f): Slot(sensor, "read_noise", at) for at, f in enumerate(camera.filters)
            }
    if camera.leak is not None:
        found |= {("leak", key): Slot(camera.leak, key) for key in ("share", "chief_ray_angle", "stack_height")}
    return found


def link(camera: "Camera", tensors: dict[Key, Tensor]) -> None:
    """Put these in place of the camera's own values."""
    known = slots(camera) if tensors else {}
    for key, tensor in tensors.items():
        if key not in known:
            raise InputError(f"no gradient can reach {'.'.join(key)}; give it as a number, or detach it")
        module, name, index = known[key]
        if index is not None:
            rows = getattr(module, name).to(tensor).unbind()
            tensor = torch.stack([*rows[:index], tensor, *rows[index + 1 :]])
        elif key == ("leak", "share"):
            tensor = tensor[:, 1] if tensor.ndim == 2 else tensor.reshape(1)
        _put(camera, module, name, tensor)


def carry_over(old: "Camera", new: "Camera", changes: dict[str, Any], parameters: bool) -> None:
    """Give `new` those of `old`'s tensors that came from elsewhere, and with `parameters`, all the others too.

    Whatever `changes`, the tables that `new` was made with, touches is left as they made it.
    """

    def changed(key: Key) -> bool:
        return key[0] in changes and (not isinstance(table := changes[key[0]], dict) or key[1] in table)

    before = slots(old)
    for key, (module, name, _) in slots(new).items():
        if key not in before or changed(key):
            continue
        value, own = getattr(before[key].module, name, None), getattr(module, name, None)
        if not isinstance(value, Tensor) or (isinstance(own, Tensor) and own.shape != value.shape):
            continue
        if parameters if isinstance(value, nn.Parameter) else value.requires_grad:
            _put(new, module, name, value)


def _put(camera: "Camera", module: nn.Module, name: str, tensor: Tensor) -> None:
    """Wherever the value is held: the sensor and the diffraction share the pitch and the f-number."""
    old = getattr(module, name, None)
    for part in camera.modules():
        if part is module or (isinstance(old, Tensor) and getattr(part, name, None) is old):
            setattr(part, name, tensor)
