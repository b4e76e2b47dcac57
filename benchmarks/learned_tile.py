"""A 4x4 colour tile learned together with its network, beside Bayer with the same training (Henz et al. 2018)."""

from pathlib import Path

import cyclopts
import torch

import camsim
import solvers
import training
from training import design

from common import row


def main(scenes: Path, kodak: Path, network: str = "fast", steps: int = 2500, output: Path | None = None) -> None:
    """Both tiles start from the shipped network, and train on the pictures in `scenes`, without noise or blur.

    `output` is a folder for the learned camera and its weights.
    """
    pictures, unseen = training.read_scenes(scenes, 3), training.read_scenes(kodak, 3)
    # Descent does not find its way from Bayer, so it starts from the tile that suits a linear demosaicker best.
    linear = design.CfaRecipe(
        bands=3, restarts=3, steps=300, rate=0.15, data={"folders": [str(scenes)], "unseen": 0.05}
    )
    starts = {"Bayer": camsim.Camera.load("grbg"), "Learned": design.design_cfa(linear).camera.replace(noise=None)}
    search = design.Search(steps=steps, rate=0.003, batch=4, patch=66, encoded=True, solver_rate=0.004)
    row("Tile", "PSNR, dB", "with raw values of 8 bits")
    row("---", "---", "---")
    for name, start in starts.items():
        solver = solvers.load_weights(f"{network}-rgb")
        usual, solver.margin = solver.margin, 4
        tile = design.Design(start, "filters" if name == "Learned" else ())
        camera = design.optimize(tile, "restored", pictures, solver=solver, search=search).finished()
        solver.margin, rounded = usual, camera.replace(levels={"white": 255})
        with torch.no_grad():
            each = [
                solvers.evaluate(unseen, c, {"": solver}, encoded=True, border=10).means[""] for c in (camera, rounded)
            ]
        row(name, *(scores["PSNR"] for scores in each))
    if output is not None:
        camera.save(output / "learned.toml")
        solvers.save_weights(output / "learned.safetensors", solver)


if __name__ == "__main__":
    cyclopts.run(main)
