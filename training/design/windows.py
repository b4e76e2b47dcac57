"""A tile's expected error under its best linear demosaicker, and how alike NIR and luminance are.

See Lu et al. 2009, and Sadeghipoor et al. 2011.
"""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.linear import precise_device, repeat_tile


class WindowModel:
    """Scores a tile by the error of its best linear demosaicker, without simulating any frames.

    The scenes are kept only as the correlations within a window: a tile, and `reach` pixels around it.

    With x the window's bands and y = A x + noise its raw pixels, the tile's bands S x are estimated as D y,
    minimising |S x - D y|^2 + weight * |f(NIR) - f(luminance)|^2 of the estimate (Eqs. 7 and 15). For a given
    tile A, the best demosaicker D has a closed form, so only A needs searching.

    Args:
        scenes: (bands, H, W) each.
        period: the tile's rows and columns.
        reach: how far the window extends past the tile.
        noise: its standard deviation.
        weight: how strongly the estimate's NIR detail is drawn to its luminance's (the paper's lambda). It needs
            four bands.
        frequency: the centre of the band-pass filter f, along both axes.
    """

    def __init__(
        self,
        scenes: Sequence[Tensor],
        period: tuple[int, int],
        reach: int,
        noise: float,
        weight: float = 0.0,
        frequency: float = 0.4,
    ) -> None:
        self.period, self.reach, self.noise, self.bands = period, reach, noise, len(scenes[0])
        self.window = tall, wide = period[0] + 2 * reach, period[1] + 2 * reach
        length, count = self.bands * tall * wide, 0
        # The most values in a window, over all bands. The memory for their correlations grows with the square of this.
        most_values = 4096
        if (
            length > most_values
            or any(scene.shape[1] < tall or scene.shape[2] < wide for scene in scenes)
            or (weight and self.bands != 4)
        ):
            raise InputError(
                f"the window must fit the scenes and {most_values} values, and nir_weight needs 4 bands; "
                "lower reach or it"
            )
        # About how many windows are sampled, and their least spacing. More give steadier correlations, and take longer.
        windows, least_stride = 150_000, 3
        stride = max(least_stride, round((sum(scene[0].numel() for scene in scenes) / windows) ** 0.5))
        moments = torch.zeros(length, length, dtype=torch.float64)
        for scene in scenes:
            cut = scene.unfold(1, tall, stride).unfold(2, wide, stride)
            samples = cut.permute(1, 2, 0, 3, 4).reshape(-1, length).double()
            moments, count = moments.addmm_(samples.T, samples), count + len(samples)
        self.moments = (moments / count).view(self.bands, tall * wide, self.bands, tall * wide)
        places = torch.arange(length).view(self.bands, tall, wide)
        centre = places[:, reach : reach + period[0], reach : reach + period[1]].flatten()
        # The correlations of the tile's values with the window's, and the tile's energy: the error of guessing zero.
        self.wanted = self.moments.view(length, length)[centre].view(len(centre), self.bands, -1)
        self.total = self.moments.view(length, length)[centre, centre].sum()
        # The NIR penalty only multiplies the plain least-squares demosaicker by this matrix.
        self.shrink = torch.eye(len(centre), dtype=torch.float64)
        if weight:
            impulses = torch.eye(period[0] * period[1], dtype=torch.float64).view(-1, *period)
            filtered = torch.fft.ifft2(
                torch.fft.fft2(impulses) * band_pass(period, (frequency, frequency))
            ).real.flatten(1)
            difference = torch.cat([-filtered / 3] * 3 + [filtered], 1)
            self.shrink = (self.shrink + weight * difference.T @ difference).inverse()

    def to(self, device: torch.device | str) -> "WindowModel":
        """A copy on that device, or on the CPU if it has no float64."""
        moved = copy.copy(self)
        vars(moved).update(
            {k: v.to(precise_device(torch.device(device))) for k, v in vars(self).items() if isinstance(v, Tensor)}
        )
        return moved

    def _terms(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The best demosaicker, and the correlations of the tile's values with the window's raw pixels."""
        sites = repeat_tile(weights.roll((self.reach, self.reach), (0, 1)).permute(2, 0, 1), self.window).flatten(1)
        gram = ((self.moments * sites).sum(2) * sites[..., None]).sum(0)
        cross = (self.wanted * sites).sum(1)
        factor = torch.linalg.cholesky_ex(
            gram + (self.noise**2 + 1e-10) * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        ).L
        return self.shrink @ torch.cholesky_solve(cross.T, factor).T, cross

    def error(self, weights: Tensor) -> Tensor:
        """The objective per value, for (rows, columns, bands) float64 weights; differentiable."""
        matrix, cross = self._terms(weights)
        return (self.total - (matrix * cross).sum()) / len(cross)

    def demosaicker(self, weights: Tensor) -> Tensor:
        """The matrix from a window's raw pixels to its tile's bands (D), as `WindowDemosaic.matrix`."""
        return self._terms(weights)[0]


#: The frequencies that are compared, in cycles per pixel.
CENTRES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)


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
    # Scenes are cropped to this side. Larger sees more of each, and takes longer.
    crop = 256
    for scene in scenes:
        size = (min(scene.shape[1], crop), min(scene.shape[2], crop))
        planes = torch.stack([scene[:3].mean(0), scene[3]])[:, : size[0], : size[1]].double()
        window = torch.outer(*(torch.hann_window(n, dtype=torch.float64) for n in size))
        luma, infrared = torch.fft.fft2((planes - planes.mean((1, 2), keepdim=True)) * window)
        products = torch.stack([(luma * infrared.conj()).real, luma.abs().square(), infrared.abs().square()])
        # The filters are separable, so two matrix products sum the spectra under all of them at once.
        rows, columns = (torch.stack([band_pass((n, 1), (c, 0))[:, 0] for c in CENTRES]).square() for n in size)
        shared, first, second = rows @ products @ columns.T
        total += shared / (first * second + 1e-30).sqrt()
    return total / len(scenes)
