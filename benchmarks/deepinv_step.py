"""deepinv's own half-quadratic splitting with a TV prior: with our exact step, and with its conjugate gradients."""

import cyclopts
import deepinv
import torch

import camsim
import solvers
import training
from camsim import metrics

from common import row, seconds


@torch.no_grad()
def main(side: int = 256, steps: int = 12, device: str = "cpu") -> None:
    """One rendered scene through the preset rgbir-4x4. Each time is that of a second run."""
    camera = camsim.Camera.load("rgbir-4x4").to(device)
    truth = training.synthetic_scenes(1, 4, size=side, natural=True)[0][None].to(device)
    ours = solvers.deepinv_physics(camera)
    raw = ours(camsim.decode_srgb(truth))
    start = solvers.restore(raw, camera, "sequential")
    # The same operator, with deepinv's own `prox_l2` at its default tolerance.
    theirs = deepinv.physics.LinearPhysics(ours.A, ours.A_adjoint, device=device)
    row("Data step", "Seconds", "PSNR, dB")
    row("---", "---", "---")
    for name, physics in (("conjugate gradients", theirs), ("exact", ours)):
        solver = deepinv.optim.HQS(
            data_fidelity=deepinv.optim.L2(),
            prior=deepinv.optim.TVPrior(n_it_max=4),
            stepsize=100.0,
            lambda_reg=3e-5,
            max_iter=steps,
            custom_init=lambda *_: {"est": (start, start)},
        )
        image = camsim.encode_srgb(solver(raw, physics).clamp(0, 1))
        row(name, seconds(lambda s=solver, p=physics: s(raw, p), raw.device), float(metrics.psnr(image, truth)))


if __name__ == "__main__":
    cyclopts.run(main)
