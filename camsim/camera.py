"""`Camera`: the stages in order, and their file."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import InputError, suggest
from camsim.model.depth import in_layers, optics_at
from camsim.model.linear import LinearModel
from camsim.model.noise import Noise
from camsim.model.optics import SEIDEL, Blur, DiskBlur, Field, GaussianBlur, KernelBlur, LensBlur, Optics
from camsim.model.presets import PRESETS, find_preset
from camsim.model.schema import CameraFile, NoiseTable, OpticsTable
from camsim.model.sensor import Clip, Crosstalk, Mosaic, Quantize
from camsim.model.tiles import INFRARED_NAMES


class Camera(nn.Module):
    """Scene to raw: shading, optics, crosstalk, mosaic, noise, clipping and quantisation.

    Build one with `Camera.load`, or from the tables of a camera file:
    `Camera(bands=["R", "G", "B"], cfa={"tile": ["RG", "GB"]}, noise={"read": 0.01})`.
    `requires_grad_()` makes the filter weights and the blur learnable.

    Attributes:
        bands: the scene's channel names.
        filters: the filter names, in the order of `crosstalk.weights`' rows.
        tile: rows of filter names, from the top-left pixel.
        defects: the (x, y) of pixels that restoration replaces.
    """

    shading: Tensor | None

    def __init__(self, **tables: Any) -> None:
        super().__init__()
        self._file = file = CameraFile.check(tables, "camera")
        responses = file.responses()
        self.bands, self.filters, self.tile = tuple(file.bands), tuple(responses), file.sites()
        self.optics = Optics(list(_blurs(file.optics).values()), file.optics.oversample, file.optics.antialias)
        self.crosstalk = Crosstalk(list(responses.values()), file.cfa.gain)
        self.mosaic = Mosaic([[self.filters.index(site) for site in row] for row in self.tile])
        self.noise = Noise(**(file.noise or NoiseTable()).model_dump())
        self.clip, self.quantize = Clip(), None
        # Levels on a 0-1 scale describe float files, which have no codes to round to.
        if (levels := file.levels) is not None and levels.white > 1:
            self.quantize = Quantize(levels.white, levels.black, levels.knees)
            self.clip = Clip(-self.quantize.black / self.quantize.span)
        if levels is not None and levels.saturation is not None:
            self.clip.high = (levels.saturation - levels.black) / (levels.white - levels.black)
        self.defects = self.noise._hot_places = tuple(file.corrections.defects)
        gains = file.corrections.shading
        self.register_buffer("shading", None if gains is None else torch.tensor(gains))

    @classmethod
    def load(cls, source: str | Path) -> Self:
        """A camera from a file, or a preset by name."""
        if Path(source).is_file():
            return cls(**CameraFile.load(source).plain())
        if (preset := find_preset(str(source))) is None:
            fix = "check the path" if Path(source).suffix else suggest(str(source), PRESETS)
            raise InputError(f"{source}: no such camera file or preset; {fix}")
        return cls(**preset)

    def save(self, path: str | Path) -> None:
        """Write the camera file, learned values included."""
        self.file.save(path)

    @property
    def file(self) -> CameraFile:
        """The camera file's tables, with the parameters as they are now."""
        tables, file = self._file.plain(), self._file
        rows = _current(self.crosstalk.weights, list(file.responses().values()))
        if rows != list(file.responses().values()):
            tables["cfa"]["filters"] = file.cfa.filters | dict(zip(self.filters, rows, strict=True))
        if self.crosstalk.gain != file.cfa.gain:
            tables["cfa"]["gain"] = self.crosstalk.gain
        if len(_blurs(file.optics)) != len(self.optics.blurs):
            raise InputError("this camera has a blur that a camera file cannot hold; give it as optics.kernels")
        for key, blur in zip(_blurs(file.optics), self.optics.blurs, strict=True):
            optics = tables["optics"]
            if key == "lens":
                terms = _current(blur.seidel, [getattr(file.optics.lens, name) for name in SEIDEL])
                optics[key] = dict(zip(SEIDEL, terms, strict=True)) | {
                    "defocus": _current(blur.defocus, optics[key]["defocus"])
                }
            else:
                values = next(blur.parameters())
                values = values.clamp(0, blur.limit) if key in ("defocus", "gaussian") else values
                optics[key] = _current(values, optics[key])
        if (noise := self.noise._table()) != dict(file.noise or NoiseTable()):
            tables["noise"] = noise
        return CameraFile.check(tables, "camera")

    def replace(self, **tables: Any) -> Self:
        """A new camera with some keys changed: `camera.replace(noise={"read": 0.01})`. None removes one."""
        merged = self.file.plain()
        for name, table in tables.items():
            if isinstance(table, dict):
                table = {k: v for k, v in (merged.get(name, {}) | table).items() if v is not None}
            merged[name] = table
        merged = {name: table for name, table in merged.items() if table is not None and table != {}}
        return type(self)(**merged).to(self.crosstalk.weights)

    def at_distance(self, metres: float) -> Self:
        """A new camera with the blur of subjects that far away. It needs `optics.defocus_rate`."""
        return self.replace(optics=optics_at(self.file.optics, metres))

    @property
    def rounding_variance(self) -> float:
        """The noise variance that quantisation adds."""
        return 0.0 if self.quantize is None else self.quantize.span**-2 / 12

    def band_order(self) -> list[int] | None:
        """Where R, G, B and, if present, IR are among the bands; None if there are other bands."""
        names = ["I" if band.upper() in INFRARED_NAMES else band.upper() for band in self.bands]
        wanted = "RGBI"[: max(len(names), 3)]
        return [names.index(name) for name in wanted] if sorted(names) == sorted(wanted) else None

    def linear_model(self, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> LinearModel:
        """Blur, crosstalk and mosaic at one place of a `size` frame; differentiable in the parameters."""
        return LinearModel(self.mosaic.place(self.crosstalk.matrix()), self.tile, self.optics.transfer(field, size))

    def falloff(self, image: Tensor) -> Tensor:
        """The shading of each band over a frame the size of `image`."""
        if self.shading is None:
            return image.new_ones(1, 1, 1, 1)
        return functional.interpolate(
            self.shading[None].to(image), image.shape[-2:], mode="bicubic", align_corners=True
        )

    def irradiance(self, scene: Tensor) -> Tensor:
        """The linear part: (N, bands, H, W) -> (N, 1, H / oversample, W / oversample)."""
        if scene.ndim != 4 or scene.shape[1] != len(self.bands) or not scene.is_floating_point():
            raise InputError(
                f"the scene is {scene.dtype} {tuple(scene.shape)}; pass floats of (N, {len(self.bands)}, H, W), "
                f"one channel for each of {', '.join(self.bands)}"
            )
        return self.mosaic(self.crosstalk(self.optics(scene if self.shading is None else scene * self.falloff(scene))))

    def adjoint(self, raw: Tensor, size: tuple[int, int] | None = None) -> Tensor:
        """The exact transpose of `irradiance`, borders included. `size` is the scene's, if not a multiple."""
        height, width = size or (n * self.optics.oversample for n in raw.shape[-2:])
        pullback = torch.func.vjp(self.irradiance, raw.new_zeros(len(raw), len(self.bands), height, width))[1]
        return pullback(raw)[0]

    def forward(
        self, scene: Tensor, generator: torch.Generator | None = None, *, depth: Tensor | None = None
    ) -> Tensor:
        """(N, bands, H, W) in linear light -> raw (N, 1, H, W), 0 at black and 1 at white.

        With `depth`, each raw pixel's distance in metres, the blur follows it. See `at_distance`.
        """
        light = self.irradiance(scene)
        if depth is not None:
            light = in_layers(
                depth, light, self.file.optics, lambda metres, _: self.at_distance(metres).irradiance(scene)
            )
        raw = self.clip(self.noise(light, generator))
        return raw if self.quantize is None else self.quantize(raw)


def _blurs(optics: OpticsTable) -> dict[str, Blur]:
    blurs: dict[str, Blur] = {}
    if optics.defocus is not None:
        blurs["defocus"] = DiskBlur(optics.defocus, optics.max_defocus)
    if optics.gaussian is not None:
        blurs["gaussian"] = GaussianBlur(optics.gaussian)
    for key in ("kernels", "kernel_grid"):
        if getattr(optics, key) is not None:
            blurs[key] = KernelBlur(getattr(optics, key))
    if optics.lens is not None:
        blurs["lens"] = LensBlur(optics.lens.defocus, [getattr(optics.lens, name) for name in SEIDEL])
    return blurs


def _current(values: Tensor, written: Any) -> Any:
    """A parameter's values. Those that have not moved keep the digits they were written with."""
    now, before = values.detach().cpu().numpy(), np.array(written, float)
    return np.where(now == before.astype(np.float32), before, now.astype(str).astype(float)).tolist()
