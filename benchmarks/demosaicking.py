"""Noise-free demosaicking of three tiles, beside demosaicnet (Gharbi et al. 2016) where it has a network."""

from collections.abc import Callable
from pathlib import Path

import cyclopts
import demosaicnet
import torch
from torch import Tensor

import camsim
import solvers
import training

from common import row

# The first two are in the phase that demosaicnet was trained on.
TILES = {"Bayer": "GR/BG", "X-Trans": "GBGGRG/RGRBGB/GBGGRG/GRGGBG/BGBRGR/GRGGBG", "Quad Bayer": "GGRR/GGRR/BBGG/BBGG"}
PEERS = {"Bayer": demosaicnet.BayerDemosaick, "X-Trans": demosaicnet.XTransDemosaick}
METHODS = ("direct", "fast", "unrolled")
# Pixels of padding: a whole number of either tile, and more than either network crops.
RIM = 36


def by_peer(network: torch.nn.Module) -> Callable[[Tensor, camsim.Camera], Tensor]:
    def run(raw: Tensor, camera: camsim.Camera) -> Tensor:
        # It gives no result near the borders. They are padded with the mosaic of a mirrored first estimate.
        padded = torch.nn.functional.pad(solvers.restore(raw, camera, "direct"), [RIM] * 4, "reflect")
        mosaic = camera(padded)
        mosaic[..., RIM:-RIM, RIM:-RIM] = raw
        masks = torch.cat([camera(torch.ones_like(padded) * band[:, None, None]) for band in torch.eye(3)], 1)
        image = network(mosaic * masks)
        top, left = ((found - wanted) // 2 for found, wanted in zip(image.shape[2:], raw.shape[2:], strict=True))
        return image[..., top : top + raw.shape[2], left : left + raw.shape[3]]

    return run


@torch.no_grad()
def main(kodak: Path) -> None:
    """Mean PSNRs of the 8-bit values as stored, without a 10-pixel border."""
    scenes = training.read_scenes(kodak, 3)
    row("Tile", "demosaicnet", *METHODS)
    row(*["---"] * (2 + len(METHODS)))
    for name, tile in TILES.items():
        camera = camsim.Camera(bands=list("RGB"), cfa={"tile": tile})
        methods = {method: method for method in METHODS} | ({"peer": by_peer(PEERS[name]())} if name in PEERS else {})
        means = solvers.evaluate(scenes, camera, methods, encoded=True, border=10).means
        row(name, *(means[method]["PSNR"] if method in means else "" for method in ("peer", *METHODS)))


if __name__ == "__main__":
    cyclopts.run(main)
