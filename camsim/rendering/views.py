"""Which pictures a camera's bands make, and what each is called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.imaging.color import mix
from camsim.model import light
from camsim.model.bands import stokes_bands
from camsim.model.camera import Camera
from camsim.model.gains import filter_gains, is_above
from camsim.model.schema import known_wavelengths
from camsim.model.tiles import INFRARED_NAMES


def named_bands(bands: Sequence[str]) -> dict[str, list[int]]:
    """The bands of each output file: "" for colour or a lone band, "ir", and any other by its sanitised name."""
    names = [band.upper() for band in bands]
    main = [names.index(name) for name in "RGB"] if set("RGB") <= set(names) else [0] * (len(names) == 1)
    parts = {"": main} if main else {}
    for index, band in enumerate(bands):
        if index not in main:
            name = "ir" if band.upper() in INFRARED_NAMES else re.sub(r"[^\w.+-]", "_", band)[:40]
            while name.casefold() in map(str.casefold, parts):
                name += "_"
            parts[name] = [index]
    return parts


@dataclass(frozen=True)
class Views:
    """The pictures of one camera. Their channels are the camera's bands, followed by any mixtures of those.

    Attributes:
        parts: the channels of each picture, by its name. The main one is "".
        mixed: (further channels, B): the matrix from the bands to those mixtures, or None.
        responses: (filters, channels): the raw value from one unit of each channel, as a fraction of saturation.
    """

    parts: dict[str, list[int]]
    mixed: Tensor | None
    responses: Tensor

    @classmethod
    def of(cls, camera: Camera) -> "Views":
        responses = filter_responses(camera).detach()
        parts, count = named_bands(camera.bands), len(camera.bands)
        if (colours := stokes_bands(camera.bands)) is not None:
            intensities = named_bands(list(colours)) if len(colours) > 1 else {"": [0]}
            places = [place[0] for place in colours.values()]
            return cls({name: [places[i] for i in part] for name, part in intensities.items()}, None, responses)
        if "" in parts:
            return cls(parts, None, responses)
        mixed = torch.from_numpy(_preview_matrix(camera)).to(responses)
        grey = responses.sum(1, keepdim=True).expand(-1, len(mixed)) / len(mixed)
        return cls({"": list(range(count, count + len(mixed)))} | parts, mixed, torch.cat([responses, grey], 1))

    def channels(self, image: Tensor) -> Tensor:
        return image if self.mixed is None else torch.cat([image, mix(self.mixed, image)], 1)


def true_colour(image: Tensor, camera: Camera) -> Tensor:
    """Multispectral bands (N, bands, H, W) as linear sRGB (N, 3, H, W), in which equal bands are grey.

    Bands that miss much of the visible give false colour, with the longest third as red and the shortest as blue.
    """
    if known_wavelengths(camera.file) is None or image.ndim != 4 or image.shape[1] != len(camera.bands):
        raise InputError("colour needs an image (N, bands, H, W) of a camera whose bands are named by wavelength")
    return mix(torch.from_numpy(_preview_matrix(camera)), image)


def _preview_matrix(camera: Camera) -> np.ndarray:
    """(3, B) to colour, or (1, B) to grey if the wavelengths are not known. Rows sum to 1."""
    if (wavelengths := known_wavelengths(camera._file)) is None:
        return np.full((1, len(camera.bands)), 1 / len(camera.bands))
    centres = np.sort(wavelengths)
    # True colour needs bands that span at least this range, in nanometres.
    blue, red = 485.0, 595.0
    if centres[0] <= blue and centres[-1] >= red:
        grid = np.arange(380.0, 781, 5)
        curves = light.band_curves(grid, light.one_lux("D65", grid), infrared=False)
    else:
        grid = np.linspace(centres[0], centres[-1], 90)
        curves = np.kron(np.eye(3)[::-1], np.full(30, 1 / 30))
    return (curves @ light.tents(centres, grid).T)[:, np.argsort(np.argsort(wavelengths))]


def filter_responses(camera: Camera) -> Tensor:
    """(filters, B), as fractions of saturation. For an HDR tile, only the least sensitive filters, which clip last."""
    weakest = [index for index, gain in enumerate(filter_gains(camera._file)) if not is_above(gain, 1)]
    return torch.stack([camera.crosstalk.matrix()[index] for index in weakest]) / camera._saturation
