"""Blur that varies across the frame, on a GPU: the patches are a batch, with a camera for each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from camsim.imaging.patches import Patch, map_patches
from camsim.model.optics import Field
from camsim.model.stack import Tables
from solvers.linear.constants import Size
from solvers.linear.solver import Solver
from solvers.linear.stacked import Cameras, solve_each
from solvers.runtime.frontend import Frontend
from solvers.runtime.patch_size import affordable_pixels


def solve_fields(
    frontend: Frontend,
    solver: Solver,
    frames: Tensor,
    patches: Sequence[Patch],
    solve_alone: Callable[[Patch], Tensor],
    saturation: Tensor | None,
) -> Tensor:
    """`map_patches(solve_alone, patches)`, batched to save GPU launches. Patches with wide blur are solved singly."""
    if frontend.frozen is None or frontend.gain_steps is not None or not solver._traits().batches_cameras:
        return map_patches(solve_alone, patches)
    size, count = (frames.shape[2], frames.shape[3]), len(frames)
    each = {patch.field: frontend.constants(frames, patch.field) for patch in patches}
    narrow = [patch for patch in patches if frontend.continuation(each[patch.field]) is None]
    # A batch is solved either by convolution or exactly, so the two kinds of patch go in separate batches.
    convolves = frontend.for_size(_convolving, size, solver._plan, tuple(each), frames.dtype) if narrow else {}
    batch_size = max(1, int(affordable_pixels(frames, frontend, solver, False) // patches[0].crop(frames[0]).numel()))
    images: dict[Field, Tensor] = {}
    for path in set(convolves.values()):
        alike = [patch for patch in narrow if convolves[patch.field] == path]
        for batch in (alike[start : start + batch_size] for start in range(0, len(alike), batch_size)):
            fields = tuple(patch.field for patch in batch)
            cameras = frontend.for_size(_cameras_at, size, fields, frames.dtype, costly=True)
            levels = None if saturation is None else saturation.repeat(len(batch), 1, 1, 1)
            parts = torch.cat([patch.crop(frames) for patch in batch])
            problem = frontend.problem(parts, each[fields[0]], saturation=levels)
            taken_by = [place for place in range(len(batch)) for _ in range(count)]
            solve = partial(frontend.solve_within_borders, solver)
            solved = solve_each(solve, problem.raw, cameras, problem.white, frontend.band_gain, taken_by)
            images |= dict(zip(fields, solved.split(count), strict=True))
    return map_patches(lambda patch: images[patch.field] if patch.field in images else solve_alone(patch), patches)


def _convolving(
    frontend: Frontend, size: Size, plan: Callable[..., bool], fields: tuple[Field, ...], dtype: torch.dtype
) -> dict[Field, bool]:
    like = torch.empty(0, 1, *size, dtype=dtype)
    return {field: plan(frontend.constants(like, field)) for field in fields}


def _cameras_at(frontend: Frontend, size: Size, fields: tuple[Field, ...], dtype: torch.dtype) -> Cameras:
    members = [frontend.constants(torch.empty(0, 1, *size, dtype=dtype), field) for field in fields]
    model, noise, count = members[0].model, members[0].noise, len(members)
    kernels = zip(*(member.model.transfer.kernels for member in members), strict=True)
    transfer = replace(model.transfer, kernels=tuple(torch.stack(own) for own in kernels))
    patterns = None if model._read_pattern is None else model._read_pattern.expand(count, -1, -1)
    weights, tables = model.weights.expand(count, -1, -1, -1), Tables(model.weights.to(dtype))
    return Cameras(weights, transfer, patterns, noise, [model.tile] * count, tables, members)
