"""Trained solvers: their description, their weights files, and the ones that ship."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import nn

from camsim.errors import InputError
from camsim.io.tensors import read_tensors, write_tensors
from camsim.text import Table
from camsim.torch_tools import is_readable, untransformed
from solvers.methods.direct import Direct
from solvers.methods.fast import Fast
from solvers.methods.finer import Finer
from solvers.methods.full import Full
from solvers.methods.guided import GuidedNetwork
from solvers.methods.unrolled import Unrolled
from solvers.methods.window import WindowDemosaic

SHIPPED = Path(__file__).parent.with_name("weights")

_KINDS: dict[str, Any] = {
    "direct": Direct,
    "fast": Fast,
    "finer": Finer,
    "full": Full,
    "unrolled": Unrolled,
    "fusion": Unrolled,
    "guided": GuidedNetwork,
    "window": WindowDemosaic,
}

_Small = Annotated[int, Field(ge=0, le=64)]


class Architecture(Table):
    """What to build. Sizes that are left out take the class's defaults; see `Unrolled` and `UNet`."""

    kind: Literal["direct", "fast", "full", "unrolled", "fusion", "guided", "window", "finer"] = "unrolled"
    bands: Annotated[int, Field(ge=1, le=64)] = 4
    steps: Annotated[int, Field(ge=1, le=200)] | None = None
    widths: list[Annotated[int, Field(ge=1, le=1024)]] | None = Field(default=None, min_length=1, max_length=5)
    blocks: list[tuple[_Small, _Small]] | None = None
    period: tuple[_Small, _Small] | None = None
    reach: _Small | None = None
    polish: bool | None = None

    def build(self) -> nn.Module:
        sizes = self.model_dump(exclude_none=True, exclude={"kind"})
        try:
            model = _KINDS[self.kind](**sizes, **({"guided": True} if self.kind == "fusion" else {}))
        except (TypeError, ValueError):
            raise InputError(
                f"a {self.kind} model cannot have {sizes}; drop sizes it lacks, and give blocks for each width"
            ) from None
        model._architecture = self  # so that it can be saved and built again
        return model


def save_weights(path: str | Path, model: nn.Module, recipe: dict[str, Any] | None = None) -> None:
    """Write a weights file, with `recipe` as a record of how it was made.

    A `Direct`, `Fast`, `Full` or `Unrolled`, or any model from a recipe, loads from the file alone, also as
    `restore`'s method. Load a model of your own class with `load_weights(path, into=model)`.
    """
    if isinstance(path, nn.Module) or not hasattr(model, "state_dict"):
        raise InputError(f"a {type(model).__name__} cannot be saved as weights; call save_weights(path, model)")
    known = getattr(model, "_architecture", None) or _described(model)
    architecture = known and {"kind": known.kind, "bands": known.bands} | known.plain()
    write_tensors(path, "weights", model.state_dict(), {"architecture": architecture, "recipe": recipe or {}})


def _described(model: nn.Module) -> Architecture | None:
    """The architecture that rebuilds `model`; None if it is a user's class, or if its submodules were replaced."""
    kind = next((name for name, own in _KINDS.items() if type(model) is own), None)
    if kind is None or (sizes := getattr(model, "_sizes", None)) is None:
        return None
    try:
        described = Architecture.check({"kind": "fusion" if getattr(model, "guided", False) else kind} | sizes, "model")
    except InputError:
        return None
    with torch.random.fork_rng(devices=[]):
        both = (described.build(), model)
    parts = [([type(part) for part in each.modules()], [v.shape for v in each.state_dict().values()]) for each in both]
    return described if parts[0] == parts[1] else None


def read_weights(source: str | Path) -> tuple[Architecture, dict[str, torch.Tensor]]:
    path = _locate(source)
    tensors, facts = read_tensors(path, "weights")
    if facts.get("architecture") is None:
        raise InputError(
            f"{path}: is for a solver of your own; load it with load_weights(path, into=solver), "
            "in a function that --method package.module:factory can name"
        )
    return Architecture.check(facts["architecture"], path), tensors


def load_weights(source: str | Path, into: nn.Module | None = None) -> nn.Module:
    """A fresh, trainable model from a weights file or a shipped name such as "unrolled-rgbi"; or `into`, filled."""
    if into is None:
        architecture, tensors = read_weights(source)
        with torch.random.fork_rng(devices=[]):
            into = architecture.build()
    else:
        tensors = without_later_layers(source, read_tensors(_locate(source), "weights")[0], into)
    saved, own = ({name: tuple(t.shape) for name, t in each.items()} for each in (tensors, into.state_dict()))
    if odd := [name for name in saved | own if saved.get(name) != own.get(name)]:
        shapes = f"{odd[0]} is {saved.get(odd[0], 'absent')} here and {own.get(odd[0], 'absent')} there"
        raise InputError(f"{source}: its tensors do not fit the model ({shapes}); build it as it was when it was saved")
    if broken := [name for name, t in tensors.items() if is_readable(t) and not t.isfinite().all()]:
        raise InputError(f"{source}: {broken[0]} holds values that are not numbers; train again, at a lower rate")
    into.load_state_dict(tensors)
    return into


def without_later_layers(
    source: str | Path | None, tensors: dict[str, torch.Tensor], model: nn.Module
) -> dict[str, torch.Tensor]:
    """The `tensors` of `source`, less those of layers added since its first release, if `model` lacks them.

    "full-rgb" was first released without the `Blotches` filter, so it must still load into a `Full(3)`.
    """
    if source == "full-rgb" and getattr(model, "blotches", None) is None:
        return {name: tensor for name, tensor in tensors.items() if not name.startswith("blotches.")}
    return tensors


def frozen(source: str | Path | tuple[Callable[[Any], nn.Module], Hashable], like: torch.Tensor) -> Any:
    """A shared, frozen model on `like`'s device and in its precision. Sharing lets its solves be reused.

    `source` is a shipped name, a weights file, or a class and its one argument.
    """
    dtype, stamp = torch.float64 if like.dtype == torch.float64 else torch.float32, 0
    if not isinstance(source, tuple):
        source = _locate(source).resolve()
        stamp = source.stat().st_mtime_ns if source.is_file() else 0
    # Fake tensors belong to one tracing mode, and cannot be cached.
    return (_frozen if type(like) is torch.Tensor else _frozen.__wrapped__)(source, stamp, like.device, dtype)


@lru_cache(maxsize=16)
def _frozen(source: Any, stamp: int, device: torch.device, dtype: torch.dtype) -> nn.Module:
    with untransformed(), torch.inference_mode(False):
        model = source[0](source[1]) if isinstance(source, tuple) else load_weights(source)
        return model.requires_grad_(False).eval().to(device, dtype)


def _locate(source: str | Path) -> Path:
    shipped = SHIPPED / f"{source}.safetensors"
    return shipped if isinstance(source, str) and source == shipped.stem and shipped.is_file() else Path(source)
