"""`Camera.stack`: a batch of cameras, in which camera n captures sample n."""

import math
from collections.abc import Callable, Hashable, MutableSequence, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch import Tensor, nn

from camsim.devices import full_precision
from camsim.errors import InputError
from camsim.model.linear import Transfer, repeat_tile
from camsim.model.noise import Noise, noise_of
from camsim.model.optics import Blur, check_scene, convolve, stack_kernels
from camsim.model.sensor import Clip
from camsim.torch_tools import at_least_float32, module_list, untransformed

if TYPE_CHECKING:
    from camsim.model.camera import Camera


class CameraStack(nn.Module):
    """A camera for each sample of a batch. Make one with `Camera.stack`, and use it as you would one camera.

    It holds the cameras themselves, so gradients reach their own parameters. They must have the same bands and
    `optics.oversample`. They are simulated in one pass, over the least common multiple of their tile sizes. A camera
    with corrections, knees, a leak or a blur that varies across the frame needs a separate pass.

    Attributes:
        cameras: in the order of the samples. `stack[n]`, slices and `len(stack)` work too.
        bands: the scenes' channel names.
    """

    def __init__(self, cameras: Sequence["Camera"]) -> None:
        super().__init__()
        members = [one for item in cameras for one in (item.cameras if isinstance(item, CameraStack) else [item])]
        if not members or not all(hasattr(camera, "mosaic") for camera in members):
            raise InputError("a stack needs at least one camera, and nothing else; pass a list from Camera.load")
        for place, camera in enumerate(members):
            if camera.bands != members[0].bands or camera.optics.oversample != members[0].optics.oversample:
                raise InputError(
                    f"camera {place} differs from the first in its bands or in optics.oversample; stack like with like"
                )
        self.cameras: MutableSequence[Camera] = module_list(members)
        self.bands: tuple[str, ...] = members[0].bands
        self._tables: dict[Hashable, Tensor] = {}

    def __len__(self) -> int:
        return len(self.cameras)

    @overload
    def __getitem__(self, index: int) -> "Camera": ...
    @overload
    def __getitem__(self, index: slice) -> "CameraStack": ...
    def __getitem__(self, index: int | slice) -> "Camera | CameraStack":
        return CameraStack(list(self.cameras[index])) if isinstance(index, slice) else self.cameras[index]

    def irradiance(self, scene: Tensor) -> Tensor:
        """The linear part. See `Camera.irradiance`."""
        return self._simulate(scene, Group.irradiance)

    def adjoint(self, raw: Tensor, size: tuple[int, int] | None = None) -> Tensor:
        """The exact transpose of `irradiance`. See `Camera.adjoint`."""
        height, width = size or (n * self[0].optics.oversample for n in raw.shape[-2:])
        return torch.func.vjp(self.irradiance, raw.new_zeros(len(raw), len(self.bands), height, width))[1](raw)[0]

    def forward(self, scene: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """(cameras, bands, H, W) in linear light -> raw (cameras, 1, H, W)."""
        return self._simulate(scene, lambda group, part: group.capture(part, generator))

    def _simulate(self, scene: Tensor, run: Callable[["Group", Tensor], Tensor]) -> Tensor:
        check_scene(scene, self.bands)
        with full_precision(scene.device):
            return by_group(self, at_least_float32(scene), run).to(scene.dtype)


def by_group(
    stack: CameraStack,
    batch: Tensor,
    run: Callable[["Group", Tensor], Tensor],
    kind: Callable[["Camera"], Hashable] = lambda camera: None,
) -> Tensor:
    """Group the cameras that have equal `kind` and can share a pass, `run` each group, and restore the batch order."""
    if len(batch) != len(stack):
        raise InputError(f"the batch has {len(batch)} samples but the stack {len(stack)} cameras; pass one for each")
    places: dict[Hashable, list[int]] = {}
    for place, camera in enumerate(stack.cameras):
        key = id(camera) if _needs_own_pass(camera) else (camera.optics.antialias, kind(camera))
        places.setdefault(key, []).append(place)
    results = []
    for chosen in places.values():
        # If one camera is listed several times, it runs as a single camera on all of its samples.
        cameras = [stack[place] for place in chosen]
        group = Group(cameras[:1] if len(set(cameras)) == 1 else cameras, batch, stack._tables)
        results.append(run(group, batch if len(places) == 1 else batch.index_select(0, group.table(chosen))))
    if len(places) == 1:
        return results[0]
    order = [place for chosen in places.values() for place in chosen]
    return torch.cat(results).index_select(0, group.table([order.index(place) for place in range(len(order))]))


def _needs_own_pass(camera: "Camera") -> bool:
    """Whether it needs a separate pass: it has position-dependent effects, per-filter saturation, or companding."""
    companded = camera.quantize is not None and camera.quantize.knees is not None
    corrected = bool(camera.defects) or any(v is not None for v in (camera.shading, camera._dark, camera._ceilings))
    return camera.optics.varies or camera.leak is not None or corrected or companded


class Tables:
    """Converts nested lists to tensors with the device and dtype of `like`, and caches them to avoid repeat copies."""

    def __init__(self, like: Tensor, kept: dict[Hashable, Tensor] | None = None) -> None:
        self._device, self._dtype = like.device, like.dtype
        # Fake tensors are valid in one tracing mode only, so they stay out of the shared cache.
        self._kept = kept if kept is not None and type(like) is Tensor else {}

    def __call__(self, values: Sequence[Any]) -> Tensor:
        key = (repr(values), self._device, self._dtype)
        if key not in self._kept:
            with untransformed(), torch.inference_mode(False):
                table = torch.tensor(values, dtype=self._dtype if np.asarray(values).dtype.kind == "f" else None)
                self._kept[key] = table.to(self._device)
        return self._kept[key]


class Group:
    """The stacked values of cameras that share a pass, with the camera axis first and `like`'s device and dtype.

    Args:
        tables: a cache of constants that are already on the device.
    """

    def __init__(self, cameras: Sequence["Camera"], like: Tensor, tables: dict[Hashable, Tensor] | None = None) -> None:
        self.cameras, self.device, self.dtype = list(cameras), like.device, like.dtype
        self.table = Tables(like, tables)
        rows, columns = zip(*(camera.period for camera in cameras), strict=True)
        self.period = math.lcm(*rows), math.lcm(*columns)

    def column(self, values: Sequence[Any]) -> Any:
        """One number or scalar tensor per camera, as (N, 1, 1, 1); or a plain number if all are the same number."""
        if any(isinstance(value, Tensor) for value in values):
            own = (
                v.to(self.device, self.dtype) if isinstance(v, Tensor) else self.table([float(v)])[0] for v in values
            )
            return torch.stack(list(own)).view(-1, 1, 1, 1)
        return values[0] if len(set(values)) == 1 else self.table(list(values)).view(-1, 1, 1, 1)

    @cached_property
    def weights(self) -> Tensor:
        """(N, rows, columns, B): each site's response to each band."""
        (rows, columns), index, start = self.period, [], 0
        for camera in self.cameras:
            tile = camera.mosaic.layout
            index.append([[start + tile[y % len(tile)][x % len(tile[0])] for x in range(columns)] for y in range(rows)])
            start += len(camera.filters)
        filters = torch.cat([camera.crosstalk.weights for camera in self.cameras]).to(self.device, self.dtype)
        return filters[self.table(index)] * self.column([camera.crosstalk.gain for camera in self.cameras])

    @cached_property
    def kernels(self) -> tuple[Tensor, ...]:
        """(N, B, k, k) for each kind of blur. A camera that lacks one gets an identity kernel."""
        kinds: dict[tuple[type[Blur], int], dict[int, Blur]] = {}
        for place, camera in enumerate(self.cameras):
            for order, blur in enumerate(camera.optics.blurs):
                earlier = sum(type(other) is type(blur) for other in camera.optics.blurs[:order])
                kinds.setdefault((type(blur), earlier), {})[place] = blur
        first, kernels = self.cameras[0], []
        for (kind, _), blurs in kinds.items():
            taps = kind._together(list(blurs.values()), first.optics.oversample, len(first.bands))
            taps, places = taps.to(self.device, self.dtype), list(blurs)
            if len(blurs) < len(self.cameras):
                taps = torch.cat([taps, stack_kernels([torch.ones_like(taps[0, :, :1, :1]), taps[0]])[:1]])
                taps = taps[self.table([places.index(n) if n in blurs else -1 for n in range(len(self.cameras))])]
            kernels.append(taps)
        return tuple(kernels)

    def transfer(self, kernels: Sequence[Tensor]) -> Transfer:
        optics = self.cameras[0].optics
        return Transfer(tuple(kernels), optics.oversample, optics.antialias)

    @cached_property
    def read_patterns(self) -> Tensor | None:
        """(N, rows, columns): each site's read noise relative to its camera's; None if no camera's sites differ."""
        patterns = [camera.noise._read_pattern() for camera in self.cameras]
        if all(pattern is None for pattern in patterns):
            return None
        even = self.table([[1.0]])
        return torch.stack([repeat_tile(even if p is None else p.to(even), self.period) for p in patterns])

    @cached_property
    def noise(self) -> Noise:
        """One `Noise` for the group, with (N, 1, 1, 1) values wherever the cameras differ."""
        values = [camera.noise._values() for camera in self.cameras]
        columns = {key: self.column([own[key] for own in values]) for key in values[0]}
        return noise_of(columns, None if self.read_patterns is None else self.read_patterns[:, None])

    def irradiance(self, scene: Tensor) -> Tensor:
        if len(self.cameras) == 1:
            return self.cameras[0].irradiance(scene)
        step = self.cameras[0].optics.oversample
        # The batch is folded into the band axis, so that one convolution blurs every sample.
        transfer = self.transfer([kernel.flatten(0, 1) for kernel in self.kernels])
        blurred = convolve(scene.flatten(0, 1)[None], transfer)[0].unflatten(0, scene.shape[:2])[..., ::step, ::step]
        sites = repeat_tile(self.weights.permute(0, 3, 1, 2), (blurred.shape[2], blurred.shape[3]))
        return (blurred * sites).sum(1, keepdim=True)

    def capture(self, scene: Tensor, generator: torch.Generator | None) -> Tensor:
        if len(self.cameras) == 1:
            return self.cameras[0](scene, generator)
        low, high = (self.column([float(getattr(c.clip, side)) for c in self.cameras]) for side in ("low", "high"))
        raw = Clip(low, high)(self.noise(self.irradiance(scene), generator))
        levels = [camera.quantize for camera in self.cameras]
        if not any(levels):
            return raw
        span = self.column([1.0 if level is None else float(level.span) for level in levels])
        black = self.column([0.0 if level is None else float(level.black) for level in levels])
        rounding = ((raw.detach() * span + black).round() - black) / span - raw.detach()
        return raw + rounding * self.column([level is not None for level in levels])
