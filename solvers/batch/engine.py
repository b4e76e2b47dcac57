"""Solve frames on a device: what each needs estimated, and how many go at once."""

import json
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from camsim.camera import Camera
from camsim.errors import InputError
from camsim.io.raw import Frame
from solvers.core.problem import Solver
from solvers.defects import fix_defects
from solvers.restoration import check_raw, exposure_gain, find_solver, restore, with_noise


@dataclass(frozen=True)
class Ready:
    """A frame that is ready to solve. Frames with equal keys can be solved together."""

    raw: Tensor
    camera: Camera
    gain: float
    key: tuple[str, float, tuple[int, ...]]

    @classmethod
    def of(cls, frame: Frame, defects: bool) -> "Ready":
        check_raw(frame.raw, frame.camera)
        camera = with_noise(frame.raw, frame.camera)
        raw = fix_defects(frame.raw, camera) if defects else frame.raw
        gain = exposure_gain(raw, camera)
        tables = {name: table for name, table in camera.file.plain().items() if name != "color"}
        return cls(raw, camera, gain, (json.dumps(tables), gain, tuple(raw.shape)))


class Engine:
    """Keeps the last camera on the device, and shrinks its batches and patches when memory runs out."""

    def __init__(self, method: str, device: torch.device, batch: int | None, patch: int | None, compiled: bool) -> None:
        self.method, self.device, self.batch, self.patch, self.compiled = method, device, batch, patch, compiled
        self._loaded: tuple[str, Camera, Solver] | None = None

    def capacity(self, ready: Ready) -> int:
        """How many such frames to solve at once."""
        return self.batch or max(1, min(64, (500_000 if self.device.type == "cpu" else 8_000_000) // ready.raw.numel()))

    @torch.no_grad()
    def solve(self, group: list[Ready]) -> Tensor:
        """(N, B, H, W) on the CPU."""
        try:
            return self._solve(group)
        except torch.OutOfMemoryError:
            pass  # leave the handler first: its traceback holds the tensors
        torch.cuda.empty_cache()
        if len(group) > 1:
            self.batch = half = len(group) // 2
            return torch.cat([self.solve(group[:half]), self.solve(group[half:])])
        self.patch = (self.patch or 768) // 2
        if self.patch < 64:
            raise InputError(f"{self.device} has no memory even for small patches; free some, or use --device cpu")
        return self.solve(group)

    def _solve(self, group: list[Ready]) -> Tensor:
        first, raw, pinned = group[0], torch.cat([ready.raw for ready in group]), self.device.type == "cuda"
        raw = (raw.pin_memory() if pinned else raw).to(self.device, non_blocking=pinned)
        if self._loaded is None or self._loaded[0] != first.key[0]:
            camera = first.camera.replace().to(self.device)
            solver = find_solver(self.method, camera, raw)
            self._loaded = (first.key[0], camera, solver.compiled() if self.compiled else solver)
        image = restore(raw, self._loaded[1], self._loaded[2], patch=self.patch, gain=first.gain)
        if not pinned:
            return image.cpu()
        result = torch.empty(image.shape, pin_memory=True).copy_(image, non_blocking=True)
        torch.cuda.current_stream(self.device).synchronize()
        return result


def method_identity(method: str) -> object:
    """Differs when the method does, even if a weights file keeps its name."""
    return [method, Path(method).stat().st_mtime_ns] if Path(method).is_file() else method
