"""The optimiser: orthogonalised momentum for convolutions and matrices, and Adam for the rest."""

from collections.abc import Callable, Iterable
from typing import overload

import torch
from torch import Tensor, nn

from solvers.methods.fast import Fast

# Adam's memory of the gradients and of their squares. Higher is steadier, and slower to adapt.
_ADAM_BETAS = (0.9, 0.98)
_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


class Muon(torch.optim.Optimizer):
    """Momentum whose steps are orthogonalised, so that a weight moves about as far in each of its directions.

    This is Muon (Jordan et al. 2024). Torch's own takes matrices only, and needs bfloat16, which most CPUs lack.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, momentum: float = 0.9, decay: float = 0.02) -> None:
        super().__init__(parameters, {"lr": lr, "momentum": momentum, "decay": decay})

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], float]) -> float: ...

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            alike: dict[torch.Size, list[Tensor]] = {}
            for p in group["params"]:
                if p.grad is not None:
                    alike.setdefault(p.shape, []).append(p)
            for parameters in alike.values():
                self._move(parameters, group["lr"], group["momentum"], group["decay"])
        return loss

    def _move(self, parameters: list[Tensor], rate: float, momentum: float, decay: float) -> None:
        """Parameters of one shape. The `_foreach` operations take one launch for all of them."""
        for parameter in parameters:
            if "average" not in self.state[parameter]:
                self.state[parameter]["average"] = torch.zeros_like(parameter)
        gradients = [p.grad for p in parameters if p.grad is not None]
        averages = [self.state[p]["average"] for p in parameters]
        torch._foreach_lerp_(averages, gradients, 1 - momentum)
        # Nesterov's look-ahead, with each kernel flattened to a matrix of (outputs, everything else).
        updates = _orthogonal(torch.stack(torch._foreach_lerp(gradients, averages, momentum)).flatten(2))
        torch._foreach_mul_(parameters, 1 - rate * decay)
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

    `by_shape` takes all that has four dimensions for a layer, and nothing else, as older checkpoints need.
    """
    learnable = [p for p in model.parameters() if p.requires_grad]
    layers = {p for p in learnable if p.ndim == 4} if by_shape else _layers(model)
    kernels, rest = ([p for p in learnable if (p in layers) == wanted] for wanted in (True, False))
    found: list[torch.optim.Optimizer] = [Muon(kernels, rate)] if kernels else []
    return found + ([torch.optim.Adam(rest, rate / 2, betas=_ADAM_BETAS)] if rest else [])


def _layers(model: nn.Module) -> set[Tensor]:
    """The weights that map features to features. A map of pixels or a table of taps has their shape, but is none."""
    if isinstance(model, Fast):  # its layers are of its own kind, and its few matrices only steer them
        return {p for p in model.parameters() if p.ndim == 4}
    own = dict(model.named_parameters(recurse=False)).get("weight") if isinstance(model, _LAYERS) else None
    return {own}.union(*map(_layers, model.children())) - {None}  # type: ignore[return-value]
