"""Multispectral demosaicking, beside the pseudo-panchromatic method of Mihoubi et al. 2017."""

from pathlib import Path

import cyclopts
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import camsim
import solvers
from camsim.model.linear import repeat_tile

from common import row

METHODS = ("direct", "fitted", "auto")


def weighted_mean(planes: Tensor, weights: Tensor, taps: Tensor) -> Tensor:
    """Each plane's local mean, under these weights of its pixels and the separable kernel `taps`."""
    kernel = torch.outer(taps, taps)[None, None]
    total, count = (
        functional.conv2d(each.transpose(0, 1), kernel, padding="same") for each in (planes * weights, weights)
    )
    return (total / count).transpose(0, 1)


def pseudo_panchromatic(raw: Tensor, camera: camsim.Camera) -> Tensor:
    """The method's plain form: the mean over one tile, plus each band's difference from it, interpolated."""
    side = camera.period[0]
    sites = repeat_tile(camera.linear_model().weights.permute(2, 0, 1), raw.shape[2:])[None]
    one_tile = torch.ones(side) if side % 2 else torch.tensor([0.5, *[1] * (side - 1), 0.5])
    mean = weighted_mean(raw, torch.ones_like(raw), one_tile)
    return mean + weighted_mean(raw - mean, sites, side - torch.arange(1.0 - side, side).abs())


@torch.no_grad()
def main(*cubes: Path, noise: float = 0.002) -> None:
    """`cubes` run from 400 to 700 nm. Figures are mean PSNRs over the bands, of linear values, in dB."""
    generator = torch.Generator().manual_seed(0)
    row("Scene", "Tile", "Pseudo-panchromatic", *(f"`{method}` gains" for method in METHODS))
    for path in cubes:
        values = torch.as_tensor(camsim.read_cube(path, (400, 700)).values)[None]
        for side in (4, 5):
            chosen = np.linspace(0, values.shape[1] - 1, side**2).round().astype(int)
            bands = [str(round(400 + 300 * index / (values.shape[1] - 1))) for index in chosen]
            tile = np.random.default_rng(0).permutation(bands).reshape(side, side).tolist()
            camera, scene = camsim.Camera(bands=bands, cfa={"tile": tile}, noise={"read": noise}), values[:, chosen]
            raw = camera(scene, generator)
            images = [pseudo_panchromatic(raw, camera), *(solvers.restore(raw, camera, each) for each in METHODS)]
            first, *ours = (float(camsim.metrics.psnr(i.transpose(0, 1), scene.transpose(0, 1)).mean()) for i in images)
            row(path.stem, f"{side}x{side}", f"{first:.1f}", *(f"{each - first:.1f}" for each in ours))


if __name__ == "__main__":
    cyclopts.run(main)
