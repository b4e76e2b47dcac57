"""`camsim design ...`. Each writes a camera file, and beside it a figure and scores on unseen scenes.

Run one again to resume it; run it under `torchrun -m camsim` to use several devices.
"""

from collections.abc import Callable
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from camsim.atomic import refuse_existing
from camsim.commands.common import Layout, Output, Several, given, naming, progress_bar
from camsim.errors import InputError
from training.commands.common import check_output, deliver
from training.shipped import find_recipe

if TYPE_CHECKING:
    from training.design.common import DesignRecipe
    from training.result import Result


def _designs() -> "dict[str, tuple[type[DesignRecipe], Callable[..., Result]]]":
    from training import design

    return {
        "cfa": (design.CfaRecipe, design.design_cfa),
        "defocus": (design.DefocusRecipe, design.design_defocus),
        "sensitivity": (design.SensitivityRecipe, design.design_sensitivity),
        "joint": (design.JointRecipe, design.design_joint),
        "camera": (design.CameraRecipe, design.design_camera),
    }


def _load(name: str, path: Path) -> "DesignRecipe":
    from camsim.model.schema import CameraFile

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
    try:
        CameraFile.load(path)
    except InputError:
        raise errors[name] from None
    raise InputError(f"{path}: is a camera file, not a recipe; pass it as --camera")


def _run(
    name: str, recipe: str, output: Path, data: list[str] | None, device: str | None, overwrite: bool, **changes: Any
) -> None:
    from camsim.devices import find_device
    from training.design.camera_recipe import MOST_POINTS
    from training.design.cfa import USUAL, CfaRecipe
    from training.fit.runs import process_group

    path, place = find_recipe(recipe), find_device(device or "auto")
    plan = _load(name, path).changed(path, data={"folders": data}, **changes)
    variants = tuple(USUAL[plan.bands]) if isinstance(plan, CfaRecipe) else ()
    if getattr(plan, "front", None):
        variants = tuple(f"front-{place + 1}" for place in range(MOST_POINTS))
        refuse_existing(output.with_suffix(".fit.html"), overwrite)
    check_output(output, overwrite, path, getattr(plan, "camera", None), variants=variants)
    checkpoint = output.with_name(f"{output.stem}.checkpoint.safetensors")
    with (
        process_group(place) as rank,
        naming(path if path == Path(recipe) else f"recipe {recipe}"),
        progress_bar("Designing") as update,
    ):
        result = _designs()[name][1](plan, update, device=place, checkpoint=checkpoint)
    if rank == 0:
        deliver(result, output)
        # Remove the checkpoints, which are numbered consecutively, one for each optimisation.
        checkpoint.unlink(missing_ok=True)
        for numbered in takewhile(Path.exists, (checkpoint.with_stem(f"{checkpoint.stem}-{n}") for n in count())):
            numbered.unlink()
        # Remove variants left by an earlier run, which would be mistaken for this one's.
        for name in set(variants) - set(result.variants):
            output.with_suffix(f".{name}.toml").unlink(missing_ok=True)


def camera(
    recipe: str = "camera",
    /,
    *,
    output: Output,
    camera: str | None = None,
    data: Several | None = None,
    cubes: Several | None = None,
    max_delta_e: float | None = None,
    front: Literal["delta_e", "ir"] | None = None,
    seed: int | None = None,
    steps: int | None = None,
    device: str | None = None,
    overwrite: bool = False,
) -> None:
    """Design any camera: its layout, filters or curves, defocus and f-number, within limits of manufacture.

    Args:
        recipe: a recipe file, or a name from `camsim recipes`.
        output: the new camera file.
        camera: the start, in place of the recipe's.
        data: in place of the recipe's: folders of pictures; a camera with curves also takes spectral cubes.
        cubes: real spectral scenes, on which the result is scored too.
        max_delta_e: the most colour error by day; by default 1 more than the best standard tile's.
        front: also write the cameras that trade PSNR best against delta_e, or colour against ir, and a page of them.
        seed: in place of the recipe's.
        steps: in place of the recipe's.
        device: auto (the default), cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    more = {"camera": camera, "cubes": cubes, "max_delta_e": max_delta_e, "front": front}
    _run("camera", recipe, output, data, device, overwrite, steps=steps, seed=seed, **more)


def cfa(
    recipe: str = "cfa",
    /,
    *,
    output: Output,
    data: Several | None = None,
    seed: int | None = None,
    steps: int | None = None,
    device: str | None = None,
    overwrite: bool = False,
) -> None:
    """Design a filter layout, and its linear demosaicker (NEW.fit.safetensors, for --method).

    Args:
        recipe: a recipe file, or a name from `camsim recipes`.
        output: the new camera file.
        data: folders of RGB or RGB+NIR scenes, in place of the recipe's.
        seed: in place of the recipe's.
        steps: in place of the recipe's.
        device: auto (the default), cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    _run("cfa", recipe, output, data, device, overwrite, steps=steps, seed=seed)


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
    steps: int | None = None,
    device: str | None = None,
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
        steps: in place of the recipe's.
        device: auto (the default), cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    from camsim.devices import find_device
    from camsim.io.raw.file import RawFile
    from camsim.model.camera import Camera
    from solvers.runtime.restoration import with_noise
    from training import design

    if (probe is None and given(layout)) or (probe is not None and (recipe or data or (seed, steps) != (None, None))):
        raise InputError(
            "a probe and its layout cannot be used with a recipe, --data, --steps or --seed; drop one or the other"
        )
    check_output(output, overwrite, camera)
    if probe is None:
        _run("defocus", recipe or "defocus", output, data, device, overwrite, steps=steps, seed=seed, camera=camera)
        return
    frame = RawFile(probe, None if camera is None else Camera.load(camera), **given(layout))[0]
    with naming(probe):
        place = find_device(device or "auto")
        result = design.design_from_probe(frame.raw.to(place), with_noise(frame.raw, frame.camera).to(place))
    deliver(result, output)


def sensitivity(
    recipe: str = "sensitivity",
    /,
    *,
    output: Output,
    data: Several | None = None,
    snr: float | None = None,
    seed: int | None = None,
    steps: int | None = None,
    device: str | None = None,
    overwrite: bool = False,
) -> None:
    """Design spectral sensitivity curves for the least colour error at a noise level.

    Args:
        recipe: a recipe file, or a name from `camsim recipes`.
        output: the new camera file.
        data: scene cubes (CAVE folders, ENVI, .mat, .npy), in place of the recipe's.
        snr: in dB, in place of the recipe's.
        seed: in place of the recipe's.
        steps: in place of the recipe's.
        device: auto (the default), cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    _run("sensitivity", recipe, output, data, device, overwrite, steps=steps, seed=seed, snr=snr)


def joint(
    recipe: str = "joint",
    /,
    *,
    output: Output,
    data: Several | None = None,
    seed: int | None = None,
    steps: int | None = None,
    device: str | None = None,
    overwrite: bool = False,
) -> None:
    """Design layout, curves and defocus together, through the direct or the unrolled solver.

    Args:
        recipe: a recipe file, or a name from `camsim recipes`.
        output: the new camera file.
        data: scene cubes (CAVE folders, ENVI, .mat, .npy), in place of the recipe's.
        seed: in place of the recipe's.
        steps: in place of the recipe's.
        device: auto (the default), cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    _run("joint", recipe, output, data, device, overwrite, steps=steps, seed=seed)
