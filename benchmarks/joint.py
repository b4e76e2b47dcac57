"""A joint design against each single-factor one, with the same scenes, steps and solver."""

import cyclopts

from training import design
from training.shipped import find_recipe

from common import row


def main(recipe: str = "joint", reflectances: str | None = None) -> None:
    """`reflectances` is a curves file to paint the rendered scenes with."""
    plan = design.JointRecipe.load(find_recipe(recipe)).changed(recipe, data={"reflectances": reflectances})
    row("learned, with the solver", "PSNR on unseen scenes")
    row("---", "---")
    for factors in ([], ["layout"], ["curves"], ["defocus"], ["layout", "curves", "defocus"]):
        single = plan.changed(recipe, factors=factors, shuffle=None if "layout" in factors else 0)
        row(", ".join(factors) or "nothing else", design.design_joint(single).scores["designed"]["PSNR"])


if __name__ == "__main__":
    cyclopts.run(main)
