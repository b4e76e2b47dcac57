"""`Camera`: the stages in order, from a scene to a raw frame."""

import copy
import logging
import math
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from camsim.devices import full_precision
from camsim.errors import InputError, suggest
from camsim.imaging.color import mix
from camsim.imaging.warps import sampled, sources
from camsim.model.bands import colour_order
from camsim.model.bindings import blurs_of, carry_over, link, sorted_blurs, without_tensors, written_back
from camsim.model.dark import over_frame
from camsim.model.depth import in_layers, optics_at
from camsim.model.leak import Leak
from camsim.model.linear import LinearModel, repeat_tile
from camsim.model.noise import Noise
from camsim.model.optics import Blur, Field, Optics, Stage, check_scene
from camsim.model.physical import Range, ranges
from camsim.model.presets import PRESETS, find_preset
from camsim.model.response import SpectralCrosstalk
from camsim.model.schema import CameraFile
from camsim.model.sensor import Clip, Crosstalk, Mosaic, Quantize, Sensor, SensorNoise
from camsim.model.sheet import unit_slips
from camsim.model.stack import CameraStack
from camsim.model.tiles import filter_places, tile_name
from camsim.torch_tools import at_least_float32, tensors_in

AnyCamera = TypeVar("AnyCamera", bound="Camera")


class Camera(Stage):
    """Scene to raw: shading, optics, crosstalk, mosaic, leak, noise, clipping and quantisation.

    Build one with `Camera.load`, or from the tables of a camera file:
    `Camera(bands=["R", "G", "B"], cfa={"tile": ["RG", "GB"]}, noise={"read": 0.01})`.
    `requires_grad_()` makes the filters, the blur and the sensor's figures learnable; see also `keep_physical`.
    Any value may also be an external tensor, such as a network's output, and gradients then reach that tensor.

    Attributes:
        bands: the scene's channel names.
        filters: the filter names, in the order of `crosstalk.weights`' rows.
        tile: rows of filter names, from the top-left pixel.
        defects: the (x, y) of pixels that restoration replaces.
        sensor: the values of `[sensor]` and `[light]` as tensors, if the file has them.
        leak: the crosstalk between neighbouring pixels, if the file has `[leak]`.
    """

    shading: Tensor | None
    _ceilings: Tensor | None
    _dark: Tensor | None
    _white_balance: Tensor | None
    _matrix: Tensor | None

    def __init__(self, **tables: Any) -> None:
        super().__init__()
        tables, linked = without_tensors(tables)
        self._file = file = CameraFile.check(tables, "camera")
        self.bands, self.filters, self.tile = tuple(file.bands), tuple(file.filter_names()), file.sites()
        self.sensor = sensor = None if file.sensor is None else Sensor(file)
        self.optics = Optics(blurs_of(file, sensor), file.optics.oversample, file.optics.antialias)
        self.crosstalk: Crosstalk = (
            SpectralCrosstalk.of(file, sensor)
            if file.is_spectral()
            else Crosstalk(list(file.responses().values()), file.cfa.gain)
        )
        self.mosaic = Mosaic([[self.filters.index(site) for site in row] for row in self.tile])
        self.leak = None if file.leak is None else Leak(file, sensor)
        self.noise: Noise = (
            SensorNoise(sensor, file, self.mosaic.layout)
            if sensor is not None and file.sensor_noise()
            else Noise(**file.noise_values())
        )
        self.clip, self.quantize = Clip(), None
        # Levels on a 0-1 scale describe float files, which have no codes to round to.
        if (levels := file.levels) is not None and levels.white > 1:
            self.quantize = Quantize(levels.white, levels.black, levels.knees)
            self.clip = Clip(-self.quantize.black / self.quantize.span)
        saturations = file.saturations()
        self.clip.high = lowest = min(saturations.values())
        # Each filter's saturation level relative to the lowest, if they differ. See `Problem._ceilings`.
        ceilings = torch.tensor([level / lowest for level in saturations.values()])
        self.register_buffer("_ceilings", ceilings if len(set(saturations.values())) > 1 else None, persistent=False)
        dark = file.corrections.dark
        self.register_buffer("_dark", None if dark is None else torch.from_numpy(dark.values), persistent=False)
        self.defects = tuple(file.corrections.defects)
        self.noise._hot_places = self.defects
        gains = file.corrections.shading
        self.register_buffer("shading", None if gains is None else torch.tensor(gains))
        for name in ("_white_balance", "_matrix"):  # only if they were given as tensors
            self.register_buffer(name, None, persistent=False)
        if linked:
            self.to(next(iter(linked.values())))
            link(self, linked)

    def __repr__(self) -> str:
        file = self.file
        tile = self.period if math.prod(self.period) > 36 else tile_name(self.tile)
        lines = [f"bands {', '.join(self.bands)}", f"tile {tile}"]
        for name, table in file.plain().items():
            if name in ("optics", "noise", "sensor", "light", "leak", "levels") and table:
                lines.append(f"{name}: " + ", ".join(f"{key}={_brief(value)}" for key, value in table.items()))
        lines += [f"a blur of your own: {type(blur).__name__}" for blur in self._added_blurs()]
        extras = dict(file.corrections, crosstalk=file.cfa.filters, curves=file.curves, colour=file.color.plain())
        if present := [key for key, value in extras.items() if value]:
            lines.append("with " + ", ".join(present))
        if learned := [name for name, value in self.named_parameters() if value.requires_grad]:
            lines.append(f"learning {', '.join(learned)}")
        return "\n  ".join([f"{type(self).__name__}(", *lines]) + "\n)"

    @classmethod
    def load(cls, source: str | Path) -> Self:
        """A camera from a file, or a preset by name."""
        if Path(source).is_file():
            file = CameraFile.load(source)
            for slip in unit_slips(file.sensor) if file.sensor else ():
                logging.getLogger("camsim").warning("%s: %s", source, slip)
            try:
                return cls(**file.plain())
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
        if (preset := find_preset(str(source))) is None:
            fix = "check the path" if Path(source).suffix else suggest(str(source), PRESETS)
            fix = "name Bayer by its phase: rggb, grbg, gbrg or bggr" if str(source).lower() == "bayer" else fix
            raise InputError(f"{source}: no such camera file or preset; {fix}")
        return cls(**preset)

    @staticmethod
    def stack(cameras: Sequence["Camera"]) -> CameraStack:
        """Batch cameras that have the same bands. Sample n of a batch is captured and restored with camera n."""
        return CameraStack(cameras)

    def save(self, path: str | Path) -> None:
        """Write the camera file, learned values included. Warns if any of those is physically impossible."""
        if self._added_blurs():
            raise InputError("this camera has a blur that a camera file cannot hold; give it as optics.kernels")
        if breaches := [breach for bounds in self._ranges() if (breach := bounds.breach())]:
            advice = "call camera.keep_physical(optimizer) before learning"
            warnings.warn(f"{path}: no camera could be made like this: {', '.join(breaches)}; {advice}", stacklevel=2)
        self.file.save(path)

    def keep_physical(self, optimizer: torch.optim.Optimizer | None = None) -> Self:
        """Clamp the parameters to what a real camera can have: now, and after each step of `optimizer`.

        Filters and quantum efficiencies stay within 0 to 1. Taps, radii and the sensor's values stay non-negative.
        A calibrated value that is already outside its range in the file may stay there, but not move further out.
        """
        bounds = self._ranges(self.device)

        def hold(*_: object) -> None:
            for each in bounds:
                each.hold()

        hold()
        if optimizer is not None:
            optimizer.register_step_post_hook(hold)
        return self

    def _ranges(self, device: torch.device | str = "cpu") -> list[Range]:
        return list(ranges(self, Camera(**self._file.plain()).to(device)))

    def _added_blurs(self) -> list[Blur]:
        """The blurs that were added in code, and are not in the camera file."""
        return sorted_blurs(self.optics.blurs, self._file.optics)[1]

    @property
    def _saturation(self) -> float:
        """The raw value at which the first filter clips."""
        return min(self.clip.high, 1.0)

    @property
    def period(self) -> tuple[int, int]:
        """The rows and columns of its tile."""
        return len(self.tile), len(self.tile[0])

    @property
    def device(self) -> torch.device:
        """Where its parameters are."""
        return camera_tensor(self).device

    @property
    def file(self) -> CameraFile:
        """The camera file's tables, with the current parameters. Blurs that you added in code are left out."""
        return written_back(self, self._file)

    def replace(self, **tables: Any) -> Self:
        """A new camera with some keys changed: `camera.replace(noise={"read": 0.01})`. None removes one.

        It has parameters of its own. Gradients reach any tensor that is given here, or was given to this camera.
        """
        return self._replaced(tables, shares=False)

    def _derived(self, **tables: Any) -> Self:
        """Like `replace`, but if this camera is being learned, the two share the parameters that are not replaced."""
        return self._replaced(tables, shares=any(parameter.requires_grad for parameter in self.parameters()))

    def _replaced(self, tables: dict[str, Any], shares: bool) -> Self:
        merged = self.file.plain()
        for name, table in tables.items():
            if isinstance(table, dict):
                table = {k: v for k, v in (merged.get(name, {}) | table).items() if v is not None}
            merged[name] = table
        camera = type(self)(**{name: table for name, table in merged.items() if table is not None and table != {}})
        camera.to(camera_tensor(self))
        if shares or any(tensor.requires_grad for tensor in tensors_in(self)):
            carry_over(self, camera, tables, shares)
        if tables.get("optics", {}) is not None:
            own = self._added_blurs()
            foreign = {id(t): t for blur in own for t in blur.buffers() if t.requires_grad}
            camera.optics.blurs.extend(own if shares else copy.deepcopy(own, foreign))
        return camera

    def at_distance(self, metres: float) -> Self:
        """A camera with the blur of subjects that far away. It needs `optics.defocus_rate`.

        If this camera is being learned, a loss on the new camera also reaches this one's parameters.
        """
        blurs = sorted_blurs(self.optics.blurs, self._file.optics)[0]
        return self._derived(optics=optics_at(self._file.optics, blurs, metres))

    def under(
        self,
        lux: float | Tensor,
        time: float | Tensor | None = None,
        *,
        gain: float | Tensor | None = None,
        illuminant: str | Sequence[Sequence[float]] | None = None,
    ) -> Self:
        """This camera in another light. Both share their parameters, so a loss on either reaches them.

        It needs `[sensor]`, `optics.f_number` and curves of quantum efficiency, and takes its crosstalk from those.
        A scene is then a reflectance, with white at 1, and its colour bands are linear sRGB. Omitted arguments keep
        their values in `[light]`, whose defaults are 0.01 seconds, a gain of 1, and D65. Tensors keep their gradients.

        Args:
            lux: the illuminance on the scene.
            time: the exposure time, in seconds.
            gain: the analogue gain, 1 or more.
            illuminant: a CIE name such as "D65", "A" or "FL2", a temperature such as "3000K", or
                (wavelength, relative power) points.
        """
        given = {"lux": lux, "time": time, "gain": gain, "illuminant": illuminant}
        if any(isinstance(value, Tensor) and value.numel() != 1 for value in given.values()):
            raise InputError("a camera is in one light; for several, stack one camera.under(...) for each")
        light = {key: v.item() if isinstance(v, Tensor) else v for key, v in given.items() if v is not None}
        lit = from_curves(self, light=light)
        shared = dict(self.named_parameters(remove_duplicate=False))
        for name, values in list(lit.named_parameters(remove_duplicate=False)):
            if name in shared and shared[name].shape == values.shape:
                owner, _, attribute = name.rpartition(".")
                setattr(lit.get_submodule(owner), attribute, shared[name])
        for key, value in given.items():
            if isinstance(value, Tensor):
                lit.get_submodule("sensor")._buffers[key] = value.reshape(()).to(camera_tensor(self))
        return lit

    def electrons(self, reflectance: float = 0.18) -> Tensor:
        """(filters,): the electrons that a pixel collects from a grey card, before clipping. See `under`."""
        if self.sensor is None or self.sensor.lux is None:
            raise InputError("the camera is in no light; call camera.under(lux, time) first")
        return reflectance * self._spectral().electrons().sum(1)

    @property
    def wavelengths(self) -> tuple[float, ...]:
        """The curves' wavelengths in nanometres, at which `capture_spectra` takes its scenes. Empty without curves."""
        return () if self._file.curves is None else tuple(self._file.curves.wavelengths)

    def bands_of(self, reflectances: Tensor) -> Tensor:
        """(N, wavelengths, H, W) -> (N, bands, H, W): the scene that `capture_spectra` should be restored to."""
        bands = self._spectral().bands
        if reflectances.ndim != 4 or reflectances.shape[1] != bands.shape[1]:
            raise InputError(
                f"the scene is {tuple(reflectances.shape)}; pass (N, {bands.shape[1]}, H, W), at camera.wavelengths"
            )
        with full_precision(reflectances.device):
            return mix(bands, reflectances)

    def capture_spectra(self, reflectances: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Like calling the camera, but on spectra (N, wavelengths, H, W), which each filter's own curve weights.

        Colours that look alike but differ in spectrum then give different raw values, as they do in a real camera.
        Blur is applied to the bands. The small part of a filter's signal that the bands do not predict is not blurred.
        """
        spectra, step = at_least_float32(reflectances), self.optics.oversample
        with full_precision(spectra.device):
            light, coarse = self.irradiance(self.bands_of(spectra)), spectra[..., ::step, ::step]
            stage = self._spectral()
            rest = self._sampled(stage.unexplained(coarse), lambda shares: mix(stage._unexplained(shares), coarse))
            shaded = rest if self.shading is None else rest * self.falloff(rest).mean(1, keepdim=True)
            return self._read(light + shaded, generator).to(reflectances.dtype)

    def _sampled(self, filtered: Tensor, weighted: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply the mosaic and the leak to `filtered`, (N, filters, H, W).

        `weighted(shares)` must return `filtered` with each band or wavelength weighted by its leak share.
        """
        if self.leak is None:
            return self.mosaic(filtered)
        return self.leak.in_frame(self.mosaic._with_rim(filtered), self.mosaic._with_rim(weighted(self.leak.shares())))

    def _taps(self, responses: Tensor, weighted: Callable[[Tensor], Tensor], field: Field = (0, 0)) -> Tensor:
        """Like `_sampled`, but turns the (filters, B) `responses` into `LinearModel._taps`."""
        if self.leak is None:
            return self.mosaic.place(responses)[..., None]
        own, leaking = (self.mosaic.place(each).permute(2, 0, 1) for each in (responses, weighted(self.leak.shares())))
        return self.leak.in_tile(own, leaking, field).permute(1, 2, 0, 3)

    @property
    def _varies(self) -> bool:
        """Whether its linear model changes across the frame."""
        return self.optics.varies or (self.leak is not None and self.leak.varies)

    def _spectral(self) -> SpectralCrosstalk:
        if not isinstance(self.crosstalk, SpectralCrosstalk):
            raise InputError(
                'the camera does not work by wavelength; give [curves] with unit = "qe", and no [cfa.filters]'
            )
        return self.crosstalk

    @property
    def rounding_variance(self) -> float:
        """The noise variance that quantisation adds."""
        return 0.0 if self.quantize is None else self.quantize.span**-2 / 12

    def band_order(self) -> list[int] | None:
        """The indices of R, G, B and, if present, IR among the bands; None if there are other bands."""
        return colour_order(self.bands)

    @property
    def _middle_band(self) -> int:
        """The band that others' focus and position are measured from: green, or else the one in the middle."""
        order = self.band_order()
        return order[1] if order else len(self.bands) // 2

    def linear_model(self, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> LinearModel:
        """Blur, crosstalk, mosaic and leak at one place of a `size` frame; differentiable in the parameters."""
        with full_precision(self.device):
            taps = self._taps(self.crosstalk.matrix(), self.crosstalk._weighted, field)
            transfer, pattern = self.optics.transfer(field, size), self.noise._read_pattern()
            model = LinearModel(taps[..., 0], self.tile, transfer, _read_pattern=pattern)
            return model if self.leak is None else model._with_taps(taps)

    def falloff(self, image: Tensor) -> Tensor:
        """The shading of each band over a frame the size of `image`."""
        if self.shading is None:
            return torch.ones(1, 1, 1, 1, dtype=image.dtype, device=image.device)
        gains = self.shading[None].to(image.device, image.dtype)
        return functional.interpolate(gains, image.shape[-2:], mode="bicubic", align_corners=True)

    def irradiance(self, scene: Tensor) -> Tensor:
        """The linear part: (N, bands, H, W) -> (N, 1, H / oversample, W / oversample)."""
        return self._irradiance(scene)

    def _irradiance(self, scene: Tensor, step: int | None = None) -> Tensor:
        """`irradiance` for a scene with `step` pixels per sensor pixel; by default, `optics.oversample`."""
        check_scene(scene, self.bands)
        with full_precision(scene.device):
            light = at_least_float32(scene)
            light = light if self.shading is None else light * self.falloff(light)
            light = self.optics(light) if step is None else self.optics._blurred(light, step)[..., ::step, ::step]
            raw = self._sampled(self.crosstalk(light), lambda shares: mix(self.crosstalk._weighted(shares), light))
            return raw.to(scene.dtype)

    def adjoint(self, raw: Tensor, size: tuple[int, int] | None = None) -> Tensor:
        """The exact transpose of `irradiance`, borders included.

        `size` is the scene's (H, W). It is needed only if that is not the raw size times `optics.oversample`.
        """
        height, width = size or (n * self.optics.oversample for n in raw.shape[-2:])
        pullback = torch.func.vjp(self.irradiance, raw.new_zeros(len(raw), len(self.bands), height, width))[1]
        return pullback(raw)[0]

    def forward(
        self, scene: Tensor, generator: torch.Generator | None = None, *, depth: Tensor | None = None
    ) -> Tensor:
        """(N, bands, H, W) in linear light -> raw (N, 1, H, W), 0 at black and 1 at white.

        The work is done in single precision or better, under autocast too, and the result has the scene's dtype.
        With `depth`, each raw pixel's distance in metres, the blur varies with distance. See `at_distance`.
        """
        check_scene(scene, self.bands)
        precise = at_least_float32(scene)
        light = self.irradiance(precise)
        if depth is not None:
            light = in_layers(
                depth, light, self.file.optics, lambda metres, _: self.at_distance(metres).irradiance(precise)
            )
        return self._read(light, generator).to(scene.dtype)

    def capture_burst(
        self,
        scene: Tensor,
        motions: Tensor,
        generator: torch.Generator | None = None,
        *,
        exposures: Sequence[float] | Tensor | None = None,
    ) -> Tensor:
        """Raw frames (N, 1, H, W) of one scene as the camera moves; differentiable in all that is passed.

        Args:
            scene: (1, bands, H, W), or (N, bands, H, W) if things move in it.
            motions: how the image moves in each frame: (N, 2) sensor pixels right and down; (N, 3) with a rotation
                in degrees, anticlockwise about its centre; or (N, 2, H, W) for each scene pixel. See `hand_shake`.
            exposures: each frame's relative exposure.
        """
        check_scene(scene, self.bands)
        precise = at_least_float32(scene)
        views = sampled(precise, sources(precise, motions, self.optics.oversample))
        if exposures is not None:
            gains = torch.as_tensor(exposures).to(views)
            if gains.shape != (len(views),):
                raise InputError(
                    f"the exposures are {tuple(gains.shape)}; give one for each of the {len(views)} frames"
                )
            views = views * gains[:, None, None, None]
        return self(views, generator).to(scene.dtype)

    def _read(self, light: Tensor, generator: torch.Generator | None) -> Tensor:
        light = light if self._dark is None else light + over_frame(self._dark, light)
        return digitized(self, self.noise(light, generator))


def digitized(camera: Camera, signal: Tensor) -> Tensor:
    """Clip and quantise a noisy signal, as the camera's ADC does."""
    clip = camera.clip
    if camera._ceilings is not None:
        sites = Mosaic(filter_places(camera.tile)).place(camera._ceilings.to(signal))
        clip = Clip(clip.low, clip.high * repeat_tile(sites, (signal.shape[-2], signal.shape[-1])))  # type: ignore[arg-type]
    raw = clip(signal)
    return raw if camera.quantize is None else camera.quantize(raw)


def from_curves(camera: AnyCamera, **tables: Any) -> AnyCamera:
    """Like `replace`, but if there are quantum-efficiency curves, drop the calibrated crosstalk and `[color]`."""
    calibrated = camera._file.curves is not None and camera._file.curves.unit == "qe" and not camera._file.is_spectral()
    return camera.replace(**tables | ({"cfa": {"filters": None, "gain": None}, "color": None} if calibrated else {}))


def without_sensor_noise(camera: Camera) -> Camera:
    """A copy with its noise moved from `[sensor]` to `[noise]`, where measured values can replace it."""
    if not (file := camera.file).sensor_noise():
        return camera.replace()
    figures = dict.fromkeys(("full_well", "read_noise", "dark_current", "prnu", "dsnu"))
    return camera.replace(sensor=figures, light=dict.fromkeys(("lux", "time", "gain")), noise=file.noise_values())


def camera_tensor(camera: Camera) -> Tensor:
    """A tensor on the camera's device, and in its precision."""
    crosstalk = camera.crosstalk
    return crosstalk.curves if isinstance(crosstalk, SpectralCrosstalk) else crosstalk.weights


def _brief(value: object) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    text = re.sub(r"\d\.\d{5,}(e-?\d+)?", lambda number: f"{float(number[0]):.4g}", text)
    return text if len(text) < 50 else f"{text[:40]}..."
