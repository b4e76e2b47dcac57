"""Datasets: raw frames for anyone's network, and training on a user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset, default_collate
from torch.utils.data._utils.collate import default_collate_fn_map

from camsim.errors import InputError
from camsim.imaging.color import decode_srgb
from camsim.model.camera import Camera
from camsim.model.optics import baseband
from camsim.model.stack import CameraStack
from camsim.rendering.developing import Develop
from solvers.linear.solver import Solver
from solvers.runtime.restoration import restore
from training.fit.feed import Staged
from training.learning.cameras import CameraMix, log_uniform
from training.learning.patches import as_scene, random_patch

# The off-diagonal terms of a typical camera's colour matrix.
_USUAL_MIXING = np.array([[0, -0.57, -0.22], [-0.24, 0, -0.25], [0.03, -0.43, 0]])


@dataclass(frozen=True)
class DatasetTask(Staged):
    """Draws batches from any `torch.utils.data.Dataset`, seeded by the step, so a resumed run sees the same ones.

    Attributes:
        dataset: anything with a length and items, which are collated as a DataLoader would.
        loss: `(model, batch)` to a scalar, or to each sample's mean squared error. By default items are
            (input, target), or a `RawDataset`'s, and the error is that of `model(input)`.
        batch: items in each.
        camera: for the default loss with a `Solver`: inputs are then this camera's raw frames, (1, H, W).
    """

    dataset: Any
    loss: Callable[[nn.Module, Any], Tensor] | None = None
    batch: int = 4
    camera: Camera | None = None

    def __post_init__(self) -> None:
        is_indexed = hasattr(self.dataset, "__getitem__") and not isinstance(self.dataset, IterableDataset)
        if not is_indexed or not len(self.dataset):
            raise InputError("the dataset needs a length and items by number, so that a run can resume; give it both")
        if self.loss is not None and self.camera is not None:
            raise InputError("`camera` is for the default loss; use it inside your own, and drop it here")

    @property
    def _identity(self) -> str:
        return f"{type(self.dataset).__name__} {len(self.dataset)} {self.batch}"

    def _draw(self, rng: np.random.Generator) -> Any:
        places = rng.choice(len(self.dataset), self.batch, replace=len(self.dataset) < self.batch)
        return default_collate([self.dataset[int(place)] for place in places])

    def _scored(self, model: nn.Module, drawn: Any, part: slice = slice(None)) -> Tensor:
        if self.loss is None:
            return super()._scored(model, drawn, part)
        return self.loss(model, _to_device(drawn, next(model.parameters())))

    def _pairs(self, model: nn.Module, drawn: Any, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        if self.loss is not None:
            return super()._pairs(model, drawn, part)
        batch, camera = _to_device(drawn, next(model.parameters())), self.camera
        if isinstance(batch, list) and len(batch) == 3 and isinstance(batch[2], CameraStack):
            *batch, item_cameras = batch
            camera = item_cameras if camera is None and isinstance(model, Solver) else camera
        if not isinstance(batch, list) or len(batch) != 2:
            raise InputError("items are not (input, target); give DatasetTask a loss, or for scenes use RestoreTask")
        if isinstance(model, Solver) and camera is None:
            raise InputError("a solver needs to know what took the frames; pass DatasetTask(dataset, camera=...)")
        result = model(batch[0]) if camera is None else restore(batch[0], camera, model)
        if result.shape != batch[1].shape:
            raise InputError(
                f"the model gives {tuple(result.shape)} for targets of {tuple(batch[1].shape)}; make them alike"
            )
        return result, batch[1]


def _to_device(batch: Any, like: Tensor) -> Any:
    if isinstance(batch, dict):
        return {key: _to_device(value, like) for key, value in batch.items()}
    if type(batch) in (list, tuple):
        return [_to_device(value, like) for value in batch]
    if isinstance(batch, tuple) and hasattr(batch, "_make"):  # a named tuple
        return batch._make(_to_device(value, like) for value in batch)
    return batch.to(like.device, non_blocking=True) if isinstance(batch, Tensor | CameraStack) else batch


class RawDataset(Dataset):
    """Raw frames made from ordinary photographs: (raw (1, H, W), truth (B, H, W) in linear light, camera).

    Each picture is unprocessed with a random exposure, white balance and colour matrix, and then captured by a camera
    that has those colour settings (Brooks et al. 2019). A `DataLoader` collates the cameras into a `Camera.stack`.

    Args:
        pictures: sRGB-encoded (C, H, W), in a list or a Dataset. A channel after the colours is taken for IR.
        camera: one camera, whose tile, blur and noise stay; or a `CameraMix`, for a random one each time.
        size: the side of a random crop; None for whole pictures.
        seed: with it, an item is the same each time. Otherwise it is drawn from torch's generator, as a transform is.
    """

    def __init__(
        self, pictures: Any, camera: Camera | CameraMix | None = None, size: int | None = 64, seed: int | None = None
    ) -> None:
        if not len(pictures) or (size is not None and size < 1):
            raise InputError("a dataset needs a picture or more, and a size above zero; check both")
        self.pictures, self.size, self.seed = pictures, size, seed
        self.camera = CameraMix() if camera is None else camera
        if isinstance(self.camera, CameraMix):  # a batch's cameras must share their `oversample`
            self.camera = self.camera.changed("mix", aliased=0.0)

    def __len__(self) -> int:
        return len(self.pictures)

    @torch.no_grad()
    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Camera]:
        index = range(len(self))[index]
        rng = np.random.default_rng(int(torch.randint(2**62, ())) if self.seed is None else [self.seed, index])
        picture = as_scene(self.pictures[index])
        camera = self.camera.sample(len(picture), seed=rng) if isinstance(self.camera, CameraMix) else self.camera
        bands, step = len(camera.bands), camera.optics.oversample
        if bands not in (1, 3, 4) or (bands > 1 and camera.band_order() is None) or len(picture) < min(bands, 3):
            raise InputError(
                f"a picture of {len(picture)} channels cannot give {', '.join(camera.bands)}; use RestoreTask"
            )
        if self.size is not None:
            picture = random_patch([picture], self.size * step, rng, augment=False)
        if bands > 1:
            # Sensors see green best, and their dyes overlap.
            balance = [rng.uniform(1.3, 2.4), 1.0, rng.uniform(1.3, 2.2)]
            mixed = _USUAL_MIXING * rng.uniform(0.3, 1.4, (3, 3))
            matrix = mixed + np.diag(1 - mixed.sum(1))
            camera = camera.replace(color={"white_balance": balance, "matrix": matrix.tolist()})
        camera = camera.replace().cpu() if camera is self.camera else camera.cpu()
        exposure = float(camera.crosstalk.matrix().sum(1).max()) * log_uniform(rng, 1, 3)
        colour = picture[None, :3] if bands > 1 else picture[None, :3].mean(1, keepdim=True)
        scene = Develop(camera, exposure, "finished").inverse(colour)
        if (order := camera.band_order()) is not None and len(order) == len(picture) == 4:
            scene[0, order[3]] = decode_srgb(picture[3]) * scene.amax() * rng.uniform(0.3, 1)
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        return camera(scene, generator)[0], baseband(scene, step)[0], camera


# Register `Camera` with torch's default collation, so that any DataLoader can batch cameras.
default_collate_fn_map[Camera] = lambda cameras, **_: Camera.stack(cameras)
