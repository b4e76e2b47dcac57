"""What every calibration and design returns."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import nn

from camsim.atomic import atomic
from camsim.model.camera import Camera
from camsim.model.dark import DarkImage
from camsim.rendering.figures import save_figure
from solvers.methods.weights import save_weights


@dataclass(frozen=True)
class Result:
    """A fitted camera, and how good it is.

    Attributes:
        scores: rows of a table: by row name, the figures by column name.
        figure: a picture of the fit or the design.
        notes: what the data could not determine, and the like.
        solver: a solver that was fitted with the camera.
        variants: the same camera in other states, by name; each is saved as NEW.NAME.toml.
        page: a report in HTML, which is saved as NEW.fit.html.
    """

    camera: Camera
    scores: dict[str, dict[str, Any]]
    figure: Figure
    notes: list[str] = field(default_factory=list)
    solver: nn.Module | None = None
    variants: dict[str, Camera] = field(default_factory=dict)
    page: str | None = field(default=None, kw_only=True, repr=False)

    def save(self, path: str | Path) -> list[Path]:
        """Write the camera file, and beside it the figure, the scores and any solver. Returns their paths."""
        camera, picture, report, weights, *others = result_paths(path, self.variants)
        save_figure(self.figure, picture)
        with atomic(report) as temporary:
            temporary.write_text(json.dumps({"format": 1, "scores": self.scores, "notes": self.notes}, indent=1) + "\n")
        if self.solver is not None:
            save_weights(weights, self.solver)
        for variant, other in zip(self.variants.values(), others, strict=True):
            variant.save(other)
        pages = []
        if self.page is not None:
            pages.append(picture.with_suffix(".html"))
            with atomic(pages[0]) as temporary:
                temporary.write_text(self.page, "utf-8", "replace")
        self.camera.save(camera)
        if self.camera._dark is not None:
            others.append(DarkImage.beside(camera))
        return [camera, *others, *pages, picture, report] + ([weights] if self.solver is not None else [])


def result_paths(path: str | Path, variants: Iterable[str] = ()) -> list[Path]:
    path, endings = Path(path), ["fit.png", "fit.json", "fit.safetensors", *(f"{name}.toml" for name in variants)]
    return [path, *(path.with_name(f"{path.stem}.{ending}") for ending in endings)]
