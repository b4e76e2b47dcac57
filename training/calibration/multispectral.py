"""A multispectral mosaic's bands and crosstalk, from its sites' curves."""

import numpy as np

from camsim.errors import InputError
from camsim.io.spectra.curves import Curves
from camsim.model.bands import named_wavelengths, wavelength_names
from camsim.model.camera import Camera
from camsim.model.light import tents
from camsim.model.response import smooth_moments, typical_spectra
from camsim.model.tiles import Tile, shifted
from camsim.rendering.figures import panels
from training.calibration.common import conditioning_note, rounded
from training.result import Result

# Warn if a typical filter gets more than this share of its light from outside the bands' range.
_MOST_OUT_OF_BAND = 0.25


def calibrate_multispectral(curves: Curves, camera: Camera, passed: np.ndarray, light: np.ndarray) -> Result:
    """Give the camera one band for each curve: the scene's spectrum at that curve's peak, with a white card at 1.

    Args:
        passed: the transmission of the filter in front, at the curves' wavelengths.
        light: the illuminant there, in the unit that the curves respond to.
    """
    grid, responses = curves.wavelengths, curves.values.clip(0) * passed
    peaks = np.array(named_wavelengths(curves.names) or grid[responses.argmax(1)])
    names, order = wavelength_names(peaks.tolist()), peaks.argsort()
    tile, notes = _tile(curves, names, camera)
    signals = (responses * light * np.gradient(grid))[order]
    if (dark := signals.sum(1) <= 1e-4 * signals.sum(1).max()).any():
        raise InputError(f"band {names[order[dark.argmax()]]} gets no light; choose another illuminant or filter")
    bands, centres = [names[i] for i in order], np.array([float(names[i]) for i in order])
    matrix, regularised = _conditioned(signals @ typical_spectra(tents(grid, centres).T, smooth_moments(grid)))
    # Light within this many nanometres of the first and last band's centres still counts as in range.
    margin = 30.0
    stray = signals[:, (grid < centres[0] - margin) | (grid > centres[-1] + margin)].sum(1) / signals.sum(1)
    if np.median(stray) > _MOST_OUT_OF_BAND:
        notes.append(
            f"{np.median(stray):.0%} of a typical filter's light lies outside the bands; if the camera has a band-pass "
            f"filter, pass it, as in --filter {centres[0] - 10:.0f}-{centres[-1] + 10:.0f}"
        )
    if regularised:
        notes.append("the curves overlap too much to tell all bands apart, so the finest spectral detail is left out")
    notes.append(conditioning_note(matrix))
    filters = dict(zip(bands, rounded(matrix / matrix.sum(1).max(), 6), strict=True))
    # Whatever was given for each of the old bands does not carry over to the new ones.
    kept = {key: table for key, table in camera.file.plain().items() if key in ("raw", "levels", "noise", "sensor")}
    kept |= {"corrections": {"defects": list(camera.defects)}} if camera.defects else {}
    if camera.optics.blurs or camera.shading is not None:
        notes.append("the camera's blur and shading were of its old bands, and are dropped; calibrate them again")
    fitted = Camera(bands=bands, cfa={"tile": [list(row) for row in tile], "filters": filters}, **kept)
    scores = {
        band: {"sensitivity": float(row.sum() / matrix.sum(1).max()), "share outside the bands": float(outside)}
        for band, row, outside in zip(bands, matrix, stray, strict=True)
    }
    figure, axes = panels(1, 2, (5.5, 3.6))
    axes[0, 0].plot(grid, responses.T, linewidth=0.8)
    axes[0, 0].set(title="filters", xlabel="nm")
    axes[0, 1].imshow(matrix / matrix.sum(1, keepdims=True), cmap="magma")
    axes[0, 1].set(title="crosstalk", xlabel="band", ylabel="filter")
    return Result(fitted, scores, figure, notes)


def _conditioned(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The matrix with its weakest singular values raised, which unmixes as a regularised inverse does."""
    left, singular_values, right = np.linalg.svd(matrix)
    # Above this condition number, unmixing would amplify noise and the curves' errors too much to be useful.
    worst_condition = 50.0
    least = singular_values[0] / worst_condition
    raised = left * singular_values.clip(least) @ right
    return raised * (matrix.sum(1) / raised.sum(1))[:, None], bool(singular_values[-1] < least)


def _tile(curves: Curves, names: list[str], camera: Camera) -> tuple[Tile, list[str]]:
    """The tile with each curve's new name at its sites, and notes on what was assumed about the layout."""
    renamed, shape = dict(zip(curves.names, names, strict=True)), np.shape(camera.tile)
    if (area := curves.area) is not None:
        if np.shape(area.tile) != shape:
            raise InputError(f"is for a tile of {len(area.tile[0])}x{len(area.tile)}; pass a camera with that tile")
        tile = tuple(tuple(renamed[name] for name in row) for row in area.tile)
        if camera.file.raw.size == area.size or area.corner == (0, 0):
            return tile, []
        left, top = area.corner
        note = f"frames are taken to be the whole sensor's, whose filters begin at column {left} and row {top}"
        return shifted(tile, -top, -left), [f"{note}; if they are cropped, move the tile to match"]
    if len(renamed) == len(names) and set(camera.filters) == set(renamed):
        return tuple(tuple(renamed[name] for name in row) for row in camera.tile), []
    if len(names) != shape[0] * shape[1]:
        raise InputError(f"has {len(names)} curves for {shape[0] * shape[1]} sites; give one for each, row by row")
    tile = tuple(tuple(row) for row in np.reshape(names, shape).tolist())
    return tile, ["the file does not say where each curve lies, so they were taken row by row from the top-left pixel"]
