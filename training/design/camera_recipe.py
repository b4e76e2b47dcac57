"""What `design_camera` can be asked for."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from camsim.errors import InputError
from camsim.model.camera import Camera
from camsim.model.sheet import LightTable
from camsim.model.values import Positive, Share
from camsim.text import added
from solvers.linear.solver import Solver
from solvers.methods.catalogue import weights_name
from solvers.methods.weights import load_weights
from solvers.runtime.restoration import best_method
from training.design.common import DesignRecipe
from training.design.spread import Spread
from training.learning.patches import PATCH_MARGIN

#: The most cameras on a front.
MOST_POINTS = 8


class CameraRecipe(DesignRecipe):
    """A design of any camera. See `Design` for `learn`, `tile` and `form`, and `optimize` and `Search` for the rest.

    Attributes:
        camera: the start: a camera file or preset.
        shuffle: how far the tile starts from an orderly one, towards a random one.
        loss: if it is given, descent and the ranking follow it. Otherwise they follow the best linear estimator.
        solver: a method or a weights file. If it is given, it ranks the candidates.
        max_delta_e: the most colour error by day; by default 1 more than the best standard tile's, or the start's.
        front: also return the cameras that trade PSNR best against "delta_e", or colour against "ir".
        cubes: spectral scenes on which the result is scored too.
    """

    rate: Annotated[float, Field(gt=0)] = 0.03
    camera: str = "sheet-bayer"
    learn: list[Literal["layout", "mixtures", "filters", "curves", "defocus", "f_number"]] = Field(default=["layout"])
    tile: tuple[int, int] | None = None
    form: Literal["free", "gaussian", "smooth"] = "free"
    shuffle: Share = 0.0
    loss: dict[str, Annotated[float, Field(gt=0)]] = Field(default={"restored": 1.0})
    lights: list[LightTable] = Field(default_factory=list)
    solver: str = "direct"
    solver_rate: Annotated[float, Field(ge=0)] = 0.0
    batch: Annotated[int, Field(ge=1, le=1024)] = 4
    patch: Annotated[int, Field(ge=16, le=1024)] = 48
    encoded: bool = False
    fixed_time: bool = added(False)
    spread: Spread | None = added(None)
    max_delta_e: Positive | None = added(None)
    front: Literal["delta_e", "ir"] | None = added(None)
    cubes: list[str] = added([])


def trainable(method: str, camera: Camera) -> Solver:
    """A fresh copy of a method's weights, or a file's."""
    method, bands = best_method(camera) if method == "auto" else method, len(camera.bands)
    shipped = method in ("direct", "fast", "full", "unrolled") and camera.band_order() is not None
    if not shipped and not Path(method).is_file():
        raise InputError(
            f"{method} has no weights to train for these bands; use direct, fast, full, unrolled or a file"
        )
    solver = load_weights(weights_name(method, "rgbi"[:bands]) if shipped else method)
    if not isinstance(solver, Solver) or solver.bands != bands:
        raise InputError(f"{method}: is not a solver for {bands} bands; use direct or unrolled")
    solver.margin = PATCH_MARGIN
    return solver
