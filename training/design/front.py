"""The trade-off between two aims: the cameras that nothing beats in both, and a page that shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from torch import Tensor

from camsim.model.camera import Camera
from camsim.rendering.figures import panels
from solvers.evaluation.page import document, drawing, picture, table
from training.design.common import draw_camera


@dataclass(frozen=True)
class Point:
    """A camera's figures for the two aims, and a scene through it, sRGB-encoded."""

    camera: Camera
    figures: tuple[float, float]
    views: Sequence[Tensor]


def unbeaten(merits: np.ndarray, most: int) -> list[int]:
    """Up to `most` rows of the Pareto front of `merits` (cameras, 2), higher being better; best second merit first."""
    front: list[int] = []
    for index in np.lexsort((-merits[:, 0], -merits[:, 1])).tolist():
        # A gain too small to measure is not worth a camera.
        if not front or merits[index, 0] > merits[front[-1], 0] + 0.05:
            front.append(index)
    return [front[place] for place in np.unique(np.linspace(0, len(front) - 1, most).round().astype(int))]


def front_page(
    titles: tuple[str, str], front: Mapping[str, Point], others: Mapping[str, Point], about: str, views: Sequence[str]
) -> str:
    """`views` says what each of a point's pictures shows."""
    head = "".join(f"<th>{escape(title)}</th>" for title in ("", "Filters", *views))
    figure, axes = panels(1, 1, (7, 4.4))
    # A standard tile may lie on the front, so the two kinds of label go on opposite sides.
    for points, style, label, offset in ((front, "o-", "the front", (-9, 6)), (others, "s", "standard", (6, -11))):
        if points:
            axes[0, 0].plot(*np.transpose([point.figures[::-1] for point in points.values()]), style, label=label)
        for name, point in points.items():
            axes[0, 0].annotate(name.removeprefix("front-"), point.figures[::-1], offset, textcoords="offset points")
    axes[0, 0].set(xlabel=titles[1], ylabel=titles[0])
    axes[0, 0].margins(0.12)
    axes[0, 0].grid(alpha=0.3)
    axes[0, 0].legend()
    every = {**front, **others}
    rows = [[name, *(f"{value:.2f}" for value in point.figures)] for name, point in every.items()]
    cameras = "".join(
        f"<tr><th>{escape(name)}</th><td>{_filters(name, point.camera)}</td>"
        f"{''.join(f'<td>{picture(view, name)}</td>' for view in point.views)}</tr>"
        for name, point in every.items()
    )
    return document(
        "The trade-off",
        f"<p>{escape(about)}</p>{drawing(figure, ' against '.join(titles))}{table(['Camera', *titles], rows)}"
        f'<h2>The cameras</h2><div class="wide"><table class="crops"><tr>{head}</tr>{cameras}</table></div>',
    )


def _filters(name: str, camera: Camera) -> str:
    figure, axes = panels(1, 2, (2.4, 2.1), width_ratios=(1, 1.5))
    draw_camera(axes[0], camera, "")
    return drawing(figure, f"the filters of {name}")
