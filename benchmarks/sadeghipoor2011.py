"""Table 1 of Sadeghipoor et al. 2011, with an ablation of lambda, and the correlations of its Figure 2."""

from pathlib import Path

import cyclopts

from training import design

from common import row


def main(pairs: Path, restarts: int = 2) -> None:
    """`pairs` is a folder of RGB+NIR scenes. As in the paper, half design and half score, without noise."""
    row("design", "CPSNR (RGB)", "PSNR (NIR)")
    row(*["---"] * 3)
    for weight in (0.0, 0.01, 100.0):
        recipe = design.CfaRecipe(
            nir_weight=weight,
            noise=0,
            restarts=restarts,
            steps=400,
            rate=0.15,
            data={"folders": [str(pairs)], "unseen": 0.5},
        )
        scores = design.design_cfa(recipe).scores
        row(f"lambda = {weight:g}", scores["designed"]["RGB"], scores["designed"]["NIR"])
    for name in ("usual-2x2", "usual-4x4"):
        row(name, scores[name]["RGB"], scores[name]["NIR"])
    print("Correlation of NIR and luminance at 0, 0.1, ... 0.5 cycles per pixel:")
    print(design.band_correlation(recipe.data.pictures(4)[0]).numpy().round(2))


if __name__ == "__main__":
    cyclopts.run(main)
