"""The solve as a convolution: the same estimate, made from the raw pixels within a window."""

import math
from typing import Any

import torch
from torch import Tensor

from camsim.model.linear import LinearModel, left_inverse
from camsim.torch_tools import is_readable
from solvers.kernels.operators import computed, deferred
from solvers.linear.coarse import WIDTHS, Coarse, cell_for
from solvers.linear.exact import expected_error
from solvers.linear.operator import PeriodicSensor
from solvers.linear.polyphase import Polyphase, block_for
from solvers.linear.system import Spectrum, System

#: The window radii that are tried, in pixels, each with a factor on the tolerance. Wide windows are allowed more error,
#: since widening them further costs more. Past the last, FFTs are far quicker.
REACHES = {2: 1.0, 4: 1.0, 6: 1.0, 8: 1.5, 10: 2.0, 12: 3.0, 16: 6.0}
# Further radii, tried when the solve must be a convolution.
_LAST_RESORTS = {24: 10.0, 32: math.inf}
# The radii tried with a `Coarse` grid. The last only tests whether a wider one would cut the error by this share.
_NEAR_REACHES, _WORTH_WIDENING = (4, 6, 10), 0.01


class WindowedSolve:
    """A prepared solve that needs no FFT, and serves frames of any size. It is called like `ExactSolve`."""

    def __init__(self, taps: Polyphase, model: LinearModel, coarse: Coarse | None = None) -> None:
        self.taps, self.model, self.coarse = taps, model, coarse

    def __call__(self, raw: Tensor, mean: Tensor | None = None) -> Tensor:
        if mean is not None:
            return mean + self(raw - PeriodicSensor(self.model, (raw.shape[2], raw.shape[3]), raw.dtype)(mean))
        image = self.completed(self.taps.periodic(deferred(raw, self.taps.taps)), raw)
        return computed(image)[0][:, : self.model.bands].contiguous()

    def completed(self, image: Any, raw: Tensor, offset: tuple[int, int] = (0, 0)) -> Any:
        """`image`, the output of the taps, plus the coarse grid's correction if there is one. See `Coarse.added_to`."""
        return image if self.coarse is None else self.coarse.added_to(image, raw, offset)

    def with_fit(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        planes = self.taps.periodic(raw).contiguous()
        return planes[:, :-1], planes[:, -1:]


def windowed_solve(
    model: LinearModel,
    spectrum: Spectrum,
    noise: Tensor | float,
    tolerance: float,
    free_mean: bool = False,
    with_fit: bool = False,
    insist: bool = False,
    least_reach: int = 0,
) -> WindowedSolve | None:
    """The narrowest convolution that is nearly as good as `ExactSolve`, or None if none of `REACHES` is.

    Truncating the exact solve's taps would lose their tails. Instead its formula, S F^H (F S F^H + noise)^-1, is
    applied to the window's pixels alone. That gives the best taps of that size (kriging), and their expected error.
    With `free_mean`, the taps reproduce flat fields exactly, and may be combined with a `Coarse` grid.

    Args:
        tolerance: how far each band's expected squared error may exceed the exact solve's, as a share of
            that error or of the variance that the solve removes, whichever is less.
        with_fit: add an output: the estimate of the noise-free raw frame.
        insist: go on to far wider windows, and take the last whatever its error.
        least_reach: narrower windows are not tried.
    """
    # From this many sites times bands, as in multispectral tiles, comparing reaches takes far longer than restoring.
    too_large_to_search = 128
    if math.prod(model.period) * model.bands >= too_large_to_search:
        reach = min(usual_reach(model), max(*REACHES, max(model.period) + model.transfer.reach))
        if model.transfer.reach <= max(model.period) or usual_reach(model) <= max(REACHES):
            return solve_within(reach, model, spectrum, noise, free_mean, with_fit)
    reaches, block = REACHES | _LAST_RESORTS if insist else REACHES, block_for(model.period)
    # Errors are compared on a periodic frame, which must be well wider than the widest window.
    height, width = (n * max(4, math.ceil(3 * max(reaches) / n)) for n in block)
    windows = _Windows(System(model, (height, width), spectrum, noise), block, free_mean, with_fit)
    if not is_readable(model.weights):  # only shapes are being traced
        return windows.solve(windows.fit(max(REACHES))[0])
    exact_error = expected_error(model, (height, width), spectrum, noise).diagonal()
    exact_error = exact_error.to(windows.variance.device).double()  # in two steps: Apple's GPUs cannot make float64
    scale = torch.minimum(exact_error, windows.variance - exact_error).clamp_min(0) + 1e-4 * exact_error
    # A coarse grid is tried once a window of this reach has failed, for tiles whose cell is no larger than this.
    grid_after, largest_cell = 8, 12
    for reach, tolerance_factor in reaches.items():
        if reach >= least_reach:
            taps, error = windows.fit(reach)
            if bool((error - exact_error <= tolerance * tolerance_factor * scale).all()):
                return windows.solve(taps)
        try_grid = reach == grid_after and free_mean and not with_fit and cell_for(model.period) <= largest_cell
        if try_grid and (solve := _on_two_scales(model, spectrum, noise)):
            return solve
    return None


def _on_two_scales(model: LinearModel, spectrum: Spectrum, noise: Tensor | float) -> WindowedSolve | None:
    """A narrow window plus a `Coarse` grid, or None if that is too inaccurate. It suits weak colour, not wide blur."""
    # The side, in cells, of the periodic frame on which both are fitted.
    fitted_cells = 24
    size = (fitted_cells * cell_for(model.period),) * 2
    windows = _TwoScales(System(model, size, spectrum, noise))
    exact_error = expected_error(model, size, spectrum, noise).diagonal().to(windows.variance.device).double()
    widest = windows.fit_both(_NEAR_REACHES[-1])[2]
    # The share by which its error may exceed the exact solve's, whose still longer reach gains little on a real frame.
    most_excess = 0.1
    for reach in _NEAR_REACHES[:-1]:
        taps, mixing, error = windows.fit_both(reach)
        near_widest = error - widest <= _WORTH_WIDENING * exact_error
        near_exact = error - exact_error <= most_excess * exact_error
        if bool((near_widest & near_exact).all()):
            coarse = Coarse.of(*(part.float().to(model.weights.device) for part in (windows.unmixing, mixing)))
            return WindowedSolve(windows.solve(taps).taps, model, coarse)
    return None


def usual_reach(model: LinearModel) -> int:
    """A window radius of three tile periods, or of two periods plus the blur's radius if that is more."""
    period = max(*model.period, 3)
    return max(min(3 * period, max(REACHES)), 2 * period + model.transfer.reach)


def solve_within(
    reach: int,
    model: LinearModel,
    spectrum: Spectrum,
    noise: Tensor | float,
    free_mean: bool = False,
    with_fit: bool = False,
) -> WindowedSolve:
    """The best convolution of that reach. Unlike `windowed_solve`, it reads nothing back from the device."""
    block = block_for(model.period)
    # On a periodic frame twice the window's size, no two window pixels are closer across the border than directly.
    height, width = (n * math.ceil(2 + 4 * reach / n) for n in block)
    windows = _Windows(System(model, (height, width), spectrum, noise), block, free_mean, with_fit)
    return windows.solve(windows.fit(reach)[0])


class _Windows:
    """Covariances between pixels, from which the taps of any window follow."""

    def __init__(self, system: System, block: tuple[int, int], free_mean: bool, with_fit: bool) -> None:
        self.system, self.block, self.free_mean, self.with_fit = system, block, free_mean, with_fit
        scene, cross, blurred = system.covariances()
        self.variance = scene[..., 0, 0].diagonal()
        # For each site and each offset (y, x), the index of the site that lies that far above and left of it.
        (ty, tx), (height, width) = system.model.period, system.size
        down, across = (torch.arange(n, device=scene.device) for n in (height, width))
        site_rows = (system.y.long()[:, None, None] - down[:, None]) % ty
        site_columns = (system.x.long()[:, None, None] - across) % tx
        self._back = back = site_rows * tx + site_columns
        steps = list(zip(system.model._steps, system.taps.unbind(2), strict=True))
        # (site, output, y, x): the covariance of the site's bands, then of its noise-free raw value, with those pixels.
        own = sum(torch.einsum("pb,bcyx->pcyx", taps, blurred.roll(step, (2, 3))) for step, taps in steps)
        self.covariance = cross.new_zeros(())
        for (y, x), taps in steps:
            bands = torch.einsum("bcyx,pyxc->pbyx", cross.roll((-y, -x), (2, 3)), taps[back])
            raw = torch.einsum("pcyx,pyxc->pyx", own.roll((-y, -x), (2, 3)), taps[back])  # type: ignore[union-attr]
            self.covariance = self.covariance + torch.cat([bands, raw[:, None]], 1)

    def _pixels(self, reach: int) -> tuple[Tensor, Tensor, Tensor]:
        """Rows, columns and sites of the block and `reach` around it, row by row."""
        (ty, tx), device = self.system.model.period, self.covariance.device
        y, x = torch.cartesian_prod(*(torch.arange(-reach, n + reach, device=device) for n in self.block)).T
        return y, x, y % ty * tx + x % tx

    def _between(self, reach: int, window: int, outputs: slice) -> Tensor:
        """Covariances, as (pixels within `reach`, outputs, pixels within `window`)."""
        (y, x, site), (v, u, _), (height, width) = self._pixels(reach), self._pixels(window), self.system.size
        offsets = (y[:, None] - v) % height * width + (x[:, None] - u) % width
        return self.covariance[:, outputs].flatten(2).transpose(1, 2)[site[:, None], offsets].transpose(1, 2)

    def fit(self, reach: int) -> tuple[Tensor, Tensor]:
        """The taps, as `Polyphase` takes them, and each band's expected squared error."""
        bands, (gram, cross) = self.system.model.bands, self._moments(reach)
        responses = self.system.flat_responses()
        eye = torch.eye(bands, device=gram.device, dtype=gram.dtype).expand(len(cross), -1, -1)
        flat = torch.cat([eye, responses[self._pixels(0)[2], None]], 1)[:, : cross.shape[1]]
        taps = self._kriged(reach, gram, cross, flat)
        gained = (taps * (2 * cross - taps @ gram)).sum(2).mean(0)
        return self._as_window(taps, reach), self.variance - gained[:bands]

    def _moments(self, reach: int) -> tuple[Tensor, Tensor]:
        """The window's covariance with itself; and with the block's outputs, (block's pixels, outputs, window's)."""
        bands, sites = self.system.model.bands, self._pixels(reach)[2]
        gram = self._between(reach, reach, slice(bands, None))[:, 0] + self.system.noise[sites].diag()
        return gram, self._between(0, reach, slice(bands + self.with_fit))

    def _as_window(self, taps: Tensor, reach: int) -> Tensor:
        return taps.reshape(*self.block, -1, *(n + 2 * reach for n in self.block), 1)

    def _kriged(self, reach: int, gram: Tensor, cross: Tensor, flat: Tensor) -> Tensor:
        """Taps shaped like `cross`. `flat`, (block's pixels, outputs, B), is what a flat field of each band gives."""
        root = torch.linalg.cholesky_ex(gram).L
        taps = torch.cholesky_solve(cross.flatten(0, 1).T, root)
        if self.free_mean:
            taps = taps + self._flat_field_correction(taps, root, self._pixels(reach)[2], flat.flatten(0, 1).T)
        return taps.T.reshape(cross.shape)

    def _flat_field_correction(self, taps: Tensor, root: Tensor, sites: Tensor, wanted: Tensor) -> Tensor:
        """The correction to the taps that makes them reproduce any flat scene, at the least cost in expected error."""
        responses = self.system.flat_responses()
        eye = torch.eye(responses.shape[1], device=taps.device, dtype=taps.dtype)
        seen = responses[sites]
        spread = torch.cholesky_solve(seen, root)
        normal = seen.T @ spread
        # The ridge matters only if the filters cannot tell all bands apart.
        return spread @ torch.linalg.solve_ex(normal + 1e-13 * normal.trace() * eye, wanted - seen.T @ taps).result

    def solve(self, taps: Tensor) -> WindowedSolve:
        model = self.system.model
        return WindowedSolve(Polyphase(taps.float().to(model.weights.device)), model)


class _TwoScales(_Windows):
    """Adds the covariances with the Gaussian means of `Coarse`, treating each mean as centred on the output pixel."""

    def __init__(self, system: System) -> None:
        super().__init__(system, block_for(system.model.period), free_mean=True, with_fit=False)
        bands, cell = system.model.bands, cell_for(system.model.period)
        self._sigmas = [width * cell for width in WIDTHS]
        unmixing = left_inverse(system.flat_responses())
        self.unmixing, weights = unmixing.unflatten(1, system.model.period), unmixing * system.sites
        # For each site, the covariance of the Gaussian means with the scene at that pixel, and with raw values nearby.
        own, near = [], []
        self._span = span = _NEAR_REACHES[-1] + max(self.block)
        at_zero, nearby = (self._gaussians(self._sigmas, reach) for reach in (0, span))
        among = self._gaussians([math.hypot(a, b) for a in self._sigmas for b in self._sigmas], 0)
        self._among = self.covariance.new_zeros(len(WIDTHS), bands, len(WIDTHS), bands)
        for site, covariance in enumerate(self.covariance):
            planes = covariance[:, None] * weights[:, self._back[site]]
            planes[bands, :, 0, 0] += system.noise[site] * weights[:, site]
            own.append(_smoothed(planes[:bands], at_zero)[..., 0, 0].transpose(0, 1).flatten(1))
            near.append(_smoothed(planes[bands], nearby).flatten(0, 1))
            pairs = _smoothed(planes[bands], among).view(len(WIDTHS), 1, len(WIDTHS), bands)
            self._among += unmixing[:, site, None, None] * pairs
        self._own, self._near = torch.stack(own), torch.stack(near)

    def _gaussians(self, sigmas: list[float], reach: int) -> Tensor:
        """(sigmas, 2 reach + 1, side): periodic ones, centred on each offset within that reach."""
        side, like = self.system.size[0], self.covariance
        frequency = torch.fft.fftfreq(side, device=like.device, dtype=like.dtype)
        centred = torch.fft.ifft((-2 * (math.pi * like.new_tensor(sigmas)[:, None] * frequency) ** 2).exp()).real
        return torch.stack([centred.roll(offset, 1) for offset in range(-reach, reach + 1)], 1)

    def fit_both(self, reach: int) -> tuple[Tensor, Tensor, Tensor]:
        """The taps, the mixing of the means, and each band's expected squared error.

        The window estimates the Gaussian means as well as the scene. Its error on the means, which can be measured,
        then predicts its error on the scene.
        """
        bands, (gram, cross) = self.system.model.bands, self._moments(reach)
        (y, x, sites), (v, u, own) = self._pixels(reach), self._pixels(0)
        means = self._near[sites, :, y - v[:, None] + self._span, x - u[:, None] + self._span].mT
        cross, eye = torch.cat([cross, means], 1), torch.eye(bands, device=gram.device, dtype=gram.dtype)
        taps = self._kriged(reach, gram, cross, eye.repeat(len(cross), 1 + len(WIDTHS), 1))
        shared, among = self._own[own].mean(0), self._among.flatten(2).flatten(0, 1)
        whole = torch.cat([torch.cat([self.variance.diag(), shared], 1), torch.cat([shared.T, among], 1)])
        missed = whole - (taps @ cross.mT + cross @ taps.mT - taps @ gram @ taps.mT).mean(0)
        normal, target = missed[bands:, bands:], missed[bands:, :bands]
        # The ridge prevents large weights of opposite sign, which the coarse grid is too inaccurate to cancel.
        mixing = torch.linalg.solve_ex(normal + 1e-3 * normal.diag().diag(), target).result
        error = missed.diag()[:bands] - (mixing * (2 * target - normal @ mixing)).sum(0)
        return self._as_window(taps[:, :bands] - mixing.T @ taps[:, bands:], reach), mixing.T, error


def _smoothed(planes: Tensor, gaussians: Tensor) -> Tensor:
    """(..., side, side) filtered by each of `gaussians` along both axes: (gaussians, ..., offsets, offsets)."""
    return torch.einsum("sai,...ij,sbj->s...ab", gaussians, planes, gaussians)
