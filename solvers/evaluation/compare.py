"""`compare`: each camera through its own restoration, at each light level."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from camsim import spectral
from camsim.atomic import atomic
from camsim.errors import InputError
from camsim.host import Progress
from camsim.io.spectra.cubes import Cube
from camsim.model.camera import Camera, camera_tensor
from camsim.model.optics import KernelBlur
from camsim.model.values import per_band_lists
from camsim.rendering.photographs import street_scenes
from solvers.evaluation.bench import GREY, Bench, Targets, contrasts, half_contrast, white_clips
from solvers.evaluation.merit import SceneModel
from solvers.evaluation.page import page
from solvers.evaluation.protocol import as_spectra, check_physical, encoded, finely_sampled, in_light, notes_on, shoot
from solvers.evaluation.scores import evaluating
from solvers.methods.adapters import name_of
from solvers.runtime.restoration import Method, best_method, restore

Row = dict[str, Any]

# How many scenes are rendered by default, and the side in pixels of the central crop that is used of each scene.
_RENDERED, _LARGEST = 4, 256


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. docs/design.md explains each figure.

    Attributes:
        rows: one for each camera and light level, as in compare.json.
        cameras: by name, what does not depend on the light level: `method`, `pitch`, `f_number`, `full_well`,
            `lux_at_snr10` and `notes`.
        conditions: `time`, `fixed_time`, `illuminant`, `scenes` and `seed`.
        pictures: by camera and lux, sRGB-encoded (C, H, W) of a "scene", the "chart" and the "zone plate".
    """

    rows: list[Row]
    cameras: dict[str, Row]
    conditions: Row
    pictures: dict[tuple[str, float], dict[str, Tensor]] = field(repr=False)

    def save(self, folder: str | Path) -> list[Path]:
        """Write compare.json, and compare.html, which needs no other file. Returns their paths."""
        paths = [Path(folder) / name for name in ("compare.json", "compare.html")]
        facts = {"format": 1, **self.conditions, "cameras": self.cameras, "rows": self.rows}
        with atomic(paths[0]) as report, atomic(paths[1]) as document:
            report.write_text(json.dumps(facts, indent=1, allow_nan=False) + "\n")
            document.write_text(page(self.rows, self.cameras, self.conditions, self.pictures), "utf-8", "replace")
        return paths


@torch.no_grad()
def compare(
    cameras: Mapping[str, Camera],
    lux: Sequence[float] = (1, 30, 1000),
    time: float = 0.01,
    illuminant: str = "D65",
    method: Method | Mapping[str, Method] = "auto",
    *,
    scenes: Sequence[Tensor | Cube] = (),
    seed: int = 0,
    fixed_time: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Measure cameras that are given in physical units, at each light level. See `Camera.under`.

    Args:
        cameras: by name.
        lux: illuminances on the scene.
        time: the longest exposure, in seconds. It is cut for each camera so that white does not clip.
        illuminant: see `camsim.spectral.illuminant`.
        method: as for `restore`; or one for each camera, by name.
        scenes: for the PSNR, of which the central 256x256 is used: spectral cubes, or sRGB-encoded (3 or 4, H, W),
            which are given spectra like those of real surfaces. By default they are rendered.
        seed: of the noise.
        fixed_time: keep `time`, even where white clips.
        progress: called with the number of measurements done, and their total.
    """
    levels = sorted({float(level) for level in lux})
    if not cameras or not levels or not all(0 < value < math.inf for value in (*levels, time)):
        raise InputError("a comparison needs a camera, and light levels and a time above zero; give them")
    light = spectral.stored_illuminant(illuminant)
    pictures = list(scenes or street_scenes(_RENDERED))
    # All are set up before any is measured, so that a bad file is refused at once.
    methods = method if isinstance(method, Mapping) else dict.fromkeys(cameras, method)
    if set(methods) != set(cameras):
        raise InputError(f"the methods are for {', '.join(methods)}; give one for each of {', '.join(cameras)}")
    rigs = {
        name: _Rig(name, each, methods[name], pictures, time, fixed_time, light, seed) for name, each in cameras.items()
    }
    conditions = {"time": time, "fixed_time": fixed_time, "illuminant": illuminant, "scenes": len(scenes), "seed": seed}
    result = Comparison([], {}, conditions, {})
    for name, rig in rigs.items():
        for level in (*levels, None):  # the last measurement is of what no light level changes
            with evaluating(rig.method):
                if level is None:
                    result.cameras[name] = rig.summary()
                else:
                    row, result.pictures[name, level] = rig.measure(level)
                    result.rows.append({"camera": name, "lux": level} | row)
            if progress:
                progress(len(result.rows) + len(result.cameras), len(rigs) * (len(levels) + 1))
    return result


class _Rig:
    """One camera, with all that stays the same from one light level to the next."""

    def __init__(
        self,
        name: str,
        camera: Camera,
        method: Method,
        scenes: Sequence[Tensor | Cube],
        time: float,
        fixed_time: bool,
        light: str | list[list[float]],
        seed: int,
    ) -> None:
        try:
            check_physical(camera)
            self.camera = finely_sampled(camera).replace(corrections=None).under(1.0, time, gain=1.0, illuminant=light)
            self.targets, self._scenes, self._fixed_time = Targets(self.camera), scenes, fixed_time
            self.model = SceneModel.fit(self.camera, self.spectra())
        except InputError as error:
            raise InputError(f"{name}: {str(error).removeprefix('camera: ')}") from None
        self.method = best_method(camera) if method == "auto" else method
        self.method_name, self.seed, self.notes = name_of(self.method), seed, notes_on(camera, self.targets)

    def spectra(self) -> list[Tensor]:
        """The scenes as spectra. They are not cached, since those of all cameras would not fit in memory."""
        return [as_spectra(scene, self.camera, _LARGEST, place) for place, scene in enumerate(self._scenes)]

    def summary(self) -> Row:
        """Its entry in `Comparison.cameras`."""
        file = self.camera.file
        assert file.sensor is not None
        sheet = {"pitch": file.sensor.pitch, "f_number": file.optics.f_number, "full_well": file.sensor.full_well}
        return {"method": self.method_name, **sheet, "lux_at_snr10": self.usable_lux(), "notes": self.notes}

    def bench(self, lux: float) -> Bench:
        camera = in_light(self.camera, {"lux": lux}, self._fixed_time)
        generator = torch.Generator().manual_seed(self.seed)
        return Bench(camera, self.targets, lambda raw: restore(raw, camera, self.method), generator)

    def measure(self, lux: float) -> tuple[Row, dict[str, Tensor]]:
        bench, coloured = self.bench(lux), self.targets.to_srgb is not None
        camera, electrons = bench.camera, bench.camera.electrons(GREY)
        if white_clips(camera):
            self.notes.append(f"at {lux:g} lux white clips, which counts as error; a shorter time would avoid it")
        if electrons.max() < 1 and self.method_name in ("fast", "unrolled"):
            self.notes.append(
                f"at {lux:g} lux grey gives under one electron, which is darker than the network has seen"
            )
        restored, linear = shoot(self.bench(lux), self.spectra(), None, self.model)
        infrared = (camera.band_order() or [])[3:]
        assert camera.sensor is not None
        row = {
            "time": float(f"{camera.sensor.time:.6g}"),
            "electrons": dict(zip(camera.filters, electrons.tolist(), strict=True)),
            "sensor_snr_db": dict(zip(camera.filters, _sensor_snr_db(camera, electrons), strict=True)),
            "lens_mtf50": dict(zip(camera.bands, _lens_mtf50(camera), strict=True)),
            "snr_db": float(bench.snr_db()),
            "flat_snr_db": float(bench.flat_snr_db()),
            "mtf50": float(bench.mtf50()),
            "delta_e": float(bench.delta_e()) if coloured else None,
            "false_colour": float(bench.false_colour()) if coloured else None,
            "ir_leak": float(bench.ir_leak()) if coloured and self.targets.has_infrared else None,
            "psnr": restored.psnr(bench.colour),
            "linear_psnr": linear.psnr(bench.colour),
            "ir_psnr": restored.psnr(lambda image: image[:, infrared]) if infrared else None,
        }
        if not all(math.isfinite(value) for value in row.values() if isinstance(value, float)):
            raise InputError(f"{self.method_name} gave values that are not numbers at {lux:g} lux; check the camera")
        views = {
            "scene": bench.colour(restored.images[0]),
            "chart": bench.chart_image(),
            "zone plate": bench.plate_image,
        }
        return row, {name: encoded(image)[0].cpu() for name, image in views.items()}

    def usable_lux(self) -> float | None:
        """The light at which luminance reaches an SNR of 10; None if none does."""
        # `tried` maps log10(lux) to the SNR's shortfall in dB. Start where the best filter collects 100 electrons.
        tried: dict[float, float] = {}
        log_lux = math.log10(100 / float(self.camera.electrons(GREY).max()))
        # The usual threshold of a usable picture: an SNR of 10.
        usable_db = 20.0
        for _ in range(8):
            tried[log_lux] = shortfall = usable_db - float(self.bench(10**log_lux).snr_db())
            dark = [level for level in tried if tried[level] > 0]
            light = [level for level in tried if level not in dark]
            if dark and light:
                low, high = max(dark), min(light)
                log_lux = low + (high - low) * tried[low] / (tried[low] - tried[high])
            else:  # shot noise alone gives 10 dB a decade
                log_lux += min(max(shortfall / 10, -1), 1)
            if abs(shortfall) < 0.3:
                return 10**log_lux
        return 10**log_lux if dark and light else None


def shares_blur(camera: Camera, model: Camera) -> bool:
    """Whether `model` states its blur for all of `camera`'s bands."""
    return set(camera.bands) <= set(model.bands)


def on_the_same_pixel(camera: Camera, model: Camera) -> Camera:
    """`camera`'s tile and curves, with the `[sensor]`, `[noise]`, `[levels]` and lens of `model`."""
    tables, given = camera.file.plain(), model.file.plain()
    sensor = dict(given.get("sensor", {}))
    if isinstance(noises := model.file.read_noises(), list) and camera.filters != model.filters:
        sensor["read_noise"] = float(np.sqrt(np.square(noises).mean()))
    optics = tables.get("optics", {}) | {"f_number": model.file.optics.f_number}
    if shares_blur(camera, model):
        optics = model.file.optics.plain()
        for _, values in per_band_lists(model.file.optics, optics):
            values[:] = [values[model.bands.index(band)] for band in camera.bands]
    tables |= {"sensor": sensor, "optics": optics}
    return Camera(**tables | {key: given.get(key) for key in ("levels", "noise")}).to(camera_tensor(camera))


def _sensor_snr_db(camera: Camera, electrons: Tensor) -> list[float | None]:
    """Of one pixel of each filter, against all of its noise; None for a filter that gets no light."""
    sensor, noise = camera.sensor, camera.noise
    assert sensor is not None
    electron = sensor.electron()
    # The camera's read noise is a mean over the tile. Each filter's own takes its place.
    own = 0 if "read" not in camera._file.sensor_noise() else sensor.dark_variance() - (noise.read / electron) ** 2
    variance = (noise.variance(electrons * electron) + camera.rounding_variance) / electron**2 + own
    return [value if math.isfinite(value) else None for value in (10 * (electrons**2 / variance).log10()).tolist()]


def _lens_mtf50(camera: Camera) -> list[float | None]:
    """Each band's horizontal MTF50 of the lens alone; None for a lens that is sharper than can be measured."""
    # Samples in a pixel at which the lens alone is measured.
    fine = 8
    frequencies = torch.linspace(0, fine / 2, 4001).to(camera_tensor(camera))
    total = (math.pi * camera.optics.antialias * frequencies).cos().abs().expand(len(camera.bands), -1)
    for blur in camera.optics.blurs:
        scale = camera.optics.oversample if isinstance(blur, KernelBlur) else fine
        spread = blur.psf(scale).sum(1)
        total = total * contrasts(spread, torch.arange(spread.shape[1]).to(spread) / scale, frequencies)
    return [value if value < fine / 2 - 1e-2 else None for value in half_contrast(frequencies, total).tolist()]
