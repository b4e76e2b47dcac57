"""The optimiser: orthogonalised momentum for convolutions, and Adam for the rest."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn


class Muon(torch.optim.Optimizer):
    """Muon (Jordan et al. 2024). Torch's own takes matrices only, and needs bfloat16, which most CPUs lack."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, momentum: float = 0.9, decay: float = 0.02) -> None:
        super().__init__(parameters, {"lr": lr, "momentum": momentum, "decay": decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            alike: dict[torch.Size, list[Tensor]] = {}
            for p in group["params"]:
                if p.grad is not None:
                    alike.setdefault(p.shape, []).append(p)
            for parameters in alike.values():
                directions = torch.stack([self._direction(p, group["momentum"]) for p in parameters])
                for p, update in zip(parameters, _orthogonal(directions), strict=True):
                    p.mul_(1 - group["lr"] * group["decay"]).add_(update.view(p.shape), alpha=-group["lr"])
        return None if closure is None else closure()

    def _direction(self, parameter: Any, momentum: float) -> Tensor:
        average = self.state[parameter].setdefault("average", torch.zeros_like(parameter))
        return parameter.grad.lerp(average.lerp_(parameter.grad, 1 - momentum), momentum).flatten(1)


def _orthogonal(matrices: Tensor) -> Tensor:
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonal(matrices.mT).mT.contiguous()
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = matrices @ matrices.mT
        matrices = torch.baddbmm(
            matrices, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrices, beta=3.4445
        )
    return matrices


def optimizers(model: nn.Module, rate: float) -> list[torch.optim.Optimizer]:
    """Convolutions' weights move by `rate` in spectral norm, and other values by at most about `rate`."""
    learnable = [p for p in model.parameters() if p.requires_grad]
    kernels, rest = ([p for p in learnable if (p.ndim == 4) == wanted] for wanted in (True, False))
    found: list[torch.optim.Optimizer] = [Muon(kernels, rate)] if kernels else []
    return found + ([torch.optim.Adam(rest, rate / 2, betas=(0.9, 0.98))] if rest else [])
