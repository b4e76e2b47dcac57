"""`camsim demo`."""

from pathlib import Path

from camsim.commands.common import Output, progress_bar, say, show_scores
from camsim.errors import InputError


def demo(*, output: Output = Path("out/demo.png"), camera: str = "rgbir-2x2", device: str = "auto") -> None:
    """Render a scene, capture it with an RGB-IR camera, and compare the ways to restore it.

    Args:
        output: the figure. It is the same every time, so it is replaced.
        camera: an RGB-IR camera file or preset.
        device: auto, cpu, cuda, cuda:N or mps.
    """
    from camsim.devices import find_device
    from camsim.imaging.color import encode_srgb
    from camsim.model.camera import Camera
    from camsim.rendering.demo_scene import CLOSE_UPS, demo_scene
    from camsim.rendering.figures import save_figure
    from solvers.evaluation.scores import evaluate

    known = Camera.load(camera).to(find_device(device))
    if known.band_order() != [0, 1, 2, 3] or known.optics.oversample > 1:
        raise InputError(f"{camera}: the demo needs the bands R, G, B, I and no oversampling; try rgbir-4x4")
    with progress_bar("Capturing and restoring"):
        result = evaluate(
            {"demo": encode_srgb(demo_scene()[0])}, known, ("sequential", "direct", "full", "fast", "unrolled")
        )
        save_figure(result.figure(CLOSE_UPS), output)
    show_scores(result.means)
    say(f"Wrote {output}")
