"""Colour + mono fusion on Middlebury pairs: the gain, and the mask's precision and recall."""

from pathlib import Path

import cyclopts
import numpy as np
import torch

import camsim
import solvers
from camsim import metrics
from camsim.imaging.color import decode_srgb, encode_srgb
from camsim.io.pictures.images import read_image
from camsim.model.stereo import second_view

from common import row


@torch.no_grad()
def main(stereo: Path, methods: str = "transfer,learned") -> None:
    """`stereo` has a folder per pair: left.png, right.png, disp_left.png (times 4 for cones and teddy, else 3).

    A pixel is rightly aligned if it is visible in both views, and its flow is within a pixel of the truth.
    """
    colour = camsim.Camera.load("rggb").replace(noise={"shot": 8e-3, "read": 1.2e-2})
    mono = camsim.Camera(
        bands=list("RGB"),
        cfa={"tile": ["W"], "filters": {"W": [0.38, 0.34, 0.28]}},
        noise={"shot": 8e-3 / 3, "read": 4e-3},
    )
    rivals = {m: {"transfer": "full", "learned": "unrolled"}[m] for m in methods.split(",") if m}
    generator, rows = torch.Generator().manual_seed(0), []
    row(
        "pair",
        "rightly aligned",
        "precision of W",
        "recall of W",
        *(f"{m} over {rival}, dB" for m, rival in rivals.items()),
    )
    row(*["---"] * (4 + len(rivals)))
    for folder in sorted(p for p in stereo.iterdir() if p.is_dir()):
        left, right, codes = (
            torch.from_numpy(read_image(folder / f"{name}.png"))[None] for name in ("left", "right", "disp_left")
        )
        disparity = codes * 255 / (4 if folder.name in ("cones", "teddy") else 3)
        raw, grey = colour(decode_srgb(left), generator), mono(decode_srgb(right), generator)
        alignment, known = solvers.align(raw, grey, colour), disparity > 0
        error = (alignment.flow - torch.cat([-disparity, 0 * disparity], 1)).norm(dim=1, keepdim=True)
        right_place, trusted = (
            ((error <= 1) & second_view(left, disparity)[1])[known],
            (alignment.reliability > 0.5)[known],
        )
        rows.append([float(v.float().mean()) for v in (right_place, right_place[trusted], trusted[right_place])])
        for method, rival in rivals.items():
            images = solvers.fuse(raw, grey, colour, method, alignment=alignment), solvers.restore(raw, colour, rival)
            fused, alone = (float(metrics.psnr(encode_srgb(image.clamp(0, 1)), left)) for image in images)
            rows[-1].append(fused - alone)
        row(folder.name, *rows[-1])
    row("mean", *np.mean(rows, 0).tolist())


if __name__ == "__main__":
    cyclopts.run(main)
