"""F S F^H + noise, frequency by frequency: what the exact solve, its error and its likelihood are made from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from camsim.errors import InputError
from camsim.model.linear import LinearModel, precise_device, wave

#: A stationary prior. It takes frequencies in cycles per sensor pixel, (Y, 1) down and (X,) across, and
#: returns power that broadcasts to (Y, X) for all bands alike, to (B, Y, X), or to (B, B, Y, X).
Spectrum = Callable[[Tensor, Tensor], Tensor]

# The number of complex values in each intermediate tensor while preparing: few enough to stay in a CPU's cache.
_CHUNK = {"cpu": 1 << 18}


@dataclass
class Block:
    """Some rows of frequencies. Dimensions are a: alias, b and c: band, p and q: site, then y and x."""

    rows: slice
    power: Tensor  # S, (a, b, c, y, x)
    cross: Tensor  # S K^H, (a, b, c, y, x)
    inverse: Tensor  # (F S F^H + noise)^-1, (p, q, y, x)


class System:
    """F S F^H + noise. Each site's sub-tile phase is left out until `gain`, so that F = sampling * K.

    Where pixels leak, a site also reads each band at its four neighbours. K then gives five planes for each band.
    """

    def __init__(self, model: LinearModel, size: tuple[int, int], spectrum: Spectrum, noise: Tensor | float) -> None:
        (ty, tx), device = model.period, precise_device(model.weights.device)
        if size[0] % ty or size[1] % tx:
            raise InputError(f"{size[1]}x{size[0]} is not a whole number of {tx}x{ty} tiles; pad the frame")
        # About 3 GB and 20 seconds on one core: 16 bands on a tile of 16x16, or 64 on 9x9.
        most_work = 1_250_000
        if ty * tx * model.bands * (ty * tx + 2 * model.bands) > most_work:
            raise InputError(
                f"{model.bands} bands on a {tx}x{ty} tile would take minutes and many GB; use fewer, or a smaller tile"
            )
        self.model, self.size, self.spectrum = model, size, spectrum
        self.sites, self.rows, self.columns = ty * tx, size[0] // ty, size[1] // tx // 2 + 1
        self.weights, self._steps = model._taps.to(device).double().flatten(0, 1).flatten(1), len(model._steps)
        variance = noise.to(device).double() if isinstance(noise, Tensor) else self.weights.new_full((), noise)
        self.noise = variance.expand(ty, tx).flatten()
        site = self._range(self.sites)
        self.y, self.x = site // tx, site % tx
        self.dft = wave(self.y[:, None] * self.y / ty + self.x[:, None] * self.x / tx) / self.sites**0.5
        self.sampling = self.dft[:, :, None] * self.weights[:, None]

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.weights.device, dtype=torch.float64)

    def blocks(self) -> Iterator[Block]:
        per_row = self.sites * self.weights.shape[1] * max(self.weights.shape) * self.columns
        step = max(1, _CHUNK.get(self.weights.device.type, 1 << 24) // per_row)
        for start in range(0, self.rows, step):
            yield self._block(slice(start, min(start + step, self.rows)))

    def _aliases(self, index: Tensor, axis: int, fold: int) -> Tensor:
        """The frequencies that alias onto the bins `index`, in the copy of the baseband `fold` sampling rates away."""
        period, length = self.model.period[axis], self.size[axis]
        bins = (self._range(period)[:, None] * (length // period) + index).flatten()
        bins = (bins + length // 2) % length - length // 2
        span = length * self.model.transfer.oversample
        return ((bins + fold * length + span // 2) % span - span // 2) / length

    def _planes(self, values: Tensor, count: int) -> Tensor:
        """(b, c, ty * y, tx * x) -> (a, b, c, y, x)."""
        ty, tx = self.model.period
        values = values.unflatten(3, (tx, self.columns)).unflatten(2, (ty, count))
        return values.permute(2, 4, 0, 1, 3, 5).flatten(0, 1)

    def _gain(self, down: Tensor, across: Tensor) -> Tensor:
        """K, for each plane."""
        blur = self.model.transfer(down, across)
        if self._steps == 1:
            return blur
        shifts = torch.stack([wave(-y * down[:, None] - x * across) for y, x in self.model._steps])
        return (blur.expand(self.model.bands, -1, -1)[:, None] * shifts).flatten(0, 1)

    def _by_plane(self, values: Tensor, axis: int) -> Tensor:
        return values if self._steps == 1 else values.repeat_interleave(self._steps, axis)

    def _spectra(self, rows: Tensor, columns: Tensor, by_band: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """S, S K^H and K S K^H at every alias of these frequencies of the tile grid: (b, c, ty * y, tx * x).

        Frequencies past the sensor's Nyquist limit are added to K S K^H only. `by_band` leaves out pixel leakage.
        """
        bands, folds = self.model.bands, self.model.transfer.oversample
        terms = []
        for fold in range(folds**2):
            down, across = self._aliases(rows, 0, fold // folds), self._aliases(columns, 1, fold % folds)
            power = self.spectrum(down[:, None], across)
            if power.ndim < 4:
                power = power * torch.eye(bands, device=power.device, dtype=power.dtype)[..., None, None]
            power = power.expand(bands, bands, len(down), len(across))
            blur = (self.model.transfer if by_band else self._gain)(down, across)
            cross = (power if by_band else self._by_plane(power, 1)) * blur.conj()
            terms.append((power, cross, blur[:, None] * (cross if by_band else self._by_plane(cross, 0))))
        return terms[0][0], terms[0][1], sum((term[2] for term in terms[1:]), terms[0][2])

    def covariances(self) -> tuple[Tensor, Tensor, Tensor]:
        """Scene with scene, scene with blurred scene, and blurred with blurred: (b, c, H, W) each.

        Entry (y, x) is for band b at a pixel that far below and right of band c's.
        """
        scene, cross, blurred = (torch.fft.ifft2(spectrum).real for spectrum in self.whole_spectra())
        return scene, cross, blurred

    def whole_spectra(self) -> tuple[Tensor, Tensor, Tensor]:
        """The transforms of `covariances`, at the frequencies of `fft2`."""
        return self._spectra(self._range(self.rows), self._range(self.size[1] // self.model.period[1]), True)

    def site_covariances(self, spatial_spectra: Spectrum, band_covariances: Tensor) -> Tensor:
        """(w, j, y, x, p, q): F S F^H, where S is each of w covariances (B, B) times each of j spectra (Y, X)."""
        folds, total = self.model.transfer.oversample, []
        band_covariances = self._by_plane(self._by_plane(band_covariances, 1), 2)
        for fold in range(folds**2):
            down = self._aliases(self._range(self.rows), 0, fold // folds)
            across = self._aliases(self._range(self.columns), 1, fold % folds)
            power = self._planes(spatial_spectra(down[:, None], across)[:, None], self.rows)[:, :, 0].to(self.dft.dtype)
            blur = self._planes(self._gain(down, across)[:, None], self.rows)[:, :, 0]
            if blur.shape[1] == 1:  # one blur for all bands, so the spatial and the spectral factors separate
                places = self.dft.T[:, :, None] * self.dft.T.conj()[:, None]
                places = torch.einsum("ajyx,apq->jyxpq", power * blur.abs().square(), places)
                total.append((self.weights @ band_covariances @ self.weights.T)[:, None, None, None] * places)
            else:
                response = torch.einsum("pab,abyx->ayxpb", self.sampling, blur)
                each = (response @ covariance.to(response.dtype) @ response.mH for covariance in band_covariances)
                total.append(torch.stack([torch.einsum("ajyx,ayxpq->jyxpq", power, own) for own in each]))
        return sum(total[1:], total[0])

    @property
    def taps(self) -> Tensor:
        """(p, b, steps): each site's response to each band, at its own pixel and at any that leak into it."""
        return self.weights.unflatten(1, (self.model.bands, self._steps))

    def flat_responses(self) -> Tensor:
        """(p, b): each site's response to a flat field of each band."""
        zero = self.weights.new_zeros(1)
        return self.taps.sum(2) * self.model.transfer(zero, zero)[:, 0, 0].real

    def _block(self, rows: slice) -> Block:
        count, bands = rows.stop - rows.start, self.weights.shape[1]
        spectra = self._spectra(self._range(count) + rows.start, self._range(self.columns))
        power, cross, blurred = (self._planes(spectrum, count) for spectrum in spectra)
        half = self.sampling.transpose(0, 1) @ blurred.flatten(2)  # (a, p, c y x)
        half = half.unflatten(2, (bands, -1)).permute(1, 3, 0, 2).flatten(2)  # (p, y x, a c)
        gram = (half @ self.sampling.flatten(1).mH).transpose(0, 1) + self.noise.diag()
        inverse = torch.linalg.inv_ex(gram).inverse.permute(1, 2, 0).unflatten(2, (count, self.columns))
        return Block(rows, power, cross, inverse)

    def wiener(self, block: Block, right: Tensor) -> Tensor:
        """S F^H `right`: (a, b, q, y, x)."""
        spread = (self.sampling.flatten(1).mH @ right.flatten(1)).view(self.sites, -1, *right.shape[1:])
        result = block.cross[:, :, 0, None] * spread[:, None, 0]
        for band in range(1, self.weights.shape[1]):
            result = result.addcmul(block.cross[:, :, band, None], spread[:, None, band])
        return result

    def gain(self, block: Block, free_mean: bool, kind: torch.dtype) -> Tensor:
        """From the spectra of the raw frame's sites to those of the estimate's: (b + 1, in, out, y, x)."""
        phase, eye = self.phase(block.rows), torch.eye(self.sites, device=self.noise.device, dtype=self.noise.dtype)
        right = block.inverse * phase.conj()
        # Large terms have cancelled by here, so the rest needs no more than the frames' own precision.
        wiener = self.wiener(block, right).to(kind)
        gain = (self.dft.to(kind) @ wiener.flatten(1)).view(wiener.shape)  # (out, b, in, y, x)
        fit = eye[..., None, None] * phase.conj() - self.noise[:, None, None, None] * right
        gain = torch.cat([gain, fit[:, None].to(kind)], 1) * phase.to(kind)[:, None, None]
        if free_mean:
            gain[..., 0, 0] = self._free_mean(gain[..., 0, 0].to(right.dtype, copy=True), right[..., 0, 0]).to(kind)
        return gain.permute(1, 2, 0, 3, 4)

    def phase(self, rows: slice) -> Tensor:
        """The phase factor that each site's position within the tile gives its spectrum: (p, y, x)."""
        down = (self._range(rows.stop - rows.start) + rows.start) / self.size[0]
        across = self._range(self.columns) / self.size[1]
        return wave(self.y[:, None, None] * down[:, None]) * wave(self.x[:, None, None] * across)

    def multiplicity(self) -> Tensor:
        """The weight of each column of the half spectrum: 2, or 1 for a column that is its own mirror image."""
        return 2 - (2 * self._range(self.columns) % (self.size[1] // self.model.period[1]) == 0).double()

    def _free_mean(self, gain: Tensor, inverse: Tensor) -> Tensor:
        """The limit of infinite power at DC: fit the means by least squares, and filter what is left."""
        weights = self.flat_responses().to(inverse.dtype)
        normal = weights.T @ inverse @ weights
        eye = torch.eye(len(normal), device=gain.device, dtype=gain.dtype)
        # The ridge matters only if the filters cannot tell all bands apart.
        mean = torch.linalg.solve_ex(normal + 1e-13 * normal.diagonal().sum() * eye, weights.T @ inverse).result
        flat = torch.cat([eye.expand(self.sites, -1, -1), weights[:, None]], 1)
        return gain + (flat - gain @ weights) @ mean
