"""What the designs that work by wavelength share: their light, and their starting curves.

Equations and tables are those of Ma 2012, "the thesis"; see docs/papers.md.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from camsim import spectral
from camsim.errors import InputError
from camsim.imaging.color import SRGB_TO_XYZ
from camsim.model.camera import Camera, camera_tensor
from camsim.model.tiles import Tile, parse_tile
from training.design.common import DesignRecipe, limits_of
from training.design.factors import Bells
from training.design.limits import Limits, Tolerances, silicon_curve
from training.design.variable import Design, filter_table

#: (centre, 1/e half-width) in nanometres: where a search starts.
PLAIN = ((600, 40), (540, 40), (460, 40), (850, 60))
#: The standard that designs are scored against, and its green half-width by SNR in dB.
#: It is the best that the thesis's grid search found at 40 dB (Table 5.1).
THESIS = ((610, 50), (550, 50), (450, 30), (850, 60))
THESIS_GREEN = {10: 20, 15: 30, 20: 40, 25: 45, 30: 50}


class SpectralRecipe(DesignRecipe):
    """The keys of designs that work by wavelength.

    Attributes:
        tile: of R, G, B and perhaps I, which extends the range from 700 to 1000 nm.
        illuminant: see `camsim.spectral.illuminant`.
        filter: in front of the sensor: by default "ir-cut", or "dual-band" with I.
        nir_leak: with I, how much NIR every filter passes whatever its curve, as real dyes do.
        form: "gaussian" curves (Ma's Eq. 5.31), or "smooth" free-form ones.
        patch: the side of the patches that are simulated.
    """

    tile: str = "GR/BG"
    illuminant: str = "D65"
    filter: str | None = None
    nir_leak: Annotated[float, Field(ge=0, le=1)] = 0.6
    form: Literal["gaussian", "smooth"] = "gaussian"
    patch: Annotated[int, Field(ge=32, le=512)] = 48


class Light:
    """A recipe's wavelengths, illuminant and filter.

    Attributes:
        names: the bands, which also name the filters.
        bands: (B, wavelengths), from reflectance to linear sRGB and IR.
    """

    def __init__(self, recipe: SpectralRecipe) -> None:
        self.tile: Tile = parse_tile(recipe.tile.upper())
        sites = {site for row in self.tile for site in row}
        if sites not in (set("RGB"), set("RGBI")) or len({len(row) for row in self.tile}) != 1:
            raise InputError(f"the tile {recipe.tile} must be of R, G, B and perhaps I, such as GR/BG or BGGI")
        self.names = "RGBI"[: len(sites)]
        self.wavelengths = grid = np.arange(400.0, 1001 if "I" in sites else 701, 10)
        power = spectral.illuminant(recipe.illuminant, grid)
        self.power = torch.from_numpy(power).float()
        self.bands = torch.from_numpy(spectral.band_curves(grid, power, "I" in sites)).float()
        self.filter = torch.from_numpy(
            spectral.optical_filter(recipe.filter or ("dual-band" if "I" in sites else "ir-cut"), grid)
        ).float()
        self.to_xyz = torch.from_numpy(SRGB_TO_XYZ).float()
        # These designs' curves are per watt. A `Camera`'s are per photon, and a watt has more of those in the red.
        self.per_photon = torch.from_numpy(grid[0] / grid).float()
        self.illuminant, self.form = spectral.stored_illuminant(recipe.illuminant), recipe.form
        self.limits = limits_of(recipe, nir_leak=min(recipe.nir_leak, recipe.limits.peak) * ("I" in sites))
        self.silicon = torch.ones_like(self.filter)
        if recipe.limits.silicon is not None:
            self.silicon = (
                torch.from_numpy(silicon_curve(recipe.limits, grid, np.ones((1, 1)))).float() / self.per_photon
            )

    def curves(self, shapes: Sequence[tuple[float, float]]) -> Tensor:
        """(filters, wavelengths): the response per watt of Gaussians, each a centre and a half-width."""
        return self._bells(shapes, "gaussian")(1.0).detach() * self.filter * self.silicon

    def _bells(self, shapes: Sequence[tuple[float, float]], form: str) -> Bells:
        return Bells(shapes[: len(self.names)], Tolerances(self.limits, self.wavelengths), form == "smooth")

    def camera(self, curves: Tensor, **tables: Any) -> Camera:
        """The camera that has these responses per watt, and takes reflectances."""
        filters = dict(zip(self.names, (curves * self.per_photon).clamp(0, 1).tolist(), strict=True))
        return Camera(
            bands=list(self.names),
            cfa={"tile": ["".join(row) for row in self.tile]},
            curves={"unit": "qe", "wavelengths": self.wavelengths.tolist(), "filters": filters},
            light={"illuminant": self.illuminant},
            **tables,
        )

    def written(
        self, names: Sequence[str], weights: Tensor, curves: Tensor, cfa: dict[str, Any], **tables: Any
    ) -> Camera:
        """A finished design. Each named filter has a row of crosstalk `weights`, and one of `curves` per watt."""
        return Camera(
            bands=list(self.names),
            cfa=cfa | {"filters": filter_table(names, weights, 5)},
            color={"white_balance": [1.0] * 3},
            curves={"wavelengths": self.wavelengths.tolist(), "filters": filter_table(names, curves, 4)},
            **tables,
        )

    def design(
        self, camera: Camera, learn: Sequence[str], shapes: Sequence[tuple[float, float]], **options: Any
    ) -> Design:
        """A design of `camera`, which has the Gaussians `shapes`. The filter in front counts as part of the silicon."""
        beneath = np.column_stack([self.wavelengths, (self.filter * self.silicon * self.per_photon).clamp(0, 1)])
        tiled, shaped = set(learn) - {"defocus"}, "curves" in learn and not self.limits.catalogue
        # If only defocus is learned, the filters stay as the camera has them, and need no silicon or leak.
        limits = self.limits.plain() | {"silicon": beneath.tolist()} if tiled else self.limits.plain() | {"nir_leak": 0}
        design = Design(camera, learn, Limits.check(limits, "limits"), form=self.form if shaped else "free", **options)
        if shaped and len(design.palette(1.0)) == len(self.names) and "layout" not in learn:
            design.palette = self._bells(shapes, self.form)
        return design

    def per_watt(self, camera: Camera) -> Tensor:
        """(filters, wavelengths): the camera's responses, from per photon to per watt."""
        return camera_tensor(camera).detach().cpu() / self.per_photon


def band_moments(cubes: Sequence[Tensor]) -> Tensor:
    """The mean product of the scenes' values at each two wavelengths (R_r of Eq. 5.21).

    A little is added to the diagonal, so that the matrix can be inverted.
    """
    moments = torch.stack(
        [cube.flatten(1).double() @ cube.flatten(1).double().T / cube[0].numel() for cube in cubes]
    ).mean(0)
    # The diagonal term, as a share of the mean power. A larger one relies less on the scenes' few spectra.
    independent_power = 1e-5
    return moments + independent_power * moments.diagonal().mean() * torch.eye(len(moments))


def regress(wanted: Tensor, given: Tensor, moments: Tensor) -> Tensor:
    """The matrix that best predicts the signals of curves `wanted` from those of `given` (Eq. 5.26)."""
    wanted, given = wanted.double(), given.double()
    gram = given @ moments @ given.T
    return torch.linalg.solve(
        gram + 1e-9 * gram.trace() * torch.eye(len(gram), device=gram.device), given @ moments @ wanted.T
    ).T.float()
