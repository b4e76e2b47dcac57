"""The optimiser: orthogonalised momentum for convolutions and matrices, and Adam for the rest."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from solvers.methods.fast import Fast

# Decay rates of Adam's averages of the gradient and of its square. Higher is steadier, and slower to adapt.
ADAM_BETAS = (0.9, 0.98)
# Muon's momentum, and its weight decay per unit of learning rate.
_MOMENTUM, _WEIGHT_DECAY = 0.9, 0.02
_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


class Muon(torch.optim.Optimizer):
    """Momentum whose steps are orthogonalised, so that a weight moves about as far in each of its directions.

    This is Muon (Jordan et al. 2024). Torch's own takes matrices only, and needs bfloat16, which most CPUs lack.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            same_shape: dict[torch.Size, list[Tensor]] = {}
            for p in group["params"]:
                if p.grad is not None:
                    same_shape.setdefault(p.shape, []).append(p)
            for parameters in same_shape.values():
                self._update(parameters, group["lr"])
        return loss

    def _update(self, parameters: list[Tensor], rate: float) -> None:
        """Update parameters of one shape. Each `_foreach` operation takes one kernel launch for all of them."""
        for parameter in parameters:
            if "average" not in self.state[parameter]:
                self.state[parameter]["average"] = torch.zeros_like(parameter)
        gradients = [p.grad for p in parameters if p.grad is not None]
        averages = [self.state[p]["average"] for p in parameters]
        torch._foreach_lerp_(averages, gradients, 1 - _MOMENTUM)
        # Nesterov's look-ahead, with each kernel flattened to a matrix of (outputs, everything else).
        updates = _orthogonal(torch.stack(torch._foreach_lerp(gradients, averages, _MOMENTUM)).flatten(2))
        torch._foreach_mul_(parameters, 1 - rate * _WEIGHT_DECAY)
        torch._foreach_add_(parameters, updates.view(-1, *parameters[0].shape).unbind(), alpha=-rate)


def _orthogonal(matrices: Tensor) -> Tensor:
    """(N, rows, columns) matrices with their singular values brought near 1, and their singular vectors kept."""
    if matrices.shape[1] > matrices.shape[2]:  # the Gram matrix is smaller the other way
        return _orthogonal(matrices.mT).mT.contiguous()
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    # Newton-Schulz steps. More bring small singular values nearer to 1, and each costs three matrix products.
    orthogonal_steps = 5
    # Each step maps a singular value s to a s + b s^3 + c s^5. These are Muon's a, b and c.
    linear, cubic, quintic = 3.4445, -4.775, 2.0315
    for _ in range(orthogonal_steps):
        gram = matrices @ matrices.mT
        higher_terms = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrices = torch.baddbmm(matrices, higher_terms, matrices, beta=linear)
    return matrices


def optimizers(model: nn.Module, rate: float, by_shape: bool = False) -> list[torch.optim.Optimizer]:
    """Layers' weights move by `rate` in spectral norm, and other values by at most about `rate`.

    With `by_shape`, exactly the 4-D parameters count as layers' weights, as older checkpoints need.
    """
    learnable = [p for p in model.parameters() if p.requires_grad]
    layers = {p for p in learnable if p.ndim == 4} if by_shape else _layers(model)
    kernels = [p for p in learnable if p in layers]
    rest = [p for p in learnable if p not in layers]
    found: list[torch.optim.Optimizer] = [Muon(kernels, rate)] if kernels else []
    return found + ([torch.optim.Adam(rest, rate / 2, betas=ADAM_BETAS)] if rest else [])


def _layers(model: nn.Module) -> set[Tensor]:
    """Weights of linear and convolution layers. Per-pixel maps and filter taps may be 4-D too, but are excluded."""
    if isinstance(model, Fast):  # it has its own layer class, and its few matrices only modulate those layers
        return {p for p in model.parameters() if p.ndim == 4}
    own = dict(model.named_parameters(recurse=False)).get("weight") if isinstance(model, _LAYERS) else None
    return {own}.union(*map(_layers, model.children())) - {None}  # type: ignore[return-value]
