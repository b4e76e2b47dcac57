"""Designed colour and RGB-IR sensors beside the standard ones, on one pixel and lens, from 1 to 1,000 lux."""

from pathlib import Path

import cyclopts
import numpy as np

import camsim
import solvers
from camsim.model import dyes
from training.design import CameraRecipe, design_camera
from training.design.layouts import STANDARD

from common import centres, row

LUX = (1, 10, 100, 1000)
DYES = ["R", "G", "B", "Cy", "Mg", "Ye", "W"]
SHAPES = {"peak": 0.92, "least_width": 60, "greatest_slope": 0.02, "nir_leak": 0.8}


def with_tile(camera: camsim.Camera, tile: str) -> camsim.Camera:
    sites, grid = [line.split() for line in tile.split("/")], np.array(camera.wavelengths)
    curves = {name: (dyes.dye(name, grid) * dyes.silicon(grid)).tolist() for line in sites for name in line}
    return camera.replace(cfa={"tile": sites}, curves={"filters": curves})


def main(seen: Path, unseen: Path, *cubes: Path, infrared: bool = False, method: str = "unrolled") -> None:
    """Design on the photographs in `seen`, and score on those in `unseen` and on `cubes`. RGB-IR needs NIR too."""
    preset, bands = ("sheet-rgbir-4x4", 4) if infrared else ("sheet-bayer", 3)
    cameras = {name: with_tile(camsim.Camera.load(preset), tile) for name, tile in STANDARD[bands].items()}
    shared = {"distinct": bands + 1, "silicon": "typical"}
    searches = {
        "Dyes, for 1 and 10 lux": (["layout"], {"catalogue": DYES + ["I"] * infrared}, (1, 10)),
        "Curves, for 1 and 10 lux": (["layout", "curves"], SHAPES, (1, 10)),
        "Curves, for 1,000 lux": (["layout", "curves"], SHAPES, (1000,)),
    }
    for name, (learn, limits, levels) in searches.items():
        keys = {"lights": [{"lux": lux} for lux in levels], "data": {"folders": [str(seen)]}, "limits": shared | limits}
        cameras[name] = design_camera(CameraRecipe(camera=preset, learn=learn, tile=(4, 4), **keys)).camera
    scenes = [scene[0] for scene in centres(unseen, bands, 160)][:12]
    rows = solvers.compare(cameras, LUX, method=method, scenes=scenes).rows
    spectra = [camsim.read_cube(path, (400, 700)) for path in cubes]
    real = solvers.compare(cameras, (10, 1000), method="direct", scenes=spectra).rows if cubes else []
    row("camera", "tile", *(f"{lux} lux" for lux in LUX), "IR at 10 lux", "Delta E", "cubes, linear, at 10 / 1000 lux")
    for name, camera in cameras.items():
        own = [each for each in rows if each["camera"] == name]
        cells = [f"{each['psnr']:.1f} / {each['linear_psnr']:.1f}" for each in own]
        on_cubes = " / ".join(f"{each['linear_psnr']:.1f}" for each in real if each["camera"] == name)
        tile, in_infrared = " / ".join(map(" ".join, camera.tile)), f"{own[1]['ir_psnr']:.1f}" if infrared else ""
        row(name, tile, *cells, in_infrared, f"{own[-1]['delta_e']:.1f}", on_cubes)


if __name__ == "__main__":
    cyclopts.run(main)
