"""Learnable sensitivity curves, and the light that they see."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from camsim import spectral
from camsim.errors import InputError
from camsim.imaging.color import SRGB_TO_XYZ
from camsim.imaging.figures import BAND_COLOURS
from camsim.model.sensor import Mosaic
from camsim.model.tiles import Tile, parse_tile
from training.design.common import DesignRecipe

#: (centre, 1/e half-width) in nanometres: where a search starts.
PLAIN = ((600, 40), (540, 40), (460, 40), (850, 60))
#: The optimum of Ma's grid search at 40 dB, and its green width by SNR (Table 5.1).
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
        self.leak = torch.from_numpy(recipe.nir_leak * np.clip((grid - 700) / 100, 0, 1)).float()
        self.to_xyz = torch.from_numpy(SRGB_TO_XYZ).float()
        self.mosaic = Mosaic([[self.names.index(site) for site in row] for row in self.tile])


class Sensitivities(nn.Module):
    """Calling it gives each filter's transmission behind the light's filter: (filters, wavelengths), 0 to 1."""

    def __init__(self, light: Light, form: str = "gaussian", start: Sequence[tuple[float, float]] = PLAIN) -> None:
        super().__init__()
        self.light, self.grid = light, torch.from_numpy(light.wavelengths).float()
        centres, widths = torch.tensor(start[: len(light.names)], dtype=torch.float32).T
        # Scaled so that one learning rate suits all.
        self.centres, self.log_widths = nn.Parameter(centres / 100), nn.Parameter(widths.log() / 2)
        knots = self.grid[::2]
        self.basis = torch.exp(-(((self.grid - knots[:, None]) / 22) ** 2))
        self.shape = nn.Parameter(torch.zeros(len(centres), len(knots))) if form == "smooth" else None

    def gaussians(self) -> Tensor:
        """(filters, 2): centre and half-width in nanometres."""
        return torch.stack([100 * self.centres, (2 * self.log_widths).exp().clamp(5, 200)], 1)

    def forward(self) -> Tensor:
        centres, widths = self.gaussians().T[..., None]
        curves = torch.exp(-(((self.grid - centres) / widths) ** 2))
        if self.shape is not None:
            curves = (torch.logit(0.005 + 0.985 * curves) + 3 * self.shape @ self.basis).sigmoid()
        return (curves + (1 - curves) * self.light.leak) * self.light.filter


def band_moments(cubes: Sequence[Tensor]) -> Tensor:
    """The scenes' mean spectral correlation matrix, R_r of Ma's Eq. 5.21, with a little of every wavelength alone."""
    moments = torch.stack(
        [cube.flatten(1).double() @ cube.flatten(1).double().T / cube[0].numel() for cube in cubes]
    ).mean(0)
    return moments + 1e-5 * moments.diagonal().mean() * torch.eye(len(moments))


def regress(wanted: Tensor, given: Tensor, moments: Tensor) -> Tensor:
    """The matrix that best predicts the signals of curves `wanted` from those of `given` (Eq. 5.26)."""
    wanted, given = wanted.double(), given.double()
    gram = given @ moments @ given.T
    return torch.linalg.solve(gram + 1e-9 * gram.trace() * torch.eye(len(gram)), given @ moments @ wanted.T).T.float()


def crops(cubes: Sequence[Tensor], side: int, count: int, rng: np.random.Generator) -> Tensor:
    if min(min(cube.shape[1:]) for cube in cubes) < side:
        raise InputError(f"a scene is smaller than the {side} pixels that a patch needs; lower `patch`")
    picked = [cubes[int(rng.integers(len(cubes)))] for _ in range(count)]
    corners = [[rng.integers(n - side + 1) for n in cube.shape[1:]] for cube in picked]
    return torch.stack([cube[:, y : y + side, x : x + side] for cube, (y, x) in zip(picked, corners, strict=True)])


def curves_table(light: Light, names: Sequence[str], curves: Tensor) -> dict[str, Any]:
    values = [[round(value, 4) for value in curve] for curve in curves.tolist()]
    return {"wavelengths": light.wavelengths.tolist(), "filters": dict(zip(names, values, strict=True))}


def draw_curves(axes: Any, light: Light, designed: Tensor, usual: Tensor) -> None:
    for name, ours, theirs in zip(light.names, designed, usual, strict=True):
        axes.plot(light.wavelengths, ours, color=BAND_COLOURS[name], label=name)
        axes.plot(light.wavelengths, theirs, ":", color=BAND_COLOURS[name])
    axes.set(xlabel="nm", ylabel="transmission", title="designed (solid) and standard (dotted)")
    axes.legend()


def draw_matching(axes: Any, light: Light, curves: Tensor) -> None:
    """The camera's colour-matching functions under the chart's matrix (Ma's Eq. 5.11), beside the eye's."""
    grid = light.wavelengths
    matching = spectral.chart_matrix(curves.numpy(), grid, light.power.numpy()) @ curves.numpy()
    for name, band, ours, eye in zip("XYZ", "RGB", matching, spectral.observer(grid), strict=True):
        axes.plot(grid, ours, color=BAND_COLOURS[band], label=name)
        axes.plot(grid, eye, ":", color=BAND_COLOURS[band])
    axes.set(xlabel="nm", title="matching functions (solid) and the eye's (dotted)")
    axes.legend()
