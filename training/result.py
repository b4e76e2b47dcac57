"""What every calibration and design returns."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import nn

from camsim.camera import Camera
from camsim.imaging.figures import save_figure
from camsim.io.atomic import atomic
from solvers.models import Architecture, save_weights


@dataclass(frozen=True)
class Result:
    """A fitted camera, and how good it is.

    Attributes:
        scores: rows of a table: by row name, the figures by column name.
        figure: a picture of the fit or the design.
        notes: what the data could not determine, and the like.
        solver: a solver that was fitted with the camera, and its architecture.
    """

    camera: Camera
    scores: dict[str, dict[str, Any]]
    figure: Figure
    notes: list[str] = field(default_factory=list)
    solver: tuple[nn.Module, Architecture] | None = None

    def save(self, path: str | Path) -> list[Path]:
        """Write the camera file, and beside it the figure, the scores and any solver. Returns their paths."""
        camera, picture, report, weights = result_paths(path)
        save_figure(self.figure, picture)
        with atomic(report) as temporary:
            temporary.write_text(json.dumps({"format": 1, "scores": self.scores, "notes": self.notes}, indent=1) + "\n")
        if self.solver is not None:
            save_weights(weights, *self.solver, {})
        self.camera.save(camera)
        return [camera, picture, report] + ([weights] if self.solver else [])


def result_paths(path: str | Path) -> list[Path]:
    path = Path(path)
    return [path, *(path.with_name(f"{path.stem}.fit{suffix}") for suffix in (".png", ".json", ".safetensors"))]
