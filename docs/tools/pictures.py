"""Draw the manual's pictures. Each guide's first commands are run as they are written, on the rendered samples."""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

import camsim
import solvers
from camsim.cli import main
from camsim.rendering.demo_scene import demo_scene
from camsim.rendering.figures import panels, save_figure, show

DOCS = Path(__file__).resolve().parent.parent
WHOLE, TEXT, LEFT = np.s_[...], np.s_[..., 8:168, 160:400], np.s_[..., 90:250, 120:360]
PICTURES: dict[str, tuple[str | None, Callable[[], Path]]] = {}


def picture(guide: str | None) -> Callable:
    """Marks a function that draws `pictures/NAME.jpg` once that guide's commands have run, and returns its file."""
    return lambda draw: PICTURES.setdefault(draw.__name__, (guide, draw))[1]


def run(command: str) -> None:
    if main(shlex.split(command, comments=True)) != 0:
        sys.exit(f"camsim {command} failed")


def row(views: Mapping[str, Tensor | np.ndarray | str], crop: object = WHOLE) -> Path:
    figure, axes = panels(1, len(views), (11 / len(views), 7.4 / len(views) + 0.3))
    for place, (title, view) in zip(axes[0], views.items(), strict=True):
        show(place, (camsim.read_image(view) if isinstance(view, str) else view)[crop], title, interpolation="nearest")
    save_figure(figure, "row.png")
    return Path("row.png")


def as_stored(path: str, camera: str) -> Tensor:
    return camsim.encode_srgb(camsim.RawFile(path, camsim.Camera.load(camera))[0].raw[0])


@picture("restoring")
def restoring() -> Path:
    raw = as_stored("samples/dumps/frame_0.raw", "camera.toml")
    return row({"raw frame": raw, "colour": "restored/frame_0.png", "infrared": "restored/frame_0_ir.png"}, LEFT)


@picture("night")
def night() -> Path:
    """Each column is one moment. The first row has one gain for all bands, no memory and no fade."""
    camera, moments = camsim.Camera.load("samples/dusk.toml"), {"dusk": 10, "nightfall": 19, "night": 39}
    figure, axes = panels(2, len(moments), (11 / len(moments), 2.75))
    for places, (title, index) in zip(zip(*axes, strict=True), moments.items(), strict=True):
        raw = camsim.RawFile(f"samples/dusk/frame_{index}.raw", camera)[0].raw
        plain = camsim.develop(solvers.restore(raw, camera, "direct"), camera, look="finished")[""][0]
        show(places[0], plain, f"{title}: a linear filter")
        show(places[1], camsim.read_image(f"pictures/frame_{index}.png"), f"{title}: camsim")
    save_figure(figure, "night.png")
    return Path("night.png")


@picture("calibration")
def calibration() -> Path:
    return Path("camera.fit.png")


@picture("bursts")
def burst() -> Path:
    run("restore samples/burst/frame_0.npy --camera samples/night.toml -o alone")
    raw = as_stored("samples/burst/frame_0.npy", "samples/night.toml")
    return row({"one raw frame": raw, "restored alone": "alone/frame_0.png", "burst of 8": "merged/frame_0.png"}, TEXT)


@picture("multispectral")
def multispectral() -> Path:
    run("restore samples/multispectral.npy --camera multispectral-4x4 --format envi --method sequential -o plain")
    views = {"raw frame": as_stored("samples/multispectral.npy", "multispectral-4x4")}
    return row(
        views | {"interpolated": "plain/multispectral_preview.png", "camsim": "cubes/multispectral_preview.png"}, TEXT
    )


@picture("polarisation")
def polarisation() -> Path:
    run("restore samples/polarised.npy --camera imx250mzr --method sequential -o plain")
    views = {"intensity": "restored/polarised.png", "degree, interpolated": "plain/polarised_degree.png"}
    return row(views | {"degree": "restored/polarised_degree.png", "angle": "restored/polarised_angle.png"}, TEXT)


@picture("hdr")
def hdr() -> Path:
    linear = camsim.encode_srgb(torch.from_numpy(camsim.read_image("floats/hdr.tiff")) / 4)
    raw = as_stored("samples/hdr.npy", "quad-hdr")
    return row({"raw frame": raw, "exposed for the window": linear, "tone-mapped": "restored/hdr.png"}, LEFT)


@picture("two-images")
def guided() -> Path:
    return row({"noisy": "samples/noisy.png", "guide": "samples/scenes/chart_nir.png", "result": "clean.png"}, LEFT)


@picture("training")
def evaluate() -> Path:
    return Path("out/evaluation/comparison.png")


@picture("design-recipes")
def tile() -> Path:
    return Path("tile.fit.png")


@picture(None)
def methods() -> Path:
    camera = camsim.Camera.load("rgbir-2x2").replace(noise={"shot": 2e-3, "read": 6e-3})
    raw = camera(demo_scene())
    images = {method: solvers.restore(raw, camera, method) for method in ("direct", "fast", "unrolled")}
    return row({method: camsim.encode_srgb(image[0, :3]) for method, image in images.items()}, TEXT)


@picture("design")
def design() -> Path:
    cameras = {name: camsim.Camera.load(name).under(3) for name in ("sheet-bayer", "sheet-rgbw", "sheet-rccb")}
    images = {name: solvers.restore(camera(demo_scene()[:, :3][TEXT]), camera) for name, camera in cameras.items()}
    return row({name: camsim.encode_srgb(image[0]) for name, image in images.items()})


@picture(None)
def trace() -> Path:
    camera, scene = camsim.Camera.load("rgbir-2x2"), demo_scene()[TEXT]
    save_figure(solvers.trace(camera(scene), camera, "full").plot(scene), "trace.png")
    return Path("trace.png")


def draw(name: str) -> None:
    guide, make = PICTURES[name]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        torch.manual_seed(0)
        if guide is not None:
            block = re.search(r"```sh\n(.*?)```", (DOCS / f"{guide}.md").read_text("utf-8"), re.DOTALL)[1]
            for command in re.findall(r"^camsim (.*)", block, re.MULTILINE):
                run(command)
        cv2.imwrite("picture.jpg", cv2.imread(str(make())), [cv2.IMWRITE_JPEG_QUALITY, 92])
        (DOCS / "pictures").mkdir(exist_ok=True)
        shutil.copy("picture.jpg", DOCS / f"pictures/{name}.jpg")


if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        draw(name)
    if not sys.argv[1:]:
        run(f"demo -o {shlex.quote(str(DOCS / 'demo.png'))}")
