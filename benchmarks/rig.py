"""A colour and a mono camera in one solve, beside `fuse`; and the mono camera's filter, learned through that solve."""

from pathlib import Path

import cyclopts
import numpy as np
import torch

import camsim
import solvers
from camsim.model.stereo import second_view

from common import decibels, row


def pairs(stereo: Path) -> list[tuple[torch.Tensor, ...]]:
    """Each pair's two views in linear light, and the left one's disparity."""
    found = []
    for folder in sorted(path for path in stereo.iterdir() if path.is_dir()):
        left, right, codes = (
            torch.from_numpy(camsim.read_image(folder / f"{name}.png"))[None] for name in ("left", "right", "disp_left")
        )
        found.append(
            (*map(camsim.decode_srgb, (left, right)), codes * 255 / (4 if folder.name in ("cones", "teddy") else 3))
        )
    return found


def main(stereo: Path, steps: int = 40) -> None:
    """`stereo` holds Middlebury's pairs, as for li2019.py. Figures are PSNRs in dB."""
    colour = camsim.Camera.load("rggb").replace(noise={"shot": 8e-3, "read": 1.2e-2})
    cfa, noise = {"tile": ["W"], "filters": {"W": [0.38, 0.34, 0.28]}}, {"shot": 8e-3 / 3, "read": 4e-3}
    rig = camsim.StereoRig(colour, camsim.Camera(bands=list("RGB"), cfa=cfa, noise=noise))
    generator, scenes, scores = torch.Generator().manual_seed(0), pairs(stereo), []
    row("colour alone", "fuse", "one solve, flow from align", "one solve, of a view rendered by the true disparity")
    with torch.no_grad():
        for left, right, disparity in scenes:
            frames = colour(left, generator), rig.mono(right, generator)
            aligned = solvers.align(*frames, colour)
            # The reliability is of the colour view's pixels, and a weight is of the mono frame's.
            weight = second_view(aligned.reliability, aligned.flow)[0].clamp(0, 1) ** 4
            second = camsim.Measurement(rig.mono, disparity=aligned.flow, weight=weight / 2)
            images = [solvers.restore(frames[0], colour), solvers.fuse(*frames, colour, alignment=aligned)]
            images += [solvers.restore(frames, [colour, second])]
            images += [solvers.restore(rig(left, disparity, generator), rig.measurements(disparity))]
            scores.append([decibels(image, left) for image in images])
    row(*np.mean(scores, 0).tolist())

    # The filter may pass any share of each band, but a fixed amount of light in all.
    logits, rng = torch.zeros(3, requires_grad=True), np.random.default_rng(0)
    optimizer = torch.optim.Adam([logits], 0.1)

    def quality(shares: torch.Tensor, left: torch.Tensor, disparity: torch.Tensor, seed: int) -> torch.Tensor:
        own = camsim.StereoRig(colour, rig.mono.replace(cfa={"filters": {"W": shares}}))
        frames = own(left, disparity, torch.Generator().manual_seed(seed))
        image = solvers.restore(frames, own.measurements(disparity), "direct")
        return camsim.metrics.psnr(*(camsim.encode_srgb(each.clamp(0, 1)) for each in (image, left))).mean()

    start = torch.tensor([0.1, 0.8, 0.1])
    logits.data = start.log()
    for step in range(steps):
        left, _, disparity = scenes[2 * (step % (len(scenes) // 2))]
        y, x = rng.integers(0, 200, 2)
        window = (..., slice(y, y + 96), slice(x, x + 128))
        optimizer.zero_grad()
        (-quality(logits.softmax(0), left[window], disparity[window], step)).backward()
        optimizer.step()
    row("the mono filter", "R, G, B", "by direct, on the other pairs")
    with torch.no_grad():
        for name, shares in (("green", start), ("learned", logits.softmax(0))):
            unseen = [float(quality(shares, left, disparity, 0)) for left, _, disparity in scenes[1::2]]
            row(name, ", ".join(f"{share:.2f}" for share in shares), float(np.mean(unseen)))


if __name__ == "__main__":
    cyclopts.run(main)
