"""A lens's prescription as a camera's f-number, fall-off and blur. Optiland reads the file and traces the rays."""

import io
import math
import os
import re
import tempfile
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy import fft, ndimage, spatial

from camsim.errors import MAX_KERNEL, InputError, needs_extra
from camsim.model.camera import Camera
from camsim.model.linear import Transfer, lens_gain
from camsim.model.schema import band_wavelengths
from camsim.rendering.figures import BAND_COLOURS, literal, panels
from camsim.text import read_text
from training.calibration.common import LENS_KEYS
from training.result import Result

# By suffix: Optiland's reader, the keyword that states the unit of length, and each unit in micrometres.
_FORMATS = {
    ".zmx": ("load_zemax_file", "UNIT", {"MM": 1e3, "CM": 1e4, "IN": 25400.0, "METER": 1e6}),
    ".seq": ("load_codev_file", "DIM", {"M": 1e3, "C": 1e4, "I": 25400.0}),
}
# The kernel grid's rows and columns (odd, so that one kernel is on the axis), and the shading grid's side.
_GRID, _SHADING = (5, 7), 7
# Rings of rays across the pupil, and the degree of the polynomial that is fitted to the wavefront.
_RINGS, _DEGREE = 14, 9
# The keys of `[optics]` that a prescription replaces.
_REPLACED = (*LENS_KEYS, "lateral")


@dataclass(frozen=True)
class _Cone:
    """The rays that reach one image point.

    Attributes:
        directions: (rays, 2): their direction cosines, down and right.
        errors: (rays, 2): their transverse ray errors, the offsets from that point, in micrometres.
        wavelength: in micrometres.
    """

    directions: np.ndarray
    errors: np.ndarray
    wavelength: float

    @property
    def area(self) -> float:
        """The pupil's area in direction cosines, to which the irradiance at the point is proportional."""
        return float(spatial.ConvexHull(self.directions).volume)

    def transfer(self, down: np.ndarray | float, across: np.ndarray | float) -> np.ndarray:
        """The optical transfer function at these cycles a micrometre: the autocorrelation of the pupil.

        The transverse ray error is the wavefront's slope, so the wavefront is fitted to those errors.
        """
        centre = self.directions.mean(0)
        radius = 1.01 * np.abs(self.directions - centre).max()
        values = [chebyshev.chebvander(each, _DEGREE) for each in ((self.directions - centre) / radius).T]
        slopes = [each[:, :-1] @ chebyshev.chebder(np.eye(_DEGREE + 1)) for each in values]
        kept = np.add.outer(range(_DEGREE + 1), range(_DEGREE + 1)) <= _DEGREE
        system = np.vstack(
            [(a[:, :, None] * b[:, None])[:, kept] for a, b in ((slopes[0], values[1]), (values[0], slopes[1]))]
        )
        terms = np.zeros(kept.shape)
        terms[kept] = np.linalg.lstsq(system, radius * self.errors.T.ravel(), rcond=None)[0]
        # Sample the pupil finely enough to have several samples per fringe.
        count = int(np.clip(12 * radius * np.abs(self.errors).max() / self.wavelength, 96, 768))
        axis = (np.arange(count) + 0.5) * 2 / count - 1
        inside = np.ones((count, count), bool)
        for y, x, offset in spatial.ConvexHull((self.directions - centre) / radius).equations:
            inside &= y * axis[:, None] + x * axis + offset <= 0
        pupil = inside * np.exp(-2j * np.pi * chebyshev.chebgrid2d(axis, axis, terms) / self.wavelength)
        overlap = fft.fftshift(fft.ifft2(np.abs(fft.fft2(pupil, (2 * count,) * 2)) ** 2)) / inside.sum()
        places = np.array(np.broadcast_arrays(down, across)) * self.wavelength * count / (2 * radius) + count
        return ndimage.map_coordinates(overlap, places, order=1)

    def mtf(self, frequencies: np.ndarray) -> np.ndarray:
        """The mean of the vertical and horizontal MTFs."""
        return (np.abs(self.transfer(frequencies, 0)) + np.abs(self.transfer(0, frequencies))) / 2


def _glasses(optic: Any) -> str:
    """Each glass as Optiland took it, which is not always the one that the file names."""
    found = []
    for material in (surface.material_post for surface in optic.surfaces):
        # Indices at the helium d line, and at hydrogen's F and C.
        d, blue, red = (float(np.ravel(material.n(line))[0]) for line in (0.5876, 0.4861, 0.6563))
        if d > 1.01:
            name = getattr(material, "material_data", {}).get("name", "a model glass")
            found.append(f"{name} (index {d:.4f}" + (f", Abbe {(d - 1) / (blue - red):.1f})" if blue != red else ")"))
    return ", ".join(dict.fromkeys(found))


class _Lens:
    """A prescription, traced to positions on the sensor in micrometres."""

    def __init__(self, path: Path, wavelength: float) -> None:
        if path.suffix.lower() not in _FORMATS:
            raise InputError(f"{path}: is neither a Zemax .zmx nor a CODE V .seq file; export the lens as one of those")
        (reader, key, units), text = _FORMATS[path.suffix.lower()], read_text(path, lenient=True)
        stated = re.search(rf"(?:^|;)\s*{key}\s+(\w+)", text, re.MULTILINE | re.IGNORECASE)
        if stated and stated[1].upper() not in units:
            raise InputError(f"{path}: has the unknown unit {stated[1]}; save it in millimetres")
        self._unit, self._wavelength = units[stated[1].upper()] if stated else 1e3, wavelength
        os.environ.setdefault("MPLBACKEND", "Agg")  # Optiland imports pyplot
        with needs_extra("lenses", f"{path}: reading a lens"):
            from optiland import fileio
        # Optiland gets a UTF-8 copy: it reads fewer encodings, and would download a path that looks like a URL.
        with (
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(record=True) as caught,
            redirect_stdout(io.StringIO()) as printed,
        ):
            warnings.simplefilter("ignore")  # its JIT compiler warns about its own internals
            warnings.simplefilter("always", UserWarning)
            (copy := Path(folder, f"lens{path.suffix.lower()}")).write_text(text, "utf-8")
            try:
                self._optic = getattr(fileio, reader)(str(copy))
                self._fields = np.linspace(0, 1, 41)
                chief = self._optic.trace_generic(0 * self._fields, self._fields, 0.0, 0.0, wavelength)
            except Exception as error:  # its parsers raise many kinds
                raise InputError(
                    f"{path}: is not a lens that can be traced ({str(error)[:90]!r}); export it as a sequential one"
                ) from None
        messages = [str(each.message) for each in caught if each.category is UserWarning]
        messages += printed.getvalue().splitlines()
        self.notes = [
            f"Optiland says: {' '.join(line.split()).rstrip('.')}" for line in dict.fromkeys(messages) if line
        ]
        self.notes += [f"the glasses were traced as {glasses}"] if (glasses := _glasses(self._optic)) else []
        self._heights = np.asarray(chief.y) * self._unit
        if not np.isfinite(self._heights).all() or (np.diff(np.abs(self._heights)) <= 0).any():
            raise InputError(
                f"{path}: its fields do not reach the image one after another; give it a field off the axis"
            )
        self.radius, self._angles = abs(float(self._heights[-1])), np.degrees(np.arcsin(np.abs(chief.M)))

    def chief_ray_angle(self, height: float) -> float:
        return float(np.interp(height, np.abs(self._heights), self._angles))

    def cone(self, down: float, right: float, wavelength: float) -> _Cone:
        """Ray errors are measured from the middle wavelength's chief ray, so that lateral colour is kept."""
        height = math.hypot(down, right) + 1e-9
        share = np.interp(height, np.abs(self._heights), self._fields) * np.sign(self._heights[-1]) / height
        field = (float(share * right), float(share * down))
        chief = self._optic.trace_generic(*field, 0.0, 0.0, self._wavelength)
        rays: Any = self._optic.trace(*field, wavelength, _RINGS, "hexapolar")
        errors, directions = np.c_[rays.y - chief.y, rays.x - chief.x] * self._unit, np.c_[rays.M, rays.L]
        passed = (rays.i > 0) & np.isfinite(errors + directions).all(1)
        if passed.sum() < _DEGREE**2:
            raise InputError(f"hardly any light gets {height / 1000:.2f} mm from the axis; give a smaller --size")
        return _Cone(directions[passed], errors[passed], wavelength)


def calibrate_lens(path: str | Path, camera: Camera, size: tuple[int, int] | None = None) -> Result:
    """Give the camera a lens from a Zemax .zmx or CODE V .seq file, which needs the extra `lenses`.

    It gets the f-number, each band's fall-off, and each band's blur across the field: aberrations, lateral colour and
    the shift of focus. The sensor lies in the file's image plane, and each band is traced at one wavelength.

    Args:
        camera: it needs `sensor.pitch`.
        size: the frame's width and height. By default it is the camera's, or else 4:3 out to the lens's last field.
    """
    file = camera.file
    if file.sensor is None or (pitch := file.sensor.pitch) is None:
        raise InputError("the camera has no sensor.pitch; add it, in micrometres")
    wavelengths, step = np.array(band_wavelengths(file)) / 1000, file.optics.oversample
    middle = camera._middle_band
    lens, size = _Lens(Path(path), wavelengths[middle]), size or file.raw.size
    half = np.array([0.6, 0.8]) * lens.radius if size is None else np.array(size[::-1]) * pitch / 2
    if (corner := math.hypot(*half)) > 1.02 * lens.radius:
        reach = f"its fields reach {lens.radius / 1000:.2f} mm from the axis"
        covers = f"{reach}, and the sensor's corners {corner / 1000:.2f}"
        raise InputError(f"{path}: {covers}; add a wider field, or check --size and sensor.pitch")

    heights = np.linspace(0, corner, _SHADING)
    along = [
        [lens.cone(half[0] * height / corner, half[1] * height / corner, each) for each in wavelengths]
        for height in heights
    ]
    areas = np.array([[cone.area for cone in row] for row in along])
    f_number, light = round(0.5 / math.sqrt(areas[0, middle] / math.pi), 3), areas / areas[0]
    radii = np.hypot(*np.meshgrid(*(np.linspace(-n, n, _SHADING) for n in half), indexing="ij"))
    shading = [np.interp(radii**2, heights**2, each).round(4).tolist() for each in light.T]
    perfect = camera.replace(optics=dict.fromkeys(_REPLACED) | {"f_number": f_number}, corrections={"shading": shading})
    # The lens is rotationally symmetric, so one quadrant of the field is traced and then mirrored.
    rows, columns = (side * np.arange(n // 2 + 1) * 2 / n for side, n in zip(half, _GRID, strict=True))
    grid = [[[lens.cone(y, x, each) for each in wavelengths] for x in columns] for y in rows]
    blur_radius = max(np.quantile(np.abs(cone.errors), 0.99) for row in grid for cell in row for cone in cell) / pitch
    if (side := 2 * math.ceil((blur_radius + 3) * step) + 1) > MAX_KERNEL:
        raise InputError(f"{path}: blurs over {2 * blur_radius:.0f} pixels; check its last thickness, and sensor.pitch")
    axis = np.fft.fftfreq(side, 1 / step)
    # The camera model applies diffraction itself, so it is divided out of the kernels.
    ideal, waves = Transfer(perfect.optics.transfer().kernels[:1], step), torch.from_numpy(axis)
    diffraction = lens_gain(ideal, waves, waves, torch.ones_like(waves[:, None] * waves)).real.detach().numpy()
    gains = np.array(
        [[[cone.transfer(axis[:, None] / pitch, axis / pitch) for cone in cell] for cell in row] for row in grid]
    )
    kernels = fft.fftshift(fft.ifft2(gains * diffraction / (diffraction**2 + 1e-4)).real, (-2, -1))
    kernels = np.concatenate([kernels[:0:-1, :, :, ::-1], kernels])
    kernels = np.concatenate([kernels[:, :0:-1, :, :, ::-1], kernels], 1)
    fitted = perfect.replace(optics={"kernel_grid": (kernels.round(5) + 0.0).tolist()})
    notes = [
        *lens.notes,
        f"the chief ray meets the corners at {lens.chief_ray_angle(corner):.1f} degrees; see leak.chief_ray_angle",
    ]
    if size is None:
        notes.append(
            f"no size was given, so the frame is taken to be 4:3, with a diagonal of {2 * corner / pitch:.0f} pixels"
        )
    if set(file.optics.plain()) & set(_REPLACED) or file.corrections.shading:
        notes.append("the camera's own blur and shading were replaced")
    scores, figure = _report(camera.bands, along, light, pitch)
    if abs(shift := scores[camera.bands[middle]]["focus shift, µm"]) > 4 * f_number * pitch:
        side_of_plane = "behind" if shift > 0 else "in front of"
        notes.append(f"its focus lies {abs(shift):.0f} µm {side_of_plane} the image plane; check the last thickness")
    return Result(fitted, scores | {"lens": {"f-number": f_number, "kernel": side}}, figure, notes)


def _report(
    bands: tuple[str, ...], along: list[list[_Cone]], light: np.ndarray, pitch: float
) -> tuple[dict[str, dict[str, Any]], Any]:
    """`along` has each band's cone at each image height, from the centre to a corner."""
    frequencies, shares = np.linspace(0, 0.5, 41), np.linspace(0, 1, len(along))
    figure, axes = panels(1, 3)
    scores: dict[str, dict[str, Any]] = {}
    for place, band in enumerate(bands):
        curves = [along[at][place].mtf(frequencies / pitch) for at in (0, -1)]
        for plot, curve in zip(axes[0], curves, strict=False):
            plot.plot(frequencies, curve, color=BAND_COLOURS.get(band), label=literal(band))
        axes[0, 2].plot(shares, light[:, place], color=BAND_COLOURS.get(band))
        cone = along[0][place]
        focus_shift = -(cone.errors * cone.directions).sum() / np.square(cone.directions).sum()
        scores[band] = {
            "nm": round(1000 * cone.wavelength),
            "focus shift, µm": round(float(focus_shift), 1),
            "MTF at 1/4 cycle a pixel": float(curves[0][len(frequencies) // 2]),
            "in a corner": float(curves[1][len(frequencies) // 2]),
            "light there": float(light[-1, place]),
        }
    for plot, title in zip(axes[0], ("MTF on the axis", "MTF in a corner"), strict=False):
        plot.set(title=title, xlabel="cycles a pixel", ylim=(0, 1.02))
    axes[0, 2].set(title="fall-off", xlabel="from the centre to a corner", ylim=(0, 1.02))
    axes[0, 0].legend()
    return scores, figure
