"""The spectral stage: crosstalk that follows from the filters' curves and the light."""

import numpy as np
import torch
from torch import Tensor, nn

from camsim.errors import InputError
from camsim.imaging.color import mix
from camsim.model import light as lights
from camsim.model.bands import colour_order, named_wavelengths
from camsim.model.optics import parameter
from camsim.model.schema import CameraFile
from camsim.model.sensor import Crosstalk, Sensor
from camsim.model.sheet import LightTable


class SpectralCrosstalk(Crosstalk):
    """`Crosstalk` whose weights are the best linear prediction of each filter's signal from the bands.

    A few bands cannot describe every spectrum. The residual of the prediction is `unexplained`, and causes
    the colour errors that no matrix can remove.

    Args:
        curves: (filters, wavelengths), learnable.
        light: (wavelengths,): the photons from a white card at each wavelength, before the curves.
        bands: (B, wavelengths), from reflectance to the bands.
        basis: (wavelengths, B): the photon spectrum that corresponds to one unit of each band.
        sensor: if it has a `lux`, it sets the gain. Otherwise white just saturates the most sensitive filter.
        factor: a further gain.
    """

    light: Tensor
    bands: Tensor
    basis: Tensor

    def __init__(
        self,
        curves: np.ndarray,
        light: np.ndarray,
        bands: np.ndarray,
        basis: np.ndarray,
        sensor: Sensor | None = None,
        factor: float = 1.0,
    ) -> None:
        nn.Module.__init__(self)
        # The photon count is factored out as one scale, so that the weights are near 1 like any other camera's.
        self._unit = float((curves @ light).max())
        if not self._unit > 0:
            raise InputError(
                "no filter sees any of this light; check the curves, the filter in front and the illuminant"
            )
        self.curves, self.sensor, self._factor = parameter(curves.tolist()), sensor, factor
        for name, values in (("light", light / self._unit), ("bands", bands), ("basis", basis / self._unit)):
            self.register_buffer(name, torch.tensor(values.tolist()), persistent=False)

    @classmethod
    def of(cls, file: CameraFile, sensor: Sensor | None) -> "SpectralCrosstalk":
        assert file.curves is not None
        given, front = np.array(file.curves.wavelengths), file.curves.front
        stated = np.array([file.curves.filters[name] for name in file.filter_names()])
        # Integrate on a fine grid, then project the results back onto the file's wavelengths.
        grid = lights.finely(given)
        between = np.eye(len(grid)) if len(grid) == len(given) else lights.tents(given, grid)
        curves = stated @ between
        passed = np.interp(grid, *lights.FILTERS[front]) if isinstance(front, str) else np.array(front) @ between
        watts = lights.one_lux((file.light or LightTable()).illuminant, grid)
        fitted = _with_some_infrared(watts, grid) if len(colour_order(file.bands) or ()) == 4 else watts
        shapes = _band_shapes(file, grid, fitted, lights.photons(curves * passed, grid))
        basis = lights.photons(fitted * passed, grid)[:, None] * typical_spectra(shapes, smooth_moments(grid))
        bands = shapes * np.divide(watts, fitted, out=np.zeros_like(watts), where=fitted > 0)
        light, white = lights.photons(watts * passed, grid), bands.sum(1)
        basis += np.outer(light - basis @ white, white / (white @ white))  # so that greys are exact in this light
        return cls(stated, between @ light, bands @ between.T, between @ basis, sensor, file.cfa.gain)

    @property
    def weights(self) -> Tensor:  # type: ignore[override]
        return self.curves @ self.basis

    @property
    def gain(self) -> Tensor:  # type: ignore[override]
        if self.sensor is None or self.sensor.lux is None:
            return self._factor / (self.curves @ self.light).max()
        return self._factor * self._unit * self.sensor.exposure() * self.sensor.electron()

    def fit(self, moments: Tensor) -> None:
        """Predict the filters' signals for scenes of this (wavelengths, wavelengths) correlation."""
        spectra = typical_spectra(self.bands.cpu().double().numpy(), moments.cpu().double().numpy())
        self.basis = self.light[:, None] * torch.from_numpy(spectra).to(self.light)

    def electrons(self) -> Tensor:
        """(filters, wavelengths): the electrons that each filter's pixel collects from a white card."""
        assert self.sensor is not None
        return self.curves * self.light * (self._factor * self._unit * self.sensor.exposure())

    def responses(self) -> Tensor:
        """(filters, wavelengths): from reflectance to raw values."""
        return self.gain * self.curves * self.light

    def unexplained(self, reflectances: Tensor) -> Tensor:
        """(N, wavelengths, H, W) -> (N, filters, H, W): the true signals minus their prediction from the bands."""
        return mix(self._unexplained(1.0), reflectances)

    def _unexplained(self, shares: Tensor | float) -> Tensor:
        return self.responses() * shares - self._weighted(shares) @ self.bands

    def _weighted(self, shares: Tensor | float) -> Tensor:
        return self.gain * (self.curves * shares) @ self.basis


def smooth_moments(wavelengths: np.ndarray) -> np.ndarray:
    """The correlation between wavelengths of spectra that are smooth (a Matern curve) and mostly grey."""
    # The correlation length of natural reflectances, in nanometres.
    smoothness = 70.0
    apart = np.abs(wavelengths[:, None] - wavelengths) * 3**0.5 / smoothness
    # The variance of a spectrum's mean level relative to that of its shape. A value this large makes greys exact.
    grey = 1e4
    return grey + (1 + apart) * np.exp(-apart) + 1e-4 * np.eye(len(wavelengths))


def typical_spectra(bands: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """(wavelengths, B): the likeliest reflectance that gives one unit of each band and none of the others."""
    gram = bands @ moments @ bands.T
    return np.linalg.solve(gram + 1e-13 * gram.trace() * np.eye(len(gram)), bands @ moments).T


def _band_shapes(file: CameraFile, grid: np.ndarray, watts: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """(B, wavelengths): each band's weights on a reflectance spectrum. Rows sum to 1."""
    if (order := colour_order(file.bands)) is not None:
        if len(order) == 4 and grid[-1] <= lights.INFRARED[0]:
            raise InputError(f"the curves stop at {grid[-1]:g} nm, short of the IR band; continue them to 1000 nm")
        return lights.band_curves(grid, watts, len(order) == 4)[np.argsort(order)]
    if (centres := named_wavelengths(file.bands)) is not None:
        return lights.tents(grid, np.array(centres)).T
    names = file.filter_names()
    if missing := [band for band in file.bands if band not in names]:
        raise InputError(
            f"the curves cannot tell what band {missing[0]} is; name bands R, G, B and I, by wavelength, or as filters"
        )
    shapes = responses[[names.index(band) for band in file.bands]] * watts
    return shapes / (shapes.sum(1, keepdims=True) + 1e-30)


def _with_some_infrared(watts: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Add IR to a lamp that has little, such as an LED, so that the sensor's IR crosstalk does not vanish."""
    inside = (grid >= lights.INFRARED[0]) & (grid <= lights.INFRARED[1])
    daylight = lights.one_lux("D65", grid) * inside
    # The lamp's IR is raised to at least this fraction of daylight's.
    least_infrared = 0.2
    return watts + daylight * max(least_infrared - watts[inside].sum() / max(daylight.sum(), 1e-30), 0)


def picture_basis(wavelengths: np.ndarray, infrared: bool, others: np.ndarray | None = None) -> np.ndarray:
    """(wavelengths, spectra): the smoothest reflectances that are R, G and B in daylight, then IR, then `others`."""
    bands = lights.band_curves(wavelengths, lights.one_lux("D65", wavelengths), False)
    # Over these nanometres, the spectrum fades from the visible colour to the NIR value, like a leaf's red edge.
    red_edge = (690, 760)
    share = infrared * np.interp(wavelengths, red_edge, (0, 1))[:, None]
    colours = typical_spectra(bands, smooth_moments(wavelengths)) * (1 - share)
    return np.hstack([colours, *[share] * infrared, *([] if others is None else [others * (1 - share)])])
