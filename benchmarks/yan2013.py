"""Guided denoising beside CBM3D, and with a guide that is faulty in the ways that Yan et al. 2013 describe."""

import importlib.util
from pathlib import Path

import cyclopts
import torch

import solvers
from camsim import metrics

from common import centres, row

METHODS = ("guided-filter", "scale-map", "learned")


def cbm3d(noisy: torch.Tensor, sigma: float) -> torch.Tensor:
    """Its authors' own implementation, which has no guide."""
    import bm3d

    images = [torch.from_numpy(bm3d.bm3d_rgb(image.permute(1, 2, 0).numpy(), sigma)) for image in noisy]
    return torch.stack(images).permute(0, 3, 1, 2).to(noisy)


@torch.no_grad()
def main(pairs: Path, method: str = "learned", sigma: float = 25) -> None:
    """`pairs` is a folder of RGB+NIR scenes, of which the central 256x256 is used. `sigma` is of 255."""
    truth, guide = torch.cat(centres(pairs, 4, 256)).split(3, 1)
    noisy = truth + sigma / 255 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    images = {name: solvers.restore_guided(noisy, guide, name, sigma / 255) for name in METHODS}
    if importlib.util.find_spec("bm3d"):
        images["CBM3D"] = cbm3d(noisy, sigma / 255)
    row(*images)
    row(*(float(metrics.psnr(image.clamp(0, 1), truth).mean()) for image in images.values()))

    places = torch.arange(256)
    third = (places // 40 + places[:, None] // 56) % 3 == 0
    guides = {
        "true": guide,
        "reversed": 1 - guide,
        "a third in shadow": torch.where(third, 0.3 * guide, guide),
        "a third blown out": torch.where(third, 1.0, guide),
        "shifted by 1": guide.roll(1, 3),
        "shifted by 2, 2": guide.roll((2, 2), (2, 3)),
        "flat": torch.full_like(guide, 0.5),
        "of another scene": guide.roll(1, 0),
    }
    row("guide", "PSNR")
    row("---", "---")
    for name, faulty in guides.items():
        image = solvers.restore_guided(noisy, faulty, method, sigma / 255).clamp(0, 1)
        row(name, float(metrics.psnr(image, truth).mean()))


if __name__ == "__main__":
    cyclopts.run(main)
