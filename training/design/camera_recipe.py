"""What `design_camera` can be asked for."""

from typing import Annotated, Literal

from pydantic import Field

from camsim.model.sheet import LightTable
from camsim.model.values import Positive, Share
from camsim.text import added
from training.design.common import DesignRecipe, search_of
from training.design.spread import Spread
from training.design.trials import Search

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


def search_for(recipe: CameraRecipe) -> Search:
    keys = ("batch", "patch", "encoded", "solver_rate", "fixed_time", "spread")
    return search_of(recipe, **{key: getattr(recipe, key) for key in keys})
