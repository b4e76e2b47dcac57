"""Training recipes, and running one."""

import json
from collections.abc import Callable
from dataclasses import fields, replace
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import nn

from camsim.errors import InputError
from camsim.host import Progress
from camsim.io.discover import find_files
from camsim.io.raw import RAW_SUFFIXES
from camsim.io.raw.file import RawFile
from camsim.io.tensors import read_tensors
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera
from camsim.model.values import Share
from camsim.text import Format, Table, added
from solvers.linear.band_priors import BandModel
from solvers.methods.catalogue import MOST_SCALE
from solvers.methods.direct import Direct
from solvers.methods.weights import Architecture, read_weights, save_weights, without_later_layers
from solvers.runtime.restoration import with_noise
from training.fit.runs import group_share
from training.learning.cameras import CameraMix
from training.learning.frames import FramesTask
from training.learning.patches import PATCH_MARGIN, hold_out, synthetic_scenes
from training.learning.stream import scenes_within
from training.learning.tasks import GuideTask, RestoreTask, Task
from training.learning.trainer import History, Schedule, Trainer


class Data(Table):
    """Scenes and how they are lit. See `Task` and `RestoreTask`; `validation` is the share held out.

    `memory` is the gigabytes that scenes may take. If the folders hold more, they stream from disk.
    `frames` are the camera's own raw files, folders or patterns, to learn from in place of scenes. See `FramesTask`.
    """

    folders: list[str] = Field(default_factory=list)
    validation: Annotated[float, Field(gt=0, lt=1)] = 0.05
    synthetic: Annotated[int, Field(ge=0, le=10_000)] = 100
    synthetic_share: Share = 0.15
    patch: Annotated[int, Field(ge=16, le=1024)] = 62
    batch: Annotated[int, Field(ge=1)] = 4
    encoded: Share = 0.0
    overexposed: Share = 0.2
    raw_like: Share = added(0.0)
    marked: Share = added(0.0)
    night: Share = added(0.0)
    high_contrast: Share = added(0.0)
    early_clip: Share = added(0.0)
    coloured_print: Share = added(0.0)
    mined: Share = added(0.0)
    stacked: bool = added(False)
    scale: Annotated[int, Field(ge=1, le=MOST_SCALE)] = added(1)
    frames: list[str] | None = added(None)
    memory: Annotated[float, Field(gt=0)] = added(4.0)


class Recipe(Table):
    """A training run.

    Attributes:
        start_from: weights to begin with, a file or a shipped name. Without `model`, they also set it.
            "unrolled" and "fast" are the shipped networks for `camera`'s bands.
        camera: train for this camera file or preset alone, in place of random `cameras`.
    """

    format: Format = 1
    start_from: str | None = None
    camera: str | None = None
    model: Architecture | None = None
    data: Data = Data()
    cameras: CameraMix = CameraMix()
    schedule: Schedule = Schedule()


def train(
    recipe: Recipe,
    folder: str | Path,
    device: torch.device | str = "cpu",
    progress: Progress | None = None,
    report: Callable[[History], None] | None = None,
    *,
    tensorboard: bool = False,
) -> History:
    """Run `recipe`, resuming from `folder`'s checkpoint if it has one, and write `weights.safetensors` there.

    The folder also gets `metrics.csv`, and with `tensorboard`, its event files.

    Returns:
        One row of metrics per report. `report` gets the rows so far, as each is made.
    """
    checkpoint = Path(folder, "checkpoint.safetensors")
    camera = None if recipe.camera is None else Camera.load(recipe.camera).to(device)
    architecture, model = _model(recipe, camera, checkpoint)
    tasks = _tasks if recipe.data.frames is None else _frame_tasks
    task, validation = tasks(recipe, architecture, camera)
    facts = recipe.model_dump(mode="json", exclude_none=True)
    identity = json.dumps([facts | {"schedule": None}, camera and camera.file.plain()])
    options: dict[str, Any] = {"log": folder, "tensorboard": tensorboard, "_identity": identity}
    trainer = Trainer(model.to(device), task, recipe.schedule, validation, checkpoint, **options)
    history = trainer.run(progress, report)
    if group_share()[0] == 0:
        save_weights(Path(folder, "weights.safetensors"), trainer.averaged or model, facts)
    return history


def _model(recipe: Recipe, camera: Camera | None, checkpoint: Path) -> tuple[Architecture, nn.Module]:
    source = recipe.start_from
    if source in ("unrolled", "fast"):
        if camera is None:
            raise InputError(f'"{source}" means the network that suits the camera, but there is none; pass --camera')
        if camera.band_order() is None:
            raise InputError(f"{recipe.camera}: no network ships for its bands; train one with the recipe any-bands")
        source = f"{source}-{'rgbi'[: max(3, len(camera.bands))]}"
    stored, tensors = read_weights(source) if source else (None, {})
    architecture = recipe.model or stored or Architecture()
    # A resumed run keeps its checkpoint's layers, even if the shipped weights have a blotch filter that it lacks.
    if architecture.kind == "full" and architecture.reach and _lacks_blotch_filter(checkpoint):
        architecture = architecture.changed("model", reach=0)
    if camera is not None and "bands" not in architecture.model_fields_set and architecture.kind != "guided":
        architecture = architecture.changed("model", bands=len(camera.bands))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.schedule.seed)
        model = architecture.build()
    if architecture.bands > 4:  # `Direct`'s default spectrum is meant for three or four bands
        bands = BandModel(architecture.bands) if camera is None else BandModel.of(camera)
        for start in (part for part in model.modules() if isinstance(part, Direct) and bands.count == part.bands):
            start.spectrum.load_state_dict(bands.spectrum().state_dict())
    own = model.state_dict()
    for name, tensor in without_later_layers(source, tensors, model).items():
        target = next((own[p + name] for p in ("", "start.", "start.direct.") if p + name in own), None)
        # A guide adds input channels, which start at zero.
        if target is None or (target.shape != tensor.shape and architecture.kind != "fusion"):
            raise InputError(f"{recipe.start_from}: does not fit the recipe's model at {name}; remove [model]")
        target.zero_()[tuple(slice(n) for n in tensor.shape)] = tensor
    model.margin = PATCH_MARGIN  # type: ignore[assignment]
    return architecture, model


def _lacks_blotch_filter(checkpoint: Path) -> bool:
    return checkpoint.exists() and not any(".blotches." in name for name in read_tensors(checkpoint, "checkpoint")[0])


def _tasks(recipe: Recipe, architecture: Architecture, camera: Camera | None) -> tuple[Task, Task]:
    data, bands = recipe.data, architecture.bands
    if architecture.kind == "guided":
        if bands != 3 or camera is not None or recipe.cameras != CameraMix():
            raise InputError("a guided model takes 3 bands and no camera; set model.bands = 3, and remove the cameras")
        bands = 4  # the fourth is the guide
    if architecture.kind == "finer" and data.scale == 1:
        raise InputError("a finer model makes results larger; set data.scale")
    if camera is not None and len(camera.bands) != bands:
        raise InputError(f"{recipe.camera}: has {len(camera.bands)} bands, and the model {bands}; set model.bands")
    if camera is not None and stokes_bands(camera.bands):
        raise InputError(f"{recipe.camera}: recipes have no polarised scenes; use `Trainer` with your own task")
    scenes, held = scenes_within(data.folders, camera or bands, data.memory * 1e9, data.validation)
    rendered, held_rendered = hold_out(synthetic_scenes(data.synthetic, bands), data.validation)
    if not (scenes if held else rendered):
        raise InputError("training needs two scenes or more, to validate on one; add some to --data or data.folders")
    common = (scenes, rendered, data.synthetic_share, data.patch, data.batch)
    if architecture.kind == "guided":
        task: Task = GuideTask(*common)
    else:
        options = {key.name: getattr(data, key.name) for key in fields(RestoreTask) if key.kw_only}
        reference = architecture.kind == "fusion"
        task = RestoreTask(*common, camera, recipe.cameras, data.encoded, data.overexposed, reference, **options)
    return task, replace(task, scenes=held, synthetic=held_rendered)


def _frame_tasks(recipe: Recipe, architecture: Architecture, camera: Camera | None) -> tuple[FramesTask, FramesTask]:
    data = recipe.data
    if camera is None or not data.frames:
        raise InputError("this learns from a camera's own raw frames; pass --camera and --frames")
    if unused := sorted(data.model_fields_set - {"frames", "patch", "batch", "memory", "validation"}):
        raise InputError(f"data.{unused[0]} is for scenes, and this learns from raw frames; use the recipe own-frames")
    if architecture.kind in ("guided", "fusion") or architecture.bands != len(camera.bands):
        raise InputError(
            f"{recipe.camera}: needs a model that restores {len(camera.bands)} bands; use fast or unrolled"
        )
    files = (RawFile(path, camera.replace().cpu()) for path in find_files(data.frames, RAW_SUFFIXES)[0])
    frames = (file[index] for file in files for index in range(len(file)))
    first = next(frames)
    # The memory per frame, in frames: the frame, its corrected copy, and two flows with their weights.
    frame_copies = 8
    raws = [first.raw, *(f.raw for f in islice(frames, int(data.memory * 1e9 / frame_copies / first.raw.nbytes)))]
    # With fewer frames than this, none are held out: all are used both for training and for validation.
    enough_frames = 8
    held = max(2, round(data.validation * len(raws))) if len(raws) >= enough_frames else 0
    known = with_noise(first.raw, first.camera)
    task = FramesTask(raws[: len(raws) - held], known, data.patch, data.batch)
    return task, FramesTask(raws[-held:], known, data.patch, data.batch) if held else task
