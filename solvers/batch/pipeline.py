"""All that happens to a frame on the device: integer codes in, finished samples out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.patches import strips
from camsim.io.raw import Knees
from camsim.io.raw.dng_writer import DNG_BLACK
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera, camera_tensor
from camsim.model.gains import gain_steps
from camsim.model.sensor import through_knees
from camsim.rendering.developing import brightest_grey, displayed, encoded, exposed, metered, pick
from camsim.rendering.finishing import tone_mapped
from camsim.rendering.night import Night
from camsim.rendering.polarisation import angle_picture, pooled_polarisation
from camsim.rendering.views import Views, named_bands
from camsim.torch_tools import LazySequence
from solvers.batch.options import (
    CUBES,
    PICTURES,
    PIPED,
    Options,
    chosen_look,
    has_tone_curve,
    is_temporal,
    makes_pictures,
    piped_picture,
    sample_bits,
)
from solvers.kernels.library import TABLE_ENTRIES
from solvers.kernels.operators import computed, deferred, develop, levelled
from solvers.methods.adapters import RawFunction, typed_method
from solvers.multiframe.burst import Burst
from solvers.multiframe.video import History, for_merging, merged
from solvers.runtime.defects import DefectFinder
from solvers.runtime.frontend import Gain
from solvers.runtime.plan import Plan, Settings
from solvers.runtime.readout import ReadoutCorrection
from solvers.runtime.restoration import find_solver

_DTYPES = {8: torch.uint8, 16: torch.uint16, 32: torch.float32}

#: Converts some rows of a picture's bands to the values that its file stores.
_Samples = Callable[[Tensor], Tensor]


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
        finished, headrooms = has_tone_curve(self._options), headrooms[:, None, None, None]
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


def _interleaved(part: Tensor, samples: _Samples, bits: int) -> Tensor:
    result = torch.empty(len(part), *part.shape[2:], part.shape[1], dtype=_DTYPES[bits], device=part.device)
    for rows in strips(part):
        # Plane by plane is far quicker than one transposing copy.
        for channel, plane in enumerate(samples(part[:, :, rows]).to(result.dtype).unbind(1)):
            result[:, rows, :, channel] = plane
    return result


# Bands a little over 1 are noise on white, not lost highlights.
_OVER = 1.02
# A band counts as negative if its mean is below -(_NEGATIVE * the brightest band's mean + _DARK).
_NEGATIVE, _DARK = 0.05, 0.002

#: Reads a frame, and gives its codes and levels on the device.
Loader = Callable[[], tuple[Tensor, Tensor]]


class Pipeline:
    """Levels, defects, the solve, developing and quantising, for one camera and frame size.

    Once it has run, it neither waits for the device nor copies from the host, so it can be replayed as a graph.

    Args:
        follows: whether each frame is merged with the `History` of the frames before it.
    """

    def __init__(
        self,
        camera: Camera,
        knees: Knees | None,
        gain: Gain,
        options: Options,
        device: torch.device,
        patch: int | None,
        follows: bool = False,
        shadow_gain: float = 1.0,
    ) -> None:
        on_host, camera = camera, camera.replace().to(device)
        solver = find_solver(typed_method(options.method, camera), camera, camera_tensor(camera).data, gain)
        if options.burst and isinstance(solver, RawFunction):
            raise InputError(
                f"{options.method} is made for one camera, and a burst is merged for another; write a Solver"
            )
        gain, shadow_gain = (1.0, 1.0) if isinstance(solver, RawFunction) else (gain, shadow_gain)
        self.replayable = solver._traits().pure
        solver = solver.compiled() if options.compile else solver
        self._follows, self._knees, self._options = follows, knees, options
        settings = Settings(patch, gain, options.denoise, shadow_gain=shadow_gain, scale=options.scale)
        self._restore = Plan(camera, solver, for_merging(settings, on_host) if follows else settings)
        self._products = Products(camera, with_camera_defaults(options, camera), Night.of(on_host))
        self._is_unsigned = stokes_bands(camera.bands) is None  # S1 and S2 have a sign
        self._defects = DefectFinder(camera.tile, ReadoutCorrection.of(camera), device) if options.fix_defects else None

    def __call__(self, codes: Tensor, levels: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        """The `Products`; then (N, 5): a sum that is finite if the image is, and the other figures of `Finished`.

        Under `--temporal`, the two parts of the last frame's `History` come after those.

        Args:
            codes: (N, 1, H, W) as stored.
            levels: (N, 3 or more): the black level, white minus black, and the saturation level as a share of that
                span, either one for all filters or one for each.
            rest: the further arguments of `Products`; and if it `follows`, the two parts of a `History`.
        """
        return self.developed(self.restored(codes, levels), *rest)

    def restored(self, codes: Tensor, levels: Tensor) -> Tensor:
        """The first half of `__call__`: levels, defects and the solve. It does not depend on earlier frames."""
        return self._restore.restore(self._raw(codes, levels), None, levels[:, 2:, None, None])

    def developed(self, image: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        """The second half of `__call__`: the temporal merge, if any, and the products."""
        if not is_temporal(self._options):
            return self._finished(image, rest)
        if self._follows:
            past, rest, images = History(*rest[-2:]), rest[:-2], []
            for frame in image.split(1):
                past = merged(frame, past, self._restore.camera)
                images.append(past.image)
            image = torch.cat(images) if len(images) > 1 else past.image
        else:
            past = merged(image[-1:], None, self._restore.camera)
        # Linear products overwrite their input, so give them a copy to keep the history intact.
        return *self._finished(image if self._options.format in PICTURES else image.clone(), rest), *past

    def burst(self, frames: Sequence[Loader], *look: Tensor) -> tuple[Tensor, ...]:
        """Like `__call__`, but merges `frames` into one image. They are read one at a time."""
        plan, raws = self._restore, _LazyFrames(frames, lambda load: computed(self._raw(*load()))[0])
        burst = Burst(raws, plan.camera, None)
        image = burst.restored(
            plan.solver, self._options.scale, plan.settings.patch, plan.settings.gain, plan.settings.denoise
        )
        (shortest, longest), products = burst.exposures, self._products
        # A burst whose exposures differ by more than this factor is a bracket.
        bracket = 1.8
        if longest > bracket * shortest and makes_pictures(self._options):
            # Meter again: the first frame, which was metered, covers only part of the dynamic range.
            products = products.tone_mapped()
            look = products.metered(image, 1 / shortest, *look)
        return self._finished(image, look, len(burst.unmatched), products)

    def _raw(self, codes: Tensor, levels: Tensor) -> Tensor:
        black, span = levels[:, :2, None, None].split(1, 1)
        raw = levelled(codes if self._knees is None else through_knees(codes.float(), self._knees), black, span)
        return raw if self._defects is None else self._defects(computed(raw)[0])

    def _finished(
        self, image: Tensor, look: Sequence[Tensor], unmatched: int = 0, products: Products | None = None
    ) -> tuple[Tensor, ...]:
        # Any solve spreads a NaN to its neighbours, so checking every third pixel is enough.
        sample = image[..., ::3, ::3].contiguous()
        means = sample.mean((2, 3))
        over = (sample > _OVER / (self._options.exposure or 1)).float().mean((1, 2, 3))
        negative = (means.amin(1) < -_NEGATIVE * means.amax(1).clamp_min(0) - _DARK) & self._is_unsigned
        figures = [means.sum(1), over, sample.amax((1, 2, 3)), negative.float(), torch.full_like(over, unmatched)]
        health = torch.stack(figures, 1)
        return *(products or self._products)(image, *look), health


@dataclass(frozen=True)
class _LazyFrames(LazySequence[Tensor]):
    items: Sequence[Loader]
    make: Callable[[Loader], Tensor]

    def __len__(self) -> int:
        return len(self.items)

    def item(self, index: int) -> Tensor:
        return self.make(self.items[index])
