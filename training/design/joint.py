"""Design layout, curves and defocus together, through a solver."""

import math
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from camsim.camera import Camera
from camsim.errors import InputError
from camsim.imaging.color import mix
from camsim.imaging.figures import panels
from camsim.model.linear import LinearModel, Transfer, repeat_tile
from camsim.model.noise import Noise
from camsim.model.optics import baseband, convolve
from camsim.model.psf import disk_psf
from camsim.progress import Progress
from solvers.core.problem import Problem, Solver
from solvers.models import load_weights
from training.design import curves as spectra
from training.design.common import descend, draw_tile, site_table
from training.learning.tasks import display
from training.result import Result

_WIDEST = 1.5  # sensor pixels


class JointRecipe(spectra.SpectralRecipe):
    """A joint design, from a standard camera: `tile`, the thesis's curves, and a lens that is nearly in focus.

    Attributes:
        factors: what is learned. With "layout", each site is its own mixture of the curves.
        repeat: the layout's period is the tile's times this.
        shuffle: how far the layout starts from the standard one, towards a random one. A standard tile is a
            local optimum, which descent alone does not leave.
        solver: "direct", "unrolled", or a weights file.
        train_solver: learn its weights too, and write them beside the camera.
        shot: and `read`, the noise where white just fills the standard camera. The light stays the same,
            so a design that passes more of it is less noisy.
        oversample: how much finer the scenes are than the sensor.
    """

    patch: Annotated[int, Field(ge=32, le=512)] = 40
    rate: Annotated[float, Field(gt=0)] = 0.03
    factors: list[Literal["layout", "curves", "defocus"]] = Field(default=["layout", "curves", "defocus"])
    repeat: Annotated[int, Field(ge=1, le=4)] = 1
    shuffle: Annotated[float, Field(ge=0, le=1)] = 0.0
    solver: str = "direct"
    train_solver: bool = False
    shot: Annotated[float, Field(ge=0, le=1)] = 1e-4
    read: Annotated[float, Field(ge=0, le=1)] = 1e-3
    oversample: Annotated[int, Field(ge=1, le=4)] = 2


class _Design(nn.Module):
    """The camera under design. Calling it captures cubes, and gives the solver's problem."""

    def __init__(self, recipe: JointRecipe, light: spectra.Light, moments: Tensor) -> None:
        super().__init__()
        self.recipe, self.light, self.moments = recipe, light, moments
        self.curves = spectra.Sensitivities(light, recipe.form, spectra.THESIS).requires_grad_(
            "curves" in recipe.factors
        )
        shares = light.mosaic.place(torch.eye(len(light.names))).repeat(recipe.repeat, recipe.repeat, 1)
        self.shares = nn.Parameter(shares, "layout" in recipe.factors)
        # A disk inside one scene pixel has no gradient, so the least radius is just outside it.
        self.least = 0.54 / recipe.oversample
        self.radii = nn.Parameter(torch.full((len(light.names),), self.least), "defocus" in recipe.factors)
        self.exposure = 1 / float((self.site_curves().detach() * light.power).sum(2).max())

    def site_curves(self) -> Tensor:
        """(rows, columns, wavelengths). Overlapping curves cannot pass more than all of the light."""
        return torch.minimum(self.shares @ self.curves(), self.light.filter)

    def project(self) -> None:
        self.shares.clamp_(0, 1)
        self.radii.clamp_(self.least, _WIDEST)

    def responses(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each site's response by wavelength, the same by band, and the gain that keeps white from clipping."""
        responses = self.site_curves() * self.light.power * self.exposure
        gain = 1 / responses.sum(2).max()
        weights = spectra.regress(responses.flatten(0, 1), self.light.bands, self.moments).unflatten(
            0, responses.shape[:2]
        )
        return responses * gain, weights * gain, gain

    def forward(self, cubes: Tensor, generator: torch.Generator) -> Problem:
        (responses, weights, gain), step = self.responses(), self.recipe.oversample
        transfer = Transfer((disk_psf(self.radii * step, 2 * math.ceil(_WIDEST * step) + 1),), step)
        bands = convolve(mix(self.light.bands, cubes), transfer)[..., ::step, ::step]
        size = (bands.shape[2], bands.shape[3])
        # What the bands cannot explain of a site's signal reaches it too, as an error that no solver can undo.
        metameric = (responses - weights @ self.light.bands).permute(2, 0, 1)
        signal = (bands * repeat_tile(weights.permute(2, 0, 1), size)).sum(1, keepdim=True)
        signal = signal + (cubes[..., ::step, ::step] * repeat_tile(metameric, size)).sum(1, keepdim=True)
        noise = Noise(self.recipe.shot * gain, self.recipe.read * gain)  # type: ignore[arg-type]
        told = Noise(float(self.recipe.shot * gain.detach()), float(self.recipe.read * gain.detach()))
        return Problem(noise(signal, generator), LinearModel(weights, self.tile(), transfer), told)

    def tile(self) -> Any:
        if "layout" in self.recipe.factors:
            return tuple(tuple(row) for row in site_table(self.shares.detach(), 1)["tile"])
        return tuple(row * self.recipe.repeat for row in self.light.tile) * self.recipe.repeat

    def camera(self) -> Camera:
        _, weights, gain = self.responses()
        names = [site for row in self.tile() for site in row]
        rows = [[round(value, 5) for value in row] for row in weights.flatten(0, 1).tolist()]
        return Camera(
            bands=list(self.light.names),
            cfa={"tile": [list(row) for row in self.tile()], "filters": dict(zip(names, rows, strict=True))},
            optics={"defocus": [round(r, 3) for r in self.radii.tolist()], "oversample": self.recipe.oversample},
            noise={key: min(1.0, float(f"{getattr(self.recipe, key) * gain:.4g}")) for key in ("shot", "read")},
            color={"white_balance": [1.0] * 3},
            curves=spectra.curves_table(self.light, names, self.site_curves().flatten(0, 1)),
        )


@torch.no_grad()
def design_joint(recipe: JointRecipe, progress: Progress | None = None) -> Result:
    """Minimise the error of restored sRGB values over the chosen factors."""
    if not recipe.factors and not recipe.train_solver:
        raise InputError("there is nothing to learn; name some `factors`, or set train_solver")
    if recipe.shuffle and "layout" not in recipe.factors:
        raise InputError('shuffle is for a layout that is learned; remove it, or add "layout" to `factors`')
    light = spectra.Light(recipe)
    cubes, unseen = recipe.data.cubes(light.wavelengths)
    source = f"{recipe.solver}-{light.names.lower()}" if recipe.solver in ("direct", "unrolled") else recipe.solver
    solver, design = (
        load_weights(source).requires_grad_(recipe.train_solver),
        _Design(recipe, light, spectra.band_moments(cubes)),
    )
    if not isinstance(solver, Solver) or solver.bands != len(light.names):
        raise InputError(f"{recipe.solver}: is not a solver for {len(light.names)} bands; use direct or unrolled")
    solver.margin = 4
    rng, generator = np.random.default_rng(recipe.seed), torch.Generator().manual_seed(recipe.seed)

    def errors(scenes: Tensor, generator: torch.Generator) -> Tensor:
        truth = baseband(mix(light.bands, scenes), recipe.oversample)
        return (display(solver(design(scenes, generator))) - display(truth))[..., 3:-3, 3:-3].square().mean((1, 2, 3))

    def score() -> dict[str, float]:
        rows = [errors(cube[None], torch.Generator().manual_seed(recipe.seed + i)) for i, cube in enumerate(unseen)]
        return {"PSNR": float(-10 * torch.cat(rows).log10().mean())}

    scores, usual = {"standard": score()}, design.curves()
    design.shares.lerp_(torch.rand(design.shares.shape, generator=generator).square(), recipe.shuffle)
    groups: list[dict[str, Any]] = [{"params": list(design.parameters())}]
    # A network's weights need far smaller steps than a camera's few values.
    groups += [
        {"params": [p], "lr": recipe.rate / (200 if p.ndim == 4 else 2)} for p in solver.parameters() if p.requires_grad
    ]
    side = recipe.patch * recipe.oversample
    descend(
        groups,
        lambda _: errors(spectra.crops(cubes, side, 4, rng), generator).log().mean(),
        recipe,
        progress,
        design.project,
    )
    scores["designed"] = score() | {f"radius {n}": r for n, r in zip(light.names, design.radii.tolist(), strict=True)}
    figure, axes = panels(1, 2, (5.2, 4))
    draw_tile(axes[0, 0], design.shares.detach(), "each site's share of the curves " + ", ".join(light.names))
    spectra.draw_curves(axes[0, 1], light, design.curves(), usual)
    note = f"scores are mean PSNRs of sRGB values on unseen scenes ({len(unseen)}), restored by {recipe.solver}"
    return Result(design.camera(), scores, figure, [note], solver if recipe.train_solver else None)
