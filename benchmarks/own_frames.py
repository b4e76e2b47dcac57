"""Fine-tuning without true images, on a simulated camera whose file is wrong."""

from pathlib import Path

import cyclopts
import numpy as np
import torch

import camsim
import solvers
import training
from camsim import metrics

from common import centres, row


def main(filmed: Path, unseen: Path, network: str = "fast", steps: int = 150, rate: float = 0.0004) -> None:
    """Both folders hold RGB+NIR pairs. Eight scenes of the first are filmed hand-held, three frames each."""
    stated = camsim.Camera.load("rgbir-2x2").replace(noise={"shot": 5e-4, "read": 3e-3})
    noise = {"shot": 2e-3, "read": 8e-3, "poisson": True, "kurtosis": 6, "row": 2e-3}
    actual = stated.replace(noise=noise, optics={"defocus": [0.8, 0.7, 0.8, 2.3]})
    rng, generator, frames = np.random.default_rng(0), torch.Generator().manual_seed(0), []
    large = [scene for scene in centres(filmed, 4, 224) if scene.shape[2:] == (224, 224)]
    for scene in large[:: max(1, len(large) // 8)][:8]:
        for _ in range(3):
            shake = (
                torch.from_numpy(rng.uniform(-3, 3, 2)).float()[None, :, None, None].expand(-1, -1, *scene.shape[2:])
            )
            frames.append(actual(camsim.warp(camsim.decode_srgb(scene), shake), generator))
    truths = centres(unseen, 4, 256)
    raws = [actual(camsim.decode_srgb(truth), generator) for truth in truths]

    @torch.no_grad()
    def score(name: str, method: str | solvers.Solver, camera: camsim.Camera | None) -> None:
        images = [
            solvers.restore(raw, camera or solvers.with_noise(raw, stated.replace(noise=None)), method) for raw in raws
        ]
        pair = camsim.encode_srgb(torch.cat(images).clamp(0, 1)), torch.cat(truths)
        row(name, *(float(metrics.psnr(*(v[:, part] for v in pair)).mean()) for part in (slice(3), slice(3, 4))))

    row("", "RGB, dB", "NIR, dB")
    row("---", "---", "---")
    score("Shipped, with the wrong file", network, stated)
    score("Shipped, with the noise estimated", network, None)
    score("Shipped, with the true file", network, actual)
    for name, used in (("single frames", frames[::3]), ("neighbouring frames", frames)):
        model = solvers.load_weights(f"{network}-rgbi")
        schedule = training.Schedule(steps=steps, batches=1, rate=rate, spectra_every=8)
        training.Trainer(model, training.FramesTask(used, stated), schedule).run()
        score(f"Tuned on {name}, with the wrong file", model, stated)


if __name__ == "__main__":
    cyclopts.run(main)
