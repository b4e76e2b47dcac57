"""Versioned safetensors files: weights and checkpoints."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from camsim.atomic import atomic
from camsim.errors import InputError
from camsim.text import known_format


def write_tensors(path: str | Path, kind: str, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
    """Store `tensors`, with `facts` as JSON in the header."""
    header = {"camsim": json.dumps({"format": 1, "kind": kind, **facts})}
    # Copies, since the format refuses tensors that share memory, as those of tied networks do.
    copies = {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
    with atomic(path) as temporary:
        temporary.write_bytes(save(copies, header))


def read_tensors(path: str | Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            facts = json.loads((file.metadata() or {})["camsim"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version, found = facts["format"], facts["kind"]
    except OSError:
        raise InputError(f"{path}: cannot be opened; check the path") from None
    except (SafetensorError, KeyError, ValueError):
        raise InputError(f"{path}: is not a camsim {kind} file; pass one that `camsim train` wrote") from None
    try:
        known_format(version)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if found != kind:
        raise InputError(f"{path}: is a {found} file; pass the {kind} file")
    return tensors, facts
