"""Maps the camera file's keys to a camera's modules: builds the blurs, binds tensors, and writes values back."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from camsim.errors import InputError
from camsim.model.leak import Leak
from camsim.model.noise import Noise, noise_table
from camsim.model.optics import (
    SEIDEL,
    Blur,
    DiffractionBlur,
    DiskBlur,
    GaussianBlur,
    KernelBlur,
    LateralColour,
    LensBlur,
    Optics,
)
from camsim.model.optics_table import OpticsTable
from camsim.model.physical import LEAK_RANGES, SENSOR_RANGES
from camsim.model.response import SpectralCrosstalk
from camsim.model.schema import CameraFile, band_wavelengths
from camsim.model.sensor import Crosstalk, Sensor
from camsim.model.sheet import MOST_LEAK, LeakTable
from camsim.model.values import current


class Stages(Protocol):
    """What this module needs of a `Camera`, whose own module imports this one."""

    _file: CameraFile
    filters: tuple[str, ...]
    optics: Optics
    crosstalk: Crosstalk
    noise: Noise
    sensor: Sensor | None
    leak: Leak | None
    shading: Tensor | None
    _dark: Tensor | None
    _white_balance: Tensor | None
    _matrix: Tensor | None

    def modules(self) -> Iterator[nn.Module]: ...


@dataclass(frozen=True)
class BlurKey:
    """How one key of `[optics]` maps to a blur module.

    Attributes:
        kind: the blur's class.
        arguments: returns the constructor's arguments, given the camera file and its `Sensor`.
        value: returns the key's current value, given the blur and the value in the file.
    """

    kind: type[Blur]
    arguments: Callable[[Any, Any], tuple[Any, ...]]
    value: Callable[[Any, Any], Any]


def _lens_value(blur: LensBlur, written: dict[str, Any]) -> dict[str, Any]:
    terms = current(blur.seidel, [written.get(name, 0.0) for name in SEIDEL])
    return dict(zip(SEIDEL, terms, strict=True)) | {"defocus": current(blur.defocus, written["defocus"])}


#: Blurs are applied in this order.
BLUR_KEYS = {
    "defocus": BlurKey(
        DiskBlur,
        lambda file, _: (file.optics.defocus, file.optics.max_defocus),
        lambda blur, written: current(blur.radius.clamp(0, blur.limit), written),
    ),
    "gaussian": BlurKey(
        GaussianBlur,
        lambda file, _: (file.optics.gaussian,),
        lambda blur, written: current(blur.sigma.clamp(0, blur.limit), written),
    ),
    "kernels": BlurKey(KernelBlur, lambda file, _: (file.optics.kernels,), lambda blur, was: current(blur.taps, was)),
    "kernel_grid": BlurKey(
        KernelBlur, lambda file, _: (file.optics.kernel_grid,), lambda blur, was: current(blur.taps, was)
    ),
    "lens": BlurKey(
        LensBlur,
        lambda file, _: (file.optics.lens.defocus, [getattr(file.optics.lens, name) for name in SEIDEL]),
        _lens_value,
    ),
    "f_number": BlurKey(
        DiffractionBlur,
        lambda file, sensor: (sensor.f_number, sensor.pitch, band_wavelengths(file)),
        lambda blur, written: current(blur.f_number.clamp_min(0.5), written),
    ),
    "lateral": BlurKey(
        LateralColour,
        lambda file, _: (file.optics.lateral.shift, file.optics.lateral.centre),
        lambda blur, written: written | {"shift": current(blur.shift, written["shift"])},
    ),
}


def blurs_of(file: CameraFile, sensor: Sensor | None) -> list[Blur]:
    return [key.kind(*key.arguments(file, sensor)) for key in _stated_keys(file.optics).values()]


def sorted_blurs(blurs: Sequence[Blur], optics: OpticsTable) -> tuple[dict[str, Blur | None], list[Blur]]:
    """The file's blurs by key (None for one that was removed), and the blurs that the user added."""
    own: dict[str, Blur | None] = {}
    added = list(blurs)
    for name, key in _stated_keys(optics).items():
        own[name] = next((blur for blur in added if type(blur) is key.kind), None)
        added = [blur for blur in added if blur is not own[name]]
    return own, added


def _stated_keys(optics: OpticsTable) -> dict[str, BlurKey]:
    return {name: key for name, key in BLUR_KEYS.items() if getattr(optics, name) is not None}


#: The path to a key of the camera file, such as ("optics", "defocus").
Key = tuple[str, ...]

_OF_BLURS = {"defocus": "radius", "gaussian": "sigma", "kernels": "taps", "kernel_grid": "taps"}
_OF_NOISE = ("shot", "read", "proportional", "row", "column", "dsnu", "prnu", "hot_level")
_OF_SENSOR = ("pitch", "full_well", "read_noise", "dark_current", "prnu", "dsnu")
# A camera file's gains must be above zero.
_LEAST_GAIN = 1e-6


class Slot(NamedTuple):
    """An attribute of a module, or with `index`, one entry of it."""

    module: Any
    name: str
    index: int | None = None  # type: ignore[assignment]


def without_tensors(tables: dict[str, Any], within: Key = ()) -> tuple[dict[str, Any], dict[Key, Tensor]]:
    """A copy of the tables with tensors replaced by plain numbers, and by key, the tensors that require gradients."""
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


def slots(camera: Stages) -> dict[Key, Slot]:
    """Where each of the camera's differentiable values is stored, by its key in the camera file."""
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


def link(camera: Stages, tensors: dict[Key, Tensor]) -> None:
    """Replace the camera's own values with these tensors, so that gradients reach them."""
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


def carry_over(old: Stages, new: Stages, changes: dict[str, Any], parameters: bool) -> None:
    """Share with `new` the external tensors of `old` that require gradients, and its parameters if `parameters`.

    Keys that appear in `changes`, the tables that `new` was made with, keep their new values.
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


def _put(camera: Stages, module: Any, name: str, tensor: Tensor) -> None:
    """Set the value in every module that shares it, as `Sensor` and `DiffractionBlur` do the pitch and f-number."""
    old = getattr(module, name, None)
    for part in camera.modules():
        if part is module or (isinstance(old, Tensor) and getattr(part, name, None) is old):
            setattr(part, name, tensor)


def written_back(camera: Stages, file: CameraFile) -> CameraFile:
    """A copy of `file`, which `camera` was built from, updated with the current parameters."""
    tables = file.plain()
    if isinstance(camera.crosstalk, SpectralCrosstalk):
        curves = tables["curves"]["filters"]
        rows = current(camera.crosstalk.curves.clamp(0, 1), [curves[name] for name in camera.filters])
        curves |= dict(zip(camera.filters, rows, strict=True))
    else:
        rows = current(camera.crosstalk.weights, list(file.responses().values()))
        if rows != list(file.responses().values()):
            tables["cfa"]["filters"] = file.cfa.filters | dict(zip(camera.filters, rows, strict=True))
            tables["cfa"].pop("extinction", None)  # the rows already include it
        if (gain := camera.crosstalk.gain) != file.cfa.gain:
            tables["cfa"]["gain"] = gain.item() if isinstance(gain, Tensor) else float(gain)
    for key, blur in sorted_blurs(camera.optics.blurs, file.optics)[0].items():
        tables["optics"][key] = blur and BLUR_KEYS[key].value(blur, tables["optics"][key])
    for key, written in tables.get("sensor", {}).items():
        values = getattr(camera.sensor, key).clamp(*SENSOR_RANGES[key])
        each = isinstance(written, dict)
        values = current(values, [written[name] for name in camera.filters] if each else written)
        tables["sensor"][key] = dict(zip(camera.filters, values, strict=True)) if each else values
    if camera.leak is not None and file.leak is not None:
        tables["leak"] |= _leak_table(camera.leak, file.leak)
    for table, key, values in _learned_extras(camera):
        tables.setdefault(table, {})[key] = values
    noise, derived = noise_table(camera.noise), file.sensor_noise()
    if derived:  # these keys are computed from [sensor], so they are not written to [noise]
        changed = {key: value for key, value in noise.items() if value != file.noise_values()[key]}
        kept = {key: value for key, value in (tables.pop("noise", {}) | changed).items() if key not in derived}
        tables |= {"noise": kept} if kept else {}
    elif noise != file.noise_values():
        tables["noise"] = noise | {"poisson": noise["poisson"] or None}
    return CameraFile.check(tables, "camera")


def _learned_extras(camera: Stages) -> Iterator[tuple[str, str, Any]]:
    """The table, key and values of each correction or colour setting that was given as a tensor to learn."""
    for table, key, tensor, bounds in (
        ("corrections", "shading", camera.shading, (_LEAST_GAIN, math.inf)),
        ("corrections", "dark", camera._dark, (-1, 1)),
        ("color", "white_balance", camera._white_balance, (_LEAST_GAIN, math.inf)),
        ("color", "matrix", camera._matrix, (-math.inf, math.inf)),
    ):
        if tensor is not None and (tensor.requires_grad or isinstance(tensor, nn.Parameter)):
            values = tensor.detach().clamp(*bounds)
            yield table, key, values if key == "dark" else values.tolist()


def _leak_table(leak: Leak, written: LeakTable) -> dict[str, Any]:
    shares, points = leak.share.clamp(0, MOST_LEAK), written.share
    if isinstance(points, list):
        places, before = zip(*points, strict=True)
        table = {"share": [list(point) for point in zip(places, current(shares, before), strict=True)]}
    else:
        table = {"share": current(shares[0], points)}
    for key in ("chief_ray_angle", "stack_height") if leak.varies else ():
        table[key] = current(getattr(leak, key).clamp(*LEAK_RANGES[key]), getattr(written, key))
    return table
