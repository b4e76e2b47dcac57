"""The trade-off between two aims: the cameras that nothing beats in both, and a page that shows them."""

from collections.abc import Mapping
from html import escape

import numpy as np

from camsim.model.camera import Camera
from camsim.rendering.figures import panels
from solvers.evaluation.page import document, drawing, picture, table
from solvers.evaluation.protocol import encoded
from training.design.camera_recipe import MOST_POINTS
from training.design.candidates import Candidate
from training.design.common import evenly_spaced
from training.design.drawing import draw_camera
from training.design.judge import Judge

# Each camera's figures for the two aims, by name.
_Points = Mapping[str, tuple[float, float]]


def front_of(
    pool: list[Candidate], standards: list[Candidate], judge: Judge
) -> tuple[dict[str, Camera], dict[str, dict[str, float]], str]:
    """The cameras of the pool that trade the recipe's two aims best, their scores, and a page that shows them."""
    by_ir = judge.recipe.front == "ir"
    titles = ("Colour PSNR, dB", "IR PSNR, dB") if by_ir else ("Linear PSNR, dB", "Colour error by day")
    figures = {
        each: (each.psnr(0), each.psnr(1)) if by_ir else (each.psnr(), each.colour or 0) for each in (*pool, *standards)
    }
    chosen = unbeaten(np.array([figures[each] for each in pool]) * (1, 1 if by_ir else -1), MOST_POINTS)
    front = {f"front-{place}": pool[index] for place, index in enumerate(chosen, 1)}
    others = {each.name: each for each in standards}
    scores = {name: dict(zip(titles, figures[each], strict=True)) for name, each in front.items()}

    levels = [f"{light['lux']:g} lux" if light else "its own noise" for light in judge.lights]
    about = (
        f"No camera that was tried beats a designed one in both aims. PSNRs are means for {' and '.join(levels)}, "
        "on unseen scenes, by each camera's best linear estimator, which also made the pictures. "
        "Each designed camera is a file beside this page."
    )
    about += "".join(f" {name} is the standard {each.name}." for name, each in front.items() if each in standards)
    plot = _plot(titles, *({name: figures[each] for name, each in part.items()} for part in (front, others)))
    rows = [[name, *(f"{value:.2f}" for value in figures[each])] for name, each in (front | others).items()]
    parts = ("", ", IR") if len(pool[0].camera.bands) == 4 else ("",)
    views = [level + part for level in levels for part in parts]
    head = "".join(f"<th>{escape(title)}</th>" for title in ("", "Filters", *views))
    cameras = "".join(_row(name, each.camera, judge) for name, each in (front | others).items())
    page = document(
        "The trade-off",
        f"<p>{escape(about)}</p>{plot}{table(['Camera', *titles], rows)}"
        f'<h2>The cameras</h2><div class="wide"><table class="crops"><tr>{head}</tr>{cameras}</table></div>',
    )
    return {name: each.camera for name, each in front.items()}, scores, page


def unbeaten(merits: np.ndarray, most: int) -> list[int]:
    """Up to `most` rows of the Pareto front of `merits` (cameras, 2), higher being better; best second merit first."""
    front: list[int] = []
    for index in np.lexsort((-merits[:, 0], -merits[:, 1])).tolist():
        # A gain too small to measure is not worth a camera.
        if not front or merits[index, 0] > merits[front[-1], 0] + 0.05:
            front.append(index)
    return [front[place] for place in evenly_spaced(len(front), most)]


def _plot(titles: tuple[str, str], front: _Points, others: _Points) -> str:
    figure, axes = panels(1, 1, (7, 4.4))
    # A standard tile may lie on the front, so the two kinds of label go on opposite sides.
    for points, style, label, offset in ((front, "o-", "the front", (-9, 6)), (others, "s", "standard", (6, -11))):
        if points:
            axes[0, 0].plot(*np.transpose([point[::-1] for point in points.values()]), style, label=label)
        for name, point in points.items():
            axes[0, 0].annotate(name.removeprefix("front-"), point[::-1], offset, textcoords="offset points")
    axes[0, 0].set(xlabel=titles[1], ylabel=titles[0])
    axes[0, 0].margins(0.12)
    axes[0, 0].grid(alpha=0.3)
    axes[0, 0].legend()
    return drawing(figure, " against ".join(titles))


def _row(name: str, camera: Camera, judge: Judge) -> str:
    """A table row of the camera's filters, and of one scene through it in each light."""
    figure, axes = panels(1, 2, (2.4, 2.1), width_ratios=(1, 1.5))
    draw_camera(axes[0], camera, "")
    images = [shots.images[0][0, camera.band_order()] for shots in judge.shots(camera, None, judge.unseen[:1])]
    views = [picture(encoded(part).cpu(), name) for image in images for part in image.split(3)]
    cells = "".join(f"<td>{cell}</td>" for cell in (drawing(figure, f"the filters of {name}"), *views))
    return f"<tr><th>{escape(name)}</th>{cells}</tr>"
