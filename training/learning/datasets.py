"""Training on a user's own Dataset, with their own loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import IterableDataset, default_collate

from camsim.errors import InputError
from camsim.model.camera import Camera
from solvers.core.solver import Solver
from solvers.restoration import restore


@dataclass(frozen=True)
class DatasetTask:
    """Draws batches from any `torch.utils.data.Dataset`. The step sets the draw, so a resumed run sees the same ones.

    Attributes:
        dataset: anything with a length and items, which are collated as a DataLoader would.
        loss: `(model, batch)` to a scalar, or to each sample's mean squared error. By default items are
            (input, target), and the error is that of `model(input)`.
        batch: items in each.
        camera: for the default loss with a `Solver`: inputs are then this camera's raw frames, (1, H, W).
    """

    dataset: Any
    loss: Callable[[nn.Module, Any], Tensor] | None = None
    batch: int = 4
    camera: Camera | None = None

    def __post_init__(self) -> None:
        if (
            isinstance(self.dataset, IterableDataset)
            or not hasattr(self.dataset, "__getitem__")
            or not len(self.dataset)
        ):
            raise InputError("the dataset needs a length and items by number, so that a run can resume; give it both")
        if self.loss is not None and self.camera is not None:
            raise InputError("`camera` is for the default loss; use it inside your own, and drop it here")

    @property
    def _identity(self) -> str:
        return f"{type(self.dataset).__name__} {len(self.dataset)} {self.batch}"

    def __call__(self, model: nn.Module, rng: np.random.Generator) -> Tensor:
        places = rng.choice(len(self.dataset), self.batch, replace=len(self.dataset) < self.batch)
        batch = _moved(default_collate([self.dataset[int(place)] for place in places]), next(model.parameters()))
        if self.loss is not None:
            return self.loss(model, batch)
        if not isinstance(batch, list) or len(batch) != 2:
            raise InputError("items are not (input, target); give DatasetTask a loss, or for scenes use RestoreTask")
        if isinstance(model, Solver) and self.camera is None:
            raise InputError("a solver needs to know what took the frames; pass DatasetTask(dataset, camera=...)")
        result = model(batch[0]) if self.camera is None else restore(batch[0], self.camera, model)
        if result.shape != batch[1].shape:
            raise InputError(
                f"the model gives {tuple(result.shape)} for targets of {tuple(batch[1].shape)}; make them alike"
            )
        return (result - batch[1]).square().reshape(len(result), -1).mean(1)


def _moved(batch: Any, like: Tensor) -> Any:
    if isinstance(batch, dict):
        return {key: _moved(value, like) for key, value in batch.items()}
    if type(batch) in (list, tuple):
        return [_moved(value, like) for value in batch]
    return batch.to(like.device) if isinstance(batch, Tensor) else batch
