"""A joint design against each single-factor one, with the same scenes, steps and solver."""

import cyclopts

from training import design
from training.shipped import find_recipe

from common import row


def main(recipe: str = "joint") -> None:
    plan = design.JointRecipe.load(find_recipe(recipe))
    row("learned, with the solver", "PSNR on unseen scenes")
    row("---", "---")
    for factors in ([], ["layout"], ["curves"], ["defocus"], ["layout", "curves", "defocus"]):
        row(
            ", ".join(factors) or "nothing else",
            design.design_joint(plan.changed(recipe, factors=factors)).scores["designed"]["PSNR"],
        )


if __name__ == "__main__":
    cyclopts.run(main)
