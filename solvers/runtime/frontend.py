"""All that happens around a solver: from a raw frame to its `Problem`, and from the solution to an image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import InputError
from camsim.imaging.filters import box_filter
from camsim.model.bindings import blurs_of
from camsim.model.camera import Camera, camera_tensor
from camsim.model.dark import over_frame
from camsim.model.linear import LinearModel
from camsim.model.optics import Field, Optics
from camsim.model.sensor import Sensor
from camsim.torch_tools import is_readable, is_transformed, untransformed
from solvers.kernels.lazy import Lazy
from solvers.kernels.operators import computed, select
from solvers.linear.constants import Cached, Constants, Size
from solvers.linear.continuation import Continuation, wide_radius
from solvers.linear.problem import SATURATED, Problem, problem_of, total_noise
from solvers.linear.solver import Solver
from solvers.methods.catalogue import check_denoise
from solvers.methods.direct import Direct
from solvers.methods.weights import frozen
from solvers.runtime.defects import DefectFinder, KnownDefects
from solvers.runtime.gains import GainSteps
from solvers.runtime.grain import finished_at
from solvers.runtime.inputs import finite
from solvers.runtime.readout import ReadoutCorrection, declip_black, destriped

#: One gain for the frame, or one for each of the camera's bands.
Gain = float | Sequence[float]

#: A frame narrower than this is hardly wider than a convolution's window, and takes the exact solve.
NARROWEST = 48


class Frontend(Cached):
    """The steps before and after a solver. Every entry point of the library runs its solver through one.

        image = frontend.decode(frontend.solve(solver, frontend.encode(raw)))

    The exposure is one scale for each band. The frame is multiplied by the least of the bands' gains, and the filters'
    response to each band is divided by the rest of its gain. So the solver returns each band `gain` times brighter.

    Args:
        gain: see `restore`.
        denoise: see `restore`.
        frozen_parts: the solver's modules that will not change. Any sequence, even an empty one, means that the camera
            will not change either, so that results are cached between frames. None turns caching off.
        tiled: see `Solver`. If False, the bands stay in the camera's order, and the frames keep their units and size.
        insists: whether solves must be convolutions, however wide.
        boost: overrides `dim_light_boost`. A virtual camera takes that of the real camera which it models.
        stated_noise: multiplies the standard deviation of the noise that the solver is given.
        shadow_gain: see `restore`.
    """

    def __init__(
        self,
        camera: Camera,
        gain: Gain = 1.0,
        denoise: float = 1.0,
        frozen_parts: Sequence[nn.Module] | None = None,
        tiled: bool = True,
        insists: bool = False,
        boost: float | None = None,
        stated_noise: float = 1.0,
        shadow_gain: float = 1.0,
    ) -> None:
        check_denoise(denoise)
        if not 1 <= shadow_gain < math.inf:
            raise InputError(
                f"a shadow_gain of {shadow_gain} would not brighten the shade; use a finite one of 1 or more"
            )
        self.camera, self.denoise, self.tiled, self.insists = camera, denoise, tiled, insists
        self.stated_noise = stated_noise * max(denoise, 1)
        self._boost = boost if tiled else 1.0
        self.gains = band_gains(gain, camera)
        self.gain_steps = GainSteps.of(camera, plain_solve) if tiled else None
        self._parts = [*(frozen_parts or ()), *(self.gain_steps.linear.modules() if self.gain_steps else ())]
        super().__init__(None if frozen_parts is None else frozenset(map(id, self._parts)), camera.device)
        shade_gains = [each * shadow_gain for each in self.gains]
        options = (frozen_parts, tiled, insists, boost, stated_noise)
        self.shade = Frontend(camera, shade_gains, denoise, *options) if shadow_gain > 1 else None
        # Solvers expect the bands in the order R, G, B, I.
        order = camera.band_order()
        self._order = None if order is None or order == sorted(order) or not tiled else order

    def encode(self, raw: Tensor, guide: Tensor | None = None) -> Problem:
        """The problem of whole frames, with the blur of their centre."""
        return self.problem(self.corrected(finite(raw)), self.constants(raw), guide)

    def solve(self, solver: Callable[[Problem], Tensor], problem: Problem) -> Tensor:
        """Run the solver, on an extrapolated frame if the blur is wide. Its result may have extra leading axes."""
        continuation = self.continuation(problem._constants)
        if continuation is None:
            return self.solve_within_borders(solver, problem)
        return continuation.crop(self.solve_within_borders(solver, continuation(problem)))

    def decode(self, image: Tensor, overwrite: bool = False) -> Tensor:
        """A solver's image at the scene's exposure, in the camera's order of bands, and without the shading."""
        if self._order is not None:
            image = select(image, [self._order.index(band) for band in range(len(self._order))])
        if self.camera.shading is None and set(self.gains) == {1}:
            return computed(image)[0].contiguous()
        scale = self.for_size(Frontend._scene_scale, (image.shape[-2], image.shape[-1]), image.dtype, image.device)
        if isinstance(image, Lazy):
            return computed(image * scale)[0].contiguous()
        return image.contiguous().mul_(scale) if overwrite else image.contiguous() * scale

    def only_scales(self) -> bool:
        """Whether no step but the gains and the shading stands between a frame, the solver and the image."""
        return self.frozen is not None and self.get(Frontend._only_scales)

    def _only_scales(self) -> bool:
        camera, readout = self.camera, self.get(Frontend._readout)
        corrections = (camera._dark, readout.floor, readout.row, readout.column, self.shade, self.gain_steps)
        others = camera.defects or camera.noise.hot or camera._varies or self.denoise != 1 or self.is_continued()
        return not others and all([step is None for step in corrections])

    def with_shade(
        self, restore: "Callable[[Frontend, Tensor, Tensor | None], Tensor]", frames: Tensor, saturation: Tensor | None
    ) -> Tensor:
        """`restore(frontend, corrected frames, saturation)`, and again for the shadows if there is a `shadow_gain`.

        Any solve rings a little beside an edge, and beside a very bright edge the ringing reaches far into the shadows.
        So the shadows are restored from a copy of the frames with the highlights clipped, as in a longer exposure.
        """
        image = restore(self, frames, saturation)
        if self.shade is None:
            return image
        level = min(1 / min(self.shade.gains), self.saturation)
        shade = restore(self.shade, frames.clamp_max(level), frames.new_full((len(frames), 1, 1, 1), level))
        reach = max(self.camera.period) // 2 + self.get(Frontend.blur_reach)
        bright = functional.max_pool2d(frames, 2 * reach + 1, 1, reach)
        return torch.lerp(shade, image, box_filter((2.5 * bright / level - 1.5).clamp(0, 1), 3))

    def corrected(self, raw: Tensor) -> Tensor:
        """`raw` corrected for the faults in the camera file: dark signal, defects, clipping at black, and stripes."""
        readout = self.get(Frontend._readout)
        if self.camera._dark is not None:
            # Undo clipping at black first, since subtracting the dark image hides it. Saturated pixels stay saturated.
            raw = declip_black(raw, readout)
            raw = torch.where(raw < SATURATED * self.saturation, raw - over_frame(self.camera._dark, raw), raw)
        if self.camera.defects:
            raw = self.get(Frontend._known_defects)(raw)
        elif self.camera.noise.hot:
            raw = self.get(Frontend._defect_finder)(raw)
        return readout(raw) if self.camera._dark is None else destriped(raw, readout)

    def problem(
        self, raw: Tensor, constants: Constants, guide: Tensor | None = None, saturation: Tensor | float | None = None
    ) -> Problem:
        """The problem of `corrected` frames.

        `saturation` overrides the camera's clipping level: a number, or (N, 1 or filters, 1, 1).
        """
        scale, white = self.get(Frontend.frame_scale), self.saturation if saturation is None else saturation
        ceilings = None if saturation is not None or self.camera._ceilings is None else self.camera._ceilings[None]
        if isinstance(white, Tensor) and white.shape[1] > 1:
            each, white = white, white.amin(1, keepdim=True)
            ceilings = (each / white).flatten(1)
        if isinstance(scale, Tensor) or scale != 1:
            raw, white = raw * scale, white * scale
        return problem_of(constants, raw, guide=guide, white=white, _band_gain=self.band_gain, _ceilings=ceilings)

    def constants(self, raw: Tensor, field: Field | None = None) -> Constants:
        """The camera as the solver sees it, for frames like `raw`: at their centre, or at `field`."""
        size = (raw.shape[2], raw.shape[3])
        # Convolutions are approximate and run in single precision, so float64 frames get the exact solve.
        convolves = raw.dtype == torch.float32 and (torch.compiler.is_exporting() or min(size) >= NARROWEST)
        if field is None or not self.camera._varies:
            return self.central_constants(raw.dtype, convolves)
        return self.for_size(Frontend._constants, size, field, raw.dtype, convolves, costly=True)

    def central_constants(self, dtype: torch.dtype = torch.float32, convolves: bool = True) -> Constants:
        return self.get(Frontend._constants, (1, 1), (0.0, 0.0), dtype, convolves)

    def plan(self, solver: Solver, constants: Constants) -> bool:
        """Call `Solver._plan` with all the constants that `solve` will give the solver."""
        if (continuation := self.continuation(constants)) is not None:
            constants = continuation.constants
        steps = [] if self.gain_steps is None else self.gain_steps.plan(solver, constants)
        return all([solver._plan(constants), *steps])

    def continuation(self, constants: Constants) -> Continuation | None:
        if not self.tiled:
            return None
        radius = self._learned_radius() if self.frozen is None else constants.get(_wide_radius)
        return None if radius is None else constants.get(Continuation, radius)

    def is_continued(self) -> bool:
        """Whether the blur at the centre of the frame is wide."""
        radius = self._learned_radius() if self.frozen is None else self.central_constants().get(_wide_radius)
        return self.tiled and radius is not None

    def solve_within_borders(self, solver: Callable[[Problem], Tensor], problem: Problem) -> Tensor:
        def finished(problem: Problem) -> Tensor:
            return finished_at(self.denoise, solver(problem), problem)

        return finished(problem) if self.gain_steps is None else self.gain_steps(problem, finished)

    @property
    def saturation(self) -> float:
        return self.camera._saturation

    @property
    def band_gain(self) -> float:
        return max(self.gains) / min(self.gains)

    def frame_scale(self) -> Tensor | float:
        """What raw values are multiplied by."""
        return min(self.gains) * (self._boost or dim_light_boost(self.camera))

    def as_solved(self, model: LinearModel, scale: Tensor | float) -> LinearModel:
        """`model` for frames that were multiplied by `scale`, at the bands' gains and in the solver's order."""
        if isinstance(scale, Tensor) or set(self.gains) != {scale}:
            bands = [model.weights[..., band] * (scale / gain) for band, gain in enumerate(self.gains)]
            model = replace(model, weights=torch.stack(bands, -1))
        return model if self._order is None else model.reordered(self._order)

    def blur_reach(self) -> int:
        return self.camera.optics.transfer().reach

    def _constants(self, size: Size, field: Field, dtype: torch.dtype, convolves: bool) -> Constants:
        camera, scale = self.camera, self.get(Frontend.frame_scale)
        noise = total_noise(camera.noise, camera.rounding_variance, scale, self.stated_noise)
        model = self.as_solved(camera.linear_model(field, size), scale)
        return Constants(model, noise, dtype, self.frozen, convolves and self.frozen is not None, self.insists)

    def _learned_radius(self) -> float | None:
        """Measuring a blur that is being learned would stall a GPU at every step, so there use the camera file's."""
        optics, file = self.camera.optics, self.camera._file
        if not is_readable(camera_tensor(self.camera)):
            return None
        if self.device.type == "cpu" and not is_transformed():
            return wide_radius(optics.transfer())
        with untransformed():
            blurs = blurs_of(file, None if file.sensor is None else Sensor(file))
            return wide_radius(Optics(blurs, optics.oversample).transfer())

    def _scene_scale(self, size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
        like = torch.zeros((), dtype=dtype, device=device)
        gains = torch.stack([like.new_full((1, 1), gain) for gain in self.gains])
        return 1 / (gains * self.camera.falloff(like.expand(size)))

    def _readout(self) -> ReadoutCorrection:
        return ReadoutCorrection.of(self.camera)

    def _known_defects(self) -> KnownDefects:
        return KnownDefects(self.camera, self.device)

    def _defect_finder(self) -> DefectFinder:
        return DefectFinder(self.camera.tile, self.get(Frontend._readout), self.device)


def _wide_radius(constants: Constants) -> float | None:
    return wide_radius(constants.model.transfer)


def band_gains(gain: Gain, camera: Camera) -> tuple[float, ...]:
    """`restore`'s gain, with one value for each band."""
    if gain is None or isinstance(gain, str):
        raise InputError(f"a gain of {gain!r} is not a number; give 1 for none")
    single = isinstance(gain, Real) or getattr(gain, "ndim", 1) == 0
    gains = tuple([float(g) for g in ([gain] * len(camera.bands) if single else gain)])  # type: ignore[arg-type,union-attr]
    if len(gains) != len(camera.bands):
        raise InputError(f"there are {len(gains)} gains; give one, or one for each of {', '.join(camera.bands)}")
    if not all([0 < g < math.inf for g in gains]):
        raise InputError(f"a gain of {gain} cannot be undone; use a finite one above zero")
    return gains


def dim_light_boost(camera: Camera) -> Tensor | float:
    """For a camera with a stated illuminance, the gain that brings raw values to the full range that priors expect.

    It is capped so that the noise stays within the networks' training range. Beyond that, the scene is left dark.
    """
    if camera.sensor is None or camera.sensor.lux is None:
        return 1.0
    noise = camera.noise
    white = camera.crosstalk.matrix().sum(1).max()
    # The heaviest noise that the networks are trained on.
    most_shot, most_read = 0.03, 0.06
    return (1 / white.clamp_min(noise.shot / most_shot).clamp_min(noise.read / most_read)).clamp_min(1)


def plain_solve(camera: Camera, like: Tensor | None = None) -> Direct:
    """A linear solver for the camera's bands, which needs no fit to the frame."""
    name = f"direct-{'rgbi'[: len(camera.bands)]}"
    return frozen(
        name if camera.band_order() else (Direct, len(camera.bands)),
        camera_tensor(camera).data if like is None else like,
    )
