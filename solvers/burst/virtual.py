"""The cameras that a burst is merged with and for."""

from typing import Any

import torch
from torch import Tensor

from camsim.errors import MAX_KERNEL
from camsim.model.camera import Camera, camera_tensor
from camsim.model.linear import Transfer, lens_gain
from solvers.core.noise import total_noise

# Places on each side of the frame at which a blur that varies is carried over.
_FIELDS = 5


def sharp_camera(camera: Camera) -> Camera:
    """Its filters alone: no blur, noise or faults. They are scaled so that dim light does not pass for noise."""
    return Camera(**_filters(camera, max(1.0, 1 / float(camera.crosstalk.matrix().sum(1).max())))).to(
        camera_tensor(camera)
    )


def virtual_camera(camera: Camera, size: tuple[int, int], scale: int, noise_share: float, white: float) -> Camera:
    """The same tile and lens with pixels `scale` times finer, each still as wide as a real one.

    Args:
        size: of the real frames.
        noise_share: its noise variance, against that of the real camera.
        white: its raw values are divided by this, so that 1 is where it clips.
    """
    noise, tables = total_noise(camera.noise, camera.rounding_variance), _filters(camera, 1 / white)
    levels = [
        noise.shot * noise_share / white,
        noise.read * noise_share**0.5 / white,
        noise.proportional * noise_share**0.5,
    ]
    tables["noise"] = {key: min(float(v), 1) for key, v in zip(("shot", "read", "proportional"), levels, strict=True)}
    tables["corrections"] = {} if camera.shading is None else {"shading": camera.shading.tolist()}
    if scale == 1:
        virtual = Camera(**tables).to(camera_tensor(camera))
        virtual.optics = camera.optics
        return virtual
    fields = torch.linspace(-1, 1, _FIELDS).tolist() if camera.optics.varies else [0.0]
    grid = [[_kernels(camera.optics.transfer((y, x), size), scale, camera).tolist() for x in fields] for y in fields]
    tables["optics"] = {"kernel_grid": grid} if camera.optics.varies else {"kernels": grid[0][0]}
    return Camera(**tables).to(camera_tensor(camera))


def _filters(camera: Camera, gain: float = 1.0) -> dict[str, Any]:
    """Where pixels leak, a filter's response is the mean of its sites', at the centre of the frame."""
    weights, layout = gain * camera.linear_model().weights.detach().cpu(), torch.tensor(camera.mosaic.layout)
    rows = {name: weights[layout == place].double().mean(0).tolist() for place, name in enumerate(camera.filters)}
    return {"bands": list(camera.bands), "cfa": {"tile": [list(row) for row in camera.tile], "filters": rows}}


def _kernels(transfer: Transfer, scale: int, camera: Camera) -> Tensor:
    """(B, k, k): the blur and the pixel's aperture, on a grid `scale` times finer than the sensor's."""
    reach = min((transfer.reach + 1) * scale, MAX_KERNEL // 2)
    frequencies = torch.fft.fftfreq(2 * reach + 1, 1 / scale, device=camera.device)
    # Past the limit of the grid that the blur is given on, it is taken to fall no further.
    known = frequencies.clamp(-transfer.oversample / 2, transfer.oversample / 2)
    aperture = torch.sinc(frequencies) / torch.sinc(frequencies / scale)
    axis = aperture * torch.cos(torch.pi * transfer.antialias * frequencies)
    kernels = torch.fft.ifft2(lens_gain(transfer, known, known, axis[:, None] * axis)).real.roll((reach, reach), (1, 2))
    return kernels.detach().expand(len(camera.bands), -1, -1)
