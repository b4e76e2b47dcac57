"""Programs and files that work with one release must work with every later one."""

import enum
import inspect
import json
import shutil
import tomllib
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pydantic
import pytest
import torch

import solvers
import training
from camsim import Camera
from camsim.cli import build
from solvers.batch.ledger import Report
from training import design

STORED = Path(__file__).with_name("stored")
MODULES = (
    "camsim",
    "camsim.metrics",
    "camsim.spectral",
    "solvers",
    "solvers.batch",
    "training",
    "training.calibration",
    "training.design",
)


def arguments(name, function):
    """A line for each parameter, so that adding an optional one changes no line."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name.startswith("_") or parameter.name in ("self", "args", "kwargs"):
            continue
        plain = isinstance(parameter.default, str | int | float | tuple | None | enum.Enum)
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}" if plain else "=..."
        position = place if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else parameter.kind.name.lower()
        yield f"{name}({position}: {parameter.name}{default})"


def members(name, thing):
    yield name
    if inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel):
        for key, field in thing.model_fields.items():
            nested = [
                kind
                for kind in (field.annotation, *getattr(field.annotation, "__args__", ()))
                if hasattr(kind, "model_fields")
            ]
            yield from members(f"{name}.{key}", nested[0] if nested else None)
    elif inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        yield from arguments(name, thing)
        properties = inspect.getmembers(thing, lambda member: isinstance(member, property | cached_property))
        yield from (f"{name}.{key}" for key, _ in properties if not key.startswith("_"))
        for key in vars(thing) if inspect.isclass(thing) else ():
            if not key.startswith("_") and inspect.isroutine(getattr(thing, key)) and callable(getattr(thing, key)):
                yield from arguments(f"{name}.{key}", getattr(thing, key))


def flags(app, prefix):
    for name in (name for name in app if not name.startswith("-")):
        if app[name].default_command is None:
            yield from flags(app[name], f"{prefix} {name}")
        else:
            for argument in app[name].assemble_argument_collection():
                yield from (
                    f"{prefix} {name} {flag}"
                    for flag in argument.names
                    if flag != "*" and not flag.startswith(("--no-", "--empty-"))
                )


def exports():
    return [(module, name) for module in MODULES for name in import_module(module).__all__]


def surface():
    lines = {
        line for module, name in exports() for line in members(f"{module}.{name}", getattr(import_module(module), name))
    }
    return lines | set(flags(build(), "$ camsim"))


def test_the_public_surface_is_as_recorded():
    recorded = set((STORED / "surface.txt").read_text().splitlines())
    assert not recorded - surface(), "these would break users' programs"
    assert not surface() - recorded, "add these lines to surface.txt: they are now promised"


def test_the_api_page_lists_every_export():
    page = (STORED.parent.parent / "docs/api.md").read_text()
    assert [name for _, name in exports() if f"`{name}`" not in page] == []


def test_a_stored_camera_opens_whole(tmp_path):
    Camera.load(STORED / "camera-1.toml").save(tmp_path / "again.toml")
    assert tomllib.loads((tmp_path / "again.toml").read_text()) == tomllib.loads((STORED / "camera-1.toml").read_text())


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("train", training.Recipe),
        ("cfa", design.CfaRecipe),
        ("defocus", design.DefocusRecipe),
        ("sensitivity", design.SensitivityRecipe),
        ("joint", design.JointRecipe),
    ],
)
def test_stored_recipes_open_whole(name, kind):
    path = STORED / f"recipe-{name}-1.toml"
    assert kind.load(path).plain() == tomllib.loads(path.read_text())


def outputs(weights):
    """A few values of what these weights make of a fixed scene."""
    camera = Camera.load(STORED / "camera-1.toml")
    scene = torch.arange(4 * 24 * 24.0).mul(0.37).sin().view(1, 4, 24, 24) / 8 + 0.3
    return solvers.restore(camera.irradiance(scene), camera, weights).flatten()[::37].tolist()


def test_stored_weights_give_the_same_image():
    assert outputs(STORED / "weights-1.safetensors") == pytest.approx(
        json.loads((STORED / "weights-1.json").read_text()), abs=2e-3
    )


def other_outputs(kind):
    weights, camera = STORED / f"weights-{kind}-1.safetensors", Camera.load("rggb").replace(noise={"read": 0.01})
    scene = torch.arange(3 * 24 * 24.0).mul(0.37).sin().view(1, 3, 24, 24) / 8 + 0.3
    raw, mono = camera.irradiance(scene), scene.mean(1, keepdim=True)
    if kind == "guided":
        image = solvers.restore_guided(scene, mono, weights, 0.1)
    elif kind == "fusion":
        aligned = solvers.Alignment(torch.zeros(1, 2, 24, 24), torch.ones_like(mono), torch.ones_like(mono), (0, 0.01))
        image = solvers.fuse(raw, mono, camera, weights, alignment=aligned)
    elif kind == "own":
        solver = solvers.ADMM(solvers.Direct(3), [solvers.TotalVariation(3), torch.nn.Conv2d(3, 3, 1)], 2)
        image = solvers.restore(raw, camera, solvers.load_weights(weights, into=solver))
    else:
        image = solvers.restore(raw, camera, weights)
    return image.flatten()[::97].tolist()


@pytest.mark.parametrize("kind", ["guided", "fusion", "window", "full", "own"])
def test_stored_weights_of_every_kind_give_the_same_image(kind):
    assert other_outputs(kind) == pytest.approx(
        json.loads((STORED / "weights-others-1.json").read_text())[kind], abs=2e-3
    )


def test_a_stored_checkpoint_resumes(tmp_path):
    shutil.copy(STORED / "checkpoint-1.safetensors", tmp_path / "checkpoint.safetensors")
    recipe = training.Recipe.load(STORED / "recipe-train-1.toml").changed("", schedule={"steps": 5})
    assert [row["step"] for row in training.train(recipe, tmp_path)] == [4, 5]


def test_a_stored_report_is_understood(tmp_path):
    shutil.copy(STORED / "report-1.jsonl", tmp_path / "report.jsonl")
    assert Report(tmp_path, 0).writers["a.npy"]["status"] == "done"


@pytest.mark.parametrize("reach", [0, 16])
def test_shipped_constants_fill_each_model_that_they_were_released_for(reach, tmp_path):
    shipped = solvers.load_weights("full-rgb").priors[0].log_weight
    assert torch.equal(
        solvers.load_weights("full-rgb", into=solvers.Full(3, reach=reach)).priors[0].log_weight, shipped
    )
    recipe = training.Recipe(
        start_from="full-rgb",
        model={"kind": "full", "bands": 3, "reach": reach},
        data={"synthetic": 2, "patch": 16, "batch": 1},
        schedule={"steps": 1, "rate": 1e-6, "validation_batches": 1},
    )
    training.train(recipe, tmp_path)
    trained = solvers.load_weights(tmp_path / "weights.safetensors")
    assert torch.allclose(trained.priors[0].log_weight, shipped, atol=1e-2)
