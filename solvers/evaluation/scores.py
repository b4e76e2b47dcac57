"""Score methods on scenes, through a camera."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from camsim.errors import InputError, check_tensor
from camsim.host import Progress
from camsim.imaging.color import decode_srgb, encode_srgb, mix
from camsim.io.scenes import check_scale, in_band_order
from camsim.metrics import delta_e_rgb, psnr, ssim
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera
from camsim.model.optics import baseband
from camsim.model.tiles import INFRARED_NAMES
from camsim.rendering.developing import pick
from camsim.rendering.polarisation import angle_picture, polarisation, pooled_polarisation
from camsim.rendering.views import Views, named_bands
from solvers.methods.adapters import RawFunction, as_solver, name_of
from solvers.runtime.inputs import check_camera, check_raw
from solvers.runtime.restoration import Method, restore, with_noise
from solvers.runtime.virtual import for_scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A scene to capture, or a real raw frame with its truth.
Scene = Tensor | tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Evaluation:
    """Scores of several methods.

    Attributes:
        protocol: how they were measured, in words.
        scenes: by method, then by scene, the scores by name.
        pictures: the first scene's truth and results, sRGB-encoded, by method and then by picture.
    """

    protocol: str
    scenes: dict[str, dict[str, dict[str, float]]]
    pictures: dict[str, dict[str, Tensor]]

    @property
    def means(self) -> dict[str, dict[str, float]]:
        """By method, each score's mean over the scenes."""
        return {
            method: {key: sum(row[key] for row in rows.values()) / len(rows) for key in next(iter(rows.values()))}
            for method, rows in self.scenes.items()
        }

    def figure(self, windows: Sequence[tuple[str, int, int, int]] | None = None) -> "Figure":
        """The first scene by each method, with close-ups; by default, of where the first method errs most."""
        from camsim.rendering.figures import comparison

        truth, first, *_ = self.pictures.values()
        if windows is None:
            side = min(64, *truth[""].shape[1:])
            errors = {
                name: torch.nn.functional.avg_pool2d((first[name] - truth[name]).square(), side, 8).mean(0)
                for name in truth
            }
            worst = {name: divmod(int(error.argmax()), error.shape[1]) for name, error in errors.items()}
            windows = [(name, 8 * y, 8 * x, side) for name, (y, x) in worst.items()]
        columns = {"truth": truth}
        for method, rows in self.scenes.items():
            scores = next(iter(rows.values()))
            infrared = [
                f"IR {scores[key]:.1f}" for key in scores if key[5:].upper() in INFRARED_NAMES and key[:4] == "PSNR"
            ]
            columns[f"{method}\n{', '.join([format(scores['PSNR'], '.1f'), *infrared])} dB"] = self.pictures[method]
        return comparison(columns, windows)  # type: ignore[arg-type]


@torch.no_grad()
def evaluate(
    scenes: Sequence[Scene] | Mapping[str, Scene],
    camera: Camera,
    methods: Method | Sequence[Method] | Mapping[str, Method] = ("sequential", "direct", "full", "auto"),
    *,
    exposure: float = 1.0,
    border: int = 0,
    seed: int = 0,
    encoded: bool = False,
    progress: Progress | None = None,
    metrics: Mapping[str, Callable[[Tensor, Tensor], Tensor | float]] | None = None,
    scale: int = 1,
) -> Evaluation:
    """Capture each scene once, restore it by each method, and score the results.

    Args:
        scenes: sRGB-encoded (bands, H, W), as `training.read_scenes` gives them; a mapping gives them names.
            A pair (raw, scene) is a frame that the camera really took, (1, H, W), and its truth.
        camera: captures, and is known to the methods.
        methods: as for `restore`, so any function of `(raw)` or `(raw, camera)` too; a mapping gives them names.
        exposure: a gain on the light. Results are divided by it again before they are scored.
        border: pixels left out of the scores on each side.
        seed: of the noise.
        encoded: capture the encoded values as they are, not linear light, as the demosaicking literature does.
        progress: called with the number of scenes done, and their total.
        metrics: more scores, by name: functions of the result and the truth, (1, bands, H, W) each, as they are scored.
        scale: as for `restore`. The scenes' pixels are then so many times finer than the sensor's.
    """
    methods = [methods] if isinstance(methods, str | Path) or callable(methods) else methods
    scenes = scenes if isinstance(scenes, Mapping) else {str(i): scene for i, scene in enumerate(scenes)}
    if metrics is not None and not isinstance(metrics, Mapping):
        raise InputError("each metric needs a name; pass metrics={name: function}")
    if not 0 < exposure < math.inf:
        raise InputError(f"an exposure of {exposure} gives no light; use one above zero")
    named = dict(methods) if isinstance(methods, Mapping) else _by_name(methods)
    if not scenes or not named:
        raise InputError("there is nothing to evaluate; give at least one scene and one method")
    generator, device = torch.Generator().manual_seed(seed), check_camera(camera).device
    scores: dict[str, dict[str, dict[str, float]]] = {method: {} for method in named}
    pictures: dict[str, dict[str, Tensor]] = {}

    def shown(image: Tensor) -> Tensor:
        """The image as it is scored. The exposure is divided out, or less light would mean smaller errors."""
        image = image[..., border : image.shape[2] - border, border : image.shape[3] - border] / exposure
        if stokes_bands(camera.bands):  # S1 and S2 have a sign
            return image
        return image.clamp(0, 1) if encoded else encode_srgb(image.clamp(0, 1))

    for done, (name, scene) in enumerate(scenes.items(), 1):
        real, scene = scene if isinstance(scene, tuple | list) else (None, scene)
        check_tensor(scene, f"scene {name}")
        if scene.ndim != 3 or len(scene) != len(camera.bands):
            raise InputError(f"scene {name} is {tuple(scene.shape)}; pass ({len(camera.bands)}, H, W) for this camera")
        check_scale(scene, f"scene {name}")
        scene = exposure * in_band_order(scene if encoded else decode_srgb(scene), camera)[None].to(device)
        if real is None:
            known = for_scale(camera, scale)
            step = known.optics.oversample
            if scale > 1:
                scene = scene[..., : scene.shape[2] // step * step, : scene.shape[3] // step * step]
            raw, truth = known(scene, generator), shown(baseband(scene, step // scale))
        else:
            check_tensor(real, f"the frame of {name}")
            raw, truth = real.reshape(1, 1, *real.shape[-2:]).to(device), shown(scene)
            if [scale * n for n in raw.shape[2:]] != list(scene.shape[2:]):
                sizes = [f"{each.shape[3]}x{each.shape[2]}" for each in (raw, scene)]
                raise InputError(
                    f"{name}: its frame is {sizes[0]} and its truth {sizes[1]}; crop them alike, or set scale"
                )
            known = with_noise(raw, check_raw(raw, camera))
        if border < 0 or min(truth.shape[2:]) < 11:
            raise InputError(f"{name}: leaves too little to score inside a border of {border}; use a smaller border")
        for method, solver in named.items():
            start, solver = time.perf_counter(), as_solver(solver, camera) if callable(solver) else solver
            gain = 1 if isinstance(solver, RawFunction) else min(max(1 / exposure, 1), 64)
            with evaluating(solver):
                image = restore(raw, known, solver, gain=gain, scale=scale).cpu()
            seconds = time.perf_counter() - start
            if image.isnan().any():
                cause = "gave values that are not numbers; check its priors, or train at a lower rate"
                warnings.warn(f"{method} on scene {name} {cause}", stacklevel=2)
            scores[method][name] = _scores(shown(image), truth.cpu(), camera)
            for key, metric in (metrics or {}).items():
                scores[method][name][key] = float(torch.as_tensor(metric(shown(image).to(device), truth)).mean())
            scores[method][name]["seconds"] = seconds
            if done == 1:
                pictures.setdefault("truth", _pictures(truth.cpu(), camera))
                pictures[method] = _pictures(shown(image), camera)
        if progress:
            progress(done, len(scenes))
    return Evaluation(_protocol(scenes, camera, encoded, seed, border, scale), scores, pictures)


def _protocol(scenes: Mapping[str, Scene], camera: Camera, encoded: bool, seed: int, border: int, scale: int) -> str:
    protocol = (
        f"Scenes ({len(scenes)}) were captured {'as stored' if encoded else 'in linear light'} with noise seed {seed}. "
        f"Results are brought back to the scene's brightness, "
        f"clipped to [0, 1] and scored on {'those' if encoded else 'sRGB-encoded'} values, leaving out "
        f"a border of {border} pixels; scores are means over scenes. PSNR, SSIM and Delta E (CIE 1976) are of the "
        "colour bands, Delta E after the camera's colour matrix. Seconds include preparing the solve."
    )
    if taken := sum(isinstance(scene, tuple | list) for scene in scenes.values()):
        protocol += f" Real frames stood in for {taken} of those captures."
    if scale > 1:
        protocol += f" Results are {scale} times finer than the sensor."
    if stokes_bands(camera.bands):
        protocol += " Stokes bands are scored as they are, linear; the degree's error is its root mean square."
    elif "" not in named_bands(camera.bands):
        protocol += " Without colour bands, PSNR is the mean of all bands', and SSIM is of them all."
    return protocol


def _by_name(methods: Sequence[Method]) -> dict[str, Method]:
    named: dict[str, Method] = {}
    for method in dict.fromkeys(methods):
        name = str(method) if isinstance(method, str | Path) else name_of(method)
        named[f"{name} {len(named) + 1}" if name in named else name] = method
    return named


@contextmanager
def evaluating(method: Method) -> Iterator[None]:
    """Use evaluation mode, so that dropout does not vary the scores and batch statistics are not updated."""
    training = [module for module in method.modules() if module.training] if isinstance(method, nn.Module) else []
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def _pictures(image: Tensor, camera: Camera) -> dict[str, Tensor]:
    """Pictures of the first image, as it is scored. A multispectral image gives only its colour preview."""
    views = Views.of(camera)
    if stokes_bands(camera.bands):
        intensity = encode_srgb(pick(image, next(iter(views.parts.values()))).clamp(0, 1))
        return {"": intensity[0], "angle": angle_picture(pooled_polarisation(image, camera))[0]}
    if views.mixed is not None:
        return {"": encode_srgb(mix(views.mixed, decode_srgb(image)).clamp(0, 1))[0]}
    return {name: pick(image, bands)[0] for name, bands in views.parts.items()}


def _scores(image: Tensor, truth: Tensor, camera: Camera) -> dict[str, float]:
    main = named_bands(camera.bands).get("")
    pair = [values if main is None else pick(values, main) for values in (image, truth)]
    each = {f"PSNR {name}": psnr(image[:, b : b + 1], truth[:, b : b + 1]) for b, name in enumerate(camera.bands)}
    overall = psnr(*pair) if main else torch.stack(list(each.values())).clamp_max(200).mean()
    scores = {"PSNR": overall, **each, "SSIM": ssim(*pair)}
    if stokes_bands(camera.bands):
        degrees = [polarisation(values, camera).degree for values in (image, truth)]
        scores["Degree error"] = (degrees[0] - degrees[1]).square().mean().sqrt()
    if main and len(main) == 3:
        colours = zip(_colour_matrices(camera), pair, strict=True)
        scores["Delta E"] = delta_e_rgb(*(mix(matrix, decode_srgb(values)) for matrix, values in colours))
    return {key: float(value.clamp_max(200)) for key, value in scores.items()}


def _colour_matrices(camera: Camera) -> tuple[Tensor, Tensor]:
    """From the bands to linear sRGB: as the camera develops them, and as they truly are.

    Bands that come from curves are sRGB by definition. For other cameras only the file's matrix says what the bands
    see. It is taken as true, with its rows reordered so that the band named R gives the most red, and so on.
    """
    stated = torch.eye(3) if camera.file.color.matrix is None else torch.tensor(camera.file.color.matrix)
    if camera.file.is_spectral():
        return stated, torch.eye(3)
    return stated, max(
        (stated[list(rows)] for rows in permutations(range(3))), key=lambda matrix: float(matrix.trace())
    )
