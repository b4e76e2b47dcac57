"""`camsim design ...`. Each writes a camera file, and beside it a figure and scores on unseen scenes."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from camsim.commands.common import Layout, Output, Several, given, naming, progress_bar
from camsim.errors import InputError
from training.commands.common import check_output, deliver
from training.shipped import find_recipe

if TYPE_CHECKING:
    from training.result import Result


def _designs() -> "dict[str, tuple[Any, Callable[..., Result]]]":
    from training import design

    return {
        "cfa": (design.CfaRecipe, design.design_cfa),
        "defocus": (design.DefocusRecipe, design.design_defocus),
        "sensitivity": (design.SensitivityRecipe, design.design_sensitivity),
        "joint": (design.JointRecipe, design.design_joint),
    }


def _load(name: str, path: Path) -> Any:
    errors = {}
    for other in (name, *_designs()):
        try:
            plan = _designs()[other][0].load(path)
        except InputError as error:
            errors[other] = error
            continue
        if other != name:
            raise InputError(f"{path}: is not a recipe for this design; run it with `design {other}`")
        return plan
    raise errors[name]


def _run(name: str, recipe: str, output: Path, data: list[str] | None, overwrite: bool, **changes: Any) -> None:
    from training.design.cfa import USUAL

    path = find_recipe(recipe)
    plan = _load(name, path).changed(path, data={"folders": data}, **changes)
    check_output(output, overwrite, path, variants=tuple(USUAL[plan.bands]) if name == "cfa" else ())
    with naming(recipe), progress_bar("Designing") as update:
        result = _designs()[name][1](plan, update)
    deliver(result, output)


def cfa(
    recipe: str = "cfa",
    /,
    *,
    output: Output,
    data: Several | None = None,
    seed: int | None = None,
    overwrite: bool = False,
) -> None:
    """Design a filter layout, and its linear demosaicker (NEW.fit.safetensors, for --method).

    Args:
        recipe: a recipe file, or a name from `camsim recipes`.
        output: the new camera file.
        data: folders of RGB or RGB+NIR scenes, in place of the recipe's.
        seed: in place of the recipe's.
        overwrite: replace earlier results.
    """
    _run("cfa", recipe, output, data, overwrite, seed=seed)


def defocus(
    recipe: str | None = None,
    /,
    *,
    output: Output,
    data: Several | None = None,
    camera: str | None = None,
    probe: Path | None = None,
    seed: int | None = None,
    layout: Layout | None = None,
    overwrite: bool = False,
) -> None:
    """Find the defocus that trades aliasing against blur best: over a set of scenes, or for one probe frame.

    Args:
        recipe: a recipe file, or a name from `camsim recipes`; "defocus" by default.
        output: the new camera file.
        data: folders of scenes, in place of the recipe's.
        camera: in place of the recipe's; with --probe, the camera as it took that frame.
        probe: a raw frame of the scene, to choose a radius for, in place of a recipe.
        seed: in place of the recipe's.
        overwrite: replace earlier results.
    """
    from camsim.analysis.frames import RawFile
    from camsim.camera import Camera
    from solvers.restoration import with_noise
    from training import design

    if (probe is None and given(layout)) or (probe is not None and (recipe or data or seed is not None)):
        raise InputError(
            "a probe frame and its layout cannot be used with a recipe, --data or --seed; drop one or the other"
        )
    check_output(output, overwrite, camera)
    if probe is None:
        _run("defocus", recipe or "defocus", output, data, overwrite, seed=seed, camera=camera)
        return
    frame = RawFile(probe, None if camera is None else Camera.load(camera), **given(layout))[0]
    with naming(probe):
        result = design.design_from_probe(frame.raw, with_noise(frame.raw, frame.camera))
    deliver(result, output)


def sensitivity(
    recipe: str = "sensitivity",
    /,
    *,
    output: Output,
    data: Several | None = None,
    snr: float | None = None,
    seed: int | None = None,
    overwrite: bool = False,
) -> None:
    """Design spectral sensitivity curves for the least colour error at a noise level.

    Args:
        recipe: a recipe file, or a name from `camsim recipes`.
        output: the new camera file.
        data: scene cubes (CAVE folders, ENVI, .mat, .npy), in place of the recipe's.
        snr: in dB, in place of the recipe's.
        seed: in place of the recipe's.
        overwrite: replace earlier results.
    """
    _run("sensitivity", recipe, output, data, overwrite, seed=seed, snr=snr)


def joint(
    recipe: str = "joint",
    /,
    *,
    output: Output,
    data: Several | None = None,
    seed: int | None = None,
    overwrite: bool = False,
) -> None:
    """Design layout, curves and defocus together, through the direct or the unrolled solver.

    Args:
        recipe: a recipe file, or a name from `camsim recipes`.
        output: the new camera file.
        data: scene cubes (CAVE folders, ENVI, .mat, .npy), in place of the recipe's.
        seed: in place of the recipe's.
        overwrite: replace earlier results.
    """
    _run("joint", recipe, output, data, overwrite, seed=seed)
