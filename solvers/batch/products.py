"""What is made of a restored image: which files, and the samples of each."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from pathlib import Path

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.patches import strips
from camsim.io.raw.dng_writer import DNG_BLACK
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera
from camsim.model.gains import gain_steps
from camsim.rendering.developing import brightest_grey, displayed, encoded, exposed, metered, pick
from camsim.rendering.finishing import tone_mapped
from camsim.rendering.night import Night
from camsim.rendering.polarisation import angle_picture, pooled_polarisation
from camsim.rendering.views import Views, named_bands
from solvers.batch.options import (
    CUBES,
    PICTURES,
    PIPED,
    Options,
    chosen_look,
    makes_pictures,
    piped_picture,
    sample_bits,
)
from solvers.kernels.library import TABLE_ENTRIES
from solvers.kernels.operators import deferred, develop

_DTYPES = {8: torch.uint8, 16: torch.uint16, 32: torch.float32}


def with_camera_defaults(options: Options, camera: Camera) -> Options:
    """`options`, with the defaults that depend on the camera."""
    polarised, wide = stokes_bands(camera.bands) is not None, len(gain_steps(camera._file)) > 1
    if options.format == "tiff" and polarised and options.depth == 16:
        raise InputError("S1 and S2 can be negative, which 16 bits cannot hold; drop --depth")
    if options.format == "tiff" and (polarised or wide):
        return replace(options, depth=options.depth or 32)
    return replace(options, look=options.look or "tone-mapped") if wide and makes_pictures(options) else options


def product_names(camera: Camera, options: Options) -> list[str]:
    """The names of the outputs of `Products`, in order. The main file is ""."""
    if options.format in ("npy", *CUBES):
        return [""] if options.format == "npy" else ["", "preview"]
    parts = Views.of(camera).parts if options.format in PICTURES else named_bands(camera.bands)
    names = [*parts, *(("degree", "angle") if stokes_bands(camera.bands) else ())]
    if options.format not in PIPED:
        return names
    if not (chosen := [name for name in names if name.lower() == piped_picture(options).lower()]):
        known = ", ".join(name or "colour" for name in names)
        raise InputError(f"--picture {options.picture}: this camera has no such picture; use one of {known}")
    return chosen


def output_paths(base: Path, camera: Camera, options: Options) -> list[Path]:
    """In the order of `product_names`; an ENVI header comes last. `base` has no suffix."""
    kind, names = options.format, product_names(camera, with_camera_defaults(options, camera))
    if kind in CUBES:
        endings = (".tiff", "_preview.png") if kind == "tiff-cube" else (".img", "_preview.png", ".hdr")
        return [base.with_name(base.name + ending) for ending in endings]
    if kind.endswith("dng") and len(named_bands(camera.bands).get("", ())) != 3:
        raise InputError(f"{base.name}: DNG needs the bands R, G and B; use --format tiff")
    main, others = ("dng", "tiff") if kind.endswith("dng") else (kind, kind)
    return [base.with_name(f"{base.name}_{n}.{others}" if n else f"{base.name}.{main}") for n in names]


class Products:
    """Turns restored images into the samples of each output file, with no host synchronisation or copies from it.

    `options` must have the camera's defaults.
    """

    def __init__(self, camera: Camera, options: Options, night: Night | None) -> None:
        self._camera, self._options, self._views, self._night = camera, options, Views.of(camera), night
        self._gain, self._names = options.exposure or 1.0, product_names(camera, options)

    def __call__(
        self, image: Tensor, gains: Tensor, matrices: Tensor, headrooms: Tensor, judged: Tensor | None = None
    ) -> list[Tensor]:
        """Each picture as (N, H, W, C), and all bands together as (N, B, H, W). `image` may be overwritten.

        Args:
            gains: (N, channels), from each of `Views`' channels to white at 1.
            matrices: (N, 3, 3), to linear sRGB.
            headrooms: (N, channels), of the tone curves.
            judged: (N, 2), from `Night.judged`, if the colour picture is to fade.
        """
        kind, bits = self._options.format, sample_bits(self._options)
        if kind == "npy":
            return [image.mul_(self._gain)]
        if kind not in (*PICTURES, *CUBES):
            parts = named_bands(self._camera.bands).items()
            return [self._linear(pick(image, bands), name) for name, bands in parts] + self._polarisation(image)
        channels, pictures = self._views.channels(image), []
        for name, bands in self._views.parts.items():
            if (kind in PICTURES and name not in self._names) or (kind in CUBES and name):
                continue
            part, gain = pick(channels, bands), pick(gains, bands)
            if not name and judged is not None and self._night is not None:
                infrared = [self._night.infrared]
                part = self._night.faded(part, pick(image, infrared), gain, pick(gains, infrared), judged)
            depth = bits if kind in PICTURES else 8
            pictures.append(self._picture(part, gain, matrices, headrooms[:, bands[0]], depth))
        return [image.mul_(self._gain), *pictures] if kind in CUBES else pictures + self._polarisation(image)

    def tone_mapped(self) -> "Products":
        """A copy that tone-maps, for a wide dynamic range, unless the user has chosen a look."""
        return Products(self._camera, replace(self._options, look=self._options.look or "tone-mapped"), self._night)

    def metered(
        self, image: Tensor, white: float, gains: Tensor, matrices: Tensor, headrooms: Tensor, *rest: Tensor
    ) -> tuple[Tensor, ...]:
        """The arguments for `__call__`, with the exposure metered again on `image`, one image that clips at `white`."""
        channels, look = self._views.channels(image), chosen_look(self._options)
        gains, headrooms = gains.clone(), headrooms.clone()
        for bands in self._views.parts.values():
            balance = gains[0, bands] / gains[0, bands[len(bands) // 2]]
            ceiling = white * brightest_grey(self._views.responses[:, bands].to(image), balance)
            levels = metered(pick(channels, bands) * balance[:, None, None], look)
            gain, headrooms[0, bands] = exposed(levels, ceiling, self._options.exposure, look)
            gains[0, bands] = balance * gain
        return gains, matrices, headrooms, *rest

    def _polarisation(self, image: Tensor) -> list[Tensor]:
        wanted = [name in self._names for name in ("degree", "angle")]
        if stokes_bands(self._camera.bands) is None or not any(wanted):
            return []
        light, bits = pooled_polarisation(image, self._camera), sample_bits(self._options)
        if bits == 32:
            return [values.permute(0, 2, 3, 1) for values in (light.degree, light.angle)]
        pictures = compress((light.degree, angle_picture(light)), wanted)
        return [_interleaved(picture, lambda rows: (rows * (2**bits - 1)).round_(), bits) for picture in pictures]

    def _picture(self, part: Tensor, gains: Tensor, matrices: Tensor, headrooms: Tensor, bits: int) -> Tensor:
        finished, headrooms = chosen_look(self._options) != "plain", headrooms[:, None, None, None]
        matrix = matrices if part.shape[1] == 3 else None
        if chosen_look(self._options) == "tone-mapped":
            (part, headrooms), gains = tone_mapped(part * gains[..., None, None], headrooms), torch.ones_like(gains)
        if bits == 16 or part.shape[2] * part.shape[3] < TABLE_ENTRIES:
            top = 2**bits - 1
            return _interleaved(
                part, lambda rows: (encoded(displayed(rows, gains, matrix), headrooms, finished) * top).round_(), bits
            )
        # A lookup table is far faster than evaluating the powers in the curve.
        levels = ((torch.arange(TABLE_ENTRIES, device=gains.device) + 0.5) / TABLE_ENTRIES).expand(len(gains), 1, 1, -1)
        tables = (encoded(levels, headrooms, finished) * 255).round_().to(torch.uint8).flatten(1)
        return develop(deferred(part), gains, matrix, tables, finished and matrix is not None)

    def _linear(self, part: Tensor, name: str) -> Tensor:
        bits, black = sample_bits(self._options), DNG_BLACK if self._options.format.endswith("dng") and not name else 0

        def samples(rows: Tensor) -> Tensor:
            values = rows * self._gain
            return values if bits == 32 else values.mul_(65535 - black).add_(black).clamp_(0, 65535).round_()

        return _interleaved(part, samples, bits)


def _interleaved(part: Tensor, samples: Callable[[Tensor], Tensor], bits: int) -> Tensor:
    """(N, H, W, C) of `part`. `samples` converts some of its rows to the values that the file stores."""
    result = torch.empty(len(part), *part.shape[2:], part.shape[1], dtype=_DTYPES[bits], device=part.device)
    for rows in strips(part):
        # Plane by plane is far quicker than one transposing copy.
        for channel, plane in enumerate(samples(part[:, :, rows]).to(result.dtype).unbind(1)):
            result[:, rows, :, channel] = plane
    return result
