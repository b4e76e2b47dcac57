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
                self._move(parameters, group["lr"], group["momentum"], group["decay"])
        return None if closure is None else closure()

    def _move(self, parameters: list[Any], rate: float, momentum: float, decay: float) -> None:
        """Parameters of one shape. The `_foreach` operations take one launch for all of them."""
        for parameter in parameters:
            if "average" not in self.state[parameter]:
                self.state[parameter]["average"] = torch.zeros_like(parameter)
        gradients, averages = [p.grad for p in parameters], [self.state[p]["average"] for p in parameters]
        torch._foreach_lerp_(averages, gradients, 1 - momentum)
        updates = _orthogonal(torch.stack(torch._foreach_lerp(gradients, averages, momentum)).flatten(2))
        torch._foreach_mul_(parameters, 1 - rate * decay)
        torch._foreach_add_(parameters, updates.view(-1, *parameters[0].shape).unbind(), alpha=-rate)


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
