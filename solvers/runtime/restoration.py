"""`restore` and `prepare`: choose a solver, and bind it to a camera."""

import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import InputError, check_tensor, suggest
from camsim.model.camera import Camera, camera_tensor
from camsim.model.depth import in_layers
from camsim.model.gains import gain_steps
from camsim.model.stack import CameraStack
from camsim.model.stereo import Measurement, StereoRig
from camsim.torch_tools import detached_copy
from solvers.linear.problem import Problem, predicted_raw
from solvers.linear.solver import Solver
from solvers.methods.adapters import as_solver
from solvers.methods.catalogue import AT_NIGHT, CATALOGUE, METHODS
from solvers.methods.catalogue import best_method as best_method
from solvers.methods.weights import frozen
from solvers.methods.window import WindowDemosaic
from solvers.runtime.cache import cached_plan
from solvers.runtime.frontend import Gain, band_gains, dim_light_boost
from solvers.runtime.inputs import check_raw, finite
from solvers.runtime.plan import Plan, Settings
from solvers.runtime.stacks import StackPlan

logger = logging.getLogger("camsim")

# A band gets its own gain if it is this many times dimmer than the brightest. The networks handle up to the second.
_DIM, _MOST_RATIO = 4.0, 100.0


#: A name, a weights file, a `Solver`, or any function that restores.
Method = str | Path | Callable[..., Tensor]


def restore(
    raw: Tensor | Sequence[Tensor],
    camera: Camera | CameraStack | str | Sequence[Camera | Measurement],
    method: Method = "auto",
    *,
    patch: int | None = None,
    gain: Gain = 1.0,
    denoise: float = 1.0,
    depth: Tensor | None = None,
    shadow_gain: float = 1.0,
    scale: int = 1,
) -> Tensor:
    """Raw frames to sharp, unmixed, full-resolution bands.

    Args:
        raw: (N, 1, H, W), 0 at black and 1 at white, with the camera's tile at its top-left pixel. A pixel that
            is NaN counts as black. Or a list of several frames of the same scenes, to be solved as one.
        camera: the camera that took them, its name or file, or a `Camera.stack` with one for each. Its noise is taken
            as given. For a list of frames, a list: the camera whose view is wanted, then a camera or a `Measurement`
            for each further frame.
        method: a name in `METHODS`, a weights file, a `Solver`, or any function of `(raw)` or `(raw, camera)`.
            "auto" is `best_method(camera)`, and logs its choice to the "camsim" logger.
        patch: larger frames are restored in patches of about this side. The default bounds memory.
        gain: priors expect a well-exposed frame, so a very dark one restores better if it is solved this
            many times brighter; see `exposure_gain`. The result is scaled back. It may be one gain for each band, for
            dim colour under an IR lamp; see `exposure_gains`.
        denoise: 1 minimises the error. Less puts back some of the grain, without its colour, and 0 all of it.
            More smooths as if the noise were that many times stronger.
        depth: (N, 1, H, W), each pixel's distance in metres, for a camera whose blur changes with it. The frame is
            restored once for each half pixel of blur between its nearest and its furthest.
        shadow_gain: for a very high dynamic range. The shadows are solved again, this many times brighter, so that
            bright edges leave no grid pattern in them. That takes twice the time; see `shadow_gain`.
        scale: the upscaling factor, up to 4. Sensor pixel i is then output pixel `scale * i`.

    Returns:
        (N, bands, H, W) in linear light, not white-balanced or clipped, on `raw`'s device. Gradients reach all inputs.
    """
    settings = Settings(patch, gain, denoise, shadow_gain=shadow_gain, scale=scale)
    if isinstance(raw, list | tuple) or isinstance(camera, list | tuple):
        return _restore_several(raw, camera, method, settings, depth)
    check_tensor(raw, "raw")
    raw = cast(Tensor, raw)
    camera = cast(Camera | CameraStack, as_camera(camera, raw))
    if depth is not None and scale != 1:
        raise InputError("a depth map is in the sensor's pixels, and cannot go with a scale; drop one of them")
    if isinstance(camera, CameraStack) and depth is None:
        pairs = zip(camera.cameras, _solvers_for(method, camera, raw, gain), strict=True)
        return StackPlan(camera, [cached_plan(*pair, settings) for pair in pairs])(raw)
    camera = check_raw(raw, camera)
    solver = find_solver(method, camera, raw, gain)
    if depth is None:
        return cached_plan(camera, solver, settings)(raw)
    linear, optics = find_solver("direct", camera, raw), camera.file.optics
    pilot = in_layers(depth, raw, optics, lambda metres, _: bind(camera.at_distance(metres), linear, patch, gain)(raw))

    def layer(metres: float, share: Tensor) -> Tensor:
        # Deblurring objects at other distances would ring into this layer, so re-render them with this layer's blur.
        focused = camera.at_distance(metres)
        others = predicted_raw(Problem.of(raw, focused), pilot * camera.falloff(raw))
        return cached_plan(focused, solver, settings)(torch.where(share > 0, raw, others))

    return in_layers(depth, raw, optics, layer)


def _restore_several(raws: Any, cameras: Any, method: Method, settings: Settings, depth: Tensor | None) -> Tensor:
    listed = all(isinstance(each, list | tuple) for each in (raws, cameras))
    if not listed or not len(raws) == len(cameras) > 0 or not isinstance(cameras[0], Camera) or depth is not None:
        fix = "pass as many cameras or Measurements, with a plain Camera first, such as rig.measurements(disparity)"
        raise InputError(f"several frames need a list of what took each, and no depth; {fix}")
    camera = check_raw(raws[0], cameras[0])
    plan = cached_plan(camera, find_solver(method, camera, raws[0], settings.gain), settings)
    others = [each if isinstance(each, Measurement) else Measurement(each) for each in cameras[1:]]
    return plan.restore_jointly(raws[0], list(zip(raws[1:], others, strict=True))) if others else plan(raws[0])


def as_camera(camera: object, like: Tensor | None = None) -> Any:
    """A camera or a stack unchanged, or else the camera of a preset name or a file, on the device of `like`."""
    if isinstance(camera, str | Path):
        return Camera.load(camera).to("cpu" if like is None else like.device)
    if not isinstance(camera, Camera | CameraStack):
        fix = "pass rig.measurements(disparity), and both frames" if isinstance(camera, StereoRig) else "pass a Camera"
        raise InputError(f"the camera is of type {type(camera).__name__}; {fix}")
    return camera


def prepare(
    camera: Camera | CameraStack | str,
    method: Method = "auto",
    *,
    patch: int | None = None,
    gain: Gain = 1.0,
    denoise: float = 1.0,
    shadow_gain: float = 1.0,
    scale: int = 1,
) -> nn.Module:
    """A module that restores this camera's frames: `module(raw)` is `restore(raw, camera, method)`.

    It holds frozen copies of the camera and the solver as they are now, and all that depends on them alone.
    A call neither waits for the device nor copies from the host, once it has seen the frame's size. So it
    can be compiled as one graph, or captured in a CUDA graph. Gradients reach `raw`; for the camera's or the
    solver's, use `restore`. The arguments are those of `restore`.
    """
    settings = Settings(patch, gain, denoise, shadow_gain=shadow_gain, scale=scale)
    with torch.inference_mode(False):
        camera = cast(Camera | CameraStack, as_camera(camera))
        if isinstance(camera, CameraStack):
            stack, solvers = detached_copy(
                (camera, _solvers_for(method, camera, camera_tensor(camera[0]).data, gain)), [camera]
            )
            plans = [frozen_plan(*pair, settings) for pair in zip(stack.cameras, solvers, strict=True)]
            return StackPlan(stack, plans).eval()
        solver = find_solver(method, camera, camera_tensor(camera).data, gain)
        return frozen_plan(*detached_copy((camera, solver), [camera]), settings)


def frozen_plan(camera: Camera, solver: Solver, settings: Settings) -> Plan:
    """A plan with its constants precomputed. It freezes the camera and the solver in place."""
    plan = Plan(camera.requires_grad_(False), solver.requires_grad_(False), settings).eval()
    plan.convolves()
    return plan


def bind(camera: Camera, solver: Solver, patch: int | None = None, gain: Gain = 1.0, denoise: float = 1.0) -> Plan:
    """Like `prepare`, but without copying the camera and the solver. Constants are cached until either changes."""
    return cached_plan(camera, solver, Settings(patch, gain, denoise))


def _solvers_for(method: Method, stack: CameraStack, like: Tensor, gain: Gain) -> list[Solver]:
    """Each camera's solver. Solvers of one type are the same object, so that their cameras can share a pass."""
    solvers, shared = [], dict[type, Solver]()
    for camera in stack.cameras:
        solver = find_solver(best_method(camera) if method == "auto" else method, camera, like, gain)
        solvers.append(shared.setdefault(type(solver), solver) if solver.tiled else solver)
    return solvers


def with_noise(raw: Tensor, camera: Camera) -> Camera:
    """`camera`, with its noise estimated from `raw` if its file has no `[noise]`.

    Estimates are rounded to steps of about 20% in variance, so that similar frames share one prepared solve.
    """
    if check_raw(raw, camera).file.states_noise():
        return camera
    # Imported late: SciPy takes longer to load than a first frame takes to restore.
    from camsim.analysis.statistics import estimate_noise, is_cut

    frame = finite(raw)[0, 0].detach().cpu().numpy()
    shot, read = estimate_noise(frame, camera.period, camera._saturation)
    cut = is_cut(frame) and abs(frame.min()) < 1e-6

    def rounded(variance: float) -> float:
        return 2 ** (round(4 * math.log2(variance)) / 4) if variance > 1e-12 else 0.0

    read = math.sqrt(rounded(read**2 - camera.rounding_variance))
    return camera._derived(noise={"shot": rounded(shot), "read": read, "cut": bool(cut)})


@torch.no_grad()
def exposure_gain(raw: Tensor, camera: Camera) -> float:
    """The power of two that brings a dark frame to a normal exposure; 1 for any other. It waits for the device."""
    check_raw(raw, camera)
    level = float(
        finite(raw).mean() / camera.linear_model().weights.sum(2).div(camera.crosstalk.matrix().sum(1).max()).mean()
    )
    level *= float(dim_light_boost(camera))
    return 2.0 ** min(max(math.floor(math.log2(0.25 / max(level, 1e-6))), 0), 6) if level < 0.08 else 1.0


@torch.no_grad()
def exposure_gains(raw: Tensor, camera: Camera) -> tuple[float, ...]:
    """`exposure_gain` for each band: larger for one that is far dimmer than the rest, as colour is under an IR lamp.

    They are powers of two, so that similar frames share one prepared solve. It waits for the device.
    """
    return gains_for(exposure_gain(raw, camera), band_ratios(raw, camera))


@torch.no_grad()
def shadow_gain(raw: Tensor, camera: Camera, gain: float = 1.0) -> float:
    """A value for `restore`'s `shadow_gain`, on top of `gain`: 1 unless much of the frame is deep, low-noise shadow.

    It is a power of four, so that similar frames share one prepared solve. It waits for the device.
    """
    gain = min(band_gains(gain, check_raw(raw, camera)))
    tiles = functional.avg_pool2d(finite(raw), camera.period).flatten()
    tiles = tiles[:: 1 + len(tiles) // 50_000].float()
    typical, top = float(tiles.quantile(0.4)), float(tiles.quantile(0.998))
    sigma = math.sqrt(float(camera.noise.variance(max(typical, 0))) + camera.rounding_variance)
    # Shadows count as deep from this many times below the highlights, and as clean from this signal-to-noise ratio.
    deep, clean = 64, 10
    if not deep * typical < top or not clean * sigma < typical or len(gain_steps(camera._file)) > 1:
        return 1.0
    return 4.0 ** min(max(math.floor(math.log(0.25 / (typical * gain), 4)), 0), 5)


def gains_for(gain: float, ratios: tuple[float, ...]) -> tuple[float, ...]:
    """Each band's gain, from its `band_ratios`. They are rounded down, since too much gain is worse than too little."""
    return tuple(gain * 2.0 ** math.floor(math.log2(0.8 * ratio)) if ratio >= _DIM else gain for ratio in ratios)


def band_ratios(raw: Tensor, camera: Camera) -> tuple[float, ...]:
    """The brightest band's level divided by each band's. All are 1 unless the bands are colours and IR."""
    (rows, columns), (height, width) = camera.period, raw.shape[2:]
    # Bands are compared in areas of about this side in pixels. The top 1% may end up this many times too bright.
    area, most_over = 24, 12
    down, across = (math.ceil(area / n) for n in camera.period)
    count = (height // (down * rows), width // (across * columns))
    if (order := camera.band_order()) is None or len(gain_steps(camera._file)) > 1 or not all(count):
        return (1.0,) * len(camera.bands)
    whole = finite(raw)[:, 0, : count[0] * down * rows, : count[1] * across * columns]
    sites = (
        whole.reshape(-1, down, rows, count[1] * across * columns).mean(1).unflatten(2, (-1, across, columns)).mean(3)
    )
    sites = sites.transpose(1, 2).flatten(0, 1).flatten(1).float()
    # Unmixing gives false colours where a filter has clipped.
    unclipped = sites.amax(1, keepdim=True) < 0.9 * camera._saturation
    areas = (sites @ camera.linear_model().unmixing().flatten(1).T.to(sites)).clamp_min(0) * unclipped
    # Limit each band's gain, so that a lamp or a window does not end up far above the brightest band's level.
    levels = torch.maximum(areas.mean(0), areas.quantile(0.99, 0) / most_over) + 1e-9
    # Priors expect the colours' detail to be alike, so they share a level, unless one is far dimmer.
    colours = order[:3]
    shared = levels[colours].mean()
    levels[colours] = shared.minimum(_DIM * levels[colours])
    return tuple(((areas.mean(0).max() + 1e-9) / levels).clamp(1, _MOST_RATIO).tolist())


def find_solver(method: Method, camera: Camera, like: Tensor, gain: Gain = 1.0) -> Solver:
    if callable(method):
        return for_these_bands(as_solver(method, camera), camera)
    if method == "auto":
        method = best_method(camera)
        logger.info("auto chose %s", method)
    if isinstance(method, str) and method in CATALOGUE:
        gains = band_gains(gain, camera)
        if method in AT_NIGHT and len(camera.band_order() or ()) == 4 and max(gains) >= _DIM * min(gains):
            return frozen(AT_NIGHT[method], like)
        for variant in CATALOGUE[method]:
            if variant.suits(camera):
                return variant.build(camera, like)
        bands = ", ".join(camera.bands)
        raise InputError(f"no weights ship for the bands {bands}; use {best_method(camera)}, or train some")
    return _from_weights(method, camera, like)


def for_these_bands(solver: Solver, camera: Camera) -> Solver:
    if solver.bands not in (None, len(camera.bands)):
        fix = "build it for this camera, starting a scheme from 'direct-rgb' for 3 bands or 'direct-rgbi' for 4"
        raise InputError(f"{type(solver).__name__} is for {solver.bands} bands, not {len(camera.bands)}; {fix}")
    return solver


def _from_weights(method: str | Path, camera: Camera, like: Tensor) -> Solver:
    bands = len(camera.bands)
    if not Path(method).is_file():
        raise InputError(f"{method}: no such method or weights file; {suggest(str(method), METHODS)}")
    solver = frozen(Path(method), like)
    if not isinstance(solver, Solver) or solver.bands != bands or getattr(solver, "guided", False):
        raise InputError(f"{method}: does not restore raw frames of {bands} bands; use weights trained for this camera")
    if isinstance(solver, WindowDemosaic) and not like.is_meta and not solver.suits(camera.linear_model().weights):
        raise InputError(f"{method}: was fitted to other filters; use it with the camera that was designed with it")
    return solver
