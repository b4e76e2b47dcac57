"""How alike NIR and luminance are, by spatial frequency (Sadeghipoor et al. 2011, section 3.1)."""

from collections.abc import Sequence

import torch
from torch import Tensor

#: The frequencies that are compared, in cycles per pixel.
CENTRES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
# Scenes are cropped to this side. Larger sees more of each, and takes longer.
_CROP = 256


def band_pass(size: tuple[int, int], centre: tuple[float, float], width: float = 0.05) -> Tensor:
    """Gains for `fft2` that keep the frequencies near `centre`: four Gaussians at (+-down, +-across) (Eq. 8)."""
    gains = []
    for length, middle in zip(size, centre, strict=True):
        frequency = torch.fft.fftfreq(length, dtype=torch.float64)
        gains.append(
            sum(torch.exp(-((frequency - sign * middle) ** 2) / (2 * torch.pi * width**2)) for sign in (-1, 1))
        )
    return torch.outer(*gains)  # type: ignore[arg-type]


def band_correlation(scenes: Sequence[Tensor]) -> Tensor:
    """(6, 6), down by across: the correlation of band-passed NIR and luminance, averaged over RGB+NIR scenes.

    It is the normalised inner product of the two filtered images. Eq. 10 as printed takes the norm over all
    lags, which depends only on their power spectra, and would be as high for unrelated images.
    """
    total = torch.zeros(6, 6, dtype=torch.float64)
    for scene in scenes:
        size = (min(scene.shape[1], _CROP), min(scene.shape[2], _CROP))
        planes = torch.stack([scene[:3].mean(0), scene[3]])[:, : size[0], : size[1]].double()
        window = torch.outer(*(torch.hann_window(n, dtype=torch.float64) for n in size))
        luma, infrared = torch.fft.fft2((planes - planes.mean((1, 2), keepdim=True)) * window)
        products = torch.stack([(luma * infrared.conj()).real, luma.abs().square(), infrared.abs().square()])
        # The filters are separable, so two matrix products sum the spectra under all of them at once.
        rows, columns = (torch.stack([band_pass((n, 1), (c, 0))[:, 0] for c in CENTRES]).square() for n in size)
        shared, first, second = rows @ products @ columns.T
        total += shared / (first * second + 1e-30).sqrt()
    return total / len(scenes)
