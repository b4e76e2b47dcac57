"""`camsim train`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from camsim.atomic import atomic, refuse_existing
from camsim.commands.common import Output, Several, naming, progress_bar, say
from camsim.host import process_share
from training.shipped import find_recipe

if TYPE_CHECKING:
    from training.learning.trainer import History


def train(
    recipe: str,
    /,
    *,
    output: Output | None = None,
    data: Several | None = None,
    frames: Several | None = None,
    camera: str | None = None,
    steps: int | None = None,
    device: str = "auto",
    seed: int | None = None,
    workers: int | None = None,
    tensorboard: bool = False,
) -> None:
    """Train a solver. Run it again to resume; run it under `torchrun -m camsim` to use several devices.

    To fit the shipped network to your camera: camsim train fine-tune --camera mine.toml --data scenes

    Args:
        recipe: a recipe file, or a name from `camsim recipes`.
        output: the folder for weights.safetensors, the checkpoint, metrics and curves.png; runs/RECIPE by default.
        data: folders of scenes, in place of the recipe's.
        frames: raw files or folders of --camera, to learn from without scenes. See the recipe own-frames.
        camera: train for this camera file or preset, in place of the recipe's cameras.
        steps: in place of the recipe's.
        device: auto, cpu, cuda, cuda:N or mps.
        seed: of the first weights and of every batch, in place of the recipe's.
        workers: processes that draw batches ahead, in place of the recipe's. They change no result.
        tensorboard: also log to TensorBoard, in the output folder.
    """
    from camsim.devices import find_device
    from training.fit.runs import process_group
    from training.learning import recipe as recipes
    from training.learning.trainer import History

    path = find_recipe(recipe)
    plan = recipes.Recipe.load(path).changed(
        path,
        camera=camera,
        data={"folders": data, "frames": frames},
        schedule={"steps": steps, "seed": seed, "workers": workers},
    )
    folder, place, rank = output or Path("runs") / path.stem, find_device(device), process_share()[0]
    if not (folder / "checkpoint.safetensors").exists():
        refuse_existing(folder / "weights.safetensors", False)

    def report(history: History) -> None:
        if rank == 0:
            line = "step {step}: training {train_db:.2f} dB, validation {validation_db:.2f} dB, {seconds:.0f} s"
            say(line.format(**history[-1]))
            _write_metrics(folder, history)

    with process_group(place), naming(path), progress_bar("Training", plan.schedule.steps) as update:
        history = recipes.train(plan, folder, place, update, report, tensorboard=tensorboard)
    if rank == 0:
        _write_metrics(folder, history)
        say(f"Wrote {folder / 'weights.safetensors'}; pass it as --method")


def _write_metrics(folder: Path, history: "History") -> None:
    from camsim.rendering.figures import panels, save_figure

    with atomic(folder / "metrics.json") as temporary:
        temporary.write_text(json.dumps({"format": 1, "history": history}, indent=1) + "\n")
    figure, axes = panels(1, 1, (6, 4))
    for key, label in (("train_db", "training"), ("validation_db", "validation")):
        axes[0, 0].plot([row["step"] for row in history], [row[key] for row in history], ".-", label=label)
    axes[0, 0].set(xlabel="step", ylabel="PSNR, dB")
    axes[0, 0].legend()
    save_figure(figure, folder / "curves.png")
